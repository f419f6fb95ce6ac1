"""The exact solvers' front doors for tensors."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import torch

from .. import offloading
from .._core.arguments import as_complex_array, as_real_array
from .._models import solve as exact
from .._models.offloading.problem import Workload
from .._physics.network import Network
from ._bridge import call
from ._solution import OffloadingSolution, Solution


@torch.compiler.disable
def solve(
    *,
    protocol: str = "fd",
    objective: str = "wsr",
    min_rates: Any = None,
    tol: Any = None,
    max_nodes: int = 10_000,
    **fields: Any,
) -> Solution:
    """``wpcn_jax.solve`` on tensors, with derivatives of any order in every one of them.

    Args:
        protocol, objective, min_rates, tol, max_nodes: as for ``wpcn_jax.solve``.
        **fields: those of ``Network``, as tensors, arrays or numbers. So may be the parameters
            of a ``harvester``. ``antennas`` is complex, and its gradient is PyTorch's: the
            conjugate of JAX's.

    Returns:
        A ``Solution`` of tensors on the inputs' device: float64 if an input tensor is, whatever
        JAX's setting. A draw with bad values is flagged in ``status`` and affects no other. Its
        ``covariance`` is ``None`` without antennas.
    """
    options = {"protocol": protocol, "objective": objective, "max_nodes": max_nodes}
    return Solution(**_on_tensors(exact.solve, fields, {"min_rates": min_rates}, tol, options))


@torch.compiler.disable
def offload(
    *,
    bandwidth: Any = 2e6,
    cycles_per_bit: Any = 100,
    capacitance: Any = 1e-26,
    overhead: Any = 1.0,
    max_frequency: Any = math.inf,
    partial: bool = False,
    offload: Any = None,
    tol: Any = None,
    max_nodes: int = 10_000,
    **fields: Any,
) -> OffloadingSolution:
    """``wpcn_jax.offloading.solve`` on tensors, with derivatives of any order.

    The arguments are that function's, and ``fields`` are those of ``Network``. The result is as for
    ``solve``. No gradient reaches ``offload``.
    """
    work = Workload(bandwidth, cycles_per_bit, capacitance, overhead, max_frequency)._asdict()
    arrays, options = {**work, "offload": offload}, {"partial": partial, "max_nodes": max_nodes}
    return OffloadingSolution(**_on_tensors(offloading.solve, fields, arrays, tol, options))


def _on_tensors(
    solver: Callable[..., Any],
    fields: dict[str, Any],
    arrays: dict[str, Any],
    tol: Any,
    options: dict[str, Any],
) -> dict[str, torch.Tensor]:
    """The results of ``solver`` by name. ``fields`` and ``arrays`` may hold tensors."""
    tol = tol.tolist() if torch.is_tensor(tol) else tol

    causal = fields.get("causal", False)

    def on_arrays(given: dict[str, Any]) -> Any:
        arguments = {name: given.pop(name) for name in arrays}
        return solver(Network(**given, causal=causal), **arguments, tol=tol, **options)

    inputs = {
        name: jax.tree.map(functools.partial(_as_leaf, name), value)
        for name, value in {**fields, **arrays}.items()
        if name != "causal"
    }
    return vars(call(on_arrays, inputs))


def _as_leaf(name: str, value: Any) -> Any:
    """A tensor, a number or a numpy array."""
    if torch.is_tensor(value) or isinstance(value, int | float):
        return value
    array = (as_complex_array if name == "antennas" else as_real_array)(name, value)
    if type(value) is complex:  # Like any other number, it has no say in the precision.
        return value
    return array.tolist() if getattr(array, "weak_type", False) else np.asarray(array)
