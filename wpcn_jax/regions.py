"""The boundary of the set of rates that the users can have at once."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._core.arguments import as_count, as_real_array
from ._core.host import expecting_nans, to_jax
from ._core.masking import masked
from ._core.status import PROTOCOLS, check_choice
from ._core.summaries import Summarised, draw_axes, frame
from ._models.solve import solve
from ._physics.network import Network, as_network, common_batch
from ._physics.solution import Solution

if TYPE_CHECKING:
    import pandas

__all__ = ["RateRegion", "rate_region"]

TRACES = ("profiles", "weights")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RateRegion(Summarised):
    """N points on the boundary of each draw's rate region.

    Attributes:
        rates: ``(..., N, K)`` achievable rates in bit/s/Hz.
        directions: ``(..., N, K)`` the profile or the weights behind each point, summing to 1.
        solution: ``(..., N)`` the allocation and certificate of each point. For a profile d,
            ``rates`` is ``value·d`` and nothing beyond ``upper_bound·d`` is achievable. For
            weights d, no achievable rates R have d·R above ``upper_bound``.
    """

    rates: Array
    directions: Array
    solution: Solution

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each point of each draw."""
        shape = self.rates.shape[:-1]
        arrays = {"rates": self.rates, "directions": self.directions}
        table = frame(arrays, shape, (*draw_axes(len(shape) - 1), "point"))
        return table.assign(status=self.solution.to_frame()["status"].to_numpy())


def _boundary(
    network: Network, directions: Array, protocol: str, trace: str, tol: float | None
) -> RateRegion:
    directions = directions / directions.sum(-1, keepdims=True)
    stacked = network[..., None]
    if trace == "weights":
        best = solve(stacked.replace(weights=directions), protocol, tol=tol)
        rates = best.rates
    else:
        idle = directions == 0
        weights = jnp.where(idle, 0, 1 / jnp.where(idle, 1, directions))
        best = solve(stacked.replace(weights=weights), protocol, objective="max-min", tol=tol)
        rates = masked(jnp.multiply, best.value[..., None], directions)
    return RateRegion(
        rates=rates, directions=jnp.broadcast_to(directions, rates.shape), solution=best
    )


@functools.partial(jax.jit, static_argnames="trace")
def _two_user_directions(network: Network, position: Array, trace: str) -> Array:
    """Directions from user 1 alone (``position`` 0) to user 2 alone (1), scaled to their rates."""
    n = jax.lax.stop_gradient(network)
    scale = jnp.minimum(n.p_avg, n.p_peak) / n.noise / n.snr_gap
    gain = n.downlink if n.antennas is None else n.downlink * (abs(n.antennas) ** 2).sum(-1)
    reach = jnp.log1p(scale[..., None] * gain * n.uplink * n.efficiency)
    reach = jnp.where(((reach > 0) & (reach < jnp.inf)).all(-1, keepdims=True), reach, 1)
    reach = reach if trace == "profiles" else reach[..., ::-1]
    blend = jnp.stack([1 - position, position], -1)
    return jnp.broadcast_to(blend, (*reach.shape[:-1], *blend.shape[-2:])) * reach[..., None, :]


@jax.jit
def _spread(position: Array, rates: Array) -> Array:
    """New positions whose points lie about evenly along the boundary that ``rates`` samples."""
    rates = jnp.nan_to_num(jax.lax.stop_gradient(rates))
    tiny = jnp.finfo(rates.dtype).tiny
    unit = rates / jnp.maximum(rates.max(-2, keepdims=True), tiny)
    # The constant keeps the length increasing where many weights give one corner.
    pieces = jnp.linalg.norm(jnp.diff(unit, axis=-2), axis=-1) + 0.1 / position.size
    length = jnp.cumsum(pieces, -1) / pieces.sum(-1, keepdims=True)
    length = jnp.concatenate([jnp.zeros_like(length[..., :1]), length], -1)
    moved = jnp.vectorize(lambda x: jnp.interp(position, x, position), signature="(n)->(n)")(length)
    return moved.at[..., 0].set(0).at[..., -1].set(1)


def _checked_directions(network: Network, directions: Any) -> Array:
    given = as_real_array("directions", directions)
    if given.ndim < 2 or given.shape[-1] != network.num_users:
        raise ValueError(
            f"directions has shape {given.shape}; it needs one row per point and one column per "
            f"user, (N, {network.num_users})"
        )
    if not isinstance(given, jax.core.Tracer):
        known = np.asarray(given)
        if not (np.isfinite(known).all() and (known >= 0).all() and known.any(-1).all()):
            raise ValueError("directions must be finite and at least 0, with no row all zero")
    common_batch(network, "directions", given.shape[:-2])
    return to_jax(given, network.dtype)


@expecting_nans()
def rate_region(
    network: Network,
    protocol: str = "fd",
    *,
    trace: str = "profiles",
    points: int = 64,
    directions: Any = None,
    tol: float | None = None,
) -> RateRegion:
    """Certified points on the boundary of the rate region. ``network.weights`` plays no part.

    With finite self-interference the ``"fd"`` region need not be convex. Profiles then trace the
    region itself, while weights reach only the points that it shares with its convex hull.

    Args:
        network: one draw or a batch.
        protocol: ``"fd"``, ``"hd"`` or ``"split"``.
        trace: ``"profiles"`` goes as far as possible along each direction; ``"weights"``
            maximises the sum rate weighted by it.
        points: for two users, how many points to spread from user 1 alone to user 2 alone.
        directions: ``(..., N, K)`` profiles or weights, in place of ``points``. Any K other than
            2 needs them.
        tol: the relative gap to certify, as in ``solve``.
    """
    network = as_network(network)
    check_choice("protocol", protocol, PROTOCOLS)
    check_choice("trace", trace, TRACES)
    if directions is not None:
        return _boundary(network, _checked_directions(network, directions), protocol, trace, tol)
    if network.num_users != 2:
        raise ValueError(
            f"the network has {network.num_users} users; give directions of shape "
            f"(N, {network.num_users}), which are chosen for you only with two users"
        )
    points = as_count("points", points, 2)

    def at(position: Array) -> RateRegion:
        chosen = _two_user_directions(network, position, trace)
        return _boundary(network, chosen, protocol, trace, tol)

    position = jnp.asarray(np.linspace(0, 1, points), network.dtype)
    return at(_spread(position, at(position).rates))
