"""Implicit differentiation of the optimum on its active set.

The rule is written in differentiable operations on the solver's own outputs, so it applies again
for derivatives of any order. No iteration is ever differentiated.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._model import LN2
from .._numerics import ratio
from .._solution import Solution
from .._status import Status
from . import conditions
from .batching import FUSED_ENTRIES, is_bulk, map_linear, transposed
from .conditions import Active, Point, Unknowns
from .problem import Inputs, Problem, Task, Units, normalise, with_stand_in
from .report import allocation_fields, price_fields, price_unit

Linear = Callable[[Unknowns], Unknowns]


def _refined(solve: Linear, apply: Linear, right: Unknowns) -> Unknowns:
    """Invert ``apply``. In float32 the softening in ``solve`` shows, so it takes a second pass."""
    first = solve(right)
    if right[1][0].dtype == jnp.float64:
        return first
    return jax.tree.map(jnp.add, first, solve(jax.tree.map(jnp.subtract, right, apply(first))))


def _point_tangent(
    task: Task, problem: Problem, moved: Problem, active: Active, point: Point
) -> Point:
    """How the point must move for the optimality conditions to keep holding."""
    at = conditions.unknowns(task, point)

    def residuals(problem: Problem, values: Unknowns) -> Unknowns:
        point_ = conditions.with_unknowns(task, problem, point, values)
        return conditions.residuals(task, problem, active, point_)

    drift = jax.jvp(lambda p: residuals(p, at), (problem,), (moved,))[1]
    solve = conditions.newton_solver(task, *jax.lax.stop_gradient((problem, active, point)))
    # JAX transposes the solve only if every part of its right side depends on the tangents. This
    # makes it so on paper, and the compiler removes it.
    anchor = sum(x[0] for x in drift[0]) + sum(drift[1])
    # Higher derivatives come from the exact Jacobian here, not from how it is inverted.
    step = jax.lax.custom_linear_solve(
        lambda x: jax.jvp(functools.partial(residuals, problem), (at,), (x,))[1],
        jax.tree.map(lambda x: jnp.where(False, anchor, -x), drift),
        functools.partial(_refined, solve),
        functools.partial(_refined, lambda x: jax.linear_transpose(solve, x)(x)[0]),
    )
    return conditions.with_unknowns(
        task, moved, point._replace(target=jnp.zeros_like(point.target)), step
    )


def _fields(
    task: Task, active: Active, problem: Problem, units: Units, point: Point
) -> dict[str, Array]:
    """The allocation and prices that a point stands for."""
    users = conditions.terms(task, problem, point, active.present, active.between)
    off, on, _ = (x.sum(0) for x in conditions.user_sums(point, users))
    energy = ratio(jnp.ones_like(off), off + problem.pulse)
    charge = jnp.where(active.charging, energy * (1 - on * problem.peak), 0)
    fields = allocation_fields(
        problem, units, energy * users.time, point.duty, charge, energy * users.rate
    )
    return fields | price_fields(task, problem, units, point, active)


def _lagrangian_slope(
    task: Task,
    active: Active,
    point: Point,
    rates: Array,
    value: Array,
    at: tuple[Problem, Units],
    moved: tuple[Problem, Units],
) -> Array:
    """The value's tangent by the envelope theorem, which needs no linear solve."""
    (problem, units), (d_problem, d_units) = at, moved
    users = conditions.terms(task, problem, point, active.present, active.between)
    energy = ratio(
        jnp.ones_like(value), conditions.user_sums(point, users)[0].sum(0) + problem.pulse
    )
    unit = price_unit(task, problem, units, point, users, energy)
    gained = (
        (point.weight * users.by_gain * d_problem.gain).sum(0)
        + (point.weight * users.by_jam).sum(0) * d_problem.jam
        + (point.weight * users.by_peak).sum(0) * d_problem.peak
        - (point.off_price - point.on_price) * d_problem.pulse
    )
    slope = gained * (energy * unit / LN2)
    counted = (units.weights > 0) & (unit > 0)
    if task.goal == "max-min":
        by_weight = ratio(point.weight * unit * value, jnp.where(counted, units.weights, 1) ** 2)
        return slope + (jnp.where(counted, by_weight, 0) * d_units.weights).sum(0)
    if task.goal == "proportional-fair":
        return slope + (jnp.log(jnp.where(counted & (rates > 0), rates, 1)) * d_units.weights).sum(
            0
        )
    if d_units.min_rates is not None:
        premium = jnp.where(active.held, point.weight - problem.weight, 0) * unit
        slope = slope - (premium * d_units.min_rates).sum(0)

    # With nothing to send, the value is zero and grows like the weighted sum of the SNRs.
    def first_order(units: Units) -> Array:
        worth = (units.weights * units.snr_per_watt).sum(0) / LN2
        return jnp.where(units.empty, worth * jnp.minimum(units.p_avg, units.p_peak), 0)

    return slope + (rates * d_units.weights).sum(0) + jax.jvp(first_order, (units,), (d_units,))[1]


def _tangents(
    task: Task, given: tuple[Inputs, Solution, Point], moved: Inputs
) -> tuple[dict[str, Array], Point]:
    """The tangents of the ``Solution``'s fields and of the point, all with draws last."""
    inputs, solution, point = given
    refused = solution.status > Status.GAP.value

    def prepare(inputs: Inputs) -> tuple[Problem, Units]:
        problem, units = normalise(task, inputs, solution.fault)
        return with_stand_in(problem, refused), units

    (problem, units), (d_problem, d_units) = jax.jvp(prepare, (inputs,), (moved,))
    active = conditions.active_set(task, *jax.lax.stop_gradient((problem, point)))
    d_point = _point_tangent(task, problem, d_problem, active, point)
    fields = jax.jvp(
        functools.partial(_fields, task, active),
        (problem, units, point),
        (d_problem, d_units, d_point),
    )[1]
    finite = jnp.isfinite(solution.value)
    rates, value = (jnp.where(finite, x, 0) for x in (solution.rates, solution.value))
    fields["value"] = fields["upper_bound"] = _lagrangian_slope(
        task, active, point, rates, value, (problem, units), (d_problem, d_units)
    )
    return {name: jnp.where(refused, 0, x) for name, x in fields.items()}, d_point


def tangents(
    task: Task, inputs: Inputs, moved: Inputs, solution: Solution, point: Point
) -> tuple[dict[str, Array], Point]:
    """The tangents of ``solve_flat``'s fields and point. Draws without an allocation get zeros."""
    rule, given = functools.partial(_tangents, task), (inputs, solution, point)
    draws, users = solution.rates.shape
    if task.backend == "cpu" and is_bulk(draws, users):
        return map_linear(rule, given, moved, max(FUSED_ENTRIES // users // 8 * 8, 8))
    return transposed(rule(*transposed((given, moved))))
