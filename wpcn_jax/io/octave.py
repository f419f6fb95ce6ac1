"""Octave's text format, which its ``save`` writes by default."""

import contextlib
import dataclasses
import functools
import io
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from .channels import InputError
from .streams import damage, pieces, unpacked
from .variables import (
    MAX_ENTRIES,
    MAX_TEXT,
    TEXT,
    Cells,
    Node,
    Variable,
    Variables,
    flatten,
    unreadable,
)

_KIND = "Octave's text format"
_KEYWORD = re.compile(rb"\n[#%] (name|type|rows|columns|ndims|length|elements|nnz): ([^\r\n]*)")
_START = re.compile(rb"(?:[#%][^\n]*\n)?[#%] name: [^\n]*\n[#%] type: ")
_COMMENT = re.compile(rb"^[#%].*\n", re.MULTILINE)
_STRING = re.compile(rb"[#%] length: (\d+)\r?\n")
_LONGEST_NUMBER = 64
"""Bytes that a complex number takes, with the space around it."""
_WITH_FIELDS = ("struct", "scalar struct", "class", "function handle")


def is_octave_text(start: bytes) -> bool:
    """Whether a file's first bytes begin a variable, perhaps after a line that names Octave."""
    return _START.match(start) is not None


@dataclasses.dataclass(slots=True)
class _Record:
    """A variable's keywords, and where its text lies. The records of its parts follow it."""

    start: int
    end: int
    keys: dict[bytes, bytes]


def _records(path: Path, file: IO[bytes]) -> Iterator[_Record]:
    record, offset, last, keywords = None, 0, b"\n", 0
    for piece in pieces(path, file):
        for match in _KEYWORD.finditer(b"\n" + piece):
            if (keywords := keywords + 1) > 10 * MAX_ENTRIES:
                raise ValueError("it has too many variables")
            if match[1] == b"name":
                if record:
                    record.end = offset + match.start()
                    yield record
                record = _Record(offset + match.start(), 0, {})
            if record:
                record.keys.setdefault(match[1], match[2][:256])
        offset, last = offset + len(piece), piece[-1:]
    if record is None or last != b"\n":
        raise ValueError("it ends within a line")
    record.end = offset
    yield record


class _Reader:
    """Builds nodes from records, and reads their text from a second handle on the file."""

    def __init__(self, path: Path, file: IO[bytes]) -> None:
        self._path, self._file = path, file

    def _text(self, record: _Record, most: int) -> bytes:
        self._file.seek(record.start)
        return self._file.read(min(record.end - record.start, most + 1024))

    def _numbers(self, record: _Record, count: int) -> np.ndarray:
        """The numbers of a record, in the order in which they are written."""
        text = _COMMENT.sub(b"", self._text(record, _LONGEST_NUMBER * count))
        if b"ndims" in record.keys:
            text = text.partition(b"\n")[2]
        paired = b"complex" in record.keys[b"type"] and b"nnz" not in record.keys
        text = text.translate(bytes.maketrans(b"(),", b"   ")).replace(b"NA", b"NaN")
        values = np.loadtxt(io.BytesIO(text), ndmin=1).ravel() if text.strip() else np.empty(0)
        return values.view(complex) if paired else values

    def _array(self, record: _Record, kind: str, shape: tuple[int, ...]) -> np.ndarray:
        with damage(self._path, _KIND):
            if b"nnz" in record.keys:
                count, width = int(record.keys[b"nnz"]), 4 if "complex" in kind else 3
                given = self._numbers(record, 2 * min(count, math.prod(shape))).reshape(
                    count, width
                )
                values = given[:, 2] + 1j * given[:, 3] if width == 4 else given[:, 2]
                dense = np.zeros(shape, values.dtype)
                dense[tuple(given[:, :2].T.astype(np.uint64) - np.uint64(1))] = values
                return dense
            values = self._numbers(record, math.prod(shape))
            if "float" in kind:  # Nine digits name a float32, but are not its value.
                values = values.astype(np.complex64 if "complex" in kind else np.float32)
            if "diagonal" in kind:
                dense = np.zeros(shape, values.dtype)
                np.fill_diagonal(dense, values.reshape(min(shape)))
                return dense
            return values.reshape(shape, order="F" if b"ndims" in record.keys else "C")

    def _strings(self, record: _Record) -> np.ndarray:
        text = self._text(record, MAX_TEXT)
        rows = (text[m.end() : m.end() + int(m[1])] for m in _STRING.finditer(text))
        return np.array([row.decode(errors="replace") for row in rows] or [""])

    def _shape(self, record: _Record) -> tuple[int, ...]:
        keys = record.keys
        if b"ndims" in keys:
            sizes = _COMMENT.sub(b"", self._text(record, 0)).partition(b"\n")[0].split()
        else:
            sizes = [keys.get(b"rows", b"1"), keys.get(b"columns", b"1")]
        if min(shape := tuple(map(int, sizes))) < 0:
            raise ValueError(f"a variable has shape {shape}")
        return shape

    def named(self, record: _Record, rest: Iterator[_Record]) -> tuple[str, Node]:
        """A variable, whose parts are taken from the records that follow."""
        keys = record.keys
        name, kind = keys[b"name"].decode(), keys[b"type"].decode().removeprefix("global ")
        shape = self._shape(record)
        node: Node = unreadable(f"a {kind}")
        if kind == "cell":
            if math.prod(shape) > MAX_ENTRIES:
                raise InputError(
                    f"{self._path}: {name!r} passes the limit of {MAX_ENTRIES:,} cells"
                )
            entries = [self.named(next(rest), rest)[1] for _ in range(math.prod(shape))]
            node = Cells(shape, entries.__iter__)
        elif kind in _WITH_FIELDS:
            fields = dict(self.named(next(rest), rest) for _ in range(int(keys.get(b"length", 0))))
            node = fields if kind.endswith("struct") else node
        elif kind.endswith("string"):
            shape = (int(keys.get(b"elements", 1)), int(keys.get(b"length", 0)))
            node = Variable(shape, functools.partial(self._strings, record), TEXT)
        elif kind.endswith("range"):
            base, limit, step = self._numbers(record, 3).tolist()
            count = max(math.floor((limit - base) / step * (1 + 1e-15)) + 1, 0)
            node = Variable((1, count), lambda: base + step * np.arange(count)[None])
        elif kind.endswith(("matrix", "scalar", "bool")) and "permutation" not in kind:
            node = Variable(shape, functools.partial(self._array, record, kind, shape))
        return name, node


@contextlib.contextmanager
def octave_variables(path: Path) -> Iterator[Variables]:
    """The variables of a text file from Octave, packed or not."""
    with unpacked(path) as listed, unpacked(path) as file:
        with damage(path, _KIND):
            reader, records = _Reader(path, file), _records(path, listed)
            variables = flatten(dict(reader.named(record, records) for record in records))
        yield variables
