"""A draw without an allocation is NaN, and that harms neither gradients nor JAX's debug mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from calls import CALLS, DIFFERENTIABLE, arrays, finished
from cases import DRAWS, USERS, exhaustive, moderate, on_host, solved, unit
from numpy.testing import assert_allclose, assert_array_equal

import wpcn_jax as wpcn

BAD = 4
LOSSES = {
    "fd": lambda n, s: wpcn.wsr(n, s.tau, s.energy),
    "hd": lambda n, s: wpcn.wsr(n, s.tau, s.energy, "hd"),
    "split": lambda n, s: wpcn.rates(n, s.tau, s.energy, "split").sum(-1),
    "own allocation": lambda n, s: sum(
        wpcn.wsr(n, [0.2] * 5, [0.001] * 5, protocol) for protocol in ("fd", "hd", "split")
    ),
    "harvested": lambda n, s: wpcn.harvested_energy(n, s.energy).sum(-1),
    "power": lambda n, s: wpcn.transmit_power(n, s.tau, s.energy).sum(-1),
    "max-min": lambda n, s: wpcn.objective_value(n.weights, s.rates, "max-min"),
    "fair": lambda n, s: wpcn.objective_value(n.weights, s.rates, "proportional-fair"),
    "allocate": lambda n, s: wpcn.wsr(n, *wpcn.allocate(n, np.zeros((2, 5)))),
    "equal time": lambda n, s: wpcn.baselines.equal_time(n).value,
    "region": lambda n, s: wpcn.rate_region(n, "hd", directions=n.weights[-1:]).rates.sum((1, 2)),
}


def with_bad_draws():
    """The first is infeasible, and the next are invalid."""
    network, demands = jax.tree.map(np.array, moderate()), np.full((DRAWS, USERS), 1e-3)
    demands[0], network.downlink[1, 2], network.noise[2], network.uplink[3] = 99, np.nan, 0, -1
    return network, demands


def quick_for(names, *quick):
    return [name if name in quick else exhaustive(name) for name in names]


@pytest.mark.parametrize("name", quick_for(LOSSES, "fd", "hd", "harvested", "power", "fair"))
def test_a_masked_draw_adds_nothing_to_the_gradient_of_shared_parameters(name):
    def loss(shared, network, demands):
        network = network.replace(**shared)
        best = wpcn.solve(network, "hd", min_rates=demands)
        return jnp.where(best.ok, LOSSES[name](network, best), 0).sum()

    shared = {"p_avg": 0.1, "p_peak": 0.3, "si": 1e-12, "snr_gap": 5.0, "efficiency": 0.5}
    shared["weights"] = np.array([1.0, 2, 1, 3])
    network, demands = with_bad_draws()
    assert not solved(network, "hd", min_rates=demands).ok[:BAD].any()
    found = jax.grad(loss)(shared, network, demands)
    alone = jax.grad(loss)(shared, network[BAD:], demands[BAD:])
    assert alone["efficiency"] != 0
    for key in shared:
        assert_allclose(found[key], alone[key], 1e-6, 1e-9 / np.max(shared[key]), equal_nan=False)


def test_second_derivatives_ignore_a_masked_draw_too():
    def loss(gain):
        tau = np.array([[0.5, 0.5], [np.nan] * 2])
        rate = wpcn.wsr(unit([gain]), tau, [0.5, 0], "hd")
        return jnp.where(np.array([True, False]), rate, 0).sum()

    for outer in (jax.jacfwd, jax.jacrev):
        assert_allclose(outer(jax.grad(loss))(3.0), -0.5 / 4**2 / np.log(2), 1e-12)


def test_one_users_nan_leaves_the_others_their_gradient():
    def rate(power):
        return wpcn.rates(unit([3.0, np.nan]), [0.5, 0.25, 0.25], [power, 0, 0])[0]

    assert_allclose(jax.grad(rate)(0.25), 3 / 4 / np.log(2), 1e-12)


def test_a_masked_draw_adds_nothing_on_its_way_into_a_network():
    def loss(shared, offsets):
        geometry = {
            "positions": offsets[:, None, None] + jnp.ones((1, 2, 2)),
            "access_point": shared,
        }
        gains = wpcn.scenarios.channels(3, path_loss_exponent=shared[0], **geometry)[0].sum(-1)
        si = wpcn.self_interference(shared[1], wpcn.db_to_linear(offsets + shared[0]), 0)
        return (gains + si)[0]

    bad, good = (
        jax.jit(jax.grad(loss))(jnp.ones(2), jnp.array(x)) for x in ([4, np.nan, 0], [4.0] * 3)
    )
    assert_allclose(bad, good, equal_nan=False)


@pytest.mark.parametrize("objective", ["wsr", "max-min", "proportional-fair"])
def test_no_objective_hides_a_nan(objective):
    weights, rates = [[np.nan, 1], [1, 1]], [[2, 3], [0, np.nan]]
    assert np.isnan(wpcn.objective_value(weights, rates, objective)).all()


def numbers_of(result):
    """A loss on all of a result but its documented NaNs and infinite bounds."""
    result = getattr(result, "solution", result)
    if isinstance(result, wpcn.Solution | wpcn.offloading.Solution):
        result = result.value, result.tau, result.energy, result.rates
    if isinstance(result, wpcn.Result):
        result = result.value, result.bound, result.arrays, result.prices
    return sum(jnp.sin(x).sum() for x in jax.tree.leaves(result))


@pytest.mark.parametrize("name", CALLS)
def test_valid_input_does_not_trip_debug_nans(name):
    with jax.debug_nans(True):
        found = CALLS[name](arrays())
        assert np.isfinite(numbers_of(finished(found)))


@pytest.mark.parametrize("name", quick_for(DIFFERENTIABLE, "Network", "solve", "rates", "wsr"))
def test_nor_do_its_derivatives(name):
    def loss(given):
        return numbers_of(DIFFERENTIABLE[name](given))

    given = arrays()
    with jax.debug_nans(True):
        slope, ahead = jax.grad(loss)(given), jax.jvp(loss, (given,), (given,))[1]
    assert ahead != 0
    assert_allclose(sum(np.vdot(slope[key], given[key]) for key in given), ahead, 1e-6)


@pytest.mark.exhaustive
def test_nor_do_the_nans_of_infeasible_draws_and_unknown_prices():
    network, demands = moderate(), with_bad_draws()[1]

    def loss(power):
        best = wpcn.solve(network.replace(p_avg=power), "hd", min_rates=demands)
        return jnp.where(best.ok, LOSSES["hd"](network, best), 0).sum()

    with jax.debug_nans(True):
        best = wpcn.solve(jax.device_put(network, jax.devices()[0]), "hd", min_rates=demands)
        assert best[:2].explain(0).startswith("INFEASIBLE")
        assert jax.grad(loss)(0.1) > 0
        started = wpcn.optimize(network, "hd", steps=3, starts=2, init=best)
        mapped = jax.vmap(wpcn.baselines.equal_time)(network)
        table = wpcn.sweep(protocol="hd", users=USERS, draws=8, min_rates=0.5)
    assert np.isfinite(on_host(started).value).all()
    assert np.isnan(on_host(mapped).time_price).all()
    assert_array_equal(table["infeasible"] > 0, True)
