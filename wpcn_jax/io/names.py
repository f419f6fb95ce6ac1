"""Which column or array holds which field, and in what unit."""

import dataclasses
import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from .._core.field_names import LINKS
from .._released import former_arguments
from .channels import PER_USER, WORKLOAD, InputError, listing, power_of
from .quantities import HERTZ, JOULES, WATTS

LAYOUT = "wpcn_layout"
"""The variable by which a generated file says that its arrays are draws × users."""
_RATIO = ("", "linear", "db")
_POWER = ("", "w", "mw", "uw", "dbm", "dbw", "nw", "pw", "kw")
UNITS = {
    "downlink": _RATIO,
    "uplink": _RATIO,
    "efficiency": (*_RATIO, "percent"),
    "weights": _RATIO,
    "min_rates": ("", "bit_s_hz", "bits_s_hz", "bps_hz"),
    "circuit_power": _POWER,
    "stored_energy": (*_POWER, *JOULES),
    "max_transmit_power": _POWER,
    "p_avg": _POWER,
    "p_peak": _POWER,
    "noise": _POWER,
    "snr_gap": _RATIO,
    "si": _RATIO,
    "bandwidth": ("", *HERTZ),
    "max_frequency": ("", *HERTZ),
    **dict.fromkeys(("cycles_per_bit", "capacitance", "overhead", "offload"), ("",)),
    "draw": ("",),
    "user": ("",),
}
_STEMS = {
    "weights": "weights?",
    "min_rates": "min_?rates?",
    "draw": "draw(?:_?id)?",
    "user": "user(?:_?id|_?names?)?",
}
KNOWN_UNITS = frozenset(unit for units in UNITS.values() for unit in units)
# A name such as noise_hz is that of another quantity, and not the noise in a wrong unit.
_ENDINGS = {
    field: "|".join(sorted({*KNOWN_UNITS.difference(HERTZ, JOULES), *units} - {""}))
    for field, units in UNITS.items()
}


class Wanted(NamedTuple):
    """What a file is searched for.

    Attributes:
        links: the names of the gains.
        workload: whether the fields of the offloading model count.
        offload: the name of a choice of who offloads, if one is to be read.
        antennas: the name of the channel vectors, if they must be there.
        antenna_axes: what each of their axes holds, if that is known.
    """

    links: tuple[str, str]
    workload: bool = False
    offload: str | None = None
    antennas: str | None = None
    antenna_axes: tuple[str, ...] | None = None


@dataclasses.dataclass(frozen=True)
class Column:
    """A column or an array. ``user`` is the number in a wide header such as ``downlink_3``."""

    index: int
    name: str
    unit: str
    user: int | None

    def __str__(self) -> str:
        return f"column {self.name!r}" if self.name else f"unnamed column {self.index + 1}"


def positions(found: dict[str, list[Column]]) -> set[int]:
    """Where the columns of these fields are."""
    return {column.index for columns in found.values() for column in columns}


def normalise(name: str) -> str:
    """``" P_avg (dBm)"`` as ``"p_avg_dbm"``."""
    text = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\W_]+", "_", text.replace("%", "_percent").replace("μ", "u")).strip("_")


_PREFIXES = {"milli": "m", "micro": "u", "nano": "n", "pico": "p", "kilo": "k", "giga": "g"}
_WORDS = {"watts?": "w", "joules?": "j", "hertz": "hz", "decibels?": "db", "^megahz": "mhz"}
_NO_UNIT = ("", "1", "none", "unitless", "dimensionless", "ratio", "fraction")


def unit_spelt(text: str) -> str | None:
    """The ending for a unit such as ``milliwatts`` or ``dB(mW)``; ``None`` if it is unknown."""
    if (key := normalise(text)) in KNOWN_UNITS or key in _NO_UNIT:
        mega_for_milli = text.strip() in ("MW", "MJ", "mHz")
        return None if mega_for_milli else key if key in KNOWN_UNITS else ""
    key = key.replace("_", "")
    for word, short in (_PREFIXES | _WORDS | {"^dbmw$": "dbm"}).items():
        key = re.sub(word, short, key)
    return key if key in KNOWN_UNITS else None


def _matches(field: str, asked: str, names: Sequence[str], keys: Sequence[str]) -> list[Column]:
    """The columns that spell ``asked``; where some do so more exactly, only those."""
    key = normalise(asked)
    stem = key.removesuffix("_db")
    spelling = _STEMS.get(field) or re.escape(stem).replace("_", "_?")
    unit = _ENDINGS[field]
    pattern = re.compile(rf"(?:{spelling})(?:_({unit}))?(?:_?([0-9]{{1,9}})(?:_({unit}))?)?")
    found = []
    for index, match in enumerate(map(pattern.fullmatch, keys)):
        if match and (match[2] is None or field in PER_USER):
            user = None if match[2] is None else int(match[2])
            found.append(Column(index, names[index].strip(), match[1] or match[3] or "", user))
    if stem != key:
        found = [column for column in found if column.unit == "db"]
    found = [column for column in found if column.user is None] or found
    if field in LINKS:
        found = [column for column in found if column.name == asked] or found
        plain = [column for column in found if not column.unit]
        if {column.user for column in plain} == {column.user for column in found}:
            return plain
    return found


def match_vector_columns(names: Sequence[str], asked: str | None) -> list[Column]:
    """A table's columns of channel vectors. Unless they are named, they must be numbered."""
    keys = [normalise(name) for name in names]
    if asked is not None:
        return _matches("downlink", asked, names, keys)
    keys = [x if x.startswith("antenna") and x[-1].isdigit() else "" for x in keys]
    return _matches("downlink", "antennas", names, keys) or _matches(
        "downlink", "antenna", names, keys
    )


@former_arguments
def match_names(names: Sequence[str], wanted: Wanted) -> dict[str, list[Column]]:
    """The columns of each field that ``names`` mention."""
    keys = [normalise(name) for name in names]
    named = dict(zip(LINKS, wanted.links, strict=True))
    if wanted.offload is not None:
        named["offload"] = wanted.offload
    found = {field: _matches(field, asked, names, keys) for field, asked in named.items()}
    if not found["downlink"] and named["downlink"] == "downlink":
        found["downlink"] = match_vector_columns(names, wanted.antennas)
    taken = {column.index for columns in found.values() for column in columns}
    keys = ["" if index in taken else key for index, key in enumerate(keys)]
    skipped = (*LINKS, "offload", *(() if wanted.workload else WORKLOAD))
    found |= {field: _matches(field, field, names, keys) for field in UNITS if field not in skipped}
    return {field: columns for field, columns in found.items() if columns}


def match_arrays(names: Sequence[str], asked: str) -> list[Column]:
    """The arrays that ``asked`` spells, by their own name or by their path through structs."""
    if asked not in names and asked.strip("/").replace("/", ".") in names:
        asked = asked.strip("/").replace("/", ".")
    spelt = names if "." in asked else [name.rpartition(".")[2] for name in names]
    columns = match_names(spelt, Wanted((asked, asked))).get("downlink", [])
    found = [Column(c.index, names[c.index], c.unit, None) for c in columns if c.user is None]
    return [column for column in found if column.name == asked] or found


def is_beside(name: str, other: str) -> bool:
    """Whether an array is in the struct of ``other``, or in one that encloses it."""
    return name.split(".")[:-1] == other.split(".")[:-1][: name.count(".")]


def check_columns(place: str, field: str, columns: Sequence[Column]) -> None:
    """Refuse a field that is given twice, or in a unit that does not suit it."""
    seen: dict[int | None, Column] = {}
    for column in columns:
        if (first := seen.setdefault(column.user, column)) is not column:
            raise InputError(
                f"{place}: {listing([first.name, column.name])} both give {field}; keep one"
            )
        if column.unit not in UNITS[field]:
            endings = ", ".join(f"_{unit}" for unit in UNITS[field] if unit) or "nothing"
            raise InputError(
                f"{place}: the unit of {column.name!r} does not suit {field}, whose name may "
                f"end in {endings}"
            )


def drop_ignored(
    found: dict[str, list[Column]], ignore: Collection[str], notices: list[str]
) -> dict[str, list[Column]]:
    """``found`` without the fields that the caller gives itself."""
    for field in [field for field in found if field in ignore]:
        names = listing([column.name for column in found[field]], 3)
        notices.append(f"the {field} given replaces {names} in the file")
    return {field: columns for field, columns in found.items() if field not in ignore}


def to_linear(
    place: str, field: str, column: Column, values: np.ndarray, notices: list[str]
) -> np.ndarray:
    """``values`` as real numbers in linear SI units."""
    with np.errstate(over="ignore"):
        if values.dtype.kind == "c":
            if field not in LINKS or column.unit == "db":
                raise InputError(f"{place}: {column.name!r} is complex, but must be real")
            name = column.name if column.user is None else field
            notices.append(f"{name!r} holds complex coefficients h; the gains are |h|^2")
            return power_of(values)
        values = np.array(values, float)
        if column.unit in ("db", "dbw", "dbm"):
            return 10.0 ** ((values - (30 if column.unit == "dbm" else 0)) / 10)
    if column.unit == "percent" and values.any() and not (values > 1).any():
        notices.append(f"{column.name!r} is read as at most 1%; for fractions, rename it {field}")
    if column.unit in HERTZ:
        return values * HERTZ[column.unit]
    divisor = {**WATTS, "percent": 100, **JOULES}.get(column.unit)
    return values if divisor is None else values / divisor


def refuse_decibels(place: str, field: str, name: str, values: np.ndarray) -> None:
    """Refuse a field that is negative throughout: that is a wrong unit, not a bad draw."""
    if not {"db", "dbm"} & set(UNITS[field]) or field == "weights":
        return
    if not (values < 0).any() or (values >= 0).any():
        return
    ending = "_dbm" if "dbm" in UNITS[field] else "_db"
    raise InputError(
        f"{place}: every value of {name!r} is negative; if they are decibels (dB), end the name "
        f"in {ending}"
    )
