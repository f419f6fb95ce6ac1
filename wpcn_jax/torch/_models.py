"""The front doors of users' own models, for tensors."""

from collections.abc import Callable
from typing import Any

import jax
import torch

from ._bridge import call
from ._solution import Result


@torch.compiler.disable
def maximize(model: Callable[..., Any], data: Any = None, **options: Any) -> Result:
    """``wpcn_jax.maximize`` with tensors in ``data``, and derivatives of any order in each.

    The model is the same JAX function, and ``options`` are the same too. The result has tensors on
    the inputs' device: float64 if an input tensor is, whatever JAX's setting.
    """
    return _on_tensors("maximize", model, data, options)


@torch.compiler.disable
def minimize(model: Callable[..., Any], data: Any = None, **options: Any) -> Result:
    """As ``maximize``, for the minimum."""
    return _on_tensors("minimize", model, data, options)


def _on_tensors(name: str, model: Callable[..., Any], data: Any, options: dict[str, Any]) -> Result:
    from .._models.custom import solve  # Late, so that the other layers do not wait for it.

    if isinstance(options.get("init"), Result):
        options["init"] = options["init"].numpy()
    options = jax.tree.map(lambda x: x.numpy(force=True) if torch.is_tensor(x) else x, options)
    return Result(**vars(call(lambda given: getattr(solve, name)(model, given, **options), data)))
