"""Networks with the settings of published simulations."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._core.arguments import as_real_array
from .._core.units import db_to_linear
from .._physics import droo_constants
from .._physics.network import Network
from .._physics.rates import self_interference
from ._channels import channels
from ._inputs import check_broadcast, converter, evaluated


def paper_si(loopback_db: Any) -> Any:
    """γ for a loopback gain φ in decibels, with the paper's ε = β = −60 dB."""
    return self_interference(db_to_linear(loopback_db), 1e-6, 1e-6)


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
    given = as_real_array("p_avg", p_avg), as_real_array("peak_ratio", peak_ratio)
    check_broadcast(
        {"p_avg": given[0], "peak_ratio": given[1]},
        "; to sweep over both, add an axis, as in p_avg[:, None]",
    )
    xp, convert = converter(given, downlink.dtype)
    p_avg, peak_ratio = map(convert, given)
    unlimited = peak_ratio == jnp.inf
    p_peak = evaluated(xp.multiply, p_avg, xp.where(unlimited, 1, peak_ratio))
    return Network(
        downlink=downlink,
        uplink=uplink,
        p_avg=p_avg,
        p_peak=xp.where(unlimited, np.inf, p_peak),
        noise=noise,
        efficiency=efficiency,
        snr_gap=snr_gap,
        si=si,
        weights=weights,
    ).astype(downlink.dtype)


def droo(draws: int, users: int | None = None, **channel_options: Any) -> Network:
    """A ``Network`` of seeded draws like DROO's, for ``offloading.solve`` with ``overhead=1.1``.

    Users lie 2.5 to 5.2 m from an access point of 3 W, and both links have the same Rayleigh
    fading. Keywords go to ``channels``; change any other field with ``replace``.
    """
    options = {
        "distance_range": (2.5, 5.2),
        "path_loss_exponent": droo_constants.PATH_LOSS_EXPONENT,
        "reference_gain": droo_constants.REFERENCE_GAIN,
        "reciprocal": True,
    }
    downlink, uplink = channels(draws, users, **(options | channel_options))
    weights = droo_constants.weights(downlink.shape[-1])
    return Network(downlink=downlink, uplink=uplink, weights=weights, **droo_constants.NETWORK)
