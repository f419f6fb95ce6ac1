"""The recipes with binary choices again, by enumeration in CVXPY, and draws for them.

Each takes one draw of numpy arrays. A choice only switches what counts in the objective, so its
program is the plain convex one and has an interior. The answer is NaN if Clarabel fails on any.
"""

import itertools

import cvxpy as cp
import numpy as np
from twins import _rate
from twins_beams import Optimum, solved

import wpcn_jax as wpcn


def queued_draws(count, users, seed=0, dtype=np.float64):
    """DROO's channels and random queues, as data for ``with_queues``."""
    dice, shape = np.random.default_rng(seed), (count, users)
    return {
        "network": wpcn.scenarios.droo(count, users, seed=seed).astype(dtype),
        "queue": dice.exponential(5, shape).astype(dtype),
        "energy_queue": np.maximum(dice.uniform(-100, 400, shape), 0).astype(dtype),
    }


def with_queues(m, data):
    return wpcn.recipes.queued_offloading(
        m, data["network"], queue=data["queue"], energy_queue=data["energy_queue"]
    )


def device_draws(count, users, seed=0, dtype=np.float64, **fields):
    """DROO's channels, with a logistic harvester, circuits, and a mean power that may bind."""
    dice, network = np.random.default_rng(seed), wpcn.scenarios.droo(count, users, seed=seed)
    given = {
        "harvester": wpcn.harvesters.Logistic(saturation=4e-5, steepness=1e5, midpoint=1e-5),
        "circuit_power": 10 ** dice.uniform(-7, -5, (count, users)),
        "p_avg": dice.uniform(0.2, 1, count) * np.asarray(network.p_peak),
        "weights": dice.uniform(0.5, 2, (count, users)),
    }
    return network.replace(**given | fields).astype(dtype)


def _enumerate(unit, offload, goal, limits, point):
    problem, best = cp.Problem(cp.Maximize(goal), limits), Optimum(-np.inf, {})
    for choice in itertools.product((0.0, 1.0), repeat=offload.size):
        offload.value = np.array(choice)
        value = unit * solved(problem)
        if np.isnan(value):
            return Optimum(np.nan, {})
        if value > best.value:
            best = Optimum(value, {"offload": offload.value, **point(offload.value)})
    return best


def queued_offloading(
    network,
    queue=5.0,
    energy_queue=100.0,
    penalty=20.0,
    bandwidth=2e6,
    overhead=1.1,
    cycles_per_bit=100.0,
    capacitance=1e-26,
    max_frequency=3e8,
):
    """In shares of the highest frequency and of the highest power."""
    n, users, offload = network, network.num_users, cp.Parameter(network.num_users)
    power = 0.1 if n.max_transmit_power is None else n.max_transmit_power
    tau, sent, speed, bits = (cp.Variable(users, nonneg=True) for _ in range(4))
    fastest, worth = max_frequency / cycles_per_bit / 1e6, queue + penalty * n.weights
    snr, computed = power * n.uplink / (n.snr_gap * n.noise), cp.multiply(fastest, speed)
    # Dividing the cone's last entry by this keeps it near the others at a high SNR.
    scale = np.maximum(snr, 1)
    nats = cp.multiply(np.log(scale), tau) - cp.rel_entr(
        tau, (tau + cp.multiply(snr, sent)) / scale
    )
    limits = [cp.sum(tau) <= 1, sent <= tau, speed <= 1, computed <= queue, bits <= queue]
    limits.append(bits <= cp.multiply(bandwidth / overhead / 1e6 / np.log(2), nats))
    heat = cp.multiply(energy_queue * capacitance * max_frequency**3, cp.power(speed, 3))
    local, stays = cp.multiply(worth, computed) - heat, cp.Variable(users)
    remote = cp.multiply(worth, bits) - cp.multiply(energy_queue * power, sent)
    limits += [stays <= local / worth, stays >= -1]
    unit = (worth * np.minimum(queue, fastest)).max()

    def point(chosen):
        found = {"tau": tau.value, "sent": power * sent.value, "offloaded": bits.value}
        return {k: chosen * x for k, x in found.items()} | {
            "computed": (1 - chosen) * computed.value
        }

    goal = (1 - offload) @ cp.multiply(worth, stays) + offload @ remote
    return _enumerate(unit, offload, goal / unit, limits, point)


def device_offloading(
    n, objective="max-min", bandwidth=2e6, overhead=1.0, cycles_per_bit=100.0, capacitance=1e-26
):
    """In units of the joules that each user would harvest in the whole block."""
    users, offload = n.num_users, cp.Parameter(n.num_users)
    received = n.downlink * n.p_peak
    watts = n.efficiency * np.asarray(received if n.harvester is None else n.harvester(received))
    circuit = 0 if n.circuit_power is None else n.circuit_power
    tau, sent = cp.Variable(users + 1, nonneg=True), cp.Variable(users, nonneg=True)
    root, bits = cp.Variable(nonneg=True), cp.Variable(users)
    local = n.weights * np.cbrt(watts / capacitance) / cycles_per_bit
    remote, snr = n.weights * bandwidth / overhead, watts * n.uplink / (n.snr_gap * n.noise)
    alone = np.maximum(local, remote * np.log2(1 + snr))
    goal, unit = {"max-min": (cp.min, local.min()), "wsr": (cp.sum, alone.max())}[objective]
    limits = [
        cp.sum(tau) <= 1,
        tau[0] <= n.p_avg / n.p_peak,
        sent + cp.multiply(circuit / watts, tau[1:]) <= tau[0],
        root <= cp.power(tau[0], 1 / 3),
        bits <= cp.multiply(remote / unit, _rate(tau[1:], cp.multiply(snr, sent))),
        bits >= -1,
    ]

    def point(chosen):
        return {
            "tau": np.r_[1, chosen] * tau.value,
            "charging": tau.value[0] * np.stack([1 - chosen, chosen]),
            "sent": chosen * watts * sent.value,
        }

    rates = cp.multiply(1 - offload, local / unit * root) + cp.multiply(offload, bits)
    return _enumerate(unit, offload, goal(rates), limits, point)
