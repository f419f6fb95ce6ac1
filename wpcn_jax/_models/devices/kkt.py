"""One step of the interior-point method: Mehrotra's predictor and corrector.

A mode's time t and radiated energy t·q are eliminated as a pair, which leaves a dense system in the
prices. With a smooth harvester each roaming power climbs its slot's profit in the same step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._optim.linear import factorise, substitute
from ..._optim.loops import row_numbers
from ..._physics.curves import Smooth
from ..._runtime.kernels import stored, unrolling_pays
from .columns import (
    ENDS,
    Prices,
    budget,
    climb_give,
    climb_limits,
    objective_terms,
    owed,
    within_reach,
)
from .problem import per_slot
from .program import Iterate, Program, Usage, priced, total

LEAST_BEND = 0.3
"""Of a rate's true curvature, the least that its primal-dual estimate may be."""
DAMPING = 10.0
"""A roaming power is held back by this many times its mode's loss, or it would swing."""
LEAST_SHRINK = 1e-4
"""The barrier falls by no more than this factor in a step."""
RESIDUAL_SHARE, LEAST_FALL = 0.1, 0.5
"""Nor below this share of the residuals, though they never keep it from halving."""
EDGES = 0.005, 0.1
"""A step stops short of the boundary by a share of its length: the error, within these limits."""
SHORTFALL_WEIGHT = 8
"""A rate that lacks all that it can spare counts in the error as this many least barriers."""
BOUND_DOUBT = 4
"""The bound is estimated as the dual function, raised by this many times the residuals."""


class Stepped(NamedTuple):
    """The next iterate, and what is known of the last one.

    Attributes:
        duality_gap: relative, with the residuals at their prices.
        error: that, and the share by which a rate may be short, whatever its price.
        bound: an estimate.
    """

    following: Iterate
    duality_gap: Array
    error: Array
    bound: Array


class _Pairs(NamedTuple):
    """Each mode's linearised conditions on t and q.

    Attributes:
        inverse: one over each of ``amounts``, or 0.
        by_sent: the rate's slope in q.
        miss, lag: the residuals of the conditions on q and on t.
        give: how far q moves for a unit of ``miss``.
        share: of that, the part that the rate's curvature decides, and not q's limits.
        tilt: the energy that the user gives up as its time grows.
        firmness: how far t moves for a unit of ``lag``.
    """

    inverse: Array
    by_sent: Array
    miss: Array
    lag: Array
    give: Array
    share: Array
    tilt: Array
    firmness: Array


class _Climb(NamedTuple):
    """Newton's step for the roaming powers: ``give``·(``slope`` + ``rows``·Δprices).

    ``yields`` is how far the user's power falls for each unit of that step.
    """

    slope: Array
    give: Array
    rows: Array
    radius: Array
    yields: Array


def _pairs(program: Program, prices: Prices, at: Iterate, usage: Usage) -> _Pairs:
    (time, sent, room), (idle, alpha, beta) = at.amounts, at.losses
    enabled, radiates, _ = program.present
    inverse = stored(jnp.where(program.present, 1 / at.amounts, 0))
    by_sent = stored(1 / (usage.noise + sent))
    worth, cost = per_slot(prices.weight) * by_sent, per_slot(prices.energy) - alpha + beta
    miss = jnp.where(radiates, worth - cost, 0)
    lag = jnp.where(enabled, usage.loss - idle - sent * alpha - room * beta, 0)
    bend = jnp.maximum(cost, LEAST_BEND * worth) * by_sent
    at_zero, at_cap = stored((alpha * inverse[1], beta * inverse[2]))
    give = stored(jnp.where(radiates, 1 / (bend + at_zero + at_cap), 0))
    share, cap = stored(bend * give), sent + room
    pivot = idle + (sent * alpha + room * beta) * share
    pivot += at_zero * give * (beta * cap) * (inverse[2] * cap)
    miss, lag, tilt, firmness = stored(
        (miss, lag, (alpha - beta) * give, jnp.where(enabled, time / pivot, 0))
    )
    return _Pairs(inverse, by_sent, miss, lag, give, share, tilt, firmness)


def _climb(program: Program, prices: Prices, at: Iterate, usage: Usage, share: Array) -> _Climb:
    jam, curve, power = program.problem.jam, program.problem.devices.curve, at.power[ENDS:]
    assert isinstance(curve, Smooth)
    first, second = map(program.heard, curve.slopes(power[:, :, None]))
    noise, sent, share = usage.noise[ENDS:], at.amounts[1, ENDS:], share[ENDS:]
    quiet, loud, weight = jam / noise, jam / (noise + sent), per_slot(prices.weight)
    harm = quiet * (sent / (noise + sent))
    slope = priced(first, prices.energy) - prices.power - weight * harm
    bend = weight * (harm * (quiet + loud) + share * loud**2) + priced(second, prices.energy)
    by_users = first + program.own(share * jam), -program.own(harm + share * loud)
    rows = program.stack(jnp.zeros_like(power), -jnp.ones_like(power), *by_users)
    radius, room = climb_limits(power, program.low, program.high, slope, bend)
    stiffness = jnp.abs(bend) + DAMPING * at.losses[0, ENDS:] / radius**2
    give = jnp.where(program.modes.enabled[ENDS:], climb_give(room, slope, stiffness), 0)
    return stored(_Climb(slope, give, rows, radius, share * jam))


def _for_all_modes(roaming: Array) -> Array:
    return jnp.pad(roaming, [(ENDS, 0), (0, 0), (0, 0)])


def _own_blocks(program: Program, at: Iterate, pairs: _Pairs) -> Array:
    """What ties a price to itself or to its user's other: the barrier, and the users' replies."""
    give, by_sent, size = at.amounts[0] * pairs.give, pairs.by_sent, len(at.prices)
    by_energy, mixed, by_weight = (x.sum(0)[1:] for x in (give, give * by_sent, give * by_sent**2))
    diagonal = program.of_users(by_energy, by_weight) + at.spare / at.prices
    across = row_numbers(size)[:, None] - row_numbers(size)
    blocks = jnp.where(across == 0, stored(diagonal), 0)
    if not program.task.objective.finds_multipliers:
        return blocks
    row = row_numbers(size)[:, None]
    paired = (abs(across) == len(mixed)) & (row >= 2) & (row < size - program.beamed)
    return blocks - jnp.where(paired, program.of_users(mixed, mixed), 0)


def _beam_blocks(program: Program, users: Array, across: Array, slots: Array) -> Array:
    """The beams' part of the matrix: between μ and μ, between μ and ν, and ν's diagonal."""
    size, count = len(program.free), len(slots)
    of_users, of_slots, whole = (2, size - 2 - len(users)), (size - count, 0), (0, 0)
    across = jnp.pad(across, [of_users, of_slots, whole])
    diagonal = row_numbers(size)[:, None] == row_numbers(size)
    blocks = jnp.pad(users, [of_users, of_users, whole]) + across + across.swapaxes(0, 1)
    return blocks + jnp.where(diagonal, jnp.pad(slots, [of_slots, whole]), 0)


def _with_products(matrix: Array, terms: list[tuple[Array, Array]]) -> Array:
    """``matrix`` plus Σ amount·row·rowᵀ over the modes of each pair of rows and amounts."""

    def add(slot: Array, matrix: Array) -> Array:
        for rows, amounts in terms:
            own = rows[:, slot]
            for x, y in zip(*stored((own, own * amounts[:, slot, None])), strict=True):
                matrix += x[:, None] * y
        return matrix

    return jax.lax.fori_loop(0, terms[0][0].shape[1], add, matrix, unroll=1 + unrolling_pays())


class _System(NamedTuple):
    """Newton's system at an iterate. ``lack`` is the residual of each resource's balance.

    ``beams`` is the cone, linearised.
    """

    program: Program
    at: Iterate
    pairs: _Pairs
    rows: Array
    lack: Array
    climb: _Climb | None
    beams: Any
    factors: tuple[Array, Array]

    def steepest_fall(self, move: Iterate, exact: bool) -> Array:
        """One over the longest step that keeps every variable above 0."""
        fall = _steepest_fall(self.at, move)
        if self.beams is None:
            return fall
        return jnp.maximum(fall, self.beams.steepest_fall(move.cone, exact))

    def direction(
        self, of_prices: Array, of_modes: Array, of_beams: Array | None = None
    ) -> Iterate:
        """Towards these products of the complementary pairs; q's count its time as well."""
        program, at, pairs, rows, lack, climb, beams, factors = self
        (time, sent, room), inverse = at.amounts, pairs.inverse
        of_prices = jnp.where(program.free, of_prices, 0) / at.prices - at.spare
        per_time = jnp.stack([jnp.ones_like(time), inverse[0], inverse[0]])
        pull = stored(of_modes * inverse * per_time - at.losses)
        push = stored(pairs.miss + pull[1] - pull[2])
        wish = pull[0] + sent * pull[1] + room * pull[2] - pairs.lag - pairs.tilt * push
        wish = stored(pairs.firmness * wish)
        right = _spent(program, pairs, rows, wish, time * pairs.give * push) + of_prices - lack
        if climb is not None:
            slope = stored(climb.slope - climb.yields * push[ENDS:])
            right -= total(climb.rows, time[ENDS:] * climb.give * slope)
        if beams is not None:
            sign = -1 if of_beams is None else 1  # The predictor wishes X away.
            right += sign * program.of_beams(*beams.spent(of_beams))
        change = substitute(factors, jnp.where(program.free, right, 0))

        longer, users = stored(wish - pairs.firmness * priced(rows, change)), program.named(change)
        push += per_slot(users.weight) * pairs.by_sent - per_slot(users.energy)
        louder, shift = pairs.give * push - pairs.tilt * longer * inverse[0], jnp.zeros_like(time)
        if climb is not None:
            wanted = climb.give * (slope + priced(climb.rows, change))
            shift = within_reach(wanted, at.power[ENDS:], program.low, program.high, climb.radius)
            louder, shift = louder - _for_all_modes(climb.yields * shift), _for_all_modes(shift)
        louder = stored(louder)
        amounts = jnp.stack([longer, louder, jnp.where(program.present[2], -louder, 0)])
        relative = amounts * inverse + jnp.stack([0 * time, *[longer * inverse[0]] * 2])
        spare = of_prices - at.spare * change / at.prices
        cone = (
            None
            if beams is None
            else beams.move(of_beams, users.energy, program.beam_prices(change))
        )
        return stored(Iterate(change, spare, amounts, pull - at.losses * relative, shift, cone))


def _spent(program: Program, pairs: _Pairs, rows: Array, time: Array, radiated: Array) -> Array:
    """Of each resource, by these times along ``rows`` and this further energy."""
    own = program.of_users(radiated.sum(0)[1:], -(radiated * pairs.by_sent).sum(0)[1:])
    return total(rows, time) + own


# A user's power moves as Newton's step says while its time shrinks, and as its energy does while
# the time grows. The other way round, it would jump in modes that are dying out.
def _after(at: Iterate, move: Iterate, length: Array) -> Iterate:
    moved = jax.tree.map(lambda x, dx: x + length * dx, at, move)
    before, time = at.amounts[0], moved.amounts[0]
    sent = at.amounts[1:] + length * move.amounts[1:] * jnp.where(time > before, before / time, 1)
    return moved._replace(amounts=jnp.concatenate([time[None], sent]))


def _steepest_fall(at: Iterate, move: Iterate) -> Array:
    prices, spare, (time, *sent), losses = (
        jnp.where(x > 0, -dx / x, 0) for x, dx in zip(at[:4], move[:4], strict=True)
    )
    of_modes = jnp.maximum(
        jnp.maximum(*sent) + jnp.minimum(time, 0), jnp.maximum(time, losses.max(0))
    )
    return jnp.maximum(stored(jnp.maximum(prices, spare)).max(0), stored(of_modes).max((0, 1)))


def _unseen_profit(program: Program, at: Iterate, usage: Usage, pairs: _Pairs) -> Array:
    """What a mode with little time may earn, for as long as its user's energy would last."""
    (time, sent, _), miss = at.amounts, jnp.abs(pairs.miss)
    stock = per_slot(program.named(at.spare).energy + (time * usage.drain).sum(0)[1:], 1)
    earned = miss * jnp.minimum(miss * pairs.give, sent) - at.losses[0] - pairs.lag
    earned /= jnp.maximum(1 + at.power, usage.drain / stock)
    return jnp.where(program.present[0], earned, 0).max((0, 1), initial=0)


def _shortfall(program: Program, prices: Prices, at: Iterate, lack: Array, asked: Array) -> Array:
    """The share of what is asked of it that a rate may lack. Its price may be too low to tell."""
    lacking, spare = program.named(lack), program.named(at.spare)
    short = (lacking.energy + spare.energy) * prices.energy / prices.weight
    short = -(jnp.minimum(short, 0) + lacking.weight + spare.weight)
    return jnp.where(asked > 0, short / asked, 0).max(0, initial=0)


def _corrected(system: _System, aim: Array, lowest: Array, careful: Array) -> Iterate:
    """The step towards a barrier that the predictor chooses, but no less than ``lowest``."""
    program, at = system.program, system.at
    guess = system.direction(aim, jnp.zeros_like(at.amounts))
    reach = 1 / jnp.maximum(system.steepest_fall(guess, False), 1)
    barrier = _barrier(at, aim)
    shrink = jnp.minimum(_barrier(_after(at, guess, reach), aim) / barrier, 1)
    count = program.present.sum((0, 1, 2), dtype=aim.dtype) + program.free.sum(0, dtype=aim.dtype)
    count += 0 if at.cone is None else at.cone.pairs
    target = stored(jnp.maximum(barrier * jnp.maximum(shrink**3, LEAST_SHRINK), lowest) / count)
    (dt, *_), dq, dz = guess.amounts, guess.amounts[1:], guess.losses[1:]
    cross = at.amounts[0] * dq * dz + dt * (at.amounts[1:] * dz + dq * at.losses[1:])
    cross = jnp.concatenate([(dt * guess.losses[0])[None], cross])
    # A predictor that could not go far says little about the second order.
    trust = jnp.where(careful, reach * reach, reach)
    of_prices = jnp.maximum(target, aim) - trust * guess.prices * guess.spare
    of_beams = None if system.beams is None else system.beams.wish(target, guess.cone, trust)
    return system.direction(of_prices, target - trust * cross, of_beams)


def _barrier(at: Iterate, aim: Array) -> Array:
    per_time = at.losses[0] + at.amounts[1] * at.losses[1] + at.amounts[2] * at.losses[2]
    barrier = (at.amounts[0] * per_time).sum((0, 1)) + jnp.abs(at.prices * at.spare - aim).sum(0)
    return barrier if at.cone is None else barrier + at.cone.barrier()


def step(program: Program, at: Iterate, least: Array, patience: Array, careful: Array) -> Stepped:
    """The barrier stays above ``least``, and powers roam below an error of ``patience``."""
    task, problem, free = program.task, program.problem, program.free
    prices, (time, sent, _) = stored(program.prices(at.prices)), at.amounts
    usage, dual = program.usage(at.prices, at.power, sent), budget(problem, prices)
    _, asked, bound = objective_terms(task, problem, prices, owed(task, problem), dual)
    pairs, one = _pairs(program, prices, at, usage), jnp.ones_like(dual)
    drain, rate = usage.drain - pairs.tilt, usage.rate - pairs.tilt * pairs.by_sent
    rows = program.rows(at.power, usage.harvest, drain, rate)
    lack = program.stack(one, one, problem.devices.store, -asked) - at.spare
    if (beams := None if at.cone is None else at.cone.linearised()) is not None:
        at, lack = at._replace(cone=beams.at), lack - program.of_beams(*beams.spent())
    lack = stored(jnp.where(free, lack - _spent(program, pairs, rows, time, time * pairs.tilt), 0))

    # Under proportional fairness a rate times its multiplier tends to its weight, and not to 0.
    own, nothing = task.objective.own_barrier(problem.weight), jnp.zeros_like(asked)
    aim = jnp.where(free, program.of_users(nothing, nothing if own is None else own), 0)
    barrier, unseen = _barrier(at, aim), _unseen_profit(program, at, usage, pairs)
    residual = (time * (jnp.abs(pairs.lag) + sent * jnp.abs(pairs.miss))).sum((0, 1))
    residual += (at.prices * jnp.abs(lack)).sum(0)

    matrix, terms, climb = _own_blocks(program, at, pairs), [(rows, pairs.firmness)], None
    if beams is not None:
        matrix += _beam_blocks(program, *beams.blocks())
    if task.objective.scale_free:
        leaning = program.of_users(nothing, asked)
        matrix += leaning[:, None] * leaning
    if program.roams:
        climb, moves = (
            _climb(program, prices, at, usage, pairs.share),
            barrier + residual < patience * dual,
        )
        gain = climb.give * climb.slope**2
        residual += (time[ENDS:] * gain).sum((0, 1))
        climb = climb._replace(give=stored(jnp.where(moves, climb.give, 0)))
        pairs = pairs._replace(lag=pairs.lag - _for_all_modes(jnp.where(moves, gain / 2, 0)))
        terms.append((climb.rows, time[ENDS:] * climb.give))
    factors = factorise(jnp.where(free[:, None] & free, _with_products(matrix, terms), 0))

    lowest = jnp.maximum(jnp.minimum(RESIDUAL_SHARE * residual, LEAST_FALL * barrier), least * dual)
    system = _System(program, at, pairs, rows, lack, climb, beams, factors)
    move = _corrected(system, aim, lowest, careful)
    error = duality_gap = (barrier + residual + unseen) / dual
    if task.objective.pins_rates:
        allowed = task.objective.spare_share(problem.tol)
        error += _shortfall(program, prices, at, lack, asked) * (SHORTFALL_WEIGHT * least / allowed)
    length = 1 / jnp.maximum(system.steepest_fall(move, True) / (1 - jnp.clip(error, *EDGES)), 1)
    doubt = BOUND_DOUBT * (residual + unseen) * (bound / dual if problem.demand is None else 1)
    return Stepped(_after(at, move, length), duality_gap, error, bound + doubt)
