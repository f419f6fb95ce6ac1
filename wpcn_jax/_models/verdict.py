"""Whether minimum rates can be met, in every model that has them.

The test is max-min with weights 1/demand, whose value is the factor by which all demands can grow.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._engine.certificate import rounded_outwards
from .._engine.tree import Result
from .._objectives import STRETCH, demand_rounding
from .._status import Status


class Verdict(NamedTuple):
    """``Solution.demand_scale``, and the status of a draw that gets no allocation, or 0."""

    scale: Array
    refusal: Array


def verdict_on(test: Result, nobody: Array, silenced: Array) -> tuple[Verdict, Array]:
    """The verdict, and the factor on the demands that are then solved for.

    Args:
        test: the result of the test.
        nobody: no user has a demand.
        silenced: one that has can get no rate.
    """
    reach = jnp.where(nobody, jnp.inf, test.best.value)
    short = rounded_outwards(test.bound) < 1
    unmet = jnp.where(short, Status.INFEASIBLE.value, Status.UNDECIDED.value)
    refusal = jnp.where(STRETCH.suffices(reach), 0, unmet)
    refusal = jnp.where(silenced, Status.INFEASIBLE.value, refusal)
    # Demands within rounding of the boundary leave no interior to search, so they give way.
    eased = jnp.minimum(reach * (1 - demand_rounding(reach.dtype)), 1)
    scale = jnp.where(silenced, 0, jnp.where(refusal != 0, reach, eased))
    return Verdict(scale, refusal.astype(jnp.int32)), eased


def unearned_score(verdict: Verdict, premium: Array, shortfall: Array) -> Array:
    """What is gained by meeting demands only to rounding. Near the boundary that is much."""
    gained = (jnp.maximum(premium, 0) * jnp.maximum(shortfall, 0)).sum(0)
    return jnp.where(verdict.scale == 1, gained, 0)
