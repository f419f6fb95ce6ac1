"""The KKT conditions of an allocation with one power per slot, on its active set.

They are the gradient of the Lagrangian in its free variables. Their Jacobian is dense in the users'
prices, and symmetric. It serves both Newton's method and the derivatives.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._optim.implicit import CLEARLY_SLACK, at_lower_bound
from ..._optim.linear import pseudo_inverse
from ..._optim.loops import row_numbers
from ..._physics.curves import Polyline
from ..._runtime.kernels import stored
from .allocation import Point, gathered, on_time
from .columns import Prices, budget, objective_terms, rate_floor, reply
from .problem import Problem, Task, aimed, is_curved, listeners, per_slot

SAME_POWER = 8
"""Units in the last place within which a power is at a limit, or at a corner."""
VANISHING = 4
"""In eps: the share of the block, and of the value, below which a slot changes nothing else."""
NULL_EXPONENT = 0.6
"""Directions in which the scaled conditions change by less than eps to this power are ties."""


class Active(NamedTuple):
    """Which variables are free, and where the other powers are held."""

    free: Point
    at_peak: Array
    at_corner: Array | None
    """``(points, K+1, K)``"""
    idle_price: Array | float = 0.0
    """Where μ is held."""


def is_at_peak(task: Task, problem: Problem, power: Array) -> Array:
    """To rounding, unless the power is nearer to a corner: a step may lie between the two."""
    near, curve = SAME_POWER * float(jnp.finfo(power.dtype).eps), problem.devices.curve
    at_peak = (power > 0) & (power >= problem.peak * (1 - near))
    if is_curved(task, problem) and isinstance(curve, Polyline):
        at_peak &= problem.peak - power <= abs(curve.corners()[:, :, None] - power).min((0, 1))
    return at_peak


def active_set(task: Task, problem: Problem, point: Point) -> Active:
    """Read from a point whose inactive variables are exactly at their bounds."""
    (time, power, prices, beams), curve = point, problem.devices.curve
    near = SAME_POWER * float(jnp.finfo(power.dtype).eps)
    radiates = (on_time(task, time) > 0) & (power > 0)
    at_peak = radiates & is_at_peak(task, problem, power)
    inside, at_corner = radiates & ~at_peak, None
    if is_curved(task, problem) and isinstance(curve, Polyline):
        corners = curve.corners()[:, None]
        at_corner = inside[:, None] & (abs(corners - power[:, None]) <= near * power[:, None])
        inside &= ~at_corner.any((0, 2))
        # Of the users that have a corner there, it follows those whose kinks are worth the most.
        worth = jnp.where(listeners(task, problem), prices.energy, 0) * curve.kinks()[:, None]
        worth = stored(jnp.where(at_corner, worth, 0))
        at_corner &= worth >= worth.max((0, 2), keepdims=True) / 2
    sends = problem.live & (time[:, 1:].sum(0) > 0)
    rated = sends & (prices.weight > rate_floor(task, problem)) & task.objective.finds_multipliers
    # A user at its cap with energy to spare has a price that is 0 only to rounding.
    cap, circuit = problem.devices.cap, problem.devices.circuit
    spent = prices.energy * (cap + circuit) > near * prices.weight * jnp.log1p(cap)
    priced = Prices(prices.time > 0, prices.power > 0, sends & spent, rated)
    steered = None if beams is None else jnp.ones_like(beams, bool)
    return Active(Point(time > 0, inside, priced, steered), at_peak, at_corner)


def _significant(task: Task, problem: Problem, free: Point, point: Point) -> Point:
    """Those ``free`` variables whose share of the block or the value is not lost in rounding."""
    (time, power, prices, _), least = point, VANISHING * jnp.finfo(point.time.dtype).eps
    worth = time.sum(0) * reply(problem, prices, 0 * power if task.splits else power).worth
    user = worth > least * budget(problem, prices)
    slot = user | (time.sum(0) * (1 + power) > least)
    priced = free.prices._replace(
        energy=free.prices.energy & user[1:], weight=free.prices.weight & user[1:]
    )
    return Point(free.time & slot, free.power & slot, priced, free.beams)


def held(task: Task, problem: Problem, active: Active, point: Point) -> Point:
    """``point`` with every variable that is not free at its bound, and moving with it."""
    power = jnp.where(active.at_peak, problem.peak, 0)
    if (chosen := active.at_corner) is not None:
        assert isinstance(problem.devices.curve, Polyline)
        total = jnp.where(chosen, problem.devices.curve.corners()[:, None], 0).sum((0, 2))
        power += total / jnp.maximum(chosen.sum((0, 2), dtype=total.dtype), 1)
    prices = Prices(0.0, 0.0, active.idle_price, rate_floor(task, problem))  # type: ignore[arg-type]
    bounds = Point(0.0, power, prices, point.beams)  # type: ignore[arg-type]
    return jax.tree.map(jnp.where, active.free, point, bounds)


def lagrangian(task: Task, problem: Problem, point: Point) -> Array:
    """Without the objective's own term."""
    (time, power, prices, beams), on = point, on_time(task, point.time)
    harvest = gathered(task, aimed(problem, beams), time, power)
    parts = jnp.stack([jnp.zeros_like(power), power]) if task.splits else power[None]
    parts = jnp.zeros_like(parts) if task.one_price else parts
    earned = (time[: len(parts)] * reply(problem, prices, parts).profit).sum((0, 1))
    paid = prices.time * time.sum((0, 1)) + prices.power * (on * power).sum(0)
    return budget(problem, prices) + (prices.energy * harvest).sum(0) + earned - paid


def flattened(task: Task, problem: Problem, point: Point) -> tuple[Array, Callable[[Array], Point]]:
    """``(unknowns, draws)`` those variables that can ever be free, and the way back, with 0s."""
    slots, curved = len(point.power), is_curved(task, problem)
    # The first part of slot 0 is never used. The second part of a user's slot follows it.
    times = 1, 2 * slots if task.splits or (curved and not task.one_price) else slots + 1
    powers = 0, 0 if task.splits else int(curved) if task.one_price else slots
    weights = 0, (slots - 1) * task.objective.finds_multipliers
    spans = [times, powers, (0, 1), (0, 1), (0, slots - 1), weights]
    spans += [] if point.beams is None else [(0, math.prod(point.beams.shape[:-1]))]
    structure: Any
    leaves, structure = jax.tree.flatten(point)
    rows = [x.reshape(-1, x.shape[-1]) for x in leaves]

    def rebuilt(flat: Array) -> Point:
        parts = jax.lax.split(flat, [stop - start for start, stop in spans])
        return structure.unflatten(
            jnp.pad(part, [(start, len(whole) - stop), (0, 0)]).reshape(leaf.shape)
            for part, (start, stop), whole, leaf in zip(parts, spans, rows, leaves, strict=True)
        )

    return jnp.concatenate([x[slice(*span)] for x, span in zip(rows, spans, strict=True)]), rebuilt


def residuals(task: Task, active: Active, problem: Problem, flat: Array) -> Array:
    """0 at an optimum, and for every variable that is not free."""
    rebuilt = flattened(task, problem, active.free)[1]

    def total(flat: Array) -> Array:
        point = held(task, problem, active, rebuilt(flat))
        own = objective_terms(task, problem, point.prices, active.free.prices.weight)[0]
        return (lagrangian(task, problem, point) + own).sum()

    return jax.grad(total)(flat)


def jacobian(
    task: Task, active: Active, problem: Problem, point: Point
) -> tuple[Array, Array, slice]:
    """That of ``residuals`` as DJD, the size D of each unknown that moves, and the rows of μ.

    There are no beams. It is found a column at a time, so that memory stays small, and in relative
    terms, since the square of a low price underflows.
    """
    (flat, rebuilt), users = flattened(task, problem, point), len(problem.live)
    moves = flattened(task, problem, _significant(task, problem, active.free, point))[0]
    rows = row_numbers(len(flat))
    scale = stored(jnp.where(moves, flat, 0))
    left, along = jax.linearize(functools.partial(residuals, task, active, problem), flat)
    matrix = jax.lax.map(lambda k: scale * along(jnp.where(rows == k, scale, 0)), rows[:, 0])
    zero = rebuilt(at_lower_bound(matrix, scale, left))
    # Where a rate has lost its price so has the energy, and a short slot would take up any change.
    worthless = zero.prices.weight & (rate_floor(task, problem) == 0)
    zero = zero._replace(prices=zero.prices._replace(energy=zero.prices.energy | worthless))
    unpriced = per_slot(worthless, False) & (point.time < CLEARLY_SLACK)
    # On a harvester's plateau a power is far from stationary, and still takes up the budget.
    minor = on_time(task, point.time) * point.power < CLEARLY_SLACK
    zero = zero._replace(time=zero.time | unpriced, power=zero.power & minor)
    still = flattened(task, problem, zero)[0]
    end = len(flat) - users * task.objective.finds_multipliers
    return matrix, jnp.where(still, 0, scale), slice(end - users, end)


def solver(matrix: Array, scale: Array, users: slice) -> Callable[[Array], Array]:
    """It inverts a ``jacobian``, with the least norm at a tie. λ and ρ come just before μ."""
    least = float(jnp.finfo(scale.dtype).eps) ** NULL_EXPONENT
    return pseudo_inverse(matrix, scale, least, users.start - 2)


def inverse(task: Task, active: Active, problem: Problem, point: Point) -> Callable[[Array], Array]:
    """The linear map that inverts the Jacobian of ``residuals``."""
    point = held(task, problem, active, point)
    if problem.array is not None:
        return problem.array.inverse(task, problem, active, point)
    return solver(*jacobian(task, active, problem, point))
