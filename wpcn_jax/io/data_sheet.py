"""A rectifier's data sheet: a small table of input power against output power or efficiency."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.status import check_choice
from . import sheet_curves
from .atomic import PathLike
from .cells import Numbers
from .channels import InputError, InputNotice, listing
from .names import Column, normalise, to_linear
from .reading import WORKBOOKS, check_readable, check_text
from .sheet_columns import (
    EFFICIENCY,
    INPUT,
    NAMES,
    OUTPUT,
    POWER,
    POWERS,
    Layout,
    curve_columns,
    find_layout,
    with_units,
)
from .sheets import whole_sheets
from .text import WHOLE_CHARACTERS, whole_text

if TYPE_CHECKING:
    from ..harvesters import Table

MAX_POINTS = 2000
"""Of a curve. The solver reads all of them at each step."""
MAX_ROWS = 100_000
"""Of a sheet, with all its curves."""
MOST_BARE_WATTS = 1.0
"""An input above this without a unit is far more likely in dBm or mW than in watts."""
ROUNDING = 1.005
"""An output may exceed its input by this factor, as a rounded 100% does."""
DIGITISING_NOISE = 0.01
"""A value below 0 by this share of its column's largest is a 0 that was read off a plot."""
AGREEMENT = 0.1
"""Columns agree if they differ by this share of the larger, in the median over the rows."""
SETTLING_FACTOR = 3.0
"""Another column settles a unit if it is within this factor. The choices differ by 100."""
EFFICIENCY_UNITS = ("percent", "fraction")

_LIMITS = (
    f"a data sheet may have {MAX_ROWS:,} rows and {WHOLE_CHARACTERS >> 20} MiB of text, and its "
    f"curve {MAX_POINTS:,} points"
)
_CHOICE = "efficiency_in= or --harvester-efficiency-in"
_ELECTRICAL = {
    "volts": {"v": 1.0, "mv": 1e-3, "uv": 1e-6},
    "amperes": {"a": 1.0, "ma": 1e-3, "ua": 1e-6, "na": 1e-9},
    "ohms": {"ohm": 1.0, "ohms": 1.0, "ω": 1.0, "kohm": 1e3, "kohms": 1e3, "kω": 1e3},
}


def _find(
    path: Path, sheet: str | None, encoding: str | None, picked: Sequence[str], notices: list[str]
) -> tuple[Layout, str]:
    """The table, and its usual decimal mark."""
    if path.suffix.lower() in WORKBOOKS:
        pages = whole_sheets(path, sheet, MAX_ROWS + 1)
        found = {
            title: x[0]
            for title, rows in pages.items()
            if (x := find_layout(f"{path}, sheet {title!r}", [rows], picked))
        }
        if len(found) > 1:
            raise InputError(f"{path}: sheets {listing(list(found))} hold a data sheet; pick one")
        for title, layout in found.items():
            if len(pages[title]) > MAX_ROWS:
                raise InputError(f"{layout.place}: this is too long; {_LIMITS}")
            return layout, "."
    else:
        if sheet is not None:
            raise InputError(f"{path}: a sheet can be picked in a workbook only")
        check_text(path, ".csv, .tsv or .xlsx")
        if (splits := whole_text(path, encoding, MAX_ROWS, notices)) is None:
            raise InputError(f"{path}: this is too long; {_LIMITS}")
        if best := find_layout(str(path), list(splits.values()), picked):
            return best[0], "," if list(splits)[best[1]] == ";" else "."
    if picked:
        raise InputError(f"{path}: no row names the columns {listing(picked)}")
    raise InputError(
        f"{path}: no row names both an input power and an output power or efficiency; head the "
        f"columns with names {NAMES}, or name them with columns= or --harvester-columns"
    )


class _Reader:
    """The columns of one curve, as numbers."""

    def __init__(self, layout: Layout, decimal: str, notices: list[str]) -> None:
        self._layout, self._decimal, self._notices = layout, decimal, notices
        self._numbers = Numbers(layout.place, decimal)
        self._lines = np.array([line for line, _ in layout.rows])

    def refuse(self, bad: np.ndarray, cause: str) -> None:
        """At the first ``bad`` row. A shorter array is of the last rows."""
        if bad.any():
            line = self._lines[len(self._lines) - len(bad) + bad.argmax()]
            raise InputError(f"{self._layout.place}, row {line}: {cause}")

    def check_marks(self) -> None:
        self._numbers.check_marks()

    def _read(self, field: str, column: Column) -> tuple[np.ndarray, bool]:
        """In linear units, and whether neither the name nor any cell has a unit."""
        cells = [cells[column.index] for _, cells in self._layout.rows]
        found = self._numbers.read(field, column, cells, self._lines)
        found = to_linear(self._layout.place, field, column, found, [])
        marked = np.array([x.strip().lower().endswith(("w", "dbm", "%")) for x in cells])
        if field != "efficiency" and not column.unit and marked.any():
            self.refuse(~marked, f"{column.name!r} has no unit here, but has elsewhere")
        return found, not (column.unit or marked.any())

    def _valid(self, column: Column, values: np.ndarray) -> np.ndarray:
        valid = (values >= 0) & (values < np.inf)
        self.refuse(~valid, f"{column.name!r} must be finite, and no power below 0")
        return values

    def _denoised(self, column: Column, values: np.ndarray) -> np.ndarray:
        if (noise := (values < 0) & (values >= -DIGITISING_NOISE * values.max())).any():
            self._notices.append(
                f"{column.name!r} is just below 0 in row {self._lines[noise.argmax()]}; such "
                "values are read as 0"
            )
        return np.where(noise, 0, values)

    def power(self, column: Column, is_output: bool = False) -> np.ndarray:
        """In watts."""
        values, bare = self._read("p_avg", column)
        values = self._denoised(column, values) if is_output else values
        if bare:
            cause = f"{column.name!r} does not look like watts; end its name in _dbm, _mw or _w"
            self.refuse((values < 0) | (values > MOST_BARE_WATTS), cause)
            self._notices.append(f"{column.name!r} has no unit, so it is read as watts")
        return self._valid(column, values)

    def _other(self, field: str, column: Column) -> np.ndarray | None:
        """A column that is only evidence, so that its faults do not matter."""
        with contextlib.suppress(InputError):
            return _Reader(self._layout, self._decimal, [])._read(field, column)[0]
        return None

    def _outputs(self, taken: Column) -> Iterator[tuple[list[str], np.ndarray]]:
        """Each output power that other columns imply, with their names."""
        for column in self._layout.columns.get(POWER, ()):
            values = self._other("p_avg", column)
            if column.unit in POWERS and column != taken and values is not None:
                yield [column.name], values
        found: dict[str, tuple[str, np.ndarray]] = {}
        for index, name in enumerate(self._layout.names):
            unit, column = normalise(name).rpartition("_")[2], Column(index, name, "", None)
            for kind in (x for x, units in _ELECTRICAL.items() if unit in units):
                if (values := self._other("overhead", column)) is not None:
                    found.setdefault(kind, (name, _ELECTRICAL[kind][unit] * values))
        for other, exponents in (("amperes", (1, 1)), ("ohms", (2, -1))):
            if {"volts", other} <= found.keys():
                (first, volts), (second, values) = found["volts"], found[other]
                with np.errstate(all="ignore"):
                    implied = volts ** exponents[0] * values ** exponents[1]
                yield [first, second], implied

    def _bare_unit(self, column: Column, output: np.ndarray, given: Column) -> float:
        """The worth of 1 in an efficiency that has no unit and nothing above 1."""
        if not output.any():
            return 1.0
        for names, implied in self._outputs(given):
            for unit, word in ((1.0, "fractions"), (0.01, "percentages")):
                if _disagreement(unit * output, implied) < 1 - 1 / SETTLING_FACTOR:
                    self._notices.append(
                        f"{column.name!r} has no unit, and is read as {word}, which agrees with "
                        f"{listing(names)}"
                    )
                    return unit
        self._notices.append(
            f"{column.name!r} has no unit and no value above 1, so it is read as fractions: 0.5 is "
            f"50%. If it holds percentages, say so with {_CHOICE}"
        )
        return 1.0

    def by_efficiency(self, column: Column, received: np.ndarray, given: Column) -> np.ndarray:
        """The output, from the input that is in the column ``given``."""
        values, bare = self._read("efficiency", column)
        values = self._valid(column, self._denoised(column, values))
        if bare and (values > ROUNDING).any():
            self._notices.append(
                f"{column.name!r} has values above 1, so it is read as percentages"
            )
            return values / 100 * received
        if column.unit == "percent" and 0 < values.max() <= 0.01:
            self._notices.append(f"{column.name!r} is read as at most 1%")
        output = values * received
        return output * self._bare_unit(column, output, given) if bare else output

    def compare(self, output: Column, received: np.ndarray, rectified: np.ndarray) -> None:
        """Say so if the sheet has efficiencies too, and none of them fits the output."""
        columns, fits = self._layout.columns.get(EFFICIENCY, []), []
        for column in columns:
            if (values := self._other("efficiency", column)) is not None:
                units = (1,) if column.unit else (1, 0.01)
                fits += [
                    _disagreement(x * values * received, rectified) <= AGREEMENT for x in units
                ]
        if fits and not any(fits) and rectified.any():
            self._notices.append(
                f"{output.name!r} and {listing([x.name for x in columns])} disagree, and the first "
                "is read; to choose, pass columns= or --harvester-columns"
            )


def _disagreement(first: np.ndarray, second: np.ndarray) -> float:
    """Their relative difference in the median row, among those where either is above 0."""
    larger = np.maximum(first, second)
    counted = (larger > 0) & (larger < np.inf)
    return float(np.median(abs(first - second)[counted] / larger[counted])) if counted.any() else 1


def _points(
    layout: Layout, columns: dict[str, Column], decimal: str, is_picked: bool, notices: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Inputs and outputs in watts, by rising input."""
    count, taken = len(layout.rows), [x.index for x in columns.values()]
    size = f"{layout.place}: a data sheet needs 1 to {MAX_POINTS:,} points; it has {count:,}"
    if not count:
        raise InputError(size)
    reader = _Reader(layout, decimal, notices)
    received = reader.power(columns[INPUT])
    direction = -1 if received[-1] < received[0] else 1
    if (unordered := direction * np.diff(received) <= 0).any():
        sheet_curves.refuse_several(layout, taken, received)
    reader.refuse(unordered, "the inputs are out of order, or one is given twice")
    if count > MAX_POINTS:
        raise InputError(size)
    sheet_curves.notice_several(layout, taken, notices)
    if OUTPUT in columns:
        rectified = reader.power(columns[OUTPUT], is_output=True)
        if not is_picked:
            reader.compare(columns[OUTPUT], received, rectified)
    else:
        rectified = reader.by_efficiency(columns[EFFICIENCY], received, columns[INPUT])
    reader.check_marks()
    cause = "the output is above the input; check the units of both columns"
    reader.refuse(rectified > ROUNDING * received, cause)
    return received[::direction], rectified[::direction]


def read_data_sheet(
    path: PathLike,
    sheet: str | None = None,
    encoding: str | None = None,
    where: Mapping[str, Any] | None = None,
    columns: Sequence[str] | None = None,
    efficiency_in: str | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The arguments of ``load_harvester``'s ``Table``. This does not import JAX."""
    if efficiency_in is not None:
        check_choice("efficiency_in", efficiency_in, EFFICIENCY_UNITS)
    if not (
        where is None or (isinstance(where, Mapping) and all(isinstance(x, str) for x in where))
    ):
        raise ValueError(f"where must be like {{'frequency_mhz': 915}}; got {where!r}")
    if columns is not None and [
        *map(type, columns if isinstance(columns, list | tuple) else ())
    ] != [str, str]:
        raise ValueError(
            f"columns must name the input and the output or efficiency; got {columns!r}"
        )
    file, notices = Path(path), list[str]()
    check_readable(file)
    layout, decimal = _find(file, sheet, encoding, columns or (), notices)
    layout = with_units(layout)
    chosen = curve_columns(layout, columns or (), efficiency_in, notices)
    points = _points(
        sheet_curves.selected(layout, where or {}), chosen, decimal, bool(columns), notices
    )
    for notice in dict.fromkeys(notices):
        warnings.warn(f"{file}: {notice}", InputNotice, stacklevel=3)
    return points


def load_harvester(
    path: PathLike,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    where: Mapping[str, Any] | None = None,
    columns: Sequence[str] | None = None,
    efficiency_in: str | None = None,
) -> "Table":
    """Read a rectifier's data sheet as a ``harvesters.Table``.

    Args:
        path: a text table or an ``.xlsx`` workbook. One column is the input power, and another the
            output power or the efficiency. Their names or cells carry the units, as in
            ``Pin (dBm)``, ``output_mw`` or ``Efficiency (%)``.
        sheet: the sheet of a workbook, if several hold such a table.
        encoding: of a text file that is in neither Unicode nor Windows-1252.
        where: picks one of several curves by the values of columns, as ``{"freq_mhz": 915}``.
        columns: the names of the input's column, and of the output's or the efficiency's.
        efficiency_in: ``"percent"`` or ``"fraction"``, for an efficiency without a unit.

    Raises:
        InputError: a ``ValueError`` with the place and cause of what is wrong or ambiguous.

    Warns:
        InputNotice: for each choice made, such as the unit of a column that has none.
    """
    from ..harvesters import Table

    return Table(*read_data_sheet(path, sheet, encoding, where, columns, efficiency_in))
