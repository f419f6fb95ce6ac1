"""Any JAX function of a pytree as an operation of PyTorch. It knows no model.

Each rule of the operation is the same operation on a derived function, so derivatives nest to any
order and compose with ``torch.func``.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import torch
from jax import Array
from torch.fx.experimental.proxy_tensor import get_proxy_mode

from .._core.fork import refuse_if_forked
from .._core.host import jax_setting
from .._runtime.jobs import chosen, merged
from ._exchange import common_device, to_jax, to_torch
from ._rules import Flat, linearised, mapped, pulled_back, pushed_forward


@torch.compiler.disable
def call(function: Callable[[Any], Any], inputs: Any, as_given: bool = False) -> Any:
    """``function(inputs)``, with tensors for its arrays, differentiably.

    Args:
        function: a pure JAX function that returns a pytree of arrays. It runs outside ``jit``, and
            runs again for a second derivative.
        inputs: a pytree. Its tensors reach ``function`` as real or complex arrays of one precision.
            Its numpy arrays are copied, and any other leaf must not change.
        as_given: whether tensors keep their dtypes instead. JAX then has float64 if one of them or
            of the arrays is, or if the caller has switched it on.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(inputs)
    is_tensor = tuple(map(torch.is_tensor, leaves))
    tensors = chosen(leaves, is_tensor)
    rest = [x.copy() if isinstance(x, np.ndarray) else x for x in chosen(leaves, is_tensor, False)]
    device, float64 = common_device(tensors), _needs_float64(tensors, rest)
    real = torch.float64 if float64 else torch.float32
    dtypes = [
        x.dtype if as_given else real.to_complex() if x.is_complex() else real for x in tensors
    ]
    if as_given:
        wide = any(str(getattr(x, "dtype", "")).endswith(("float64", "complex128")) for x in leaves)
        float64 = wide or jax_setting("jax_enable_x64")
    # Copies, so that every derivative is that of the values at the call.
    tensors = [x.to(device, dtype, copy=True) for x, dtype in zip(tensors, dtypes, strict=True)]
    returned: Any = None

    def flat(arrays: Sequence[Array]) -> list[Array]:
        nonlocal returned
        given = structure.unflatten(merged(is_tensor, arrays, rest))
        outputs, returned = jax.tree.flatten(function(given))
        return outputs

    outputs = _Operation.apply(_Task(flat, float64, device), *tensors)
    return returned.unflatten(outputs)


def _needs_float64(tensors: Sequence[torch.Tensor], rest: Sequence[Any]) -> bool:
    """Float tensors decide; without any, float arrays do, and then PyTorch's default."""
    of_tensors = [x.dtype.to_real().itemsize for x in tensors if _is_inexact(x)]
    of_arrays = [
        x.real.itemsize for x in rest if isinstance(x, np.ndarray) and x.dtype.kind in "fc"
    ]
    return max(of_tensors or of_arrays or [torch.get_default_dtype().itemsize]) >= 8


def _is_inexact(tensor: torch.Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


def _refuse_if_traced() -> None:
    """A trace cannot see into JAX, and would record this call's results as constants."""
    if get_proxy_mode() is not None or torch.jit.is_tracing():
        raise RuntimeError(
            "wpcn_jax.torch cannot be traced, as by torch.export, torch.jit.trace or "
            "torch.func.linearize; call it directly, or under torch.compile"
        )


@dataclasses.dataclass
class _Task:
    """One use of the operation.

    Attributes:
        function: what to evaluate.
        float64: JAX's setting for it. That is per thread, and ``backward`` may be on another.
        device: where its results go.
        shortcut: the same results, from the last inputs alone: the others are built into it.
        skipped: how many inputs are built into ``shortcut``.
        recording: whether a graph is being built. ``forward`` cannot see that for itself.
        pull: the linearisation, on its way from ``forward`` to ``setup_context``.
    """

    function: Flat
    float64: bool
    device: torch.device
    shortcut: Flat | None = None
    skipped: int = 0
    recording: bool = dataclasses.field(default_factory=torch.is_grad_enabled)
    pull: Any = None

    def derived(self, function: Flat) -> "_Task":
        return _Task(function, self.float64, self.device)


class _Operation(torch.autograd.Function):
    @staticmethod
    def forward(task: _Task, *tensors: torch.Tensor) -> tuple[torch.Tensor, ...]:
        refuse_if_forked()
        _refuse_if_traced()
        moving = tuple(task.recording and x.requires_grad for x in tensors)
        shortcut, task.shortcut = task.shortcut, None
        with jax.enable_x64(task.float64):
            if any(moving):
                outputs, task.pull = linearised(task.function, list(map(to_jax, tensors)), moving)
            elif shortcut is not None:
                outputs = shortcut(list(map(to_jax, tensors[task.skipped :])))
            else:
                outputs = task.function(list(map(to_jax, tensors)))
            return tuple(to_torch(x, task.device) for x in outputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], outputs: tuple[Any, ...]) -> None:
        ctx.task, *tensors = inputs
        ctx.inexact = tuple(map(_is_inexact, outputs))
        ctx.set_materialize_grads(False)
        # Tied to a saved tensor, JAX's arrays are freed when PyTorch frees its own.
        holder = torch.empty(0)
        holder.pull, ctx.task.pull = ctx.task.pull, None
        ctx.save_for_backward(holder, *tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    @torch.compiler.disable
    def backward(ctx: Any, *gradients: Any) -> tuple[Any, ...]:
        holder, *tensors = ctx.saved_tensors
        moving, used = ctx.needs_input_grad[1:], tuple(x is not None for x in gradients)
        if not any(used):
            return (None,) * len(ctx.needs_input_grad)
        task = ctx.task.derived(pulled_back(ctx.task.function, moving, used))
        if pull := getattr(holder, "pull", None):  # A checkpoint hands back another tensor.
            task.shortcut, task.skipped = functools.partial(pull, used), len(tensors)
        found = _Operation.apply(task, *tensors, *chosen(gradients, used))
        return None, *merged(moving, found, [None] * len(moving))

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Any) -> tuple[Any, ...]:
        moving = tuple(x is not None for x in tangents)
        task = ctx.task.derived(pushed_forward(ctx.task.function, moving, ctx.inexact))
        found = _Operation.apply(task, *ctx.saved_tensors, *chosen(tangents, moving))
        return tuple(merged(ctx.inexact, found, [None] * len(ctx.inexact)))

    @staticmethod
    def vmap(_: Any, axes: tuple[Any, ...], task: _Task, *tensors: torch.Tensor) -> tuple[Any, int]:
        return _Operation.apply(task.derived(mapped(task.function, axes[1:])), *tensors), 0
