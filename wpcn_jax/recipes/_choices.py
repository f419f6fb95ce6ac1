"""Models in which each user either computes or offloads.

What a user can do in one mode is scaled by that mode's binary. This perspective form is the
tightest convex relaxation of one user's choice, and keeps the tree small.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._physics.links import link_rate, perspective
from .._physics.network import Network
from ._parts import gains, given_or

MEGA = 1e6


def queued_offloading(
    m: Any,
    network: Network,
    *,
    queue: Any = 5.0,
    energy_queue: Any = 100.0,
    penalty: Any = 20.0,
    bandwidth: Any = 2e6,
    overhead: Any = 1.1,
    cycles_per_bit: Any = 100.0,
    capacitance: Any = 1e-26,
    max_frequency: Any = 3e8,
) -> Array:
    """Maximise Σ (Q + V·ω)·R − Y·e over one frame of LyDROO, with R ≤ Q.

    Q is ``queue`` and R is "rates", both in megabits; e is "joules", Y is ``energy_queue`` and V is
    ``penalty``. The other constants are those of ``offloading.solve``. It reads ``weights`` and
    ``max_transmit_power``, which is 0.1 W if absent. Nothing is harvested.
    """
    (_, gain), users = gains(network, "max_transmit_power"), network.num_users
    offload = m.binary("offload", users)
    tau, sent = m.variable("tau", users), m.variable("sent", users)
    computed, offloaded = m.variable("computed", users), m.variable("offloaded", users)
    m.require("block", tau.sum(), at_most=1)
    m.require("mode", tau, at_most=offload)
    m.require("power", sent, at_most=given_or(network.max_transmit_power, 0.1) * tau)
    m.require("link", offloaded, at_most=bandwidth / overhead / MEGA * link_rate(tau, gain * sent))
    m.require("queue", offloaded, at_most=queue * offload)
    most = jnp.minimum(queue, max_frequency / cycles_per_bit / MEGA)
    m.require("processor", computed, at_most=most * (1 - offload))
    cubed = perspective(lambda x: x**3, 1 - offload, computed)
    joules = m.report("joules", capacitance * (MEGA * cycles_per_bit) ** 3 * cubed + sent)
    rates = m.report("rates", computed + offloaded)
    return ((queue + penalty * network.weights) * rates - energy_queue * joules).sum()


def device_offloading(
    m: Any,
    network: Network,
    *,
    objective: str = "max-min",
    bandwidth: Any = 2e6,
    overhead: Any = 1.0,
    cycles_per_bit: Any = 100.0,
    capacitance: Any = 1e-26,
) -> Array:
    """The problem of ``offloading.solve`` with real devices, for "max-min" or "wsr".

    The access point charges at ``p_peak``, which must be finite, so any harvester is certified.
    It reads ``p_avg``, ``p_peak``, ``weights``, ``harvester`` and ``circuit_power``.
    """
    goals: dict[str, Any] = {"max-min": jnp.min, "wsr": jnp.sum}
    if objective not in goals:
        raise ValueError(f"objective must be 'max-min' or 'wsr'; got {objective!r}")
    (_, gain), users = gains(network, "harvester", "circuit_power"), network.num_users
    received = network.downlink * network.p_peak
    watts = network.efficiency * given_or(network.harvester, lambda x: x)(received)
    offload, tau = m.binary("offload", users), m.variable("tau", users + 1)
    to_compute, to_send = m.variable("charging", (2, users))  # Slot 0, in the user's own mode.
    sent = m.variable("sent", users)
    m.require("block", tau.sum(), at_most=1)
    m.require("p_avg", network.p_peak * tau[0], at_most=network.p_avg)
    m.require("charging", to_compute + to_send, at_most=tau[0])
    m.require("computes", to_compute, at_most=1 - offload)
    m.require("sends", to_send + tau[1:], at_most=offload)
    spent = sent + given_or(network.circuit_power, 0) * tau[1:]
    m.require("harvest", spent, at_most=watts * to_send)
    speed = jnp.cbrt(watts / capacitance) / cycles_per_bit
    computed = speed * perspective(jnp.cbrt, 1 - offload, to_compute)
    rates = m.report("rates", computed + bandwidth / overhead * link_rate(tau[1:], gain * sent))
    return goals[objective](network.weights * rates)
