"""What the functions of ``landscape`` return."""

import dataclasses
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from .._core.summaries import Summarised, frame

if TYPE_CHECKING:
    import pandas

_OF_OPTIMA = ("value", "share", "gap", "tau", "energy", "power")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PowerMap(Summarised):
    """The objective over the powers in two users' slots, with time re-optimised at each point.

    Attributes:
        users: the two users.
        powers: ``(n,)`` watts along either axis.
        value: ``(n, n)``; ``[i, j]`` has the first user at ``powers[i]``, the second at ``[j]``.
        tau: ``(n, n, K+1)`` the best time shares.
        energy: ``(n, n, K+1)`` the energies that go with them, in watts.
        reference: ``(2,)`` the two users' powers in the reference allocation.
    """

    users: tuple[int, int]
    powers: np.ndarray
    value: np.ndarray
    tau: np.ndarray
    energy: np.ndarray
    reference: np.ndarray

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each point of the grid."""
        powers = np.stack(np.meshgrid(self.powers, self.powers, indexing="ij"), -1)
        arrays = {"powers": powers, "value": self.value, "tau": self.tau, "energy": self.energy}
        return frame(arrays, self.value.shape, ("first", "second"))


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Line(Summarised):
    """The objective between two allocations.

    Attributes:
        fraction: ``(n,)`` from 0 at the first to 1 at the second.
        value: ``(n,)`` the objective.
    """

    fraction: np.ndarray
    value: np.ndarray

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each point."""
        return frame(vars(self), self.value.shape, ("point",))


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Paths(Summarised):
    """Local searches, seen in the plane of a ``PowerMap``.

    Attributes:
        powers: ``(paths, steps + 1, 2)`` watts in the two users' slots.
        value: ``(paths, steps + 1)`` the objective at each iterate.
    """

    powers: np.ndarray
    value: np.ndarray

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each iterate."""
        return frame(vars(self), self.value.shape, ("path", "step"))


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Census(Summarised):
    """The M distinct local optima that many searches ended in, best first.

    Attributes:
        tau: ``(M, K+1)`` time shares.
        energy: ``(M, K+1)`` energies, in watts.
        power: ``(M, K+1)`` mean powers, in watts.
        value: ``(M,)`` the objective.
        share: ``(M,)`` the fraction of the starts that ended there.
        gap: ``(M,)`` relative distance to ``upper_bound``, as ``Solution.gap``.
        basin: ``(starts,)`` which optimum each start ended in.
        upper_bound: the exact solver's bound; ``inf`` for a function as the objective.
    """

    tau: np.ndarray
    energy: np.ndarray
    power: np.ndarray
    value: np.ndarray
    share: np.ndarray
    gap: np.ndarray
    basin: np.ndarray
    upper_bound: float

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, index: Any) -> Self:
        """Some of the optima, or one. ``basin`` is then -1 for the starts that ended elsewhere."""
        picked = np.arange(len(self))[index]
        places = np.full(len(self) + 1, -1)
        places[picked] = np.arange(picked.size).reshape(picked.shape)
        own: Any = {name: getattr(self, name)[picked] for name in _OF_OPTIMA}
        return dataclasses.replace(self, basin=places[self.basin], **own)

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each optimum."""
        return frame({x: getattr(self, x) for x in _OF_OPTIMA}, self.value.shape, ("optimum",))

    @property
    def mean_gap(self) -> float:
        """The expected gap of one search from a random start."""
        return float(np.dot(self.share, self.gap))

    def allocation(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """One optimum's ``(tau, energy)``."""
        return self.tau[index], self.energy[index]
