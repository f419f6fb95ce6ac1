"""The binary problem at one node of the tree: the least bound over the price of time.

A user offloads once the speed passes a threshold of its own, so the bound at a price needs only
the pieces between thresholds, and no subsets. Its minimum is either the optimum of one choice, or
a kink between two choices, of which one needs too much time and the other too little.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._optim.branch_and_bound import PRUNING_SHARE
from ..._optim.loops import first_reason, select
from ..._optim.roots import Trial, find_root
from ..._runtime.kernels import stored
from . import dual
from .dual import Load, Margin, Replies
from .pieces import Pieces, cut_at
from .problem import UNREACHED, Problem, Task

KINK_SHARE = 0.5
"""A kink is found well enough once its bound is known to this share of the gap that it leaves."""
CREEP = 3
"""Cuts from one side after which to bisect: on a very steep bound, tangents only creep."""


class Region(NamedTuple):
    """Users whose choice is made, and the speeds that are allowed."""

    must_offload: Array
    must_compute: Array
    slowest: Array
    fastest: Array


class Choice(NamedTuple):
    """Who offloads, a value that this choice reaches, and the price that gave it."""

    value: Array
    offload: Array
    price: Array


class Tangent(NamedTuple):
    """The bound at a price, its slope, and the reply behind them. The slope is the spare time."""

    price: Array
    bound: Array
    slope: Array
    speed: Array
    offload: Array


class Relaxed(NamedTuple):
    """The search's state. ``cheap`` and ``dear`` are the nearest prices on each side, if any."""

    price: Array
    bound: Array
    best: Choice
    cheap: Tangent
    dear: Tangent
    streak: Array

    @property
    def disputed(self) -> Array:
        """The users that offload on one side of the minimum only."""
        bracketed = (self.cheap.price > 0) & (self.dear.price < jnp.inf)
        return bracketed & (self.cheap.offload != self.dear.offload)


def _thresholds(task: Task, problem: Problem, region: Region, surplus: Array) -> Array:
    """The speed above which each user offloads."""
    quotient = problem.local / jnp.where(surplus > 0, surplus, 1)
    speed = jnp.sqrt(quotient)
    if task.capped:
        speed = jnp.fmin(speed, jnp.cbrt(quotient * problem.top_speed))
    speed = jnp.where((surplus > 0) & ~region.must_compute, speed, UNREACHED)
    return stored(jnp.where(region.must_offload, -1, speed))


def _pieces(task: Task, problem: Problem, surplus: Array, thresholds: Array) -> Pieces:
    local, zero = problem.local, jnp.zeros_like(surplus)
    if not task.capped:
        pieces = cut_at(thresholds, [surplus], [local])
        return pieces._replace(passed=[*pieces.passed, jnp.zeros_like(pieces.end)])
    # A user that reaches its cap first earns a constant from there until it offloads.
    rests = problem.top_speed < thresholds
    most = jnp.where(rests, local * problem.top_speed, 0)
    terms = [
        (thresholds, problem.top_speed),
        (surplus, zero),
        (-most, most),
        (jnp.where(rests, 0, local), jnp.where(rests, local, 0)),
    ]
    at, sent, constant, computed = stored([jnp.concatenate(pair) for pair in terms])
    return cut_at(at, [sent, constant], [computed])


def _total(users: Replies, offload: Array) -> Replies:
    return stored(Replies(*(jnp.where(offload, x, 0).sum(0) for x in users)))


def _filled(
    problem: Problem, offload: Array, total: Replies, price: Array
) -> tuple[Choice, Array, Array]:
    """A feasible point for a choice, the charge that would fill the block, and the speed."""
    filling = 1 / jnp.maximum(problem.pulse + total.time, jnp.finfo(price.dtype).tiny)
    charge = jnp.minimum(filling, 1)
    speed = jnp.cbrt(charge)
    computed = jnp.where(offload, 0, problem.local * jnp.minimum(speed, problem.top_speed))
    value = charge * (total.surplus + price * total.time) + computed.sum(0)
    return Choice(value, offload, price), filling, speed


def feasible_point(problem: Problem, offload: Array, price: Array) -> Choice:
    """What a choice reaches if its users send as they would at this price."""
    return _filled(problem, offload, _total(dual.replies(problem, price), offload), price)[0]


def _evaluate(
    task: Task, problem: Problem, region: Region, price: Array
) -> tuple[Tangent, Choice, Array]:
    """The bound at a price, a feasible point, and the step to the optimum of the same choice."""
    users, pulse = dual.replies(problem, price), problem.pulse
    thresholds = _thresholds(task, problem, region, users.surplus)
    pieces = _pieces(task, problem, users.surplus, thresholds)
    wanted = dual.best_charge(pieces, price * pulse, region.slowest, region.fastest)
    offload = stored(thresholds < wanted.middle)
    total = _total(users, offload)
    found, filling, speed = _filled(problem, offload, total, price)
    speed = jnp.clip(speed, region.slowest, region.fastest)
    least, most = region.slowest**3, region.fastest**3
    allowed = jnp.clip(filling, least, most), filling > most, filling < least
    rising = dual.marginal_local(problem, ~offload & (problem.top_speed >= speed), speed)
    step = dual.newton_step(
        pulse,
        price,
        lambda x: Load(x * total.time, jnp.zeros_like(x), x * total.stiffness),
        Margin(*allowed, total.surplus, rising, total.time),
        wanted.speed**3,
    )
    slope = 1 - wanted.speed**3 * (pulse + total.time)
    tangent = Tangent(price, price + wanted.profit, slope, wanted.speed, offload)
    return tangent, found, step


def _crossing(cheap: Tangent, dear: Tangent) -> tuple[Array, Array]:
    """The price at which two tangents meet, and their height there. No bound is lower."""
    rise = dear.bound - cheap.bound - dear.slope * (dear.price - cheap.price)
    price = cheap.price + rise / (cheap.slope - dear.slope)
    return price, dear.bound - dear.slope * (dear.price - price)


def relax(task: Task, problem: Problem, region: Region, first: Array, cutoff: Array) -> Relaxed:
    """Lower the bound until it meets ``cutoff`` or a feasible value, or is sure to meet neither."""

    def attempt(price: Array, old: Relaxed) -> Trial:
        tangent, found, step = _evaluate(task, problem, region, price)
        too_cheap = tangent.slope < 0
        side = jnp.where(too_cheap, -1, 1).astype(old.streak.dtype)
        new = old._replace(
            price=price,
            bound=jnp.fmin(old.bound, tangent.bound),
            best=select(found.value > old.best.value, found, old.best),
            cheap=select(too_cheap, tangent, old.cheap),
            dear=select(too_cheap, old.dear, tangent),
        )
        low, high = new.cheap.price, new.dear.price
        kinked, (crossing, floor) = new.disputed.any(0), _crossing(new.cheap, new.dear)

        price = dual.stepped(price, step, first)
        # The optimum of this choice is of no use if another choice takes over before it.
        overtaken = kinked & (too_cheap == (crossing < price))
        inside = (price > low) & (price < high)
        cuts = overtaken | ~inside
        streak = jnp.where(cuts, jnp.where(old.streak * side > 0, old.streak, 0) + side, 0)
        useful = (crossing > low) & (crossing < high) & (jnp.abs(streak) < CREEP)
        price = jnp.where(cuts, jnp.where(useful, crossing, jnp.nan), price)

        enough = jnp.maximum(cutoff, new.best.value * (1 + PRUNING_SHARE / 2 * problem.tol))
        branches = kinked & (new.bound - floor <= KINK_SHARE * (floor - enough))
        stop = first_reason(branches, cutoff=new.bound <= enough)
        return Trial(price, -side, stop, new._replace(streak=streak))

    zero, nobody = jnp.zeros_like(first), jnp.zeros_like(region.must_offload)
    cheap = Tangent(zero, zero, zero - 1, zero, nobody)
    dear = Tangent(zero + jnp.inf, zero, zero + 1, zero, nobody)
    best = Choice(zero - 1, nobody, first)
    start = Relaxed(first, zero + jnp.inf, best, cheap, dear, zero)
    return find_root(attempt, first, start, dual.MAX_STEPS).found
