"""Finding a table's header, which may take several rows, be a cell short, or be missing."""

import dataclasses
import itertools
import re
from collections.abc import Iterable, Sequence

from .._core.field_names import LINKS
from .channels import PER_USER, InputError, listing
from .labels import DRAW_WORDS, in_order, is_summary, plain_label
from .names import KNOWN_UNITS, Column, Wanted, match_names, normalise
from .rows import Row, TableHeader, is_blank, is_marked, notice_rows

_NUMERIC = re.compile(r"[\s(+−.,-]*\d[\d\s.,eEij()+−-]*$|\s*[+-]?(?i:nan|inf)\s*$")
_UNNAMED = re.compile(r"\s*Unnamed: \d+(?:_level_\d+)?\s*$")
"""What pandas calls a column without a name, and writes when the table is saved again."""
_PARTS = re.compile(r"re|im|real|imag|imaginary|mag|magnitude|abs|phase|angle|std|var|linear|db")
"""Below a link's name these tell parts of one number apart, not users."""


def _unmarked(cells: list[str], delimiter: str) -> list[str]:
    """``numpy.savetxt`` writes its header as a comment."""
    if not cells or not is_marked(cells[0]):
        return cells
    first = cells[0].lstrip("#%/ ")
    return [first, *cells[1:]] if first or delimiter != " " else cells[1:]


def _is_label(cell: str) -> bool:
    """Whether a cell holds a name or a count, and not a measurement."""
    label = plain_label(cell)
    return label.isdecimal() or (bool(label) and not _NUMERIC.match(label))


def best_header(head: Iterable[Row], wanted: Wanted, delimiter: str = "") -> TableHeader:
    """The row that names most fields; if none names any, the first of the widest."""
    best, best_rank = TableHeader(0, 0, [], {}), (False, 0, 0)
    for line, cells in head:
        # A header further down than the first data would hide the rows above it.
        if best.complete and any(map(_NUMERIC.match, cells)):
            break
        names = ["" if _UNNAMED.match(cell) else cell for cell in _unmarked(cells, delimiter)]
        words = sum(any(map(str.isalpha, name[:2])) for name in names)
        header = TableHeader(
            line, line, names, match_names(names, wanted) if words or line == 1 else {}
        )
        rank = (header.complete, len(header.found), 0 if header.found else words)
        if rank > best_rank or not any(best.names):
            best, best_rank = header, rank
    return best


def no_header(place: str, header: TableHeader, head: list[Row], wanted: Wanted) -> InputError:
    """The refusal of a table in which no row names both links."""
    names = [name.strip() for name in header.names if name.strip()]
    if not names:
        return InputError(f"{place}: the file is empty")
    if set(LINKS) <= set(match_names([cells[0] for _, cells in head if cells], wanted)):
        return InputError(f"{place}: the names run down the first column; transpose the table")
    link, asked = next(
        pair for pair in zip(LINKS, wanted.links, strict=True) if pair[0] not in header.found
    )
    return InputError(
        f"{place}, row {header.line}: there is no column {asked!r}; the columns found are "
        f"{listing(names, 30)}. Head one {asked!r}, or name it with --{link}"
    )


def bare_matrix(
    head: list[Row], delimiter: str, sure: bool, notices: list[str]
) -> TableHeader | None:
    """A header for a table that begins with numbers. Its columns are all called downlink."""
    rows = [row for row in head if not is_blank(row[1])]
    above = list(itertools.takewhile(lambda row: is_marked(row[1][0]), rows))
    if len(above) == len(rows):
        return None
    line, cells = rows[len(above)]
    filled = [n for n, cell in enumerate(cells) if cell.strip()]
    if not all(_NUMERIC.match(cell) for cell in cells[filled[0] : filled[-1] + 1]):
        return None
    named = (sum(map(bool, _unmarked(row, delimiter))) == len(filled) > 1 for _, row in above)
    if any(named) and not sure:
        return None
    notice_rows("skipped as comments", above, notices)
    names = [str(n + 1) if filled[0] <= n <= filled[-1] else "" for n in range(len(cells))]
    counted = [cells[n].strip() for n in filled] == [str(n) for n in range(len(filled))]
    if counted:
        notices.append(f"row {line} only numbers the columns, so it is not read as gains")
    columns = [Column(n, names[n], "", None) for n in filled]
    return TableHeader(line, line - 1 + counted, names, {"downlink": columns})


def _spread(cells: Sequence[str]) -> list[str]:
    """A merged cell keeps its text in the first of the cells that it spans."""
    left = ""
    return [left := cell or left for cell in cells]


def _units(cells: Sequence[str], found: dict[str, list[Column]]) -> dict[int, str]:
    """Each numeric column's unit, if the row holds only units."""
    numeric = (c for field in found if field not in ("draw", "user") for c in found[field])
    units = {column.index: normalise(cells[column.index]) for column in numeric}
    if not set(units.values()) <= KNOWN_UNITS:
        return {}
    return {index: unit for index, unit in units.items() if unit}


def _names_users(cells: Sequence[str], found: dict[str, list[Column]], below: bool) -> bool:
    """Whether a row gives the same distinct labels to the columns of both links."""
    labels = list(map(plain_label, cells))
    down, up = ([labels[c.index] for c in found[link] if labels[c.index]] for link in LINKS)
    if found["downlink"][0].user is not None or not down or sorted(down) != sorted(up):
        return False
    if len(down) > 1:
        return len(set(down)) == len(down) and all(map(_is_label, down))
    # One user's label can be told from a gain only by the corner, where a draw's label is missing.
    corner = cells[: min(found[link][0].index for link in LINKS)]
    unlabelled = bool(corner) and all(normalise(cell) in ("", "user") for cell in corner)
    return below and unlabelled and bool(re.fullmatch(r"\D*\d+", down[0]) and _is_label(down[0]))


def _by_user(
    place: str, header: TableHeader, level: list[str], titles: list[str] | None, wanted: Wanted
) -> TableHeader:
    """The header of a table in which ``level`` gives each column's user.

    Left of the gains, pandas names the two rows themselves, and the index in a third: ``titles``.
    """
    spread = zip(header.names, _spread(header.names), level, strict=True)
    names = [left if user else name for name, left, user in spread]
    start = min(columns[0].index for f, columns in header.found.items() if f in PER_USER)
    of_draws = False
    for n in range(start):
        of_draws |= bool(titles and titles[n] and DRAW_WORDS.fullmatch(normalise(level[n])))
        own = header.names[n] or ("" if normalise(level[n]) == "user" else level[n])
        names[n] = (titles and titles[n]) or ("" if header.names[n] and level[n] else own)
    found = match_names(names, wanted)
    labels = [plain_label(level[column.index]) for column in found["downlink"]]
    if of_draws or "user" in found:
        raise InputError(f"{place}: users are in rows and draws in columns; give each draw a row")
    if odd := [x for x in labels if is_summary(x) or _PARTS.fullmatch(normalise(x))]:
        raise InputError(f"{place}: {odd[0]!r} does not name a user; keep one column for each user")
    users = [labels[n] for n in in_order(labels)]
    slots = {label: slot for slot, label in enumerate(users)}
    for field in set(found) & set(PER_USER):
        found[field] = [
            Column(c.index, f"{c.name} {user}".strip(), c.unit, slots.get(user))
            for c in found[field]
            for user in [plain_label(level[c.index])]
        ]
    return TableHeader(header.line, header.last, names, found, users)


def _with_units(place: str, header: TableHeader, units: dict[int, str]) -> TableHeader:
    def converted(column: Column) -> Column:
        merged = header.users and column.user is not None and column.index not in units
        unit = units.get(first[column.name.split()[0]] if merged else column.index, column.unit)
        if column.unit not in ("", unit):
            raise InputError(f"{place}: {column.name!r} has a second unit, {unit}; keep one")
        return dataclasses.replace(column, unit=unit)

    first = {c.name.split()[0]: c.index for cs in header.found.values() for c in reversed(cs)}
    found = {field: list(map(converted, columns)) for field, columns in header.found.items()}
    return dataclasses.replace(header, found=found)


def _has_row_names(header: TableHeader, data: list[Row], delimiter: str) -> bool:
    """Whether rows begin with a name that has no cell in the header, as R writes them."""
    rows = [cells for _, cells in data]
    if not rows or any(len(row) != len(header.names) + 1 or not row[-1].strip() for row in rows):
        return False
    first = [row[0].strip() for row in rows]
    labelled = [
        0,
        *(header.found[key][0].index + 1 for key in ("draw", "user") if key in header.found),
    ]
    if len(set(first)) < len(rows) or not all(_is_label(r[n]) for r in rows for n in labelled):
        return False
    if delimiter != "," or len(labelled) > 1 or not first[0].isdecimal():
        return True
    # Otherwise the extra cell may come from a decimal comma.
    return len(rows) > 1 and first == [str(int(first[0]) + n) for n in range(len(rows))]


def whole_header(
    place: str,
    header: TableHeader,
    head: list[Row],
    wanted: Wanted,
    delimiter: str,
    notices: list[str],
) -> TableHeader:
    """``header`` with the rows around it that give users, units and the names of an index."""
    place, width = f"{place}, row {header.line}", len(header.names)
    rows = [row for row in head if not is_blank(row[1])]
    above = [row for row in rows if row[0] < header.line]
    below = [row for row in rows if row[0] > header.line]

    def padded(row: Row) -> list[str]:
        cells = [cell.strip() for cell in _unmarked(row[1], delimiter)] + [""] * width
        return ["" if _UNNAMED.match(cell) else cell for cell in cells[:width]]

    # Read with one header row and saved again, pandas' second "downlink" is "downlink.1".
    names = [name.strip() for name in header.names]
    stems = set(names)
    names = [x if (x := re.sub(r"\.\d+$", "", name)) in stems else name for name in names]
    spans = match_names(_spread(names), wanted)
    level, last = None, header.line
    units: dict[int, str] = {}
    for side, edge in ((below, 0), (above, -1)):
        while side:
            cells = padded(side[edge])
            if not units and (units := _units(cells, header.found)):
                notices.append(f"row {side[edge][0]} is read as the units")
            elif level is None and _names_users(
                cells := cells if side is below else _spread(cells), spans, side is below
            ):
                level = cells
                notices.append(f"row {side[edge][0]} is read as naming each column's user")
            else:
                break
            last = max(last, side.pop(edge)[0])
    notice_rows("skipped, above the header", above, notices)

    data = [row for row in below if not is_marked(row[1][0])]
    title = data[0][1] if data and data[0] is below[0] else []
    if level is not None:
        start = min(spans[link][0].index for link in LINKS)
        titled = title and is_blank(title[start:]) and not any(map(_NUMERIC.match, title))
        header = dataclasses.replace(header, names=names, last=data[0][0] if titled else last)
        header = _by_user(place, header, level, padded(data[0]) if titled else None, wanted)
    elif _has_row_names(header, data[(titled := len(title) == 1) :], delimiter):
        notices.append("the header is one cell short, so each row's first cell is read as its name")
        names = [title[0] if titled else "", *header.names]
        header = TableHeader(
            header.line, data[0][0] if titled else last, names, match_names(names, wanted)
        )
        units = {index + 1: unit for index, unit in units.items()}
    else:
        header = dataclasses.replace(header, last=last)
        _refuse_spans(place, header, data)
    return _with_units(place, header, units)


def _refuse_spans(place: str, header: TableHeader, data: list[Row]) -> None:
    """Numbers in an unnamed column after each link: merged names, with no row of users."""

    def spanned(n: int) -> bool:
        unnamed = n < len(header.names) and not header.names[n].strip()
        return unnamed and any(n < len(cells) and _NUMERIC.match(cells[n]) for _, cells in data)

    ends = {header.found[link][-1].index + 1 for link in LINKS}
    if all(map(spanned, ends)):
        raise InputError(
            f"{place}: column {min(ends) + 1} holds numbers but has no name; name a column for "
            "each user, as downlink_1 and downlink_2, or name the users in a second row"
        )
