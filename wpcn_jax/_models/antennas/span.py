"""With more antennas than users, the best beams lie in the span of the users' channels."""

import jax
import jax.numpy as jnp
from jax import Array

from ..._optim.loops import row_numbers
from .matrices import on_diagonal, to_complex, to_parts


def _reflected(normal: Array, columns: Array) -> Array:
    return columns - 2 * normal[:, None] * (normal.conj()[:, None] * columns).sum(0)


def basis_of(directions: Array) -> Array | None:
    """K orthonormal columns that span K unit vectors, or ``None`` if they have no more rows.

    Householder's reflections need no decision on the rank, so parallel channels are no special
    case.
    """
    _, antennas, users, _ = directions.shape
    if antennas <= users:
        return None
    rows, columns = row_numbers(antennas), to_complex(directions)
    negligible = float(jnp.finfo(directions.dtype).eps) ** 2

    def reduce(columns: Array, k: Array) -> tuple[Array, Array]:
        rest = jnp.where(rows >= k, columns[:, k], 0)
        length, lead = jnp.sqrt((jnp.abs(rest) ** 2).sum(0)), jnp.abs(rest[k])
        phase = jnp.where(lead > negligible**1.25, rest[k] / lead.astype(rest.dtype), 1)
        scale = jnp.where(length > negligible, jax.lax.rsqrt(2 * length * (length + lead)), 0)
        normal = rest + jnp.where(rows == k, phase * length.astype(rest.dtype), 0)
        normal *= scale.astype(rest.dtype)
        return _reflected(normal, columns), normal

    normals = jax.lax.scan(reduce, columns, row_numbers(users)[:, 0])[1]
    first = jnp.where(on_diagonal(antennas, users)[..., 0], 1, jnp.zeros_like(columns))
    basis = jax.lax.scan(
        lambda x, normal: (_reflected(normal, x), None), first, normals, reverse=True
    )
    return to_parts(basis[0])[:, :, :, None]
