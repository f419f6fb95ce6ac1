"""The normal equations (BᵀWB + D) x = b, for a sparse B and diagonal W and D."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._runtime.kernels import on_cpu, stored, unrolling_pays
from ..linear import factorise, substitute
from ..sparse import Pattern, Segments, joined, take_rows

SMALL = 32
"""Unknowns up to which a factorisation that is vectorised over draws beats LAPACK's."""
PANEL = 8
"""Columns that it eliminates in one loop."""
LONG_ROW = 64
"""Entries from which a row goes into a dense product, since a table of its pairs would be large."""


class NormalEquations:
    """For the matrix B of ``pattern``, less its first row and its first column."""

    def __init__(self, pattern: Pattern) -> None:
        self.size = size = pattern.shape[1] - 1
        entries = np.flatnonzero((pattern.rows > 0) & (pattern.columns > 0))
        rows, columns = pattern.rows[entries], pattern.columns[entries] - 1
        long = np.bincount(rows, minlength=1)[rows] >= LONG_ROW
        self._long_rows, place = np.unique(rows[long], return_inverse=True)
        self._long = entries[long], place * size + columns[long]
        entries, rows, columns = entries[~long], rows[~long], columns[~long]
        left, right = joined(rows, rows)
        left, right = (x[columns[left] >= columns[right]] for x in (left, right))
        self._pairs, self._rows = (entries[left], entries[right]), pattern.rows
        places = np.r_[columns[left] * size + columns[right], np.arange(size) * (size + 1)]
        self._places, owners = np.unique(places, return_inverse=True)
        self._sums = Segments(owners[: len(left)], len(self._places))

    def _matrix(self, entries: Array, weights: Array) -> Array:
        """BᵀWB of the short rows, with draws last. If it is large, only its lower triangle."""
        size, weighted = self.size, stored(entries * take_rows(weights, self._rows))
        sums = self._sums.sum((weighted, self._pairs[0]), (entries, self._pairs[1]))
        if size > LONG_ROW:
            return _spread(sums, self._places, size * size).reshape(size, size, -1)
        index = np.full(size * size, len(sums))
        index[self._places] = np.arange(len(sums))
        index = np.minimum(index.reshape(size, size), index.reshape(size, size).T)
        return take_rows(jnp.concatenate([sums, jnp.zeros_like(sums[:1])]), index)

    def solver(self, entries: Array, weights: Array, diagonal: Array) -> Callable[[Array], Array]:
        """Factorise. A matrix that rounding leaves indefinite gives a rough solution, not NaN."""
        eye = np.eye(self.size, dtype=bool)[..., None] if self.size <= LONG_ROW else None
        eye = jnp.eye(self.size, dtype=bool)[..., None] if eye is None else eye
        matrix = self._matrix(entries, weights) + jnp.where(eye, diagonal, 0)
        if self.size <= SMALL:
            return functools.partial(substitute, factorise(stored(matrix), PANEL if unrolling_pays() else None))
        matrix = jnp.moveaxis(matrix, -1, 0)
        if count := len(self._long_rows):
            dense = _spread(take_rows(entries, self._long[0]), self._long[1], count * self.size)
            dense = dense.T.reshape(-1, count, self.size)
            weighted = dense * take_rows(weights, self._long_rows).T[..., None]
            matrix += jnp.einsum("bki,bkj->bij", weighted, dense, precision="highest")
        factor = _each(_cholesky, matrix)
        return lambda right: _each(_substitute, factor, right.T).T


def _spread(values: Array, places: np.ndarray, size: int) -> Array:
    blank = jnp.zeros((size, *values.shape[1:]), values.dtype)
    return blank.at[places.astype(np.int32)].set(values, unique_indices=True)


def _each(function: Callable[..., Array], *arrays: Array) -> Array:
    """For each draw. On a CPU in turn, since a batched LAPACK call can hang on few cores."""
    if on_cpu():
        return jax.lax.map(lambda x: function(*x), arrays)
    return jax.vmap(function)(*arrays)


SHIFT_GROWTH, SHIFTS = 32.0, 5
"""Each try raises the diagonal by this many times more units in the last place, so often."""


def _cholesky(matrix: Array) -> Array:
    eps, eye = float(jnp.finfo(matrix.dtype).eps), jnp.eye(len(matrix), dtype=bool)

    def failed(state: tuple[Array, Array]) -> Array:
        return jnp.isnan(state[0][-1, -1]) & (state[1] < eps * SHIFT_GROWTH**SHIFTS)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        shifted = jnp.where(eye, matrix * (1 + state[1]), matrix)
        return jax.lax.linalg.cholesky(shifted, symmetrize_input=False), state[1] * SHIFT_GROWTH

    first = jnp.full_like(matrix, jnp.nan), jnp.asarray(2 * eps, matrix.dtype)
    return jax.lax.while_loop(failed, attempt, first)[0]


def _substitute(factor: Array, right: Array) -> Array:
    solve: Any = functools.partial(jax.lax.linalg.triangular_solve, left_side=True, lower=True)
    return solve(factor, solve(factor, right[:, None]), transpose_a=True)[:, 0]
