"""What the users and the access point do at a price of time, and the way to a better price.

At the price λ an offloading user earns ``surplus`` per unit of charge, once its time is paid for.
So for any λ ≥ 0 the value is at most

    λ + max over the speed z of  Σ profit_i(z) − λ · pulse · z³,

and between the speeds at which some user changes its ways, that sum is a cubic in z.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.numerics import ratio
from ..._physics.level import exp_terms, least_price, level, priced_out_ratio
from ..._runtime.kernels import stored
from .pieces import Pieces
from .problem import Problem

MAX_STEPS = 100
"""Enough to bisect the whole range of prices to rounding. Ordinary draws take under ten."""
FALL = 1 / 8
"""The first cut of a price at which nobody sends. Each further one squares the total."""
TIE = 4
"""In eps. Pieces whose profits are this close are equally good."""


class Replies(NamedTuple):
    """What each user does per unit of charge that it spends on sending.

    Attributes:
        surplus: its weighted rate less the cost of its time, u.
        time: s = −∂u/∂price.
        stiffness: −∂s/∂ln(price).
    """

    surplus: Array
    time: Array
    stiffness: Array


@jax.custom_jvp
def _sending(relative_price: Array) -> tuple[Array, Array]:
    """``t = 1/(1 + SNR)`` and ``1/(1 − t)``, at the SNR that a user chooses."""
    return level(relative_price, 0.0)[1:]


@_sending.defjvp
def _sending_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    t, inverse = _sending(*primals)
    fall = t * (inverse * tangents[0])
    return (t, inverse), (-fall, -(fall * inverse) * inverse)


def replies(problem: Problem, price: Array) -> Replies:
    """Each user's best reply."""
    sends = price < priced_out_ratio(price) * problem.weight
    relative_price = ratio(jnp.where(sends, price, 1), jnp.where(sends, problem.weight, 1))
    t, inverse = _sending(relative_price)
    share = stored(jnp.where(sends, problem.gain * t, 0))
    time = share * inverse
    stiffness = time * (jnp.maximum(relative_price, least_price(price)) * inverse * inverse)
    return stored(Replies(problem.weight * share, time, stiffness))


def marginal_local(problem: Problem, computing: Array, speed: Array) -> Array:
    """What more charge is worth to the users that spend it on ``computing``."""
    return ratio(jnp.where(computing, problem.local, 0).sum(0), 3 * speed * speed)


def first_price(problem: Problem) -> Array:
    """A guess: the price if all users sent as one, plus what slot 0 earns if it fills the block."""
    worth = problem.weight * problem.gain
    gain = jnp.maximum(jnp.where(worth > 0, problem.gain, 0).sum(0), least_price(worth))
    # A weak signal takes about √(gain/2) of the block from slot 0.
    taken = jnp.sqrt(gain / 2)
    time = jnp.maximum(1 - problem.pulse, taken / (1 + taken))
    pooled = worth.sum(0) / gain * exp_terms(jnp.log1p(gain / time))[2]
    local = marginal_local(problem, problem.top_speed >= 1, jnp.ones_like(gain))
    return jnp.maximum(pooled + jnp.where(problem.pulse < 1, 0, local), least_price(gain))


class Charge(NamedTuple):
    """The access point's best reply: its ``profit``, its ``speed``, and its piece's middle."""

    profit: Array
    speed: Array
    middle: Array


def best_charge(pieces: Pieces, cost: Array, low: Array | float, high: Array | float) -> Charge:
    """The maximum of the profit over the speeds from ``low`` to ``high``.

    The pieces sum the terms in z³ and the constants of the thresholds that are passed, and the
    terms in z of those ahead. ``cost`` is that of a full charge's time.
    """
    (surplus, constant), (local,) = pieces.passed, pieces.ahead
    net, start, end = cost - surplus, jnp.maximum(pieces.start, low), jnp.minimum(pieces.end, high)
    top = jnp.where(net > 0, jnp.sqrt(local / (3 * jnp.maximum(net, least_price(net)))), jnp.inf)
    speed = stored(jnp.clip(top, start, end))
    profit = speed * (local - net * speed * speed) + constant
    profit = stored(jnp.where(start <= end, profit, -jnp.inf))
    most = profit.max(0)
    # A compiler may evaluate the profit twice, and round it differently.
    chosen = profit >= most - TIE * jnp.finfo(most.dtype).eps * (jnp.abs(most) + cost)
    return Charge(most, *(jnp.where(chosen, x, 0).max(0) for x in (speed, (start + end) / 2)))


class Load(NamedTuple):
    """The users' time at some charge is ``gross − saved``, and falls by ``stiffness`` per e-fold.

    ``saved`` is the time that the energy kept for computing would have taken.
    """

    gross: Array
    saved: Array
    stiffness: Array


class Margin(NamedTuple):
    """At the charge that just fills the block, or the nearest that is allowed.

    Attributes:
        charge: that charge.
        too_little: it is the most that is allowed, and leaves time unused.
        too_much: it is the least that is allowed, and overruns the block.
        sent: the worth of more of it to the users that offload it.
        computed: likewise to those that compute with it.
        time: the time that more of it takes to send.
    """

    charge: Array
    too_little: Array
    too_much: Array
    sent: Array
    computed: Array
    time: Array


def newton_step(
    pulse: Array, price: Array, load: Callable[[Array], Load], margin: Margin, wanted: Array
) -> Array:
    """A step in ln(price) towards the optimum of the present choice; ``-inf`` if nobody sends.

    There the block is full, and either slot 0 just pays for its time, or the charge is held at a
    limit or at a user's cap. It lies between the charge that fills the block now and the one that
    the access point has ``wanted``, so the step that would fill the block at that one is the most.
    """
    tiny = jnp.finfo(price.dtype).tiny

    def to_fill(charge: Array) -> Array:
        (gross, saved, stiffness), room = load(charge), 1 - pulse * charge
        step = jnp.log(gross / jnp.maximum(room + saved, tiny)) * (gross / stiffness)
        return jnp.where(room > 0, jnp.where(stiffness > 0, step, -jnp.inf), jnp.inf)

    worth = jnp.maximum(margin.sent + margin.computed, tiny)
    growth = load(margin.charge).stiffness / jnp.maximum(
        margin.charge * (pulse + margin.time), tiny
    )
    slope = 1 + (price * margin.time + 2 / 3 * margin.computed * growth) / worth
    to_pay, most = jnp.log(worth / jnp.maximum(pulse * price, tiny)) / slope, to_fill(wanted)
    to_pay = jnp.where(pulse > 0, to_pay, jnp.inf)
    step, to_limit = (
        jnp.where(jnp.abs(most) <= jnp.abs(to_pay), most, to_pay),
        to_fill(margin.charge),
    )
    step = jnp.where(margin.too_little, jnp.minimum(step, to_limit), step)
    return jnp.where(margin.too_much, jnp.maximum(step, to_limit), step)


def stepped(price: Array, step: Array, first: Array) -> Array:
    """The price after a step. The equations are convex in it, so a rise never overshoots."""
    fallen = jnp.where(step > -jnp.inf, 1 / (1 - step), jnp.minimum(FALL, price / first))
    risen = jnp.where(step < jnp.inf, 1 + step, jnp.maximum(1 / FALL, price / first))
    return jnp.maximum(price * jnp.where(step > 0, risen, fallen), least_price(price))
