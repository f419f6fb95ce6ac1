"""The beams' share of the optimality conditions: S·V = 0, with S = νI − Σ μ·aaᴴ.

In S's eigenvectors the change of V has two parts. A row with a positive eigenvalue follows the
change of the prices, and is eliminated. The *level* rows, of the top eigenspace, are held by
nothing but the users' balances, and in return keep the top eigenvalue repeated. At most K
combinations of them reach a user, and those join the unknowns of the solver of real devices.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._optim.hermitian import adjoint, column_products, inner, product, times_i, weighted_square
from ..._optim.linear import combination, orthonormalise
from ..._optim.span import basis_of, coordinates
from ..._optim.spectrum import eigen
from ..._runtime.kernels import stored
from ..devices import conditions
from ..devices.allocation import Point, on_time
from ..devices.conditions import Active
from ..devices.problem import Problem, Task, aimed

SURELY_LEVEL, NEVER_LEVEL = 0.45, 1 / 5
"""Powers of eps. An eigenvalue of S/ν between them is 0 if its beam's share of energy is more."""
LEAST_REACH = 1 / 4
"""A combination that moves a user's harvest by less than eps to this power of it is a tie."""


class _Frame(NamedTuple):
    """The eigenvectors of S in the channels' span, its eigenvalues over ν, and ν."""

    vectors: Array
    slack: Array
    price: Array


def _frame(directions: Array, weights: Array) -> _Frame:
    basis, total = basis_of(directions), weights.sum(0)
    within = (directions if basis is None else coordinates(basis, directions))[:, :, :, None]
    values, vectors = eigen(weighted_square(within, weights / jnp.where(total > 0, total, 1)))
    most = values.max(0)
    vectors = vectors if basis is None else product(basis, vectors)
    return _Frame(vectors, (most - values) / jnp.where(most > 0, most, 1), most * total)


def _reach(directions: Array, beams: Array) -> tuple[Array, Array]:
    """``(K, *beams.shape)`` the gradient of |Vᴴd|²/‖V‖² for each direction d; and that share."""
    size = inner(beams, beams)
    size = jnp.where(size > 0, size, 1)
    seen = product(adjoint(directions), beams)
    share = (seen * seen).sum((0, 2)) / size
    own, seen = jnp.moveaxis(directions, 2, 0)[:, :, :, None], seen[:, :, None]
    seen, turned = (jnp.moveaxis(x, 1, 0) for x in (seen, times_i(seen)))
    outer = own[:, :1] * seen + own[:, 1:] * turned
    return 2 * (outer - share[:, None, None, None] * beams) / size, share


def inverse(
    channels: Array, heard: Array, task: Task, problem: Problem, active: Active, point: Point
) -> Callable[[Array], Array]:
    """``devices.conditions.inverse``, with the beams last among the unknowns."""
    assert point.beams is not None
    eps, draws = float(jnp.finfo(point.power.dtype).eps), point.power.shape[-1]
    vectors, slack, price = _frame(channels, heard * point.prices.energy[:, None])
    energy = (on_time(task, point.time) * point.power)[: len(price)]
    matters = energy * price > 0
    fixed = active._replace(free=active.free._replace(beams=None))
    matrix, scale, users = conditions.jacobian(
        task, fixed, aimed(problem, point.beams), point._replace(beams=None)
    )
    heard = jnp.where(matters & (scale[users, None] > 0), heard, 0)
    per_energy, per_price = (jnp.where(matters, 1 / x, 0) for x in (energy, 2 * price))

    directions = product(adjoint(vectors), channels[:, :, :, None])
    beams = product(adjoint(vectors), point.beams)
    relative_energy = jnp.where(matters, energy / energy.max(0), 0)
    shares = column_products(*[beams.swapaxes(1, 2)] * 2) * relative_energy
    level = (slack < jnp.clip(shares, eps**SURELY_LEVEL, eps**NEVER_LEVEL))[:, None]
    inverse_pivot = jnp.where(level, 0, inner(beams, beams) * per_price / slack[:, None])

    def as_rows(reach: Array, factor: Array) -> Array:
        return (reach * factor[:, None, None, None]).reshape(len(reach), -1, draws)

    follows = as_rows(jnp.where(level, 0, _reach(directions, beams)[0]), heard)
    reach, share = _reach(*(jnp.where(level, x, 0) for x in (directions, beams)))
    # Weighted by its energy, a slot that holds a trace of the barrier takes no share of a tie.
    usual = (heard * energy * jnp.sqrt(share)).max(1)
    rows = as_rows(reach, heard * energy / jnp.where(usual > 0, usual, 1)[:, None])
    coupling, combinations, _ = orthonormalise(rows, eps**LEAST_REACH)

    def flat(x: Array) -> Array:
        return jnp.broadcast_to(x, beams.shape).reshape(-1, draws)

    own, count = len(scale), len(heard)
    placed, added = (users.start, own + count - users.stop), (own, 0)
    relative = follows * scale[users, None]
    schur = jnp.einsum(
        "ind,knd->ikd", relative * flat(inverse_pivot * energy), relative, precision="highest"
    )
    coupling = jnp.pad(
        coupling.swapaxes(0, 1) * (usual * scale[users])[:, None], [placed, added, (0, 0)]
    )
    matrix = jnp.pad(matrix, [(0, count), (0, count), (0, 0)]) + coupling + coupling.swapaxes(0, 1)
    matrix += jnp.pad(schur, [placed, placed, (0, 0)])
    kept = (combinations != 0).any(1).astype(scale.dtype)
    reduced = conditions.solver(matrix, jnp.concatenate([scale, kept]), users)
    by_entry = stored([x.swapaxes(0, 1) for x in (follows, combinations)])

    def solve(right: Array) -> Array:
        on_beams = right[own:].reshape(point.beams.shape)  # type: ignore[union-attr]
        within = product(adjoint(vectors), on_beams)
        reduced_right = combination(by_entry[0], stored(flat(inverse_pivot * within)))
        held = combination(by_entry[1], flat(within))
        found = reduced(
            jnp.concatenate([right[:own], held]) + jnp.pad(reduced_right, [placed, (0, 0)])
        )
        followed = combination(follows, found[users]).reshape(beams.shape)
        mixed = combination(combinations, found[own:]).reshape(beams.shape)
        change = product(vectors, inverse_pivot * (followed - per_energy * within) + mixed)
        if vectors.shape[1] > vectors.shape[2]:  # Outside the span, S is ν.
            change -= (on_beams - product(vectors, within)) * (per_energy * per_price)
        return jnp.concatenate([found[:own], change.reshape(-1, draws)])

    return solve
