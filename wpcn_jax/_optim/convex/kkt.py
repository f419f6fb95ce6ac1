"""The interior-point method's KKT system for a program.

The limits c(x) ≥ 0 have slacks s and multipliers λ, and the objective has the multiplier 1. Each
atom's ratio r is an unknown of its own, as its slope f′(r) is in a conic solver. With the matrix B
of ``planes.py``, the conditions are

    Bᵀλ = 0,    c(x) = s,    s·λ = μ,    x − r·t = 0 for each atom.

So a slot that vanishes, where x/t means nothing, unsettles neither the step nor the bound. The last
condition is linearised in f′(r), by the secant between r and x/t, which for a logarithm is the
usual primal-dual scaling. Eliminating all but x leaves the normal equations BᵀWB·dx = b. A proximal
term on λ caps the weights W, which keeps those equations solvable and lets them hold equalities.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._runtime.kernels import stored
from ..interior_point import orthant_step
from ..matrix_inequalities import BOUNDARY_FRACTION, Newton, Weights
from ..sparse import absorbing, with_magnitude
from .planes import Problem, atoms_of, planes, structure_of, with_one
from .program import Program
from .scaling import Scaling

PROXIMAL, PROXIMAL_EQUALITY = 0.5, 0.7
"""A limit counts as no tighter than eps to this power of its terms. An equality must be stiffer,
or it could not move variables that inequalities hold."""
EASING = 0.01
"""A limit that no point meets strictly is eased by this many times μ, so that the path exists."""
LEAST_SLOPE = 0.01
"""The share of an atom's slope that one step leaves."""
LEAST_RATIO = 0.1
"""Likewise of its true u, where the slope is infinite at 0. No plane holds over a larger fall."""
BOUNDARY_SHARES = 1e-4, 0.01
"""The least and the most that a step leaves of the way to a boundary. It follows the error."""
RESIDUAL_SHARE = 0.1
"""The complementarity gap stays above this share of the residuals, or the steps would jam."""
GAP_GROWTH = 10.0
"""The most that one step may raise it by, to get there."""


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


def total(x: Array) -> Array:
    """The sum for each draw."""
    return stored(x).sum(0)


class Scaled:
    """A problem, with which of its limits are complementary pairs, and which are equalities."""

    def __init__(self, program: Program, problem: Problem, scaling: Scaling) -> None:
        self.program, self.problem, self.scaling = program, problem, scaling
        self.structure, self.atoms = structure_of(program), atoms_of(program, problem)
        self.present = jnp.concatenate([scaling.factor[1:] != 0, scaling.barrier > -np.inf])
        equal = np.r_[program.equal[1:], np.zeros(program.bounds, bool)][:, None]
        self.paired, self.equal = stored((self.present & ~equal, self.present & equal))
        self.in_matrix, self.off_diagonal = (
            x(len(equal))[:, None] for x in (program.blocks.mask, program.blocks.off_diagonal)
        )
        self.scalar = self.paired & ~self.in_matrix if program.blocks else self.paired
        pairs = self.paired.sum(0) - int(self.off_diagonal.sum())
        self.degree = jnp.maximum(pairs, 1).astype(scaling.size.dtype)
        self.eps = float(jnp.finfo(scaling.size.dtype).eps)

    def parts(self, limits: Array, absent: float = 0) -> tuple[Array, Array, Any]:
        """Those of the rows, of the lower bounds, and of the upper bounds or else ``absent``."""
        rows, n = self.program.rows - 1, self.program.variables
        return (
            limits[:rows],
            limits[rows : rows + n],
            limits[rows + n :] if self.program.capped else absent,
        )

    def bounds(self, x: Array) -> Array:
        """The room that they leave."""
        return self.program.sides(x, -x) - self.problem.barrier

    def moved(self, at: Iterate, direction: Iterate, length: Array) -> Iterate:
        """An atom's slope moves along a line, as a multiplier does, but not past the true one."""
        following = Iterate(*(x + length * y for x, y in zip(at, direction, strict=True)))
        slack, dual = map(self.program.blocks.lifted, following[1:3])
        atoms, old, true = self.atoms, at.ratio, following.base / following.t - self.atoms.shift
        change = jnp.maximum(length * direction.ratio, LEAST_SLOPE - 1)
        growth = atoms.cases(
            lambda: jnp.where(atoms.degree == 0, 0, jnp.expm1(jnp.log1p(change) / atoms.degree)),
            log=lambda: -change / (1 + change),
            square=lambda: length * direction.ratio,
        )
        ratio = old + atoms.base(old) * growth
        return following._replace(
            slack=slack,
            dual=dual,
            ratio=jnp.clip(ratio, jnp.minimum(true, old), jnp.maximum(true, old)),
        )


class System:
    """The conditions, linearised ``at`` an iterate: an ``interior_point.KKT`` but for ``record``.

    Attributes:
        planar, true: the objective and the rows, with the atoms' planes and with the atoms.
        terms: the size of their terms.
        gap, residual: the complementarity gap, and what the other conditions are off by, both in
            the objective's unit.
    """

    def __init__(self, scaled: Scaled, accuracy: Array, at: Iterate) -> None:
        self.scaled, self.at, self.degree = scaled, at, scaled.degree
        self.careful = not scaled.program.blocks  # With matrices it costs a sixth more steps.
        structure, problem, atoms = scaled.structure, scaled.problem, scaled.atoms
        self.entries, self.sizes, tangent = planes(scaled.program, problem, at.ratio)
        intercept, slope, self.bend = tangent
        self.of_rows = stored(self.entries[: len(structure.rows.rows)])
        dual, lower, upper = scaled.parts(at.dual)
        columns, multipliers = with_one(at.x), with_one(dual)
        self.planar, self.terms = structure.rows.times(self.of_rows, columns, with_magnitude)
        self.stationarity = stored(
            structure.rows.transposed_times(self.of_rows, multipliers)[1:] + lower - upper
        )
        self.worth = structure.mixing.transposed_times(problem.mixing, multipliers)
        room = stored(jnp.concatenate([self.planar[1:], scaled.bounds(at.x)]))
        self.primal = stored(room - jnp.where(scaled.paired, at.slack, 0))

        (t, x), active = self._arguments(columns), scaled.scaling.active[: len(slope)]
        t, x = stored((jnp.where(active, t, 1), jnp.where(active, x, at.ratio)))
        self.arguments = t, x + atoms.shift * t
        self.mismatch = stored((x - at.ratio * t) / atoms.base(at.ratio))
        excess = jnp.where(t > 0, t * (atoms.value(x / t) - intercept) - slope * x, np.nan)
        self.true = self.planar + structure.mixing.times(problem.mixing, stored(excess), absorbing)
        apart = atoms.base(at.ratio) * at.t / at.base
        secant = atoms.cases(
            lambda: apart ** ((1 - atoms.degree) / 2), log=lambda: apart, square=lambda: 1
        )
        self.turning = stored(secant / at.t)
        self.by_atom = stored(jnp.abs(self.worth * self.bend) * self.turning)

        self.size = jnp.abs(jnp.where(jnp.isfinite(self.true[0]), self.true[0], self.planar[0]))
        self.gap = self.complementarity(at)
        slacks = scaled.parts(jnp.where(scaled.paired, at.slack, np.inf), np.inf)
        reach = jnp.minimum(jnp.abs(at.x) + self.gap, jnp.minimum(*slacks[1:]))
        misses = self.stationarity * reach, at.dual * self.primal, self.by_atom * self.mismatch**2
        self.residual = sum(total(jnp.abs(y)) for y in misses)
        self.final_gap = accuracy * self.size / 4
        behind = jnp.minimum(RESIDUAL_SHARE * self.residual, GAP_GROWTH * self.gap)
        self.least_gap = jnp.maximum(jnp.minimum(self.final_gap, self.gap), behind)
        self.error = (self.gap + self.residual) / self.size
        self.boundary_fraction = 1 - jnp.clip(self.error, *BOUNDARY_SHARES)

        self.softened = self._softened()
        self.cone: Any = scaled.program.blocks and Newton(scaled.program.blocks, at.slack, at.dual)
        if self.cone:
            self.boundary_fraction = jnp.minimum(self.boundary_fraction, BOUNDARY_FRACTION)
        self.by_limit = stored(self.softened[0] / self.softened[1])
        weights, lower, upper = scaled.parts(self.by_limit)
        weights = with_one(jnp.concatenate([weights, self.by_atom]), 0)
        diagonal = lower + upper
        if scaled.program.capped:  # A variable that nothing holds must be seen to run away.
            diagonal = jnp.where(diagonal > 0, diagonal, scaled.eps / (1 + at.x * at.x))
        self._blocks = self._matrix_weights()
        self._solve = structure.normal.solver(self.entries, weights, diagonal, self._blocks.dense)

    def _matrix_weights(self) -> Weights:
        return self.cone.weights if self.cone else Weights(self.scaled.program.blocks)

    def weighted(self, limits: Array) -> Array:
        """W times a change in the limits."""
        return self._blocks.times(limits, self.by_limit * limits)

    def _arguments(self, columns: Array) -> list[Array]:
        scaled = self.scaled
        return jnp.split(scaled.structure.arguments.times(scaled.problem.arguments, columns), 2)

    def _softened(self) -> tuple[Array, Array]:
        """For each limit, the λ and the s whose ratio is its weight."""
        at, scaled = self.at, self.scaled
        terms = jnp.concatenate([self.terms[1:], jnp.zeros_like(scaled.problem.barrier)])
        dual, slack = at.dual, at.slack + scaled.eps**PROXIMAL * terms
        if scaled.program.equal.any():
            barrier = jnp.maximum(self.gap, self.final_gap) / self.degree
            terms += jnp.minimum(barrier, 1)
            dual = jnp.where(scaled.equal, jnp.abs(dual) + barrier / terms, dual)
            slack = jnp.where(scaled.equal, scaled.eps**PROXIMAL_EQUALITY * terms, slack)
        return dual, stored(slack)

    def solve(self, right: Array, limits: Array, atoms: Array) -> tuple[Array, Array, Array, Array]:
        """dx with BᵀWB·dx = ``right`` + Bᵀ(``limits``, ``atoms``), and its limits, t and x."""
        structure, (rows, lower, upper) = self.scaled.structure, self.scaled.parts(limits)
        shift = with_one(jnp.concatenate([rows, atoms]), 0)
        step = self._solve(
            stored(
                right + lower - upper + structure.matrix.transposed_times(self.entries, shift)[1:]
            )
        )
        columns = with_one(step, 0)
        change = jnp.concatenate(
            [
                structure.rows.times(self.of_rows, columns)[1:],
                self.scaled.program.sides(step, -step),
            ]
        )
        t, x = self._arguments(columns)
        return step, stored(change), t, x

    def complementarity(self, at: Iterate) -> Array:
        tiny = float(jnp.finfo(at.x.dtype).tiny)  # For a program without inequalities.
        return total(jnp.where(self.scaled.paired, at.slack * at.dual, 0)) + tiny

    def direction(self, barrier: Array | None, affine: Any = None, weight: Any = None) -> Iterate:
        at, atoms, paired = self.at, self.scaled.atoms, self.scaled.paired
        primal, centring, (dual, slack) = self.primal, -at.dual * at.slack, self.softened
        if barrier is not None:
            primal += jnp.where(self.scaled.scaling.pinned & paired, EASING * barrier, 0)
            centring += barrier - weight * affine.slack * affine.dual
        centring = jnp.where(paired, centring / slack, 0)
        if self.cone:
            second = affine and (weight * affine.slack, affine.dual)
            centring = self.cone.centring(centring, barrier, second)
        shift = stored(centring - self.weighted(primal))
        step, change, t, x = self.solve(self.stationarity, shift, -self.by_atom * self.mismatch)
        by_dual = stored(shift - self.weighted(change))
        proximal = jnp.where(self.scaled.scalar, (slack - at.slack) * by_dual / dual, 0)
        by_slack = jnp.where(paired, primal + change + proximal, 0)
        turn = self.mismatch + (x - at.ratio * t) / atoms.base(at.ratio)
        arguments = t + self.arguments[0] - at.t, x + atoms.shift * t + self.arguments[1] - at.base
        return stored(
            Iterate(step, by_slack, by_dual, atoms.degree * self.turning * turn, *arguments)
        )

    def max_step(self, direction: Iterate, exact: bool = True) -> Array:
        at, scaled, atoms = self.at, self.scaled, self.scaled.atoms
        slack = jnp.where(scaled.in_matrix, 0, at.slack) if self.cone else at.slack
        positive = [slack, jnp.where(scaled.scalar, at.dual, 0)]
        changes = [direction.slack, direction.dual]
        if scaled.program.solved:
            kept = jnp.where(atoms.degree < 0, LEAST_RATIO, jnp.zeros_like(at.t))
            positive += [at.t, atoms.cases(lambda: (1 - kept) * at.base, square=lambda: 0)]
            changes += [direction.t, direction.base - kept * at.base / at.t * direction.t]
        longest = orthant_step(positive, changes)
        if self.cone:
            longest = jnp.minimum(longest, self.cone.max_steps(*changes[:2], exact).min(0))
        return longest
