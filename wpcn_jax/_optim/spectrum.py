"""Eigenvalues of small Hermitian matrices. Nothing here is differentiated.

A *folded* matrix is the sum of a Hermitian one's symmetric real and antisymmetric imaginary part.
It has the same norm and inner products, and is squared in half the time.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._runtime.kernels import stored
from .hermitian import on_diagonal, sum_of_products, summed, to_complex, to_parts
from .linear import diagonal
from .loops import iterate

EXACT = 0.85
"""Squaring stops within eps to this power of the top eigenvalue, relative to it."""
ROUNDING = 4
"""Units in the last place of the trace that a bound adds, for the rounding of the matrix."""
NEARLY_PURE = 0.9
"""Above this purity one eigenvalue dominates, and squaring converges quadratically."""
MOST_SWEEPS = 20
"""Of Jacobi's method, which takes about 6."""


def folded(matrix: Array) -> Array:
    return matrix[0] + matrix[1]


def unfolded(matrix: Array) -> Array:
    return jnp.stack([matrix + matrix.swapaxes(0, 1), matrix - matrix.swapaxes(0, 1)]) / 2


def _trace(matrix: Array) -> Array:
    return summed(diagonal(matrix))


def _squared_norm(matrix: Array) -> Array:
    return summed(stored(summed(matrix * matrix)))


def _squared(matrix: Array) -> tuple[Array, Array]:
    """The folded square over its trace, and that trace."""
    trace, mirrored = stored(_squared_norm(matrix)), stored(matrix.swapaxes(0, 1))
    half = stored(jnp.where(trace > 0, 0.5 / trace, 0))
    real, imaginary = stored(((matrix + mirrored) * half, (matrix - mirrored) * half))
    return stored(sum_of_products((real, matrix), (imaginary, mirrored))), trace


class Top(NamedTuple):
    """An upper bound on the top eigenvalue, and the folded projector on its space, of trace 1."""

    bound: Array
    projector: Array


def top(matrix: Array, accuracy: Array | float = 0.0) -> Top:
    """Of a folded matrix A ⪰ 0. The root of tr Aⁿ is a bound, and squaring doubles n.

    Args:
        matrix: A.
        accuracy: the relative error that the projector and the bound may have.
    """
    eps, trace = float(jnp.finfo(matrix.dtype).eps), stored(_trace(matrix))
    close = jnp.maximum(accuracy, eps**EXACT)

    def advance(state: Any, _: Array) -> tuple[Any, Array]:
        power, log_bound, root = state
        squared, purity = _squared(power)
        # The next square's error is about the square of this one's, which is 1 − purity.
        settled = (
            (purity > NEARLY_PURE) & ((1 - purity) ** 2 < close) | ~(purity > 0) | (root < close)
        )
        return (squared, log_bound + root * jnp.log(purity), root / 2), settled

    first = matrix * jnp.where(trace > 0, 1 / trace, 0), 0 * trace, jnp.full_like(trace, 0.5)
    limit = 2 - int(EXACT * math.log2(eps))
    projector, log_bound, _ = iterate(advance, first, limit, trace == 0)[0]
    return Top(trace * (jnp.exp(log_bound) + ROUNDING * eps), projector)


def bottom(matrix: Array, squarings: int) -> Array:
    """A lower bound on the lowest eigenvalue. Each squaring halves its error."""
    matrix, size = stored(folded(matrix)), matrix.shape[1]
    eye, mean = on_diagonal(size, size), _trace(matrix) / size
    # Wolkowicz and Styan: no eigenvalue lies further from the mean.
    spread = jnp.sqrt(_squared_norm(matrix - jnp.where(eye, mean, 0)) * (1 - 1 / size))
    highest, trace = stored((mean + spread, size * spread))

    flipped = (jnp.where(eye, highest, 0) - matrix) * jnp.where(trace > 0, 1 / trace, 0)

    def root(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        squared, purity = _squared(state[0])
        return squared, state[1] + state[2] * jnp.log(purity.astype(jnp.float32)), state[2] / 2

    first = flipped, jnp.zeros_like(trace, jnp.float32), jnp.float32(0.5)
    log_bound = jax.lax.fori_loop(0, squarings, root, first)[1]
    return highest - trace * jnp.exp(log_bound).astype(trace.dtype)


def _rotation(matrix: Array) -> tuple[Array, Array]:
    """The cosines and complex sines that part each row of the first half from its fellow."""
    first = np.arange(len(matrix) // 2)
    second = first + len(first)
    coupling = matrix[first, second]
    apart = (matrix[second, second] - matrix[first, first]).real / 2
    reach = jnp.abs(apart) + jnp.hypot(apart, jnp.abs(coupling))
    sign = jnp.where(reach > 0, jnp.where(apart < 0, -1, 1) / reach, 0)
    tangent = coupling * sign.astype(matrix.dtype)
    cosine = jax.lax.rsqrt(1 + jnp.abs(tangent) ** 2).astype(matrix.dtype)
    return cosine, cosine * tangent


def eigen(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues, and the eigenvectors as columns, of a matrix whose norm is about 1.

    Jacobi's method, with all rows paired off at once as in a tournament.
    """
    size, eps = matrix.shape[1], float(jnp.finfo(matrix.dtype).eps)
    even = size + size % 2
    half, eye = even // 2, on_diagonal(even, even)
    ring = np.array([*range(1, half), *range(even - 1, half - 1, -1)])
    order = np.arange(even)
    order[ring] = np.roll(ring, 1)

    def turned(columns: Array, cosine: Array, sine: Array) -> Array:
        left, right = columns[:, :half], columns[:, half:]
        both = [left * cosine - right * sine.conj(), left * sine + right * cosine]
        return jnp.concatenate(both, 1)[:, order]

    def play(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rotation = _rotation(state[0])
        mirrored = turned(state[0], *rotation).conj().swapaxes(0, 1)
        return turned(mirrored, *rotation), turned(state[1], *rotation)

    def is_diagonal(matrix: Array) -> Array:
        return ~(jnp.where(eye, 0, jnp.abs(matrix)).max((0, 1)) > eps)

    def sweep(state: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], Array]:
        state = jax.lax.fori_loop(0, even - 1, play, state)
        return state, is_diagonal(state[0])

    padded = jnp.pad(to_complex(matrix), [(0, even - size)] * 2 + [(0, 0)] * 2)
    first = padded, jnp.where(eye, 1, jnp.zeros_like(padded))
    turned_in, vectors = iterate(sweep, first, MOST_SWEEPS, is_diagonal(padded))[0]
    return diagonal(turned_in.real)[:size], to_parts(vectors[:size, :size])
