"""The exact solver's front door for tensors."""

import functools
from typing import Any

import jax
import numpy as np
import torch

from .. import _solve
from .._arguments import as_real_array
from .._network import Network
from ._bridge import call
from ._solution import Solution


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

    inputs = {
        name: jax.tree.map(functools.partial(_as_leaf, name), value)
        for name, value in {**fields, "min_rates": min_rates}.items()
    }
    return Solution(**vars(call(on_arrays, inputs)))


def _as_leaf(name: str, value: Any) -> Any:
    """A tensor, a number or a numpy array."""
    if torch.is_tensor(value) or isinstance(value, int | float):
        return value
    array = as_real_array(name, value)
    return array.tolist() if getattr(array, "weak_type", False) else np.asarray(array)
