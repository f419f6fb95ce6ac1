"""The exact solver's front door."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arguments import as_count, as_real_array
from .._core.host import aligned, expecting_nans, is_known_to_be, numpy_will_do
from .._physics.network import Network, beside
from .._physics.objectives import MIN_RATES, WEIGHTED_SUM, objective_named
from .._physics.rates import network_under
from .._physics.solution import Solution, tolerance_per_draw
from .._runtime import primitive
from .._runtime.model import Model
from . import remarks
from .inputs import Inputs
from .paper import model as paper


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
    goal, max_nodes = objective_named(objective), as_count("max_nodes", max_nodes, 1, 2**31 - 1)
    if min_rates is not None:
        if goal != WEIGHTED_SUM:
            raise ValueError(f"min_rates goes with objective='wsr', not {objective!r}")
        network, given = beside(network, {"min_rates": as_real_array("min_rates", min_rates)})
        goal, min_rates = MIN_RATES, given["min_rates"]
    interferes = protocol == "fd" and not is_known_to_be(network.si, 0)
    if protocol != "hd":
        remarks.notice_idle_si(network)
    remarks.notice_beyond_table(network)
    model, size = _solver_of(network)(network, protocol, goal, max_nodes, interferes)
    inputs = Inputs(network, min_rates, tolerance_per_draw(network, tol))
    fields = primitive.solve(model, inputs, len(network.batch_shape), size)
    if "covariance" in fields:
        fields["covariance"] = _in_every_slot(fields["covariance"], network.num_users + 1)
    return Solution(**fields)


def _solver_of(network: Network) -> Callable[..., tuple[Model, int]]:
    """Its model's ``model_for``. The others are imported late, so the paper's does not wait."""
    if network.antennas is not None:
        from .antennas import model as antennas

        return antennas.model_for
    if network.device_fields:
        from .devices import model as devices

        return devices.model_for
    return paper.model_for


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
