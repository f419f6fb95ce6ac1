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
from ..._physics.device_rates import hearing
from ..inputs import Inputs
from . import conditions
from .allocation import Point
from .columns import break_even, rate_floor
from .conditions import Active
from .problem import Normaliser, Problem, Task, Units, at_best, is_curved, per_slot
from .report import Settings, allocation_fields, price_fields, price_unit

Normalised = tuple[Problem, Units]

TRIAL_POWERS = 33
"""Spread over a slot's range, for the price of a user without energy under a curved harvester."""


def _prepare(
    task: Task,
    normalise: Normaliser,
    along: Callable[..., Any],
    solution: dict[str, Array],
    point: Point,
) -> tuple[Normalised, Normalised, Active]:
    """The problem as it was solved, its tangent, and the active set."""
    unsolved = jnp.where(has_allocation(solution["status"]), 0, 1)

    def solved(inputs: Inputs) -> Normalised:
        return normalise(inputs, unsolved)

    normalised, moved = along(solved)
    problem, point = jax.lax.stop_gradient((normalised[0], point))
    return normalised, moved, conditions.active_set(task, problem, point)


def of_allocation(
    settings: Settings,
    normalise: Normaliser,
    along: Callable[..., Any],
    solution: dict[str, Array],
    point: Point,
) -> dict[str, Any]:
    """The allocation, the prices and the point move so that the conditions keep holding."""
    task = settings[0]
    (problem, units), (d_problem, d_units), active = _prepare(
        task, normalise, along, solution, point
    )
    if point.beams is not None:  # A beam that turns reaches the users in its nulls.
        idle = problem.live & (point.time[:, 1:].sum(0) == 0)
        first_joule = _absent_prices(task, *jax.lax.stop_gradient((problem, point)))
        active = active._replace(idle_price=jnp.where(idle, first_joule, 0))
    flat, rebuilt = conditions.flattened(task, problem, point)
    residuals = functools.partial(conditions.residuals, task, active)
    drift = jax.jvp(lambda x: residuals(x, flat), (problem,), (d_problem,))[1]
    solve = conditions.inverse(task, active, *jax.lax.stop_gradient((problem, point)))
    step = jax.lax.custom_linear_solve(
        lambda x: jax.jvp(functools.partial(residuals, problem), (flat,), (x,))[1],
        -drift,
        lambda _, right: solve(right),
        symmetric=True,
    )

    def fields(problem: Problem, units: Units, flat: Array) -> dict[str, Any]:
        point = conditions.held(task, problem, active, rebuilt(flat))
        found = allocation_fields(settings, problem, units, point.time, point.power, point.beams)
        found |= price_fields(task, problem, units, active, point, found["rates"])
        energy = jnp.where(active.free.prices.energy, point.prices.energy, 0)
        return {**found, "point": point._replace(prices=point.prices._replace(energy=energy))}

    slopes = jax.jvp(fields, (problem, units, flat), (d_problem, d_units, step))[1]
    return jax.tree.map(lambda x: jnp.where(has_allocation(solution["status"]), x, 0), slopes)


def _absent_prices(task: Task, problem: Problem, point: Point) -> Array:
    """What a first joule is worth to each user: the most that it could pay at any power."""
    prices, top = point.prices, problem.highest[1:]
    curve = at_best(task, problem, prices.energy).devices.curve
    top = jnp.where(top < jnp.inf, top, 2 * point.power.max(0))
    worth = jnp.where(hearing(len(top), task.causal)[1:], prices.energy, 0)
    weight = jnp.where(task.objective.if_starved is None, problem.weight, 0)
    trials = TRIAL_POWERS if is_curved(task, problem) else 2
    shares = jnp.linspace(0, 1, trials, dtype=top.dtype)[:, None, None]

    def price_at(power: Array) -> Array:
        harvest = (worth * curve.at(per_slot(power)[:, None])[1:]).sum(1)
        rent = prices.time + prices.power * power - harvest
        return break_even(problem.devices, weight, 1 + problem.jam * power, rent).price

    powers = jnp.concatenate([shares * top, jnp.minimum(point.power[0], top)[None]])
    return jax.lax.map(price_at, powers).max(0)


def of_value(
    task: Task,
    normalise: Normaliser,
    along: Callable[..., Any],
    solution: dict[str, Array],
    point: Point,
) -> dict[str, Any]:
    """By the envelope theorem, which needs no linear solve."""
    (problem, units), (d_problem, d_units), active = _prepare(
        task, normalise, along, solution, point
    )
    absent = point.time[:, 1:].sum(0) == 0
    first_joule = _absent_prices(task, *jax.lax.stop_gradient((problem, point)))

    def lagrangian(moved: Problem) -> Array:
        # The weights have a rule of their own.
        at = conditions.held(task, moved._replace(weight=problem.weight), active, point)
        prices = at.prices._replace(energy=jnp.where(absent, first_joule, at.prices.energy))
        return conditions.lagrangian(task, moved, at._replace(prices=prices))

    finite = jnp.isfinite(solution["value"])
    rates, value = (jnp.where(finite, solution[name], 0) for name in ("rates", "value"))
    unit, weight = price_unit(task, problem, units, point, rates), point.prices.weight
    by_weight = task.objective.weight_slope(units.weights, rates, weight * unit, value)
    slope = jax.jvp(lagrangian, (problem,), (d_problem,))[1] * (unit / LN2)
    slope += (by_weight * d_units.weights).sum(0)
    if d_units.min_rates is not None:
        premium = jnp.where(active.free.prices.weight, weight - rate_floor(task, problem), 0)
        slope -= (premium * unit * d_units.min_rates).sum(0)
    slope = jnp.where(has_allocation(solution["status"]), slope, 0)
    return {"value": slope, "upper_bound": slope}
