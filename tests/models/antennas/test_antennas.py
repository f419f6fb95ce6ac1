"""Antennas: the model, and its certified optima."""

import dataclasses
import itertools
import json

import jax
import numpy as np
import pytest
from antenna_oracles import ANTENNAS, arrays, edge_cases, gaussian, plain_rates, semidefinite
from cases import (
    SHARED,
    USERS,
    assert_feasible,
    assert_fit_for_cuda,
    counting_compiles,
    exhaustive,
    moderate,
    needs_shared,
    on_host,
    unit,
)
from device_oracles import EXTRAS, LOGISTIC
from numpy.testing import assert_allclose, assert_array_equal

import wpcn_jax as wpcn
from wpcn_jax import Status
from wpcn_jax._models.antennas.model import LARGE_WORK
from wpcn_jax._optim import spectrum
from wpcn_jax._optim.hermitian import of_unit_norm, to_parts
from wpcn_jax._optim.semidefinite import Cone
from wpcn_jax._runtime.choice import pinned


def audited(network, protocol="fd", least_share=1.0, **options):
    """A solution whose covariances are feasible, and worth what it says."""
    best = on_host(wpcn.solve(network, protocol, **options))
    assert set(best.status) <= {Status.OPTIMAL, Status.GAP}
    assert best.ok.mean() >= least_share
    assert_feasible(network, best.tau, best.energy)
    close, covariance = 200 * np.finfo(network.dtype).eps, best.covariance
    assert_array_equal(covariance, covariance.conj().swapaxes(-1, -2))
    assert (np.linalg.eigvalsh(covariance)[..., 0] >= -close * best.energy).all()
    assert_allclose(np.trace(covariance, axis1=-2, axis2=-1), best.energy, rtol=close)
    rates = wpcn.rates(network, best.tau, best.energy, protocol, covariance=covariance)
    assert_allclose(rates, best.rates, rtol=10 * close, atol=close * best.rates.max())
    assert (best.value <= best.upper_bound + close * np.minimum(abs(best.value), 1e3)).all()
    return best


def padded(antennas, **fields):
    """A network of SNRs at the shared shape, with silent users and idle antennas added."""
    users, size = np.shape(antennas)
    fields = {name: np.pad(np.ones(users) * x, (0, USERS - users)) for name, x in fields.items()}
    grown = np.pad(antennas, [(0, USERS - users), (0, ANTENNAS - size)])
    return unit(**fields, antennas=grown[None], p_peak=2)


class TestNetwork:
    def test_without_antennas_the_results_are_the_released_pytree(self):
        best = wpcn.solve(moderate(), "hd")
        assert best.covariance is moderate().antennas is None
        assert len(jax.tree.leaves(best)) == len(vars(best)) == len(dataclasses.fields(best)) == 15

    def test_they_broadcast_and_are_indexed_as_the_other_fields(self):
        network = wpcn.Network(
            downlink=1, uplink=1, antennas=[[1, 1j, 0]] * 2, p_avg=[1, 2], noise=1
        )
        assert network.downlink.shape == (2, 2)
        assert network[1].antennas.shape == (2, 3)
        assert network.replace(si=np.ones((5, 1))).antennas.shape == (5, 2, 2, 3)
        assert network.astype(np.float32).antennas.dtype == np.complex64
        assert unit([1], antennas=np.ones((1, 2), np.complex64)).dtype == np.float32
        assert unit([1], antennas=np.ones((1, 2), int)).antennas.dtype == np.complex128

    @pytest.mark.parametrize(
        ("make", "words"),
        [
            (lambda n: n.replace(antennas=np.ones(4)), "channel vector"),
            (lambda n: n.replace(antennas=np.ones((8, 3, 4))), "antennas last"),
            (lambda n: n.replace(harvester=LOGISTIC), "non-linear harvester"),
            (lambda n: wpcn.rates(n, np.ones(5), np.ones(5)), "pass covariance="),
            (lambda n: wpcn.harvested_energy(n, np.ones(5), covariance=np.eye(3)), "must be"),
            (lambda n: wpcn.wsr(moderate(), *np.ones((2, 5)), covariance=1), "has none"),
            (wpcn.optimize, "optimize does not support antennas"),
            (wpcn.trajectory, "trajectory does not support antennas"),
            (wpcn.baselines.equal_time, "does not support antennas"),
            (wpcn.offloading.solve, "does not support antennas"),
            (lambda n: wpcn.landscape.power_map(n[0]), "does not support antennas"),
            (lambda n: wpcn.landscape.census(n[0]), "does not support antennas"),
        ],
    )
    def test_mistakes_are_named(self, make, words):
        with pytest.raises(ValueError, match=words):
            make(arrays())


def test_the_rates_of_any_covariances_are_the_formula():
    network, factors = arrays(), gaussian(1, 8, 5, 3, 2)
    tau, covariance = np.full((8, 5), 0.2), factors @ factors.conj().swapaxes(-1, -2) / 30
    energy = np.einsum("djmm->dj", covariance).real
    found = wpcn.rates(network, tau, energy, covariance=covariance)
    assert_allclose(found, plain_rates(network, tau, covariance), rtol=1e-12)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_the_bounds_on_eigenvalues_hold_and_are_tight(dtype):
    rng, basis = np.random.default_rng(0), np.linalg.qr(gaussian(0, 300, 5, 5))[0]
    values = 1 - 10 ** rng.uniform(-17, 0, (300, 5)) * (rng.random((300, 5)) < 0.8)
    values[:150, 2:] *= rng.random((150, 3)) < 0.5
    matrix = ((basis * values[:, None]) @ basis.conj().swapaxes(1, 2)).astype(dtype)
    exact, eps = np.linalg.eigvalsh(matrix.astype(complex)), np.finfo(dtype).eps

    @jax.jit
    def found(matrix):
        parts = to_parts(matrix.transpose(1, 2, 0)[:, :, None])
        rough = spectrum.top(spectrum.folded(parts), 0.01).bound
        exact = spectrum.top(spectrum.folded(parts)).bound
        return rough[0], exact[0], -spectrum.bottom(parts, 3)[0], spectrum.eigen(parts)[0]

    with jax.numpy_rank_promotion("allow"):
        rough, top, fall, every = on_host(found(matrix))
    assert (np.minimum(rough, top) >= exact[:, -1]).all()
    assert_allclose(top, exact[:, -1], rtol=4 * eps**0.8)
    assert (fall >= -exact[:, 0] - 1e-5).all()
    assert_allclose(np.sort(every[:, 0].T), exact, atol=50 * eps)


@needs_shared
@pytest.mark.exhaustive
@pytest.mark.parametrize("group", ["antennas", "antennas-max-min", "antennas-line-of-sight"])
def test_the_reference_optima(group):
    case = json.loads((SHARED / "reference/models.json").read_text())[group]
    real, imaginary = (np.array(case["network"].pop(f"antennas_{x}")) for x in ("real", "imag"))
    network = wpcn.Network(**case["network"], antennas=real + 1j * imaginary)
    for protocol, value in case["value"].items():
        best = audited(network, protocol, objective=case["objective"])
        assert_allclose(best.value, value, rtol=3e-6)
        assert_allclose(plain_rates(network, best.tau, best.covariance), best.rates, rtol=1e-9)


@pytest.mark.parametrize(
    ("protocol", "objective", "extras"),
    [
        ("hd", "wsr", False),
        ("hd", "max-min", False),
        exhaustive("hd", "wsr", True),
        exhaustive("split", "proportional-fair", True),
        exhaustive("split", "min-rates", True),
    ],
)
def test_convex_problems_match_a_semidefinite_program(protocol, objective, extras):
    network, demands = arrays(extras=extras), [None] * 8
    if objective == "min-rates":
        most = [semidefinite(network[n].replace(weights=1), protocol, "max-min") for n in range(8)]
        demands, objective = np.outer(most, [0.9, 0.9, 0.9, 0]), "wsr"
    given = None if demands[0] is None else demands
    best = audited(network, protocol, objective=objective, min_rates=given)
    for n in range(4):
        expected = semidefinite(network[n], protocol, objective, demands[n])
        assert_allclose(best.value[n], expected, rtol=3e-6, atol=3e-6)
    if given is not None:
        beyond = wpcn.solve(network, protocol, min_rates=np.outer(most, np.full(USERS, 1.01)))
        assert (np.asarray(beyond.status) == Status.INFEASIBLE).all()


@pytest.mark.optimised
def test_large_arrays_whose_draws_are_solved_singly():
    network = arrays(users=6, antennas=6, draws=3)
    assert (network.num_users + 1) * 6**3 >= LARGE_WORK
    split, full = audited(network, "split"), audited(network)
    assert full.nodes.max() > 1
    assert_allclose(plain_rates(network, full.tau, full.covariance), full.rates, rtol=1e-9)
    for n in range(3):
        assert_allclose(split.value[n], semidefinite(network[n], "split"), rtol=3e-6)
        powers = full.energy[n] / np.maximum(full.tau[n], 1e-300)
        at_these_powers = semidefinite(network[n], "fd")(powers[1:])
        assert_allclose(full.value[n], at_these_powers, rtol=3e-6)


class TestClosedForms:
    def test_one_user_gets_the_matched_beam(self):
        h = gaussian(0, 1, 3)
        best = audited(padded(h, downlink=10 / (abs(h) ** 2).sum(), weights=1), "hd")
        matched = np.outer(h[0], h[0].conj()) / (abs(h) ** 2).sum()
        assert_allclose(best.covariance[0, 0], best.energy[0, 0] * matched, atol=1e-10)
        assert_allclose(best.value[0], wpcn.solve(unit([10], p_peak=2), "hd").value, rtol=1e-9)

    @pytest.mark.parametrize("objective", ["wsr", "max-min"])
    def test_parallel_channels_are_one_antenna_with_the_gain_of_the_array(self, objective):
        network, gains = arrays(), gaussian(1, 8, USERS, 1)
        best = audited(
            network.replace(antennas=gains * gaussian(2, 8, 1, 3)), "hd", objective=objective
        )
        gains = abs(gains[..., 0]) ** 2 * (abs(gaussian(2, 8, 1, 3)) ** 2).sum(-1)
        plain = network.replace(antennas=None, downlink=np.asarray(network.downlink) * gains)
        assert_allclose(best.value, wpcn.solve(plain, "hd", objective=objective).value, rtol=1e-6)

    def test_orthogonal_channels_can_need_two_beams_for_the_weighted_sum(self):
        best = audited(padded(np.eye(2), downlink=[1.3, 100], weights=[5, 1]), "hd")
        assert_allclose(best.value, 4.63381, rtol=2e-6)
        assert wpcn.beams(best.covariance[0, 0]).powers[1] > 0.01

    def test_equal_users_on_orthogonal_channels_share_the_energy(self):
        best = audited(padded(np.eye(3), downlink=30, weights=1), "hd", objective="max-min")
        alone = wpcn.solve(unit([10, 10, 10], p_peak=2), "hd").value
        assert_allclose(best.value[0], alone / np.float64(3), rtol=1e-9)

    @pytest.mark.exhaustive
    def test_one_antenna_is_the_model_of_the_paper(self):
        plain, gains = moderate(), gaussian(0, 64, USERS, 1)
        downlink = np.asarray(plain.downlink) / abs(gains[..., 0]) ** 2
        best = audited(plain.replace(antennas=gains, downlink=downlink))
        assert best.nodes.max() > 1
        assert_allclose(best.value, wpcn.solve(plain).value, rtol=1e-6)

    @pytest.mark.exhaustive
    def test_64_antennas_do_what_the_span_of_the_channels_does(self):
        small = arrays()
        basis = np.linalg.qr(gaussian(3, 8, 64, 3))[0]
        large = small.replace(antennas=np.asarray(small.antennas) @ basis.swapaxes(1, 2))
        best, expected = (audited(x, "hd", objective="max-min") for x in (large, small))
        assert_allclose(best.value, expected.value, rtol=1e-9)

    def test_without_a_peak_limit_full_duplex_is_an_impulse(self):
        network = arrays(p_peak=np.inf)
        best = audited(network)
        assert_allclose(best.value, wpcn.solve(network, "hd").value, rtol=1e-12)
        assert not best.tau[:, 0].any()


@pytest.mark.exhaustive
@pytest.mark.parametrize("objective", ["wsr", "max-min"])
def test_no_semidefinite_program_on_a_grid_of_powers_exceeds_the_bound(objective):
    network = arrays(5, 2, 3, 32, downlink=[1e-3, 2e-3], uplink=1e-3)
    best = audited(network, objective=objective)
    cut_short = np.argsort(-best.nodes)[:2]
    assert (best.nodes[cut_short] > 2).all()
    for n in cut_short:
        at = semidefinite(network[n], "fd", objective)
        levels = np.linspace(0, 1, 7) ** 2 * float(network.p_peak[n])
        grid = max(map(at, itertools.product(levels, levels)))
        assert 0.98 * best.value[n] < grid <= best.upper_bound[n] * (1 + 1e-7)
        assert_allclose(at(best.power[n, 1:]), best.value[n], rtol=1e-6)


@pytest.mark.parametrize(
    ("protocol", "objective", "extras"),
    [
        ("hd", "wsr", False),
        ("hd", "max-min", False),
        exhaustive("fd", "wsr", False),
        exhaustive("fd", "max-min", True),
        exhaustive("split", "proportional-fair", True),
    ],
)
def test_edge_cases_are_certified(protocol, objective, extras):
    best = audited(edge_cases(extras), protocol, objective=objective)
    assert not any(np.isnan(x).any() for x in jax.tree.leaves(best))
    assert not best.energy[4:6].any()


@pytest.mark.exhaustive
def test_strong_interference_takes_few_nodes():
    """A node that stops early must not be cut for a slot that only seems to mix powers."""
    si = wpcn.db_to_linear(np.arange(-110, -60, 15))[:, None]
    options = {"seed": 0, "p_avg": 10.0, "distance_range": (1, 3), "rician_k": 3.0, "si": si}
    best = wpcn.solve(wpcn.scenarios.linear_array(64, 4, 1, **options), max_nodes=60).check()
    assert_allclose(best.value, wpcn.solve(wpcn.scenarios.paper(64, 4, **options)).value, 1e-6)


@pytest.mark.exhaustive
def test_float32_finds_the_factor_of_infeasible_demands_to_its_tolerance():
    """They are 5% beyond reach."""
    real = [
        [0.77377254, -0.12196328, -1.095542, 0.584813],
        [0.38195762, 0.8530708, 0.68375283, 0.55631083],
        [-0.19535334, 0.34266067, 0.140867, -0.043164976],
    ]
    imaginary = [
        [-0.34347638, -0.5372709, 0.21846582, 0.3821417],
        [-0.2594753, -0.25283322, -0.44905517, 0.30623627],
        [0.34694403, -0.20547195, 0.13720521, -0.45667168],
    ]
    network = wpcn.Network(
        antennas=np.add(real, 1j * np.array(imaginary)),
        downlink=[6.2278053e-3, 1.648063e-3, 1.3363889e-3],
        uplink=[2.342161e-7, 1.9701649e-7, 3.2351932e-7],
        efficiency=[0.615657, 0.83261245, 0.1353574],
        **dict.fromkeys(("p_avg", "p_peak"), 1.182174e-3),
        **dict(zip(EXTRAS, (0, 0, np.inf), strict=True)),
        noise=2.0911655e-9,
        snr_gap=9.55,
        causal=True,
    ).astype(np.float32)
    best = wpcn.solve(
        network, "hd", min_rates=np.float32([6.3243883e-6, 2.9061002e-6, 2.906019e-6])
    )
    assert best.status == Status.INFEASIBLE
    assert_allclose(best.demand_scale, 1 / 1.05, rtol=1e-4)


def test_nearly_parallel_channels_in_physical_units_are_certified():
    rng = np.random.default_rng(0)
    angles = rng.uniform(-1, 1, (200, USERS))
    angles[:, 1] = angles[:, 0] + 10 ** rng.uniform(-6, -1, 200)
    network = wpcn.scenarios.linear_array(200, USERS, ANTENNAS, angles=angles, rician_k=1e6)
    for objective in ("wsr", "max-min"):
        audited(network, "hd", objective=objective)


@pytest.mark.parametrize(
    ("value", "words"),
    [(np.nan, "antennas must be"), (complex(1, np.inf), "antennas must be"), (1e-200, "too small")],
)
@pinned(optimised=False)
def test_a_bad_channel_is_named_and_touches_no_other_draw(value, words):
    network = arrays()
    h = np.array(network.antennas)
    h[2, 1] = value
    good = on_host(wpcn.solve(network, "hd"))
    with counting_compiles() as compiled:
        best = on_host(wpcn.solve(network.replace(antennas=h), "hd"))
    assert not compiled
    assert words in best.explain(2)
    assert np.isnan(best.covariance[2]).all()
    assert_allclose(np.delete(best.covariance, 2, 0), np.delete(good.covariance, 2, 0), atol=1e-12)


@pytest.mark.exhaustive
@pytest.mark.parametrize("objective", ["wsr", "max-min"])
def test_float32_is_accurate_or_flagged(objective):
    network = arrays(draws=64, decades=1).astype(np.float32)
    single = audited(network, "hd", 0.95, objective=objective)
    double = audited(network.astype(float), "hd", objective=objective)
    assert single.covariance.dtype == np.complex64
    assert (single.upper_bound >= double.value * (1 - 1e-6)).all()
    assert_allclose(single.value[single.ok], double.value[single.ok], rtol=1e-4)
    faint = network.replace(antennas=np.full((USERS, 3), 1e-60j)).astype(np.float32)
    assert "too small" in wpcn.solve(faint, "hd", objective=objective).explain(0)


@pytest.mark.exhaustive
def test_wrong_prices_and_beams_still_bound_the_optimum(monkeypatch):
    network = arrays(draws=32, noise=1e-6, p_peak=8)
    expected = wpcn.solve(network, "hd").value

    def with_free_power(task, problem, prices, columns):
        return prices._replace(power=0 * prices.power)

    monkeypatch.setattr("wpcn_jax._models.devices.pricing.with_users_priced", with_free_power)
    factor = Cone.factor
    monkeypatch.setattr(Cone, "factor", lambda cone: of_unit_norm(0 * factor(cone)))
    monkeypatch.setattr("wpcn_jax._models.antennas.one_price.MAX_STEPS", 1)
    best = on_host(jax.jit(jax.vmap(lambda n: wpcn.solve(n, "hd")))(network))
    assert best.covariance.shape == (32, 5, 3, 3)
    assert (best.status == Status.GAP).all()
    assert (best.value <= np.asarray(expected)).all()
    assert (best.upper_bound >= np.asarray(expected)).all()


@pytest.mark.exhaustive
def test_the_solver_and_its_derivatives_lower_for_cuda():
    def loss(network):
        best = wpcn.solve(network, "hd")
        return (best.value + wpcn.beams(best.covariance).powers[:, 0, 0]).sum()

    exported = jax.export.export(jax.jit(jax.grad(loss)), platforms=["cuda"])(arrays(antennas=20))
    assert "stablehlo.dot" in exported.mlir_module()
    assert_fit_for_cuda(exported.mlir_module())
