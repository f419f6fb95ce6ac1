"""What the first release had in ``wpcn_jax.sweeps``."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ..io.writing import plain, restored
from ..sweeps import checkpoint, chunks, tally
from ..sweeps import settings as options
from ..sweeps.settings import GridPoint, Settings
from ..sweeps.state import Row, SweepState, table_row
from ..sweeps.tally import Tally

if TYPE_CHECKING:
    from .._physics.solution import Solution


class Point(GridPoint):
    """It takes no ``antennas``. Pickles of the second release give them, after the users."""

    def __new__(
        cls,
        users: int,
        objective: Any,
        protocol: Any,
        si: Any,
        peak_ratio: float,
        p_avg: float,
        *seventh: float,
    ) -> Self:
        rest = (objective, protocol, si, peak_ratio, p_avg, *seventh)
        return tuple.__new__(cls, GridPoint(users, *([] if seventh else [None]), *rest))  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class State:
    """The finished rows in the order of the grid, and the tally of the next point."""

    rows: tuple[Row, ...] = ()
    tally: Tally = dataclasses.field(default_factory=Tally)

    def draws_done(self, settings: Settings) -> int:
        return _current(self).draws_done(settings)

    def to_json(self) -> dict[str, Any]:
        return plain({"rows": self.rows, "tally": vars(self.tally)})

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        return cls(tuple(restored(saved["rows"])), Tally(**restored(saved["tally"])))


def _current(state: State) -> SweepState:
    return SweepState(dict(enumerate(state.rows)), (len(state.rows), state.tally))


def save(path: Path, settings: Settings, state: State) -> None:
    checkpoint.Journal(path, settings, _current(state)).close()


def resume(path: Path, settings: Settings) -> State:
    """A point after one that is to be done again is done again too."""
    state = checkpoint.saved_state(path, settings)
    done = list(itertools.takewhile(state.rows.__contains__, itertools.count()))
    return State(tuple(state.rows[number] for number in done), state.tally(len(done)))


def advance(settings: Settings, state: State, point: GridPoint, measures: np.ndarray) -> State:
    total = state.tally.add(measures, settings.outage_rate)
    if total.draws < settings.draws:
        return State(state.rows, total)
    return State((*state.rows, table_row(settings, point, total)))


def solve_chunk(
    inputs: Mapping[str, Any],
    size: int | None = None,
    *,
    protocol: str,
    objective: str,
    tol: float | None,
    dtype: str,
    solver: Callable[..., "Solution"] | None = None,
) -> "Solution":
    """``size`` is not needed, since ``solve`` pads its draws itself."""
    import jax

    from .._physics.network import Network

    problem: dict[str, Any] = {"objective": objective, "tol": tol}
    if solver is None:
        return chunks.solve_chunk(inputs, protocol=protocol, dtype=dtype, **problem)
    fields = chunks.in_dtype(inputs, dtype)
    problem["min_rates"] = fields.pop("min_rates", None)
    return jax.tree.map(np.asarray, solver(Network(**fields), protocol, **problem))


def read_value(key: str, value: Any, *, watts: bool = True) -> Any:
    return options.read_value(key, value, si_units=watts)


def read_values(given: Mapping[str, Any], *, watts: bool = True) -> dict[str, Any]:
    return options.read_values(given, si_units=watts)


def measure(solution: "Solution", user_outage_rate: float, log_scale: float | None) -> np.ndarray:
    return tally.measure(solution, 0, user_outage_rate, log_scale)


ADAPTERS: dict[str, dict[str, Any]] = {
    "checkpoint": {"State": State, "resume": resume, "save": save},
    "chunks": {"solve_chunk": solve_chunk},
    "run": {"advance": advance},
    "settings": {"Point": Point, "read_value": read_value, "read_values": read_values},
    "tally": {"measure": measure},
}
