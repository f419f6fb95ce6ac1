"""The one rule that turns a value and a bound into a status."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.status import Status
from .._physics.objectives import Objective

BOUND_ROUNDING = 8
"""Units in the last place by which a bound is raised, to cover the rounding of its own sum."""
EXACTNESS_SHARE = 1 / 16
"""The share of ``tol`` that exactness is worth: near an optimum, rounding decides the order."""


def default_tolerance(dtype: Any) -> float:
    """The relative gap certified when ``tol`` is not given."""
    return 1e-6 if np.dtype(dtype) == np.float64 else 1e-4


def rounded_outwards(bound: Array) -> Array:
    """A bound that is at least 0, made safe to report. One that broke down proves nothing."""
    bound = bound * (1 + BOUND_ROUNDING * jnp.finfo(bound.dtype).eps)
    return jnp.where(jnp.isnan(bound), jnp.inf, bound)


def is_as_good(objective: Objective, tol: Array, exact: Any, other: Any) -> Array:
    """Whether to prefer an allocation with true prices to another. Each has a ``value``."""
    margin = EXACTNESS_SHARE * objective.tolerance(tol, other.value)
    return exact.value >= other.value - margin * jnp.abs(other.value)


def judge(
    objective: Objective,
    value: Array,
    bound: Array,
    total_weight: Array,
    tol: Array | float,
    fault: Array,
    refusal: Array | int = 0,
) -> tuple[Array, Array]:
    """The relative gap and the status.

    Args:
        objective: measures the gap.
        value: of a feasible allocation.
        bound: on all of them.
        total_weight: the sum of the users' weights.
        tol: the gap to certify.
        fault: nonzero where an input is invalid.
        refusal: a status that says why a valid draw has no allocation, or 0.
    """
    gap = objective.gap(value, bound, total_weight)
    # A value well above its bound means that one of them is wrong, so it certifies nothing.
    sound = (objective.gap(bound, value, total_weight) <= tol) & (value < jnp.inf)
    status = jnp.where((gap <= tol) & sound, Status.OPTIMAL.value, Status.GAP.value)
    status = jnp.where(refusal == 0, status, refusal)
    return gap, jnp.where(fault == 0, status, Status.INVALID_INPUT.value).astype(jnp.int32)


def has_allocation(status: Array) -> Array:
    """Where the results are numbers. Elsewhere they are NaN, and their derivatives 0."""
    return status <= Status.GAP.value
