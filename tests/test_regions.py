"""Rate regions against a brute-force grid and the structure that the paper proves."""

import itertools

import numpy as np
import pytest

import wpcn_jax as wpcn

SNR = np.array([24.9, 2.5])


def two_users(peak=2.0, si=0.0, snr=SNR):
    return wpcn.Network(downlink=snr, uplink=1, p_avg=1, p_peak=peak, noise=1, si=si)


def reach_along(profile, peak, si, grid):
    """For each row (time of the users, level 1, level 2), search how they divide that time."""

    def reach(share):
        tau = grid[:, :1] * np.stack([share, 1 - share], -1)
        energy = tau * peak * grid[:, 1:]
        energy /= np.maximum(energy.sum(1, keepdims=True), 1)
        total = np.minimum(energy.sum(1) + peak * (1 - grid[:, 0]), 1)[:, None]
        return (tau * np.log2(1 + SNR * (total - energy) / (tau + si * energy)) / profile).min(1)

    share = np.full(len(grid), 0.5)
    for step in 0.5 ** np.arange(2, 20):
        share += np.where(reach(share + 1e-9) > reach(share), step, -step)
    return reach(share)


def brute_force(profile, peak, si):
    """How far ever finer grids get along a profile, with each power off, free or at peak."""
    best = 0.0
    for cell in itertools.product([0, 0.5, 1], repeat=2):
        centre = np.array([0.5, *cell])
        width = np.where(centre == 0.5, 0.5, 0)
        steps = np.linspace(-1, 1, 7 if width.all() else 41)
        for _ in range(12):
            axes = np.clip(centre[:, None] + width[:, None] * steps, 1e-12, 1)
            grid = np.stack(np.meshgrid(*map(np.unique, axes)), -1).reshape(-1, 3)
            reach = reach_along(profile, peak, si, grid)
            centre, width, best = grid[reach.argmax()], 0.5 * width, max(best, reach.max())
    return best


@pytest.fixture(scope="module")
def jammed():
    return [wpcn.rate_region(two_users(si=3.0), trace=trace) for trace in ("profiles", "weights")]


@pytest.mark.exhaustive
def test_profiles_match_a_brute_force_grid_under_self_interference(jammed):
    region = jammed[0]
    region.solution.check()
    for index in (2, 6, 8, 20, 35, 44, 47, 50, 53, 60):
        found = brute_force(np.asarray(region.directions[index]), 2.0, 3.0)
        assert found <= region.solution.upper_bound[index] * (1 + 1e-9)
        assert found >= region.solution.value[index] * (1 - 1e-4)


@pytest.mark.exhaustive
def test_each_point_is_achieved_by_its_allocation(jammed):
    for region in jammed:
        achieved = wpcn.rates(two_users(si=3.0), region.solution.tau, region.solution.energy)
        assert (achieved >= region.rates * (1 - 1e-12)).all()


@pytest.mark.exhaustive
def test_the_region_is_not_convex_and_weights_trace_its_hull(jammed):
    true, hull = jammed
    support = np.asarray(hull.directions @ true.rates.T).max(1)
    assert (support <= hull.solution.upper_bound * (1 + 1e-9)).all()
    np.testing.assert_allclose(support, hull.solution.value, rtol=5e-3)
    # A point between two achievable ones lies beyond the certified bound.
    rates, directions = np.asarray(hull.rates), np.asarray(true.directions[1:-1])
    between = np.linspace(rates[:-1], rates[1:], 50).reshape(-1, 2)
    reach = (between[:, None] / directions).min(-1).max(0)
    assert (reach / true.solution.upper_bound[1:-1]).max() > 1.035


@pytest.mark.exhaustive
def test_points_run_evenly_from_one_user_to_the_other(jammed):
    rates = np.asarray(jammed[0].rates)
    assert rates.shape == (64, 2)
    assert rates[0, 1] == rates[-1, 0] == 0
    steps = np.linalg.norm(np.diff(rates / rates.max(0), axis=0), axis=1)
    assert steps.max() < 1.5 * steps.min()


@pytest.mark.exhaustive
def test_without_self_interference_both_traces_give_one_boundary():
    hull = wpcn.rate_region(two_users(), trace="weights")
    again = wpcn.rate_region(two_users(), directions=hull.rates)
    np.testing.assert_allclose(again.rates, hull.rates, rtol=1e-5, atol=1e-9)


@pytest.mark.exhaustive
def test_regions_are_nested():
    weights = np.linspace([1.0, 0.0], [0.0, 1.0], 64)

    def support(protocol, **fields):
        region = wpcn.rate_region(
            two_users(**fields), protocol, trace="weights", directions=weights
        )
        return region.solution.check().value

    growing = [support("hd"), support("fd", si=3.0), support("fd", si=0.3)]
    growing += [support("fd", peak=peak) for peak in (2.0, 5.0, 10.0, np.inf)]
    for inner, outer in itertools.pairwise(growing):
        assert (inner <= outer * (1 + 2e-6)).all()
        assert (inner < outer * (1 - 1e-3)).any()
    np.testing.assert_allclose(growing[-1], support("hd", peak=np.inf), rtol=2e-6)
    np.testing.assert_allclose(growing[-1][np.array([0, -1])], np.log2(1 + SNR), rtol=1e-6)


@pytest.mark.exhaustive
def test_a_user_without_gain_leaves_a_line_and_a_bad_draw_is_flagged():
    for trace in ("profiles", "weights"):
        line = wpcn.rate_region(two_users(np.inf, snr=[3.0, 0.0]), trace=trace)
        np.testing.assert_allclose(line.rates.max(0), [2, 0], rtol=1e-6)
        bad = wpcn.rate_region(two_users(snr=[3.0, -1.0]), trace=trace)
        assert np.isnan(bad.rates).all()
        assert (bad.solution.status == wpcn.Status.INVALID_INPUT).all()


def test_a_batch_gives_each_draw_its_own_region():
    snr = np.array([[3.0, 1.0], [15.0, 255.0]])
    region = wpcn.rate_region(two_users(np.inf, snr=snr), "hd", trace="weights", points=32)
    assert region.rates.shape == region.directions.shape == (2, 32, 2)
    np.testing.assert_allclose(region.rates.max(1), [[2, 1], [4, 8]], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trace": "hull"}, "trace must be one of"),
        ({"protocol": "tdma"}, "protocol must be one of"),
        ({"points": 1}, "points must be an integer"),
        ({"directions": [1, 1]}, "one row per point"),
        ({"directions": [[1, -1]]}, "at least 0"),
        ({"directions": [[0, 0]]}, "no row all zero"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        wpcn.rate_region(two_users(), **options)


@pytest.mark.exhaustive
def test_more_users_need_directions():
    network = wpcn.scenarios.paper(1, 3, peak_ratio=np.inf)[0]
    with pytest.raises(ValueError, match="give directions"):
        wpcn.rate_region(network)
    region = wpcn.rate_region(network, "hd", trace="weights", directions=np.ones((64, 3)))
    snr = 0.5 * network.downlink * network.uplink * 0.1 / (network.noise * network.snr_gap)
    np.testing.assert_allclose(region.rates.sum(1), np.log2(1 + snr.sum()), rtol=1e-6)
