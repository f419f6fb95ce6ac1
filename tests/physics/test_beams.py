"""The beams of a covariance."""

import jax
import numpy as np
import pytest
from antenna_oracles import gaussian
from cases import on_host
from numpy.testing import assert_allclose, assert_array_equal

import wpcn_jax as wpcn

FACTORS = gaussian(0, 6, 4, 2)
both_ways = pytest.mark.parametrize(
    "beams", [wpcn.beams, jax.jit(wpcn.beams)], ids=["plain", "jit"]
)


def square(factors):
    return factors @ factors.conj().swapaxes(-1, -2)


@both_ways
def test_they_add_up_to_the_covariance(beams):
    vectors, powers = on_host(beams(square(FACTORS), np.full(6, 0.25)))
    rebuilt = np.einsum("db,dbm,dbn->dmn", 0.25 * powers, vectors, vectors.conj())
    assert_allclose(rebuilt, square(FACTORS), atol=1e-13)
    assert_allclose(np.linalg.norm(vectors, axis=-1), 1)
    assert (np.diff(powers) <= 0).all()
    assert_allclose(powers[:, 2:], 0, atol=1e-13)


@both_ways
def test_an_impulse_a_silent_slot_and_what_is_no_covariance(beams):
    steered = np.asarray(wpcn.scenarios.steering(0.4, 4))
    one, skew = np.outer(steered, steered.conj()), np.triu(np.ones((4, 4)))
    given = np.stack([one, 0 * one, np.nan * one, -one, skew, one])
    vectors, powers = on_host(beams(given, np.array([0, 0, 1, 1, 1, np.nan])))
    assert_allclose(vectors[0, 0], steered / 2)
    assert_array_equal(powers[:2], [[np.inf, 0, 0, 0], [0, 0, 0, 0]])
    assert np.isnan(powers[2:]).all()
    assert np.isnan(vectors[2:5]).all()


def test_derivatives_are_right_beside_repeated_powers_and_a_bad_matrix():
    def loss(factors):
        vectors, powers = wpcn.beams(square(factors).at[0].set(np.nan))
        return (powers[1:, :2] * vectors[1:, :2, 1].imag).sum()

    at, along = jax.numpy.array(FACTORS), gaussian(1, 6, 4, 2)
    expected = (loss(at + 1e-6 * along) - loss(at - 1e-6 * along)) / 2e-6
    assert_allclose(
        (np.asarray(jax.jit(jax.grad(loss))(at)) * along).real.sum(), expected, rtol=1e-6
    )


@pytest.mark.parametrize(
    ("given", "error", "words"),
    [
        ((None,), TypeError, "only a network with antennas"),
        ((np.ones((3, 2)),), ValueError, "must have the shape"),
        ((np.ones((3, 2, 2)), np.ones(2)), ValueError, "one entry per covariance"),
    ],
)
def test_mistakes_are_named(given, error, words):
    with pytest.raises(error, match=words):
        wpcn.beams(*given)
