"""Ready models, for ``maximize`` or ``minimize``. Copy one to start a model of your own.

Each is a function ``(m, network, **constants)`` in SI units, for a block of one second. Set a
constant with ``functools.partial``; it may be an array with an entry for each user, and is
differentiable. A recipe reads only the fields that its docstring names, besides the gains,
``noise``, ``snr_gap`` and ``efficiency``.
"""

from ._beams import real_arrays, simultaneous_uplink, uncertain_channels
from ._choices import device_offloading, queued_offloading
from ._convex import (
    backscatter,
    batteries,
    beacons,
    cooperation,
    energy_efficiency,
    least_time,
    noma,
    offloading_energy,
)
from ._geometry import flying_access_point, reflecting_surface

__all__ = [
    "backscatter",
    "batteries",
    "beacons",
    "cooperation",
    "device_offloading",
    "energy_efficiency",
    "flying_access_point",
    "least_time",
    "noma",
    "offloading_energy",
    "queued_offloading",
    "real_arrays",
    "reflecting_surface",
    "simultaneous_uplink",
    "uncertain_channels",
]
