"""The recipes and other models of the field, on hard draws and against independent answers."""

import functools
import inspect

import jax
import numpy as np
import pytest
import twins
import twins_beams
import twins_choices
import twins_local
import zoo
from cases import exhaustive
from numpy.testing import assert_allclose
from replay import audit

import wpcn_jax as wpcn
from wpcn_jax import Status, recipes

DRAWS = 200
QUICK = ("noma", "energy_efficiency", "least_time", "offloading_energy")
RECIPES = [x if x in QUICK else exhaustive(x) for x in zoo.RECIPES]


@pytest.mark.parametrize("name", RECIPES)
def test_a_recipe_agrees_with_its_twin_and_meets_its_limits(name):
    solve, network = zoo.case(name, DRAWS)
    result = solve(network)
    assert np.isin(result.status, (Status.OPTIMAL, Status.INFEASIBLE)).all()
    audit(solve.args[0], network, result, 10)
    some = [*range(8), *np.flatnonzero(result.status == Status.INFEASIBLE)[:2]]
    expected = np.array([getattr(twins, name)(jax.device_get(network[int(i)])) for i in some])
    found = np.where(result.ok, result.value, result.bound)[some]
    known = ~np.isnan(expected)
    assert known.sum() >= 7
    assert_allclose(found[known], expected[known], 1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", [x.__name__ for x in zoo.OTHERS])
def test_other_models_are_certified_untuned(name):
    solve, network = zoo.case(name, DRAWS)
    result = solve(network)
    assert (
        result.ok
        | ((result.status == Status.INFEASIBLE) & (solve.args[0] in zoo.SOMETIMES_INFEASIBLE))
    ).all()
    audit(solve.args[0], network, result, 3)


@pytest.mark.parametrize(
    "name", ["noma", *map(exhaustive, ("energy_efficiency", "offloading_energy"))]
)
def test_float32_is_accurate(name):
    solve, network = zoo.case(name, DRAWS, dtype=np.float32)
    single, double = solve(network), solve(network.astype(np.float64))
    assert single.value.dtype == single.prices[next(iter(single.prices))].dtype == np.float32
    assert (np.asarray(single.status) == np.asarray(double.status)).all()
    assert_allclose(single.value, double.value, 1e-4)
    sense, ok = 1 if solve.func is wpcn.maximize else -1, np.asarray(double.ok)
    assert (sense * (np.asarray(single.bound, float) - np.asarray(double.value))[ok] >= 0).all()


@pytest.mark.exhaustive
def test_float32_flags_a_point_that_gains_from_missing_a_limit_by_rounding():
    solve, network = zoo.case("crowded", 1000, 11, np.float32)
    single, weights = solve(network), np.asarray(network.weights, float)
    # All targets are met exactly, which is a linear system with this solution.
    shares = weights / (1 + 0.2 * weights)
    heard = np.asarray(network.noise, float) / (1 - 0.2 * shares.sum(1))
    exact = -heard * (shares / np.asarray(network.uplink, float)).sum(1)
    ok = np.asarray(single.ok)
    assert ok.sum() > 500
    assert_allclose(single.value[ok], exact[ok], 1e-4)


@pytest.mark.exhaustive
def test_float32_flags_a_formula_that_it_cannot_evaluate():
    """At a low SNR, log2(1 + x) keeps few digits of x."""
    solve, network = zoo.case("max_min", DRAWS, dtype=np.float32)
    single, double = solve(network), solve(network.astype(np.float64)).check()
    ok = np.asarray(single.ok)
    assert 0.9 * DRAWS < ok.sum() < DRAWS
    assert_allclose(np.asarray(single.value)[ok], np.asarray(double.value)[ok], 2e-4)


@pytest.mark.parametrize(
    ("name", "protocol", "options", "factor"),
    [
        ("full_duplex", "fd", {}, 1),
        exhaustive("too_wide", "fd", {}, 1e7),
        exhaustive("half_duplex", "hd", {}, 1),
        exhaustive("max_min", "fd", {"objective": "max-min"}, 1),
        exhaustive("epigraph", "hd", {"objective": "max-min"}, 1e7),
        exhaustive("fair", "fd", {"objective": "proportional-fair"}, 1),
        exhaustive("demands", "hd", {"min_rates": 0.02}, 1),
    ],
)
def test_the_papers_problems_give_what_solve_gives(name, protocol, options, factor):
    solve, network = zoo.case(name, DRAWS)
    network = jax.tree.map(lambda x: x[:, :4] if x.ndim == 2 else x, network)
    result, expected = solve(network), wpcn.solve(network, protocol, **options)
    assert (np.asarray(result.status) == np.asarray(expected.status)).all()
    assert_allclose(result.value, factor * expected.value, 2e-6, 1e-5 * (name == "fair"))
    ok = np.asarray(expected.ok)
    assert (result.bound[ok] >= factor * expected.value[ok]).all()


@pytest.mark.exhaustive
def test_a_large_model_agrees_with_its_other_form():
    """Charges as variables, and as running sums, whose long rows go into a dense product."""
    network = zoo.draws(2, 3, 5, weights=1.0)
    fading = 1 + 0.9 * np.cos(np.arange(40)[:, None] + 2 * np.arange(3))
    charges = wpcn.maximize(
        functools.partial(recipes.batteries, fading=fading, capacity=1e-5), network
    )
    sums = wpcn.maximize(functools.partial(zoo.running_sums, blocks=40), network)
    assert_allclose(sums.check().value, 40 * charges.check().value, 1e-6)


@pytest.mark.optimised
@pytest.mark.parametrize("name", ["noma", "batteries"])
def test_optimised_code_is_certified_too(name):
    solve, network = zoo.case(name, DRAWS)
    result = solve(network).check()
    audit(solve.args[0], network, result, 3)
    assert_allclose(result.value[0], getattr(twins, name)(jax.device_get(network[0])), 1e-5)


def test_every_recipe_is_short_and_has_a_twin():
    others = {*vars(twins_beams), *vars(twins_choices), *vars(twins_local), "simultaneous_uplink"}
    assert sorted({*zoo.RECIPES, *others & {*recipes.__all__}}) == recipes.__all__
    assert max(len(inspect.getsourcelines(getattr(recipes, x))[0]) for x in recipes.__all__) <= 40


def test_a_recipe_refuses_a_field_that_it_would_ignore():
    with pytest.raises(ValueError, match="would ignore the network's circuit_power"):
        wpcn.maximize(recipes.beacons, zoo.draws(1, 3, circuit_power=1e-6))
