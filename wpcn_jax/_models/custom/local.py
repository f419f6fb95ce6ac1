"""A model that is not proven convex, as the runtime's stages: a search from several starts."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.status import Status
from ..._optim.convex.normal import SMALL
from ..._optim.implicit import Linear
from ..._optim.loops import iterate, select
from ..._optim.matrix_inequalities import Blocks
from ..._optim.nonconvex import solver
from ..._optim.nonconvex.kkt import Iterate
from ..._optim.nonconvex.sensitivity import Sensitivity
from ..._optim.nonconvex.starts import start
from ..._runtime.model import Derivative, Scratch
from ..._runtime.stages import Lockstep, Stage, Step
from .derivatives import StatedConditions
from .preparation import input_fault, range_faults
from .smoothing import Frame, Smoothed, frame_of
from .stated import Inputs, Stated, first_of
from .verification import parts_of, verify

NARROW_GAP = 3e-3
"""The first complementarity gap from any start but the centre, which a wide one would forget."""
INSIDE = 1e-3
"""The share of its unit by which a start is kept from a bound."""
RETREATS = 30
"""Times that a start where the model is not finite is moved halfway to the ranges' lower ends."""
SMALL_SIZE = 20
"""What a small model counts as, for the width of a chunk."""


class Point(NamedTuple):
    """What derivatives need. Its flags are floats, so that every leaf has a tangent."""

    frame: Frame
    at: Iterate


@dataclasses.dataclass(frozen=True)
class Local(Stated):
    """The ``runtime.Model`` of a reading. It solves only the draws that have a ``Draw.reason``."""

    @property
    def size(self) -> int:
        variables = Smoothed.count(self)[0]
        return variables if variables > SMALL else SMALL_SIZE

    @property
    def footprint(self) -> int:
        """The model's own arrays, and its rows, are held once for each variable."""
        variables, rows = Smoothed.count(self)
        matrices = sum(x.size * len(x) ** 2 for x in self.blocks.groups)
        return variables * (variables + rows + self.statement.traced.numbers(False) // 8) + matrices

    def stages(self, bulk: bool) -> Sequence[Stage]:
        return [
            Lockstep((Step(x, self),), footprint=self.footprint, costly=x is _search)
            for x in (_survey, _search, _conclude)
        ]

    def shapes(self, inputs: Inputs) -> dict[str, Any]:
        (n, rows), own = Smoothed.count(self), len(self.statement.binary)

        def real(size: int) -> Any:
            return jax.ShapeDtypeStruct((size,), inputs[0].tol.dtype)

        frame = Frame(*map(real, (n, 1 + rows, n - own, own)))
        point = Point(frame, Iterate(real(n), real(rows + 2 * n), real(rows + 2 * n)))
        return {"solution": self.solution_shapes(inputs), "point": point}

    def scratch(self, inputs: Inputs) -> Scratch:
        numbers = 3 * self.statement.traced.numbers(with_constants=True) + 16 * self.footprint
        return Scratch(numbers, numbers)

    def derivatives(self) -> Sequence[Derivative]:
        return _LocalConditions(self).derivatives(("arrays", "prices"))


class Surveyed(NamedTuple):
    """Before the search. The ranges are those of its starts.

    Attributes:
        refusal: a status where there is a ``fault``.
    """

    frame: Frame
    centre: Array
    lower: Array
    upper: Array
    fault: Array
    refusal: Array


def _survey(model: Local, inputs: Inputs) -> dict[str, Any]:
    undefined, empty = range_faults(model, *model.ranges(inputs))
    invalid = first_of(input_fault(model, inputs), undefined)
    fault = first_of(invalid, empty).astype(jnp.int32)
    refusal = jnp.where(invalid != 0, Status.INVALID_INPUT.value, Status.INFEASIBLE.value)
    frame, found = frame_of(model, inputs, (fault != 0) | (inputs[0].search.reason == 0))
    return {"surveyed": Surveyed(frame, *found[:3], fault, refusal.astype(jnp.int32))}


def _inside(smoothed: Smoothed, surveyed: Surveyed, x: Array, skip: Array) -> Array:
    """Near x, within the bounds, and where the model is finite if such a point is found."""
    size, (lower, upper) = surveyed.frame.size[: len(x)], smoothed.own_bounds
    margin = INSIDE * jnp.minimum(size, upper - lower)
    anchor = jnp.where(surveyed.lower >= 0, surveyed.lower, surveyed.centre)

    def retreat(state: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], Array]:
        whole, finite = smoothed.lifted_at(state[0])
        return (jnp.where(finite, state[0], (state[0] + anchor) / 2), whole), finite

    first = jnp.clip(x, lower + margin, upper - margin), jnp.zeros_like(surveyed.frame.size)
    return iterate(retreat, first, RETREATS, skip)[0][1]


def _search(model: Local, inputs: Inputs, surveyed: Surveyed) -> dict[str, Any]:
    draw, smoothed = inputs[0], Smoothed(model, inputs, surveyed.frame)
    skip, guess = (surveyed.fault != 0) | (draw.search.reason == 0), model.guess(draw)
    places = np.concatenate([np.arange(math.prod(x.shape)) for x in model.statement.variables])
    covariances = Blocks.of(model.statement.covariances)

    def search(number: Array, best: solver.Found) -> solver.Found:
        x = start(number, surveyed.centre, surveyed[2:4], draw.search.shift, places, covariances)
        given = (number == 0) & jnp.isfinite(guess)
        x = jnp.where(given, guess, x)
        wide = jnp.full_like(draw.tol, solver.WIDE_GAP)
        gap = jnp.where(given.any(0) | (number > 0), NARROW_GAP, wide)
        x = _inside(smoothed, surveyed, x, skip)
        found = solver.solve(smoothed.program, x, gap, draw.tol, skip)
        margin = jnp.where(best.value > -np.inf, solver.accuracy(draw.tol) * jnp.abs(best.value), 0)
        better = found.is_better(best._replace(value=best.value + margin), draw.tol)
        return select((number == 0) | (better & (number < draw.search.starts)), found, best)

    limits, never = jnp.zeros_like(smoothed.program.present, guess.dtype), draw.tol * np.inf
    none = solver.Found(Iterate(surveyed.frame.size, limits, limits), limits, -never, never)
    return {"best": jax.lax.fori_loop(jnp.int32(0), draw.search.starts.max(), search, none)}


def _conclude(
    model: Local, inputs: Inputs, surveyed: Surveyed, best: solver.Found
) -> dict[str, Any]:
    draw, frame = inputs[0], surveyed.frame
    smoothed, count = Smoothed(model, inputs, frame), len(model.statement.equal)
    x = jnp.clip(smoothed.variables(best.at.x), *smoothed.own_bounds)
    found = verify(model, inputs, best.terms[:count], frame.factor[1 : 1 + count], x)
    # The search saw neither the minima as they were typed, nor the rows that it left out.
    terms = jnp.abs(best.value) + float(jnp.finfo(x.dtype).eps) ** 0.5
    agrees = jnp.abs(found.value * frame.factor[0] - best.value) <= draw.tol * terms
    loosened = (frame.factor[1 : 1 + count] == 0) & (found.misses < 0) & (found.misses > -np.inf)
    converged = (best.error <= draw.tol) & agrees & ~loosened.any(0)
    feasible = found.feasible & (draw.search.reason != 0)
    skewed = model.code("skewed", found.skewed)
    status = jnp.where(converged, Status.LOCAL.value, Status.GAP.value)
    status = jnp.where(feasible, status, Status.UNDECIDED.value)
    status = jnp.where(skewed != 0, Status.INVALID_INPUT.value, status)
    status = jnp.where(surveyed.fault != 0, surveyed.refusal, status)
    fault = first_of(surveyed.fault, skewed, draw.search.reason)
    endless = jnp.full_like(draw.tol, np.inf)
    certificate = {"gap": endless, "status": status, "fault": fault, "nodes": draw.search.starts}
    bound = jnp.where(status == Status.INFEASIBLE.value, -endless, endless)
    prices, point = smoothed.prices(best.at.dual), Point(frame, best.at)
    return parts_of(model, found, prices, point, bound=bound, **certificate)


@dataclasses.dataclass(frozen=True)
class _LocalConditions(StatedConditions):
    """Those of a local optimum."""

    bounded = False

    def active_set(self, data: Inputs, point: Point) -> Point:
        return point

    def _at(self, fixed: Point, data: Inputs) -> Sensitivity:
        return Sensitivity(Smoothed(self.model, data, fixed.frame).program, fixed.at)

    def unknowns(self, data: Inputs, point: Point) -> Array:
        return jnp.concatenate([point.at.x, point.at.dual])

    def residuals(self, active: Point, data: Inputs, unknowns: Array) -> Array:
        return self._at(active, data).residuals(unknowns)

    def inverse(self, active: Point, data: Inputs, point: Point) -> tuple[Linear, int]:
        return self._at(active, data).inverse()

    def results(self, active: Point, data: Inputs, unknowns: Array) -> dict[str, Any]:
        smoothed, at = Smoothed(self.model, data, active.frame), self._at(active, data)
        point = active._replace(at=at.iterate(unknowns))
        x = smoothed.variables(point.at.x)
        return {
            "arrays": self.model.variables(x) + smoothed.reports(x),
            "prices": self.model.by_limit(smoothed.prices(point.at.dual)),
            "point": point,
        }

    def envelope(
        self, active: Point, data: Inputs, moved: Inputs, point: Point, solution: Any
    ) -> Array:
        def lagrangian(x: Inputs) -> Array:
            return self._at(active, x).lagrangian(self.unknowns(data, point))

        slope = jax.jvp(lagrangian, (data,), (moved,))[1]
        return self.model.reading.request.sense * slope / active.frame.factor[0]
