"""Inputs near the ends of the float type's range: each draw is solved correctly, or flagged."""

import jax
import numpy as np
import pytest
from cases import DRAWS, USERS, exhaustive, on_host, solved, unit
from numpy.testing import assert_allclose
from stress_checks import cross_check
from stress_paper import audit, extreme_network

import wpcn_jax as wpcn

GAINS = np.array([2, 5, 1, 3], np.float32)


@pytest.mark.parametrize("protocol", ["hd", "fd", "split"])
@pytest.mark.parametrize("objective", ["wsr", exhaustive("max-min")])
def test_float32_over_its_whole_range_agrees_with_float64(protocol, objective):
    single = on_host(extreme_network(0, 16 * DRAWS, USERS))
    double = jax.tree.map(lambda x: x.astype(float), single)
    rough, exact = (on_host(wpcn.solve(n, protocol, objective=objective)) for n in (single, double))
    assert rough.ok.mean() > 0.3
    faults = audit(single[rough.ok], rough[rough.ok], protocol, objective)
    assert not [name for name, x in faults.items() if x.any()]
    assert not cross_check(rough, exact, objective).any()
    again = wpcn.rates(single, rough.tau, rough.energy, protocol)
    again = np.asarray(wpcn.objective_value(single.weights, again, objective))
    assert_allclose(again[rough.ok], rough.value[rough.ok], 1e-4)
    assert set(rough.fault) == {0, 11, 12}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_largest_number_as_a_peak_limit_acts_as_none(dtype):
    best = solved(unit(GAINS.astype(dtype), p_avg=0.5, p_peak=np.finfo(dtype).max)).check()
    assert_allclose(best.value, np.log2(1 + 11 / 2), 1e-6)
    assert_allclose(best.energy.sum(), 0.5, 1e-6)


@pytest.mark.parametrize(
    "fields",
    [
        {"downlink": GAINS * 1e-25, "uplink": 1e-25, "p_avg": 1e30},
        {"downlink": GAINS * 1e-40, "uplink": 1e30, "p_avg": 1e10},
        {"downlink": GAINS * 1e30, "uplink": 1e-35, "noise": 1e-10},
        {"p_avg": 1e-40, "noise": 1e-37},
        {"weights": 1e-50},
        {"weights": 1e38},
        {"uplink": 1e-60},
    ],
    ids=str,
)
def test_what_float32_cannot_hold_is_flagged_by_every_solver(fields):
    network = unit(**{"downlink": GAINS, **fields}).astype(np.float32)
    for best in (solved(network, "hd"), wpcn.baselines.equal_time(network)):
        assert best.status == wpcn.Status.INVALID_INPUT
        assert "use float64" in best.explain()


@pytest.mark.exhaustive
def test_a_user_too_weak_for_float32_is_flagged_only_where_it_matters():
    network = unit(np.array([1e-42, 5, 1, 3], np.float32))
    assert_allclose(solved(network, "hd").check().value, np.log2(10), 1e-6)
    for options in ({"objective": "max-min"}, {"min_rates": [1e-44, 0, 0, 0]}):
        assert solved(network, "hd", **options).status == wpcn.Status.INVALID_INPUT


@pytest.mark.parametrize("scale", [1e-22, 1e-12, 1e12])
def test_small_gains_with_small_noise_are_solved(scale):
    network = unit(GAINS * np.float32(scale), uplink=1e-7, noise=1e-7 * scale, p_avg=1)
    assert_allclose(solved(network, "hd").check().value, np.log2(12), 1e-6)
