"""Partial offloading, and a fixed choice as a case of it: convex problems with one price.

The optimum is the λ that minimises the bound of ``dual.py``, at which the block is just full.
A user computes until its frequency reaches its cap, or more of it would earn less than sending.
It offloads with the rest of its energy.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.numerics import ratio
from ..._optim.roots import Trial, find_root
from ..._physics.level import least_price
from ..._runtime.kernels import stored
from . import dual
from .dual import Load, Margin, Replies
from .pieces import Pieces, cut_at
from .problem import UNREACHED, Problem, Task

SETTLED = 8
"""In eps. A step in the price that is this short is rounding."""
LEAST_CONTRACTION = 7 / 8
"""A step back of more than this share of the last one could go to and fro, so it bisects."""


class Point(NamedTuple):
    """The price of time and the speed. With the problem, they fix the allocation."""

    price: Array
    speed: Array


def stops_early(task: Task, problem: Problem, surplus: Array) -> Array:
    """The users to whom sending is worth more than computing before they reach their cap."""
    if not task.divides:
        return jnp.zeros(surplus.shape, bool)
    return (problem.local > 0) & (problem.local < 3 * surplus * problem.top_speed**2)


def kept_speed(task: Task, problem: Problem, surplus: Array, early: Array) -> Array:
    """The speed from which a user spends no more on computing."""
    if not task.divides:
        return problem.top_speed
    near = (problem.local > 0) & (problem.local < 3 * surplus * (2 * UNREACHED) ** 2)
    balanced = jnp.sqrt(ratio(jnp.where(near, problem.local, 1), jnp.where(near, 3 * surplus, 1)))
    worthless = (problem.local == 0) & (surplus > 0)
    return jnp.where(early, balanced, jnp.where(worthless, 0, problem.top_speed))


def is_idle(problem: Problem) -> Array:
    """Where time is worth nothing: nobody would send if it were free, nor is slot 0 short of it."""
    worth = problem.weight * problem.gain
    sends = (worth > 0) & ((3 * worth > problem.local) | (problem.top_speed < 1))
    hungry = (problem.local > 0) & (problem.top_speed >= 1) & (problem.pulse >= 1)
    return ~(sends | hungry).any(0)


def _pieces(task: Task, problem: Problem, users: Replies, kept: Array) -> Pieces:
    if task.divides or task.capped:
        constant = kept * (problem.local - users.surplus * kept * kept)
        return cut_at(kept, [users.surplus, constant], [problem.local])
    local = jnp.where(kept > 0, problem.local, 0).sum(0, keepdims=True)
    zero = jnp.zeros_like(local)
    return Pieces(zero, zero + 1, [users.surplus.sum(0, keepdims=True), zero], [local])


def _filling(task: Task, pulse: Array, time: Array, kept: Array) -> Array:
    """The charge at which the block is just full."""
    tiny = jnp.finfo(time.dtype).tiny
    if not task.divides:
        return 1 / jnp.maximum(pulse + time.sum(0), tiny)
    # The time taken is convex in the charge, so it is the greatest of its pieces' lines.
    taken, saved = cut_at(kept, [time, time * kept**3], []).passed
    return ((1 + saved) / jnp.maximum(pulse + taken, tiny)).min(0)


def _evaluate(task: Task, problem: Problem, price: Array) -> tuple[Array, Array, Array]:
    """The bound at a price, the step to a better one, and the speed that goes with it."""
    users, pulse = dual.replies(problem, price), problem.pulse
    early = stops_early(task, problem, users.surplus)
    kept = stored(kept_speed(task, problem, users.surplus, early))
    wanted = dual.best_charge(_pieces(task, problem, users, kept), price * pulse, 0.0, 1.0)
    held = kept**3
    # A dearer time leaves a smaller surplus, so such a user keeps more energy.
    yielding = 1.5 * held * users.time * (price * users.time / jnp.where(early, users.surplus, 1))
    yielding = jnp.where(early, yielding, 0)

    def load(charge: Array) -> Load:
        stiffness = users.stiffness * (charge - held) + yielding
        terms = users.time * charge, users.time * held, stiffness
        return Load(*(jnp.where(held < charge, x, 0).sum(0) for x in terms))

    filling = _filling(task, pulse, users.time, kept)
    charge = jnp.minimum(filling, 1)
    speed, sending = jnp.cbrt(charge), held < charge
    sent, time = (jnp.where(sending, x, 0).sum(0) for x in (users.surplus, users.time))
    computed = dual.marginal_local(problem, ~sending, speed)
    margin = Margin(charge, filling > 1, jnp.zeros(charge.shape, bool), sent, computed, time)
    step = dual.newton_step(pulse, price, load, margin, wanted.speed**3)
    return price + wanted.profit, step, speed


def optimise(task: Task, problem: Problem, guess: Array) -> tuple[Point, Array]:
    """The optimum to rounding, and a bound on it."""
    idle, rounding = is_idle(problem), SETTLED * jnp.finfo(guess.dtype).eps
    first = jnp.where(idle, least_price(guess), guess)

    def attempt(price: Array, last: tuple[Array, Array, Array]) -> Trial:
        bound, step, speed = _evaluate(task, problem, price)
        following = dual.stepped(price, step, first)
        done = idle | ~(jnp.abs(step) > rounding) | (following == price)
        circles = (step * last[2] < 0) & (jnp.abs(step) > LEAST_CONTRACTION * jnp.abs(last[2]))
        found = jnp.fmin(last[0], bound), speed, step
        return Trial(jnp.where(circles, jnp.nan, following), step, done, found)

    zero = jnp.zeros_like(first)
    price, (bound, speed, _), _ = find_root(
        attempt, first, (zero + jnp.inf, zero, zero), dual.MAX_STEPS
    )
    return Point(price, jnp.where(idle, 1, speed)), bound
