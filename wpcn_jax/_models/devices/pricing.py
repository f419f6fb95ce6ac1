"""From any prices to a proven bound, and to the columns that a relaxation lacked.

If no column earns more than δ·(1 + p) per unit of time, then λ + δ and ρ + δ are feasible prices,
and the bound is the dual function plus 2δ. A linear harvester's profit is convex in the power, so
the ends of each interval settle δ. Otherwise a scan proves it for one cell of powers after another.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._optim.loops import iterate, row_numbers, select
from ..._physics.curves import Curve, Line, Polyline, upper_enclosure
from ..._runtime.kernels import stored
from .columns import Columns, Prices, break_even, reply
from .problem import Problem, Task, is_curved, listeners

ROUNDING = 2
"""Units in the last place of each term of a profit that are counted as earned."""
PRICE_MARGIN = 16
"""Units in the last place by which a user's price exceeds its break-even, to cover that."""
CELLS_PER_SLOT = 200
"""A scan that is not done after this many closes with the bound for a tail. Most take 20."""
ABOVE_SEEN, BELOW_WORST = 1.05, 0.05
"""A slot's δ is this times the most that it was seen to earn, and this times any slot's."""
CAUTION, LEAST_GROWTH, MOST_GROWTH = 0.7, 1 / 16, 4.0
"""The next cell's width is this share of what the last one's margin allows, within these limits."""
LONG_TABLE = 32
"""Points from which a cell may pass over corners. Each step reads the whole table, so a stop at
every corner would take a time that grows with its square."""
STEPS_PER_CORNER = 4
"""In a long table: one, and the tries of wider cells that fail."""


class Excess(NamedTuple):
    """What is known of the columns' earnings per 1 + p, in each slot.

    Attributes:
        proven: δ.
        seen: the most that was met.
        power: where it was met.
        sends: and whether the user sent there.
    """

    proven: Array
    seen: Array
    power: Array
    sends: Array


def _rounding(like: Array) -> float:
    return ROUNDING * float(jnp.finfo(like.dtype).eps)


def harvest_worth(task: Task, problem: Problem, prices: Prices, power: Array) -> Array:
    """Σ μ·F(p) over those who hear each slot, at ``(K+1,)`` powers."""
    worth = jnp.where(listeners(task, problem), prices.energy, 0)
    return stored(worth * upper_enclosure(problem.devices.curve, power[:, None])).sum(1)


def _rent(prices: Prices, power: Array, harvest: Array) -> Array:
    """What a column loses without its user, rounded down."""
    cost = prices.time + prices.power * power
    return cost - harvest - _rounding(cost) * (cost + harvest)


def _sending_profit(problem: Problem, prices: Prices, power: Array) -> Array:
    """φ, rounded up. It is negative where the circuit costs more than sending earns."""
    sending = reply(problem, prices, power)
    return sending.profit + _rounding(power) * (2 * sending.worth - sending.profit)


def with_margin(break_even: Array) -> Array:
    """A user's price at which sending earns nothing, whatever the rounding."""
    return break_even * (1 + PRICE_MARGIN * float(jnp.finfo(break_even.dtype).eps))


def with_users_priced(task: Task, problem: Problem, prices: Prices, columns: Columns) -> Prices:
    """Raise each μ until none of these columns earns by sending.

    For a user with little energy that loosens the bound far less than δ would.
    """
    harvest = jnp.stack([harvest_worth(task, problem, prices, x) for x in columns.power])
    rent, noise = _rent(prices, columns.power, harvest), 1 + problem.inr * columns.power
    needed = break_even(problem.devices, prices.weight, noise[:, 1:], stored(rent[:, 1:])).price
    needed = jnp.where((columns.enabled & columns.sends)[:, 1:], needed, 0).max(0)
    return stored(prices._replace(energy=jnp.maximum(prices.energy, with_margin(needed))))


def is_long(curve: Curve) -> bool:
    """Whether it is a table with too many corners to stop at each."""
    return isinstance(curve, Polyline) and len(curve.inputs) > LONG_TABLE


def _cell_end(curve: Curve, ends: Array, left: Array, width: Array) -> tuple[Array, Array]:
    """Where a cell ends, and whether it passes over corners. None holds the end of an interval."""
    stop, planned = jnp.where(ends > left, ends, jnp.inf).min(0), left + width
    if not isinstance(curve, Polyline):
        return jnp.minimum(planned, stop), jnp.zeros_like(left, bool)
    corners = curve.corners()
    nearest = jnp.where(corners > left, corners, jnp.inf).min((0, 1))
    if not is_long(curve):
        return jnp.minimum(planned, jnp.minimum(stop, nearest)), jnp.zeros_like(left, bool)
    # It ends at a corner, since only those are worth having as columns.
    furthest = jnp.where(corners <= planned, corners, 0).max((0, 1))
    right = jnp.where(nearest < jnp.inf, jnp.maximum(nearest, furthest), planned)
    return jnp.minimum(right, stop), jnp.minimum(right, stop) > nearest


class _Cursor(NamedTuple):
    """All powers up to ``power`` are proven. ``rent`` and ``sending`` are each slot's there."""

    power: Array
    rent: Array
    sending: Array
    width: Array
    found: Excess


def scan(
    curve: Curve,
    worth: Array,
    prices: Prices,
    sending_profit: Callable[[Array], Array],
    interval: tuple[Array, Array],
    known: Excess,
    slack: Array,
    wanted: Array,
) -> Excess:
    """Prove a δ for all powers in each slot's interval.

    In a cell the profit is a convex function, which lies below its chord, plus the harvest, which
    lies below its own chord plus a parabola whose height is the curve's ``sag``. A table
    follows its chord from corner to corner, and otherwise tops it by at most its ``deviation``.

    Args:
        curve: the harvesters.
        worth: ``(slots, K)`` μ, where the user hears the slot.
        prices: of time and power.
        sending_profit: gives each slot's φ at a power. It is convex and falling.
        interval: each slot's ends. One of no width is left out.
        known: what is already known.
        slack: the least δ, without which a cell at a peak could not be proven.
        wanted: the draws to scan.
    """
    assert not isinstance(curve, Line)
    low, high = interval
    is_open, ends = high > low, jnp.concatenate([low, high])
    ceiling = stored((worth * curve.ceiling(high.max(0))).sum(1))
    is_user = row_numbers(len(low)) > 0

    def at(power: Array) -> tuple[Array, Array]:
        harvest = (worth * stored(upper_enclosure(curve, power))).sum(1)
        return stored((_rent(prices, power, harvest), sending_profit(power) + 0 * harvest))

    def allowance(found: Excess) -> Array:
        floor = jnp.maximum(slack, BELOW_WORST * found.seen.max(0))
        return jnp.maximum(ABOVE_SEEN * found.seen, floor)

    def tail(cursor: _Cursor) -> Array:
        """Each slot's δ for all higher powers."""
        earned = jnp.maximum(cursor.sending, 0) - _rent(prices, cursor.power, ceiling)
        return jnp.where(is_open & (high > cursor.power), earned / (1 + cursor.power), 0)

    def advance(cursor: _Cursor, done: Array) -> tuple[_Cursor, Array]:
        left, found = cursor.power, cursor.found
        right, passes = stored(_cell_end(curve, ends, left, cursor.width))
        right = jnp.where(done, left, right)
        rent, sending = at(right)
        inside = is_open & (low <= left) & (right <= high) & ~done
        # Where slot 0 may radiate, it earns at least as much as a slot whose user is silent.
        covered = is_user & (low[0] <= left) & (right <= high[0])
        sides = (left, cursor.rent, cursor.sending), (right, rent, sending)
        earned = []
        for power, own_rent, own_profit in sides:
            sends = covered | (own_profit > 0)
            earned.append(stored(jnp.where(sends, own_profit, 0) - own_rent))
            here = Excess(found.proven, earned[-1] / (1 + power), power, sends)
            found = select(inside & (here.seen > found.seen), here, found)
        allowed = stored(allowance(found := stored(found)))
        proven, growth = jnp.ones_like(done), jnp.full_like(left, jnp.inf)
        if is_long(curve) or not isinstance(curve, Polyline):
            if isinstance(curve, Polyline):
                sag = jnp.where(passes, (worth * stored(curve.deviation(left, right))).sum(1), 0)
            else:
                sag = (worth * stored(curve.sag(left, right))).sum(1)
            sag = stored(jnp.sqrt(jnp.where(inside, jnp.maximum(sag, 0), 0)))
            before, after = (
                stored(jnp.sqrt(jnp.maximum(allowed * (1 + power) - x, 0)))
                for x, power in zip(earned, (left, right), strict=True)
            )
            if is_long(curve):  # It may top its chord as much at the ends as in the middle.
                before = after = jnp.minimum(before, after)
            proven = stored((before + after >= 2 * sag).all(0))
            room = jnp.where(proven, after, before)
            growth = jnp.where(sag > 0, CAUTION * room / sag, jnp.inf).min(0)
            growth = jnp.clip(growth, LEAST_GROWTH, jnp.where(proven, MOST_GROWTH, CAUTION))
        # A cell that a stop cut short says nothing against the width that was planned.
        width = (right - left) * growth
        width = jnp.where(proven & (growth >= MOST_GROWTH), jnp.maximum(width, cursor.width), width)
        moved = select(proven, (right, rent, sending), cursor[:3])
        cursor = stored(_Cursor(*moved, width, found))
        return cursor, (tail(cursor) <= allowed).all(0)

    first = jnp.where(is_open, low, jnp.inf).min(0)
    wanted &= first < jnp.inf
    first = jnp.where(wanted, first, 0)
    corners = curve.inputs[..., 0].size if isinstance(curve, Polyline) else 0
    corners *= STEPS_PER_CORNER if is_long(curve) else 1
    start = _Cursor(first, *at(first), jnp.ones_like(first), known)
    last = iterate(advance, start, CELLS_PER_SLOT * len(low) + corners, ~wanted, freeze=False)[0]
    proven = jnp.maximum(allowance(last.found), tail(last))
    return last.found._replace(proven=jnp.maximum(proven, known.proven))


def excess(
    task: Task,
    problem: Problem,
    prices: Prices,
    columns: Columns,
    interval: tuple[Array, Array],
    slack: Array,
    wanted: Array,
) -> Excess:
    """δ over each slot's ``interval``. Only powers that beat its ``columns`` are ``seen``."""
    harvest = jnp.stack([harvest_worth(task, problem, prices, x) for x in columns.power])
    sending = jnp.where(columns.sends, _sending_profit(problem, prices, columns.power), 0)
    earned = (sending - _rent(prices, columns.power, harvest)) / (1 + columns.power)
    seen = stored(jnp.where(columns.enabled, earned, 0).max(0, initial=0))
    known = Excess(seen, seen, jnp.full_like(seen, -1), jnp.zeros_like(seen, bool))
    if not is_curved(task, problem):
        return known
    worth = stored(jnp.where(listeners(task, problem), prices.energy, 0))

    def sending_profit(power: Array) -> Array:
        return _sending_profit(problem, prices, power)

    curve = problem.devices.curve
    return scan(curve, worth, prices, sending_profit, interval, known, slack, wanted)


def excess_of_first_slot(
    problem: Problem,
    prices: Prices,
    columns: Columns,
    interval: tuple[Array, Array],
    slack: Array,
    wanted: Array,
) -> Excess:
    """``excess`` under half duplex, where ``columns`` and ``interval`` are of slot 0 alone."""
    curve, silent = problem.devices.curve, jnp.zeros_like(prices.time)
    harvest = (upper_enclosure(curve, columns.power) * prices.energy).sum(1, keepdims=True)
    earned = -_rent(prices, columns.power, harvest) / (1 + columns.power)
    seen = stored(jnp.where(columns.enabled, earned, 0).max(0, initial=0))
    by_users = stored(_sending_profit(problem, prices, silent)).max(0) - _rent(
        prices, silent, silent
    )
    known = Excess(jnp.maximum(seen, by_users), seen, 0 * seen - 1, jnp.zeros_like(seen, bool))
    if isinstance(curve, Line):
        return known
    return scan(curve, prices.energy[None], prices, jnp.zeros_like, interval, known, slack, wanted)
