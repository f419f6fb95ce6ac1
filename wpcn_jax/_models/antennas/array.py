"""The access point's antennas, as the solver of real devices sees a ``Transmitter``.

A slot's *beams* are a matrix V with a row per antenna, and its covariance is VVᴴ/‖V‖² times its
energy.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._optim.hermitian import (
    adjoint,
    cholesky,
    column_products,
    hermitian_part,
    inner,
    of_unit_norm,
    product,
    to_complex,
    weighted_square,
)
from ..._optim.spectrum import folded, top
from ..._physics.curves import Line
from ..._runtime.kernels import stored
from ..devices.problem import Problem, Task, listeners, slopes
from . import conditions


class Antennas(NamedTuple):
    """The harvesters' slopes hold the channels' lengths, so they are those of a matched beam.

    Attributes:
        directions: ``(2, antennas, K)`` each user's channel, of length 1.
        slots: a placeholder with a row for each of the first slots, which alone can radiate.
    """

    directions: Array
    slots: Array

    @property
    def _columns(self) -> Array:
        return self.directions[:, :, :, None]

    def heard(self, task: Task, problem: Problem) -> Array:
        """``(K, slots)`` each listener's slope."""
        heard = jnp.where(listeners(task, problem), slopes(problem), 0)
        return heard[: len(self.slots)].swapaxes(0, 1)

    def any_beams(self) -> Array:
        _, antennas, users, draws = self.directions.shape
        shape = 2, antennas, min(antennas, users), len(self.slots), draws
        return of_unit_norm(jnp.zeros(shape, self.directions.dtype))

    def aimed(self, problem: Problem, beams: Array) -> Line:
        seen = product(adjoint(beams), self._columns)
        share = column_products(seen, seen) / inner(beams, beams)
        return Line(stored(slopes(problem) * share.swapaxes(0, 1)))

    def at_best(self, task: Task, problem: Problem, energy_price: Array) -> Line:
        weights = stored(self.heard(task, problem) * energy_price[:, None])
        matched, most = weights.sum(0), top(folded(weighted_square(self._columns, weights))).bound
        return Line(stored(slopes(problem) * jnp.where(matched == 0, 1, most / matched)[:, None]))

    def blended(self, beams: Array, other: Array, share: Array) -> Array:
        share = share[: len(self.slots)]
        both = jnp.concatenate([beams * jnp.sqrt(1 - share), other * jnp.sqrt(share)], 2)
        return of_unit_norm(adjoint(cholesky(weighted_square(both, 1))[0]))

    def radiated(self, beams: Array, energy: Array) -> tuple[Array, Array]:
        shape = hermitian_part(product(beams, adjoint(beams)))
        covariance = stored(shape * (energy[: len(self.slots)] / inner(beams, beams)))
        aimed = column_products(self._columns, product(covariance, self._columns))
        covariance = jnp.moveaxis(to_complex(covariance), 2, 0)
        return covariance, jnp.where(aimed < 0, 0, aimed).swapaxes(0, 1)

    def channels(self, task: Task, problem: Problem) -> Array:
        return stored(self._columns * jnp.sqrt(self.heard(task, problem)))

    def inverse(self, task: Task, problem: Problem, *arguments: Any) -> Callable[[Array], Array]:
        return conditions.inverse(
            self.directions, self.heard(task, problem), task, problem, *arguments
        )
