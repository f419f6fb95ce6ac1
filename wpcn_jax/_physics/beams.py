"""From a covariance to the beams that radiate it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arguments import as_complex_array, as_real_array, complex_of
from .._core.broadcasting import common_dtype
from .._core.host import copy_to_jax, expecting_nans, numpy_will_do, own_copy, to_jax

SAME_POWER = 0.5
"""Powers that differ by less than eps to this power of the strongest are taken as equal."""
UNSOUND = 0.5
"""A matrix is no covariance if it misses being one by eps to this power of its largest entry."""


class Beams(NamedTuple):
    """Orthogonal beams, the strongest first. Each carries a signal of its own.

    Attributes:
        vectors: ``(..., M, M)`` one beam in each row, of length 1, whose largest entry is real and
            positive. A user receives |hᴴv|² of each watt in the beam v.
        powers: ``(..., M)`` in watts; means over the block, or with ``tau`` over the slot.
    """

    vectors: Array
    powers: Array


def _eigen(xp: Any, covariance: Any) -> tuple[Any, Any]:
    """The powers, and the beams as columns. NaN for what is no covariance."""
    finite = xp.isfinite(covariance).all((-2, -1), keepdims=True)
    covariance = xp.where(finite, covariance, 0)
    powers, vectors = (x[..., ::-1] for x in xp.linalg.eigh(covariance))
    allowed = float(xp.finfo(powers.dtype).eps) ** UNSOUND * abs(covariance).max((-2, -1))
    skew = abs(covariance - covariance.conj().swapaxes(-2, -1)).max((-2, -1))
    sound = (finite[..., 0, 0] & (skew <= allowed) & (powers[..., -1] >= -allowed))[..., None]
    powers = xp.where(sound, xp.maximum(powers, 0), xp.nan)
    return powers, xp.where(sound[..., None], vectors, xp.nan)


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")


@jax.custom_jvp
def _traced_eigen(covariance: Array) -> tuple[Array, Array]:
    return _eigen(jnp, covariance)


@_traced_eigen.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """JAX's own rule divides by the differences of the powers, and most of those are 0."""
    found = _traced_eigen(*primals)
    powers, vectors = (jnp.where(jnp.isnan(x), 0, x) for x in found)
    moved = _product(vectors.conj().swapaxes(-2, -1), _product(tangents[0], vectors))
    apart = powers[..., None, :] - powers[..., None]
    same = abs(apart) <= float(jnp.finfo(apart.dtype).eps) ** SAME_POWER * powers[..., None, :1]
    turn = jnp.where(same, 0, 1 / jnp.where(same, 1, apart)).astype(moved.dtype)
    return found, (moved.diagonal(0, -2, -1).real, _product(vectors, moved * turn))


def _as_beams(xp: Any, powers: Any, columns: Any, tau: Any) -> Beams:
    # NaNs are put back last, so that they reach no derivative.
    unknown = xp.isnan(powers)
    powers, vectors = xp.where(unknown, 0, powers), xp.where(unknown[..., None], 1, columns)
    vectors = vectors.swapaxes(-2, -1)
    # Entries that are equal but for rounding, as a steered beam's are, must not take turns.
    size = abs(vectors)
    nearly = 1 - float(xp.finfo(size.dtype).eps) ** SAME_POWER
    first = (size >= nearly * size.max(-1, keepdims=True)).argmax(-1, keepdims=True)
    largest = xp.take_along_axis(vectors, first, -1)
    vectors = vectors * (largest.conj() / abs(largest).astype(largest.dtype))
    vectors = xp.where(unknown[..., None], xp.nan, vectors)
    if tau is not None:
        tau = tau.reshape(*[1] * (powers.ndim - 1 - tau.ndim), *tau.shape, 1)
        least = float(xp.finfo(size.dtype).eps) ** SAME_POWER * powers[..., :1]
        impulse = xp.where(powers > least, xp.inf, xp.zeros_like(powers))
        powers = xp.where(tau > 0, powers / xp.where(tau > 0, tau, 1), impulse)
        unknown = unknown | ~(tau >= 0)
    return Beams(vectors, xp.where(unknown, xp.nan, powers))


@jax.jit
def _traced_beams(covariance: Array, tau: Array | None) -> Beams:
    return _as_beams(jnp, *_traced_eigen(covariance), tau)


@expecting_nans()
def beams(covariance: Any, tau: Any = None) -> Beams:
    """The beams v and powers p for which the covariance is Σ p·vvᴴ.

    Derivatives are finite everywhere, and exact for a beam whose power no other shares.

    Args:
        covariance: ``(..., M, M)``, such as ``Solution.covariance``. A matrix that is not Hermitian
            and positive semidefinite gives NaN.
        tau: ``(...)`` the share of the block for which each is radiated, such as ``Solution.tau``.
            The beams of an impulse then have the power ``inf``.
    """
    if covariance is None:
        raise TypeError("covariance is None; only a network with antennas gives a solution one")
    array = as_complex_array("covariance", covariance)
    if array.ndim < 2 or array.shape[-1] != array.shape[-2] or array.shape[-1] == 0:
        raise ValueError(f"covariance must have the shape (..., M, M); got {array.shape}")
    dtype = common_dtype([covariance], [array])
    if tau is not None:
        tau = as_real_array("tau", tau)
        if tau.shape != array.shape[array.ndim - 2 - tau.ndim : -2]:
            raise ValueError(
                f"tau has shape {tau.shape}; it needs one entry per covariance, {array.shape[:-2]}"
            )
    if not numpy_will_do([array, tau]):
        tau = None if tau is None else to_jax(tau, dtype)
        return _traced_beams(to_jax(array, complex_of(dtype)), tau)
    tau = None if tau is None else own_copy(tau, tau.shape, dtype)
    found = _as_beams(np, *_eigen(np, own_copy(array, array.shape, complex_of(dtype))), tau)
    return Beams(*(copy_to_jax(x, x.shape, x.dtype) for x in found))
