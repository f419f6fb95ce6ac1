"""Tables with steps of any width, against brute force in exact arithmetic.

At a fixed power a table is a linear harvester, so the paper's model gives that power's optimum.
"""

import functools
from fractions import Fraction

import jax
import numpy as np
import pytest
from cases import DRAWS, USERS, assert_float32_is_accurate_or_flagged, exhaustive, on_host
from device_oracles import devices
from numpy.testing import assert_allclose
from oracles import model_rates, objective_of
from stress_checks import in_float64

import wpcn_jax as wpcn
from wpcn_jax import Status
from wpcn_jax._physics.curves import lower_enclosure, upper_enclosure
from wpcn_jax._physics.device_rates import users_first
from wpcn_jax.harvesters import Logistic, Table

IDEAL = {"circuit_power": 0, "stored_energy": 0, "max_transmit_power": np.inf, "si": 0}
TOL = {np.float32: 1e-4, np.float64: 1e-6}
GRID = 16


def stepped(dtype, at_peak):
    """A step up and a step down, from one unit in the last place to a tenth wide.

    With ``at_peak``, the first user's input at the peak power lies on a step, or next to it.
    """
    rng, eps, each = np.random.default_rng(0), np.finfo(dtype).eps, (DRAWS, 1)
    rise, fall = (dtype(x * rng.uniform(1, 2, each)) for x in (2e-4, 8e-4))
    top, foot = (
        np.maximum(dtype(x * (1 + width)), np.nextafter(x, dtype(1)))
        for x, width in zip((rise, fall), eps ** rng.uniform(0.1, 1.1, (2, *each)), strict=True)
    )
    inputs = np.stack([rise, top, fall, foot, 2 * foot], -1)
    outputs = inputs * rng.uniform([0, 0.4, 0.5, 0, 0], [0.1, 0.6, 0.7, 0.2, 0.1], inputs.shape)
    downlink, peak = rng.uniform(3e-4, 1e-3, (DRAWS, USERS)), rng.uniform(2, 6, DRAWS)
    downlink[::8] = downlink[::8, :1]
    if at_peak:
        corner = inputs[np.arange(DRAWS), 0, rng.integers(0, 4, DRAWS)]
        peak = corner / dtype(downlink[:, 0]) * (1 + eps * rng.integers(-12, 13, DRAWS))
    return devices(Table(inputs, outputs), downlink=downlink, p_peak=peak, **IDEAL).astype(dtype)


def as_linear(n, draw, powers):
    """The draw with one row for each of the ``powers``, which are fractions."""

    def gain(user, power):
        x, left, low = Fraction(n.downlink[draw, user]) * power, 0, 0
        points = (map(Fraction, y[draw, user]) for y in vars(n.harvester).values())
        for right, high in zip(*points, strict=True):
            if x <= right:
                return float((low + (high - low) * (x - left) / (right - left)) / power)
            left, low = right, high
        return float(low / power)

    names = "uplink", "p_avg", "noise", "snr_gap", "efficiency", "weights"
    linear = wpcn.Network(
        downlink=[[gain(user, power) for user in range(USERS)] for power in powers],
        p_peak=[float(power) for power in powers],
        **{name: getattr(n, name)[draw] for name in names},
    )
    return on_host(linear)


@functools.cache
def brute_force(dtype, at_peak, objective):
    """The half-duplex optimum at the peak power, and the best of all corners and of a grid."""
    n, found = in_float64(stepped(dtype, at_peak)), []
    for draw in range(DRAWS):
        peak = Fraction(n.p_peak[draw])
        pairs = zip(n.downlink[draw], n.harvester.received[draw], strict=True)
        powers = [Fraction(x) / Fraction(gain) for gain, inputs in pairs for x in inputs]
        powers = [peak * Fraction(GRID - i, GRID) for i in range(GRID)] + powers
        linear = as_linear(n, draw, [min(power, peak) for power in powers])
        found.append(wpcn.solve(linear, "hd", objective=objective, tol=1e-10).value)
    return np.array(found)[:, 0], np.max(found, 1)


def exact_value(network, best, objective):
    """Of a half-duplex allocation."""
    n, s = in_float64((network, best))
    rates = []
    for draw, (tau, energy) in enumerate(zip(s.tau, s.energy, strict=True)):
        power = Fraction(energy[0]) / Fraction(tau[0]) if energy[0] else 1
        rates.append(model_rates(as_linear(n, draw, [power]), tau, energy, "hd")[0])
    return objective_of(n.weights, np.array(rates), objective)


@pytest.mark.parametrize("at_peak", [False, True], ids=["inside", "at-peak"])
@pytest.mark.parametrize("objective", ["wsr", exhaustive("max-min")])
@pytest.mark.parametrize("dtype", [exhaustive(np.float32), np.float64])
def test_half_duplex_bounds_brute_force_and_has_the_value_that_it_claims(dtype, objective, at_peak):
    network = stepped(dtype, at_peak)
    best = on_host(wpcn.solve(network, "hd", objective=objective))
    optimum, true = brute_force(dtype, at_peak, objective)[1], exact_value(network, best, objective)
    assert (best.upper_bound >= np.maximum(optimum, best.value)).all()
    assert_allclose(best.value[best.ok], true[best.ok], rtol=TOL[dtype])
    assert (true >= optimum * (1 - TOL[dtype]))[best.ok].all()
    # Only rounding can say whether a peak that lies on a step up reaches its top.
    n = in_float64(network)
    peak_input, (foot, top, *_) = n.downlink[:, 0] * n.p_peak, n.harvester.received[:, 0].T
    assert (
        best.ok | (abs(peak_input / foot - 1) < 1e-5) | (abs(peak_input / top - 1) < 1e-5)
    ).all()


@pytest.mark.exhaustive
def test_a_peak_that_only_rounding_lifts_onto_a_step_is_not_optimal():
    peak = np.float32(np.random.default_rng(0).uniform(0.5, 1, DRAWS))
    table = Table(1e-3 * np.array([1 - 2e-5, 1, 2, 3, 4]), [0, 5e-4, 5e-4, 5e-4, 5e-4])
    downlink = np.outer(np.float32(1e-3) / peak, [1, 0, 0, 0])
    network = devices(table, downlink=downlink, p_peak=peak, **IDEAL).astype(np.float32)
    best = on_host(wpcn.solve(network, "hd"))
    bought = best.value > exact_value(network, best, "wsr") * (1 + TOL[np.float32])
    assert bought.any()
    assert (best.status[bought] == Status.GAP).all()


@pytest.mark.parametrize("dtype", TOL)
def test_a_curve_is_enclosed_at_the_exact_received_power(dtype):
    network = stepped(dtype, True)
    n, first = in_float64(network), users_first(on_host(network))
    exact = [as_linear(n, i, [Fraction(n.p_peak[i])]).downlink[0] for i in range(DRAWS)]
    exact = np.transpose(exact) * n.p_peak
    with jax.numpy_rank_promotion("allow"):
        curve = first.harvester.curve(first.downlink, 1.0)
        low, high = (np.asarray(f(curve, first.p_peak)) for f in (lower_enclosure, upper_enclosure))
    slack = 1 + 8 * np.finfo(dtype).eps
    assert (low <= exact * slack).all()
    assert (exact <= high * slack).all()


@pytest.mark.exhaustive
@pytest.mark.parametrize("protocol", ["split", "fd"])
@pytest.mark.parametrize("dtype", TOL)
def test_full_duplex_bounds_half_duplex_on_a_step(dtype, protocol):
    best = on_host(wpcn.solve(stepped(dtype, True), protocol, max_nodes=300))
    assert (best.status <= Status.GAP).all()
    optimum = brute_force(dtype, True, "wsr")[protocol == "fd"]
    assert (best.upper_bound >= np.maximum(optimum, best.value)).all()
    assert (best.value >= optimum * (1 - TOL[dtype]))[best.ok].all()


@pytest.mark.exhaustive
def test_the_value_beside_a_step_has_the_slope_of_its_differences():
    network = stepped(np.float64, False)

    def value(growth):
        gains = network.downlink * (1 + growth * np.linspace(0.5, 1, USERS)[None])
        return wpcn.solve(network.replace(downlink=gains), "hd", tol=1e-11).value

    slope = jax.jvp(value, (0.0,), (1.0,))[1]
    distinct = np.arange(DRAWS) % 8 > 0  # Equal gains share a corner, which is a kink.
    assert_allclose(slope[distinct], ((value(1e-6) - value(-1e-6)) / 2e-6)[distinct], atol=1e-4)


@pytest.mark.exhaustive
def test_a_steep_logistic_at_the_peak_is_accurate_or_flagged():
    rng = np.random.default_rng(0)
    peak, steepness = rng.uniform(0.5, 1, DRAWS), 1e3 * np.geomspace(1e2, 1e6, DRAWS)
    downlink = np.outer((1e-3 - rng.uniform(0, 3, DRAWS) / steepness) / peak, [1, 0, 0, 0])
    harvester = Logistic(1e-3, steepness[:, None], 1e-3)
    network = devices(harvester, downlink=downlink, p_peak=peak, **IDEAL).astype(np.float32)
    assert_float32_is_accurate_or_flagged(network)


@pytest.mark.exhaustive
@pytest.mark.parametrize("objective", ["wsr", "max-min"])
def test_a_table_that_has_shut_down_at_the_peak_gives_its_user_nothing(objective):
    table = Table([1e-5, 1e-4, 1e-3, 2e-3, 3e-3], [0, 4e-5, 5e-4, 5e-4, 0])
    gains = np.array([[2e-3, 1e-4, 5e-5, 2e-4], [0, 1e-4, 5e-5, 2e-4]])
    network = devices(table, draws=1, downlink=gains, p_peak=2, **IDEAL)
    overdriven, deaf = wpcn.solve(network, "split", objective=objective).check().value
    assert_allclose(overdriven, deaf, rtol=1e-9)
    assert (deaf > 0) == (objective == "wsr")
