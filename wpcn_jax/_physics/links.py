"""The perspectives that models are made of, with their limits where a slot is empty."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arguments import as_real_array
from .._core.broadcasting import common_dtype
from .._core.formulas import guarding
from .._core.host import to_jax
from .._core.numerics import LN2, floored, log1p_ratio, ratio


def _pair(names: tuple[str, str], *given: Any) -> list[Array]:
    arrays = [as_real_array(name, x) for name, x in zip(names, given, strict=True)]
    dtype, shape = common_dtype(given, arrays), np.broadcast_shapes(*(x.shape for x in arrays))
    return [jnp.broadcast_to(to_jax(x, dtype), shape) for x in arrays]


def _link_rate(time: Array, energy: Array) -> Array:
    return time * jnp.log1p(energy / time) / LN2


@guarding(_link_rate)
def _guarded_rate(time: Array, energy: Array) -> Array:
    return jnp.where(time < 0, jnp.nan, time * log1p_ratio(energy, floored(time)) / LN2)


def link_rate(time: Any, energy: Any) -> Array:
    """t·log2(1 + x/t): the bits per hertz sent in ``time``, with ``energy`` as SNR times time."""
    return _guarded_rate(*_pair(("time", "energy"), time, energy))


def _link_energy(time: Array, bits: Array) -> Array:
    return time * jnp.expm1(LN2 * bits / time)


@guarding(_link_energy)
def _guarded_energy(time: Array, bits: Array) -> Array:
    empty = time == 0
    safe = jnp.where(empty, 1, time)
    found = safe * jnp.expm1(ratio(LN2 * jnp.where(empty, jnp.minimum(bits, 0), bits), safe))
    limit = jnp.where(bits > 0, jnp.inf, jnp.where(bits == 0, LN2 * bits, 0 * bits))
    return jnp.where(time < 0, jnp.nan, jnp.where(empty, limit, found))


def link_energy(time: Any, bits: Any) -> Array:
    """t·(2^(b/t) − 1), the inverse of ``link_rate``. Bits in no time take infinite energy."""
    return _guarded_energy(*_pair(("time", "bits"), time, bits))


def _unless_empty(time: Array, value: Array, limit: Array) -> Array:
    return value


@guarding(_unless_empty)
def _or_limit(time: Array, value: Array, limit: Array) -> Array:
    return jnp.where(time == 0, limit, value)


def perspective(f: Callable[[Array], Array], time: Any, x: Any) -> Array:
    """t·f(x/t), for a function f that works entry by entry, such as a harvester.

    Its limit at t = 0 is found from two very short times: it is 0 or infinite if it still falls or
    rises between them.
    """
    time, x = _pair(("time", "x"), time, x)
    found = time * f(ratio(x, _or_limit(time, time, jnp.ones_like(time))))
    short = float(jnp.finfo(time.dtype).tiny) ** 0.25
    last, before = (t * f(jax.lax.stop_gradient(x) / t) for t in (short * short, short))
    limit = jnp.where(jnp.abs(last) > 2 * jnp.abs(before), jnp.copysign(jnp.inf, last), last)
    limit = jnp.where(jnp.abs(last) < jnp.abs(before) / 2, 0, limit)
    return _or_limit(*jnp.broadcast_arrays(time, found, jax.lax.stop_gradient(limit)))
