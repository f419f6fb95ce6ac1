"""What the gradient solvers climb: the objective itself, or a smooth stand-in with its optimum."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._physics.network import Network
from .._physics.objectives import WEIGHTED_SUM, objective_named
from .._physics.rates import unmasked_rates
from .._runtime.traced import Traced, trace
from ._absorbing import absorbing
from ._feasible import Wedges, just_inside, to_allocation

Objective = str | Callable[[Network, Array, Array], Any]

# Max-min climbs a soft minimum of the log rates with this temperature. Its weights are the rate
# multipliers; moving them towards the soft minimum's own removes the bias of the smoothing.
_TEMPERATURE = 0.25
_MULTIPLIER_RATE = 0.1


def one_draw_of(network: Network) -> Network:
    """The shapes of one of its draws."""
    rank = len(network.batch_shape)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[rank:], x.dtype), network)


def trace_objective(function: Callable[..., Any], network: Network) -> tuple[Traced, list[Any]]:
    """A user's objective as it is now, and its constants."""
    if isinstance(function, jax.tree_util.Partial):
        function = jax.tree.map(_as_operand, function)

    def checked(draw: Network, tau: Array, energy: Array) -> Array:
        value = jnp.asarray(function(draw, tau, energy))
        if value.shape != () or not jnp.issubdtype(value.dtype, jnp.floating):
            raise ValueError(
                "objective must return one real number for one draw; it returned "
                f"{value.dtype} of shape {value.shape}"
            )
        return value.astype(tau.dtype)

    slots = jax.ShapeDtypeStruct((network.num_users + 1,), network.dtype)
    arguments = one_draw_of(network), slots, slots
    traced, constants = trace(checked, *arguments)
    types = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in constants]
    return traced.with_rules_of(jax.grad(traced, (2, 3)), types, *arguments), constants


def _as_operand(x: Any) -> Any:
    """An argument of a ``Partial`` reaches its function as ``jit`` would pass it."""
    if isinstance(x, np.ndarray):
        return jnp.asarray(x.astype(x.dtype.newbyteorder("=")))
    return jnp.asarray(x) if isinstance(x, int | float | complex | np.number) else x


class Slope(NamedTuple):
    """What a search learns at a point.

    Attributes:
        value: the objective.
        height: what is climbed.
        gradient: the height's, in the point.
        multipliers: the next logarithms of max-min's rate multipliers; else ``None``.
        imbalance: how far from the least the rates are that they weigh, relatively; else 0.
    """

    value: Array
    height: Array
    gradient: Array
    multipliers: Array | None
    imbalance: Array


@dataclasses.dataclass(frozen=True)
class Goal:
    """An objective on the points of one draw. ``constants`` are those of a user's function."""

    network: Network
    protocol: str
    objective: str | Traced
    constants: Any = ()

    def value(self, point: Array) -> Array:
        """The objective."""
        if isinstance(self.objective, str):
            achieved = self._rates(point, self.protocol)
            return objective_named(self.objective).value(self.network.weights, achieved, -1)
        allocation = to_allocation(self.network, point)
        return absorbing(self.objective)(self.constants, self.network, *allocation)

    def needs_time(self) -> Array:
        """``(K+1,)`` the slots that a fair objective cannot leave empty."""
        n = self.network
        # A user who can never send fixes the objective; the others still share the block fairly.
        supplied = (n.downlink > 0) & (n.efficiency > 0)
        supplied |= n.stored_energy is not None and n.stored_energy > 0
        counted = (n.weights > 0) & (n.uplink > 0) & supplied
        return jnp.append(False, counted & (self.objective != "wsr"))

    def first_multipliers(self) -> Array | None:
        """``(K,)`` logarithms of the rate multipliers, which only max-min has."""
        return jnp.zeros_like(self.network.weights) if self.objective == "max-min" else None

    def terms(self, point: Array) -> Array:
        """Smooth functions whose least is maximised: max-min's log rates, or else the height."""
        if self.objective == "max-min":
            return self._levels(self._rates(point, self.protocol))
        return self._height(point, None, None)[0][None]

    def slope(
        self, wedges: Wedges, point: Array, multipliers: Array | None, easing: Array | None
    ) -> Slope:
        """The slope just inside the limits.

        ``easing`` from 0 to 1 blends the full-duplex rates into those of ``"split"``, which are
        their concave envelope. For a user's function, and with a harvester, it fades the
        interference out instead.
        """
        (height, (value, *rest)), gradient = jax.value_and_grad(self._height, has_aux=True)(
            just_inside(wedges, point), multipliers, easing
        )
        # A silent slot's energy cannot move, so its slope is not needed.
        movable = jnp.stack([jnp.ones_like(wedges.pinned), wedges.rise > 0])
        return Slope(value, height, jnp.where(movable, gradient, 0), *rest)

    def _height(self, point: Array, multipliers: Any, easing: Array | None) -> tuple[Array, Any]:
        balanced = None, jnp.zeros((), point.dtype)
        if not isinstance(self.objective, str):
            value = height = self.value(point)
            if easing is not None:
                height = self._quieter(easing).value(point)
            return height, (value, *balanced)
        weights, counted = self.network.weights, self.needs_time()[1:]
        achieved = self._rates(point, self.protocol)
        value = objective_named(self.objective).value(weights, achieved, -1)
        if easing is not None and self.network.harvester is not None:
            achieved = self._quieter(easing)._rates(point, self.protocol)
        elif easing is not None:
            achieved += easing * (self._rates(point, "split") - achieved)
        if self.objective == "wsr":
            return WEIGHTED_SUM.value(weights, achieved, -1), (value, *balanced)
        if self.objective == "proportional-fair":
            return jnp.where(counted, weights * _log(achieved), 0).sum(), (value, *balanced)
        levels = self._levels(achieved)
        tilted = jnp.where(counted, multipliers - levels / _TEMPERATURE, -1e4)
        total = jax.nn.logsumexp(tilted)
        change = jnp.clip(tilted - total - multipliers, -2, 2)
        following = jnp.maximum(multipliers + _MULTIPLIER_RATE * change, -20)
        following -= jax.nn.logsumexp(jnp.where(counted, following, -20))
        above = jnp.where(counted, levels - jnp.where(counted, levels, jnp.inf).min(), 0)
        return -_TEMPERATURE * total, (value, following, (jnp.exp(tilted - total) * above).sum())

    def _quieter(self, easing: Array) -> "Goal":
        network = self.network.replace(si=self.network.si * (1 - easing))
        return dataclasses.replace(self, network=network)

    def _levels(self, achieved: Array) -> Array:
        return _log(achieved) + jnp.log(jnp.where(self.needs_time()[1:], self.network.weights, 1))

    def _rates(self, point: Array, protocol: str) -> Array:
        return unmasked_rates(self.network, *to_allocation(self.network, point), protocol)


def _log(rates: Array) -> Array:
    """Finite at a rate of 0, with a slope that does not overflow."""
    return jnp.log(rates + jnp.finfo(rates.dtype).tiny ** 0.75)
