"""The semidefinite cone of the interior-point method, for blocks of the form S = νI − Σ μ·aaᴴ.

Each block has a multiplier X ⪰ 0, vectors a and a price ν of its own; the prices μ are shared. Each
step changes the basis so that S is the identity. Both matrices then stay well conditioned, and the
direction is that of Helmberg, Kojima, Monteiro and their co-authors (HKM).
"""

from typing import NamedTuple

import jax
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


def _blocks_first(matrix: Array) -> Array:
    return jnp.moveaxis(matrix, 3, 0)[..., None, :]


class Cone(NamedTuple):
    """X and S of each block in a basis of its own, or a step in them.

    Each array has a row for each block, which is a matrix of ``hermitian.py``. With blocks first,
    the factors of one product fit a CPU's nearest cache, which halves its time.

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
        return self.s.shape[-3]

    @property
    def degree(self) -> int:
        """How many complementary pairs of numbers it stands for."""
        return self.size * len(self.s)

    def complementarity(self) -> Array:
        return jax.vmap(inner)(self.x, self.s).sum((0, 1))

    def factor(self) -> Array:
        """V of norm 1, where X is a multiple of VVᴴ in the original basis."""
        x, axes = (stored(jnp.moveaxis(y[..., 0, :], 0, 3)) for y in (self.x, self.axes))
        return of_unit_norm(adjoint(product(cholesky(x)[0], axes)))

    def linearised(self) -> "Linearised":
        return jax.vmap(_linearised)(self)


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
    return Cone(*map(_blocks_first, (scalar(barrier / price, size), s, vectors, axes)))


def _spent(vectors: Array, metric: Array, x: Array, images: Array) -> tuple[Array, Array]:
    """Each −aᴴXa, and X's trace, from the ``images`` Xa."""
    return -column_products(vectors, images)[:, 0], inner(metric, x)[0]


def _linearised(cone: Cone) -> "Linearised":
    """Of one block."""
    upper, inverses = cholesky(jnp.concatenate([cone.s, cone.x], 3))
    upper, inverse, whitening = stored((jnp.split(upper, 2, 3)[0], *jnp.split(inverses, 2, 3)))
    x = stored(hermitian_part(congruent(upper, cone.x)))
    vectors, axes = (product(inverse, y) for y in (cone.vectors, cone.axes))
    at = Cone(x, scalar(jnp.ones_like(axes[0, 0, 0]), cone.size), vectors, axes)
    whitening, metric = product(whitening, adjoint(inverse)), product(axes, adjoint(axes))
    images, rows, weighted = product(x, vectors), adjoint(vectors), product(metric, x)
    by_slack, by_x = product(rows, vectors), product(rows, images)
    shared = (by_slack[0] * by_x[0] + by_slack[1] * by_x[1])[:, :, 0]
    across = -column_products(product(metric, vectors), images)[:, 0]
    schur = shared, across, inner(metric, weighted)[0]
    return Linearised(at, whitening, metric, _spent(vectors, metric, x, images), schur)


class Linearised(NamedTuple):
    """A ``Cone`` whose S is the identity.

    Attributes:
        whitening: a basis in which X is.
        metric: the identity of the original basis, whose product with X is X's trace there.
        spent, schur: each block's terms of ``constraints`` and ``blocks``.
    """

    at: Cone
    whitening: Array
    metric: Array
    spent: tuple[Array, Array]
    schur: tuple[Array, Array, Array]

    def constraints(self, change: Array | None = None) -> tuple[Array, Array]:
        """Each −Σ aᴴXa and each trace, for X or for a ``change`` in it."""

        def of_block(vectors: Array, metric: Array, x: Array) -> tuple[Array, Array]:
            return _spent(vectors, metric, x, product(x, vectors))

        given = self.at.vectors, self.metric
        shared, own = self.spent if change is None else jax.vmap(of_block)(*given, change)
        return summed(shared), own

    def blocks(self) -> tuple[Array, Array, Array]:
        """Its part of the Schur complement: between μ and μ, between μ and ν, and ν's diagonal."""
        shared, across, own = self.schur
        return stored(summed(shared)), across.swapaxes(0, 1), own

    def right_side(self, barrier: Array | None, affine: Cone | None, weight: Array) -> Array:
        """The change in X at fixed prices, for the arguments of ``KKT.direction``."""
        if barrier is None or affine is None:
            return -self.at.x

        def of_block(x: Array, dx: Array, ds: Array) -> Array:
            cross = hermitian_part(product(dx, ds))
            return stored(scalar(barrier[None], self.at.size) - x - weight * cross)

        return jax.vmap(of_block)(self.at.x, affine.x, affine.s)

    def direction(self, right: Array, shared_price: Array, price: Array) -> Cone:
        """For these changes of μ and ν."""

        def of_block(at: Cone, metric: Array, right: Array, price: Array) -> tuple[Array, Array]:
            s = stored(price * metric - weighted_square(at.vectors, shared_price[:, None]))
            return right - hermitian_part(product(at.x, s)), s

        still = jnp.zeros_like(price[0])
        return Cone(*jax.vmap(of_block)(self.at, self.metric, right, price), still, still)

    def max_step(self, direction: Cone, exact: bool) -> Array:
        """``KKT.max_step``. Unless it is ``exact``, X is taken to commute with the direction."""

        def of_block(whitening: Array, s: Array, dx: Array, ds: Array) -> Array:
            whitened = congruent(whitening, dx) if exact else -s - ds
            return bottom(jnp.concatenate([whitened, ds], 3), SQUARINGS[exact])

        lowest = jax.vmap(of_block)(self.whitening, self.at.s, direction.x, direction.s)
        return 1 / jnp.abs(jnp.minimum(lowest.min((0, 1)), 0))
