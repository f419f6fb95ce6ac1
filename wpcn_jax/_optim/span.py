"""An orthonormal basis for the span of a few long complex vectors."""

import jax
import jax.numpy as jnp
from jax import Array

from .hermitian import adjoint, on_diagonal, product, to_complex, to_parts
from .loops import row_numbers


def _reflected(normal: Array, columns: Array) -> Array:
    return columns - 2 * normal[:, None] * (normal.conj()[:, None] * columns).sum(0)


def basis_of(directions: Array) -> Array | None:
    """K orthonormal columns that span K unit vectors, or ``None`` if they have no more rows.

    Householder's reflections need no decision on the rank, so parallel vectors are no special
    case.
    """
    _, size, count, _ = directions.shape
    if size <= count:
        return None
    rows, columns = row_numbers(size), to_complex(directions)
    negligible = float(jnp.finfo(directions.dtype).eps) ** 2

    def reduce(columns: Array, k: Array) -> tuple[Array, Array]:
        rest = jnp.where(rows >= k, columns[:, k], 0)
        length, lead = jnp.sqrt((jnp.abs(rest) ** 2).sum(0)), jnp.abs(rest[k])
        phase = jnp.where(lead > negligible**1.25, rest[k] / lead.astype(rest.dtype), 1)
        scale = jnp.where(length > negligible, jax.lax.rsqrt(2 * length * (length + lead)), 0)
        normal = rest + jnp.where(rows == k, phase * length.astype(rest.dtype), 0)
        normal *= scale.astype(rest.dtype)
        return _reflected(normal, columns), normal

    normals = jax.lax.scan(reduce, columns, row_numbers(count)[:, 0])[1]
    first = jnp.where(on_diagonal(size, count)[..., 0], 1, jnp.zeros_like(columns))
    basis = jax.lax.scan(
        lambda x, normal: (_reflected(normal, x), None), first, normals, reverse=True
    )
    return to_parts(basis[0])[:, :, :, None]


def coordinates(basis: Array, vectors: Array) -> Array:
    """Of vectors in the span of ``basis``."""
    return product(adjoint(basis), vectors[:, :, :, None])[:, :, :, 0]
