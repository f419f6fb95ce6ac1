"""Minimum rates: decide whether they can be met, before the weighted sum is maximised under them.

The test is max-min with weights 1/demand, whose value is the factor by which all demands can grow.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._engine.certificate import rounded_outwards
from ..._engine.tree import Result
from ..._numerics import LN2
from ..._objectives import STRETCH, demand_rounding
from ..._status import Status
from .allocation import Allocation
from .problem import Problem, Units, with_stand_in


class Verdict(NamedTuple):
    """``Solution.demand_scale``, and the status of a draw that gets no allocation, or 0."""

    scale: Array
    refusal: Array


def pose_stretch(_: None, problem: Problem) -> dict[str, Any]:
    """The test, as a problem of its own."""
    assert problem.demand is not None
    asking = problem.demand > 0
    weight = 1 / jnp.where(asking, problem.demand, 1)
    stretch = problem._replace(gain=jnp.where(asking, problem.gain, 0), weight=weight, demand=None)
    return {"stated": problem, "problem": with_stand_in(stretch, ~asking.any(0))}


def decide(_: None, stated: Problem, units: Units, result: Result) -> dict[str, Any]:
    """From the test's result: the problem to solve, with the test's allocation as its first."""
    assert stated.demand is not None
    assert units.min_rates is not None
    nobody = ~(stated.demand > 0).any(0)
    reach = jnp.where(nobody, jnp.inf, result.best.value)
    silenced = ((units.min_rates * LN2 > 0) & ~(units.snr_per_watt * units.energy > 0)).any(0)
    short = rounded_outwards(result.bound) < 1
    unmet = jnp.where(short, Status.INFEASIBLE.value, Status.UNDECIDED.value)
    refusal = jnp.where(STRETCH.suffices(reach), 0, unmet)
    refusal = jnp.where(silenced, Status.INFEASIBLE.value, refusal)
    # Demands within rounding of the boundary leave no interior to search, so they give way.
    eased = jnp.minimum(reach * (1 - demand_rounding(reach.dtype)), 1)
    problem = with_stand_in(stated._replace(demand=stated.demand * eased), refusal != 0)
    value = jnp.where(nobody | (refusal != 0), -1, (problem.weight * result.best.rate).sum(0))
    scale = jnp.where(silenced, 0, jnp.where(refusal != 0, reach, eased))
    return {
        "problem": problem,
        "known": result.best._replace(value=value),
        "verdict": Verdict(scale, refusal.astype(jnp.int32)),
    }


def unearned_score(problem: Problem, best: Allocation, verdict: Verdict) -> Array:
    """What ``best`` gains by meeting demands only to rounding. Near the boundary that is much."""
    assert problem.demand is not None
    premium = jnp.maximum(best.weight - problem.weight, 0)
    gained = (premium * jnp.maximum(problem.demand - best.rate, 0)).sum(0)
    return jnp.where(verdict.scale == 1, gained, 0)
