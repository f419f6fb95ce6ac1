"""Optima that lie where rounding decides: at a cap, a corner, or the null of a beam."""

import numpy as np
import pytest
import stress_devices
from antenna_oracles import ANTENNAS, arrays, gaussian
from cases import DRAWS, USERS, assert_float32_is_accurate_or_flagged, exhaustive, on_host
from device_oracles import SHEET, devices
from numpy.testing import assert_allclose

import wpcn_jax as wpcn
from wpcn_jax.harvesters import Logistic


def test_a_cap_far_below_the_circuit_power_is_still_radiated():
    energy = np.random.default_rng(0).uniform(1, 2, (4096, 1)).astype(np.float32)
    network = wpcn.Network(
        downlink=energy, uplink=1, p_avg=1, noise=1, circuit_power=100, max_transmit_power=1e-6
    )
    lasts = energy / np.float32(100)
    tau = np.concatenate([1 - lasts, lasts], -1)
    rates = wpcn.rates(network, tau, [1.0, 0.0], "hd")
    assert_allclose(rates, lasts * np.log2(1 + 1e-6), rtol=1e-5)
    assert np.isnan(wpcn.rates(network, tau, [np.nan, 0.0], "hd")).all()


@pytest.mark.parametrize("dtype", [np.float64, exhaustive(np.float32)])
def test_a_user_whose_energy_just_lasts_keeps_its_rate(dtype):
    network = devices(SHEET, draws=16 * DRAWS, max_transmit_power=1e-8).astype(dtype)
    best = on_host(wpcn.solve(network, "hd"))
    assert best.ok.mean() > 0.99
    exact = wpcn.rates(network.astype(float), best.tau, best.energy, "hd")
    assert_allclose(best.rates, exact, rtol=1e-4, atol=1e-5 * best.rates.max())


def test_a_light_user_with_a_store_does_not_stop_the_charging():
    network = devices(
        Logistic(3e-3, 1500, 2.2e-3),
        weights=np.geomspace([1e-4, 1, 1, 1], [0.1, 1, 1, 1], 16 * DRAWS),
        draws=16 * DRAWS,
        stored_energy=[5e-4, 0, 0, 0],
        circuit_power=0,
        max_transmit_power=np.inf,
        noise=1e-13,
    )
    best = on_host(wpcn.solve(network, "hd").check())
    assert (best.energy[:, 0] > 0).all()


@pytest.mark.exhaustive
def test_a_power_that_does_not_settle_is_found_by_cuts():
    hard = stress_devices.Case(protocol="hd", harvester="logistic", users=USERS, share=1)
    best = on_host(wpcn.solve(hard.draw(32 * DRAWS).replace(causal=True), "hd"))
    assert best.ok[best.value > 1e-20].all()


@pytest.mark.exhaustive
def test_just_past_a_dead_zone_float32_bounds_the_optimum():
    corner = np.float32(SHEET.received[0])
    peak = np.random.default_rng(0).uniform(0.5, 1, DRAWS)
    downlink = np.outer(corner * (1 + 1e-5) / peak, [1, 0, 0, 0])
    absent = {"circuit_power": 0, "stored_energy": 0, "max_transmit_power": np.inf}
    network = devices(SHEET, downlink=downlink, p_peak=peak, **absent).astype(np.float32)
    assert_float32_is_accurate_or_flagged(network)


@pytest.mark.exhaustive
def test_a_user_in_the_null_of_the_beam_gets_no_negative_time():
    basis = np.linalg.qr(gaussian(0, DRAWS, ANTENNAS, ANTENNAS))[0]
    network = arrays(draws=DRAWS).replace(antennas=basis[:, np.arange(USERS) % ANTENNAS])
    best = on_host(wpcn.solve(network.astype(np.float32), "hd"))
    assert best.tau.min() == best.rates.min() == 0
