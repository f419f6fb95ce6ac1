"""Before solving: check the data, prove convexity, and choose units."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.status import Status
from ..._optim.convex.planes import scaled_problem
from ..._optim.convex.proof import prove
from ..._optim.convex.ranges import is_empty, objective_bound, tighten
from ..._optim.convex.scaling import scale
from ..._physics.fields import find_fault
from .stated import Filled, Inputs, Stated, Verdict, first_of, flattened


def input_fault(model: Stated, inputs: Inputs) -> Array:
    (draw, constants), faults = inputs, []
    for structure, start in model.networks:
        network = structure.unflatten(draw.data[start : start + structure.num_leaves])
        faults.append(find_fault(network, axis=0))
    exact = 2 ** (jnp.finfo(draw.tol.dtype).nmant + 1)
    checks = {
        "missing": [jnp.isnan(x) for x in draw.data if x.dtype.kind in "fc"],
        "inexact": [
            jnp.abs(x.astype(draw.tol.dtype)) >= exact
            for x in (*draw.data, *constants)
            if x.dtype.kind in "iu"
        ],
    }
    for kind, flags in checks.items():
        if flags:
            faults.append(
                jnp.where(jnp.concatenate(list(map(flattened, flags))).any(0), model.code(kind), 0)
            )
    return first_of(*faults, jnp.zeros_like(draw.tol, jnp.int32)).astype(jnp.int32)


def range_faults(model: Stated, lower: Array, upper: Array) -> tuple[Any, Any]:
    """That of a variable's limit which is NaN, and that of a range which is empty."""
    return (
        model.code("range", jnp.isnan(lower) | jnp.isnan(upper)),
        model.code("reversed", (lower > upper) | (lower == np.inf) | (upper == -np.inf)),
    )


def fill(model: Stated, inputs: Inputs) -> dict[str, Any]:
    """A stage of its own, since a call to a library in the user's code slows its whole stage."""
    draw, program = inputs[0], model.canonical.program
    guess = model.guess(draw) if draw.guess else None
    if guess is not None:
        guess = jnp.pad(
            guess, ((0, program.variables - program.own), (0, 0)), constant_values=np.nan
        )
    return {"filled": Filled(model.numbers(inputs), input_fault(model, inputs), draw.tol, guess)}


def prepare(model: Stated, filled: Filled) -> dict[str, Any]:
    (numbers, invalid, tol, guess), found = filled, model.canonical
    program, own = found.program, slice(found.program.own)
    ranges = tighten(program, numbers, invalid != 0)
    proof = prove(program, numbers, ranges)
    undefined, reversed_ = range_faults(model, numbers.lower[own], numbers.upper[own])
    overflow = model.code("undefined", proof.undefined)
    bent = jnp.where(model.ends_proof(overflow), overflow, 0)
    invalid = first_of(invalid, undefined, overflow - bent)
    empty = first_of(
        reversed_,
        model.code("unreachable", is_empty(program, ranges)),
        model.code("squeezed", (ranges.lower > ranges.upper)[1:][own]),
    )
    unproven = first_of(
        bent, *(model.code(x, getattr(proof, x)) for x in ("curved", "negative", "turning"))
    )
    fault = first_of(invalid, empty, unproven).astype(jnp.int32)
    statuses = Status.INVALID_INPUT, Status.INFEASIBLE, Status.UNDECIDED
    refusal = first_of(
        *(
            jnp.where(x != 0, y.value, 0)
            for x, y in zip((invalid, empty, unproven), statuses, strict=True)
        )
    )

    bound = objective_bound(program, numbers, ranges)
    used = proof.used
    if found.is_quotient:
        used |= np.arange(len(used))[:, None] == program.variables
        row = found.normalisation
        largest = jnp.maximum(ranges.most[row], -ranges.least[row]) + 1
        numbers = model.for_solver(numbers, 0.5 / largest)
        bound, guess = jnp.where(bound <= 0, jnp.zeros_like(bound), np.inf), None
        ranges = tighten(found.solved, numbers, fault != 0)
    scaling, start = scale(found.solved, numbers, ranges, proof.directions, used, guess, fault != 0)
    return {
        "verdict": Verdict(fault, refusal.astype(jnp.int32), bound),
        "scaling": scaling,
        "problem": scaled_problem(found.solved, numbers, scaling),
        "start": start,
        "tol": tol,
    }
