"""Reading a table's columns, and deciding what its unnamed ones mean."""

import dataclasses
from collections.abc import Collection
from typing import Any

import numpy as np

from .._core.field_names import LINKS
from .bulk import is_worthwhile, read_bulk
from .cells import Numbers, Values
from .channels import MAX_USERS, InputError, check_size
from .labels import DRAW_WORDS, Index, Labels, Unused, reordered
from .names import Column, normalise, positions, refuse_decibels, to_linear
from .rows import HEAD_ROWS, Block, Body, TableSource
from .totals import check_first_row, check_totals

ANTENNA = "antenna"
_KEYS = ("draw", "user", ANTENNA)
Found = dict[str, list[Column]]


@dataclasses.dataclass(frozen=True)
class Parsed:
    """A whole table: ``values`` are ``(rows, columns of the field)``, ``filled`` likewise."""

    lines: np.ndarray
    values: dict[str, np.ndarray]
    filled: dict[str, np.ndarray]
    indexes: dict[str, Index]


def _readers(table: TableSource, found: Found) -> dict[int, Any]:
    """What takes in each column that matters. Labels come first, since they explain most faults."""
    header, place = table.header, table.place
    labels = {found[key][0].index: Labels(place, found[key][0]) for key in _KEYS if key in found}
    taken = positions(found)
    one_draw = not labels and found["downlink"][0].user is None
    start = min(taken - set(labels))
    others: dict[int, Any] = {}
    for n, name in enumerate(header.names):
        column = Column(n, name.strip(), "", None)
        if n in taken:
            continue
        may_label = (n < start and not column.name) or (
            one_draw and DRAW_WORDS.fullmatch(normalise(name))
        )
        if may_label and len(labels) < 2 + (ANTENNA in found):
            others[n] = Labels(place, column)
        elif n < start or not column.name:
            others[n] = Unused(place, column, names_rows=n < start)
    return labels | others


def _read(
    table: TableSource, found: Found, notices: list[str], *, in_bulk: bool
) -> tuple[np.ndarray, dict[int, Any], dict[str, list[Values]]]:
    """The row numbers, and the readers once they hold every row."""
    comma = table.delimiter == ";" and len(table.header.names) > 1
    body, numbers = Body(table, notices), Numbers(table.place, "," if comma else ".")
    others = _readers(table, found)
    values = {
        field: [
            Values(numbers, field, column, optional=column.user is not None and n > 0)
            for n, column in enumerate(columns)
        ]
        for field, columns in found.items()
        if field not in _KEYS
    }
    readers = [*others.values(), *(reader for group in values.values() for reader in group)]
    marks: set[str] = set()

    def bulk(text: str, after: int) -> Block | None:
        if (mark := numbers.decimal) is None:
            return None
        kinds = {reader.column.index: reader.kind for reader in readers}
        block = read_bulk(text, after, kinds, body.width, table.delimiter, mark)
        leading = (n for n in range(table.header.margin + 1) if kinds.get(n) == "text")
        if block is None:
            return None
        if any(map(text.__contains__, "#%/")):
            for n in leading:
                if any(map(body.is_comment, set(block.columns[n]))):
                    return None
        marks.add(mark)
        return block

    one_draw = table.header.complete and found["downlink"][0].user is None
    one_draw &= not any(isinstance(reader, Labels) for reader in readers)
    users, count, lines = len(found["downlink"]), 0, []
    check_size(table.place, table.lines - HEAD_ROWS, users)
    for block in body.blocks(bulk if in_bulk else None):
        lines.append(block.lines)
        check_size(table.place, count := count + len(block.lines), users)
        if one_draw and count > MAX_USERS:
            raise InputError(
                f"{table.place} (it has no 'draw' column): a draw has at least {count:,} users; "
                f"the limit is {MAX_USERS:,}"
            )
        for reader in readers:
            reader.add(block.columns[reader.column.index], block.lines)
    if not count:
        raise InputError(f"{table.place}: there are no rows below the header")
    if marks and len(marks | numbers.marks) > 1:
        # With both marks in a table, it matters how each number in bulk was spelt.
        return _read(table, found, notices, in_bulk=False)
    numbers.check_marks()
    if table.open_ended and len(table.header.names) - 1 in positions(table.header.found):
        notices.append(f"row {lines[-1][-1]} has no line end; check that it is not truncated")
    return np.concatenate(lines), others, values


def _is_grid(one: Index, other: Index) -> bool:
    """Whether every pair of their labels has exactly one row."""
    pairs = one.codes.astype(np.int64) * len(other.distinct) + other.codes
    return len(one.distinct) * len(other.distinct) == len(pairs) == len(np.unique(pairs))


def _adopt(
    place: str, named: dict[str, Index], spare: list[Index], wide: bool, notices: list[str]
) -> dict[str, Index]:
    """The draws and users, with a spare column standing in where only one reading fits."""
    spare = [index for index in spare if not index.counts_rows]
    grouping = [x for x in spare if x.repeats and len(x.distinct) > 1]
    if not wide and not named and grouping:
        columns = " and ".join(str(index.column) for index in spare)
        raise InputError(
            f"{place}: the labels in {columns} repeat, so the table may hold several draws; head "
            "the columns that tell draws and users apart 'draw' and 'user', or delete them"
        )
    role = "draw" if wide or "user" in named else "user"
    if len(spare) == 1 and role not in named and not (index := spare[0]).column.name:
        other = next(iter(named.values()), None)
        names = isinstance(index.distinct, list) and not index.repeats
        if (other.repeats and _is_grid(index, other)) if other else names:
            if other is None and not wide:  # Row names leave the users in the order of the rows.
                labels = reordered(index.labels, index.codes)
                index = Index(index.column, labels, np.arange(len(labels), dtype=np.int32))
            notices.append(f"{index.column} is read as naming the {role}s")
            return named | {role: index}
    notices += [f"{index.column} is not used" for index in spare if not index.column.name]
    return named


def parse(
    table: TableSource, found: Found, notices: list[str], raw: Collection[str] = ()
) -> Parsed:
    """Every field of a table, in linear SI units unless it is wanted ``raw``, and its labels."""
    place, wide = table.place, found["downlink"][0].user is not None
    in_bulk = is_worthwhile(table.lines * len(table.header.names))
    lines, others, readers = _read(table, found, notices, in_bulk=in_bulk)
    roles = {found[key][0].index: key for key in _KEYS if key in found}
    labelled = sorted(n for n, reader in others.items() if isinstance(reader, Labels))
    named, spare = {}, []
    for n in labelled:
        sparse = not wide and table.header.complete and (n < labelled[-1] or n not in roles)
        if index := others[n].finish(lines, sparse=sparse, sort=not wide, notices=notices):
            if n in roles:
                named[roles[n]] = index
            else:
                spare.append(index)
    notices += [
        f"{reader.column} is not used"
        for n, reader in others.items()
        if isinstance(reader, Unused) and reader.filled
        if n > table.header.margin and not reader.column.name
    ]
    columns = {field: [reader.finish() for reader in group] for field, group in readers.items()}
    gains = {
        c.index: x
        for link in LINKS
        for c, (x, _) in zip(found.get(link, ()), columns.get(link, ()), strict=True)
    }
    check_first_row(list(gains.values()), lines, notices)
    check_totals(place, list(gains.values()), lines, notices)
    values, filled = {}, {}
    for field, parts in columns.items():
        # Stacked first: one complex cell makes coefficients of every user's column.
        values[field] = np.stack([x for x, _ in parts], axis=1)
        if field in raw or not table.header.complete:
            continue
        linear = [
            to_linear(place, field, column, values[field][:, n], notices)
            for n, column in enumerate(found[field])
        ]
        values[field] = np.stack(linear, axis=1)
        if found[field][0].user is not None:
            filled[field] = np.stack([mask for _, mask in parts], axis=1)
        refuse_decibels(place, field, found[field][0].name, values[field])
    indexes = _adopt(place, named, spare, wide or not table.header.complete, notices)
    return Parsed(lines, values, filled, indexes)
