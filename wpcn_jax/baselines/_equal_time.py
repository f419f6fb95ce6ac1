"""The naive baseline, which ignores the channels."""

import jax.numpy as jnp

from .._core.status import PROTOCOLS, check_choice
from .._physics.network import Network
from .._physics.solution import Solution, score
from ._draw import baseline, fault_of


@baseline("protocol")
def equal_time(network: Network, protocol: str = "fd") -> Solution:
    """Slot 0 and the slot of each user with a positive weight are equally long.

    The power is constant and as high as the limits allow: over the whole block in full duplex,
    and over slot 0 under ``"hd"``.
    """
    check_choice("protocol", protocol, PROTOCOLS)
    first = jnp.ones_like(network.weights[..., :1])
    slots = jnp.concatenate([first, (network.weights > 0).astype(network.dtype)], -1)
    tau = slots / slots.sum(-1, keepdims=True)
    on = tau.at[..., 1:].set(0) if protocol == "hd" else tau
    power = jnp.minimum(network.p_avg / on.sum(-1), network.p_peak)
    return score(network, tau, on * power[..., None], protocol, fault_of(network, protocol))
