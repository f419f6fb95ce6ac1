"""Tables with a row per user (long) or a row per draw (wide)."""

import dataclasses
import functools
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from .cells import Labels, Numbers, cell_place
from .channels import LINKS, PER_USER, Channels, InputError, check_size, listing
from .names import Column, check_columns, drop_ignored, refuse_decibels, to_linear
from .rows import Table

_BLOCK_CELLS = 2**16
"""Text is held for this many cells at a time; as Python strings it is ten times its size."""


@dataclasses.dataclass(frozen=True)
class _Parsed:
    """A whole table: ``values`` are ``(rows, columns of the field)``, ``filled`` likewise."""

    lines: np.ndarray
    values: dict[str, np.ndarray]
    filled: dict[str, np.ndarray]
    labels: dict[str, tuple[list[str], np.ndarray]]


def _blocks(table: Table) -> Iterator[tuple[list[int], list[tuple[str, ...]]]]:
    """The row numbers and the columns of each block of rows, without empty rows."""
    width = max(n for n, name in enumerate(table.header.names, start=1) if name.strip())
    full = len(table.header.names)
    size = max(_BLOCK_CELLS // width, 64)
    lines: list[int] = []
    rows: list[list[str]] = []
    for line, cells in table.rows:
        if not (cells and cells[0].strip()) and not "".join(cells).strip():
            continue
        if len(cells) != width and (len(cells) < width or "".join(cells[full:]).strip()):
            if cells[0].startswith("#") and not "".join(cells[1:]).strip():
                continue
            cause = (
                "a cell is missing, or the file is truncated"
                if len(cells) < width
                else "a decimal comma or a name may need quotes"
            )
            raise InputError(
                f"{table.place}, row {line}: the header has {width} cells but this row has "
                f"{len(cells)}; {cause}"
            )
        lines.append(line)
        rows.append(cells)
        if len(rows) == size:
            yield lines, list(zip(*rows, strict=False))
            lines, rows = [], []
    if rows:
        yield lines, list(zip(*rows, strict=False))


def _parse(table: Table, found: dict[str, list[Column]], notices: list[str]) -> _Parsed:
    labels = {key: Labels(table.place, found[key][0]) for key in ("draw", "user") if key in found}
    numeric = [(field, column) for field in found if field not in labels for column in found[field]]
    numbers = Numbers(table.place, table.decimal)
    parts: dict[tuple[str, Column], list[np.ndarray]] = {key: [] for key in numeric}
    masks: dict[tuple[str, Column], list[np.ndarray]] = {key: [] for key in numeric}
    all_lines, count = [], 0
    for lines, cells in _blocks(table):
        all_lines.append(np.array(lines, np.int32))
        count += len(lines)
        check_size(table.place, count, len(found["downlink"]))
        for key, reader in labels.items():
            reader.add(cells[found[key][0].index], lines)
        for field, column in numeric:
            texts = cells[column.index]
            if column.user is not None:
                masks[field, column].append(np.array([bool(text.strip()) for text in texts]))
                texts = tuple(text if text.strip() else "0" for text in texts)
            parts[field, column].append(numbers.read(field, column, texts, lines))
    if not count:
        raise InputError(f"{table.place}: there are no rows below the header")
    numbers.check_marks()
    values, filled = {}, {}
    for field in dict(numeric):
        raw = np.stack([np.concatenate(parts.pop((field, c))) for c in found[field]], axis=1)
        # Stacked first: one complex cell makes coefficients of every user's column.
        linear = [
            to_linear(table.place, field, column, raw[:, n], notices)
            for n, column in enumerate(found[field])
        ]
        values[field] = np.stack(linear, axis=1)
        if found[field][0].user is not None:
            filled[field] = np.stack([np.concatenate(masks[field, c]) for c in found[field]], 1)
        given = values[field][filled[field]] if field in filled else values[field]
        refuse_decibels(table.place, field, found[field][0].name, given)
    finished: dict[str, Any] = {key: reader.finish() for key, reader in labels.items()}
    return _Parsed(np.concatenate(all_lines), values, filled, finished)


def _first_repeat(keys: np.ndarray) -> tuple[int, int] | None:
    """The first row whose key was seen before, and the row where it was."""
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    repeats = np.flatnonzero(first[inverse] != np.arange(len(keys)))
    return (int(repeats[0]), int(first[inverse[repeats[0]]])) if len(repeats) else None


def _locate(
    place: str, found: dict[str, list[Column]], lines: np.ndarray, field: str, draw: int, slot: int
) -> str:
    """``Channels.locate``. A draw has a line for each slot, or a field has a column for each."""
    line, columns = lines[draw, min(slot, lines.shape[1] - 1)], found[field]
    return cell_place(place, line, columns[min(slot, len(columns) - 1)])


def _long(source: str, place: str, found: dict[str, list[Column]], parsed: _Parsed) -> Channels:
    lines = parsed.lines
    draws, draw = parsed.labels.get("draw", (None, np.zeros(len(lines), np.int32)))
    users, user = parsed.labels.get("user", (None, np.zeros(len(lines), np.int32)))
    if users and (repeat := _first_repeat(draw.astype(np.int64) * len(users) + user)):
        row, earlier = repeat
        where = f"in draw {draws[draw[row]]!r}" if draws else "and there is no 'draw' column"
        raise InputError(
            f"{place}, row {lines[row]}: user {users[user[row]]!r} appears twice {where}; "
            f"first in row {lines[earlier]}"
        )
    counts = np.bincount(draw)
    shape = (len(counts), int(counts.max()))
    check_size(place if draws else f"{place} (it has no 'draw' column)", *shape)
    order = np.lexsort((user, draw))
    starts = np.cumsum(counts) - counts
    slot = np.empty(len(lines), np.int32)
    slot[order] = np.arange(len(lines)) - np.repeat(starts, counts)

    def spread(values: np.ndarray, padding: int) -> np.ndarray:
        array = np.full(shape, padding, values.dtype)
        array[draw, slot] = values
        return array

    fields = {}
    for field, stacked in parsed.values.items():
        values = stacked[:, 0]
        if field in PER_USER:
            fields[field] = spread(values, 0)
            continue
        fields[field] = values[order[starts]]
        shared = fields[field][draw]
        differs = np.flatnonzero((values != shared) & ~(np.isnan(values) & np.isnan(shared)))
        if len(differs):
            row = differs[0]
            raise InputError(
                f"{cell_place(place, lines[row], found[field][0])}: differs from row "
                f"{lines[order[starts[draw[row]]]]} of the same draw; a draw has one {field}"
            )
    line_of = spread(lines, 0)
    return Channels(
        source=source,
        fields=fields,
        draws=draws,
        users=users or [str(n + 1) for n in range(shape[1])],
        user_index=spread(user if users else slot, -1),
        locate=functools.partial(_locate, place, found, line_of),
    )


def _wide(
    source: str, place: str, found: dict[str, list[Column]], parsed: _Parsed, notices: list[str]
) -> Channels:
    lines = parsed.lines
    draws = None
    if "draw" in parsed.labels:
        labels, codes = parsed.labels["draw"]
        draws = [labels[code] for code in codes]
        if repeat := _first_repeat(codes):
            raise InputError(
                f"{place}, row {lines[repeat[0]]}: draw {draws[repeat[0]]!r} appears twice; "
                f"first in row {lines[repeat[1]]}"
            )
    # A draw has every user up to the last with a gain. Before that, an empty cell is a mistake.
    heard = parsed.filled["downlink"] | parsed.filled["uplink"]
    present = np.logical_or.accumulate(heard[:, ::-1], axis=1)[:, ::-1]
    present[:, 0] = True
    for field, filled in parsed.filled.items():
        if len(holes := np.argwhere(present & ~filled)):
            row, user = holes[0]
            raise InputError(
                f"{cell_place(place, lines[row], found[field][user])}: the cell is empty"
            )
    if len(short := np.flatnonzero(~present[:, -1])):
        notices.append(
            f"rows whose last users' cells are empty are read as smaller draws ({len(short):,}, "
            f"the first in row {lines[short[0]]})"
        )
    return Channels(
        source=source,
        fields={
            field: np.where(present, values, 0.0) if field in PER_USER else values[:, 0]
            for field, values in parsed.values.items()
        },
        draws=draws,
        users=[str(column.user) for column in found["downlink"]],
        user_index=np.where(present, np.arange(present.shape[1], dtype=np.int32), np.int32(-1)),
        locate=functools.partial(_locate, place, found, lines[:, None]),
    )


def _check_same_users(place: str, found: dict[str, list[Column]]) -> None:
    """Both links, and any other field with numbered columns, must cover the same users."""
    reference = found["downlink"]
    for field, columns in found.items():
        if field not in LINKS and columns[0].user is None:
            continue
        for having, lacking, name in (
            (reference, columns, field),
            (columns, reference, "downlink"),
        ):
            users = {column.user for column in lacking}
            if extra := [column.name for column in having if column.user not in users]:
                raise InputError(
                    f"{place}: column {extra[0]!r} has no {name} column to go with it; "
                    f"{name} is in {listing([column.name for column in lacking])}"
                )


def read_table(source: str, table: Table, ignore: Collection[str], notices: list[str]) -> Channels:
    """The draws of a long or a wide table."""
    header = table.header
    place = f"{table.place}, row {header.line}"
    found = {
        field: sorted(columns, key=lambda column: column.user or 0)
        for field, columns in header.found.items()
    }
    wide = found["downlink"][0].user is not None
    if wide:
        found.pop("user", None)
    known = {column.index for columns in found.values() for column in columns}
    found = drop_ignored(found, ignore, notices)
    for field, columns in found.items():
        check_columns(place, field, columns)
    _check_same_users(place, found)
    others = (name.strip() for n, name in enumerate(header.names) if n not in known)
    if extra := [name for name in others if name not in ("", "metadata")]:
        notices.append(f"columns not used: {listing(extra)}")
    parsed = _parse(table, found, notices)
    if table.open_ended and len(header.names) - 1 in known:
        notices.append(f"row {parsed.lines[-1]} has no line end; check that it is not truncated")
    if wide:
        return _wide(source, table.place, found, parsed, notices)
    return _long(source, table.place, found, parsed)
