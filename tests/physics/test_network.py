"""``Network``, the rate model, the unit helpers and the scenarios."""

import dataclasses

import jax
import numpy as np
import pytest
from cases import moderate, on_host, unit
from numpy.testing import assert_allclose, assert_array_equal
from oracles import model_rates
from scipy import stats

import wpcn_jax as wpcn


@pytest.mark.parametrize("protocol", ["fd", "hd", "split"])
def test_rates_match_the_formulas(protocol):
    network, rng = moderate(), np.random.default_rng(1)
    tau = rng.dirichlet(np.ones(5), 64) * (rng.random((64, 5)) > 0.2)
    energy = tau * rng.choice([0, 0.3, 0.8, 1], (64, 5)) * np.asarray(network.p_peak)[:, None]
    expected = model_rates(on_host(network), tau, energy, protocol)
    assert_allclose(wpcn.rates(network, tau, energy, protocol), expected, 1e-8)
    total = (expected * network.weights).sum(-1)
    assert_allclose(wpcn.wsr(network, tau, energy, protocol), total, 1e-8)


def test_users_spend_what_they_hear_from_other_slots():
    network = unit([2, 4], efficiency=0.5)
    tau, energy = [0.5, 0.5, 0], [0.5, 0.25, 0]
    assert_allclose(wpcn.harvested_energy(network, energy), [0.5, 1.5])
    assert_allclose(wpcn.harvested_energy(network, energy, "hd"), [0.5, 1])
    assert_allclose(wpcn.transmit_power(network, tau, energy), [1, 0])
    with pytest.raises(ValueError, match="needs 3 entries"):
        wpcn.rates(network, tau[1:], energy)


def test_units():
    assert_allclose(wpcn.dbm_to_watts([20, -100]), [0.1, 1e-13])
    assert_allclose(wpcn.watts_to_dbm(0.2), 23.0103, 1e-6)
    assert_allclose(wpcn.linear_to_db(wpcn.db_to_linear(9.8)), 9.8)
    assert_allclose(wpcn.self_interference(1e-6, 1e-6, 3e-6), 4e-12)


def test_fields_broadcast_and_stay_frozen():
    network = unit(np.ones((5, 3), np.float32), p_avg=[[1], [2]], weights=[1, 2, 3])
    assert (network.batch_shape, network.num_users, network.dtype) == ((2, 5), 3, np.float32)
    assert network[1, 0].p_avg == 2
    assert unit([2**40, 1]).downlink[0] == 2.0**40
    with pytest.raises(dataclasses.FrozenInstanceError):
        network.si = 1


@pytest.mark.parametrize(
    ("fields", "error", "message"),
    [
        ({"downlink": [1j, 2]}, TypeError, r"downlink is complex.*abs\(h\)"),
        ({"downlink": ["a"]}, TypeError, "downlink must hold real numbers"),
        ({"downlink": [[1, 2], [3]]}, ValueError, "downlink is not a rectangular"),
        ({"downlink": 1}, ValueError, "one entry per user"),
        ({"downlink": [1, 2], "weights": [1, 2, 3]}, ValueError, "weights has shape"),
        ({"downlink": np.ones((5, 2)), "p_avg": [1, 2, 3]}, ValueError, r"p_avg\[:, None\]"),
    ],
)
def test_bad_fields_are_named(fields, error, message):
    with pytest.raises(error, match=message):
        unit(**fields)


def test_a_draw_depends_on_the_seed_and_its_number_alone():
    whole = np.stack(wpcn.scenarios.channels(64, 4, seed=3))
    assert_array_equal(wpcn.scenarios.channels(9, 2, seed=3, start=40), whole[:, 40:49, :2])
    assert not np.isin(wpcn.scenarios.channels(64, 4, seed=4), whole).any()


def test_draws_are_the_same_under_jit():
    def draw(start):
        return wpcn.scenarios.channels(5000, 4, seed=3, start=start, rician_k=2.0)

    assert_allclose(jax.jit(draw)(7), draw(7), 1e-12)


@pytest.mark.parametrize("factor", [0.0, 4.0])
def test_fading_has_the_stated_distribution(factor):
    gains = wpcn.scenarios.channels(4000, distances=[2], path_loss_exponent=3, rician_k=factor)
    fading = np.ravel(gains) / (1e-3 / 8)
    law = stats.ncx2(2, 2 * factor, scale=0.5 / (1 + factor))
    assert stats.kstest(fading, law.cdf).pvalue > 0.01
    assert abs(np.corrcoef(fading.reshape(2, -1))[0, 1]) < 0.05


def test_geometry():
    downlink, uplink = wpcn.scenarios.channels(4000, 1, rician_k=np.inf)
    distances = np.sqrt(1e-3 / downlink[:, 0])
    assert stats.kstest(distances, stats.uniform(5, 5).cdf).pvalue > 0.01
    assert_allclose(downlink, uplink)
    assert_array_equal(*wpcn.scenarios.channels(64, 4, reciprocal=True))

    def gain(place):
        options = {"positions": [[4, 4]], "access_point": place, "rician_k": np.inf}
        return wpcn.scenarios.channels(1, **options)[0].sum()

    value, slope = jax.value_and_grad(gain)(np.array([1.0, 0]))
    assert_allclose(value, 1e-3 / 25)
    assert_allclose(slope, 2e-3 / 625 * np.array([3, 4]))
    with pytest.raises(ValueError, match="distance"):
        wpcn.scenarios.channels(1, distances=[0])
