"""What several recipes share."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._physics.network import Network


def gains(network: Network, *reads: str) -> tuple[Array, Array]:
    """Each user's joules harvested per joule radiated, and its SNR per watt sent."""
    if ignored := [x for x in network.optional_fields if x not in reads]:
        raise ValueError(f"this recipe would ignore the network's {', '.join(ignored)}")
    return network.efficiency * network.downlink, network.uplink / (network.snr_gap * network.noise)


def radiate(m: Any, network: Network, time: Array) -> Array:
    """The energy that the access point radiates in ``time``, within both of its limits."""
    energy = m.variable("energy", jnp.shape(time))
    m.require("p_avg", energy.mean(), at_most=network.p_avg)
    m.require("p_peak", energy, at_most=network.p_peak * time)
    return energy


def given_or(field: Any, default: Any) -> Any:
    return default if field is None else field
