"""A program written against a release keeps working."""

import csv
import json
from pathlib import Path

import h5py
import interface
import numpy as np
import openpyxl
import pytest
import scipy.io
from commands import ROOT
from numpy.testing import assert_allclose, assert_array_equal

import wpcn_jax as wpcn
from wpcn_jax import _released
from wpcn_jax.cli import programs, runtime
from wpcn_jax.cli.solve import READING
from wpcn_jax.io import InputError, arrays, cells, containers, names, rows, tables, writing
from wpcn_jax.io.channels import LINKS
from wpcn_jax.io.writing import save_channels
from wpcn_jax.sweeps import checkpoint, chunks, run, settings, tally

pytestmark = pytest.mark.filterwarnings("ignore:.*the first release:DeprecationWarning")
INTERFACES = ROOT / "tests/stored/interfaces"
DOWNLINK, UPLINK = np.random.default_rng(0).exponential(1e-5, (2, 5, 3))


@pytest.mark.parametrize("suffix", ["csv", "npz", "mat"])
def test_save_channels_takes_each_link_as_an_argument(tmp_path, suffix):
    path = tmp_path / f"channels.{suffix}"
    save_channels(path, DOWNLINK, UPLINK, {})
    channels = wpcn.load(path)
    np.testing.assert_array_equal(channels.fields["downlink"], DOWNLINK)
    np.testing.assert_array_equal(channels.fields["uplink"], UPLINK)


def test_save_channels_drops_no_channel_vectors(tmp_path):
    with pytest.raises(ValueError, match="cannot hold channel vectors"):
        save_channels(tmp_path / "channels.csv", DOWNLINK, UPLINK, {}, np.ones((5, 3, 2), complex))
    assert not list(tmp_path.iterdir())


def test_stored_solve_is_solve():
    assert programs.stored_solve is wpcn.solve


def test_the_lists_of_names_are_where_they_were_released():
    assert LINKS == ("downlink", "uplink")
    assert READING == ("downlink", "uplink", "users_in", "sheet", "encoding")


def lost(released):
    """The names and flags of a stored interface that a program can no longer use as it did."""
    flags = interface.flags()

    def holds(path, then):
        if path.startswith("wpcn "):
            if path not in flags:
                return False
            (takes_value, required, choices), (took_value, was_required, old) = flags[path], then
            offered = not choices or (old and set(old) <= set(choices))
            return takes_value == took_value and required <= was_required and offered
        try:
            found = interface.find(path)
        except (AttributeError, ImportError):
            return False
        if then is None or interface.takes(interface.arguments(found) or [], then):
            return True
        former = hasattr(found, "__wrapped__")
        return former and interface.takes(
            interface.arguments(found, _released.former_signature), then
        )

    return [path for path, then in released.items() if not holds(path, then)]


@pytest.mark.parametrize("release", ["7c449b2", "7f8fd6c"])
@pytest.mark.parametrize(
    "layer", [False, pytest.param(True, id="torch", marks=pytest.mark.exhaustive)]
)
def test_every_released_name_argument_and_flag_is_there(release, layer):
    if layer:
        pytest.importorskip("torch")
    released = json.loads((INTERFACES / f"{release}.json").read_text())
    assert len(released) > 500
    assert not lost({x: then for x, then in released.items() if x.startswith("torch") == layer})


def test_each_kind_of_loss_is_noticed():
    released = json.loads((INTERFACES / "7f8fd6c.json").read_text())
    network, protocol, *keywords = released[":solve"]
    gone = [
        {":dissolve": None},
        {"io.gone:load": None},
        {":Solution.gone": None},
        {":solve": [protocol, network, *keywords]},
        {":solve": [network, protocol, *keywords, "gone=1"]},
        {":solve": [network, "protocol='hd'", *keywords]},
        {":solve": ["network=None", protocol, *keywords]},
        {":solve": []},
        {"wpcn solve --gone": [True, False, []]},
        {"wpcn solve --protocol": [True, False, ["gone"]]},
        {"wpcn solve --out": [False, False, []]},
    ]
    assert [lost(x) for x in gone] == [list(x) for x in gone]


def test_only_a_former_name_or_form_warns_and_at_the_line_that_uses_it(recwarn):
    settings.read_value("draws", 5, si_units=False)
    assert not recwarn
    for use in (lambda: rows.damage, lambda: settings.read_value("draws", 5, watts=False)):
        with pytest.warns(DeprecationWarning, match="rows.damage|settings.read_value") as caught:
            use()
        assert [x.filename for x in caught] == [__file__]
    assert not hasattr(rows, "never")
    with pytest.raises(TypeError, match="wats"):
        settings.read_value("draws", 5, wats=False)


class TestFirstRelease:
    """Each of these passes with the code of that release too."""

    @pytest.fixture(autouse=True)
    def _scratch(self, tmp_path, monkeypatch):
        monkeypatch.chdir(tmp_path)

    @staticmethod
    def assert_gains(variables, links=LINKS, matlab=False):
        options = {"users_in": None, "matlab": matlab, "ignore": (), "notices": []}
        channels = arrays.read_arrays("file", variables, links, **options)
        assert_array_equal([channels.fields[link] for link in LINKS], [DOWNLINK, UPLINK])

    def test_cache_folder(self, tmp_path, monkeypatch):
        monkeypatch.setenv("WPCN_CACHE_DIR", str(tmp_path / "cache"))
        assert runtime.cache_folder() == tmp_path / "cache"

    def test_numpy_files(self):
        for name, array in {"both": [DOWNLINK, UPLINK], "down": DOWNLINK, "up": UPLINK}.items():
            np.save(name, array)
        assert_array_equal(containers.npy_array(Path("down.npy")), DOWNLINK)
        self.assert_gains(arrays.npy_variables(Path("both.npy"), LINKS, False, []))
        links = ("downlink", "up.npy")
        self.assert_gains(arrays.npy_variables(Path("down.npy"), links, False, []), links)
        held = zip(LINKS, (DOWNLINK, UPLINK), strict=True)
        self.assert_gains({name: containers.Variable(x.shape, x.copy) for name, x in held})

    def test_matlab_files(self):
        user = np.array(["a", "bb", "c"], object)
        scipy.io.savemat("5.mat", {"downlink": DOWNLINK, "uplink": UPLINK, "user": user})
        with containers.mat_variables(Path("5.mat")) as variables:
            assert variables["user"].read().tolist() == user.tolist()
            self.assert_gains(variables, matlab=True)
        with h5py.File("7.mat", "w") as file:
            for name, gains in zip(LINKS, (DOWNLINK, UPLINK), strict=True):
                file.create_dataset(name, data=gains.T).attrs["MATLAB_class"] = np.bytes_("double")
        with containers.mat_variables(Path("7.mat")) as variables:
            self.assert_gains(variables, matlab=True)

    def test_tables(self):
        lines = [["user", "downlink", "uplink"], ["b", "0,5", "2"], ["a", "3", "4"]]
        with open("t.csv", "w", newline="") as file:
            csv.writer(file, delimiter=";").writerows(lines)
        book = openpyxl.Workbook()
        for line in lines:
            book.active.append(line)
        book.save("t.xlsx")
        for opened, decimal in (
            (lambda: rows.text_table(Path("t.csv"), LINKS, None, []), ","),
            (lambda: rows.sheet_table(Path("t.xlsx"), LINKS, None), "."),
        ):
            with opened() as table:
                assert (table.header.names, table.decimal) == (lines[0], decimal)
                assert list(table.rows) == [(2, lines[1]), (3, lines[2])]
            with opened() as table:
                assert tables.read_table("t", table, (), []).fields["downlink"].tolist() == [
                    [0.5, 3]
                ]
        header = rows.Header(1, lines[0], names.match_names(lines[0], "uplink", "downlink"))
        table = rows.Table("t", header, enumerate(lines[1:], 2), ",")
        assert tables.read_table("t", table, (), []).fields["uplink"].tolist() == [[0.5, 3]]

    def test_labels_and_text(self):
        labels = cells.Labels("t", names.Column(0, "user", "", None))
        labels.add(["UE10", "UE2"], [2, 3])
        labels.add(["UE10"], [4])
        found, codes = labels.finish()
        assert (found, codes.tolist()) == (["UE2", "UE10"], [1, 0, 1])
        plain = ["=1+1", "a,b", "-3", "'x"]
        assert list(map(writing.as_text, plain)) == ["'=1+1", "a,b", "-3", "''x"]
        assert [writing.from_text(writing.as_text(x)) for x in plain] == plain
        with pytest.raises(InputError, match="as a thing"), rows.damage(Path("t"), "a thing"):
            raise KeyError

    def test_settings(self):
        assert settings.read_value("p_avg", 2, watts=True) == (2,)
        assert settings.read_values({"noise": "1mW"}, watts=False) == {"noise": 1e-3}
        with pytest.raises(ValueError, match="unit"):
            settings.read_values({"noise": 1}, watts=False)
        study = settings.make_settings(None, {})
        assert settings.Point(10, "wsr", "fd", 0.0, 2.0, p_avg=0.1) == study.points[0]

    def test_chunks(self):
        network = wpcn.scenarios.paper(64, 4)
        inputs = {name: np.asarray(getattr(network, name)) for name in (*LINKS, "p_avg", "noise")}
        expected = wpcn.solve(wpcn.Network(**inputs), "hd")
        options = {"protocol": "hd", "objective": "wsr", "tol": None, "dtype": "float64"}
        found = chunks.solve_chunk(inputs, 128, **options)
        assert_allclose(found.value, expected.value, 1e-6)
        assert_allclose(tally.measure(found, 0.1, None)[4], (found.rates < 0.1).mean(-1))

        def weighted(network, protocol, **more):
            return wpcn.solve(network.replace(weights=2 * network.weights), protocol, **more)

        found = chunks.solve_all(inputs, progress=False, solver=weighted, **options)
        assert_allclose(found.value, 2 * expected.value, 1e-6)

    def test_a_sweep_driven_by_hand(self):
        given = {"protocol": "hd", "users": 4, "draws": 128, "p_avg": [0.01, 0.1, 1]}
        study, path = settings.make_settings(None, given), Path("t.csv.checkpoint")
        state = checkpoint.State()
        for number, start in [(0, 0), (0, 64), (1, 0)]:
            point = study.points[number]
            state = run.advance(study, state, point, run.measure_chunk(study, point, start, 64))
        checkpoint.save(path, study, checkpoint.State.from_json(state.to_json()))
        resumed = checkpoint.resume(path, study)
        assert (resumed.rows, resumed.tally.draws) == (state.rows, 64)
        assert resumed.draws_done(study) == 192
        assert_allclose(wpcn.sweep(**given, out="t.csv")["mean"], wpcn.sweep(**given)["mean"], 1e-6)
