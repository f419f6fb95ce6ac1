"""Whether minimum rates can be met, in every model that has them.

Phase I is max-min with weights 1/demand, whose value is the factor by which all demands can grow.
A model's problem supplies the methods ``phase_one``, ``silenced`` and ``with_demands``.
"""

from typing import Any, NamedTuple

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


def pose_phase_one(_: None, problem: Any) -> dict[str, Any]:
    return {"stated": problem, "problem": problem.phase_one()}


def decide(_: None, stated: Any, units: Any, result: Result) -> dict[str, Any]:
    """From phase I: the verdict, and the problem to solve with its first allocation."""
    nobody, silenced = ~(stated.demand > 0).any(0), stated.silenced(units).any(0)
    reach = jnp.where(nobody, jnp.inf, result.incumbent.value)
    most = rounded_outwards(result.bound)
    refusal = refusal_of(PHASE_ONE.suffices(reach), most, 1)
    refusal = jnp.where(silenced, Status.INFEASIBLE.value, refusal)
    # Demands within rounding of the boundary leave no interior to search, so they give way.
    eased = jnp.minimum(reach * (1 - demand_rounding(reach.dtype)), 1)
    scale = jnp.where(silenced, 0, jnp.where(refusal != 0, reach, eased))
    gap = jnp.where((refusal == Status.INFEASIBLE.value) & ~silenced, ratio(most - reach, reach), 0)
    problem = stated.with_demands(stated.demand * eased, refusal != 0)
    value = jnp.where(nobody | (refusal != 0), -1, (problem.weight * result.incumbent.rate).sum(0))
    verdict = Verdict(scale, refusal.astype(jnp.int32), gap)
    known = result.incumbent._replace(value=value)
    return {"problem": problem, "known": known, "verdict": verdict}


def demand_rounding_error(verdict: Verdict, premium: Array, shortfall: Array) -> Array:
    """What is gained by meeting demands only to rounding. Near the boundary that is much."""
    gained = (jnp.maximum(premium, 0) * jnp.maximum(shortfall, 0)).sum(0)
    return jnp.where(verdict.scale == 1, gained, 0)
