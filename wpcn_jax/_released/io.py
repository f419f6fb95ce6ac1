"""What the first release had in ``wpcn_jax.io``."""

import contextlib
import functools
import itertools
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..io import arrays, hdf5, labels, sheets, streams, text, writing
from ..io.channels import Channels, InputError
from ..io.mat5 import mat5_variables
from ..io.names import Column, Wanted
from ..io.names import match_names as match_wanted
from ..io.numpy_files import npy_array
from ..io.octave import is_octave_text, octave_variables
from ..io.rows import Row, TableHeader, TableSource
from ..io.unnamed import unnamed_variables
from ..io.variables import Cells, Variable, Variables, gathered

Links = tuple[str, str]


def npy_variables(path: Path, links: Links, sure: bool, notices: list[str]) -> Variables:
    second = npy_array(Path(links[1])) if links[1].lower().endswith(".npy") else None
    found = unnamed_variables(path, npy_array(path), links, second, sure, notices)
    if second is None:
        return found
    # The second file's array is named after that file, as ``read_arrays`` is asked for it.
    renamed = {"uplink": links[1], "uplink_db": f"{links[1]}_db"}
    return {renamed.get(name, name): x for name, x in found.items()}


def read_arrays(
    source: str,
    variables: Variables,
    links: Links,
    *,
    users_in: str | None,
    matlab: bool,
    ignore: Collection[str],
    notices: list[str],
) -> Channels:
    options: dict[str, Any] = {"source": source, "users_in": users_in, "ignore": ignore}
    return arrays.read_arrays(variables, matlab, notices, wanted=Wanted(links), **options)


@contextlib.contextmanager
def mat_variables(path: Path) -> Iterator[dict[str, Variable]]:
    def lazy(name: str, node: Variable | Cells) -> Variable:
        if isinstance(node, Variable):
            return node
        return Variable(node.shape, lambda: gathered(f"{path}, array {name!r}", node).read())

    with contextlib.ExitStack() as stack:
        if hdf5.is_hdf5(path):
            found, _ = stack.enter_context(hdf5.hdf5_variables(path, []))
        else:
            octave = is_octave_text(streams.first_bytes(path))
            found = stack.enter_context((octave_variables if octave else mat5_variables)(path))
        yield {name: lazy(name, node) for name, node in found.items()}


def match_names(names: Sequence[str], downlink: str, uplink: str) -> dict[str, list[Column]]:
    return match_wanted(names, Wanted((downlink, uplink)))


class Labels:
    def __init__(self, place: str, column: Column) -> None:
        self._labels = labels.Labels(place, column)
        self._lines: list[np.ndarray] = []

    def add(self, cells: Sequence[str], lines: Sequence[int]) -> None:
        self._lines.append(np.asarray(lines))
        self._labels.add(list(cells), self._lines[-1])

    def finish(self) -> tuple[list[str], np.ndarray]:
        index = self._labels.finish(
            np.concatenate(self._lines), sparse=False, sort=True, notices=[]
        )
        if index is None:
            raise InputError("a label is empty")
        return index.labels, index.codes


class Header(TableHeader):
    def __init__(self, line: int, names: list[str], found: dict[str, list[Column]]) -> None:
        super().__init__(line, line, names, found)


class Table(TableSource):
    rows: Iterator[Row] = iter(())
    decimal: str = "."

    def __init__(
        self,
        place: str,
        header: TableHeader,
        rows: Iterator[Row],
        decimal: str = ".",
        open_ended: bool = False,
    ) -> None:
        held = functools.cache(lambda: list(rows))  # Today's readers start from the top again.
        delimiter = ";" if decimal == "," else ","
        super().__init__(place, header, lambda _: iter([held()]), delimiter, 0, open_ended)
        vars(self).update(rows=rows, decimal=decimal)


def _with_rows(table: TableSource) -> Table:
    if not table.header.complete:
        raise InputError(f"{table.place}: no row names both links")
    cells: Any = itertools.chain.from_iterable(table.batches(None))
    comma = table.delimiter == ";" and len(table.header.names) > 1
    return Table(table.place, table.header, cells, "," if comma else ".", table.open_ended)


@contextlib.contextmanager
def text_table(
    path: Path, links: Links, encoding: str | None, notices: list[str]
) -> Iterator[Table]:
    with text.text_table(path, Wanted(links), encoding, False, notices) as table:
        yield _with_rows(table)


@contextlib.contextmanager
def sheet_table(path: Path, links: Links, sheet: str | None) -> Iterator[Table]:
    with sheets.sheet_table(path, Wanted(links), sheet, False, []) as table:
        yield _with_rows(table)


def as_text(label: str) -> str:
    return "'" * writing.needs_mark(label) + label


def from_text(cell: str) -> str:
    return writing.from_cell(cell, inner_marks=False)


ADAPTERS: dict[str, dict[str, Any]] = {
    "arrays": {"npy_variables": npy_variables, "read_arrays": read_arrays},
    "cells": {"Labels": Labels},
    "containers": {"Variable": Variable, "mat_variables": mat_variables, "npy_array": npy_array},
    "names": {"match_names": match_names},
    "rows": {
        "Header": Header,
        "Table": Table,
        "damage": streams.damage,
        "sheet_table": sheet_table,
        "text_table": text_table,
    },
    "writing": {"as_text": as_text, "from_text": from_text},
}
