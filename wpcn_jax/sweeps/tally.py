"""Running statistics of one grid point, in memory that does not grow with the draws.

Sums are taken strictly in the order of the draws and counts are whole numbers, so no result
depends on how the draws were cut into chunks or shared among hosts.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from .._core.status import Status
from .._released import former_arguments

if TYPE_CHECKING:
    from .._physics.solution import Solution

MEASURES = 8
"""The numbers that ``measure`` keeps of each draw."""
BIN = 1e-3
"""Width of a histogram bin in the logarithm of the rate: a percentile is within half of it."""


@former_arguments
def measure(
    solution: "Solution", demands: Any, user_outage_rate: float, log_scale: float | None
) -> np.ndarray:
    """``(MEASURES, draws)``: all that a tally needs to know of a chunk.

    ``log_scale`` is the total weight if the objective is a sum of logarithms already.
    """
    # A demand is met to rounding, which must not leave its user just below a threshold.
    rates = np.maximum(np.asarray(solution.rates, float), demands)
    value = np.asarray(solution.value, float)
    with np.errstate(divide="ignore", invalid="ignore"):
        level = np.log(value) if log_scale is None else value / log_scale
    of_rates = rate_measures(rates, user_outage_rate)
    certificate = (solution.status, solution.gap, solution.demand_scale)
    return np.stack([value, np.round(level / BIN), *of_rates, *certificate])


def rate_measures(rates: np.ndarray, user_outage_rate: float) -> tuple[np.ndarray, ...]:
    """Each draw's sum rate, Jain's index, and share of users in outage."""
    with np.errstate(divide="ignore", invalid="ignore"):
        total = rates.sum(-1)
        shares = rates / total[:, None]
        jain = np.where(total == 0, 1, 1 / (rates.shape[-1] * (shares**2).sum(-1)))
    return total, jain, (~(rates >= user_outage_rate)).mean(-1)


def has_results(status: np.ndarray) -> np.ndarray:
    """Which draws count in the means."""
    return (status == Status.OPTIMAL) | (status == Status.GAP) | (status == Status.LOCAL)


def running_sum(start: Any, terms: np.ndarray) -> Any:
    """``start`` plus the terms along the last axis, as a float or a list."""
    # np.sum adds in pairs, so its rounding would depend on the size of the chunks.
    first = np.broadcast_to(start, terms.shape[:-1])[..., None]
    return np.cumsum(np.concatenate([first, terms], -1), -1)[..., -1].tolist()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Tally:
    """The draws seen so far. ``solved`` counts those that have an allocation."""

    draws: int = 0
    solved: int = 0
    origin: float = 0.0
    """The first value. Moments are taken about it, so that the variance does not cancel."""
    deviation: float = 0.0
    squared_deviation: float = 0.0
    sum_rate: float = 0.0
    jain: float = 0.0
    outages: int = 0
    user_outage: float = 0.0
    not_certified: int = 0
    infeasible: int = 0
    worst_gap: float = 0.0
    demand_scale: float = 1.0
    bins: Any = ()
    counts: Any = ()

    def add(self, measures: np.ndarray, outage_rate: float) -> Self:
        """This tally and the next draws."""
        _, _, total, _, starved, status, _, scale = measures
        solved = has_results(status)
        infeasible = status == Status.INFEASIBLE
        value, level, rate, jain, _, _, gap, _ = measures[:, solved]
        origin = self.origin
        if self.solved == 0 and len(value) and math.isfinite(value[0]):
            origin = float(value[0])
        bins, inverse = np.unique(np.append(self.bins, level), return_inverse=True)
        return type(self)(
            draws=self.draws + len(status),
            solved=self.solved + len(value),
            origin=origin,
            deviation=running_sum(self.deviation, value - origin),
            squared_deviation=running_sum(self.squared_deviation, (value - origin) ** 2),
            sum_rate=running_sum(self.sum_rate, rate),
            jain=running_sum(self.jain, jain),
            outages=self.outages + int((~(total >= outage_rate)).sum()),
            user_outage=running_sum(self.user_outage, starved),
            not_certified=self.not_certified
            + int(((status != Status.OPTIMAL) & ~infeasible).sum()),
            infeasible=self.infeasible + int(infeasible.sum()),
            worst_gap=float(gap.max(initial=self.worst_gap)),
            demand_scale=float(np.fmin.reduce(scale, initial=self.demand_scale)),
            bins=bins,
            counts=np.bincount(inverse, np.append(self.counts, np.ones(len(level)))),
        )

    def _values_of(self, bins: np.ndarray, log_scale: float | None) -> np.ndarray:
        return np.exp(bins * BIN) if log_scale is None else bins * BIN * log_scale

    def _percentile(self, percent: float, log_scale: float | None) -> float:
        """Between the two nearest draws, as ``numpy.percentile`` has it."""
        if self.solved == 0:
            return math.nan
        rank = percent / 100 * (self.solved - 1)
        nearest = np.searchsorted(
            np.cumsum(self.counts), [math.floor(rank), math.ceil(rank)], "right"
        )
        low, high = self._values_of(np.asarray(self.bins)[nearest], log_scale).tolist()
        return low + (high - low) * (rank % 1) if math.isfinite(low) else low

    def summary(self, percentiles: Sequence[float], log_scale: float | None) -> dict[str, Any]:
        """The statistics in a row of the table. Means are over the draws with an allocation."""
        from scipy.special import stdtrit

        count = self.solved or math.nan
        mean, half_width = self.origin + self.deviation / count, math.nan
        if self.solved > 1 and math.isfinite(mean):
            variance = max(self.squared_deviation - self.deviation**2 / count, 0) / (count - 1)
            half_width = float(stdtrit(count - 1, 0.975)) * math.sqrt(variance / count)
        return {
            "draws": self.draws,
            "mean": mean,
            "ci_low": mean - half_width,
            "ci_high": mean + half_width,
            **{f"p{q:.10g}": self._percentile(q, log_scale) for q in percentiles},
            "sum_rate": self.sum_rate / count,
            "outage": self.outages / self.draws,
            "user_outage": self.user_outage / self.draws,
            "jain": self.jain / count,
            "not_certified": self.not_certified,
            "worst_gap": self.worst_gap if self.solved else math.nan,
            "infeasible": self.infeasible,
            "demand_scale": self.demand_scale,
        }
