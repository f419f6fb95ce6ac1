"""Objectives that users write, each as a function for ``optimize`` and as a conic program.

A draw's own number, such as its barrier, travels in its weights, which are all alike.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from oracles import LN2, conic_rates, conic_value

import wpcn_jax as wpcn

CIRCUIT = 0.05


def draws(count, users, seed=0):
    """The paper's set-up, from 0 to 40 dBm."""
    power = wpcn.dbm_to_watts(np.resize([0.0, 10, 20, 30, 40], count))
    return wpcn.scenarios.paper(count, users, p_avg=power, seed=seed)


class Case(NamedTuple):
    network: wpcn.Network
    objective: Any
    level: np.ndarray


def cases(network, protocol):
    """By name. ``level`` is each draw's max-min rate."""
    level = np.asarray(wpcn.solve(network, protocol, objective="max-min").value)

    def rates(n, tau, energy):
        return wpcn.rates(n, tau, energy, protocol)

    def fair(alpha):
        return lambda *x: (rates(*x) ** (1 - alpha)).sum() / (1 - alpha)

    def barrier(share):
        return lambda n, *x: jnp.log(rates(n, *x) - share * n.weights).sum()

    functions = {
        **{f"alpha {alpha}": fair(alpha) for alpha in (0.5, 2.0, 4.0)},
        **{f"barrier {share}": barrier(share) for share in (0.0, 0.5, 0.8)},
        "efficiency": lambda n, tau, energy: rates(n, tau, energy).sum() / (energy.sum() + CIRCUIT),
        "priced 4": lambda n, tau, energy: rates(n, tau, energy).sum() - 4 * energy.sum(),
    }
    return {
        name: Case(network.replace(weights=level[:, None]), x, level)
        for name, x in functions.items()
    }


def conic(name, n, protocol, level):
    """The optimum of one draw, or NaN where the conic solver fails."""
    import cvxpy as cp

    kind, _, number = name.partition(" ")
    # The change of variables of Charnes and Cooper makes a ratio concave.
    block = cp.Variable(nonneg=True) if kind == "efficiency" else 1
    nats, spent, limits = conic_rates(n, protocol, block)
    rates, watts = nats / LN2, spent * float(n.p_avg)
    if kind == "efficiency":
        limits.append(watts + CIRCUIT * block == CIRCUIT)
        return conic_value(cp.sum(rates), limits) / CIRCUIT
    if kind == "priced":
        return conic_value(cp.sum(rates) - float(number) * watts, limits)
    if kind == "barrier":
        total = conic_value(cp.sum(cp.log(rates / level - float(number))), limits)
        return total + n.num_users * np.log(level)
    power = 1 - float(number)
    return conic_value(cp.sum(cp.power(rates / level, power)) / power, limits) * level**power
