"""Files as streams: unpacked as they are read, within limits, and with damage reported."""

import contextlib
import importlib
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, AnyStr

from .channels import MAX_BYTES, InputError

_PACKERS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ\0": "lzma"}
PACKED = (".gz", ".bz2", ".xz")
_PIECE = 2**20
_LONGEST_LINE = 2**25
"""A row of the most users with every field takes a twentieth of this."""


@contextlib.contextmanager
def damage(path: Path, kind: str) -> Iterator[None]:
    """Report a format library's failure, which can be of any type, as a bad file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise damaged(path, kind, str(error) or type(error).__name__) from error


def damaged(path: Path, kind: str, detail: str) -> InputError:
    """The refusal of a file that is not what it claims to be."""
    return InputError(
        f"{path}: cannot be read as {kind}; it is truncated, damaged or of another format "
        f"({' '.join(detail.split())[:120]})"
    )


def too_large(path: Path) -> InputError:
    """The refusal of a file that unpacks to too much."""
    return InputError(f"{path}: unpacked, it passes the limit of {MAX_BYTES >> 30} GiB; split it")


@contextlib.contextmanager
def unpacked(path: Path) -> Iterator[IO[bytes]]:
    """A file's bytes, after gzip, bzip2 or xz if it begins as they do."""
    with open(path, "rb") as file:
        start = file.peek(8)
        packer = next((name for mark, name in _PACKERS.items() if start.startswith(mark)), None)
        if packer is None:
            yield file
            return
        module = importlib.import_module(packer)
        try:
            with module.open(file) as stream:
                yield stream
        except (OSError, EOFError, zlib.error, getattr(module, "LZMAError", EOFError)) as error:
            raise damaged(path, f"a file packed by {packer}", str(error)) from error


def first_bytes(path: Path) -> bytes:
    """Enough of a file, unpacked, to tell its format and its encoding."""
    with unpacked(path) as file:
        return file.read(1024)


def pieces(path: Path, file: IO[AnyStr]) -> Iterator[AnyStr]:
    """The rest of a file as runs of whole lines, up to the limits on a line and on a file."""
    size = 0
    while piece := file.read(_PIECE):
        rest = file.readline(_LONGEST_LINE)
        if len(rest) == _LONGEST_LINE:
            raise InputError(f"{path}: a line passes the limit of {_LONGEST_LINE >> 20} MiB")
        if (size := size + len(piece) + len(rest)) > MAX_BYTES:
            raise too_large(path)
        yield piece + rest
