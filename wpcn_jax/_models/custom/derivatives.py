"""The derivatives of a user's model, from those of its program's central path."""

import dataclasses
from typing import Any

import jax
from jax import Array

from ..._optim.certificate import has_allocation
from ..._optim.convex.binaries import with_choice
from ..._optim.convex.kkt import Scaled
from ..._optim.convex.planes import scaled_problem
from ..._optim.convex.sensitivity import Sensitivity, iterate_of, unknowns_of
from ..._optim.implicit import Conditions, Linear
from ..._physics.fields import mask_draws
from .stated import Inputs, Point, Stated


@dataclasses.dataclass(frozen=True)
class StatedConditions(Conditions):
    """The data is the inputs, and the active set is the point, which holds all that is fixed."""

    model: Stated
    symmetric = True

    @property
    def stays_symmetric(self) -> bool:
        return not self.model.blocks

    def data(self, inputs: Inputs, solution: dict[str, Array]) -> Inputs:
        return mask_draws(inputs, has_allocation(solution["status"]), 0)


@dataclasses.dataclass(frozen=True)
class ModelConditions(StatedConditions):
    """Those of a convex program."""

    def active_set(self, data: Inputs, point: Point) -> Point:
        flags = {x: getattr(point.scaling, x) != 0 for x in ("active", "stated", "pinned")}
        return point._replace(scaling=point.scaling._replace(**flags))

    def _at(self, fixed: Point, data: Inputs) -> Sensitivity:
        model, program = self.model, self.model.canonical.solved
        numbers, found = model.numbers(data), model.canonical
        if len(fixed.choice):
            numbers = with_choice(found.program, numbers, fixed.choice, found.normalisation)
        problem = scaled_problem(program, model.for_solver(numbers), fixed.scaling)
        return Sensitivity(Scaled(program, problem, fixed.scaling), fixed.at, fixed.mismatch)

    def unknowns(self, data: Inputs, point: Point) -> Array:
        return unknowns_of(point.at)

    def residuals(self, active: Point, data: Inputs, unknowns: Array) -> Array:
        return self._at(active, data).residuals(unknowns)

    def inverse(self, active: Point, data: Inputs, point: Point) -> tuple[Linear, int]:
        return self._at(active, data).inverse()

    def results(self, active: Point, data: Inputs, unknowns: Array) -> dict[str, Any]:
        model, at = self.model, iterate_of(active.at, unknowns)
        x, prices, _ = model.unscaled(active.scaling, at.x, at.dual)
        outputs = model.evaluate(data, x + active.offset)
        point = jax.tree.map(lambda x: x.astype(unknowns.dtype), active._replace(at=at))
        return {
            "arrays": model.variables(x + active.offset) + outputs.reports,
            "prices": model.by_limit(prices),
            "point": point,
        }

    def envelope(
        self, active: Point, data: Inputs, moved: Inputs, point: Point, solution: Any
    ) -> Array:
        unknowns = self.unknowns(data, point)
        slope = jax.jvp(lambda x: self._at(active, x).lagrangian(unknowns), (data,), (moved,))[1]
        return self.model.reading.request.sense * slope / active.scaling.factor[0]
