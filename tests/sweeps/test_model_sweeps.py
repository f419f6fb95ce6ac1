"""Sweeps of a user's own model: their tables, and which checkpoints they take."""

import functools
import inspect
import json
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.stats
from commands import finish, read_table, run_python
from numpy.testing import assert_allclose, assert_array_equal

import wpcn_jax as wpcn
from wpcn_jax import Status
from wpcn_jax.io import InputNotice
from wpcn_jax.plots.sweep import plot_sweep
from wpcn_jax.sweeps import run
from wpcn_jax.sweeps.model_settings import ModelSettings
from wpcn_jax.sweeps.model_tally import ModelTally, measure_model

GRID = {"users": 3, "draws": 96, "p_avg": [0.01, 0.1], "chunk_size": 32}
SAVED = Path("t.csv.checkpoint")


def sharing(m, network, *, rent=2.0, least=0.3):
    """Its value has either sign, and a weak draw cannot meet ``least``."""
    snr = network.downlink * network.uplink * network.p_avg / (network.noise * network.snr_gap)
    tau = m.variable("tau", network.num_users)
    m.require("block", tau.sum(), at_most=1)
    rates = m.report("rates", wpcn.link_rate(tau, snr))
    m.require("least", rates[0], at_least=least)
    m.report("mean", tau[0])
    m.report("=1+1;@x", 2 * tau[0])
    m.report("=1+1;$x$", 3 * tau[0])
    m.report("h", jax.lax.complex(tau[:2], -2 * tau[:2]).reshape(1, 2))
    return rates.sum() - rent


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def chunks(monkeypatch):
    """The power and the first draw of each chunk that is solved."""
    solved, measure = [], run.measure_chunk

    def counted(settings, point, start, size):
        solved.append((point.p_avg, start))
        return measure(settings, point, start, size)

    monkeypatch.setattr(run, "measure_chunk", counted)
    return solved


def halted(monkeypatch, model=sharing, after=0, **more):
    """Leave the checkpoint of a sweep that was interrupted ``after`` some chunks."""
    measure, calls = run.measure_chunk, iter(range(after))

    def halting(*chunk):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return measure(*chunk)

    with monkeypatch.context() as patch:
        patch.setattr(run, "measure_chunk", halting)
        with pytest.raises(KeyboardInterrupt):
            wpcn.sweep(model=model, out="t.csv", **GRID | more)


def assert_same(found, expected):
    assert list(found)[: len(expected)] == list(expected)
    for name, column in expected.items():
        assert_array_equal(found[name], column, err_msg=name)


def test_every_row_matches_numpy_on_a_direct_solve():
    table = wpcn.sweep(model=sharing, outage_rate=2, user_outage_rate=0.4, **GRID)
    assert not {"protocol", "objective", "demand_scale"} & set(table)
    for row, power in enumerate(GRID["p_avg"]):
        best = jax.device_get(wpcn.maximize(sharing, wpcn.scenarios.paper(96, 3, p_avg=power)))
        kept = np.isfinite(best.value)
        value, rates, tau = best.value[kept], best["rates"][kept], best["tau"][kept]
        low, high = scipy.stats.ttest_1samp(value, 0).confidence_interval()
        expected = {
            "mean": value.mean(),
            "ci_low": low,
            "ci_high": high,
            "sum_rate": rates.sum(-1).mean(),
            "outage": 1 - (rates.sum(-1) >= 2).sum() / 96,
            "user_outage": 1 - (rates >= 0.4).sum() / (3 * 96),
            "jain": (rates.sum(-1) ** 2 / (3 * (rates**2).sum(-1))).mean(),
            "solved": kept.sum(),
            "local": 0,
            "infeasible": (best.status == Status.INFEASIBLE).sum(),
            "mean_mean": tau[:, 0].mean(),
            "mean_=1+1;@x": 2 * tau[:, 0].mean(),
            "mean_rates[2]": rates[:, 2].mean(),
            "mean_h[0][1].real": tau[:, 1].mean(),
            "mean_h[0][1].imag": -2 * tau[:, 1].mean(),
        }
        for name, number in expected.items():
            assert_allclose(table[name][row], number, 1e-6, err_msg=name)
        found = [table[f"p{q}"][row] for q in (5, 50, 95)]
        assert_allclose(found, np.percentile(value, [5, 50, 95]), 5e-4)
    assert table["p5"][0] < 0 < table["p95"][0]
    assert 0 < table["infeasible"][0] < 96


def test_local_optima_count_and_values_of_any_sign_have_their_percentiles():
    value = np.array([3e-300, -7.0, 0.0, np.nan, 1e100, -1e-5, 0.0, -2e150, 0.4])
    status = np.array([0, 6, 6, 4, 1, 6, 0, 0, 0])
    result = wpcn.Result(
        value=value,
        bound=value,
        gap=np.where(status == Status.LOCAL, np.inf, 0),
        status=status,
        fault=0 * status,
        nodes=0 * status,
        arrays={"rates": np.where(status == Status.LOCAL, np.nan, 1)[:, None]},
        prices={},
    )
    percents = [0, 10, 25, 50, 75, 90, 100]
    tally = ModelTally().add(measure_model(result, (), True, 0.1), 1)
    row = tally.model_summary(percents, (), True)
    assert_allclose([row[f"p{q}"] for q in percents], np.nanpercentile(value, percents), 5e-4)
    assert (row["solved"], row["local"], row["not_certified"]) == (8, 3, 5)
    assert row["worst_gap"] == np.inf
    assert np.isnan([row[x] for x in ("sum_rate", "outage", "user_outage", "jain")]).all()


def test_the_size_of_a_chunk_changes_nothing():
    assert_same(*(wpcn.sweep(model=sharing, **GRID | {"chunk_size": x}) for x in (32, 41)))


@pytest.mark.exhaustive
def test_reports_whose_shape_follows_the_users_fill_what_they_have():
    table = wpcn.sweep(model=sharing, **GRID | {"users": [2, 3], "p_avg": 0.1})
    assert [x for x in table if "mean_rates" in x] == [f"mean_rates[{k}]" for k in range(3)]
    assert np.isnan(table["mean_rates[2]"]).tolist() == [True, False]
    for row, users in enumerate((2, 3)):
        best = wpcn.maximize(sharing, wpcn.scenarios.paper(96, users))
        assert_allclose(table["mean_rates[1]"][row], np.nanmean(best["rates"][:, 1]), 1e-6)
        assert_allclose(table["mean_mean"][row], np.nanmean(best["mean"]), 1e-6)


@pytest.mark.exhaustive
def test_a_model_is_minimised_and_has_no_rates_unless_it_reports_them():
    model = functools.partial(wpcn.recipes.least_time, demand=0.05)
    table = wpcn.sweep(model=model, minimize=True, users=3, draws=64)
    best = wpcn.minimize(model, wpcn.scenarios.paper(64, 3))
    assert_allclose(table["mean"], np.nanmean(best.value), 1e-6)
    assert not {"sum_rate", "outage", "user_outage", "jain"} & set(table)


def test_only_the_limits_of_a_search_that_are_given_are_passed_on(monkeypatch):
    calls = []

    def recorded(model, network, **options):
        calls.append(options)
        raise KeyboardInterrupt

    monkeypatch.setattr("wpcn_jax._models.custom.solve.maximize", recorded)
    for given in ({}, {"starts": 3, "max_nodes": 7, "tol": 1e-3}):
        with pytest.raises(KeyboardInterrupt):
            wpcn.sweep(model=sharing, **GRID, **given)
        assert calls.pop() == {"tol": None, **given}


def test_every_format_holds_every_column_and_names_stay_text():
    for suffix in ("csv", "npz", "mat"):
        table = wpcn.sweep(model=sharing, out=f"t.{suffix}", **GRID)
    assert pd.DataFrame(table).shape == (2, len(table))
    assert_same(np.load("t.npz"), table)
    header = Path("t.csv").read_text().partition("\n")[0]
    assert not re.search(r'(^|[,;])"?[=+@]', header)
    assert_same({x.replace(";'", ";"): y for x, y in read_table("t.csv").items()}, table)
    stored = scipy.io.loadmat("t.mat", squeeze_me=True)
    about = json.loads(stored.pop("metadata"))
    keys = [x for x in stored if not x.startswith("__")]
    assert all(re.fullmatch(r"[A-Za-z]\w{0,62}", x, re.ASCII) for x in keys)
    assert_same({about["columns"].get(x, x): stored[x] for x in keys}, table)
    assert (about["format"], about["model"]) == ("wpcn-model-sweep", "sharing")


def test_the_plot_has_the_objective_and_the_reports_that_are_one_number():
    table = wpcn.sweep(model=sharing, plot="t.png", **GRID)
    axes = plot_sweep(table).axes
    names = ["objective", "mean", "=1+1;@x", r"=1+1;\$x\$"]
    assert [ax.get_ylabel() for ax in axes] == [f"mean {x}" for x in names]
    for ax, column in zip(axes, ("mean", "mean_mean"), strict=False):
        assert_array_equal(ax.lines[0].get_xydata().T, [[10, 20], table[column]])
    assert Path("t.png").stat().st_size


def test_a_point_without_any_result_has_no_means_and_says_why():
    with pytest.warns(InputNotice, match="at 2 of 2 points no draw has a result.*INFEASIBLE"):
        table = wpcn.sweep(model=functools.partial(sharing, least=99.0), **GRID)
    assert np.isnan([table[x] for x in ("mean", "p50", "sum_rate", "mean_mean")]).all()


def reporting(**shapes):
    def model(m, network):
        x = m.variable("x", upper=1)
        for name, shape in shapes.items():
            m.report(name, jnp.full(shape, x))
        return x

    return model


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"protocol": "fd"}, "protocol has no effect on a model"),
        ({"objective": "wsr"}, "objective has no effect on a model"),
        ({"min_rates": 0.1}, "min_rates has no effect on a model"),
        ({"config": "study.toml"}, "protocol has no effect on a model"),
        ({"model": "noma"}, "model must be a function"),
        ({"starts": 0}, "starts"),
        ({"minimize": "yes"}, "minimize must be True or False"),
        ({"model": None, "minimize": True}, "minimize needs a model"),
        ({"model": None, "max_nodes": 5}, "max_nodes needs a model"),
        ({"model": reporting(rates=(2, 3)), "outage_rate": 1}, "does not report 'rates'"),
        ({"model": reporting(**{"y": (2,), "y[0]": ()})}, "would share the column"),
        ({"model": reporting(y=(200, 200))}, "reports 40,000 numbers"),
        (
            {"model": lambda m, n: np.random.default_rng().random() * m.variable("x")},
            "at each call",
        ),
    ],
)
def test_mistakes_are_refused_before_a_file_is_made(given, message):
    Path("study.toml").write_text('protocol = "hd"')
    with pytest.raises((ValueError, TypeError), match=message):
        wpcn.sweep(**{"model": sharing, **GRID, **given}, out="t.csv")
    assert not list(Path().glob("t.*"))


def edited(old, new):
    """``sharing`` with a change, from another file and line."""
    source, names = inspect.getsource(sharing), {"jax": jax, "wpcn": wpcn}
    assert old in source
    exec(source.replace(old, new), names)
    return names["sharing"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": functools.partial(sharing, rent=2.5)}, "the values it reads have changed"),
        ({"model": edited("at_most=1", "at_most=0.9")}, "another model"),
        ({"model": edited("at_least=least", "at_most=least")}, "its operations or reports"),
        ({"model": edited("rates[0]", "rates[1]")}, "another model"),
        ({"model": edited("- rent", "+ rent")}, "its operations or reports"),
        ({"model": edited('"mean"', '"share"')}, "its operations or reports"),
        ({"minimize": True}, "other settings: minimize False against True;"),
        ({"starts": 2}, "other settings: starts None against 2;"),
        ({"users": 4}, r"other settings: users \[3\] against \[4\]; restore"),
        ({"model": None}, "is a sweep of the model sharing"),
    ],
)
def test_a_changed_model_refuses_the_checkpoint(change, message, monkeypatch):
    halted(monkeypatch)
    before = SAVED.read_bytes()
    with pytest.raises(ValueError, match=message):
        wpcn.sweep(**{"model": sharing, **GRID, **change}, out="t.csv")
    assert SAVED.read_bytes() == before


def test_one_entry_of_an_array_that_the_model_closes_over_counts(monkeypatch):
    prices = np.ones(2000)

    def model(m, network):
        return m.variable("x", upper=1) * jnp.asarray(prices).sum()

    halted(monkeypatch, model)
    prices[1000] = np.nextafter(1, 2)
    with pytest.raises(ValueError, match="the values it reads"):
        wpcn.sweep(model=model, out="t.csv", **GRID)


def test_only_a_checkpoint_with_a_model_has_the_newer_format(monkeypatch):
    halted(monkeypatch, None)
    assert json.loads(SAVED.read_text().partition("\n")[0])["format_version"] == 2
    with pytest.raises(ValueError, match="is a sweep without a model"):
        wpcn.sweep(model=sharing, out="t.csv", **GRID)
    halted(monkeypatch, restart=True)
    assert json.loads(SAVED.read_text().partition("\n")[0])["format_version"] == 3


def test_the_same_model_written_elsewhere_resumes_where_it_stopped(monkeypatch, chunks):
    expected = wpcn.sweep(model=sharing, **GRID)
    halted(monkeypatch, after=4)
    chunks.clear()
    same = functools.partial(edited('"block"', '"frame"'), rent=2.0)
    assert_same(wpcn.sweep(model=same, out="t.csv", **GRID), expected)
    assert chunks == [(0.1, 32), (0.1, 64)]


def test_another_version_of_jax_is_named_only_if_the_model_looks_different(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(ModelSettings, "remarks", lambda _: {"model": "sharing", "jax": "0.0.1"})
        halted(monkeypatch)
    with pytest.raises(ValueError, match=r"may be a sweep of another model.*JAX 0\.0\.1"):
        wpcn.sweep(model=edited("- rent", "+ rent"), out="t.csv", **GRID)
    halted(monkeypatch)


def test_a_model_with_a_callback_says_that_it_cannot_resume(monkeypatch):
    def model(m, network):
        kind = jax.ShapeDtypeStruct((), network.dtype)
        return m.variable("x", upper=1) * jax.pure_callback(lambda x: x, kind, network.p_avg)

    with pytest.warns(InputNotice, match="will not be able to resume") as caught:
        halted(monkeypatch, model)
    assert caught[0].filename == __file__
    with pytest.raises(ValueError, match=r"cannot be resumed.*callback"):
        wpcn.sweep(model=model, out="t.csv", **GRID)


def test_a_model_with_a_matrix_can_resume(monkeypatch):
    def model(m, network):
        beam = m.covariance("beam", 2, trace=network.p_avg)
        return jnp.trace(network.antennas[:2] @ beam).real

    halted(monkeypatch, model, antennas=2)
    halted(monkeypatch, model, antennas=2)


def script(call):
    source = inspect.getsource(sharing)
    return f"import sys, jax, wpcn_jax as wpcn\n{source}\nGRID = {GRID}\n{call}"


def test_a_new_process_resumes(monkeypatch):
    expected = wpcn.sweep(model=sharing, **GRID)
    halted(monkeypatch, after=4)
    call = "wpcn.sweep(model=sharing, out='t.csv', progress=True, **GRID)"
    assert "128 of 192 draws are done" in run_python("-c", script(call))[1]
    assert_same({x.replace(";'", ";"): y for x, y in read_table("t.csv").items()}, expected)


@pytest.mark.exhaustive
@pytest.mark.parametrize("rent", [2.0, 2.5])
def test_two_processes_resume_together_unless_their_models_differ(rent, monkeypatch):
    expected = wpcn.sweep(model=sharing, **GRID)
    halted(monkeypatch, after=1)
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{listener.getsockname()[1]}"
    call = (
        "from wpcn_jax.sweeps.hosts import join\n"
        f"join({address!r}, 2, rank := int(sys.argv[1]))\n"
        f"model = lambda *x: sharing(*x, rent={rent} if rank else 2.0)\n"
        "wpcn.sweep(model=model, out='t.csv', **GRID)"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    pair = [subprocess.Popen([sys.executable, "-c", script(call), x], **pipes) for x in "01"]
    for status, _, err in list(map(finish, pair)):
        assert status == 0 if rent == 2 else "different settings: model_constants" in err, err
    if rent == 2:
        assert_same({x.replace(";'", ";"): y for x, y in read_table("t.csv").items()}, expected)


@pytest.mark.exhaustive
def test_local_optima_of_a_model_without_a_proof_are_tabulated():
    def wavy(m, network):
        x = m.variable("x", upper=3)
        return m.report("height", jnp.sin(x + network.downlink[0] / network.downlink.sum()) - x / 4)

    table = wpcn.sweep(model=wavy, users=3, draws=64, chunk_size=24)
    gains = np.asarray(wpcn.scenarios.paper(64, 3).downlink)
    peak = np.sqrt(15) / 4 - (np.arccos(1 / 4) - gains[:, 0] / gains.sum(-1)) / 4
    assert_allclose([table["mean"], table["mean_height"]], peak.mean(), 1e-6)
    assert (table["local"], table["solved"]) == (64, 64)
