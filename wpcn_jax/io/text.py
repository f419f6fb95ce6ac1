"""Delimited text files as tables."""

import codecs
import contextlib
import csv
import functools
import io
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

import numpy as np

from .channels import MAX_GAINS, InputError
from .headers import bare_matrix, best_header, no_header, whole_header
from .names import Wanted
from .rows import HEAD_ROWS, Block, Bulk, Row, TableHeader, TableSource
from .streams import first_bytes, pieces, unpacked

_DELIMITERS = (";", "\t", ",", "|", " ")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_FIRST_BATCH = 2**15
"""Characters that are always read cell by cell, to learn what the columns hold.

Without pandas every batch is this small, since rows of strings are fastest within the cache.
"""
_BATCH = 2**22
"""Enough to hide the cost of a call to pandas; an irregular row slows only its own batch."""
WHOLE_CHARACTERS = 2**23
"""Of a file that is held whole, once for each delimiter."""
_BATCH_PER_COLUMN = 2**11
"""Each column of each batch has a fixed cost, so a very wide table gets about 100 rows a batch."""


def _survey(path: Path, encoding: str) -> tuple[int, bool]:
    """The number of lines, and whether the last one is left open. Raises if it is not text."""
    lines, last = 0, "\n"
    with unpacked(path) as stream, io.TextIOWrapper(stream, encoding, newline="") as file:
        for piece in pieces(path, file):
            if "\0" in piece:
                raise InputError(f"{path}: this is not a text table, or it is damaged (NUL bytes)")
            # Several times faster than ``str.count``.
            octets = np.frombuffer(piece.encode(errors="replace"), np.uint8)
            lines += int(np.count_nonzero(octets == ord("\n"))) or piece.count("\r")
            last = piece[-1]
            if lines > MAX_GAINS + HEAD_ROWS:
                raise InputError(f"{path}: its rows pass the limit of {MAX_GAINS:,}; split it")
    return lines, last not in "\r\n"


def _decode(path: Path, encoding: str | None, notices: list[str]) -> tuple[str, int, bool]:
    """The file's encoding, and its ``_survey``."""
    start = first_bytes(path)[:256]
    marked = next((name for mark, name in _MARKS if start.startswith(mark)), None)
    if encoding or marked:
        candidates = [str(marked or encoding)]
    elif max(odd := start[1::2].count(0), start[::2].count(0)) > len(start) / 3:
        candidates = ["utf-16-le" if odd > len(start) / 3 else "utf-16-be"]
    else:
        candidates = ["utf-8", "cp1252", "latin-1"]
    for candidate in candidates:
        try:
            survey = _survey(path, candidate)
        except LookupError:
            raise InputError(f"{path}: there is no text encoding {candidate!r}") from None
        except UnicodeError:
            continue
        if candidate != candidates[0]:
            notices.append(
                f"not UTF-8, so read as {candidate}; if names look wrong, set --encoding"
            )
        return candidate, *survey
    raise InputError(f"{path}: not valid {candidates[0]} text; it is truncated or damaged")


def _split(path: Path, lines: Iterable[str], delimiter: str, skip: int, end: int) -> Iterator[Row]:
    """The rows that begin after line ``skip``, up to line ``end``."""
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = skip
    try:
        while line < end:
            cells = next(reader)
            if reader.line_num + skip > line + 1 and _swallows_rows(cells, delimiter):
                raise csv.Error("a quotation mark is never closed")
            line = reader.line_num + skip
            yield line, cells
    except csv.Error as error:
        raise InputError(f"{path}, row {line + 1}: {error}") from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a quoted cell that spans lines holds what looks like whole rows of the table."""
    inner = (line for cell in cells for line in cell.splitlines()[1:])
    return any(
        line.count(delimiter) >= max(len(cells) - 1, 1) and any(map(str.isdigit, line))
        for line in inner
    )


def _batches(
    path: Path, file: IO[str], header: TableHeader, delimiter: str, bulk: Bulk | None
) -> Iterator[list[Row] | Block]:
    file.seek(0)
    line = sum(1 for _ in itertools.islice(file, header.last))
    size = _FIRST_BATCH
    while text := file.read(size) + file.readline():
        if bulk and size > _FIRST_BATCH and (block := bulk(text, line)):
            line = int(block.lines[-1]) + len(text) - len(text.rstrip("\n")) - 1
            yield block
            continue
        # A quoted cell may run on past the batch, so the reader may draw on the file.
        end = line + text.count("\n") + (not text.endswith("\n"))
        rows = list(_split(path, itertools.chain(io.StringIO(text), file), delimiter, line, end))
        line = rows[-1][0]
        size = max(_BATCH if bulk else _FIRST_BATCH, _BATCH_PER_COLUMN * len(header.names))
        yield rows


def _single_lines(path: Path, lines: list[str], delimiter: str) -> list[Row]:
    """Each line split alone, so that a quote in a title cannot hide the header."""
    rows: list[Row] = []
    for skip, line in enumerate(lines):
        with contextlib.suppress(InputError):
            rows += _split(path, [line], delimiter, skip, skip + 1)
    return rows


def whole_text(
    path: Path, encoding: str | None, most_rows: int, notices: list[str]
) -> dict[str, list[Row]] | None:
    """Every row of a short file, as each delimiter would split it; ``None`` if it is too long."""
    encoding, count, open_ended = _decode(path, encoding, notices)
    with unpacked(path) as stream, io.TextIOWrapper(stream, encoding) as file:
        text = file.read(WHOLE_CHARACTERS)
        if count > most_rows or file.read(1):
            return None
    if open_ended:
        notices.append(f"row {count + 1} has no line end; check that it is not truncated")
    lines = text.split("\n")

    def rows(mark: str) -> list[Row]:
        # A quoted cell may span lines, unless the quote is a title's and is never closed.
        with contextlib.suppress(InputError):
            whole = list(_split(path, (f"{x}\n" for x in lines), mark, 0, len(lines)))
            if len(whole) == len(lines) or text.count('"') % 2 == 0:
                return whole
        if len(single := _single_lines(path, lines, mark)) < len(lines):
            raise InputError(f"{path}: a row cannot be split into cells")
        return single

    return {mark: rows(mark) for mark in _DELIMITERS if mark in text}


@contextlib.contextmanager
def text_table(
    path: Path, wanted: Wanted, encoding: str | None, sure: bool, notices: list[str]
) -> Iterator[TableSource]:
    """A delimited text file. Its delimiter is the one under which a row names both links."""
    encoding, count, open_ended = _decode(path, encoding, notices)
    with unpacked(path) as stream, io.TextIOWrapper(stream, encoding) as file:
        start = file.read(_BATCH) + file.readline()
        lines = start.split("\n", HEAD_ROWS)[:HEAD_ROWS]
        heads = {mark: _single_lines(path, lines, mark) for mark in _DELIMITERS}
        headers = {mark: best_header(heads[mark], wanted, mark) for mark in _DELIMITERS}

        def rank(mark: str) -> tuple[bool, bool, int, int]:
            # Spaces come last, since they split any title into words.
            header = headers[mark]
            real = mark != " " and (header.complete or len(header.names) > 1)
            return header.complete, real, len(header.found), len(header.names)

        delimiter = max(_DELIMITERS, key=rank)
        header, head = headers[delimiter], heads[delimiter]
        if header.complete:
            header = whole_header(str(path), header, head, wanted, delimiter, notices)
        else:
            bare = {mark: bare_matrix(heads[mark], mark, True, []) for mark in _DELIMITERS}
            widths = {mark: len(x.found["downlink"]) for mark, x in bare.items() if x}
            delimiter = max(widths, key=widths.__getitem__, default=delimiter)
            matrix = bare_matrix(heads[delimiter], delimiter, sure, notices)
            if matrix is None or header.found:
                raise no_header(str(path), header, head, wanted)
            header = matrix
        batches = functools.partial(_batches, path, file, header, delimiter)
        yield TableSource(str(path), header, batches, delimiter, count, open_ended)
