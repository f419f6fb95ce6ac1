"""Optima computed by others. The data is not part of the project, so these skip without it."""

import json
import shutil

import numpy as np
import pytest
from cases import SHARED, needs_shared, on_host
from commands import call, read_table
from numpy.testing import assert_allclose

import wpcn_jax as wpcn

pytestmark = needs_shared
GROUPS = ["paper-10", "paper-2", "paper-40", "wide-1", "wide-6", "degenerate-4", "fair-4"]


@pytest.mark.exhaustive
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", GROUPS)
def test_reference_optima(name, dtype):
    group = json.loads((SHARED / "reference/optima.json").read_text())[name]
    network = wpcn.Network(**{key: np.array(x, dtype) for key, x in group["network"].items()})
    for protocol, expected in group["value"].items():
        best = on_host(wpcn.solve(network, protocol, objective=group["objective"]).check())
        assert_allclose(best.value, expected, 2e-6 if dtype == np.float64 else 1e-4, 1e-12)
        assert (best.upper_bound >= np.multiply(expected, 1 - 2e-6) - 1e-12).all()


@pytest.mark.parametrize("suffix", ["csv", "npz", "mat"])
def test_results_of_format_1_open(suffix):
    saved = wpcn.load_results(SHARED / f"stored-1/results.{suffix}")
    assert saved.solution.tau.shape == (3, 3)
    assert saved.solution.value[0] == 4.226389313385007
    assert (saved.draws[0], saved.settings["protocol"]) == ("A", "fd")


def test_a_checkpoint_of_format_1_resumes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copyfile(SHARED / "stored-1/halted.csv.checkpoint", "halted.csv.checkpoint")
    line = "sweep --p-avg 10dBm,20dBm --protocol hd --users 3 --draws 400000 --seed 4"
    status, _, err = call(capsys, f"{line} --out halted.csv")
    assert status == 0
    assert "of 800,000 draws are done" in err
    found, expected = read_table("halted.csv"), read_table(SHARED / "stored-1/whole.csv")
    for name in ("mean", "ci_low", "p5", "p95", "outage", "user_outage", "jain"):
        assert_allclose(found[name], expected[name], 1e-9)
