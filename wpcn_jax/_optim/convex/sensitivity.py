"""The conditions that hold on a program's central path, in the form that is differentiated.

They are the gradient of the Lagrangian λᵀB(1, x) − Σ μ·ln λ in x, λ and the ratios r, so their
Jacobian is symmetric. With μ as small as the solver leaves it, this needs no active set: a limit
that is slack, redundant or tied simply has a small or a shared multiplier.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..implicit import Linear
from .kkt import Iterate, Limits, System, K
from .planes import Problem, atoms_of, planes, structure_of, with_one
from .program import Program
from .scaling import Scaling

REFINEMENTS = int(K("REF", 2))
"""The normal equations lose as many digits as μ is small, and each pass wins some back."""


class Sensitivity:
    """Near the iterate ``fixed``, whose ``mismatch`` x − r·t counts as 0."""

    def __init__(
        self, program: Program, problem: Problem, scaling: Scaling, fixed: Iterate, mismatch: Array
    ) -> None:
        self.program, self.problem, self.scaling = program, problem, scaling
        self.fixed, self.mismatch, self.limits = fixed, mismatch, Limits(program, scaling)
        self.present = self.limits.paired | self.limits.equal

    @staticmethod
    def unknowns(at: Iterate) -> Array:
        return jnp.concatenate([at.x, at.dual, at.ratio])

    @staticmethod
    def iterate(fixed: Iterate, unknowns: Array) -> Iterate:
        """The inverse of ``unknowns``."""
        x, dual, ratio = jnp.split(unknowns, np.cumsum([len(fixed.x), len(fixed.dual)]))
        return fixed._replace(x=x, dual=dual, ratio=ratio)

    def _rows(self, at: Iterate) -> tuple[Array, Array, Array, Array]:
        """The entries of B, the objective and the limits, the atoms' rows, and u²·f″."""
        entries, (*_, bend) = planes(self.program, self.problem, at.ratio)
        planar, rows = structure_of(self.program).matrix.times(entries, with_one(at.x)), self.program.rows
        bounds = jnp.concatenate([at.x, -at.x]) - self.problem.barrier
        return entries, jnp.concatenate([planar[:rows], bounds]), planar[rows:], bend

    def lagrangian(self, unknowns: Array) -> Array:
        at = self.iterate(self.fixed, unknowns)
        return (with_one(jnp.where(self.present, at.dual, 0)) * self._rows(at)[1]).sum(0)

    def residuals(self, unknowns: Array) -> Array:
        fixed, structure, rows = self.fixed, structure_of(self.program), self.program.rows
        at, paired = self.iterate(fixed, unknowns), self.limits.paired
        (entries, values, mismatch, bend), dual = self._rows(at), jnp.where(self.present, at.dual, 0)
        multipliers, (lower, upper) = with_one(dual[: rows - 1]), jnp.split(dual[rows - 1 :], 2)
        padded = jnp.concatenate([multipliers, jnp.zeros_like(at.ratio)])
        stationarity = structure.matrix.transposed_times(entries, padded)[1:] + lower - upper
        share = at.dual / jnp.where(paired, fixed.dual, 1)
        slack = jnp.where(paired, fixed.slack / jnp.where(paired, share, 1), 0)
        room = jnp.where(self.present, values[1:] - slack, at.dual)
        worth = structure.mixing.transposed_times(self.problem.mixing, multipliers)
        base = atoms_of(self.program, self.problem).base(at.ratio)
        turning = worth * bend / base * (mismatch - self.mismatch / base)
        return jnp.concatenate([stationarity, room, jnp.where(worth * bend != 0, turning, at.ratio)])

    def inverse(self) -> tuple[Linear, int]:
        """The solver of the residuals' Jacobian, and the refinements that it needs."""
        fixed, atoms = self.fixed, atoms_of(self.program, self.problem)
        base = atoms.base(fixed.ratio)
        at = fixed._replace(base=base * fixed.t)  # So that the secant is the tangent.
        system = System(self.program, self.problem, self.scaling, self.limits, jnp.ones_like(fixed.x[0]), at)
        system.factorise()
        (by_limit, _), stiffness = system.weights, system.worth * system.bend / base

        def solve(right: Array) -> Array:
            wanted = self.iterate(fixed, right)
            shift, live = by_limit * wanted.dual, stiffness != 0
            pull = jnp.where(live, base * wanted.ratio / fixed.t, 0)
            step, change, turn = system.solve(-wanted.x, shift, -pull)
            dual = jnp.where(self.present, shift - by_limit * change, wanted.dual)
            ratio = jnp.where(live, (turn * base - pull * fixed.t / jnp.where(live, stiffness, 1)) / fixed.t, wanted.ratio)
            return jnp.concatenate([step, dual, ratio])

        return solve, REFINEMENTS
