"""``wpcn offload``, and the files that it reads and writes."""

import inspect
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.io
from cases import SHARED, USERS, needs_shared, on_host
from commands import ROOT, call, read_table
from numpy.testing import assert_allclose, assert_array_equal
from offloading_oracles import droo_network, enumerated, fixed_value, varied

import wpcn_jax as wpcn
from wpcn_jax.io.channels import WORKLOAD_DEFAULTS

GAINS = np.random.default_rng(0).exponential(4e-6, (20, USERS))
DROO = "--droo --max-frequency 1GHz"  # The cap is never reached, and shares the other tests' code.
TABLE = """\
draw,user,downlink,uplink,Max frequency (MHz),cycles_per_bit,bandwidth_khz,offload
a,near,9e-6,8e-6,inf,100,1500,True
a,mid,3e-6,3e-6,5,50,1500,0
a,=far,1e-6,2e-6,2MHz,80,1500,FALSE
a,last,2e-6,1e-6,3,90,1500,1
b,near,2e-6,3e-6,4,100,2500,1
b,mid,5e-6,6e-6,inf,50,2500,0
"""


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "table.csv").write_text(TABLE)
    scipy.io.savemat("droo.mat", {"input_h": GAINS, "output_mode": (GAINS > 3e-6).astype(np.int32)})


@needs_shared
def test_a_file_of_droo_is_read_as_it_is(capsys):
    source = SHARED / "droo/data_5.mat"
    status, out, err = call(capsys, f"offload {source} --droo --score --droo-out ours.mat")
    assert (status, err) == (0, "")
    assert "10,000 OPTIMAL" in out
    assert "in 0 of 10,000 draws" in out
    ours, theirs = scipy.io.loadmat("ours.mat"), scipy.io.loadmat(source)
    for name in ("input_h", "output_mode", "output_a", "output_tau", "output_obj"):
        assert (ours[name].shape, ours[name].dtype) == (theirs[name].shape, theirs[name].dtype)
        assert_allclose(ours[name], theirs[name], 1e-12, 1e-8)


@pytest.mark.parametrize("suffix", ["csv", "npz", "mat"])
def test_choices_are_scored_and_results_load_back(capsys, suffix):
    status, out, err = call(capsys, f"offload droo.mat {DROO} --score --out best.{suffix}")
    network, workload = droo_network(GAINS), {"overhead": 1.1}
    optimum, given = enumerated(network, workload), fixed_value(network, workload, GAINS > 3e-6)
    loss = 1 - given / optimum
    assert (status, err) == (0, "")
    assert f"in {(loss > 1e-6).sum()} of 20 draws" in out
    assert f"{loss.max():.3g}, in draw {loss.argmax()}" in out
    saved = wpcn.load_results(f"best.{suffix}")
    expected = on_host(wpcn.offloading.solve(network, overhead=1.1, max_frequency=1e9))
    jax.tree.map(
        lambda x, y: assert_allclose(x, y, 0, 1e-8, strict=True), saved.solution.tau, expected.tau
    )
    assert jax.tree.map(lambda x: x.dtype, saved.solution).offload == np.bool_
    assert_allclose(saved.solution.value, optimum, 1e-6)
    assert_array_equal(saved.scores["given_offload"], GAINS > 3e-6, strict=True)
    assert_allclose(saved.scores["given_loss"], loss, atol=1e-6)
    assert saved.settings["weights"] == [1, 1.5, 1, 1.5]


@pytest.mark.parametrize("suffix", ["csv", "npz", "mat"])
def test_the_library_saves_any_batch_exactly(suffix):
    network, workload = varied(0, 3, USERS)
    workload["bandwidth"] = [[1e6], [np.nan]]
    best = on_host(wpcn.offloading.solve(network, **workload))
    wpcn.save_results(f"best.{suffix}", best)
    saved = wpcn.load_results(f"best.{suffix}")
    jax.tree.map(lambda x, y: assert_array_equal(x, y, strict=True), saved.solution, best)
    assert "bandwidth must be" in saved.solution.explain((1, 0))


@pytest.mark.parametrize("suffix", ["csv", "npz", "mat"])
def test_results_of_format_1_open(suffix):
    saved = wpcn.load_results(ROOT / f"tests/stored/1/offloading.{suffix}")
    assert saved.users.tolist() == [["near", "mid", "=far", "last"], ["near", "mid", "", ""]]
    assert saved.solution.ok.all()
    assert saved.scores["given_offload"][0].tolist() == [True, False, False, True]
    assert_allclose(saved.solution.value, enumerated(*table_as_arrays()), 1e-6)


def table_as_arrays():
    network = droo_network([[9e-6, 3e-6, 1e-6, 2e-6], [2e-6, 5e-6, 0, 0]])
    return network.replace(uplink=[[8e-6, 3e-6, 2e-6, 1e-6], [3e-6, 6e-6, 0, 0]]), {
        "max_frequency": [[np.inf, 5e6, 2e6, 3e6], [4e6, np.inf, 0, 0]],
        "cycles_per_bit": [100, 50, 80, 90],
        "bandwidth": [1.5e6, 2.5e6],
        "overhead": 1.1,
    }


def test_a_table_holds_the_workload_and_a_choice(capsys):
    status, out, _ = call(capsys, "offload table.csv --droo --offload offload --out best.csv")
    choice = np.array([[1, 0, 0, 1], [1, 0, 0, 0]], bool)
    table = read_table("best.csv")
    assert status == 0
    assert "bandwidth 1.5 MHz to 2.5 MHz (file)" in out
    assert_allclose(table["value"][[0, -1]], fixed_value(*table_as_arrays(), choice), 1e-9)
    assert table["offload"].tolist() == [0, 1, 0, 0, 1, 0, 1, 0]
    assert table["user"][3] == "'=far"

    data = wpcn.load("table.csv", offload="offload")
    network = data.network(p_avg=3, p_peak=3, noise=1e-10, efficiency=0.7, weights=[1, 1.5] * 2)
    best = wpcn.offloading.solve(network, **data.workload, overhead=1.1, offload=data.offload)
    assert_allclose(best.check().value, table["value"][[0, -1]], 1e-12)


def test_every_layout_gives_the_same_workload():
    choice, caps = GAINS > 3e-6, np.arange(1.0, 81).reshape(20, USERS)
    arrays = {"downlink": GAINS, "uplink": GAINS, "max_frequency_mhz": caps, "mode": choice}
    wide = pd.DataFrame({f"{n}_{k + 1}": x[:, k] for n, x in arrays.items() for k in range(USERS)})
    wide.to_csv("wide.csv", index=False)
    wide.to_excel("wide.xlsx", index=False)
    np.savez("arrays.npz", **arrays)
    scipy.io.savemat("arrays.mat", {"run": arrays})
    for file in ("wide.csv", "wide.xlsx", "arrays.npz", "arrays.mat"):
        data = wpcn.load(file, offload="mode")
        assert_array_equal(data.offload, choice)
        assert_array_equal(data.workload["max_frequency"], 1e6 * caps)


def test_other_commands_do_not_read_the_workload(tmp_path):
    (tmp_path / "notes.csv").write_text("downlink,uplink,bandwidth,noise_hz\n1,1,wide,3\n")
    with pytest.warns(wpcn.io.InputNotice, match="not used: 'bandwidth', 'noise_hz'"):
        assert list(wpcn.load("notes.csv").fields) == ["downlink", "uplink"]
    with warnings.catch_warnings(action="ignore"), pytest.raises(ValueError, match="'wide' is not"):
        wpcn.load("notes.csv", offloading=True)


def test_one_draw_is_shown_and_drawn(capsys, tmp_path):
    scipy.io.savemat("one.mat", {"input_h": GAINS[:1]})
    status, out, _ = call(capsys, f"offload one.mat {DROO} --partial --plot one.png")
    best = wpcn.offloading.solve(droo_network(GAINS[0]), 2e6, 100, 1e-26, 1.1, 1e9, True)
    assert status == 0
    assert f"{best.frequency[2]:.6g}" in out
    assert f"{best.value:.6g} bit/s" in out
    assert (tmp_path / "one.png").read_bytes().startswith(b"\x89PNG")


def test_bad_values_are_located_and_the_rest_is_written(capsys, tmp_path):
    (tmp_path / "bad.csv").write_text(
        TABLE.replace("inf,50,2500", "inf,0,2500").replace("FALSE", "2")
    )
    status, _, err = call(capsys, "offload bad.csv --droo --score --out best.npz")
    assert status == 1
    assert (
        "row 7, column 'cycles_per_bit': cycles_per_bit is 0, but must be finite and above" in err
    )
    assert "not scored: bad.csv, row 4, column 'offload': offload is 2, but must be 0 or 1" in err
    saved = wpcn.load_results("best.npz")
    assert saved.solution.status.tolist() == [wpcn.Status.OPTIMAL, wpcn.Status.INVALID_INPUT]
    assert np.isnan(saved.scores["given_loss"]).all()


def test_a_draw_without_labels_has_none_in_a_file_for_droo():
    gains = np.where(np.arange(20)[:, None] == 3, np.nan, GAINS)
    network = droo_network(gains)
    wpcn.save_droo("ours.mat", network, wpcn.offloading.solve(network, max_frequency=1e9))
    file = scipy.io.loadmat("ours.mat")
    for name in ("output_mode", "output_a", "output_tau", "output_obj"):
        assert_array_equal(np.isnan(file[name]).all(-1), np.arange(20) == 3)
    with pytest.raises(ValueError, match="cannot hold partial"):
        wpcn.save_droo(
            "x.mat", network, wpcn.offloading.solve(network, max_frequency=1e9, partial=True)
        )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("droo.mat", "pass --droo"),
        ("droo.mat --droo --partial --offload 1,0,0,1", "does not go with --partial"),
        ("droo.mat --droo --partial --droo-out x.mat", "does not go with --partial"),
        ("droo.mat --droo --offload 1,0", "has 2 values, but droo.mat has 4 users"),
        ("droo.mat --droo --offload 1,2,0,0", "only 0 and 1"),
        ("droo.mat --droo --score labels", "there is no array 'labels'"),
        ("droo.mat --droo --droo-out droo.mat", "it is the input"),
        ("droo.mat --droo --out x.mat --droo-out x.mat", "the same file"),
        ("droo.mat --droo --capacitance 0", "--capacitance must be finite and above 0"),
        ("droo.mat --droo --bandwidth 2dB", "must be a frequency"),
        ("droo.mat --droo --si 0", "unrecognized arguments"),
        ("table.csv --droo --score labels", "there is no column 'labels'"),
        ("table.csv --droo --droo-out x.mat", "one gain for both links"),
    ],
)
def test_mistakes_are_named(capsys, flags, message):
    status, _, err = call(capsys, f"offload {flags}")
    assert status == 2
    assert message in err


def test_the_command_has_the_defaults_of_the_library():
    parameters = inspect.signature(wpcn.offloading.solve).parameters
    assert {name: parameters[name].default for name in WORKLOAD_DEFAULTS} == WORKLOAD_DEFAULTS
