"""Many searches in rounds of steps. Between rounds some stop, and the rest close ranks."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._optim.loops import select
from .._runtime.kernels import in_inner_loop, in_one_kernel
from .._runtime.lanes import fold_live, map_live, put, take
from .._runtime.layout import Layout
from ._convergence import is_stationary
from ._feasible import just_inside, trim
from ._metric import promised_gain, relative_slope, sensitivity
from ._plan import Lane, Plan, Read
from ._step import State, Stepper, easing_steps

ROUND = 16
"""Steps between checks. A check and the closing of ranks cost about as much as two."""
_CONVERGED = {"float64": 1e-9, "float32": 1e-8}
"""The relative gain below which a search stops. Near a tie the gap can be far larger."""
_HOPE = 50.0
"""A start is dropped when it trails by this many times what its next step promises."""
_SAME_POINT = 1e-3
"""Or when its times and energies are within this share of the leading start's."""


class Ends(NamedTuple):
    """What each search found.

    Attributes:
        point: the best met.
        value: the objective there.
        multipliers: max-min's, there.
        blocked: whether it ended short of an optimum, on a gradient or move that was not finite.
        stationary: whether the point is optimal to first order. It is tested only for a user's
            function, and only at the best starts of each draw.
        path: under ``record``, every iterate. A search that has stopped repeats its last.
        path_value: the objective along it.
    """

    point: Array
    value: Array
    multipliers: Array | None
    blocked: Array
    stationary: Array | None
    path: Array | None = None
    path_value: Array | None = None


class _Standing(NamedTuple):
    """A search after its last round. ``gain`` is what a step promises, as a share of ``unit``."""

    state: State
    gain: Array
    unit: Array
    rounds: Array

    def has_converged(self) -> Array:
        return self.gain <= _CONVERGED[self.gain.dtype.name]


def chunk_width(layout: Layout, lanes: Lane) -> int:
    """Lanes that step together. Each has two rows of slots, so half as many as a solver's draws."""
    users, total = lanes.network.downlink.shape
    return min(layout.chunk(2 * users), total)


def _blank_path(plan: Plan, state: State, *leading: int) -> tuple[Array, ...] | None:
    shapes = (state.position.shape, state.height.shape)
    dtype = state.height.dtype
    return tuple(jnp.zeros((*leading, ROUND, *x), dtype) for x in shapes) if plan.record else None


def _round(
    plan: Plan, shared: Read, state: State, lanes: Lane, done: Array
) -> tuple[_Standing, Any]:
    """A round of steps after ``done`` others, and under ``record`` its iterates and values."""
    stepper, first = Stepper(plan, lanes, shared), done[0] * ROUND

    def step(index: Array, carry: Any) -> Any:
        state, _, path = carry
        with in_inner_loop():
            state, point, slope = stepper.step(state, first + index)
        if plan.record:
            path = path[0].at[index].set(point), path[1].at[index].set(slope.value)
        return state, (point, slope.gradient, slope.imbalance, jnp.isfinite(slope.height)), path

    state = state._replace(blocked=jnp.zeros_like(state.blocked))
    carry = state, (state.position, state.position, state.height, state.blocked)
    state, (point, gradient, imbalance, finite), path = jax.lax.fori_loop(
        jnp.int32(0),
        jnp.minimum(ROUND, plan.steps + 1 - first),
        step,
        (*carry, _blank_path(plan, state)),
    )
    unit = sensitivity(lanes.wedges, point, gradient)
    gain = promised_gain(lanes.wedges, point, relative_slope(lanes.wedges, gradient, unit))
    known = finite & jnp.isfinite(gradient).all((0, 1)) & jnp.isfinite(gain)
    return _Standing(state, jnp.where(known, gain + imbalance, jnp.inf), unit, done + 1), path


def _is_beaten(plan: Plan, lanes: Lane, standing: _Standing) -> Array:
    """Whether a start can gain nothing that the leading one of its draw will not."""
    best = standing.state.best
    values = best.value.reshape(plan.starts, -1)
    leader = jnp.argmax(values, 0)
    # Max-min climbs a logarithm.
    unit = standing.unit * (best.value if plan.objective == "max-min" else 1)
    hopeless = (values.max(0) - values).ravel() > _HOPE * standing.gain * unit
    points = best.point.reshape(*best.point.shape[:2], plan.starts, -1)
    lead = jnp.take_along_axis(points, leader[None, None, None], 2)
    same = (jnp.abs(points - lead).sum(1) <= _SAME_POINT * lead.sum(1)).all(0).ravel()
    if plan.name is not None:  # Without interference the problem is concave.
        same |= (lanes.network.si == 0) | (plan.protocol != "fd")
    return (jnp.arange(plan.starts)[:, None] != leader).ravel() & (hopeless | same)


def _goes_on(plan: Plan, lanes: Lane, standing: _Standing) -> Array:
    easing = lanes.eased & (standing.rounds * ROUND <= sum(easing_steps(plan)))
    has_footing = standing.state.height > -jnp.inf
    return has_footing & (easing | ~(standing.has_converged() | _is_beaten(plan, lanes, standing)))


def _finish(plan: Plan, shared: Read, given: tuple[Lane, Array, Array]) -> tuple[Array, Array]:
    lanes, best, inside_value = given
    # The compiler may round a share differently for its own energy cap, so trim what is stored.
    best = trim(lanes.wedges, best)
    value = Stepper(plan, lanes, shared).each(lambda goal, _, x: goal.value(x), best)
    # Keep the exact zeros, unless the objective is undefined on them.
    undefined = ~jnp.isfinite(value) & jnp.isfinite(inside_value)
    inside = trim(lanes.wedges, just_inside(lanes.wedges, best))
    return select(undefined, (inside, inside_value), (best, value))


def _whole_path(plan: Plan, lanes: Lane, rounds: Array, path: Any) -> tuple[Array, Array]:
    taken = jnp.clip(rounds * ROUND - 1, 0, jnp.arange(plan.steps + 1, dtype=jnp.int32)[:, None])
    points, values = (x.reshape(-1, *x.shape[2:]) for x in path)
    points = jnp.take_along_axis(points, taken[:, None, None], 0)
    return jax.vmap(trim, (None, 0))(lanes.wedges, points), jnp.take_along_axis(values, taken, 0)


def ascend(
    plan: Plan, layout: Layout, lanes: Lane, shared: Read, start: Array, valid: Array
) -> Ends:
    """Climb from the feasible point of each valid lane. The lanes of each start lie together."""
    width, rounds = chunk_width(layout, lanes), plan.steps // ROUND + 1
    state = map_live(
        lambda x: Stepper(plan, x[0], shared).start(x[1]), (lanes, start), valid, width
    )
    zero = jnp.zeros_like(state.height)
    standing = _Standing(state, zero + jnp.inf, zero, zero.astype(jnp.int32))
    one_round: Any = functools.partial(_round, plan, shared)
    # XLA can abort on an operation that one kernel cannot hold, so a user's code is kept out.
    if plan.name is not None and plan.optimizer is None and not plan.record:
        one_round = functools.partial(in_one_kernel, one_round)
        width = min(2 * width, len(valid))  # Separate kernels this large would be given threads.

    def on_chunk(chosen: Array, places: Array, carry: tuple[_Standing, Any]) -> Any:
        return put(
            carry, places, one_round(*take((carry[0].state, lanes, carry[0].rounds), chosen))
        )

    def next_round(carry: Any) -> Any:
        number, live, standing, path = carry
        standing, part = fold_live(on_chunk, live, width, (standing, _blank_path(plan, state)))
        path = jax.tree.map(lambda x, new: x.at[number].set(new), path, part)
        if plan.early_stop:
            live &= _goes_on(plan, lanes, standing)
        return number + 1, live, standing, path

    first = jnp.int32(0), valid, standing, _blank_path(plan, state, rounds)
    *_, standing, path = jax.lax.while_loop(
        lambda x: (x[0] < rounds) & x[1].any(), next_round, first
    )
    best, finish = standing.state.best, functools.partial(_finish, plan, shared)
    point, value = map_live(finish, (lanes, best.point, best.value), valid, width)
    blocked = standing.state.blocked & ~standing.has_converged() & (plan.steps > 0)
    stationary = None
    if plan.name is None:
        values = jnp.where(jnp.isfinite(value), value, -jnp.inf).reshape(plan.starts, -1)
        leading = valid & (values == values.max(0, keepdims=True)).ravel()
        test = functools.partial(is_stationary, plan, shared)
        stationary = leading & map_live(test, (lanes, point), leading, width)
    recorded = _whole_path(plan, lanes, standing.rounds, path) if plan.record else ()
    return Ends(point, value, best.multipliers, blocked, stationary, *recorded)
