"""Result files: whole or absent, never over the input, and exact when loaded back."""

import csv
import dataclasses
import os
import random

import numpy as np
import pytest

import wpcn_jax as wpcn
from wpcn_jax.io import InputError
from wpcn_jax.io.atomic import atomic_write, check_writable

formats = pytest.mark.parametrize("suffix", [".csv", ".npz", ".mat"])
FIELDS = [field.name for field in dataclasses.fields(wpcn.Solution)]


def awkward_solution(batch, users, dtype=np.float64):
    """Numbers of every size, with NaN and infinity among them."""
    rng = np.random.default_rng(0)
    tails = dict.fromkeys(("tau", "energy", "power"), (users + 1,))
    tails |= dict.fromkeys(("rates", "rate_price"), (users,))
    fields = {}
    for name in FIELDS:
        shape = (*batch, *tails.get(name, ()))
        if name in ("status", "fault", "nodes"):
            fields[name] = rng.integers(0, 4, shape, np.int32)
        else:
            scale = rng.choice([1, 1e-30, -1e30, np.inf, np.nan, 0], shape)
            fields[name] = np.asarray(rng.random(shape) * scale, dtype)
    return wpcn.Solution(**fields)


@formats
@pytest.mark.parametrize(
    ("batch", "users", "dtype"),
    [((), 1, np.float64), ((1,), 3, np.float64), ((2, 3), 2, np.float32), ((4000,), 4, np.float64)],
)
def test_results_load_back_exactly(tmp_path, suffix, batch, users, dtype):
    solution = awkward_solution(batch, users, dtype)
    settings = {"p_peak": np.inf, "weights": [1, 0.1 + 0.2], "file": 'é,"x";.csv', "tol": None}
    wpcn.save_results(path := tmp_path / f"r{suffix}", solution, settings=settings)
    back = wpcn.load_results(path)
    assert (back.settings, back.version) == (settings, wpcn.__version__)
    for name in FIELDS:
        np.testing.assert_array_equal(
            getattr(back.solution, name), getattr(solution, name), name, strict=True
        )


@formats
def test_names_come_back_and_formulas_stay_text(tmp_path, suffix):
    names = ["=1+1", "@SUM(A1)", "-2+3", "'quoted", 'a,"b"', "Zoë 基站"]
    with open(source := tmp_path / "in.csv", "w", encoding="utf-8", newline="") as file:
        rows = [["+x", name, 1, 1] for name in names] + [["-1", names[4], 1, 1]]
        csv.writer(file).writerows([["draw", "user", "downlink", "uplink"], *rows])
    solution = awkward_solution((2,), 6)
    wpcn.save_results(path := tmp_path / f"r{suffix}", solution, channels=wpcn.load(source))
    back = wpcn.load_results(path)
    assert back.draws == ["+x", "-1"]
    assert back.users.tolist() == [names, [names[4], "", "", "", "", ""]]
    np.testing.assert_array_equal(back.solution.tau[1], [*solution.tau[1, :2], 0, 0, 0, 0, 0])
    if suffix == ".csv":
        with open(path, encoding="utf-8", newline="") as file:
            rows = list(csv.DictReader(file))
        assert [row["user"] for row in rows[1:4]] == ["'=1+1", "'@SUM(A1)", "'-2+3"]
        assert [row["draw"] for row in rows] == ["'+x"] * 7 + ["-1"] * 2


@pytest.mark.parametrize("seed", range(3))
def test_no_separator_turns_a_label_or_a_setting_into_a_formula(tmp_path, seed):
    rng = random.Random(seed)
    made = ("".join(rng.choices(";;\t|,\n\"' =@+a", k=6)) + "=x" for _ in range(60))
    names = ["a;=x;", "a;'=x", "=x", *{label.strip() for label in made}]
    (source := tmp_path / "in.csv").write_text("downlink,uplink\n" + "1,2\n" * len(names))
    channels = dataclasses.replace(wpcn.load(source), users=names, draws=["b\t@x"])
    settings = {"file": "a;=x|=x,=x.csv", "names": names}
    solution = awkward_solution((1,), len(names))
    wpcn.save_results(path := tmp_path / "r.csv", solution, settings=settings, channels=channels)
    back = wpcn.load_results(path)
    assert (back.users[0].tolist(), back.draws, back.settings) == (names, ["b\t@x"], settings)
    assert '"a;\'=x;"' in path.read_text()
    for separator in ",;\t|":
        with open(path, newline="") as file:
            cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
        assert [cell for cell in cells if cell.lstrip().startswith(("=", "@", "+"))] == []


def test_an_apostrophe_inside_a_label_is_kept_in_a_file_without_inner_marks(tmp_path):
    wpcn.save_results(path := tmp_path / "r.csv", awkward_solution((1,), 1))
    path.write_text(path.read_text().replace("\n0,1,1,", "\n0,1,a;'b,"))
    assert wpcn.load_results(path).users.tolist() == [["a;'b"]]


@formats
def test_a_result_that_is_cut_short_is_refused(tmp_path, suffix):
    wpcn.save_results(path := tmp_path / f"r{suffix}", awkward_solution((20,), 3))
    whole = path.read_bytes()
    for length in (10, len(whole) // 2, len(whole) - 9, whole.rfind(b"\n", 0, -1) + 1):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=r"truncated|not a result"):
            wpcn.load_results(path)


def test_a_newer_format_is_refused(tmp_path):
    wpcn.save_results(path := tmp_path / "r.csv", awkward_solution((2,), 3))
    path.write_text(path.read_text().replace('""format_version"": 1', '""format_version"": 2'))
    with pytest.raises(InputError, match="format version 2 is newer"):
        wpcn.load_results(path)


def test_the_input_is_never_overwritten(tmp_path):
    (source := tmp_path / "in.csv").write_text(text := "downlink,uplink\n1,2\n")
    (tmp_path / "soft.csv").symlink_to(source)
    os.link(source, tmp_path / "hard.csv")
    for name in ("in.csv", "soft.csv", "hard.csv"):
        with pytest.raises(ValueError, match="it is the input"):
            wpcn.save_results(
                tmp_path / name, awkward_solution((1,), 1), channels=wpcn.load(source)
            )
    assert source.read_text() == text


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (path := tmp_path / "r.csv").write_text("old")
    path.chmod(0o640)

    def write(interrupted):
        with atomic_write(path, text=True) as file:
            file.write("new")
            if interrupted:
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write(True)
    assert (path.read_text(), os.listdir(tmp_path)) == ("old", ["r.csv"])
    write(False)
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o640)


def test_unwritable_paths(tmp_path):
    with pytest.raises(OSError, match="no folder"):
        check_writable(tmp_path / "missing" / "r.csv")
    with pytest.raises(OSError, match="folder or a device"):
        check_writable(tmp_path)
    with pytest.raises(ValueError, match=r"must end in \.csv"):
        check_writable(tmp_path / "r.txt", suffixes=[".csv"])
