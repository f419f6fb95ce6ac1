"""The best mixture of some modes, by a primal-dual interior-point method.

The dual minimises λ + ρ + Σ μB, plus the objective's own term, over prices at which no mode earns
anything. Each mode's multiplier is its time. With the modes eliminated, Newton's step is a dense
system in the prices, which are stacked as λ, ρ, μ and, if they are unknown, the premiums on w.

With a smooth harvester the roaming modes climb their slot's profit in the same step. Nothing here
is a proof: ``pricing`` turns the prices into a bound.
"""

import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._curves import Smooth
from ..._device_rates import efficient_power, no_cap, send
from ..._engine.kernels import stored
from ..._engine.linear import factorise, substitute
from ..._engine.loops import iterate, row_numbers, select
from .modes import ENDS, Mixture, Modes, climb_limits, Prices, budget, objective_terms, owed, rate_floor, reply
from .problem import Problem, Task, listeners, per_slot

T = lambda n, d: float(os.environ.get(n, d))
MAX_STEPS = int(T("MAXS", 100))
"""Draws take about 15."""


class Iterate(NamedTuple):
    """Two pairs of complementary variables, and the modes' powers.

    Attributes:
        prices: stacked.
        spare: what is left of the resource that each is the price of.
        amounts: ``(3, columns, K+1)`` each mode's time t, its user's power q, and cap − q.
        losses: what a unit of each amount loses at these prices.
    """

    prices: Array
    spare: Array
    amounts: Array
    losses: Array
    power: Array


class Relaxed(NamedTuple):
    """Where the method ended.

    Attributes:
        mixture: with all prices above 0.
        settled: the prices, with those of resources in surplus at their floor.
        served: ``(K,)`` the users whose energy is worth more than such a trace.
    """

    mixture: Mixture
    settled: Prices
    served: Array
    steps: Array
    error: Array


class _Setting(NamedTuple):
    """What is fixed during a solve. ``free`` marks the prices that are unknowns."""

    task: Task
    problem: Problem
    modes: Modes
    low: Array
    high: Array
    free: Array
    present: Array
    patience: Array
    harvest: Array
    """``(columns, K+1, K)`` per unit of time, at the first powers."""

    @property
    def roams(self) -> bool:
        return len(self.modes.power) > ENDS and isinstance(self.problem.devices.curve, Smooth)

    def named(self, stacked: Array) -> Prices:
        stacked, users = jnp.where(self.free, stacked, 0), len(self.problem.live)
        premium = stacked[2 + users :] if self.task.objective.finds_multipliers else 0
        return Prices(stacked[0], stacked[1], stacked[2 : 2 + users], rate_floor(self.task, self.problem) + premium)

    def stack(self, time: Array, power: Array, energy: Array, rate: Array) -> Array:
        """The inverse, along the last axis before the draws."""
        parts = [time[..., None, :], power[..., None, :], energy]
        return jnp.concatenate([*parts, rate] if self.task.objective.finds_multipliers else parts, -2)

    def own(self, values: Array) -> Array:
        """``(..., K+1, K)`` each slot's value at its own user."""
        users = len(self.problem.live)
        mine = row_numbers(users + 1)[:, None] == row_numbers(users) + 1
        return jnp.where(mine, values[..., None, :], 0)


class _Usage(NamedTuple):
    """What a unit of each mode's time does, when its user radiates ``sent``."""

    harvest: Array
    noise: Array
    sent: Array
    rate: Array
    drain: Array
    loss: Array


# Column by column, so that no sum is large enough for XLA to hand it to a library.
def _priced(rows: Array, prices: Array) -> Array:
    return jnp.stack([(column * prices).sum(1) for column in rows])


def _total(rows: Array, amounts: Array) -> Array:
    first, *others = (x * y[:, None] for x, y in zip(rows, amounts, strict=True))
    return sum(others, first).sum(0)


def _usage(setting: _Setting, prices: Prices, power: Array, sent: Array) -> _Usage:
    harvest, problem = setting.harvest, setting.problem
    if setting.roams:
        moved = problem.devices.curve.at(power[ENDS:, :, None])
        moved = stored(jnp.where(listeners(setting.task, problem), moved, 0))
        harvest = stored(jnp.concatenate([harvest[:ENDS], moved]))
    noise = 1 + problem.jam * power
    rate = stored(jnp.log1p(sent / noise))
    drain = jnp.where(setting.modes.sends, sent + per_slot(problem.devices.circuit), 0)
    profit = per_slot(prices.weight) * rate - per_slot(prices.energy) * drain
    loss = prices.time + prices.power * power - _priced(harvest, prices.energy) - profit
    return _Usage(harvest, noise, sent, rate, drain, stored(loss))


def _rows(setting: _Setting, power: Array, harvest: Array, drain: Array, rate: Array) -> Array:
    energy = setting.own(drain) - harvest
    return stored(setting.stack(jnp.ones_like(power), power, energy, -setting.own(rate)))


class _Climb(NamedTuple):
    """Newton's step for the roaming powers: ``give``·(``slope`` + ``rows``·Δprices)."""

    slope: Array
    give: Array
    rows: Array
    radius: Array
    yields: Array


def _climb(setting: _Setting, prices: Prices, at: Iterate, usage: _Usage, share: Array) -> _Climb:
    problem, power = setting.problem, at.power[ENDS:]
    curve, heard = problem.devices.curve, listeners(setting.task, problem)
    assert isinstance(curve, Smooth)
    first, second = stored([jnp.where(heard, x, 0) for x in curve.slopes(power[:, :, None])])
    noise, sent, share = usage.noise[ENDS:], usage.sent[ENDS:], share[ENDS:]
    quiet, loud = problem.jam / noise, problem.jam / (noise + sent)
    harm = quiet * (sent / (noise + sent))
    weight = per_slot(prices.weight)
    slope = _priced(first, prices.energy) - prices.power - weight * harm
    bend = weight * (harm * (quiet + loud) + share * loud**2) + _priced(second, prices.energy)
    rows = setting.stack(
        jnp.zeros_like(power),
        -jnp.ones_like(power),
        first + setting.own(share * problem.jam),
        -setting.own(harm + share * loud),
    )
    # The scaling of Coleman and Li, which slows a power as it nears the end that it makes for.
    radius, room = climb_limits(power, setting.low, setting.high, slope, bend)
    stiffness = jnp.abs(bend) + T("DAMP", 0.1) * at.losses[0, ENDS:] / radius**2
    give = room / (stiffness * room + jnp.abs(slope))
    give = jnp.where(setting.modes.enabled[ENDS:] & (room > 0), give, 0)
    return stored(_Climb(slope, give, rows, radius, share * problem.jam))


def _own_blocks(setting: _Setting, at: Iterate, give: Array, by_sent: Array) -> Array:
    """What ties a price to itself or to its user's other: the barrier, and the users' replies."""
    by_energy, mixed, by_weight = (x.sum(0)[1:] for x in (give, give * by_sent, give * by_sent**2))
    zero, size, users = jnp.zeros_like(mixed[0]), len(at.prices), len(mixed)
    diagonal = setting.stack(zero, zero, by_energy, by_weight) + at.spare / at.prices
    across = row_numbers(size)[:, None] - row_numbers(size)
    blocks = jnp.where(across == 0, stored(diagonal), 0)
    if not setting.task.objective.finds_multipliers:
        return blocks
    paired = (abs(across) == users) & (row_numbers(size)[:, None] >= 2)
    return blocks - jnp.where(paired, setting.stack(zero, zero, mixed, mixed), 0)


def _with_products(matrix: Array, terms: list[tuple[Array, Array]]) -> Array:
    """``matrix`` plus Σ amount·row·rowᵀ over the modes of each pair of rows and amounts."""

    def add(slot: Array, matrix: Array) -> Array:
        for rows, amounts in terms:
            own = rows[:, slot]
            own, scaled = stored((own, own * amounts[:, slot, None]))
            for x, y in zip(own, scaled, strict=True):
                matrix += x[:, None] * y
        return matrix

    return jax.lax.fori_loop(0, terms[0][0].shape[1], add, matrix)


def _start(setting: _Setting) -> Iterate:
    """Prices as if each user had an equal slot, at which every mode loses about as much."""
    problem, modes, slots = setting.problem, setting.modes, len(setting.low)
    devices, enabled = problem.devices, modes.enabled
    count = enabled.sum((0, 1), dtype=modes.power.dtype) + 1
    time = T("T0", 1) / count / (1 + modes.power)
    held = devices.store + _total(setting.harvest, jnp.where(enabled, 2 * time, 0))
    held = jnp.maximum(held, jnp.finfo(held.dtype).tiny ** 0.4)
    held = jnp.minimum(held, (devices.cap + devices.circuit) / slots)
    rate = send(devices, held, jnp.full_like(held, 1 / slots), 1.0).rate
    rate = stored(jnp.where(problem.live, rate, 1))
    weight, premium = rate_floor(setting.task, setting.problem), jnp.zeros_like(rate)
    if setting.task.objective.finds_multipliers:
        worth = (weight * rate).sum(0)
        premium = jnp.where(worth > 0, worth, 1) / (slots * rate)
        weight += jnp.where(setting.free[slots + 1 :], premium, 0)
    worth = (weight * rate).sum(0)
    worth = jnp.where(worth > 0, worth, 1)
    price = jnp.where(problem.live, weight * rate / (held * (1 + T("P0", 0.5) * slots * rate)), 1)
    zero, cap = jnp.zeros_like(worth), per_slot(devices.cap)
    sent = per_slot(jnp.maximum(held * slots, efficient_power(devices, 1.0)))
    sent = jnp.where(setting.present[1], jnp.minimum(sent, cap / 2), 0)
    prices = setting.named(setting.stack(zero, zero, price, premium))
    loss = _usage(setting, prices, modes.power, sent).loss
    lift = jnp.where(enabled, -loss / (1 + modes.power), 0).max((0, 1))
    lift = T("LIFT", 1.5) * jnp.maximum(lift, worth / 2)
    prices = jnp.where(setting.free, setting.stack(lift, lift, price, premium), 1)
    loss = jnp.where(enabled, loss + lift * (1 + modes.power), 1)
    loss /= jnp.maximum(setting.present.sum(0, dtype=loss.dtype), 1)
    barrier = jnp.where(enabled, time * loss, 0).sum((0, 1)) / count
    barrier = jnp.where(barrier > 0, barrier, 1)
    amounts = jnp.stack([barrier / loss, sent, cap - sent])
    losses = jnp.stack([loss, loss / sent, loss / (cap - sent)])
    amounts, losses = (jnp.where(setting.present, x, 0) for x in (amounts, losses))
    spare = jnp.where(setting.free, barrier / prices, 0)
    return Iterate(prices, spare, amounts, losses, modes.power)


def _longest(at: Iterate, move: Iterate) -> Array:
    """One over the longest step that keeps every variable above 0."""

    def falls(x: Array, dx: Array) -> Array:
        return jnp.where(x > 0, -dx / x, 0)

    of_prices = jnp.maximum(falls(at.prices, move.prices), falls(at.spare, move.spare))
    f = falls(at.amounts, move.amounts)
    v = T("V", 2)
    own = jnp.maximum(f[1], f[2])
    own = own + f[0] if v == 1 else own + jnp.minimum(f[0], 0) if v == 2 else own
    of_modes = jnp.maximum(jnp.maximum(f[0], own), falls(at.losses, move.losses).max(0))
    return jnp.maximum(stored(of_prices).max(0), stored(of_modes).max((0, 1)))


def _step(setting: _Setting, at: Iterate, least: Array) -> tuple[Iterate, Array, Array]:
    """Mehrotra's predictor and corrector. Also returns the error at ``at``, and the bound."""
    problem, free, (enabled, radiates, capped) = setting.problem, setting.free, setting.present
    objective, prices = setting.task.objective, stored(setting.named(at.prices))
    inverse = stored(jnp.where(setting.present, 1 / at.amounts, 0))
    (time, sent, room), (z, alpha, beta) = at.amounts, at.losses
    usage, dual = _usage(setting, prices, at.power, sent), budget(problem, prices)
    _, asked, bound = objective_terms(setting.task, problem, prices, owed(setting.task, problem), dual)
    one, zero = jnp.ones_like(dual), jnp.zeros_like(dual)
    supply = setting.stack(one, one, problem.devices.store, -asked)
    by_sent = stored(1 / (usage.noise + sent))
    worth, cost = per_slot(prices.weight) * by_sent, per_slot(prices.energy) - alpha + beta
    miss = stored(jnp.where(radiates, worth - cost, 0))
    lag = stored(jnp.where(enabled, usage.loss - z - sent * alpha - room * beta, 0))

    bend = jnp.where(radiates, jnp.maximum(cost * T("PD", 1) + worth * (1 - T("PD", 1)), T("PDMIN", 0.3) * worth) * by_sent, 0)
    stiff = stored(at.losses * inverse)
    give = stored(jnp.where(radiates, 1 / (bend + stiff[1] + stiff[2]), 0))
    share = stored(bend * give)
    tilt = stored((alpha - beta) * give)
    cap = sent + room
    pivot = z + (sent * alpha + room * beta) * share
    pivot += stiff[1] * give * (beta * cap) * (inverse[2] * cap)
    firmness = stored(jnp.where(enabled, time / pivot, 0))
    rows = _rows(setting, at.power, usage.harvest, usage.drain - tilt, usage.rate - tilt * by_sent)

    def spent(amounts: Array, radiated: Array) -> Array:
        """Of each resource, by these times along ``rows`` and this further energy."""
        own = setting.stack(zero, zero, radiated.sum(0)[1:], -(radiated * by_sent).sum(0)[1:])
        return _total(rows, amounts) + own

    lack = stored(jnp.where(free, supply - spent(time, time * tilt) - at.spare, 0))

    # Under proportional fairness a rate times its multiplier tends to its weight, and not to 0.
    own = objective.own_barrier(problem.weight)
    aim = 0.0 if own is None else jnp.where(free, setting.stack(zero, zero, 0 * own, own), 0)
    count = setting.present.sum((0, 1, 2), dtype=dual.dtype) + free.sum(0, dtype=dual.dtype)

    def barrier_of(x: Iterate) -> Array:
        per_time = x.losses[0] + x.amounts[1] * x.losses[1] + x.amounts[2] * x.losses[2]
        return (x.amounts[0] * per_time).sum((0, 1)) + jnp.abs(x.prices * x.spare - aim).sum(0)

    barrier = barrier_of(at)
    residual = (at.prices * jnp.abs(lack)).sum(0) + (time * jnp.abs(lag) + time * sent * jnp.abs(miss)).sum((0, 1))
    # A mode with little time may earn unseen, for as long as its user's energy would last.
    stock = per_slot(at.spare[2 : 2 + len(problem.live)] + (time * usage.drain).sum(0)[1:], 1)
    lasts = 1 / jnp.maximum(1 + at.power, usage.drain / stock)
    unseen = jnp.abs(miss) * jnp.minimum(jnp.abs(miss) * give, sent) - z - lag
    hidden = jnp.where(enabled, unseen * lasts, 0).max((0, 1), initial=0)
    residual += T("HID", 0) * hidden

    matrix = _own_blocks(setting, at, time * give, by_sent)
    if objective.scale_free:
        leaning = setting.stack(zero, zero, 0 * asked, asked)
        matrix += leaning[:, None] * leaning
    terms = [(rows, firmness)]
    if setting.roams:
        climb = _climb(setting, prices, at, usage, share)
        moves = barrier + residual < setting.patience * dual
        residual += (time[ENDS:] * climb.give * climb.slope**2).sum((0, 1))
        climb = climb._replace(give=stored(jnp.where(moves, climb.give, 0)))
        drift = time[ENDS:] * climb.give
        terms.append((climb.rows, drift))
        gain = climb.give * climb.slope**2
        lag -= jnp.concatenate([jnp.zeros_like(lag[:ENDS]), T("GAIN", 0.5) * gain])
    matrix = _with_products(matrix, terms)
    factors = factorise(jnp.where(free[:, None] & free, matrix, 0))

    def direction(of_prices: Array, of_modes: Array) -> Iterate:
        """Towards these products of the complementary pairs."""
        of_prices = jnp.where(free, of_prices, 0) / at.prices - at.spare
        pull = stored(of_modes * inverse * jnp.stack([jnp.ones_like(z), inverse[0], inverse[0]]) - at.losses)
        push = stored(miss + pull[1] - pull[2])
        wish = stored(firmness * (pull[0] + sent * pull[1] + room * pull[2] - lag - tilt * push))
        right = spent(wish, time * give * push) + of_prices - lack
        if setting.roams:
            slope = stored(climb.slope - climb.yields * push[ENDS:])
            right -= _total(climb.rows, drift * slope)
        change = substitute(factors, jnp.where(free, right, 0))
        longer = stored(wish - firmness * _priced(rows, change))
        users = len(problem.live)
        push -= per_slot(change[2 : 2 + users])
        if objective.finds_multipliers:
            push += per_slot(change[2 + users :]) * by_sent
        louder, shift = give * push - tilt * longer * inverse[0], jnp.zeros_like(time)
        if setting.roams:
            shift = climb.give * (slope + _priced(climb.rows, change))
            shift = jnp.clip(shift, -climb.radius, climb.radius)
            shift = jnp.clip(shift, 0.9 * (setting.low - at.power[ENDS:]), 0.9 * (setting.high - at.power[ENDS:]))
            shift, yielded = (jnp.concatenate([jnp.zeros_like(time[:ENDS]), x]) for x in (shift, climb.yields * shift))
            louder -= yielded
        louder = stored(louder)
        amounts = jnp.stack([longer, louder, jnp.where(capped, -louder, 0)])
        losses = pull - stiff * amounts
        losses = jnp.concatenate([losses[:1], losses[1:] - at.losses[1:] * (longer * inverse[0])])
        spare = of_prices - at.spare * change / at.prices
        return stored(Iterate(change, spare, amounts, losses, shift))

    def after(move: Iterate, length: Array) -> Iterate:
        new = jax.tree.map(lambda x, dx: x + length * dx, at, move)
        ratio = jnp.where(enabled, time / new.amounts[0], 1)
        v = T("V", 2)
        dq = length * move.amounts[1] * (ratio if v == 1 else jnp.minimum(ratio, 1) if v == 2 else 1)
        amounts = jnp.stack([new.amounts[0], sent + dq, jnp.where(capped, room - dq, 0)])
        return new._replace(amounts=amounts)

    guess = direction(aim + jnp.zeros_like(supply), jnp.zeros_like(inverse))
    reach = 1 / jnp.maximum(_longest(at, guess) * 1.00001, 1)
    shrink = jnp.minimum(barrier_of(after(guess, reach)) / barrier, 1)
    target = jnp.maximum(barrier * jnp.maximum(shrink ** T("SIG", 3), T("SIGMIN", 1e-4)), jnp.minimum(T("RES", 0.1) * residual, T("RESCAP", 0.5) * barrier))
    target = stored(jnp.maximum(target, least * dual) / count)
    second = reach ** T("CORR", 1)
    dt, dq = guess.amounts[0], guess.amounts[1:]
    if T("V", 2) == 1:
        cross = (time * dq + at.amounts[1:] * dt) * guess.losses[1:]
    else:
        cross = time * dq * guess.losses[1:] + dt * (at.amounts[1:] * guess.losses[1:] + dq * at.losses[1:] + T("C3", 0) * dq * guess.losses[1:])
    cross = jnp.concatenate([(dt * guess.losses[0])[None], cross])
    move = direction(
        jnp.maximum(target, aim) - second * guess.prices * guess.spare, target - second * cross
    )
    error = (barrier + residual + T("HIDE", 1) * hidden) / dual
    edge = 1 - jnp.clip(error, T("EDGE0", 5e-3), T("EDGE", 0.1))
    length = 1 / jnp.maximum(_longest(at, move) / edge, 1)
    following = after(move, length)
    if os.environ.get("DBG"):
        jax.debug.print("bar {:.1e} lack {:.1e} lag {:.1e} miss {:.1e} res {:.1e} reach {:.2f} len {:.3f} D {:.8g} {} {}", *(x[0] for x in (barrier / dual, (at.prices * jnp.abs(lack)).sum(0)/dual, (time * jnp.abs(lag)).sum((0, 1))/dual, (time * sent * jnp.abs(miss)).sum((0, 1))/dual, residual / dual, reach, length, dual)), jnp.argmin(jnp.concatenate([(a/b)[...,0].ravel() for a,b in zip(move[:4],[jnp.maximum(x,1e-300) for x in at[:4]])])), jnp.argmax((at.prices * jnp.abs(lack))[:,0]))
    return following, error, bound * (1 + 4 * residual / jnp.abs(dual))


class _State(NamedTuple):
    at: Iterate
    best: Iterate
    error: Array
    stale: Array
    done: Array
    steps: Array


def relax(
    task: Task, problem: Problem, modes: Modes, interval: tuple[Array, Array], cutoff: Array, patience: Array
) -> Relaxed:
    """Mix ``modes``, whose powers stay from ``low`` to ``high``. It may stop below ``cutoff``."""
    low, high = interval
    live, info = problem.live, jnp.finfo(low.dtype)
    always = jnp.ones_like(live[0])
    heard = listeners(task, problem)
    harvest = jnp.stack([jnp.where(heard, problem.devices.curve.at(x[:, None]), 0) for x in modes.power])
    radiates = modes.enabled & modes.sends
    capped = radiates & (per_slot(problem.devices.cap) < no_cap(low.dtype))
    present = stored(jnp.stack([modes.enabled, radiates, capped]))
    setting = _Setting(task, problem, modes, low, high, always, present, patience, stored(harvest))
    setting = setting._replace(free=stored(setting.stack(always, always, live, owed(task, problem))))
    enough = T("ENOUGH", 1e-11) if info.bits == 64 else T("ENOUGH32", 1e-5)

    def advance(state: _State) -> tuple[_State, Array]:
        following, error, bound = _step(setting, state.at, enough / 8)
        better = ~state.done & (error < state.error)
        stale = jnp.where(error < state.error / 2, 0, state.stale + 1)
        done = state.done | ~(error > enough) | ((bound < cutoff * (1 - enough)) & better)
        done |= (stale >= T("STALE", 6)) & (state.error < enough**0.5)
        best, error = select(better, (state.at, error), (state.best, state.error))
        return _State(select(done, state.at, following), best, error, stale, done, state.steps + ~state.done), done

    first = stored(_start(setting))
    idle = (cutoff == jnp.inf) | ~live.any(0)
    count = jnp.zeros_like(cutoff, jnp.int32)
    last = iterate(advance, _State(first, first, jnp.full_like(cutoff, jnp.inf), count, idle, count), MAX_STEPS)
    return _read(setting, last.best, last.steps, last.error)


def _read(setting: _Setting, at: Iterate, steps: Array, error: Array) -> Relaxed:
    """Of each complementary pair, the one that is smaller for its scale stands for 0."""
    prices, users, time = setting.named(at.prices), len(setting.problem.live), at.amounts[0]
    sent = at.amounts[1]
    usage, dual = _usage(setting, prices, at.power, sent), budget(setting.problem, prices)
    rows = jnp.abs(_rows(setting, at.power, usage.harvest, usage.drain, usage.rate))
    turnover = _priced(rows, jnp.where(setting.free, at.prices, 0))
    turnover += per_slot(rate_floor(setting.task, setting.problem)) * usage.rate
    used = setting.modes.enabled & (time * jnp.maximum(turnover / dual, 1 + at.power) ** 2 > at.losses[0] / dual)
    stock = at.spare + _total(rows, time)
    surplus, worth = at.spare / stock, at.prices * stock
    binds = worth / dual > surplus
    if setting.task.objective.own_barrier(dual) is not None:
        surplus = jnp.where(row_numbers(len(binds)) >= 2 + users, 0, surplus)
    # A strong user's rate may cost the others less than the barrier can resolve, and still bind.
    binds |= (row_numbers(len(binds)) >= 2 + users) & (surplus < 0.01)
    settled = setting.named(jnp.where(binds, at.prices, 0))
    # Energy is in surplus only at the cap, or if the rate is too.
    capped = (2 * sent > per_slot(setting.problem.devices.cap)).any(0)[1:]
    own_worth = prices.weight * (time * usage.rate).sum(0)[1:]
    spare = capped & (worth < surplus * jnp.concatenate([worth[:2], own_worth, worth[2 + users:]]))[2 : 2 + users]
    settled = settled._replace(energy=jnp.where(spare | (settled.weight == 0), 0, prices.energy))
    served = (stock > 30 * at.spare)[2 : 2 + users]
    modes = setting.modes._replace(power=at.power)
    return stored(Relaxed(Mixture(prices, modes, time, used), settled, served, steps, error))
