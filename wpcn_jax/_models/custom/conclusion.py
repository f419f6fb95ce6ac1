"""After solving a convex program: the point that is returned, and its status."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.status import Status
from ..._optim.certificate import Criterion, judge, rounded_outwards
from ..._optim.convex import solver
from ..._optim.convex.scaling import Scaling
from ..._optim.loops import select
from .stated import Filled, Inputs, Point, Stated, Verdict, first_of
from .verification import parts_of, verify

RUNAWAY = 1e3
"""In its own unit, the size from which a variable without a limit is blamed for a missing bound."""
MISS_MARGIN = 2
"""Times its price at which a missed limit enters the gap. The miss has a rounding error too."""


def _points(model: Stated, filled: Filled, scaling: Scaling, at: Any, choice: Array) -> Array:
    """The model's variables within their ranges, and with those that near an end put there."""
    program = model.canonical.solved
    near = (at.slack < at.dual)[program.rows - 1 :]
    lower, upper = near[: len(at.x)], near[len(at.x) :] if program.capped else False
    inside = jnp.clip(at.x, scaling.lower, scaling.upper)
    at_ends = jnp.where(lower, scaling.lower, jnp.where(upper, scaling.upper, inside))
    both = jnp.stack([model.unscaled(scaling, y, at.dual)[0] for y in (inside, at_ends)])
    both = jnp.clip(both, filled.numbers.lower[: program.own], filled.numbers.upper[: program.own])
    return both.at[:, program.binary].set(choice) if len(choice) else both


def conclude(
    model: Stated,
    inputs: Inputs,
    filled: Filled,
    verdict: Verdict,
    scaling: Scaling,
    best: solver.Best,
    choice: Array | None = None,
    nodes: Array | int = 1,
) -> dict[str, Any]:
    """The value and the limits are those of the model's own function, not of the program."""
    tol, (at, mismatch, terms, _) = inputs[0].tol, best.found
    choice = at.x[:0] if choice is None else choice
    raw, prices, units = model.unscaled(scaling, at.x, at.dual)
    check = functools.partial(verify, model, inputs, terms[1 : 1 + len(units)], units)
    both = jax.vmap(check)(_points(model, filled, scaling, at, choice))
    both = both._replace(feasible=both.feasible & (choice == jnp.round(choice)).all(0))
    found, snapped = (jax.tree.map(lambda y, i=i: y[i], both) for i in (0, 1))

    bound = rounded_outwards(jnp.fmin(best.bound / scaling.factor[0], verdict.bound))
    criterion, one = Criterion(), jnp.ones_like(tol)
    # Only an exact 0 certifies an optimum of 0, so the variables may go to the ends that they near.
    enough = (snapped.value <= found.value) | (criterion.gap(found.value, bound, one) <= tol)
    found = select(snapped.feasible & ~(found.feasible & enough), snapped, found)
    value, feasible = found.value, found.feasible

    beaten = feasible & (criterion.gap(bound, value, one) > tol)  # By the model's own rounding.
    # A miss that counts as rounding can still be worth much, so the gap must cover its price.
    borrowed = jnp.where(feasible & (found.misses > 0), found.misses * jnp.abs(prices), 0).sum(0)
    bound = jnp.where(beaten, np.inf, bound + MISS_MARGIN * borrowed.astype(tol.dtype))
    empty = ~feasible & (bound == -np.inf)
    skewed = jnp.where(verdict.fault == 0, model.code("skewed", found.skewed), 0)
    refusal = first_of(
        verdict.refusal,
        jnp.where(feasible, 0, jnp.where(empty, Status.INFEASIBLE.value, Status.UNDECIDED.value)),
    )
    gap, status = judge(criterion, value, bound, one, tol, skewed, refusal)
    endless = jnp.isinf(jnp.where(at.x > 0, scaling.upper, scaling.lower))[: len(raw)]
    far = jnp.where(endless & (bound == np.inf) & feasible, jnp.abs(best.last[: len(raw)]), 0)
    missing = "no choice" if len(choice) else "no point"
    fault = first_of(
        verdict.fault,
        skewed,
        model.code("runaway", (far >= far.max(0)) & (far > RUNAWAY)),
        jnp.where(feasible, 0, jnp.where(empty, model.code("multipliers"), model.code(missing))),
    )
    bound = jnp.where(
        verdict.fault == 0, bound, jnp.where(refusal == Status.INFEASIBLE.value, -one, one) * np.inf
    )
    point = Point(scaling, at, mismatch, found.evaluated - raw, choice)
    nodes = jnp.where(verdict.fault == 0, nodes, 0)
    certificate = {"bound": bound, "gap": gap, "status": status, "fault": fault, "nodes": nodes}
    return parts_of(model, found, prices, point, **certificate)
