"""A seeded problem of each model, and how its results are read."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .. import offloading, scenarios
from .._models.custom.solve import maximize
from .._models.solve import solve
from .._physics.links import link_rate
from .._physics.network import Network
from ..harvesters import Rational
from . import audits
from .audits import Allocation

USERS, ANTENNAS = 4, 3
BANDWIDTH, CYCLES, CAPACITANCE = 2e6, 100.0, 1e-26


def _allocation(found: Any) -> Allocation:
    return Allocation(found.tau, found.energy)


class Trial(NamedTuple):
    """``score(network, read(solve(network)))`` must give the value, for ``network = draw(n)``."""

    draw: Callable[[int], Network]
    solve: Callable[[Network], Any]
    score: audits.Score
    read: Callable[[Any], Allocation] = _allocation
    half_duplex: bool = False


def ideal_users(draws: int, **fields: Any) -> Network:
    return scenarios.paper(draws, USERS, rician_k=3.0, **fields)


def _devices(draws: int) -> Network:
    near = ideal_users(draws, distance_range=(1, 3), p_avg=1.0, noise=1e-9, si=3e-10)
    return near.replace(
        harvester=Rational(2.4e-3, 3.5e-3), stored_energy=1e-5, max_transmit_power=0.01, causal=True
    )


def _with_beams(found: Any) -> Allocation:
    traces = np.where(found.energy > 0, found.energy, np.inf)
    return Allocation(found.tau, found.energy, found.covariance / traces[..., None, None])


def _full_duplex(m: Any, n: Network) -> Any:
    tau, energy = m.variable("tau", USERS + 1), m.variable("energy", USERS + 1)
    m.require("block", tau.sum(), at_most=1)
    m.require("p_avg", energy.sum(), at_most=n.p_avg)
    m.require("p_peak", energy, at_most=n.p_peak * tau)
    heard = n.efficiency * n.downlink * n.uplink * (energy.sum() - energy[1:])
    return jnp.sum(n.weights * link_rate(tau[1:], heard / (n.snr_gap * n.noise)))


TRIALS = {
    "ideal users, with SI": Trial(
        lambda draws: ideal_users(draws, si=scenarios.paper_si(-60)), solve, audits.ideal
    ),
    "real devices, with SI": Trial(_devices, solve, audits.devices),
    "antennas, max-min": Trial(
        lambda draws: scenarios.linear_array(draws, USERS, ANTENNAS, rician_k=3.0),
        functools.partial(solve, protocol="hd", objective="max-min"),
        audits.beams,
        _with_beams,
        half_duplex=True,
    ),
    "offloading": Trial(
        lambda draws: scenarios.droo(draws, USERS),
        functools.partial(
            offloading.solve, bandwidth=BANDWIDTH, cycles_per_bit=CYCLES, capacitance=CAPACITANCE
        ),
        functools.partial(audits.computing, bandwidth=BANDWIDTH, cycles=CYCLES, kappa=CAPACITANCE),
        lambda found: Allocation(found.tau, found.energy, found.offload),
        half_duplex=True,
    ),
    "a model of one's own": Trial(
        ideal_users,
        functools.partial(maximize, _full_duplex),
        audits.ideal,
        lambda found: Allocation(found["tau"], found["energy"]),
    ),
}
