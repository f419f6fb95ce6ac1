"""``load``: any channel file, by its content and its ending."""

import contextlib
import functools
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from .._core.field_names import ANTENNAS, LINKS
from .._core.status import check_choice
from .antenna_axes import parse_axes
from .arrays import read_arrays
from .atomic import PathLike
from .channels import MAX_BYTES, Channels, InputError, InputNotice
from .containers import is_container, with_variables
from .names import Wanted
from .numpy_files import npy_array
from .rows import TableSource
from .sheets import sheet_table
from .streams import first_bytes
from .tables import read_table
from .text import text_table
from .unnamed import MATRIX_FILES, bare_array, unnamed_variables, unnamed_vectors

WORKBOOKS = (".xlsx", ".xlsm")
_FORMATS = ".csv, .tsv, .xlsx, .mat, .h5, .npz or .npy"
_BINARY = (b"PK\x03\x04", b"\x93NUMPY", b"MATLAB 7.3", b"\xd0\xcf\x11\xe0", b"\x89HDF")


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


def check_text(file: Path, formats: str = _FORMATS) -> None:
    """Refuse a file of a known binary format."""
    if first_bytes(file).startswith(_BINARY):
        raise InputError(f"{file}: this is not a text table; save, unpack or name it as {formats}")


def _table(
    file: Path,
    wanted: Wanted,
    sheet: str | None,
    encoding: str | None,
    sure: bool,
    notices: list[str],
) -> contextlib.AbstractContextManager[TableSource]:
    if file.suffix.lower() in WORKBOOKS:
        return sheet_table(file, wanted, sheet, sure, notices)
    check_text(file)
    return text_table(file, wanted, encoding, sure, notices)


def load(
    path: PathLike,
    *,
    downlink: str = "downlink",
    uplink: str = "uplink",
    users_in: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    ignore: Collection[str] = (),
    offloading: bool = False,
    offload: str | None = None,
    antennas: str | None = None,
    antenna_axes: str | Sequence[str] | None = None,
) -> Channels:
    """Read channel draws; ``load(path).network(p_avg=..., noise=...)`` is ready for ``solve``.

    Args:
        path: a MATLAB, Octave, HDF5, ``.npz``, ``.npy`` or ``.xlsx`` file. Any other is read as a
            text table, which may be packed by gzip, bzip2 or xz.
        downlink: the name of the array or column; one that ends in ``_db`` holds decibels.
        uplink: likewise. The same name twice means reciprocal channels. Where ``path`` holds one
            array without a name, this may be a second such file.
        users_in: ``"columns"`` or ``"rows"``, for an array or a table without a header.
        sheet: the sheet of a workbook, if several hold channels.
        encoding: of a text file that is in neither Unicode nor Windows-1252.
        ignore: fields not to read, because the caller gives them or wants no ``antennas``.
        offloading: read the ``workload`` too, and know the array names of DROO's files.
        offload: the name of an array or column that says who offloads. It implies ``offloading``.
        antennas: the name of an array of channel vectors, draws × users × antennas. By default one
            named ``antennas`` is read if it is complex or has three axes. With it the downlink is
            1 if absent, and a complex uplink of the same shape gives the gain ‖g‖². A table has
            a row or a numbered column for each antenna. A file of one array takes any name.
        antenna_axes: the order of that array's axes, as in ``"users,antennas,draws"``.

    Raises:
        InputError: a ``ValueError`` with the place and cause of what is wrong or ambiguous.
            A value that is only out of range is kept, and ``solve`` flags its draw.

    Warns:
        InputNotice: for each choice made, such as turning complex coefficients into gains.
    """
    file, links, sure = Path(path), (downlink, uplink), users_in is not None
    if not isinstance(antennas, str | None):
        raise TypeError(
            f"antennas must be the name of an array in the file; got {type(antennas).__name__}. To "
            "add channel vectors of your own, pass them to network"
        )
    axes = None if antenna_axes is None else parse_axes(antenna_axes)
    wanted = Wanted(links, offloading or offload is not None, offload, antennas, axes)
    needs_vectors = antennas is not None or axes is not None
    if needs_vectors and ANTENNAS in ignore:
        raise ValueError("the antennas cannot be both asked for and ignored")
    check_readable(file)
    if users_in is not None:
        check_choice("users_in", users_in, ("columns", "rows"))
    if sheet is not None and file.suffix.lower() not in WORKBOOKS:
        raise InputError(f"{file}: --sheet applies to a workbook only")
    if any(link in ignore for link in LINKS):
        raise ValueError("the gains cannot be ignored")
    notices: list[str] = []
    arrays = functools.partial(read_arrays, source=str(file), users_in=users_in, ignore=[*ignore])

    def read(file: Path) -> Channels | np.ndarray:
        """A file's draws, or its one array if that has no name."""
        if is_container(file):
            return with_variables(file, functools.partial(arrays, wanted=wanted), notices)
        if file.suffix.lower() == ".npy":
            return npy_array(file)
        with _table(file, wanted, sheet, encoding, sure, notices) as table:
            if not table.header.complete:
                return bare_array(table, sure, notices)
            if sure:
                raise InputError(f"{file}: --users-in applies to arrays, not to a table with names")
            if axes is not None:
                raise InputError(
                    f"{file}: --antenna-axes applies to arrays, not to a table with names"
                )
            return read_table(str(file), table, ignore, notices, antennas)

    channels = read(file)
    if isinstance(channels, np.ndarray):
        second = None
        if uplink.lower().endswith(MATRIX_FILES):
            check_readable(Path(uplink))
            second = read(Path(uplink))
        if isinstance(second, Channels):
            raise InputError(f"{uplink}: must hold one array without a name, as {file} does")
        if needs_vectors and not channels.dtype.names:
            variables = unnamed_vectors(channels, second, notices)
            wanted = wanted._replace(antennas=ANTENNAS)
            named = "downlink", ANTENNAS if second is None else "uplink"
        else:
            variables = unnamed_variables(file, channels, links, second, sure, notices)
            named = links if second is None else (downlink, "uplink")
        channels = arrays(variables, False, notices, wanted=wanted._replace(links=named))
    if offload is not None and channels.offload is None:
        raise InputError(f"{file}: there is no column {offload!r} that says who offloads")
    for notice in dict.fromkeys(notices):
        warnings.warn(f"{file}: {notice}", InputNotice, stacklevel=2)
    return channels
