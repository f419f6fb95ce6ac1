"""Draws of real devices, close enough to the access point for its rectifiers to bend."""

import numpy as np

import wpcn_jax as wpcn
from wpcn_jax.harvesters import Logistic, Rational, Table

_INPUTS = wpcn.dbm_to_watts(np.array([-14.0, -12, -10, -8, -6, -3, 0, 3, 6, 10]))
_EFFICIENCIES = np.array([0, 0.1, 0.35, 0.5, 0.55, 0.55, 0.6, 0.62, 0.6, 0.5])
HARVESTERS = {
    "linear": None,
    "logistic": Logistic(4e-3, 1500, 2.2e-3),
    "rational": Rational(2.4e-3, 3.5e-3),
    "table": Table(_INPUTS, _INPUTS * _EFFICIENCIES),
}


def draws(count: int, harvester: str, extras: bool, seed: int, users: int = 10) -> wpcn.Network:
    """With ``extras``, circuit power, a store for half the users, caps and causality."""
    rng = np.random.default_rng(seed)

    def spread(low: float, high: float, shape: tuple[int, ...] = (count, users)) -> np.ndarray:
        return np.exp(rng.uniform(np.log(low), np.log(high), shape))

    network = wpcn.scenarios.paper(
        count,
        users,
        seed=seed,
        distance_range=(1, 3),
        reference_gain=1.5e-3,
        p_avg=1.0,
        peak_ratio=rng.choice([1.5, 2, 4, 8], count),
        noise=1e-9,
        snr_gap=10.0,
        efficiency=0.5 if harvester == "linear" else 1.0,
        si=spread(3e-11, 4e-9, (count,)),
        weights=rng.uniform(0.5, 2, (count, users)),
    ).replace(harvester=HARVESTERS[harvester])
    if not extras:
        return network
    return network.replace(
        circuit_power=spread(1e-5, 1e-3),
        stored_energy=spread(3e-6, 3e-4) * (rng.random((count, users)) < 0.5),
        max_transmit_power=spread(1e-3, 3e-2),
        causal=True,
    )
