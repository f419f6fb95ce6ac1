"""Small complex matrices, as real arrays of shape ``(2, rows, columns, blocks, draws)``.

Real and imaginary parts lie apart and the draws last, so that every operation vectorises.
"""

import functools
import math
import operator
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array

from .._runtime.kernels import stored, unrolling_pays
from .linear import diagonal, less_rows
from .loops import row_numbers

UNROLLED = 16
"""A product's terms are written out up to this many, which runs four times as fast as a call."""


def _unrolled(terms: int) -> bool:
    return terms <= UNROLLED and unrolling_pays()


def added(terms: Iterable[Array]) -> Array:
    """A short sum, written out. XLA would hand a large reduction to a library."""
    return functools.reduce(operator.add, terms)


def summed(x: Array) -> Array:
    """Along the first axis."""
    return added(x) if _unrolled(len(x)) else x.sum(0)


def to_parts(z: Array) -> Array:
    return jnp.stack([z.real, z.imag])


def to_complex(x: Array) -> Array:
    return jax.lax.complex(x[0], x[1])


def on_diagonal(rows: int, columns: int) -> Array:
    """A mask for one part of a matrix."""
    return (row_numbers(rows)[:, None] == row_numbers(columns))[..., None]


def scalar(value: Array, size: int) -> Array:
    """``value``, one per block and draw, times the identity."""
    is_real = (row_numbers(2) == 0)[:, None, None, None]
    return jnp.where(is_real & on_diagonal(size, size), value, 0)


def _signs(like: Array) -> Array:
    """1 for the real part, and −1 for the imaginary one."""
    return 1 - 2 * jax.lax.broadcasted_iota(like.dtype, (2, *[1] * (like.ndim - 1)), 0)


def _mirrored(x: Array) -> Array:
    return x.swapaxes(1, 2) * _signs(x)


def adjoint(x: Array) -> Array:
    return stored(_mirrored(x))


def hermitian_part(x: Array) -> Array:
    return (x + _mirrored(x)) / 2


def times_i(x: Array) -> Array:
    return -x[::-1] * _signs(x)


def sum_of_products(*pairs: tuple[Array, Array]) -> Array:
    """Of real matrices. Each right one may have an axis of parts in front."""
    terms = pairs[0][0].shape[1]
    if _unrolled(terms):
        return added(
            left[:, k, None] * right[..., k, None, :, :, :]
            for k in range(terms)
            for left, right in pairs
        )
    if terms * pairs[0][0].shape[0] > UNROLLED**2:
        form = "iksd,...kjsd->...ijsd"
        return added(jnp.einsum(form, *pair, precision="highest") for pair in pairs)
    return added(left[:, :, None] * right[..., None, :, :, :, :] for left, right in pairs).sum(-4)


def product(left: Array, right: Array) -> Array:
    """Each entry of the factors is read many times, so they should be ``stored``."""
    return stored(sum_of_products((left[0], right), (left[1], stored(times_i(right)))))


def weighted_square(columns: Array, weights: Array | float) -> Array:
    """Σ weight·ccᴴ over the columns c."""
    return product(stored(columns * weights), adjoint(columns))


def column_products(left: Array, right: Array) -> Array:
    """The real part of each column's inner product with its fellow."""
    return stored(summed(left[0] * right[0] + left[1] * right[1]))


def inner(left: Array, right: Array) -> Array:
    """Re tr(leftᴴ·right)."""
    return summed(column_products(left, right))


def of_unit_norm(x: Array) -> Array:
    """In Frobenius' norm. A matrix without one becomes the first unit vector."""
    size = inner(x, x)
    sound = (size > 0) & (size < jnp.inf)
    first = (row_numbers(math.prod(x.shape[:3])) == 0).reshape(*x.shape[:3], 1, 1).astype(x.dtype)
    return jnp.where(sound, x * jax.lax.rsqrt(jnp.where(sound, size, 1)), first)


def cholesky(matrix: Array) -> tuple[Array, Array]:
    """U and U⁻ᴴ, where UᴴU is the matrix. A pivot lost to rounding leaves a row of 0 in both."""
    size = matrix.shape[1]
    noise = jnp.finfo(matrix.dtype).eps * diagonal(matrix[0])
    beside = stored(jnp.concatenate([matrix, scalar(jnp.ones_like(noise[0]), size)], 2))

    def eliminate(k: Array, both: Array) -> Array:
        above = stored(both[:, :, k])
        row = less_rows(beside[:, k], both.swapaxes(0, 1), above[0])
        row = stored(less_rows(row, times_i(both).swapaxes(0, 1), -above[1]))
        row *= stored(jnp.where(row[0, k] > noise[k], jax.lax.rsqrt(row[0, k]), 0))
        return jax.lax.dynamic_update_index_in_dim(both, row, k, 1)

    both = jax.lax.fori_loop(0, size, eliminate, jnp.zeros_like(beside))
    return stored((both[:, :, :size], both[:, :, size:]))
