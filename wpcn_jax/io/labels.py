"""Columns that say which draw or user a row belongs to, and rows that only summarise others."""

import dataclasses
import functools
import itertools
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from .cells import UNCOMPUTED, cell_place, refuse_uncomputed
from .channels import InputError
from .names import Column
from .rows import WHOLE_DIGITS, Kind

DRAW_WORDS = re.compile(
    r"(?:draw|trial|run|sample|snapshot|frame|iteration|reali[sz]ation)(?:s|_id|_index)?|level_0"
)
"""Names of a column that numbers the draws."""

_WHOLE = re.compile(r"[+-]?\d+[.,]0{1,2}|[+-]?\d(?:\.\d+)?[eE]\+\d\d")
_SUMMARY = re.compile(
    r"(?:\S+ )?(?:(?:sub-?)?totals?|totale|sum|summe|somme|mean|average|avg|median|gesamt|"
    r"ergebnis|gesamtergebnis|mittelwert|moyenne|promedio|média|итого|всего|среднее|合计|总计|合計|"
    r"平均值?|합계|평균|∑)(?: (?:général|general|gains?|of .*))?\W*"
)
_STATISTIC = re.compile(
    r"(?i:all|overall|min|max|minimum|maximum|std|stdev|sd|var|count|media|suma|σ)\W*"
)
"""These can be names too, so they mark a summary only among numbered labels."""
_NOT_NUMBERED = re.compile(r"\0(?:(?![^\W\d_])|(?<!\d\0))")
"""Finds, among labels joined by NUL, one that needs a closer look than a name such as UE7 does."""


def is_summary(label: str) -> bool:
    """Whether a label is a word such as Total."""
    return not label[-1:].isdigit() and _SUMMARY.fullmatch(label.casefold()) is not None


def plain_label(cell: str) -> str:
    """Programs that hold a whole table as floats write draw 3 as 3.0 or 3.000e+00."""
    label = cell.strip()
    if _WHOLE.fullmatch(label) and (value := float(label.replace(",", "."))).is_integer():
        return str(int(value))
    return label


def _is_whole(label: str) -> bool:
    return label.isdecimal() and len(label) <= WHOLE_DIGITS and str(int(label)) == label


def in_order(labels: Sequence[str]) -> np.ndarray:
    """Labels that differ only in a number (UE2, UE10) go in its order; others stay in theirs."""
    prefix = re.split(r"[0-9]", labels[0], maxsplit=1)[0]
    head, *tails = ("\0" + "\0".join(labels)).split("\0" + prefix)
    numbered = not head and len(tails) == len(labels) and all(map(str.isdecimal, tails))
    if not numbered or max(map(len, tails)) > WHOLE_DIGITS:
        return np.arange(len(labels))
    return np.argsort(np.fromiter(map(int, tails), np.int64), kind="stable")


def reordered(labels: list[str], order: np.ndarray) -> list[str]:
    """The labels at these positions."""
    same = np.array_equal(order, np.arange(len(labels)))
    return labels if same else [labels[n] for n in order.tolist()]


def _summary_row(place: str, line: int, column: Column, label: str) -> InputError:
    return InputError(
        f"{cell_place(place, line, column)}: {label!r} looks like a summary row; delete it"
    )


@dataclasses.dataclass(frozen=True)
class Index:
    """A column's distinct labels in order, and which of them each row has."""

    column: Column
    distinct: list[str] | np.ndarray
    codes: np.ndarray

    @functools.cached_property
    def labels(self) -> list[str]:
        """As text."""
        distinct = self.distinct
        return distinct if isinstance(distinct, list) else list(map(str, distinct.tolist()))

    @property
    def repeats(self) -> bool:
        """Whether two rows have the same label."""
        return len(self.distinct) < len(self.codes)

    @property
    def counts_rows(self) -> bool:
        """Whether it only numbers the rows, from 0 or 1."""
        if isinstance(self.distinct, list) or self.repeats or self.distinct[0] > 1:
            return False
        return bool((np.diff(self.distinct[self.codes]) == 1).all())

    def notice_lookalikes(self, notices: list[str]) -> None:
        """Name two labels that differ only in case, spaces, a full stop or their Unicode form."""
        seen: dict[str, str] = {}
        for label in self.distinct if isinstance(self.distinct, list) else ():
            key = "".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")
            if (first := seen.setdefault(key, label)) != label:
                notices.append(
                    f"{first!r} and {label!r} in {self.column} are read as different labels; "
                    "if they are one, spell them alike"
                )
                return


class Labels:
    """Gathers a column of labels. A whole number is its own key; other keys are negative."""

    def __init__(self, place: str, column: Column) -> None:
        self._place, self.column = place, column
        self._keys: dict[str, int] = {}
        self._texts: list[str] = []
        self._words: list[str] = []
        self._blocks: list[np.ndarray] = []
        self.kind: Kind = "whole"

    def add(self, cells: Any, lines: np.ndarray) -> None:
        """Take in a block of rows."""
        if isinstance(cells, np.ndarray):
            self._blocks.append(cells)
            return
        keys, texts, distinct = self._keys, self._texts, dict.fromkeys(cells)
        self.kind = "whole" if all(map(_is_whole, distinct)) else "text"
        fresh = list(itertools.filterfalse(keys.__contains__, distinct))
        if _NOT_NUMBERED.search("\0".join(["0", *fresh, "a"])):
            for cell in fresh:
                keys[cell] = self._key(cell, cells, lines)
        else:
            keys.update(zip(fresh, itertools.count(~len(texts), -1)))
            texts += fresh
            if len(fresh) == len(cells):
                self._blocks.append(~np.arange(len(texts) - len(fresh), len(texts), dtype=np.int64))
                return
        self._blocks.append(np.fromiter(map(keys.__getitem__, cells), np.int64, len(cells)))

    def _key(self, cell: str, cells: Sequence[str], lines: np.ndarray) -> int:
        if is_summary(label := plain_label(cell)) or label == UNCOMPUTED:
            line = lines[cells.index(cell)]
            refuse_uncomputed(cell, cell_place(self._place, line, self.column))
            raise _summary_row(self._place, line, self.column, label)
        if _is_whole(label):
            return int(label)
        if label not in self._keys:
            self._keys[label] = ~len(self._texts)
            self._texts.append(label)
            self._words += [label] * bool(label and not label[-1].isdigit())
        return self._keys[label]

    def finish(
        self, lines: np.ndarray, *, sparse: bool, sort: bool, notices: list[str]
    ) -> Index | None:
        """The index, or ``None`` for an unnamed column with gaps.

        Args:
            sparse: a label may be given only in the first row of its run, as merged cells leave it.
            sort: put names in their order; a wide table has no use for it, and it takes time.
        """
        keys, texts = np.concatenate(self._blocks), self._texts
        if (empty := keys == self._keys.get("", ~len(texts))).any():
            given = keys[~empty]
            if not sparse or empty[0] or len(np.unique(given)) < len(given):
                if self.column.name:
                    place = cell_place(self._place, lines[empty.argmax()], self.column)
                    raise InputError(f"{place}: the cell is empty")
                if empty.sum() == 1 < len(given) and (empty[0] or empty[-1]):
                    raise InputError(
                        f"{self._place}, row {lines[empty.argmax()]}: it alone has no name in "
                        f"{self.column}; delete it if it is a header or a summary row, or name it"
                    )
                notices += [f"{self.column} is not used"] * bool(len(given))
                return None
            keys = given[np.cumsum(~empty) - 1]
            notices.append(f"an empty cell in {self.column} takes the label above it")
        low, high = int(keys.min()), int(keys.max())
        if high - low < 4 * len(keys):  # Counting is several times faster than sorting.
            present = np.bincount(keys - low) > 0
            distinct, codes = np.flatnonzero(present) + low, (np.cumsum(present) - 1)[keys - low]
        else:
            distinct, codes = np.unique(keys, return_inverse=True)
        if low >= 0:
            return Index(self.column, distinct, codes.astype(np.int32))
        first = np.full(len(distinct), len(keys))
        np.minimum.at(first, codes, np.arange(len(keys)))
        seen = np.argsort(first, kind="stable")  # Linear time, where rows are in order.
        places, words = ~distinct[seen], self._words
        if high < 0:
            labels = reordered(texts, places)
        else:
            labels = [texts[n] if n >= 0 else str(~n) for n in places.tolist()]
        if 0 < len(words) < len(labels) and all(map(_STATISTIC.fullmatch, words)):
            line = lines[first[seen[labels.index(words[0])]]]
            raise _summary_row(self._place, line, self.column, words[0])
        order = in_order(labels) if sort else np.arange(len(labels))
        rank = np.argsort(seen[order], kind="stable").astype(np.int32)
        return Index(self.column, reordered(labels, order), rank[codes])


class Unused:
    """Watches a column that gives no field: for any content, and for the name of a summary row."""

    def __init__(self, place: str, column: Column, *, names_rows: bool) -> None:
        self._place, self.column, self._names_rows = place, column, names_rows
        self.filled = False
        self.kind: Kind = "text"

    def add(self, cells: Any, lines: np.ndarray) -> None:
        """Take in a block of rows."""
        if isinstance(cells, np.ndarray):
            return
        # A word in the very first row says what kind of value every row holds.
        self._names_rows &= self.filled or not is_summary(cells[0].strip())
        distinct = [cell.strip() for cell in dict.fromkeys(cells)]
        self.filled |= any(distinct)
        for label in filter(is_summary, distinct if self._names_rows else ()):
            row = next(n for n, cell in enumerate(cells) if cell.strip() == label)
            raise _summary_row(self._place, lines[row], self.column, label)
        numeric = re.fullmatch(r"-?[\d.]+(?:e[+-]?\d+)?", distinct[-1])
        self.kind = "number" if numeric else "text"
