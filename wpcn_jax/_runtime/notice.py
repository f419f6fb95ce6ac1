"""Tells a person, once, that the wait is for the compiler."""

import contextlib
import functools
import logging
import sys
import threading
from collections.abc import Iterator

from .._core.configure import chosen

PATIENCE = 3.0
"""Seconds of compiling after which a person may think that the call hangs."""
TEXT = "wpcn-jax: compiling the solver{}. wpcn.configure(quiet=True) hides this notice."

_lock = threading.Lock()
_pending: set[object] = set()
_timer: threading.Timer | None = None
_said = False


def _is_watched() -> bool:
    """Whether errors go to a terminal or a notebook."""
    if type(sys.stderr).__module__.startswith(("ipykernel", "marimo")):
        return True
    return sys.stderr.isatty()


@functools.cache
def _log() -> None:
    logging.getLogger("wpcn_jax").info("compiling the solver; later runs will reuse it")


def _say(kept: bool) -> None:
    global _said
    with contextlib.suppress(AttributeError, OSError, ValueError):  # There may be no stream.
        if _pending and not (_said or chosen().quiet) and _is_watched():
            _said = True
            print(TEXT.format(", which later runs will reuse" * kept), file=sys.stderr, flush=True)


@contextlib.contextmanager
def compiling(kept: bool) -> Iterator[None]:
    """Around work that a caller waits for. Its result may be ``kept`` for later processes."""
    global _timer
    if kept:
        _log()
    with _lock, contextlib.suppress(RuntimeError):  # No thread starts once Python exits.
        _pending.add(token := object())
        if not (_said or (_timer is not None and _timer.is_alive())):
            _timer = threading.Timer(PATIENCE, _say, [kept])
            _timer.daemon = True
            _timer.start()
    try:
        yield
    finally:
        _pending.discard(token)
