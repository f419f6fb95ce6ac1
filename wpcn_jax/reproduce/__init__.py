"""The result figures of Ju and Zhang (2014), each beside the certified optimum.

A figure is a function of a ``Study`` whose defaults are the paper's settings. It returns a
``Result``, which can be saved. ``run`` makes them all and checks the paper's claims.
"""

from ._allocation import allocation
from ._claim import Claim, Finding
from ._means import (
    gamma_readings,
    rate_vs_peak,
    rate_vs_power_per_si,
    rate_vs_power_per_users,
    rate_vs_users,
)
from ._regions import duplex_regions, nonconvex_region, peak_regions
from ._result import Result
from ._run import run
from ._study import Point, Settings, Study

__all__ = [
    "Claim",
    "Finding",
    "Point",
    "Result",
    "Settings",
    "Study",
    "allocation",
    "duplex_regions",
    "gamma_readings",
    "nonconvex_region",
    "peak_regions",
    "rate_vs_peak",
    "rate_vs_power_per_si",
    "rate_vs_power_per_users",
    "rate_vs_users",
    "run",
]
