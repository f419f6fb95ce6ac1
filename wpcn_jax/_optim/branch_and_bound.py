"""Branch and bound for a maximum of either sign, best bound first.

Lanes each search one draw's tree, and take the next open draw when they finish. So a draw costs
only its own nodes, and its search does not depend on any other draw.

The search reads three parts besides ``grace``, and rewrites the last:

    problem   anything with a ``tol``, the relative gap to close
    node      the root: anything with a ``bound``, and ``divisible`` if it has children
    result    a ``Result``

A node has two children, or one where it has a true ``only_child``: a second try at the same set.
One that is infeasible has the bound ``-inf``. One whose bound is NaN keeps its parent's.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._runtime.kernels import Target, as_kernel
from .._runtime.lanes import take
from .._runtime.packing import Packed, pack
from .._runtime.stages import POSTPONED, Parts, Step, by_priority, columns
from .certificate import Criterion, raised
from .loops import first_where, row_numbers, select

PRUNING_SHARE = 0.8
"""The share of ``tol`` that pruning may use. The rest is for polishing and rounding."""


class Result(NamedTuple):
    """The best point of each draw, a bound on all others, and the nodes solved.

    The incumbent is anything with a ``value``. If it is not feasible, that is ``-inf``, NaN or
    below ``Criterion.least``.
    """

    incumbent: Any
    bound: Array
    nodes: Array


class _Lanes(NamedTuple):
    """Each lane's draw, and its next node: the ``second`` or first child of ``node``.

    ``result.bound`` covers only the nodes that were closed or dropped.
    """

    draw: Array
    problem: Packed
    result: Packed
    node: Packed
    second: Array


class _Store(NamedTuple):
    """The nodes whose children are unsolved. A free slot has the bound ``-inf``."""

    bounds: Array  # (slots, lanes)
    nodes: Array  # (lanes, slots, rows)


class _Child(NamedTuple):
    """What the store needs to know after a node is solved. A bound of ``-inf`` means no node."""

    open_bound: Array
    sibling_bound: Array
    good_enough: Array


class _State(NamedTuple):
    """``started`` counts the draws that got a lane, and ``overtime`` the rounds since the last."""

    lanes: _Lanes
    store: _Store
    free: Array
    started: Array
    overtime: Array
    results: Array


@dataclasses.dataclass(frozen=True)
class Search:
    """The stage that closes the gap of every draw whose root left one.

    Attributes:
        expand: ``expand(settings, problem, incumbent, parent, second, cutoff)`` solves a child of
            ``parent``, and returns a feasible point and the child as a node. It may stop once the
            bound is at or below ``cutoff``, which is ``inf`` on an idle lane.
        settings: passed to ``expand``.
        max_nodes: the budget of each tree.
        criterion: says when a draw is done.
        solves_roots: ``node`` is not yet solved, and ``result.nodes`` is 0. The first call for a
            draw then has the cutoff ``-inf``, and must solve ``parent`` itself. This is slower
            than a stage for the roots, and compiles the solver only once.
        costly: as for any ``Stage``.
        singly: likewise.
    """

    expand: Callable[..., tuple[Any, Any]]
    settings: Hashable
    max_nodes: int
    criterion: Criterion
    solves_roots: bool = False
    costly: bool = False
    singly: bool = False

    reads = frozenset({"problem", "node", "result", "grace"})

    def __repr__(self) -> str:
        limits = self.max_nodes, self.criterion, self.solves_roots, self.singly
        return f"Search({Step(self.expand, self.settings)}, {limits})"

    def _good_enough(self, problem: Any, incumbent: Any) -> Array:
        """The bound at or below which a node cannot beat the incumbent by enough to matter."""
        value = jnp.fmax(incumbent.value, self.criterion.least)
        share = PRUNING_SHARE * self.criterion.tolerance(problem.tol, value)
        return jnp.where(self.criterion.suffices(value), jnp.inf, raised(value, share))

    def _expand(self, problem: Any, result: Result, node: Any, second: Array, busy: Array) -> Any:
        cutoff = jnp.maximum(self._good_enough(problem, result.incumbent), result.bound)
        cutoff = jnp.maximum(cutoff, jnp.finfo(cutoff.dtype).min)  # Only a root's is -inf.
        cutoff = jnp.where(busy, jnp.where(result.nodes == 0, -jnp.inf, cutoff), jnp.inf)
        return self.expand(self.settings, problem, result.incumbent, node, second, cutoff)

    def _accept(
        self, problem: Any, result: Result, node: Any, second: Array, solved: Any
    ) -> dict[str, Any]:
        """Take in a child of ``node``."""
        (found, child), root = solved, result.nodes == 0
        better = root | (found.value > result.incumbent.value) | jnp.isnan(result.incumbent.value)
        incumbent = select(better, found, result.incumbent)
        inherited = jnp.fmin(node.bound, jnp.inf)
        bound, good_enough = jnp.fmin(child.bound, inherited), self._good_enough(problem, incumbent)
        grows = child.divisible & (bound > jnp.maximum(good_enough, result.bound))
        closed = jnp.where(grows, result.bound, jnp.maximum(result.bound, bound))
        last_child = second | _has_one_child(result, node)
        return {
            "result": Result(incumbent, closed, result.nodes + 1),
            "node": child._replace(bound=bound),
            "child": _Child(
                jnp.where(grows, bound, -jnp.inf),
                jnp.where(last_child, -jnp.inf, inherited),
                good_enough,
            ),
        }

    def _solve_child(self, problem: Any, result: Result, node: Any, flags: Any) -> dict[str, Any]:
        solved = self._expand(problem, result, node, *flags)
        return self._accept(problem, result, node, flags[0], solved)

    def _solve_both(self, problem: Any, result: Result, node: Any, flags: Any) -> dict[str, Any]:
        """The children side by side. Where both are solved, the first is ``"sibling"``."""
        no, busy = flags
        both = busy & ~_has_one_child(result, node) & (result.nodes + 1 < self.max_nodes)
        given = (problem, result, node, no, busy), (problem, result, node, ~no, both)
        solved = self._expand(*jax.tree.map(lambda *x: jnp.concatenate(x, -1), *given))
        halves = (jax.tree.map(lambda x, i=i: jnp.split(x, 2, -1)[i], solved) for i in (0, 1))
        first = self._accept(problem, result, node, no, next(halves))
        second = self._accept(problem, first["result"], node, ~no, next(halves))
        bound = jnp.where(both, first["child"].open_bound, -jnp.inf)
        return select(both, second, first) | {"sibling": first["node"], "its_bound": bound}

    def _advance(
        self, target: Target, lanes: _Lanes, store: _Store, busy: Array
    ) -> tuple[_Lanes, _Store, Array]:
        """Solve a node on every lane, and choose the next. Also says which lanes have finished."""
        flags = pack((lanes.second, busy), store.bounds.dtype)
        given = {"problem": lanes.problem, "result": lanes.result, "node": lanes.node}
        solve = self._solve_both if target.layout.siblings else self._solve_child
        solved = as_kernel(solve, {**given, "flags": flags}, target)
        child, result = solved["child"].unpack(), solved["result"].unpack()
        store, dropped = _push(store, child.open_bound, solved["node"].matrix)
        closed = jnp.maximum(result.bound, dropped)
        if target.layout.siblings:
            store, dropped = _push(store, solved["its_bound"].unpack(), solved["sibling"].matrix)
            closed = jnp.maximum(closed, dropped)

        highest = store.bounds.max(0)
        still_open = jnp.maximum(highest, child.sibling_bound)
        finished = ~(still_open > jnp.maximum(child.good_enough, closed))
        finished |= result.nodes >= self.max_nodes
        bound = jnp.where(finished, jnp.maximum(closed, still_open), closed)

        # A sibling has its parent's bound, which was the highest.
        second = child.sibling_bound > -jnp.inf
        slot = first_where(store.bounds == highest)
        freed = finished | (~second & (row_numbers(len(store.bounds)) == slot))
        popped = store.nodes.at[jnp.arange(len(slot)), slot].get(mode="clip").T
        lanes = lanes._replace(
            result=_with_bound(solved["result"], bound),
            node=select(second, lanes.node, Packed(popped, lanes.node.form)),
            second=second,
        )
        return lanes, store._replace(bounds=jnp.where(freed, -jnp.inf, store.bounds)), finished

    def _queue(self, parts: Parts, count: Array | int) -> tuple[Array, Array | int]:
        """The open draws, and how many they are."""
        if self.solves_roots:
            return jnp.arange(columns(parts), dtype=jnp.int32), count
        problem, node, result = (parts[name].unpack() for name in ("problem", "node", "result"))
        good_enough = self._good_enough(problem, result.incumbent)
        is_open = node.divisible & ~(node.bound <= good_enough)
        # Wide gaps take the most nodes. Started first, they do not hold up the end of the block.
        gap = jnp.fmax((node.bound - good_enough) / jnp.abs(node.bound), problem.tol)
        return by_priority(jnp.where(is_open, gap, 0), count)

    def apply(self, target: Target, parts: Parts, count: Array | int, keep: Sequence[str]) -> Parts:
        draws, rows, dtype = columns(parts), parts["node"].form.rows, parts["node"].matrix.dtype
        slot_bytes = (rows + 1) * dtype.itemsize
        slots = target.layout.slots(target.users, self.max_nodes, slot_bytes)
        width = target.layout.lanes(target.users, draws, slots * slot_bytes)
        width = 1 if self.singly and target.layout.cpu else width
        queue, waiting = self._queue(parts, count)

        def load(place: Array) -> _Lanes:
            # An idle lane holds the first draw, so that it has valid numbers to work on.
            draw = queue.at[jnp.where(place < waiting, place, 0)].get(mode="clip")
            taken = take({name: parts[name] for name in ("problem", "node", "result")}, draw)
            result = _with_bound(taken["result"], jnp.full(width, -jnp.inf, dtype))
            draw = jnp.where(place < waiting, draw, draws)
            return _Lanes(draw, taken["problem"], result, taken["node"], jnp.zeros(width, bool))

        grace = parts["grace"].matrix.max() if "grace" in parts else math.inf

        def goes_on(state: _State) -> Array:
            return (state.started < waiting) | (~state.free.all() & (state.overtime <= grace))

        def round_(state: _State) -> _State:
            rank = jnp.cumsum(state.free, dtype=jnp.int32)
            lanes = select(state.free, load(state.started + rank - 1), state.lanes)
            busy = lanes.draw < draws
            lanes, store, finished = self._advance(target, lanes, state.store, busy)
            column = jnp.where(finished, lanes.draw, draws)
            results = state.results.at[:, column].set(lanes.result.matrix, mode="drop")
            started = jnp.minimum(state.started + rank[-1], waiting)
            overtime = jnp.where(started == waiting, state.overtime + 1, state.overtime)
            return _State(lanes, store, finished | ~busy, started, overtime, results)

        first = _State(
            jax.tree.map(jnp.zeros_like, jax.eval_shape(load, jnp.zeros(width, jnp.int32))),
            _Store(
                jnp.full((slots, width), -jnp.inf, dtype), jnp.zeros((width, slots, rows), dtype)
            ),
            jnp.ones(width, bool),
            jnp.int32(0),
            jnp.zeros((), dtype),
            parts["result"].matrix,
        )
        last = jax.lax.while_loop(goes_on, round_, first)
        written = {"result": Packed(last.results, parts["result"].form)}
        if "grace" in parts:
            still_open = jnp.where(last.free, draws, last.lanes.draw)
            marked = parts["grace"].matrix.at[:, still_open].set(POSTPONED, mode="drop")
            written["grace"] = Packed(marked, parts["grace"].form)
        return written


def _has_one_child(result: Result, node: Any) -> Array:
    """An unsolved root counts as its own only child."""
    return (result.nodes == 0) | getattr(node, "only_child", False)


def _push(store: _Store, bound: Array, node: Array) -> tuple[_Store, Array]:
    """Put a node in place of the lowest. Also returns the bound of the one that finds no room."""
    slots, lowest = len(store.bounds), store.bounds.min(0)
    slot = jnp.where(bound > lowest, first_where(store.bounds == lowest), slots)
    place = store.nodes.at[jnp.arange(len(slot)), slot]
    store = _Store(
        jnp.where(row_numbers(slots) == slot, bound, store.bounds),
        place.set(node.T, mode="drop", unique_indices=True),
    )
    return store, jnp.minimum(lowest, bound)


def _with_bound(result: Packed, bound: Array) -> Packed:
    """Replace ``Result.bound``, which is the last row but one."""
    rows = len(result.matrix)
    return Packed(jnp.where(row_numbers(rows) == rows - 2, bound, result.matrix), result.form)
