"""A user's model as the runtime's stages: prove and scale, solve, and check the model itself."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.status import FIRST_MODEL_CAUSE, Status
from ..._optim.certificate import Criterion, has_allocation, judge, rounded_outwards
from ..._optim.convex import kkt, solver
from ..._optim.convex.normal import SMALL
from ..._optim.convex.planes import scaled_problem
from ..._optim.convex.program import Numbers
from ..._optim.convex.proof import prove
from ..._optim.convex.ranges import is_empty, objective_bound, tighten
from ..._optim.convex.scaling import Scaling, Start, scale
from ..._optim.loops import first_where, select
from ..._optim.sparse import Segments, take_rows
from ..._physics.fields import find_fault, mask_draws
from ..._runtime.kernels import stored
from ..._runtime.model import Derivative
from ..._runtime.stages import Lockstep, Stage, Step
from .canonical import Canonical
from .causes import causes_of
from .known import evaluate
from .reading import Reading
from .statement import Outputs, Statement

SMALL_SIZE = int(kkt.K('SIZE', 13))
"""What a small program counts as. Its loops are short, so they need wide chunks to be fast."""
RUNAWAY = 1e3
"""In its own unit, the size from which a variable without a limit is blamed for a missing bound."""


class Draw(NamedTuple):
    """A call's arrays that have batch axes. ``guess`` has one for each variable, or none."""

    tol: Array
    data: list[Array]
    guess: list[Array]


Inputs = tuple[Draw, list[Array]]
"""With what the model closes over."""


class Filled(NamedTuple):
    """The program's numbers, any fault of the inputs, and a start for all variables or ``None``."""

    numbers: Numbers
    fault: Array
    tol: Array
    guess: Array | None


class Verdict(NamedTuple):
    """Before solving: a fault, the status that it brings or 0, and a bound from intervals."""

    fault: Array
    refusal: Array
    bound: Array


class Point(NamedTuple):
    """What derivatives need. ``offset`` leads from the iterate to where the model is evaluated.

    Its flags are floats, so that every leaf has a tangent.
    """

    scaling: Scaling
    at: kkt.Iterate
    mismatch: Array
    offset: Array


@dataclasses.dataclass(frozen=True)
class Custom:
    """The ``runtime.Model`` of a reading.

    Attributes:
        networks: the structure of each ``Network`` in the data, and where its leaves begin.
    """

    reading: Reading
    networks: tuple[tuple[Any, int], ...]

    @property
    def statement(self) -> Statement:
        return self.reading.request.statement

    @property
    def canonical(self) -> Canonical:
        assert self.reading.canonical is not None
        return self.reading.canonical

    @property
    def size(self) -> int:
        """As the runtime counts a draw: its variables, or more if its rows are long."""
        if self.reading.canonical is None:
            return 1
        variables = self.canonical.program.variables
        return max(variables if variables > SMALL else SMALL_SIZE, len(self.canonical.numbers) // 32)

    @property
    def footprint(self) -> int:
        """The numbers in a draw's normal equations."""
        return 1 if self.reading.canonical is None else self.canonical.program.variables**2

    def stages(self, bulk: bool) -> Sequence[Stage]:
        steps = [_refuse] if self.reading.canonical is None else [_fill, _prepare, _solve, _conclude]
        return [Lockstep((Step(x, self),), footprint=self.footprint) for x in steps]

    def shapes(self, inputs: Inputs) -> dict[str, Any]:
        dtype = inputs[0].tol.dtype

        def real(*shape: int, kind: Any = dtype) -> Any:
            return jax.ShapeDtypeStruct(shape, kind)

        outputs = self.statement.traced.results.unflatten([x.aval for x in self.statement.traced.jaxpr.outvars])
        solution = {
            **dict.fromkeys(("value", "upper_bound", "gap"), real()),
            **dict.fromkeys(("status", "fault", "nodes"), real(kind=np.int32)),
            "arrays": [real(*x.shape, kind=x.dtype) for x in (*outputs.unknowns, *outputs.reports)],
            "prices": [real(*x.shape) for x in self.statement.limits],
        }
        if self.reading.canonical is None:
            return {"solution": solution, "point": real()}
        program = self.canonical.solved
        n, atoms, limits = program.variables, real(program.solved), program.rows - 1 + program.bounds
        sizes = n, program.rows, len(program.families), n, n, program.bounds, program.bounds, limits
        scaling = Scaling(*map(real, sizes))
        at = kkt.Iterate(real(n), real(limits), real(limits), atoms, atoms, atoms)
        return {"solution": solution, "point": Point(scaling, at, atoms, real(program.own))}

    def derivatives(self) -> Sequence[Derivative]:
        if self.reading.canonical is None:
            return []
        from .derivatives import ModelConditions

        return ModelConditions(self).derivatives(("arrays", "prices"))

    def code(self, kind: str, where: Array | None = None) -> Array | int:
        """The fault of this kind, for the first thing ``where`` it holds, or 0 for none."""
        codes = FIRST_MODEL_CAUSE + causes_of(self.reading).codes[kind]
        if where is None:
            return int(codes[0])
        marks = stored(jnp.where(where, codes.astype(np.float32)[:, None], np.float32(np.inf)))
        first = Segments(0 * codes, 1).reduce(jnp.minimum, lambda x: x, (marks, None))[0]
        return jnp.where(first == np.inf, 0, first).astype(jnp.int32)

    def numbers(self, inputs: Inputs) -> Numbers:
        """Those of the program that the proof sees."""
        (draw, constants), evaluator = inputs, self.canonical.evaluator

        def arrays(_: Array, *given: Array) -> list[Array]:
            return [jnp.ravel(x).astype(draw.tol.dtype) for x in evaluate(evaluator.arrays, given)]

        found = jax.vmap(arrays, -1, -1)(draw.tol, *constants, *draw.data)
        distinct = evaluator(found, draw.tol)
        return self.canonical.program.split(stored(take_rows(distinct, self.canonical.numbers)))

    def for_solver(self, numbers: Numbers, least_scale: Array | float = 0) -> Numbers:
        """A quotient's limits on x are rows, and only signs remain."""
        if not self.canonical.is_quotient:
            return numbers
        lower = jnp.where(self.canonical.signed[:, None], 0, jnp.full_like(numbers.lower, -np.inf))
        return numbers._replace(lower=jnp.concatenate([lower[:-1], jnp.zeros_like(lower[-1:]) + least_scale]), upper=jnp.full_like(lower, np.inf))

    def unscaled(self, scaling: Scaling, x: Array, dual: Array) -> tuple[Array, Array, Array]:
        """The model's variables; each of its rows' prices; and what turns such a row into ours."""
        found, x = self.canonical, x * scaling.size
        rows = slice(1, 1 + len(found.units))
        units = take_rows(jnp.concatenate([jnp.ones_like(x[:1]), x]), found.units) * scaling.factor[rows]
        own = x[: found.program.own]
        prices = dual[: len(found.units)] * units / scaling.factor[0]
        return own / x[-1] if found.is_quotient else own, prices, units

    def evaluate(self, inputs: Inputs, x: Array) -> Outputs:
        """The model's own function, at points with draws last."""
        draw, constants = inputs
        unknowns = pieces(x, [x.shape for x in self.statement.variables])
        return jax.vmap(self.statement.traced, -1, -1)(constants, *draw.data, *unknowns)

    def by_limit(self, prices: Array) -> list[Array]:
        """A limit with two sides has their sum."""
        limits = self.statement.limits
        return [x.sum(0) for x in pieces(prices, [(len(x.sides), *x.shape) for x in limits])]


def pieces(flat: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Arrays of these shapes, with draws last."""
    ends = np.cumsum([0, *map(math.prod, shapes)])
    return [flat[ends[i] : ends[i + 1]].reshape(*x, flat.shape[-1]) for i, x in enumerate(shapes)]


def _flat(x: Array) -> Array:
    return x.reshape(math.prod(x.shape[:-1]), x.shape[-1])


def _first(*faults: Any) -> Array:
    return functools.reduce(lambda later, x: jnp.where(x != 0, x, later), reversed(faults))


def _input_fault(model: Custom, inputs: Inputs) -> Array:
    (draw, constants), faults = inputs, []
    for structure, start in model.networks:
        network = structure.unflatten(draw.data[start : start + structure.num_leaves])
        faults.append(find_fault(network, axis=0))
    exact = 2 ** (jnp.finfo(draw.tol.dtype).nmant + 1)
    checks = {
        "missing": [jnp.isnan(x) for x in draw.data if x.dtype.kind in "fc"],
        "inexact": [jnp.abs(x.astype(draw.tol.dtype)) >= exact for x in (*draw.data, *constants) if x.dtype.kind in "iu"],
    }
    for kind, flags in checks.items():
        if flags:
            faults.append(jnp.where(jnp.concatenate(list(map(_flat, flags))).any(0), model.code(kind), 0))
    return _first(*faults, jnp.zeros_like(draw.tol, jnp.int32)).astype(jnp.int32)


def _refuse(model: Custom, inputs: Inputs) -> dict[str, Any]:
    fault, tol = _input_fault(model, inputs), inputs[0].tol
    shapes = model.shapes(jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), inputs))
    parts = jax.tree.map(lambda x: jnp.full((*x.shape, len(tol)), np.nan if x.dtype.kind in "fc" else 0, x.dtype), shapes)
    status = jnp.where(fault == 0, Status.UNDECIDED.value, Status.INVALID_INPUT.value)
    bound = jnp.where(fault == 0, jnp.full_like(tol, model.reading.request.sense * np.inf), np.nan)
    fault = _first(fault, model.code("shape"))
    parts["solution"] |= {"status": status.astype(jnp.int32), "fault": fault, "upper_bound": bound}
    return parts


def _fill(model: Custom, inputs: Inputs) -> dict[str, Any]:
    """A stage of its own, since a call to a library in the user's code slows its whole stage."""
    draw, program = inputs[0], model.canonical.program
    guess = jnp.concatenate(list(map(_flat, draw.guess))) if draw.guess else None
    if guess is not None:
        guess = jnp.pad(guess, ((0, program.variables - program.own), (0, 0)), constant_values=np.nan)
    return {"filled": Filled(model.numbers(inputs), _input_fault(model, inputs), draw.tol, guess)}


def _prepare(model: Custom, filled: Filled) -> dict[str, Any]:
    (numbers, invalid, tol, guess), found = filled, model.canonical
    program, own = found.program, slice(found.program.own)
    ranges = tighten(program, numbers, invalid != 0)
    proof = prove(program, numbers, ranges)
    lower, upper = numbers.lower[own], numbers.upper[own]
    invalid = _first(invalid, model.code("range", jnp.isnan(lower) | jnp.isnan(upper)), model.code("undefined", proof.undefined))
    empty = _first(
        model.code("reversed", (lower > upper) | (lower == np.inf) | (upper == -np.inf)),
        model.code("unreachable", is_empty(program, ranges)),
        model.code("squeezed", (ranges.lower > ranges.upper)[1:][own]),
    )
    unproven = _first(*(model.code(x, getattr(proof, x)) for x in ("curved", "negative", "turning")))
    fault = _first(invalid, empty, unproven).astype(jnp.int32)
    statuses = Status.INVALID_INPUT, Status.INFEASIBLE, Status.UNDECIDED
    refusal = _first(*(jnp.where(x != 0, y.value, 0) for x, y in zip((invalid, empty, unproven), statuses, strict=True)))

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


def _solve(model: Custom, verdict: Verdict, scaling: Scaling, problem: Any, start: Start, tol: Array) -> dict[str, Any]:
    best, progress = solver.solve(kkt.Scaled(model.canonical.solved, problem, scaling), start, tol, verdict.fault != 0)
    return {"best": best, "steps": progress.steps}


def _meets_limits(model: Custom, outputs: Outputs, allowed: Array) -> tuple[Array, Array]:
    """For each of the model's rows, whether it holds, and whether it is NaN."""
    sides = [(x.shape, y) for x in model.statement.limits for y in x.sides]
    missed = [allowed[:0]]
    for (shape, side), pair in zip(sides, outputs.limits, strict=True):
        value, limit = (x.reshape((1,) * (len(shape) + 1 - x.ndim) + x.shape) for x in pair)
        miss = jnp.where(value == limit, 0, jnp.abs(value - limit) if side == 0 else side * (limit - value))
        missed.append(_flat(jnp.broadcast_to(miss, (*shape, miss.shape[-1]))))
    return (miss := jnp.concatenate(missed)) <= allowed, jnp.isnan(miss)


def _conclude(
    model: Custom, inputs: Inputs, filled: Filled, verdict: Verdict, scaling: Scaling, best: solver.Best, steps: Array
) -> dict[str, Any]:
    """The value and the limits are those of the model's own function, not of the program."""
    found, sense, tol = model.canonical, model.reading.request.sense, inputs[0].tol
    at, mismatch, terms = best.found
    rows, info = found.solved.rows, jnp.finfo(tol.dtype)
    near = (at.slack < at.dual)[rows - 1 :]
    lower, upper = near[: len(at.x)], near[len(at.x) :] if found.solved.capped else False
    inside = jnp.clip(at.x, scaling.lower, scaling.upper)
    at_ends = jnp.where(lower, scaling.lower, jnp.where(upper, scaling.upper, inside))
    raw, prices, units = model.unscaled(scaling, at.x, at.dual)
    x, snapped = (model.unscaled(scaling, y, at.dual)[0] for y in (inside, at_ends))
    numbers = filled.numbers
    x, snapped = (jnp.clip(y, numbers.lower[: len(y)], numbers.upper[: len(y)]) for y in (x, snapped))
    # A formula such as t·log(1 + x/t) is NaN at t = 0, and just beside it has its limit there.
    beside = jnp.where(x == 0, float(info.tiny) ** 0.5, x)
    allowed = solver.feasibility(tol.dtype) * terms[1 : 1 + len(units)] / jnp.abs(units)
    allowed = jnp.where(units == 0, 0, allowed)

    def check(point: Array) -> tuple[Any, ...]:
        outputs = model.evaluate(inputs, point)
        return outputs.objective, outputs.reports, *_meets_limits(model, outputs, allowed)

    values, reports, met, unknown = jax.vmap(check)(jnp.stack([x, snapped, beside]))
    undefined = jnp.concatenate([jnp.isnan(_flat(y[0])) for y in (values, *reports)]).any(0)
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
    evaluated, x = jnp.where(snap, snapped, jnp.where(undefined, beside, x)), jnp.where(snap, snapped, x)

    empty = ~feasible & (bound == -np.inf)
    refusal = _first(verdict.refusal, jnp.where(feasible, 0, jnp.where(empty, Status.INFEASIBLE.value, Status.UNDECIDED.value)))
    gap, status = judge(criterion, value, bound, one, tol, 0 * verdict.fault, refusal)
    endless = jnp.isinf(jnp.where(at.x > 0, scaling.upper, scaling.lower))[: len(x)]
    far = jnp.where(endless & (bound == np.inf), jnp.abs(best.last[: len(x)]), 0)
    fault = _first(
        verdict.fault,
        model.code("runaway", (far >= far.max(0)) & (far > RUNAWAY)),
        jnp.where(feasible, 0, jnp.where(empty, model.code("multipliers"), model.code("no point"))),
    )
    bound = jnp.where(verdict.fault == 0, bound, jnp.where(refusal == Status.INFEASIBLE.value, -one, one) * np.inf)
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
        "nodes": steps if kkt.K("STEPS", 0) else (verdict.fault == 0).astype(jnp.int32),
    }
    point = jax.tree.map(lambda y: y.astype(tol.dtype), Point(scaling, at, mismatch, evaluated - raw))
    return {"solution": solution, "point": select(has_allocation(status), point, jax.tree.map(jnp.ones_like, point))}
