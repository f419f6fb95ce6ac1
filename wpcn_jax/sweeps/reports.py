"""What a model reports, as columns of real numbers."""

import collections
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..io.writing import entry_names

PREFIX = "mean_"
"""No usual column begins so, and a spreadsheet takes none that does for a formula."""
RATES = "rates"
MAX_COLUMNS = 16_000
"""With the usual ones, they fit a spreadsheet's 16,384."""


class Report(NamedTuple):
    """One that a model makes for each draw."""

    name: str
    shape: tuple[int, ...]
    is_complex: bool

    def columns(self) -> list[str]:
        """The names of the means of its entries."""
        text = "".join(x if x.isprintable() else repr(x)[1:-1] for x in self.name)
        parts = (".real", ".imag") if self.is_complex else ("",)
        return [x + part for x in entry_names(PREFIX + text, self.shape) for part in parts]

    def entries(self, array: np.ndarray) -> np.ndarray:
        """``(columns, draws)`` from the report of some draws."""
        parts = np.stack([array.real, array.imag], -1) if self.is_complex else array
        return parts.reshape(len(array), parts.size // len(array)).T


def columns_of(reports: Iterable[Report]) -> list[str]:
    """In the order of their ``entries``."""
    return [column for report in reports for column in report.columns()]


def all_columns(reports: Sequence[Sequence[Report]]) -> list[str]:
    """Of a model's reports on each shape of network, with those of one report together."""
    largest = max(sum(math.prod(x.shape) * (1 + x.is_complex) for x in some) for some in reports)
    if largest > MAX_COLUMNS:
        raise ValueError(
            f"the model reports {largest:,} numbers for each draw, and a table can hold the means "
            f"of {MAX_COLUMNS:,}; report less"
        )
    owners: dict[str, str] = {}
    by_report = collections.defaultdict[str, list[str]](list)
    for report in (x for some in reports for x in some):
        for column in report.columns():
            if column not in owners:
                by_report[report.name].append(column)
            if (owner := owners.setdefault(column, report.name)) != report.name:
                raise ValueError(
                    f"the reports {owner!r} and {report.name!r} would share the column "
                    f"{column!r}; rename one"
                )
    return [column for some in by_report.values() for column in some]
