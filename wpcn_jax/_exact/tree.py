"""Branch and bound on the users' powers, for full duplex with self-interference.

A few lanes each search one draw's tree, best bound first, and take the next open draw when they
finish. So a draw costs only its own nodes, and its search does not depend on any other draw.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .allocation import Allocation
from .batching import like, one_kernel, select, take
from .conditions import twins_of
from .dual import Interval
from .node import Cut, solve_node
from .problem import Problem, Task, with_stand_in


class Result(NamedTuple):
    """The best allocation of each draw, a bound on all others, and the nodes solved."""

    allocation: Allocation
    bound: Array
    nodes: Array


class _Lanes(NamedTuple):
    """Each lane's draw, its best so far with the bound on closed nodes, and its last node."""

    draw: Array
    problem: Problem
    result: Result
    interval: Interval
    cut: Cut
    goal: Array


def _dimensions(task: Task, users: int) -> tuple[int, int]:
    """The lanes, and the open nodes each can store.

    Past that the lowest node is dropped, and its bound stays in the result. Searching the store
    then costs less than solving a node, and all stores together hold at most 2**26 numbers.
    """
    slots = min(max(24 * users, 192), 4096, task.max_nodes + 1, max(2**21 // users, 16))
    if task.backend == "cpu":
        return max(8, 160 // users // 8 * 8), slots
    return max(8, 2**25 // (slots * (users + 1))), slots


def _first_where(mask: Array) -> Array:
    index = jnp.arange(len(mask), dtype=jnp.int32)[:, None]
    return jnp.where(mask, index, len(mask) - 1).min(0)


def _cutoff(problem: Problem, result: Result, goal: Array) -> Array:
    """The bound at or below which a node is not worth solving."""
    value = jnp.maximum(result.allocation.value, 0)
    cutoff = jnp.maximum(value * (1 + 0.8 * problem.tol), result.bound)
    return jnp.where(value >= goal, jnp.inf, cutoff)


def _children(lanes: _Lanes) -> list[Array]:
    """The two halves of the last node, as rows of the store."""
    (low, high), cut = lanes.interval, lanes.cut
    index = jnp.arange(len(lanes.problem.gain), dtype=jnp.int32)[:, None]
    chosen = index == cut.user
    # Identical users may be taken in order of power, so cutting one narrows its twins. Cutting
    # the middle one of those not yet told apart makes that a binary search.
    twins = alike = twins_of(lanes.problem, chosen)
    for end in (low, high):
        alike &= end == jnp.where(chosen, end, -1).max(0)
    middle = (_first_where(alike) + jnp.where(alike, index, 0).max(0)) // 2
    middle = jnp.where(alike & (index <= middle), index, 0).max(0)
    lowered = jnp.where(twins & (index <= middle), jnp.minimum(high, cut.duty), high)
    raised = jnp.where(twins & (index >= middle), jnp.maximum(low, cut.duty), low)
    prices = jnp.stack([cut.off_price, cut.on_price])
    return [jnp.concatenate([*ends, prices]).T for ends in ((low, lowered), (raised, high))]


def _advance(task: Task, lanes: _Lanes, bounds: Array, store: Array) -> tuple[_Lanes, Array, Array]:
    """Store the last node's children, then solve the open node of highest bound."""
    problem, result, cut = lanes.problem, lanes.result, lanes.cut
    users, lane = len(problem.gain), jnp.arange(len(lanes.draw))
    slots = jnp.arange(len(bounds), dtype=jnp.int32)[:, None]
    cutoff = _cutoff(problem, result, lanes.goal)
    grow = (cut.bound > cutoff) & (cut.user >= 0)
    closed = jnp.maximum(result.bound, jnp.where(grow, -jnp.inf, cut.bound))
    for child in _children(lanes):
        lowest = bounds.min(0)
        slot = jnp.where(grow & (cut.bound > lowest), _first_where(bounds == lowest), len(bounds))
        closed = jnp.where(grow, jnp.maximum(closed, jnp.minimum(lowest, cut.bound)), closed)
        bounds = jnp.where(slots == slot, cut.bound, bounds)
        store = store.at[lane, slot].set(child, mode="drop", unique_indices=True)

    parent = bounds.max(0)
    busy = parent > cutoff
    slot = _first_where(bounds == parent)
    bounds = jnp.where((slots == slot) & busy, -jnp.inf, bounds)
    row = jnp.where(busy, store[lane, slot].T, 1)
    interval = Interval(row[:users], row[users : 2 * users])
    # A parent's prices are a good start, unless it pressed λ towards zero.
    start = (jnp.maximum(row[-2], 0.01 * row[-1]), row[-1])
    found, cut = one_kernel(functools.partial(solve_node, task), task.backend, problem.gain.size)(
        with_stand_in(problem, ~busy), interval, start, jnp.where(busy, cutoff, jnp.inf)
    )
    best = select(busy & (found.value > result.allocation.value), found, result.allocation)
    cut = cut._replace(bound=jnp.where(busy, jnp.fmin(cut.bound, parent), -jnp.inf))
    result = Result(best, closed, result.nodes + busy)
    return lanes._replace(result=result, interval=interval, cut=cut), bounds, store


def search(task: Task, problem: Problem, roots: Allocation, cuts: Cut, goal: Array) -> Result:
    """Close the gap of every draw whose root left one, or stop once its value reaches ``goal``."""
    users, draws = problem.gain.shape
    width, slots = _dimensions(task, users)
    width = min(width, draws)
    results = Result(roots, cuts.bound, jnp.ones_like(cuts.user))
    unbounded = results._replace(bound=jnp.full_like(cuts.bound, -jnp.inf))
    is_open = (cuts.bound > _cutoff(problem, unbounded, goal)) & (cuts.user >= 0)
    queue = jnp.nonzero(is_open, size=draws + 1, fill_value=draws)[0].astype(jnp.int32)

    def load(place: Array) -> _Lanes:
        draw = queue[jnp.minimum(place, draws)]
        taken, result, cut, enough = take((problem, unbounded, cuts, goal), draw)
        whole = Interval(jnp.zeros_like(taken.gain), jnp.ones_like(taken.gain))
        cut = cut._replace(bound=jnp.where(draw < draws, cut.bound, -jnp.inf))
        return _Lanes(draw, taken, result, whole, cut, enough)

    State = tuple[_Lanes, Array, Array, Array, Result]

    def round_(state: State) -> State:
        lanes, bounds, store, taken, results = state
        lanes, bounds, store = _advance(task, lanes, bounds, store)
        highest = jnp.maximum(bounds.max(0), lanes.cut.bound)
        cutoff = _cutoff(lanes.problem, lanes.result, lanes.goal)
        finished = ~(highest > cutoff) | (lanes.result.nodes >= task.max_nodes)
        final = lanes.result._replace(bound=jnp.maximum(lanes.result.bound, highest))
        target = jnp.where(finished, lanes.draw, draws)
        results = jax.tree.map(lambda x, y: x.at[..., target].set(y, mode="drop"), results, final)
        rank = jnp.cumsum(finished, dtype=jnp.int32)
        lanes = select(finished, load(taken + rank - 1), lanes)
        bounds = jnp.where(finished, -jnp.inf, bounds)
        return lanes, bounds, store, jnp.minimum(taken + rank[-1], draws), results

    dtype = problem.gain.dtype
    first = (
        load(jnp.arange(width, dtype=jnp.int32)),
        jnp.full((slots, width), -jnp.inf, dtype),
        jnp.zeros((width, slots, 2 * users + 2), dtype),
        jnp.int32(width),
        results,
    )
    return jax.lax.while_loop(lambda s: (s[0].draw < draws).any(), round_, like(first, goal))[-1]
