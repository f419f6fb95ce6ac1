"""Models without a proof, against closed forms, SciPy and the certified ``solve``."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import twins_beams
import twins_local
from cases import exhaustive
from numpy.testing import assert_allclose
from replay import assert_slopes_match_differences, audit, draw_of
from zoo import with_interference

import wpcn_jax as wpcn
from wpcn_jax import Status, recipes

SLOPES = np.array([0.1, 0.5, -0.3, np.nan])


def waves(m, slope):
    """Its maxima are where cos x = −slope."""
    x = m.variable("x", upper=10)
    return 2 + jnp.sin(x) + slope * x / 2 + slope * x / 2


def test_the_best_start_wins_and_says_what_ended_the_proof():
    found = wpcn.maximize(waves, SLOPES)
    assert np.asarray(found.status).tolist() == [*[Status.LOCAL] * 3, Status.INVALID_INPUT]
    good = found[:3].check(local=True)
    assert_allclose(good["x"], np.arccos(-SLOPES[:3]) + 2 * np.pi * (SLOPES[:3] > 0), 1e-6)
    assert (good.bound == np.inf).all()
    assert not good.ok.any()
    assert f"the sin at {__file__}, line {waves.__code__.co_firstlineno + 3}" in found.explain(0)
    with pytest.raises(ValueError, match="LOCAL"):
        good.check()


def test_init_picks_the_hill_and_an_earlier_result_keeps_it():
    near = wpcn.maximize(waves, SLOPES, init={"x": 1.0})
    assert_allclose(near["x"][:3], np.arccos(-SLOPES[:3]), 1e-6)
    assert_allclose(
        wpcn.maximize(waves, 0.9 * SLOPES, init=near)["x"], np.arccos(-0.9 * SLOPES), 1e-6
    )
    wider = wpcn.maximize(waves, SLOPES, init=near, starts=16, key=jax.random.key(3))
    assert (wider["x"][:2] > 2 * np.pi).all()


@pytest.mark.exhaustive
def test_derivatives_of_any_order_are_the_local_optimums():
    def hill(slope):
        found = wpcn.maximize(waves, slope, init={"x": 1.0})
        return found.value + found["x"]

    def exact(slope):
        x = jnp.arccos(-slope)
        return 2 + jnp.sin(x) + slope * x + x

    assert_allclose(*(jax.jit(jax.vmap(jax.grad(f)))(SLOPES[:3]) for f in (hill, exact)), 1e-6)
    assert_allclose(*(jax.jacfwd(jax.grad(f))(0.3) for f in (hill, exact)), 1e-6)


def on_a_circle(m, data):
    x = m.variable("x", 2, lower=-np.inf)
    m.require("circle", x @ x, equal_to=data["squared"])
    return data["way"] @ x


def test_an_equality_has_its_price_and_one_that_cannot_be_met_is_never_local():
    data = {"way": np.array([[3.0, 4], [-1e-6, 0], [1, 1]]), "squared": np.array([4, 1e4, -1.0])}
    found = wpcn.maximize(on_a_circle, data)
    assert np.asarray(found.status).tolist() == [Status.LOCAL, Status.LOCAL, Status.UNDECIDED]
    assert_allclose(found.value, [10, 1e-4, np.nan], 1e-7)
    assert_allclose(found.prices["circle"][:2], [5 / 4, 5e-9], 1e-5)
    assert "found no point" in found.explain(2)


@pytest.mark.exhaustive
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_units_do_not_matter_where_the_centre_is_flat(dtype):
    def model(m, data):
        x = m.variable("x", 2, lower=-data["reach"], upper=data["reach"]) / data["reach"]
        return data["worth"] * (x[0] ** 2 + jnp.cos(x[1]))

    reach, worth = np.reshape(np.meshgrid(*[[1e-9, 1, 1e9]] * 2), (2, -1)).astype(dtype)
    found = wpcn.maximize(model, {"reach": reach, "worth": worth}).check(local=True)
    assert_allclose(found.value, 2 * worth, 1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "objective",
    [
        lambda x: x[0] * x[1] + jnp.sin(x[0]),
        lambda x: jnp.cos(x[0]) - jnp.log(x[1] - 0.3),
        lambda x: jnp.cos(x[0]) - jnp.sqrt(x[1] - 0.3),
    ],
    ids=["unbounded", "a pole", "the edge of a domain"],
)
def test_a_model_without_a_stationary_point_is_never_local(objective):
    found = wpcn.maximize(lambda m, _: objective(m.variable("x", 2)))
    assert found.status == Status.GAP
    assert "did not converge" in found.explain()


def signed(m, sign):
    """Concave if ``sign`` is positive; and else its maximum is at an end."""
    x = m.variable("x", upper=3)
    return 3 + sign * (jnp.log1p(x) - x / 2)


@pytest.mark.exhaustive
@pytest.mark.parametrize("traced", [False, True])
def test_proven_draws_keep_their_certificates_and_slopes_beside_searched_ones(traced):
    def total(sign):
        found = wpcn.maximize(signed, sign, **{"starts": 16} if traced else {})
        return found.value.sum(), found

    slope, found = (jax.jit if traced else lambda f: f)(jax.grad(total, has_aux=True))(
        np.array([1.0, -1])
    )
    assert np.asarray(found.status).tolist() == [Status.OPTIMAL, Status.LOCAL]
    assert_allclose(slope, [np.log(2) - 0.5, np.log(4) - 1.5], 1e-6)


@pytest.mark.exhaustive
def test_under_jit_a_draw_that_was_not_searched_says_how_it_would_be():
    found = jax.jit(functools.partial(wpcn.maximize, signed))(np.array([1.0, -1]))
    assert np.asarray(found.status).tolist() == [Status.OPTIMAL, Status.UNDECIDED]
    assert "pass starts=" in found.explain(1)


@jax.custom_vjp
def reverse_only(x):
    return jnp.sin(x)


reverse_only.defvjp(lambda x: (jnp.sin(x), x), lambda x, pull: (pull * jnp.cos(x),))
ROUGH = {
    "while_loop": lambda x: jax.lax.while_loop(lambda y: y < 1, lambda y: 2 * y + 0.1, x),
    "custom_vjp": reverse_only,
    "callback": lambda x: jax.pure_callback(np.sin, x, x, vmap_method="expand_dims"),
}


@pytest.mark.parametrize("name", ["while_loop", *map(exhaustive, list(ROUGH)[1:])])
def test_a_model_without_second_derivatives_is_refused_with_its_cause(name):
    found = wpcn.maximize(lambda m, _: ROUGH[name](m.variable("x", upper=1)))
    assert found.status == Status.UNDECIDED
    assert "cannot differentiate the model twice" in found.explain()
    assert f"at {__file__}, line" in found.explain()


def interfered(draws):
    loopback = np.resize([-70.0, -60, -50, -40], draws)
    return wpcn.scenarios.paper(draws, 5, si=wpcn.scenarios.paper_si(loopback))


@pytest.mark.optimised
def test_the_papers_problem_with_self_interference_nearly_reaches_its_certified_optimum():
    network = interfered(200)
    found, best = wpcn.maximize(with_interference, network), wpcn.solve(network, "fd").check()
    assert (found.status == Status.LOCAL).all()
    assert (found.value <= best.upper_bound * (1 + 1e-9)).all()
    assert np.mean(1 - found.value / best.value) <= 2e-3
    audit(with_interference, network, found, 10)


@pytest.mark.exhaustive
def test_a_limit_may_be_infinite_and_the_type_float32():
    network = interfered(16).replace(p_peak=np.inf).astype(np.float32)
    found = wpcn.maximize(with_interference, network).check(local=True)
    assert found.value.dtype == np.float32
    assert_allclose(found.value, wpcn.solve(network, "fd").check().value, 2e-3)


@pytest.mark.exhaustive
def test_slopes_of_the_papers_problem_match_differences():
    network = interfered(32)
    start = wpcn.maximize(with_interference, network)

    def results(n):
        found = wpcn.maximize(with_interference, n, init=start)
        return found.value, found["rates"]

    assert_slopes_match_differences(results, network, 28)


MMSE = functools.partial(recipes.simultaneous_uplink, receiver="mmse")
RIVALS = {
    "surface": (
        recipes.reflecting_surface,
        twins_local.reflecting_surface,
        twins_local.flat_surface,
    ),
    "mmse": (MMSE, twins_local.mmse, twins_local.even_beam),
    "flight": (
        functools.partial(recipes.flying_access_point, points=8),
        twins_local.flying_access_point,
        functools.partial(twins_local.circular_flight, points=8),
    ),
}


def rival_draws(name):
    return twins_beams.draws(4, 3, 3) if name == "mmse" else wpcn.scenarios.paper(4, 3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", RIVALS)
def test_a_recipe_is_as_good_as_slsqp_from_the_same_start(name):
    (model, rival, start), network = RIVALS[name], rival_draws(name)
    draws = [draw_of(network, index) for index in range(4)]
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        starts = [start(x) for x in draws]
        reached = [rival(*pair) for pair in zip(draws, starts, strict=True)]
    init = jax.tree.map(lambda *x: np.stack(x), *starts)
    found = wpcn.maximize(model, network, init=init).check(local=True)
    audit(model, network, found, 4)
    assert max(x.violation for x in reached) < 1e-5
    assert (found.value >= np.array([x.value for x in reached]) * (1 - 1e-5)).all()


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["surface", "mmse"])
def test_a_recipes_slopes_match_differences(name):
    model, network = RIVALS[name][0], rival_draws(name)
    start = wpcn.maximize(model, network, starts=2).check(local=True)

    def results(n):
        found = wpcn.maximize(model, n, init=start)
        return found.value, found["tau"], found["beam" if name == "mmse" else "boost"]

    assert_slopes_match_differences(results, network, 3)


@pytest.mark.exhaustive
def test_a_model_may_solve_linear_systems():
    """The harmonic mean of the eigenvalues is largest where they are equal."""

    def model(m, power):
        beam = m.covariance("beam", 2, trace=power)
        return 1 / jnp.trace(jnp.linalg.inv(beam + np.diag([1.0, 2]).astype(complex))).real

    power = np.linspace(2, 5, 40)
    assert_allclose(
        wpcn.maximize(model, power, starts=2).check(local=True).value, (power + 3) / 4, 1e-6
    )


@pytest.mark.exhaustive
def test_a_harvester_that_is_not_concave_gives_local_optima():
    """Two of these draws jam against the covariance's boundary before they are feasible."""
    logistic = wpcn.harvesters.Logistic(saturation=2e-5, steepness=2e5, midpoint=1e-5)
    model = functools.partial(recipes.real_arrays, harvester=logistic)
    network = wpcn.scenarios.linear_array(16, 4, 4)
    found = wpcn.maximize(model, network, starts=1)
    assert (found.status == Status.LOCAL).all()
    audit(model, network, found, 8)


@pytest.mark.exhaustive
def test_a_saddle_has_no_slope():
    def bowl(m, shift):
        x = m.variable("x", 2, lower=-1, upper=1)
        return 1 + x[0] ** 2 * x[1] - (x[1] - shift) ** 2

    def point(shift):  # By symmetry x[0] stays at 0, which is a maximum only for a shift below 0.
        return wpcn.maximize(bowl, shift, init={"x": 0.0}).check(local=True)["x"][:, 1]

    shifts = np.array([-0.5, 0.5])
    found, slopes = jax.jvp(point, (shifts,), (np.ones(2),))
    assert_allclose(found, shifts, 1e-5)
    assert_allclose(slopes, [1, np.nan], 1e-6)
