"""Minimum rates: decide whether they can be met, as the paper's model does, by max-min."""

from typing import Any

import jax.numpy as jnp

from ..._optim.branch_and_bound import Result
from ..verdict import verdict_on
from .problem import Problem, Units


def pose_phase_one(_: None, problem: Problem) -> dict[str, Any]:
    """The test, as a problem of its own."""
    assert problem.demand is not None
    asking = problem.live & (problem.demand > 0)
    weight = jnp.where(asking, 1 / problem.demand, 0)
    return {"stated": problem, "problem": problem._replace(live=asking, weight=weight, demand=None)}


def decide(_: None, stated: Problem, units: Units, result: Result) -> dict[str, Any]:
    """From the test's result: the problem to solve, with the test's allocation as its first."""
    assert stated.demand is not None
    assert units.min_rates is not None
    nobody = ~(stated.demand > 0).any(0)
    silenced = ((units.min_rates > 0) & ~stated.live).any(0)
    verdict, eased = verdict_on(result, nobody, silenced)
    refused = verdict.refusal != 0
    live = stated.live & ~refused
    problem = stated._replace(live=live, demand=jnp.where(live, stated.demand * eased, 0))
    value = jnp.where(nobody | refused, -1, (problem.weight * result.incumbent.rate).sum(0))
    return {"problem": problem, "known": result.incumbent._replace(value=value), "verdict": verdict}
