"""Optimality conditions as a linear system: Newton steps and implicit derivatives.

Each user has a few unknowns, tied to the others only through some sums and a few shared unknowns.
The system is then solved in O(K). No iteration is ever differentiated.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._runtime.kernels import stored
from .linear import adjugate, dot, solve_small

Unknowns = tuple[list[Array], list[Array]]
"""One list over each user's unknowns or equations, and one over those that they share."""
Linear = Callable[[Unknowns], Unknowns]


def _partials(function: Callable[[list[Array]], Any], at: list[Array]) -> tuple[Any, list[Any]]:
    """The value of an elementwise function, and its derivative in each argument."""

    def along(i: int) -> tuple[Any, Any]:
        return jax.jvp(
            lambda x: function([*at[:i], x, *at[i + 1 :]]), (at[i],), (jnp.ones_like(at[i]),)
        )

    values, slopes = zip(*map(along, range(len(at))), strict=True)
    return values[0], list(slopes)


def _softened_inverse(
    block: list[list[Array]], softening: Mapping[int, Array]
) -> list[list[Array]]:
    """Each user's block inverted, with the pivots of some unknowns kept from vanishing."""
    for i, least in softening.items():
        row = [column[i] for column in adjugate(block)]
        pivot = dot(block[i], row) / jnp.where(row[i] == 0, 1, row[i])
        block[i][i] += jnp.where(pivot < 0, -1, 1) * jnp.maximum(least - jnp.abs(pivot), 0)
    cofactors = adjugate(block)
    determinant = dot(block[0], [row[0] for row in cofactors])
    determinant = jnp.where(determinant == 0, jnp.inf, determinant)
    return [[entry / determinant for entry in row] for row in cofactors]


def linearise(
    per_user: Callable[[Unknowns], tuple[list[Array], list[Array]]],
    joint: Callable[[list[Array], list[Array]], list[Array]],
    at: Unknowns,
    softening: Mapping[int, Array],
    tie: Callable[[list[Array]], list[Array]],
) -> tuple[Unknowns, Linear]:
    """The residuals at a point, and the linear map that inverts their Jacobian.

    Args:
        per_user: gives each user's residuals, and what it adds to the sums.
        joint: gives the shared residuals, from the shared unknowns and those sums.
        at: the point. A user has at most three unknowns.
        softening: the least pivot of those unknowns that only the shared equations may fix.
        tie: makes users whose unknowns can be traded freely move together.
    """
    own, shared = at
    mine, ours = len(own), len(shared)
    (own_residuals, added), local = _partials(
        lambda x: per_user((x[:mine], x[mine:])), own + shared
    )
    local, sums = stored(local), [x.sum(0) for x in added]
    shared_residuals, outer = _partials(lambda x: joint(x[:ours], x[ours:]), shared + sums)
    block = [[local[j][0][i] for j in range(mine)] for i in range(mine)]
    inverse = _softened_inverse(block, softening)

    def effect(step: list[Array]) -> list[Array]:
        """How the users' steps move the shared equations."""
        moved = [dot([local[j][1][m] for j in range(mine)], step).sum(0) for m in range(len(sums))]
        return [dot([column[i] for column in outer[ours:]], moved) for i in range(ours)]

    follow = [[dot(row, local[mine + j][0]) for row in inverse] for j in range(ours)]
    follow = stored(follow)
    columns = [
        [x - y for x, y in zip(outer[j], effect(follow[j]), strict=True)] for j in range(ours)
    ]
    reduced = stored(list(zip(*columns, strict=True)))

    def solve(right: Unknowns) -> Unknowns:
        step = stored(tie([dot(row, right[0]) for row in inverse]))
        rest = [x - y for x, y in zip(right[1], effect(step), strict=True)]
        prices = stored(solve_small(reduced, rest, pivot=True))
        return [step[i] - dot([f[i] for f in follow], prices) for i in range(mine)], prices

    return (own_residuals, shared_residuals), solve


def _refined(solve: Linear, apply: Linear, right: Unknowns) -> Unknowns:
    """Invert ``apply``. In float32 the softening in ``solve`` shows, so it takes a second pass."""
    first = solve(right)
    if right[1][0].dtype == jnp.float64:
        return first
    return jax.tree.map(jnp.add, first, solve(jax.tree.map(jnp.subtract, right, apply(first))))


def implicit_tangent(
    residuals: Callable[[Unknowns], Unknowns], at: Unknowns, drift: Unknowns, solve: Linear
) -> Unknowns:
    """How the unknowns must move for ``residuals`` to stay 0, when the data moves it by ``drift``.

    ``solve`` inverts the Jacobian, perhaps roughly, and is not differentiated: higher derivatives
    come from ``residuals``.
    """
    # JAX transposes the solve only if every part of its right side depends on the tangents. This
    # makes it so on paper, and the compiler removes it.
    anchor = sum(x[0] for x in drift[0]) + sum(drift[1])
    return jax.lax.custom_linear_solve(
        lambda x: jax.jvp(residuals, (at,), (x,))[1],
        jax.tree.map(lambda x: jnp.where(False, anchor, -x), drift),
        functools.partial(_refined, solve),
        functools.partial(_refined, lambda x: jax.linear_transpose(solve, x)(x)[0]),
    )
