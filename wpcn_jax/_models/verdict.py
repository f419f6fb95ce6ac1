"""Whether minimum rates can be met, in every model that has them.

The test is max-min with weights 1/demand, whose value is the factor by which all demands can grow.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.numerics import ratio
from .._core.status import Status
from .._optim.branch_and_bound import Result
from .._optim.certificate import refusal_of, rounded_outwards
from .._physics.objectives import PHASE_ONE, demand_rounding


class Verdict(NamedTuple):
    """On a draw's demands.

    Attributes:
        scale: ``Solution.demand_scale``.
        refusal: the status of a draw that gets no allocation, or 0.
        gap: how far the largest factor may be above ``scale``, relatively, if they are infeasible.
    """

    scale: Array
    refusal: Array
    gap: Array


def verdict_on(test: Result, nobody: Array, silenced: Array) -> tuple[Verdict, Array]:
    """The verdict, and the factor on the demands that are then solved for.

    Args:
        test: the result of the test.
        nobody: no user has a demand.
        silenced: one that has can get no rate.
    """
    reach = jnp.where(nobody, jnp.inf, test.incumbent.value)
    most = rounded_outwards(test.bound)
    refusal = refusal_of(PHASE_ONE.suffices(reach), most, 1)
    refusal = jnp.where(silenced, Status.INFEASIBLE.value, refusal)
    # Demands within rounding of the boundary leave no interior to search, so they give way.
    eased = jnp.minimum(reach * (1 - demand_rounding(reach.dtype)), 1)
    scale = jnp.where(silenced, 0, jnp.where(refusal != 0, reach, eased))
    gap = jnp.where((refusal == Status.INFEASIBLE.value) & ~silenced, ratio(most - reach, reach), 0)
    return Verdict(scale, refusal.astype(jnp.int32), gap), eased


def demand_rounding_error(verdict: Verdict, premium: Array, shortfall: Array) -> Array:
    """What is gained by meeting demands only to rounding. Near the boundary that is much."""
    gained = (jnp.maximum(premium, 0) * jnp.maximum(shortfall, 0)).sum(0)
    return jnp.where(verdict.scale == 1, gained, 0)
