"""Damaged files and files that unpack to too much: a message, in bounded memory and time."""

import functools
import gzip
import json
import os
import struct
import subprocess
import sys
import time
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from samples import (
    CLEAN,
    DOWN,
    GAINS,
    UP,
    cell,
    save_hdf5,
    save_npz,
    save_v5,
    save_v7,
    save_v73,
    structs,
    written,
)

from wpcn_jax.io import InputError, isolation, load

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")

TESTS = Path(__file__).parents[1]
NESTED = {"runs": structs(downlink=DOWN * 1j, uplink=UP), "user": cell("a", "b", "c")}
MUTATIONS = 150
ZEROS = 2**29
"""Bytes that each oversized file unpacks to: twice the cap on memory."""


def endings(mutations, *paths):
    command = [sys.executable, TESTS / "support/fuzz.py", str(mutations), *paths]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines() if line.startswith("[")]


def test_mutated_files_are_read_or_refused(tmp_path):
    frame = pd.concat({name: pd.DataFrame(x) for name, x in GAINS.items()}, axis=1)
    frame.to_csv(tmp_path / "levels.csv")
    frame.to_excel(tmp_path / "a.xlsx")
    written(tmp_path, CLEAN, "a.csv")
    written(tmp_path, gzip.compress(CLEAN.encode(), mtime=0), "a.csv.gz")
    written(tmp_path, (TESTS / "octave" / "text.mat").read_bytes(), "octave.mat")
    np.savetxt(tmp_path / "bare.txt", np.vstack([DOWN, UP]))
    np.save(tmp_path / "a.npy", np.stack([DOWN, UP]))
    save_npz(tmp_path / "a.npz", GAINS)
    scipy.io.savemat(tmp_path / "v4.mat", GAINS, format="4")
    for save in (save_v5, save_v7):
        save(tmp_path / f"{save.__name__}.mat", GAINS)
        save(tmp_path / f"{save.__name__}_nested.mat", NESTED)
    for first, *rest in endings(MUTATIONS, *tmp_path.iterdir()):
        assert first.startswith("(")
        assert sum(not ending.startswith("(") for ending in rest) > 10


@pytest.mark.exhaustive
def test_mutated_hdf5_files_are_read_or_refused(tmp_path):
    save_hdf5(tmp_path / "a.h5", GAINS)
    save_v73(tmp_path / "a.mat", NESTED)
    written(tmp_path, (TESTS / "octave" / "hdf5.mat").read_bytes(), "octave.mat")
    for first, *rest in endings(8, *tmp_path.iterdir()):
        assert first == "(2, 3)"
        assert any("damaged" in ending for ending in rest)


@pytest.mark.parametrize("work", [os.abort, functools.partial(time.sleep, 60)])
def test_a_reader_that_crashes_or_hangs_means_a_damaged_file(tmp_path, monkeypatch, work):
    monkeypatch.setattr(isolation, "_SECONDS", 2)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="damaged"):
        isolation.isolated(work, written(tmp_path, "x"), "an HDF5 file")


def test_damaged_sizes_and_styles_ask_for_no_memory(tmp_path):
    frame = pd.DataFrame({"downlink": DOWN[0], "uplink": UP[0], "efficiency (%)": 50})
    frame.to_excel(whole := tmp_path / "whole.xlsx", index=False)
    data = bytearray(whole.read_bytes())
    packed_size = data.rindex(b"PK\1\2", 0, data.rindex(b"xl/styles.xml")) + 20
    data[packed_size : packed_size + 4] = b"\xff\xff\xff\x7f"
    with zipfile.ZipFile(whole) as old, zipfile.ZipFile(tmp_path / "style.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'<c r="C2"', b'<c r="C2" s="99"'))
    save_v5(text := tmp_path / "text.mat", {**GAINS, "user": cell("a", "b", "seven__")})
    shapes = (struct.pack("<IIii", 5, 8, rows, 7) for rows in (1, 2**20))
    text.write_bytes(text.read_bytes().replace(*shapes))
    paths = written(tmp_path, bytes(data), "size.xlsx"), tmp_path / "style.xlsx", text
    (size,), (style,), (names,) = endings(0, *paths)
    assert "damaged" in size
    assert "damaged" in style
    assert names == "(2, 3)"
    with pytest.warns(UserWarning, match="'user' is not one name for each user"):
        load(text)


def test_a_changed_number_fails_the_checksum(tmp_path):
    gains = np.random.default_rng(0).random((20_000, 3))
    save_v5(path := tmp_path / "a.mat", {"h": gains})
    whole = path.read_bytes()
    packed = bytearray(zlib.compress(whole[128:], 0))
    packed[1000] ^= 1
    path.write_bytes(whole[:128] + struct.pack("<II", 15, len(packed)) + packed)
    with pytest.raises(InputError, match="damaged"):
        load(path, downlink="h", uplink="h")


@functools.cache
def _packed_block(filler):
    packer = zlib.compressobj(wbits=-15)
    return packer.compress(filler * (2**24 // len(filler))) + packer.flush(zlib.Z_FULL_FLUSH)


def deflated(start, filler=b"\0"):
    """A zlib stream of ``start`` and then ``ZEROS`` bytes, without the time to pack them all."""
    packer = zlib.compressobj()
    head = packer.compress(start) + packer.flush(zlib.Z_FULL_FLUSH)
    return head + _packed_block(filler) * (ZEROS >> 24)


def matrix_head(name, kind, shape, inside=b""):
    """The tags of a MAT variable whose last ``ZEROS`` bytes are still to come."""
    body = struct.pack("<IIIIIIiiII", 6, 8, kind, 0, 5, 8, *shape, 1, len(name))
    body += name + bytes(-len(name) % 8) + inside
    return struct.pack("<II", 14, len(body) + ZEROS) + body


def test_limits_apply_before_unpacking(tmp_path):
    def mat(file, head, beside, filler=b"\0"):
        save_v5(path := tmp_path / file, beside)
        packed = deflated(head, filler)
        path.write_bytes(path.read_bytes() + struct.pack("<II", 15, len(packed)) + packed)
        return path

    def gains(name, shape=(ZEROS // 32, 4)):
        return matrix_head(name, 6, shape, struct.pack("<II", 9, ZEROS))

    up, field = {"uplink": UP}, struct.pack("<IiII8s", 0x40005, 8, 1, 8, b"downlink")
    empty = struct.pack("<II", 14, 0)
    expected = {
        mat("large.mat", gains(b"downlink"), up): "limit",
        mat("unused.mat", gains(b"other"), GAINS): "(2, 3)",
        mat("in_struct.mat", matrix_head(b"s", 2, (1, 1), field + gains(b"")), up): "limit",
        mat(
            "in_cell.mat", matrix_head(b"downlink", 1, (1, 2), gains(b"", (1, 2**26))), up
        ): "limit",
        mat("cells.mat", matrix_head(b"downlink", 1, (1, ZEROS // 8)), up, empty): "limit",
        mat("lying.mat", gains(b"downlink", (2, 3)), up): "larger than its variable",
        mat("setting.mat", gains(b"noise"), GAINS): "needs one value",
    }
    for name, filler, message in (("line", b"1", "limit"), ("rows", b"\n", "limit")):
        stream = b"\x1f\x8b\x08" + bytes(7) + deflated(b"downlink,uplink\n", filler)[2:]
        expected[written(tmp_path, stream, f"{name}.csv.gz")] = message
    for name, descr, shape in (("large", "<f8", (2**24, 4)), ("wide", f"<U{2**24}", (2, 3))):
        with zipfile.ZipFile(path := tmp_path / f"{name}.npz", "w") as archive:
            for link in GAINS:
                with archive.open(f"{link}.npy", "w") as file:
                    about = {"descr": descr, "fortran_order": False, "shape": shape}
                    np.lib.format.write_array_header_1_0(file, about)
        expected[path] = "limit" if name == "large" else "numeric"
    with h5py.File(path := tmp_path / "chunk.h5", "w") as file:
        file["uplink"] = UP
        chunked = file.create_dataset(
            "downlink", (2, 3), float, compression="gzip", chunks=(64, 64), maxshape=(64, 64)
        )
        chunked.id.write_direct_chunk((0, 0), deflated(b""))
    expected[path] = "damaged"
    for (path, message), (ending,) in zip(expected.items(), endings(0, *expected), strict=True):
        assert path.stat().st_size < 2**20
        assert message in ending.removeprefix(str(path)), ending
