"""Solve the chosen convex problem to rounding, put it back into watts and bits, and judge it."""

from typing import Any

import jax.numpy as jnp

from ..._optim.branch_and_bound import Result
from ..._optim.certificate import has_allocation, judge, rounded_outwards
from ..._physics.objectives import WEIGHTED_SUM
from . import allocation, convex, dual
from .convex import Point
from .problem import Problem, Task, Units, with_choice

EVALUATION_ROUNDING = 16
"""In eps: room for the roots and logarithms on the way from the inputs to a bound."""


def settle(task: Task, problem: Problem, result: Result | None = None) -> dict[str, Any]:
    """The optimum of the best choice that a search found, or without one of the problem itself."""
    if result is None:
        point, bound = convex.optimise(task, problem, dual.first_price(problem))
        return {"point": point, "proof": (bound, jnp.ones(bound.shape, jnp.int32))}
    chosen = with_choice(problem, result.incumbent.offload)
    point = convex.optimise(task, chosen, result.incumbent.price)[0]
    return {
        "point": point,
        "proof": (result.bound, result.nodes),
        "choice": result.incumbent.offload,
    }


def report(
    task: Task, problem: Problem, units: Units, point: Point, proof: Any, choice: Any = None
) -> dict[str, Any]:
    """The fields of the ``Solution``."""
    if choice is not None:
        problem = with_choice(problem, choice)
    active = allocation.active_set(task, problem, point)
    fields = allocation.fields(task, problem, units, active, point)
    fields["frequency"] = jnp.minimum(fields["frequency"], units.workload.max_frequency)
    value = WEIGHTED_SUM.value(units.weights, fields["rates"], 0)
    bound, nodes = proof
    bound *= units.value * (1 + EVALUATION_ROUNDING * jnp.finfo(value.dtype).eps)
    bound = jnp.where(units.value == 0, 0, rounded_outwards(bound))
    gap, status = judge(WEIGHTED_SUM, value, bound, value, problem.tol, units.fault)
    fields |= {"value": value, "upper_bound": bound, "gap": gap}
    solved = has_allocation(status)
    solution = {
        **{name: jnp.where(solved, x, jnp.nan) for name, x in fields.items()},
        "offload": solved & (fields["tau"][1:] > 0 if choice is None else choice),
        "status": status,
        "fault": units.fault,
        "nodes": nodes,
    }
    return {"solution": solution}
