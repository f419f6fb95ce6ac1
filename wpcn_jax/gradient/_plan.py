"""What is fixed about a search when it is compiled, and what each of its lanes is given."""

from typing import Any, NamedTuple

import jax
from jax import Array

from .._physics.network import Network
from .._runtime.rowwise import Task
from .._runtime.traced import Traced
from ._feasible import Wedges

LANE_NUMBERS, PATH_NUMBERS = 110, 10
"""A lane's scratch memory for each slot, and more for each recorded step: see ``Scratch``."""


class Plan(NamedTuple):
    """The settings of a search. A user's functions are there as they were traced.

    Attributes:
        objective: a built-in one's name, or a function of a network, ``tau`` and ``energy``.
        optimizer: a user's ``init`` and ``update``, or ``None`` for the method's own.
        early_stop: whether starts that have converged, or are beaten, stop before ``steps``.
        record: whether every iterate is kept.
    """

    protocol: str
    method: str
    objective: str | Traced
    optimizer: tuple[Traced, Traced] | None
    steps: int
    starts: int
    early_stop: bool = True
    record: bool = False

    @property
    def name(self) -> str | None:
        """That of a built-in objective."""
        return self.objective if isinstance(self.objective, str) else None

    def task(self, function: Any, network: Network, tried: int = 0) -> Task:
        """``function`` with these settings, on a lane for each start or each point ``tried``."""
        traced = [x for x in (self.objective, *(self.optimizer or ())) if isinstance(x, Traced)]
        entries = self.starts * network.num_users
        per_slot = LANE_NUMBERS + PATH_NUMBERS * self.record * self.steps
        users_own = 2 * sum(x.numbers(with_constants=False) for x in traced)  # With its gradient.
        lane = per_slot * (network.num_users + 1) + users_own
        scratch, portable = max(self.starts, tried) * lane, all(x.portable for x in traced)
        return Task(function, self, entries, scratch, portable, not self.record)


class Read(NamedTuple):
    """The constants of a plan's traced functions."""

    objective: Any = ()
    init: Any = ()
    update: Any = ()


class Lane(NamedTuple):
    """The problem of one start.

    Attributes:
        read: a ``Read``. Among many lanes, only the part that differs between them.
        eased: whether it begins on a problem without local optima; see ``Goal.slope``.
    """

    network: Network
    wedges: Wedges
    read: Read
    eased: Array


def on_lanes(function: Any, *arguments: Any) -> Any:
    """A function of one lane, on arguments that have lanes last."""
    return jax.vmap(function, -1, -1)(*arguments)
