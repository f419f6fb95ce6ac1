"""Derivatives of ``solve`` against finite differences and against each other."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import DRAWS, USERS, exhaustive, moderate, on_host, padded, solved, unit
from numpy.testing import assert_allclose, assert_array_equal

import wpcn_jax as wpcn

FIELDS = list(vars(unit([1])))
ALLOCATION = ("tau", "energy", "power", "rates")


def quick(function):
    """These programs are large and their inputs small, so optimising them does not pay."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def regimes():
    """Varied draws; the first eight have no peak limit, and the next eight a single user."""
    network = jax.tree.map(np.array, moderate())
    network.p_peak[:8] = np.inf
    network.weights[8:16, 1:] = network.downlink[8:16, 1:] = 0
    return network


def outputs(solution):
    fields = {name: getattr(solution, name) for name in ("value", *ALLOCATION)}
    return {**fields, "power": jnp.where(solution.power < jnp.inf, solution.power, 0)}


@functools.cache
def forward(protocol, objective):
    def run(network, min_rates):
        return outputs(wpcn.solve(network, protocol, objective=objective, min_rates=min_rates))

    return quick(lambda at, moved: jax.jvp(run, at, moved)[1])


def check_against_differences(network, protocol, objective="wsr", min_rates=None):
    rng, step = np.random.default_rng(0), 1e-5
    given = {**vars(network), "min_rates": min_rates}

    def arguments(fields):
        whole = wpcn.Network.tree_unflatten(None, [fields[name] for name in FIELDS])
        return whole, fields["min_rates"]

    def at(name, move):
        moved, demands = arguments({**given, name: given[name] + move})
        return outputs(solved(moved, protocol, objective=objective, min_rates=demands).check())

    for name in FIELDS + ["min_rates"] * (min_rates is not None):
        finite = np.where(np.isfinite(given[name]), given[name], 0)
        move = finite * rng.uniform(0.5, 1, finite.shape)
        moved = {**jax.tree.map(np.zeros_like, given), name: move}
        tangent = forward(protocol, objective)(arguments(given), arguments(moved))
        below, middle, above = (at(name, k * step * move) for k in (-1, 0, 1))
        for field, found in tangent.items():
            size = np.abs(middle[field]).reshape(DRAWS, -1).max(-1) + 1e-3
            error = np.abs(found - (above[field] - below[field]) / (2 * step))
            error = error.reshape(DRAWS, -1).max(-1) / size
            assert error.max() < (1e-6 if field == "value" else 1e-4), (name, field, error.argmax())


def test_the_draws_cover_every_regime():
    network = regimes()
    best = solved(network)[16:]
    duty = best.power[:, 1:] / network.p_peak[16:, None]
    spent = best.energy.sum(-1) > network.p_avg[16:] * (1 - 1e-9)
    for split in (spent, best.tau[:, 0] > 0, ((duty > 0) & (duty < 1)).any(-1)):
        assert 3 <= split.sum() <= len(split) - 3
    assert (network.p_peak < network.p_avg).any()


@pytest.mark.parametrize("protocol", ["hd", "fd", exhaustive("split")])
def test_every_field_matches_central_differences(protocol):
    check_against_differences(regimes(), protocol)


@pytest.mark.exhaustive
@pytest.mark.parametrize("protocol", ["hd", "fd", "split"])
@pytest.mark.parametrize("goal", ["max-min", "proportional-fair", "min-rates"])
def test_fair_goals_match_central_differences(goal, protocol):
    network = regimes()
    if goal != "min-rates":
        check_against_differences(network, protocol, goal)
        return
    live = network.weights > 0
    equal = solved(network.replace(weights=live), protocol, objective="max-min").value
    check_against_differences(network, protocol, min_rates=0.7 * equal[:, None] * live)


@pytest.mark.exhaustive
def test_max_min_prices_are_right_where_a_node_leaves_them_loose():
    network = on_host(wpcn.scenarios.paper(256, si=2e-12))
    runs = [wpcn.solve(network.replace(p_avg=p), objective="max-min") for p in (0.1, 0.1 + 1e-8)]
    assert_allclose(runs[0].p_avg_price, (runs[1].value - runs[0].value) / 1e-8, 1e-4, 1e-4)


def total(solution, keep=True):
    """A loss that touches every differentiable output."""
    parts = jax.tree.leaves(outputs(solution))
    return sum(jnp.sin(jnp.where(keep, x.T, 0)).sum() for x in parts)


@functools.cache
def gradients(protocol):
    def run(network):
        best, pull = jax.vjp(lambda n: wpcn.solve(n, protocol), network)
        losses = (lambda s: jnp.where(s.ok, s.value, 0).sum(), lambda s: total(s, s.ok))
        return [pull(jax.grad(loss, allow_int=True)(best))[0] for loss in losses]

    return quick(run)


@pytest.mark.parametrize("protocol", ["fd", exhaustive("hd"), exhaustive("split")])
class TestReverseMode:
    def test_the_value_has_rates_and_prices_as_its_gradient(self, protocol):
        network = regimes()
        best, slope = solved(network, protocol), gradients(protocol)(network)[0]
        assert_allclose(slope.weights, best.rates, 1e-9, 1e-12)
        assert_allclose(slope.p_avg, best.p_avg_price, 1e-6, 1e-7)
        assert_allclose(slope.p_peak, best.p_peak_price, 1e-6, 1e-7)

    def test_it_is_the_transpose_of_forward_mode(self, protocol):
        network = regimes()
        moved = jax.tree.map(lambda x: np.where(np.isfinite(x), x, 0) * np.cos(x.size), network)
        moved = moved.replace(downlink=moved.downlink * np.arange(USERS), noise=0)
        tangent = forward(protocol, "wsr")((network, None), (on_host(moved), None))
        best = outputs(solved(network, protocol))
        expected = sum((np.cos(best[name]) * tangent[name]).sum() for name in best)
        products = jax.tree.map(np.vdot, gradients(protocol)(network)[1], moved)
        assert_allclose(sum(jax.tree.leaves(products)), expected, 1e-7)

    def test_it_is_finite_at_every_edge(self, protocol):
        edges = [
            {"downlink": [0, 2, 5, 0]},
            {"downlink": [0, 0, 0, 0]},
            {"downlink": [3, 3, 3, 3]},
            {"downlink": [3, 3, 3, 3], "si": 0},
            {"weights": [0, 1, 1, 1]},
            {"weights": [1e-9, 1, 1, 1]},
            *({name: 0} for name in ("weights", "si", "p_avg", "p_peak", "efficiency")),
            {"p_peak": np.inf},
            {"p_peak": 1},
        ]
        draws = [unit(**{"downlink": [9, 2, 5, 30], "p_peak": 2, "si": 0.3, **x}) for x in edges]
        network = padded(jax.tree.map(lambda *x: np.stack(x), *draws))
        with jax.debug_nans(True):
            slopes = gradients(protocol)(network)
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(slopes))
        assert np.abs(jax.tree.leaves(slopes)[0]).max() < 1e3

    def test_an_invalid_row_changes_no_other_gradient(self, protocol):
        clean, network = regimes(), regimes()
        network.downlink[0, 1], network.noise[1], network.p_avg[2] = np.nan, 0, np.inf
        found, expected = (jax.tree.leaves(gradients(protocol)(n)) for n in (network, clean))
        for x, y in zip(found, expected, strict=True):
            assert_array_equal(x[:3], 0)
            assert_array_equal(x[3:], y[3:])

    @pytest.mark.exhaustive
    def test_float32_agrees_in_physical_units(self, protocol):
        network = regimes()
        size = jax.tree.map(lambda x: np.where(np.isfinite(x), x, 0), network)
        rough, exact = (gradients(protocol)(n) for n in (network.astype(np.float32), network))
        for pair in zip(rough, exact, strict=True):
            x, y = (
                np.column_stack(jax.tree.leaves(jax.tree.map(np.multiply, g, size))) for g in pair
            )
            assert (np.abs(x - y).max(-1) <= 1e-2 * np.abs(y).max(-1)).all()


@pytest.mark.exhaustive
def test_float32_finds_the_active_set_among_near_ties():
    """With equal weights and no SI, many users are close to indifferent between off and peak."""
    network = on_host(wpcn.scenarios.paper(1024, USERS))
    moved = jax.tree.map(np.zeros_like, network).replace(p_avg=network.p_avg)
    for start in range(0, 1024, DRAWS):
        part, found = slice(start, start + DRAWS), []
        for dtype in (np.float32, np.float64):
            at, along = (on_host(n)[part].astype(dtype) for n in (network, moved))
            found.append(on_host(forward("split", "wsr")((at, None), (along, None)))["tau"])
        error, size = (np.abs(x).max(-1) for x in (found[0] - found[1], found[1]))
        assert (error <= 1e-2 * np.maximum(size, 0.1)).all()


@pytest.mark.exhaustive
@pytest.mark.parametrize("protocol", ["hd", "fd", "split"])
def test_all_second_order_compositions_agree_with_differences_of_the_gradient(protocol):
    network = regimes()

    def loss(boost):
        return total(
            wpcn.solve(network.replace(p_avg=network.p_avg * boost), protocol, max_nodes=1)
        )

    def ahead(function):
        return lambda x: jax.jvp(function, (x,), (1.0,))[1]

    # Without SI the root node is the optimum, which keeps four programs small.
    network = network.replace(si=0) if protocol == "fd" else network
    slope = quick(jax.grad(loss))
    expected = (slope(1 + 1e-3) - slope(1 - 1e-3)) / 2e-3
    found = [quick(f(g(loss)))(1.0) for f in (ahead, jax.grad) for g in (ahead, jax.grad)]
    assert_allclose(found, expected, 1e-4)
    assert_allclose(found, found[0], 1e-6)


@pytest.mark.exhaustive
def test_the_order_of_transformations_does_not_matter():
    network = on_host(moderate())[:8]

    def loss(n):
        return total(wpcn.solve(n, "hd"))

    expected = quick(jax.grad(loss))(network)
    for way in (
        jax.grad(jax.jit(loss)),
        quick(jax.vmap(jax.grad(loss))),
        quick(jax.grad(lambda n: jax.vmap(loss)(n).sum())),
        quick(jax.grad(lambda n: jax.lax.scan(lambda c, d: (c + loss(d), None), 0.0, n)[0])),
    ):
        for x, y in zip(*map(jax.tree.leaves, (way(network), expected)), strict=True):
            assert_allclose(x, y, 1e-7, 1e-9 * np.abs(y).max())


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["weights", "si"])
def test_a_large_batch_has_the_same_gradient_in_one_field(name):
    """It is differentiated chunk by chunk, and most tangents are known to be zero."""
    network = regimes()
    large = network[np.arange(5003) % DRAWS]
    slope = quick(jax.grad(lambda x: total(wpcn.solve(large.replace(**{name: x}), "hd"))))
    expected = getattr(gradients("hd")(network)[1], name)[np.arange(5003) % DRAWS]
    assert_allclose(slope(getattr(large, name)), expected, 1e-7, 1e-9 * np.abs(expected).max())
