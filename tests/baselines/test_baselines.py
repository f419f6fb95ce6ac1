"""The paper's algorithms against closed forms, a conic solver and the certified bound."""

import subprocess
import sys

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import lambertw

import wpcn_jax as wpcn
from wpcn_jax import baselines
from wpcn_jax.baselines._draw import Draw
from wpcn_jax.baselines._finite_si import project_power, time_step
from wpcn_jax.baselines._perfect_sic import alternate
from wpcn_jax.baselines._search import log_sinr

SHAPE = (64, 10)
PROTOCOL = {
    "equal_time": "fd",
    "finite_si": "fd",
    "half_duplex": "hd",
    "half_duplex_fixed_power": "hd",
    "perfect_sic": "fd",
    "unlimited_peak": "fd",
}


def wide(seed):
    """Gains over ten decades, with absent users, every kind of peak limit, and no power at all."""
    rng = np.random.default_rng(seed)
    level = 10 ** rng.uniform(-3, 4, (64, 1))
    gains = level * 10 ** rng.uniform(-1.5, 1.5, SHAPE) * (rng.random(SHAPE) > 0.2)
    weights = 10 ** rng.uniform(-1, 1, SHAPE) * (rng.random(SHAPE) > 0.2)
    gains[0], weights[1], gains[2, 1:], gains[3], weights[3] = 0, 0, 0, 5, 1
    return wpcn.Network(
        downlink=gains,
        uplink=1.0,
        p_avg=np.where(np.arange(64) == 4, 0, 1.0),
        p_peak=np.resize([0.5, 1, 1.1, 2, 5, 1e4, np.inf, 2, 0], 64),
        noise=1.0,
        si=10 ** rng.uniform(-3, 3, 64) * (rng.random(64) > 0.2),
        weights=weights,
    )


def snr(network):
    scale = network.p_avg / (network.noise * network.snr_gap)
    return np.asarray(network.efficiency * network.downlink * network.uplink * scale[:, None])


def assert_feasible(network, solution, slack):
    tau, energy = np.asarray(solution.tau), np.asarray(solution.energy)
    assert min(tau.min(), energy.min()) >= 0
    assert (tau.sum(1) <= 1 + slack).all()
    assert (energy.sum(1) <= network.p_avg * (1 + slack)).all()
    limited = np.isfinite(network.p_peak)
    assert (energy[limited] <= tau[limited] * network.p_peak[limited, None] * (1 + slack)).all()


def test_every_baseline_is_tested():
    assert sorted(PROTOCOL) == baselines.__all__


@pytest.mark.parametrize("name", PROTOCOL)
@pytest.mark.parametrize("seed", range(3))
def test_feasible_scored_by_the_model_and_within_the_bound(name, seed):
    network, protocol = wide(seed), PROTOCOL[name]
    found = getattr(baselines, name)(network)
    assert_feasible(network, found, 1e-12)
    rates = wpcn.rates(network, found.tau, found.energy, protocol)
    np.testing.assert_allclose(found.rates, rates, rtol=1e-10)
    assert (found.status == wpcn.Status.GAP).all()
    assert (found.value <= wpcn.solve(network, protocol).upper_bound * (1 + 1e-9)).all()


@pytest.mark.parametrize("name", PROTOCOL)
def test_an_invalid_row_is_flagged_and_changes_no_other(name):
    network, method = wide(0), getattr(baselines, name)
    found = method(network.replace(downlink=network.downlink.at[7, 2].set(jnp.nan)))
    assert "INVALID_INPUT: downlink" in found.explain(7)
    assert np.isnan(found.tau[7]).all()
    np.testing.assert_array_equal(np.delete(found.tau, 7, 0), np.delete(method(network).tau, 7, 0))


def test_an_snr_that_overflows_is_flagged():
    network = wide(0).replace(uplink=np.where(np.arange(64) == 3, 1e308, 1.0)[:, None])
    found = baselines.half_duplex(network)
    assert "check the units" in found.explain(3)
    assert np.isnan(found.value).sum() == 1


def test_log_sinr_inverts_the_price_equation():
    rng = np.random.default_rng(0)
    y = 10 ** rng.uniform(-4, 2, 2000)
    own = 10 ** rng.uniform(-6, 6, 2000) * (rng.random(2000) > 0.3)
    price = y + np.expm1(-y) - own * np.exp(-y)
    np.testing.assert_allclose(jax.jit(log_sinr)(price, own), y, rtol=1e-9)


def test_proposition_4_1_is_optimal():
    network = wide(3)
    best = wpcn.solve(network, "hd")
    np.testing.assert_allclose(baselines.half_duplex(network).value, best.value, rtol=1e-6)


def test_lemma_4_1_has_the_lambert_closed_form_for_equal_weights():
    network = wpcn.scenarios.paper(64, peak_ratio=5)
    total = snr(network).sum(1)
    z = (total - 1) / lambertw((total - 1) / np.e).real - 1
    found = baselines.half_duplex_fixed_power(network)
    np.testing.assert_allclose(found.tau[:, 0], z / (z + total), rtol=1e-9)
    np.testing.assert_allclose(found.power[:, 0], network.p_avg)


@pytest.mark.parametrize("name", ["unlimited_peak", "perfect_sic", "finite_si", "half_duplex"])
def test_without_a_peak_limit_every_method_is_corollary_3_1(name):
    network = wpcn.scenarios.paper(64, peak_ratio=np.inf, si=1e-10)
    found, a = getattr(baselines, name)(network), snr(network)
    np.testing.assert_allclose(found.tau[:, 1:], a / a.sum(1, keepdims=True), rtol=1e-9)
    np.testing.assert_allclose(found.value, np.log2(1 + a.sum(1)), rtol=1e-12)
    assert (found.power[:, 0] == np.inf).all()


@pytest.mark.parametrize("peak_ratio", [1.05, 2, 20])
@pytest.mark.parametrize("p_avg", [1e-3, 0.1])
def test_table_one_meets_proposition_3_1(peak_ratio, p_avg):
    weights = np.linspace(1, 1.5, 10)
    network = wpcn.scenarios.paper(64, p_avg=p_avg, peak_ratio=peak_ratio, weights=weights)
    found = baselines.perfect_sic(network)
    np.testing.assert_allclose(found.tau.sum(1), 1, rtol=1e-9)
    np.testing.assert_allclose(found.energy.sum(1), p_avg, rtol=1e-9)
    z = snr(network) * (1 - found.energy[:, 1:] / p_avg) / found.tau[:, 1:]
    z = np.asarray(z)
    price = np.asarray(weights) * (np.log1p(z) - z / (1 + z))
    np.testing.assert_allclose(price / price[:, :1], 1, rtol=1e-4)


def test_table_one_is_optimal_where_no_user_slot_is_at_peak():
    network = wpcn.scenarios.paper(64, peak_ratio=20)
    network = network.replace(downlink=np.asarray(network.downlink) * (np.arange(10) < 2))
    best, found = wpcn.solve(network, "fd"), baselines.perfect_sic(network)
    below = (best.power[:, 1:3] < 0.99 * network.p_peak[:, None]).all(1)
    assert 10 < below.sum() < 64
    np.testing.assert_allclose(found.value[below], best.value[below], rtol=1e-6)


@pytest.mark.parametrize("energy_price", [0.01, 0.3, 0.9])
def test_the_sweeps_converge_to_the_fixed_point_that_replaces_them(energy_price):
    draw = Draw(jnp.array([0.5, 2, 6, 15.0]), jnp.ones(4), jnp.array(2.0), jnp.array(0.0))
    prices = jnp.array([3.0, energy_price])
    np.testing.assert_allclose(alternate(draw, prices, 500), alternate(draw, prices, None))


@pytest.mark.exhaustive
def test_table_one_with_literal_sweeps_ends_close_by():
    network = wpcn.scenarios.paper(64)
    literal = baselines.perfect_sic(network, sweeps=200)
    assert_feasible(network, literal, 1e-12)
    limit = baselines.perfect_sic(network).value.mean()
    np.testing.assert_allclose(literal.value.mean(), limit, rtol=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_the_steps_of_table_two_match_a_conic_solver(seed):
    rng = np.random.default_rng(seed)
    a, weights = 10 ** rng.uniform(0, 2, 5), rng.uniform(0.5, 1, 5)
    power = np.array([2, 2, rng.uniform(0, 2), 0, 0])
    draw = Draw(jnp.array(a), jnp.array(weights), jnp.array(2.0), jnp.array(3.0))
    tau = np.asarray(jax.jit(time_step)(draw, power, jnp.bool_(True)))
    x = cp.Variable(5)
    signal = cp.multiply(a / (1 + 3 * power), 1 - cp.multiply(power, x))
    value = -weights @ cp.rel_entr(x, x + signal)
    cp.Problem(cp.Maximize(value), [cp.sum(x) <= 1, power @ x == 1]).solve(cp.CLARABEL)
    np.testing.assert_allclose(tau, x.value, atol=2e-4)

    target = rng.normal(1, 2, 5)
    limits = [tau @ x == 1, x >= 0, x <= 2]
    cp.Problem(cp.Minimize(cp.sum_squares(x - target)), limits).solve(cp.CLARABEL)
    np.testing.assert_allclose(jax.jit(project_power)(draw, tau, target), x.value, atol=2e-4)


@pytest.mark.exhaustive
def test_table_two_improves_on_its_start_and_then_spends_everything():
    network = wpcn.scenarios.paper(64, si=wpcn.scenarios.paper_si(-50))
    start, found = baselines.perfect_sic(network), baselines.finite_si(network)
    assert (found.value >= start.value * (1 - 1e-9)).all()
    moved = found.value > start.value * (1 + 1e-6)
    assert moved.mean() > 0.9
    assert (found.tau[moved, 0] == 0).all()
    np.testing.assert_allclose(found.energy[moved].sum(1), 0.1, rtol=1e-6)


@pytest.mark.exhaustive
def test_absent_users_change_nothing_and_float32_is_kept():
    padded = wpcn.scenarios.paper(64, si=2e-12, weights=np.arange(10) < 3)
    small = wpcn.scenarios.paper(21, 3, si=2e-12, dtype=np.float32)
    found = baselines.finite_si(jax.tree.map(lambda x: x.reshape(3, 7, *x.shape[1:]), small))
    assert (found.tau.dtype, found.tau.shape) == (np.float32, (3, 7, 4))
    expected = baselines.finite_si(padded).value[:21]
    np.testing.assert_allclose(found.value.ravel(), expected, rtol=0.03)


def test_equal_time():
    network = wpcn.Network(
        downlink=[3, 5, 7], uplink=1, weights=[1, 1, 0], p_avg=1, p_peak=2, noise=1, si=1
    )
    full, half = baselines.equal_time(network), baselines.equal_time(network, "hd")
    np.testing.assert_allclose(full.power, [1, 1, 1, 0])
    np.testing.assert_allclose(full.rates, np.log2([1 + 3, 1 + 5, 1]) / 3)
    np.testing.assert_allclose(half.power, [2, 0, 0, 0])
    np.testing.assert_allclose(half.rates, np.log2([1 + 6, 1 + 10, 1]) / 3)


def test_misuse_is_named():
    network = wide(0)
    with pytest.raises(ValueError, match="iterations must be an integer"):
        baselines.finite_si(network, iterations=-1)
    with pytest.raises(ValueError, match="sweeps must be an integer"):
        baselines.perfect_sic(network, sweeps=2.5)
    with pytest.raises(ValueError, match="protocol must be one of"):
        baselines.equal_time(network, "tdma")
    with pytest.raises(TypeError, match="must be a wpcn_jax"):
        baselines.half_duplex(np.ones(3))
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda n: baselines.half_duplex(n).value.sum())(network)


def test_the_baselines_load_no_production_solver():
    code = "import sys, wpcn_jax.baselines; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "wpcn_jax.baselines" in loaded
    assert not {"wpcn_jax._models", "wpcn_jax.gradient"} & set(loaded)
