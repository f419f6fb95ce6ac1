"""Small complex matrices, as real arrays of shape ``(2, rows, columns, slots, draws)``.

Real and imaginary parts lie apart and the draws last, so that every operation vectorises.
"""

import functools
import operator
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array

from ..._engine.kernels import stored
from ..._engine.loops import row_numbers

UNROLLED = 16
"""A product's terms are written out up to this many, which runs four times as fast as a call."""


def added(terms: Iterable[Array]) -> Array:
    """A short sum, written out. XLA would hand a large reduction to a library."""
    return functools.reduce(operator.add, terms)


def summed(x: Array) -> Array:
    """Along the first axis."""
    return added(x) if len(x) <= UNROLLED else x.sum(0)


def to_parts(z: Array) -> Array:
    return jnp.stack([z.real, z.imag])


def to_complex(x: Array) -> Array:
    return jax.lax.complex(x[0], x[1])


def on_diagonal(rows: int, columns: int) -> Array:
    """A mask for one part of a matrix."""
    return (row_numbers(rows)[:, None] == row_numbers(columns))[..., None]


def scalar(value: Array, size: int) -> Array:
    """``value``, one per slot and draw, times the identity."""
    is_real = (row_numbers(2) == 0)[:, None, None, None]
    return jnp.where(is_real & on_diagonal(size, size), value, 0)


def adjoint(x: Array) -> Array:
    return jnp.stack([x[0], -x[1]]).swapaxes(1, 2)


def hermitian_part(x: Array) -> Array:
    return (x + adjoint(x)) / 2


def times_i(x: Array) -> Array:
    return jnp.stack([-x[1], x[0]])


def real_product(left: Array, right: Array) -> Array:
    """Of matrices with one part."""
    if len(right) > UNROLLED:
        return jnp.einsum("ik...,kj...->ij...", left, right, precision="highest")
    return added(left[:, k, None] * row for k, row in enumerate(right))


def product(left: Array, right: Array) -> Array:
    left, right = stored((left, right))
    if left.shape[2] > UNROLLED:
        both = to_complex(left), to_complex(right)
        return to_parts(jnp.einsum("ik...,kj...->ij...", *both, precision="highest"))
    turned = stored(times_i(right))
    return stored(
        added(
            left[0, :, k, None] * right[:, None, k] + left[1, :, k, None] * turned[:, None, k]
            for k in range(left.shape[2])
        )
    )


def column_products(left: Array, right: Array) -> Array:
    """The real part of each column's inner product with its fellow."""
    return stored(summed(stored(left[0] * right[0] + left[1] * right[1])))


def inner(left: Array, right: Array) -> Array:
    """Re tr(leftᴴ·right)."""
    return column_products(left, right).sum(0)


def of_unit_norm(x: Array) -> Array:
    """In Frobenius' norm. A matrix without one becomes the first unit vector."""
    size = inner(x, x)
    sound = (size > 0) & (size < jnp.inf)
    first = jnp.zeros((*x.shape[:3], 1, 1), x.dtype).at[0, 0, 0].set(1)
    return jnp.where(sound, x * jax.lax.rsqrt(jnp.where(sound, size, 1)), first)


def cholesky(matrix: Array) -> tuple[Array, Array]:
    """U and U⁻ᴴ, where UᴴU is the matrix. A pivot lost to rounding leaves a row of 0 in both."""
    size = matrix.shape[1]
    rows = row_numbers(size)[:, None, None]
    noise = jnp.finfo(matrix.dtype).eps * jnp.where(on_diagonal(size, size), matrix[0], 0).sum(0)

    def eliminate(k: Array, both: Array) -> Array:
        pivot = both[0, k, k]
        row = stored(both[:, k] * stored(jnp.where(pivot > noise[k], jax.lax.rsqrt(pivot), 0)))
        below = stored(jnp.where(rows > k, row[:, :size, None], 0))
        row, turned = row[:, None], stored(times_i(row))[:, None]
        return jnp.where(rows == k, row, both - below[0] * row + below[1] * turned)

    beside = jnp.concatenate([matrix, scalar(jnp.ones_like(noise[0]), size)], 2)
    both = jax.lax.fori_loop(0, size, eliminate, beside)
    return both[:, :, :size], both[:, :, size:]
