"""Checkpoints across releases, corrections, crashes and rival sweeps."""

import errno
import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from cases import exhaustive
from commands import ROOT, call, read_table
from numpy.testing import assert_allclose, assert_array_equal

import wpcn_jax as wpcn
from wpcn_jax.io import InputNotice, lock
from wpcn_jax.sweeps import checkpoint, revisions, run
from wpcn_jax.sweeps.settings import make_settings
from wpcn_jax.sweeps.state import SweepState
from wpcn_jax.sweeps.tally import Tally

STORED = ROOT / "tests/stored"
PLAIN = {"protocol": "hd", "users": 4, "draws": 128, "p_avg": [0.01, 0.1, 1], "chunk_size": 64}
DEMANDS = {**PLAIN, "min_rates": 0.1}
SAVED = Path("t.csv.checkpoint")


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


def assert_same_table(found, expected):
    for name in ("mean", "ci_low", "p5", "p95", "sum_rate", "outage", "user_outage", "infeasible"):
        assert_allclose(found[name], expected[name], 1e-6, err_msg=name)


@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_of_each_format_resumes_where_it_stopped(version, chunks):
    shutil.copyfile(STORED / f"{version}/halted.csv.checkpoint", SAVED)
    with warnings.catch_warnings(action="error"):
        table = wpcn.sweep(**PLAIN, out="t.csv")
    assert chunks == [(0.1, 64), (1, 0), (1, 64)]
    assert_same_table(table, read_table(STORED / "1/whole.csv"))


@pytest.mark.parametrize("suffix", ["csv", "npz", "mat"])
def test_results_of_format_1_open(suffix):
    saved = wpcn.load_results(STORED / f"1/results.{suffix}")
    expected = wpcn.solve(wpcn.scenarios.paper(2, 4), "hd")
    assert saved.settings == {"protocol": "hd"}
    for name, x in vars(saved.solution).items():
        assert_allclose(x, getattr(expected, name), 1e-6, 1e-9)


def test_points_that_a_correction_affects_are_done_again_once(chunks, capsys):
    shutil.copyfile(STORED / "1/demands.csv.checkpoint", SAVED)
    wrong = json.loads(SAVED.read_text())["rows"][0]["user_outage"]
    line = "sweep --protocol hd --users 4 --draws 128 --p-avg 10mW,100mW,1W --min-rates 0.1 -q"
    assert "2 of its 2 points will be done again" in call(capsys, f"{line} -o t.csv")[2]
    assert len(chunks) == 3
    table = read_table("t.csv")
    assert_array_equal(table["user_outage"], table["infeasible"] / 128)
    assert table["user_outage"][0] < wrong
    assert "done again" not in call(capsys, f"{line} -o t.csv")[2]
    assert len(chunks) == 3


def test_a_later_correction_leaves_the_other_points_alone(chunks, monkeypatch):
    shutil.copyfile(STORED / "2/halted.csv.checkpoint", SAVED)
    later = revisions.Correction(99, "a test", lambda settings, point: point.p_avg == 0.01)
    monkeypatch.setattr(revisions, "CORRECTIONS", (later,))
    with pytest.warns(InputNotice, match="1 of its 2 points will be done again.*: a test"):
        table = wpcn.sweep(**PLAIN, out="t.csv")
    assert chunks == [(0.1, 64), (0.01, 0), (0.01, 64), (1, 0), (1, 64)]
    assert_same_table(table, read_table(STORED / "1/whole.csv"))


def test_only_extreme_points_are_affected_by_the_check_of_ranges():
    settings = make_settings(None, {"p_avg": [1e-30, 0.1], "si": [2e-12], "peak_ratio": np.inf})
    assert [bool(revisions.corrections_since(1, settings, x)) for x in settings.points] == [1, 0]


@pytest.mark.parametrize(
    ("given", "affected"),
    [
        ({"harvester": "logistic:4mW,1500,2.2mW"}, True),
        ({"circuit_power": 1e-7, "objective": "max-min"}, True),
        ({"antennas": 2, "min_rates": 0.1}, True),
        ({"circuit_power": 1e-7, "antennas": 2}, False),
        ({"min_rates": 0.1}, False),
    ],
)
def test_revision_4_affects_harvesters_and_fairness_beyond_the_paper(given, affected):
    settings = make_settings(None, given)
    assert bool(revisions.corrections_since(3, settings, settings.points[0])) == affected


@pytest.mark.parametrize(
    "name", ["wsr", "max-min", *map(exhaustive, ["proportional-fair", "demands"])]
)
def test_the_results_are_those_of_the_latest_revision(name):
    """If this fails on purpose, add a correction, and store the new revision's sweeps."""
    stored = read_table(STORED / f"revision-{revisions.REVISION}/{name}.csv")
    settings = json.loads(stored["metadata"][0].replace(";", ","))["settings"]
    del settings["distance_range"]
    assert_same_table(wpcn.sweep(**settings), stored)


@pytest.mark.parametrize("key", ["version", "revision", "format_version"])
def test_another_package_version_resumes_but_a_later_revision_or_format_is_refused(key, chunks):
    wpcn.sweep(**PLAIN, out="t.csv")
    head, rest = SAVED.read_text().split("\n", 1)
    SAVED.write_text(text := json.dumps({**json.loads(head), key: 99}) + "\n" + rest)
    if key == "version":
        wpcn.sweep(**PLAIN, out="t.csv")
    else:
        with pytest.raises(ValueError, match="from a later release"):
            wpcn.sweep(**PLAIN, out="t.csv")
        assert SAVED.read_text() == text
    assert len(chunks) == 6


def test_a_save_that_is_cut_short_anywhere_leaves_a_state_to_resume_from(monkeypatch):
    monkeypatch.setattr(run, "_SAVE_EVERY", 0)
    expected = wpcn.sweep(**PLAIN, out="t.csv")
    whole = SAVED.read_bytes()
    ends = [n for n, byte in enumerate(whole) if byte == ord("\n")]
    for size in [end + past for end in ends for past in (0, 1, 9)]:
        SAVED.write_bytes(whole[:size])
        assert_same_table(wpcn.sweep(**PLAIN, out="t.csv"), expected)
    SAVED.write_bytes(whole.replace(b'{"row"', b"{row", 1))
    with pytest.raises(ValueError, match="damaged"):
        wpcn.sweep(**PLAIN, out="t.csv")


def test_saving_adds_only_what_is_new_and_old_tallies_do_not_pile_up(monkeypatch):
    monkeypatch.setattr(checkpoint, "SPARE_BYTES", 0)
    settings = make_settings(None, {"p_avg": np.arange(1, 401), "draws": 999})
    state = SweepState({n: {"mean": n / 7} for n in range(300)})
    journal = checkpoint.Journal(SAVED, settings, state)
    before, sizes = SAVED.read_bytes(), []
    state.rows[300] = {"mean": -np.inf}
    for draws in range(1, 300):
        state.latest = 301, Tally(draws=draws)
        journal.save(state)
        sizes.append(SAVED.stat().st_size)
        assert draws > 1 or SAVED.read_bytes().startswith(before)
    journal.close()
    assert sizes[0] - len(before) < 500
    assert max(sizes) < 2.2 * len(before)
    resumed = checkpoint.saved_state(SAVED, settings)
    assert (resumed.rows, resumed.tally(301).draws) == (state.rows, 299)


@pytest.mark.parametrize("locks", [True, False])
def test_two_sweeps_on_one_file_do_not_mix(locks, monkeypatch):
    def unsupported(_):
        raise OSError(errno.ENOSYS, "no locks here")

    def with_a_rival(*chunk):
        monkeypatch.setattr(run, "measure_chunk", measure)
        if locks:
            with pytest.raises(OSError, match="another sweep is running"):
                wpcn.sweep(**PLAIN, seed=1, out="t.csv", restart=True)
        else:
            wpcn.sweep(**PLAIN, seed=1, out="t.csv", restart=True)
        return measure(*chunk)

    measure = run.measure_chunk
    monkeypatch.setattr(run, "measure_chunk", with_a_rival)
    if not locks:
        monkeypatch.setattr(lock, "_lock", unsupported)
    assert_same_table(wpcn.sweep(**PLAIN, out="t.csv"), read_table(STORED / "1/whole.csv"))
    assert sorted(x.name for x in Path().iterdir()) == ["t.csv", SAVED.name]
    owner = {**PLAIN, "seed": 0 if locks else 1}
    assert_same_table(wpcn.sweep(**owner, out="t.csv"), wpcn.sweep(**owner))
