"""The two conditions of ``allocation.py`` for the returned choice, and their 2×2 system."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._optim.implicit import Conditions, Linear, pinned
from ..._optim.linear import solve_small
from . import allocation
from .allocation import Active
from .convex import Point
from .problem import Inputs, Problem, Task, Units, normalise, with_choice

Data = tuple[Problem, Units]


@dataclasses.dataclass(frozen=True)
class OffloadingConditions(Conditions):
    task: Task

    def data(self, inputs: Inputs, solution: dict[str, Array]) -> Data:
        problem, units = normalise(inputs, solution["fault"])
        return problem if self.task.divides else with_choice(problem, solution["offload"]), units

    def active_set(self, data: Data, point: Point) -> Active:
        return allocation.active_set(self.task, data[0], point)

    def residuals(self, active: Active, data: Data, point: Point) -> Point:
        overrun, unpaid, sends = allocation.residuals(self.task, data[0], active, point)
        # Where nobody sends and the charge is held, time is left over and its price stays as it is.
        return Point(jnp.where(active.held & ~sends, pinned(point.price), overrun), unpaid)

    def inverse(self, active: Active, data: Data, point: Point) -> tuple[Linear, int]:
        """It is solved in relative terms, in which it is well scaled."""
        residuals, zero = functools.partial(self.residuals, active, data), 0 * point.price
        directions = Point(point.price, zero), Point(zero, point.speed)
        columns = (jax.jvp(residuals, (point,), (x,))[1] for x in directions)
        matrix = list(zip(*columns, strict=True))

        def solve(right: Point) -> Point:
            return jax.tree.map(jnp.multiply, point, Point(*solve_small(matrix, right, pivot=True)))

        return solve, 0

    def results(self, active: Active, data: Data, point: Point) -> dict[str, Any]:
        return allocation.fields(self.task, *data, active, point) | {"point": point}

    def envelope(self, active: Active, data: Data, moved: Data, point: Point, _: Any) -> Array:
        lagrangian = functools.partial(allocation.lagrangian, self.task, active=active, point=point)
        unit = jnp.where(data[1].value > 0, data[1].value, 1)
        return jax.jvp(lagrangian, data[:1], moved[:1])[1] * unit
