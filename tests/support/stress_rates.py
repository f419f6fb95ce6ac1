"""The rates of real devices and of antennas in numpy, for whole batches and over many decades.

``Draw`` in ``device_oracles`` takes one draw and the published formulas, which cancel at faint
inputs. Here a network has one axis of draws, and an allocation may have more axes before it.
"""

import numpy as np
from antenna_oracles import hears
from device_oracles import EXTRAS
from scipy.special import expit

from wpcn_jax.harvesters import Logistic, Rational

GOLDEN = (np.sqrt(5) - 1) / 2


def extras(n):
    """The circuit powers, the stores and the caps, whether or not the network has them."""
    given = zip((getattr(n, name) for name in EXTRAS), (0, 0, np.inf), strict=True)
    return [np.full(n.downlink.shape, float(absent)) if x is None else x for x, absent in given]


def output(n, power):
    """``(..., slots, K)`` watts that each user would store, from ``(..., slots)`` finite powers."""
    x = n.downlink[:, None] * power[..., None]
    if n.harvester is not None:
        x = _rectified(type(n.harvester), x, *(y[:, None] for y in vars(n.harvester).values()))
    return n.efficiency[:, None] * x


def _rectified(kind, x, *parameters):
    if kind is Logistic:
        most, steepness, midpoint = parameters
        return most * expit(steepness * (x - midpoint)) * -np.expm1(-steepness * x)
    if kind is Rational:
        most, half_point = parameters
        return most * x / (x + half_point)
    found, left, low = 0, 0, 0
    for right, high in zip(*(np.moveaxis(y, -1, 0) for y in parameters), strict=True):
        line = (low * (right - x) + high * (x - left)) / (right - left)
        found, left, low = np.where(x >= left, line, found), right, high
    return np.where(x >= left, low, found)


def _harvested(n, tau, energy, covariance, protocol):
    if n.antennas is not None:
        aimed = ((n.antennas.conj()[:, None] @ covariance) * n.antennas[:, None]).sum(-1).real
        gained = (n.efficiency * n.downlink)[:, None] * aimed
    elif n.harvester is None:
        gained = output(n, energy)
    elif protocol == "split":
        peak = n.p_peak[:, None]
        gained = _over(energy, peak)[..., None] * output(n, peak)
    else:
        gained = tau[..., None] * output(n, _over(energy, tau))
    return np.maximum((gained * hears(n)).sum(-2), 0)


def _over(x, y):
    return np.where(y > 0, x / np.where(y > 0, y, 1), 0)


def _time_at_peak(n, tau, energy):
    return np.minimum(_over(energy, n.p_peak[:, None]), tau)


def _thriftiest_snr(circuit):
    """The x that maximises ln(1 + x)/(x + circuit), by Newton's method in ln(1 + x) from above."""
    y = np.minimum(np.sqrt(2 * circuit), 1 + np.log1p(circuit))
    for _ in range(12):
        small = y * y * (1 / 2 + y / 3 + y * y / 8)
        cost = np.where(y < 1e-4, small, y * np.exp(y) - np.expm1(y))
        y = y - _over(cost - circuit, y * np.exp(y))
    return np.expm1(y)


def _sender(n, time, power):
    """Bits as a function of energy, for a user that has ``time`` beside the power ``power``."""
    circuit, _, cap = extras(n)
    cap = np.minimum(cap, 1e200)  # The power in a vanishing slot would overflow.
    gain = n.uplink / (n.snr_gap[:, None] * (n.noise[:, None] + n.si[:, None] * power))
    thriftiest = _over(_thriftiest_snr(gain * circuit), gain)

    def sent(held):
        watts = np.minimum(np.maximum(_over(held, time) - circuit, thriftiest), cap)
        return np.minimum(time, _over(held, watts + circuit)) * np.log1p(gain * watts) / np.log(2)

    return sent


def device_rates(n, tau, energy, covariance, protocol):
    """Each user's best use of its slot. A split slot's energy is shared out by golden section."""
    held, time = extras(n)[1] + _harvested(n, tau, energy, covariance, protocol), tau[..., 1:]
    if protocol != "split":
        return _sender(n, time, _over(energy[..., 1:], time))(held)
    on = _time_at_peak(n, tau, energy)[..., 1:]
    peak = np.where(np.isinf(n.p_peak), 0, n.p_peak)[:, None]
    quiet, loud = _sender(n, time - on, 0), _sender(n, on, peak)

    def rate(part):
        return quiet(held * (1 - part)) + loud(held * part)

    low, high = np.zeros_like(held), np.ones_like(held)
    for _ in range(45):
        left, right = high - GOLDEN * (high - low), low + GOLDEN * (high - low)
        rises = rate(left) < rate(right)
        low, high = np.where(rises, left, low), np.where(rises, high, right)
    return np.maximum(rate(low), rate(high))
