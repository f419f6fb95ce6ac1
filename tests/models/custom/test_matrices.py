"""Covariances and matrix inequalities, against closed forms, CVXPY and the built-in antennas."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import twins_beams
import zoo
from cases import exhaustive
from numpy.testing import assert_allclose
from replay import assert_slopes_match_differences, audit, draw_of

import wpcn_jax as wpcn
from wpcn_jax import Status, recipes

DRAWS = 200
CASES = {
    "real_arrays": (recipes.real_arrays, twins_beams.real_arrays, 4, {"circuit_power": 1e-9}),
    "uncertain": (recipes.uncertain_channels, twins_beams.uncertain_channels, 3, {}),
    "zero_forcing": (recipes.simultaneous_uplink, twins_beams.zero_forcing, 3, {}),
}


def case(name, draws=DRAWS, dtype=np.float64):
    model, twin, users, fields = CASES[name]
    return model, twin, twins_beams.draws(draws, users, dtype=dtype, **fields)


def hermitian(draws, order=3, seed=0):
    x = np.random.default_rng(seed).normal(size=(draws, order, order, 2)).view(complex)[..., 0]
    return x + x.conj().swapaxes(1, 2)


def best_beam(m, data):
    beam = m.covariance("beam", data["gain"].shape[0], trace=data["power"])
    return jnp.trace(data["gain"] @ beam).real


def largest_eigenvalue(m, matrix):
    level = m.variable("level", lower=-np.inf)
    m.require_semidefinite("above", jnp.diag(jnp.full(len(matrix), level, matrix.dtype)) - matrix)
    return level


def top(matrices):
    """The largest eigenvalue, and the projector on its eigenvector."""
    values, vectors = jnp.linalg.eigh(matrices)
    return values[..., -1], vectors[..., :, None, -1] * vectors[..., None, :, -1].conj()


def test_a_covariance_is_the_top_eigenvector_with_its_slopes():
    data = {"gain": hermitian(16) + 2 * np.eye(3), "power": np.geomspace(1e-6, 1e3, 16)}
    along = {"gain": hermitian(16, seed=1), "power": data["power"]}

    def ours(x):
        found = wpcn.maximize(best_beam, x)
        results = found.value / data["power"], found["beam"], found.prices["beam.trace"]
        return results, found

    def exact(x):
        value, projector = top(x["gain"])
        return (
            value * x["power"] / data["power"],
            projector * x["power"][:, None, None].astype(complex),
            value,
        )

    found, slopes, result = jax.jvp(ours, (data,), (along,), has_aux=True)
    expected = jax.jvp(exact, (data,), (along,))
    for ours, theirs in zip((*found, *slopes), (*expected[0], *expected[1]), strict=True):
        unit = data["power"][:, None, None] if ours.ndim == 3 else 1
        assert_allclose(np.asarray(ours) / unit, np.asarray(theirs) / unit, 1e-5, 1e-5)
    assert (result.check().bound >= expected[0][0] * data["power"]).all()


def test_a_matrix_limit_has_a_matrix_for_a_price_and_flags_one_that_is_not_hermitian():
    matrices = hermitian(16)
    matrices[0, 0, 1] += 1e-3j
    matrices[1, 2, 2] = np.nan
    found = wpcn.minimize(largest_eigenvalue, matrices)
    value, projector = top(matrices[2:])
    assert_allclose(found[2:].check().value, value, 1e-7)
    assert (found.bound[2:] <= value).all()
    assert_allclose(found.prices["above"][2:], projector, atol=1e-5)
    assert (found.status[:2] == Status.INVALID_INPUT).all()
    assert "the limit 'above'" in found.explain(0)
    assert "is not Hermitian" in found.explain(0)


@pytest.mark.exhaustive
def test_no_power_gives_no_beam_and_less_is_infeasible():
    data = {"gain": hermitian(3) + 9 * np.eye(3), "power": np.array([0.0, -1, 1])}
    found = wpcn.maximize(lambda m, x: 1 + best_beam(m, x), data)
    assert np.asarray(found.status).tolist() == [Status.OPTIMAL, Status.INFEASIBLE, Status.OPTIMAL]
    assert_allclose(found["beam"][0], 0, atol=1e-12)


@pytest.mark.exhaustive
def test_matrix_limits_that_cannot_be_met_together_are_proven_infeasible():
    def model(m, corner):
        x = m.variable("x", 2, upper=1)
        m.require_semidefinite("both", jnp.array([[x[0], corner], [corner, x[1]]]))
        return x.sum()

    found = wpcn.minimize(model, np.array([0.3, 1.2]))
    assert np.asarray(found.status).tolist() == [Status.OPTIMAL, Status.INFEASIBLE]
    assert_allclose(found.value[0], 0.6, 1e-7)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda m, _: m.covariance("w", 33, trace=1), "the size of 'w'"),
        (lambda m, _: m.covariance("w", 2, trace=np.ones(2)), "must be one number"),
        (lambda m, _: m.require_semidefinite("w", m.variable("x", (2, 3))), "a square matrix"),
    ],
)
def test_a_mistake_names_its_line(model, words):
    with pytest.raises(ValueError, match=f"test_matrices.py, line .*{words}"):
        wpcn.maximize(model)


@pytest.mark.parametrize("name", ["real_arrays", *map(exhaustive, list(CASES)[1:])])
def test_a_recipe_agrees_with_cvxpy_and_meets_its_limits(name):
    model, twin, network = case(name)
    found = wpcn.maximize(model, network).check()
    audit(model, network, found, 10)
    expected = np.array([twin(draw_of(network, i)).value for i in range(8)])
    known = np.isfinite(expected)
    assert known.sum() >= 7
    assert_allclose(found.value[:8][known], expected[known], 1e-5)
    assert (found.bound[:8] >= expected * (1 - 1e-12))[known].all()


@pytest.mark.optimised
def test_float32_is_accurate():
    model, _, network = case("real_arrays", dtype=np.float32)
    single, double = (wpcn.maximize(model, x) for x in (network, network.astype(np.float64)))
    assert single["beam"].dtype == np.complex64
    assert_allclose(single.check().value, double.check().value, 1e-4)
    assert (np.asarray(single.bound, float) >= np.asarray(double.value)).all()


def antennas(m, n, duplex):
    """A beam for each slot in which the access point radiates."""
    users, size = n.antennas.shape
    tau = m.variable("tau", users + 1)
    slots = range(users + 1 if duplex else 1)
    beams = jnp.stack([m.covariance(f"beam {i}", size, trace=n.p_avg) for i in slots])
    energy = jnp.trace(beams, axis1=1, axis2=2).real
    m.require("block", tau.sum(), at_most=1)
    m.require("p_avg", energy.sum(), at_most=n.p_avg)
    m.require("p_peak", energy, at_most=n.p_peak * tau[: len(beams)])
    heard = jnp.einsum("km,imn,kn->ik", n.antennas.conj(), beams, n.antennas).real
    heard = heard.sum(0) - (jnp.diag(heard[1:]) if duplex else 0)
    harvest, gain = zoo.gains(n)
    return n.weights @ m.report("rates", wpcn.link_rate(tau[1:], harvest * gain * heard))


@pytest.mark.exhaustive
@pytest.mark.parametrize("protocol", ["hd", "fd"])
def test_the_built_in_antennas_as_a_model_give_the_built_in_values(protocol):
    network = twins_beams.draws(64, 3, 3)
    found = wpcn.maximize(functools.partial(antennas, duplex=protocol == "fd"), network).check()
    expected = wpcn.solve(network, protocol).check()
    assert_allclose(found.value, expected.value, 2e-6)
    assert (found.bound >= expected.value).all()


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", CASES)
def test_a_recipes_slopes_match_differences(name):
    model, _, network = case(name, 64)

    def results(n):
        found = wpcn.maximize(model, n)
        return found.value, found["tau"], found["beam"]

    assert_slopes_match_differences(results, network, 50)


@pytest.mark.exhaustive
def test_second_derivatives_and_a_gradient_under_jit_are_the_closed_forms():
    base, change = hermitian(2) + 2 * np.eye(3)

    def moved(x):
        return base + x.astype(complex) * change

    def ours(x):
        data = {"gain": moved(x)[None], "power": 1.0}
        found = wpcn.maximize(best_beam, data)
        return found.value[0] + found["beam"][0, 0, 1].imag

    def exact(x):
        value, projector = top(moved(x))
        return value + projector[0, 1].imag

    at = jnp.array([0.1, 0.4])
    assert_allclose(*(jax.jit(jax.vmap(jax.grad(f)))(at) for f in (ours, exact)), 1e-5)
    assert_allclose(*(jax.jacfwd(jax.grad(f))(at[0]) for f in (ours, exact)), 1e-4)


@pytest.mark.exhaustive
def test_a_form_in_a_covariance_has_a_sign_only_if_its_matrix_is_semidefinite():
    def cubic(m, coupling):
        beam = m.covariance("beam", 2, trace=1.0).real
        form = beam[0, 0] + beam[1, 1] + 2 * coupling * beam[0, 1]
        return form - form**3

    found = wpcn.maximize(cubic, np.array([0.5, 4.0]))  # The least eigenvalues are 0.5 and -3.
    assert found.status.tolist() == [Status.OPTIMAL, Status.LOCAL]
    assert_allclose(found.value, [2 / 27**0.5, 24], 1e-6)
