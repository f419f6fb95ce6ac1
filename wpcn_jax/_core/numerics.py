"""Elementary functions whose derivatives stay in range in float32."""

import contextlib
import math

import jax
import jax.numpy as jnp
from jax import Array

LN2 = math.log(2.0)
MAX_INR = 1e30
"""An interference-to-noise ratio (INR) that leaves no rate. More would overflow float32."""


def floored(time: Array) -> Array:
    """Keeps an empty slot's SINR, and its rate's slope, finite."""
    floor = float(jnp.finfo(time.dtype).tiny) ** 0.5
    return jnp.where(time < floor, floor, time)


def _as_the_caller_did() -> contextlib.AbstractContextManager[None]:
    """A rule is traced later than its function, whose caller may have let ranks differ."""
    return jax.numpy_rank_promotion("allow")


@jax.custom_jvp
def ratio(x: Array, y: Array) -> Array:
    """``x / y``. JAX's own rule squares ``y``, which underflows for a noise power in watts."""
    return x / y


@ratio.defjvp
def _ratio_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (x, y), (dx, dy) = primals, tangents
    with _as_the_caller_did():
        out = ratio(x, y)
        return out, (dx - out * dy) * ratio(jnp.ones_like(y), y)


@jax.custom_jvp
def log1p_ratio(x: Array, y: Array) -> Array:
    """``ln(1 + x / y)``, differentiated without forming ``x / y²``."""
    return jnp.log1p(jnp.minimum(x / y, jnp.finfo(x.dtype).max))


@log1p_ratio.defjvp
def _log1p_ratio_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (x, y), (dx, dy) = primals, tangents
    with _as_the_caller_did():
        inverse = ratio(jnp.ones_like(y), x + y)
        return log1p_ratio(x, y), dx * inverse - dy * ratio(x * inverse, y)


def off_time(time: Array, on: Array, can_fill: Array | bool = True) -> Array:
    """The part of a split slot in which nothing is radiated.

    A slot at peak has none: a sliver left by rounding would be free of interference.
    """
    off = time - on
    full = can_fill & (on >= time * (1 - 3 * float(jnp.finfo(time.dtype).eps)))
    return jnp.where(full, off - jax.lax.stop_gradient(off), off)
