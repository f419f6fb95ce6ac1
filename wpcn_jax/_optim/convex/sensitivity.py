"""The conditions that hold on a program's central path, in the form that is differentiated.

They are the gradient of the Lagrangian λᵀB(1, x) − Σ μ·ln λ in x, λ and the ratios r, so their
Jacobian is symmetric. With μ as small as the solver leaves it, this needs no active set: a limit
that is slack, redundant or tied simply has a small or a shared multiplier.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..implicit import Linear
from ..matrix_inequalities import Complementarity, Weights
from .kkt import PROXIMAL, Iterate, Scaled, System
from .planes import planes, with_one

REFINEMENTS = 2
"""They remove the proximal term of the normal equations, and what rounding left."""


def unknowns_of(at: Iterate) -> Array:
    """x, λ and r in one array."""
    return jnp.concatenate([at.x, at.dual, at.ratio])


def iterate_of(fixed: Iterate, unknowns: Array) -> Iterate:
    """The inverse of ``unknowns_of``."""
    x, dual, ratio = jnp.split(unknowns, np.cumsum([len(fixed.x), len(fixed.dual)]))
    return fixed._replace(x=x, dual=dual, ratio=ratio)


def room_on_path(
    program: Any, matrices: Complementarity, fixed: Any, values: Array, dual: Array
) -> Array:
    """Each limit's value, less the slack that keeps its product with ``dual`` as at ``fixed``."""
    growth = jnp.where(program.scalar, dual, 1) / jnp.where(program.scalar, fixed.dual, 1)
    room = values - jnp.where(program.scalar, fixed.slack, 0) / growth
    return matrices.residuals(values, dual, jnp.where(program.present, room, dual))


class _AtOptimum(System):
    def __init__(self, scaled: Scaled, at: Iterate, matrices: Complementarity) -> None:
        self._matrices = matrices
        super().__init__(scaled, jnp.zeros_like(at.x[0]), at)

    def _matrix_weights(self) -> Weights:
        return self._matrices.weights(self.scaled.eps**PROXIMAL * self.terms[1:])


class Sensitivity:
    """Near the iterate ``fixed``, whose ``mismatch`` x − r·t counts as 0."""

    def __init__(self, scaled: Scaled, fixed: Iterate, mismatch: Array) -> None:
        self.scaled, self.fixed, self.mismatch = scaled, fixed, mismatch
        self._matrices = Complementarity(scaled.program.blocks, fixed.slack, fixed.dual)

    def _rows(self, at: Iterate) -> tuple[Array, Array, Array, Array]:
        """The entries of B, the objective and the limits, the atoms' rows, and u²·f″."""
        scaled, rows = self.scaled, self.scaled.program.rows
        entries, _, (*_, bend) = planes(scaled.program, scaled.problem, at.ratio)
        planar = scaled.structure.matrix.times(entries, with_one(at.x))
        return entries, jnp.concatenate([planar[:rows], scaled.bounds(at.x)]), planar[rows:], bend

    def lagrangian(self, unknowns: Array) -> Array:
        at = iterate_of(self.fixed, unknowns)
        return (with_one(jnp.where(self.scaled.present, at.dual, 0)) * self._rows(at)[1]).sum(0)

    def residuals(self, unknowns: Array) -> Array:
        scaled, fixed, structure = self.scaled, self.fixed, self.scaled.structure
        at = iterate_of(fixed, unknowns)
        entries, values, mismatch, bend = self._rows(at)
        dual, lower, upper = scaled.parts(jnp.where(scaled.present, at.dual, 0))
        gradient = structure.rows.transposed_times(entries, with_one(dual))
        room = room_on_path(scaled, self._matrices, fixed, values[1:], at.dual)
        stiffness = structure.mixing.transposed_times(scaled.problem.mixing, with_one(dual)) * bend
        base = scaled.atoms.base(at.ratio)
        turning = jnp.where(
            stiffness != 0, stiffness / base * (mismatch - self.mismatch / base), at.ratio
        )
        return jnp.concatenate([gradient[1:] + lower - upper, room, turning])

    def inverse(self) -> tuple[Linear, int]:
        """The solver of the residuals' Jacobian, and the refinements that it needs."""
        scaled, fixed, base = self.scaled, self.fixed, self.scaled.atoms.base(self.fixed.ratio)
        on_plane = fixed._replace(base=base * fixed.t)  # So that the secant is the tangent.
        system = _AtOptimum(scaled, on_plane, self._matrices)
        stiffness = system.worth * system.bend / base
        curved = stiffness != 0

        def solve(right: Array) -> Array:
            wanted = iterate_of(fixed, right)
            shift, pull = system.weighted(wanted.dual), jnp.where(curved, base * wanted.ratio, 0)
            step, change, t, x = system.solve(-wanted.x, shift, -pull / fixed.t)
            dual = jnp.where(scaled.present, shift - system.weighted(change), wanted.dual)
            ratio = (x - fixed.ratio * t - pull / jnp.where(curved, stiffness, 1)) / fixed.t
            return jnp.concatenate([step, dual, jnp.where(curved, ratio, wanted.ratio)])

        return solve, REFINEMENTS
