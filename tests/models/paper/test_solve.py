"""The weighted sum rate against independent answers, and the laws that it must obey."""

import jax
import numpy as np
import pytest
from cases import DRAWS, moderate, on_host, solved, unit
from numpy.testing import assert_allclose, assert_array_equal
from oracles import conic_optimum, grid_optimum, model_rates
from scipy.special import lambertw
from stress_checks import cross_check
from stress_paper import audit, hard_network

import wpcn_jax as wpcn
from wpcn_jax._runtime.choice import pinned

PROTOCOLS = ["hd", "fd", "split"]


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_convex_problems_match_a_conic_solver(protocol):
    network = moderate().replace(si=0) if protocol == "fd" else moderate()
    network = on_host(network)[:16]
    best = solved(network, protocol).check()
    expected = [conic_optimum(network[i], protocol.replace("fd", "split")) for i in range(16)]
    assert_allclose(best.value, expected, 1e-6)
    assert (best.upper_bound >= np.multiply(expected, 1 - 1e-8)).all()
    assert_allclose(solved(network.astype(np.float32), protocol).check().value, expected, 1e-4)


@pytest.mark.parametrize(("users", "levels", "draws"), [(2, 13, 4), (3, 5, 3)])
def test_no_grid_of_powers_beats_branch_and_bound(users, levels, draws):
    network = on_host(moderate(2, users))
    best = solved(network).check()
    for i in np.argsort(-best.nodes)[:draws]:
        assert best.nodes[i] > 1
        expected = grid_optimum(network[i], levels)
        assert expected * (1 - 1e-6) <= best.value[i] <= expected * (1 + 5e-3)


def test_half_duplex_at_constant_power_has_its_closed_form():
    snr = np.random.default_rng(0).exponential(size=(DRAWS, 4)) * np.logspace(-3, 6, DRAWS)[:, None]
    total = snr.sum(-1, keepdims=True)
    z = np.exp(1 + lambertw((total - 1) / np.e).real)
    expected = np.hstack([z - 1, snr]) / (total + z - 1)
    assert_allclose(solved(unit(snr, p_peak=1), "hd").tau, expected, 1e-9)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_unlimited_peak_power_is_an_impulse_and_time_in_proportion_to_snr(protocol):
    snr = np.array([3.0, 40, 0.5, 9])
    best = solved(unit(snr / 2, p_avg=2, si=5), protocol).check()
    assert_allclose(best.value, np.log2(1 + snr.sum()), 1e-12)
    assert_allclose(best.tau, [0, *snr / snr.sum()], 1e-9)
    assert_array_equal(best.energy, [2, 0, 0, 0, 0])
    assert_array_equal(best.power, [np.inf, 0, 0, 0, 0])


def test_one_user_given_as_integers():
    best = wpcn.solve(unit([10], p_peak=1), "hd").check()
    assert_allclose([*best.tau, best.value], [0.41774, 0.58226, 1.76490], atol=1e-5)
    for protocol in ("fd", "split"):
        assert_allclose(solved(unit([10], p_peak=1, si=3), protocol).value, best.value, 1e-12)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_zeros_and_peaks_are_exact(dtype):
    network = on_host(moderate().astype(dtype))
    best = solved(network)
    assert all(x.dtype in (dtype, np.int32) for x in jax.tree.leaves(best))
    duty = best.power / network.p_peak[:, None]
    between = (duty > 0) & (duty < 1)
    assert between.sum(-1).max() == 1
    assert not (between & ((duty < 1e-4) | (duty > 1 - 1e-4))).any()
    assert (best.tau[:, 0] == 0).any()
    assert not ((best.tau[:, 0] > 0) & (best.tau[:, 0] < 1e-5)).any()
    assert not solved(network, "hd").energy[:, 1:].any()


@pytest.mark.exhaustive
def test_float32_is_polished_even_where_the_root_is_certified():
    single = wpcn.scenarios.paper(3000, si=wpcn.scenarios.paper_si(-80)).astype(np.float32)
    rough, exact = (
        np.asarray(wpcn.solve(x).check().value) for x in (single, single.astype(np.float64))
    )
    assert np.percentile(np.abs(rough / exact - 1), 99) < 1e-6


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_hard_inputs_pass_the_audit(protocol):
    for seed in range(8):
        single = hard_network(seed, DRAWS, 4).astype(np.float32)
        networks = single, single.astype(np.float64)
        rough, exact = (solved(network, protocol) for network in networks)
        for network, solution in zip(networks, (rough, exact), strict=True):
            assert not [name for name, x in audit(network, solution, protocol).items() if x.any()]
        assert exact.ok.all()
        assert rough.ok.sum() >= DRAWS - 1
        assert not cross_check(rough, exact).any()


def test_a_large_batch_agrees_with_small_ones():
    """Large batches are solved in chunks, and take their first steps in float32."""
    network = on_host(hard_network(9, 5003, 4))
    optimised = {"xla_backend_optimization_level": 3}
    best = jax.jit(lambda n: wpcn.solve(n, "split"), compiler_options=optimised)(network).check()
    assert not [name for name, x in audit(network, best, "split").items() if x.any()]
    for part in (slice(DRAWS), slice(2480, 2480 + DRAWS), slice(-DRAWS, None)):
        assert_allclose(best.value[part], solved(network[part], "split").value, 1e-6)


@pytest.mark.exhaustive
def test_ten_thousand_users_are_certified():
    assert wpcn.solve(wpcn.scenarios.paper(30, 10_000)).gap.max() <= 1e-6


def test_protocols_are_ordered():
    for network in (moderate(), hard_network(20, DRAWS, 4)):
        hd, fd, split = (solved(network, protocol) for protocol in PROTOCOLS)
        assert (hd.value <= fd.value * (1 + 1e-6)).all()
        assert (fd.value <= split.value * (1 + 1e-6)).all()


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_the_order_of_users_and_the_unit_of_power_do_not_matter(protocol):
    network, order = on_host(moderate()), [2, 0, 3, 1]
    best = solved(network, protocol)
    shuffled = solved(jax.tree.map(lambda x: x[:, order] if x.ndim == 2 else x, network), protocol)
    assert_allclose(shuffled.tau[:, 1:], best.tau[:, 1:][:, order], atol=1e-8)
    powers = {name: getattr(network, name) * 1e9 for name in ("p_avg", "p_peak", "noise")}
    scaled = solved(network.replace(**powers), protocol)
    assert_allclose(scaled.tau, best.tau, atol=1e-8)
    assert_allclose(scaled.energy / 1e9, best.energy, atol=1e-8)


def test_ten_identical_users_are_certified():
    snr, si = np.meshgrid([0.01, 1, 30, 1e4], [0, 0.1, 2, 100])
    network = on_host(unit(snr.reshape(-1, 1) * np.ones(10), p_peak=2, si=si.ravel()))
    best = wpcn.solve(network).check()
    assert_allclose(model_rates(network, best.tau, best.energy, "fd").sum(-1), best.value, 1e-9)
    assert_allclose(best.value[2], conic_optimum(network[2], "split"), 1e-6)


@pytest.mark.parametrize(
    "fields", [{"p_avg": 0}, {"p_peak": 0}, {"weights": 0}, {"uplink": 0}, {"efficiency": 0}]
)
def test_nothing_to_send_is_optimal_at_zero(fields):
    best = solved(unit([1, 2], **{"p_peak": 2, "si": 1, **fields})).check()
    assert best.value == best.upper_bound == 0
    assert not best.tau.any()


def test_a_search_cut_short_reports_its_true_gap():
    network = moderate()
    best, root = solved(network), solved(network, max_nodes=1)
    assert (root.status == wpcn.Status.GAP).any()
    assert_array_equal(root.ok, root.upper_bound <= root.value * (1 + 1e-6))
    assert (root.upper_bound >= best.value * (1 - 1e-12)).all()
    with pytest.raises(ValueError, match=f"row {np.argmin(root.ok)} is GAP"):
        root.check()


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_bad_value_flags_its_own_row_only(protocol):
    clean = on_host(moderate())
    network = jax.tree.map(np.copy, clean)
    faults = [(name, x) for name in vars(clean) for x in (np.nan, -1, np.inf)]
    faults.remove(("p_peak", np.inf))
    faults += [("noise", 0), ("snr_gap", 0), ("efficiency", 1.5), ("uplink", 1e30)]
    for row, (name, value) in enumerate(faults):
        getattr(network, name).reshape(DRAWS, -1)[row, -1] = value
    best, count = solved(network, protocol), len(faults)
    assert (best.status[:count] == wpcn.Status.INVALID_INPUT).all()
    assert np.isnan(best.tau[:count]).all()
    assert np.isnan(best.value[:count]).all()
    assert (best.nodes[:count] == 1).all()
    for row, (name, value) in enumerate(faults):
        assert ("200 dB" if value == 1e30 else name) in best.explain(row)
    jax.tree.map(assert_array_equal, best[count:], solved(clean, protocol)[count:])
    with pytest.raises(ValueError, match="row 0 is INVALID_INPUT: downlink"):
        best.check()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"protocol": "full"}, "protocol must be one of"),
        ({"objective": "sum"}, "objective must be one of"),
        ({"tol": 0}, "tol must be"),
        ({"max_nodes": 0}, "max_nodes must be"),
        ({"min_rates": [1, 2, 3]}, "min_rates has shape"),
        ({"min_rates": 1, "objective": "max-min"}, "min_rates goes with"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        wpcn.solve(unit([1, 2]), **options)


@pytest.mark.optimised
@pytest.mark.parametrize("users", [300, 1000])
def test_hundreds_of_users_in_narrow_chunks(users):
    network = wpcn.scenarios.paper(21, users)
    best = on_host(wpcn.solve(network).check())
    with pinned(optimised=False):
        assert_allclose(best.value, wpcn.solve(network).check().value, 1e-7)
    rates = model_rates(on_host(network), best.tau, best.energy, "fd")
    assert_allclose(rates, best.rates, 1e-8, 1e-12)
