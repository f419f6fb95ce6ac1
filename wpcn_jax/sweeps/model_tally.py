"""The running statistics of a user's model: a value of either sign, and the means of reports."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from .._core.status import Status
from .reports import RATES, Report
from .tally import BIN, MEASURES, Tally, has_results, rate_measures, running_sum

if TYPE_CHECKING:
    from .._models.custom.result import Result

RATE_COLUMNS = ("sum_rate", "outage", "user_outage", "jain")
_BIN_OF_ONE = 1e6
"""Then every positive float has a bin above 0, and its negative can have the opposite bin."""


def measure_model(
    result: "Result", reports: Sequence[Report], has_rates: bool, user_outage_rate: float
) -> np.ndarray:
    """As ``measure``, followed by a row for each column of the reports."""
    value = np.asarray(result.value, float)
    level = np.sign(value) * (
        np.round(np.log(np.abs(np.where(value == 0, 1, value))) / BIN) + _BIN_OF_ONE
    )
    rates = np.asarray(result[RATES], float) if has_rates else np.full((len(value), 1), np.nan)
    certificate = result.status, result.gap, np.ones_like(value)
    usual = np.stack([value, level, *rate_measures(rates, user_outage_rate), *certificate])
    return np.concatenate([usual, *(x.entries(np.asarray(result[x.name])) for x in reports)])


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelTally(Tally):
    """``sums`` has one for each row of the measures after the usual ones."""

    local: int = 0
    sums: Any = 0.0

    def add(self, measures: np.ndarray, outage_rate: float) -> Self:
        *_, status, _, _ = usual = measures[:MEASURES]
        with np.errstate(invalid="ignore"):  # A report may be infinite, with either sign.
            return dataclasses.replace(
                super().add(usual, outage_rate),
                local=self.local + int((status == Status.LOCAL).sum()),
                sums=running_sum(self.sums, measures[MEASURES:, has_results(status)]),
            )

    def _values_of(self, bins: np.ndarray, log_scale: float | None) -> np.ndarray:
        return np.sign(bins) * np.exp((np.abs(bins) - _BIN_OF_ONE) * BIN)

    def model_summary(
        self, percentiles: Sequence[float], columns: Sequence[str], has_rates: bool
    ) -> dict[str, Any]:
        """As ``summary``, less what the model does not have, and with the means of ``columns``."""
        row = self.summary(percentiles, None)
        if self.solved and math.isnan(self.sum_rate):  # Some rates are NaN, which is no outage.
            row |= dict.fromkeys(RATE_COLUMNS, math.nan)
        for name in ("demand_scale", *(() if has_rates else RATE_COLUMNS)):
            del row[name]
        means = (x / (self.solved or math.nan) for x in self.sums)
        counts = {"local": self.local, "solved": self.solved}
        return row | counts | dict(zip(columns, means, strict=False))
