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

from ..._core.status import FIRST_MODEL_CAUSE
from ..._optim.convex import kkt
from ..._optim.convex.program import Numbers
from ..._optim.convex.scaling import Scaling
from ..._optim.sparse import Segments, take_rows
from ..._runtime.kernels import stored
from .canonical import Canonical
from .causes import causes_of
from .known import evaluate
from .reading import Reading
from .statement import Outputs, Statement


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
        return numbers._replace(
            lower=jnp.concatenate([lower[:-1], jnp.zeros_like(lower[-1:]) + least_scale]),
            upper=jnp.full_like(lower, np.inf),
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

    def by_limit(self, prices: Array) -> list[Array]:
        """A limit with two sides has their sum."""
        limits = self.statement.limits
        return [x.sum(0) for x in pieces(prices, [(len(x.sides), *x.shape) for x in limits])]


def pieces(flat: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Arrays of these shapes, with draws last."""
    ends = np.cumsum([0, *map(math.prod, shapes)])
    return [flat[ends[i] : ends[i + 1]].reshape(*x, flat.shape[-1]) for i, x in enumerate(shapes)]


def flattened(x: Array) -> Array:
    return x.reshape(math.prod(x.shape[:-1]), x.shape[-1])


def first_of(*faults: Any) -> Array:
    return functools.reduce(lambda later, x: jnp.where(x != 0, x, later), reversed(faults))
