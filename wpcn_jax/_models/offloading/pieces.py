"""Sums over the users whose threshold a variable has passed, on each piece between thresholds."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

SORTED_FROM = 200
"""Below this many thresholds, comparing all pairs is faster than sorting: it vectorises."""
UNROLL = 4
"""Thresholds added in one pass over the sums. More gain nothing, and take longer to compile."""


class Pieces(NamedTuple):
    """A row for each piece, in no set order. Equal thresholds give empty or repeated pieces.

    Attributes:
        start: the threshold below it, or ``-inf``.
        end: the threshold above it, or ``inf``.
        passed: sums over the thresholds below.
        ahead: sums over the others. They are no differences, which could cancel.
    """

    start: Array
    end: Array
    passed: list[Array]
    ahead: list[Array]


def cut_at(thresholds: Array, passed: Sequence[Array], ahead: Sequence[Array]) -> Pieces:
    """The pieces of the line. The terms of each sum have the shape of ``thresholds``."""
    cut = _by_sorting if len(thresholds) >= SORTED_FROM else _by_pairs
    return cut(thresholds, passed, ahead)


def _padded(rows: Array, value: float, *, first: bool = False) -> Array:
    return jnp.pad(rows, ((int(first), int(not first)), (0, 0)), constant_values=value)


def _by_pairs(thresholds: Array, passed: Sequence[Array], ahead: Sequence[Array]) -> Pieces:
    end = _padded(thresholds, jnp.inf)

    def add(row: Array, sums: tuple) -> tuple:
        start, below, above = sums
        threshold = end[row]  # Not from a second copy, which a compiler may round differently.
        behind = threshold < end
        return (
            jnp.where(behind, jnp.maximum(start, threshold), start),
            [x + jnp.where(behind, term[row], 0) for x, term in zip(below, passed, strict=True)],
            [x + jnp.where(behind, 0, term[row]) for x, term in zip(above, ahead, strict=True)],
        )

    zero = jnp.zeros_like(end)
    first = (zero - jnp.inf, [zero] * len(passed), [zero] * len(ahead))
    start, below, above = jax.lax.fori_loop(0, len(thresholds), add, first, unroll=UNROLL)
    return Pieces(start, end, below, above)


def _by_sorting(thresholds: Array, passed: Sequence[Array], ahead: Sequence[Array]) -> Pieces:
    thresholds, *terms = jax.lax.sort((thresholds, *passed, *ahead), dimension=0)
    return Pieces(
        _padded(thresholds, -jnp.inf, first=True),
        _padded(thresholds, jnp.inf),
        [_padded(jax.lax.cumsum(x), 0, first=True) for x in terms[: len(passed)]],
        [_padded(jax.lax.cumsum(x, reverse=True), 0) for x in terms[len(passed) :]],
    )
