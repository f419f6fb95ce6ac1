"""Euclidean projections onto the feasible set and onto its two slices."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arguments import as_real_array
from .._core.broadcasting import common_dtype
from .._core.host import expecting_nans, to_jax
from .._core.status import PROTOCOLS, check_choice
from .._physics.network import Network, as_network
from .._physics.rates import as_allocation
from ._feasible import (
    energy_caps,
    map_draws,
    power_limits,
    stack_rows,
    to_allocation,
    to_point,
    wedges_for,
    with_slope_of,
)
from ._nearest import nearest


@expecting_nans()
def project(network: Network, tau: Any, energy: Any, protocol: str = "fd") -> tuple[Array, Array]:
    """The feasible ``(tau, energy)`` nearest to the given one, with energy in units of ``p_avg``.

    Feasible means τ ≥ 0, Σ τ ≤ 1, 0 ≤ E ≤ ``p_peak``·τ and Σ E ≤ ``p_avg``; under ``"hd"`` only
    slot 0 has energy. It is differentiable in ``tau``, ``energy`` and both power limits.

    Args:
        network: the draws; their batch axes broadcast with those of ``tau`` and ``energy``.
        tau: ``(..., K+1)`` any finite numbers.
        energy: ``(..., K+1)`` any finite numbers, in watts.
        protocol: ``"fd"``, ``"hd"`` or ``"split"``.

    Returns:
        Two ``(..., K+1)`` arrays. An invalid draw, or one with a non-finite entry, is NaN.
    """
    check_choice("protocol", protocol, PROTOCOLS)
    network = as_network(network)
    return _project(network, *as_allocation(network, tau, energy), protocol)


@expecting_nans()
def project_energy(network: Network, tau: Any, energy: Any, protocol: str = "fd") -> Array:
    """The ``(..., K+1)`` energy nearest to ``energy`` that is feasible at the given ``tau``.

    That is 0 ≤ E ≤ ``p_peak``·τ and Σ E ≤ ``p_avg``. A negative share counts as 0. Arguments,
    derivatives and invalid draws are as in ``project``.
    """
    check_choice("protocol", protocol, PROTOCOLS)
    network = as_network(network)
    return _project_energy(network, *as_allocation(network, tau, energy), protocol)


def project_time(tau: Any, *, fill: bool = False) -> Array:
    """The shares nearest to ``tau`` along its last axis with τ ≥ 0 and Σ τ ≤ 1.

    With ``fill`` they sum to exactly 1. A row with a non-finite entry is NaN.
    """
    tau = as_real_array("tau", tau)
    if tau.ndim == 0 or tau.shape[-1] == 0:
        raise ValueError(f"tau needs a last axis with one entry per slot; got shape {tau.shape}")
    half = jnp.issubdtype(tau.dtype, jnp.floating) and tau.dtype.itemsize == 2
    dtype = tau.dtype.type if half else common_dtype([tau], [tau])
    return _project_time(to_jax(tau, dtype), bool(fill))


@functools.partial(jax.jit, static_argnums=3)
def _project(network: Network, tau: Array, energy: Array, protocol: str) -> tuple[Array, Array]:
    def one(draw: Network, rows: Array) -> tuple[Array, Array]:
        wedges = wedges_for(draw.p_avg, power_limits(draw, protocol))
        return to_allocation(draw, nearest(wedges, to_point(draw, *rows)))

    return map_draws(one, network, "the allocation", stack_rows(tau, energy))


@functools.partial(jax.jit, static_argnums=3)
def _project_energy(network: Network, tau: Array, energy: Array, protocol: str) -> Array:
    def one(draw: Network, rows: Array) -> Array:
        shares, target = to_point(draw, *rows)
        wedges = wedges_for(draw.p_avg, power_limits(draw, protocol))
        caps = energy_caps(wedges, jnp.where(shares < 0, 0, shares))
        return _onto_capped_simplex(target, caps, fill=False) * draw.p_avg

    return map_draws(one, network, "the allocation", stack_rows(tau, energy))


@functools.partial(jax.jit, static_argnums=1)
def _project_time(tau: Array, fill: bool) -> Array:
    def one(row: Array) -> Array:
        valid = jnp.isfinite(row).all()
        shares = _onto_capped_simplex(jnp.where(valid, row, 0), jnp.full_like(row, 2), fill)
        return jnp.where(valid, shares, jnp.nan)

    return jnp.vectorize(one, signature="(n)->(n)")(tau)


def _bracket(target: Array, caps: Array, corners: Array) -> tuple[Array, Array]:
    """The two neighbouring corners between which a shift brings the clipped total to 1."""
    corners = jnp.sort(corners)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low + high) // 2
        over = jnp.clip(target - corners[middle], 0, caps).sum() >= 1
        return jnp.where(over, middle, low), jnp.where(over, high, middle)

    first = jnp.zeros_like(corners[0], jnp.int32)
    ends = jax.lax.fori_loop(0, corners.size.bit_length(), halve, (first, first + corners.size - 1))
    return corners[ends[0]], corners[ends[1]]


def _onto_capped_simplex(target: Array, caps: Array, fill: bool) -> Array:
    """The projection onto 0 ≤ x ≤ ``caps`` with Σ x ≤ 1, or with Σ x = 1 under ``fill``."""
    fixed, fixed_caps = jax.lax.stop_gradient((target, caps))
    binding = fill | (jnp.clip(fixed, 0, fixed_caps).sum() > 1)
    # Measuring from the smallest entry that stays positive keeps the digits of large targets.
    pivot = _bracket(fixed, fixed_caps, jnp.append(fixed, -jnp.inf))[1]
    shifted = target - jnp.where(binding, pivot, 0)
    fixed = jax.lax.stop_gradient(shifted)
    low, high = _bracket(fixed, fixed_caps, jnp.concatenate([fixed, fixed - fixed_caps]))
    # Halfway between the corners, rounding cannot put an entry on the wrong side of one.
    between = jnp.where(binding, low / 2 + high / 2, 0)
    full = fixed - fixed_caps > between
    free = ~full & (fixed > between)
    total = jnp.where(free, shifted, jnp.where(full, caps, 0)).sum()
    shift = jnp.where(binding, (total - 1) / jnp.maximum(free.sum(dtype=target.dtype), 1), 0)
    smooth = jnp.where(free, shifted - shift, jnp.where(full, caps, 0))
    clipped = jnp.clip(jax.lax.stop_gradient(smooth), 0, fixed_caps)
    return with_slope_of(clipped / jnp.maximum(clipped.sum(), 1), smooth)
