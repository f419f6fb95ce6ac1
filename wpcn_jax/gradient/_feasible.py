"""The feasible set of one draw, with energy in units of ``p_avg``, and the door to it.

A point is a ``(2, K+1)`` array: time shares, then energies. It is feasible when each row sums to
at most 1 and each slot lies in its wedge, ``0 ≤ energy ≤ (p_peak / p_avg) · tau``. Searches that
run side by side add a last axis of lanes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.numerics import ratio
from .._physics.fields import find_fault, mask_draws
from .._physics.network import Network, common_batch


class Wedges(NamedTuple):
    """Per slot, the edge of highest power as a direction, which stays finite for an impulse.

    Attributes:
        run: ``(K+1,)`` time along the edge; 0 where the power is unlimited.
        rise: ``(K+1,)`` energy along the edge; 0 where the slot is silent.
        pinned: ``(K+1,)`` whether the slot must stay on the edge.
    """

    run: Array
    rise: Array
    pinned: Array


def wedges_for(p_avg: Array, limit: Array) -> Wedges:
    """The wedges under a ``(K+1,)`` limit on each slot's power, in watts."""
    silent = (p_avg == 0) | (limit == 0)
    unlimited = limit == jnp.inf
    run = jnp.where(silent, 1, jnp.where(unlimited, 0, p_avg))
    rise = jnp.where(silent, 0, jnp.where(unlimited, 1, limit))
    length = jax.lax.stop_gradient(jnp.maximum(run, rise))
    return Wedges(ratio(run, length), ratio(rise, length), jnp.zeros_like(silent))


def power_limits(network: Network, protocol: str) -> Array:
    """``(K+1,)`` highest power of each slot of one draw, in watts."""
    radiates = (np.arange(network.num_users + 1) == 0) | (protocol != "hd")
    return jnp.where(radiates, network.p_peak, 0)


def energy_caps(wedges: Wedges, tau: Array) -> Array:
    """The most energy each slot can hold. A cap beyond the budget reads 2, to stay finite."""
    slack = wedges.rise * tau >= 2 * wedges.run
    return jnp.where(slack, 2, ratio(wedges.rise * tau, jnp.where(slack, 1, wedges.run)))


def trim(wedges: Wedges, point: Array) -> Array:
    """Remove what rounding has left outside the set."""
    tau = jnp.maximum(point[0], 0)
    tau = tau / jnp.maximum(tau.sum(0), 1)
    energy = jnp.clip(point[1], 0, energy_caps(wedges, tau))
    return jnp.stack([tau, energy / jnp.maximum(energy.sum(0), 1)])


def just_inside(wedges: Wedges, point: Array) -> Array:
    """``point`` with its zeros lifted, where formulas such as τ ln(1 + a / τ) have no slope.

    Energy is lifted far less than time, so that an empty slot re-enters free of interference.
    """
    lift = jnp.full_like(point[0], 1e-14)
    unpinned = 1e-20 * energy_caps(wedges, jnp.ones_like(lift))
    edge = jnp.where(wedges.run > 0, energy_caps(wedges, lift), 0)
    return point + jnp.stack([lift, jnp.where(wedges.pinned, edge, unpinned)])


def with_slope_of(value: Array, smooth: Array) -> Array:
    """``value``, differentiated as ``smooth``, which equals it up to rounding."""
    return jax.lax.stop_gradient(value) + (smooth - jax.lax.stop_gradient(smooth))


def to_point(network: Network, tau: Array, energy: Array) -> Array:
    """An allocation in watts as a point."""
    return jnp.stack([tau, ratio(energy, jnp.where(network.p_avg > 0, network.p_avg, 1))])


def to_allocation(network: Network, point: Array) -> tuple[Array, Array]:
    """A feasible point as ``(tau, energy)`` in watts."""
    return point[..., 0, :], point[..., 1, :] * network.p_avg


def broadcast_draws(network: Network, name: str, value: Array, rank: int) -> tuple[Network, Array]:
    """Both at their common batch shape. The last ``rank`` axes of ``value`` belong to a draw."""
    batch, core = common_batch(network, name, value.shape[:-rank]), value.shape[-rank:]
    own = len(network.batch_shape)
    network = jax.tree.map(lambda x: jnp.broadcast_to(x, batch + x.shape[own:]), network)
    return network, jnp.broadcast_to(value, batch + core)


def stack_rows(tau: Array, energy: Array) -> Array:
    """``(..., 2, K+1)`` from two ``(..., K+1)`` arrays."""
    shape = np.broadcast_shapes(tau.shape, energy.shape)
    return jnp.stack([jnp.broadcast_to(tau, shape), jnp.broadcast_to(energy, shape)], axis=-2)


def map_draws(
    function: Callable[[Network, Array], Any], network: Network, name: str, rows: Array
) -> Any:
    """Apply a function of one draw and its ``(2, K+1)`` rows. Invalid draws give NaN."""

    def guarded(draw: Network, own: Array) -> Any:
        valid = (find_fault(draw) == 0) & jnp.isfinite(own).all()
        result = function(mask_draws(draw, valid), jnp.where(valid, own, 0))
        return jax.tree.map(lambda x: jnp.where(valid, x, jnp.nan), result)

    network, rows = broadcast_draws(network, name, rows, 2)
    for _ in network.batch_shape:
        guarded = jax.vmap(guarded)
    return guarded(network, rows)
