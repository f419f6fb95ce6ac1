"""Several curves in one data sheet, told apart by a column such as the frequency."""

import contextlib
import itertools
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from .channels import InputError, listing
from .names import normalise
from .sheet_columns import Layout

MOST_KEYS = 3
"""Columns that are tried together, such as a frequency, a load and a temperature."""
_MOST_TRIED = 12
"""Of a sheet's columns, those with the fewest values. It bounds the combinations."""
_CONDITION = re.compile(r"(?:^|_)(?:freq|frequency|[kmg]hz)(?:_|$)")


def _key(cell: Any) -> float | str:
    """915, 915.0 and 915,0 are one value."""
    text = str(cell).strip()
    with contextlib.suppress(ValueError):
        if np.isfinite(number := float(text.replace(",", ".").replace("−", "-"))):
            return number
    return text.casefold()


def _cells(layout: Layout, index: int) -> list[str]:
    """A column's cells. An empty one repeats the one above, as merged cells do."""
    above = ""
    return [above := cells[index].strip() or above for _, cells in layout.rows]


def selected(layout: Layout, where: Mapping[str, Any]) -> Layout:
    """With the rows that have these values."""
    keep = [True] * len(layout.rows)
    for name, value in where.items():
        cells, wanted = _cells(layout, layout.column(name).index), _key(value)
        present = dict.fromkeys(itertools.compress(cells, keep))
        keep = [kept and _key(x) == wanted for kept, x in zip(keep, cells, strict=True)]
        if not any(keep):
            raise InputError(
                f"{layout.place}: no row has {value!r} in {name!r}; it has {listing([*present])}"
            )
    return layout._replace(rows=list(itertools.compress(layout.rows, keep)))


def _conditions(layout: Layout, taken: Collection[int]) -> dict[int, np.ndarray]:
    """For each column whose values differ and recur, a number for each row's value."""
    found = {}
    for index in (n for n, name in enumerate(layout.names) if name and n not in taken):
        numbers: dict[Any, int] = {}
        codes = [numbers.setdefault(_key(x), len(numbers)) for x in _cells(layout, index)]
        if 1 < len(numbers) < len(codes):
            found[index] = np.array(codes)
    return dict(sorted(found.items(), key=lambda item: item[1].max())[:_MOST_TRIED])


def _keys(conditions: dict[int, np.ndarray], inputs: np.ndarray) -> Iterator[tuple[int, ...]]:
    """The sets of columns under which no curve has an input twice, those of fewest curves first."""
    found = []
    for count in range(1, MOST_KEYS + 1):
        for keys in itertools.combinations(conditions, count):
            table = np.stack([conditions[x] for x in keys], 1)
            if len(np.unique(np.column_stack([table, inputs]), axis=0)) == len(inputs):
                found.append((len(np.unique(table, axis=0)), count, keys))
    return (keys for curves, _, keys in sorted(found) if curves < len(inputs))


def refuse_several(layout: Layout, taken: Collection[int], inputs: np.ndarray) -> None:
    """Name the columns that tell the curves apart, if there are any."""
    for keys in _keys(_conditions(layout, taken), inputs):
        cells = {layout.names[x]: _cells(layout, x) for x in keys}
        curves = len(set(zip(*(map(_key, x) for x in cells.values()), strict=True)))
        values = " and ".join(
            f"{x!r} ({listing([*dict.fromkeys(y)], 8)})" for x, y in cells.items()
        )
        first = {name: x[0] for name, x in cells.items()}
        raise InputError(
            f"{layout.place}: there are {curves:,} curves, told apart by {values}; pick one with "
            f"where={first!r}, or with --harvester-where NAME=VALUE"
        )


def notice_several(layout: Layout, taken: Collection[int], notices: list[str]) -> None:
    """Curves whose inputs do not overlap would pass for one."""
    for index, name in enumerate(layout.names):
        if index in taken or not _CONDITION.search(normalise(name)):
            continue
        if len(values := set(map(_key, filter(None, _cells(layout, index))))) > 1:
            notices.append(
                f"the rows are read as one curve, though {name!r} has {len(values):,} values; "
                "to pick one, pass where= or --harvester-where"
            )
