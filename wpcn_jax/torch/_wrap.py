"""A user's JAX function as a function of tensors."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import torch

from ._bridge import call
from ._solution import OffloadingSolution, Result, Solution

_ON_TENSORS: dict[type, Any] = {x._arrays: x for x in (Solution, OffloadingSolution, Result)}


def wrap(function: Callable[..., Any]) -> Callable[..., Any]:
    """``function`` for tensors, with derivatives of any order in each of them.

    Args:
        function: a pure JAX function that returns a pytree of arrays. Each tensor among its
            arguments reaches it as an array of the same dtype, and all else as it is. A tensor that
            it closes over gets no gradient.

    Returns:
        A function of the same arguments, whose results are tensors on the inputs' device.
    """

    @torch.compiler.disable
    def on_tensors(*arguments: Any, **keywords: Any) -> Any:
        found = call(lambda x: function(*x[0], **x[1]), (arguments, keywords), as_given=True)
        return jax.tree.map(_with_methods, found, is_leaf=lambda x: type(x) in _ON_TENSORS)

    return functools.wraps(function)(
        lambda *arguments, **keywords: on_tensors(*arguments, **keywords)
    )


def _with_methods(x: Any) -> Any:
    return _ON_TENSORS[type(x)](**vars(x)) if type(x) in _ON_TENSORS else x
