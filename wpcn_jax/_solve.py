"""The exact solver's front door."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._exact.problem import Inputs, Task
from ._exact.transforms import optimum
from ._network import Network, as_real_array
from ._sharding import across_devices, spread
from ._solution import Solution, check_tolerance, default_tolerance
from ._status import OBJECTIVES, PROTOCOLS, check_choice


def solve(
    network: Network,
    protocol: str = "fd",
    *,
    objective: str = "wsr",
    min_rates: Any = None,
    tol: Any = None,
    max_nodes: int = 10_000,
) -> Solution:
    """Find the globally optimal time and power allocation of every draw, with a certificate.

    Maximises the objective of the rates over ``tau`` and ``energy``, subject to Στ ≤ 1,
    ΣE ≤ ``p_avg`` and 0 ≤ E ≤ ``p_peak``·τ. It works under ``jit``, ``vmap`` and ``scan``, and has
    derivatives of any order in every field of ``network`` and in ``min_rates``.

    Args:
        network: one draw or a batch.
        protocol: ``"fd"`` (one power per slot), ``"hd"`` (power in slot 0 only) or ``"split"``
            (the access point may switch between off and peak within a slot).
        objective: ``"wsr"`` (Σ ω R), ``"max-min"`` (min ω R) or ``"proportional-fair"``
            (Σ ω ln R). Users of zero weight do not count.
        min_rates: ``(..., K)`` rates in bit/s/Hz that must be met, with ``"wsr"``.
        tol: the relative gap to certify; 1e-6 in float64 and 1e-4 in float32 by default.
        max_nodes: the most branch-and-bound nodes to spend on a draw before returning ``GAP``.

    Returns:
        A ``Solution`` in the network's dtype. A draw with bad values is flagged in ``status``
        and affects no other.
    """
    if not isinstance(network, Network):
        raise TypeError(f"network must be a wpcn_jax.Network; got {type(network).__name__}")
    check_choice("protocol", protocol, PROTOCOLS)
    check_choice("objective", objective, OBJECTIVES)
    if not isinstance(max_nodes, int | np.integer) or not 1 <= max_nodes < 2**31:
        raise ValueError(f"max_nodes must be a positive integer; got {max_nodes!r}")
    if min_rates is not None:
        if objective != "wsr":
            raise ValueError(f"min_rates goes with objective='wsr', not {objective!r}")
        min_rates = as_real_array("min_rates", min_rates)
        _check_demand_shape(network, min_rates)
    task = Task(
        protocol,
        objective if min_rates is None else "min-rates",
        protocol == "fd" and max_nodes > 1 and _may_interfere(network.si),
        int(max_nodes),
        jax.default_backend(),
    )
    return _solve(task, spread(network), min_rates, check_tolerance(tol))


def _may_interfere(si: Any) -> bool:
    """Whether the tree search has to be compiled; it does if the values are not known yet."""
    if isinstance(si, jax.core.Tracer) or not getattr(si, "is_fully_addressable", True):
        return True
    return not isinstance(si, Array | np.ndarray) or bool(np.count_nonzero(np.asarray(si)))


def _check_demand_shape(network: Network, min_rates: Array) -> None:
    try:
        users = np.broadcast_shapes(min_rates.shape, network.downlink.shape)[-1]
    except ValueError:
        users = None
    if users != network.num_users:
        raise ValueError(
            f"min_rates has shape {min_rates.shape}, which does not broadcast with the network's "
            f"{network.downlink.shape}; give one rate per user on the last axis"
        )


@functools.partial(jax.jit, static_argnums=0)
def _solve(task: Task, network: Network, min_rates: Array | None, tol: Any) -> Solution:
    # A network that was rebuilt leaf by leaf, as by vmap with in_axes, may need broadcasting.
    network = network.replace()
    if min_rates is not None:
        min_rates, weights = jnp.broadcast_arrays(min_rates.astype(network.dtype), network.weights)
        network = network.replace(weights=weights)
    tol = default_tolerance(network.dtype) if tol is None else tol
    inputs = Inputs(network, min_rates, jnp.full_like(network.noise, tol))
    return across_devices(lambda inputs: optimum(task, inputs)[0], inputs, network.batch_shape)
