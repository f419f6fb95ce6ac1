"""The KKT conditions of a smooth program, linearised with its exact Hessian.

    maximise f(x)  subject to  c(x) ≥ 0 or c(x) = 0, or c(x) the entries of a semidefinite matrix

The limits are those rows, and then each variable's lower and upper bound. With slacks s,
multipliers λ, the Jacobian J, the Lagrangian's Hessian H and the weights W = λ/s, a step solves

    (JᵀWJ − H + δD)·dx = b.

The shift δ is raised until that matrix is positive definite, so that the step ascends.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._runtime.kernels import stored
from ..convex.kkt import PROXIMAL_EQUALITY
from ..convex.normal import SMALL, each_draw, substitute_lower
from ..convex.planes import with_one
from ..linear import combination, diagonal, factorise, substitute
from ..loops import iterate
from ..matrix_inequalities import Blocks, Weights

SHIFT_GROWTH, SHIFTS = 8.0, 40
"""Each of so many tries at a factorisation has this many times the shift of the last."""
ROUNDING = 8
"""Units in the last place of its terms by which a sum may be off."""


class Iterate(NamedTuple):
    """Or a direction."""

    x: Array
    slack: Array
    dual: Array


class Smooth:
    """A program in units that suit it. All arrays have draws last.

    Attributes:
        rows: from x to the objective and then the rows.
        present: for each limit. One that is absent has the multiplier 0.
        free: the variables that may move.
    """

    def __init__(
        self,
        rows: Callable[[Array], Array],
        bounds: tuple[Array, Array],
        equal: np.ndarray,
        blocks: Blocks,
        present: Array,
        free: Array,
    ) -> None:
        self.rows, (self.lower, self.upper), self.blocks = rows, bounds, blocks
        self.present, self.free, count = present, free, len(present)
        self.equal = present & np.pad(equal, (0, count - len(equal)))[:, None]
        self.off_diagonal = blocks.off_diagonal(count)[:, None]
        self.paired = present & ~self.equal
        self.scalar = self.paired & ~blocks.mask(count)[:, None]
        pairs = (self.paired & ~self.off_diagonal).sum(0)
        self.degree = jnp.maximum(pairs, 1).astype(self.lower.dtype)
        self.eps = float(jnp.finfo(self.lower.dtype).eps)

    def parts(self, limits: Array) -> list[Array]:
        """Those of the rows, of the lower bounds and of the upper bounds."""
        return jnp.split(limits, [len(limits) - 2 * len(self.free), len(limits) - len(self.free)])

    def limits(self, x: Array, rows: Array) -> Array:
        """The room that each leaves."""
        room = jnp.concatenate([rows[1:], x - self.lower, self.upper - x])
        return jnp.where(self.present, room, 0)

    def slopes(self, x: Array, dual: Array) -> tuple[Array, Array]:
        """The rows, and the gradient of the Lagrangian without the bounds."""
        rows, pull = jax.vjp(self.rows, x)
        return rows, pull(with_one(self.parts(dual)[0]))[0]


def jacobian(function: Callable[[Array], Any], x: Array) -> tuple[Any, Any]:
    """The value, and the slopes in each entry of x along a new first axis."""

    def along(unit: Array) -> Any:
        return jax.jvp(function, (x,), (jnp.broadcast_to(unit[:, None], x.shape),))

    return stored(jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(x), dtype=x.dtype)))


class Linearised:
    """The program's first and second derivatives at an iterate.

    Attributes:
        slopes: ``(variables, rows, draws)``, without the objective's, which is ``gradient``.
        pull: the gradient of the Lagrangian without the bounds.
        terms: the size of each limit's terms; 0 for a bound.
        size: likewise of the objective's.
    """

    def __init__(self, program: Smooth, at: Iterate) -> None:
        self.program, self.at, x = program, at, jnp.abs(at.x)
        (rows, self.pull), (slopes, self.hessian) = jacobian(
            functools.partial(program.slopes, dual=at.dual), at.x
        )
        self.value, self.room = rows[0], program.limits(at.x, rows)
        self.gradient, self.slopes = slopes[:, 0], stored(slopes[:, 1:])
        self.across = stored(self.slopes.swapaxes(0, 1))
        terms = combination(jnp.abs(slopes), x) + jnp.abs(rows - combination(slopes, at.x))
        self.terms = jnp.concatenate([terms[1:], jnp.zeros_like(x), jnp.zeros_like(x)])
        curvature = jnp.abs(diagonal(self.hessian)) * x
        size = jnp.abs(rows[0]) + stored(jnp.abs(self.gradient) * x).sum(0)
        # At an optimum of 0 with no slope, only the curvature says what is small. It counts up to
        # the objective's unit, or at the edge of a domain every error would be.
        curvature = jnp.minimum(stored(curvature * x).sum(0), 1)
        self.size = size + program.eps**0.25 * curvature + program.eps**2

    def transposed_times(self, limits: Array) -> Array:
        rows, lower, upper = self.program.parts(limits)
        return (combination(self.across, rows) if len(rows) else 0) + lower - upper

    def times(self, step: Array) -> Array:
        change = jnp.concatenate([combination(self.slopes, step), step, -step])
        return jnp.where(self.program.present, change, 0)

    def error(self) -> Array:
        """The most that the linearised Lagrangian gains within the bounds: the Frank-Wolfe gap.

        No variable moves by more than its unit or its size. It is 0 only at a KKT point.
        """
        program, (x, slack, dual) = self.program, self.at
        own, pull = program.parts(dual)[0], self.pull
        curvature = combination(jnp.abs(self.hessian), jnp.abs(x))  # It is infinite at a pole.
        terms = jnp.abs(self.gradient) + jnp.minimum(curvature, self.size / program.eps**0.5)
        terms += combination(jnp.abs(self.across), jnp.abs(own)) if len(own) else 0
        slope = jnp.maximum(jnp.abs(pull) - ROUNDING * program.eps * terms, 0)
        reach = jnp.where(pull > 0, program.upper - x, x - program.lower)
        gains = jnp.where(program.free, slope * jnp.minimum(reach, 1 + jnp.abs(x)), 0)
        slack = jnp.where(program.paired, slack, 0)
        apart = program.parts(dual * slack + jnp.abs(dual * (self.room - slack)))[0]
        return stored(gains).sum(0) + stored(apart).sum(0)


class System:
    """The factorised matrix, for the first shift from ``shift`` on that makes it definite.

    ``matrices`` are the weights of the semidefinite limits, and ``softening`` is the share of its
    terms that a limit's slack counts as at least.

    Attributes:
        shift: in the objective's size.
        slack: as it was counted.
    """

    def __init__(
        self, model: Linearised, matrices: Weights, softening: float, shift: Array, skip: Array
    ) -> None:
        program, (x, slack, dual) = model.program, model.at
        self._model, self._matrices, self.slack = model, matrices, slack + softening * model.terms
        terms = model.terms + program.eps**0.5
        stiff = (jnp.abs(dual) + model.size / terms) / (program.eps**PROXIMAL_EQUALITY * terms)
        weights = jnp.where(program.scalar, dual / self.slack, 0)
        self._weights = stored(jnp.where(program.equal, stiff, weights))
        rows, lower, upper = program.parts(self._weights)
        matrix = _product(stored(model.slopes * rows), model.slopes) - model.hessian
        for places, block in zip(program.blocks.groups, matrices.dense, strict=True):
            own = model.slopes[:, places.reshape(-1, places.shape[-1])]
            half = jnp.einsum("iamd,abmd->ibmd", own, block, precision="highest")
            matrix += _product(*(y.reshape(len(x), -1, x.shape[-1]) for y in (half, own)))
        matrix = stored(matrix)
        # A slot's curvature grows as it vanishes, and so does its share of the shift.
        near = jnp.minimum(1, jnp.minimum(x - program.lower, program.upper - x))
        metric = jnp.where(program.free, model.size / near, 0)
        noise = ROUNDING * program.eps * jnp.abs(diagonal(matrix))
        fixed = jnp.where(program.free, lower + upper + noise, 1)
        eye = np.eye(len(x), dtype=bool)[..., None]

        def attempt(state: tuple[Any, Array], _: Array) -> tuple[Any, Array]:
            shifted = matrix + jnp.where(eye, fixed + state[1] * metric, 0)
            factors, definite = _factorised(stored(shifted))
            following = jnp.where(definite, state[1], SHIFT_GROWTH * state[1])
            return (factors, following), definite | ~jnp.isfinite(fixed.sum(0))

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(_factorised, matrix)[0])
        self._factors, self.shift = iterate(attempt, (blank, shift), SHIFTS, skip)[0]

    def weighted(self, limits: Array) -> Array:
        """W times a change in the limits."""
        return self._matrices.times(limits, self._weights * limits)

    def solve(self, right: Array, limits: Array) -> tuple[Array, Array]:
        """dx for the right side ``right`` + Jᵀ·``limits``, and its change in the limits."""
        model = self._model
        right = stored(jnp.where(model.program.free, right + model.transposed_times(limits), 0))
        if len(right) <= SMALL:
            step = substitute(self._factors, right)
        else:
            step = each_draw(substitute_lower, self._factors.T, right.T).T
        return stored(step), stored(model.times(step))


def _product(left: Array, right: Array) -> Array:
    """Of ``(n, terms, draws)`` arrays: the first times the transpose of the second."""
    if len(left) > SMALL or left.shape[1] == 0:
        return jnp.einsum("ikd,jkd->ijd", left, right, precision="highest")
    return (left[:, None] * right).sum(2)


def _factorised(matrix: Array) -> tuple[Any, Array]:
    """And whether it is positive definite."""
    if len(matrix) <= SMALL:
        factors = factorise(matrix)
        return factors, (factors[1] > 0).all(0)
    cholesky = functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False)
    factor = each_draw(lambda x: cholesky(x.T).T, matrix.T).T
    return factor, factor[-1, -1] > 0
