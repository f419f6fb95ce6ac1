"""The front door: its data, its errors, its statuses and its results."""

import functools
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import zoo
from commands import ROOT, run_python
from numpy.testing import assert_allclose, assert_array_equal
from zoo import GAINS, water_level, water_pouring

import wpcn_jax as wpcn
from wpcn_jax import Status
from wpcn_jax._runtime import programs

DATA = {"gain": GAINS, "power": 2.0}


def test_the_result_is_the_closed_form():
    result, level = wpcn.maximize(water_pouring, DATA).check(), water_level(GAINS, 2.0)
    assert_allclose(
        result["power"], np.maximum(level[:, None] - 1 / np.maximum(GAINS, 1e-9), 0), atol=1e-8
    )
    assert_allclose(result.prices["budget"], 1 / level, 1e-8)
    assert_allclose(result["rates"].sum(1), result.value, 1e-12)
    assert ((result.value <= result.bound) & (result.gap < 1e-6) & (result.nodes == 1)).all()
    assert result[1:3]["rates"].shape == (2, 3)
    assert result.check(local=True) is result
    assert_array_equal(pickle.loads(pickle.dumps(result))["power"], result["power"])
    with pytest.raises(KeyError, match="'power', 'rates'"):
        result["tau"]


def test_a_bad_draw_is_flagged_and_spoils_no_other():
    gains, power = GAINS.copy(), np.array([2, 2, -1, np.inf])
    gains[1, 0] = np.nan
    result = wpcn.maximize(water_pouring, {"gain": gains, "power": power})
    statuses = Status.OPTIMAL, Status.INVALID_INPUT, Status.INFEASIBLE, Status.GAP
    assert np.asarray(result.status).tolist() == list(statuses)
    assert result.value[0] == wpcn.maximize(water_pouring, DATA).value[0]
    assert np.isnan(result["power"][1:3]).all()
    assert np.asarray(result.bound[2:]).tolist() == [-np.inf, np.inf]
    assert "NaN" in result.explain(1)
    assert "the limit 'budget'" in result.explain(2)
    assert "the variable 'power'" in result.explain(3)
    assert "ran away" in result.explain(3)
    with pytest.raises(ValueError, match="row 1 is INVALID_INPUT"):
        result.check()


def test_nothing_to_share_is_an_optimum_of_zero():
    result = wpcn.maximize(
        water_pouring, {"gain": GAINS * [[1], [0], [1], [1]], "power": np.array([0.0, 1, 0, 0])}
    )
    assert_array_equal(result.check().value, 0)


def test_a_network_keeps_its_axes_its_limits_of_infinity_and_its_own_faults():
    network = zoo.draws(6, 4)
    peak = np.array([[2.0], [np.inf]]) * np.asarray(network.p_avg)
    downlink = np.asarray(network.downlink) * np.array([1, 1, 1, 1, 1, -1])[:, None]
    downlink[0, 1] = 0
    network = network.replace(p_peak=peak, downlink=downlink)
    result, expected = wpcn.maximize(zoo.full_duplex, network), wpcn.solve(network)
    assert result["tau"].shape == (2, 6, 5)
    assert_allclose(result.value, expected.value, 1e-6)
    assert result.explain((0, 5)) == expected.explain((0, 5))
    assert (result.prices["p_peak"][1, :5] == 0).all()


def test_infeasibility_that_no_single_limit_shows_is_proven():
    def model(m, least):
        x = m.variable("x", 3, lower=-np.inf)
        m.require("disc", (x**2).sum(), at_most=1)
        m.require("plane", x.sum(), equal_to=least)
        return x[0]

    result = wpcn.minimize(model, np.array([1.73, 1.74, 0]))
    assert np.asarray(result.status).tolist() == [Status.OPTIMAL, Status.INFEASIBLE, Status.OPTIMAL]
    assert result.bound[1] == np.inf
    assert_allclose([result.value[2], result.prices["plane"][2]], [-np.sqrt(2 / 3), -1 / 3], 1e-7)


@pytest.mark.exhaustive
def test_ranges_that_are_points_or_empty_and_a_formula_at_its_limit():
    def model(m, data):
        t, x = m.variable("t", 2, lower=data["least"], upper=data["most"]), m.variable("x", 2)
        m.require("energy", x.sum(), at_most=1)
        return (t * jnp.log(1 + x / t)).sum()

    least, most = np.array([[0.5, 0], [0, 0], [0, 1]]), np.array([[0.5, 0.5], [0, 1], [1, 0.5]])
    result = wpcn.maximize(model, {"least": least, "most": most})
    assert_allclose(result[:2].check().value, np.log(2), 1e-8)
    assert result["t"][1, 0] == 0
    assert result.status[2] == Status.INFEASIBLE
    assert "the lower limit of the variable 't'" in result.explain(2)


@pytest.mark.exhaustive
def test_variables_without_any_limit_are_certified_or_blamed():
    dice = np.random.default_rng(0)
    matrix, targets = dice.normal(size=(8, 3)), dice.normal(size=(50, 8))

    def model(m, target):
        return ((matrix @ m.variable("x", 3, lower=-np.inf) - target) ** 2).sum()

    result = wpcn.minimize(model, targets).check()
    assert_allclose(result["x"], np.linalg.lstsq(matrix, targets.T)[0].T, atol=1e-9)
    endless = wpcn.minimize(lambda m, _: m.variable("y") + m.variable("x", lower=-np.inf))
    assert (endless.status, endless.bound) == (Status.GAP, -np.inf)
    assert "the variable 'x'" in endless.explain()


def test_new_values_compile_nothing_and_an_edited_model_is_never_stale(monkeypatch):
    weights, function = np.array([1.0, 2.0]), jnp.log

    def model(m, _):
        x = m.variable("x", 2)
        m.require("sum", x.sum(), at_most=total)
        return weights @ function(x)

    total = 3.0
    assert_allclose(wpcn.maximize(model)["x"], [1, 2], 1e-8)
    with monkeypatch.context() as patch:
        patch.setattr(programs.Program, "_compile", None)
        weights[:], total = [3.0, 1.0], 1.0
        assert_allclose(wpcn.maximize(model)["x"], [0.75, 0.25], 1e-8)
    function = jnp.sqrt
    assert_allclose(wpcn.maximize(model)["x"], [0.9, 0.1], 1e-8)


@pytest.mark.exhaustive
def test_a_start_changes_no_optimum():
    first = wpcn.maximize(water_pouring, DATA)
    for init in (first, {"power": [np.nan, 0, 50]}):
        assert_allclose(
            wpcn.maximize(water_pouring, DATA, init=init).check().value, first.value, 1e-8
        )


MISTAKES = {
    "already used": lambda m, x: m.report("x", x),
    "do not fit": lambda m, x: m.require("a", x, at_most=np.ones(2)),
    "incompatible shapes": lambda m, x: x + jnp.ones(2),
    "its upper limit has shape": lambda m, x: m.variable("y", upper=np.ones(2)),
    "a Python if": lambda m, x: x[0] if x[0] > 0 else x[1],
    "in place of math and numpy": lambda m, x: np.log(x),
    "is above its upper limit": lambda m, x: m.variable("y", lower=2, upper=1),
    "the lower limit of 'a', 2,": lambda m, x: m.require("a", x, at_least=2, at_most=1),
    "is a comparison": lambda m, x: m.require("a", x <= 1, at_most=1),
    "needs at_most": lambda m, x: m.require("a", x),
    "depends on an unknown": lambda m, x: m.variable("y", upper=x[0]),
    "inside jit, vmap": lambda m, x: jax.vmap(lambda y: m.require("a", y, at_most=1))(x),
    "the limit is 3,000": lambda m, x: m.variable("y", (10**5, 10**5)),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_named_with_its_line(words):
    with pytest.raises((ValueError, TypeError), match=words) as caught:
        wpcn.maximize(lambda m, _: MISTAKES[words](m, m.variable("x", 3)))
    assert f"{__file__}, line {MISTAKES[words].__code__.co_firstlineno}:" in str(caught.value)


@pytest.mark.parametrize(
    ("words", "model", "data", "options"),
    [
        ("one number for one draw", lambda m, _: m.variable("x", 2), None, {}),
        ("declares no variable", lambda m, _: 1.0, None, {}),
        ("share a first axis", water_pouring, {"gain": GAINS, "power": np.ones(3)}, {}),
        ("init has 'tau'", water_pouring, DATA, {"init": {"tau": 1}}),
        ("does not broadcast", water_pouring, DATA, {"init": {"power": np.ones(2)}}),
        ("tol must be", water_pouring, DATA, {"tol": 2}),
    ],
)
def test_a_bad_call_is_refused(words, model, data, options):
    with pytest.raises(ValueError, match=words):
        wpcn.maximize(model, data, **options)


@pytest.mark.parametrize("suffix", [".csv", ".npz", ".mat"])
def test_a_result_is_saved_and_loaded_exactly(suffix, tmp_path):
    result = jax.device_get(
        wpcn.maximize(water_pouring, {"gain": GAINS, "power": np.array([2, 2, -1, 1.0])})
    )
    awkward = {
        "=cmd(1), 'τ'": GAINS[:, :, None] * [1j, 2],
        "value": GAINS[:, 0],
        "none": GAINS[:, :0],
    }
    result.arrays.update(awkward)
    for saved in (result, result[1], result[np.array([[0, 1], [2, 3]])]):
        wpcn.save_results(path := tmp_path / f"best{suffix}", saved, settings={"seed": 1})
        loaded = wpcn.load_results(path)
        assert loaded.settings == {"seed": 1}
        jax.tree.map(functools.partial(assert_array_equal, strict=True), loaded.solution, saved)
    assert loaded.solution.explain((1, 0)) == result.explain(2)
    if suffix == ".csv":
        path.write_text("".join(path.read_text().splitlines(True)[:-1]))
        with pytest.raises(wpcn.io.InputError, match="truncated"):
            wpcn.load_results(path)


@pytest.mark.parametrize("suffix", [".csv", ".npz", ".mat", ".pickle"])
def test_a_stored_result_opens_whole(suffix):
    """These are ``maximize(water_pouring, DATA)`` with a power of −1 in its last draw."""
    path = ROOT / f"tests/stored/models/pouring{suffix}"
    result = (
        pickle.loads(path.read_bytes()) if suffix == ".pickle" else wpcn.load_results(path).solution
    )
    assert_allclose(result.prices["budget"][:3], 1 / water_level(GAINS[:3], 2.0), 1e-8)
    assert_allclose(result["rates"].sum(1), result.value)
    assert result.explain(3).startswith("INFEASIBLE: the limit 'budget'")


def test_the_links_have_their_limits_in_an_empty_slot():
    time, x = np.array([0.0, 0.0, 0.5]), np.array([0.0, 3.0, 1.5])
    assert_allclose(wpcn.link_rate(time, x), [0, 0, 1])
    assert_allclose(wpcn.link_energy(time, [0, 3, 1]), [0, np.inf, 1.5])
    assert_allclose(wpcn.perspective(jnp.sqrt, time, x), [0, 0, np.sqrt(0.75)])
    assert_allclose(wpcn.perspective(jnp.square, time, x), [0, np.inf, 4.5])
    assert_allclose(wpcn.perspective(lambda y: 2 * y, time, x), 2 * x)
    for link in (wpcn.link_rate, wpcn.link_energy):
        slopes = jax.grad(lambda *y: link(*y).sum(), (0, 1))(time[::2], x[::2])  # noqa: B023
        assert np.isfinite(slopes).all()


def test_solve_does_not_import_what_models_need():
    modules = run_python("-c", "import sys, wpcn_jax; wpcn_jax.solve; print(*sys.modules)")[0]
    assert "wpcn_jax._models.solve" in modules
    assert not re.search(r"_models\.custom|_optim\.convex|recipes", modules)
