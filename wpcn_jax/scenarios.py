"""Seeded channel draws. The defaults are the simulation set-up of Ju and Zhang (2014).

The random numbers behind user k of draw n depend on the seed, n and k alone. A batch can be
made in pieces, and a smaller network is the first users of a larger one.
"""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._model import self_interference
from ._network import Network, as_real_array
from ._units import db_to_linear

__all__ = ["channels", "paper", "paper_si"]


def paper_si(loopback_db: Any) -> Any:
    """γ for a loopback gain φ in decibels, with the paper's ε = β = −60 dB."""
    return self_interference(db_to_linear(loopback_db), 1e-6, 1e-6)


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _uniforms(words: Array, start: Array, draws: int, users: int, dtype: Any) -> Array:
    """``(5, draws, users)`` numbers in (0, 1), the same in either dtype up to rounding."""
    key = jax.random.wrap_key_data(words, impl="threefry2x32")

    def one(draw: Array, counter: Array) -> Array:
        return jax.random.key_data(jax.random.fold_in(jax.random.fold_in(key, draw), counter))

    # Folding in, unlike jax.random.uniform, depends on no JAX flag and on no array shape.
    bits = jax.vmap(jax.vmap(one, (None, 0)), (0, None))(
        start + jnp.arange(draws, dtype=jnp.uint32), jnp.arange(3 * users, dtype=jnp.uint32)
    )
    bits = jnp.moveaxis(bits.reshape(draws, users, 6), -1, 0)[:5]
    return jnp.minimum((bits.astype(dtype) + 0.5) * 2.0**-32, 1 - jnp.finfo(dtype).epsneg)


def _fading(size: Array, phase: Array, rician_k: Any) -> Array:
    """Unit-mean power of a line-of-sight ray plus complex Gaussian scatter."""
    scatter = -jnp.log1p(-size)
    if isinstance(rician_k, int | float) and rician_k == 0:
        return scatter
    diffuse = 1 / (1 + jnp.asarray(rician_k, size.dtype))
    radius, angle = jnp.sqrt(diffuse * scatter), 2 * jnp.pi * phase
    return (jnp.sqrt(1 - diffuse) + radius * jnp.cos(angle)) ** 2 + (radius * jnp.sin(angle)) ** 2


def _require(name: str, value: Any, *, positive: bool = False) -> None:
    """Range check, where the value is known."""
    if not isinstance(value, jax.core.Tracer):
        array = np.asarray(value)
        if not np.all(array > 0 if positive else array >= 0):
            raise ValueError(f"{name} must be {'above' if positive else 'at least'} 0; got {value}")


def _count(name: str, value: Any, least: int, most: int) -> int:
    if not isinstance(value, int | np.integer) or not least <= value <= most:
        raise ValueError(f"{name} must be an integer from {least} to {most}; got {value!r}")
    return operator.index(value)


def channels(
    draws: int,
    users: int | None = None,
    *,
    seed: int = 0,
    start: Any = 0,
    distance_range: tuple[float, float] = (5.0, 10.0),
    distances: Any = None,
    positions: Any = None,
    access_point: Any = None,
    path_loss_exponent: Any = 2.0,
    reference_gain: Any = 1e-3,
    rician_k: Any = 0.0,
    reciprocal: bool = False,
    dtype: Any = None,
) -> tuple[Array, Array]:
    """Downlink and uplink power gains, each ``(draws, K)``; differentiable in the geometry.

    A gain is ``reference_gain · distance ** -path_loss_exponent`` times unit-mean fading.

    Args:
        draws: how many draws.
        users: K; by default 10, or as many as ``distances`` or ``positions`` has.
        seed: an integer from 0 to 2**64 − 1.
        start: the number of the first draw; draws are numbered below 2**32.
        distance_range: metres; each distance is uniform in it, unless fixed by the next two.
        distances: ``(K,)`` or ``(draws, K)`` metres.
        positions: ``(K, D)`` or ``(draws, K, D)`` metres.
        access_point: ``(D,)`` metres; the origin by default.
        path_loss_exponent: the same on both links.
        reference_gain: the mean gain at one metre.
        rician_k: linear ratio of direct to scattered power; 0 is Rayleigh, ``inf`` no fading.
        reciprocal: give both links the same gain instead of independent fading.
        dtype: float32 or float64; JAX's default float if not given.
    """
    dtype = jax.dtypes.canonicalize_dtype(float if dtype is None else dtype)
    if positions is not None:
        if distances is not None:
            raise ValueError("give distances or positions, not both")
        offset = jnp.asarray(as_real_array("positions", positions), dtype)
        if offset.ndim < 2:
            raise ValueError(f"positions must have shape (K, D); got {offset.shape}")
        if access_point is not None:
            offset = offset - jnp.broadcast_to(jnp.asarray(access_point, dtype), offset.shape)
        distances = jnp.linalg.norm(offset, axis=-1)
    elif access_point is not None:
        raise ValueError("access_point needs positions")
    if distances is not None:
        distances = jnp.atleast_1d(jnp.asarray(as_real_array("distances", distances), dtype))
        _require("every distance to the access point", distances, positive=True)
        if users is not None and distances.shape[-1] not in (1, users):
            raise ValueError(f"users is {users}, but the geometry has {distances.shape[-1]}")
        users = distances.shape[-1] if users is None else users
    users = _count("users", 10 if users is None else users, 1, 2**30)
    draws, seed = _count("draws", draws, 0, 2**32), _count("seed", seed, 0, 2**64 - 1)
    if not isinstance(start, Array):
        start = np.uint32(_count("start", start, 0, 2**32 - max(draws, 1)))
    _require("distance_range", distance_range, positive=True)
    _require("rician_k", rician_k)
    _require("reference_gain", reference_gain)
    _require("path_loss_exponent", path_loss_exponent)

    words = np.array(divmod(seed, 2**32), np.uint32)
    uniform = _uniforms(words, start.astype(jnp.uint32), draws, users, dtype)
    if distances is None:
        near, far = distance_range
        distances = near + (far - near) * uniform[0]
    mean = reference_gain * jnp.broadcast_to(distances, (draws, users)) ** -path_loss_exponent
    downlink = (mean * _fading(uniform[1], uniform[2], rician_k)).astype(dtype)
    if reciprocal:
        return downlink, downlink
    return downlink, (mean * _fading(uniform[3], uniform[4], rician_k)).astype(dtype)


def paper(
    draws: int,
    users: int | None = None,
    *,
    p_avg: Any = 0.1,
    peak_ratio: Any = 2.0,
    noise: Any = 1e-13,
    efficiency: Any = 0.5,
    snr_gap: Any = 10.0**0.98,
    si: Any = 0.0,
    weights: Any = 1.0,
    **channel_options: Any,
) -> Network:
    """A ``Network`` of seeded draws, by default the paper's at 20 dBm with perfect cancellation.

    ``peak_ratio`` is ``p_peak / p_avg``. Other keywords go to ``channels``.
    """
    downlink, uplink = channels(draws, users, **channel_options)
    p_avg, peak_ratio = (
        jnp.asarray(as_real_array(name, x), downlink.dtype)
        for name, x in (("p_avg", p_avg), ("peak_ratio", peak_ratio))
    )
    unlimited = peak_ratio == jnp.inf
    return Network(
        downlink=downlink,
        uplink=uplink,
        p_avg=p_avg,
        p_peak=jnp.where(unlimited, jnp.inf, p_avg * jnp.where(unlimited, 1, peak_ratio)),
        noise=noise,
        efficiency=efficiency,
        snr_gap=snr_gap,
        si=si,
        weights=weights,
    ).astype(downlink.dtype)
