"""Whether a returned point is optimal to first order."""

import jax
import jax.numpy as jnp
from jax import Array

from ._metric import promised_gain, relative_slope, sensitivity
from ._plan import Lane, Plan, Read
from ._step import Stepper

_GAIN = {"float64": 1e-8, "float32": 1e-6}
"""The most that a step may promise, as a share of the sensitivity. It is above the gain at which a
search stops, since rounding decides which of its last iterates is returned."""
_NEARBY = 0.1
"""The share by which a point is shrunk and grown, to see how steep the objective is around it."""
_FLAT = 1e-3
"""The share of that steepness below which a gradient counts as 0: about what the default
steps reach at an optimum that no limit holds."""


def is_stationary(plan: Plan, shared: Read, given: tuple[Lane, Array]) -> Array:
    """For each lane: a projected step from its point promises no gain, or its gradient is 0.

    A gain is measured in units of the gradient, so it stays large where that vanishes.
    """
    lanes, point = given
    stepper, wedges, name = Stepper(plan, lanes, shared), lanes.wedges, point.dtype.name

    def gradient_at(factor: Array) -> Array:
        return stepper.each(
            lambda goal, lane, x: goal.slope(lane.wedges, x, None, None).gradient, factor * point
        )

    gradients = jax.lax.map(gradient_at, jnp.array([1, 1 - _NEARBY, 1 + _NEARBY], point.dtype))
    known = jnp.isfinite(gradients[0]).all((0, 1))
    gradient = jnp.where(known, gradients[0], 0)
    slope = relative_slope(wedges, gradient, sensitivity(wedges, point, gradient))
    # Both sides must be steep: a penalty on one side alone says nothing of the point.
    here, *around = jnp.abs(gradients).max(2)
    flat = (here <= _FLAT * jnp.minimum(*around)).all(0)
    return known & (flat | (promised_gain(wedges, point, slope) <= _GAIN[name]))
