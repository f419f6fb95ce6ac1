"""Derivatives of what a search found, from the conditions that hold at an optimum.

The limits that bind at the point are held as equations, and the Lagrangian's gradient is held
constant. No iterate is stored. A user's objective may tie any slots together, so the system is
dense. With two unknowns for each of perhaps hundreds of users, it is left to LAPACK.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import lu_factor, lu_solve

from .._core.numerics import ratio
from .._optim.implicit import tangent
from .._physics.fields import mask_draws
from .._physics.network import Network
from .._physics.solution import score
from ._absorbing import absorbing, partial_in_moved
from ._feasible import Wedges, just_inside, power_limits, to_allocation, wedges_for, with_slope_of
from ._goals import Goal
from ._metric import relative_slope, sensitivity, step_scale
from ._nearest import Piece, priced_piece
from ._plan import Plan

MOVING = ("tau", "energy", "power", "rates", "value")
"""The fields of a ``Solution`` that have derivatives."""
_SYSTEM_NUMBERS = 2**21
"""Matrix entries of the draws that are differentiated together, which bounds the memory."""
_LONGEST_STRETCH = 100.0
"""Of the step in energy that tells which limits bind. More would take small energies for 0."""
_DAMPING = 2 / 3
"""eps to this power is added to the curvature, so that a tie does not make the system singular."""


class Found(NamedTuple):
    """A search's answer. Draws that are not ``sound`` have derivatives of 0."""

    point: Array
    multipliers: Array | None
    sound: Array


class _Data(NamedTuple):
    network: Network
    constants: Any


class _Unknowns(NamedTuple):
    """The Lagrangian's variables, for the least of some terms over a face of the feasible set.

    Attributes:
        along: each slot's time, or its place on the edge of highest power.
        energy: its energy, where that is free.
        prices: of the two budgets.
        shares: the terms' multipliers, which sum to 1.
        least: the multiplier of that sum.
    """

    along: Array
    energy: Array
    prices: Array
    shares: Array
    least: Array


class _Face(NamedTuple):
    """What is read from the point, and then held fixed.

    Attributes:
        free: which unknowns can move.
        sizes: the scale of each.
        unit: the scale of the terms.
    """

    point: Array
    piece: Piece
    free: _Unknowns
    sizes: _Unknowns
    unit: Array


def _problem(plan: Plan, data: _Data) -> tuple[Goal, Wedges]:
    network = data.network
    wedges = wedges_for(jax.lax.stop_gradient(network.p_avg), power_limits(network, plan.protocol))
    return Goal(network, plan.protocol, plan.objective, data.constants), wedges


def _shares(goal: Goal, point: Array, multipliers: Array | None) -> Array:
    """The terms' multipliers, or 0 for an inactive one: below its slack times its user's time."""
    if multipliers is None:
        return jnp.ones(1, point.dtype)
    counted, shares = goal.needs_time()[1:], jnp.exp(multipliers)
    terms = jnp.where(counted, goal.terms(point), jnp.inf)
    binds = shares > (terms - terms.min()) * point[0, 1:]
    # Under half duplex a slot serves one user, and ideal users gain from any time that it spares.
    binds |= goal.protocol == "hd" and not goal.network.device_fields
    shares = jnp.where(counted & binds, shares, 0)
    return shares / jnp.where(counted.any(), shares.sum(), 1)


def _read_face(plan: Plan, data: _Data, found: Found) -> tuple[_Unknowns, _Face]:
    """A limit binds if a projected step would end on it. The point need only be near it."""
    (goal, wedges), point = _problem(plan, data), found.point
    inside = just_inside(wedges, point)
    shares = _shares(goal, inside, found.multipliers)
    gradient = jax.grad(lambda x: (shares * goal.terms(x)).sum())(inside)
    gradient = gradient.at[1].set(jnp.where(wedges.rise > 0, gradient[1], 0))
    unit, scale = sensitivity(wedges, point, gradient), step_scale(wedges, point, goal.needs_time())
    slope = relative_slope(wedges, gradient, unit)
    ahead = priced_piece(wedges, point + scale * slope, scale)[0]
    # Of two slots that nearly tie, one may still be creeping to a limit. A step as long as the root
    # of the plain one takes it there, and vanishes at an optimum all the same.
    stretch = jnp.clip(jax.lax.rsqrt(jnp.abs(ahead - point).max()), 1, _LONGEST_STRETCH)
    longer = scale.at[1].multiply(stretch)
    _, piece, prices = priced_piece(wedges, point + longer * slope, longer)
    edge = jnp.stack([wedges.run, wedges.rise])
    along = jnp.where(piece.on_edge, (edge * point).sum(0) / (edge**2).sum(0), point[0])
    along_scale = jnp.where(piece.on_edge, 1 / (edge**2 / scale).sum(0), scale[0])
    one = jnp.ones_like(unit)
    at = _Unknowns(along, point[1], prices, shares, one)
    moves = piece.free_time | piece.on_edge
    free = _Unknowns(moves, piece.free_energy, prices > 0, shares > 0, (shares > 0).any())
    sizes = _Unknowns(along_scale, scale[1], one + 0 * prices, jnp.ones_like(shares), one)
    return at, _Face(point, piece, free, jax.tree.map(jnp.sqrt, sizes), unit)


def _point(p_avg: Array, wedges: Wedges, at: _Unknowns, face: _Face) -> Array:
    """The unknowns stay in a fixed unit of energy, so a budget that does not bind has no slope."""
    piece, p_avg = face.piece, jnp.where(p_avg > 0, p_avg, 1)
    along = jnp.where(piece.on_edge, at.along, 0)
    tau = jnp.where(piece.free_time, at.along, wedges.run * along)
    energy = jnp.where(piece.free_energy, at.energy, wedges.rise * along)
    energy *= ratio(jax.lax.stop_gradient(p_avg), p_avg)
    return with_slope_of(face.point, jnp.stack([tau, energy]))


def _lagrangian(plan: Plan, at: _Unknowns, data: _Data, face: _Face) -> Array:
    goal, wedges = _problem(plan, data)
    point = _point(data.network.p_avg, wedges, at, face)
    terms = goal.terms(just_inside(jax.lax.stop_gradient(wedges), point)) / face.unit
    rise = (at.shares * (terms - jax.lax.stop_gradient(terms))).sum()
    return rise - (at.prices * (point.sum(1) - 1)).sum() - at.least * (at.shares.sum() - 1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _stationary(plan: Plan, at: _Unknowns, data: _Data, face: _Face) -> _Unknowns:
    """``at``, moving with the data so that the Lagrangian's gradient does not."""
    return at


def _stationary_tangent(plan: Plan, given: Any, tangents: Any) -> tuple[_Unknowns, _Unknowns]:
    at, (_, data, face) = _stationary(plan, *given), given
    flat, unravel = ravel_pytree(at)
    free, sizes = (jnp.hstack(x) for x in (face.free, face.sizes))

    @absorbing
    def residuals(flat: Array, data: _Data, face: _Face) -> Array:
        return jnp.hstack(jax.grad(_lagrangian, 1)(plan, unravel(flat), data, face))

    of_data, moving, moved = partial_in_moved(
        lambda x: residuals(flat, x, face), [data], [tangents[1]]
    )
    drift, fixed = jax.jvp(of_data, (moving,), (moved,))[1], jax.lax.stop_gradient((flat, data))
    curvature = sizes[:, None] * jax.jacrev(residuals)(*fixed, face) * sizes[None]
    is_slot = jnp.arange(len(flat)) < 2 * len(at.along)
    damping = jnp.where(is_slot, -1, 1).astype(flat.dtype) * jnp.finfo(flat.dtype).eps ** _DAMPING
    system = jnp.where(free[:, None] & free[None], curvature, 0)
    factors = lu_factor(system + jnp.diag(jnp.where(free, damping, 1)))

    def solve(right: Array) -> Array:
        return jnp.where(free, sizes * lu_solve(factors, jnp.where(free, sizes * right, 0)), 0)

    return at, unravel(
        tangent(lambda x: residuals(x, data, face), flat, drift, solve, symmetric=True)
    )


_stationary.defjvp(_stationary_tangent, symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _height(plan: Plan, at: _Unknowns, data: _Data, face: _Face) -> Array:
    """How far the optimum has risen: 0, with the slope that the envelope theorem gives."""
    return jnp.zeros_like(face.unit)


def _height_tangent(plan: Plan, given: Any, tangents: Any) -> tuple[Array, Array]:
    at, data, face = given
    lagrangian = absorbing(functools.partial(_lagrangian, plan))
    of_data, moving, moved = partial_in_moved(
        lambda x: lagrangian(at, x, face), [data], [tangents[1]]
    )
    return _height(plan, *given), face.unit * jax.jvp(of_data, (moving,), (moved,))[1]


_height.defjvp(_height_tangent, symbolic_zeros=True)


def _results(plan: Plan, data: _Data, found: Found) -> dict[str, Array]:
    """One draw's ``MOVING`` fields, up to constants, as functions of its data."""
    network = mask_draws(data.network, found.sound)
    data = data._replace(network=network)
    at, face = _read_face(plan, jax.lax.stop_gradient(data), found)
    at, (goal, wedges) = _stationary(plan, at, data, face), _problem(plan, data)
    value = _height(plan, at, data, face)
    if plan.objective == "max-min":
        value = jax.lax.stop_gradient(goal.value(found.point)) * jnp.exp(value)
    tau, energy = to_allocation(network, _point(network.p_avg, wedges, at, face))
    scored = score(network, tau, energy, plan.protocol, jnp.int32(0), value=value)
    return {name: getattr(scored, name) for name in MOVING}


@functools.partial(jax.jit, static_argnums=0)
def _tangents(plan: Plan, data: _Data, found: Found, moved: dict[int, Array]) -> dict[str, Array]:
    """``moved`` has the tangents of some leaves of ``data``, by their numbers."""
    batch, fields = found.sound.shape, len(jax.tree.leaves(data.network))
    shared = {i: x for i, x in moved.items() if i >= fields}

    @jax.checkpoint  # Reverse mode then keeps the inputs, and not every draw's system.
    def of_draw(row: tuple[Network, Found, dict[int, Array]]) -> dict[str, Array]:
        draw, found, own = row
        leaves, structure = jax.tree.flatten(data._replace(network=draw))

        def of_moved(moving: dict[int, Array]) -> dict[str, Array]:
            given = jax.tree.unflatten(structure, [moving.get(i, x) for i, x in enumerate(leaves)])
            return _results(plan, given, found)

        # Both ways, so that an unsound draw's NaNs reach nothing that it shares with others.
        slopes = jax.tree.map(lambda x: jnp.where(found.sound, x, 0), own | shared)
        slopes = jax.jvp(of_moved, ({i: leaves[i] for i in slopes},), (slopes,))[1]
        return jax.tree.map(lambda x: jnp.where(found.sound, x, 0), slopes)

    rows = data.network, found, {i: x for i, x in moved.items() if i < fields}
    draws, together = math.prod(batch), max(_SYSTEM_NUMBERS // found.point.shape[-1] ** 2 // 4, 1)
    with jax.numpy_rank_promotion("allow"):
        if draws <= together:
            return functools.reduce(lambda f, _: jax.vmap(f), batch, of_draw)(rows)
        rows = jax.tree.map(lambda x: x.reshape(draws, *x.shape[len(batch) :]), rows)
        slopes = jax.lax.map(of_draw, rows, batch_size=together)
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), slopes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attached(plan: Plan, fields: dict[str, Array], data: _Data, found: Found) -> dict[str, Array]:
    return fields


def _attached_tangent(plan: Plan, given: Any, tangents: Any) -> tuple[Any, Any]:
    slopes = enumerate(jax.tree.leaves(tangents[1]))
    moved = {i: x for i, x in slopes if not isinstance(x, SymbolicZero)}
    return _attached(plan, *given), _tangents(plan, *given[1:], moved)


_attached.defjvp(_attached_tangent, symbolic_zeros=True)


def with_derivatives(
    plan: Plan, fields: dict[str, Array], network: Network, constants: Any, found: Found
) -> dict[str, Array]:
    """The ``MOVING`` fields, as functions of the network and of the objective's constants."""
    problem = Plan(plan.protocol, "projected", plan.objective, None, 0, 1)  # However it was solved.
    return _attached(problem, fields, _Data(network, constants), found)
