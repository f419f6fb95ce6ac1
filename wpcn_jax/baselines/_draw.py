"""From a batched ``Network`` to one normalised draw, and from its allocation to a ``Solution``."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._network import Network, find_fault, mask_draws
from .._solution import Solution, score
from .._status import FAULTS, Status

# Draws that iterate together. All of them wait for the slowest, so more is not faster.
LANES = 16
_OVERFLOW = len(FAULTS) - 1
_HIGHEST_SNR = 1e20

Allocation = tuple[Array, Array]
"""Time and energy, ``(K+1,)`` each; energy is in units of the budget."""


class Draw(NamedTuple):
    """One network, with power in units of the budget min(P_avg, P_peak) and rates in nats.

    A user without gain or weight has ``snr`` 0 and ``weight`` 1, and gets no time.
    """

    snr: Array
    """α·budget."""
    weight: Array
    """ω over its largest entry."""
    peak: Array
    """P_peak / budget, at least 1."""
    jam: Array
    """γ·budget / σ²."""


def feasible(draw: Draw, tau: Array, energy: Array) -> Allocation:
    """Scale and clip an allocation into the constraints (1) to (3)."""
    tau = tau / jnp.maximum(tau.sum(), 1)
    energy = jnp.where(draw.peak == jnp.inf, energy, jnp.minimum(energy, draw.peak * tau))
    return tau, energy / jnp.maximum(energy.sum(), 1)


def with_first(first: Any, rest: Array) -> Array:
    """Slot 0 followed by the users' slots."""
    return jnp.concatenate([jnp.full((1,), first, rest.dtype), rest])


def check_count(name: str, value: object, least: int) -> None:
    """Raise unless ``value`` is an integer of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}; got {value!r}")


def check_network(network: object) -> None:
    """Raise unless ``network`` is a ``Network``."""
    if not isinstance(network, Network):
        raise TypeError(f"network must be a wpcn_jax.Network; got {type(network).__name__}")


@jax.custom_jvp
def _underivable(network: Network) -> Network:
    return network


@_underivable.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    # Differentiating through a bisection would give a finite, wrong number.
    raise TypeError("the paper's algorithms have no derivative; differentiate wpcn_jax.solve")


def _normalise(network: Network, budget: Array) -> Draw:
    scale = budget / network.noise
    snr = (scale / network.snr_gap)[..., None] * network.downlink * network.uplink
    snr = snr * network.efficiency
    live = (snr > 0) & (network.weights > 0)
    top = jnp.where(live, network.weights, 0).max(-1, keepdims=True)
    return Draw(
        snr=jnp.where(live, snr, 0 * snr),  # Keeps an overflow visible as NaN.
        weight=jnp.where(live, network.weights / jnp.where(live, top, 1), 1),
        peak=jnp.where(budget > 0, network.p_peak / jnp.where(budget > 0, budget, 1), 1),
        jam=network.si * scale,
    )


def _map_draws(method: Callable[[Draw], Allocation], draws: Draw) -> Allocation:
    shape, users = draws.peak.shape, draws.snr.shape[-1]
    count = math.prod(shape)
    if count == 0:
        return (jnp.zeros((*shape, users + 1), draws.snr.dtype),) * 2
    lanes = min(LANES, count)
    rows = np.minimum(np.arange(-(-count // lanes) * lanes), count - 1).reshape(-1, lanes)
    groups = jax.tree.map(lambda x: x.reshape(count, *x.shape[len(shape) :])[rows], draws)
    tau, energy = (
        x.reshape(-1, users + 1)[:count].reshape(*shape, users + 1)
        for x in jax.lax.map(jax.vmap(method), groups)
    )
    return tau, energy


def run(method: Callable[[Draw], Allocation], network: Network, protocol: str) -> Solution:
    """Apply ``method`` to every draw and score the result under ``protocol``."""
    check_network(network)
    network = _underivable(network)
    valid = find_fault(network) == 0
    safe = mask_draws(network, valid)
    budget = jnp.minimum(safe.p_avg, safe.p_peak)
    draws = _normalise(safe, budget)
    overflow = ~(draws.snr <= _HIGHEST_SNR).all(-1)
    # With nobody to serve the prices are 0, which no search on a relative scale reaches.
    served = ((draws.snr > 0).any(-1) & ~overflow)[..., None]
    draws = draws._replace(snr=jnp.where(served, draws.snr, 1))
    tau, energy = _map_draws(lambda draw: feasible(draw, *method(draw)), draws)
    tau, energy = (jnp.where(served, x, 0) for x in (tau, energy * budget[..., None]))
    return _flag_overflow(score(network, tau, energy, protocol), valid, overflow)


def _flag_overflow(solution: Solution, valid: Array, overflow: Array) -> Solution:
    lost = valid & (overflow | ~jnp.isfinite(solution.value))

    def blank(x: Array) -> Array:
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return x
        return jnp.where(lost if x.ndim == lost.ndim else lost[..., None], jnp.nan, x)

    return dataclasses.replace(
        jax.tree.map(blank, solution),
        status=jnp.where(lost, Status.INVALID_INPUT.value, solution.status),
        fault=jnp.where(lost, _OVERFLOW, solution.fault),
    )
