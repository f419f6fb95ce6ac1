"""Newton's system for many blocks of a few unknowns, tied together by a few shared ones.

Its matrix is an arrowhead [[A, B], [C, D]] with a block-diagonal A. Eliminating the blocks leaves
the small Schur complement D − C·A⁻¹·B, so a solve is linear in the number of blocks.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._runtime.kernels import stored
from .linear import adjugate, dot, solve_small

Unknowns = tuple[list[Array], list[Array]]
"""One list over each block's unknowns or equations, and one over those that they share."""
Linear = Callable[[Unknowns], Unknowns]


def _partials(function: Callable[[list[Array]], Any], at: list[Array]) -> tuple[Any, list[Any]]:
    """The value of an elementwise function, and its derivative in each argument."""

    def along(i: int) -> tuple[Any, Any]:
        return jax.jvp(
            lambda x: function([*at[:i], x, *at[i + 1 :]]), (at[i],), (jnp.ones_like(at[i]),)
        )

    values, slopes = zip(*map(along, range(len(at))), strict=True)
    return values[0], list(slopes)


def _regularised_inverse(
    block: list[list[Array]], regularisation: Mapping[int, Array]
) -> list[list[Array]]:
    """Each block inverted, with the pivots of some unknowns kept from vanishing."""
    for i, least in regularisation.items():
        row = [column[i] for column in adjugate(block)]
        pivot = dot(block[i], row) / jnp.where(row[i] == 0, 1, row[i])
        block[i][i] += jnp.where(pivot < 0, -1, 1) * jnp.maximum(least - jnp.abs(pivot), 0)
    cofactors = adjugate(block)
    determinant = dot(block[0], [row[0] for row in cofactors])
    determinant = jnp.where(determinant == 0, jnp.inf, determinant)
    return [[entry / determinant for entry in row] for row in cofactors]


def linearise(
    per_block: Callable[[Unknowns], tuple[list[Array], list[Array]]],
    joint: Callable[[list[Array], list[Array]], list[Array]],
    at: Unknowns,
    regularisation: Mapping[int, Array],
    tie: Callable[[list[Array]], list[Array]],
) -> tuple[Unknowns, Linear]:
    """The residuals at a point, and the linear map that inverts their Jacobian.

    Args:
        per_block: gives each block's residuals, and what it adds to the sums.
        joint: gives the shared residuals, from the shared unknowns and those sums.
        at: the point. A block has at most three unknowns.
        regularisation: the least pivot of those unknowns that only the shared equations may fix.
        tie: makes blocks whose unknowns can be traded freely move together.
    """
    own, shared = at
    mine, ours = len(own), len(shared)
    (own_residuals, added), local = _partials(
        lambda x: per_block((x[:mine], x[mine:])), own + shared
    )
    local, sums = stored(local), [x.sum(0) for x in added]
    shared_residuals, outer = _partials(lambda x: joint(x[:ours], x[ours:]), shared + sums)
    block = [[local[j][0][i] for j in range(mine)] for i in range(mine)]
    inverse = _regularised_inverse(block, regularisation)

    def effect(step: list[Array]) -> list[Array]:
        """How the blocks' steps move the shared equations."""
        moved = [dot([local[j][1][m] for j in range(mine)], step).sum(0) for m in range(len(sums))]
        return [dot([column[i] for column in outer[ours:]], moved) for i in range(ours)]

    follow = [[dot(row, local[mine + j][0]) for row in inverse] for j in range(ours)]
    follow = stored(follow)
    columns = [
        [x - y for x, y in zip(outer[j], effect(follow[j]), strict=True)] for j in range(ours)
    ]
    schur = stored(list(zip(*columns, strict=True)))

    def solve(right: Unknowns) -> Unknowns:
        step = stored(tie([dot(row, right[0]) for row in inverse]))
        rest = [x - y for x, y in zip(right[1], effect(step), strict=True)]
        shared_step = stored(solve_small(schur, rest, pivot=True))
        return [
            step[i] - dot([f[i] for f in follow], shared_step) for i in range(mine)
        ], shared_step

    return (own_residuals, shared_residuals), solve
