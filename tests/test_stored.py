"""What a release stored opens whole. ``stored/make.py`` writes the samples."""

import pickle
import shutil
import warnings

import jax
import numpy as np
import pytest
from cases import SHARED, exhaustive, needs_shared, on_host
from commands import ROOT, call, read_table
from numpy.testing import assert_allclose, assert_array_equal

import wpcn_jax as wpcn

FIRST, SECOND = ROOT / "tests/stored/1", ROOT / "tests/stored/7f8fd6c"
FILES = [
    f"{name}.{suffix}" for name in ("devices", "offloading") for suffix in ("csv", "mat", "npz")
]
FILES += ["antennas.mat", "antennas.npz"]


def unpickled(folder):
    return pickle.loads((folder / "objects.pickle").read_bytes())


def assert_same(found, expected):
    assert type(found) is type(expected)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    jax.tree.map(assert_array_equal, on_host(found), on_host(expected))


@pytest.mark.parametrize("name", FILES)
def test_results_hold_every_field_of_the_pickled_solution(name):
    model, saved = name.partition(".")[0], wpcn.load_results(SECOND / name)
    assert saved.settings == {"model": model}
    assert_same(saved.solution, unpickled(SECOND)["solutions"][model])


@pytest.mark.parametrize("folder", [FIRST, SECOND], ids=lambda x: x.name)
def test_pickled_networks_give_the_rates_of_their_solutions(folder):
    objects = unpickled(folder)
    for name, network in objects["networks"].items():
        best = objects["solutions"][name].check()
        assert "optimal" in best.explain(1).lower()
        rates = wpcn.rates(network, best.tau, best.energy, "hd", covariance=best.covariance)
        assert_allclose(rates, best.rates, 1e-9)
    file = "results.npz" if folder == FIRST else "devices.npz"
    assert_same(objects["results"].solution, wpcn.load_results(folder / file).solution)


@pytest.mark.parametrize("name", ["paper", *map(exhaustive, ["devices", "antennas", "offloading"])])
def test_a_pickled_network_is_solved_as_it_was(name):
    networks, solutions = map(unpickled(SECOND).get, ("networks", "solutions"))
    if name == "offloading":
        best = wpcn.offloading.solve(networks["paper"])
    else:
        best = wpcn.solve(networks[name], "hd")
    assert_allclose(best.check().value, solutions[name].value, 2e-6)


def test_pickled_channels_keep_their_values_and_places():
    places = ["row 3, column 'uplink'", "row 2, column 'uplink_2'", "array 'uplink'"]
    for channels, place in zip(unpickled(SECOND)["channels"].values(), places, strict=True):
        network = channels.network(p_avg=1, noise=1)
        assert_array_equal([network.downlink, network.uplink], [[[1, 3]], [[2, 4]]])
        assert place in channels.locate("uplink", 0, 1)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("folder", "flags", "done"),
    [
        (SECOND, "--circuit-power 1e-7W --users 4 --draws 128", "192 of 256"),
        pytest.param(
            SHARED / "stored-2",
            "--circuit-power 0.1uW --users 3 --draws 150000 --seed 4",
            "of 300,000",
            marks=[needs_shared, pytest.mark.optimised],
        ),
    ],
    ids=["own", "shared"],
)
def test_a_sweep_of_real_devices_resumes(folder, flags, done, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copyfile(folder / "halted.csv.checkpoint", "t.csv.checkpoint")
    line = f"sweep --p-avg 10dBm,20dBm --protocol hd {flags} --out t.csv"
    status, _, err = call(capsys, line)
    assert status == 0
    assert f"{done} draws are done" in err
    assert "done again" not in err
    found, expected = read_table("t.csv"), read_table(folder / "whole.csv")
    for name in ("mean", "ci_low", "p5", "p95", "outage", "user_outage", "jain"):
        assert_allclose(found[name], expected[name], 1e-6)


@needs_shared
def test_the_files_that_others_stored_open():
    folder = SHARED / "stored-2"
    for name in FILES:
        with warnings.catch_warnings(action="error"):
            saved = wpcn.load_results(folder / name).solution
        assert_same(saved, wpcn.load_results((folder / name).with_suffix(".npz")).solution)
    objects = unpickled(folder)
    assert all(np.isfinite(x.value).all() for x in objects["solutions"].values())
    assert all(x[:1].batch_shape == (1,) for x in objects["networks"].values())
    assert "channels.csv" in objects["channels"].locate("uplink", 0, 0)


@pytest.mark.parametrize(
    "path",
    [
        "_status.Status",
        "_beams.Beams",
        "_solve.solve",
        "_rates.wsr",
        "_model.wsr",
        "_units.dbm_to_watts",
    ],
)
def test_a_pickled_class_or_function_is_found_though_its_file_has_moved(path):
    module, name = path.split(".")
    assert pickle.loads(f"cwpcn_jax.{module}\n{name}\n.".encode()) is getattr(wpcn, name)
