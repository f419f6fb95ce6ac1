"""Binary choices, against enumeration and the built-in offloading."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import twins_choices
from cases import exhaustive
from numpy.testing import assert_allclose
from replay import assert_slopes_match_differences, audit, draw_of

import wpcn_jax as wpcn
from wpcn_jax import Status, recipes

DRAWS = 64


def choices(count):
    return np.array(list(itertools.product((0.0, 1.0), repeat=count)))


def knapsack(m, data):
    take = m.binary("take", len(data["worth"]))
    m.require("load", data["size"] @ take, at_least=data["least"], at_most=2.0)
    return data["worth"] @ take


def knapsacks():
    dice = np.random.default_rng(0)
    worth, size = dice.uniform(-0.5, 1, (DRAWS, 7)), dice.uniform(0.3, 1.5, (DRAWS, 7))
    data = {"worth": worth, "size": size, "least": 2 - np.geomspace(1e-3, 1, DRAWS)}
    loads = size @ choices(7).T
    fits = (loads >= data["least"][:, None]) & (loads <= 2)
    return data, np.where(fits, worth @ choices(7).T, -np.inf).max(1)


def test_binaries_alone_agree_with_enumeration_and_prove_infeasibility():
    data, expected = knapsacks()
    found, feasible = wpcn.maximize(knapsack, data), expected > -np.inf
    assert 5 < feasible.sum() < DRAWS - 5
    assert_allclose(found.status, np.where(feasible, Status.OPTIMAL, Status.INFEASIBLE))
    assert_allclose(found.value[feasible], expected[feasible], 1e-12)
    assert (found.bound >= expected).all()
    audit(knapsack, data, found, DRAWS)


@pytest.mark.exhaustive
def test_a_search_that_is_cut_short_keeps_a_true_bound():
    data, expected = knapsacks()
    found = jax.device_get(wpcn.maximize(knapsack, data, max_nodes=6))
    assert found.nodes.max() <= 6
    assert (found.bound >= expected).all()
    assert not (found.value > expected + 1e-12).any()
    assert {Status.GAP, Status.UNDECIDED} <= set(found.status.tolist())
    assert_allclose(found.value[found.ok], expected[found.ok], 1e-12)
    assert "max_nodes" in found.explain(np.argmax(found.status == Status.UNDECIDED))


def switched(m, data, on, quotient=False):
    """Links that cost power when they are on. ``on`` may be data."""
    power = m.variable("power", 4)
    m.require("on", power, at_most=10 * on)
    m.require("budget", power.sum() + data["circuit"] @ on, at_most=3)
    rate = jnp.log1p(data["gain"] * power).sum()
    return rate / (1 + power.sum() + data["circuit"] @ on) if quotient else rate


def selected_antennas(m, data, on):
    vectors = (data["gain"][None] * np.exp(1j * np.outer([0, 1], np.arange(4)))).astype(complex)
    beam = m.covariance("beam", 4, trace=3)
    m.require("on", jnp.diag(beam).real, at_most=3 * on)
    heard = jnp.einsum("km,mn,kn->k", vectors.conj(), beam, vectors).real
    return 1 + jnp.log1p(heard).sum() - data["circuit"] @ on


MIXES = {
    "a limit that a binary opens": switched,
    "a quotient": functools.partial(switched, quotient=True),
    "a covariance": selected_antennas,
}


def links():
    dice = np.random.default_rng(1)
    return {"gain": dice.exponential(3, (DRAWS, 4)), "circuit": dice.uniform(0, 0.7, (DRAWS, 4))}


def choosing(model):
    return lambda m, data: model(m, data, m.binary("on", 4))


@pytest.mark.parametrize("name", [*list(MIXES)[:1], *map(exhaustive, list(MIXES)[1:])])
def test_a_mix_agrees_with_the_best_of_all_fixed_choices(name):
    data, model = links(), MIXES[name]
    with jax.numpy_dtype_promotion("standard"):
        found = wpcn.maximize(choosing(model), data).check()
        every = {x: np.repeat(y, 15, 0) for x, y in data.items()}
        every["on"] = np.tile(choices(4)[1:], (DRAWS, 1))
        fixed = wpcn.maximize(lambda m, x: model(m, x, x["on"]), every).check()
    expected = np.asarray(fixed.value).reshape(DRAWS, 15).max(1)
    assert_allclose(found.value, expected, 2e-6)
    assert (found.bound >= expected).all()
    assert len(np.unique(found["on"], axis=0)) > 5
    audit(choosing(model), data, found, 5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", MIXES)
def test_slopes_hold_the_choice_fixed(name):
    def results(data):
        found = wpcn.maximize(choosing(MIXES[name]), data)
        return found.value, found["on"], found["beam" if "beam" in found else "power"]

    with jax.numpy_dtype_promotion("standard"):
        assert_slopes_match_differences(results, links(), DRAWS - 4)


@pytest.mark.exhaustive
def test_a_gradient_under_jit_is_the_choice_itself():
    data, expected = knapsacks()

    @jax.jit
    @functools.partial(jax.grad, has_aux=True)
    def slope(worth):
        found = wpcn.maximize(knapsack, data | {"worth": worth})
        return jnp.where(found.ok, found.value, 0).sum(), found["take"]

    slopes, taken = slope(data["worth"])
    assert_allclose(slopes, np.where(expected[:, None] > -np.inf, taken, 0), atol=1e-9)


def test_a_binary_in_a_model_that_is_not_convex_is_refused_with_its_cause():
    found = wpcn.maximize(lambda m, _: m.binary("on") * jnp.sin(m.variable("x", upper=3)))
    assert (found.status, found.bound) == (Status.UNDECIDED, np.inf)
    assert "the sin at" in found.explain()
    assert "binaries need a model that is convex" in found.explain()


def test_a_frame_with_queues_agrees_with_enumeration():
    data = twins_choices.queued_draws(DRAWS, 5)
    found = wpcn.maximize(twins_choices.with_queues, data).check()
    audit(twins_choices.with_queues, data, found, 10)
    expected = [twins_choices.queued_offloading(**draw_of(data, i)).value for i in range(6)]
    assert_allclose(found.value[:6], expected, 1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("objective", ["max-min", "wsr"])
def test_offloading_by_real_devices_agrees_with_enumeration(objective):
    network = twins_choices.device_draws(DRAWS, 5)
    model = functools.partial(recipes.device_offloading, objective=objective)
    found = wpcn.maximize(model, network).check()
    audit(model, network, found, 10)
    twin = functools.partial(twins_choices.device_offloading, objective=objective)
    assert_allclose(found.value[:6], [twin(draw_of(network, i)).value for i in range(6)], 1e-5)


@pytest.mark.optimised
def test_the_built_in_offloading_as_a_model_gives_the_built_in_values_and_slopes():
    network = wpcn.scenarios.droo(DRAWS, 10)
    model = functools.partial(recipes.device_offloading, objective="wsr", overhead=1.1)

    def with_slope(solve):
        def total(uplink):
            found = solve(network.replace(uplink=uplink))
            return jnp.log(found.value).sum(), found

        slope, found = jax.grad(total, has_aux=True)(network.uplink)
        return found.check(), slope * network.uplink

    found, slope = with_slope(functools.partial(wpcn.maximize, model))
    expected, expected_slope = with_slope(functools.partial(wpcn.offloading.solve, overhead=1.1))
    assert_allclose(found.value, expected.value, 2e-6)
    assert (found.bound >= expected.value).all()
    assert_allclose(found["offload"], expected.offload)
    assert_allclose(slope, expected_slope, atol=1e-7)


@pytest.mark.exhaustive
def test_float32_is_accurate():
    single, double = (
        wpcn.maximize(twins_choices.with_queues, twins_choices.queued_draws(DRAWS, 5, dtype=x))
        for x in (np.float32, np.float64)
    )
    assert single.value.dtype == np.float32
    assert_allclose(single.check().value, double.check().value, 1e-4)
