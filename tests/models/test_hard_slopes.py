"""Slopes at a vanishing slot, a tie or a cap."""

import jax
import numpy as np
import pytest
from cases import DRAWS, USERS
from device_oracles import devices
from numpy.testing import assert_allclose

import wpcn_jax as wpcn
from wpcn_jax.harvesters import Logistic, Table

pytestmark = pytest.mark.exhaustive
NEUTRAL = {"circuit_power": 0, "stored_energy": 0, "max_transmit_power": np.inf, "causal": True}
PLAIN = {"si": 0, "snr_gap": 1, "efficiency": 1, **NEUTRAL}
STEP = 1e-6


def assert_has_its_slope(network, field, direction, name):
    """Of the result ``name``, as ``field`` grows along ``direction``."""

    def result(growth):
        grown = getattr(network, field) * (1 + growth * np.asarray(direction, float))
        return getattr(wpcn.solve(network.replace(**{field: grown}), "hd", tol=1e-10), name)

    wpcn.solve(network, "hd").check()
    expected = (result(STEP) - result(-STEP)) / (2 * STEP)
    assert_allclose(jax.jvp(result, (0.0,), (1.0,))[1], expected, atol=1e-3, equal_nan=False)


@pytest.mark.parametrize("model", ["paper", "devices", "antennas"])
def test_float32_has_finite_slopes_beside_a_heavy_user(model):
    network = wpcn.scenarios.paper(4 * DRAWS, USERS)
    if model == "devices":
        network = network.replace(**NEUTRAL | {"stored_energy": 1e-5})
    elif model == "antennas":
        network = wpcn.scenarios.linear_array(4 * DRAWS, USERS, 3)
    network = network.replace(weights=[1, 1, 1, 10]).astype(np.float32)
    slopes = jax.grad(lambda n: wpcn.solve(n, "hd").rates.sum())(network).p_avg
    assert np.isfinite(slopes)[wpcn.solve(network, "hd").ok].all()


def test_a_light_user_with_a_store_and_a_vanishing_slot():
    fields = {
        "downlink": [[1.6e-6, 2.9e-6, 3.4e-6]],
        "uplink": [[9e-5, 1.3e-4, 1.2e-5]],
        "stored_energy": [3e-7, 4e-5, 1.6e-5],
        "weights": [2, 9, 0.3],
    }
    fields = PLAIN | fields | {"p_avg": 4, "p_peak": 2, "noise": 1e-14}
    network = devices(Logistic(1.4e-4, 5000, 1.6e-4), users=3, draws=1, **fields)
    assert_has_its_slope(network, "noise", 1, "rates")


def test_equal_downlinks_on_a_corner_give_no_slope_to_users_without_weight():
    table = Table([1e-5, 1e-4, 5e-4, 1e-3, 3e-3], [0, 2e-5, 2e-4, 6e-4, 6e-4])
    fields = PLAIN | {"downlink": 1e-3, "weights": [1, 0, 0, 0], "p_avg": 0.1, "p_peak": 4}
    assert_has_its_slope(devices(table, draws=1, **fields), "downlink", [[0, 1, 1, 1]], "value")


def test_the_times_move_as_their_differences_do_with_users_at_their_caps():
    drawn = wpcn.scenarios.paper(131, 3, distance_range=(1, 3), p_avg=1, noise=1e-9, efficiency=1)
    network = drawn[np.array([96, 130])].replace(
        harvester=Logistic(3e-3, 1500, 2.2e-3),
        circuit_power=5e-5,
        stored_energy=1e-5,
        max_transmit_power=1e-4,
        causal=True,
        weights=[1, 1, 30],
    )
    assert_has_its_slope(network, "p_avg", 1, "tau")
