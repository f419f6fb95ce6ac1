"""Models that shape the channel itself. They are not convex, so their optima are local."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._physics.links import link_rate
from .._physics.network import Network
from ._parts import gains, radiate


def flying_access_point(
    m: Any,
    network: Network,
    *,
    positions: Any = None,
    points: int = 40,
    height: Any = 5.0,
    stride: Any = 1.0,
) -> Array:
    """Maximise the least weighted mean rate along a path, with a block at each of its ``points``.

    The points are at most ``stride`` metres apart, at a fixed ``height`` above the users, whose
    ``positions`` are ``(K, 2)``; by default on a circle of 10 m. The network's gains are those from
    straight above, and fall with the distance squared. The access point charges at ``p_avg``, and a
    user's energy balances over the whole flight. It reads ``p_avg`` and ``weights``.
    """
    (harvest, gain), users = gains(network), network.num_users
    if positions is None:
        angles = np.linspace(0, 2 * np.pi, users, endpoint=False)
        positions = 10 * np.stack([np.cos(angles), np.sin(angles)], 1)
    positions = jnp.asarray(positions, network.dtype)
    corners = positions.min(0) - height, positions.max(0) + height
    path = m.variable("path", (points, 2), lower=corners[0], upper=corners[1])
    tau, sent = m.variable("tau", (points, users + 1)), m.variable("sent", (points, users))
    m.require("block", tau.sum(1), at_most=1)
    m.require("speed", (jnp.diff(path, axis=0) ** 2).sum(1), at_most=stride**2)
    near = height**2 / (height**2 + ((path[:, None] - positions[None]) ** 2).sum(2))
    m.require("harvest", sent.sum(0), at_most=harvest * network.p_avg * (tau[:, 0] @ near))
    rates = m.report("rates", link_rate(tau[:, 1:], gain[None] * near * sent).mean(0))
    return jnp.min(network.weights * rates)


def reflecting_surface(m: Any, network: Network, *, cascade: Any = None) -> Array:
    """Maximise the weighted sum rate in half duplex, with one set of phases for the whole block.

    ``cascade`` is ``(K, elements)``: the complex amplitude of the path by way of each element, over
    that of the direct one, in both links. By default a row of 16 elements gives 0.1 each, and sees
    the users spread over 120°. It reads ``p_avg``, ``p_peak`` and ``weights``.
    """
    (harvest, gain), users = gains(network), network.num_users
    if cascade is None:
        sines = np.sin(np.linspace(-np.pi / 3, np.pi / 3, users))
        cascade = 0.1 * np.exp(1j * np.pi * np.outer(sines, np.arange(16)))
    cascade = jnp.asarray(cascade, np.result_type(network.dtype, np.complex64))
    phases = m.variable("phases", cascade.shape[1], lower=-2 * np.pi, upper=2 * np.pi)
    tau = m.variable("tau", users + 1)
    m.require("block", tau.sum(), at_most=1)
    boost = jnp.abs(1 + cascade @ jnp.exp(1j * phases.astype(cascade.dtype))) ** 2
    sent = m.report("sent", harvest * m.report("boost", boost) * radiate(m, network, tau[0]))
    return network.weights @ m.report("rates", link_rate(tau[1:], gain * boost * sent))
