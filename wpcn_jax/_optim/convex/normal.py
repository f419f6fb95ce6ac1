"""The normal equations (BᵀWB + D) x = b, for a sparse B, a diagonal D and a block-diagonal W."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._runtime.kernels import on_cpu, stored, unrolling_pays
from ..linear import factorise, substitute
from ..sparse import Pattern, Segments, joined, take_rows
from .schur import Schur, independent_set

SMALL = 32
"""Unknowns up to which a factorisation that is vectorised over draws beats LAPACK's."""
SMALL_UNROLLED = 48
"""Likewise in optimised code for a CPU, if no unknown is eliminated first."""
PANEL = 8
"""Columns that it eliminates in one loop."""
SPARSE = 0.15
"""The share of unknowns from which it pays to eliminate them first. That saves 40% of the rest."""
LONG_ROW = 64
"""Entries from which a row goes into a dense product, since a table of its pairs would be large."""
GATHERED = 256
"""Unknowns up to which the matrix is filled by a gather, which needs an index for every entry."""
SHIFT_GROWTH, SHIFTS = 32.0, 5
"""Each of so many tries at a Cholesky factor raises the diagonal by this many times more."""


class _Congruence:
    """The upper half of each AᵀKA, where A is the rows of B that a dense block K of W covers."""

    def __init__(self, pattern: Pattern, group: np.ndarray) -> None:
        (length, count), size = group.reshape(-1, group.shape[-1]).shape, pattern.shape[1] - 1
        number = np.full(pattern.shape[0], -1)
        number[group.ravel()] = np.arange(group.size)
        entries = np.flatnonzero((number[pattern.rows] >= 0) & (pattern.columns > 0))
        row, block = np.divmod(number[pattern.rows[entries]], count)
        columns, own = np.unique(block * size + pattern.columns[entries] - 1, return_inverse=True)
        entry, across = np.divmod(np.arange(len(entries) * length), length)
        in_weights = (row[entry] * length + across) * count + block[entry]
        self._half = Segments(own[entry] * length + across, len(columns) * length)
        self._first = entries[entry], in_weights
        left, entry = joined(columns // size, block)
        left, entry = (x[left <= own[entry]] for x in (left, entry))
        self._second = entries[entry], left * length + row[entry]
        self.places = columns[left] % size * size + columns[own[entry]] % size

    def sum(self, segments: Segments, entries: Array, weights: Array) -> Array:
        """Over ``segments`` of the terms, which belong in ``places``."""
        flat = weights.reshape(-1, weights.shape[-1])
        half = self._half.sum((entries, self._first[0]), (flat, self._first[1]))
        return segments.sum((entries, self._second[0]), (half, self._second[1]))


class NormalEquations:
    """For the matrix B of ``pattern``, less its first row and its first column.

    ``groups`` are the rows of W's dense blocks, as in ``Blocks``.
    """

    def __init__(self, pattern: Pattern, groups: Sequence[np.ndarray] = ()) -> None:
        size, blocks = pattern.shape[1] - 1, [_Congruence(pattern, x) for x in groups]
        dense = np.isin(pattern.rows, np.concatenate([[0], *(x.ravel() for x in groups)]))
        entries = np.flatnonzero(~dense & (pattern.columns > 0))
        rows, columns = pattern.rows[entries], pattern.columns[entries] - 1
        long = np.bincount(rows, minlength=1)[rows] >= LONG_ROW
        self._long_rows, place = np.unique(rows[long], return_inverse=True)
        self._long_entries, crowded = entries[long], columns[long]
        entries, rows, columns = entries[~long], rows[~long], columns[~long]
        left, right = joined(rows, rows)
        left, right = (x[columns[left] <= columns[right]] for x in (left, right))
        self._pairs, self._rows = (entries[left], entries[right]), pattern.rows
        terms = [columns[left] * size + columns[right], *(x.places for x in blocks)]
        places = np.unique(np.concatenate([*terms, np.arange(size) * (size + 1)]))
        self._sums, *others = (Segments(np.searchsorted(places, x), len(places)) for x in terms)
        self._blocks = list(zip(blocks, others, strict=True))
        self._diagonal = (places % (size + 1) == 0)[:, None], places // size
        self._small, self._schur = size <= SMALL, None
        if not self._small and (chosen := independent_set(places, size, crowded)).mean() >= SPARSE:
            self._schur = schur = Schur(places, chosen)
            size, places, crowded = schur.size, schur.places, schur.number[crowded]
        # From here on, of the matrix that is factorised as a dense one.
        self._size, self._places, self._long_places = size, places, place * size + crowded

    def _square(self, values: Array) -> Array:
        """The matrix that has these values in their places. If it is large, only its upper half."""
        size = self._size
        if size > GATHERED:
            return _spread(values, self._places, size * size).reshape(size, size)
        index = np.full(size * size, len(values))
        index[self._places] = np.arange(len(values))
        index = np.minimum(index.reshape(size, size), index.reshape(size, size).T)
        return take_rows(stored(jnp.concatenate([values, jnp.zeros_like(values[:1])])), index)

    def solver(
        self, entries: Array, weights: Array, diagonal: Array, blocks: Sequence[Array] = ()
    ) -> Callable[[Array], Array]:
        """Factorise. A matrix that rounding leaves indefinite gives a rough solution, not NaN."""
        weighted = stored(entries * take_rows(weights, self._rows))
        values = self._sums.sum((weighted, self._pairs[0]), (entries, self._pairs[1]))
        for (congruence, segments), block in zip(self._blocks, blocks, strict=True):
            values += congruence.sum(segments, entries, block)
        values += jnp.where(self._diagonal[0], take_rows(diagonal, self._diagonal[1]), 0)
        if self._small or (unrolling_pays() and not self._schur and self._size <= SMALL_UNROLLED):
            factors = factorise(stored(self._square(values)), PANEL if unrolling_pays() else None)
            return functools.partial(substitute, factors)
        long = take_rows(entries, self._long_entries).T, take_rows(weights, self._long_rows).T

        def dense(values: Array, whole: Array) -> Callable[[Array], Array]:
            noisy = jnp.where((self._places % (self._size + 1) == 0)[:, None], whole, 0)
            factor = each_draw(self._cholesky, values.T, noisy.T, *long)
            return lambda right: each_draw(substitute_lower, factor, right.T).T

        return self._schur.solver(stored(values), dense) if self._schur else dense(values, values)

    def _cholesky(self, values: Array, noisy: Array, entries: Array, weights: Array) -> Array:
        """Of one draw. It is kept transposed, which is the order in memory that LAPACK has.

        ``noisy`` is the diagonal before any elimination, which sets the rounding error.
        """
        size, eps = self._size, float(jnp.finfo(values.dtype).eps)
        dense = _spread(entries, self._long_places, len(weights) * size).reshape(-1, size)

        def attempt(shift: Array) -> tuple[Array, Array]:
            matrix = self._square(values + shift * noisy)
            if len(weights):
                more = jnp.matmul((dense * weights[:, None]).T, dense, precision="highest")
                matrix += jnp.where(jnp.eye(size, dtype=bool), more * (1 + shift), more)
            return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False).T, shift * SHIFT_GROWTH

        def failed(state: tuple[Array, Array]) -> Array:
            return jnp.isnan(state[0][-1, -1]) & (state[1] < eps * SHIFT_GROWTH**SHIFTS)

        first = attempt(jnp.asarray(2 * eps, values.dtype))
        return jax.lax.while_loop(failed, lambda x: attempt(x[1]), first)[0]


def _spread(values: Array, places: np.ndarray, size: int) -> Array:
    blank = jnp.zeros((size, *values.shape[1:]), values.dtype)
    return blank.at[places.astype(np.int32)].set(values, unique_indices=True)


def each_draw(function: Callable[..., Array], *arrays: Array) -> Array:
    """For each draw. On a CPU in turn, since a batched LAPACK call can hang on few cores."""
    if on_cpu():
        return jax.lax.map(lambda x: function(*x), arrays)
    return jax.vmap(function)(*arrays)


def substitute_lower(factor: Array, right: Array) -> Array:
    solve: Any = functools.partial(jax.lax.linalg.triangular_solve, left_side=True, lower=True)
    return solve(factor.T, solve(factor.T, right[:, None]), transpose_a=True)[:, 0]
