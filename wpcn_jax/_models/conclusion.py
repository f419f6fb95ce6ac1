"""From an allocation and a normalised bound to a ``Solution``, in every model of ``solve``."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._core.numerics import LN2
from .._optim.branch_and_bound import Result
from .._optim.certificate import judge, rounded_outwards
from .._physics.objectives import Objective
from .._physics.solution import solution_fields
from .demands import Verdict, demand_rounding_error


def stated_bound(
    objective: Objective, bound: Array, weight_unit: Array, served: Array, starved: Array
) -> Array:
    """A bound on the score, in the objective's own terms.

    Args:
        objective: what is maximised.
        bound: in nats, for weights divided by ``weight_unit``.
        weight_unit: 0 if no user counts.
        served: some user can get a rate.
        starved: a user that counts can get none.
    """
    bound = objective.from_score(rounded_outwards(bound) / LN2, weight_unit)
    bound = jnp.where(served & (weight_unit > 0), bound, 0)
    if objective.if_starved is None:
        return bound
    return jnp.where(starved, objective.if_starved, bound)


def conclude(
    objective: Objective,
    fields: dict[str, Array],
    problem: Any,
    units: Any,
    result: Result,
    multipliers: Array,
    verdict: Verdict | None,
) -> dict[str, Array]:
    """Every field of the ``Solution``, draws last.

    Args:
        objective: what is maximised.
        fields: the allocation, its prices and ``upper_bound``.
        problem: has the normalised ``weight``, ``demand`` and ``tol``.
        units: has the ``weights`` as given, their unit ``weight``, and the ``fault``.
        result: of the search.
        multipliers: of the rates, at the optimum.
        verdict: on the minimum rates, if there are any.
    """
    value, bound = objective.value(units.weights, fields["rates"], 0), fields["upper_bound"]
    scale, refusal = (jnp.ones_like(value), 0) if verdict is None else verdict[:2]
    if verdict is not None:
        # Added to the bound, it counts in the gap, and the value does not pass its bound.
        premium, shortfall = multipliers - problem.weight, problem.demand - result.incumbent.rate
        error = demand_rounding_error(verdict, premium, shortfall)
        bound += objective.from_score(error / LN2, units.weight)
    total_weight = units.weights.sum(0)
    gap, status = judge(objective, value, bound, total_weight, problem.tol, units.fault, refusal)
    fields = fields | {"value": value, "upper_bound": bound, "gap": gap}
    solution = solution_fields(fields, status, units.fault, scale, result.nodes)
    if verdict is not None:
        unsettled = (verdict.gap > problem.tol) & (units.fault == 0)
        solution["gap"] = jnp.where(unsettled, verdict.gap, solution["gap"])
    return solution


def value_slope(
    objective: Objective, units: Any, moved: Any, solution: Any, prices: Array, premium: Array
) -> Array:
    """The share of the value's tangent that comes from the weights and the demands.

    ``prices`` are those of the rates, and ``premium`` is their excess over the weights.
    """
    finite = jnp.isfinite(solution["value"])
    rates, value = (jnp.where(finite, solution[name], 0) for name in ("rates", "value"))
    slope = (objective.weight_slope(units.weights, rates, prices, value) * moved.weights).sum(0)
    return slope if moved.min_rates is None else slope - (premium * moved.min_rates).sum(0)
