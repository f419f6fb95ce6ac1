"""MATLAB files before v7.3, after MathWorks' *MAT-File Format*.

scipy's reader unpacks every variable before its size is known, and trusts the type codes in the
file, so that a damaged one can crash the process. This one checks each tag and reads on demand.
"""

import contextlib
import functools
import inspect
import io
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from .channels import InputError
from .streams import damage
from .variables import (
    MAX_TEXT,
    MAX_VARIABLES,
    TEXT,
    Cells,
    Node,
    Variable,
    Variables,
    flatten,
    held,
    matlab_object,
    unreadable,
)

_KIND = "a MATLAB file"
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_TYPES |= {13: "u8", 16: "u1", 17: "u2", 18: "u4"}
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _OPAQUE = 1, 2, 3, 4, 5, 17
_NUMERIC = range(6, 16)
_COMPLEX, _LOGICAL = 0x800, 0x200
_SMALL = 2**23
"""The most bytes in a name, or in the names of a struct's fields."""
_STEP = 2**16
"""Bytes that are unpacked at a time."""


class _Span(NamedTuple):
    """Where a top-level variable lies in the file."""

    start: int
    end: int
    packed: bool


class _Cursor:
    """Reads a top-level variable forwards, unpacking as it goes. Going back starts again."""

    def __init__(self, file: IO[bytes], order: str) -> None:
        self._file, self.order = file, order
        self._open(_Span(0, 0, False))

    def _open(self, span: _Span) -> None:
        self.span, self._next, self._inflater = span, span.start, zlib.decompressobj()
        self._buffer, self._base, self.position = b"", 0, 0

    def _refill(self) -> bool:
        """Replace the buffer with the next bytes; False at the end."""
        self._base, self._buffer = self._base + len(self._buffer), b""
        while not self._buffer and not self._inflater.eof:
            data = self._inflater.unconsumed_tail
            if not data:
                self._file.seek(self._next)
                data = self._file.read(min(_STEP, self.span.end - self._next))
                self._next += len(data)
            self._buffer = self._inflater.decompress(data, _STEP) if self.span.packed else data
            if not data:
                break
        return bool(self._buffer)

    def seek(self, span: _Span, position: int) -> None:
        if span != self.span or position < self._base:
            self._open(span)
        if not self.span.packed and position > self._base + len(self._buffer):
            self._next = min(self.span.start + position, self.span.end)
            self._buffer, self._base = b"", position
        self.position = position

    def read(self, size: int) -> bytearray:
        data = bytearray()
        while len(data) < size:
            at = self.position - self._base
            if at >= len(self._buffer):
                if not self._refill():
                    raise ValueError("a variable ends early")
                continue
            data += (piece := self._buffer[at : at + size - len(data)])
            self.position += len(piece)
        return data

    def verify(self) -> None:
        """The checksum of a packed variable comes at its end."""
        if self.span.packed:
            while self._refill():
                pass
            if not self._inflater.eof:
                raise ValueError("a variable ends early")

    def element(self, most: int, logicals: int = 0) -> tuple[int, np.ndarray]:
        """The type and the items of the next element, which may have ``most`` of them.

        MATLAB tags the ``logicals`` of a sparse matrix as doubles, and writes a byte for each.
        """
        tag = self.read(8)
        code, size = struct.unpack(self.order + "II", tag)
        small, code = code >> 16, code & 0xFFFF
        if code not in _TYPES or small > 4:
            raise ValueError(f"an element has the unknown type {code}")
        dtype = np.dtype(self.order + _TYPES[code])
        if (small or size) < logicals * dtype.itemsize:
            dtype = np.dtype("u1")
        if (small or size) > most * dtype.itemsize:
            raise ValueError("an element is larger than its variable")
        data = tag[4 : 4 + small] if small else self.read(size)
        self.position += 0 if small else -size % 8
        return code, np.frombuffer(data, dtype)

    def text(self) -> bytes:
        return self.element(_SMALL)[1].tobytes()


class _Variable:
    """One top-level variable. One cursor walks its structure, and another reads the arrays met."""

    def __init__(self, path: Path, span: _Span, walker: _Cursor, reader: _Cursor) -> None:
        self._path, self._span, self._walker, self._reader = path, span, walker, reader

    def node(self, position: int, limit: float = math.inf) -> tuple[str, Node, int]:
        """The name and the value of the matrix at ``position``, and where the next one begins."""
        cursor = self._walker
        cursor.seek(self._span, position)
        code, size = struct.unpack(cursor.order + "II", cursor.read(8))
        end = position + 8 + size
        if code != _MATRIX or end > limit:
            raise ValueError("a variable has no valid tag")
        if size == 0:
            return "", held(np.empty((0, 0))), end
        flags = int(cursor.element(2)[1][0])
        if (kind := flags & 0xFF) == _OPAQUE:
            name, _, of = (cursor.text().decode("latin-1") for _ in range(3))
            return name, matlab_object(of), end
        shape = tuple(cursor.element(64)[1].astype(np.int32).tolist())
        name, start = cursor.text().decode("latin-1"), cursor.position
        if len(shape) < 2 or min(shape) < 0 or not 0 < kind <= _OPAQUE + 1:
            raise ValueError(f"a variable has class {kind} and shape {shape}")
        value: Node
        if kind in (_CELL, _STRUCT):
            fields = self._field_names() if kind == _STRUCT else None
            entries = functools.partial(self._entries, cursor.position, end, shape, fields)
            value = Cells(shape, entries)
        elif kind == _CHAR and math.prod(shape) > MAX_TEXT:
            value = unreadable("too much text")
        elif kind in (_CHAR, _SPARSE, *_NUMERIC):
            read = functools.partial(self._array, start, shape, kind, flags)
            value = Variable(shape, read, TEXT if kind == _CHAR else "")
        else:
            value = matlab_object(
                cursor.text().decode("latin-1") if kind == _OBJECT else "function"
            )
        return name, value, end

    def _field_names(self) -> list[str]:
        length, names = int(self._walker.element(1)[1][0]), self._walker.text()
        if len(names) > MAX_VARIABLES * length:
            raise ValueError("a struct has too many fields")
        spelt = (names[at : at + length] for at in range(0, len(names), max(length, 1)))
        return [name.partition(b"\0")[0].decode("latin-1") for name in spelt]

    def _entries(
        self, position: int, end: int, shape: tuple[int, ...], fields: list[str] | None
    ) -> Iterator[Node]:
        with damage(self._path, _KIND):
            for _ in range(math.prod(shape)):
                entry = {}
                for field in [""] if fields is None else fields:
                    _, entry[field], position = self.node(position, end)
                yield entry[""] if fields is None else entry

    def _array(self, start: int, shape: tuple[int, ...], kind: int, flags: int) -> np.ndarray:
        cursor, count = self._reader, math.prod(shape)
        with damage(self._path, _KIND):
            if cursor.span != self._span:
                cursor.verify()
            cursor.seek(self._span, start)
            if kind == _CHAR:
                return _strings(*cursor.element(4 * count), shape)
            if kind == _SPARSE:
                rows, starts = cursor.element(count + 1)[1], cursor.element(shape[1] + 1)[1]
            logicals = int(starts[-1]) if kind == _SPARSE and flags & _LOGICAL else 0
            values = cursor.element(count + (kind == _SPARSE), logicals)[1]
            if flags & _COMPLEX:
                real, values = values, np.empty(len(values), complex)
                values.real, values.imag = real, cursor.element(len(real))[1].reshape(len(real))
            if kind != _SPARSE:
                return values.reshape(shape, order="F")
            dense, used = np.zeros(shape, values.dtype), int(starts[-1])
            if not 0 <= used <= len(rows) or starts[0] or (np.diff(starts) < 0).any():
                raise ValueError("a sparse matrix has invalid indices")
            columns = np.repeat(np.arange(shape[1]), np.diff(starts))
            dense[rows[:used].astype(np.uint32), columns] = values[:used]
            return dense


def _strings(code: int, units: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The rows of a char matrix."""
    if not len(units):
        return np.array([""])
    if len(units) < shape[0]:
        raise ValueError("a text is shorter than its variable")
    if code == _UTF8:
        text = units.tobytes().decode(errors="replace")
        if shape[0] == 1:
            return np.array([text])
        # Octave counts bytes, where MATLAB counts characters.
        if len(units) == math.prod(shape):
            return np.array(
                [units[n :: shape[0]].tobytes().decode(errors="replace") for n in range(shape[0])]
            )
        units = np.array(list(map(ord, text)), np.uint32)
    wide = 4 if units.itemsize == 4 else 2
    rows = (units[n :: shape[0]].astype(f"<u{wide}") for n in range(shape[0]))
    return np.array([row.tobytes().decode(f"utf-{8 * wide}-le", "replace") for row in rows])


def _version_4(path: Path) -> Variables:
    """Such a file is never packed, and scipy reads it in pure Python."""
    import scipy.io

    def variable(value: Any) -> Variable:
        return Variable(value.shape, value.toarray) if hasattr(value, "toarray") else held(value)

    # Either kind of sparse matrix will do, but SciPy 1.18 warns unless one is chosen.
    chooses = "spmatrix" in inspect.signature(scipy.io.loadmat).parameters
    with damage(path, _KIND):
        # From memory, a damaged size cannot make it ask for more than the file holds.
        file = io.BytesIO(path.read_bytes())
        content = scipy.io.loadmat(file, **{"spmatrix": False} if chooses else {})
        return {name: variable(value) for name, value in content.items()}


@contextlib.contextmanager
def mat5_variables(path: Path) -> Iterator[Variables]:
    """The variables of a MATLAB file of version 4 to 7."""
    with open(path, "rb") as file:
        header, size = file.read(128), path.stat().st_size
        if header.startswith(b"\x1f\x8b"):
            raise InputError(f"{path}: this MATLAB file is packed by gzip; unpack it first")
        if 0 in header[:4]:
            yield _version_4(path)
            return
        tree: dict[str, Node] = {}
        with damage(path, _KIND):
            order = {b"\0\1IM": "<", b"\1\0MI": ">"}.get(header[124:])
            if order is None:
                raise ValueError("it has no MAT-file header")
            position, walker, reader = len(header), _Cursor(file, order), _Cursor(file, order)
            while position < size:
                file.seek(position)
                code, length = struct.unpack(order + "II", file.read(8))
                packed, end = code == _COMPRESSED, position + 8 + length
                if end > size:
                    raise ValueError("a variable ends early")
                span = _Span(position + 8 * packed, end, packed)
                name, node, _ = _Variable(path, span, walker, reader).node(0)
                # The one variable without a name holds the insides of objects.
                tree |= {name: node} if name else {}
                position = end
            variables = flatten(tree)
        yield variables
        with damage(path, _KIND):
            reader.verify()
