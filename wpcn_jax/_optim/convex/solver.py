"""Follows a program's central path, and proves a bound from the multipliers on the way.

For any λ ≥ 0 and any ratios r, the Lagrangian λᵀB(1, x) is linear in x, and at every feasible
point at least the objective. Its maximum over the variables' ranges is the bound, which so needs no
convergence. Without the objective, a maximum below 0 proves that nothing is feasible.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._runtime.kernels import stored
from ..interior_point import follow_path
from ..loops import Progress, first_reason, select
from .kkt import Iterate, Scaled, System, total
from .planes import with_one
from .scaling import Start

MAX_STEPS = 150
"""Ordinary draws take 10 to 30."""
FIRST_GAP, FIRST_MATRIX_GAP = 1.0, 3.0
"""The complementarity gap at the start, in the objective's unit: about how much that can change.
A matrix needs more, since the centre of its entries' ranges is far beyond its trace."""
ROUNDING = 2
"""Units in the last place of its terms by which a sum in the bound may be off."""
ENDLESS = 4
"""Times that, what a slope may be along an endless range and count as 0."""
LARGEST = 1e4
"""Over eps, the size in its own unit at which a variable is given up for unbounded."""
DRIFTED = 10.0
"""A slack of so many times its row's unit belongs to a variable that is drifting off."""
PATIENCE = 5, 20
"""Steps without progress that end a draw near its optimum: with a certificate, and without."""


def feasibility(dtype: Any) -> float:
    """The share of its terms by which a point may miss a limit, as it must an equality."""
    return 1e-11 if np.dtype(dtype) == np.float64 else 2e-6


def accuracy(tol: Array) -> Array:
    """The relative gap that is aimed at. Prices and slopes need more than the value does."""
    return jnp.minimum(tol / 4, 1e-10 if tol.dtype == np.float64 else 2e-5)


class Found(NamedTuple):
    """An iterate, its atoms' x − r·t, the size of its rows' terms, and its value."""

    at: Iterate
    mismatch: Array
    terms: Array
    value: Array


class Best(NamedTuple):
    """The feasible iterate of least error, and the least bound of any.

    Attributes:
        stale: the steps since either gained much.
        last: the variables of the last iterate.
    """

    found: Found
    error: Array
    bound: Array
    stale: Array
    last: Array


class _Recording(System):
    def __init__(self, scaled: Scaled, tol: Array, cutoff: Array | None, at: Iterate) -> None:
        super().__init__(scaled, accuracy(tol), at)
        self.tol, self.cutoff = tol, -np.inf if cutoff is None else cutoff

    def _rise(self, gradient: Array, terms: Array) -> Array:
        """The most that a plane gains over the ranges, from the iterate."""
        error, x, scaling = ROUNDING * self.scaled.eps * terms, self.at.x, self.scaled.scaling

        def gain(slope: Array, reach: Array) -> Array:
            endless = jnp.where(slope <= ENDLESS * error, -np.inf, np.inf)
            return jnp.where(reach < np.inf, slope * reach + error * jnp.abs(reach), endless)

        most = jnp.maximum(gain(gradient, scaling.upper - x), gain(-gradient, x - scaling.lower))
        return total(jnp.where(most == -np.inf, 0, most))

    def _bound(self, purified: Array) -> Array:
        """On the objective, or ``-inf`` if nothing is feasible.

        A variable that costs nothing drifts off, and only a multiplier of exactly 0 keeps it from
        paying. So where the bound is ``purified``, the rows that have become very slack get none.
        """
        scaled, structure = self.scaled, self.scaled.structure
        dual, slack = (scaled.parts(x)[0] for x in (self.at.dual, self.at.slack))
        drifted = (slack > DRIFTED) & ~scaled.program.in_matrix[1:, None]
        multipliers = with_one(jnp.where(purified & drifted, 0, dual))
        factors = (self.entries, None), (self.sizes, None), (multipliers, structure.rows.rows)
        found = structure.rows.by_column.reduce(
            jnp.add, lambda x, y, z: (x * z, y * jnp.abs(z)), *factors
        )
        gradient, terms = (x[1:] for x in found)
        rounding = ROUNDING * scaled.eps * jnp.abs(multipliers) * self.terms
        lagrangian = total(multipliers * self.planar + rounding)
        segments, kept = structure.objective
        alone = gradient - segments.sum((self.of_rows, kept))[1:]
        empty = lagrangian - self.planar[0] + self._rise(alone, terms) < 0
        bound = jnp.where(empty, -np.inf, lagrangian + self._rise(gradient, terms))
        return jnp.where(self.cone.definite, bound, np.inf) if self.cone else bound

    def _is_feasible(self) -> Array:
        """A limit that is eased must be missed by so little that clipping the point mends it."""
        scaled, share = self.scaled, feasibility(self.true.dtype) / 2
        missed = jnp.where(scaled.program.equal[:, None], jnp.abs(self.true), -self.true)[1:]
        unit = jnp.maximum(
            self.terms[1:], scaled.parts(scaled.scaling.pinned)[0].astype(missed.dtype)
        )
        met = missed <= share * unit
        if self.cone:
            definite = scaled.program.blocks.is_semidefinite(self.true[1:], share * unit)
            met = jnp.where(scaled.program.in_matrix[1:, None], definite, met)
        eased = scaled.scaling.pinned[len(met) :]
        met = jnp.concatenate([met, ~eased | (scaled.bounds(self.at.x) >= -share)])
        return (total(jnp.where(met, 0, jnp.ones_like(self.at.slack))) == 0) & jnp.isfinite(
            self.true[0]
        )

    def record(self, best: Best, accepted: Array) -> tuple[Best, Array]:
        at, value = self.at, self.true[0]
        bound = self._bound(best.stale % 2 == 1)
        bound = stored(jnp.where(accepted, jnp.fmin(bound, best.bound), best.bound))
        largest, extent = jnp.finfo(value.dtype).max, stored(jnp.abs(at.x)).max(0)
        error = stored(jnp.where(self._is_feasible(), jnp.fmin(self.error, largest), np.inf))
        broken = ~(extent < LARGEST / self.scaled.eps) | ~(self.gap < np.inf)
        if self.cone:  # Rounding has taken a matrix out of the cone.
            broken |= ~self.cone.definite
        # The error is an estimate, which says little far from the optimum or near one of 0.
        rough = jnp.minimum(error, best.error) > jnp.sqrt(self.tol)
        rough |= jnp.abs(value - best.found.value) > self.tol * self.size
        higher = (error < np.inf) & (value > best.found.value)
        better = jnp.where(
            best.error == np.inf, ~broken, jnp.where(rough, higher, error < best.error)
        )
        better = stored(accepted & better)
        gained = (error < best.error / 2) | (best.bound - value > 2 * (bound - value))
        stale = jnp.where(gained, 0, best.stale + 1)
        certified = bound - value <= self.tol / 2 * self.size
        converged = certified & (error <= accuracy(self.tol))
        patience = jnp.where(certified & (best.error < self.tol), *PATIENCE)
        stalled = broken | ((stale >= patience) & (best.error < jnp.sqrt(self.tol)))
        found = Found(at, self.mismatch * self.scaled.atoms.base(at.ratio), self.terms, value)
        last = jnp.where(accepted & (extent < np.inf), at.x, best.last)
        best = Best(*select(better, (found, error), best[:2]), bound, stale, last)
        return best, stored(first_reason(converged, bound <= self.cutoff, stalled))


def solve(
    scaled: Scaled, start: Start, tol: Array, skip: Array, cutoff: Array | None = None
) -> tuple[Best, Progress]:
    """The bound is in the objective's unit, and ``-inf`` proves that nothing is feasible.

    A draw stops once its bound is at or below ``cutoff``.
    """
    pinned = scaled.scaling.pinned[len(start.slack) :]
    slack = jnp.concatenate([start.slack, jnp.where(pinned, 1, scaled.bounds(start.x))])
    slack = jnp.where(scaled.paired, slack, 1)
    gap = FIRST_MATRIX_GAP if scaled.program.blocks else FIRST_GAP
    dual = jnp.where(scaled.paired & ~scaled.off_diagonal, gap / scaled.degree / slack, 0)
    ratio, never = start.base / start.t - scaled.atoms.shift, jnp.full_like(tol, np.inf)
    first = Iterate(start.x, slack, dual, ratio, start.t, start.base)
    found = Found(first, jnp.zeros_like(ratio), jnp.zeros_like(scaled.scaling.factor), -never)
    best = Best(found, never, never, jnp.zeros_like(tol, jnp.int32), start.x)
    linearise = functools.partial(_Recording, scaled, tol, cutoff)
    return follow_path(linearise, scaled.moved, first, best, MAX_STEPS, skip)
