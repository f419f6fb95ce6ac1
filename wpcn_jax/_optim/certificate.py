"""The one rule that turns a value and a bound into a status."""

import dataclasses
import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.status import Status

BOUND_ROUNDING = 8
"""Units in the last place by which a bound is raised, to cover the rounding of its own sum."""
EXACTNESS_SHARE = 1 / 16
"""The share of ``tol`` that exactness is worth: near an optimum, rounding decides the order."""


@dataclasses.dataclass(frozen=True)
class Criterion:
    """When a value that is maximised is near enough to its bound. Values may have either sign.

    Attributes:
        least: no feasible point is worth less, so a lower bound proves that there is none.
    """

    least: ClassVar[float] = -math.inf

    def gap(self, value: Array, bound: Array, unit: Array) -> Array:
        """How far ``value`` may be from the optimum; 0 where both are 0 or both are ``-inf``."""
        closed = value >= bound
        excess = jnp.where(closed, 0, bound) - jnp.where(closed, 0, value)
        return self.relative(excess, jnp.where(closed, 1, value), jnp.where(closed, 1, unit))

    def relative(self, excess: Array, value: Array, unit: Array) -> Array:
        """The gap, from the bound's excess. Another measure of it may need the values' ``unit``."""
        return excess / jnp.abs(value)

    def tolerance(self, tol: Array, value: Array) -> Array:
        """The relative gap at which a search that has reached ``value`` may stop."""
        return tol

    def suffices(self, value: Array) -> Array | bool:
        """Whether ``value`` ends a search, whatever the gap."""
        return False


def raised(x: Array, share: Array | float) -> Array:
    """By a share of its size. An infinity stays as it is."""
    return x * (1 + jnp.where(x < 0, -share, share))


def default_tolerance(dtype: Any) -> float:
    """The relative gap certified when ``tol`` is not given."""
    return 1e-6 if np.dtype(dtype) == np.float64 else 1e-4


def rounded_outwards(bound: Array) -> Array:
    """An upper bound, made safe to report. One that broke down proves nothing."""
    bound = raised(bound, BOUND_ROUNDING * jnp.finfo(bound.dtype).eps)
    return jnp.where(jnp.isnan(bound), jnp.inf, bound)


def is_as_good(criterion: Criterion, tol: Array, exact: Any, other: Any) -> Array:
    """Whether to prefer a point with true multipliers to another. Each has a ``value``."""
    margin = EXACTNESS_SHARE * criterion.tolerance(tol, other.value)
    return exact.value >= other.value - margin * jnp.abs(other.value)


def refusal_of(has_point: Array | bool, bound: Array, least: float = -math.inf) -> Array:
    """For ``judge``. Only a bound of ``-inf``, or one below ``least``, proves infeasibility."""
    proven = (bound < least) | (bound == -jnp.inf)
    unmet = jnp.where(proven, Status.INFEASIBLE.value, Status.UNDECIDED.value)
    return jnp.where(has_point, 0, unmet)


def judge(
    criterion: Criterion,
    value: Array,
    bound: Array,
    unit: Array,
    tol: Array | float,
    fault: Array,
    refusal: Array | int = 0,
) -> tuple[Array, Array]:
    """The relative gap and the status.

    Args:
        criterion: measures the gap.
        value: of a feasible point.
        bound: on all of them.
        unit: of the values, for ``criterion``.
        tol: the gap to certify.
        fault: nonzero where an input is invalid.
        refusal: a status that says why a valid draw has no such point, or 0.
    """
    gap = criterion.gap(value, bound, unit)
    # A value well above its bound means that one of them is wrong, so it certifies nothing.
    sound = (criterion.gap(bound, value, unit) <= tol) & (value < jnp.inf)
    status = jnp.where((gap <= tol) & sound, Status.OPTIMAL.value, Status.GAP.value)
    status = jnp.where(refusal == 0, status, refusal)
    return gap, jnp.where(fault == 0, status, Status.INVALID_INPUT.value).astype(jnp.int32)


def has_allocation(status: Array) -> Array:
    """Where the results are numbers. Elsewhere they are NaN, and their derivatives 0."""
    return (status <= Status.GAP.value) | (status == Status.LOCAL.value)
