"""Writing a file so that it is either whole or untouched."""

import contextlib
import itertools
import os
import secrets
import shutil
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from .._core.notices import InputNotice

PathLike = str | os.PathLike[str]

_diverted: dict[str, str] = {}


def _same_file(first: PathLike, second: PathLike) -> bool:
    try:
        return os.path.samefile(first, second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


def _scratch(target: Path) -> Path:
    return target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.tmp")


def check_writable(
    path: PathLike, *, suffixes: Sequence[str] = (), inputs: Iterable[PathLike] = ()
) -> None:
    """Raise now what writing ``path`` would raise after a long computation.

    Args:
        path: the file to be written.
        suffixes: the endings allowed; any, if empty.
        inputs: files that must not be overwritten.
    """
    target = Path(os.path.realpath(path))
    if any(_same_file(path, source) for source in inputs):
        raise ValueError(f"cannot write {path}: it is the input; choose another name")
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it is a folder or a device, not a file")
    if suffixes and Path(path).suffix.lower() not in suffixes:
        raise ValueError(f"cannot write {path}: the name must end in {', '.join(suffixes)}")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {target.parent}")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"cannot write {path}: it is read-only")
    probe = _scratch(target)
    try:
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror}") from error


def written_as(path: PathLike) -> str:
    """Where the last write to ``path`` went."""
    return _diverted.get(os.fspath(path), os.fspath(path))


def _put_beside(scratch: Path, path: PathLike) -> None:
    """Under the first free name like ``results-2.csv``."""
    given = Path(path)
    names = (given.with_stem(f"{given.stem}-{n}") for n in itertools.count(2))
    scratch.rename(other := next(x for x in names if not os.path.lexists(x)))
    _diverted[os.fspath(path)] = str(other)
    message = f"{path} cannot be replaced, as when it is open in Excel; wrote {other} instead"
    warnings.warn(message, InputNotice, stacklevel=2)


@contextlib.contextmanager
def atomic_write(path: PathLike, *, text: bool = False, divert: bool = True) -> Iterator[IO[Any]]:
    """An open file that takes the place of ``path`` only if the block ends without an error.

    It is binary, or with ``text`` UTF-8 with no translation of line ends. Windows does not replace
    a file that a program has open. With ``divert`` the new one then gets a name beside it.
    """
    check_writable(path)
    target = Path(os.path.realpath(path))
    scratch = _scratch(target)
    options: dict[str, Any] = {"encoding": "utf-8", "newline": ""} if text else {}
    try:
        with open(scratch, "x" if text else "xb", **options) as file:
            if target.exists():
                shutil.copymode(target, scratch)
            yield file
            file.flush()
            os.fsync(file.fileno())
        _diverted.pop(os.fspath(path), None)
        try:
            os.replace(scratch, target)
        except PermissionError:
            if not divert:
                raise
            _put_beside(scratch, path)
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        scratch.unlink(missing_ok=True)
