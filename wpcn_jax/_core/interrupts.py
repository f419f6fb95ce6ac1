"""Keeps Ctrl-C a ``KeyboardInterrupt`` where JAX would lose it. This does not import JAX."""

import _thread
import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from types import FrameType
from typing import Any, NoReturn

RESEND_SECONDS = 0.05
"""By then the garbage collector has returned."""


@contextlib.contextmanager
def never_dropped() -> Iterator[None]:
    """Python drops a Ctrl-C that lands in JAX's garbage-collection hook, so send it again."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = sys.unraisablehook

    def resend(unraisable: Any) -> None:
        if issubclass(unraisable.exc_type, KeyboardInterrupt):
            threading.Timer(RESEND_SECONDS, _thread.interrupt_main).start()
        else:
            before(unraisable)

    sys.unraisablehook = resend
    try:
        yield
    finally:
        sys.unraisablehook = before


def _interrupt(*_: Any) -> NoReturn:
    raise KeyboardInterrupt


def _handle(number: int, frame: FrameType | None) -> None:
    from .jax_internals import caller_of_program

    if (caller := caller_of_program(frame)) is not None and sys.gettrace() is None:
        # The next event in that frame is XLA's error, which this replaces. That ends the tracing.
        caller.f_trace = _interrupt
        sys.settrace(lambda *_: None)
    signal.default_int_handler(number, frame)


def through_callbacks() -> None:
    """From inside a compiled program's callback, Ctrl-C would come out as an error of XLA.

    This takes the place of Python's own handler, and of no other. Elsewhere it does the same.
    """
    on_main = threading.current_thread() is threading.main_thread()
    if on_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _handle)
