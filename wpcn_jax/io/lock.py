"""Keeping a second process away from a file that is written over a long time."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO

if sys.platform == "win32":
    import msvcrt

    def _lock(file: IO[bytes]) -> None:
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
else:
    import fcntl

    def _lock(file: IO[bytes]) -> None:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _is_at(file: IO[bytes], path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except FileNotFoundError:
        return False


def _remove(file: IO[bytes], path: Path) -> None:
    """While it is held, lest another's be removed. Windows removes only what nobody has open."""
    try:
        path.unlink()
    except OSError:
        file.close()
        if sys.platform == "win32":
            with contextlib.suppress(OSError):
                path.unlink()


@contextlib.contextmanager
def exclusive(path: Path, if_taken: str) -> Iterator[None]:
    """Hold ``<path>.lock``, or raise ``if_taken``. The system frees it when a process dies.

    Where the file system has no locks, as on some clusters, the block runs without one.
    """
    name = Path(f"{os.path.realpath(path)}.lock")
    while True:
        with open(name, "ab") as file:
            try:
                _lock(file)
            except OSError as error:
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    raise BlockingIOError(if_taken) from None
            if not _is_at(file, name):  # Its last holder has removed it meanwhile.
                continue
            try:
                yield
            finally:
                _remove(file, name)
            return
