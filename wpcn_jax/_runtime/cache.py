"""The folder in which compiled programs are kept between processes.

An entry is code that will be run, so it is used only if it is whole, and only if nobody else
could have written it. Nothing that goes wrong here may stop a solve.
"""

import contextlib
import functools
import hashlib
import logging
import os
import re
import stat
import tempfile
from pathlib import Path

import jax

from .._core.configure import chosen

MAX_BYTES = 256 * 2**20
"""Room for about a hundred solvers. Past it, the entries used longest ago are deleted."""

_SUFFIX = ".wpcn"
_DIGEST_BYTES = hashlib.sha256().digest_size
_URL = re.compile(r"[A-Za-z][\w+.-]+://")
_OURS = re.compile(rf"[0-9a-f]{{64}}(\.\w+)?{re.escape(_SUFFIX)}")


@functools.cache
def _give_up(folder: str, reason: str) -> None:
    """Said once, and logged: a filter can turn a warning into an error."""
    logging.getLogger("wpcn_jax").warning(
        "compiled solvers are not kept in %s: %s; set WPCN_CACHE_DIR to a local folder of your own",
        folder,
        reason,
    )


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows has no such modes, and a private profile folder.
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _named_folder() -> str:
    if own := chosen().cache or os.environ.get("WPCN_CACHE_DIR"):
        return own
    shared = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if shared and not _URL.match(shared):
        return shared
    import platformdirs

    return platformdirs.user_cache_dir("wpcn-jax", appauthor=False)


def folder() -> Path | None:
    """Where programs are kept; ``None`` if the cache is off, or its folder cannot be trusted."""
    if chosen().cache is False or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    name = _named_folder()
    if _URL.match(name):
        _give_up(name, "it is a URL")
        return None
    try:
        path = Path(name).expanduser().absolute()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(path.stat()):
            return path
        _give_up(name, "other users can write to it")
    except (OSError, ValueError, RuntimeError) as error:
        _give_up(name, getattr(error, "strerror", None) or str(error))
    return None


def _digest(key: str, payload: bytes) -> bytes:
    """With the key in it, an entry under another's name is damaged too."""
    digest = hashlib.sha256(key.encode())
    digest.update(payload)
    return digest.digest()


def read(place: Path, key: str) -> bytes | None:
    """What was written under ``key``, if it is there and sound. Writing replaces a bad entry."""
    path = place / (key + _SUFFIX)
    try:
        if not path.is_file():
            return None
        with open(path, "rb") as file:
            status = os.fstat(file.fileno())
            if not _is_private(status) or status.st_size > MAX_BYTES:
                return None
            digest, payload = file.read(_DIGEST_BYTES), file.read()
    except OSError:
        return None
    if digest != _digest(key, payload):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return payload


def write(place: Path, key: str, payload: bytes) -> None:
    """Keep ``payload`` under ``key``, which is a SHA-256 in hex. Readers see all of it or none."""
    try:
        handle, scratch = tempfile.mkstemp(_SUFFIX, f"{key}.", place)
        try:
            with open(handle, "wb") as file:
                file.writelines((_digest(key, payload), payload))
            os.replace(scratch, place / (key + _SUFFIX))
        finally:
            Path(scratch).unlink(missing_ok=True)
        _evict(place)
    except OSError as error:
        _give_up(str(place), error.strerror or str(error))


def _capacity() -> int:
    given = os.environ.get("WPCN_CACHE_MIB", "").strip()
    return int(given) * 2**20 if given.isdecimal() else MAX_BYTES


def _evict(place: Path) -> None:
    """Delete our oldest files, those that a killed process left half written among them."""
    entries = []
    for path in place.iterdir():
        with contextlib.suppress(OSError):  # Another process may be doing the same.
            if _OURS.fullmatch(path.name):
                status = path.stat()
                entries.append((status.st_mtime_ns, status.st_size, path))
    total, most = 0, _capacity()
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > most:
            with contextlib.suppress(OSError):
                path.unlink()
