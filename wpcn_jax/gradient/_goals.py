"""What the gradient solvers climb: the objective itself, or a smooth stand-in with its optimum."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._network import Network
from .._objectives import WEIGHTED_SUM, objective_named
from .._rates import unmasked_rates
from ._feasible import to_allocation

Objective = str | Callable[[Network, Array, Array], Any]

# Max-min climbs a soft minimum of the log rates with this temperature. Its weights are the rate
# multipliers; moving them towards the soft minimum's own removes the bias of the smoothing.
_TEMPERATURE = 0.25
_MULTIPLIER_RATE = 0.1


@dataclasses.dataclass(frozen=True)
class Goal:
    """An objective on the points of one draw."""

    network: Network
    protocol: str
    objective: Objective

    def value(self, point: Array) -> Array:
        """The objective."""
        if isinstance(self.objective, str):
            achieved = self._rates(point, self.protocol)
            return objective_named(self.objective).value(self.network.weights, achieved, -1)
        value = jnp.asarray(self.objective(self.network, *to_allocation(self.network, point)))
        if value.shape != () or not jnp.issubdtype(value.dtype, jnp.floating):
            raise ValueError(
                "objective must return one real number for one draw; it returned "
                f"{value.dtype} of shape {value.shape}"
            )
        return value.astype(point.dtype)

    def needs_time(self) -> Array:
        """``(K+1,)`` the slots that a fair objective cannot leave empty."""
        n = self.network
        # A user who can never send fixes the objective; the others still share the block fairly.
        counted = (n.weights > 0) & (n.downlink > 0) & (n.uplink > 0) & (n.efficiency > 0)
        return jnp.append(False, counted & (self.objective in ("max-min", "proportional-fair")))

    def first_multipliers(self) -> Array:
        """``(K,)`` logarithms of the rate multipliers. Only max-min reads them."""
        return jnp.zeros_like(self.network.weights)

    def climb(
        self, point: Array, multipliers: Array, easing: Array | None
    ) -> tuple[Array, tuple[Array, Array]]:
        """The smooth height to climb, with the objective and the next step's multipliers.

        ``easing`` from 0 to 1 blends the full-duplex rates into those of ``"split"``, which are
        their concave envelope.
        """
        if not isinstance(self.objective, str):
            value = self.value(point)
            return value, (value, multipliers)
        weights = self.network.weights
        achieved = self._rates(point, self.protocol)
        value = objective_named(self.objective).value(weights, achieved, -1)
        if easing is not None:
            achieved += easing * (self._rates(point, "split") - achieved)
        if self.objective == "wsr":
            return WEIGHTED_SUM.value(weights, achieved, -1), (value, multipliers)
        counted = self.needs_time()[1:]
        log_rates = jnp.log(achieved + jnp.finfo(point.dtype).tiny ** 0.75)
        if self.objective == "proportional-fair":
            return jnp.where(counted, weights * log_rates, 0).sum(), (value, multipliers)
        levels = log_rates + jnp.log(jnp.where(counted, weights, 1))
        tilted = jnp.where(counted, multipliers - levels / _TEMPERATURE, -1e4)
        total = jax.nn.logsumexp(tilted)
        change = jnp.clip(tilted - total - multipliers, -2, 2)
        following = jnp.maximum(multipliers + _MULTIPLIER_RATE * change, -20)
        following -= jax.nn.logsumexp(jnp.where(counted, following, -20))
        return -_TEMPERATURE * total, (value, following)

    def _rates(self, point: Array, protocol: str) -> Array:
        return unmasked_rates(self.network, *to_allocation(self.network, point), protocol)
