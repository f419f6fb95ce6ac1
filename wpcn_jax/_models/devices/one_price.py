"""The weighted sum rate under half duplex, whose dual has the one price λ.

Given λ, each user's μ is its break-even, and ρ is the most that a column of slot 0 earns per unit
of energy, or 0. So the dual is the largest of a few convex pieces: one per column, and one for not
charging. It also has a kink wherever a user at its cap is priced out.

Each step minimises a local model of all pieces, and stops at the next such kink. The movable powers
are updated with it. Nothing here is a proof: ``pricing`` turns the prices into a bound.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._optim.loops import first_where, row_numbers, select
from ..._optim.roots import Trial, find_root
from ..._physics.curves import Smooth, upper_enclosure
from ..._physics.level import exp_terms, least_price
from ..._runtime.kernels import stored
from .columns import (
    ENDS,
    Columns,
    Mixture,
    Prices,
    break_even,
    budget,
    update_inverse,
    update_limits,
    within_reach,
)
from .problem import Problem, least_rate

MAX_STEPS = 60
"""Besides one per user, for the kinks. Draws take about 7."""
LEAST_STEP_EXPONENT = 0.7
"""A relative step of eps to this power is not taken."""
LONGEST_STEP = 4.0
"""The factor by which λ may grow in one step, where the pieces are straight."""
FLAT_SHARE = 1e-2
"""Of ``tol``. Where energy is worth less, the harvesters are saturated, and any power will do."""
IDLE_TIME = 0.01
"""A piece that fills less of the block needs its true step, or it would hold the others back."""
FAR_STEP = 0.05
"""A power that is not in use goes on climbing while its steps are longer than this share of it."""
TURN, REGROWTH = 0.6, 3.0
"""The next step's limit over the last one, after a change of direction and otherwise."""
STRIDE_GROWTH, LEAST_STRIDE = 1.5, 0.01
"""Likewise for a movable power, which would else circle with λ; and its floor, in radii."""


class Charged(NamedTuple):
    """The prices, slot 0's columns, and the time of each user."""

    prices: Prices
    mixture: Mixture
    time: Array


class _Pieces(NamedTuple):
    """Per column, after a first row for not charging.

    Attributes:
        earned: ρ, if this column sets it.
        time: ``(2, pieces)`` of slot 0 and the users, as for ``_Model.need``, when all energy
            goes to this column.
        fall: of that time, with λ.
    """

    earned: Array
    time: Array
    fall: Array


class _Setting(NamedTuple):
    """What is fixed during a solve.

    Attributes:
        low, high: the ends of slot 0's powers.
        harvest: ``(columns, K)`` at the columns' first powers.
        enabled: per piece.
        kinks: ``(K,)`` the λ that prices each user out.
    """

    problem: Problem
    columns: Columns
    low: Array
    high: Array
    harvest: Array
    enabled: Array
    kinks: Array


class _ColumnUpdate(NamedTuple):
    """A movable power's step is ``own`` plus ``follow`` times that of λ, within ``radius``."""

    own: Array
    follow: Array
    radius: Array


class _Model(NamedTuple):
    """The dual near one λ.

    Attributes:
        power, harvest: of each column.
        price: ``(K,)`` μ.
        need: ``(2, K)`` the time that a unit of each user's energy lasts, just below λ and just
            above it. They differ for a user at its kink.
    """

    pieces: _Pieces
    power: Array
    harvest: Array
    price: Array
    need: Array
    update: _ColumnUpdate


class _State(NamedTuple):
    """The last λ and powers, the powers' next step, and trust radii for the next λ and powers."""

    price: Array
    movable: Array
    shift: Array
    reach: Array
    stride: Array


def _least_step(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps) ** LEAST_STEP_EXPONENT


def _first_price(problem: Problem, harvest: Array, columns: Columns) -> Array:
    """As if all users were one, and slot 0 took half of the block."""
    power = columns.power[:, 0]
    gathered = jnp.where(columns.enabled, harvest / jnp.maximum(power, 2)[:, None], 0).max(0)
    held = jnp.where(problem.live, problem.devices.store + gathered, 0)
    total = jnp.maximum(held.sum(0), least_rate(held.dtype))
    weight = (held * problem.weight).sum(0) / total
    return jnp.maximum(weight * exp_terms(jnp.log1p(1.5 * total))[2], least_price(total))


def _minimum(pieces: _Pieces, enabled: Array) -> tuple[Array, Array, Array]:
    """The step in λ to the local model's minimum, and what lies just before and just after it.

    For each side those are a piece, and whether the users at their kink are out.
    """
    earned, time, fall = pieces
    root = stored(jnp.sqrt(time))
    # Newton's step for ln(time) = 0. Near 1 and above, a logarithm that is never too large serves.
    logarithm = stored(jnp.where(time < IDLE_TIME, jnp.log(time), 4 * (root - 1) / (root + 1)))
    fill = logarithm * time / (fall + jnp.finfo(time.dtype).tiny ** 0.5 * time)
    fill = jnp.where(time > 0, fill, -jnp.inf)
    drop = time[:, :, None] - time[:, None]
    meets = (earned[:, None] - earned) / jnp.where(drop > 0, drop, 1)
    meets = stored(jnp.where(enabled & (drop > 0), meets, jnp.inf))
    first_met = meets.min(2)
    ends = stored(jnp.where(enabled, jnp.minimum(fill, first_met), -jnp.inf))
    down, up = stored(ends.max(1))
    rises = up > 0
    ends, meets, step = select(rises, (ends[1], meets[1], up), (ends[0], meets[0], down))
    before = first_where(ends == step)
    own = jnp.where(row_numbers(len(earned))[:, None] == before, meets, jnp.inf).min(0)
    after = jnp.where(own.min(0) == step, first_where(own == step), before)
    at_kink = ~rises & (down > 0)
    sides = jnp.where(at_kink, _best(pieces, enabled), jnp.stack([before, after]))
    return stored((jnp.where(at_kink, 0, step), sides, jnp.stack([rises, rises | at_kink])))


def _best(pieces: _Pieces, enabled: Array) -> Array:
    earned = jnp.where(enabled, pieces.earned, -jnp.inf)
    return first_where(earned == earned.max(0))


def _updated(
    setting: _Setting, pieces: _Pieces, movable: Array, price: Array, need: Array
) -> tuple[_Pieces, _ColumnUpdate]:
    """The columns' pieces once each movable power that is near its peak is there."""
    curve, (earned, time, fall) = setting.problem.devices.curve, pieces
    assert isinstance(curve, Smooth)
    first, second = stored(curve.slopes(movable[:, None]))
    slope, bend = (first * price).sum(1) - earned[ENDS:], (second * price).sum(1)
    slope, bend, lean = stored((slope, bend, time[1, ENDS:] - (first * need[1]).sum(1)))
    radius, room = update_limits(movable, setting.low, setting.high, slope, bend)
    inverse = update_inverse(room, slope, jnp.abs(bend))
    own, follow, _ = update = stored(
        _ColumnUpdate(inverse * slope, jnp.where(bend < 0, inverse, 0) * lean, radius)
    )
    near = jnp.where((jnp.abs(own) < radius / 2) & (movable > 0), 1 / movable, 0)
    moved = jnp.stack([slope * own / 2, -lean * own, lean * follow]) * near
    moved = jnp.pad(moved, [(0, 0), (ENDS, 0), (0, 0)])
    return _Pieces(
        earned + moved[0], jnp.maximum(time + moved[1], time / 2), fall + moved[2]
    ), update


def _model(setting: _Setting, price: Array, movable: Array) -> _Model:
    problem, kinks, harvest = setting.problem, setting.kinks, setting.harvest
    devices, power = problem.devices, jnp.concatenate([setting.columns.power[:ENDS, 0], movable])
    updates = isinstance(devices.curve, Smooth)
    if updates:
        moved = stored(devices.curve.at(movable[:, None]))
        harvest = stored(jnp.concatenate([harvest[:ENDS], moved]))
    users = stored(break_even(devices, jnp.where(problem.live, problem.weight, 0), 1.0, price))
    sends = jnp.stack([kinks >= price, kinks > price]) & problem.live
    need = stored(jnp.where(sends, users.time, 0))
    per_power = stored(1 / jnp.where(setting.enabled[1:], power, 1))
    earned = ((harvest * users.price).sum(1) - price) * per_power
    time = jnp.stack([((harvest * x).sum(1) + 1) * per_power for x in need])
    pieces = stored(_Pieces(earned, time, (harvest * users.fall).sum(1) * per_power))
    update = _ColumnUpdate(*[jnp.zeros_like(movable)] * 3)
    if updates:
        pieces, update = _updated(setting, pieces, movable, users.price, need)
    earned, time, fall = (jnp.pad(x, [(0, 0)] * (x.ndim - 2) + [(1, 0), (0, 0)]) for x in pieces)
    time += (need * devices.store).sum(1)[:, None]
    pieces = stored(_Pieces(earned, time, fall + (users.fall * devices.store).sum(0)))
    return _Model(pieces, power, harvest, users.price, need, update)


def _moved(
    setting: _Setting, state: _State, price: Array, update: _ColumnUpdate, step: Array
) -> tuple[_State, Array]:
    """The state at the λ and powers that were just modelled, and the next λ."""
    movable, kinks = state.movable + state.shift, setting.kinks
    last, small = price - state.price, _least_step(price) * price
    reach = jnp.where(step * last < 0, TURN * jnp.abs(last), REGROWTH * state.reach)
    reach = jnp.clip(reach, small, LONGEST_STEP * price)
    # A step from above could cross zero.
    fallen = jnp.where(step > -price / 2, step, -price + price * price / (-4 * step))
    following = price + jnp.clip(fallen, -reach, reach)
    following = jnp.minimum(following, jnp.where(kinks > price, kinks, jnp.inf).min(0))
    following = jnp.maximum(following, jnp.where(kinks < price, kinks, 0).max(0))
    following = stored(jnp.maximum(following, jnp.maximum(small, least_price(price))))
    # On a plateau a step that λ cannot resolve still moves the power far.
    shift = update.own + update.follow * jnp.where(jnp.abs(step) > small, following - price, step)
    turned = shift * state.shift < 0
    stride = jnp.where(turned, TURN * jnp.abs(state.shift), STRIDE_GROWTH * state.stride)
    stride = jnp.minimum(jnp.maximum(stride, LEAST_STRIDE * update.radius), update.radius)
    shift = stored(within_reach(shift, movable, setting.low, setting.high, stride))
    return _State(price, movable, shift, reach, stride), following


def _mixed(
    setting: _Setting, model: _Model, prices: Prices, sides: tuple[Array, Array], free: Array
) -> Charged:
    """Between ``_minimum``'s side that needs too much time and the one that needs too little."""
    pieces, out = jnp.where(free, _best(model.pieces, setting.enabled), sides[0]), sides[1][:, None]
    chosen = row_numbers(len(setting.enabled)) == pieces[:, None]
    times, needs = (jnp.where(out, x[1], x[0]) for x in (model.pieces.time, model.need))
    long, short = jnp.where(chosen, times, 0).sum(1)
    share = jnp.clip(jnp.where(long > short, (1 - short) / (long - short), 1), 0, 1)
    shares = stored(jnp.stack([share, 1 - share]))
    charge = jnp.where(
        chosen[:, 1:], shares[:, None] / jnp.where(setting.enabled[1:], model.power, 1), 0
    )
    store = setting.problem.devices.store
    time = sum(
        need * (store * part + (model.harvest * own[:, None]).sum(0))
        for need, part, own in zip(needs, shares, charge, strict=True)
    )
    charge, idle = charge.sum(0)[:, None], (chosen[:, 0] & (shares > 0)).any(0)
    settled = prices._replace(
        time=jnp.where(free, 0, prices.time), power=jnp.where(idle, 0, prices.power)
    )
    columns = setting.columns._replace(power=model.power[:, None])
    return Charged(settled, Mixture(prices, columns, charge, charge > 0), jnp.asarray(time))


def _attempt(setting: _Setting, price: Array, last: tuple[_State, Charged]) -> Trial:
    """The powers move the dual's minimum, so no price is known to bracket it."""
    problem, small, state = setting.problem, _least_step(price), last[0]
    model = _model(setting, price, state.movable + state.shift)
    step, *sides = _minimum(model.pieces, setting.enabled)
    state, following = _moved(setting, state, price, model.update, step)
    earned = stored(jnp.where(setting.enabled, model.pieces.earned, -jnp.inf))
    prices = Prices(
        state.price, earned.max(0), model.price, jnp.where(problem.live, problem.weight, 0)
    )
    dual = budget(problem, prices)
    free = (state.price < small * dual) & (step < -state.price)
    found = _mixed(setting, model, prices, (sides[0], sides[1]), free)

    flat = FLAT_SHARE * problem.tol * dual
    limit = jnp.where(found.mixture.used[ENDS:, 0], small, FAR_STEP) * state.movable
    moving = (jnp.abs(state.shift) > limit) & setting.enabled[1 + ENDS :]
    moving &= (prices.power > flat) | (earned[1 + ENDS :] < -flat)
    done = (free | ~(jnp.abs(step) > small * price)) & ~moving.any(0)
    return Trial(following, jnp.zeros_like(price), done, (state, found))


def relax(problem: Problem, columns: Columns, low: Array, high: Array, wanted: Array) -> Charged:
    """Mix the ``columns`` of slot 0, whose powers stay from ``low`` to ``high``."""
    live, weight = problem.live, problem.weight
    harvest = stored(upper_enclosure(problem.devices.curve, columns.power))
    enabled = jnp.concatenate([jnp.ones_like(live[:1]), columns.enabled[:, 0]])
    kinks = stored(jnp.where(live, weight * jnp.log1p(problem.devices.cap), 0))
    setting = _Setting(problem, columns, low, high, harvest, enabled, kinks)
    price, movable = stored(_first_price(problem, harvest, columns)), columns.power[ENDS:, 0]
    prices = Prices(price, price, weight, weight)
    blank = Charged(
        prices, Mixture(prices, columns, 0 * columns.power, columns.enabled), 0 * weight
    )
    start = _State(price, movable, jnp.zeros_like(movable), price, movable + 1), blank
    attempt, skip = functools.partial(_attempt, setting), ~(wanted & live.any(0))
    return stored(find_root(attempt, price, start, MAX_STEPS + len(live), skip).found[1])
