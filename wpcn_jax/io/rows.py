"""Text files and workbooks as rows of text, from the header down."""

import codecs
import contextlib
import csv
import dataclasses
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from .channels import LINKS, MAX_BYTES, MAX_GAINS, InputError, listing
from .names import Column, match_names

Row = tuple[int, list[str]]
"""A row's number, from 1, and its cells."""

_HEADER_WITHIN = 100
_DELIMITERS = (";", "\t", ",", "|", " ")
_NUMERIC = re.compile(r"[\s(+−.,-]*\d[\d\s.,eEij()+−-]*$")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


@dataclasses.dataclass(frozen=True)
class Header:
    """A row that may be the header, and the fields that it names."""

    line: int
    names: list[str]
    found: dict[str, list[Column]]

    @property
    def complete(self) -> bool:
        """Whether it names both links."""
        return all(link in self.found for link in LINKS)


@dataclasses.dataclass(frozen=True)
class Table:
    """A header and the rows below it, which can be read once.

    Attributes:
        place: the file, and the sheet if it has any.
        decimal: the decimal mark that goes with the delimiter.
        open_ended: the last row has no line end, as when a file is cut short.
    """

    place: str
    header: Header
    rows: Iterator[Row]
    decimal: str = "."
    open_ended: bool = False


def _best_header(rows: Iterable[Row], links: tuple[str, str]) -> Header:
    """The row that names most fields; if none names any, the first of the widest."""
    best, best_rank = Header(0, [], {}), (False, 0, 0)
    for line, cells in rows:
        # A header further down than the first data would hide the rows above it.
        if best.complete and any(map(_NUMERIC.match, cells)):
            break
        words = sum(any(map(str.isalpha, cell[:2])) for cell in cells)
        header = Header(line, cells, match_names(cells, *links) if words or line == 1 else {})
        rank = (header.complete, len(header.found), 0 if header.found else words)
        if rank > best_rank or not any(best.names):
            best, best_rank = header, rank
    return best


def _no_header(place: str, header: Header, links: tuple[str, str]) -> InputError:
    names = [name.strip() for name in header.names if name.strip()]
    if not names:
        return InputError(f"{place}: the file is empty")
    link, asked = next(
        pair for pair in zip(LINKS, links, strict=True) if pair[0] not in header.found
    )
    return InputError(
        f"{place}, row {header.line}: there is no column {asked!r}; the columns found are "
        f"{listing(names, 30)}. Head one {asked!r}, or name it with --{link}"
    )


def _survey(path: Path, encoding: str) -> tuple[int, bool]:
    """The number of lines, and whether the last one is left open. Raises if it is not text."""
    lines, last = 0, "\n"
    with open(path, encoding=encoding) as file:
        while block := file.read(2**22):
            if "\0" in block:
                raise InputError(f"{path}: this is not a text table, or it is damaged (NUL bytes)")
            lines, last = lines + block.count("\n"), block[-1]
    return lines, last != "\n"


def _decode(path: Path, encoding: str | None, notices: list[str]) -> tuple[str, bool]:
    """The file's encoding, and whether its last line is left open."""
    with open(path, "rb") as file:
        start = file.read(256)
    marked = next((name for mark, name in _MARKS if start.startswith(mark)), None)
    if encoding or marked:
        candidates = [str(marked or encoding)]
    elif max(odd := start[1::2].count(0), start[::2].count(0)) > len(start) / 3:
        candidates = ["utf-16-le" if odd > len(start) / 3 else "utf-16-be"]
    else:
        candidates = ["utf-8", "cp1252", "latin-1"]
    for candidate in candidates:
        try:
            lines, open_ended = _survey(path, candidate)
        except LookupError:
            raise InputError(f"{path}: there is no text encoding {candidate!r}") from None
        except UnicodeError:
            continue
        if lines > MAX_GAINS + _HEADER_WITHIN:
            raise InputError(f"{path}: {lines:,} rows pass the limit of {MAX_GAINS:,}; split it")
        if candidate != candidates[0]:
            notices.append(
                f"not UTF-8, so read as {candidate}; if names look wrong, set --encoding"
            )
        return candidate, open_ended
    raise InputError(f"{path}: not valid {candidates[0]} text; it is truncated or damaged")


def _split(path: Path, file: IO[str], delimiter: str, skip: int = 0) -> Iterator[Row]:
    """The rows after the first ``skip`` lines."""
    file.seek(0)
    lines: Iterator[str] = itertools.islice(file, skip, None)
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = skip
    try:
        for cells in reader:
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


def _single_lines(file: IO[str], delimiter: str) -> Iterator[Row]:
    """The first lines, each split alone, so that a quote in a title cannot hide the header."""
    file.seek(0)
    for number, line in enumerate(itertools.islice(file, _HEADER_WITHIN), start=1):
        # numpy.savetxt writes its header as a comment.
        text = line.lstrip("#").strip() if delimiter == " " else line.lstrip("#")
        with contextlib.suppress(csv.Error):
            yield number, next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])


@contextlib.contextmanager
def text_table(
    path: Path, links: tuple[str, str], encoding: str | None, notices: list[str]
) -> Iterator[Table]:
    """A delimited text file. Its delimiter is the one under which a row names both links."""
    encoding, open_ended = _decode(path, encoding, notices)
    with open(path, encoding=encoding) as file:
        headers = {mark: _best_header(_single_lines(file, mark), links) for mark in _DELIMITERS}

        def rank(mark: str) -> tuple[bool, bool, int, int]:
            # Spaces come last, since they split any title into words.
            header = headers[mark]
            real = mark != " " and (header.complete or len(header.names) > 1)
            return header.complete, real, len(header.found), len(header.names)

        delimiter = max(_DELIMITERS, key=rank)
        header = headers[delimiter]
        if not header.complete:
            raise _no_header(str(path), header, links)
        decimal = "," if delimiter == ";" and len(header.names) > 1 else "."
        rows = _split(path, file, delimiter, header.line)
        yield Table(str(path), header, rows, decimal, open_ended)


@contextlib.contextmanager
def damage(path: Path, kind: str) -> Iterator[None]:
    """Report a format library's failure, which can be of any type, as a bad file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(
            f"{path}: cannot be read as {kind}; it is truncated, damaged or of another format "
            f"({detail})"
        ) from error


def _sheet_rows(path: Path, sheet: Any, first: int, width: int = 0) -> Iterator[Row]:
    # The extent that a workbook declares is often wrong, and would hide rows.
    sheet.reset_dimensions()
    with damage(path, "an Excel workbook"):
        for line, row in enumerate(sheet.iter_rows(min_row=first, values_only=True), start=first):
            cells = ["" if cell is None else str(cell) for cell in row[: width or None]]
            yield line, cells + [""] * (width - len(cells))


@contextlib.contextmanager
def sheet_table(path: Path, links: tuple[str, str], sheet: str | None) -> Iterator[Table]:
    """The sheet of an ``.xlsx`` workbook that is named, or the only one with channels."""
    import openpyxl

    with damage(path, "an Excel workbook"), warnings.catch_warnings(action="ignore"):
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise InputError(f"{path}: unpacked, it passes the limit of {MAX_BYTES >> 30} GiB")
        book = openpyxl.load_workbook(path, read_only=True, data_only=True)
    with contextlib.closing(book):
        titles = [page.title for page in book.worksheets]
        if sheet is not None and sheet not in titles:
            raise InputError(f"{path}: there is no sheet {sheet!r}; it has {listing(titles)}")
        headers = {
            title: _best_header(
                itertools.islice(_sheet_rows(path, book[title], 1), _HEADER_WITHIN), links
            )
            for title in (titles if sheet is None else [sheet])
        }
        usable = [title for title, header in headers.items() if header.complete]
        if len(usable) > 1:
            raise InputError(f"{path}: sheets {listing(usable)} hold channels; pick with --sheet")
        title = max(
            headers, key=lambda t: (t in usable, len(headers[t].found), headers[t].line > 0)
        )
        place, header = f"{path}, sheet {title!r}", headers[title]
        if not usable:
            raise _no_header(place, header, links)
        yield Table(
            place, header, _sheet_rows(path, book[title], header.line + 1, len(header.names))
        )
