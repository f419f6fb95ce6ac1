"""The exact solvers' front doors for tensors."""

import functools
import math
from typing import Any

import jax
import numpy as np
import torch

from .. import _solve, offloading
from .._arguments import as_real_array
from .._models.offloading.problem import Workload
from .._network import Network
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
        **fields: those of ``Network``, as tensors, arrays or numbers.

    Returns:
        A ``Solution`` of tensors on the inputs' device: float64 if an input tensor is, whatever
        JAX's setting. A draw with bad values is flagged in ``status`` and affects no other.
    """
    tol = tol.tolist() if torch.is_tensor(tol) else tol
    options = {"objective": objective, "tol": tol, "max_nodes": max_nodes}

    def on_arrays(given: dict[str, Any]) -> Any:
        demands = given.pop("min_rates")
        return _solve.solve(Network(**given), protocol, min_rates=demands, **options)

    return Solution(**vars(call(on_arrays, _as_leaves({**fields, "min_rates": min_rates}))))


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
    tol = tol.tolist() if torch.is_tensor(tol) else tol
    options = {"partial": partial, "tol": tol, "max_nodes": max_nodes}
    work = Workload(bandwidth, cycles_per_bit, capacitance, overhead, max_frequency)._asdict()
    arrays = {**work, "offload": offload}

    def on_arrays(given: dict[str, Any]) -> Any:
        arguments = {name: given.pop(name) for name in arrays}
        return offloading.solve(Network(**given), **arguments, **options)

    return OffloadingSolution(**vars(call(on_arrays, _as_leaves({**fields, **arrays}))))


def _as_leaves(inputs: dict[str, Any]) -> dict[str, Any]:
    return {
        name: jax.tree.map(functools.partial(_as_leaf, name), value)
        for name, value in inputs.items()
    }


def _as_leaf(name: str, value: Any) -> Any:
    """A tensor, a number or a numpy array."""
    if torch.is_tensor(value) or isinstance(value, int | float):
        return value
    array = as_real_array(name, value)
    return array.tolist() if getattr(array, "weak_type", False) else np.asarray(array)
