"""The methods of Ju and Zhang (2014), and equal time, as batched baselines.

Each takes a ``Network`` and returns a feasible ``Solution`` scored by the library's model. None
proves a bound, so ``upper_bound`` is ``inf`` and the status is ``GAP``. They share no code with
``solve``.
"""

from ._equal_time import equal_time
from ._finite_si import finite_si
from ._half_duplex import half_duplex, half_duplex_fixed_power, unlimited_peak
from ._perfect_sic import perfect_sic

__all__ = [
    "equal_time",
    "finite_si",
    "half_duplex",
    "half_duplex_fixed_power",
    "perfect_sic",
    "unlimited_peak",
]
