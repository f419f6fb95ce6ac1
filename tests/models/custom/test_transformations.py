"""Derivatives of users' models, and JAX's other transformations of them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import zoo
from cases import assert_fit_for_cuda, exhaustive, moderate
from commands import run_python
from numpy.testing import assert_allclose
from stress_checks import cast
from zoo import GAINS, water_level, water_pouring

import wpcn_jax as wpcn
from wpcn_jax._runtime import layout, plain


def best(power, gain=GAINS):
    return wpcn.maximize(water_pouring, {"gain": gain, "power": power})


def relative(network, seed=0):
    dice = np.random.default_rng(seed)
    return jax.tree.map(lambda x: x * dice.normal(size=x.shape), network)


@pytest.mark.parametrize(
    ("model", "protocol", "objective"),
    [
        (zoo.full_duplex, "fd", "wsr"),
        exhaustive(zoo.max_min, "fd", "max-min"),
        exhaustive(zoo.half_duplex, "hd", "wsr"),
    ],
)
def test_the_papers_problems_have_the_slopes_and_prices_of_solve(model, protocol, objective):
    """Under max-min, the rates of users who are not the worst off are not unique."""
    network = moderate().replace(si=0.0)

    def ours(n):
        found = wpcn.maximize(model, n)
        return (
            found.value,
            found["rates"] * float(objective == "wsr"),
            found.prices["p_avg"] * n.p_avg,
        )

    def theirs(n):
        found = wpcn.solve(n, protocol, objective=objective)
        return found.value, found.rates * float(objective == "wsr"), found.p_avg_price * n.p_avg

    found, expected = (jax.jvp(x, (network,), (relative(network),)) for x in (ours, theirs))
    jax.tree.map(functools.partial(assert_allclose, atol=2e-5, rtol=1e-5), found, expected)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-8), (np.float32, 2e-4)])
@pytest.mark.parametrize(("model", "protocol"), [(zoo.full_duplex, "fd"), (zoo.half_duplex, "hd")])
def test_slopes_in_decibels_stay_accurate_as_a_gain_fades_to_zero(model, protocol, dtype, error):
    network = wpcn.scenarios.paper(200, 3)
    gains = np.array(network.downlink)
    gains[:, 1] *= np.r_[np.logspace(0, -14, 190), np.zeros(10)]
    network = network.replace(downlink=gains, si=0.0)

    def elasticities(solve, n):
        return gains * np.asarray(jax.grad(lambda x: jnp.log(solve(x).value).sum())(n).downlink)

    found = elasticities(functools.partial(wpcn.maximize, model), cast(network, dtype))
    expected = elasticities(lambda n: wpcn.solve(n, protocol), network)
    assert_allclose(found, expected, 0, error, equal_nan=False)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "name", ["energy_efficiency", "offloading_energy", "least_power", "rational"]
)
def test_slopes_match_differences_on_hard_draws(name):
    solve, network = zoo.case(name, 200)

    def results(n):
        found = solve(n)
        unique = [x for x in ("tau", "offloaded", "power") if x in found][0]  # noqa: RUF015
        return jnp.column_stack([found.value, found[unique]])

    along, step = relative(network), 1e-4
    at, slope = map(np.asarray, jax.jvp(results, (network,), (along,)))
    after, before = (
        np.asarray(results(jax.tree.map(lambda x, y, h=h: x + h * y, network, along)))
        for h in (step, -step)
    )
    size = np.column_stack([np.abs(at[:, 0]), np.abs(at[:, 1:]).max(1)[:, None] + 0 * at[:, 1:]])
    smooth = (np.abs(after + before - 2 * at) < 1e-3 * step * size).all(1)
    assert smooth.sum() > 180
    assert (np.abs(slope - (after - before) / (2 * step)) <= 1e-3 * size)[smooth].all()


def test_a_closed_over_value_has_a_slope_that_a_bad_draw_does_not_spoil():
    gains = GAINS.copy()
    gains[2, 0] = np.nan

    def loss(power):
        found = wpcn.maximize(
            lambda m, gain: water_pouring(m, {"gain": gain, "power": power}), gains
        )
        return jnp.where(found.ok, found.value + found["power"].sum(1), 0).sum()

    assert_allclose(jax.grad(loss)(2.0), (1 + 1 / water_level(GAINS, 2.0))[[0, 1, 3]].sum(), 1e-7)


@pytest.mark.exhaustive
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_are_the_closed_forms(outer, inner):
    """The level rises by a third of the power, and the price is its inverse."""
    level = water_level(GAINS, 2.0)[0]
    assert_allclose(outer(inner(lambda x: best(x).value[0]))(2.0), -1 / (3 * level**2), 1e-6)
    if outer is not inner:
        price = outer(inner(lambda x: best(x).prices["budget"][0]))(2.0)
        assert_allclose(price, 2 / (9 * level**3), 1e-6)


@pytest.mark.exhaustive
def test_a_rule_of_the_users_own_is_followed_in_the_data_and_never_stale():
    def slope_with(factor):
        scale = jax.custom_jvp(lambda x: 1 * x)
        scale.defjvp(lambda x, dx: (x[0], factor * dx[0]))
        return jax.grad(
            lambda x: wpcn.maximize(lambda m, y: m.variable("x", upper=scale(y)), x).value
        )(2.0)

    assert_allclose([slope_with(3.0), slope_with(5.0)], [3, 5], 1e-7)


def test_vmap_and_jit_agree_with_a_plain_call():
    powers = jnp.array([0.5, 2.0])
    expected = np.stack([best(x)["power"] for x in powers])
    assert_allclose(jax.vmap(best)(powers)["power"], expected, atol=1e-8)
    scanned = jax.jit(lambda x: jax.lax.scan(lambda _, y: (None, best(y)), None, x)[1])(powers)
    assert_allclose(scanned.check()["power"], expected, atol=1e-8)


@pytest.mark.exhaustive
def test_a_gradient_under_jit_is_clean_of_nans_at_an_infinite_limit():
    network = moderate(draws=4).replace(p_peak=np.inf, si=0.0)
    with jax.debug_nans(True):
        found = jax.jit(jax.grad(lambda n: wpcn.maximize(zoo.half_duplex, n)["rates"].sum()))(
            network
        )
    expected = jax.grad(lambda n: wpcn.solve(n, "hd").rates.sum())(network)
    assert_allclose(found.p_avg, expected.p_avg, 1e-5)
    assert (found.p_peak == 0).all()


@pytest.mark.parametrize("name", [exhaustive("noma"), exhaustive("batteries")])
def test_the_accelerators_layout_gives_the_same_and_lowers_for_cuda(name, monkeypatch):
    solve, network = zoo.case(name, 200)
    expected, network = solve(network).value[:4], network[:4]
    slope = jax.jit(jax.grad(lambda n: solve(n)["rates"].sum()))
    assert_fit_for_cuda(jax.export.export(slope, platforms=["cuda"])(network).mlir_module())
    monkeypatch.setattr(plain, "layout_for", lambda _: layout.accelerator())
    assert_allclose(solve(network).check().value, expected, 1e-8)


SHARDED = """
import jax, numpy as np, wpcn_jax as wpcn
from stress_checks import cast
from zoo import GAINS, water_level, water_pouring
gain = np.random.default_rng(0).uniform(1, 2, (8, 3)).astype("float32")
mesh = jax.make_mesh((2,), ("draws",))
placed = jax.device_put(gain, jax.NamedSharding(mesh, jax.P("draws")))
solve = jax.jit(lambda x: wpcn.maximize(water_pouring, {"gain": x, "power": 2.0}).prices["budget"])
program = solve.lower(placed).compile()
assert "all-" not in program.as_text() and len(program(placed).devices()) == 2
np.testing.assert_allclose(program(placed), 1 / water_level(gain, 2.0), 1e-3)
"""


@pytest.mark.exhaustive
def test_shards_are_solved_apart(pytestconfig):
    support = str(pytestconfig.rootpath / "tests/support")
    run_python("-c", SHARDED, JAX_NUM_CPU_DEVICES="2", PYTHONPATH=support)
