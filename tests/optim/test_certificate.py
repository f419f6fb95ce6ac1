"""The guards of the certificate. ``mutants.py`` removes each, to confirm that a test then fails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import toys
from cases import DRAWS, exhaustive, moderate, on_host, solved, unit
from commands import ROOT
from mutants import GUARDS
from oracles import conic_optimum, rival_value
from stress_checks import beaten
from stress_paper import audit, hard_network

import wpcn_jax as wpcn
from wpcn_jax._models.paper import half_duplex, newton
from wpcn_jax._optim.certificate import judge, rounded_outwards
from wpcn_jax._physics.objectives import WEIGHTED_SUM
from wpcn_jax._runtime import layout


def status_of(value, bound):
    return judge(WEIGHTED_SUM, jnp.array(value), rounded_outwards(jnp.array(bound)), 1, 1e-6, 0)[1]


@pytest.mark.parametrize(
    ("value", "bound"), [(1.0, 1.00001), (1.0, 0.99999), (1.0, np.nan), (np.inf, np.inf)]
)
def test_only_a_value_and_a_bound_that_agree_are_optimal(value, bound):
    assert status_of(1.0, 1.0000001) == wpcn.Status.OPTIMAL
    assert status_of(value, bound) == wpcn.Status.GAP


def test_a_bound_of_either_sign_is_rounded_upwards():
    bounds = jnp.array([-3.0, 3.0, 0, -np.inf])
    assert (rounded_outwards(bounds) > bounds).tolist() == [True, True, False, False]
    assert status_of(-1.0, -0.9999999) == wpcn.Status.OPTIMAL
    assert status_of(-1.0, -0.99999) == status_of(-1.0, -1.00001) == wpcn.Status.GAP


def test_a_bound_that_broke_down_is_infinite():
    assert rounded_outwards(jnp.array(np.nan)) == np.inf


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_bound_covers_its_own_rounding(dtype):
    snr = np.random.default_rng(0).exponential(10, (DRAWS, 4)).astype(dtype)
    optimum = np.log1p(snr.astype(np.longdouble).sum(-1)) / np.log(np.longdouble(2))
    assert (solved(unit(snr), "hd").upper_bound >= optimum).all()


def test_a_node_whose_bound_broke_down_keeps_its_parents():
    frequencies = np.random.default_rng(0).uniform(5, 40, (100, 3))
    found = on_host(toys.highest_wave(frequencies, 200, flaky=True))
    assert (found["bound"] >= toys.highest_on_grid(frequencies)).all()
    assert np.isfinite(found["bound"]).all()


@pytest.fixture(scope="module")
def branching():
    """Draws with a poor root or a large tree, and the best that a conic solver finds for each."""
    network = on_host(moderate(3, draws=4000))
    best, root = (on_host(wpcn.solve(network, max_nodes=x)) for x in (10_000, 1))
    hardest = np.argsort(root.value / best.value)[:6], np.argsort(-best.nodes)[:6]
    network = network[np.concatenate(hardest)]
    return network, np.array([rival_value(network[i], "fd") for i in range(12)])


@pytest.mark.parametrize(("slots", "budget"), [(None, 1), (None, 2), (None, 4), (1, 999)])
def test_a_tiny_store_or_budget_still_bounds_an_independent_optimum(
    slots, budget, branching, monkeypatch
):
    network, optimum = branching
    if slots:
        monkeypatch.setattr(layout.Layout, "slots", lambda *_: slots)
    solve = jax.jit(wpcn.solve, static_argnames="max_nodes") if slots else wpcn.solve
    found = on_host(solve(network, max_nodes=budget))
    assert (found.upper_bound >= optimum).all()
    assert (found.value >= optimum * (1 - 1e-6))[found.ok].all()
    assert not found.ok.all()
    assert budget > 2 or (found.value < optimum * (1 - 1e-4)).any()


def test_users_are_twins_only_if_their_weights_agree_too():
    rng = np.random.default_rng(0)
    gains, weights = 10 ** rng.uniform(0, 2, (500, 1)) * np.ones(4), rng.uniform(0.8, 1.2, (500, 4))
    network = on_host(unit(gains, weights=weights, p_peak=2, si=10 ** rng.uniform(-1, 0.5, 500)))
    best, turned = (
        on_host(wpcn.solve(network.replace(weights=x)).check()) for x in (weights, weights[:, ::-1])
    )
    assert (best.nodes > 1).mean() > 0.2
    np.testing.assert_allclose(best.value, turned.value, 1e-6)


@pytest.mark.parametrize("protocol", ["hd", "fd", "split"])
@pytest.mark.parametrize("objective", ["wsr", exhaustive("max-min")])
def test_no_independent_allocation_beats_a_bound_on_hard_inputs(protocol, objective):
    network = on_host(hard_network(5, 24, 4))
    best = solved(network, protocol, objective=objective)
    rivals = np.array([rival_value(network[i], protocol, objective) for i in range(24)])
    assert not beaten(best, rivals).any()
    assert (rivals >= best.value * (1 - 1e-4)).mean() > 0.4, "the rivals are too weak to tell"


@pytest.mark.parametrize("guard", GUARDS, ids=lambda guard: guard.name)
def test_each_mutant_still_finds_its_guard_and_its_test(guard):
    assert (ROOT / "wpcn_jax" / guard.file).read_text(encoding="utf-8").count(guard.line) == 1
    file, name = guard.test.split("[")[0].split("::")
    assert f"def {name}(" in (ROOT / "tests" / file).read_text(encoding="utf-8")


@pytest.mark.parametrize("protocol", ["hd", exhaustive("split")])
def test_a_search_cut_off_after_one_step_is_feasible_and_bounded(protocol, monkeypatch):
    network = on_host(moderate(4, users=5, draws=200))  # A shape that nothing else compiles.
    monkeypatch.setattr(half_duplex, "MAX_STEPS", 1)
    monkeypatch.setattr(newton, "MAX_STEPS", 2)
    rough = on_host(jax.jit(lambda n: wpcn.solve(n, protocol))(network))
    optimum = np.array([conic_optimum(network[i], protocol) for i in range(200)])
    assert not rough.ok.all()
    assert not [name for name, x in audit(network, rough, protocol).items() if x.any()]
    assert not (rough.upper_bound < optimum * (1 - 1e-7)).any()
