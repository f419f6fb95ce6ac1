"""What every file written here has in common: its metadata, and text that stays text."""

import itertools
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._core.summaries import entry_names as entry_names
from .._released import former_names
from .._version import __version__
from .atomic import PathLike, atomic_write
from .names import LAYOUT

FORMAT_VERSION = 1
ARRAY_SUFFIXES = (".npz", ".mat")
"""The formats that can hold complex arrays of any rank."""
SUFFIXES = (".csv", *ARRAY_SUFFIXES)
FIGURES = (".png", ".pdf", ".svg")
BLOCK_ROWS = 2**14
"""Rows turned into text at a time."""
MATLAB_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,62}")
_MATLAB_STEM = 55
"""Characters kept of a name, which leaves room for a number among MATLAB's 63."""

_FORMULA = "=+\\-@＝＋－＠"
_RISKY = re.compile(rf"\s*[{_FORMULA}]|['\t\r\n]")
_INTEGER = re.compile(r"-[0-9]+")
_SEPARATOR = r"(?<=[;|\t\r\n])"
_RISKY_INSIDE = re.compile(rf"""{_SEPARATOR}(?=[ "]*[{_FORMULA}]|')""")
_NEEDS_QUOTES = re.compile(r'[,;|"\t\r\n]')
_JSON_STRING = re.compile(r'"(?:[^"\\]|\\.)*"')


def needs_mark(label: str) -> bool:
    """Whether a spreadsheet takes it for text only behind an apostrophe."""
    return bool(_RISKY.match(label)) and not _INTEGER.fullmatch(label)


def as_cell(label: str) -> str:
    """A CSV cell that no spreadsheet runs as a formula.

    One that splits at semicolons or tabs ignores the quotes, since they do not begin its cell.
    So what follows such a separator is marked as text too.
    """
    if label.isalnum():
        return label
    text = _RISKY_INSIDE.sub("'", label)
    text = f"'{text}" if needs_mark(label) else text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def needs_inner_marks(labels: Iterable[str]) -> bool:
    """Whether ``as_cell`` adds an apostrophe inside any of them."""
    return _RISKY_INSIDE.search("x".join(labels)) is not None


def from_cell(text: str, inner_marks: bool) -> str:
    """The label that ``as_cell`` was given, from the text between the quotes."""
    label = text.removeprefix("'")
    return re.sub(f"{_SEPARATOR}'", "", label) if inner_marks else label


def matlab_names(names: Sequence[str]) -> dict[str, str]:
    """Distinct variable names for ``names``, which begin with a letter. Valid ones stay."""
    taken, found = {x for x in names if MATLAB_NAME.fullmatch(x)}, {}
    for number, name in enumerate(names):
        key = name
        if not MATLAB_NAME.fullmatch(name):
            key = stem = re.sub(r"[^A-Za-z0-9]+", "_", name.replace("]", ""))[:_MATLAB_STEM]
            numbers = itertools.count(number)
            while key in taken:
                key = f"{stem}_{next(numbers)}"
            taken.add(key)
        found[name] = key
    return found


def plain(value: Any) -> Any:
    """``value`` in the types of strict JSON, which has no infinity: that becomes ``"inf"``."""
    if type(value) in (int, str) or (type(value) is float and math.isfinite(value)):
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, type | np.dtype):
        return value.__name__ if isinstance(value, type) else value.name
    if hasattr(value, "point_axes"):  # A harvester, whose module would import JAX.
        return plain(value.record())
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return str(value) if isinstance(value, Path) else value


def restored(value: Any) -> Any:
    """The inverse of ``plain``."""
    if isinstance(value, dict):
        return {key: restored(item) for key, item in value.items()}
    if isinstance(value, list):
        return [restored(item) for item in value]
    return float(value) if value in ("inf", "-inf", "nan") else value


def metadata(kind: str, settings: Mapping[str, Any], **more: Any) -> str:
    """One line of JSON that says what a file is and how it was made."""
    head = {"format": f"wpcn-{kind}", "format_version": FORMAT_VERSION, "version": __version__}
    return json.dumps(plain({**head, "settings": settings, **more}), allow_nan=False)


def _metadata_cell(about: str) -> str:
    """Commas would break readers that ignore quotes, such as ``numpy.genfromtxt``.

    So the cell has semicolons, and no text in it holds a separator or begins as a formula does.
    """

    def escaped(string: re.Match[str]) -> str:
        risky = rf'[,;|]|^"(?:\s|\\")*[{_FORMULA}]'
        return re.sub(risky, lambda x: rf"{x[0][:-1]}\u{ord(x[0][-1]):04x}", string[0])

    return '"' + _JSON_STRING.sub(escaped, about).replace(",", ";").replace('"', '""') + '"'


def write_cells(
    path: PathLike, header: Sequence[str], rows: Iterable[Iterable[str]], about: str
) -> None:
    """A CSV file of ready cells, whose last column, ``metadata``, holds ``about`` in the first row.

    A comment line above the header would break most programs that read tables.
    """
    lines = map(",".join, rows)
    with atomic_write(path, text=True) as file:
        file.write(",".join(map(as_cell, [*header, "metadata"])) + "\r\n")
        for line in itertools.islice(lines, 1):
            file.write(f"{line},{_metadata_cell(about)}\r\n")
        while block := list(itertools.islice(lines, BLOCK_ROWS)):
            file.write(",\r\n".join(block) + ",\r\n")


def write_csv(
    path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]], about: str
) -> None:
    """``write_cells`` for rows of numbers and labels."""

    def cell(value: Any) -> str:
        return as_cell(value) if isinstance(value, str) else "" if value is None else str(value)

    write_cells(path, header, (map(cell, row) for row in rows), about)


def write_arrays(path: PathLike, arrays: Mapping[str, np.ndarray], about: str) -> None:
    """A ``.npz`` or MATLAB v5 file, with ``about`` as the variable ``metadata``."""
    with atomic_write(path) as file:
        if Path(path).suffix.lower() == ".npz":
            everything: dict[str, Any] = {**arrays, "metadata": np.array(about)}
            np.savez(file, **everything)
            return
        import scipy.io

        # As objects, strings become a cell array, not a matrix padded with spaces.
        cells = {key: x.astype(object) if x.dtype.kind == "U" else x for key, x in arrays.items()}
        scipy.io.savemat(file, {**cells, "metadata": about}, oned_as="column")


def check_holds_vectors(path: PathLike) -> None:
    """Refuse a format that has no place for channel vectors."""
    if Path(path).suffix.lower() not in ARRAY_SUFFIXES:
        raise ValueError(
            f"cannot write {path}: a table cannot hold channel vectors; write "
            + " or ".join(ARRAY_SUFFIXES)
        )


def save_channels(
    path: PathLike,
    downlink: np.ndarray,
    uplink: np.ndarray,
    settings: Mapping[str, Any],
    antennas: np.ndarray | None = None,
) -> None:
    """Write ``(draws, K)`` gains, and any channel vectors, so that ``load`` reads them exactly."""
    about = metadata("channels", settings)
    vectors = {}
    if antennas is not None:
        check_holds_vectors(path)
        vectors["antennas"] = antennas
    if Path(path).suffix.lower() != ".csv":
        layout = np.array(["draws x users"])
        arrays = {"downlink": downlink, "uplink": uplink, **vectors, LAYOUT: layout}
        write_arrays(path, arrays, about)
        return
    rows = (
        map(str, (draw, user, *gains))
        for draw, (down, up) in enumerate(zip(downlink, uplink, strict=True))
        for user, gains in enumerate(zip(down.tolist(), up.tolist(), strict=True), start=1)
    )
    write_cells(path, ("draw", "user", "downlink", "uplink"), rows, about)


__getattr__ = former_names(__name__, "as_text", "from_text")
