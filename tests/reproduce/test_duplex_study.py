"""The study of full against half duplex reports what the optima say."""

import numpy as np
import pytest
from cases import DRAWS, USERS
from commands import read_table, run_script
from oracles import rival_value
from scipy import stats

import wpcn_jax as wpcn

pytestmark = pytest.mark.exhaustive


def study(capsys, folder, cases):
    run_script(capsys, f"experiments/duplex.py --draws {DRAWS} --cases {cases} --out {folder}")
    assert (folder / "duplex.png").stat().st_size
    return read_table(folder / "duplex.csv")


def test_gains_and_intervals_are_those_of_paired_optima(capsys, tmp_path):
    table = study(capsys, tmp_path, "ideal")
    assert (table["share_certified"] == 1).all()
    gains = table["gain_percent"].reshape(4, -1)
    assert (np.diff(gains) < 2e-4).all()
    assert (gains > -2e-4).all()

    (row,) = np.flatnonzero((table["p_avg_dbm"] == 30) & (table["si_db"] == -115))
    network = wpcn.scenarios.paper(
        DRAWS, USERS, distance_range=(1, 3), rician_k=3.0, p_avg=1.0, si=10**-11.5
    )
    half = np.array([rival_value(network[draw], "hd", "wsr") for draw in range(DRAWS)])
    full = np.asarray(wpcn.solve(network, "fd").value)
    ratio = full.mean() / half.mean()
    assert table["gain_percent"][row] == pytest.approx(100 * (ratio - 1), abs=1e-2)
    by_delta_method = 100 * 2 * 1.96 * stats.sem(full - ratio * half) / half.mean()
    width = table["gain_high"][row] - table["gain_low"][row]
    assert width == pytest.approx(by_delta_method, rel=0.15)
    assert table["share_won"][row] == pytest.approx((full > 1.05 * half).mean(), abs=1 / DRAWS)


def test_one_antenna_repeats_the_ideal_users_and_a_circuit_costs_rate(capsys, tmp_path):
    table = study(capsys, tmp_path, "ideal m1 circuit")
    for name in ("half_duplex", "full_duplex"):
        ideal, one_antenna, circuit = table[name].reshape(3, -1)
        np.testing.assert_allclose(one_antenna, ideal, 1e-6)
        assert (circuit < ideal).all()
