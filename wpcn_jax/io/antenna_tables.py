"""Tables of channel vectors, with a row or a column for each antenna."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np

from .._core.field_names import ANTENNAS, LINKS
from .cells import cell_place
from .channels import InputError, check_size, listing, power_of
from .columns import ANTENNA, Found, Parsed, parse
from .names import Column, check_columns, match_vector_columns, normalise, to_linear
from .rows import TableSource
from .vectors import COMBINED

_LABEL = re.compile(r"(?:tx_?)?(?:antenna|ant|element)(?:_?(?:id|idx|index|no|number))?|tx")
"""The names of a column that says which antenna a row is of."""


class VectorColumns(NamedTuple):
    """Where a table may have channel vectors.

    Attributes:
        entries: a column for each antenna, or the one that goes with ``label``.
        label: says which antenna a row is of.
        gain: a power gain beside them.
        asked: whether the caller named them.
    """

    entries: list[Column]
    label: Column | None
    gain: Column | None
    asked: bool


def find_vectors(table: TableSource, found: Found, name: str | None) -> VectorColumns | None:
    """By the header alone. Unless their ``name`` is given, the values have the last word."""
    names, downlink = table.header.names, found["downlink"]
    entries = match_vector_columns(names, name)
    labels = [
        Column(n, x.strip(), "", None)
        for n, x in enumerate(names)
        if _LABEL.fullmatch(normalise(x))
    ]
    if name is not None and not entries:
        raise InputError(
            f"{table.place}: there is no column {name!r}, nor {name + '_1'!r}; the columns found "
            f"are {listing([x for x in names if x.strip()], 30)}"
        )
    entries = entries or (downlink if labels and downlink[0].user is None else [])
    if not entries:
        return None
    by_row = entries[0].user is None
    if by_row and len(labels) != 1:
        raise InputError(
            f"{table.place}: {entries[0].name!r} needs one column 'antenna' beside it, or else a "
            "numbered column for each antenna"
        )
    gain = None if downlink[0].index in [x.index for x in entries] else downlink[0]
    if gain and gain.user is not None:
        return None
    entries = sorted(entries, key=lambda x: x.user or 0)
    return VectorColumns(entries, labels[0] if by_row else None, gain, name is not None)


def _user_keys(parsed: Parsed) -> np.ndarray:
    """For each row, a number that its draw and user share with no other."""
    keys = np.zeros(len(parsed.lines), np.int64)
    for index in filter(None, map(parsed.indexes.get, ("draw", "user"))):
        keys = keys * len(index.distinct) + index.codes
    return keys


def _has_several(parsed: Parsed) -> bool:
    """Whether a user has rows for several antennas."""
    keys = _user_keys(parsed)
    return len(parsed.indexes[ANTENNA].distinct) > 1 and len(np.unique(keys)) < len(keys)


def _rows_by_antenna(place: str, parsed: Parsed) -> np.ndarray:
    """``(users of all draws, M)`` the row of each antenna, with users in the order of the table."""
    antennas, keys = parsed.indexes[ANTENNA], _user_keys(parsed)
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    group, count = np.argsort(np.argsort(first))[group], len(antennas.distinct)
    check_size(place, len(first), 1, count)
    cell = group * count + antennas.codes
    seen = np.bincount(cell, minlength=len(first) * count)
    for bad in np.flatnonzero(seen != 1)[:1]:
        line = parsed.lines[np.flatnonzero(cell == bad if seen[bad] else group == bad // count)[-1]]
        raise InputError(
            f"{place}, row {line}: this user has antenna {antennas.labels[bad % count]!r} "
            f"{seen[bad]} times; each needs one row for every antenna, and columns 'draw' and "
            "'user' to tell them apart"
        )
    return np.argsort(cell).reshape(-1, count)


def _of_user(
    place: str, parsed: Parsed, column: Column, values: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """A column that has one value for all of a user's antennas."""
    values = values[rows]
    differs = (values != values[:, :1]) & ~(np.isnan(values) & np.isnan(values[:, :1]))
    if differs.any():
        raise InputError(
            f"{cell_place(place, parsed.lines[rows[differs][0]], column)}: differs between the "
            "antennas of one user; only complex coefficients can"
        )
    return values[:, :1]


def _parsed(
    table: TableSource, found: Found, columns: VectorColumns, notices: list[str]
) -> Parsed | None:
    """With raw links: the vectors and then any gain as the downlink. ``None`` without vectors."""
    entries, label, gain, asked = columns
    links = {"downlink": [*entries, *filter(None, [gain])], "uplink": found["uplink"]}
    links = {x: [dataclasses.replace(y, user=None) for y in some] for x, some in links.items()}
    is_sure = asked or not (label or gain)  # Else the columns may be mere remarks.
    try:
        parsed = parse(table, found | links | ({ANTENNA: [label]} if label else {}), notices, links)
    except InputError:
        if is_sure:
            raise
        return None
    is_complex = parsed.values["downlink"][:, : len(entries)].imag.any()
    return parsed if is_sure or (is_complex and (not label or _has_several(parsed))) else None


def _check_header(place: str, found: Found, entries: list[Column]) -> None:
    if found["uplink"][0].user is not None and [x.user for x in found["uplink"]] != [
        x.user for x in entries
    ]:
        raise InputError(f"{place}: the uplink needs one column, or one for each antenna")
    if any(x.unit == "db" for x in entries):
        raise InputError(f"{place}: {entries[0].name!r} must hold complex coefficients, not dB")
    for field, some in (found | {"downlink": entries}).items():
        check_columns(place, field, some)
        if field not in LINKS and some[0].user is not None:
            raise InputError(f"{place}: with antennas a row is one user, so {field} is one column")


def _uplink(
    place: str,
    parsed: Parsed,
    own: list[Column],
    entries: list[Column],
    rows: np.ndarray,
    notices: list[str],
) -> np.ndarray:
    """Each user's gain, from its ``own`` columns."""
    values = parsed.values["uplink"]
    has_all = np.iscomplexobj(values) and len(own) == len(entries)
    if has_all or own[0].index == entries[0].index:
        notices.append(COMBINED.format("the uplink"))
        return power_of(values[rows]).reshape(len(rows), -1).sum(1, keepdims=True)
    if len(own) > 1:
        raise InputError(
            f"{place}: the uplink is real and has a value for each antenna, which could be a "
            "coefficient or a power gain; give complex coefficients, or one gain after combining"
        )
    gains = _of_user(place, parsed, own[0], values[:, 0], rows)
    return to_linear(place, "uplink", own[0], gains, notices)


def read_vectors(
    table: TableSource, found: Found, columns: VectorColumns, notices: list[str]
) -> tuple[Found, Parsed, np.ndarray] | None:
    """The table with a row for each user, and their vectors; ``None`` if it has none after all."""
    place, (entries, label, gain, _) = table.place, columns
    found = found | {"uplink": sorted(found["uplink"], key=lambda x: x.user or 0)}
    if (parsed := _parsed(table, found, columns, notices)) is None:
        return None
    _check_header(place, found, entries)
    rows = _rows_by_antenna(place, parsed) if label else np.arange(len(parsed.lines))[:, None]
    vectors = parsed.values["downlink"][rows, : len(entries)].reshape(len(rows), -1)
    stem = entries[0].name if label else re.sub(r"[\W_]*\d+\W*$", "", entries[0].name)
    kind = "is read as channel vectors h" if vectors.imag.any() else "is real, and read as h"
    notices.append(f"{stem!r} {kind}, of {vectors.shape[1]} antennas")

    values = {
        field: _of_user(place, parsed, found[field][0], x[:, 0], rows)
        for field, x in parsed.values.items()
        if field not in LINKS
    }
    values["uplink"] = _uplink(place, parsed, found["uplink"], entries, rows, notices)
    values["downlink"] = np.ones((len(rows), 1))
    if gain:
        own = _of_user(place, parsed, gain, parsed.values["downlink"][:, -1], rows)
        own = own if own.imag.any() else own.real
        values["downlink"] = to_linear(place, "downlink", gain, own, notices)
    indexes = {
        key: dataclasses.replace(index, codes=index.codes[rows[:, 0]])
        for key, index in parsed.indexes.items()
        if key != ANTENNA
    }
    whole = dataclasses.replace(entries[0], name=stem)
    found |= {"downlink": [gain or whole], "uplink": found["uplink"][:1], ANTENNAS: [whole]}
    return found, Parsed(parsed.lines[rows[:, 0]], values, {}, indexes), vectors.astype(complex)
