"""Which row of a data sheet names its columns, and what each column holds."""

import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .channels import InputError, listing
from .names import UNITS, Column, normalise
from .rows import Row, is_blank, is_marked

POWERS = UNITS["p_avg"][1:]
INPUT, OUTPUT, EFFICIENCY = "input", "output", "efficiency"
POWER, DENSITY = "power", "density"
"""A power whose name does not say which, and a power per area or per hertz."""
NAMES = "such as input_dbm with efficiency_percent, or input_mw with output_mw"
TITLE_ROWS = 4000
"""The names are looked for in this many rows."""

_ROLES = {
    EFFICIENCY: r"efficiency|eff|eta|η|pce",
    OUTPUT: r"rectified|harvested|output|out|dc|p(?:out|dc)",
    INPUT: r"received|incident|input|in|rf|p(?:in|rf)",
    POWER: r"power|pwr|p|rx|available|source|level|p(?:inc|rx|avs?)",
}
"""The words of each column's name. The first role that a name has a word of is its own."""
_OTHER_QUANTITY = re.compile(
    r"[munk]?[va]|volts?|voltage|current|k?ohms?|ω|load|[kmg]?hz|frequency|db[um]?v|[mun]?j|energy"
)
_SPREAD = re.compile(r"std|stde?v|sd|sigma|σ|dev|deviation|err|error|uncertainty|var|variance|ci")
_PER_AREA = re.compile(
    rf"(?:^|_)density(?:_|$)|(?:^|_)(?:{'|'.join(POWERS)})_(?:per_)?(?:sq_?)?(?:[cm]?m_?2?|[km]?hz)(?:_|$)"
)
_NUMBER = re.compile(r"\s*[+−-]?[.,]?\d")


class Layout(NamedTuple):
    """A sheet's row of names, the columns of each role, and the rows below."""

    place: str
    line: int
    names: list[str]
    columns: dict[str, list[Column]]
    rows: list[Row]

    def column(self, name: str) -> Column:
        """The one that a user names."""
        keys = [normalise(x) for x in self.names]
        if not normalise(name) or keys.count(normalise(name)) != 1:
            raise InputError(
                f"{self.place}, row {self.line}: there is no single column {name!r}; the columns "
                f"are {listing([x for x in self.names if x], 30)}"
            )
        index = keys.index(normalise(name))
        return Column(index, self.names[index], _role(self.names[index])[1], None)


def _role(name: str) -> tuple[str | None, str]:
    """What a column holds, and in what unit."""
    words = re.sub(r"_in_(?=[munp]?w$|db[mw]$)", "_", name := normalise(name)).split("_")
    words = words if len(words[0]) > 1 else name.split("_")  # "P in mW" is an input.
    unit = next((word for word in words if word in (*POWERS, "percent", "db")), "")
    if _PER_AREA.search(name):
        return DENSITY, unit
    role = next((r for r, x in _ROLES.items() if any(re.fullmatch(x, w) for w in words)), None)
    if role is None and unit in POWERS:
        role = POWER
    other = role != EFFICIENCY and not unit and any(map(_OTHER_QUANTITY.fullmatch, words))
    other |= role == POWER and unit not in ("", *POWERS)
    return None if other or any(map(_SPREAD.fullmatch, words)) else role, unit


def _candidates(
    place: str, rows: list[Row], picked: Sequence[str]
) -> Iterator[tuple[tuple[bool, ...], Layout]]:
    """Each row that could hold the names, with how well it fits. Its rows are still unfiltered."""
    for number, (line, cells) in enumerate(rows[:TITLE_ROWS]):
        if all(_NUMBER.match(x) or not x.strip() for x in cells) and not picked:
            continue
        names = [" ".join((x if n else x.lstrip("#%/ ")).split()) for n, x in enumerate(cells)]
        columns: dict[str, list[Column]] = {}
        for index, (role, unit) in enumerate(map(_role, names)):
            if role is not None:
                columns.setdefault(role, []).append(Column(index, names[index], unit, None))
        given = [x for role in (INPUT, POWER, DENSITY) for x in columns.get(role, ())]
        if picked:
            fits = set(map(normalise, picked)) <= set(map(normalise, names))
        else:
            fits = bool(given and columns.keys() & {OUTPUT, EFFICIENCY})
        if fits:
            below = (x for _, x in rows[number + 1 :] if not (is_blank(x) or is_marked(x[0])))
            first = list(itertools.islice(below, 2))  # Units may come first.
            numbers = [sum(bool(_NUMBER.match(cell)) for cell in x) > 1 for x in first]
            rank = (
                any(numbers),
                not is_marked(cells[0]),
                any(x.unit for x in given),
                any(numbers[:1]),
            )
            if all(len(x) > 1 for x in first[:1]):  # Else it is split at a wrong mark.
                yield rank, Layout(place, line, names, columns, rows[number + 1 :])
            if any(numbers[:1]) and rank[1]:  # A later row would hide the data above it.
                return


def find_layout(
    place: str, splits: Sequence[list[Row]], picked: Sequence[str]
) -> tuple[Layout, int] | None:
    """The best row of names among several ways to split a sheet, and which way that is.

    A title or a comment may use the same words, but has no numbers below it, or no units.
    """
    found = [(*x, n) for n, rows in enumerate(splits) for x in _candidates(place, rows, picked)]
    if not found:
        return None
    _, layout, way = max(found, key=lambda x: x[0])
    width = len(layout.names)
    body = [(n, x + [""] * width) for n, x in layout.rows if not (is_blank(x) or is_marked(x[0]))]
    for n, cells in body:
        if not is_blank(cells[width:]):
            raise InputError(
                f"{place}, row {n}: there are more cells than names; is the decimal mark also the "
                "separator?"
            )
    return layout._replace(rows=body), way


def with_units(layout: Layout) -> Layout:
    """With the units that a row below the names may give, and without that row."""
    if not layout.rows:
        return layout
    cells, place = layout.rows[0][1], f"{layout.place}, row {layout.line}"
    own = [cells[x.index] for columns in layout.columns.values() for x in columns]
    if any(map(_NUMBER.match, own)) or not any(_role(x)[1] for x in own):
        return layout
    names, columns = list(layout.names), dict[str, list[Column]]()
    for index, cell in enumerate(cells[: len(names)]):
        first, second = _role(names[index])[1], _role(cell)[1]
        if first and second not in ("", first):
            raise InputError(f"{place}: {names[index]!r} has a second unit, {second}")
        role, unit = _role(f"{names[index]} {cell}")
        if role is not None:
            columns.setdefault(role, []).append(Column(index, names[index], unit, None))
    return layout._replace(columns=columns, rows=layout.rows[1:])


def _only(layout: Layout, role: str, columns: list[Column]) -> Column:
    if len(columns) > 1:
        raise InputError(
            f"{layout.place}, row {layout.line}: {listing([x.name for x in columns])} each give "
            f"the {role} column; keep one, or name the two to read with columns= or "
            "--harvester-columns"
        )
    return columns[0]


def _density(layout: Layout, column: Column) -> InputError:
    return InputError(
        f"{layout.place}, row {layout.line}: {column.name!r} is a power density, not a power; "
        "multiply it by the antenna's effective aperture, and head it with a unit of power"
    )


def _found(layout: Layout, notices: list[str]) -> dict[str, Column]:
    inputs = layout.columns.get(INPUT)
    if not inputs and (inputs := layout.columns.get(POWER)):
        # An instrument is set in decibels, and a rectified power is seldom given in them.
        inputs = [x for x in inputs if x.unit in ("dbm", "dbw")] or inputs
        notices.append(f"{inputs[0].name!r} is read as the input power")
    role = next((x for x in (OUTPUT, EFFICIENCY) if x in layout.columns), None)
    if not inputs or role is None:
        if DENSITY in layout.columns:
            raise _density(layout, layout.columns[DENSITY][0])
        raise InputError(f"{layout.place}, row {layout.line}: use names and units {NAMES}")
    return {INPUT: _only(layout, INPUT, inputs), role: _only(layout, role, layout.columns[role])}


def _picked(layout: Layout, names: Sequence[str], is_share: bool) -> dict[str, Column]:
    roles = {x.index: (role, x) for role, columns in layout.columns.items() for x in columns}
    (first, given), (second, taken) = (
        roles.get(x.index, (None, x)) for x in map(layout.column, names)
    )
    if DENSITY in (first, second):
        raise _density(layout, given if first == DENSITY else taken)
    is_share |= second == EFFICIENCY or taken.unit == "percent"
    if not (is_share or second == OUTPUT or taken.unit):
        raise InputError(
            f"{layout.place}, row {layout.line}: {taken.name!r} could be a power or an efficiency; "
            "end its name in a unit, or pass efficiency_in= or --harvester-efficiency-in"
        )
    return {INPUT: given, EFFICIENCY if is_share else OUTPUT: taken}


def curve_columns(
    layout: Layout, picked: Sequence[str], efficiency_in: str | None, notices: list[str]
) -> dict[str, Column]:
    """The input, and the output or the efficiency."""
    chosen = _picked(layout, picked, bool(efficiency_in)) if picked else _found(layout, notices)
    if efficiency_in and EFFICIENCY in chosen:
        column, unit = (
            chosen[EFFICIENCY],
            {"percent": "percent", "fraction": "linear"}[efficiency_in],
        )
        if column.unit not in ("", unit):
            raise InputError(
                f"{layout.place}: {column.name!r} has a unit, which is not {efficiency_in}"
            )
        chosen[EFFICIENCY] = dataclasses.replace(column, unit=unit)
    for role, column in chosen.items():
        if column.unit not in UNITS["efficiency" if role == EFFICIENCY else "p_avg"]:
            raise InputError(
                f"{layout.place}, row {layout.line}: the unit of {column.name!r} does not suit it; "
                f"use names {NAMES}"
            )
    return chosen
