"""Regular runs of a large text table, split and converted by pandas' parser.

It accepts only what reading cell by cell would read to the same values, and declines the rest.
So every message comes from one place, whatever the size of the file.
"""

import io
import re
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from .rows import WHOLE_DIGITS, Block, Kind

_WORTH_IMPORTING = 300_000
"""Cells below which importing pandas takes longer than reading them one by one."""
_STORED: dict[Kind | None, Any] = {"whole": f"S{WHOLE_DIGITS + 1}", "text": object, None: "S1"}


def is_worthwhile(cells: int) -> bool:
    """Whether a table of this size is read sooner in bulk."""
    return cells > _WORTH_IMPORTING or "pandas" in sys.modules


def _whole_numbers(cells: np.ndarray) -> np.ndarray | None:
    """Byte strings as int64, if each is spelt as ``str`` spells it, so that ``07`` stays a name."""
    places = np.ascontiguousarray(cells).view(np.uint8).reshape(len(cells), -1).T
    if not places[0].all() or ((places[0] == ord("0")) & (places[1] > 0)).any():
        return None
    values = np.zeros(len(cells), np.int64)
    for octets in map(np.ascontiguousarray, places):
        if not (within := octets > 0).any():
            return values
        digits = (octets - np.uint8(ord("0"))) * within
        if digits.max() > 9:
            return None
        values *= within * np.uint8(9) + np.uint8(1)
        values += digits
    return None


def _has_padding(octets: np.ndarray) -> bool:
    """Whether white space ever comes first or twice in a row, which takes longer to split."""
    white = octets <= ord(" ")
    return bool(white[0] or (white[1:] & white[:-1]).any())


def read_bulk(
    text: str, after: int, kinds: Mapping[int, Kind], width: int, delimiter: str, decimal: str
) -> Block | None:
    """The columns of ``kinds``, from text that follows line ``after``.

    Args:
        width: the cells that a row must have; any more must be empty or among ``kinds``.
    """
    import pandas

    # Older releases take a point for a decimal comma, and none tells spaces from tabs.
    if (decimal == "," and "." in text and re.search(r"\.\d", text)) or (
        delimiter == " " and "\t" in text
    ):
        return None
    if decimal == delimiter or not text.endswith("\n"):
        return None
    data = text.encode(errors="replace")
    octets = np.frombuffer(data, np.uint8)
    aligned = delimiter == " " and _has_padding(octets)
    exact_by_default = tuple(map(int, pandas.__version__.split(".")[:2])) >= (3, 1)
    numeric = {n: kind for n, kind in kinds.items() if kind.startswith("number")}
    dtypes = {n: _STORED[kinds.get(n)] for n in range(width) if n not in numeric}
    dtypes |= {n: object for n in kinds if n >= width}
    try:
        frame = pandas.read_csv(
            io.BytesIO(data),
            sep=r"\s+" if aligned else delimiter,
            decimal=decimal,
            header=None,
            skipinitialspace=delimiter != " " and " " in text,
            dtype=dtypes,
            keep_default_na=False,
            na_values={
                n: [""] if "empty" in kind else ["nan", "NaN"] for n, kind in numeric.items()
            },
            low_memory=False,
            **({} if exact_by_default else {"float_precision": "round_trip"}),
        )
    except (ValueError, OverflowError):
        return None
    rows, found = frame.shape
    filled = np.arange(np.count_nonzero(ends := octets == ord("\n")))
    if rows < len(filled):
        filled = filled[np.diff(np.flatnonzero(ends), prepend=-1) > 1]
    if rows != len(filled) or found < width:
        return None
    wanted = {*kinds, *range(width - 1, found)}
    # pandas 2 holds byte strings as objects.
    cells = {n: frame[n].to_numpy(dtypes.get(n)) for n in wanted if n < found}

    def given(n: int) -> np.ndarray:
        column = cells[n]
        if column.dtype.kind in "SO":
            return column != ("" if column.dtype == object else b"")
        return ~np.isnan(column) if kinds.get(n) == "number or empty" else np.array(True)

    # pandas pads a short row. There is none if the delimiters add up, or the last cells are there.
    counted = '"' not in text and np.count_nonzero(octets == ord(delimiter)) == rows * (found - 1)
    if not ((counted and not aligned) or given(width - 1).all()):
        return None
    if any(given(n).any() for n in range(width, found) if n not in kinds):
        return None
    columns: dict[int, Any] = {}
    for n, kind in kinds.items():
        column = cells[n] if n < found else np.full(rows, "", object)
        if kind == "text":
            columns[n] = column.tolist()
        elif kind == "whole":
            columns[n] = _whole_numbers(column)
        else:
            columns[n] = column.astype(float, copy=False) if column.dtype.kind in "fi" else None
        if columns[n] is None:
            return None
    return Block((after + 1 + filled).astype(np.int32), columns)
