"""The KKT system of the program over some columns, for the interior-point method.

A column has a time t ≥ 0 and its user's power 0 ≤ q ≤ cap, with the reduced costs z, α and β. Each
resource has a price y ≥ 0 and a slack s. At the barrier parameter b, the conditions are

    stationarity in q     w/(n + q) = μ − α + β
    stationarity in t     (the column's loss at the prices y) = z + qα + (cap − q)β
    primal feasibility    Σ t·(the column's row) + s = (the resources)
    complementarity       t·z = t·q·α = t·(cap − q)·β = y·s = b

Eliminating each column's t and q leaves a dense Schur complement in the prices,

    (diag(s/y) + Σ row·rowᵀ / (t's pivot) + the users' own blocks) · Δy = the reduced right side.

With a smooth harvester, a column update moves powers up their slot's profit in the same step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._optim.interior_point import Best, orthant_step
from ..._optim.linear import factorise, substitute
from ..._optim.loops import row_numbers
from ..._optim.semidefinite import Linearised
from ..._physics.curves import Smooth
from ..._runtime.kernels import stored, unrolling_pays
from .columns import (
    ENDS,
    Prices,
    budget,
    objective_terms,
    owed,
    trails,
    update_inverse,
    update_limits,
    within_reach,
)
from .problem import per_slot
from .program import Iterate, Program, Usage, priced, total

LEAST_BEND = 0.3
"""Of a rate's true curvature, the least that its primal-dual estimate may be."""
DAMPING = 10.0
"""A movable power is held back by this many times its column's loss, or it would swing."""
RESIDUAL_SHARE, LEAST_FALL = 0.1, 0.5
"""The barrier stays above this share of the residuals, though they never keep it from halving."""
BOUNDARY_MARGINS = 0.005, 0.1
"""A step stops short of the boundary by a share of its length: the error, within these limits."""
SHORTFALL_WEIGHT = 8
"""A rate that lacks all that it can spare counts in the error as this many least barriers."""
BOUND_DOUBT = 4
"""The bound is estimated as the dual function, raised by this many times the residuals."""
STALE_STEPS = 6
"""On a first try. A rate with a low price can stay short until the gap is small."""
BRANCH_GAIN, BRANCH_ERROR = 2, 0.05
"""A node must be cut if mixing powers gains so many times ``tol``, and the error is this share of
the gain. At a larger share the wrong slot is cut more often."""
LEAST_BARRIER = 0.3
"""Of the error that is enough. A smaller barrier would only make the system worse conditioned."""


class Limits(NamedTuple):
    """It stops at an error of ``enough``, or on the first of its ``tries`` below the ``cutoff``.

    Columns are updated once the error is below ``settled``. With the bound that it ``inherited``,
    a first try also stops once it has lowered that and the node is sure to be cut.
    """

    enough: Array
    settled: Array
    cutoff: Array
    tries: Array
    inherited: Array | None


class _Pairs(NamedTuple):
    """Each column's linearised conditions on t and q.

    Attributes:
        inverse: one over each of ``amounts``, or 0.
        by_sent: the rate's slope in q.
        q_residual, t_residual: the stationarity residuals.
        q_inverse, t_inverse: the inverse pivots.
        share: of q's pivot, the part that is the rate's curvature, and not q's limits.
        coupling: the energy that the user gives up as its time grows.
    """

    inverse: Array
    by_sent: Array
    q_residual: Array
    t_residual: Array
    q_inverse: Array
    share: Array
    coupling: Array
    t_inverse: Array


class _ColumnUpdate(NamedTuple):
    """Newton's step for the movable powers: ``inverse``·(``slope`` + ``rows``·Δprices).

    ``yields`` is how far the user's power falls for each unit of that step.
    """

    slope: Array
    inverse: Array
    rows: Array
    radius: Array
    yields: Array


def _pairs(program: Program, prices: Prices, at: Iterate, usage: Usage) -> _Pairs:
    (time, sent, room), (idle, alpha, beta) = at.amounts, at.reduced_costs
    enabled, radiates, _ = program.present
    inverse = stored(jnp.where(program.present, 1 / at.amounts, 0))
    by_sent = stored(1 / (usage.noise + sent))
    worth, cost = per_slot(prices.weight) * by_sent, per_slot(prices.energy) - alpha + beta
    q_residual = jnp.where(radiates, worth - cost, 0)
    t_residual = jnp.where(enabled, usage.loss - idle - sent * alpha - room * beta, 0)
    bend = jnp.maximum(cost, LEAST_BEND * worth) * by_sent
    at_zero, at_cap = stored((alpha * inverse[1], beta * inverse[2]))
    q_inverse = stored(jnp.where(radiates, 1 / (bend + at_zero + at_cap), 0))
    share, cap = stored(bend * q_inverse), sent + room
    pivot = idle + (sent * alpha + room * beta) * share
    pivot += at_zero * q_inverse * (beta * cap) * (inverse[2] * cap)
    q_residual, t_residual, coupling, t_inverse = stored(
        (q_residual, t_residual, (alpha - beta) * q_inverse, jnp.where(enabled, time / pivot, 0))
    )
    return _Pairs(inverse, by_sent, q_residual, t_residual, q_inverse, share, coupling, t_inverse)


def _column_update(
    program: Program, prices: Prices, at: Iterate, usage: Usage, share: Array
) -> _ColumnUpdate:
    inr, curve, power = program.problem.inr, program.problem.devices.curve, at.power[ENDS:]
    assert isinstance(curve, Smooth)
    first, second = map(program.heard, curve.slopes(power[:, :, None]))
    noise, sent, share = usage.noise[ENDS:], at.amounts[1, ENDS:], share[ENDS:]
    quiet, loud, weight = inr / noise, inr / (noise + sent), per_slot(prices.weight)
    harm = quiet * (sent / (noise + sent))
    slope = priced(first, prices.energy) - prices.power - weight * harm
    bend = weight * (harm * (quiet + loud) + share * loud**2) + priced(second, prices.energy)
    by_users = first + program.own(share * inr), -program.own(harm + share * loud)
    rows = program.stack(jnp.zeros_like(power), -jnp.ones_like(power), *by_users)
    radius, room = update_limits(power, program.low, program.high, slope, bend)
    stiffness = jnp.abs(bend) + DAMPING * at.reduced_costs[0, ENDS:] / radius**2
    moves = program.columns.enabled[ENDS:]
    moves &= ~trails(power, at.amounts[0, ENDS:], program.columns.sends[ENDS:], slope, bend)
    inverse = jnp.where(moves, update_inverse(room, slope, stiffness), 0)
    return stored(_ColumnUpdate(slope, inverse, rows, radius, share * inr))


def _for_all_columns(movable: Array) -> Array:
    return jnp.pad(movable, [(ENDS, 0), (0, 0), (0, 0)])


def _own_blocks(program: Program, at: Iterate, pairs: _Pairs) -> Array:
    """What ties a price to itself or to its user's other: the barrier, and the users' replies."""
    q_inverse, by_sent, size = at.amounts[0] * pairs.q_inverse, pairs.by_sent, len(at.prices)
    by_energy, mixed, by_weight = (
        x.sum(0)[1:] for x in (q_inverse, q_inverse * by_sent, q_inverse * by_sent**2)
    )
    diagonal = program.of_users(by_energy, by_weight) + at.slack / at.prices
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
    """``matrix`` plus Σ amount·row·rowᵀ over the columns of each pair of rows and amounts."""

    def add(slot: Array, matrix: Array) -> Array:
        for rows, amounts in terms:
            own = rows[:, slot]
            for x, y in zip(*stored((own, own * amounts[:, slot, None])), strict=True):
                matrix += x[:, None] * y
        return matrix

    return jax.lax.fori_loop(0, terms[0][0].shape[1], add, matrix, unroll=1 + unrolling_pays())


class System(NamedTuple):
    """The core's ``KKT``.

    Attributes:
        beams: the cone, linearised.
        aim: the limit of each y·s, which is 0 but under proportional fairness.
        duality_gap: relative, with the residuals at their prices.
        error: that, and the share by which a rate may be short, whatever its price.
        bound: an estimate.
    """

    program: Program
    at: Iterate
    pairs: _Pairs
    rows: Array
    primal_residual: Array
    update: _ColumnUpdate | None
    beams: Linearised | None
    factors: tuple[Array, Array]
    limits: Limits
    aim: Array
    least_gap: Array
    duality_gap: Array
    error: Array
    bound: Array
    must_branch: Array | bool

    @property
    def degree(self) -> Array:
        present, free, dtype = self.program.present, self.program.free, self.aim.dtype
        count = present.sum((0, 1, 2), dtype=dtype) + free.sum(0, dtype=dtype)
        return count + (0 if self.at.cone is None else self.at.cone.degree)

    @property
    def boundary_fraction(self) -> Array:
        return 1 - jnp.clip(self.error, *BOUNDARY_MARGINS)

    @property
    def careful(self) -> Array:
        return self.limits.tries > 0

    def complementarity(self, at: Iterate) -> Array:
        return _complementarity(at, self.aim)

    def record(self, best: Best, accepted: Array) -> tuple[Best, Array]:
        enough, _, cutoff, tries, _ = self.limits
        decided = ~self.careful & ((self.bound < cutoff) | self.must_branch)
        return best.updated(self, accepted, enough, STALE_STEPS * (1 + tries), decided)

    def max_step(self, direction: Iterate, exact: bool = True) -> Array:
        at, (longer, *sent) = self.at, direction.amounts
        growth = jnp.maximum(longer, 0) * self.pairs.inverse[0]  # It dilutes q's step; see moved.
        sent = [dx + x * growth for x, dx in zip(at.amounts[1:], sent, strict=True)]
        step = orthant_step(
            [*at[:2], *at.amounts, *at.reduced_costs],
            [*direction[:2], longer, *sent, *direction.reduced_costs],
        )
        if self.beams is None or direction.cone is None:
            return step
        return jnp.minimum(step, self.beams.max_step(direction.cone, exact))

    def _products(self, barrier: Any, affine: Iterate | None, weight: Any) -> tuple[Array, Array]:
        """What those of the prices and of the columns are to become. q's count its time as well."""
        at = self.at
        if affine is None:
            return self.aim, jnp.zeros_like(at.amounts)
        dt, dq, dz = affine.amounts[0], affine.amounts[1:], affine.reduced_costs[1:]
        cross = at.amounts[0] * dq * dz + dt * (at.amounts[1:] * dz + dq * at.reduced_costs[1:])
        cross = jnp.concatenate([(dt * affine.reduced_costs[0])[None], cross])
        of_prices = jnp.maximum(barrier, self.aim) - weight * affine.prices * affine.slack
        return of_prices, barrier - weight * cross

    def direction(self, barrier: Any, affine: Iterate | None = None, weight: Any = None) -> Iterate:
        of_prices, of_columns = self._products(barrier, affine, weight)
        program, at, pairs, rows, primal_residual, update, beams, factors = self[:8]
        (time, sent, room), inverse = at.amounts, pairs.inverse
        of_prices = jnp.where(program.free, of_prices, 0) / at.prices - at.slack
        per_time = jnp.stack([jnp.ones_like(time), inverse[0], inverse[0]])
        centring = stored(of_columns * inverse * per_time - at.reduced_costs)
        q_right = stored(pairs.q_residual + centring[1] - centring[2])
        t_right = (
            centring[0]
            + sent * centring[1]
            + room * centring[2]
            - pairs.t_residual
            - pairs.coupling * q_right
        )
        t_right = stored(pairs.t_inverse * t_right)
        right = (
            _spent(program, pairs, rows, t_right, time * pairs.q_inverse * q_right)
            + of_prices
            - primal_residual
        )
        if update is not None:
            slope = stored(update.slope - update.yields * q_right[ENDS:])
            right -= total(update.rows, time[ENDS:] * update.inverse * slope)
        if beams is not None:
            of_beams = beams.right_side(barrier, affine and affine.cone, weight)
            spent = beams.constraints(None if affine is None else of_beams)
            right += (-1 if affine is None else 1) * program.of_beams(*spent)
        change = substitute(factors, jnp.where(program.free, right, 0))

        longer = stored(t_right - pairs.t_inverse * priced(rows, change))
        users = program.named(change)
        q_right += per_slot(users.weight) * pairs.by_sent - per_slot(users.energy)
        louder = pairs.q_inverse * q_right - pairs.coupling * longer * inverse[0]
        shift = jnp.zeros_like(time)
        if update is not None:
            wanted = update.inverse * (slope + priced(update.rows, change))
            shift = within_reach(wanted, at.power[ENDS:], program.low, program.high, update.radius)
            louder = louder - _for_all_columns(update.yields * shift)
            shift = _for_all_columns(shift)
        louder = stored(louder)
        amounts = jnp.stack([longer, louder, jnp.where(program.present[2], -louder, 0)])
        relative = amounts * inverse + jnp.stack([0 * time, *[longer * inverse[0]] * 2])
        slack = of_prices - at.slack * change / at.prices
        cone = beams and beams.direction(of_beams, users.energy, program.beam_prices(change))
        return stored(
            Iterate(change, slack, amounts, centring - at.reduced_costs * relative, shift, cone)
        )


def _spent(program: Program, pairs: _Pairs, rows: Array, time: Array, radiated: Array) -> Array:
    """Of each resource, by these times along ``rows`` and this further energy."""
    own = program.of_users(radiated.sum(0)[1:], -(radiated * pairs.by_sent).sum(0)[1:])
    return total(rows, time) + own


# A user's power moves as Newton's step says while its time shrinks, and as its energy does
# while the time grows. The other way round, it would jump in columns that are dying out.
def moved(at: Iterate, direction: Iterate, length: Array) -> Iterate:
    to = jax.tree.map(lambda x, dx: x + length * dx, at, direction)
    before, time = at.amounts[0], to.amounts[0]
    sent = length * direction.amounts[1:] * jnp.where(time > before, before / time, 1)
    return to._replace(amounts=jnp.concatenate([time[None], at.amounts[1:] + sent]))


def _unseen_profit(program: Program, at: Iterate, usage: Usage, pairs: _Pairs) -> Array:
    """What a column with little time may earn, for as long as its user's energy would last."""
    (time, sent, _), q_residual = at.amounts, jnp.abs(pairs.q_residual)
    stock = per_slot(program.named(at.slack).energy + (time * usage.drain).sum(0)[1:], 1)
    earned = (
        q_residual * jnp.minimum(q_residual * pairs.q_inverse, sent)
        - at.reduced_costs[0]
        - pairs.t_residual
    )
    earned /= jnp.maximum(1 + at.power, usage.drain / stock)
    return stored(jnp.where(program.present[0], earned, 0)).max((0, 1), initial=0)


def _shortfall(
    program: Program, prices: Prices, at: Iterate, primal_residual: Array, asked: Array
) -> Array:
    """The share of what is asked of it that a rate may lack. Its price may be too low to tell."""
    lacking, slack = program.named(primal_residual), program.named(at.slack)
    short = (lacking.energy + slack.energy) * prices.energy / prices.weight
    short = -(jnp.minimum(short, 0) + lacking.weight + slack.weight)
    return jnp.where(asked > 0, short / asked, 0).max(0, initial=0)


def _complementarity(at: Iterate, aim: Array) -> Array:
    per_time = (
        at.reduced_costs[0]
        + at.amounts[1] * at.reduced_costs[1]
        + at.amounts[2] * at.reduced_costs[2]
    )
    gap = (at.amounts[0] * per_time).sum((0, 1)) + jnp.abs(at.prices * at.slack - aim).sum(0)
    return gap if at.cone is None else gap + at.cone.complementarity()


def linearise(program: Program, limits: Limits, at: Iterate) -> System:
    """The system at an iterate, factorised."""
    task, problem, free = program.task, program.problem, program.free
    prices, (time, sent, _) = stored(program.prices(at.prices)), at.amounts
    usage, dual = program.usage(at.prices, at.power, sent), budget(problem, prices)
    _, asked, bound = objective_terms(task, problem, prices, owed(task, problem), dual)
    pairs, one = _pairs(program, prices, at, usage), jnp.ones_like(dual)
    drain, rate = usage.drain - pairs.coupling, usage.rate - pairs.coupling * pairs.by_sent
    rows = program.rows(at.power, usage.harvest, drain, rate)
    primal_residual = program.stack(one, one, problem.devices.store, -asked) - at.slack
    if (beams := None if at.cone is None else at.cone.linearised()) is not None:
        at = at._replace(cone=beams.at)
        primal_residual = primal_residual - program.of_beams(*beams.constraints())
    primal_residual = stored(
        jnp.where(
            free, primal_residual - _spent(program, pairs, rows, time, time * pairs.coupling), 0
        )
    )

    # Under proportional fairness a rate times its multiplier tends to its weight, and not to 0.
    own, nothing = task.objective.own_barrier(problem.weight), jnp.zeros_like(asked)
    aim = jnp.where(free, program.of_users(nothing, nothing if own is None else own), 0)
    gap, unseen = _complementarity(at, aim), _unseen_profit(program, at, usage, pairs)
    residual = (time * (jnp.abs(pairs.t_residual) + sent * jnp.abs(pairs.q_residual))).sum((0, 1))
    residual += (at.prices * jnp.abs(primal_residual)).sum(0)

    matrix, terms, update = _own_blocks(program, at, pairs), [(rows, pairs.t_inverse)], None
    if beams is not None:
        matrix += _beam_blocks(program, *beams.blocks())
    if task.objective.scale_free:
        leaning = program.of_users(nothing, asked)
        matrix += leaning[:, None] * leaning
    if program.updates:
        update = _column_update(program, prices, at, usage, pairs.share)
        moves = gap + residual < limits.settled * dual
        gain = update.inverse * update.slope**2
        residual += (time[ENDS:] * gain).sum((0, 1))
        update = update._replace(inverse=stored(jnp.where(moves, update.inverse, 0)))
        pairs = pairs._replace(
            t_residual=pairs.t_residual - _for_all_columns(jnp.where(moves, gain / 2, 0))
        )
        terms.append((update.rows, time[ENDS:] * update.inverse))
    factors = factorise(jnp.where(free[:, None] & free, _with_products(matrix, terms), 0))

    least = LEAST_BARRIER * limits.enough
    lowest = jnp.maximum(jnp.minimum(RESIDUAL_SHARE * residual, LEAST_FALL * gap), least * dual)
    error = duality_gap = (gap + residual + unseen) / dual
    if task.objective.pins_rates:
        allowed = task.objective.spare_share(problem.tol)
        error += _shortfall(program, prices, at, primal_residual, asked) * (
            SHORTFALL_WEIGHT * least / allowed
        )
    doubt = BOUND_DOUBT * (residual + unseen) * (bound / dual if problem.demand is None else 1)
    system = program, at, pairs, rows, primal_residual, update, beams, factors
    must_branch: Array | bool = False
    if limits.inherited is not None:
        mixing = program.gain_by_mixing(at, usage, dual) / dual
        must_branch = (error < BRANCH_ERROR * mixing) & (mixing > BRANCH_GAIN * problem.tol)
        must_branch &= bound + doubt < limits.inherited
    return System(*system, limits, aim, lowest, duality_gap, error, bound + doubt, must_branch)
