"""A harvester as a setting: typed in a flag or a TOML file, and recorded in results.

Its record is a dict of its ``kind`` and its parameters, in SI units.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .data_sheet import read_data_sheet
from .quantities import parse_number, parse_power

if TYPE_CHECKING:
    from ..harvesters import Harvester

Record = dict[str, Any]

USAGE = "logistic:4mW,1500,2.2mW, rational:2.4mW,3.5mW or a data sheet's file"
SHEET_OPTIONS = ("sheet", "encoding", "where", "columns", "efficiency_in")
_FORMULAS = {
    "logistic": {"saturation": parse_power, "steepness": parse_number, "midpoint": parse_power},
    "rational": {"saturation": parse_power, "half_point": parse_power},
}
_ABOVE_ZERO = ("steepness", "half_point")


def _of_formula(kind: str, items: list[str]) -> Record:
    parsers = _FORMULAS[kind]
    if len(items) != len(parsers):
        raise ValueError(f"{kind} takes {', '.join(parsers)}; write it like {USAGE}")
    record = {name: parsers[name](item) for name, item in zip(parsers, items, strict=True)}
    for name, value in record.items():
        if value == math.inf or (value == 0 and name in _ABOVE_ZERO):
            raise ValueError(f"{name} must be finite{' and above 0' * (name in _ABOVE_ZERO)}")
    return {"kind": kind, **record}


def file_named(text: str | None) -> str | None:
    """The data sheet that a setting names, if it is not a formula."""
    is_formula = text is None or text.partition(":")[0].strip().lower() in (*_FORMULAS, "linear")
    return None if is_formula else text


def read_harvester(value: Any, folder: Path = Path()) -> Record | None:
    """The record of a harvester, of a formula in text, or of a data sheet in ``folder``.

    A sheet is a path, or a mapping of its ``file`` and arguments of ``load_harvester``.
    """
    if isinstance(value, str) and file_named(value) is None:
        kind, _, items = value.partition(":")
        kind = kind.strip().lower()
        return None if kind == "linear" else _of_formula(kind, items.split(","))
    if isinstance(value, str | Path) or (isinstance(value, Mapping) and "file" in value):
        options: Any = dict(value) if isinstance(value, Mapping) else {"file": value}
        if not isinstance(name := options.pop("file"), str | Path) or not (folder / name).exists():
            raise ValueError(f"there is no file {str(name)!r}; a harvester is like {USAGE}")
        if unknown := options.keys() - SHEET_OPTIONS:
            raise ValueError(f"a data sheet takes {', '.join(SHEET_OPTIONS)}; not {min(unknown)!r}")
        received, rectified = read_data_sheet(folder / name, **options)
        return {"kind": "table", "received": received.tolist(), "rectified": rectified.tolist()}
    from ..harvesters import Harvester

    harvester = from_record(value) if isinstance(value, Mapping) else value
    if not isinstance(harvester, Harvester):
        raise ValueError(
            f"{value!r} is not a harvester; give one of wpcn_jax.harvesters, or {USAGE}"
        )
    return harvester.record()


def from_record(record: Mapping[str, Any], users: int | None = None) -> "Harvester":
    """The harvester, for the first ``users`` of those that have parameters of their own."""
    from ..harvesters import KINDS

    parameters = {name: x for name, x in record.items() if name != "kind"}
    try:
        kind = KINDS[record["kind"]]
        harvester = kind(**parameters)
    except (KeyError, TypeError):
        raise ValueError(
            f"{record!r:.80} is not a harvester's record; write it like {USAGE}"
        ) from None
    own = [x[:users] if np.ndim(x) > kind.point_axes else x for x in vars(harvester).values()]
    return kind.tree_unflatten(None, own)


def described(record: Record) -> str:
    """In a few words."""
    if record["kind"] == "table":
        return f"table of {len(record['received'])} points"
    numbers = ", ".join(f"{name} {x:g}" for name, x in record.items() if name != "kind")
    return f"{record['kind']} ({numbers})"
