"""Sweeps: their statistics, and their survival of interruption, alone and across processes."""

import contextlib
import json
import signal
import socket
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from commands import call, finish, read_table, start

import wpcn_jax as wpcn
from wpcn_jax.plots.sweep import plot_sweep
from wpcn_jax.sweeps import checkpoint
from wpcn_jax.sweeps.chunks import progress_bar
from wpcn_jax.sweeps.settings import make_settings

SMALL = {"users": 3, "protocol": "hd", "chunk_size": 64}
LONG = "sweep --users 3 --protocol hd --p-avg 10dBm,20dBm,30dBm --draws 40001 --chunk-size 64"
ONE_CORE = {"JAX_NUM_CPU_DEVICES": "1"}


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def solve_192(protocol, network=None, **problem):
    """The first 192 draws, solved without any of the sweep's code."""
    networks = (wpcn.scenarios.paper(64, 3, start=n, **network or {}) for n in (0, 64, 128))
    parts = [wpcn.solve(network, protocol, **problem) for network in networks]
    names = ("value", "rates", "demand_scale")
    return [np.concatenate([getattr(part, name) for part in parts]) for name in names]


def test_every_row_matches_numpy_on_the_same_draws():
    weights = [1, 2, 0.5]
    table = wpcn.sweep(
        **{**SMALL, "protocol": ["hd", "fd"]},
        p_avg="10:10:20dBm",
        peak_ratio=[2, np.inf],
        si=[0, "-110dB"],
        weights=weights,
        draws=150,
        seed=3,
        percentiles=[0, 2.5, 50, 100],
        outage_rate=2.5,
        user_outage_rate=0.2,
    )
    assert len(table["mean"]) == 16
    for n in range(16):
        row = {name: column[n].item() for name, column in table.items()}
        network = {name: row[name] for name in ("p_avg", "peak_ratio", "si")}
        value, rates, _ = solve_192(row["protocol"], {**network, "weights": weights, "seed": 3})
        value, rates = value[:150], rates[:150]
        low, high = scipy.stats.t.interval(0.95, 149, value.mean(), scipy.stats.sem(value))
        exact = {"mean": value.mean(), "ci_low": low, "ci_high": high, "not_certified": 0}
        exact["sum_rate"] = rates.sum(-1).mean()
        exact["outage"] = (rates.sum(-1) < 2.5).mean()
        exact["user_outage"] = (rates < 0.2).mean()
        exact["jain"] = (rates.sum(-1) ** 2 / (3 * (rates**2).sum(-1))).mean()
        assert {name: row[name] for name in exact} == pytest.approx(exact, rel=1e-7)
        percentiles = [row[name] for name in ("p0", "p2.5", "p50", "p100")]
        np.testing.assert_allclose(
            percentiles, np.percentile(value, [0, 2.5, 50, 100]), rtol=5.1e-4
        )
    lines = plot_sweep(table).axes[0].containers
    assert sorted(y for line in lines for y in line[0].get_ydata()) == sorted(table["mean"])


@pytest.mark.exhaustive
def test_proportional_fairness_has_percentiles_below_zero():
    table = wpcn.sweep(**SMALL, objective="proportional-fair", draws=192)
    value, *_ = solve_192("hd", objective="proportional-fair")
    assert table["p5"] < 0
    assert table["mean"] == pytest.approx([value.mean()], rel=1e-7)
    assert table["p5"] == pytest.approx([np.percentile(value, 5)], abs=3 * 5.1e-4)


@pytest.mark.exhaustive
def test_infeasible_draws_are_counted_and_left_out_of_the_mean(capsys):
    line = "sweep --users 3 --protocol hd --chunk-size 64 --draws 192 --min-rates 0.3 -o t.csv"
    status, _, err = call(capsys, line)
    value, _, scale = solve_192("hd", min_rates=np.full((64, 3), 0.3))
    table = read_table("t.csv")
    assert status == 1
    assert 0 < table["infeasible"] == np.isnan(value).sum() < 192
    assert table["outage"] >= np.isnan(value).mean()
    assert table["mean"] == pytest.approx([np.nanmean(value)], rel=1e-7)
    assert float(err.split()[-1]) == pytest.approx(scale.min(), rel=1e-4)


@pytest.mark.parametrize(
    "dtype", ["float64", pytest.param("float32", marks=pytest.mark.exhaustive)]
)
def test_a_user_whose_demand_is_met_is_not_in_outage(dtype):
    table = wpcn.sweep(protocol="hd", users=4, draws=64, min_rates=0.1, dtype=dtype)
    assert table["user_outage"] == table["infeasible"] / 64 == 0.15625


def test_the_table_does_not_depend_on_the_chunks():
    tables = [wpcn.sweep(**{**SMALL, "chunk_size": size}, draws=2500) for size in (64, None)]
    for name in ("mean", "ci_high", "p5", "p95", "outage", "jain"):
        np.testing.assert_allclose(tables[0][name], tables[1][name], rtol=1e-12)


def test_a_toml_file_equals_flags_and_flags_replace_it(capsys):
    Path("s.toml").write_text(
        'p_avg = ["10dBm", "0.1W"]\nprotocol = "hd"\nusers = [3]\ndraws = 1e3\nrician-k = "3dB"\n'
    )
    assert call(capsys, "sweep s.toml --draws 64 --out a.csv --plot a.png")[0] == 0
    flags = "--p-avg 10dBm,100mW --protocol hd --users 3 --draws 64 --rician-k 3dB"
    status, out, _ = call(capsys, f"sweep {flags} --out b.csv")
    assert (status, Path("a.csv").read_text()) == (0, Path("b.csv").read_text())
    table = read_table("b.csv")
    assert f"{table['mean'][1]:.6g}" in out
    assert json.loads(table["metadata"][0].replace(";", ","))["settings"]["draws"] == 64
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("peak_ration = 2", "s.toml: unknown key 'peak_ration'; did you mean 'peak_ratio'?"),
        ("[grid]\nusers = 2", "unknown key 'grid'"),
        ("p_avg = 20", "p_avg: '20' needs a unit"),
        ("p_avg = 20dBm", "not valid TOML"),
        ("users = [2.5]", "whole number"),
        ("users = []", "at least one value"),
        ("seed = [1, 2]", "needs one value"),
        ('protocol = "duplex"', "one of fd, hd, split"),
        ("weights = [1, 2]", "one for each of the 10 users"),
        ("si = nan", "si: cannot read"),
    ],
)
def test_wrong_settings_are_refused(capsys, text, message):
    Path("s.toml").write_text(text)
    status, _, err = call(capsys, "sweep s.toml --out t.csv")
    assert status == 2
    assert message in err
    assert not list(Path().glob("t.csv*"))


def test_changed_settings_and_damaged_checkpoints_are_refused():
    first = wpcn.sweep(**SMALL, draws=64, out="t.csv")
    kept = Path("t.csv").read_text()
    with pytest.raises(ValueError, match="other settings: seed 0 against 1"):
        wpcn.sweep(**SMALL, draws=64, seed=1, out="t.csv")
    assert Path("t.csv").read_text() == kept
    Path("t.csv.checkpoint").write_text("{")
    with pytest.raises(ValueError, match="damaged"):
        wpcn.sweep(**SMALL, draws=64, out="t.csv")
    assert wpcn.sweep(**SMALL, draws=64, seed=1, out="t.csv", restart=True)["mean"] != first["mean"]


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "t.csv"
    assert finish(start(f"{LONG} --out '{path}'", **ONE_CORE))[0] == 0
    return path.read_text()


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_shows_only_on_a_terminal(terminal, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    with progress_bar(10, shown=True) as bar:
        time.sleep(1.1)  # Short work shows no bar anywhere.
        bar.update(5)
    assert ("50%" in capsys.readouterr().err) == terminal


def draws_saved():
    with contextlib.suppress(FileNotFoundError):
        head = json.loads(Path("t.csv.checkpoint").read_text().partition("\n")[0])
        settings = make_settings(None, head["settings"])
        return checkpoint.saved_state(Path("t.csv.checkpoint"), settings).draws_done(settings)
    return 0


def wait_for_progress(process, beyond=0):
    deadline = time.monotonic() + 300
    while draws_saved() <= beyond:
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture
def launch():
    """Starts processes, and leaves none running."""
    processes = []

    def one(line, **environment):
        # The first checkpoint follows the first chunk, so a test can stop a sweep part of the way.
        processes.append(start(f"{LONG} --out t.csv {line}", **ONE_CORE, **environment))
        return processes[-1]

    yield one
    for process in processes:
        process.kill()
        process.wait()


@pytest.mark.exhaustive
def test_a_sweep_resumes_after_sigkill_and_ctrl_c(uninterrupted, launch):
    for stop, expected in ((signal.SIGKILL, -signal.SIGKILL), (signal.SIGINT, 130)):
        before, process = draws_saved(), launch("")
        wait_for_progress(process, before)
        process.send_signal(stop)
        status, _, err = finish(process)
        assert status == expected
        assert "Traceback" not in err
        assert not Path("t.csv").exists()
    done = draws_saved()
    status, _, err = finish(launch(""))
    assert status == 0
    assert f"{done:,} of 120,003 draws are done" in err
    assert Path("t.csv").read_text() == uninterrupted


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def pair_by_flags(launch, second=""):
    flags = f"--coordinator 127.0.0.1:{free_port()} --num-processes 2 --process-id"
    return launch(f"{flags} 0"), launch(f"{flags} 1 {second}")


def pair_by_slurm(launch):
    port = free_port()
    job = {"SLURM_JOB_ID": "1", "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_NTASKS": "2"}
    job |= {"JAX_COORDINATOR_PORT": str(port), "JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}"}
    return [launch("", **job, SLURM_PROCID=rank, SLURM_LOCALID=rank) for rank in "01"]


@pytest.mark.exhaustive
def test_two_processes_resume_after_one_is_killed_and_equal_one(uninterrupted, launch):
    first, second = pair_by_flags(launch)
    wait_for_progress(first)
    second.kill()
    status, _, err = finish(first)
    assert status == 2
    assert "lost contact" in err
    assert not Path("t.csv").exists()
    done = draws_saved()
    (status, out, err), other = map(finish, pair_by_slurm(launch))
    assert (status, other[0]) == (0, 0)
    assert f"{done:,} of 120,003 draws are done" in err
    assert "wrote t.csv" in out
    assert "wrote" not in other[1]
    assert Path("t.csv").read_text() == uninterrupted


def test_processes_with_different_settings_both_refuse(launch):
    for status, _, err in map(finish, pair_by_flags(launch, "--seed 1")):
        assert status == 2
        assert "different settings: seed 0 against 1" in err
