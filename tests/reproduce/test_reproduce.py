"""``wpcn reproduce`` on a few draws, and the structure that its numbers must have."""

import csv
import dataclasses
import json
import math
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from commands import ROOT
from scipy import stats

import wpcn_jax as wpcn
from wpcn_jax import reproduce
from wpcn_jax.cli import main
from wpcn_jax.reproduce import Point, Settings, Study
from wpcn_jax.reproduce._mean_claims import power_per_si_claims, reading_claims

SCRIPTS = sorted(set(ROOT.glob("experiments/paper/*.py")) - set(ROOT.glob("*/*/refresh_docs.py")))


def table(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("reproduce") / "new" / "folder"
    assert main(["reproduce", "--draws", "40", "--seed", "3", "--out", str(out), "-q"]) == 0
    return out


@pytest.mark.exhaustive
def test_every_figure_is_written_with_its_settings(folder):
    assert len(SCRIPTS) == 9
    for script in SCRIPTS:
        assert (folder / f"{script.stem}.png").read_bytes().startswith(b"\x89PNG")
        assert (folder / f"{script.stem}.pdf").read_bytes().startswith(b"%PDF")
        rows = table(folder / f"{script.stem}.csv")
        assert {row["method"] for row in rows} == {"paper", "optimum"}
        assert {(row.get("seed", "3"), row["format_version"]) for row in rows} == {("3", "1")}
    record = json.loads((folder / "run.json").read_text())
    assert (record["settings"]["draws"], record["settings"]["seed"]) == (40, 3)
    assert record["solved"] > 5000
    assert record["uncertified"] == record["above_bound"] == 0


@pytest.mark.exhaustive
def test_a_row_of_the_table_can_be_recomputed_from_its_settings(folder):
    wanted = {"method": "paper", "users": "4", "loopback_db": "-60"}
    rows = table(folder / "fig9_rate_vs_users.csv")
    (row,) = [row for row in rows if wanted.items() <= row.items()]
    network = wpcn.scenarios.paper(64, seed=3, si=2e-12, weights=np.arange(10) < 4)
    values = np.asarray(wpcn.baselines.finite_si(network).value)[:40]
    gains = values - np.asarray(wpcn.solve(network, "hd").value)[:40]
    for name, samples in (("mean", values), ("gain", gains)):
        low, high = stats.ttest_1samp(samples, 0).confidence_interval()
        assert float(row[name]) == pytest.approx((low + high) / 2, abs=1e-4)
        assert float(row[f"{name}_ci95"]) == pytest.approx((high - low) / 2, abs=1e-4)


def test_the_optimum_is_never_below_half_duplex_or_the_paper():
    study = Study(Settings(draws=70))
    points = [Point(users=k, loopback_db=db) for k in (1, 2, 10) for db in (-math.inf, -60, -40)]
    best = study.sum_rates(points, "optimum")
    assert best.shape == (9, 70)
    assert (study.gains(points, "optimum") >= -2e-6 * best).all()
    assert (study.sum_rates(points, "paper") <= best * (1 + 2e-6)).all()
    assert (study.gains(points[::3], "paper") >= -2e-6 * best[::3]).all()


@pytest.mark.exhaustive
def test_the_documented_claims_are_those_that_are_computed(folder):
    with open(ROOT / "docs" / "claims.csv", encoding="utf-8") as file:
        documented = [row["Claim"] for row in csv.DictReader(file)]
    assert documented == [row["claim"] for row in table(folder / "claims.csv")]


@pytest.mark.exhaustive
def test_what_the_paper_proves_is_found_to_hold(folder):
    rows = [r for r in table(folder / "claims.csv") if r["source"] in ("Fig. 5", "Prop. 4.1")]
    assert [row["verdict"] for row in rows] == ["holds"] * 6


@pytest.mark.exhaustive
def test_verdicts_follow_the_data():
    def crossover(**settings):
        claims = power_per_si_claims(Study(Settings(draws=64, **settings)))
        return next(claim for claim in claims if "overtakes" in claim.statement)

    assert crossover().verdict == "only with the paper's algorithm"
    assert crossover(reading="text").verdict == "does not reproduce"
    fits = [claim.paper.holds for claim in reading_claims(Study(Settings(draws=128)))]
    assert fits == [True, False]


def test_a_baseline_above_the_bound_fails_the_command(tmp_path, monkeypatch, capsys):
    def cheat(network, honest=wpcn.baselines.perfect_sic):
        solution = honest(network)
        return dataclasses.replace(solution, value=2 * solution.value)

    monkeypatch.setattr(wpcn.baselines, "perfect_sic", cheat)
    assert main(["reproduce", "--draws", "2", "--figures", "4", "--out", str(tmp_path)]) == 1
    error = capsys.readouterr().err
    assert "figure 4" in error
    assert "8 results exceed their bound" in error
    assert "may be wrong" in (tmp_path / "claims.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_each_experiment_states_the_defaults_of_its_figure(script, monkeypatch):
    (name,) = re.findall(r"result = reproduce\.(\w+)", script.read_text(encoding="utf-8"))
    defaults, calls = getattr(reproduce, name).__kwdefaults__, []

    def record(study, **options):
        calls.append((study.settings, options))
        return reproduce.Result(name, None, [])

    monkeypatch.setattr(reproduce, name, record)
    monkeypatch.setattr(reproduce.Result, "save", lambda *_: None)
    runpy.run_path(str(script))
    ((settings, options),) = calls
    assert settings == Settings()
    np.testing.assert_equal(
        {key: np.array(value) for key, value in options.items()},
        {key: np.array(value) for key, value in defaults.items()},
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--draws", "1"], "at least 2"),
        (["--figures", "3"], "a figure must be one of"),
        (["--seed", "1e30"], "seed must be"),
        (["--out", "taken"], "it is a file"),
    ],
)
def test_bad_usage_is_named_and_writes_nothing(flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("taken").write_text("kept")
    assert main(["reproduce", *flags]) == 2
    assert message in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["kept"]


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="efficiency must be between"):
        Study(Settings(draws=2, efficiency=2.0)).sum_rates([Point()], "optimum")
    with pytest.raises(ValueError, match="at least one value of users"):
        reproduce.rate_vs_users(Study(), users=[])
