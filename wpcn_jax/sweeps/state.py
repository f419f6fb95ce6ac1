"""How far a sweep has come."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from .._core.units import linear_to_db, watts_to_dbm
from ..io.writing import plain, restored
from .model_tally import ModelTally
from .settings import GridPoint, Settings
from .tally import Tally

Row = dict[str, Any]


def table_row(settings: Settings, point: GridPoint, tally: Tally) -> Row:
    """A finished point."""
    return {
        **{axis: x for axis, x in point._asdict().items() if x is not None},
        "p_avg_dbm": round(watts_to_dbm(point.p_avg), 9),
        "si_db": round(linear_to_db(point.si), 9),
        **({} if point.noise is None else {"noise_dbm": round(watts_to_dbm(point.noise), 9)}),
        **settings.statistics(point, tally),
    }


@dataclasses.dataclass
class SweepState:
    """Points are numbered as in ``Settings.points``.

    Each change is one assignment, so an interruption never finds it half updated.

    Attributes:
        rows: the finished points, in the order in which they were finished.
        latest: the point last worked on, and its tally, which a row of that point supersedes.
    """

    rows: dict[int, Row] = dataclasses.field(default_factory=dict)
    latest: tuple[int, Tally] = (0, Tally())

    def tally(self, number: int) -> Tally:
        """What is known of a point that has no row."""
        return self.latest[1] if number == self.latest[0] and number not in self.rows else Tally()

    def draws_done(self, settings: Settings) -> int:
        """Over all points."""
        return len(self.rows) * settings.draws + self.tally(self.latest[0]).draws

    def unfinished(self, settings: Settings) -> Iterator[int]:
        """The points without a row. One that is under way comes first."""
        first = self.latest[0]
        numbers = (first, *(n for n in range(len(settings.points)) if n != first))
        return (number for number in numbers if number not in self.rows)

    def add(self, settings: Settings, number: int, measures: np.ndarray) -> None:
        """Count a point's next chunk. Its last turns its tally into a row."""
        before = self.tally(number)
        tally = (before if before.draws else settings.new_tally()).add(
            measures, settings.outage_rate
        )
        if tally.draws < settings.draws:
            self.latest = number, tally
        else:
            self.rows[number] = table_row(settings, settings.points[number], tally)

    def tally_record(self) -> dict[str, Any]:
        """The point under way, in plain types."""
        number = self.latest[0]
        return plain({"tally": vars(self.tally(number)), "point": number})

    def records(self) -> list[dict[str, Any]]:
        """The whole state, likewise."""
        return [*(row_record(*item) for item in self.rows.items()), self.tally_record()]

    @classmethod
    def from_records(cls, records: list[dict[str, Any]]) -> Self:
        """The inverse of ``records``. A later tally replaces an earlier one."""
        state = cls()
        for record in records:
            if "row" in record:
                state.rows[record["point"]] = restored(record["row"])
            else:
                kind = ModelTally if "sums" in record["tally"] else Tally
                state.latest = record["point"], kind(**restored(record["tally"]))
        return state


def row_record(number: int, row: Row) -> dict[str, Any]:
    """A finished point, in plain types."""
    return {"row": plain(row), "point": number}
