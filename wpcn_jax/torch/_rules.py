"""JAX functions from a list of arrays to another, and the functions that PyTorch derives of one."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._runtime.jobs import Mask, chosen, merged

Flat = Callable[[Sequence[Array]], list[Array]]


def _of_moving(function: Flat, arrays: Sequence[Array], moving: Mask) -> Flat:
    still = chosen(arrays, moving, False)
    return lambda values: function(merged(moving, values, still))


def _conjugated(arrays: Sequence[Array]) -> list[Array]:
    return [x.conj() if jnp.iscomplexobj(x) else x for x in arrays]


def linearised(
    function: Flat, arrays: Sequence[Array], moving: Mask
) -> tuple[list[Array], Callable[[Mask, Sequence[Array]], list[Array]]]:
    """The outputs, and the map from gradients in some of them to those in the ``moving`` arrays."""
    at = chosen(arrays, moving)
    outputs, linear = jax.linearize(_of_moving(function, arrays, moving), at)

    def pull(used: Mask, gradients: Sequence[Array]) -> list[Array]:
        # Unlike jax.vjp, this needs no zeros for the other outputs, and skips their rules.
        transposed = jax.linear_transpose(lambda tangents: chosen(linear(tangents), used), at)
        # PyTorch's complex gradient is the conjugate of JAX's, on both sides.
        return _conjugated(transposed(_conjugated(gradients))[0])

    return outputs, pull


def pulled_back(function: Flat, moving: Mask, used: Mask) -> Flat:
    """From the inputs and the gradients in ``used`` outputs, to those in ``moving`` inputs."""
    count = len(moving)
    return lambda arrays: linearised(function, arrays[:count], moving)[1](used, arrays[count:])


def pushed_forward(function: Flat, moving: Mask, wanted: Mask) -> Flat:
    """From the inputs and the tangents of the ``moving`` ones, to those of ``wanted`` outputs."""

    def tangents(arrays: Sequence[Array]) -> list[Array]:
        inputs, given = arrays[: len(moving)], list(arrays[len(moving) :])
        partial = _of_moving(function, inputs, moving)
        return jax.jvp(lambda at: chosen(partial(at), wanted), [chosen(inputs, moving)], [given])[1]

    return tangents


def mapped(function: Flat, axes: Sequence[Any]) -> Flat:
    """Over one axis of each input, or ``None``. The outputs have it first."""
    return lambda arrays: jax.vmap(function, (list(axes),))(list(arrays))
