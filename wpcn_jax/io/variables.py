"""What a file of arrays holds, in one form for every format. Nothing is read until it is needed."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from .channels import MAX_GAINS, InputError, check_size

MAX_ENTRIES = 1_000_000
"""Of a cell array or a struct array, and of a file's variables. Each costs a Python object."""
MAX_TEXT = 2**26
"""Bytes of a variable that holds names or metadata."""
_MAX_DEPTH = 32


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


def _field(cells: Cells, name: str) -> Iterator[Node]:
    for entry in cells.entries():
        yield entry[name] if isinstance(entry, dict) and name in entry else unreadable("missing")


def flatten(node: Node, name: str = "", depth: int = 0) -> Variables:
    """The arrays within a node. Structs are opened, and so is a cell array of one entry."""
    if depth > _MAX_DEPTH:
        return {name: unreadable("nested too deeply")}
    if isinstance(node, Cells):
        first = next(node.entries(), None)
        if first is not None and math.prod(node.shape) == 1:
            return flatten(first, name, depth + 1)
        if isinstance(first, dict):
            cells = node
            node = {key: Cells(cells.shape, functools.partial(_field, cells, key)) for key in first}
    if not isinstance(node, dict):
        return {name: node}
    variables: Variables = {}
    for key, child in node.items():
        variables |= flatten(child, f"{name}.{key}" if name else key, depth + 1)
        if len(variables) > MAX_ENTRIES:
            raise ValueError(f"it has more than {MAX_ENTRIES:,} variables")
    return variables


def gathered(place: str, node: Variable | Cells) -> Variable:
    """A cell array as a matrix with a row for each entry, or as strings."""
    if isinstance(node, Variable):
        return node
    count = math.prod(node.shape)
    if count > MAX_ENTRIES:
        raise InputError(
            f"{place}: {count:,} entries pass the limit of {MAX_ENTRIES:,}; save a matrix instead"
        )
    rows, widest, kind = [], 0, None
    for number, entry in enumerate(node.entries(), start=1):
        if not isinstance(entry, Variable):
            return unreadable(f"a cell array whose entry {number} is a struct or a cell array")
        size, kind = math.prod(entry.shape), entry.other if kind is None else kind
        if entry.other != kind or kind not in ("", TEXT):
            return unreadable(f"a cell array whose entry {number} is {entry.other or 'numeric'}")
        if not kind and (size == 0 or size != max(entry.shape, default=1)):
            return unreadable(f"a cell array whose entry {number} has shape {entry.shape}")
        widest = max(widest, size)
        if count * widest > MAX_GAINS:
            check_size(place, count, widest)
        rows.append(entry.read().ravel())
    if kind == TEXT:
        texts = ["".join(row.astype(str)) for row in rows]
        long = count * max(map(len, texts)) > MAX_TEXT // 4
        return unreadable("too much text") if long else held(np.array(texts))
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
