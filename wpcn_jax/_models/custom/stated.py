"""A model that has been read, as functions of a call's arrays, which have draws last."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arguments import complex_of, is_traced
from ..._core.status import FIRST_MODEL_CAUSE, Status
from ..._optim.convex import kkt
from ..._optim.convex.program import Numbers
from ..._optim.convex.scaling import Scaling
from ..._optim.matrix_inequalities import Blocks
from ..._optim.sparse import Segments, take_rows
from ..._runtime.kernels import stored
from .canonical import Canonical
from .causes import causes_of
from .known import evaluate
from .reading import Reading
from .statement import Declared, Outputs, Statement, hermitian_of


class Starts(NamedTuple):
    """What a local search needs besides.

    Attributes:
        reason: the fault that ended the draw's proof, or 0 if it needs no search.
        starts: how many.
        shift: for each unknown, a number in [0, 1) that the random starts depend on.
    """

    reason: Array
    starts: Array
    shift: Array


class Draw(NamedTuple):
    """A call's arrays that have batch axes. ``guess`` has one for each variable, or none."""

    tol: Array
    data: list[Array]
    guess: list[Array]
    search: Any = None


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

    @property
    def is_empty(self) -> Array:
        return self.refusal == Status.INFEASIBLE.value


class Point(NamedTuple):
    """What derivatives need. ``offset`` leads from the iterate to where the model is evaluated.

    ``choice`` has the binaries' values. Its flags are floats, so that every leaf has a tangent.
    """

    scaling: Scaling
    at: kkt.Iterate
    mismatch: Array
    offset: Array
    choice: Array


@dataclasses.dataclass(frozen=True)
class Stated:
    """A reading, and what its data holds.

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

    @functools.cached_property
    def blocks(self) -> Blocks:
        """The matrices among the model's rows."""
        return Blocks.of(self.statement.matrices)

    def code(self, kind: str, where: Array | None = None) -> Array | int:
        """The fault of this kind, for the first thing ``where`` it holds, or 0 for none."""
        codes = FIRST_MODEL_CAUSE + causes_of(self.reading).codes[kind]
        if where is None:
            return int(codes[0])
        if not len(codes):
            return 0
        marks = stored(jnp.where(where, codes.astype(np.float32)[:, None], np.float32(np.inf)))
        first = Segments(0 * codes, 1).reduce(jnp.minimum, lambda x: x, (marks, None))[0]
        return jnp.where(first == np.inf, 0, first).astype(jnp.int32)

    def ends_proof(self, fault: Any) -> Any:
        """Whether each fault says that the model is not proven convex. On the host, if it can."""
        codes = (FIRST_MODEL_CAUSE + causes_of(self.reading).unproven).astype(np.int32)
        xp: Any = jnp if is_traced(fault) else np
        return xp.isin(xp.asarray(fault), codes)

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
        binary = np.isin(np.arange(len(lower)), self.canonical.program.binary)[:, None]
        fixed = binary & (numbers.upper == 0)
        return numbers._replace(
            lower=jnp.concatenate([lower[:-1], jnp.zeros_like(lower[-1:]) + least_scale]),
            upper=jnp.where(fixed, 0, jnp.full_like(lower, np.inf)),
        )

    def unscaled(self, scaling: Scaling, x: Array, dual: Array) -> tuple[Array, Array, Array]:
        """The model's variables; each of its rows' prices; and what turns such a row into ours."""
        found, x = self.canonical, x * scaling.size
        rows = slice(1, 1 + len(found.units))
        units = (
            take_rows(jnp.concatenate([jnp.ones_like(x[:1]), x]), found.units)
            * scaling.factor[rows]
        )
        own = x[: found.program.own]
        prices = dual[: len(found.units)] * units / scaling.factor[0]
        return own / x[-1] if found.is_quotient else own, prices, units

    def evaluate(self, inputs: Inputs, x: Array) -> Outputs:
        """The model's own function, at points with draws last."""
        draw, constants = inputs
        unknowns = pieces(x, [x.shape for x in self.statement.variables])
        return jax.vmap(self.statement.traced, -1, -1)(constants, *draw.data, *unknowns)

    def ranges(self, inputs: Inputs) -> tuple[Array, Array]:
        """The lower and the upper limit of each unknown."""
        zeros = jnp.zeros((len(self.statement.binary), len(inputs[0].tol)), inputs[0].tol.dtype)
        found = list(
            zip(self.statement.variables, self.evaluate(inputs, zeros).ranges, strict=True)
        )

        def ends(side: int, usual: float) -> Array:
            given = ((x, zeros[0] + usual if y[side] is None else y[side]) for x, y in found)
            return jnp.concatenate([_spread(y, x.shape) for x, y in given])

        return ends(0, 0), ends(1, np.inf)

    def guess(self, draw: Draw) -> Array:
        """A start for each unknown, or NaN."""
        if draw.guess:
            return jnp.concatenate(list(map(flattened, draw.guess)))
        return jnp.full((len(self.statement.binary), len(draw.tol)), np.nan, draw.tol.dtype)

    def rooms(self, outputs: Outputs, exact: bool = True) -> Array:
        """The model's rows. If ``exact``, an infinite value meets an equal limit."""
        rows = [outputs.objective[None][:0]]
        for (_, declared, side), pair in zip(self.statement.sides, outputs.limits, strict=True):
            value, limit = (0 if x is None else _spread(x, declared.shape) for x in pair)
            room = value - limit if side > 0 else limit - value
            rows.append(jnp.where(value == limit, 0, room) if exact else room)
        return jnp.concatenate(rows)

    def skews(self, outputs: Outputs) -> Array:
        """For each of the model's rows, by how much it keeps a matrix from being Hermitian."""
        zeros, rest = jnp.zeros_like(outputs.objective), iter(outputs.skews)
        rows = [
            _spread(next(rest) if x.hermitian else zeros, x.shape)
            for _, x, _ in self.statement.sides
        ]
        return jnp.concatenate([zeros[None][:0], *rows])

    def variables(self, x: Array) -> list[Array]:
        """As a result has them, from all unknowns."""
        declared = self.statement.variables
        return list(map(_unfolded, declared, pieces(x, [y.shape for y in declared])))

    def by_limit(self, prices: Array) -> list[Array]:
        """Those of the limits that have names. One with two sides has their sum."""
        limits = self.statement.limits
        found = pieces(prices, [(len(x.sides), *x.shape) for x in limits])
        return [_unfolded(x, y.sum(0)) for x, y in zip(limits, found, strict=True) if x.name]

    def solution_shapes(self, inputs: Inputs) -> dict[str, Any]:
        """The runtime's part "solution", for one draw."""
        statement, dtype = self.statement, inputs[0].tol.dtype

        def declared(x: Declared) -> Any:
            return jax.ShapeDtypeStruct(x.shape, complex_of(dtype) if x.hermitian else dtype)

        outputs = statement.traced.results.unflatten(
            [x.aval for x in statement.traced.jaxpr.outvars]
        )
        reports = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in outputs.reports)
        return {
            **dict.fromkeys(("value", "upper_bound", "gap"), jax.ShapeDtypeStruct((), dtype)),
            **dict.fromkeys(("status", "fault", "nodes"), jax.ShapeDtypeStruct((), np.int32)),
            "arrays": [*map(declared, statement.variables), *reports],
            "prices": [declared(x) for x in statement.limits if x.name],
        }


def _unfolded(declared: Declared, x: Array) -> Array:
    return hermitian_of(x, x.ndim - 3) if declared.hermitian else x


def _spread(x: Array, shape: tuple[int, ...]) -> Array:
    """Broadcast to ``shape`` and flattened, with draws last."""
    x = x.reshape((1,) * (len(shape) + 1 - x.ndim) + x.shape)
    return flattened(jnp.broadcast_to(x, (*shape, x.shape[-1])))


def pieces(flat: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Arrays of these shapes, with draws last."""
    ends = np.cumsum([0, *map(math.prod, shapes)])
    return [flat[ends[i] : ends[i + 1]].reshape(*x, flat.shape[-1]) for i, x in enumerate(shapes)]


def flattened(x: Array) -> Array:
    return x.reshape(math.prod(x.shape[:-1]), x.shape[-1])


def first_of(*faults: Any) -> Array:
    return functools.reduce(lambda later, x: jnp.where(x != 0, x, later), reversed(faults))
