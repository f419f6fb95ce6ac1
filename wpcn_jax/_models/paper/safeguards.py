"""What keeps the Newton method on the prices from cycling: a trust region, and smoothed kinks.

Sizes are relative to the prices. The values were tuned on the paper's draws and checked on those
of the stress test. They decide how many steps are taken; the certificate does not rest on them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

MOST_RADIUS = 4
"""No step raises a price more than fivefold."""
UNDONE = 0.7
"""A step back of more than this share of the last one undoes it."""
BOLD_SHRINK, BOLD_GROWTH = 0.55, 2
"""The radius after such a step, per unit of its length, so about bisecting; and after others."""
BOLD_STEPS = 12
"""A search this long may be cycling."""
CAUTIOUS_SHRINK, CAUTIOUS_GROWTH = 0.6, 1.25
"""From then on every turn costs more than two steps regain."""
MOST_LEAP = 3.2
"""The longest step, in lengths of the last one, unless the residual is still large."""

FIRST_SMOOTHING = 0.015
"""About the distance between neighbouring users' kinks."""
SMOOTHING_PER_STEP = 0.01
"""The width of the smoothing, per unit of a long step."""
SMOOTHING_DECAY = 0.32
"""What one step leaves of a wide smoothing at the least. A narrow one falls quadratically."""
SPANNING = 0.028
"""Smoothing times users above which it spans several users' kinks."""


class Safeguards(NamedTuple):
    """The trust region's radius, the width of the kinks, and the least residual so far."""

    radius: Array
    smoothing: Array
    least_residual: Array


def first(has_kinks: Array, zero: Array) -> Safeguards:
    """The safeguards of a first step."""
    return Safeguards(zero + 1, jnp.where(has_kinks, FIRST_SMOOTHING, zero), zero + 1)


def is_smoothed(guards: Safeguards, users: int) -> Array:
    """Whether a step still sees the kinks that it will cross as one curve."""
    return guards.smoothing * users > SPANNING


def update(
    guards: Safeguards,
    users: int,
    steps: Array,
    last: tuple[Array, Array],
    step: tuple[Array, Array],
    residual: Array,
) -> Safeguards:
    """Shrink the trust region if ``step`` undoes ``last``, and the smoothing as steps shorten."""
    size, before = (jnp.maximum(abs(off), abs(on)) for off, on in (step, last))
    turned = step[0] * last[0] + step[1] * last[1] < 0
    least, old = jnp.minimum(guards.least_residual, residual), guards.radius
    undone = turned & (size > UNDONE * before)
    bold = jnp.where(undone, BOLD_SHRINK * size, jnp.minimum(BOLD_GROWTH * old, MOST_RADIUS))
    cautious = jnp.where(
        turned,
        CAUTIOUS_SHRINK * jnp.minimum(jnp.maximum(size, before), old),
        jnp.minimum(CAUTIOUS_GROWTH * old, MOST_RADIUS),
    )
    radius = jnp.where(steps >= BOLD_STEPS, cautious, bold)
    radius = jnp.minimum(radius, jnp.maximum(MOST_LEAP * size, 2 / users * jnp.sqrt(least)))
    radius = jnp.maximum(radius, jnp.finfo(size.dtype).eps ** 0.5)
    old = guards.smoothing
    smoothing = size * jnp.minimum(SMOOTHING_PER_STEP, 2 * users * size)
    smoothing = jnp.clip(smoothing, old * jnp.minimum(SMOOTHING_DECAY, users * old / 2), old)
    return Safeguards(radius, smoothing, least)
