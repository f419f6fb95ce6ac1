"""Newton's method on the optimality conditions, to make an allocation exact to rounding."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._optim.arrowhead import Unknowns
from ..._optim.branch_and_bound import Result
from ..._optim.certificate import is_as_good
from ..._optim.loops import iterate, select
from . import conditions
from .allocation import Allocation, make_feasible
from .conditions import Point
from .problem import Problem, Task

MAX_STEPS = 12
"""It starts within ``tol`` of an optimum, and converges in three or four steps or not at all."""
LEAST_SHRINK = 1 / 4
"""What a step leaves at the least of an unknown that must stay above 0."""
LEAST_WORTH = 1e-3
"""Of the rates' worth to the price of time, which is about 1. Loose prices can run off."""


def _move_duty(task: Task, problem: Problem, point: Point, duty: Array) -> Point:
    """Set the duties. A split slot that turns silent is from then on described by its off part."""
    level = point.level
    if task.protocol.splits:
        level = jnp.where((duty == 0) & (point.duty > 0), level + jnp.log1p(problem.inr), level)
    return point._replace(level=level, duty=duty)


def _step(task: Task, problem: Problem, before: Unknowns) -> tuple[Unknowns, Array]:
    """One damped Newton step, and whether it was short enough to be the last."""
    point = conditions.point_of(task, problem, before)
    active = conditions.active_set(task, problem, point)
    residuals, solve = conditions.newton_system(task, problem, active, before)
    step = solve(residuals)
    new = conditions.point_of(task, problem, jax.tree.map(jnp.subtract, before, step))
    duty = jnp.where(active.between, jnp.clip(new.duty, 0, 1), point.duty)
    new = Point(
        jnp.maximum(new.level, LEAST_SHRINK * point.level),
        point.duty,
        jnp.maximum(new.weight, 0),
        jnp.maximum(new.off_price, LEAST_SHRINK * point.off_price),
        jnp.where(active.charging, 0, jnp.maximum(new.on_price, 0)),
        jnp.maximum(new.target, LEAST_SHRINK * point.target),
    )
    change = conditions.point_of(task, problem, step)
    size = jnp.maximum(abs(change.level) / jnp.minimum(point.level, 1), abs(change.duty)).max(0)
    short = ~(size > float(jnp.finfo(size.dtype).eps) ** 0.5)
    return conditions.unknowns(task, _move_duty(task, problem, new, duty)), short


def polish(
    task: Task, problem: Problem, allocation: Allocation, duty: Array, wanted: Array | None = None
) -> Allocation:
    """The local optimum next to ``allocation``, or ``allocation`` itself if that is better.

    ``duty`` is the first guess at the powers. No step is spent on a draw that is not ``wanted``.
    """

    start = conditions.locate(task, problem, allocation._replace(duty=duty))
    if task.protocol.full_duplex and not task.protocol.splits:
        start = conditions.round_duties(task, problem, start)
    done = jnp.zeros_like(problem.tol, bool) if wanted is None else ~wanted
    first = conditions.unknowns(task, start)
    values = iterate(lambda x, _: _step(task, problem, x), first, MAX_STEPS, done)[0]
    point = conditions.point_of(task, problem, values)
    time = conditions.terms(task, problem, point, *conditions.support(problem, point)).time
    prices = (point.off_price, jnp.full_like(point.off_price, point.on_price), point.weight)
    duty = jnp.where(time > 0, jnp.full_like(time, point.duty), 0)
    exact = make_feasible(task, problem, time, duty, prices)
    worth = (exact.weight * exact.rate).sum(0) / exact.off_price
    better = is_as_good(task.objective, problem.tol, exact, allocation) & (exact.value >= 0) & ~done
    return select(better & (worth > LEAST_WORTH) & (worth < jnp.inf), exact, allocation)


def _has_power_between(allocation: Allocation) -> Array:
    return ((allocation.duty > 0) & (allocation.duty < 1)).any(0)


def passes_needed(_: None, problem: Problem, result: Result) -> Array:
    """How often ``polish_result`` may polish a draw.

    A root that is all on or off is exact in float64. In float32 polishing can gain it a digit.
    """
    rough = (result.nodes > 1) | (problem.inr.dtype == jnp.float32)
    passes = jnp.where(_has_power_between(result.incumbent), 2, rough.astype(jnp.int32))
    return jnp.where(problem.inr > 0, passes, 0).astype(problem.inr.dtype)


def polish_result(task: Task, problem: Problem, result: Result) -> dict[str, Any]:
    """Polish what a tree found, which has the value to within ``tol`` but powers only roughly.

    Under interference, a power between 0 and the peak can be stationary without being a maximum.
    If one is left, a second pass starts from the nearest on/off pattern.
    """

    def attempt(state: tuple[Allocation, Array, Array]) -> tuple[Allocation, Array, Array]:
        best, wanted, first = state
        duty = jnp.where(first, best.duty, jnp.round(best.duty))
        found = polish(task, problem, best, duty, wanted)
        best = select(first | (found.value > best.value), found, best)
        return best, first & wanted & _has_power_between(best), jnp.array(False)

    start = result.incumbent, passes_needed(None, problem, result) > 0, jnp.array(True)
    best = jax.lax.while_loop(lambda state: state[1].any(), attempt, start)[0]
    return {"result": result._replace(incumbent=best)}
