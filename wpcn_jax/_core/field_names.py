"""The fields of a ``Network`` by kind, for the library, the files and the command. No JAX."""

DEVICE_ARRAYS = ("circuit_power", "stored_energy", "max_transmit_power")
DEVICE_FIELDS = ("harvester", *DEVICE_ARRAYS, "causal")
ANTENNAS = "antennas"
"""The one field that is complex, and has a third axis."""
OPTIONAL_FIELDS = (*DEVICE_FIELDS, ANTENNAS)
"""One that is absent is no attribute of the instance, and no leaf."""
LINKS = ("downlink", "uplink")
PER_USER = (*LINKS, "efficiency", "weights", *DEVICE_ARRAYS)
PER_DRAW = ("p_avg", "p_peak", "noise", "snr_gap", "si")
OF_HARVESTER = "harvester."
"""Before a parameter's name, where it is listed among the fields."""
ANTENNAS_WITH_HARVESTER = (
    "antennas with a non-linear harvester are not supported in one Network; "
    "wpcn.recipes.real_arrays is a model for maximize that takes the harvester as a constant"
)
