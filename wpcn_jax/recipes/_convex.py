"""Convex models in real variables."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._physics.links import link_energy, link_rate
from .._physics.network import Network
from ._parts import gains, given_or, radiate


def noma(m: Any, network: Network) -> Array:
    """Maximise the weighted sum rate when all users send at once, after harvesting.

    The receiver cancels each user that it has decoded, and decodes the heaviest last. The prices of
    "harvest" run from the heaviest user to the lightest; "sent" and "rates" are in the usual order.
    It reads ``p_avg``, ``p_peak``, ``weights``, ``circuit_power`` and ``stored_energy``.
    """
    order = jnp.argsort(-network.weights)
    users = jax.tree.map(lambda x: x[order] if x.ndim else x, network)
    harvest, gain = gains(users, "circuit_power", "stored_energy")
    tau, sent = m.variable("tau", 2), m.variable("sent_by_weight", users.num_users)
    m.require("block", tau.sum(), at_most=1)
    available = harvest * radiate(m, users, tau[0]) + given_or(users.stored_energy, 0)
    m.require("harvest", sent + given_or(users.circuit_power, 0) * tau[1], at_most=available)
    together, back = link_rate(tau[1], jnp.cumsum(gain * sent)), jnp.argsort(order)
    m.report("sent", sent[back])
    m.report("rates", jnp.diff(together, prepend=0)[back])
    return -jnp.diff(users.weights, append=0) @ together


def energy_efficiency(
    m: Any,
    network: Network,
    *,
    least_rate: Any = 0.5,
    station_power: Any = 0.5,
    amplifier: Any = 0.9,
) -> Array:
    """Maximise the bits per hertz and joule, with a sum rate of at least ``least_rate``.

    The access point draws ``station_power`` while it is on, and its amplifier and the users' turn
    the share ``amplifier`` of their power into waves. What the users harvest is not lost.
    It reads ``p_avg``, ``p_peak``, ``weights``, ``circuit_power`` and ``stored_energy``.
    """
    harvest, gain = gains(network, "circuit_power", "stored_energy")
    tau, sent = m.variable("tau", network.num_users + 1), m.variable("sent", network.num_users)
    m.require("block", tau.sum(), at_most=1)
    energy = radiate(m, network, tau[0])
    spent = sent / amplifier + given_or(network.circuit_power, 0) * tau[1:]
    m.require("harvest", spent, at_most=harvest * energy + given_or(network.stored_energy, 0))
    rates = m.report("rates", link_rate(tau[1:], gain * sent))
    m.require("least_rate", rates.sum(), at_least=least_rate)
    drawn = (1 / amplifier - harvest.sum()) * energy + station_power * tau.sum() + spent.sum()
    return network.weights @ rates / m.report("drawn", drawn)


def batteries(m: Any, network: Network, *, fading: Any = None, capacity: Any = 1e-4) -> Array:
    """Maximise the mean weighted sum rate over several blocks, with a battery at each user.

    ``fading`` is ``(blocks, K)``, and multiplies both gains in each block; by default six blocks in
    which the users' channels peak in turn. A battery holds ``capacity`` joules at the end of a
    block, and starts with ``stored_energy``. ``p_avg`` limits the mean over all blocks.
    It reads ``p_avg``, ``p_peak``, ``weights`` and ``stored_energy``.
    """
    (harvest, gain), users = gains(network, "stored_energy"), network.num_users
    if fading is None:
        turn = jnp.linspace(0, 1, 6, False)[:, None] - jnp.linspace(0, 1, users, False)[None]
        fading = 1 + 0.9 * jnp.cos(2 * jnp.pi * turn)
    fading = jnp.asarray(fading, network.dtype)
    tau = m.variable("tau", (len(fading), users + 1))
    sent, charge = (
        m.variable("sent", fading.shape),
        m.variable("charge", fading.shape, upper=capacity),
    )
    m.require("block", tau.sum(1), at_most=1)
    harvested = fading * jnp.outer(radiate(m, network, tau[:, 0]), harvest)
    before = jnp.vstack([given_or(network.stored_energy, jnp.zeros_like(gain)), charge[:-1]])
    m.require("battery", charge + sent, at_most=before + harvested)  # The rest overflows.
    rates = m.report("rates", link_rate(tau[:, 1:], fading * gain[None] * sent))
    return rates.mean(0) @ network.weights


def least_time(m: Any, network: Network, *, demand: Any = 1.0) -> Array:
    """Minimise the seconds in which each user sends ``demand`` bits per hertz.

    Here the access point radiates ``p_avg`` throughout and cancels all of it, so a user harvests
    until its turn comes. It reads ``p_avg``.
    """
    harvest, gain = gains(network)
    tau = m.variable("tau", network.num_users + 1)
    sent = m.report("sent", harvest * network.p_avg * jnp.cumsum(tau)[:-1])
    m.require("demand", link_rate(tau[1:], gain * sent), at_least=demand)
    return tau.sum()


def backscatter(m: Any, network: Network, *, reflected_rate: Any = 0.5) -> Array:
    """Maximise the weighted sum rate of users who may also reflect the carrier, one at a time.

    A user that reflects sends ``reflected_rate`` bit/s/Hz, and harvests nothing meanwhile. The
    carrier is on at ``p_peak``, which must be finite. It reads ``p_avg``, ``p_peak``, ``weights``
    and ``circuit_power``.
    """
    (harvest, gain), users = gains(network, "circuit_power"), network.num_users
    tau, reflect = m.variable("tau", users + 1), m.variable("reflect", users)
    sent = m.variable("sent", users)
    m.require("block", tau.sum(), at_most=1)
    m.require("p_avg", network.p_peak * tau[0], at_most=network.p_avg)
    m.require("carrier", reflect.sum(), at_most=tau[0])
    harvested = harvest * network.p_peak * (tau[0] - reflect)
    m.require("harvest", sent + given_or(network.circuit_power, 0) * tau[1:], at_most=harvested)
    rates = m.report("rates", reflected_rate * reflect + link_rate(tau[1:], gain * sent))
    return network.weights @ rates


def cooperation(m: Any, network: Network, *, between: Any = 1e-4) -> Array:
    """Maximise the lower weighted rate of two users, of whom the second relays for the first.

    The slots are for energy, the first user, its relayed data and the second user's own. The power
    gain from one to the other is ``between``. It reads ``p_avg``, ``p_peak`` and ``weights``.
    """
    if network.num_users != 2:
        raise ValueError(f"cooperation is for two users; the network has {network.num_users}")
    harvest, gain = gains(network)
    tau, sent = m.variable("tau", 4), m.variable("sent", 3)
    m.require("block", tau.sum(), at_most=1)
    spent = jnp.stack([sent[0], sent[1] + sent[2]])
    m.require("harvest", spent, at_most=harvest * radiate(m, network, tau[0]))
    direct, relayed, own = link_rate(tau[1:], jnp.stack([gain[0], gain[1], gain[1]]) * sent)
    heard = link_rate(tau[1], between / (network.snr_gap * network.noise) * sent[0])
    rates = m.report("rates", jnp.stack([jnp.minimum(heard, direct + relayed), own]))
    return jnp.min(network.weights * rates)


def beacons(m: Any, network: Network, *, reach: Any = None) -> Array:
    """Maximise the weighted sum rate when several beacons share the budget ``p_avg``.

    ``reach`` is ``(beacons, K)``: each one's gain to each user, as a multiple of ``downlink``.
    By default there are three, each nearest to a third of the users. Each radiates at most
    ``p_peak``. It reads ``p_avg``, ``p_peak`` and ``weights``.
    """
    (harvest, gain), users = gains(network), network.num_users
    if reach is None:
        reach = jnp.where(jnp.arange(3)[:, None] == jnp.arange(users)[None] % 3, 4.0, 0.25)
    reach = jnp.asarray(reach, network.dtype)
    tau, energy = m.variable("tau", users + 1), m.variable("energy", len(reach))
    m.require("block", tau.sum(), at_most=1)
    m.require("p_avg", energy.sum(), at_most=network.p_avg)
    m.require("p_peak", energy, at_most=network.p_peak * tau[0])
    sent = m.report("sent", harvest * (energy @ reach))
    return network.weights @ m.report("rates", link_rate(tau[1:], gain * sent))


def offloading_energy(
    m: Any,
    network: Network,
    *,
    bits: Any = 1e5,
    cycles_per_bit: Any = 1e3,
    capacitance: Any = 1e-28,
    bandwidth: Any = 2e6,
    deadline: Any = 0.1,
    server_cycles: Any = 3e8,
) -> Array:
    """Minimise the users' weighted joules to compute ``bits`` each within ``deadline`` seconds.

    A user computes some bits itself and sends the others, in turn, to a server that has
    ``server_cycles`` for all. It reads ``weights``.
    """
    gain, users = network.uplink / (network.snr_gap * network.noise), network.num_users
    gains(network)
    time, offloaded = m.variable("time", users), m.variable("offloaded", users, upper=bits)
    m.require("deadline", time.sum(), at_most=deadline)
    m.require("server", (cycles_per_bit * offloaded).sum(), at_most=server_cycles)
    computing = capacitance * (cycles_per_bit * (bits - offloaded)) ** 3 / deadline**2
    sending = link_energy(time, offloaded / bandwidth) / gain
    return network.weights @ m.report("joules", computing + sending)
