"""Branching on the power of a slot, in every model that does."""

import jax.numpy as jnp
from jax import Array

from .._optim.loops import first_where, row_numbers
from .._runtime.kernels import stored

CUT_MARGIN = 0.1
"""The least share of an interval that a cut takes off either end, so that both children shrink."""


def cut_near(power: Array, low: Array, high: Array, inr: Array) -> Array:
    """``power``, kept off both ends. ``inr`` is the interference over noise at a power of 1."""
    # Strong interference bends the rate most near zero power, so that margin is logarithmic.
    steepness = inr / (1 + inr * low)
    least = jnp.expm1(CUT_MARGIN * jnp.log1p(steepness * (high - low)))
    least = jnp.where(steepness > 0, least / steepness, CUT_MARGIN * (high - low))
    return jnp.clip(power, low + least, low + (1 - CUT_MARGIN) * (high - low))


def half_of(
    low: Array, high: Array, chosen: Array, twins: Array, cut: Array, upper: Array
) -> tuple[Array, Array]:
    """The ends of each slot's powers, with the ``chosen`` slot's below or above ``cut``.

    Identical users, the ``twins``, may be taken in order of power, so cutting one narrows the
    others. Cutting the middle one of those not yet told apart makes that a binary search.
    """
    index, alike = row_numbers(len(low)), twins
    for end in (low, high):
        alike &= end == jnp.where(chosen, end, -1).max(0)
    alike = stored(alike)
    middle = (first_where(alike) + jnp.where(alike, index, 0).max(0)) >> 1
    middle = jnp.where(alike & (index <= middle), index, 0).max(0)
    raised, lowered = twins & upper & (index >= middle), twins & ~upper & (index <= middle)
    return (
        jnp.where(raised, jnp.maximum(low, cut), low),
        jnp.where(lowered, jnp.minimum(high, cut), high),
    )
