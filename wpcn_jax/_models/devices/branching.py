"""The nodes of the search: each slot's interval of powers, its columns, and where to cut it.

With ``Task.one_price`` only slot 0 has a row.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._optim.loops import first_where, row_numbers, select
from ..._physics.curves import Line
from ..._runtime.kernels import stored
from ..intervals import cut_near, half_of
from .allocation import merged_power
from .columns import ENDS, MOVABLE, Columns, Mixture
from .pricing import Excess
from .problem import Problem, Task, is_curved, per_slot

MOST_TRIES = 6
"""At one set of powers, with new columns each time. After that it is cut, whatever it lacks."""
LACKING_SHARE = 0.25
"""A node is tried again if the columns that it lacks cost this share of what merging does."""
SAME_POWER = 0.25
"""Columns within eps to this power of each other are one, so the later is the first to move."""
NARROWEST = 1e-3
"""The relative width of an interval in which a gap that is left comes from rounding."""
FIRST_PLACES = (1 / 3, 2 / 3)
"""Where in its interval each movable column starts, unless the harvesters level off before."""


class Node(NamedTuple):
    """A solved node.

    Attributes:
        low, high: the ends of each slot's powers.
        movable, sends: the columns between them that its children start from.
        bound: on the score.
        slot: the one to cut, or −1.
        cut: the power at which to cut it.
        tries: above 0 if it is to be solved again instead, for this time.
        prices: stacked, for its children to start from; ``None`` if they start cold.
    """

    low: Array
    high: Array
    movable: Array
    sends: Array
    bound: Array
    slot: Array
    cut: Array
    tries: Array
    prices: Array | None = None

    @property
    def only_child(self) -> Array:
        return self.tries > 0

    @property
    def divisible(self) -> Array:
        return (self.slot >= 0) | self.only_child


def _knees(problem: Problem) -> tuple[Array, Array]:
    """The least and the greatest power at which a live user's harvester levels off."""
    curve = problem.devices.curve
    assert not isinstance(curve, Line)
    knee = curve.knee()
    counted = problem.live & (knee < jnp.inf)
    most = jnp.where(counted, knee, 0).max(0)
    most = jnp.where(most > 0, jnp.minimum(most, 1 / jnp.finfo(knee.dtype).eps), 1)
    return jnp.minimum(jnp.where(counted, knee, jnp.inf).min(0), most), most


def _first_places(problem: Problem, low: Array, high: Array) -> Array:
    least, most = _knees(problem)
    reaches = least, 2 * jnp.sqrt(least * most)
    pairs = zip(FIRST_PLACES, reaches, strict=True)
    return jnp.stack([low + jnp.minimum(share * (high - low), reach) for share, reach in pairs])


def root(task: Task, problem: Problem) -> Node:
    """Unsolved. Its child is the whole set."""
    high = problem.highest[: 1 if task.one_price else None]
    low, none = jnp.zeros_like(high), jnp.zeros_like(problem.tol, jnp.int32)
    movable = jnp.zeros((MOVABLE * is_curved(task, problem), *high.shape), high.dtype)
    sends = jnp.ones_like(movable, bool)
    return Node(low, high, movable, sends, problem.tol * jnp.inf, none - 1, low[0], none)


def _twins(task: Task, problem: Problem, chosen: Array) -> Array:
    """The slots that are interchangeable with the one that ``chosen`` marks."""
    if task.causal or task.one_price:
        return chosen
    mine, same = chosen[1:], problem.live
    directions = None if problem.array is None else problem.array.directions
    for field in jax.tree.leaves((problem.devices, problem.weight, problem.demand, directions)):
        equal = field == jnp.where(mine, field, -1).max(-2, keepdims=True)
        same &= equal.all(tuple(range(field.ndim - 2)))
    dead = ~problem.live
    return chosen | per_slot(jnp.where((mine & dead).any(0), dead, same), False)


def child(task: Task, problem: Problem, parent: Node, upper: Array) -> Node:
    """The powers below or above the parent's cut; all of them if it has none."""
    chosen = row_numbers(len(parent.low)) == parent.slot
    twins = stored(_twins(task, problem, chosen))
    low, high = stored(half_of(parent.low, parent.high, chosen, twins, parent.cut, upper))
    movable = parent.movable
    if len(movable):
        # An end is a column already, but only with its user sending.
        inside = (low < movable) & (movable < high)
        inside |= (
            ((movable == low) | (movable == high)) & ~parent.sends & (row_numbers(len(low)) > 0)
        )
        movable = jnp.where(inside, movable, _first_places(problem, low, high))
    return stored(parent._replace(low=low, high=high, movable=movable))


def columns_of(task: Task, problem: Problem, node: Node) -> tuple[Columns, Array]:
    """Those that a node starts from, and the slots that matter."""
    live = per_slot(problem.live, False)[: len(node.low)]
    matters, top = live | (row_numbers(len(live)) == 0), node.high
    if is_curved(task, problem):
        # Without a user a slot is one more for charging, which helps only where slot 0 is cut.
        matters |= (node.low < node.low[0]) | (node.high > node.high[0])
        far = top * jnp.finfo(top.dtype).eps > 1  # A column there would take no time.
        top = jnp.where(far, jnp.clip(_knees(problem)[1], 2 * node.low, top), top)
    power = jnp.concatenate([node.low[None], top[None], node.movable])
    sends = jnp.concatenate([live[None], live[None], node.sends & live])
    at_low = matters & (live | (node.low > 0))
    enabled = jnp.stack([at_low, *[matters & (node.high > node.low)] * (len(power) - 1)])
    return stored((Columns(power, sends, enabled), matters))


def span(mixture: Mixture) -> tuple[Array, Array, Array]:
    """The least and the greatest power that each slot uses, and whether they differ."""
    power, used = mixture.columns.power, mixture.used
    least, most = jnp.where(used, power, jnp.inf).min(0), jnp.where(used, power, 0).max(0)
    return stored((least, most, most > least * (1 + jnp.finfo(power.dtype).eps ** 0.5)))


def _with_new_columns(node: Node, mixture: Mixture, found: Excess) -> Node:
    """Each slot's least useful movable column moves to where the scan found more."""
    every = mixture.columns
    power, sends, time = every.power[ENDS:], every.sends[ENDS:], mixture.time[ENDS:]
    size = jnp.finfo(power.dtype).eps ** SAME_POWER
    near = jnp.abs(power[:, None] - every.power) <= size * power[:, None]
    earlier = row_numbers(ENDS + MOVABLE)[:, None] < ENDS + row_numbers(MOVABLE)[:, None, None]
    repeated = (near & earlier & (sends[:, None] == every.sends)).any(1)
    use, column = stored(jnp.where(repeated, -1, time)), row_numbers(MOVABLE)[:, None]
    least = column == jnp.where(use == use.min(0), column, 0).max(0)
    movable, sends = select(least & (found.power >= 0), (found.power, found.sends), (power, sends))
    return node._replace(movable=movable, sends=sends)


def next_move(
    problem: Problem, node: Node, mixture: Mixture, loss: Array, found: Excess, slack: Array
) -> Node:
    """Cut the slot with the most ``loss`` by merging, or try again with the columns it lacked."""
    least, most, mixed = span(mixture)
    loss = stored(jnp.where(mixed, jnp.maximum(loss, 0), -1))
    inr = jnp.where(row_numbers(len(loss)) > 0, problem.inr, 0)
    cut = cut_near(merged_power(mixture, mixture.used, (node.low, node.high)), least, most, inr)
    again = jnp.zeros_like(node.only_child)
    if len(node.movable):
        lacking = stored(jnp.where((found.power >= 0) & (found.seen > slack), 2 * found.seen, -1))
        wanting = lacking.max(0) > LACKING_SHARE * jnp.maximum(loss, 0).sum(0)
        again = wanting & (node.tries < MOST_TRIES)
        lacked = found.power
        if len(loss) == 1:
            # A power that has not settled after a second try is hemmed in by cuts instead.
            wide = node.high > node.low * (1 + NARROWEST)
            adrift = ~wanting & (node.tries > 0) & ~mixed & wide
            lacking, lacked = select(adrift, (0 * lacking, most), (lacking, lacked))
            wanting |= adrift[0]
        top = jnp.minimum(node.high, 2 * lacked + 1)
        at_lack = cut_near(lacked, node.low, top, inr)
        loss, cut = select(wanting, (lacking, at_lack), (loss, cut))
        node = _with_new_columns(node, mixture, found)
    # With nothing to cut, a gap is the relaxation's own. It then gets one more careful try.
    again |= ~(loss.max(0) >= 0) & (node.tries == 0)
    slot = stored(first_where(loss == loss.max(0)))
    cut = jnp.where(row_numbers(len(loss)) == slot, cut, 0).sum(0)
    slot = jnp.where(again | ~(loss.max(0) >= 0), -1, slot)
    return node._replace(slot=slot, cut=cut, tries=jnp.where(again, node.tries + 1, 0))
