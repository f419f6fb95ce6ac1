"""Derivatives of the optima with antennas, against central differences."""

import jax
import numpy as np
import pytest
from antenna_oracles import arrays, edge_cases, gaussian, semidefinite
from cases import exhaustive, on_host
from numpy.testing import assert_allclose
from slopes import PRICES, assert_right, differences, direction

import wpcn_jax as wpcn

DRAWS = 32


def alike(**options):
    """Users at one distance, among whom max-min often needs a second beam."""
    return arrays(draws=DRAWS, **options).replace(downlink=1e-3, uplink=1e-3)


def spread_out():
    """Nearly orthogonal channels, for which it nearly always does."""
    network = alike(users=6, weights=1, efficiency=0.5)
    apart = (
        np.array([[1, 0], [0, 1], [1, 1], [1, -1], [1, 1j], [1, -1j]])
        / np.sqrt([1, 1, 2, 2, 2, 2])[:, None]
    )
    return network.replace(
        antennas=np.pad(apart, [(0, 0), (0, 1)]) + 0.05 * gaussian(1, DRAWS, 6, 3)
    )


@pytest.mark.exhaustive
def test_the_gradient_of_max_min_in_the_channels_follows_the_convention_of_jax():
    network = alike()
    h, along = np.asarray(network.antennas), direction(network).antennas

    def value(h):
        return wpcn.solve(network.replace(antennas=h), "hd", objective="max-min").value

    gradient = np.asarray(jax.grad(lambda h: value(h).sum())(h))
    assert_allclose((gradient * along).real.sum((1, 2)), differences(value, h, along), atol=1e-6)


@pytest.mark.parametrize(
    ("make", "protocol", "objective"),
    [
        exhaustive(spread_out, "hd", "max-min", id="two-beams"),
        exhaustive(lambda: alike(antennas=6), "fd", "wsr", id="interference-in-the-span"),
        exhaustive(lambda: alike(extras=True), "split", "proportional-fair", id="devices"),
        exhaustive(alike, "hd", "min-rates", id="min-rates"),
    ],
)
def test_every_result_moves_as_its_differences_do(make, protocol, objective):
    network, demands = make(), None
    if objective == "min-rates":
        most = wpcn.solve(network.replace(weights=1), protocol, objective="max-min").value
        demands, objective = 0.8 * np.asarray(most)[:, None] * np.ones(4), "wsr"

    def solve(given, tol):
        return wpcn.solve(given[0], protocol, objective=objective, min_rates=given[1], tol=tol)

    if make is spread_out:
        covariance = solve((network, None), None).covariance[:, 0]
        assert (np.linalg.eigvalsh(covariance)[:, -2] > 0.01).all()
    assert_right(0.5, solve, (network, demands), protocol, objective, ("power", *PRICES))


@pytest.mark.exhaustive
def test_the_slope_at_a_repeated_eigenvalue_is_that_of_a_semidefinite_program():
    network = spread_out()
    along = direction(network).replace(p_peak=0, si=0)
    slope = jax.jvp(lambda n: wpcn.solve(n, "hd", objective="max-min").value, (network,), (along,))
    up, down = (
        semidefinite(
            jax.tree.map(lambda x, y, h=h: x[0] + h * y[0], network, along), "hd", "max-min"
        )
        for h in (3e-4, -3e-4)
    )
    assert_allclose(slope[1][0], (up - down) / 6e-4, rtol=2e-3)


def total(network, objective):
    best = wpcn.solve(network, "hd", objective=objective)
    mixed = best.value + best.tau[..., 0] + best.covariance[..., 0, 0, 1].imag
    return jax.numpy.where(best.ok, mixed, 0).sum()


@pytest.mark.exhaustive
def test_gradients_are_finite_in_edge_cases_and_past_a_bad_draw():
    network = edge_cases()
    h = np.array(network.antennas)
    h[-1] = np.nan
    gradient = on_host(jax.grad(total)(network.replace(antennas=h), "wsr"))
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(gradient))
    assert not gradient.antennas[-1].any()
    assert gradient.antennas[-2].all()


@pytest.mark.exhaustive
def test_a_beam_that_turns_feels_the_users_in_its_nulls():
    network = alike(users=3).replace(antennas=np.eye(3))
    along = jax.tree.map(np.zeros_like, network).replace(antennas=gaussian(0, DRAWS, 3, 3))

    def covariance(network):
        return wpcn.solve(network, "hd").covariance[:, 0]

    found, slope = on_host(jax.jvp(covariance, (network,), (along,)))
    one_beam = np.linalg.eigvalsh(found)[:, 1] < 1e-9
    assert one_beam.mean() > 0.5
    expected = differences(covariance, network, along)
    assert_allclose(slope[one_beam], expected[one_beam], rtol=1e-3, atol=1e-4)


@pytest.mark.exhaustive
def test_second_derivatives_agree_in_every_order():
    network = spread_out()[:4]
    turns = gaussian(4, 2, *network.antennas.shape)

    def of(x):
        moved = network.antennas + jax.numpy.tensordot(x.astype(complex), turns, 1)
        return total(network.replace(antennas=moved), "max-min")

    at, along = np.zeros(2), np.array([0.6, -0.8])
    expected = differences(jax.grad(of), at, along)

    def slope(x):
        return jax.jvp(of, (x,), (along,))[1]

    assert_allclose(jax.jvp(jax.grad(of), (at,), (along,))[1], expected, rtol=1e-3)
    assert_allclose(jax.grad(lambda x: jax.grad(of)(x) @ along)(at), expected, rtol=1e-3)
    assert_allclose(jax.grad(slope)(at), expected, rtol=1e-3)
    assert_allclose(jax.jvp(slope, (at,), (along,))[1], expected @ along, rtol=1e-3)
