"""Table cells as numbers."""

import contextlib
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.field_names import LINKS
from .._released import former_names
from .channels import InputError
from .names import UNITS, Column
from .quantities import parse_energy, parse_frequency, parse_power, parse_ratio
from .rows import Kind

UNCOMPUTED = "\0"
"""Stands for a formula without a result. No file's text can hold it."""
_GROUPED = r"[ ]*[+-]?[1-9]\d{{0,2}}[{}]\d{{3}}[ ]*$"


def cell_place(place: str, line: int, column: Column) -> str:
    """Where a cell is, in words."""
    return f"{place}, row {line}, {column}"


def refuse_uncomputed(cell: str, place: str) -> None:
    """A program that writes formulas does not compute them."""
    if cell == UNCOMPUTED:
        raise InputError(
            f"{place}: the formula has no stored result, or only a placeholder of 0; open the "
            "workbook in a spreadsheet, recalculate and save it, so that its formulas are computed"
        )


class Numbers:
    """Reads the numbers of one table, and works out its decimal mark from all of them."""

    def __init__(self, place: str, decimal: str) -> None:
        self._place, self._usual = place, decimal
        self._surely_decimal: set[str] = set()
        self._maybe_thousands: dict[str, str] = {}

    @property
    def marks(self) -> set[str]:
        """The marks seen so far."""
        return self._surely_decimal | set(self._maybe_thousands)

    @property
    def decimal(self) -> str | None:
        """The decimal mark, if nothing so far leaves it in doubt."""
        mark, *others = self.marks or {self._usual}
        return mark if not others and mark in (self._usual, *self._surely_decimal) else None

    def read(
        self, field: str, column: Column, cells: Sequence[str], lines: np.ndarray
    ) -> np.ndarray:
        """One column of a block of rows, as float64 or complex128."""
        text = "\n".join(cells)
        self._note_marks(text, column, cells, lines)
        # float() would read 1_0 as ten.
        if "_" not in text:
            dotted = [cell.replace(",", ".") for cell in cells] if "," in text else cells
            with contextlib.suppress(ValueError):
                return np.fromiter(map(float, dotted), float, len(cells))
        values = []
        for cell, line in zip(cells, lines, strict=True):
            try:
                values.append(_number(field, column.unit, cell))
            except ValueError:
                refuse_uncomputed(cell, place := cell_place(self._place, line, column))
                cause = f"{cell[:40]!r} is not a number" if cell.strip() else "the cell is empty"
                raise InputError(f"{place}: {cause}") from None
        return np.array(values)

    def _note_marks(
        self, text: str, column: Column, cells: Sequence[str], lines: np.ndarray
    ) -> None:
        for mark in filter(text.__contains__, ".,"):
            grouped = _GROUPED.format(mark)
            if mark not in self._maybe_thousands and (
                match := re.search(f"^{grouped}", text, re.MULTILINE)
            ):
                row = next(n for n, cell in enumerate(cells) if match[0] in cell.split("\n"))
                place = cell_place(self._place, lines[row], column)
                self._maybe_thousands[mark] = f"{place}: {match[0].strip()!r}"
            if mark not in self._surely_decimal and re.search(
                f"^(?!{grouped}).*[{mark}]", text, re.MULTILINE
            ):
                self._surely_decimal.add(mark)

    def check_marks(self) -> None:
        """Refuse a number such as 1,234 unless the rest of the table shows what it means."""
        for mark in sorted(self._maybe_thousands, key=self._surely_decimal.__contains__):
            if len(self.marks) > 1 or mark not in (self._usual, *self._surely_decimal):
                raise InputError(
                    f"{self._maybe_thousands[mark]} is ambiguous, since {mark!r} could mark "
                    "decimals or thousands; use one decimal mark and no thousands separator"
                )


def _number(field: str, unit: str, cell: str) -> float | complex:
    """The spellings that ``float`` does not take: complex, with a unit, or with a true minus."""
    text = cell.strip().replace("−", "-").replace(",", ".").replace("∞", "inf")
    if "_" in text:
        raise ValueError(text)
    if unit and text.lower().endswith(suffix := unit.replace("percent", "%")):
        return float(text[: -len(suffix)])
    with contextlib.suppress(ValueError):
        return float(text)
    if field in LINKS and text.rstrip(")").endswith(("i", "j")) and any(map(str.isdigit, text)):
        return complex(re.sub(r"\s*([+-])\s*", r"\1", text).replace("+-", "-").replace("i", "j"))
    if field == "offload":
        return float(("false", "true").index(text.lower()))
    if unit or len(UNITS[field]) == 1 or field == "min_rates":
        raise ValueError(text)
    if "j" in UNITS[field]:
        return parse_energy(text)
    if "hz" in UNITS[field]:
        return parse_frequency(text)
    return parse_power(text) if "dbm" in UNITS[field] else parse_ratio(text)


class Values:
    """Gathers a column of numbers. An ``optional`` one may have empty cells, which become NaN."""

    def __init__(self, numbers: Numbers, field: str, column: Column, *, optional: bool) -> None:
        self._numbers, self._field, self.column = numbers, field, column
        self._values: list[np.ndarray] = []
        self._filled: list[np.ndarray] = []
        self.kind: Kind = "number or empty" if optional else "number"

    def add(self, cells: Any, lines: np.ndarray) -> None:
        """Take in a block of rows."""
        filled = np.ones(len(lines), bool)
        if isinstance(cells, np.ndarray):
            filled = filled if self.kind == "number" else ~np.isnan(cells)
        else:
            if self.kind != "number" and not all(map(str.strip, cells)):
                filled = np.fromiter(map(bool, map(str.strip, cells)), bool, len(lines))
                cells = [cell if cell.strip() else "nan" for cell in cells]
            cells = self._numbers.read(self._field, self.column, cells, lines)
        self._values.append(cells)
        self._filled.append(filled)

    def finish(self) -> tuple[np.ndarray, np.ndarray]:
        """The numbers as written, and which cells are not empty."""
        values, self._values = self._values, []
        return np.concatenate(values), np.concatenate(self._filled)


__getattr__ = former_names(__name__, "Labels")
