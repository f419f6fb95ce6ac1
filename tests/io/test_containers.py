"""Arrays from MATLAB, Octave, h5py and channel simulators."""

import gzip
import pickle
import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from commands import ROOT
from samples import (
    DOWN,
    GAINS,
    NAMES,
    UP,
    assert_gains,
    cell,
    save_hdf5,
    save_npz,
    save_v5,
    save_v7,
    save_v73,
    structs,
    written,
)

from wpcn_jax.io import InputError, InputNotice, load
from wpcn_jax.io.mat5 import mat5_variables

pytestmark = pytest.mark.filterwarnings("ignore::wpcn_jax.io.InputNotice")

OCTAVE = ROOT / "tests/octave"
RAGGED = np.where([[1, 1, 1], [1, 1, 0]], DOWN, 0)
any_matlab = pytest.mark.parametrize("save", [save_v5, save_v7, save_v73])


@pytest.mark.parametrize("name", ["a.hdf5", "a.mat", "a.dat"])
@pytest.mark.parametrize("save", [save_hdf5, save_v73])
def test_hdf5_is_told_from_matlabs_by_its_content(tmp_path, name, save):
    save(tmp_path / name, GAINS)
    assert_gains(pickle.loads(pickle.dumps(load(tmp_path / name))))


def test_plain_hdf5_with_groups_links_units_and_records(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w", userblock_size=1024) as file:
        file["run/h"] = np.sqrt(DOWN) * 1j
        file["run/g"] = h5py.SoftLink("/run/h")
        file["run/loop"] = file["run"]
        file["records"] = np.rec.fromarrays([DOWN, UP], names="a,b")
        file["p_avg"] = [0, 30]
        file["p_avg"].attrs["units"] = "dBm"
        file["elsewhere"] = h5py.ExternalLink("b.h5", "downlink")
        file.attrs["noise"] = 1e-13
    save_hdf5(tmp_path / "b.h5", GAINS)
    with pytest.warns(InputNotice, match="attributes not used: 'noise'"):
        found = load(path, downlink="/run/h", uplink="g")
    assert_gains(found, DOWN, DOWN, rtol=1e-15)
    assert found.fields["p_avg"].tolist() == [1e-3, 1]
    assert_gains(load(path, downlink="a", uplink="b"))
    with pytest.raises(InputError, match="stored in another file"):
        load(path, downlink="elsewhere", uplink="elsewhere")


@pytest.mark.parametrize("name", ["text.mat", "hdf5.mat", "v7.mat"])
def test_files_that_octave_wrote(name):
    def reciprocal(variable):
        return load(OCTAVE / name, downlink=variable, uplink=variable, ignore=["weights"])

    found = load(OCTAVE / name)
    assert_gains(found)
    assert found.users == NAMES
    assert found.fields["weights"].tolist() == [[1, 2, 3]] * 2
    assert found.fields["noise"].tolist() == [1e-13] * 2
    for variable in ("h", "by_cell", "k"):
        assert_gains(reciprocal(variable), DOWN, DOWN, rtol=1e-15)
    assert_gains(found := reciprocal("g"), RAGGED, RAGGED)
    assert found.fields["p_avg"].tolist() == [1, 2]
    assert reciprocal("many").fields["uplink"].tolist() == [[n, 2 * n] for n in range(1, 13)]
    for variable, what in (("note", "text"), ("nothing", "empty")):
        with pytest.raises(InputError, match=f"must be a numeric matrix, but is {what}"):
            reciprocal(variable)


def test_octave_text_packed_renamed_or_with_windows_line_ends(tmp_path):
    text = (OCTAVE / "text.mat").read_bytes()
    for content in (gzip.compress(text), text.replace(b"\n", b"\r\n"), text.partition(b"\n")[2]):
        assert_gains(load(written(tmp_path, content, "workspace")))


@any_matlab
def test_cell_arrays_and_struct_arrays_have_an_entry_per_draw(tmp_path, save):
    path = tmp_path / "a.mat"
    save(path, {"downlink": cell(*DOWN), "uplink": cell(*UP[:, :, None])[:, None]})
    assert_gains(load(path))
    assert_gains(load(path, users_in="rows"), DOWN.T, UP.T)
    save(path, {"c": cell(*({"downlink": d, "uplink": u} for d, u in zip(DOWN, UP, strict=True)))})
    assert_gains(load(path))
    # With as many draws as users, a value in each entry still belongs to its draw.
    each = {"downlink": DOWN[:, :2], "uplink": UP[:, :2], "efficiency": [0.5, 0.25], "si": [1, 2]}
    save(path, {"runs": structs(**each)})
    assert_gains(found := load(path), DOWN[:, :2], UP[:, :2])
    assert found.fields["efficiency"].tolist() == [[0.5, 0.5], [0.25, 0.25]]
    assert found.fields["si"].tolist() == [1, 2]


@any_matlab
def test_entries_of_different_lengths_are_smaller_draws(tmp_path, save):
    decibels = cell(10 * np.log10(DOWN[0]), 10 * np.log10(DOWN[1, :2]))
    save(path := tmp_path / "a.mat", {"h_db": decibels, "weights": [1, 2, 3], "whole": DOWN})
    assert_gains(found := load(path, downlink="h", uplink="h"), RAGGED, RAGGED, rtol=1e-14)
    assert found.user_index.tolist() == [[0, 1, 2], [0, 1, -1]]
    assert found.fields["weights"].tolist() == [[1, 2, 3], [1, 2, 0]]
    with pytest.raises(InputError, match=r"draw 2 .* has 3 users, but 2 in downlink"):
        load(path, downlink="h", uplink="whole")


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        (cell(DOWN, UP), r"entry 1 has shape \(2, 3\)"),
        (cell(DOWN[0], np.empty((0, 0))), "entry 2 has shape"),
        (cell(DOWN[0], "abc"), "entry 2 is text"),
        (cell(1.0, 2.0, 3.0), "could be draws or users; pass --users-in"),
    ],
)
def test_other_cell_arrays_are_refused(tmp_path, entries, message):
    save_v5(path := tmp_path / "a.mat", {"downlink": entries, "uplink": entries})
    with pytest.raises(InputError, match=message):
        load(path)


@pytest.mark.parametrize(
    ("name", "save"), [("a.npz", save_npz), ("a.h5", save_hdf5), ("a.mat", save_v5)]
)
def test_axes_of_length_one(tmp_path, name, save):
    spread = {"downlink": DOWN.reshape(2, 3, 1, 1, 1), "uplink": UP.reshape(2, 1, 1, 3, 1)}
    save(path := tmp_path / name, {**spread, "si": np.array([1, 2]).reshape(2, 1, 1)})
    assert_gains(found := load(path))
    assert found.fields["si"].tolist() == [1, 2]
    save(path, {"downlink": np.ones((2, 3, 1, 4)), "uplink": np.ones((2, 3, 1, 4))})
    with pytest.raises(InputError, match="must be draws × users"):
        load(path)


@pytest.mark.parametrize(
    ("given", "read", "links"),
    [
        ((3, 4, 1, 1), (3, 4), 1),
        ((1, 4, 1, 1), (1, 4), 1),
        ((4, 1, 1, 1), (4, 1), 1),
        ((2, 3, 1, 4), (3, 4), 2),
        ((2, 1, 4), (1, 4), 2),
        ((2, 4, 1), (4, 1), 2),
    ],
)
def test_shapes_of_one_array(tmp_path, given, read, links):
    np.save(tmp_path / "a.npy", array := np.random.default_rng(0).random(given))
    both = array.reshape(links, *read)
    assert_gains(load(tmp_path / "a.npy"), both[0], both[-1])


def test_the_columns_of_a_long_table_are_not_taken_for_one_draw(tmp_path):
    columns = {"draw": np.repeat([0, 1], 3), "downlink": DOWN.ravel(), "uplink": UP.ravel()}
    save_npz(tmp_path / "a.npz", columns)
    with pytest.raises(InputError, match="as in a long table"):
        load(tmp_path / "a.npz")


def test_a_matlab_table_is_refused_with_the_cure(tmp_path):
    def element(code, data):
        return struct.pack("<II", code, len(data)) + data + bytes(-len(data) % 8)

    names = (element(1, name) for name in (b"gains", b"MCOS", b"table"))
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + b"".join(names))
    save_v5(old := tmp_path / "a.mat", {"noise": 1.0})
    old.write_bytes(old.read_bytes() + opaque)
    save_v73(new := tmp_path / "b.mat", {"downlink": np.ones(6), "uplink": UP})
    with h5py.File(new, "r+") as file:
        file["downlink"].attrs.update(MATLAB_class=np.bytes_("table"), MATLAB_object_decode=3)
    for path in (old, new):
        with pytest.raises(InputError, match=r"is a MATLAB table.*writetable"):
            load(path)


def test_sparse_whole_and_version_4_matrices(tmp_path):
    gains = {"downlink": scipy.sparse.csc_array(RAGGED), "uplink": np.int16([[1, 2, 3], [4, 5, 6]])}
    for version in "45":
        scipy.io.savemat(path := tmp_path / "a.mat", gains, format=version)
        assert_gains(load(path), RAGGED, gains["uplink"].astype(float))


def test_files_from_matlab_itself_read_as_scipy_reads_them():
    """scipy ships files from many releases of MATLAB, of both byte orders."""
    folder = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data"
    kinds = ("3dmatrix", "complex", "double", "matrix", "multi", "sparse", "string", "unicode")
    paths = [path for kind in kinds for path in folder.glob(f"test{kind}*_[4-7].*.mat")]
    if not paths:
        pytest.skip("scipy was installed without its tests")
    for path in paths:
        expected = scipy.io.loadmat(path)
        with mat5_variables(path) as variables:
            assert set(variables) == {name for name in expected if not name.startswith("__")}
            for name, variable in variables.items():
                sparse = scipy.sparse.issparse(value := expected[name])
                np.testing.assert_array_equal(variable.read(), value.toarray() if sparse else value)
