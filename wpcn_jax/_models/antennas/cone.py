"""The covariances' share of the interior-point method.

A slot's covariance X is complementary to S = νI − Σ μ·aaᴴ, where a is a listener's channel and ν
the price of the slot's energy. Each step changes the basis so that S is the identity. Both matrices
then stay well conditioned, and the step is that of Helmberg, Kojima, Monteiro and their co-authors.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._engine.kernels import stored
from ..._engine.loops import row_numbers
from .matrices import (
    adjoint,
    cholesky,
    column_products,
    hermitian_part,
    inner,
    of_unit_norm,
    product,
    scalar,
)
from .spectrum import steepest_fall

FIRST_LIFT = 1.2
"""The first ν, over the trace of what it must exceed."""
SQUARINGS = {False: 3, True: 7}
"""For the longest step of the predictor, and of the corrector: exact to a factor 8^(1/128)."""


class Cone(NamedTuple):
    """X and S of each slot in a basis of its own, or a step in them.

    Attributes:
        vectors: as columns, the users' channels and then the antennas' axes, in that basis. They are
            0 in a slot that cannot radiate, whose X and S then touch nothing else.
    """

    covariance: Array
    slack: Array
    vectors: Array

    @property
    def size(self) -> int:
        return self.slack.shape[1]

    @property
    def pairs(self) -> int:
        """How many complementary pairs of numbers it stands for."""
        return self.size * self.slack.shape[3]

    def barrier(self) -> Array:
        return inner(self.covariance, self.slack).sum(0)

    def beams(self) -> Array:
        axes = self.vectors[:, :, -self.size :]
        return of_unit_norm(adjoint(product(cholesky(self.covariance)[0], axes)))

    def linearised(self) -> "Linearised":
        slots = self.slack.shape[3]
        upper, inverse = cholesky(jnp.concatenate([self.slack, self.covariance], 3))
        upper, inverse, whitening = upper[:, :, :, :slots], *jnp.split(inverse, 2, 3)
        covariance = hermitian_part(product(product(upper, self.covariance), adjoint(upper)))
        slack = scalar(jnp.ones_like(self.slack[0, 0, 0]), self.size)
        at = Cone(stored(covariance), slack, product(inverse, self.vectors))
        whitening = product(whitening, adjoint(inverse))
        return Linearised(at, whitening, product(at.covariance, at.vectors))


def first_prices(channels: Array, energy_price: Array) -> Array:
    """Each slot's ν, for ``(2, size, K, slots)`` channels. It is above 0 if nobody listens too."""
    trace = (column_products(channels, channels) * energy_price[:, None]).sum(0)
    return FIRST_LIFT * jnp.where(trace > 0, trace, jnp.maximum(trace.max(0), 1))


def first_cone(
    channels: Array, radiates: Array, energy_price: Array, price: Array, barrier: Array
) -> Cone:
    """Beams in all directions alike."""
    size, channels = channels.shape[1], jnp.where(radiates, channels, 0)
    slack = scalar(price, size) - product(channels * energy_price[:, None], adjoint(channels))
    vectors = jnp.concatenate([channels, scalar(radiates.astype(price.dtype), size)], 2)
    return Cone(scalar(barrier / price, size), slack, vectors)


class Linearised(NamedTuple):
    """A ``Cone`` whose S is the identity.

    Attributes:
        whitening: a basis in which X is.
        lit: X times the vectors.
    """

    at: Cone
    whitening: Array
    lit: Array

    def _by_price(self, lit: Array) -> tuple[Array, Array]:
        forms = column_products(self.at.vectors, lit)
        return -forms[: -self.at.size].sum(1), forms[-self.at.size :].sum(0)

    @property
    def spent(self) -> tuple[Array, Array]:
        """Of the users' energy and of the slots', by X."""
        return self._by_price(self.lit)

    def spent_by(self, wish: Array | None) -> tuple[Array, Array]:
        """Likewise, by a change in X."""
        return self._by_price(-self.lit if wish is None else product(wish, self.at.vectors))

    def blocks(self) -> tuple[Array, Array, Array]:
        """Its part of Newton's matrix: between μ and μ, between μ and ν, and ν's diagonal."""
        vectors, users = self.at.vectors, self.lit.shape[2] - self.at.size
        by_slack, by_covariance = (product(adjoint(vectors), x) for x in (vectors, self.lit))
        both = stored(by_slack[0] * by_covariance[0] + by_slack[1] * by_covariance[1])
        across = both[:, users:].sum(1)
        return both[:users, :users].sum(2), -across[:users], across[users:].sum(0)

    def wish(self, barrier: Array, guess: Cone, trust: Array) -> Array:
        """The change in X at fixed prices, with a share of the second order of ``guess``."""
        cross = hermitian_part(product(guess.covariance, guess.slack))
        return stored(scalar(barrier[None], self.at.size) - self.at.covariance - trust * cross)

    def move(self, wish: Array | None, energy_price: Array, price: Array) -> Cone:
        """For these changes of μ and ν. Without a ``wish`` it aims at a barrier of 0."""
        vectors, size = self.at.vectors, self.at.size
        by_user = jnp.pad(energy_price, [(0, size), (0, 0)])[:, None]
        is_user = row_numbers(len(by_user))[:, None] < len(energy_price)
        slack = product(vectors * stored(jnp.where(is_user, -by_user, price)), adjoint(vectors))
        wish = -self.at.covariance if wish is None else wish
        covariance = wish - hermitian_part(product(self.at.covariance, slack))
        return Cone(stored(covariance), slack, jnp.zeros_like(price[0]))

    def steepest_fall(self, move: Cone, exact: bool) -> Array:
        """At least one over the longest step that keeps X and S positive definite."""
        whitened = product(product(self.whitening, move.covariance), adjoint(self.whitening))
        both = jnp.concatenate([whitened, move.slack], 3)
        return steepest_fall(both, SQUARINGS[exact]).max(0)
