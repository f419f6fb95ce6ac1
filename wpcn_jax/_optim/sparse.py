"""Sparse matrices whose pattern is fixed, and whose entries are ``(entries, draws)`` arrays.

Every product is a gather and a sum over segments. The indices are constants of the program, so its
size, and the time to compile it, hardly depend on the matrix.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._runtime.kernels import stored, unrolling_pays

PADDING = 3
"""Times the terms that a table may hold. Longer segments are summed in two stages or more."""
NARROW = 3
"""Terms of a sum that are not worth a second stage."""
WRITTEN_OUT = 5
"""Those that are not worth a loop. More take longer to compile than they save."""
UNROLLED = 12
"""Terms that one pass of such a loop adds, in optimised code."""
_IDENTITY = {jnp.add: 0.0, jnp.maximum: -np.inf, jnp.minimum: np.inf}
_ALONG_AXIS: dict[Any, Any] = {jnp.add: jnp.sum, jnp.maximum: jnp.max, jnp.minimum: jnp.min}


def take_rows(array: Array, index: Any) -> Array:
    """``array[index]``, for indices that are known to be in range."""
    if isinstance(index, np.ndarray):
        if index.size == 0 or len(array) == 0:
            return jnp.zeros(index.shape + array.shape[1:], array.dtype)
        if index.ndim == 1 and (np.diff(index) == 1).all():
            return jax.lax.slice_in_dim(array, int(index[0]), int(index[-1]) + 1)
        index = index.astype(np.int32)
    own = tuple(range(index.ndim, index.ndim + array.ndim - 1))
    numbers = jax.lax.GatherDimensionNumbers(own, (0,), (0,))
    sizes = (1, *array.shape[1:])
    return jax.lax.gather(array, index[..., None], numbers, sizes, mode="promise_in_bounds")


def ranks(owners: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Each item's place among those of its owner, and how many each owner has."""
    counts, order = np.bincount(owners, minlength=size), np.argsort(owners, kind="stable")
    places = np.empty(len(owners), int)
    places[order] = np.arange(len(owners)) - np.repeat(np.cumsum(counts) - counts, counts)
    return places, counts


def joined(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs (i, j) with ``left[i] == right[j]``."""
    order = np.argsort(right, kind="stable")
    start, stop = (np.searchsorted(right[order], left, side) for side in ("left", "right"))
    first = np.repeat(np.arange(len(left)), stop - start)
    return first, order[start[first] + ranks(first, len(left))[0]]


class Segments:
    """Which of ``size`` results each term belongs to, as a padded table with a column for each."""

    def __init__(self, owners: np.ndarray, size: int) -> None:
        places, counts = ranks(owners, size)
        width, self._rest = int(counts.max(initial=0)), None
        if width > NARROW and width * size > PADDING * max(len(owners), size):
            narrow = max(-(-len(owners) // int(np.count_nonzero(counts))), NARROW)
            width = min(narrow, -(-width // 2))
            pieces = -(-counts // width)
            self._rest = Segments(np.repeat(np.arange(size), pieces), size)
            owners = (np.cumsum(pieces) - pieces)[owners] + places // width
            places, size = places % width, int(pieces.sum())
        self._table = np.full((width, size), -1)
        self._table[places, owners] = np.arange(len(owners))

    def reduce(self, combine: Any, term: Callable[..., Any], *factors: tuple[Array, Any]) -> Any:
        """``combine`` over each segment of ``term(array[index], ...)``, which may be a tuple.

        A factor is an array and its index for each term, or ``None`` if it has a row for each.
        """
        table, identity = self._table, _IDENTITY[combine]
        indices = [np.maximum(table, 0) if i is None else i[table] for _, i in factors]

        def terms(real: Any, *places: Any) -> Any:
            found = term(*(take_rows(x, i) for (x, _), i in zip(factors, places, strict=True)))
            if isinstance(real, np.ndarray) and real.all():
                return found
            return jax.tree.map(lambda x: jnp.where(real[..., None], x, identity), found)

        if len(table) == 0:
            none = np.zeros(table.shape[1:], int)
            blank = [jnp.zeros(none.shape + x.shape[1:], x.dtype) for x, _ in factors]
            return jax.tree.map(lambda x: jnp.full_like(x, identity), term(*blank))
        rows, merge = [table >= 0, *indices], functools.partial(jax.tree.map, combine)
        if len(table) <= WRITTEN_OUT:
            total = functools.reduce(merge, (terms(*x) for x in zip(*rows, strict=True)))
        elif unrolling_pays():
            later = [x[1:] if x.dtype == bool else x[1:].astype(np.int32) for x in rows]
            first = terms(*(x[0] for x in rows))
            total = jax.lax.scan(
                lambda y, x: (merge(y, terms(*x)), None), first, later, unroll=UNROLLED
            )[0]
        else:
            total = jax.tree.map(lambda x: _ALONG_AXIS[combine](x, 0), terms(*rows))
        if self._rest is None:
            return stored(total)
        leaves, structure = jax.tree.flatten(stored(total))
        found = self._rest.reduce(combine, lambda *x: x, *((x, None) for x in leaves))
        return jax.tree.unflatten(structure, found)

    def sum(self, *factors: tuple[Array, Any]) -> Array:
        """Over each segment, of the factors' products."""
        return self.reduce(jnp.add, lambda *x: functools.reduce(jnp.multiply, x), *factors)


@dataclasses.dataclass(frozen=True, eq=False)
class Pattern:
    """The row and the column of each entry."""

    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, int]

    @classmethod
    def merged(cls, rows: Any, columns: Any, shape: tuple[int, int]) -> tuple[Self, Segments]:
        """The pattern of some terms, of which several may share a place, and their sums."""
        places, owners = np.unique(rows * shape[1] + columns, return_inverse=True)
        return cls(places // shape[1], places % shape[1], shape), Segments(owners, len(places))

    @functools.cached_property
    def by_row(self) -> Segments:
        return Segments(self.rows, self.shape[0])

    @functools.cached_property
    def by_column(self) -> Segments:
        return Segments(self.columns, self.shape[1])

    def part(self, rows: slice, columns: slice) -> tuple[Self, np.ndarray]:
        """A block, and which entries lie in it."""
        down, across = range(self.shape[0])[rows], range(self.shape[1])[columns]
        inside = (down.start <= self.rows) & (self.rows < down.stop)
        kept = np.flatnonzero(
            inside & (across.start <= self.columns) & (self.columns < across.stop)
        )
        places = self.rows[kept] - down.start, self.columns[kept] - across.start
        return type(self)(*places, (len(down), len(across))), kept

    def times(self, entries: Array, vector: Array, term: Any = jnp.multiply) -> Any:
        """The product with ``vector``; or else each row's sum of ``term(entry, factor)``."""
        return self.by_row.reduce(jnp.add, term, (entries, None), (vector, self.columns))

    def transposed_times(self, entries: Array, vector: Array, term: Any = jnp.multiply) -> Any:
        """Likewise for the transpose."""
        return self.by_column.reduce(jnp.add, term, (entries, None), (vector, self.rows))


def with_magnitude(entry: Array, factor: Array | float) -> tuple[Array, Array]:
    """A ``term`` that also gives the sum of the terms' sizes, which sets the rounding error."""
    return entry * factor, jnp.abs(entry * factor)


def absorbing(x: Array, y: Array) -> Array:
    """A product in which 0 times anything is 0."""
    return jnp.where((x == 0) | (y == 0), 0, x * y)
