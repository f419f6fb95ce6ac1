"""Starts for a local search: the centre, then corners and random points of the ranges.

An allocation's local optima differ in which of its entries are 0. Starts inside the ranges all lead
to the few in which none is, so most starts are corners, with few entries at their upper ends.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..hermitian import on_diagonal
from ..linear import diagonal
from ..matrix_inequalities import Blocks

OFF_CENTRE = 0.05
"""The share of a random point in the first start. A centre is often a saddle, by symmetry."""
INTERIOR = 3
"""One start in so many is no corner."""
TURNS = 6
"""In so many corners, the entries of each array take turns at their upper ends."""
HIGH = 0.35
"""The share of the entries that are there in the other corners."""
NEAR = 0.002
"""The most that a corner is from the ends, as a share of the range."""
CORRELATION = 0.9
"""Between the entries of a covariance, after the first start. Below 1 it is positive definite."""


def start(
    number: Array,
    centre: Array,
    ranges: tuple[Array, Array],
    shift: Array,
    places: np.ndarray,
    covariances: Blocks,
) -> Array:
    """``shift`` seeds each entry with a number in [0, 1). ``places`` are those in their arrays."""
    # Each entry follows two sequences of its own, which fill [0, 1) evenly.
    strides = np.random.default_rng(0).random((2, len(centre), 1)).astype(centre.dtype)
    share, lot = (shift + (number + 1).astype(centre.dtype) * strides) % 1
    (lower, upper), corner = ranges, number - 1 - number // INTERIOR
    high = jnp.where(
        corner < TURNS, (places % TURNS).astype(np.int32)[:, None] == corner, lot < HIGH
    )
    at_corner = (number % INTERIOR != 0) & (lower >= 0)  # A phase or a position has no use for one.
    share = jnp.where(at_corner, jnp.where(high, 1 - NEAR * share, NEAR * share), share)
    x = lower + share * (upper - lower)
    x = jnp.where(number == 0, centre + OFF_CENTRE * (x - centre), x)
    correlation = (number > 0).astype(x.dtype) * CORRELATION
    pairs = zip(covariances.split(x), covariances.split(2 * np.pi * lot), strict=True)
    return covariances.placed([_steered(y, angles[0], correlation) for y, angles in pairs], x)


def _steered(matrices: Array, phases: Array, correlation: Array) -> Array:
    """Folded semidefinite matrices with the same diagonals, which point along these phases."""
    roots, apart = jnp.sqrt(jnp.maximum(diagonal(matrices), 0)), phases[:, None] - phases
    off_diagonal = correlation * roots[:, None] * roots * (jnp.cos(apart) + jnp.sin(apart))
    return jnp.where(on_diagonal(*matrices.shape[:2]), matrices, off_diagonal)
