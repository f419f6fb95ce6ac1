"""Sheets of ``.xlsx`` workbooks as tables."""

import contextlib
import dataclasses
import functools
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from decimal import Decimal
from pathlib import Path
from typing import IO, Any

from .._core.field_names import LINKS
from .cells import UNCOMPUTED, refuse_uncomputed
from .channels import MAX_BYTES, InputError, listing
from .headers import bare_matrix, best_header, no_header, whole_header
from .names import Wanted
from .rows import HEAD_ROWS, Block, Bulk, Row, TableHeader, TableSource, is_blank, rows_listing
from .streams import damage, too_large

_KIND = "an Excel workbook"
_MOST_ROWS = 2**20
"""The format's own limit."""
_BATCH_CELLS = 2**16
"""Text is held for this many cells at a time; as Python strings it is ten times its size."""
_PACKING_OVERHEAD = 1024
"""Bytes by which packing can lengthen a tiny part, with room to spare."""
_FEATURES = re.compile(
    rb"<(?:\w+:)?(?:"
    rb'mergeCell [^<>]*?ref="(?P<merged>[A-Z]+\d+:[A-Z]+\d+)"'
    rb'|row (?=[^<>]*hidden="[1t])[^<>]*?\br="(?P<hidden>\d+)"'
    rb"|f\b[^<>]*>(?:[^<]*</[\w:]+>)?\s*(?P<computed><(?:\w+:)?v>(?!0<)[^<])?)"
)
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")
_TRANSITIONAL = rb"http://schemas.openxmlformats.org/\1/2006/"
_AGGREGATE = re.compile(r"\b(?:SUM|AVERAGE|SUBTOTAL|MEDIAN)\((?:\d+,)?([A-Z]+)\d+:\1(\d+)\)")


@dataclasses.dataclass
class _Features:
    """What openpyxl does not tell of a sheet that it streams.

    Attributes:
        merged: the last row of each merged range, by its first row and column.
        computed: some formula has a stored result other than 0.
        stale: the writer asks for formulas to be computed on opening, and stores 0 until then.
    """

    stale: bool
    merged: dict[tuple[int, int], int] = dataclasses.field(default_factory=dict)
    hidden: list[int] = dataclasses.field(default_factory=list)
    formulas: bool = False
    computed: bool = False


def _check_sizes(path: Path, members: list[zipfile.ZipInfo]) -> None:
    """openpyxl reads most members whole, into as much memory as their sizes ask for."""
    if sum(member.file_size for member in members) > MAX_BYTES:
        raise too_large(path)
    size = path.stat().st_size
    if any(x.compress_size > min(size, 2 * x.file_size + _PACKING_OVERHEAD) for x in members):
        raise ValueError("a part is larger packed than it can be")


def _features(archive: zipfile.ZipFile, sheet: Any) -> _Features:
    from openpyxl.utils import range_boundaries

    books = (archive.read(name) for name in archive.namelist() if name.endswith("/workbook.xml"))
    features = _Features(any(re.search(rb'fullCalcOnLoad="[1t]', book) for book in books))
    with archive.open(sheet._worksheet_path) as file:
        tail = b""
        while piece := file.read(2**20):
            # The overlap keeps a tag whole; seeing one twice does no harm.
            for match in _FEATURES.finditer(text := tail + piece):
                if match["merged"]:
                    column, top, _, bottom = range_boundaries(match["merged"].decode())
                    features.merged[top, column - 1] = bottom
                elif match["hidden"]:
                    features.hidden.append(int(match["hidden"]))
                else:
                    features.formulas = True
                    features.computed |= bool(match["computed"])
            tail = text[-1000:]
    return features


def _cells(path: Path, sheet: Any, first: int) -> Iterator[tuple[int, Any]]:
    # The extent that a workbook declares is often wrong, and would hide rows.
    sheet.reset_dimensions()
    with damage(path, _KIND):
        for line, row in enumerate(sheet.iter_rows(min_row=first), start=first):
            if line > _MOST_ROWS:
                raise ValueError(f"it has more than {_MOST_ROWS:,} rows")
            yield line, row


def _shows_percent(path: Path, cell: Any) -> bool:
    with damage(path, _KIND):
        return cell.data_type == "n" and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format)


def _text(row: Any) -> list[str]:
    return ["" if cell.value is None else str(cell.value) for cell in row]


def _head(path: Path, sheet: Any) -> list[Row]:
    rows = [(line, _text(row)) for line, row in itertools.islice(_cells(path, sheet, 1), HEAD_ROWS)]
    width = max((n + 1 for _, cells in rows for n, cell in enumerate(cells) if cell), default=0)
    return [(line, (cells + [""] * width)[:width]) for line, cells in rows]


def _rows(
    path: Path,
    place: str,
    header: TableHeader,
    values: Iterator[tuple[int, Any]],
    formulas: Iterator[tuple[int, Any]],
    features: _Features,
    notices: list[str],
) -> Iterator[Row]:
    """The rows as a person sees them: percentages as shown, and merged cells in every row."""
    gains = {column.index for link in LINKS for column in header.found.get(link, ())}
    percents = [c.index for cs in header.found.values() for c in cs if c.unit == "percent"]
    width, beyond = len(header.names), []
    spans: dict[int, tuple[int, str]] = {}
    for line, row in values:
        cells = _text(row) + [""] * (width - len(row))
        for n in percents:
            if cells[n] and _shows_percent(path, row[n]):
                cells[n] = f"{Decimal(cells[n]) * 100}%"
        for n, source in enumerate(next(formulas, (0, ()))[1]):
            if source.data_type != "f":
                continue
            doubtful = features.stale or (n in gains and not features.computed)
            if row[n].data_type == "n" and (cells[n] == "" or (doubtful and row[n].value == 0)):
                cells[n] = UNCOMPUTED
            total = n in gains and _AGGREGATE.search(str(source.value).replace("$", ""))
            if total and total[1] == source.column_letter and int(total[2]) > header.last:
                raise InputError(
                    f"{place}, row {line}: {source.value[:40]} makes it a summary row; delete it"
                )
        if not is_blank(cells[width:]):
            beyond.append(line)
        if features.merged and not is_blank(cells):
            for n in range(width):
                if (line, n) in features.merged:
                    spans[n] = features.merged[line, n], cells[n]
                elif n in spans and line <= spans[n][0]:
                    cells[n] = spans[n][1]
        yield line, cells[:width]
    if beyond:
        notices.append(f"cells right of the table are not used: {rows_listing(beyond)}")
    if hidden := sorted({line for line in features.hidden if line > header.last}):
        notices.append(f"hidden rows are read too: {rows_listing(hidden)}")


def _batches(
    rows: Callable[[], Iterator[Row]], width: int, _: Bulk | None
) -> Iterator[list[Row] | Block]:
    source, size = rows(), 1
    while batch := list(itertools.islice(source, size)):
        size = max(_BATCH_CELLS // width, 64)
        yield batch


def _transitional(archive: zipfile.ZipFile) -> IO[bytes] | None:
    """A Strict workbook in the usual namespaces, which alone openpyxl knows; else ``None``."""
    books = (x for x in archive.namelist() if x.endswith("/workbook.xml"))
    if not any(_STRICT.search(archive.read(x)) for x in books):
        return None
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as converted:
        for name in archive.namelist():
            converted.writestr(name, _STRICT.sub(_TRANSITIONAL, archive.read(name)))
    return copy


def _opened(path: Path, archive: zipfile.ZipFile, *, results: bool) -> Any:
    import openpyxl

    with damage(path, _KIND), warnings.catch_warnings(action="ignore"):
        return openpyxl.load_workbook(archive.fp, read_only=True, data_only=results)


def _pages(
    stack: contextlib.ExitStack, path: Path, sheet: str | None
) -> tuple[zipfile.ZipFile, dict[str, Any]]:
    """The workbook's archive, and its sheets by title. ``sheet`` must be one of them."""
    with damage(path, _KIND):
        archive = stack.enter_context(zipfile.ZipFile(path))
        _check_sizes(path, archive.infolist())
        if converted := _transitional(archive):
            archive = stack.enter_context(zipfile.ZipFile(converted))
    pages = {page.title: page for page in _opened(path, archive, results=True).worksheets}
    if not pages or (sheet is not None and sheet not in pages):
        raise InputError(f"{path}: there is no sheet {sheet!r}; it has {listing(list(pages))}")
    return archive, pages


def whole_sheets(path: Path, sheet: str | None, most_rows: int) -> dict[str, list[Row]]:
    """The first rows of ``sheet``, or of every sheet, with percentages as they are shown."""

    def shown(cell: Any) -> str:
        if cell.value is None:
            return ""
        return f"{cell.value * 100!r}%" if _shows_percent(path, cell) else str(cell.value)

    with contextlib.ExitStack() as stack:
        archive, pages = _pages(stack, path, sheet)
        found = {}
        for title in pages if sheet is None else [sheet]:
            with damage(path, _KIND):
                features = _features(archive, pages[title])
            if features.formulas and features.stale and not features.computed:
                refuse_uncomputed(UNCOMPUTED, f"{path}, sheet {title!r}")
            rows = list(itertools.islice(_cells(path, pages[title], 1), most_rows))
            width = max((len(row) for _, row in rows), default=0)
            found[title] = [(n, [*map(shown, row), *[""] * (width - len(row))]) for n, row in rows]
        return found


@contextlib.contextmanager
def sheet_table(
    path: Path, wanted: Wanted, sheet: str | None, sure: bool, notices: list[str]
) -> Iterator[TableSource]:
    """The sheet of an ``.xlsx`` workbook that is named, or the only one with channels."""
    with contextlib.ExitStack() as stack:
        archive, pages = _pages(stack, path, sheet)
        heads = {t: _head(path, pages[t]) for t in (pages if sheet is None else [sheet])}
        headers = {title: best_header(head, wanted) for title, head in heads.items()}
        usable = [title for title, header in headers.items() if header.complete]
        if not any(header.found for header in headers.values()):
            usable = [title for title, head in heads.items() if bare_matrix(head, "", sure, [])]
        if len(usable) > 1:
            raise InputError(f"{path}: sheets {listing(usable)} hold channels; pick with --sheet")
        title = max(
            headers, key=lambda t: (t in usable, len(headers[t].found), any(headers[t].names))
        )
        place, best, head = f"{path}, sheet {title!r}", headers[title], heads[title]
        if not usable:
            raise no_header(place, best, head, wanted)
        bare = None if best.complete else bare_matrix(head, "", sure, notices)
        header = bare or whole_header(place, best, head, wanted, "", notices)
        with damage(path, _KIND):
            features = _features(archive, pages[title])
        source = _opened(path, archive, results=False)[title] if features.formulas else None

        def rows() -> Iterator[Row]:
            values = _cells(path, pages[title], header.last + 1)
            formulas = iter(()) if source is None else _cells(path, source, header.last + 1)
            return _rows(path, place, header, values, formulas, features, notices)

        yield TableSource(place, header, functools.partial(_batches, rows, len(header.names)))
