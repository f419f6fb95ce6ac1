"""A model as a smooth program: with its minima lifted, in units that suit it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._optim.nonconvex.kkt import Smooth, jacobian
from ..._optim.nonconvex.survey import Survey, beside, survey
from ..._optim.sparse import take_rows
from ..._runtime.traced import Traced
from .kinks import with_kinks
from .reading import REMEMBERED
from .stated import Inputs, Stated, pieces

ASIDE = 0.3
"""The share of the way from the centre to the upper ends at which minima are sized up."""
BELOW = 0.1
"""The share of its unit by which a lifted minimum starts below its terms."""


class Frame(NamedTuple):
    """The variables are the model's and then the minima; so are the rows, after the objective.

    Attributes:
        size: each variable's unit, or 0 if it is not free.
        factor: one over each row's unit, or 0 if it is left out.
        lifted: 1 for a minimum that is a variable, and else 0.
        at_upper: 1 for a variable that is not free and is at its upper limit, and else 0.
    """

    size: Array
    factor: Array
    lifted: Array
    at_upper: Array


@functools.lru_cache(REMEMBERED)
def _owners(traced: Traced, variables: int) -> np.ndarray:
    """For each term of the model's minima, whose it is."""
    found = []

    def run(*given: Array) -> None:
        found.append(with_kinks(traced, given[:-variables], given[-variables:], lambda _, x: x)[1])

    jax.eval_shape(
        run, *(jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in traced.jaxpr.invars)
    )
    return found[0].owners


def _owners_of(model: Stated) -> np.ndarray:
    return _owners(model.statement.traced, len(model.statement.variables))


def _finite(inputs: Inputs) -> Inputs:
    """With a huge number for infinity, whose product with a multiplier of 0 is then not NaN."""

    def capped(x: Array) -> Array:
        if x.dtype.kind != "f":
            return x
        return jnp.where(jnp.isinf(x), jnp.sign(x) * float(jnp.finfo(x.dtype).max) ** 0.5, x)

    return jax.tree.map(capped, inputs)


def _rows(
    model: Stated, inputs: Inputs, x: Array, minima: Array, lifted: Any
) -> tuple[Array, Array]:
    """The objective and all rows; and the minima as they were typed."""
    statement, (draw, constants) = model.statement, inputs

    def of_one(known: list[Array], unknowns: list[Array], minima: Array, lifted: Array) -> Any:
        outputs, kinks = with_kinks(
            statement.traced, known, unknowns, lambda i, y: jnp.where(lifted[i], minima[i], y)
        )
        return outputs._replace(reports=[]), *kinks[:2]

    unknowns = pieces(x, [y.shape for y in statement.variables])
    given = [*constants, *draw.data], unknowns, minima, jnp.broadcast_to(lifted, minima.shape)
    outputs, values, terms = jax.vmap(of_one, -1, -1)(*given)
    below = terms - take_rows(jnp.where(lifted, minima, values), _owners_of(model))
    objective = model.reading.request.sense * outputs.objective
    return jnp.concatenate([objective[None], model.rooms(outputs, exact=False), below]), values


def frame_of(model: Stated, inputs: Inputs, skip: Array) -> tuple[Frame, Survey]:
    """A minimum is lifted where, at the centre, a larger one harms nothing and helps something."""
    finite, owners, equal = _finite(inputs), _owners_of(model), model.statement.equal
    bounds, guess, own = model.ranges(inputs), model.guess(inputs[0]), 1 + len(equal)
    none = jnp.zeros((owners.max(initial=-1) + 1, len(skip)), guess.dtype)
    absent = _rows(model, inputs, beside(jnp.clip(1, *bounds)), none, False)[0] == np.inf
    absent &= np.r_[False, ~equal & ~model.blocks.mask(len(equal)), owners >= 0][:, None]

    def typed(x: Array) -> Array:
        return jnp.where(absent, 0, _rows(model, finite, x, none, False)[0])[:own]

    found = survey(typed, bounds, equal, model.blocks, guess, skip)
    factor, at_upper = jnp.where(absent[:own], 0, found.factor), found.lower > bounds[0]
    if not len(owners):
        return Frame(found.size, factor, none, at_upper.astype(none.dtype)), found
    # A minimum may happen to be 0 at the centre, so its size is taken beside it too.
    points = jnp.stack([found.centre, found.centre + ASIDE * (found.upper - found.centre)])
    rows, minima = jax.vmap(lambda x: _rows(model, finite, x, none, False))(points)
    size, values = jnp.fmax(*jnp.abs(minima)), minima[0]
    slopes = jacobian(lambda y: _rows(model, finite, found.centre, y, True)[0], values)[1]
    others = np.r_[np.full(own, -1), owners] != np.arange(len(none))[:, None]
    slopes = jnp.where(others[..., None] & ~absent, slopes, 0)
    rigid = np.pad(equal | model.blocks.off_diagonal(len(equal)), (1, len(owners)))[:, None]
    lifted = ~((slopes < 0) | (rigid & (slopes > 0))).any(1) & (slopes > 0).any(1)
    size = jnp.where(lifted, jnp.where((size > 0) & (size < np.inf), size, 1), 0)
    of_terms = jnp.where(
        take_rows(lifted, owners) & ~absent[own:], 1 / (take_rows(size, owners) + rows[0, own:]), 0
    )
    parts = (found.size, size), (factor, of_terms)
    return Frame(
        *map(jnp.concatenate, parts), *(y.astype(size.dtype) for y in (lifted, at_upper))
    ), found


class Smoothed:
    """A model in a ``Frame``. It is differentiable in the inputs.

    Attributes:
        own_bounds: the limits of the model's variables, in its own units.
    """

    def __init__(self, model: Stated, inputs: Inputs, frame: Frame) -> None:
        self._model, self._inputs, self._frame = model, _finite(inputs), frame
        self.own_bounds, free = model.ranges(inputs), frame.size > 0
        self._own, self._unit = len(frame.at_upper), jnp.where(free, frame.size, 1)
        bounds, present = [], [frame.factor[1:] != 0]
        for own, end in zip(self.own_bounds, (-np.inf, np.inf), strict=True):
            whole = jnp.concatenate([own, jnp.full_like(frame.lifted, end)])
            present.append(free & jnp.isfinite(whole))
            bounds.append(
                jnp.where(present[-1], jnp.where(present[-1], whole, 0) / self._unit, end)
            )
        limits = model.statement.equal, model.blocks, jnp.concatenate(present)
        self.program = Smooth(self._scaled, (bounds[0], bounds[1]), *limits, free)

    @staticmethod
    def count(model: Stated) -> tuple[int, int]:
        """Of the variables, and of the rows but the objective."""
        owners, statement = _owners_of(model), model.statement
        return len(statement.binary) + int(owners.max(initial=-1)) + 1, len(statement.equal) + len(
            owners
        )

    def variables(self, x: Array) -> Array:
        """The model's own, from the program's."""
        size, (lower, upper) = self._frame.size[: self._own], self.own_bounds
        return jnp.where(
            size > 0, x[: self._own] * size, jnp.where(self._frame.at_upper != 0, upper, lower)
        )

    def _evaluated(self, x: Array) -> Array:
        """A variable that is held at 0 is put just beside it."""
        return jnp.where(self._frame.size[: self._own] > 0, x, x + (beside(x) - x))

    def _scaled(self, x: Array) -> Array:
        frame, own = self._frame, self._evaluated(self.variables(x))
        minima = (x * frame.size)[self._own :]
        rows = _rows(self._model, self._inputs, own, minima, frame.lifted != 0)[0]
        return jnp.where(frame.factor != 0, rows * frame.factor, 0)

    def lifted_at(self, x: Array) -> tuple[Array, Array]:
        """The program's variables from the model's, and whether the model is finite there."""
        frame, scaled = self._frame, x / self._unit[: self._own]
        rows, minima = _rows(
            self._model, self._inputs, self._evaluated(self.variables(scaled)), frame.lifted, False
        )
        minima = jnp.where(frame.lifted != 0, minima / self._unit[self._own :] - BELOW, 0)
        return jnp.concatenate([scaled, minima]), (jnp.isfinite(rows) | (frame.factor == 0)).all(0)

    def reports(self, x: Array) -> list[Array]:
        return self._model.evaluate(self._inputs, self._evaluated(x)).reports

    def prices(self, dual: Array) -> Array:
        """Of the model's rows."""
        count, factor = len(self._model.statement.equal), self._frame.factor
        return dual[:count] * factor[1 : 1 + count] / factor[0]
