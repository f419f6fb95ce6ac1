"""Tables with a row per user (long) or a row per draw (wide), as draws × users."""

import dataclasses
import functools
from collections.abc import Collection

import numpy as np

from .._core.field_names import ANTENNAS, LINKS
from .antenna_tables import VectorColumns, find_vectors, read_vectors
from .cells import cell_place
from .channels import PER_USER, Channels, InputError, check_size, listing
from .columns import Parsed, parse
from .labels import reordered
from .names import Column, check_columns, drop_ignored, positions
from .rows import TableSource
from .vectors import notice_double_loss


def _first_repeat(keys: np.ndarray) -> tuple[int, int] | None:
    """The first row whose key was seen before, and the row where it was."""
    if (keys[1:] > keys[:-1]).all() or np.diff(np.sort(keys)).all():
        return None
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    row = int(np.argmax(first[inverse] != np.arange(len(keys))))
    return row, int(first[inverse[row]])


def _locate(
    place: str, found: dict[str, list[Column]], lines: np.ndarray, field: str, draw: int, slot: int
) -> str:
    """``Channels.locate``. A draw has a line for each slot, or a field has a column for each."""
    line, columns = lines[draw, min(slot, lines.shape[1] - 1)], found[field]
    return cell_place(place, line, columns[min(slot, len(columns) - 1)])


def _long(
    source: str,
    place: str,
    found: dict[str, list[Column]],
    parsed: Parsed,
    notices: list[str],
    hint: str = "",
) -> Channels:
    lines = parsed.lines
    (draws, draw), (users, user) = (
        (index.labels, index.codes) if index else (None, np.zeros(len(lines), np.int32))
        for index in map(parsed.indexes.get, ("draw", "user"))
    )
    keys = draw.astype(np.int64) * len(users or [0]) + user
    if users and (repeat := _first_repeat(keys)):
        row, earlier = repeat
        where = f"in draw {draws[draw[row]]!r}" if draws else "and there is no 'draw' column"
        raise InputError(
            f"{place}, row {lines[row]}: user {users[user[row]]!r} appears twice {where}; "
            f"first in row {lines[earlier]}" + hint
        )
    counts = np.bincount(draw)
    shape = (len(counts), int(counts.max()))
    check_size(place if draws else f"{place} (it has no 'draw' column)", *shape)
    if len(lines) < shape[0] * (len(users) if users else shape[1]):
        for index in parsed.indexes.values():
            index.notice_lookalikes(notices)
    if users and len(lines) == shape[0] * len(users):
        slot = user
    else:
        slot = np.empty(len(lines), np.int32)
        starts = np.repeat(np.cumsum(counts) - counts, counts)
        slot[np.argsort(keys, kind=None if users else "stable")] = np.arange(len(lines)) - starts
    cell = draw.astype(np.intp) * shape[1] + slot

    def spread(values: np.ndarray, padding: int) -> np.ndarray:
        array = np.full(shape, padding, values.dtype)
        array.ravel()[cell] = values
        return array

    line_of = spread(lines, 0)
    fields = {}
    for field, stacked in parsed.values.items():
        values = stacked[:, 0]
        if field in PER_USER:
            fields[field] = spread(values, 0)
            continue
        fields[field] = spread(values, 0)[:, 0].copy()
        shared = fields[field][draw]
        differs = np.flatnonzero((values != shared) & ~(np.isnan(values) & np.isnan(shared)))
        if len(differs):
            row = differs[0]
            raise InputError(
                f"{cell_place(place, lines[row], found[field][0])}: differs from row "
                f"{line_of[draw[row], 0]} of the same draw; a draw has one {field}"
            )
    return Channels(
        source=source,
        fields=fields,
        draws=draws,
        users=users or [str(n + 1) for n in range(shape[1])],
        user_index=spread(user if users else slot, -1),
        locate=functools.partial(_locate, place, found, line_of),
    )


def _wide(
    source: str,
    table: TableSource,
    found: dict[str, list[Column]],
    parsed: Parsed,
    notices: list[str],
) -> Channels:
    place, lines, draws = table.place, parsed.lines, None
    if index := parsed.indexes.get("draw"):
        draws = reordered(index.labels, index.codes)
        if repeat := _first_repeat(index.codes):
            raise InputError(
                f"{place}, row {lines[repeat[0]]}: draw {draws[repeat[0]]!r} appears twice; "
                f"first in row {lines[repeat[1]]}"
                + ". If the numbered columns are antennas, name them with --antennas"
                * ("user" in table.header.found)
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
        users=table.header.users or [str(column.user) for column in found["downlink"]],
        user_index=np.where(present, np.arange(present.shape[1], dtype=np.int32), np.int32(-1)),
        locate=functools.partial(_locate, place, found, lines[:, None]),
    )


def _check_same_users(place: str, found: dict[str, list[Column]]) -> None:
    """Both links, and any other field with numbered columns, must cover the same users."""
    reference = found["downlink"]
    for field, columns in found.items():
        if field not in LINKS and all(column.user is None for column in columns):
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


def _notice_unused(table: TableSource, known: Collection[int], notices: list[str]) -> None:
    others = (name.strip() for n, name in enumerate(table.header.names) if n not in known)
    if extra := [name for name in others if name not in ("", "metadata")]:
        notices.append(f"columns not used: {listing(extra)}")


def _with_vectors(
    source: str,
    table: TableSource,
    columns: VectorColumns,
    ignore: Collection[str],
    notices: list[str],
) -> Channels | None:
    """The draws of a table with antennas, or ``None`` if its values show that it has none."""
    own: list[str] = []
    read = read_vectors(table, drop_ignored(table.header.found, ignore, own), columns, own)
    if read is None:
        return None
    (found, parsed, vectors), row = read, np.arange(len(read[2]))
    notices += own
    known = {x.index for x in (*columns.entries, columns.label) if x}
    _notice_unused(table, known | positions(table.header.found), notices)
    # Each user's row is laid out as its downlink would be.
    gains = parsed.values["downlink"][:, 0]
    parsed = dataclasses.replace(parsed, values=parsed.values | {"downlink": row[:, None]})
    channels = _long(source, table.place, found, parsed, notices)
    row, present = channels.fields["downlink"], channels.user_index >= 0
    check_size(table.place, *row.shape, vectors.shape[1])
    channels.fields["downlink"] = np.where(present, gains[row], 0)
    channels.fields[ANTENNAS] = np.where(present[..., None], vectors[row], 0)
    if columns.gain:
        notice_double_loss(found[ANTENNAS][0].name, columns.gain.name, channels.fields, notices)
    return channels


def read_table(
    source: str,
    table: TableSource,
    ignore: Collection[str],
    notices: list[str],
    antennas: str | None = None,
) -> Channels:
    """The draws of a long or a wide table. ``antennas`` names its channel vectors."""
    header, hint = table.header, ""
    if ANTENNAS not in ignore and (vectors := find_vectors(table, header.found, antennas)):
        if channels := _with_vectors(source, table, vectors, ignore, notices):
            return channels
        hint = ". If a row is an antenna, give complex coefficients, or name them with --antennas"
    place = f"{table.place}, row {header.line}"
    found = {
        field: sorted(columns, key=lambda column: column.user or 0)
        for field, columns in header.found.items()
    }
    wide = found["downlink"][0].user is not None
    if wide:
        found.pop("user", None)
    known = positions(found)
    found = drop_ignored(found, ignore, notices)
    if not wide and all(len(found[link]) > 1 for link in LINKS):
        raise InputError(
            f"{place}: {listing([c.name for c in found['downlink']], 3)} each give downlink; keep "
            "one, number them as downlink_1 and downlink_2, or name the same users for both links "
            "in a second row"
        )
    for field, columns in found.items():
        check_columns(place, field, columns)
    _check_same_users(place, found)
    _notice_unused(table, known, notices)
    if wide and "user" in header.found:
        notices.append(
            "the numbered columns are read as users, though there is a column of users; if they "
            "are antennas, name them with --antennas"
        )
    parsed = parse(table, found, notices)
    if wide:
        return _wide(source, table, found, parsed, notices)
    return _long(source, table.place, found, parsed, notices, hint)
