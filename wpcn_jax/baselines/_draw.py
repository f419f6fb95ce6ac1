"""From a batched ``Network`` to one normalised draw, and from its allocation to a ``Solution``."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from .._core.host import expecting_nans
from .._physics.faults import find_solver_fault
from .._physics.fields import mask_draws
from .._physics.network import Network, as_network, refuse_antennas, refuse_devices
from .._physics.objectives import WEIGHTED_SUM
from .._physics.rates import snr_per_watt
from .._physics.solution import Solution, score
from .._runtime.kept import kept_jit
from .._runtime.stages import map_columns

# Draws that iterate together. All of them wait for the slowest, so more is not faster.
LANES = 16

Method = TypeVar("Method", bound=Callable[..., Solution])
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
    inr: Array
    """γ·budget / σ²."""


def feasible(draw: Draw, tau: Array, energy: Array) -> Allocation:
    """Scale and clip an allocation into the constraints (1) to (3)."""
    tau = tau / jnp.maximum(tau.sum(), 1)
    energy = jnp.where(draw.peak == jnp.inf, energy, jnp.minimum(energy, draw.peak * tau))
    return tau, energy / jnp.maximum(energy.sum(), 1)


def with_first(first: Any, rest: Array) -> Array:
    """Slot 0 followed by the users' slots."""
    return jnp.concatenate([jnp.full((1,), first, rest.dtype), rest])


def baseline(*static: str) -> Callable[[Method], Method]:
    """Compile a public method, whose ``static`` arguments are named. Its prices are NaN."""

    def decorate(method: Method) -> Method:
        compiled = kept_jit(*static)(method)

        @functools.wraps(method)
        def call(network: Network, *args: Any, **kwargs: Any) -> Solution:
            network = as_network(network)
            refuse_devices(network, f"baselines.{method.__name__}", "use solve or optimize")
            refuse_antennas(network, f"baselines.{method.__name__}")
            with expecting_nans():
                return compiled(network, *args, **kwargs)

        return cast(Method, call)

    return decorate


def fault_of(network: Network, protocol: str) -> Array:
    """``Solution.fault``, as ``solve`` gives it."""
    return find_solver_fault(network, WEIGHTED_SUM, protocol != "hd")


@jax.custom_jvp
def _underivable(network: Network) -> Network:
    return network


@_underivable.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    # Differentiating through a bisection would give a finite, wrong number.
    raise TypeError("the paper's algorithms have no derivative; differentiate wpcn_jax.solve")


def _normalise(network: Network, budget: Array) -> Draw:
    snr = snr_per_watt(network, -1) * budget[..., None]
    live = (snr > 0) & (network.weights > 0)
    top = jnp.where(live, network.weights, 0).max(-1, keepdims=True)
    return Draw(
        snr=jnp.where(live, snr, 0),
        weight=jnp.where(live, network.weights / jnp.where(live, top, 1), 1),
        peak=jnp.where(budget > 0, network.p_peak / jnp.where(budget > 0, budget, 1), 1),
        inr=network.si * budget / network.noise,
    )


def _map_draws(method: Callable[[Draw], Allocation], draws: Draw) -> Allocation:
    shape, count = draws.peak.shape, draws.peak.size
    flat = jax.tree.map(lambda x: x.reshape(count, *x.shape[len(shape) :]), draws)
    found = map_columns(jax.vmap(method), flat, LANES, count, axis=0)
    return jax.tree.map(lambda x: x.reshape(*shape, x.shape[-1]), found)


def run(method: Callable[[Draw], Allocation], network: Network, protocol: str) -> Solution:
    """Apply ``method`` to every draw and score the result under ``protocol``."""
    network = _underivable(network)
    fault = fault_of(network, protocol)
    safe = mask_draws(network, fault == 0)
    budget = jnp.minimum(safe.p_avg, safe.p_peak)
    draws = _normalise(safe, budget)
    # With nobody to serve the prices are 0, which no search on a relative scale reaches.
    served = (draws.snr > 0).any(-1, keepdims=True)
    draws = draws._replace(snr=jnp.where(served, draws.snr, 1))
    tau, energy = _map_draws(lambda draw: feasible(draw, *method(draw)), draws)
    tau, energy = (jnp.where(served, x, 0) for x in (tau, energy * budget[..., None]))
    return score(network, tau, energy, protocol, fault)
