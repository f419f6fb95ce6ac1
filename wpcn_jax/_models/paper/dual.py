"""The dual function shared by every protocol and objective.

Each user's power is confined to an interval, and its slot may be divided between the two ends.
With λ the price of silent time and ν the price of time at peak power, no allocation's weighted
sum exceeds

    D(λ, ν) = λ + max(0, Σ_i max(u_i(low), u_i(high)) − (λ − ν)/κ).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._physics.level import scaled
from .problem import Problem
from .user import Reply, reply, slot_price

GAP_SHARE = 1 / 4
"""The share of ``tol`` to which a relaxation is solved. The rest is for merging and the tree."""


class Interval(NamedTuple):
    """Each user's lowest and highest power as a share of the peak. Floats simplify the code."""

    low: Array | float
    high: Array | float


class Relaxed(NamedTuple):
    """The outcome of minimising the dual.

    Attributes:
        bound: an upper bound on the score.
        off_price: λ.
        on_price: ν.
        weight: the multiplier of each user's rate.
        low_time: each user's time at its lowest power, per unit of energy radiated.
        high_time: the same at its highest power.
        rate: each user's rate per unit of energy, with its slot so divided.
        side: −1 or 1 for a user that clearly belongs at its low or high end, otherwise 0.
    """

    bound: Array
    off_price: Array
    on_price: Array
    weight: Array
    low_time: Array
    high_time: Array
    rate: Array
    side: Array


def blend(low: Array, high: Array, interval: Interval) -> tuple[Array, Array]:
    """Split times at the two ends into their worth in silent time and in time at peak."""
    off = scaled(low, 1 - interval.low) + scaled(high, 1 - interval.high)
    on = scaled(low, interval.low) + scaled(high, interval.high)
    return jnp.full_like(low, off), jnp.full_like(low, on)


def replies(
    problem: Problem, interval: Interval, weight: Array, off_price: Array, on_price: Array
) -> tuple[Reply, Reply]:
    """Each user's best reply at both ends of its interval."""
    low, high = (
        reply(problem, weight, slot_price(off_price, on_price, duty), duty) for duty in interval
    )
    return low, high


def choice_scale(low: Reply, high: Reply, off_price: Array) -> Array:
    """The scale of what a user's choice of end can change."""
    return low.surplus + high.surplus + off_price * (low.time + high.time)


def room_left(share: Array, advantage: Array) -> Array:
    """How far a share can still move towards the end that has the advantage."""
    return jnp.where(advantage > 0, 1 - share, share)


def clear_side(share: Array, advantage: Array, scale: Array) -> Array:
    """``Relaxed.side``: of a share's room and the advantage that it forgoes, the smaller is 0."""
    clear = room_left(share, advantage) * scale <= jnp.abs(advantage)
    return jnp.where(clear, jnp.where(advantage > 0, 1, -1), 0 * share)


def feasible_scale(problem: Problem, off_time: Array, on_time: Array) -> Array:
    """The most energy S at which times given per unit of energy fit the block and the budget."""
    time = off_time + jnp.maximum(on_time, problem.pulse)
    return 1 / jnp.maximum(time, jnp.maximum(on_time * problem.peak, 1))
