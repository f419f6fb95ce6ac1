"""The nonlinear terms of a program: perspectives t·f(x/t) of a few functions, with t ≥ 0.

With r = x/t, each has the tangent plane f′(r)·x + (f(r) − r·f′(r))·t. That lies on one side of it
for every r in f's domain, whatever t and x are. And each slope f′ is a power of u = c + r.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._runtime.kernels import stored
from ..sparse import absorbing


class Family(enum.IntEnum):
    """f(r), with a parameter c or q."""

    LOG = 0
    """ln(c + r)."""
    HYPERBOLA = 1
    """r/(c + r)."""
    POWER = 2
    """r to the power q, for r ≥ 0."""
    SQUARE = 3
    EXP = 4
    """exp(r) − c. It only has a range: a solver sees its inverse, which cannot overflow."""


class Atoms(NamedTuple):
    """Their fixed families, and their ``(atoms, draws)`` parameters."""

    families: np.ndarray
    parameter: Array

    def cases(self, other: Callable[[], Any], **own: Callable[[], Any]) -> Array:
        """For each atom, the case of its family. Those that no atom needs are not traced."""
        masks = {name: self.families == Family[name.upper()] for name in own}
        rest = ~np.logical_or.reduce([*masks.values(), self.families < 0])
        dtype = self.parameter.dtype
        found = jnp.asarray(other(), dtype) if rest.any() or not len(rest) else None
        for name, mask in masks.items():
            if mask.any():
                value = jnp.asarray(own[name](), dtype)
                found = value if found is None else jnp.where(mask[:, None], value, found)
        return jnp.broadcast_to(jnp.asarray(found), self.parameter.shape)

    def _of(self, family: Family, x: Array) -> Array:
        """``x``, or 1 for other families, whose NaNs would spoil a derivative."""
        mask = self.families == family
        return x if mask.all() else jnp.where(mask[:, None], x, 1)

    @property
    def shift(self) -> Array:
        """c."""
        return self.cases(lambda: 0, log=lambda: self.parameter, hyperbola=lambda: self.parameter)

    @property
    def degree(self) -> Array:
        """The power of u that f′ is proportional to."""
        q = self.parameter
        return self.cases(lambda: 1, log=lambda: -1, hyperbola=lambda: -2, power=lambda: q - 1)

    @property
    def curvature(self) -> Array:
        """1 where it is concave, and −1 where it is convex."""
        q = self.parameter
        return self.cases(
            lambda: -1,
            log=lambda: 1,
            hyperbola=lambda: jnp.where(q < 0, -1, 1),
            power=lambda: jnp.where((q >= 0) & (q <= 1), 1, -1),
        )

    def base(self, r: Array) -> Array:
        """u, or 1 for a square, whose domain has no edge."""
        return self.cases(lambda: self.shift + r, square=lambda: 1)

    def value(self, r: Array) -> Array:
        """f(r)."""

        def log() -> Array:
            c, own = (self._of(Family.LOG, x) for x in (self.parameter, r))
            u = c + own  # What this rounds away is added back, so that a low SNR keeps its digits.
            return jnp.log(u) + jnp.where((u > 0) & (u < np.inf), (own - (u - c)) / u, 0)

        return self.cases(
            lambda: r * r,
            log=log,
            hyperbola=lambda: r / self._of(Family.HYPERBOLA, self.parameter + r),
            power=lambda: self._of(Family.POWER, r) ** self._of(Family.POWER, self.parameter),
            exp=lambda: jnp.where(self.parameter == 0, jnp.exp(r), jnp.expm1(r)),
        )

    def tangent(self, r: Array) -> tuple[Array, Array, Array]:
        """The plane's coefficients of t and of x, and u²·f″."""
        value, u, c = stored(self.value(r)), self.base(r), self.parameter
        stretch = self.cases(lambda: c * value, log=lambda: 1, hyperbola=lambda: c / u)
        slope = self.cases(lambda: stretch / u, square=lambda: 2 * r)
        intercept = self.cases(lambda: value - r * slope, hyperbola=lambda: value * value)
        return intercept, slope, self.cases(lambda: self.degree * stretch, square=lambda: 2)

    def ranges(self, t: tuple[Array, Array], x: tuple[Array, Array]) -> tuple[Array, Array]:
        """An interval that holds each atom wherever it is defined, from those of t and x."""

        def ratio(above: Array, below: Array) -> Array:
            return jnp.where(above == 0, 0, above / jnp.abs(below))

        c, huge = self.parameter, float(jnp.finfo(self.parameter.dtype).max) / 4
        least = ratio(x[0], jnp.where(x[0] < 0, t[0], t[1]))
        most = ratio(x[1], jnp.where(x[1] > 0, t[0], t[1]))
        edge = self.cases(lambda: -self.shift, square=lambda: -np.inf, exp=lambda: -np.inf)
        cap = self.cases(lambda: np.inf, hyperbola=lambda: huge)
        first, last = (self.value(jnp.clip(r, edge, cap)) for r in (least, most))
        low, high = jnp.minimum(first, last), jnp.maximum(first, last)
        low = self.cases(lambda: low, square=lambda: jnp.where(least * most < 0, 0, low))
        low = absorbing(low, jnp.where(low < 0, t[1], t[0]))
        high = absorbing(high, jnp.where(high > 0, t[1], t[0]))
        # A concave atom with f(0) ≥ 0 rises with both arguments.
        above = Atoms(self.families, self.cases(lambda: c, log=lambda: jnp.maximum(c, 1)))
        corner = t[1] * above.value(ratio(jnp.maximum(x[1], 0), t[1]))
        high = jnp.where((self.curvature > 0) & (t[1] < np.inf), jnp.fmin(high, corner), high)
        natural = self.cases(lambda: 0, log=lambda: 1, power=lambda: self.curvature) > 0
        known = (t[0] >= 0) & (natural | (least >= edge)) & ~jnp.isnan(first) & ~jnp.isnan(last)
        return jnp.where(known, low, -np.inf), jnp.where(known, high, np.inf)
