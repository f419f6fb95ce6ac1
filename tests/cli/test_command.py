"""``wpcn solve``, ``compare`` and ``generate``, as a user runs them."""

import os
import re
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io
from cases import SHARED
from commands import call, finish, read_table, start

import wpcn_jax as wpcn
from wpcn_jax._runtime import layout, plain
from wpcn_jax.cli import COMMANDS
from wpcn_jax.sweeps.chunks import draws_per_chunk, local_chunk_size

DROO = SHARED / "droo" / "data_5.mat"
POWERS = "--p-avg 20dBm --p-peak 200mW --noise -100dBm"
HD = f"{POWERS} --protocol hd"
TABLE = """\
draw,user,downlink,uplink
a,near,4e-5,3e-5
a,$mid^$,2e-5,1e-5
a,far,1e-5,2e-6
b,near,5e-5,1e-5
b,far,3e-6,4e-6
"""


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in.csv").write_text(TABLE)


def equal_weight_hd(downlink, uplink, p_avg=0.1, p_peak=0.2, noise=1e-13):
    """The best half-duplex sum rate, by search over τ_0: the users then share one SNR."""
    tau = np.linspace(1e-6, p_avg / p_peak, 200_001)
    snr = np.dot(downlink, uplink) / noise * p_peak * tau / (1 - tau)
    return ((1 - tau) * np.log2(1 + snr)).max()


@pytest.mark.exhaustive
def test_every_flag_reaches_the_solver_and_every_format_agrees(capsys):
    assert call(capsys, "generate --draws 64 --users 3 --seed 5 --out in.mat")[0] == 0
    network = wpcn.scenarios.paper(64, 3, seed=5, si=10**-11.7, weights=[1, 1.5, 1])
    best = wpcn.solve(network).check()
    flags = f"{POWERS} --efficiency 0.5 --snr-gap 9.8dB --si -117dB --weights 1,1.5,1"
    for name in ("r.npz", "r.mat", "r.csv"):
        status, out, err = call(capsys, f"solve in.mat {flags} --out {name} --plot r.png")
        assert (status, err) == (0, "")
        saved = wpcn.load_results(name)
        np.testing.assert_allclose(saved.solution.value, best.value, rtol=1e-9)
        np.testing.assert_allclose(saved.solution.tau, best.tau, atol=1e-6)
        assert saved.settings["weights"] == [1, 1.5, 1]
    assert "64 OPTIMAL" in out
    assert f"{best.value.mean():.6g} bit/s/Hz" in out
    assert Path("r.png").read_bytes().startswith(b"\x89PNG")
    table = np.genfromtxt("r.csv", delimiter=",", names=True)
    assert table["slot"].tolist() == [0, 1, 2, 3] * 64
    np.testing.assert_array_equal(table["rate"].reshape(64, 4)[:, 1:], np.load("r.npz")["rates"])
    np.testing.assert_array_equal(table["power"], scipy.io.loadmat("r.mat")["power"].ravel())


@pytest.mark.parametrize("suffix", [".csv", ".npz", ".mat"])
def test_generated_files_hold_the_seeded_draws(capsys, suffix):
    assert call(capsys, f"generate --draws 2 --users 3 --reciprocal --out g{suffix}")[0] == 0
    for link in ("downlink", "uplink"):
        expected = wpcn.scenarios.channels(64, 3)[0][:2]
        np.testing.assert_allclose(wpcn.load(f"g{suffix}").fields[link], expected, rtol=1e-14)


def test_more_draws_than_one_chunk(capsys):
    draws = local_chunk_size(3) + 5
    gains = np.random.default_rng(0).uniform(1e-6, 1e-5, (draws, 3))
    np.savez("in.npz", h=gains)
    assert call(capsys, f"solve in.npz --downlink h --uplink h {HD} -q -o r.npz") == (0, "", "")
    for draw in (0, draws - 6, draws - 5, draws - 1):
        best = equal_weight_hd(gains[draw], gains[draw])
        assert np.load("r.npz")["value"][draw] == pytest.approx(best, rel=1e-6)


def test_one_draw_shows_its_allocation(capsys):
    Path("in.csv").write_text(TABLE[: TABLE.index("b,near")])
    status, out, err = call(capsys, f"solve in.csv {HD} --weights 2,2,2 --plot one.svg")
    assert status == 0
    rates = [float(re.search(rf"^{slot} .* (\S+)$", out, re.M)[1]) for slot in (1, 2, 3)]
    best = equal_weight_hd([4e-5, 2e-5, 1e-5], [3e-5, 1e-5, 2e-6])
    assert sum(rates) == pytest.approx(best, rel=1e-5)
    assert "$mid^$" in out
    assert "'near=2', '$mid^$=2', 'far=2'" in err
    assert "<svg" in Path("one.svg").read_text()


@pytest.mark.exhaustive
def test_padding_does_not_count_under_max_min(capsys):
    assert call(capsys, f"solve in.csv {HD} --objective max-min --weights 1,5,2 -o r.csv")[0] == 0
    table = read_table("r.csv")
    assert table["user"].tolist() == ["", "near", "$mid^$", "far", "", "near", "far"]
    assert table["value"][-1] > 0.1
    np.testing.assert_allclose(table["rate"][-2:] * [1, 2], table["value"][-2:], rtol=1e-5)


@pytest.mark.exhaustive
def test_infeasible_demands_come_with_a_factor_that_is_just_enough(capsys):
    status, out, err = call(capsys, f"solve in.csv {HD} --min-rates 5 --out r.csv")
    assert status == 1
    assert "2 INFEASIBLE" in out
    factor = float(re.search(r"every draw to be feasible, multiply the demands by (\S+)", err)[1])
    for demand, expected in ((5 * factor, 0), (5.01 * factor, 1)):
        lines = TABLE.splitlines()
        rows = [f"{lines[0]},min_rate", *(f"{line},{demand}" for line in lines[1:]), ""]
        Path("demands.csv").write_text("\n".join(rows))
        assert call(capsys, f"solve demands.csv {HD} --out r{expected}.csv")[0] == expected
    table = read_table("r0.csv")
    assert table["rate"][table["slot"] > 0].min() >= 5 * factor * (1 - 1e-6)


@pytest.mark.parametrize("value", ["nan", "-1e-6", "inf"])
def test_a_bad_value_flags_its_own_draw_and_is_located(capsys, value):
    Path("in.csv").write_text(TABLE.replace("4e-6", value))
    status, out, err = call(capsys, f"solve in.csv {HD} --out r.csv --plot r.pdf")
    assert status == 1
    assert "1 OPTIMAL, 1 INVALID_INPUT" in out
    assert "in.csv, row 6, column 'uplink'" in err
    assert read_table("r.csv")["status"].tolist() == ["OPTIMAL"] * 4 + ["INVALID_INPUT"] * 3


def test_a_flag_replaces_the_files_column_and_says_so(capsys):
    rows = "".join(f"{gain},{gain},20,unknown\n" for gain in (1e-5, 2e-5, 3e-5))
    Path("in.csv").write_text("downlink,uplink,p_avg_dbm,noise\n" + rows)
    status, out, err = call(
        capsys, "solve in.csv --noise 1e-12W --p-peak 1W --protocol hd -o r.npz"
    )
    assert status == 0
    assert "p_avg 20 dBm (file)" in out
    assert "the noise given replaces 'noise'" in err
    gains = [1e-5, 2e-5, 3e-5]
    best = equal_weight_hd(gains, gains, p_peak=1, noise=1e-12)
    assert np.load("r.npz")["value"] == pytest.approx([best], rel=1e-6)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"solve missing.csv {HD}", "missing.csv: there is no such file"),
        (f"solve . {HD}", "folder"),
        ("solve in.csv --p-avg 20 --noise -100dBm", "--p-avg: '20' needs a unit"),
        ("solve in.csv --p-avg 20dBm", "--noise is required"),
        (f"solve in.csv {HD} --si -117", "did you mean -117dB"),
        (f"solve in.csv {HD} --efficiency 50", "--efficiency must be between 0 and 1"),
        (f"solve in.csv {HD} --weights 1,2", "weights has 2 values, but in.csv has 3 users"),
        (f"solve in.csv {HD} --min-rates 1 --objective max-min", "--objective wsr only"),
        (f"solve in.csv {HD} --uplink up", "no column 'up'"),
        (f"solve in.csv {HD} --out ./in.csv", "it is the input"),
        (f"solve missing.csv {HD} --out nowhere/r.csv", "cannot write nowhere/r.csv"),
        (f"solve in.csv {HD} --out r.json", "must end in .csv, .npz, .mat"),
        (f"solve in.csv {HD} --plot r.bmp", "must end in .png"),
        ("compare --p-avg 0:5:30dBm", "takes one value"),
        ("generate --draws 1e9 --out big.csv", "limit"),
        ("", "usage"),
    ],
)
def test_bad_usage_exits_with_2_and_writes_nothing(capsys, line, message):
    status, out, err = call(capsys, line)
    assert (status, out) == (2, "")
    assert message in err
    assert os.listdir() == ["in.csv"]
    assert Path("in.csv").read_text() == TABLE


@pytest.mark.skipif(not DROO.exists(), reason="the DROO data set is not in the checkout")
def test_the_droo_file_gives_its_authors_allocations(capsys):
    status, _, _ = call(
        capsys,
        f"solve '{DROO}' --downlink input_h --uplink input_h --protocol hd --p-avg 3W --p-peak 3W "
        "--noise 1e-10W --efficiency 0.7 --weights 1,1.5,1,1.5,1 --out hd.csv",
    )
    assert status == 0
    data = scipy.io.loadmat(DROO)
    everyone = data["output_mode"].all(-1)
    assert everyone.sum() == 85
    tau = read_table("hd.csv")["tau"].reshape(10_000, 6)
    theirs = np.hstack([data["output_a"], data["output_tau"]])
    np.testing.assert_allclose(tau[everyone], theirs[everyone], rtol=0, atol=1e-6)


def test_compare_prints_each_protocols_mean(capsys):
    status, out, _ = call(capsys, "compare --draws 64 --users 4")
    assert status == 0
    means = [float(mean) for mean in re.findall(r"(\S+) \+/- \d", out)]
    cases = [("hd", 2e-12), ("fd", 2e-12), ("split", 2e-12), ("fd", 0.0)]
    expected = [wpcn.solve(wpcn.scenarios.paper(64, 4, si=si), p).value.mean() for p, si in cases]
    np.testing.assert_allclose(means, expected, rtol=1e-4)
    assert means == sorted(means)


def test_help_has_examples_and_does_not_import_jax(capsys):
    status, _, imports = finish(start("solve --help", PYTHONPROFILEIMPORTTIME="1"))
    assert status == 0
    assert "wpcn_jax.cli" in imports
    assert not re.search(r"\| +(jax|matplotlib|scipy|h5py|openpyxl)$", imports, re.M)
    for command in COMMANDS:
        status, out, _ = call(capsys, f"{command} --help")
        assert status == 0
        assert f"  wpcn {command}" in out


def test_chunks_suit_the_devices():
    assert draws_per_chunk(10, "cpu", 8) == 8 * draws_per_chunk(10, "cpu", 1)
    assert draws_per_chunk(10, "gpu", 1) >= 100_000 > 10 * draws_per_chunk(10, "cpu", 1)
    assert draws_per_chunk(100_000, "cpu", 2) == 2


@pytest.mark.parametrize(
    ("line", "cure"),
    [("sweep --users 3 --draws 8 --out t.csv", "--chunk-size"), ("compare --users 3", "--draws")],
)
def test_running_out_of_memory_says_what_to_reduce(line, cure, capsys, monkeypatch):
    def too_large(*_, **__):
        return jax.numpy.ones(2**57).block_until_ready()

    monkeypatch.setattr("wpcn_jax._models.solve.solve", too_large)
    status, _, err = call(capsys, line)
    assert status == 2
    assert f"out of memory; reduce {cure}" in err
    assert "Traceback" not in err


def test_a_draw_beyond_a_gpu_s_budget_is_refused_with_its_size(capsys, monkeypatch):
    monkeypatch.setattr(plain, "layout_for", lambda _: layout.accelerator(2**20))
    status, _, err = call(capsys, "sweep --users 30 --antennas 30 --draws 2")
    assert status == 2
    assert "error: one draw of this problem needs about" in err


def test_an_unforeseen_error_does_not_claim_that_results_were_written(capsys, monkeypatch):
    monkeypatch.setattr("wpcn_jax._models.solve.solve", lambda *_, **__: 1 / 0)
    status, _, err = call(capsys, "sweep --users 3 --draws 8")
    assert (status, "ZeroDivisionError" in err) == (2, True)
