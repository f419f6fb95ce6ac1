"""The tangents of the optimum, on its active set.

The rules are written in differentiable operations on the solver's own outputs, so they apply again
for derivatives of any order. Draws without an allocation get zeros.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.numerics import LN2
from ..._optim.certificate import has_allocation
from ..._optim.implicit import Unknowns, implicit_tangent
from ..._runtime.kernels import stored
from ..inputs import Inputs
from . import conditions
from .conditions import Active, total
from .problem import Problem, Task, Units, normalise, with_stand_in
from .report import allocation_fields, first_watt_price, price_fields, price_unit

Normalised = tuple[Problem, Units]


def _prepare(
    task: Task, along: Callable[..., Any], solution: dict[str, Array], at: Unknowns
) -> tuple[Normalised, Normalised, Active]:
    """The problem as it was solved, its tangent, and the active set."""

    def solved(inputs: Inputs) -> Normalised:
        problem, units = normalise(task, inputs, solution["fault"])
        return stored((with_stand_in(problem, ~has_allocation(solution["status"])), units))

    normalised, moved = along(solved)
    problem, at = jax.lax.stop_gradient((normalised[0], at))
    active = conditions.active_set(task, problem, conditions.point_of(task, problem, at))
    return normalised, moved, active


def _fields(
    task: Task, active: Active, problem: Problem, units: Units, at: Unknowns
) -> dict[str, Array]:
    """The allocation and prices that a point stands for."""
    point = conditions.point_of(task, problem, at)
    users = conditions.terms(task, problem, point, active.present, active.between)
    energy = conditions.energy_radiated(problem, point, users)
    on = total(conditions.user_sums(point, users).on)
    charge = jnp.where(active.charging, energy * (1 - on * problem.peak), 0)
    duty = jnp.zeros_like(users.time) + point.duty
    fields = allocation_fields(
        problem, units, energy * users.time, duty, charge, energy * users.rate
    )
    return fields | price_fields(task, problem, units, point, active, users)


def of_allocation(
    task: Task, along: Callable[..., Any], solution: dict[str, Array], at: Unknowns
) -> dict[str, Any]:
    """The allocation, the prices and the point move so that the conditions keep holding."""
    (problem, units), (d_problem, d_units), active = _prepare(task, along, solution, at)

    def residuals(problem: Problem, values: Unknowns) -> Unknowns:
        return conditions.residuals(task, problem, active, values)

    drift = jax.jvp(lambda p: residuals(p, at), (problem,), (d_problem,))[1]
    drift = stored(drift)
    solve = conditions.newton_system(task, *jax.lax.stop_gradient((problem, active, at)))[1]
    step = implicit_tangent(functools.partial(residuals, problem), at, drift, solve)
    step = stored(step)
    fields = jax.jvp(
        functools.partial(_fields, task, active), (problem, units, at), (d_problem, d_units, step)
    )[1]
    solved = has_allocation(solution["status"])
    return {**{name: jnp.where(solved, x, 0) for name, x in fields.items()}, "point": step}


def of_value(
    task: Task, along: Callable[..., Any], solution: dict[str, Array], at: Unknowns
) -> dict[str, Any]:
    """By the envelope theorem, which needs no linear solve."""
    (problem, units), (d_problem, d_units), active = _prepare(task, along, solution, at)
    point = conditions.point_of(task, problem, at)
    users = conditions.terms(task, problem, point, active.present, active.between)
    energy = conditions.energy_radiated(problem, point, users)
    unit = price_unit(task, problem, units, point, energy * users.rate)
    gained = (
        (point.weight * users.by_gain * d_problem.gain).sum(0)
        + (point.weight * users.by_jam).sum(0) * d_problem.jam
        + (point.weight * users.by_peak).sum(0) * d_problem.peak
        - (point.off_price - point.on_price) * d_problem.pulse
    )
    finite = jnp.isfinite(solution["value"])
    rates, value = (jnp.where(finite, solution[name], 0) for name in ("rates", "value"))
    by_weight = task.objective.weight_slope(units.weights, rates, point.weight * unit, value)
    slope = gained * (energy * unit / LN2) + (by_weight * d_units.weights).sum(0)
    if d_units.min_rates is not None:
        premium = jnp.where(active.held, point.weight - problem.weight, 0) * unit
        slope = slope - (premium * d_units.min_rates).sum(0)
    if task.objective.if_starved is None:
        # With nothing to send, the value is zero and grows like the weighted sum of the SNRs.
        slope += jax.jvp(
            lambda u: first_watt_price(u) * jnp.where(u.empty, jnp.minimum(u.p_avg, u.p_peak), 0),
            (units,),
            (d_units,),
        )[1]
    slope = jnp.where(has_allocation(solution["status"]), slope, 0)
    return {"value": slope, "upper_bound": slope}
