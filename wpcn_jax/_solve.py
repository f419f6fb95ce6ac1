"""The exact solver's front door."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._arguments import as_count, as_real_array
from ._engine import primitive
from ._engine.model import Model
from ._host import aligned, expecting_nans, is_known, numpy_will_do
from ._models.paper.model import PaperModel
from ._models.paper.problem import FULL_DUPLEX, PROTOCOL_NAMED, Inputs, Task
from ._network import Network, beside
from ._objectives import MIN_RATES, WEIGHTED_SUM, objective_named
from ._rates import network_under
from ._solution import Solution, tolerance_per_draw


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
    network = network_under(protocol, network)
    task = Task(PROTOCOL_NAMED[protocol], objective_named(objective))
    max_nodes = as_count("max_nodes", max_nodes, 1, 2**31 - 1)
    if min_rates is not None:
        if task.objective != WEIGHTED_SUM:
            raise ValueError(f"min_rates goes with objective='wsr', not {objective!r}")
        task = task._replace(objective=MIN_RATES)
        network, given = beside(network, {"min_rates": as_real_array("min_rates", min_rates)})
        min_rates = given["min_rates"]
    branches = task.protocol == FULL_DUPLEX and _may_interfere(network.si)
    model: Model = PaperModel(task, max_nodes if branches else 1)
    size = network.num_users
    # The other models are imported here, so that the paper's does not wait for them.
    if network.antennas is not None:
        from ._models.antennas import model as antennas

        model, size = antennas.model_for(network, protocol, task.objective, max_nodes, branches)
    elif network.device_fields:
        from ._models.devices import model as devices

        model, size = devices.model_for(network, protocol, task.objective, max_nodes, branches)
    inputs = Inputs(network, min_rates, tolerance_per_draw(network, tol))
    fields = primitive.solve(model, inputs, len(network.batch_shape), size)
    if "covariance" in fields:
        fields["covariance"] = _in_every_slot(fields["covariance"], network.num_users + 1)
    return Solution(**fields)


def _in_every_slot(covariance: Array, slots: int) -> Array:
    """The solver leaves out the last slots if they are silent. A draw's NaNs reach those too."""
    *batch, given, rows, columns = covariance.shape
    if given == slots:
        return covariance
    if numpy_will_do([covariance]):
        whole, first = (
            aligned((*batch, slots, rows, columns), covariance.dtype),
            np.asarray(covariance),
        )
        whole[..., :given, :, :] = first
        whole[..., given:, :, :] = np.where(np.isnan(first[..., :1, :1, :1]), np.nan, 0)
        return jax.device_put(whole)
    with expecting_nans():
        silent = 0 * jax.lax.stop_gradient(covariance[..., :1, :, :])
        return jnp.concatenate([covariance, jnp.repeat(silent, slots - given, -3)], -3)


def _may_interfere(si: Any) -> bool:
    """Whether to compile the tree search. Values on an accelerator are not fetched to find out."""
    return not is_known(si) or bool(np.asarray(si).any())
