"""The semidefinite cone of the interior-point method, for blocks of the form S = νI − Σ μ·aaᴴ.

Each block has a multiplier X ⪰ 0, vectors a and a price ν of its own; the prices μ are shared. Each
step changes the basis so that S is the identity. Both matrices then stay well conditioned, and the
direction is that of Helmberg, Kojima, Monteiro and their co-authors (HKM).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._runtime.kernels import stored
from .hermitian import (
    adjoint,
    cholesky,
    column_products,
    hermitian_part,
    inner,
    of_unit_norm,
    product,
    scalar,
    summed,
    weighted_square,
)
from .spectrum import bottom

FIRST_LIFT = 1.2
"""The first ν, over the trace of what it must exceed."""
SQUARINGS = {False: 2, True: 5}
"""For the longest step of the predictor, and of the corrector. More save no step."""


class Cone(NamedTuple):
    """X and S of each block in a basis of its own, or a step in them.

    Attributes:
        vectors, axes: the vectors a and the original axes, as columns in that basis. They are 0
            in a block that is absent, whose X and S then touch nothing else.
    """

    x: Array
    s: Array
    vectors: Array
    axes: Array

    @property
    def size(self) -> int:
        return self.s.shape[1]

    @property
    def degree(self) -> int:
        """How many complementary pairs of numbers it stands for."""
        return self.size * self.s.shape[3]

    def complementarity(self) -> Array:
        return inner(self.x, self.s).sum(0)

    def factor(self) -> Array:
        """V of norm 1, where X is a multiple of VVᴴ in the original basis."""
        return of_unit_norm(adjoint(product(cholesky(self.x)[0], self.axes)))

    def linearised(self) -> "Linearised":
        upper, inverses = cholesky(jnp.concatenate([self.s, self.x], 3))
        upper, inverse, whitening = stored((jnp.split(upper, 2, 3)[0], *jnp.split(inverses, 2, 3)))
        x = stored(hermitian_part(congruent(upper, self.x)))
        vectors, axes = (product(inverse, y) for y in (self.vectors, self.axes))
        at = Cone(x, scalar(jnp.ones_like(axes[0, 0, 0]), self.size), vectors, axes)
        whitening, metric = product(whitening, adjoint(inverse)), product(axes, adjoint(axes))
        return Linearised(at, whitening, metric, product(x, vectors))


def congruent(basis: Array, matrix: Array) -> Array:
    return product(product(basis, matrix), adjoint(basis))


def first_prices(vectors: Array, shared_price: Array) -> Array:
    """A ν that makes S positive definite, for ``(2, size, count, blocks)`` vectors."""
    trace = (column_products(vectors, vectors) * shared_price[:, None]).sum(0)
    return FIRST_LIFT * jnp.where(trace > 0, trace, jnp.maximum(trace.max(0), 1))


def first_cone(
    vectors: Array, present: Array, shared_price: Array, price: Array, barrier: Array
) -> Cone:
    """With X a multiple of the identity."""
    size, vectors = vectors.shape[1], stored(jnp.where(present, vectors, 0))
    s = scalar(price, size) - weighted_square(vectors, shared_price[:, None])
    axes = scalar(present.astype(price.dtype), size)
    return Cone(scalar(barrier / price, size), s, vectors, axes)


class Linearised(NamedTuple):
    """A ``Cone`` whose S is the identity.

    Attributes:
        whitening: a basis in which X is.
        metric: the identity of the original basis, whose product with X is X's trace there.
        images: X times the vectors.
    """

    at: Cone
    whitening: Array
    metric: Array
    images: Array

    def _constraints(self, x: Array, images: Array) -> tuple[Array, Array]:
        return -column_products(self.at.vectors, images).sum(1), inner(self.metric, x)

    def constraints(self, change: Array | None = None) -> tuple[Array, Array]:
        """Each −Σ aᴴXa and each trace, for X or for a ``change`` in it."""
        if change is None:
            return self._constraints(self.at.x, self.images)
        return self._constraints(change, product(change, self.at.vectors))

    def blocks(self) -> tuple[Array, Array, Array]:
        """Its part of the Schur complement: between μ and μ, between μ and ν, and ν's diagonal."""
        vectors, rows = self.at.vectors, adjoint(self.at.vectors)
        by_slack, by_x = product(rows, vectors), product(rows, self.images)
        shared = by_slack[0] * by_x[0] + by_slack[1] * by_x[1]
        shared = stored(summed(jnp.moveaxis(shared, 2, 0)))
        weighted = product(self.metric, self.at.x)
        across = column_products(vectors, product(weighted, vectors))
        return shared, -across, inner(self.metric, weighted)

    def right_side(self, barrier: Array | None, affine: Cone | None, weight: Array) -> Array:
        """The change in X at fixed prices, for the arguments of ``KKT.direction``."""
        if barrier is None or affine is None:
            return -self.at.x
        cross = hermitian_part(product(affine.x, affine.s))
        return stored(scalar(barrier[None], self.at.size) - self.at.x - weight * cross)

    def direction(self, right: Array, shared_price: Array, price: Array) -> Cone:
        """For these changes of μ and ν."""
        s = stored(price * self.metric - weighted_square(self.at.vectors, shared_price[:, None]))
        still = jnp.zeros_like(price[0])
        return Cone(right - hermitian_part(product(self.at.x, s)), s, still, still)

    def max_step(self, direction: Cone, exact: bool) -> Array:
        """``KKT.max_step``. Unless it is ``exact``, X is taken to commute with the direction."""
        whitened = congruent(self.whitening, direction.x) if exact else -self.at.s - direction.s
        lowest = bottom(jnp.concatenate([whitened, direction.s], 3), SQUARINGS[exact])
        return 1 / jnp.abs(jnp.minimum(lowest.min(0), 0))
