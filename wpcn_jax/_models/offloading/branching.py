"""The tree of the binary problem: where a node is cut, and what else a cut decides."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._optim.branch_and_bound import Result
from ..._optim.loops import first_where, row_numbers, select
from ..._physics.level import priced_out_ratio
from . import dual
from .problem import Problem, Task
from .relaxation import Choice, Region, Relaxed, feasible_point, relax

CROWD = 4
"""With this many unlike users in dispute, fixing one would only put another in its place."""
SPEED_RATIO = 1.01
"""The least between the two sides of a kink for which cutting the speeds can close the gap."""
RANK_ROUNDING = 4
"""In eps. Users that differ only in weight would else dominate each other by chance."""


class Node(NamedTuple):
    """A solved region, with the cut that makes its children.

    Attributes:
        cut: the speed at which it is cut, or 0 if it is cut at the choice of ``user``.
    """

    bound: Array
    divisible: Array
    region: Region
    price: Array
    user: Array
    cut: Array


def initialise_root(_: None, problem: Problem) -> dict[str, Any]:
    """The root, not yet solved."""
    price, nobody = dual.first_price(problem), jnp.zeros(problem.gain.shape, bool)
    zero, count = jnp.zeros_like(price), jnp.zeros(price.shape, jnp.int32)
    region = Region(nobody, nobody, zero, zero + 1)
    node = Node(zero + jnp.inf, zero == 0, region, price, count, zero)
    return {"node": node, "result": Result(Choice(zero, nobody, price), node.bound, count)}


class _User(NamedTuple):
    number: Array
    gain: Array
    weight: Array
    local: Array
    most_local: Array


def _dominates(one: _User, other: _User, bound: Array) -> Array:
    """Whether an optimum in which ``other`` offloads and ``one`` does not can swap them.

    There ``other`` sends at least what it could compute. So the swap loses nothing if, in the same
    slot, ``one`` would send more by as large a factor as it computes more. That factor is monotone
    in the SNR, which is below exp(1 + bound / weight) since the price is below the value. Ties go
    to the earlier user, so swaps cannot go round in a circle.
    """
    highest = jnp.exp(jnp.minimum(1 + bound / other.weight, priced_out_ratio(bound)))
    known = 1 + bound / other.weight < priced_out_ratio(bound)
    swapped = jnp.minimum(highest * (one.gain / other.gain), jnp.finfo(bound.dtype).max)
    at_highest = jnp.log1p(swapped) / jnp.log1p(highest)
    sends = jnp.minimum(one.gain / other.gain, jnp.where(known, at_highest, 1))
    sends = jnp.where(one.gain == other.gain, 1, sends) * (one.weight / other.weight)
    sends *= 1 + RANK_ROUNDING * jnp.finfo(sends.dtype).eps
    computes = (one.local <= sends * other.local) & (one.most_local <= sends * other.most_local)
    mine, theirs = one.weight * one.gain, other.weight * other.gain
    earlier = (mine > theirs) | ((mine == theirs) & (one.number < other.number))
    return earlier & (theirs > 0) & (sends >= 1) & computes


def _half(problem: Problem, parent: Node, second: Array) -> Region:
    """The faster half or the slower, or the half in which a user offloads or does not."""
    region, numbers = parent.region, row_numbers(len(problem.gain))
    most_local = problem.local * jnp.minimum(problem.top_speed, 1)
    everyone = _User(numbers, problem.gain, problem.weight, problem.local, most_local)
    chosen = numbers == parent.user
    user = _User(parent.user, *(jnp.where(chosen, x, 0).max(0) for x in everyone[1:]))
    pair = select(second, (user, everyone), (everyone, user))
    follow = (chosen | _dominates(*pair, parent.bound)) & (parent.cut == 0)
    follow &= ~region.must_offload & ~region.must_compute
    return Region(
        region.must_offload | (follow & ~second),
        region.must_compute | (follow & second),
        jnp.where((parent.cut > 0) & ~second, parent.cut, region.slowest),
        jnp.where((parent.cut > 0) & second, parent.cut, region.fastest),
    )


def _part_way(users: Array, share: Array) -> Array:
    """The number that lies this share of the way through some users."""
    first, last = first_where(users), jnp.where(users, row_numbers(len(users)), 0).max(0)
    return first + ((last + 1 - first).astype(share.dtype) * share).astype(jnp.int32)


def _rounded(problem: Problem, relaxed: Relaxed) -> Choice:
    """As many of the disputed users offload as there is time for.

    A search that runs out in a crowd would else return all of them or none.
    """
    cheap, dear = relaxed.cheap, relaxed.dear
    end = _part_way(relaxed.disputed, dear.slope / (dear.slope - cheap.slope))
    offload = jnp.where(row_numbers(len(cheap.offload)) < end, cheap.offload, dear.offload)
    found = feasible_point(problem, offload, relaxed.price)
    return select(relaxed.disputed.any(0) & (found.value > relaxed.best.value), found, relaxed.best)


def _as_node(problem: Problem, region: Region, relaxed: Relaxed) -> Node:
    disputed, cheap, dear = relaxed.disputed, relaxed.cheap, relaxed.dear
    numbers = row_numbers(len(disputed))
    # The middle one, so that a crowd of equals is halved.
    middle = _part_way(disputed, jnp.full_like(cheap.speed, 0.5))
    user = first_where(disputed & (numbers >= middle))
    worth = problem.weight * problem.gain
    unlike = disputed & (worth != jnp.where(numbers == user, worth, 0).max(0))
    count = 1 + unlike.sum(0, dtype=worth.dtype)
    # Where each would take the whole block, the gap comes from their size, at any speed.
    small = (1 - cheap.slope) * dear.speed**3 < count * cheap.speed**3
    crowded = (count >= CROWD) & small
    apart = cheap.speed > SPEED_RATIO * dear.speed
    cut = jnp.where(crowded & apart, (cheap.speed + dear.speed) / 2, 0)
    return Node(relaxed.bound, disputed.any(0), region, relaxed.price, user, cut)


def root_or_child(
    task: Task, problem: Problem, best: Choice, parent: Node, second: Array, cutoff: Array
) -> tuple[Choice, Node]:
    """The tree's ``expand``."""
    region = select(cutoff == -jnp.inf, parent.region, _half(problem, parent, second))
    relaxed = relax(task, problem, region, parent.price, cutoff)
    return _rounded(problem, relaxed), _as_node(problem, region, relaxed)
