"""Seeded draws for an antenna array."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import counting_compiles
from numpy.testing import assert_allclose, assert_array_equal

from wpcn_jax.scenarios import linear_array, paper, steering

ANGLES = np.array([-0.9, 0.0, 0.3, 1.2])


def test_steering_is_the_channel_of_a_user_in_line_of_sight():
    expected = np.exp(2j * np.pi * 0.3 * np.sin(ANGLES)[:, None] * np.arange(3))
    assert_allclose(steering(ANGLES, 3, 0.3), expected, strict=True)
    assert_allclose(steering(np.pi / 6, 3), [1, 1j, -1], atol=1e-15)
    assert steering(ANGLES.astype(np.float32), 3).dtype == np.complex64
    network = linear_array(2, None, 3, angles=ANGLES, spacing=0.3, rician_k=np.inf)
    assert_allclose(network.antennas, [expected] * 2)
    assert_allclose(network.uplink, 3 * network.downlink)
    slope = jax.jit(jax.grad(lambda angle: steering(angle, 3)[1].imag))(0.0)
    assert slope == pytest.approx(np.pi)


def test_positions_give_the_angles():
    positions = 7 * np.stack([np.sin(ANGLES), np.cos(ANGLES)], -1) + [1, 2]
    placed = linear_array(5, None, 3, positions=positions, access_point=[1, 2], rician_k=2.0)
    aimed = linear_array(5, 4, 3, angles=ANGLES, distances=7, rician_k=2.0)
    jax.tree.map(assert_allclose, placed, aimed)


@pytest.mark.parametrize("options", [{}, {"rician_k": 2.0, "reciprocal": True, "p_avg": 1}])
def test_one_antenna_gives_the_draws_of_the_paper(options):
    one, plain = linear_array(9, 4, 1, seed=5, **options), paper(9, 4, seed=5, **options)
    gain = one.downlink * np.abs(one.antennas[..., 0]) ** 2
    jax.tree.map(assert_allclose, one.replace(downlink=gain, antennas=None), plain)


def test_a_draw_depends_on_no_other_draw_user_or_antenna():
    with counting_compiles() as compiled:
        whole = linear_array(3000, 6, 5, seed=2**40, rician_k=1.0)
        part = linear_array(7, 4, 3, seed=2**40, start=2990, rician_k=1.0)
    assert not compiled
    assert_array_equal(part.antennas, np.asarray(whole.antennas)[2990:2997, :4, :3])
    assert_array_equal(part.downlink, np.asarray(whole.downlink)[2990:2997, :4])
    assert (np.asarray(part.uplink) < np.asarray(whole.uplink)[2990:2997, :4]).all()
    single = linear_array(7, 4, 3, seed=2**40, start=2990, rician_k=1.0, dtype="float32")
    assert (single.dtype, single.antennas.dtype) == (np.float32, np.complex64)
    assert_allclose(single.antennas, part.antennas, atol=1e-4)


def test_the_moments_are_those_of_rician_fading():
    network = linear_array(20_000, 4, 3, angles=ANGLES, rician_k=3.0)
    vectors, combined = np.asarray(network.antennas), np.asarray(network.uplink / network.downlink)
    ray = np.sqrt(0.75) * np.asarray(steering(ANGLES, 3))
    assert_allclose(vectors.mean(0), ray, atol=0.015)
    scatter = (vectors - ray).reshape(-1, 12)
    assert_allclose(scatter.conj().T @ scatter / len(scatter), np.eye(12) / 4, atol=0.01)
    assert_allclose(scatter.T @ scatter / len(scatter), 0, atol=0.01)
    assert_allclose(combined.mean(0), 3, rtol=0.01)
    assert abs(np.corrcoef(combined.ravel(), (abs(vectors) ** 2).sum(-1).ravel())[0, 1]) < 0.02
    drawn = linear_array(5000, 4, 2, angle_range=(0.2, 0.6), rician_k=np.inf)
    angles = np.arcsin(np.angle(np.asarray(drawn.antennas)[..., 1]) / np.pi)
    assert_allclose(np.quantile(angles, [0, 0.25, 1]), [0.2, 0.3, 0.6], atol=0.005)
    assert abs(np.corrcoef(angles.ravel(), np.ravel(drawn.downlink))[0, 1]) < 0.03


def test_jit_makes_the_same_draws_and_a_bad_angle_spoils_no_gradient():
    def power(spacing, angles, start):
        options = {"spacing": spacing, "angles": angles, "rician_k": 2.0, "seed": 3}
        network = linear_array(2, 4, 3, start=start, **options)
        combined = network.uplink[0] / network.downlink[0]
        return (combined + network.antennas[0, :, 2].real).sum(), network

    angles = np.stack([ANGLES, [np.nan, 0, 0, 0]])
    slope, traced = jax.jit(jax.grad(power, has_aux=True))(0.4, angles, jnp.uint32(11))
    jax.tree.map(assert_allclose, traced, power(0.4, angles, 11)[1])
    above, below = (power(0.4 + step, angles, 11)[0] for step in (1e-6, -1e-6))
    assert_allclose(slope, (above - below) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"antennas": 0}, "antennas"),
        ({"angles": [0, 1]}, "angles has shape"),
        ({"angles": 0, "angle_range": (0, 1)}, "not both"),
        ({"angles": 0, "positions": np.ones((4, 2))}, "not both"),
        ({"angle_range": 1}, "least and the greatest angle"),
        ({"spacing": -1}, "spacing must be"),
        ({"rician_k": -1}, "rician_k must be"),
    ],
)
def test_wrong_settings_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        linear_array(**{"draws": 3, "users": 4, "antennas": 3, "rician_k": 1.0, **options})


def test_angles_without_a_ray_get_a_warning():
    with pytest.warns(UserWarning, match="rician_k is 0"):
        linear_array(3, 4, 3, angles=ANGLES)
