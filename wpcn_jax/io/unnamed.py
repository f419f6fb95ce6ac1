"""Gains without a name: a ``.npy`` file, or a table without a header."""

from pathlib import Path

import numpy as np

from .._core.field_names import ANTENNAS
from .channels import InputError
from .columns import parse
from .names import normalise
from .rows import TableSource
from .shapes import CURE, squeezed
from .streams import PACKED
from .variables import Variables, held

MATRIX_FILES = (".npy", ".csv", ".tsv", ".txt", ".dat", ".xlsx", *PACKED)
"""An uplink whose name ends so is a second file."""
_BOTH_LINKS = "its one array is used for both links; for another uplink, --uplink FILE"


def bare_array(table: TableSource, sure: bool, notices: list[str]) -> np.ndarray:
    """The numbers of a table without a header."""
    matrix = parse(table, table.header.found, notices).values["downlink"]
    whole = (matrix == np.round(matrix)).all(axis=0)
    # Whole decibels are negative, and draws and users are numbered from 0 or 1.
    numbering = whole & (matrix.real >= 0).all(axis=0)
    if numbering.any() and not numbering.all():
        column = table.header.found["downlink"][numbering.argmax()]
        raise InputError(
            f"{table.place}: there is no header, and {column} holds whole numbers, which may be "
            "labels and not gains; add a header such as draw,user,downlink,uplink"
        )
    if not sure and (len(matrix) == matrix.shape[1] > 1 or len(matrix) == 2):
        raise InputError(
            f"{table.place}: there is no column 'downlink', and without a header the rows of shape "
            f"{matrix.shape} could be draws, users or links; add a header, or {CURE}"
        )
    notices.append(f"there is no header, so it is read as an array of shape {matrix.shape}")
    return matrix


def unnamed_variables(
    path: Path,
    array: np.ndarray,
    links: tuple[str, str],
    second: np.ndarray | None,
    sure: bool,
    notices: list[str],
) -> Variables:
    """Names for a file's one array. ``second`` is that of the file that the uplink names."""
    if array.dtype.names:
        return {name: held(array[name]) for name in array.dtype.names}

    def name(link: str, file: Path) -> str:
        stem = Path(file.stem).stem if file.suffix.lower() in PACKED else file.stem
        return f"{link}_db" if normalise(stem).endswith("_db") else link

    down, up = links
    if second is not None:
        return {name(down, path): held(array), name("uplink", Path(up)): held(second)}
    shape = array.shape if array.ndim == 3 and len(array) == 2 else squeezed(array.shape)
    if len(shape) == 3 and shape[0] == 2 and down != up:
        notices.append("the first axis is read as downlink, then uplink")
        first, second = array.reshape(shape)
        return {name(down, path): held(first), name(up, path): held(second)}
    if len(shape) == 2 and shape[0] == 2 and not sure and down != up:
        raise InputError(
            f"{path}: shape {array.shape} could be two links or two draws; save two links with "
            "shape (2, draws, users), or pass --users-in columns for two draws"
        )
    notices.append(_BOTH_LINKS)
    return {name(link, path): held(array) for link in links}


def unnamed_vectors(array: np.ndarray, second: np.ndarray | None, notices: list[str]) -> Variables:
    """Likewise, for an array of channel vectors."""
    if second is None:
        notices.append(_BOTH_LINKS)
    return {ANTENNAS: held(array), **({} if second is None else {"uplink": held(second)})}
