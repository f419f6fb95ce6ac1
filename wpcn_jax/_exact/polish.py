"""Newton's method on the optimality conditions, to make an allocation exact to rounding."""

import jax
import jax.numpy as jnp
from jax import Array

from . import conditions
from .allocation import Allocation, fit
from .batching import iterate, select
from .conditions import Point
from .problem import Problem, Task

MAX_STEPS = 12


def _move_duty(task: Task, problem: Problem, point: Point, duty: Array) -> Point:
    """Set the duties. A split slot that turns silent is from then on described by its off part."""
    level = point.level
    if task.protocol == "split":
        level = jnp.where((duty == 0) & (point.duty > 0), level + jnp.log1p(problem.jam), level)
    return point._replace(level=level, duty=duty)


def _round_duties(task: Task, problem: Problem, point: Point) -> Point:
    """Move a user to 0 or the peak if it is nearer to it than to being indifferent."""
    active = conditions.active_set(task, problem, point)
    users = conditions.terms(task, problem, point, active.present, active.between)
    loss = point.weight * users.power_loss
    trial = point.duty + (point.off_price - point.on_price - loss) / (point.off_price + loss)
    duty = jnp.where(trial <= 0, 0, jnp.where(trial >= 1, 1, point.duty))
    return point._replace(duty=jnp.where(active.between, duty, point.duty))


def _step(task: Task, problem: Problem, point: Point) -> tuple[Point, Array]:
    """One damped Newton step, and whether it was short enough to be the last."""
    active = conditions.active_set(task, problem, point)
    residuals = conditions.residuals(task, problem, active, point)
    own, shared = conditions.newton_solver(task, problem, active, point)(residuals)
    before = conditions.unknowns(task, point)
    moved = [
        [x - d for x, d in zip(*pair, strict=True)]
        for pair in zip(before, (own, shared), strict=True)
    ]
    new = conditions.with_unknowns(task, problem, point, (moved[0], moved[1]))
    duty = jnp.where(active.between, jnp.clip(new.duty, 0, 1), point.duty)
    new = Point(
        jnp.maximum(new.level, point.level / 4),
        point.duty,
        jnp.maximum(new.weight, 0),
        jnp.maximum(new.off_price, point.off_price / 4),
        jnp.where(active.charging, 0, jnp.maximum(new.on_price, 0)),
        jnp.maximum(new.target, point.target / 4),
    )
    size = jnp.maximum(jnp.abs(own[0]) / jnp.minimum(point.level, 1), jnp.abs(own[1])).max(0)
    short = ~(size > float(jnp.finfo(size.dtype).eps) ** 0.5)
    return _move_duty(task, problem, new, duty), short


def polish(task: Task, problem: Problem, allocation: Allocation, duty: Array) -> Allocation:
    """The local optimum next to ``allocation``, or ``allocation`` itself if that is better.

    ``duty`` is the first guess at the powers.
    """

    def step(state: tuple[Point, Array]) -> tuple[tuple[Point, Array], Array]:
        point, done = state
        new, short = _step(task, problem, point)
        return (select(done, point, new), done | short), done | short

    guess = allocation._replace(duty=duty)
    start = conditions.locate(task, problem, guess)
    if task.protocol == "fd":
        start = _round_duties(task, problem, start)
    point, _ = iterate(step, (start, jnp.zeros_like(problem.tol, bool)), problem.tol, MAX_STEPS)
    active = conditions.active_set(task, problem, point)
    time = conditions.terms(task, problem, point, active.present, active.between).time
    prices = (point.off_price, point.on_price, point.weight)
    exact = fit(task, problem, time, jnp.where(time > 0, point.duty, 0), prices)
    # Exactness is worth a sliver of the tolerance: near an optimum, rounding decides the order.
    better = (exact.value >= allocation.value * (1 - problem.tol / 16)) & (exact.value >= 0)
    worth = (exact.weight * exact.rate).sum(0) / exact.off_price
    better &= (worth > 1e-3) & (worth < jnp.inf)  # Where prices are not unique they can run off.
    return select(better, exact, allocation)


def polish_both_ways(task: Task, problem: Problem, allocation: Allocation) -> Allocation:
    """Polish as it is, then from the nearest on/off pattern.

    Under interference, a power between 0 and the peak can be stationary without being a maximum.
    """

    def attempt(index: Array, best: Allocation) -> Allocation:
        found = polish(task, problem, best, jnp.where(index == 0, best.duty, jnp.round(best.duty)))
        return select((index == 0) | (found.value > best.value), found, best)

    return jax.lax.fori_loop(0, 2, attempt, allocation)
