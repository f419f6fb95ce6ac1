"""The weighted sum rate under half duplex, whose dual has the one price λ.

Given λ, each user's μ is its break-even, and ρ is the most that a mode of slot 0 earns per unit of
energy, or 0. So the dual is the largest of a few convex pieces: one per mode, and one for not
charging. It also has a kink wherever a user at its cap is priced out.

Each step minimises a local model of all pieces, and stops at the next such kink. The roaming powers
climb in the same step. Nothing here is a proof: ``pricing`` turns the prices into a bound.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._curves import Smooth
from ..._engine.kernels import stored
from ..._engine.loops import first_where, iterate, row_numbers
from ..._level import exp_terms, least_price
from .modes import ENDS, Mixture, Modes, Prices, break_even, climb_limits, within_reach
from .problem import Problem

MAX_STEPS = 60
"""Besides one per user, for the kinks. Draws take about 7."""
LAST_STEP = 0.7
"""A relative step of eps to this power is not taken."""
LONGEST_STEP = 4.0
"""The factor by which λ may grow in one step, where the pieces are straight."""
FLAT_SHARE = 1e-2
"""Of ``tol``. Where energy is worth less, the harvesters are saturated, and any power will do."""
FAR_STEP = 0.05
"""A power that is not in use goes on climbing while its steps are longer than this share of it."""
TURN, REGROWTH = 0.6, 3.0
"""The next step's limit over the last one, after a change of direction and otherwise."""


class Charged(NamedTuple):
    """The prices, slot 0's modes, and the time of each user."""

    prices: Prices
    mixture: Mixture
    time: Array


class _Pieces(NamedTuple):
    """Per mode, after a first row for not charging. Axis 0 of the last two is ``_Users.need``'s.

    Attributes:
        earned: ρ, if this mode sets it.
        time: of slot 0 and of the users, when all energy goes to this mode.
        fall: of that time, with λ.
    """

    earned: Array
    time: Array
    fall: Array


class _State(NamedTuple):
    """``change`` and ``shift`` are the next steps of the price and of the roaming powers."""

    price: Array
    roaming: Array
    following: Array
    shift: Array
    reach: Array
    done: Array


def _first_price(problem: Problem, harvest: Array, modes: Modes) -> Array:
    """As if all users were one, and slot 0 took half of the block."""
    power = modes.power[:, 0]
    gathered = jnp.where(modes.enabled, harvest / jnp.maximum(power, 2)[:, None], 0).max(0)
    held = jnp.where(problem.live, problem.devices.store + gathered, 0)
    total = jnp.maximum(held.sum(0), jnp.finfo(held.dtype).tiny ** 0.4)
    weight = (held * problem.weight).sum(0) / total
    return jnp.maximum(weight * exp_terms(jnp.log1p(1.5 * total))[2], least_price(total))


def _minimum(pieces: _Pieces, enabled: Array) -> tuple[Array, Array, Array]:
    """The step in λ to the local model's minimum, and the pieces just before and just after it."""
    earned, time, fall = pieces
    root = stored(jnp.sqrt(time))
    # Newton's step for ln(time) = 0, with a logarithm that is cheap and never too large.
    fill = 4 * (root - 1) * time / ((root + 1) * fall + jnp.finfo(time.dtype).tiny ** 0.5)
    fill = jnp.where(time > 0, fill, -jnp.inf)
    drop = time[:, :, None] - time[:, None]
    meets = (earned[:, None] - earned) / jnp.where(drop > 0, drop, 1)
    meets = stored(jnp.where(enabled & (drop > 0), meets, jnp.inf))
    first_met = meets.min(2)
    ends = stored(jnp.where(enabled, jnp.minimum(fill, first_met), -jnp.inf))
    step = stored(ends.max(1))
    before = first_where(ends[0] == step[0])
    own = jnp.where(row_numbers(len(earned))[:, None] == before, meets[0], jnp.inf).min(0)
    return step, before, jnp.where(own.min(0) == step[0], first_where(own == step[0]), before)


def relax(problem: Problem, modes: Modes, low: Array, high: Array, wanted: Array) -> Charged:
    """Mix the ``modes`` of slot 0, whose powers stay from ``low`` to ``high``."""
    devices, live, info = problem.devices, problem.live, jnp.finfo(low.dtype)
    curve, weight = devices.curve, jnp.where(live, problem.weight, 0)
    roams = isinstance(curve, Smooth)
    first_harvest = stored(curve.at(modes.power))
    enabled = jnp.concatenate([jnp.ones_like(live[:1]), modes.enabled[:, 0]])
    kinks = stored(jnp.where(live, weight * jnp.log1p(devices.cap), 0))
    small = float(info.eps) ** LAST_STEP

    def assess(price: Array, roaming: Array) -> tuple[_Pieces, tuple[Array, ...]]:
        power, harvest = jnp.concatenate([modes.power[:ENDS, 0], roaming]), first_harvest
        if roams:
            harvest = stored(jnp.concatenate([harvest[:ENDS], stored(curve.at(roaming[:, None]))]))
        users = stored(break_even(devices, weight, 1.0, price))
        # Just below λ and just above it. They differ for a user that λ is about to price out.
        need = stored(jnp.where(jnp.stack([kinks >= price, kinks > price]) & live, users.time, 0))
        per_power = stored(1 / jnp.where(enabled[1:], power, 1))
        earned = ((harvest * users.price).sum(1) - price) * per_power
        time = jnp.stack([((harvest * x).sum(1) + 1) * per_power for x in need])
        fall = (harvest * users.fall).sum(1) * per_power
        earned, time, fall = stored((earned, time, fall))
        climb: tuple[Array, ...] = (0 * roaming,) * 3
        if roams:
            first, second = stored(curve.slopes(roaming[:, None]))
            slope = (first * users.price).sum(1) - earned[ENDS:]
            bend, lean = (second * users.price).sum(1), time[1, ENDS:] - (first * need[1]).sum(1)
            slope, bend, lean = stored((slope, bend, lean))
            radius, room = climb_limits(roaming, low, high, slope, bend)
            give = room / (jnp.abs(bend) * room + jnp.abs(slope))
            climb = stored(
                (
                    jnp.where(room > 0, give, 0) * slope,
                    jnp.where((room > 0) & (bend < 0), give, 0) * lean,
                    radius,
                )
            )
            settled = jnp.where(jnp.abs(climb[0]) < radius / 2, per_power[ENDS:], 0)
            moved = jnp.stack([slope * climb[0] / 2, -lean * climb[0], lean * climb[1]]) * settled
            moved = jnp.concatenate([jnp.zeros_like(moved[:, :ENDS]), moved], 1)
            earned, time, fall = (
                earned + moved[0],
                jnp.maximum(time + moved[1], time / 2),
                fall + moved[2],
            )
        none = jnp.zeros_like(price)[None]
        pieces = _Pieces(
            jnp.concatenate([none, earned]),
            jnp.concatenate([jnp.stack([none] * 2), time], 1)
            + (need * devices.store).sum(1)[:, None],
            jnp.concatenate([none, fall]) + (users.fall * devices.store).sum(0),
        )
        return stored(pieces), (power, harvest, users.price, need, *climb)

    def advance(carry: tuple[_State, Charged]) -> tuple[tuple[_State, Charged], Array]:
        state = carry[0]
        price, roaming = state.following, state.roaming + state.shift
        pieces, (power, harvest, energy_price, need, climb, follow, radius) = assess(price, roaming)
        (down, up), before, after = _minimum(pieces, enabled)
        step = stored(jnp.where(up > 0, up, jnp.minimum(down, 0)))
        last = price - state.price
        reach = jnp.where(step * last < 0, TURN * jnp.abs(last), REGROWTH * state.reach)
        reach = jnp.clip(reach, small * price, LONGEST_STEP * price)
        # A step from above could cross zero.
        fallen = jnp.where(step > -price / 2, step, -price + price * price / (-4 * step))
        following = price + jnp.clip(fallen, -reach, reach)
        following = jnp.minimum(following, jnp.where(kinks > price, kinks, jnp.inf).min(0))
        following = jnp.maximum(following, jnp.where(kinks < price, kinks, 0).max(0))
        following = stored(jnp.maximum(following, jnp.maximum(small * price, least_price(price))))
        # On a plateau a step that λ cannot resolve still moves the power far.
        change = jnp.where(jnp.abs(step) > small * price, following - price, step)
        shift = stored(within_reach(climb + follow * change, roaming, low, high, radius))

        # Between the last piece that needs too much time and the first that needs too little.
        earned = jnp.where(enabled, pieces.earned, -jnp.inf)
        rho, best = earned.max(0), first_where(earned == earned.max(0))
        dual = price + rho + (energy_price * devices.store).sum(0)
        free = (price < small * dual) & (step < -price)
        alone = free | (kinks == price).any(0)
        chosen = (
            row_numbers(len(earned)) == jnp.where(alone, best, jnp.stack([before, after]))[:, None]
        )
        long, short = jnp.where(chosen, pieces.time, 0).sum(1)
        share = jnp.clip(jnp.where(long > short, (1 - short) / (long - short), 1), 0, 1)
        shares = stored(jnp.stack([share, 1 - share]))
        charge = jnp.where(chosen[:, 1:], shares[:, None] / jnp.where(enabled[1:], power, 1), 0)
        held = [
            devices.store * x + (harvest * y[:, None]).sum(0)
            for x, y in zip(shares, charge, strict=True)
        ]
        charge = charge.sum(0)[:, None]
        idle = (chosen[:, 0] & (shares > 0)).any(0)
        prices = Prices(price, rho, energy_price, weight)
        settled = prices._replace(time=jnp.where(free, 0, price), power=jnp.where(idle, 0, rho))
        mixture = Mixture(prices, modes._replace(power=power[:, None]), charge, charge > 0)
        found = Charged(settled, mixture, held[0] * need[0] + held[1] * need[1])

        moving = (jnp.abs(shift) > small * roaming) & (charge[ENDS:, 0] > 0)
        moving |= jnp.abs(shift) > FAR_STEP * roaming
        moving &= (rho > FLAT_SHARE * problem.tol * dual) | (
            earned[1 + ENDS :] < -FLAT_SHARE * problem.tol * dual
        )
        done = state.done | (
            (free | ~(jnp.abs(step) > small * price)) & ~(moving & enabled[1 + ENDS :]).any(0)
        )
        following, shift = jnp.where(done, price, following), jnp.where(done, 0, shift)
        return (_State(price, roaming, following, shift, reach, done), found), done

    price, roaming = stored(_first_price(problem, first_harvest, modes)), modes.power[ENDS:, 0]
    prices, nothing = Prices(price, price, weight, weight), 0 * modes.power
    blank = Charged(prices, Mixture(prices, modes, nothing, modes.enabled), weight)
    start = _State(price, roaming, price, 0 * roaming, price, ~(wanted & live.any(0)))
    return stored(iterate(advance, (start, blank), MAX_STEPS + len(live))[1])
