"""Real devices: the model, and its certified optima."""

import json

import jax
import numpy as np
import pytest
from cases import (
    DRAWS,
    SHARED,
    USERS,
    assert_feasible,
    assert_fit_for_cuda,
    counting_compiles,
    exhaustive,
    moderate,
    needs_shared,
    on_host,
)
from device_oracles import (
    CURVES,
    EXTRAS,
    LOGISTIC,
    RATIONAL,
    SHEET,
    STEEP,
    Draw,
    devices,
    edge_cases,
    rectified,
)
from numpy.testing import assert_allclose, assert_array_equal

import wpcn_jax as wpcn
from wpcn_jax import Status
from wpcn_jax._models.devices import pricing
from wpcn_jax._models.devices.columns import Prices, trails
from wpcn_jax._physics.curves import Polyline, upper_enclosure
from wpcn_jax._runtime.choice import pinned
from wpcn_jax.harvesters import KINDS, Logistic, Rational, Table


def solved(network, protocol="fd", **options):
    return on_host(wpcn.solve(network, protocol, **options))


def audited(network, protocol="fd", least_share=1.0, **options):
    """A solution whose allocations are feasible, and worth what it says."""
    best = solved(network, protocol, **options)
    assert set(best.status) <= {Status.OPTIMAL, Status.GAP}
    assert best.ok.mean() >= least_share
    assert_feasible(network, best.tau, best.energy)
    close = 200 * np.finfo(network.dtype).eps
    assert_allclose(wpcn.rates(network, best.tau, best.energy, protocol), best.rates, rtol=close)
    assert (best.value <= best.upper_bound + close * np.minimum(abs(best.value), 1e3)).all()
    return best


class TestNetwork:
    def test_without_the_fields_it_is_the_released_pytree(self):
        network = moderate()
        assert len(jax.tree.leaves(network)) == len(vars(network)) == 9
        assert (network.harvester, network.circuit_power, network.causal) == (None, None, False)
        cleared = devices(SHEET).replace(harvester=None, causal=False, **dict.fromkeys(EXTRAS))
        assert jax.tree.structure(cleared) == jax.tree.structure(network)

    def test_the_fields_broadcast_and_are_indexed_as_the_others(self):
        table = Table([[1e-3, 2e-3]] * USERS, np.array([1e-4, 5e-4]) * np.ones((3, 1, 1, 1)))
        network = devices(table, circuit_power=1e-4).astype(np.float32)
        assert network.batch_shape == (3, DRAWS)
        assert network.harvester.received.shape == (3, DRAWS, USERS, 2)
        draw = wpcn.Network(**vars(network[2, 5]))
        assert draw.causal
        assert draw.harvester.rectified.shape == (USERS, 2)
        assert draw.harvester.rectified.dtype == draw.circuit_power.dtype == np.float32

    @pytest.mark.parametrize(
        ("make", "error", "words"),
        [
            (lambda: Table([1, 3, 2], [1, 2, 3]), ValueError, "2 follows 3"),
            (lambda: Table([1, 1], [1, 2]), ValueError, "each input once"),
            (lambda: Table([1, 2], [1]), ValueError, "same number of points"),
            (lambda: Logistic("4mW", 1, 1), TypeError, "saturation"),
            (lambda: devices("logistic"), TypeError, "harvester must be"),
            (lambda: devices(Rational([1, 2, 3], 1)), ValueError, "harvester.saturation has"),
            (lambda: devices(causal="yes"), ValueError, "causal"),
            (lambda: wpcn.solve(devices(SHEET, p_peak=np.inf), "split"), ValueError, "impulse"),
            (lambda: wpcn.harvested_energy(devices(SHEET), np.ones(5)), ValueError, "tau="),
            (lambda: wpcn.baselines.equal_time(devices()), ValueError, "circuit_power"),
            (
                lambda: wpcn.baselines.half_duplex(moderate().replace(causal=True)),
                ValueError,
                "causal",
            ),
            (lambda: wpcn.offloading.solve(devices(SHEET)), ValueError, "harvester"),
            (lambda: wpcn.landscape.power_map(devices(SHEET)[0]), ValueError, "harvester"),
        ],
    )
    def test_mistakes_are_named(self, make, error, words):
        with pytest.raises(error, match=words):
            make()


class TestModel:
    @pytest.mark.parametrize("harvester", [LOGISTIC, STEEP, RATIONAL, SHEET])
    def test_a_harvester_is_its_published_formula(self, harvester):
        x = np.append(0, np.geomspace(1e-4, 0.1, 50))
        expected = rectified(devices(harvester)[0].harvester, x, 0)
        assert_allclose(harvester(x), expected, rtol=1e-10, atol=1e-18)

    def test_the_logistic_curve_does_not_cancel_at_faint_inputs(self):
        slope = 4e-3 * 1500 / (1 + np.exp(3.3))
        assert_allclose(LOGISTIC(np.float32(1e-12)), slope * 1e-12, rtol=1e-5)

    @pytest.mark.parametrize(("curve", "causal"), [("linear", False), ("table", True)])
    def test_rates_are_the_best_use_of_an_allocation(self, curve, causal):
        network, rng = devices(CURVES[curve], causal=causal), np.random.default_rng(0)
        tau, power = rng.dirichlet(np.ones(USERS + 1), DRAWS), rng.uniform(0, 1, (DRAWS, USERS + 1))
        tau[0, 2] = 0
        expected = [Draw(network[n]).rates(tau[n], power[n]) for n in range(8)]
        assert_allclose(wpcn.rates(network, tau, tau * power)[:8], expected, rtol=1e-9)

    def test_a_user_short_of_energy_stops_early(self):
        """At a circuit power of 1, a joule buys most at the power e − 1."""
        fields = {"circuit_power": 1, "stored_energy": [0.1, 9], "max_transmit_power": 5}
        network = wpcn.Network(downlink=[0.2, 1], uplink=1, p_avg=1, noise=1, causal=True, **fields)
        tau, energy = [0.2, 0.4, 0.4], [0.5, 0.3, 0.2]
        assert_allclose(wpcn.harvested_energy(network, energy), [0.1, 0.8])
        assert_allclose(wpcn.transmit_power(network, tau, energy), [0.5 * (1 - 1 / np.e), 5])
        rates = [0.2 / np.e / np.log(2), 0.4 * np.log2(6)]
        assert_allclose(wpcn.rates(network, tau, energy), rates)


@pytest.mark.parametrize("curve", ["logistic", "rational"])
def test_no_curve_rises_further_above_its_chord_than_its_sag(curve):
    rng = np.random.default_rng(0)
    low = rng.uniform(0, 6e-3, 2000)
    high, share = low + 10 ** rng.uniform(-6, -2, 2000), rng.uniform(0, 1, 2000)
    harvester, ones = CURVES[curve], np.ones(2000)
    sag = np.asarray(harvester.curve(ones, ones).sag(jax.numpy.array(low), jax.numpy.array(high)))
    left, inner, right = (np.asarray(harvester(x)) for x in (low, low + share * (high - low), high))
    above = inner - left - share * (right - left)
    assert (above <= 4 * share * (1 - share) * sag + 1e-17).all()
    assert np.median((above / (4 * share * (1 - share) * sag))[sag > 1e-12]) > 0.9


@needs_shared
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "group",
    [*("circuit", "causal", "logistic", "rational", "table", "everything", "everything-max-min")],
)
def test_the_reference_optima(group):
    case = json.loads((SHARED / "reference/models.json").read_text())[group]
    kind, *parameters = case["network"].pop("harvester") or [None]
    network = wpcn.Network(**case["network"], harvester=kind and KINDS[kind](*parameters))
    for protocol, value in case["value"].items():
        best = solved(network, protocol, objective=case["objective"]).check()
        assert_allclose(best.value, value, rtol=3e-6)


@pytest.mark.parametrize(
    ("curve", "protocol", "objective"),
    [
        ("linear", "hd", "wsr"),
        exhaustive("linear", "split", "wsr"),
        exhaustive("linear", "split", "max-min"),
        exhaustive("table", "split", "proportional-fair"),
    ],
)
def test_convex_cases_agree_with_a_conic_solver(curve, protocol, objective):
    network = devices(CURVES[curve], stored_energy=1e-5)
    best = audited(network, protocol, objective=objective)
    expected = [Draw(network[n]).conic(protocol, objective) for n in range(6)]
    assert_allclose(best.value[:6], expected, rtol=2e-6, atol=1e-7)


@pytest.mark.exhaustive
def test_demands_are_met_or_proven_out_of_reach():
    network = devices()
    most = solved(network.replace(weights=1), "split", objective="max-min").value
    share = np.where(np.arange(DRAWS) % 4 == 3, 1.01, 0.9)
    demands = (share * most)[:, None] * np.ones(USERS)
    best = solved(network, "split", min_rates=demands)
    assert_array_equal(best.status, np.where(share > 1, Status.INFEASIBLE, Status.OPTIMAL))
    assert_allclose(best.demand_scale, np.minimum(1 / share, 1), rtol=1e-6)
    assert (best.rates >= demands * (1 - 1e-11))[share < 1].all()
    expected = [Draw(network[n]).conic("split", min_rates=demands[n]) for n in range(3)]
    assert_allclose(best.value[:3], expected, rtol=1e-5)


def few_users(harvester, users, **changed):
    """Padded with silent users to the shared shape, which can only raise the optimum."""
    network = devices(harvester, **changed)
    present = np.arange(USERS) < users
    padded = network.replace(weights=np.asarray(network.weights) * present)
    return padded, jax.tree.map(lambda x: np.asarray(x)[:, :users] if x.ndim > 1 else x, network)


@pytest.mark.parametrize("protocol", ["hd", exhaustive("fd")])
@pytest.mark.parametrize("users", [1, 2])
@pytest.mark.parametrize("harvester", [STEEP, SHEET], ids=["steep", "dead zone"])
def test_no_allocation_on_a_grid_beats_the_bound(harvester, users, protocol):
    padded, network = few_users(harvester, users, seed=1)
    best = audited(padded, protocol)
    points = {1: 30, 2: 8 if protocol == "fd" else 20}[users]
    draws = [Draw(network[n]) for n in range(10)]
    found = np.array([(x.weights @ x.grid(protocol, points)).max() for x in draws])
    assert (found <= best.upper_bound[:10]).all()
    assert np.median(found / np.maximum(best.value[:10], 1e-300)) > 0.95


@pytest.mark.parametrize(
    ("harvester", "protocol"),
    [(STEEP, "hd"), (SHEET, "hd"), exhaustive(SHEET, "fd")],
    ids=["steep", "hd", "fd"],
)
def test_a_search_cut_short_still_bounds_the_optimum(harvester, protocol):
    """The first relaxation lacks modes, so only the scan between them makes its bound true."""
    network = devices(harvester, p_peak=np.inf)
    best = audited(network, protocol, 0.95)
    rough = solved(network, protocol, tol=0.3)
    assert (rough.value < best.value * (1 - 1e-4)).any()
    assert (rough.upper_bound >= best.value).all()
    assert np.isfinite(best.power).all()


def long_table(points, seed=0):
    """Measured with noise, and with steps up and down that are narrower than rounding."""
    rng, inputs = np.random.default_rng(seed), np.geomspace(1e-5, 2e-2, points)
    outputs = np.asarray(STEEP(inputs)) * rng.uniform(0.9, 1, points)
    inputs[7::7] = np.nextafter(inputs[6:-1:7], 1)
    return Table(inputs, np.minimum(outputs, inputs))


@pytest.mark.parametrize(
    ("peaks", "times", "expected"),
    [
        ((2, 2), (0.1, 1e-4), [False, True]),
        ((2, 2), (1e-4, 0.1), [False, False]),
        ((2, 1.1), (0.1, 1e-4), [False, False]),
        ((2, 0.5), (0.1, 1e-4), [False, False]),
    ],
    ids=["one peak", "it leads", "a nearer peak", "a peak behind"],
)
def test_a_column_stays_only_if_the_other_holds_its_peak(peaks, times, expected):
    power, sends = np.array([2.0, 1.0]), np.ones(2, bool)
    slope, bend = 2 * (np.array(peaks) - power), np.full(2, -2.0)
    assert trails(power, np.array(times), sends, slope, bend).tolist() == expected


def test_no_table_rises_further_above_its_chord_than_its_deviation():
    rng, table, ones = np.random.default_rng(0), long_table(200), np.ones(500)
    inputs, outputs = np.asarray(table.received), np.asarray(table.rectified)
    first = rng.integers(0, 170, 500)
    low, high = inputs[first] * rng.choice([1, 0.99], 500), inputs[first + rng.integers(1, 30, 500)]
    curve = Polyline(ones, inputs[:, None] * ones, outputs[:, None] * ones)
    with jax.numpy_rank_promotion("allow"):
        ends = jax.jit(lambda *x: (curve.deviation(*x), *(upper_enclosure(curve, y) for y in x)))
        deviation, left, right = map(np.asarray, ends(low, high))
    share = (inputs[:, None] - low) / (high - low)
    above = np.where(
        (share >= 0) & (share <= 1), outputs[:, None] - left - share * (right - left), 0
    )
    assert (above.max(0) <= deviation).all()
    assert np.median((above.max(0) / deviation)[deviation > 1e-9]) > 0.99


@pytest.mark.exhaustive
def test_a_long_table_gives_the_optimum_of_a_scan_that_stops_at_every_corner(monkeypatch):
    network = devices(long_table(60), p_peak=np.inf)[:24]
    best = audited(network, "hd")
    monkeypatch.setattr(pricing, "LONG_TABLE", np.inf)
    thorough = jax.jit(lambda x: wpcn.solve(x, "hd"))(network).check()
    assert_allclose(best.value, thorough.value, 1e-6)
    assert (best.upper_bound >= thorough.value).all()


@pytest.mark.parametrize(
    "harvester", [STEEP, RATIONAL, long_table(200)], ids=["steep", "rational", "long table"]
)
def test_a_scan_bounds_the_profit_between_its_points_at_any_prices(harvester):
    rng, zero = np.random.default_rng(0), np.zeros((1, DRAWS))
    gain, worth = 10 ** rng.uniform(-4, -2.5, (USERS, DRAWS)), rng.uniform(0, 1e3, (USERS, DRAWS))
    time_price, power_price = rng.uniform(0, 0.3, (2, DRAWS))

    def scan(gain, worth):
        prices, own = Prices(time_price, power_price, worth, worth), harvester
        if isinstance(own, Table):
            own = jax.tree.map(lambda x: np.broadcast_to(x[:, None], (USERS, len(x), DRAWS)), own)
        curve = own.curve(gain, 1.0)
        known, slack = pricing.Excess(zero, zero, zero, zero > 0), zero[0] + 1e-9
        rest = jax.numpy.zeros_like, (zero, zero + np.inf), known, slack, slack > 0
        return pricing.scan(curve, worth[None], prices, *rest).proven[0]

    with jax.numpy_rank_promotion("allow"):
        proven = np.asarray(jax.jit(scan)(gain, worth))
    power = np.geomspace(1e-2, 1e3, 4000)[:, None]
    if isinstance(harvester, Table):  # Its profit peaks at corners.
        power = (np.asarray(harvester.received)[:, None, None] / gain).reshape(-1, DRAWS)
        power = np.concatenate([power * (1 - 1e-15), power * (1 + 1e-15)])
    harvest = (worth * np.asarray(harvester(gain * power[:, None]))).sum(1)
    most = ((harvest - time_price - power_price * power) / (1 + power)).max(0)
    assert (most <= proven).all()
    assert (proven <= 1.06 * np.maximum(most, 1e-8)).all()


@pytest.mark.exhaustive
def test_half_duplex_is_no_better_than_full_duplex():
    network = devices(LOGISTIC, seed=1)
    half, full = (audited(network, protocol) for protocol in ("hd", "fd"))
    assert (half.value <= full.upper_bound).all()
    assert full.nodes.max() > 1
    expected = [Draw(network[n]).rates(full.tau[n], full.power[n]) for n in range(8)]
    assert_allclose(full.rates[:8], expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("protocol", "harvester"),
    [("hd", None), exhaustive("split", None), exhaustive("fd", Table([1, 2], [1, 2]))],
)
def test_neutral_values_give_the_papers_model(protocol, harvester):
    network = moderate()
    if harvester is None:
        network = network.replace(p_peak=np.where(np.arange(DRAWS) % 8, network.p_peak, np.inf))
    neutral = dict(zip(EXTRAS, (0, 0, np.inf), strict=True))
    best = audited(network.replace(harvester=harvester, **neutral), protocol)
    expected = solved(network, protocol)
    assert_allclose(best.value, expected.value, rtol=1e-6)
    for name in ("tau", "rates", "time_price", "p_avg_price", "p_peak_price"):
        assert_allclose(getattr(best, name), getattr(expected, name), 1e-4, 1e-6, err_msg=name)
    assert_array_equal(np.isinf(best.power), np.isinf(expected.power))


@pytest.mark.parametrize(
    ("curve", "protocol", "options"),
    [
        exhaustive("logistic", "fd", {}),
        ("logistic", "hd", {}),
        exhaustive("table", "fd", {}),
        ("linear", "hd", {}),
        exhaustive("linear", "split", {"objective": "max-min"}),
        exhaustive("rational", "fd", {"objective": "max-min"}),
        exhaustive("rational", "fd", {"objective": "proportional-fair"}),
    ],
    ids=str,
)
def test_edge_cases_are_certified(curve, protocol, options):
    best = audited(edge_cases(CURVES[curve]), protocol, **options)
    assert not np.isnan(np.concatenate([x.ravel() for x in jax.tree.leaves(best)])).any()
    assert not best.energy[4:6].any()
    assert not best.tau[[3, 12]].any()


@pytest.mark.exhaustive
def test_identical_users_take_few_nodes():
    network = devices(Table([1, 2], [1, 2]), causal=False, stored_energy=0)
    same = jax.tree.map(lambda x: np.asarray(x)[:, [0] * USERS] if x.ndim > 1 else x, network)
    assert 1 < audited(same).nodes.max() < 40


@pytest.mark.exhaustive
@pytest.mark.parametrize("protocol", ["hd", "fd"])
def test_float32_is_accurate_or_flagged(protocol):
    network = devices(LOGISTIC, decades=1).astype(np.float32)
    single, double = audited(network, protocol, 0.9), solved(network.astype(float), protocol)
    assert single.value.dtype == np.float32
    assert (single.upper_bound >= double.value * (1 - 1e-6)).all()
    assert_allclose(single.value[single.ok], double.value[single.ok], rtol=1e-4)
    faint = solved(
        network.replace(uplink=1e-25, downlink=[1e-15] * USERS, stored_energy=0), protocol
    )
    assert "too small or too large" in faint.explain(0)


@pytest.mark.parametrize(
    ("harvester", "name", "value"),
    [
        *((LOGISTIC, name, bad) for name in EXTRAS for bad in (-1, np.nan)),
        (LOGISTIC, "circuit_power", np.inf),
        (LOGISTIC, "saturation", -1),
        (LOGISTIC, "steepness", 0),
        (LOGISTIC, "midpoint", np.nan),
        exhaustive(RATIONAL, "half_point", 0),
        (SHEET, "received", 1),
        (SHEET, "rectified", -1),
    ],
)
def test_a_bad_value_is_named_and_spoils_only_its_draw(harvester, name, value):
    def spoilt(path, x):
        x = np.array(x)
        x.reshape(DRAWS, -1)[5, 0] = value if path[-1].name == name else x[5].flat[0]
        return x

    network = devices(harvester)
    bad = jax.tree.map_with_path(spoilt, network)
    best, others = solved(bad, "hd"), np.arange(DRAWS) != 5
    assert best.status[5] == Status.INVALID_INPUT
    assert name in best.explain(5)
    assert np.isnan(best.value[5])
    assert_allclose(best.value[others], solved(network, "hd").value[others], rtol=1e-9)
    rates = np.asarray(wpcn.rates(bad, best.tau[0], best.energy[0], "hd"))
    assert_array_equal(np.isnan(rates).any(1), ~others)


@pytest.mark.exhaustive
def test_an_impulse_is_priced_where_a_user_at_its_cap_is_about_to_drop_out():
    network = devices(p_peak=np.inf, stored_energy=0, max_transmit_power=1e-3)
    assert_allclose(audited(network, "hd").value, audited(network, "split").value, rtol=1e-6)


@pinned(optimised=False)  # Or the time that earlier tests took could bring on optimised code.
def test_new_values_and_sizes_compile_nothing():
    solved(devices(LOGISTIC), "hd")
    with counting_compiles() as names:
        solved(devices(STEEP, seed=3, draws=7), "hd").check()
    assert not names


@pytest.mark.exhaustive
def test_it_runs_under_jit_and_vmap_and_flags_a_split_impulse():
    network = devices(RATIONAL, p_peak=np.where(np.arange(DRAWS) == 1, np.inf, 3))
    best = jax.jit(jax.vmap(lambda n: wpcn.solve(n, "split")))(network)
    assert "impulse" in best.explain(1)
    assert np.asarray(best.ok).sum() == DRAWS - 1
    assert_allclose(best.value[:1], Draw(network[0]).conic("split"), rtol=2e-6)


@pytest.mark.exhaustive
def test_the_solver_and_its_derivatives_lower_for_cuda():
    gradient = jax.grad(lambda n: (lambda s: s.value.sum() + s.tau[0, 0])(wpcn.solve(n)))
    exported = jax.export.export(jax.jit(gradient), platforms=["cuda"])(devices(LOGISTIC))
    assert_fit_for_cuda(exported.mlir_module())


@pytest.mark.exhaustive
def test_a_rate_region_ends_at_each_user_alone():
    network = devices(RATIONAL)[0]
    region = on_host(wpcn.rate_region(network, directions=np.eye(USERS)))
    alone = solved(network.replace(weights=np.eye(USERS)), objective="max-min").check()
    assert_allclose(region.rates, np.diag(alone.value), rtol=2e-6)
    assert_allclose(Draw(network).rates(alone.tau[1], alone.power[1])[1], region.rates[1, 1], 2e-6)


@pytest.mark.exhaustive
def test_optimize_comes_close_to_the_certified_value():
    network = devices(LOGISTIC)
    found, best = on_host(wpcn.optimize(network)), solved(network)
    assert_feasible(network, found.tau, found.energy)
    assert (found.value <= best.upper_bound).all()
    assert np.median(found.value / best.value) > 0.99
