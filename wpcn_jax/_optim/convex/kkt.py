"""The interior-point method's KKT system for a program, and the bound that its multipliers prove.

The limits c(x) ≥ 0 have slacks s and multipliers λ, and the objective has the multiplier 1. Each
atom's ratio r is an unknown of its own, as its slope f′(r) is in a conic solver. With the matrix B
of ``planes.py``, the conditions are

    Bᵀλ = 0,    c(x) = s,    s·λ = μ,    x − r·t = 0 for each atom.

So a slot that vanishes, where x/t means nothing, unsettles neither the step nor the bound. The last
condition is linearised in f′(r), by the secant between r and x/t, which for a logarithm is the
usual primal-dual scaling. Eliminating all but x leaves the normal equations BᵀWB·dx = b. An
equality is a limit with a large weight in W, as in the proximal method of multipliers.

For any λ ≥ 0 and any r, the Lagrangian λᵀB(1, x) is linear in x and at least the objective at every
feasible point. Its maximum over the variables' ranges is the bound. Without the objective, a maximum
below 0 proves that nothing is feasible.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._runtime.kernels import stored
from ..interior_point import follow_path, orthant_step
from ..loops import Progress, first_reason, select
from ..sparse import absorbing, with_magnitude
from .planes import Problem, atoms_of, planes, structure_of, with_one
from .program import Program
from .scaling import Scaling, Start

import os
def K(name, default):
    return float(os.environ.get(name, default))

MAX_STEPS = 150
FIRST_BARRIER = K("MU0", 0.1)
"""In the objective's unit, which is about how much it can change."""
EQUALITY_WEIGHT = K("EQW", 100.0)
"""Over that of an inequality which is active with a like multiplier."""
EASING = 0.01
"""A limit that no point meets strictly is eased by this many times μ, so that the path exists."""
LEAST_SLOPE = K("LS", 0.01)
"""The share of an atom's slope that one step leaves."""
ROUNDING = 2
"""Units in the last place of its terms by which a sum in the bound may be off."""
RUNAWAY = 1e4
"""Over 1/eps, the size in its own unit at which a variable has run away."""
DRIFTED = 10.0
"""A slack of so many times its row's unit belongs to a variable that is drifting off."""
PATIENCE = 6
"""Steps without progress after which an iterate that is near enough stays."""


def feasibility(dtype: Any) -> float:
    """The share of its terms by which a point may miss a limit, as it must an equality."""
    return 1e-11 if np.dtype(dtype) == np.float64 else 2e-6


def accuracy(tol: Array) -> Array:
    """The relative gap that is aimed at. Prices and slopes need more than the value does."""
    return jnp.minimum(tol / 4, K("ACC", 1e-10) if tol.dtype == np.float64 else K("ACC32", 2e-5))


class Iterate(NamedTuple):
    """Or a direction, whose ``ratio`` is the relative change in each atom's slope.

    Attributes:
        t, base: positive stand-ins for each atom's t and u·t, which they reach after a full step.
    """

    x: Array
    slack: Array
    dual: Array
    ratio: Array
    t: Array
    base: Array


class Best(NamedTuple):
    """The iterate of least error, the least bound, and the steps since either gained much."""

    at: tuple[Iterate, Array, Array]
    error: Array
    bound: Array
    stale: Array
    last: Array


class Limits:
    """Which limits are complementary pairs, and which are equalities. The others are absent."""

    def __init__(self, program: Program, scaling: Scaling) -> None:
        present = jnp.concatenate([scaling.factor[1:] != 0, scaling.barrier > -np.inf])
        equal = np.r_[program.equal[1:], np.zeros(2 * program.variables, bool)][:, None]
        self.paired, self.equal = stored(present & ~equal), present & equal
        self.any_equal = bool(equal.any())
        self.degree = jnp.maximum(self.paired.sum(0), 1).astype(scaling.size.dtype)


class System:
    """The conditions, linearised ``at`` an iterate. See ``interior_point.KKT``."""

    boundary_fraction = K("BF", 0.99)
    careful = bool(K("CAREFUL", 1))

    def __init__(
        self, program: Program, problem: Problem, scaling: Scaling, limits: Limits, tol: Array, at: Iterate
    ) -> None:
        self.program, self.problem, self.scaling, self.limits = program, problem, scaling, limits
        self.structure, self.atoms = structure_of(program), atoms_of(program, problem)
        self.at, self.tol, self.degree = at, tol, limits.degree
        structure, atoms, rows, count = self.structure, self.atoms, program.rows, program.solved
        self.entries, (intercept, slope, self.bend) = planes(program, problem, at.ratio)
        self.of_rows = self.entries[: len(structure.rows.rows)]
        columns, self.multipliers = with_one(at.x), with_one(at.dual[: rows - 1])
        planar, terms = structure.matrix.times(self.entries, columns, with_magnitude)
        self.mismatch = planar[rows:]

        self.worth = structure.mixing.transposed_times(problem.mixing, self.multipliers)
        arguments = structure.arguments.times(problem.arguments, columns)
        active = scaling.active[:count]
        t, x = jnp.where(active, arguments[:count], 1), jnp.where(active, arguments[count:], at.ratio)
        self.arguments = t, x + atoms.shift * t
        excess = t * (atoms.value(x / t) - intercept) - slope * x
        excess = jnp.where(active, jnp.where((t > 0) & jnp.isfinite(excess), excess, np.nan), 0)
        true = planar[:rows] + structure.mixing.times(problem.mixing, stored(excess), absorbing)
        self.value, self.terms, self.planar = true[0], terms[:rows], planar[:rows]
        self.true = true
        self.bounds = jnp.concatenate([at.x, -at.x]) - problem.barrier
        self.room = stored(jnp.concatenate([planar[1:rows], self.bounds]))

        lower, upper = jnp.split(at.dual[rows - 1 :], 2)
        self.stationarity = structure.rows.transposed_times(self.of_rows, self.multipliers)[1:] + lower - upper
        self.gap = self.complementarity(at)
        self.size = jnp.where(jnp.isnan(self.value), jnp.abs(planar[0]), jnp.abs(self.value))
        reach = jnp.minimum(jnp.abs(at.x) + self.gap, jnp.minimum(*jnp.split(jnp.where(limits.paired[rows-1:], at.slack[rows - 1 :], np.inf), 2)))
        self.residual = (jnp.abs(self.stationarity) * reach).sum(0)
        self.residual += jnp.abs(at.dual * (self.room - jnp.where(limits.paired, at.slack, 0))).sum(0)
        self.miss = jnp.abs(self.worth * self.bend * self.mismatch**2 / at.t / self.secant).sum(0)

    @functools.cached_property
    def secant(self) -> Array:
        """The secant's slope of f′, over f″."""
        at, atoms = self.at, self.atoms
        apart = atoms.base(at.ratio) * at.t / at.base
        return atoms.cases(lambda: apart ** ((1 - atoms.degree) / 2), log=lambda: apart, square=lambda: 1)

    @property
    def least_gap(self) -> Array:
        floor = accuracy(self.tol) * self.size / 4
        return jnp.maximum(jnp.minimum(floor, self.gap), jnp.minimum(K("RES", 0.1) * self.residual + K("MISS", 0.1) * self.miss, self.gap))

    @functools.cached_property
    def _softened(self) -> tuple[Array, Array]:
        """For each limit, the λ and the s whose ratio is its weight."""
        at, limits = self.at, self.limits
        soft = K("SOFT", 1) * float(jnp.finfo(at.x.dtype).eps) ** K("POW", 0.5)
        terms, dual = jnp.concatenate([self.terms[1:], jnp.zeros_like(self.bounds)]), at.dual
        if limits.any_equal:
            barrier = jnp.maximum(self.gap, accuracy(self.tol) * self.size / 4) / self.degree
            terms += jnp.where(limits.equal, jnp.minimum(barrier, 1), 0)
            dual = jnp.where(limits.equal, jnp.abs(dual) + barrier / terms, dual)
        return dual, stored(jnp.where(limits.equal, 0, at.slack) + soft * terms)

    @functools.cached_property
    def weights(self) -> tuple[Array, Array]:
        """W, for the limits and for the atoms."""
        dual, slack = self._softened
        return stored((dual / slack, jnp.abs(self.worth * self.bend) * self.secant / self.at.t))

    @functools.cached_property
    def _solve(self) -> Any:
        (limits, atoms), rows = self.weights, self.program.rows
        weights = with_one(jnp.concatenate([limits[: rows - 1], atoms]), 0)
        return self.structure.normal.solver(self.entries, weights, sum(jnp.split(limits[rows - 1 :], 2)))

    def factorise(self) -> None:
        self._solve  # noqa: B018

    def solve(self, right: Array, limits: Array, atoms: Array) -> tuple[Array, Array, Array]:
        """dx with BᵀWB·dx = ``right`` + Bᵀ(``limits``, ``atoms``), and the two parts of B·dx."""
        matrix, rows = self.structure.matrix, self.program.rows
        lower, upper = jnp.split(limits[rows - 1 :], 2)
        shift = with_one(jnp.concatenate([limits[: rows - 1], atoms]), 0)
        step = self._solve(stored(right + lower - upper + matrix.transposed_times(self.entries, shift)[1:]))
        change = matrix.times(self.entries, with_one(step, 0))
        return step, jnp.concatenate([change[1:rows], step, -step]), change[rows:]

    def complementarity(self, at: Iterate) -> Array:
        return stored(jnp.where(self.limits.paired, at.slack * at.dual, 0)).sum(0)

    def direction(self, barrier: Array | None, affine: Any = None, weight: Any = None) -> Iterate:
        at, atoms, paired, count = self.at, self.atoms, self.limits.paired, self.program.solved
        primal, centring = self.room - jnp.where(paired, at.slack, 0), -at.dual * at.slack
        mismatch = self.mismatch
        if barrier is not None:
            primal += jnp.where(self.scaling.pinned & paired, EASING * barrier, 0)
            centring += barrier - weight * affine.slack * affine.dual
            if K("SOC", 0):
                mismatch += atoms.cases(lambda: 0, log=lambda: weight * affine.ratio * affine.base / atoms.base(at.ratio))
        by_limit, by_atom = self.weights
        dual, slack = self._softened
        shift = jnp.where(paired, centring / slack, 0) - by_limit * primal
        step, change, turn = self.solve(self.stationarity, stored(shift), -by_atom * mismatch)
        arguments = self.structure.arguments.times(self.problem.arguments, with_one(step, 0))
        t, x = arguments[:count], arguments[count:]
        return stored(Iterate(
            step,
            jnp.where(paired, primal + change + (slack - at.slack) * (shift - by_limit * change) / dual, 0),
            shift - by_limit * change,
            atoms.degree * self.secant * (mismatch + turn) / at.t,
            t + self.arguments[0] - at.t,
            x + atoms.shift * t + self.arguments[1] - at.base,
        ))

    def max_step(self, direction: Iterate, exact: bool = False) -> Array:
        at, atoms = self.at, self.atoms
        positive = at.slack, jnp.where(self.limits.paired, at.dual, 0)
        changes = direction.slack, direction.dual
        if self.program.solved:
            positive += at.t, atoms.cases(lambda: at.base, square=lambda: 0)
            changes += direction.t, direction.base
            if K("TSTEP", 0):
                positive += (atoms.cases(lambda: 0, square=lambda: K("TSTEP", 0) * at.t),)
                changes += (direction.t,)
            if K("PSTEP", 0):
                positive += (atoms.cases(lambda: 1, square=lambda: 0, power=lambda: atoms.parameter < 1),)
                changes += (direction.ratio,)
        return orthant_step(positive, changes)

    def _most(self, constant: Array, gradient: Array, terms: Array) -> Array:
        """The greatest value over the ranges of a plane through ``constant`` at the iterate."""
        error, x = ROUNDING * float(jnp.finfo(gradient.dtype).eps) * terms, self.at.x

        def gain(slope: Array, reach: Array) -> Array:
            # On an endless range, a slope that is no more than rounding counts as 0.
            return jnp.where(reach < np.inf, slope * reach + error * jnp.abs(reach), jnp.where(slope <= error, -np.inf, np.inf))

        up, down = gain(gradient, self.scaling.upper - x), gain(-gradient, x - self.scaling.lower)
        most = jnp.maximum(up, down)
        return constant + stored(jnp.where(most == -np.inf, 0, most)).sum(0)

    def bound(self, purified: Array) -> Array:
        """On the objective, or ``-inf`` if nothing is feasible.

        A variable that costs nothing drifts off, and only a multiplier of exactly 0 keeps it from
        paying. So where the bound is ``purified``, the rows that have become very slack get none.
        """
        dual, eps = self.at.dual[: self.program.rows - 1], float(jnp.finfo(self.value.dtype).eps)
        multipliers = with_one(jnp.where(purified & (self.at.slack[: len(dual)] > DRIFTED), 0, dual))
        found = self.structure.rows.transposed_times(self.of_rows, multipliers, with_magnitude)
        gradient, terms = (x[1:] for x in found)
        rounding = ROUNDING * eps * jnp.abs(multipliers) * self.terms
        lagrangian = stored(multipliers * self.planar + rounding).sum(0)
        segments, kept = self.structure.objective
        alone = gradient - segments.sum((self.entries, kept))[1:]
        empty = self._most(lagrangian - self.planar[0], alone, terms) < 0
        return jnp.where(empty, -np.inf, self._most(lagrangian, gradient, terms))

    def record(self, best: Best, accepted: Array) -> tuple[Best, Array]:
        at, rows, eps = self.at, self.program.rows, float(jnp.finfo(self.value.dtype).eps)
        own = bound = self.bound((best.bound == np.inf) & (best.stale % 2 == 1))
        bound = jnp.where(accepted, jnp.fmin(bound, best.bound), best.bound)

        missed = jnp.where(self.program.equal[:, None], jnp.abs(self.true), -self.true)
        allowed = feasibility(missed.dtype) / 2 * self.terms
        eased = self.scaling.pinned[: rows - 1] & (missed[1:] <= feasibility(missed.dtype) / 2)
        feasible = ((missed <= allowed)[1:] | eased).all(0) & jnp.isfinite(self.value)
        error = (self.gap + self.residual + self.miss) / self.size
        error = jnp.where(feasible, jnp.nan_to_num(error, nan=1e30, posinf=1e30), np.inf)
        better = accepted & ((error < best.error) | ((best.error == np.inf) & jnp.isfinite(at.x).all(0)))
        gained = (error < best.error / 2) | (best.bound - self.value > 2 * (bound - self.value))
        stale = jnp.where(gained, 0, best.stale + 1)
        certified = bound - self.value <= self.tol / 2 * self.size
        broken = ~(jnp.abs(at.x).max(0) < RUNAWAY / eps) | ~(self.gap < np.inf)
        stalled = broken | ((stale >= PATIENCE) & (best.error < self.tol))
        stop = first_reason((error <= accuracy(self.tol)) & certified, bound == -np.inf, stalled)
        if K("DEBUG", 0):
            jax.debug.print("val {v:.10e} bound {b:.3e} gap {g:.2e} res {r:.2e} miss {m:.2e} viol {w:.1e} x {x:.1e}", v=self.value[0], b=(own-self.value)[0], g=self.gap[0], r=self.residual[0], m=self.miss[0], w=(missed/self.terms)[1:,0].max(initial=-1), x=jnp.abs(at.x[:,0]).max())
        found = at, self.mismatch * self.atoms.base(at.ratio), self.terms
        last = jnp.where(accepted & jnp.isfinite(at.x), at.x, best.last)
        return Best(*select(better, (found, error), best[:2]), bound, stale, last), stop


def follow(
    program: Program, problem: Problem, scaling: Scaling, start: Start, tol: Array, skip: Array
) -> tuple[Best, Progress]:
    """Solve. The bound is in the objective's unit, and ``-inf`` proves that nothing is feasible."""
    limits, atoms = Limits(program, scaling), atoms_of(program, problem)

    def moved(at: Iterate, direction: Iterate, length: Array) -> Iterate:
        following = jax.tree.map(lambda x, dx: x + length * dx, at, direction)
        change = length * direction.ratio
        change = jnp.clip(change, LEAST_SLOPE - 1, K("MS", 1e30))
        growth = atoms.cases(
            lambda: jnp.where(atoms.degree == 0, 0, jnp.expm1(jnp.log1p(change) / atoms.degree)),
            log=lambda: -change / (1 + change),
            square=lambda: length * direction.ratio,
        )
        ratio = at.ratio + atoms.base(at.ratio) * growth
        primal = following.base / following.t - atoms.shift
        hull = jnp.clip(ratio, jnp.minimum(primal, at.ratio), jnp.maximum(primal, at.ratio))
        if K("HULL", 1) == 1:
            ratio = atoms.cases(lambda: ratio, square=lambda: hull)
        if K("HULL", 1) == 2:
            ratio = hull
        if K("HULL", 1) == 3:
            ratio = atoms.cases(lambda: ratio, square=lambda: primal)
        return following._replace(ratio=ratio)

    room = jnp.concatenate([start.x, -start.x]) - problem.barrier
    pinned = scaling.pinned[program.rows - 1 :]
    slack = jnp.concatenate([start.slack, jnp.where(pinned, 1, room)])
    slack = jnp.where(limits.paired, slack, 1)
    dual = jnp.where(limits.paired, FIRST_BARRIER / slack, 0)
    first = Iterate(start.x, slack, dual, start.base / start.t - atoms.shift, start.t, start.base)
    never = jnp.full_like(tol, np.inf)
    best = Best((first, 0 * start.t, 0 * scaling.factor), never, never, jnp.zeros_like(tol, jnp.int32), start.x)
    linearise = functools.partial(System, program, problem, scaling, limits, tol)
    return follow_path(linearise, moved, first, best, MAX_STEPS, skip)
