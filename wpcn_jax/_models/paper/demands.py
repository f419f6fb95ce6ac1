"""Minimum rates: decide whether they can be met, before the weighted sum is maximised."""

from typing import Any

import jax.numpy as jnp

from ..._core.numerics import LN2
from ..._optim.branch_and_bound import Result
from ..verdict import verdict_on
from .problem import Problem, Units, with_stand_in


def pose_phase_one(_: None, problem: Problem) -> dict[str, Any]:
    """The test, as a problem of its own."""
    assert problem.demand is not None
    asking = problem.demand > 0
    weight = 1 / jnp.where(asking, problem.demand, 1)
    phase_one = problem._replace(
        gain=jnp.where(asking, problem.gain, 0), weight=weight, demand=None
    )
    return {"stated": problem, "problem": with_stand_in(phase_one, ~asking.any(0))}


def decide(_: None, stated: Problem, units: Units, result: Result) -> dict[str, Any]:
    """From the test's result: the problem to solve, with the test's allocation as its first."""
    assert stated.demand is not None
    assert units.min_rates is not None
    nobody = ~(stated.demand > 0).any(0)
    silenced = ((units.min_rates * LN2 > 0) & ~(units.snr_per_watt * units.energy > 0)).any(0)
    verdict, eased = verdict_on(result, nobody, silenced)
    refused = verdict.refusal != 0
    problem = with_stand_in(stated._replace(demand=stated.demand * eased), refused)
    value = jnp.where(nobody | refused, -1, (problem.weight * result.incumbent.rate).sum(0))
    return {"problem": problem, "known": result.incumbent._replace(value=value), "verdict": verdict}
