"""Small linear systems, in which each entry is an array over the batch."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._runtime.kernels import in_inner_loop, stored, unrolling_pays
from .loops import first_where, row_numbers

Matrix = Sequence[Sequence[Any]]

UNROLLED_ROWS = 24
"""Terms of a sum that are formed in one pass. A pass for each is four times slower."""
REFINEMENTS = 1
"""Past a small pivot Q is not quite orthogonal, so a solution leaves a residual to solve for."""
RUIZ_PASSES = 3
"""Of equilibration. Each takes the root of the spread that is left among the rows' sizes."""
NEGLIGIBLE_ROW = 0.5
"""A row below ``tiny`` to this power of the largest is left out: its solution could overflow."""


def solve_small(matrix: Matrix, right: Sequence[Array], *, pivot: bool) -> list[Array]:
    """Gaussian elimination. Which row is the pivot depends on the matrix alone."""
    size = len(right)
    rows = [[*row, value] for row, value in zip(matrix, right, strict=True)]
    for i in range(size):
        for j in range(i + 1, size) if pivot else ():
            swap = jnp.abs(rows[j][i]) > jnp.abs(rows[i][i])
            rows[i], rows[j] = (
                [jnp.where(swap, y, x) for x, y in zip(rows[a], rows[b], strict=True)]
                for a, b in ((i, j), (j, i))
            )
        rows[i][i] = jnp.where(rows[i][i] == 0, 1, rows[i][i])  # An unknown that nothing fixes.
        for j in range(i + 1, size):
            factor = rows[j][i] / rows[i][i]
            rows[j][i + 1 :] = [
                y - factor * x for x, y in zip(rows[i][i + 1 :], rows[j][i + 1 :], strict=True)
            ]
    answer: list[Array] = []
    for i in reversed(range(size)):
        rest = rows[i][size]
        for entry, known in zip(rows[i][i + 1 : size], answer, strict=True):
            rest = rest - entry * known
        answer.insert(0, rest / rows[i][i])
    return answer


def adjugate(matrix: Matrix) -> list[list[Array]]:
    """The inverse times the determinant, of a matrix up to 3×3."""
    if len(matrix) == 1:
        return [[jnp.ones_like(matrix[0][0])]]
    if len(matrix) == 2:
        (a, b), (c, d) = matrix
        return [[d, -b], [-c, a]]

    def cofactor(i: int, j: int) -> Array:
        (i1, i2), (j1, j2) = ((i + 1) % 3, (i + 2) % 3), ((j + 1) % 3, (j + 2) % 3)
        return matrix[i1][j1] * matrix[i2][j2] - matrix[i1][j2] * matrix[i2][j1]

    return [[cofactor(j, i) for j in range(3)] for i in range(3)]


def dot(row: Sequence[Any], column: Sequence[Any]) -> Array:
    """The sum of products of two short lists."""
    first, *others = (x * y for x, y in zip(row, column, strict=True))
    return sum(others, first)


def diagonal(matrix: Array) -> Array:
    """Of a matrix that is square in its first two axes."""
    size = len(matrix)
    return jax.lax.slice_in_dim(matrix.reshape(size * size, *matrix.shape[2:]), 0, None, size + 1)


def less_rows(first: Array, rows: Array, factors: Array) -> Array:
    """``first`` less each of ``rows`` times its factor."""
    if not unrolling_pays():
        return first - (
            rows * jnp.expand_dims(factors, range(1, 1 + rows.ndim - factors.ndim))
        ).sum(0)

    def subtract(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        return total - term[0] * term[1], None

    return jax.lax.scan(subtract, first, (rows, factors), unroll=UNROLLED_ROWS)[0]


def factorise(matrix: Array, panel: int | None = None) -> tuple[Array, Array]:
    """L and 1/D of LDLᵀ, for an ``(n, n, draws)`` matrix that is positive definite.

    Row k of the first result is column k of L, below the diagonal. An unknown whose pivot is lost
    to rounding gets 0, and so stays as it is. With a ``panel``, each group of about so many columns
    has a loop of its own, which skips the zeros: that runs faster, and compiles slower.
    """
    size, rows = len(matrix), row_numbers(len(matrix))
    noise = jnp.finfo(matrix.dtype).eps * diagonal(matrix)
    count = max(round(size / panel), 1) if panel else 1

    def eliminate(
        start: int, stop: int, k: Array, state: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        done, inverses = state
        factors = stored(done[:stop, k] * inverses[:stop])
        row = stored(less_rows(matrix[k, start:], done[:stop, start:], factors))
        inverse = jnp.where(row[k - start] > noise[k], 1 / row[k - start], 0)
        corner = k, jnp.full_like(k, start), jnp.zeros_like(k)
        done = jax.lax.dynamic_update_slice(done, jnp.where(rows[start:] > k, row, 0)[None], corner)
        return done, jax.lax.dynamic_update_index_in_dim(inverses, inverse, k, 0)

    state = jnp.zeros_like(matrix), jnp.zeros_like(noise)
    for ends in itertools.pairwise(size * x // count for x in range(count + 1)):
        state = jax.lax.fori_loop(*ends, functools.partial(eliminate, *ends), state)
    return stored(state[0] * state[1][:, None]), state[1]


def substitute(factors: tuple[Array, Array], right: Array) -> Array:
    """The solution, from the results of ``factorise`` and an ``(n, draws)`` right side."""
    (columns, inverses), size = factors, len(right)
    right = jax.lax.fori_loop(0, size, lambda k, x: x - columns[k] * stored(x[k]), right)

    def back(step: Array, x: Array) -> Array:
        return x - columns[:, size - 1 - step] * stored(x[size - 1 - step])

    return jax.lax.fori_loop(0, size, back, right * inverses)


def combination(rows: Array, factors: Array) -> Array:
    """The sum of ``rows`` times their ``factors``."""
    return stored(-less_rows(jnp.zeros_like(rows[0]), rows, factors))


def row_sizes(matrix: Array, scale: Array) -> Array:
    """Each row's largest entry in a symmetric matrix, among the unknowns that have a ``scale``."""

    def larger(most: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        return jnp.maximum(most, jnp.where(row[1] > 0, jnp.abs(row[0]), 0)), None

    # As a loop: XLA would hand so large a reduction to a library.
    return jax.lax.scan(larger, jnp.zeros_like(scale), (matrix, scale))[0]


def equilibrated(matrix: Array, scale: Array, primal: int) -> tuple[Array, Array]:
    """Ruiz's method: DAD with rows of size 1, and D, from the same for D = ``scale``.

    The first ``primal`` unknowns get one pass. A least norm then shares a change among those that
    tie in proportion to their sizes, so that a trace of the barrier takes next to none.
    """
    tiny, rows = jnp.finfo(scale.dtype).tiny, row_numbers(len(scale))

    def one_pass(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        most = row_sizes(*state)
        least = tiny + tiny**NEGLIGIBLE_ROW * most.max(0)
        factor = jnp.where(most > least, jax.lax.rsqrt(most), 0)
        factor = stored(jnp.where((number > 0) & (rows < primal), 1, factor))
        return factor[:, None] * state[0] * factor, factor * state[1]

    matrix = jnp.where((scale > 0)[:, None] & (scale > 0), matrix, 0)
    return jax.lax.fori_loop(0, RUIZ_PASSES, one_pass, (matrix, scale))


def orthonormalise(rows: Array, least: float) -> tuple[Array, Array, Array]:
    """Modified Gram-Schmidt with pivoting: ``rows`` = RQ, up to norms below ``least``.

    Returns R's columns, Q's rows, and for each a mask of its pivot. One that adds no rank is 0.
    Downdated norms are inexact, so they only choose the pivot, whose norm is then recomputed.
    """

    def take(state: tuple[Array, Array], _: None) -> tuple[Any, tuple[Array, Array, Array]]:
        columns, sizes = state
        chosen = stored(first_where(sizes == sizes.max(0)))
        unit = stored(jnp.take_along_axis(columns, chosen[None, None], 1, mode="clip")[:, 0])
        size, pivot = (unit * unit).sum(0), row_numbers(len(sizes)) == chosen
        unit = stored(unit * jnp.where(size > least**2, jax.lax.rsqrt(size), 0))
        along = combination(columns, unit)
        sizes = jnp.where(pivot, -jnp.inf, sizes - along * along)
        return (columns - unit[:, None] * along, sizes), (along, unit, pivot)

    with in_inner_loop():
        columns = rows.swapaxes(0, 1)
        return jax.lax.scan(take, (columns, combination(columns, columns)), None, len(rows))[1]


def pseudo_inverse(
    matrix: Array, scale: Array, least: float, primal: int
) -> Callable[[Array], Array]:
    """The least-squares solution of least norm, for a symmetric A that is given as DAD.

    Both are measured after equilibration, where a pivot below ``least`` counts as 0. D is
    ``scale``, and an unknown whose scale is 0 is left out.
    """
    matrix, scale = equilibrated(matrix, scale, primal)
    along, units, pivots = orthonormalise(matrix, least)

    def eliminate(rest: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        size, value = (jnp.where(step[1], x, 0).sum(0) for x in (step[0], rest))
        factor = jnp.where(size > 0, value / size, 0)
        return rest - step[0] * factor, factor

    def solve(right: Array) -> Array:
        def refine(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
            in_range = combination(units, combination(units.swapaxes(0, 1), state[1]))
            step = combination(units, jax.lax.scan(eliminate, in_range, (along, pivots))[1])
            return state[0] + step, state[1] - combination(matrix, step)

        first = jnp.zeros_like(right), jnp.where(scale > 0, right * scale, 0)
        return jax.lax.fori_loop(0, 1 + REFINEMENTS, refine, first)[0] * scale

    return solve
