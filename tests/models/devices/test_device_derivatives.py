"""Derivatives of real devices' optima, against central differences."""

import jax
import numpy as np
import pytest
from cases import DRAWS, exhaustive, on_host
from device_oracles import CURVES, LOGISTIC, SHEET, devices, edge_cases
from numpy.testing import assert_allclose
from slopes import PRICES, assert_right, differences, direction

import wpcn_jax as wpcn


@pytest.mark.parametrize(
    ("curve", "protocol", "objective"),
    [
        exhaustive("logistic", "fd", "wsr"),
        ("logistic", "hd", "wsr"),
        exhaustive("table", "fd", "wsr"),
        exhaustive("rational", "fd", "proportional-fair"),
        exhaustive("linear", "split", "max-min"),
        exhaustive("linear", "split", "min-rates"),
    ],
)
def test_every_result_moves_as_its_differences_do(curve, protocol, objective):
    network, demands = devices(CURVES[curve]), None
    if objective == "min-rates":
        most = wpcn.solve(network.replace(weights=1), protocol, objective="max-min").value
        demands, objective = 0.7 * np.asarray(most)[:, None] * np.ones(4), "wsr"

    def solve(given, tol):
        return wpcn.solve(given[0], protocol, objective=objective, min_rates=given[1], tol=tol)

    least = 0 if objective == "max-min" else 0.5  # Its allocation is seldom unique.
    assert_right(least, solve, (network, demands), protocol, objective, ("power", *PRICES))


def total(network):
    best = wpcn.solve(network, "hd")
    return jax.numpy.where(best.ok, best.value + best.tau[..., 0] + best.rates[..., 1], 0).sum()


@pytest.mark.exhaustive
def test_reverse_mode_reaches_a_shared_harvester_past_a_bad_draw():
    downlink = np.array(devices().downlink)
    downlink[3, 0] = np.nan

    def of(harvester):
        return total(devices(harvester, downlink=downlink))

    gradient, along = on_host(jax.grad(of)(LOGISTIC)), direction(LOGISTIC)
    slope = sum(jax.tree.leaves(jax.tree.map(np.multiply, gradient, along)))
    assert_allclose(slope, differences(of, LOGISTIC, along), rtol=1e-5)


@pytest.mark.exhaustive
def test_gradients_are_finite_in_edge_cases():
    with jax.debug_nans(True):
        gradient = jax.grad(total)(edge_cases(LOGISTIC))
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(gradient))


@pytest.mark.exhaustive
def test_a_user_without_energy_has_the_price_of_its_first_joule():
    network = devices(LOGISTIC, stored_energy=0)
    network = network.replace(downlink=np.asarray(network.downlink) * [0, 1, 1, 1])

    def value(store):
        return wpcn.solve(network.replace(stored_energy=store), "hd", tol=1e-10).value

    slope = jax.grad(lambda x: value(x).sum())(np.zeros((DRAWS, 4)))[:, 0]
    expected = np.asarray(value(np.array([1e-9, 0, 0, 0])) - value(0)) / 1e-9
    assert expected.max() > 100
    assert_allclose(slope, expected, rtol=1e-3, atol=1)


@pytest.mark.exhaustive
def test_second_derivatives_agree_in_every_order():
    network = devices(LOGISTIC, draws=8)
    scale = np.ones(2)

    def of(x):
        steeper = jax.tree.map(lambda y: y * x[1], LOGISTIC)
        return total(network.replace(circuit_power=network.circuit_power * x[0], harvester=steeper))

    along = np.array([0.6, -0.8])
    expected = differences(jax.grad(of), scale, along)
    assert_allclose(jax.jvp(jax.grad(of), (scale,), (along,))[1], expected, rtol=1e-4)
    assert_allclose(jax.grad(lambda x: jax.grad(of)(x) @ along)(scale), expected, rtol=1e-4)
    assert_allclose(jax.grad(lambda x: jax.jvp(of, (x,), (along,))[1])(scale), expected, rtol=1e-4)


@pytest.mark.exhaustive
def test_the_model_functions_have_the_slopes_of_their_differences():
    network, rng = devices(SHEET), np.random.default_rng(0)
    tau = rng.dirichlet(np.ones(5), DRAWS)
    given = network, tau, tau * rng.uniform(0, 1.2, tau.shape)
    along = direction(given)
    for protocol in ("fd", "split"):

        def rates(x, protocol=protocol):
            return wpcn.rates(*x, protocol)

        slopes = jax.jvp(rates, (given,), (along,))[1]
        assert_allclose(slopes, differences(rates, given, along), rtol=1e-5, atol=1e-8)


@pytest.mark.exhaustive
def test_pytorch_reaches_a_harvester_of_tensors():
    torch = pytest.importorskip("torch")
    network = devices(LOGISTIC)
    fields = {n: torch.tensor(np.array(x)) for n, x in vars(network).items() if n != "harvester"}
    steepness = torch.tensor(1500.0, dtype=torch.float64, requires_grad=True)
    harvester = wpcn.harvesters.Logistic(4e-3, steepness, 2.2e-3)
    best = wpcn.torch.solve(**fields | {"causal": True}, harvester=harvester, protocol="hd")
    (best.value + best.tau[:, 0] + best.rates[:, 1]).sum().backward()
    expected = np.sum(jax.grad(total)(network).harvester.steepness)
    assert_allclose(steepness.grad, expected, rtol=1e-9)
