"""The best mixture of some columns: where the interior-point method starts, and what it finds.

``program.py`` states the problem, and ``kkt.py`` its system. Nothing here is a proof: ``pricing``
turns the prices into a bound.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._optim import semidefinite
from ..._optim.interior_point import Best, follow_path
from ..._optim.loops import Stop, select
from ..._physics.curves import Polyline
from ..._physics.device_rates import efficient_power, send
from ..._runtime.kernels import stored
from . import kkt
from .columns import Mixture, Prices, budget, rate_floor
from .problem import least_rate, per_slot
from .program import Iterate, Program, priced, total

MAX_STEPS = 100
"""From a cold start draws take about 18, and 30 if their gains span many decades."""
ENOUGH, TOL_SHARE = {4: 4e-5, 8: 2e-12}, 0.4
"""It stops at this error, by the bytes of the float type, or at this share of a tighter ``tol``."""
SETTLED_ERROR = 0.1
"""In a child, columns are updated once the error is below this. Each further try multiplies by it
again, so that rough prices do not lead a new column away from the peak that it was placed on."""
FIRST_LIFT = 1.5
"""The first λ and ρ, over the least at which no column earns."""
WARM_MARGIN = 0.03
"""The share by which a warm start keeps off the boundary. From 0.1 up, it saves fewer steps."""
SERVED = 30
"""A user with this many times more energy than it leaves over is served, however little."""
BINDS_ANYWAY = 0.01
"""A rate or a time this close to its limit binds, though its price be lost in the barrier."""


class Relaxed(NamedTuple):
    """Where the method ended.

    Attributes:
        mixture: with all prices above 0.
        settled: the prices, with those of resources in surplus at their floor.
        served: ``(K,)`` the users that spend their energy.
        beams: with antennas.
        stacked: the prices that a child may start from.
        cut_short: it stopped since the node's fate was clear, and not at the optimum.
    """

    mixture: Mixture
    settled: Prices
    served: Array
    beams: Array | None
    stacked: Array
    cut_short: Array


class _Guess(NamedTuple):
    """First prices, with ν as ``sold``, and users' powers."""

    time: Array
    power: Array
    energy: Array
    premium: Array
    sold: Array | None
    sent: Array


def _first_user_prices(program: Program, time: Array) -> tuple[Array, Array, Array, Array]:
    """Each user's energy, μ and premium if it had an equal slot, and the worth of all rates."""
    problem, slots = program.problem, len(program.low)
    devices = problem.devices
    held = jnp.maximum(devices.store + total(program.harvest, 2 * time), least_rate(time.dtype))
    held = jnp.minimum(held, (devices.cap + devices.circuit) / slots)
    rate = send(devices, held, jnp.full_like(held, 1 / slots), 1.0).rate
    rate = jnp.where(problem.live, rate, 1)
    worth = (rate_floor(program.task, problem) * rate).sum(0)
    premium = jnp.where(worth > 0, worth, 1) / (slots * rate)
    weight = program.prices(program.of_users(premium, premium)).weight
    price = jnp.where(problem.live, weight * rate / (held * (1 + slots * rate / 2)), 1)
    return held, price, premium, jnp.where(problem.live.any(0), (weight * rate).sum(0), 1)


def _warm_guess(program: Program, parent: Array) -> _Guess:
    """The parent's prices, at which no column of a child earns, and each user's reply to them."""
    prices, cap = program.prices(parent), per_slot(program.problem.devices.cap)
    noise = 1 + program.problem.inr * program.columns.power
    wished = per_slot(prices.weight / prices.energy) - noise
    sent = jnp.clip(wished, WARM_MARGIN * noise, (1 - WARM_MARGIN) * cap)
    sold = (1 + WARM_MARGIN) * program.beam_prices(parent) if program.beamed else None
    return _Guess(*prices[:3], program.named(parent).weight, sold, sent)


def _start(program: Program, parent: Array | None, is_warm: Array) -> Iterate:
    """Prices at which every column loses, and times that make all pairs' products equal."""
    devices = program.problem.devices
    power = program.columns.power
    enabled = program.columns.enabled
    count = enabled.sum((0, 1), dtype=power.dtype) + 1
    time = jnp.where(enabled, 1 / (count * (1 + power)), 0)
    held, price, premium, worth = _first_user_prices(program, time)
    sent = per_slot(jnp.maximum(held * len(program.low), efficient_power(devices, 1.0)))
    cap = per_slot(devices.cap)
    array, zero = program.problem.array, jnp.zeros_like(worth)
    channels = None if array is None else array.channels(program.task, program.problem)
    sold = None if channels is None else semidefinite.first_prices(channels, price)
    guess = _Guess(zero, zero, price, premium, sold, jnp.minimum(sent, cap / 2)[None])
    if parent is not None:
        guess = stored(select(is_warm, _warm_guess(program, parent), guess))
    price, sold, sent = guess.energy, guess.sold, jnp.where(program.present[1], guess.sent, 0)
    loss = program.usage(program.stack(*guess[:5]), power, sent).loss
    earned = jnp.where(enabled, -loss / (1 + power), 0).max((0, 1), initial=0)
    lift = FIRST_LIFT * jnp.maximum(earned, worth / 2)
    if parent is not None:
        dual = budget(program.problem, program.prices(parent))
        lift = jnp.where(is_warm, earned + WARM_MARGIN * dual / 2, lift)
    prices = program.stack(guess.time + lift, guess.power + lift, *guess[2:5])
    prices = jnp.where(program.free, prices, 1)
    loss = jnp.where(enabled, loss + lift * (1 + power), 1)
    loss /= jnp.maximum(program.present.sum(0, dtype=loss.dtype), 1)
    barrier = jnp.where(count > 1, (time * loss).sum((0, 1)) / count, 1)
    if parent is not None:  # Time and energy together are then just used up.
        used = jnp.where(enabled, (1 + power) / loss, 0).sum((0, 1))
        barrier = jnp.where(is_warm & (count > 1), 2 / used, barrier)
    amounts = jnp.stack([barrier / loss, sent, cap - sent])
    reduced_costs = jnp.stack([loss, loss / sent, loss / (cap - sent)])
    amounts, reduced_costs = (jnp.where(program.present, x, 0) for x in (amounts, reduced_costs))
    first = Iterate(
        prices, jnp.where(program.free, barrier / prices, 0), amounts, reduced_costs, power
    )
    if channels is None or sold is None:
        return first
    radiates = program.beam_prices(program.free)
    return first._replace(cone=semidefinite.first_cone(channels, radiates, price, sold, barrier))


def _read(program: Program, at: Iterate, cut_short: Array) -> Relaxed:
    """Of each complementary pair, the one that is smaller for its scale stands for 0."""
    task, problem, (time, sent, _) = program.task, program.problem, at.amounts
    prices = program.prices(at.prices)
    usage, dual = program.usage(at.prices, at.power, sent), budget(problem, prices)
    rows = jnp.abs(program.rows(at.power, usage.harvest, usage.drain, usage.rate))
    turnover = priced(rows, jnp.where(program.free, at.prices, 0))
    turnover += per_slot(rate_floor(task, problem)) * usage.rate
    used = time * jnp.maximum(turnover / dual, 1 + at.power) ** 2 > at.reduced_costs[0] / dual

    stock = at.slack + total(rows, time)
    surplus, worth = program.named(at.slack / stock), program.named(at.prices * stock)
    binds = Prices(*(x > dual * y for x, y in zip(worth, surplus, strict=True)))
    # Without a circuit a user that spends its energy would use any time, though it gain little.
    greedy = problem.live & binds.energy & (problem.devices.circuit == 0)
    binds = binds._replace(time=binds.time | (greedy.any(0) & (surplus.time < BINDS_ANYWAY)))
    premium = program.named(at.prices).weight / prices.weight
    owed_anyway = surplus.weight < jnp.minimum(premium, BINDS_ANYWAY)
    owed_anyway |= task.objective.own_barrier(dual) is not None
    stacked = program.stack(*binds[:2], problem.live, binds.weight | owed_anyway)
    settled = program.prices(jnp.where(stacked, at.prices, 0))
    # Energy is in surplus only at the cap, or if the rate is too.
    capped = (2 * sent > per_slot(problem.devices.cap)).any(0)[1:]
    capped &= worth.energy < surplus.energy * prices.weight * (time * usage.rate).sum(0)[1:]
    settled = settled._replace(energy=jnp.where(capped | (settled.weight == 0), 0, prices.energy))
    mixture = Mixture(prices, program.columns._replace(power=at.power), time, used)
    beams = None if at.cone is None else at.cone.factor()
    return Relaxed(mixture, settled, SERVED * surplus.energy < 1, beams, at.prices, cut_short)


def relax(
    program: Program, cutoff: Array, inherited: Array, tries: Array, parent: Array | None
) -> Relaxed:
    """Solve ``program``. A first try may stop once its bound seems to be below ``cutoff``.

    With the ``parent``'s prices it starts from those, and stops too once the node must be cut and
    its bound is below the one ``inherited``.
    """
    is_child = inherited < jnp.inf
    enough = jnp.minimum(ENOUGH[cutoff.dtype.itemsize], TOL_SHARE * program.problem.tol)
    settled = SETTLED_ERROR ** (tries + is_child.astype(tries.dtype)).astype(cutoff.dtype)
    may_branch = parent is not None and not isinstance(program.problem.devices.curve, Polyline)
    limits = kkt.Limits(enough, settled, cutoff, tries, inherited if may_branch else None)
    first = _start(program, parent, is_child & (tries == 0))
    idle = (cutoff == jnp.inf) | ~program.problem.live.any(0)
    unknown = jnp.full_like(cutoff, jnp.inf)
    best = Best(first, unknown, unknown, jnp.zeros_like(tries))
    linearise = functools.partial(kkt.linearise, program, limits)
    best, progress = follow_path(linearise, kkt.moved, first, best, MAX_STEPS, idle)
    return _read(program, best.at, progress.stop == Stop.CUTOFF.value)
