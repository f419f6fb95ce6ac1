"""The conditions that hold at a local optimum, in the form that is differentiated.

As for a convex program they are those of the central path, which needs no active set.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..convex.kkt import PROXIMAL
from ..convex.sensitivity import REFINEMENTS, room_on_path
from ..implicit import Linear
from ..matrix_inequalities import Complementarity
from .kkt import Iterate, Linearised, Smooth, System

SADDLE = 0.35
"""Where the matrix needs a shift of eps to this power, the point is no maximum and has no slope."""


class Sensitivity:
    """Near the iterate ``fixed``. The unknowns are x and λ, in one array."""

    def __init__(self, program: Smooth, fixed: Iterate) -> None:
        self.program, self.fixed = program, fixed
        self._matrices = Complementarity(program.blocks, fixed.slack, fixed.dual)

    def iterate(self, unknowns: Array) -> Iterate:
        x, dual = jnp.split(unknowns, [len(self.fixed.x)])
        return self.fixed._replace(x=x, dual=dual)

    def lagrangian(self, unknowns: Array) -> Array:
        x, _, dual = self.iterate(unknowns)
        rows = self.program.rows(x)
        return rows[0] + (dual * self.program.limits(x, rows)).sum(0)

    def residuals(self, unknowns: Array) -> Array:
        program, (x, _, dual) = self.program, self.iterate(unknowns)
        own = jnp.where(program.present, dual, 0)
        (rows, pull), (_, lower, upper) = program.slopes(x, own), program.parts(own)
        values = program.limits(x, rows)
        room = room_on_path(program, self._matrices, self.fixed, values, dual)
        return jnp.concatenate([jnp.where(program.free, pull + lower - upper, x), room])

    def inverse(self) -> tuple[Linear, int]:
        """The solver of the residuals' Jacobian, and the refinements that it needs."""
        program, model = self.program, Linearised(self.program, self.fixed)
        softening, least = program.eps**PROXIMAL, jnp.full_like(model.value, program.eps)
        matrices = self._matrices.weights(softening * model.terms)
        system = System(model, matrices, softening, least, least < 0)
        sound = jnp.where(system.shift < program.eps**SADDLE, 1, least * np.nan)

        def solve(right: Array) -> Array:
            wanted = self.iterate(right)
            pushed = system.weighted(wanted.dual)
            step, change = system.solve(-wanted.x, pushed)
            dual = jnp.where(program.present, pushed - system.weighted(change), wanted.dual)
            return sound * jnp.concatenate([jnp.where(program.free, step, wanted.x), dual])

        return solve, REFINEMENTS
