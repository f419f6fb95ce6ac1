"""The number of antennas as an axis of a sweep."""

import json
import math

import numpy as np
import pytest
from commands import call, read_table
from numpy.testing import assert_allclose, assert_array_equal

import wpcn_jax as wpcn
from wpcn_jax.plots.sweep import plot_sweep
from wpcn_jax.sweeps import run
from wpcn_jax.sweeps.settings import make_settings

STUDY = {"users": 4, "draws": 16, "protocol": "hd", "rician_k": 3, "angle_range": (-1, 1)}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def mean_value(antennas):
    network = wpcn.scenarios.linear_array(16, 4, antennas, rician_k=3, angle_range=(-1, 1))
    return np.mean(wpcn.solve(network, "hd").check().value)


@pytest.mark.exhaustive
def test_a_fixed_array_is_solved_recorded_and_resumed(monkeypatch):
    measure = run.measure_chunk

    def first_chunk_only(settings, point, start, size):
        if start:
            raise KeyboardInterrupt
        return measure(settings, point, start, size)

    with monkeypatch.context() as patch:
        patch.setattr(run, "measure_chunk", first_chunk_only)
        with pytest.raises(KeyboardInterrupt):
            wpcn.sweep(antennas=3, out="t.npz", chunk_size=5, **STUDY)
    table = wpcn.sweep(antennas=3, out="t.npz", **STUDY)
    assert_allclose(table["mean"], mean_value(3), rtol=1e-6)
    with np.load("t.npz") as stored:
        assert stored["antennas"].tolist() == [3]
        assert json.loads(stored["metadata"].item())["settings"]["antennas"] == [3]
    with pytest.raises(ValueError, match=r"antennas \[3\] against \[2\]"):
        wpcn.sweep(antennas=2, out="t.npz", **STUDY)


@pytest.mark.exhaustive
def test_the_command_sweeps_the_number_of_antennas(capsys, tmp_path):
    text = 'antennas = [2, 3]\nangle-range = "-1,1rad"\nrician_k = 3\nusers = 4\ndraws = 16\n'
    (tmp_path / "s.toml").write_text(text)
    status, out, _ = call(capsys, "sweep s.toml --protocol hd --out t.csv")
    assert (status, out.splitlines()[1].split()[0]) == (0, "antennas")
    table = read_table("t.csv")
    assert_array_equal(table["antennas"], [2, 3])
    assert_allclose(table["mean"], [mean_value(2), mean_value(3)], rtol=1e-6)


def test_the_grid_has_the_axis_only_if_it_is_set():
    settings = make_settings(None, {"users": [2, 4], "antennas": "1,64", "angles": "0:10:30deg"})
    assert [point[:2] for point in settings.points] == [(2, 1), (2, 64), (4, 1), (4, 64)]
    assert settings.channel_options(2)["angles"] == (0, math.radians(10))
    sizes = run.chunk_sizes(settings, None)
    assert sizes[0] > sizes[1] > sizes[3]
    plain = make_settings(None, {})
    assert not {"antennas", "spacing", "angles", "angle_range"} & set(plain.recorded())


def test_the_plot_runs_along_the_antennas():
    row = {"p_avg_dbm": 20, "si_db": -120, "peak_ratio": 2, "users": 4, "draws": 9}
    table = {name: np.full(6, x) for name, x in (row | {"objective": "wsr"}).items()}
    table |= {"antennas": np.repeat([1, 2, 4], 2), "protocol": np.tile(["hd", "fd"], 3)}
    (axes,) = plot_sweep(table | {"mean": np.arange(6.0), "ci_high": np.arange(6.0) + 1}).axes
    assert axes.get_xlabel() == "antennas"
    assert_array_equal(axes.containers[1][0].get_xydata(), [[1, 1], [2, 3], [4, 5]])


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"antennas": 0}, "at least 1"),
        ({"antennas": [2, 2]}, "twice"),
        ({"spacing": 0.4}, "spacing needs antennas"),
        ({"antennas": 2, "angles": "30,60"}, "with its unit"),
        ({"antennas": 2, "angles": [0, 1], "users": 3}, "angles has 2 values"),
        ({"antennas": 2, "angles": 0, "angle_range": (0, 1)}, "not both"),
        ({"antennas": 2, "angle_range": (1, 0)}, "least and the greatest"),
        ({"antennas": 2, "harvester": "rational:4mW,1mW"}, "not supported"),
        ({"antennas": 64, "chunk_size": 10_000}, "chunk_size"),
    ],
)
def test_wrong_settings_are_refused(settings, words):
    with pytest.raises(ValueError, match=words):
        wpcn.sweep(**settings)
