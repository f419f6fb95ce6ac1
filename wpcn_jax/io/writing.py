"""What every file written here has in common: its metadata, and text that stays text."""

import csv
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._version import __version__
from .arrays import LAYOUT
from .atomic import PathLike, atomic_write

FORMAT_VERSION = 1
SUFFIXES = (".csv", ".npz", ".mat")
FIGURES = (".png", ".pdf", ".svg")
BLOCK_ROWS = 2**14
"""Rows turned into text at a time."""

_RISKY = re.compile(r"\s*[=+\-@＝＋－＠]|['\t\r\n]")
_INTEGER = re.compile(r"-[0-9]+")


def as_text(label: str) -> str:
    """A label that a spreadsheet will not run as a formula."""
    return f"'{label}" if _RISKY.match(label) and not _INTEGER.fullmatch(label) else label


def from_text(cell: str) -> str:
    """The label that ``as_text`` was given."""
    return cell.removeprefix("'")


def plain(value: Any) -> Any:
    """``value`` in the types of strict JSON, which has no infinity: that becomes ``"inf"``."""
    if type(value) in (int, str) or (type(value) is float and math.isfinite(value)):
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, type | np.dtype):
        return value.__name__ if isinstance(value, type) else value.name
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


def write_csv(
    path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]], about: str
) -> None:
    """A CSV file whose last column, ``metadata``, holds ``about`` in the first row.

    A comment line above the header would break most programs that read tables. Commas in the
    cell would break those that ignore quotes, such as ``numpy.genfromtxt``, so it has semicolons.
    """
    about = about.replace(";", r"\u003b").replace(",", ";")
    with atomic_write(path, text=True) as file:
        writer = csv.writer(file)
        writer.writerow([*header, "metadata"])
        for row in rows:
            writer.writerow((*row, about))
            about = ""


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


def save_channels(
    path: PathLike, downlink: np.ndarray, uplink: np.ndarray, settings: Mapping[str, Any]
) -> None:
    """Write ``(draws, K)`` gains in a form that ``load`` reads back exactly."""
    about = metadata("channels", settings)
    if Path(path).suffix.lower() != ".csv":
        layout = np.array(["draws x users"])
        write_arrays(path, {"downlink": downlink, "uplink": uplink, LAYOUT: layout}, about)
        return
    rows = (
        (draw, user, *gains)
        for draw, (down, up) in enumerate(zip(downlink, uplink, strict=True))
        for user, gains in enumerate(zip(down.tolist(), up.tolist(), strict=True), start=1)
    )
    write_csv(path, ("draw", "user", "downlink", "uplink"), rows, about)
