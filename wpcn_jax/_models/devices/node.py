"""One relaxation per draw: a bound, an allocation, and what to do if they differ."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._curves import Line, Polyline
from ..._engine.kernels import stored
from ..._engine.loops import first_where, iterate, row_numbers, select
from ..._engine.tree import Result
from ..intervals import cut_near, half_of
from . import interior, pricing
from .allocation import Allocation, is_as_good, merge, merged_power
from .interior import Relaxed
from .modes import ENDS, ROAMING, Modes, Prices, budget, objective_terms, owed, reply
from .problem import is_curved, Problem, Task, per_slot

SLACK_SHARE = 1 / 32
"""The share of ``tol`` that a scan's δ may take."""
MOST_TRIES = 8
"""At one set of powers, with new modes each time. After that it is cut, whatever it lacks."""
LACKING_SHARE = 0.25
"""A node is tried again if the modes that it lacks make up this share of its gap."""


class Node(NamedTuple):
    """A solved node.

    Attributes:
        low, high: the ends of each slot's powers.
        roaming, sends: the modes between them that its children start from.
        bound: on the score.
        slot: the one to cut, or −1.
        cut: the power at which to cut it.
        tries: above 0 if it is to be solved again instead, for this time.
    """

    low: Array
    high: Array
    roaming: Array
    sends: Array
    bound: Array
    slot: Array
    cut: Array
    tries: Array

    @property
    def only_child(self) -> Array:
        return self.tries > 0

    @property
    def divisible(self) -> Array:
        return (self.slot >= 0) | self.only_child


def knees(problem: Problem) -> tuple[Array, Array]:
    """The least and the greatest power at which a live user's harvester levels off."""
    curve = problem.devices.curve
    assert not isinstance(curve, Line)
    knee = curve.knee()
    counted = problem.live & (knee < jnp.inf)
    most = jnp.where(counted, knee, 0).max(0)
    most = jnp.where(most > 0, jnp.minimum(most, 1 / jnp.finfo(knee.dtype).eps), 1)
    return jnp.minimum(jnp.where(counted, knee, jnp.inf).min(0), most), most


def _root(task: Task, problem: Problem) -> Node:
    """Unsolved."""
    high, none = problem.highest, jnp.zeros_like(problem.tol, jnp.int32)
    roaming = jnp.zeros_like(high)[None][:0]
    if is_curved(task, problem):
        least, most = knees(problem)
        roaming = jnp.stack([jnp.minimum(high / 3, least), jnp.minimum(high / 1.5, jnp.sqrt(least * most) * 2)])
    sends = jnp.broadcast_to(per_slot(problem.live, False), roaming.shape)
    return Node(0 * jnp.minimum(high, 1), high, roaming, sends, problem.tol * jnp.inf, none - 1, 0 * problem.tol, none)


def _twins(task: Task, problem: Problem, chosen: Array) -> Array:
    """The slots that are interchangeable with the one that ``chosen`` marks."""
    if task.causal:
        return chosen
    mine, same = chosen[1:], jnp.ones_like(problem.live)
    for field in jax.tree.leaves((problem.devices, problem.weight, problem.demand)):
        equal = field == jnp.where(mine, field, -1).max(-2, keepdims=True)
        same &= equal.all(tuple(range(field.ndim - 2)))
    dead = ~problem.live
    return chosen | per_slot(jnp.where((mine & dead).any(0), dead, same & mine.any(0)), False)


def _child(task: Task, problem: Problem, parent: Node, upper: Array) -> Node:
    """The powers below or above the parent's cut; all of them if it has none."""
    chosen = row_numbers(len(parent.low)) == parent.slot
    twins = stored(_twins(task, problem, chosen))
    low, high = half_of(parent.low, parent.high, chosen, twins, parent.cut, upper)
    return stored(parent._replace(low=low, high=high, roaming=jnp.clip(parent.roaming, low, high)))


def _modes(task: Task, problem: Problem, node: Node) -> tuple[Modes, Array]:
    """Those that a node starts from, and the slots that matter."""
    live, is_first = per_slot(problem.live, False), row_numbers(len(node.low)) == 0
    matters, top = live | is_first, node.high
    if is_curved(task, problem):
        # Without a user a slot is one more for charging, which helps only where slot 0 is cut.
        matters |= (node.low < node.low[0]) | (node.high > node.high[0])
        top = jnp.where(top < jnp.inf, top, jnp.maximum(knees(problem)[1], 2 * node.low))
    power = jnp.concatenate([node.low[None], top[None], node.roaming])
    sends = jnp.concatenate([live[None], live[None], node.sends & live])
    at_low = matters & (live | (node.low > 0))
    enabled = jnp.stack([at_low, *[matters & (node.high > node.low)] * (len(power) - 1)])
    return stored((Modes(power, sends, enabled), matters))


def _bound(task: Task, problem: Problem, prices: Prices, dual: Array) -> Array:
    """On the score, from the dual function's value."""
    return objective_terms(task, problem, prices, owed(task, problem), dual)[2]


def _merging_loss(task: Task, problem: Problem, relaxed: Relaxed, power: Array) -> Array:
    """What each slot loses, at the relaxation's prices, by having the one ``power``."""
    prices, modes = relaxed.prices, relaxed.modes
    earned = pricing.harvest_worth(task, problem, prices, power)
    earned += jnp.maximum(reply(problem, prices, power).profit, 0)
    time = jnp.where(relaxed.used, relaxed.time, 0).sum(0)
    return jnp.maximum(time * (prices.time + prices.power * power - earned), 0)


def _with_new_modes(node: Node, relaxed: Relaxed, found: pricing.Excess) -> Node:
    """Each slot's least useful roaming mode moves to where the scan found more."""
    power, sends, time = (x[ENDS:] for x in (*relaxed.modes[:2], relaxed.time))
    size = jnp.finfo(power.dtype).eps ** 0.25
    near = jnp.abs(power[:, None] - relaxed.modes.power) <= size * power[:, None]
    earlier = row_numbers(ENDS + ROAMING)[:, None] < ENDS + row_numbers(ROAMING)[:, None, None]
    repeated = (near & earlier & (sends[:, None] == relaxed.modes.sends)).any(1)
    use = stored(jnp.where(repeated, -1, time))
    column = row_numbers(ROAMING)[:, None]
    least = column == jnp.where(use == use.min(0), column, 0).max(0)
    replaced = least & (found.power >= 0)
    return node._replace(
        roaming=jnp.where(replaced, found.power, power), sends=jnp.where(replaced, found.sends, sends)
    )


def _next_move(
    task: Task, problem: Problem, node: Node, relaxed: Relaxed, found: pricing.Excess, slack: Array
) -> tuple[Node, Array]:
    """Cut the slot that loses most by merging, or try again with the modes that were lacking.

    Also returns whether any slot mixes powers.
    """
    power, used = relaxed.modes.power, relaxed.used
    merged = stored(merged_power(relaxed, used, (node.low, node.high)))
    least, most = jnp.where(used, power, jnp.inf).min(0), jnp.where(used, power, 0).max(0)
    mixed = stored(most > least * (1 + jnp.finfo(power.dtype).eps ** 0.5))
    loss = stored(jnp.where(mixed, _merging_loss(task, problem, relaxed, merged), -1))
    jam = jnp.where(row_numbers(len(loss)) > 0, problem.jam, 0)
    cut = cut_near(merged, least, most, jam)
    again = jnp.zeros_like(node.only_child)
    if is_curved(task, problem):
        lacking = stored(jnp.where((found.power >= 0) & (found.seen > slack), 2 * found.seen, -1))
        wanting = lacking.max(0) > LACKING_SHARE * jnp.maximum(loss, 0).sum(0)
        again = wanting & (node.tries < MOST_TRIES)
        top = jnp.where(node.high < jnp.inf, node.high, 2 * jnp.maximum(found.power, power[1]))
        at_lack = cut_near(found.power, node.low, top, jam)
        loss, cut = select(wanting, (lacking, at_lack), (loss, cut))
        node = _with_new_modes(node, relaxed, found)
    slot = stored(first_where(loss == loss.max(0)))
    cut = jnp.where(row_numbers(len(loss)) == slot, cut, 0).sum(0)
    slot = jnp.where(again | ~(loss.max(0) >= 0), -1, slot)
    tries = jnp.where(again, node.tries + 1, 0)
    return node._replace(slot=slot, cut=cut, tries=tries), mixed.any(0)


def _certify(
    task: Task, problem: Problem, node: Node, relaxed: Relaxed, matters: Array, busy: Array
) -> tuple[Node, pricing.Excess, Array]:
    """The node with its bound, what the scan found, and the least δ."""
    prices = pricing.with_users_priced(task, problem, relaxed.prices, relaxed.modes)
    dual = budget(problem, prices)
    rough = _bound(task, problem, prices, dual)
    tol = task.objective.tolerance(problem.tol, rough)
    scale = dual if problem.demand is None else jnp.where(rough > 0, rough, dual)
    slack = jnp.maximum(SLACK_SHARE * tol * scale, jnp.finfo(tol.dtype).eps * dual)
    interval = node.low, jnp.where(matters, node.high, node.low)
    found = pricing.excess(task, problem, prices, relaxed.modes, interval, stored(slack), busy)
    bound = _bound(task, problem, prices, dual + 2 * found.proven)
    return node._replace(bound=jnp.where(problem.live.any(0), bound, 0)), found, slack


def _at_merged_powers(problem: Problem, node: Node, relaxed: Relaxed) -> tuple[Modes, Array]:
    """The modes of an allocation with one power per slot, and those powers."""
    modes = relaxed.modes
    power = merged_power(relaxed, relaxed.used, (node.low, node.high))
    live, column = per_slot(problem.live, False), row_numbers(len(modes.power))[:, None]
    idles = (modes.enabled & ~modes.sends).any(0) & (power > 0)
    enabled = jnp.where(column == 0, live, (column == 1) & idles)
    return Modes(power + 0 * modes.power, (column == 0) & live, enabled), power


def _relax_and_refit(
    task: Task, problem: Problem, node: Node, modes: Modes, cutoff: Array
) -> tuple[Relaxed, Allocation]:
    """Merging breaks the balance of rates, so the times are found again for the merged powers."""

    def solve(given: tuple[Modes, Array, Array, Array]) -> tuple[Relaxed, Allocation]:
        modes, low, high, cutoff = given
        relaxed = interior.relax(task, problem, modes, low, high, cutoff)
        return relaxed, merge(task, problem, relaxed, (low, high))

    given = modes, node.low, node.high, cutoff
    if task.splits or not task.objective.finds_multipliers:
        return solve(given)

    def one_pass(state: Any) -> tuple[Any, Array]:
        given, first, (kept, best) = state
        relaxed, found = solve(given)
        best = select(first | ((given[3] < jnp.inf) & (found.value > best.value)), found, best)
        estimate = _bound(task, problem, relaxed.prices, budget(problem, relaxed.prices))
        tol = task.objective.tolerance(problem.tol, estimate)
        worthwhile = first & (estimate > jnp.maximum(cutoff, best.value * (1 + tol / 4)))
        modes, power = _at_merged_powers(problem, node, relaxed)
        given = modes, power, power, jnp.where(worthwhile, jnp.maximum(cutoff, 0), jnp.inf)
        return (given, first & False, (select(first, relaxed, kept), best)), ~worthwhile

    solve = jax.jit(solve)  # One trace serves the shapes and the loop.
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, given))
    return iterate(one_pass, (given, jnp.ones_like(cutoff, bool), blank), 2)[2]


def _or_known(
    task: Task, problem: Problem, found: Allocation, known: Allocation, first: Array
) -> Allocation:
    """At the ``first`` node, the better of the two. The prices of ``known`` are another goal's."""
    known = known._replace(prices=found.prices, narrowed=first)
    return select(first & ~is_as_good(task, problem, found, known), known, found)


def plant(task: Task, problem: Problem, known: Allocation | None = None) -> dict[str, Any]:
    """An unsolved root, for ``root_or_child``."""
    node, users, draws = _root(task, problem), jnp.zeros_like(problem.weight), jnp.zeros_like(problem.tol)
    prices = Prices(draws, draws, users, users)
    best = known or Allocation(jnp.stack([node.low] * 2), node.low, users, draws - 1, prices, draws > 0)
    return {"result": Result(best, node.bound, node.tries), "node": node}


def root_or_child(
    task: Task, problem: Problem, best: Allocation, parent: Node, upper: Array, cutoff: Array
) -> tuple[Allocation, Node]:
    """``Search.expand``."""
    node = _child(task, problem, parent, upper)
    modes, matters = _modes(task, problem, node)
    relaxed, found = _relax_and_refit(task, problem, node, modes, cutoff)
    node, excess, slack = _certify(task, problem, node, relaxed, matters, cutoff < jnp.inf)
    if interior.os.environ.get("NDBG"):
        jax.debug.print("steps {} err {:.1e} bound {:.9g} val {:.9g} delta {:.1e} cutoff {:.9g} parent slot {} cut {:.5g} up {} tries {}", *(x[0] for x in (relaxed.steps, relaxed.error, node.bound, found.value, excess.proven, cutoff, parent.slot, parent.cut, upper, parent.tries)))
        if interior.os.environ.get("NDBG") == "2":
            jax.debug.print("{}\n{}\n{}\n{} {}\n{}", *(x[...,0] for x in (relaxed.modes.power, relaxed.time, relaxed.used*1, excess.seen, excess.power, relaxed.prices.energy)))
    if not task.splits:
        node, mixed = _next_move(task, problem, node, relaxed, excess, slack)
        found = found._replace(narrowed=mixed | (cutoff > -jnp.inf))
    if problem.demand is not None:
        found = _or_known(task, problem, found, best, cutoff == -jnp.inf)
    return found, node


def solve_convex(task: Task, problem: Problem, known: Allocation | None = None) -> dict[str, Any]:
    """The result, where the root's relaxation is the problem itself."""
    planted = plant(task, problem, known)
    first, best = jnp.full_like(problem.tol, -jnp.inf), planted["result"].best
    found, node = root_or_child(task, problem, best, planted["node"], first > 0, first)
    return {"result": Result(found, node.bound, jnp.ones_like(node.tries))}
