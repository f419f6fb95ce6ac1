"""HDF5 files: plain ones, MATLAB's v7.3 and Octave's. The last two store axes in reverse."""

import contextlib
import dataclasses
import functools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .channels import MAX_BYTES, InputError, listing
from .isolation import memory_cap
from .names import KNOWN_UNITS, normalise, unit_spelt
from .streams import damage, too_large
from .variables import (
    MAX_TEXT,
    MAX_VARIABLES,
    TEXT,
    Cells,
    Node,
    Variable,
    Variables,
    described,
    flatten,
    held,
    matlab_object,
    unreadable,
)

KIND = "an HDF5 file"
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SPARSE = "sparse; save full(...) of it"
_COMPLEX_PARTS = (("real", "imag"), ("re", "im"))
_UNIT_ATTRIBUTES = ("unit", "units", "unit_name", "uom")
_PACKING = ("scale_factor", "add_offset")
"""By these NetCDF stores numbers as integers."""
_IN_USE = re.compile(r"\block|already open")
"""How the library says that another process is writing a file."""
_COPIES = 3
"""Of an array while it is read: the packed chunk, the unpacked one, and the result."""


def is_hdf5(path: Path) -> bool:
    """Whether a file has the signature, at its start or after a user block such as MATLAB's."""
    with open(path, "rb") as file:
        for offset in (0, *(2**n for n in range(9, 21))):
            file.seek(offset)
            if file.read(len(_SIGNATURE)) == _SIGNATURE:
                return True
    return False


def _attribute(node: Any, name: str) -> str:
    value = node.attrs.get(name, "")
    if isinstance(value, np.ndarray) and value.size == 1:  # As R writes any text.
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _with_unit(name: str, node: Any) -> tuple[str, list[str]]:
    """A dataset's name, ending in the unit of its attributes; and notices of any not applied."""
    keys = list(node.attrs)
    remarks = [
        f"{name!r} is read as it is stored, without its attribute {key!r}"
        for key in keys
        if key in _PACKING
    ]
    for key in (x for x in keys if normalise(x) in _UNIT_ATTRIBUTES):
        text, own = _attribute(node, key), normalise(name)
        unit, named = unit_spelt(text), [x for x in KNOWN_UNITS if x and own.endswith(f"_{x}")]
        if unit is None or (unit and named and unit not in named):
            taken = "by its name" if named else "in linear SI units"
            remarks.append(
                f"{name!r} has the unit {text[:40]!r}, which is not applied; it is read {taken}"
            )
        elif unit and not named:
            name = f"{name}_{unit}"
    return name, remarks


def _from_codes(codes: np.ndarray, dtype: str, encoding: str) -> np.ndarray:
    rows = np.atleast_2d(codes).astype(dtype)
    return np.array([row.tobytes().decode(encoding, "replace").rstrip("\0") for row in rows])


class _Tree:
    """Makes nodes of a file's groups and datasets, and notes whether MATLAB or Octave wrote it."""

    def __init__(self, path: Path, file: Any, notices: list[str]) -> None:
        self._path, self._file, self._notices, self._count = path, file, notices, 0
        with open(path, "rb") as raw:
            self._preamble = raw.read(10) == b"MATLAB 7.3"
        self.matlab = self._preamble

    def _stored(self, dataset: Any) -> np.ndarray:
        with damage(self._path, KIND):
            if dataset.external or dataset.is_virtual:
                raise InputError(f"{self._path}: {dataset.name[1:]!r} is stored in another file")
            size = max(dataset.size, math.prod(dataset.chunks or ())) * dataset.dtype.itemsize
            if size > MAX_BYTES:
                raise too_large(self._path)
            with memory_cap(_COPIES * size) if dataset.chunks else contextlib.nullcontext():
                array = np.asarray(dataset[()])
            if array.dtype.names in _COMPLEX_PARTS:
                real, imaginary = (array[name] for name in array.dtype.names)
                array = real.astype(complex)
                array.imag = imaginary
            return array

    def _array(self, dataset: Any, *, reverse: bool) -> Node:
        import h5py

        shape, dtype = dataset.shape, dataset.dtype
        if shape is None:
            return held(np.empty((0, 0)))

        def read(field: str = "") -> np.ndarray:
            array = self._stored(dataset)[field or ...]
            if array.dtype == object:
                array = array.astype("S")
            return array.T if reverse else array

        def variable(of: np.dtype, field: str = "") -> Variable:
            other = TEXT if h5py.check_string_dtype(of) else described(of.base)
            if other and dataset.size * dtype.itemsize > MAX_TEXT:
                return unreadable(other)
            whole = shape + of.shape
            return Variable(
                whole[::-1] if reverse else whole, functools.partial(read, field), other
            )

        if dtype.names in _COMPLEX_PARTS:
            return variable(dtype[0])
        return {x: variable(dtype[x], x) for x in dtype.names} if dtype.names else variable(dtype)

    def _text(self, dataset: Any, dtype: str, encoding: str) -> Variable:
        def read() -> np.ndarray:
            return _from_codes(self._stored(dataset).T, dtype, encoding)

        shape = dataset.shape[::-1]
        return Variable(shape, read, TEXT) if dataset.size < MAX_TEXT else unreadable("long text")

    def _entries(self, source: Any, keys: Any) -> Iterator[Node]:
        with damage(self._path, KIND):
            if keys is None and source.size > MAX_TEXT // 8:
                return
            listed = self._count
            for key in self._stored(source).ravel() if keys is None else keys:
                self._count = listed
                yield self.node((self._file if keys is None else source)[key])

    def _members(self, group: Any) -> dict[str, Node]:
        import h5py

        members: dict[str, Node] = {}
        for name in (name for name in group if not name.startswith("#")):
            if isinstance(group.get(name, getlink=True), h5py.ExternalLink):
                members[name] = unreadable("stored in another file")
                continue
            child = group.get(name)
            if child is None or child in (group, self._file):
                members[name] = unreadable("a broken link")
                continue
            name, remarks = _with_unit(name, child)
            members[name] = self._remarked(self.node(child), remarks)
        if not self.matlab and (attributes := list(group.attrs)):
            self._notices.append(f"attributes not used: {listing(attributes)}")
        return members

    def _remarked(self, node: Node, remarks: list[str]) -> Node:
        """A variable that gives these notices if it is used."""
        if not (remarks and isinstance(node, Variable)):
            return node

        def read() -> np.ndarray:
            self._notices += remarks
            return node.read()

        return dataclasses.replace(node, read=read)

    def _octave(self, group: Any) -> Node:
        self.matlab = True
        kind, value = group["type"][()].decode(), group["value"]
        if "OCTAVE_EMPTY_MATRIX" in group.attrs or "OCTAVE_EMPTY_MATRIX" in value.attrs:
            return held(np.empty((0, 0)))
        if kind == "cell":
            shape = tuple(value["dims"][:64].tolist()[::-1])
            keys = sorted((key for key in value if key != "dims"), key=lambda key: int(key[1:]))
            return Cells(shape, functools.partial(self._entries, value, keys))
        if kind.endswith("struct"):
            return self._members(value)
        if kind.endswith("string"):
            return self._text(value, "u1", "utf-8")
        if kind.endswith("range"):
            base, _, step = value[()].tolist()
            count = int(value.attrs["OCTAVE_RANGE_NELEM"])
            return Variable((1, count), lambda: base + step * np.arange(count)[None])
        if "sparse" in kind:
            return unreadable(_SPARSE)
        numeric = kind.endswith(("matrix", "scalar", "bool"))
        return self._array(value, reverse=True) if numeric else unreadable(f"a {kind}")

    def node(self, source: Any) -> Node:
        """What a group or a dataset holds."""
        import h5py

        self._count += 1
        if self._count > MAX_VARIABLES:
            raise ValueError(f"it has more than {MAX_VARIABLES:,} groups and datasets")
        attributes = set(source.attrs)
        kind = _attribute(source, "MATLAB_class") if "MATLAB_class" in attributes else ""
        self.matlab |= bool(kind)
        if "MATLAB_object_decode" in attributes or kind.endswith("table"):
            return matlab_object(kind)
        if "MATLAB_sparse" in attributes:
            return unreadable(_SPARSE)
        if "pandas_type" in attributes:
            return unreadable("a pandas table")
        if isinstance(source, h5py.Group):
            octave = "OCTAVE_NEW_FORMAT" in attributes
            return self._octave(source) if octave else self._members(source)
        if not isinstance(source, h5py.Dataset):
            return unreadable("a named type")
        if "MATLAB_empty" in attributes and source.attrs["MATLAB_empty"]:
            return held(np.array([""]) if kind == "char" else np.empty((0, 0)))
        if kind == "char":
            return self._text(source, "<u2", "utf-16-le")
        if source.dtype == object and h5py.check_ref_dtype(source.dtype):
            return Cells(source.shape[::-1], functools.partial(self._entries, source, None))
        return self._array(source, reverse=self._preamble or bool(kind))


def _opened(path: Path, notices: list[str]) -> Any:
    import h5py

    try:
        return h5py.File(path, "r")
    except OSError as error:
        if not _IN_USE.search(str(error).replace(str(path), "")):
            raise
    notices.append("it is still open for writing, so what has not been flushed is missing")
    try:
        return h5py.File(path, "r", locking=False)
    except OSError:
        raise InputError(
            f"{path}: it is still open for writing, perhaps in this session; close it first"
        ) from None


@contextlib.contextmanager
def hdf5_variables(path: Path, notices: list[str]) -> Iterator[tuple[Variables, bool]]:
    """A file's datasets, and whether they are MATLAB's or Octave's. Run it ``isolated``."""
    with contextlib.ExitStack() as stack:
        with damage(path, KIND), memory_cap(path.stat().st_size):
            file = stack.enter_context(_opened(path, notices))
            tree = _Tree(path, file, notices)
            variables = flatten(tree.node(file))
        yield variables, tree.matlab
