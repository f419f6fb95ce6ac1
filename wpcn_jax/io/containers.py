"""The variables of MATLAB and numpy files, by name. Nothing is ever unpickled."""

import contextlib
import dataclasses
import functools
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .channels import InputError
from .rows import damage


@dataclasses.dataclass(frozen=True)
class Variable:
    """An array that is read only if it is needed, and only once its shape has been checked."""

    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]


Variables = dict[str, Variable]
"""A field of a struct is named ``struct.field``."""


def _held(array: np.ndarray) -> Variable:
    return Variable(array.shape, lambda: array)


def _pickled(place: str) -> InputError:
    return InputError(
        f"{place}: holds pickled Python objects, which are never loaded because they can run "
        "code; save a numeric array, or a table if the draws differ in size"
    )


def _npy_header(file: Any) -> tuple[tuple[int, ...], np.dtype]:
    npy = np.lib.format
    read = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    shape, _, dtype = read(file)
    return shape, dtype


def _refuse_pickle_file(path: Path) -> None:
    with open(path, "rb") as file:
        if file.read(1) == b"\x80":
            raise _pickled(str(path))


def npy_array(path: Path) -> np.ndarray:
    """The array of a ``.npy`` file, mapped and not yet read."""
    _refuse_pickle_file(path)
    with damage(path, "a numpy array"):
        with open(path, "rb") as file:
            if _npy_header(file)[1].hasobject:
                raise _pickled(str(path))
        return np.load(path, mmap_mode="r", allow_pickle=False)


@contextlib.contextmanager
def npz_variables(path: Path) -> Iterator[Variables]:
    """The arrays of a ``.npz`` file."""
    _refuse_pickle_file(path)

    def read(member: str, dtype: np.dtype) -> np.ndarray:
        if dtype.hasobject:
            raise _pickled(f"{path}, array {member.removesuffix('.npy')!r}")
        with damage(path, "a numpy archive"), archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    with contextlib.ExitStack() as stack:
        variables = {}
        with damage(path, "a numpy archive"):
            archive = stack.enter_context(zipfile.ZipFile(path))
            for member in (name for name in archive.namelist() if name.endswith(".npy")):
                with archive.open(member) as file:
                    shape, dtype = _npy_header(file)
                variables[member[:-4]] = Variable(shape, functools.partial(read, member, dtype))
        yield variables


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    """A MATLAB v5 value, with structs opened."""
    if hasattr(value, "toarray"):
        yield name, Variable(value.shape, value.toarray)
    elif not isinstance(value, np.ndarray):
        return
    elif not value.dtype.names:
        yield name, _held(_cell_strings(value))
    elif value.size == 1:
        for field in value.dtype.names:
            yield from _flatten(f"{name}.{field}", value[field].item())
    else:
        for field in value.dtype.names:
            yield f"{name}.{field}", _held(np.empty(value.shape, object))


def _cell_strings(value: np.ndarray) -> np.ndarray:
    """A cell array of text as an array of strings; any other array as it is."""
    cells = value.ravel() if value.dtype == object else ()
    if len(cells) and all(isinstance(c, np.ndarray) and c.dtype.kind == "U" for c in cells):
        return np.array(["".join(cell.ravel()) for cell in cells])
    return value


def _hdf5_array(path: Path, dataset: Any) -> np.ndarray:
    """A MATLAB v7.3 variable, with MATLAB's order of axes."""

    def text(codes: Any) -> str:
        return np.asarray(codes, "<u2").tobytes().decode("utf-16-le", "replace")

    def kind(node: Any) -> str:
        name = node.attrs.get("MATLAB_class", "double")
        return name.decode() if isinstance(name, bytes) else str(name)

    with damage(path, "a MATLAB v7.3 file"):
        if dataset.external or dataset.is_virtual:
            raise InputError(f"{path}: {dataset.name[1:]!r} is stored in another file")
        if dataset.attrs.get("MATLAB_empty"):
            return np.empty((0, 0))
        array = np.asarray(dataset[()]).T
        if kind(dataset) == "char":
            return np.array([text(row) for row in np.atleast_2d(array)])
        if array.dtype == object:
            cells = [dataset.file[cell] for cell in array.ravel()]
            texts = all(kind(cell) == "char" for cell in cells)
            return np.array([text(cell[()]) for cell in cells]) if texts else array
        if dataset.attrs.get("MATLAB_object_decode"):
            # The numbers are a handle to an object, such as a string or a table.
            return np.empty(array.shape, object)
        if array.dtype.names == ("real", "imag"):
            return array["real"] + 1j * array["imag"]
        return array


@contextlib.contextmanager
def mat_variables(path: Path) -> Iterator[Variables]:
    """The variables of a MATLAB file of any version."""
    with open(path, "rb") as file:
        start = file.read(520)
    if start.startswith(b"# Created by Octave"):
        raise InputError(f"{path}: this is Octave's text format; save it with save -v7")
    variables: Variables = {}
    if b"\x89HDF" not in (start[:4], start[512:516]):
        import scipy.io

        with damage(path, "a MATLAB file"):
            for name, value in scipy.io.loadmat(path, appendmat=False).items():
                if not name.startswith("__"):
                    variables.update(_flatten(name, value))
        yield variables
        return

    import h5py

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and not name.startswith("#"):
            read = functools.partial(_hdf5_array, path, node)
            variables[name.replace("/", ".")] = Variable((node.shape or ())[::-1], read)

    with contextlib.ExitStack() as stack:
        with damage(path, "a MATLAB v7.3 file"):
            stack.enter_context(h5py.File(path, "r")).visititems(visit)
        yield variables
