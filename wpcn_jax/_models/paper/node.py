"""One relaxation per draw: a bound, an allocation, and where to cut if they differ."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._optim.branch_and_bound import Result
from ..._optim.certificate import is_as_good
from ..._optim.loops import first_where, row_numbers, select
from ..._runtime.kernels import stored
from ..intervals import cut_near, half_of
from . import barrier, half_duplex, newton
from .allocation import Allocation, merge
from .dual import Interval, Relaxed
from .polish import polish
from .problem import Problem, Task, twins_of

LEAST_PRICE_RATIO = 0.01
"""Of λ to ν, at a child's start. A parent may have pressed λ towards 0, where steps are tiny."""


class Node(NamedTuple):
    """A solved node: its powers, its bound, how to divide it, and the prices its children inherit.

    ``user`` is −1 if no slot is divided.
    """

    low: Array
    high: Array
    bound: Array
    user: Array
    duty: Array
    off_price: Array
    on_price: Array

    @property
    def divisible(self) -> Array:
        return self.user >= 0


def _choose_cut(problem: Problem, interval: Interval, relaxed: Relaxed, merged: Allocation) -> Node:
    """Cut the user that loses most by merging its slot, at its merged power."""
    time = relaxed.low_time + relaxed.high_time
    divided = (relaxed.low_time > 0) & (relaxed.high_time > 0) & (problem.inr > 0)
    loss = relaxed.weight * (relaxed.rate * merged.time / jnp.where(divided, time, 1) - merged.rate)
    loss = jnp.where(divided & (interval.high > interval.low), jnp.maximum(loss, 0), -1)
    loss = stored(loss)
    most = loss.max(0)
    user = first_where(loss == most)
    ends = [jnp.full_like(loss, end) for end in interval]
    chosen = row_numbers(len(loss)) == user
    low, high, duty = (jnp.where(chosen, x, 0).sum(0) for x in (*ends, merged.duty))
    duty = cut_near(duty, low, high, problem.inr)
    user = jnp.where(most >= 0, user, -1)
    return Node(ends[0], ends[1], relaxed.bound, user, duty, relaxed.off_price, relaxed.on_price)


def _half(problem: Problem, parent: Node, upper: Array) -> Interval:
    """The powers below or above the parent's cut; all of them if it has none."""
    chosen = row_numbers(len(problem.gain)) == parent.user
    twins = stored(twins_of(problem, chosen))
    return Interval(*half_of(parent.low, parent.high, chosen, twins, parent.duty, upper))


def _settle(
    task: Task, problem: Problem, interval: Interval, relaxed: Relaxed, wanted: Array | None = None
) -> tuple[Allocation, Node]:
    relaxed = stored(relaxed)
    merged = merge(task, problem, interval, relaxed)
    node = _choose_cut(problem, interval, relaxed, merged)
    if not task.objective.finds_multipliers:
        return merged, node
    # The barrier leaves every power a little inside its interval, and merging breaks the balance
    # of rates. Polishing mends both.
    end = jnp.where(
        relaxed.side > 0, interval.high, jnp.where(relaxed.side < 0, interval.low, merged.duty)
    )
    return polish(task, problem, merged, jnp.where(merged.duty > 0, end, 0), wanted), node


def _or_known(
    task: Task, problem: Problem, found: Allocation, known: Allocation, first: Array
) -> Allocation:
    """At the ``first`` node, the better of the two. The prices of ``known`` are another goal's."""
    known = known._replace(off_price=found.off_price, on_price=found.on_price, weight=found.weight)
    return select(first & ~is_as_good(task.objective, problem.tol, found, known), known, found)


def _whole(task: Task) -> Interval:
    return Interval(0.0, float(task.protocol.full_duplex))


def relax_root(settings: tuple[Task, bool], problem: Problem) -> dict[str, Any]:
    """Minimise the dual with every power free. The flag is the runtime's ``bulk``."""
    task, bulk = settings
    if task.objective.finds_multipliers:
        return {"relaxed": barrier.relax(problem, _whole(task), task.objective)}
    if task.protocol.full_duplex:
        return {"relaxed": newton.relax(problem, _whole(task), warm_start=bulk)}
    return {"relaxed": half_duplex.relax(problem)}


def settle_root(
    task: Task, problem: Problem, relaxed: Relaxed, known: Allocation | None = None
) -> dict[str, Any]:
    """The root's allocation, and the root as a node."""
    best, node = _settle(task, problem, _whole(task), relaxed)
    if known is not None:
        best = _or_known(task, problem, best, known, jnp.array(True))
    return {"result": Result(best, node.bound, jnp.ones_like(node.user)), "node": node}


def bottleneck(_: None, problem: Problem) -> Array:
    """The neediest user's share of all need. Near 1, max-min takes twice the steps."""
    need = jnp.where(problem.gain > 0, 1 / (problem.weight * problem.gain), 0)
    return 1 + need.max(0) / need.sum(0)


def initialise_root(
    task: Task, problem: Problem, known: Allocation | None = None
) -> dict[str, Any]:
    """An unsolved root, for ``root_or_child``."""
    users, draws = jnp.zeros_like(problem.gain), jnp.zeros_like(problem.tol)
    none, one = jnp.zeros_like(draws, jnp.int32), draws + 1
    best = known or Allocation(users, users, draws, users, -one, one, one, users + 1)
    node = Node(users, users + 1, one * jnp.inf, none - 1, draws, one, one)
    return {"result": Result(best, node.bound, none), "node": node}


def _solve_child(
    task: Task, problem: Problem, parent: Node, upper: Array, cutoff: Array, first: Array | None
) -> tuple[Allocation, Node]:
    interval = stored(_half(problem, parent, upper))
    if task.objective.finds_multipliers:
        relaxed = barrier.relax(problem, interval, task.objective, cutoff)
    else:
        prices = jnp.maximum(parent.off_price, LEAST_PRICE_RATIO * parent.on_price), parent.on_price
        if first is not None:
            prices = select(first, newton.first_prices(problem), prices)
        relaxed = newton.relax(problem, interval, prices, cutoff)
    return _settle(task, problem, interval, relaxed, cutoff < jnp.inf)


def child(
    task: Task, problem: Problem, best: Allocation, parent: Node, upper: Array, cutoff: Array
) -> tuple[Allocation, Node]:
    """``Search.expand``."""
    return _solve_child(task, problem, parent, upper, cutoff, None)


def root_or_child(
    task: Task, problem: Problem, best: Allocation, parent: Node, upper: Array, cutoff: Array
) -> tuple[Allocation, Node]:
    """``Search.expand``, for a search that solves its roots too."""
    first = cutoff == -jnp.inf
    found, node = _solve_child(task, problem, parent, upper, cutoff, first)
    return found if problem.demand is None else _or_known(task, problem, found, best, first), node
