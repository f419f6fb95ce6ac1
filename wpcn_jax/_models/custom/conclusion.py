"""After solving: the point, as the model's own function sees it, and its status."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.status import Status
from ..._optim.certificate import Criterion, has_allocation, judge, rounded_outwards
from ..._optim.convex import solver
from ..._optim.convex.scaling import Scaling
from ..._optim.loops import select
from .stated import Filled, Inputs, Point, Stated, Verdict, first_of, flattened, pieces
from .statement import Outputs

RUNAWAY = 1e3
"""In its own unit, the size from which a variable without a limit is blamed for a missing bound."""
MISS_MARGIN = 2
"""Times its price at which a missed limit enters the gap. The miss has a rounding error too."""


def _misses(model: Stated, outputs: Outputs) -> Array:
    """By how much each of the model's rows is missed; below 0 if it has room."""
    sides = [(x.shape, y) for x in model.statement.limits for y in x.sides]
    missed = [outputs.objective[None][:0]]
    for (shape, side), pair in zip(sides, outputs.limits, strict=True):
        value, limit = (x.reshape((1,) * (len(shape) + 1 - x.ndim) + x.shape) for x in pair)
        miss = jnp.where(
            value == limit, 0, jnp.abs(value - limit) if side == 0 else side * (limit - value)
        )
        missed.append(flattened(jnp.broadcast_to(miss, (*shape, miss.shape[-1]))))
    return jnp.concatenate(missed)


def conclude(
    model: Stated,
    inputs: Inputs,
    filled: Filled,
    verdict: Verdict,
    scaling: Scaling,
    best: solver.Best,
) -> dict[str, Any]:
    """The value and the limits are those of the model's own function, not of the program."""
    found, sense, tol = model.canonical, model.reading.request.sense, inputs[0].tol
    at, mismatch, terms, _ = best.found
    rows, info = found.solved.rows, jnp.finfo(tol.dtype)
    near = (at.slack < at.dual)[rows - 1 :]
    lower, upper = near[: len(at.x)], near[len(at.x) :] if found.solved.capped else False
    inside = jnp.clip(at.x, scaling.lower, scaling.upper)
    at_ends = jnp.where(lower, scaling.lower, jnp.where(upper, scaling.upper, inside))
    raw, prices, units = model.unscaled(scaling, at.x, at.dual)
    x, snapped = (model.unscaled(scaling, y, at.dual)[0] for y in (inside, at_ends))
    numbers = filled.numbers
    x, snapped = (
        jnp.clip(y, numbers.lower[: len(y)], numbers.upper[: len(y)]) for y in (x, snapped)
    )
    # A formula such as t·log(1 + x/t) is NaN at t = 0, and just beside it has its limit there.
    beside = jnp.where(x == 0, float(info.tiny) ** 0.5, x)
    allowed = solver.feasibility(tol.dtype) * terms[1 : 1 + len(units)] / jnp.abs(units)
    allowed = jnp.where(units == 0, 0, allowed)

    def check(point: Array) -> tuple[Any, ...]:
        outputs = model.evaluate(inputs, point)
        return outputs.objective, outputs.reports, _misses(model, outputs)

    values, reports, misses = jax.vmap(check)(jnp.stack([x, snapped, beside]))
    met, unknown = misses <= allowed, jnp.isnan(misses)
    undefined = jnp.concatenate([jnp.isnan(flattened(y[0])) for y in (values, *reports)]).any(0)
    undefined = (undefined | unknown[0].any(0)) & (x == 0).any(0)
    limit = jnp.where(jnp.abs(values[2]) < float(info.tiny) ** 0.25, 0, values[2])
    value = sense * jnp.where(undefined, limit, values[0])
    feasible = (met[0] | (unknown[0] & met[2])).all(0) & jnp.isfinite(value)

    bound = rounded_outwards(jnp.fmin(best.bound / scaling.factor[0], verdict.bound))
    criterion, one = Criterion(), jnp.ones_like(tol)
    # Only an exact 0 certifies an optimum of 0, so the variables may go to the ends that they near.
    snap = met[1].all(0) & jnp.isfinite(values[1]) & ~(feasible & (sense * values[1] <= value))
    snap &= ~(feasible & (criterion.gap(value, bound, one) <= tol))
    value, feasible = jnp.where(snap, sense * values[1], value), feasible | snap
    reports = [jnp.where(snap, y[1], jnp.where(undefined, y[2], y[0])) for y in reports]
    evaluated, x = (
        jnp.where(snap, snapped, jnp.where(undefined, beside, x)),
        jnp.where(snap, snapped, x),
    )

    beaten = feasible & (criterion.gap(bound, value, one) > tol)  # By the model's own rounding.
    # A miss that counts as rounding can still be worth much, so the gap must cover its price.
    miss = jnp.where(snap, misses[1], jnp.where(unknown[0], misses[2], misses[0]))
    borrowed = jnp.where(feasible & (miss > 0), miss * jnp.abs(prices), 0).sum(0)
    bound = jnp.where(beaten, np.inf, bound + MISS_MARGIN * borrowed.astype(tol.dtype))
    empty = ~feasible & (bound == -np.inf)
    refusal = first_of(
        verdict.refusal,
        jnp.where(feasible, 0, jnp.where(empty, Status.INFEASIBLE.value, Status.UNDECIDED.value)),
    )
    gap, status = judge(criterion, value, bound, one, tol, 0 * verdict.fault, refusal)
    endless = jnp.isinf(jnp.where(at.x > 0, scaling.upper, scaling.lower))[: len(x)]
    far = jnp.where(endless & (bound == np.inf) & feasible, jnp.abs(best.last[: len(x)]), 0)
    fault = first_of(
        verdict.fault,
        model.code("runaway", (far >= far.max(0)) & (far > RUNAWAY)),
        jnp.where(feasible, 0, jnp.where(empty, model.code("multipliers"), model.code("no point"))),
    )
    bound = jnp.where(
        verdict.fault == 0, bound, jnp.where(refusal == Status.INFEASIBLE.value, -one, one) * np.inf
    )
    results = {
        "value": sense * value,
        "gap": gap,
        "arrays": pieces(x, [y.shape for y in model.statement.variables]) + reports,
        "prices": model.by_limit(prices),
    }
    solution = jax.tree.map(lambda y: jnp.where(has_allocation(status), y, np.nan), results) | {
        "upper_bound": jnp.where(status == Status.INVALID_INPUT.value, np.nan, sense * bound),
        "status": status,
        "fault": fault.astype(jnp.int32),
        "nodes": (verdict.fault == 0).astype(jnp.int32),
    }
    point = jax.tree.map(
        lambda y: y.astype(tol.dtype), Point(scaling, at, mismatch, evaluated - raw)
    )
    return {
        "solution": solution,
        "point": select(has_allocation(status), point, jax.tree.map(jnp.ones_like, point)),
    }
