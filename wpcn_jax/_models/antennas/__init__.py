"""An array of antennas: the solver of real devices, with the beams as further unknowns."""
