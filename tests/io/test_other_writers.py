"""Files as R, MATLAB and Excel write them, and as Windows and macOS treat them."""

import os
import platform
import subprocess
import sys
import warnings
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
from commands import call
from numpy.testing import assert_allclose, assert_array_equal

import wpcn_jax as wpcn
from wpcn_jax._runtime import fingerprint
from wpcn_jax.io import InputNotice, lock
from wpcn_jax.io.names import unit_spelt

GAINS = np.full((5, 3), 1e-5)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_units_however_they_are_spelt():
    spelt = {"milliwatts": "mw", "dB(mW)": "dbm", "Watt": "w", "µW": "uw", "decibel": "db", "-": ""}
    spelt |= {"megahertz": "mhz", "MW": None, "megawatt": None, "mHz": None, "V": None}
    assert {text: unit_spelt(text) for text in spelt} == spelt


def test_a_datasets_unit_is_applied_or_named():
    with h5py.File("c.h5", "w") as file:
        file["downlink"] = file["uplink"] = GAINS
        for name, key, unit in (
            ("p_avg", "units", np.array([b"dBm"])),
            ("p_peak", "Unit", "kilowatt"),
            ("noise_mw", "units", "W"),
            ("snr_gap", "units", "neper"),
            ("si", "scale_factor", 2.0),
            ("distance", "units", "furlong"),
        ):
            file[name] = 20.0
            file[name].attrs[key] = unit
    with pytest.warns(InputNotice) as caught:
        fields = wpcn.load("c.h5").fields
    said = " ".join(str(x.message) for x in caught)
    assert_allclose([fields[x][0] for x in ("p_avg", "p_peak", "noise")], [0.1, 2e4, 0.02])
    assert all(x in said for x in ("'noise_mw' has the unit 'W'", "'neper'", "'scale_factor'"))
    assert "furlong" not in said


def test_a_file_that_is_still_open_is_read_or_said_to_be_so():
    for name, libver in (("old.h5", "earliest"), ("new.h5", "latest")):
        with h5py.File(name, "w", libver=libver) as file, warnings.catch_warnings(action="ignore"):
            file["downlink"] = file["uplink"] = GAINS
            file.flush()
            if libver == "earliest":
                assert_array_equal(wpcn.load(name).fields["uplink"], GAINS)
            else:
                with pytest.raises(ValueError, match="still open for writing"):
                    wpcn.load(name)


def test_matlab_s_sparse_logical():
    path = Path(scipy.io.__file__).parent / "matlab/tests/data/logical_sparse.mat"
    if not path.exists():
        pytest.skip("this SciPy has no test data")
    found = wpcn.load(path, downlink="sp_log_5_4", uplink="sp_log_5_4").fields["downlink"]
    assert_array_equal(found, [[1, 1, 1, 0], [0, 0, 1, 0], [0, 0, 1, 0], [0] * 4, [0] * 4])


def test_a_strict_workbook():
    book = openpyxl.Workbook()
    for row in (["downlink", "uplink"], [1e-5, 2e-5]):
        book.active.append(row)
    book.save("a.xlsx")
    with zipfile.ZipFile("a.xlsx") as given, zipfile.ZipFile("b.xlsx", "w") as strict:
        for name in given.namelist():
            part = given.read(name).decode()
            for space in ("spreadsheetml", "officeDocument", "drawingml"):
                usual = f"schemas.openxmlformats.org/{space}/2006"
                part = part.replace(usual, f"purl.oclc.org/ooxml/{space}")
            strict.writestr(name, part.replace("<workbook ", '<workbook conformance="strict" '))
    assert_array_equal(wpcn.load("b.xlsx").fields["uplink"], [[2e-5]])


def test_a_result_file_that_is_open_elsewhere_loses_no_run(capsys, monkeypatch):
    replace = os.replace

    def as_on_windows(source, target):
        if Path(target).name == "r.csv":
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    np.savez("c.npz", downlink=GAINS, uplink=GAINS)
    for name in ("r.csv", "r-2.csv"):
        Path(name).write_text("old")
    monkeypatch.setattr(os, "replace", as_on_windows)
    status, out, err = call(capsys, "solve c.npz --protocol hd --p-avg 1W --noise 1nW --out r.csv")
    assert (status, out.splitlines()[-1]) == (0, "wrote r-3.csv")
    assert "open in Excel; wrote r-3.csv" in err
    assert wpcn.load_results("r-3.csv").solution.ok.all()
    assert [x.read_text() for x in map(Path, ("r.csv", "r-2.csv"))] == ["old"] * 2
    assert len(os.listdir()) == 4


def test_a_lock_file_is_removed_where_an_open_file_cannot_be(monkeypatch):
    held, unlink = [], Path.unlink

    def as_on_windows(path):
        if not held[0].closed:
            raise PermissionError(13, "The file is being used by another process")
        unlink(path)

    with monkeypatch.context() as patch:
        patch.setattr(lock, "_lock", held.append)
        patch.setattr(Path, "unlink", as_on_windows)
        patch.setattr(sys, "platform", "win32")
        with lock.exclusive(Path("a"), "taken"):
            assert os.listdir() == ["a.lock"]
    assert os.listdir() == []


@pytest.mark.parametrize("system", ["darwin", "win32"])
def test_the_cache_follows_the_processor_and_not_the_host_name(monkeypatch, system):
    def no_proc(*_, **__):
        raise FileNotFoundError

    def key(host, chip):
        with monkeypatch.context() as patch:
            patch.setattr(fingerprint, "open", no_proc, raising=False)
            patch.setattr(platform, "node", lambda: host)
            patch.setattr(platform, "processor", lambda: chip if system == "win32" else "arm")
            patch.setattr(subprocess, "check_output", lambda *_, **__: chip)
            patch.setattr(sys, "platform", system)
            return fingerprint.processor.__wrapped__()

    assert key("home", "M1") == key("office", "M1") != key("home", "M3")
