"""The methods that radiate in slot 0 only: Lemma 4.1, Proposition 4.1 and Corollary 3.1."""

import jax.numpy as jnp
from jax import Array

from .._physics.network import Network
from .._physics.solution import Solution
from ._draw import Allocation, Draw, baseline, run, with_first
from ._search import bisect_price, log_sinr


def time_per_energy(draw: Draw, price: Array) -> Array:
    """α/z: the time that each user takes per unit of energy heard, at this price of time."""
    sinr = jnp.expm1(log_sinr(price / draw.weight))
    return draw.snr / jnp.maximum(sinr, jnp.finfo(sinr.dtype).tiny)


def _shares(time: Array) -> Array:
    return time / jnp.maximum(time.sum(), jnp.finfo(time.dtype).tiny)


def _fixed_power(draw: Draw, power: Array) -> Allocation:
    """(51) to (54)."""

    def too_low(price: Array) -> Array:
        decay = jnp.exp(-log_sinr(price / draw.weight))
        return price < power * (draw.weight * draw.snr * decay).sum()

    price = bisect_price(too_low, jnp.log1p(power * draw.snr.sum()))
    tau = _shares(with_first(1, power * time_per_energy(draw, price)))
    return tau, with_first(power * tau[0], jnp.zeros_like(draw.snr))


def whole_budget(draw: Draw) -> Allocation:
    """(57) and (58), which become (35) without a peak limit."""
    left = 1 - 1 / draw.peak
    high = jnp.log1p(draw.snr.sum() / jnp.maximum(left, jnp.finfo(left.dtype).eps))
    price = bisect_price(lambda price: time_per_energy(draw, price).sum() > left, high)
    tau = with_first(1 / draw.peak, left * _shares(time_per_energy(draw, price)))
    return tau, with_first(1, jnp.zeros_like(draw.snr))


def _best_half_duplex(draw: Draw) -> Allocation:
    """(55) and (56)."""
    limited = draw.peak < jnp.inf
    tau, energy = _fixed_power(draw, jnp.where(limited, draw.peak, 1))
    affordable = limited & (energy[0] <= 1)
    capped_tau, capped_energy = whole_budget(draw)
    return jnp.where(affordable, tau, capped_tau), jnp.where(affordable, energy, capped_energy)


@baseline()
def half_duplex(network: Network) -> Solution:
    """Proposition 4.1: harvest at peak power, then transmit. It is optimal for ``"hd"``."""
    return run(_best_half_duplex, network, "hd")


@baseline()
def half_duplex_fixed_power(network: Network) -> Solution:
    """Lemma 4.1: the best half-duplex times when slot 0 radiates at min(``p_avg``, ``p_peak``).

    The lemma ignores the average limit, so it runs at the highest power that meets that limit
    whatever the length of slot 0. With ``p_avg ≥ p_peak`` this is (P6) as printed.
    """
    return run(lambda draw: _fixed_power(draw, jnp.ones_like(draw.peak)), network, "hd")


@baseline()
def unlimited_peak(network: Network) -> Solution:
    """Corollary 3.1: all energy in one impulse, then TDMA. It is optimal for ``p_peak = inf``.

    Under a finite ``p_peak`` the impulse is stretched to ``p_avg / p_peak`` of the block, which
    leaves the users nothing once ``p_peak ≤ p_avg``.
    """
    return run(whole_budget, network, "fd")
