"""Derivatives through ``optimize``, against those of ``solve``, closed forms and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import DRAWS, USERS, moderate
from numpy.testing import assert_allclose

import wpcn_jax as wpcn
from wpcn_jax import Status
from wpcn_jax.gradient import _implicit

pytestmark = pytest.mark.exhaustive


def direction(network):
    """Every field moves, by a share of itself."""
    rng = np.random.default_rng(1)
    return jax.tree.map(lambda x: x * rng.normal(size=x.shape).astype(x.dtype), network)


def errors(found, expected):
    found, expected = (np.reshape(x, (DRAWS, -1)) for x in (found, expected))
    assert np.isfinite(found).all()
    return np.linalg.norm(found - expected, axis=1) / np.linalg.norm(expected, axis=1)


def median_error(found, expected):
    return np.median(errors(found, expected))


def at_the_optimum(found, best):
    """The other draws ended at another local optimum, or short of one, and have its slopes."""
    near = np.maximum(errors(found.tau, best.tau), errors(found.energy, best.energy)) < 1e-3
    assert near.mean() > 0.75
    return near


@pytest.mark.parametrize(
    ("protocol", "method", "objective", "dtype"),
    [
        ("fd", "projected", "own", np.float64),
        ("fd", "softmax", "wsr", np.float32),
        ("split", "softmax", "proportional-fair", np.float64),
        ("hd", "projected", "max-min", np.float64),
    ],
)
def test_forward_mode_agrees_with_the_exact_solver(protocol, method, objective, dtype):
    def searched(n):
        goal = wpcn.wsr if objective == "own" else objective
        return wpcn.optimize(n, protocol, method=method, objective=goal)

    def exact(n):
        return wpcn.solve(n, protocol, objective="wsr" if objective == "own" else objective)

    network = moderate().astype(dtype)
    points, (found, expected) = zip(
        *(jax.jvp(f, (network,), (direction(network),)) for f in (searched, exact)), strict=True
    )
    near = at_the_optimum(*points)
    assert median_error(found.value, expected.value) < 1e-3
    assert errors(found.value, expected.value)[near].max() < 1e-2
    # Softmax leaves a trace of time in an empty slot, whose power is then arbitrary.
    for name in ("tau", "energy", "rates", *["power"] * (method == "projected")):
        assert median_error(getattr(found, name), getattr(expected, name)) < 1e-2, name
        assert errors(getattr(found, name), getattr(expected, name))[near].max() < 1e-2, name


def test_reverse_mode_agrees_in_every_field_a_chunk_at_a_time(monkeypatch):
    def slopes(solver):
        def losses(n):
            best = solver(n)
            return best.value.sum(), (best.tau**2).sum() + (best.energy * best.tau).sum()

        pull = jax.vjp(losses, network)[1]
        return pull((1.0, 0.0))[0], pull((0.0, 1.0))[0]

    monkeypatch.setattr(_implicit, "_SYSTEM_NUMBERS", 24 * 4 * (USERS + 1) ** 2)
    network = moderate().replace(p_peak=2.5 * moderate().p_avg, si=moderate().si / 30)
    near = at_the_optimum(wpcn.optimize(network), wpcn.solve(network))
    pairs = zip(slopes(wpcn.optimize), slopes(wpcn.solve), (1e-3, 1e-2), strict=True)
    for found, expected, limit in pairs:
        for name, slope in vars(expected).items():
            assert median_error(getattr(found, name), slope) < limit, name
        # Draw by draw as elasticities, since a field's own slope can be 0.
        found, expected = (
            np.column_stack(jax.tree.leaves(jax.tree.map(np.multiply, network, x)))
            for x in (found, expected)
        )
        assert errors(found, expected)[near].max() < limit


def bought(price, weights=(1.0, 2.0, 3.0, 4.0), **settings):
    """Slot 0 buys energy 1 / price, and time goes by weight."""

    def goal(network, tau, energy):
        return (
            jnp.log(energy[0]) - price * energy.sum() + (jnp.asarray(weights) * jnp.log(tau)).sum()
        )

    return wpcn.optimize(wpcn.scenarios.paper(1, 3, p_avg=1.0)[0], objective=goal, **settings)


def test_closed_over_values_to_second_order():
    def energy(price):
        return bought(price).energy[0]

    assert_allclose(jax.grad(energy)(20.0), -1 / 20**2, rtol=1e-4)
    assert_allclose(jax.jacfwd(jax.grad(energy))(20.0), 2 / 20**3, rtol=1e-3)
    assert_allclose(jax.grad(jax.grad(lambda x: bought(x).value))(20.0), 1 / 20**2, rtol=1e-4)
    weights = np.arange(1.0, 5.0)
    by_weight = jax.jacfwd(lambda x: bought(20.0, x).tau)(weights)
    assert_allclose(by_weight, np.eye(4) / 10 - weights[:, None] / 100, atol=1e-5)


def test_memory_under_jit_and_vmap_does_not_grow_with_steps():
    prices, sizes = np.array([10.0, 40.0]), []
    for steps in (200, 20_000):
        slope = jax.vmap(jax.grad(lambda x, steps=steps: bought(x, steps=steps).energy[0]))
        program = jax.jit(slope).lower(prices).compile()
        assert_allclose(program(prices), -1 / prices**2, rtol=1e-3)
        sizes.append(program.memory_analysis().temp_size_in_bytes)
    assert sizes[1] <= 1.1 * sizes[0]


def test_bad_draws_and_padded_users_spoil_no_shared_gradient():
    gains = np.array([2e-5, 1e-5, 4e-5, 0])
    network = wpcn.Network(
        downlink=gains, uplink=gains, p_avg=[0.1, np.nan, 1e-9], p_peak=0.2, noise=1e-13
    )

    def total(shared):
        def goal(n, tau, energy):
            rates = wpcn.rates(n, tau, energy)
            return jnp.sqrt(shared[0] * rates).sum() + jnp.log(rates.sum() - shared[1])

        best = wpcn.optimize(network.replace(noise=shared[2] * 1e-13), objective=goal)
        good = best.status == Status.GAP.value
        return jnp.where(good, best.value + 10 * best.tau[:, 1], 0).sum(), best.status

    shared = np.array([1.0, 5.0, 1.0])
    slope, status = jax.grad(total, has_aux=True)(shared)
    assert status.tolist() == [Status.GAP, Status.INVALID_INPUT, Status.STALLED]
    differences = [(total(shared + x)[0] - total(shared - x)[0]) / 0.1 for x in 0.05 * np.eye(3)]
    assert_allclose(slope, differences, atol=5e-3)  # Ten times tau's error, over the step.
