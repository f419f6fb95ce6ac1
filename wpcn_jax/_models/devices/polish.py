"""Newton's method on the optimality conditions, from the best allocation of a search.

A search fixes a power that lies between its limits only to about the root of ``tol``, and its
prices are those of a narrowed problem. Both must be exact for the derivatives.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._optim.branch_and_bound import Result
from ..._optim.certificate import is_as_good
from ..._optim.loops import first_reason, iterate, row_numbers, select
from ..._physics.curves import Polyline
from . import conditions
from .allocation import Point, evaluated
from .columns import rate_floor
from .problem import Problem, Task, is_curved, listeners

MOST_STEPS = 12
"""All use the first Jacobian. From a search's allocation each gains about three digits."""
LEAST_STEP_EXPONENT = 0.75
"""A step shorter than eps to this power, relative to each variable, is the last."""
NEAR_LIMIT = 0.01
"""A power further from the peak or a corner than this share is not on its way there."""


def is_needed(_: None, problem: Problem, result: Result) -> Array:
    """An allocation that needed no cut is exact as it is."""
    best = result.incumbent
    return (best.rough & (best.value > 0) & problem.live.any(0)).astype(best.value.dtype)


def _at_limits(task: Task, problem: Problem, point: Point) -> Point:
    """Move a power to the peak or corner ahead, if that is nearer than its multiplier is to 0."""
    (time, power, prices, _), curve = point, problem.devices.curve
    slope = jax.grad(lambda x: conditions.lagrangian(task, problem, point._replace(power=x)).sum())
    multiplier = slope(power) * power / (time.sum(0) * (prices.time + prices.power * power))
    above, below = problem.peak, jnp.zeros_like(power)
    if isinstance(curve, Polyline):
        corners = jnp.where(listeners(task, problem), curve.corners()[:, None], jnp.inf)
        own, same = power[:, None], 1 + conditions.SAME_POWER * jnp.finfo(power.dtype).eps
        above = jnp.minimum(above, jnp.where(corners * same >= own, corners, jnp.inf).min((0, 2)))
        below = jnp.where(corners <= own * same, corners, 0).max((0, 2))
    limit = jnp.where(multiplier > 0, above, below)
    near = jnp.abs(limit - power) < power * jnp.minimum(jnp.abs(multiplier), NEAR_LIMIT)
    return point._replace(power=jnp.where(near, jnp.minimum(limit, problem.peak), power))


def polish(task: Task, problem: Problem, result: Result) -> dict[str, Any]:
    """The result with an exact allocation, where one lies on the same active set."""
    best, wanted = result.incumbent, is_needed(None, problem, result) > 0
    point = _at_limits(task, problem, best.point) if is_curved(task, problem) else best.point
    active = conditions.active_set(task, problem, point)
    first, rebuilt = conditions.flattened(task, problem, point)
    close = float(jnp.finfo(first.dtype).eps) ** LEAST_STEP_EXPONENT
    solve = conditions.inverse(task, active, problem, point)

    # Beams come last. They have no sign, and their size is 1.
    signed = len(conditions.flattened(task, problem, point._replace(beams=None))[0])

    def step(flat: Array, _: Array) -> tuple[Array, Array]:
        change = solve(conditions.residuals(task, active, problem, flat))
        size = jnp.where(row_numbers(len(flat)) < signed, flat - change, 1)
        converged = ~(jnp.abs(change) > close * size).any(0)
        return flat - change, first_reason(converged, stalled=(size < 0).any(0))

    flat = iterate(step, first, MOST_STEPS, ~wanted)[0]
    time, power, prices, beams = conditions.held(task, problem, active, rebuilt(flat))
    inside = (flat[:signed] >= 0).all(0) & (power <= problem.peak).all(0)
    inside &= (prices.weight >= rate_floor(task, problem)).all(0)
    exact = evaluated(task, problem, time, power, prices, beams)._replace(rough=best.rough)
    better = wanted & inside & is_as_good(task.objective, problem.tol, exact, best)
    return {"result": result._replace(incumbent=select(better, exact, best))}
