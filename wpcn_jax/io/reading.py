"""``load``: any channel file, by its ending."""

import contextlib
import warnings
from collections.abc import Collection
from pathlib import Path

from .._status import check_choice
from .arrays import npy_variables, read_arrays
from .atomic import PathLike
from .channels import LINKS, MAX_BYTES, Channels, InputError, InputNotice
from .containers import mat_variables, npz_variables
from .rows import sheet_table, text_table
from .tables import read_table

_ARRAYS = (".mat", ".npz", ".npy")
_WORKBOOKS = (".xlsx", ".xlsm")
_FORMATS = ".csv, .tsv, .xlsx, .mat, .npz or .npy"
_BINARY = (
    b"PK\x03\x04",
    b"\x93NUMPY",
    b"MATLAB 5.0",
    b"MATLAB 7.3",
    b"\xd0\xcf\x11\xe0",
    b"\x89HDF",
)


def check_readable(path: Path) -> bytes:
    """The first bytes of a file that exists and is within the size limit."""
    if not path.is_file():
        if not path.exists():
            raise FileNotFoundError(f"{path}: there is no such file")
        raise InputError(f"{path}: this is a folder or a stream, not a file")
    if (size := path.stat().st_size) == 0:
        raise InputError(f"{path}: the file is empty")
    if size > MAX_BYTES:
        raise InputError(
            f"{path}: {size / 2**30:.1f} GiB passes the limit of {MAX_BYTES >> 30} GiB; split it"
        )
    with open(path, "rb") as file:
        return file.read(16)


def load(
    path: PathLike,
    *,
    downlink: str = "downlink",
    uplink: str = "uplink",
    users_in: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    ignore: Collection[str] = (),
) -> Channels:
    """Read channel draws; ``load(path).network(p_avg=..., noise=...)`` is ready for ``solve``.

    Args:
        path: a ``.mat``, ``.npz``, ``.npy`` or ``.xlsx`` file. Any other is read as a text table.
        downlink: the name of the array or column; one that ends in ``_db`` holds decibels.
        uplink: likewise. The same name twice means reciprocal channels.
        users_in: ``"columns"`` or ``"rows"``, for arrays whose shape leaves it in doubt.
        sheet: the sheet of a workbook, if several hold channels.
        encoding: of a text file that is in neither Unicode nor Windows-1252.
        ignore: fields not to read, because the caller gives them.

    Raises:
        InputError: a ``ValueError`` with the place and cause of what is wrong or ambiguous.
            A value that is only out of range is kept, and ``solve`` flags its draw.

    Warns:
        InputNotice: for each choice made, such as turning complex coefficients into gains.
    """
    file, links = Path(path), (downlink, uplink)
    suffix, start = file.suffix.lower(), check_readable(file)
    if users_in is not None:
        check_choice("users_in", users_in, ("columns", "rows"))
        if suffix not in _ARRAYS:
            raise InputError(f"{file}: --users-in applies to arrays, not to a table")
    if sheet is not None and suffix not in _WORKBOOKS:
        raise InputError(f"{file}: --sheet applies to a workbook only")
    if any(link in ignore for link in LINKS):
        raise ValueError("the gains cannot be ignored")
    notices: list[str] = []
    with contextlib.ExitStack() as stack:
        if suffix == ".npy":
            variables = npy_variables(file, links, users_in is not None, notices)
        elif suffix in _ARRAYS:
            variables = stack.enter_context(
                mat_variables(file) if suffix == ".mat" else npz_variables(file)
            )
        elif suffix in _WORKBOOKS:
            table = stack.enter_context(sheet_table(file, links, sheet))
        elif start.startswith(_BINARY):
            raise InputError(f"{file}: this is not a text table; save or name it as {_FORMATS}")
        else:
            table = stack.enter_context(text_table(file, links, encoding, notices))
        if suffix in _ARRAYS:
            channels = read_arrays(
                str(file),
                variables,
                links,
                users_in=users_in,
                matlab=suffix == ".mat",
                ignore=ignore,
                notices=notices,
            )
        else:
            channels = read_table(str(file), table, ignore, notices)
    for notice in dict.fromkeys(notices):
        warnings.warn(f"{file}: {notice}", InputNotice, stacklevel=2)
    return channels
