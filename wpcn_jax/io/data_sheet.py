"""A rectifier's data sheet: a small table of input power against output power or efficiency."""

import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .atomic import PathLike
from .cells import Numbers
from .channels import InputError, InputNotice, listing
from .names import UNITS, Column, normalise, to_linear
from .reading import WORKBOOKS, check_readable, check_text
from .rows import Row, is_blank, is_marked
from .sheets import whole_sheets
from .text import whole_text

if TYPE_CHECKING:
    from ..harvesters import Table

MAX_POINTS = 2000
"""The solver's time grows with the square of their number."""
MOST_BARE_WATTS = 1.0
"""An input above this without a unit is far more likely in dBm or mW than in watts."""
ROUNDING = 1.005
"""An output may exceed its input by this factor, as a rounded 100% does."""

_ROLES = {
    "efficiency": r"efficiency|eff|eta|η|pce",
    "rectified": r"rectified|harvested|output|out|dc|p(?:out|dc)",
    "received": r"received|incident|input|in|rf|p(?:in|rf)",
}
"""The words of each column's name. The first role that a name has a word of is its own."""
_OTHER_QUANTITIES = re.compile(r"[mu]?[va]|volts?|voltage|current|k?ohms?|load|[kmg]?hz|frequency")
_POWERS, _SHARES = UNITS["p_avg"][1:], ("percent",)
_FIELD = {"efficiency": "efficiency", "rectified": "p_avg", "received": "p_avg"}
"""A field of channel files whose cells are read in the same way."""
_NAMES = "such as input_dbm with efficiency_percent, or input_mw with output_mw"


class _Layout(NamedTuple):
    place: str
    line: int
    columns: dict[str, list[Column]]
    rows: list[Row]


def _role(name: str) -> tuple[str | None, str]:
    """What a column holds, and in what unit."""
    words = re.sub(r"_in_(?=[mu]?w$|db[mw]$)", "_", name := normalise(name)).split("_")
    words = words if len(words[0]) > 1 else name.split("_")  # "P in mW" is an input.
    role = next((r for r, x in _ROLES.items() if any(re.fullmatch(x, w) for w in words)), None)
    unit = next((word for word in words if word in (*_POWERS, *_SHARES, "db")), "")
    other = role != "efficiency" and not unit and any(map(_OTHER_QUANTITIES.fullmatch, words))
    return None if other else role, unit


def _layout(place: str, rows: list[Row]) -> _Layout | None:
    """From the first row that names an input, and an output or an efficiency."""
    for number, (line, cells) in enumerate(rows):
        columns: dict[str, list[Column]] = {}
        for index, cell in enumerate(cells):
            role, unit = _role(cell.lstrip("#%/ ") if index == 0 else cell)
            if role is not None:
                columns.setdefault(role, []).append(Column(index, cell.strip(), unit, None))
        if "received" in columns and len(columns) > 1:
            body = [row for row in rows[number + 1 :] if not is_blank(row[1])]
            body = [(n, x + [""] * len(cells)) for n, x in body if not is_marked(x[0])]
            for n, x in body:
                if "".join(x[len(cells) :]).strip():
                    raise InputError(
                        f"{place}, row {n}: there are more cells than names; is the decimal mark "
                        "also the separator?"
                    )
            return _Layout(place, line, columns, body)
    return None


def _find(
    path: Path, sheet: str | None, encoding: str | None, notices: list[str]
) -> tuple[_Layout, str]:
    """The table, and its usual decimal mark."""
    if path.suffix.lower() in WORKBOOKS:
        pages = whole_sheets(path, sheet, 2 * MAX_POINTS)
        found = {t: x for t, rows in pages.items() if (x := _layout(f"{path}, sheet {t!r}", rows))}
        if len(found) > 1:
            raise InputError(f"{path}: sheets {listing(list(found))} hold a data sheet; pick one")
        for layout in found.values():
            return layout, "."
    else:
        if sheet is not None:
            raise InputError(f"{path}: a sheet can be picked in a workbook only")
        check_text(path, ".csv, .tsv or .xlsx")
        for delimiter, rows in whole_text(path, encoding, 2 * MAX_POINTS, notices):
            if split := _layout(str(path), rows):
                return split, "," if delimiter == ";" else "."
    raise InputError(
        f"{path}: no row names both an input power and an output power or efficiency; head the "
        f"columns with names {_NAMES}"
    )


def _with_units(layout: _Layout) -> tuple[dict[str, Column], list[Row]]:
    """The two columns to read, with the units that a row below their names may give."""
    place, rows = f"{layout.place}, row {layout.line}", layout.rows
    roles = "received", "rectified" if "rectified" in layout.columns else "efficiency"
    chosen = {}
    for role in roles:
        chosen[role], *others = layout.columns[role]
        if others:
            names = listing([column.name for column in layout.columns[role]])
            raise InputError(f"{place}: {names} each give the {role} column; keep one")
    below = {role: normalise(rows[0][1][x.index]) for role, x in chosen.items()} if rows else {}
    if any(below.values()) and set(below.values()) <= {"", *_POWERS, *_SHARES}:
        rows = rows[1:]
        for role, column in chosen.items():
            if column.unit not in ("", below[role] or column.unit):
                raise InputError(f"{place}: {column.name!r} has a second unit, {below[role]}")
            chosen[role] = Column(column.index, column.name, below[role] or column.unit, None)
    for role, column in chosen.items():
        if column.unit not in UNITS[_FIELD[role]]:
            raise InputError(
                f"{place}: the unit of {column.name!r} does not suit it; use names {_NAMES}"
            )
    return chosen, rows


def _refuse(place: str, lines: np.ndarray, bad: np.ndarray, cause: str) -> None:
    if bad.any():
        raise InputError(f"{place}, row {lines[bad.argmax()]}: {cause}")


def _points(layout: _Layout, decimal: str, notices: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Inputs and outputs in watts, by rising input."""
    (columns, rows), place = _with_units(layout), layout.place
    if not 0 < len(rows) <= MAX_POINTS:
        raise InputError(
            f"{place}: a data sheet needs 1 to {MAX_POINTS:,} points; it has {len(rows):,}"
        )
    lines, numbers, values = np.array([line for line, _ in rows]), Numbers(place, decimal), {}
    for role, column in columns.items():
        cells = [cells[column.index] for _, cells in rows]
        found = numbers.read(_FIELD[role], column, cells, lines)
        values[role] = found = to_linear(place, _FIELD[role], column, found, notices)
        marked = np.array([x.strip().lower().endswith(("w", "dbm", "%")) for x in cells])
        bare = not (column.unit or marked.any())
        if role != "efficiency" and not (column.unit or bare):
            _refuse(place, lines, ~marked, f"{column.name!r} has no unit here, but has elsewhere")
        if role == "efficiency" and bare and (found > ROUNDING).any():
            notices.append(f"{column.name!r} has values above 1, so it is read as percentages")
            values[role] = found / 100
        elif role != "efficiency" and bare:
            cause = f"{column.name!r} does not look like watts; end its name in _dbm, _mw or _w"
            _refuse(place, lines, (found < 0) | (found > MOST_BARE_WATTS), cause)
            notices.append(f"{column.name!r} has no unit, so it is read as watts")
        valid = (values[role] >= 0) & (values[role] < np.inf)
        _refuse(place, lines, ~valid, f"{column.name!r} must be finite, and no power below 0")
    numbers.check_marks()
    received = values["received"]
    rectified = values["rectified"] if "rectified" in values else values["efficiency"] * received
    cause = "the output is above the input; check the units of both columns"
    _refuse(place, lines, rectified > ROUNDING * received, cause)
    direction = -1 if received[-1] < received[0] else 1
    cause = "the inputs are out of order, or one is given twice"
    _refuse(place, lines[1:], direction * np.diff(received) <= 0, cause)
    return received[::direction], rectified[::direction]


def read_data_sheet(
    path: PathLike, sheet: str | None = None, encoding: str | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The arguments of ``load_harvester``'s ``Table``. This does not import JAX."""
    file, notices = Path(path), list[str]()
    check_readable(file)
    points = _points(*_find(file, sheet, encoding, notices), notices)
    for notice in dict.fromkeys(notices):
        warnings.warn(f"{file}: {notice}", InputNotice, stacklevel=3)
    return points


def load_harvester(
    path: PathLike, *, sheet: str | None = None, encoding: str | None = None
) -> "Table":
    """Read a rectifier's data sheet as a ``harvesters.Table``.

    Args:
        path: a text table or an ``.xlsx`` workbook. One column is the input power, and another the
            output power or the efficiency. Their names or cells carry the units, as in
            ``Pin (dBm)``, ``output_mw`` or ``Efficiency (%)``.
        sheet: the sheet of a workbook, if several hold such a table.
        encoding: of a text file that is in neither Unicode nor Windows-1252.

    Raises:
        InputError: a ``ValueError`` with the place and cause of what is wrong or ambiguous.
    """
    from ..harvesters import Table

    return Table(*read_data_sheet(path, sheet, encoding))
