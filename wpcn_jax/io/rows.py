"""What text files and workbooks have in common: rows of cells below a header."""

import dataclasses
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from .._core.field_names import LINKS
from .._released import former_names
from .channels import InputError
from .names import Column

Row = tuple[int, list[str]]
"""A row's number, from 1, and its cells."""

Kind = Literal["number", "number or empty", "whole", "text"]
"""What a column is expected to hold."""

WHOLE_DIGITS = 18
"""The longest whole number that is sure to fit in an int64."""

HEAD_ROWS = 100
"""The header is looked for in this many rows."""

_MARKED = re.compile(r"\s*(?:%|//|#(?!N/A|[A-Z/0]+[!?]|#{3,}\s*$))")
"""A comment's mark. A spreadsheet writes a failed cell as ``#N/A``, ``#DIV/0!`` or ``####``."""
_NUMBERED = re.compile(r"\s*# ?\d+\s*$")
_TAGGED = re.compile(r"\s*[#%](?:[^\s#%]| \d+\s*$)")


class Block(NamedTuple):
    """Rows by column: text, or an array of what the column's ``Kind`` promised."""

    lines: np.ndarray
    columns: Mapping[int, Any]


Bulk = Callable[[str, int], Block | None]
"""Splits text that follows a given line in one go, or declines if anything in it is irregular."""


@dataclasses.dataclass(frozen=True)
class TableHeader:
    """The columns' names, and the fields that they give.

    Attributes:
        line: the row that holds the names.
        last: the last row before the data.
        users: the name of each ``Column.user``, where a second header row gives them.
    """

    line: int
    last: int
    names: list[str]
    found: dict[str, list[Column]]
    users: list[str] | None = None

    @property
    def complete(self) -> bool:
        """Whether it names both links."""
        return all(link in self.found for link in LINKS)

    @property
    def margin(self) -> int:
        """The number of unnamed columns at the left."""
        return next((n for n, name in enumerate(self.names) if name.strip()), 0)


@dataclasses.dataclass(frozen=True)
class TableSource:
    """A header and the rows below it.

    Attributes:
        place: the file, and the sheet if it has any.
        batches: reads the rows from the top, giving text to a ``Bulk`` if there is one.
        delimiter: empty for a sheet.
        lines: how many a text file has.
        open_ended: the last row has no line end, as when a file is cut short.
    """

    place: str
    header: TableHeader
    batches: Callable[[Bulk | None], Iterator[list[Row] | Block]]
    delimiter: str = ""
    lines: int = 0
    open_ended: bool = False


def is_blank(cells: Sequence[str]) -> bool:
    """Whether a row holds nothing."""
    return not (cells and cells[0].strip()) and not "".join(cells).strip()


def is_marked(cell: str) -> bool:
    """Whether a cell begins as a comment does."""
    return _MARKED.match(cell) is not None


def notice_rows(what: str, rows: Iterable[Row], notices: list[str]) -> None:
    """Name the rows that are left out, unless they have no digit and so cannot be data."""
    lines = [line for line, cells in rows if re.search(r"\d", "".join(cells))]
    if lines:
        notices.append(f"{what}: {rows_listing(lines)}")


def rows_listing(lines: Sequence[int], most: int = 5) -> str:
    """The first few row numbers."""
    shown = ", ".join(f"row {line}" for line in lines[:most])
    return shown + (f" and {len(lines) - most:,} more" if len(lines) > most else "")


class Body:
    """Turns a table's rows into blocks, without its empty rows and comments."""

    def __init__(self, table: TableSource, notices: list[str]) -> None:
        self._table, self._notices = table, notices
        names = table.header.names
        self._reach = table.header.margin + 1
        self.width = max(n for n, name in enumerate(names, start=1) if name.strip())
        self._labels = self._labels_with_a_mark()

    def _first(self, cells: list[str]) -> str:
        return next(filter(str.strip, cells[: self._reach]), "")

    def _labels_with_a_mark(self) -> re.Pattern[str] | None:
        """``#2`` is a comment among rows 1 and 3, but a name beside ``#1`` or ``relay``."""
        rows: Iterable[Any] = itertools.chain.from_iterable(self._table.batches(None))
        for _, cells in rows:
            if not is_blank(cells) and not is_marked(first := self._first(cells)):
                return None if re.match(r"[\s(+−.,-]*\d", first) else _NUMBERED
        return _TAGGED

    def is_comment(self, first: str) -> bool:
        """Whether a row that begins with this cell is switched off."""
        return is_marked(first) and not (self._labels and self._labels.match(first))

    def blocks(self, bulk: Bulk | None) -> Iterator[Block]:
        """Every row of data, once."""
        full, comments = len(self._table.header.names), []
        for batch in self._table.batches(bulk):
            if isinstance(batch, Block):
                yield batch
                continue
            lines, rows = [], []
            for line, cells in batch:
                if not (first := cells[0] if cells else "").strip():
                    if is_blank(cells):
                        continue
                    first = self._first(cells)
                if first.lstrip()[:1] in "#%/" and (
                    self.is_comment(first) or (is_marked(first) and is_blank(cells[self._reach :]))
                ):
                    comments += [line] * bool(re.search(r"\d", "".join(cells)))
                    continue
                lines.append(line)
                rows.append(cells if len(cells) == full else self._fitted(line, cells))
            if rows:
                yield Block(np.array(lines, np.int32), dict(enumerate(zip(*rows, strict=True))))
        if comments:
            self._notices.append(f"skipped as comments: {rows_listing(comments)}")

    def _fitted(self, line: int, cells: list[str]) -> list[str]:
        full = len(self._table.header.names)
        if len(cells) >= self.width and is_blank(cells[full:]):
            return (cells + [""] * full)[:full]
        cause = (
            "a cell is missing, or the file is truncated"
            if len(cells) < self.width
            else "a decimal comma or a name may need quotes"
        )
        model = "the header" if self._table.header.complete else "the first row"
        raise InputError(
            f"{self._table.place}, row {line}: {model} has {self.width} cells but this row has "
            f"{len(cells)}; {cause}"
        )


__getattr__ = former_names(__name__, "Header", "Table", "damage", "sheet_table", "text_table")
