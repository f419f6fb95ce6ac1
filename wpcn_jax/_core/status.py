"""The names a caller chooses from and the verdicts it gets back. Imports no JAX."""

import enum
import math

PROTOCOLS = ("fd", "hd", "split")
OBJECTIVES = ("wsr", "max-min", "proportional-fair")


class Status(enum.IntEnum):
    """What is known about one draw's result."""

    OPTIMAL = 0
    """Feasible, and within ``tol`` of a true upper bound."""
    GAP = 1
    """Feasible, with a true upper bound, but further than ``tol`` from it."""
    INVALID_INPUT = 2
    """An input is outside its range; ``Solution.fault`` says which. Results are NaN."""
    INFEASIBLE = 3
    """Proven: no allocation meets ``min_rates``. Results are NaN."""
    UNDECIDED = 4
    """Neither an allocation that meets ``min_rates`` nor a proof against one. Results are NaN."""
    STALLED = 5
    """A gradient solver met no finite objective, or no finite gradient. Still feasible."""
    LOCAL = 6
    """Feasible and converged to first-order optimality, with no proof."""


FAULTS = (
    "",
    "downlink must be finite and at least 0 (a linear power gain, not decibels)",
    "uplink must be finite and at least 0 (a linear power gain, not decibels)",
    "p_avg must be finite and at least 0 (watts, not dBm)",
    "p_peak must be at least 0 (watts, not dBm)",
    "noise must be finite and above 0 (watts, not dBm)",
    "efficiency must be between 0 and 1",
    "snr_gap must be finite and above 0 (linear, not decibels)",
    "si must be finite and at least 0 (linear, not decibels)",
    "weights must be finite and at least 0",
    "min_rates must be finite and at least 0",
    "a user's SNR at p_avg is above 200 dB; check the units of the gains, p_avg and noise",
    "a value or a product of values is too small or too large to compute with; check the units, "
    "or use float64",
    "bandwidth must be finite and at least 0 (hertz)",
    "cycles_per_bit must be finite and above 0",
    "capacitance must be finite and above 0",
    "overhead must be finite and above 0",
    "max_frequency must be at least 0 (cycles per second)",
    "offload must be true or false, 1 or 0",
    "circuit_power must be finite and at least 0 (watts, not dBm)",
    "stored_energy must be finite and at least 0 (joules per second of block)",
    "max_transmit_power must be at least 0 (watts, not dBm)",
    "the harvester's saturation must be finite and at least 0 (watts, not dBm)",
    "the harvester's steepness must be finite and above 0 (per watt)",
    "the harvester's midpoint must be finite and at least 0 (watts, not dBm)",
    "the harvester's half_point must be finite and above 0 (watts, not dBm)",
    "the harvester's received must be finite, at least 0 and rising (watts, not dBm)",
    "the harvester's rectified must be finite and at least 0, and 0 where received is (watts)",
    '"split" radiates at p_peak, and a harvester gains nothing from an impulse; give a finite '
    'p_peak, or use "fd" or "hd"',
    "antennas must be finite (complex channel coefficients)",
)
"""The cause of ``INVALID_INPUT``, indexed by ``Solution.fault``. Files store the index."""
TOO_LOUD, OUT_OF_RANGE, FIRST_OFFLOADING_FAULT = 11, 12, 13
FIRST_DEVICE_FAULT, SPLIT_IMPULSE = 19, 28
FIRST_MODEL_CAUSE = 1000
"""From here a fault is an index into the ``causes`` of a user's own model."""


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Raise unless ``value`` is one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def rounded_down(scale: float) -> str:
    """A factor on demands, never rounded up to one that they cannot meet."""
    unit = 10.0 ** (math.floor(math.log10(scale)) - 5) if scale > 0 else 1.0
    return f"{scale // unit * unit:.6g}"
