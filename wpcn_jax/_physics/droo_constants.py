"""The constants that DROO's files were made with, and do not hold. Imports no JAX."""

import numpy as np

NETWORK = {"p_avg": 3.0, "p_peak": 3.0, "noise": 1e-10, "efficiency": 0.7}
OVERHEAD = 1.1
PATH_LOSS_EXPONENT = 2.8
REFERENCE_GAIN = 4.11 * (3e8 / (4 * np.pi * 915e6)) ** PATH_LOSS_EXPONENT
"""At one metre, for an antenna gain of 4.11 at 915 MHz."""


def weights(users: int) -> list[float]:
    """1 and 1.5 in turn."""
    return np.resize([1.0, 1.5], users).tolist()
