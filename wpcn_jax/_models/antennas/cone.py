"""The covariances' share of the interior-point method.

A slot's covariance X is complementary to S = νI − Σ μ·aaᴴ, where a is a listener's channel and ν
the price of the slot's energy. Each step changes the basis so that S is the identity. Both matrices
then stay well conditioned, and the step is that of Helmberg, Kojima, Monteiro and their co-authors.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._runtime.kernels import stored
from .matrices import (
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
from .spectrum import steepest_fall

FIRST_LIFT = 1.2
"""The first ν, over the trace of what it must exceed."""
SQUARINGS = {False: 2, True: 5}
"""For the longest step of the predictor, and of the corrector. More save no step."""


class Cone(NamedTuple):
    """X and S of each slot in a basis of its own, or a step in them.

    Attributes:
        channels, axes: the users' channels and the antennas' axes, as columns in that basis. They
            are 0 in a slot that cannot radiate, whose X and S then touch nothing else.
    """

    covariance: Array
    slack: Array
    channels: Array
    axes: Array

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
        return of_unit_norm(adjoint(product(cholesky(self.covariance)[0], self.axes)))

    def linearised(self) -> "Linearised":
        upper, inverses = cholesky(jnp.concatenate([self.slack, self.covariance], 3))
        upper, inverse, whitening = stored((jnp.split(upper, 2, 3)[0], *jnp.split(inverses, 2, 3)))
        covariance = stored(hermitian_part(_congruent(upper, self.covariance)))
        channels, axes = (product(inverse, x) for x in (self.channels, self.axes))
        at = Cone(covariance, scalar(jnp.ones_like(axes[0, 0, 0]), self.size), channels, axes)
        whitening, metric = product(whitening, adjoint(inverse)), product(axes, adjoint(axes))
        return Linearised(at, whitening, metric, product(covariance, channels))


def _congruent(basis: Array, matrix: Array) -> Array:
    return product(product(basis, matrix), adjoint(basis))


def first_prices(channels: Array, energy_price: Array) -> Array:
    """Each slot's ν, for ``(2, size, K, slots)`` channels. It is above 0 if nobody listens too."""
    trace = (column_products(channels, channels) * energy_price[:, None]).sum(0)
    return FIRST_LIFT * jnp.where(trace > 0, trace, jnp.maximum(trace.max(0), 1))


def first_cone(
    channels: Array, radiates: Array, energy_price: Array, price: Array, barrier: Array
) -> Cone:
    """Beams in all directions alike."""
    size, channels = channels.shape[1], stored(jnp.where(radiates, channels, 0))
    slack = scalar(price, size) - weighted_square(channels, energy_price[:, None])
    axes = scalar(radiates.astype(price.dtype), size)
    return Cone(scalar(barrier / price, size), slack, channels, axes)


class Linearised(NamedTuple):
    """A ``Cone`` whose S is the identity.

    Attributes:
        whitening: a basis in which X is.
        metric: the identity of the antennas' basis, whose product with X is the slot's energy.
        lit: X times the channels.
    """

    at: Cone
    whitening: Array
    metric: Array
    lit: Array

    def _spent(self, covariance: Array, lit: Array) -> tuple[Array, Array]:
        return -column_products(self.at.channels, lit).sum(1), inner(self.metric, covariance)

    def spent(self, change: Array | None = None) -> tuple[Array, Array]:
        """Of the users' energy and of the slots', by X or by a ``change`` in it."""
        if change is None:
            return self._spent(self.at.covariance, self.lit)
        return self._spent(change, product(change, self.at.channels))

    def blocks(self) -> tuple[Array, Array, Array]:
        """Its part of Newton's matrix: between μ and μ, between μ and ν, and ν's diagonal."""
        channels, rows = self.at.channels, adjoint(self.at.channels)
        by_slack, by_covariance = product(rows, channels), product(rows, self.lit)
        users = by_slack[0] * by_covariance[0] + by_slack[1] * by_covariance[1]
        users = stored(summed(jnp.moveaxis(users, 2, 0)))
        weighted = product(self.metric, self.at.covariance)
        across = column_products(channels, product(weighted, channels))
        return users, -across, inner(self.metric, weighted)

    def wish(self, barrier: Array, guess: Cone, trust: Array) -> Array:
        """The change in X at fixed prices, with a share of the second order of ``guess``."""
        cross = hermitian_part(product(guess.covariance, guess.slack))
        return stored(scalar(barrier[None], self.at.size) - self.at.covariance - trust * cross)

    def move(self, wish: Array | None, energy_price: Array, price: Array) -> Cone:
        """For these changes of μ and ν. Without a ``wish`` it aims at a barrier of 0."""
        slack = price * self.metric - weighted_square(self.at.channels, energy_price[:, None])
        wish, still = -self.at.covariance if wish is None else wish, jnp.zeros_like(price[0])
        covariance = wish - hermitian_part(product(self.at.covariance, slack := stored(slack)))
        return Cone(covariance, slack, still, still)

    def steepest_fall(self, move: Cone, exact: bool) -> Array:
        """One over the longest step that keeps X and S positive definite; at least that, if exact.

        Otherwise the move is the predictor's, and X is taken to commute with it.
        """
        if exact:
            whitened = _congruent(self.whitening, move.covariance)
        else:
            whitened = -self.at.slack - move.slack
        return steepest_fall(jnp.concatenate([whitened, move.slack], 3), SQUARINGS[exact]).max(0)
