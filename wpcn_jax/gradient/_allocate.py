"""A smooth map from unconstrained parameters onto the feasible set.

With parameters (x, y), powers in units of ``p_avg`` and κ = ``p_peak / p_avg``:

    τ = softmax(x),    1 / P_i = 1 / κ + 1 / (q · exp(y_i)),    q = 1 − Σ τ_i P_i

The unspent share q of the budget is the root of one monotone equation. Every allocation strictly
inside the limits has parameters, and no direction but a common shift of x is flat.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arguments import as_real_array
from .._core.host import expecting_nans, to_jax
from .._core.status import PROTOCOLS, check_choice
from .._optim.roots import Trial, find_root
from .._physics.network import Network, as_network
from ._feasible import (
    Wedges,
    map_draws,
    power_limits,
    to_allocation,
    trim,
    wedges_for,
    with_slope_of,
)

_MOST_STEPS = 200


@expecting_nans()
def allocate(network: Network, params: Any, protocol: str = "fd") -> tuple[Array, Array]:
    """Map any real ``params`` to a feasible ``(tau, energy)``, differentiably.

    ``params[..., 0, :]`` are the logits of the time shares, which sum to 1. ``params[..., 1, :]``
    set each slot's power: far below 0 it is off, and far above 0 it is as high as ``p_peak`` and
    ``p_avg`` allow. Under ``"hd"`` only slot 0's is read.

    Args:
        network: the draws; their batch axes broadcast with those of ``params``.
        params: ``(..., 2, K+1)`` finite numbers.
        protocol: ``"fd"``, ``"hd"`` or ``"split"``.

    Returns:
        Two ``(..., K+1)`` arrays. An invalid draw, or one with a non-finite parameter, is NaN.
    """
    check_choice("protocol", protocol, PROTOCOLS)
    network = as_network(network)
    params = to_jax(as_real_array("params", params), network.dtype)
    if params.shape[-2:] != (2, network.num_users + 1):
        raise ValueError(
            f"params has shape {params.shape}; with {network.num_users} users it must be "
            f"(..., 2, {network.num_users + 1}): time logits, then power logits, slot 0 first"
        )
    return _allocate(network, params, protocol)


@functools.partial(jax.jit, static_argnums=2)
def _allocate(network: Network, params: Array, protocol: str) -> tuple[Array, Array]:
    def one(draw: Network, own: Array) -> tuple[Array, Array]:
        wedges = wedges_for(draw.p_avg, power_limits(draw, protocol))
        return to_allocation(draw, decode(wedges, own))

    return map_draws(one, network, "params", params)


def _log_or(x: Array, otherwise: float) -> Array:
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1)), otherwise)


def _spend(log_unspent: Array, log_wish: Array, log_cap: Array) -> tuple[Array, Array]:
    """Each slot's energy, and its slope in ``log_unspent``."""
    log_energy = log_wish + log_unspent
    capped = log_energy > log_cap
    smaller = jnp.where(capped, log_cap, log_energy)
    odds = jnp.exp(jnp.where(capped, log_cap - log_energy, log_energy - log_cap))
    # Energies at the root are below 1; the limit only keeps the search from overflowing.
    energy = jnp.exp(jnp.minimum(smaller, 30)) / (1 + odds)
    return energy, energy * jnp.where(capped, odds, 1) / (1 + odds)


@jax.custom_jvp
def _log_unspent(log_wish: Array, log_cap: Array) -> Array:
    """ln q, by Newton's method in a bracket."""
    eps = jnp.finfo(log_wish.dtype).eps

    def attempt(root: Array, last: tuple[Array, Array]) -> Trial:
        energy, slopes = _spend(root, log_wish, log_cap)
        excess, slope = energy.sum() + jnp.expm1(root), slopes.sum() + jnp.exp(root)
        # The total is concave in q, so a step in q from below the root never passes it.
        step = jnp.log1p(jnp.maximum(-excess / jnp.maximum(slope, eps**2), eps - 1))
        # Across a plateau Newton's steps do not shrink, and halving is faster.
        creeping = jnp.abs(step) > jnp.maximum(jnp.abs(root - last[0]), 1) / 2
        met = ~(jnp.abs(excess) > 4 * eps)
        done = met | (jnp.abs(step) <= jnp.maximum(eps * jnp.abs(root), eps**0.5))
        found = root, jnp.where(done & ~met, root + step, root)
        return Trial(jnp.where(creeping, jnp.nan, root + step), -excess, done, found)

    # Without the peak limit the energies are a softmax, which leaves the least unspent.
    least = -jnp.logaddexp(jax.nn.logsumexp(log_wish), 0)
    first = least + jnp.inf, least
    return find_root(attempt, least, first, _MOST_STEPS, bracket=(least, eps), linear=True).found[1]


@_log_unspent.defjvp
def _log_unspent_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    root = _log_unspent(*primals)
    energy, slopes = _spend(root, *primals)
    change = (slopes * tangents[0] + (energy - slopes) * tangents[1]).sum()
    # The slope vanishes where slots at their caps spend exactly the budget.
    slope = jnp.maximum(slopes.sum() + jnp.exp(root), jnp.finfo(root.dtype).eps)
    return root, -change / slope


def decode(wedges: Wedges, params: Array) -> Array:
    """The feasible point of one draw that ``(2, K+1)`` parameters stand for."""
    # Stands in for infinity, whose differences would be NaN.
    far = float(jnp.finfo(params.dtype).max) / 16
    params = jnp.clip(params, -far / 16, far / 16)
    log_tau = jax.nn.log_softmax(params[0])
    log_wish = jnp.where(wedges.rise > 0, log_tau + params[1], -far)
    log_cap = log_tau + _log_or(wedges.rise, 0) - _log_or(wedges.run, -far)
    energy = _spend(_log_unspent(log_wish, log_cap), log_wish, log_cap)[0]
    point = jnp.stack([jnp.exp(log_tau), energy])
    return with_slope_of(trim(*jax.lax.stop_gradient((wedges, point))), point)


def encode(wedges: Wedges, point: Array, margin: float) -> Array:
    """Parameters for a feasible point, moved about ``margin`` inside so that they are finite."""
    tau = point[0].at[0].add(jnp.maximum(1 - point[0].sum(0), 0))
    tau = (1 - margin) * tau + margin / len(tau)
    spent = jnp.maximum(point[1].sum(0), margin)
    power = (1 - margin) * point[1] / tau + margin / 2 * spent * wedges.rise
    unspent = jnp.maximum(1 - (tau * power).sum(0), margin / 2)
    load = power * wedges.run / jnp.where(wedges.rise > 0, wedges.rise, 1)
    headroom = jnp.maximum(1 - load, margin / 2)
    return jnp.stack([jnp.log(tau), _log_or(power / (unspent * headroom), 0)])
