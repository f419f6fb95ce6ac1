"""What a file of arrays holds, in one form for every format. Nothing is read until it is needed."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from .channels import InputError, check_size

MAX_ENTRIES = 1_000_000
"""Of a cell array or a struct array, which is read an entry at a time."""
MAX_VARIABLES = 100_000
"""Of a file, with the fields of its structs. Links or packing can put endlessly many in little."""
MAX_TEXT = 2**26
"""Bytes of a variable that holds names or metadata."""
_MAX_DEPTH = 32
_LONGEST_NAME = 32
"""Characters for each entry, when a cell array of text has as many entries as it may."""


@dataclasses.dataclass(frozen=True)
class Variable:
    """An array that is read only once its shape has been checked.

    Attributes:
        other: what it is, in words, if it does not hold numbers.
        lengths: of the entries that its rows were gathered from; shorter ones are padded with NaN.
    """

    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]
    other: str = ""
    lengths: np.ndarray | None = None
    itemsize: int = 8


@dataclasses.dataclass(frozen=True)
class Cells:
    """A cell array or a struct array, whose entries come column by column."""

    shape: tuple[int, ...]
    entries: Callable[[], Iterator["Node"]]


Node = Variable | Cells | dict[str, "Node"]
Variables = dict[str, Variable | Cells]
"""A field of a struct is named ``struct.field``."""
TEXT = "text"


def held(array: np.ndarray) -> Variable:
    """An array that is already in memory, or mapped."""
    return Variable(array.shape, lambda: array, described(array.dtype))


def described(dtype: np.dtype) -> str:
    """``Variable.other`` for an array of this type."""
    return "" if dtype.kind in "biufc" else TEXT if dtype.kind in "US" else f"of type {dtype}"


def unreadable(what: str) -> Variable:
    """Something that can be listed but not read."""
    return Variable((1, 1), lambda: np.empty((0, 0)), what)


def matlab_object(name: str) -> Variable:
    """An instance of a MATLAB class, whose layout is not published."""
    return unreadable(
        "a MATLAB table" if name.endswith("table") else f"a MATLAB {name[:40]} object"
    )


def _opened(node: Node) -> Node:
    """The one entry of a cell array or a struct array that has no other."""
    if isinstance(node, Cells) and math.prod(node.shape) == 1:
        return next(node.entries(), node)
    return node


def first_entry(node: Node) -> Node | None:
    """That of a cell array or a struct array; anything else is its own."""
    return next(map(_opened, node.entries()), None) if isinstance(node, Cells) else node


def _field(cells: Cells, name: str) -> Iterator[Node]:
    for entry in map(_opened, cells.entries()):
        yield entry[name] if isinstance(entry, dict) and name in entry else unreadable("missing")


def flatten(node: Node, name: str = "", depth: int = 0) -> Variables:
    """The arrays within a node. Structs are opened, and so is a cell array of one entry."""
    if depth > _MAX_DEPTH:
        return {name: unreadable("nested too deeply")}
    if isinstance(node, Cells):
        first = next(node.entries(), None)
        if first is not None and math.prod(node.shape) == 1:
            return flatten(first, name, depth + 1)
        if first is not None and isinstance(first := _opened(first), dict):
            cells = node
            node = {key: Cells(cells.shape, functools.partial(_field, cells, key)) for key in first}
    if not isinstance(node, dict):
        return {name: node}
    variables: Variables = {}
    for key, child in node.items():
        variables |= flatten(child, f"{name}.{key}" if name else key, depth + 1)
        if len(variables) > MAX_VARIABLES:
            raise ValueError(f"it has more than {MAX_VARIABLES:,} variables")
    return variables


def gathered(place: str, node: Variable | Cells, most: int = MAX_ENTRIES) -> Variable:
    """A cell array as a matrix with a row for each entry, or as strings."""
    if isinstance(node, Variable):
        return node
    count = math.prod(node.shape)
    if count > most:
        raise InputError(
            f"{place}: {count:,} entries pass the limit of {most:,}; save a matrix instead"
        )
    rows, widest, kind = [], 0, None
    for number, entry in enumerate(map(_opened, node.entries()), start=1):
        if not isinstance(entry, Variable):
            return unreadable(f"a cell array whose entry {number} is a struct or a cell array")
        size, kind = math.prod(entry.shape), entry.other if kind is None else kind
        if entry.other != kind or kind not in ("", TEXT):
            return unreadable(f"a cell array whose entry {number} is {entry.other or 'numeric'}")
        one_row = max(entry.shape[:1], default=1) <= 1
        if not (one_row if kind else 0 < size == max(entry.shape, default=1)):
            return unreadable(f"a cell array whose entry {number} has shape {entry.shape}")
        widest = max(widest, size)
        if not kind:
            check_size(place, count, widest)
        elif count * widest > most * _LONGEST_NAME:
            return unreadable("too much text")
        rows.append(entry.read().ravel())
    if kind == TEXT:
        return held(np.array(["".join(row.astype(str)) for row in rows]))
    if len(rows) != count or not rows:
        return unreadable("a cell array that lacks entries")
    values, lengths = np.concatenate(rows), np.array([len(row) for row in rows])
    if count != max(node.shape):
        if widest > 1:
            return unreadable(f"a cell array of shape {node.shape} whose entries are vectors")
        return held(values.reshape(node.shape, order="F"))
    matrix = np.full((count, widest), np.nan, np.result_type(values, float))
    matrix[np.arange(widest) < lengths[:, None]] = values
    return dataclasses.replace(held(matrix), lengths=lengths)
