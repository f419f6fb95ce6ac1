"""The tangents of the optimum, for the choice that was returned and on its active set.

The rules are written in differentiable operations on the solver's own outputs, so they apply again
for derivatives of any order. Draws without an allocation get zeros.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._optim.certificate import has_allocation
from ..._optim.linear import solve_small
from ..._runtime.kernels import stored
from . import allocation
from .allocation import Active
from .convex import Point
from .problem import Inputs, Problem, Task, Units, normalise, with_choice

Normalised = tuple[Problem, Units]


def _prepare(
    task: Task, along: Callable[..., Any], solution: dict[str, Array], point: Point
) -> tuple[Normalised, Normalised, Active]:
    """The convex problem that was solved, its tangent, and the active set."""

    def solved(inputs: Inputs) -> Normalised:
        problem, units = normalise(inputs, solution["fault"])
        chosen = problem if task.divides else with_choice(problem, solution["offload"])
        return stored((chosen, units))

    normalised, moved = along(solved)
    active = allocation.active_set(task, *jax.lax.stop_gradient((normalised[0], point)))
    return normalised, moved, stored(active)


def of_value(
    task: Task, along: Callable[..., Any], solution: dict[str, Array], point: Point
) -> dict[str, Any]:
    """By the envelope theorem, which needs no linear solve."""
    (problem, units), (d_problem, _), active = _prepare(task, along, solution, point)
    lagrangian = functools.partial(allocation.lagrangian, task, active=active, point=point)
    slope = jax.jvp(lagrangian, (problem,), (d_problem,))[1]
    unit = jnp.where(units.value > 0, units.value, 1)
    slope = jnp.where(has_allocation(solution["status"]), slope * unit, 0)
    return {"value": slope, "upper_bound": slope}


def _step(task: Task, problem: Problem, moved: Problem, active: Active, point: Point) -> Point:
    """How the point must move. It is solved for in relative terms, in which it is well scaled."""

    def residuals(problem: Problem, point: Point) -> list[Array]:
        return allocation.residuals(task, problem, active, point)

    def column(direction: Point) -> list[Array]:
        return jax.jvp(functools.partial(residuals, problem), (point,), (direction,))[1]

    zero = jnp.zeros_like(point.price)
    by_price, by_speed = column(Point(point.price, zero)), column(Point(zero, point.speed))
    drift = jax.jvp(lambda p: residuals(p, point), (problem,), (moved,))[1]
    # Where nobody sends and the charge is held, time is left over and its price stays as it is.
    spare = active.held & (by_price[0] == 0)
    matrix = [
        [jnp.where(spare, 1, by_price[0]), jnp.where(spare, 0, by_speed[0])],
        [by_price[1], by_speed[1]],
    ]
    right = [jnp.where(spare, 0, -drift[0]), -drift[1]]
    relative = stored(solve_small(stored(matrix), stored(right), pivot=True))
    return Point(*(x * dx for x, dx in zip(point, relative, strict=True)))


def of_allocation(
    task: Task, along: Callable[..., Any], solution: dict[str, Array], point: Point
) -> dict[str, Any]:
    """The allocation and the point move so that the conditions keep holding."""
    (problem, units), (d_problem, d_units), active = _prepare(task, along, solution, point)
    step = _step(task, problem, d_problem, active, point)
    fields = jax.jvp(
        lambda problem, units, point: allocation.fields(task, problem, units, active, point),
        (problem, units, point),
        (d_problem, d_units, step),
    )[1]
    solved = has_allocation(solution["status"])
    return {**{name: jnp.where(solved, x, 0) for name, x in fields.items()}, "point": step}
