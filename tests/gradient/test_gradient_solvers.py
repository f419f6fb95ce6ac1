"""``optimize`` and ``trajectory``. Cases share a batch, because each compile takes seconds."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import assert_feasible, assert_fit_for_cuda, counting_compiles, exhaustive, moderate
from commands import run_script
from oracles import conic_optimum, model_rates

import wpcn_jax as wpcn
from wpcn_jax import Status
from wpcn_jax.gradient._allocate import decode
from wpcn_jax.gradient._feasible import wedges_for
from wpcn_jax.gradient._routes import Here, Softmax
from wpcn_jax.gradient._starts import lots

DRAWS = 64


def weights(users):
    """Equal in the first half of the draws, random in the second."""
    random = np.random.default_rng(0).uniform(size=(DRAWS, users))
    return np.where(np.arange(DRAWS)[:, None] < DRAWS // 2, 1, random)


def awkward(si=0.0):
    """Three users. Rows 0 to 7 are edge cases, of which row 0 is invalid."""
    p_avg, ratio = wpcn.dbm_to_watts(np.resize([0, 20, 40], DRAWS)), np.full(DRAWS, 2.0)
    p_avg[:2], ratio[2:6] = [-1, 0], [0, np.inf, 0.2, 1]
    n = wpcn.scenarios.paper(DRAWS, 3, p_avg=p_avg, peak_ratio=ratio, si=si, weights=weights(3))
    return n.replace(uplink=n.uplink.at[6, 0].set(0), weights=n.weights.at[7, 1].set(0))


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["projected", "softmax"])
def test_defaults_meet_the_targets_with_every_iterate_feasible(method):
    # One row with interference lets every case share the exact solver's compile.
    convex = wpcn.scenarios.paper(
        DRAWS,
        p_avg=wpcn.dbm_to_watts(np.resize([0, 20, 40], DRAWS)),
        weights=weights(10),
        si=np.append(1e-30, np.zeros(DRAWS - 1)),
    )
    run = wpcn.trajectory(convex, method=method)
    assert run.tau.shape == run.energy.shape == (DRAWS, 4, 301, 11)
    assert_feasible(convex, run.tau, run.energy)
    assert np.median(run.solution.gap) <= 1e-4
    assert run.solution.gap.max() <= 1e-3
    np.testing.assert_allclose(run.solution.value, run.value.max((1, 2)), rtol=1e-9)
    np.testing.assert_allclose(run.solution.value[1], conic_optimum(convex[1], "split"), rtol=1e-4)

    for loopback_db in (-80, -60, -40):
        network = convex.replace(p_avg=0.1, p_peak=0.2, si=wpcn.scenarios.paper_si(loopback_db))
        run, exact = wpcn.trajectory(network, method=method), wpcn.solve(network)
        found = run.solution
        assert_feasible(network, run.tau, run.energy)
        rates = model_rates(network, found.tau, found.energy, "fd")
        np.testing.assert_allclose(found.value, (network.weights * rates).sum(-1), rtol=1e-10)
        np.testing.assert_array_equal(found.upper_bound, exact.upper_bound)
        np.testing.assert_array_equal(found.ok, exact.upper_bound / found.value - 1 <= 1e-6)
        assert (found.value <= exact.upper_bound * (1 + 1e-12)).all()
        assert found.gap.mean() <= 1e-3


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("protocol", "method", "objective", "dtype"),
    [
        ("hd", "softmax", "wsr", np.float32),
        ("fd", "projected", "max-min", np.float64),
        ("split", "softmax", "proportional-fair", np.float64),
    ],
)
def test_edge_cases_under_each_protocol_and_objective(protocol, method, objective, dtype):
    network = awkward(si=2e-13).astype(dtype)
    found = wpcn.optimize(network, protocol, method=method, objective=objective, tol=1e-3)
    assert found.value.dtype == found.tau.dtype == dtype
    assert found.status[0] == Status.INVALID_INPUT
    assert "p_avg" in found.explain(0)
    assert np.isnan(found.tau[0]).all()
    assert_feasible(network[1:], found.tau[1:], found.energy[1:])
    assert (found.energy[1:3] == 0).all()
    assert protocol != "hd" or (found.energy[1:, 1:] == 0).all()
    assert found.ok[1:8].all()
    assert found.ok[8:].mean() >= 0.9
    assert found.gap[1:].mean() <= 1e-3

    repaired = network.replace(p_avg=jnp.abs(network.p_avg), p_peak=jnp.abs(network.p_peak))
    again = wpcn.optimize(repaired, protocol, method=method, objective=objective, tol=1e-3)
    np.testing.assert_array_equal(again.tau[1:], found.tau[1:])


def naive_wsr(network, tau, energy):
    """As a paper prints it, with 0 / 0 in an empty slot."""
    gain = network.downlink * network.uplink / network.noise * network.efficiency / network.snr_gap
    snr = gain * (energy.sum() - energy[1:]) / tau[1:]
    return (network.weights * tau[1:] * jnp.log2(1 + snr)).sum()


@pytest.mark.exhaustive
def test_own_objective_with_adam_from_a_given_start():
    network = awkward()
    exact = wpcn.solve(network)
    settings = {
        "objective": naive_wsr,
        "optimizer": optax.adam(optax.linear_schedule(0.03, 0, 300)),
    }
    # The draws whose start is NaN fall back on the usual one.
    tau = jnp.where(np.arange(DRAWS)[:, None] % 2, exact.tau, np.nan)
    run = wpcn.trajectory(network, init=(tau, exact.energy), **settings)
    found = run.solution
    assert run.tau.shape == (DRAWS, 1, 301, 4)
    assert np.isnan(run.tau[0]).all()
    np.testing.assert_allclose(run.tau[1::2, 0, 0], exact.tau[1::2], atol=1e-12)
    np.testing.assert_allclose(found.value[1::2], exact.value[1::2], rtol=1e-6)
    np.testing.assert_allclose(found.value[2::2], exact.value[2::2], rtol=1e-3)
    assert (found.status[1:] == Status.GAP).all()
    assert (found.upper_bound[1:] == np.inf).all()


@pytest.mark.exhaustive
def test_lbfgs_finds_a_known_interior_optimum_under_jit_and_vmap():
    network = wpcn.scenarios.paper(4, 2, dtype=np.float32)
    wanted = np.float32([[0.5, 0.3, 0.2], [0.03, 0.01, 0.02]])

    def closeness(scale, network, tau, energy):
        return -scale * (((tau - wanted[0]) ** 2).sum() + (100 * (energy - wanted[1]) ** 2).sum())

    def one(draw, scale):
        objective = jax.tree_util.Partial(closeness, scale)
        settings = {"method": "softmax", "optimizer": optax.lbfgs(), "steps": 100, "starts": 1}
        return wpcn.optimize(draw, objective=objective, **settings)

    found = jax.jit(jax.vmap(one))(network, np.float32([1e-6, 1, 30, 1e6]))
    assert found.tau.dtype == np.float32
    np.testing.assert_allclose(found.tau, np.tile(wanted[0], (4, 1)), atol=1e-4)
    np.testing.assert_allclose(found.energy, np.tile(wanted[1], (4, 1)), atol=1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("dtype", "method"), [(np.float32, "softmax"), (np.float64, "projected")])
def test_lowers_for_cuda(dtype, method):
    function = jax.jit(jax.grad(lambda n: (wpcn.optimize(n, method=method).tau ** 2).sum()))
    exported = jax.export.export(function, platforms=["cuda"])(awkward().astype(dtype))
    assert exported.platforms == ("cuda",)
    assert exported.out_avals[0].dtype == dtype
    assert_fit_for_cuda(exported.mlir_module())


def test_the_softmax_route_is_allocate_with_its_gradient():
    def both(peak, position, memo, slope):
        wedges = wedges_for(1.0, jnp.full(4, peak))
        route = Softmax(wedges, None)
        point, memo = route.locate(position, memo)
        expected, pull = jax.vjp(lambda x: decode(wedges, x), position)
        gradient = route.gradient(Here(position, point, memo, slope, 1.0))[0]
        return (point, -gradient), (expected, pull(slope)[0])

    rng = np.random.default_rng(0)
    given = rng.choice([0.5, 2, 30, np.inf], 200), 4 * rng.normal(size=(200, 2, 4))
    given += rng.uniform(-15, 0, 200), rng.normal(size=(200, 2, 4))
    np.testing.assert_allclose(*jax.jit(jax.vmap(both))(*given), atol=1e-9)


def test_the_default_key_is_key_zero():
    np.testing.assert_array_equal(lots(None, 5, 4), lots(jax.random.key(0), 5, 4))
    assert (lots(None, 5, 4) != lots(jax.random.key(1), 5, 4)).all()


@pytest.mark.exhaustive
def test_starts_stop_early_and_lose_nothing_by_it():
    network, settings = awkward()[8:], {"protocol": "hd", "steps": 120}
    short, full = (wpcn.trajectory(network, **settings, early_stop=x) for x in (True, False))
    np.testing.assert_allclose(short.value[..., :16], full.value[..., :16], rtol=1e-12)
    np.testing.assert_allclose(short.solution.value, full.solution.value, rtol=1e-6)
    # One start is dropped where it stood, and without early_stop it arrives too.
    assert ((short.value[..., 15] == short.value[..., -1]).any(-1)).all()
    assert np.median(np.ptp(short.value[..., -1], -1) / short.solution.value) > 1e-7
    np.testing.assert_allclose(full.value[:, 0, -1], full.value[:, 1, -1], rtol=1e-7)


@pytest.mark.exhaustive
def test_a_draw_gets_the_same_answer_in_any_batch():
    network = wpcn.scenarios.paper(3500, 3)  # More than a block.
    whole = wpcn.optimize(network, "hd").check()
    with counting_compiles() as compiled:
        for part in (np.s_[3400:], np.s_[7], np.s_[:0]):
            found = wpcn.optimize(network[part], "hd")
            np.testing.assert_array_equal(found.tau, np.asarray(whole.tau)[part])
            assert part == np.s_[:0] or not compiled
    inside = jax.jit(lambda n: wpcn.optimize(n, "hd").value)(network)
    np.testing.assert_allclose(inside, whole.value, rtol=1e-7)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "newton"}, "method must be"),
        ({"objective": "fair"}, "objective, if not a function"),
        ({"objective": lambda network, tau, energy: tau}, "one real number"),
        ({"optimizer": optax.adam}, "optax transformation"),
        ({"optimizer": optax.lbfgs()}, "needs method='softmax'"),
        ({"optimizer": optax.lookahead(optax.sgd(0.1), 5, 0.5)}, "cannot work here.*lookahead"),
        ({"steps": 2.5}, "steps must be"),
        ({"starts": 0}, "starts must be"),
        ({"key": 3}, r"jax.random.key\(3\)"),
        ({"tol": -1}, "tol must be"),
        ({"init": np.ones(4)}, "a pair"),
        ({"init": (np.ones(3), np.ones(4))}, "init's tau has shape"),
        ({"init": (np.ones((5, 4)), np.ones(4))}, "init has draw axes"),
    ],
)
def test_misuse_is_named(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        wpcn.optimize(awkward(), **settings)


@pytest.mark.exhaustive
def test_a_policy_learns_without_labels(capsys):
    lines = run_script(capsys, "examples/learned_policy.py --steps 400 --draws 64").splitlines()
    untrained, trained = (float(line.split()[3].rstrip("%")) for line in lines[-2:])
    assert untrained < 90
    assert 98 <= trained <= 100


@pytest.mark.exhaustive
def test_saturation_costs_the_linear_allocation_more_at_high_power(capsys):
    lines = run_script(capsys, "examples/saturating_harvester.py --draws 64 --users 3").splitlines()
    losses = [float(line.split()[-1].rstrip("%")) for line in lines[2:]]
    assert 0 <= losses[0] < 1
    assert losses[-1] > 10


@pytest.mark.parametrize(
    ("optimizer", "method"),
    [(optax.polyak_sgd(), "projected"), exhaustive(optax.contrib.momo(), "softmax")],
)
def test_an_optimiser_that_expects_a_positive_loss_climbs(optimizer, method):
    found = wpcn.optimize(moderate(), "hd", optimizer=optimizer, method=method)
    assert found.gap.max() < 0.03
