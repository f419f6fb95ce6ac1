"""A barrier method with a line search, for a program that need not be convex.

For a barrier parameter μ, each step raises the merit f + μ·Σ ln s − Σ ρ·|c − s|, whose penalties ρ
exceed the multipliers. A step that curved limits spoil gets a second-order correction before it is
shortened. μ follows the error down. It rises only where the steps jam against a boundary, as they
do on the way out of a saddle that was neared with a small μ. An infeasible iterate that stays
jammed gets new slacks and multipliers.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._runtime.kernels import stored
from ..convex.solver import feasibility
from ..interior_point import orthant_step
from ..loops import first_reason, iterate, select
from ..matrix_inequalities import BOUNDARY_FRACTION, Newton
from .kkt import ROUNDING, SHIFT_GROWTH, Iterate, Linearised, Smooth, System

MAX_STEPS = 600
"""Small models take 15 to 50, and a path of 40 points a few hundred."""
CENTRING = 0.2
"""The share of the error that μ aims at."""
TO_BOUNDARY = 0.99
"""The most of the way there that a step goes."""
TRIALS, BACKTRACK, SUFFICIENT = 24, 0.4, 1e-4
"""Of a line search; what each second trial leaves of the step; and Armijo's share of the slope."""
PENALTY = 2.0
"""Times its multiplier, the penalty of a limit."""
FIRST_SHIFT = 1e-4
"""It falls after a whole step, and rises after one that was cut short, as in a trust region."""
PATIENCE = 6, 12
"""Steps without progress that end a converged draw; and steps in a row that hardly move."""
SHORT = 1e-6
"""The length of such a step."""
JAMMED, JAMMED_STEPS = 0.3, 5
"""The length below which a step far from the central path is jammed, and how many raise μ."""
FAR = 100.0
"""Times its value on the central path, the error that is far from it; and the factor on μ then."""
WIDE_GAP, WIDEST_GAP = 0.1, 1.0
"""In the objective's unit, a complementarity gap that frees an iterate from the boundary; and the
most to which a jam raises it."""
RESTART_STEPS = 2 * JAMMED_STEPS
"""Jammed steps at one μ after which the slacks are set anew, since raising μ has not helped."""
RESTARTS = 2
"""Times that the slacks are set anew. Where no point is feasible, more would only delay the end."""
LARGEST = 1e4
"""Over eps, the size at which a variable or a multiplier is given up."""


def accuracy(tol: Array) -> Array:
    """The relative error that is aimed at. Slopes need more than the value does."""
    return jnp.minimum(tol / 4, 1e-9 if tol.dtype == np.float64 else 2e-5)


class Found(NamedTuple):
    """An iterate, the size of its limits' terms, its value and its relative error.

    The last two are ``-inf`` and ``inf`` unless it is feasible.
    """

    at: Iterate
    terms: Array
    value: Array
    error: Array

    def is_better(self, other: "Found", tol: Array) -> Array:
        """Whether it alone has converged, or else has the higher value."""
        own, others = self.error <= tol, other.error <= tol
        return jnp.where(own == others, self.value > other.value, own)


class _State(NamedTuple):
    """Attributes:
    stale: the steps since the error halved.
    stuck: those in a row that were ``SHORT``.
    jammed: those that were ``JAMMED`` since μ last changed.
    restarts: the times that the slacks were set anew.
    """

    at: Iterate
    barrier: Array
    shift: Array
    best: Found
    stale: Array
    stuck: Array
    jammed: Array
    restarts: Array


def _total(x: Array) -> Array:
    return stored(x).sum(0)


def _is_feasible(model: Linearised) -> Array:
    program, allowed = model.program, feasibility(model.value.dtype) / 2 * model.terms
    missed = jnp.where(program.equal, jnp.abs(model.room), -model.room)
    met = ~(program.scalar | program.equal) | (missed <= allowed)
    return met.all(0) & program.blocks.is_semidefinite(model.room, allowed)


class _Step:
    """Newton's direction at an iterate, and the search along it."""

    def __init__(self, model: Linearised, barrier: Array, shift: Array, done: Array) -> None:
        self.program, self.model, self.barrier = program, _, _ = model.program, model, barrier
        _, slack, dual = at = model.at
        self.cone = Newton(program.blocks, slack, dual)
        self.system = System(model, self.cone.weights, 0, shift, done)
        self.missed = model.room - jnp.where(program.paired, slack, 0)
        centring = jnp.where(program.scalar, barrier / slack - dual, 0)
        centring = self.cone.centring(centring, barrier)
        _, lower, upper = program.parts(dual)
        self.direction, left = self._solve(model.pull + lower - upper, centring, self.missed)

        penalty = PENALTY * jnp.maximum(jnp.abs(dual), jnp.abs(dual + self.direction.dual))
        penalty = jnp.where(program.present, penalty + barrier, 0)
        by_slack = jnp.where(program.paired, (centring + dual) * self.direction.slack, 0)
        smooth = _total(model.gradient * self.direction.x) + _total(by_slack)
        mended = _total(penalty * (jnp.abs(self.missed) - jnp.abs(left)))
        growth = jnp.where(mended > 0, jnp.maximum(-PENALTY * smooth / mended, 1), 1)
        self.penalty, self.slope = stored(growth * penalty), smooth + growth * mended
        self.merit = self._merit(model.value, model.room, at.slack)
        self.noise = ROUNDING * program.eps * (model.size + _total(self.penalty * model.terms))

    def _solve(self, right: Any, centring: Any, missed: Array) -> tuple[Iterate, Array]:
        """Also returns what the direction leaves of the equalities' misses."""
        pushed = stored(centring - self.system.weighted(missed))
        step, change = self.system.solve(right, pushed)
        moved = (
            jnp.where(x, missed + change, 0) for x in (self.program.paired, self.program.equal)
        )
        direction = Iterate(step, next(moved), pushed - self.system.weighted(change))
        return stored(direction), next(moved)

    def _merit(self, value: Array, room: Array, slack: Array) -> Array:
        program = self.program
        logs = _total(jnp.log(jnp.where(program.scalar, slack, 1)))
        missed = jnp.abs(room - jnp.where(program.paired, slack, 0))
        logs += program.blocks.log_determinant(slack)
        return value + self.barrier * logs - _total(self.penalty * missed)

    def _longest(self, values: Array, change: Array) -> Array:
        """For the scalar limits."""
        return jnp.minimum(
            1, TO_BOUNDARY * orthant_step(jnp.where(self.program.scalar, values, 0), change)
        )

    def taken(self, done: Array) -> tuple[Iterate, Array, Array]:
        """The next iterate, the step's length, and whether the search left that whole."""
        program, at, direction = self.program, self.model.at, self.direction
        of_matrices = BOUNDARY_FRACTION * self.cone.max_steps(*direction[1:])
        lengths = [self._longest(x, y) for x, y in zip(at[1:], direction[1:], strict=True)]
        first, of_dual = jnp.minimum(jnp.stack(lengths), of_matrices)

        def trial(state: tuple, _: Array) -> tuple[tuple, Array]:
            x, planned, length, corrected = state
            rows = program.rows(x)
            room = program.limits(x, rows)
            slack = jnp.where(program.scalar & (room > planned / 2), room, planned)
            least = self.merit + SUFFICIENT * length * jnp.maximum(self.slope, 0) - self.noise
            merit = self._merit(rows[0], room, slack)
            accepted = (merit >= least) & (merit < np.inf)
            missed = room - jnp.where(program.paired, planned, 0) - (1 - length) * self.missed
            correction = self._solve(0, 0, jnp.where(program.equal | program.paired, missed, 0))[0]
            share = self._longest(planned, correction.slack)
            second = (
                x + share * correction.x,
                planned + share * correction.slack,
                length,
                ~corrected,
            )
            following = select(corrected | jnp.isnan(merit), along(BACKTRACK * length), second)
            return select(accepted, (x, slack, length, corrected), following), accepted

        def along(length: Array) -> tuple:
            moved = (x + length * y for x, y in zip(at[:2], direction[:2], strict=True))
            return next(moved), program.blocks.lifted(next(moved)), length, jnp.zeros_like(done)

        (x, slack, length, _), progress = iterate(trial, along(first), TRIALS, done)
        length = jnp.where(progress.stop == 1, length, 0)
        dual = at.dual + jnp.where(program.equal, length, of_dual) * direction.dual
        return (
            select(length > 0, Iterate(x, slack, program.blocks.lifted(dual)), at),
            length,
            length == first,
        )


def _centred(program: Smooth, x: Array, room: Array, gap: Array | float) -> Iterate:
    """With slacks that are clear of 0 whatever the ``room``, and equal complementarity products."""
    rows, *bounds = program.parts(room)
    lifted = jnp.concatenate([jnp.maximum(rows, 0) + gap, *bounds])
    whole = program.blocks.is_semidefinite(room, jnp.zeros_like(room) + gap / 2)
    slack = jnp.where(program.off_diagonal, jnp.where(whole, room, 0), lifted)
    slack, barrier = jnp.where(program.paired, slack, 1), gap / program.degree
    return Iterate(x, slack, jnp.where(program.paired & ~program.off_diagonal, barrier / slack, 0))


def solve(program: Smooth, x: Array, gap: Array, tol: Array, skip: Array) -> Found:
    """From x, within its bounds, and a first complementarity ``gap`` in the objective's unit."""
    never, none = jnp.full_like(tol, np.inf), jnp.zeros_like(tol, jnp.int32)

    def step(state: _State, done: Array) -> tuple[_State, Array]:
        model, best = Linearised(program, state.at), state.best
        error, feasible = model.error(), _is_feasible(model) & jnp.isfinite(model.value)
        relative = jnp.where(feasible, jnp.fmin(error / model.size, 1 / program.eps), np.inf)
        found = Found(state.at, model.terms, jnp.where(feasible, model.value, -np.inf), relative)
        better = jnp.where(best.error <= tol, relative < best.error, found.is_better(best, tol))
        stale = jnp.where(relative < best.error / 2, 0, state.stale + 1)
        best = select(better, found, best)

        wanted = CENTRING * jnp.maximum(error, accuracy(tol) * model.size) / program.degree
        raised = jnp.minimum(FAR * state.barrier, WIDEST_GAP / program.degree)
        barrier = jnp.minimum(jnp.where(state.jammed < JAMMED_STEPS, state.barrier, raised), wanted)
        newton = _Step(model, barrier, state.shift, done)
        at, length, whole = newton.taken(done)
        shift = newton.system.shift * jnp.where(whole, 1 / SHIFT_GROWTH, SHIFT_GROWTH**0.5)
        stuck = jnp.where(length < SHORT, state.stuck + 1, 0)
        extent = jnp.maximum(*(stored(jnp.abs(y)).max(0) for y in (at.x, at.dual)))
        stalled = (stale >= PATIENCE[0]) & (best.error <= tol) | (stuck >= PATIENCE[1])
        stalled |= ~(extent < LARGEST / program.eps) | jnp.isnan(error)
        jammed = (length < JAMMED) & (error > FAR * program.degree * barrier)
        count = jnp.where(barrier == state.barrier, state.jammed + jammed.astype(jnp.int32), 0)
        shift = jnp.maximum(shift, program.eps)
        following = _State(at, barrier, shift, best, stale, stuck, count, state.restarts)
        restarted = following._replace(
            at=_centred(program, state.at.x, model.room, WIDE_GAP),
            barrier=WIDE_GAP / program.degree,
            stuck=none,
            jammed=none,
            restarts=state.restarts + 1,
        )
        again = (count > RESTART_STEPS) & ~feasible & (state.restarts < RESTARTS)
        following = select(again, restarted, following)
        return following, first_reason(relative <= accuracy(tol), False, stalled)

    first = _centred(program, x, program.limits(x, program.rows(x)), gap)
    best = Found(first, jnp.zeros_like(first.slack), -never, never)
    shift = jnp.full_like(tol, FIRST_SHIFT)
    state = _State(first, gap / program.degree, shift, best, none, none, none, none)
    return iterate(step, state, MAX_STEPS, skip)[0].best
