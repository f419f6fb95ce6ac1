"""The scale of a step, and how much a step at that scale would gain."""

import jax.numpy as jnp
from jax import Array

from ._feasible import Wedges, energy_caps, just_inside
from ._nearest import nearest_scaled

# Step scales of an empty slot, summed over the slots: small for time, whose slope is unbounded
# there, and large for energy, in which the objective is nearly linear.
_TIME_FLOOR, _ENERGY_FLOOR = 1e-3, 2.0
# A fair objective is steep wherever a user has little time, so those slots step more finely.
# A user's function may be one.
_FAIR_TIME_FLOOR = 1e-8
_LEAST_SPENT = 1e-9
"""The share of the budget that sets the size of a step from no energy at all."""
STEEPEST = 4.0
"""An empty slot's slope is unbounded. At an optimum no slope in time exceeds the sensitivity."""


def step_scale(wedges: Wedges, point: Array, needs_time: Array) -> Array:
    """The metric of a projected step. A slot's rate has curvature of about 1 / τ."""
    share = jnp.full_like(point[0], 1 / point.shape[1])
    tau = point[0] + jnp.where(needs_time, _FAIR_TIME_FLOOR * share, _TIME_FLOOR * share)
    # A low peak limit, or a price on energy, may keep the energies far below the budget.
    budget = jnp.minimum(energy_caps(wedges, jnp.ones_like(tau)).max(0), 1)
    spent = jnp.maximum(point[1].sum(0), _LEAST_SPENT * jnp.where(budget > 0, budget, 1))
    return jnp.stack([tau, spent * (point[1] + spent * (tau + _ENERGY_FLOOR * share))])


def sensitivity(wedges: Wedges, point: Array, gradient: Array) -> Array:
    """How much the height changes when the point changes by its own size; never 0."""
    total = (jnp.abs(gradient) * just_inside(wedges, point)).sum((0, 1))
    return jnp.where(total > jnp.finfo(total.dtype).tiny ** 0.75, total, 1)


def relative_slope(wedges: Wedges, gradient: Array, unit: Array) -> Array:
    """The gradient in units of the sensitivity."""
    time, energy = gradient / unit
    return jnp.stack([jnp.where(wedges.pinned, time, jnp.minimum(time, STEEPEST)), energy])


def promised_gain(wedges: Wedges, point: Array, slope: Array) -> Array:
    """What a projected step would gain to first order, in the slope's units. 0 at an optimum."""
    scale, free = step_scale(wedges, point, jnp.array(False)), jnp.zeros_like(point[:, 0])
    ahead, prices = nearest_scaled(wedges, point + scale * slope, scale, free)
    # Net of the prices, so that the rounding of a budget that is spent does not count.
    unspent = jnp.maximum(1 - point.sum(1) - point.shape[1] * jnp.finfo(point.dtype).eps, 0)
    return ((slope - prices[:, None]) * (ahead - point)).sum((0, 1)) + (prices * unspent).sum(0)
