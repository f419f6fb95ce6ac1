"""The arrays of ``.npy`` and ``.npz`` files. Nothing is ever unpickled."""

import contextlib
import functools
import io
import math
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from .channels import MAX_BYTES, InputError
from .streams import damage, too_large
from .variables import Variable, Variables, described, unreadable

_PICKLED = (
    "pickled Python objects, which are never loaded because they can run code; save a numeric "
    "array, or a table if the draws differ in size"
)
_LONGEST_HEADER = 2**16


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    # numpy reads a header of any stated length before it refuses a long one.
    start, npy = io.BytesIO(file.read(_LONGEST_HEADER)), np.lib.format
    old = npy.read_magic(start) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(start)
    if min(shape, default=0) < 0:
        raise ValueError(f"an array has shape {shape}")
    return shape, dtype


def _refuse_pickle_file(path: Path) -> None:
    with open(path, "rb") as file:
        if file.read(1) == b"\x80":
            raise InputError(f"{path}: holds {_PICKLED}")


def npy_array(path: Path) -> np.ndarray:
    """The array of a ``.npy`` file, mapped and not yet read."""
    _refuse_pickle_file(path)
    with damage(path, "a numpy array"):
        with open(path, "rb") as file:
            if _npy_header(file)[1].hasobject:
                raise InputError(f"{path}: holds {_PICKLED}")
        return np.load(path, mmap_mode="r", allow_pickle=False)


@contextlib.contextmanager
def npz_variables(path: Path) -> Iterator[Variables]:
    """The arrays of a ``.npz`` file."""
    _refuse_pickle_file(path)

    def read(member: str, size: int) -> np.ndarray:
        if size > MAX_BYTES:
            raise too_large(path)
        with damage(path, "a numpy archive"), archive.open(member) as file:
            array = np.lib.format.read_array(file, allow_pickle=False)
            if file.read(1):  # The checksum is tested only at the end of a member.
                raise ValueError(f"{member} is longer than its array")
            return array

    with contextlib.ExitStack() as stack:
        variables: Variables = {}
        with damage(path, "a numpy archive"):
            archive = stack.enter_context(zipfile.ZipFile(path))
            for member in (name for name in archive.namelist() if name.endswith(".npy")):
                with archive.open(member) as file:
                    shape, dtype = _npy_header(file)
                load = functools.partial(read, member, math.prod(shape) * dtype.itemsize)
                variable = Variable(shape, load, described(dtype), itemsize=dtype.itemsize)
                variables[member[:-4]] = unreadable(_PICKLED) if dtype.hasobject else variable
        yield variables
