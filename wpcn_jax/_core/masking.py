"""Derivatives that a NaN cannot spread through.

A loss that masks a draw out gives it a cotangent of 0, and 0 times NaN is NaN. That would reach
every parameter that the draw shares with others.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero


def _aligned(array: Any, rank: int) -> Array:
    return jnp.expand_dims(array, range(rank - jnp.ndim(array)))


@functools.partial(jax.jit, static_argnums=0)
def masked(function: Callable[..., Array], *operands: Any) -> Array:
    """``function(*operands)``, with a derivative of 0 wherever it is not finite.

    The operands broadcast. The function is elementwise, or reduces their last axis, and closes over
    no array. If elementwise, it is flat in an infinite operand.
    """
    rank = max(map(jnp.ndim, operands))
    return _masked(function, *(_aligned(x, rank) for x in operands))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _masked(function: Callable[..., Array], *operands: Array) -> Array:
    return function(*operands)


def _tangent(function: Callable[..., Array], operands: Any, tangents: Any) -> tuple[Array, Array]:
    result = _masked(function, *operands)
    sound = entries = jnp.isfinite(result)
    if result.ndim < operands[0].ndim:
        entries = sound[..., None]
    else:
        sound = entries = functools.reduce(jnp.logical_and, map(jnp.isfinite, operands), sound)
    moved = {i: x for i, x in enumerate(tangents) if not isinstance(x, SymbolicZero)}

    # A product with NaN is still formed, and is dropped on the way in or on the way out.
    def guarded(moving: dict[int, Array]) -> Array:
        given = (moving.get(i, x) for i, x in enumerate(operands))
        found = function(*(jnp.where(entries, x, jax.lax.stop_gradient(x)) for x in given))
        return jnp.where(sound, found, 0)

    return result, jax.jvp(guarded, ({i: operands[i] for i in moved},), (moved,))[1]


_masked.defjvp(_tangent, symbolic_zeros=True)
