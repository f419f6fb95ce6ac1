"""What this solver needs to know of an access point that can steer its energy.

With fixed beams such an access point is a linear harvester whose slope differs from slot to slot.
The beams are an array with slots and draws last, and mean nothing here.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

from jax import Array

from ..._physics.curves import Line

if TYPE_CHECKING:
    from .problem import Problem, Task


class Cone(Protocol):
    """The beams' variables in the interior-point method, as a pytree; or a step in them."""

    @property
    def pairs(self) -> int:
        """How many complementary pairs of numbers it stands for."""

    def barrier(self) -> Array:
        """The sum of their products."""

    def beams(self) -> Array: ...

    def linearised(self) -> Any:
        """Its share of Newton's system."""


class Transmitter(Protocol):
    """A pytree of draws. Each slot's energy has a price ν of its own, at which the beams buy it."""

    @property
    def directions(self) -> Array:
        """With users and draws last. Users whose entries are equal get equal shares of any beam."""

    @property
    def slots(self) -> Array:
        """Has a row for each of the first slots, which alone can radiate."""

    def any_beams(self) -> Array: ...

    def aimed(self, problem: "Problem", beams: Array) -> Line:
        """``(slots, K)`` the harvesters under these beams."""

    def at_best(self, task: "Task", problem: "Problem", energy_price: Array) -> Line:
        """Harvesters that are proven to be worth as much, at these prices, as under any beams."""

    def blended(self, beams: Array, other: Array, share: Array) -> Array:
        """The beams that send a ``share`` of each slot's energy as the ``other`` ones do."""

    def radiated(self, beams: Array, energy: Array) -> tuple[Array, Array]:
        """The covariances, and ``Slots.aimed``."""

    def first_prices(self, task: "Task", problem: "Problem", energy_price: Array) -> Array:
        """A ν for each slot at which every beam loses."""

    def first_cone(self, task: "Task", problem: "Problem", *start: Array) -> Cone:
        """From the slots that radiate, μ, ν and the barrier."""

    def inverse(self, task: "Task", *arguments: Any) -> Callable[[Array], Array]:
        """``conditions.inverse``, from the active set, problem, point and refinements."""
