"""Table cells as numbers and labels."""

import contextlib
import re
from collections.abc import Sequence

import numpy as np

from .channels import LINKS, InputError
from .names import UNITS, Column
from .quantities import parse_power, parse_ratio

_GROUPED = r"[ ]*[+-]?[1-9]\d{{0,2}}[{}]\d{{3}}[ ]*$"
_WHOLE = re.compile(r"[+-]?\d+[.,]0{1,2}|[+-]?\d\.\d+[eE]\+\d\d")
_SUMMARIES = frozenset(["total", "totals", "grand total", "sum", "subtotal", "mean", "average"])


def cell_place(place: str, line: int, column: Column) -> str:
    """Where a cell is, in words."""
    return f"{place}, row {line}, column {column.name!r}"


class Numbers:
    """Reads the numbers of one table, and works out its decimal mark from all of them."""

    def __init__(self, place: str, decimal: str) -> None:
        self._place, self._usual = place, decimal
        self._surely_decimal: set[str] = set()
        self._maybe_thousands: dict[str, str] = {}

    def read(
        self, field: str, column: Column, cells: Sequence[str], lines: Sequence[int]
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
                cause = f"{cell[:40]!r} is not a number" if cell.strip() else "the cell is empty"
                raise InputError(f"{cell_place(self._place, line, column)}: {cause}") from None
        return np.array(values)

    def _note_marks(
        self, text: str, column: Column, cells: Sequence[str], lines: Sequence[int]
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
        seen = self._surely_decimal | set(self._maybe_thousands)
        for mark in sorted(self._maybe_thousands, key=self._surely_decimal.__contains__):
            if len(seen) > 1 or mark not in (self._usual, *self._surely_decimal):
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
    if unit or field == "min_rates":
        raise ValueError(text)
    return parse_power(text) if "dbm" in UNITS[field] else parse_ratio(text)


class Labels:
    """Numbers the distinct labels of a ``draw`` or ``user`` column."""

    def __init__(self, place: str, column: Column) -> None:
        self._place, self._column = place, column
        self._codes: dict[str, int] = {}
        self._blocks: list[np.ndarray] = []

    def add(self, cells: Sequence[str], lines: Sequence[int]) -> None:
        """Take in a block of rows."""
        codes = {}
        for cell in dict.fromkeys(cells):
            label = cell.strip()
            if not label or label.casefold().rstrip(":") in _SUMMARIES:
                place = cell_place(self._place, lines[cells.index(cell)], self._column)
                cause = f"{label!r} looks like a summary row; delete it"
                raise InputError(f"{place}: {cause if label else 'the cell is empty'}")
            # Programs that hold a whole table as floats write draw 3 as 3.0 or 3.000e+00.
            if _WHOLE.fullmatch(label) and (value := float(label.replace(",", "."))).is_integer():
                label = str(int(value))
            codes[cell] = self._codes.setdefault(label, len(self._codes))
        self._blocks.append(np.fromiter(map(codes.__getitem__, cells), np.int32, len(cells)))

    def finish(self) -> tuple[list[str], np.ndarray]:
        """The labels in order, and each row's index into them.

        Labels that differ only in a number (2 and 10, or UE2 and UE10) go in that number's
        order, and any others in order of first appearance.
        """
        labels, codes = list(self._codes), np.concatenate(self._blocks)
        prefix = re.split(r"[0-9]", labels[0], maxsplit=1)[0]
        tails = [label.removeprefix(prefix) for label in labels]
        if not all(
            label.startswith(prefix) and tail.isdecimal() and len(tail) < 19
            for label, tail in zip(labels, tails, strict=True)
        ):
            return labels, codes
        order = np.argsort(np.array([int(tail) for tail in tails]), kind="stable")
        return [labels[n] for n in order], np.argsort(order).astype(np.int32)[codes]
