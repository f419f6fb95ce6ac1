"""The threads that load, trace and compile, and what becomes of them when Python exits.

A thread that is inside XLA cannot be stopped, and can crash a process that ends around it. So work
that nobody waits for compiles in another process, and is *abandoned* at exit. The rest is awaited,
unless Ctrl-C is what ends the process.
"""

import atexit
import contextlib
import ctypes
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

RETRY_SECONDS = 0.05
"""Between two looks at a thread. On Windows, Ctrl-C does not end a wait without a limit."""

exiting = threading.Event()
_running: dict[threading.Thread, bool] = {}
"""Whether each may be abandoned."""


def in_background(
    function: Callable[..., Any], *arguments: Any, optional: bool = False
) -> "Future[Any]":
    """A thread for each task: a pool would outlive a fork, and refuse work once Python exits.

    An ``optional`` task is abandoned at exit. If no thread can be had, it is never done.
    """
    future: Future[Any] = Future()

    def work() -> None:
        try:
            future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)

    def on_thread() -> None:
        try:
            work()
        finally:
            _running.pop(thread, None)

    thread = threading.Thread(target=on_thread, name="wpcn-jax", daemon=True)
    if not exiting.is_set():
        with contextlib.suppress(RuntimeError):
            _running[thread] = optional
            thread.start()
            return future
        del _running[thread]
    if not optional:
        work()
    return future


def are_busy() -> bool:
    """Whether any task is under way, such as the compiling of better code."""
    return bool(_running)


def result_of(future: "Future[Any]") -> Any:
    """``future.result()``, in a wait that can be interrupted."""
    while not future.done():
        wait([future], RETRY_SECONDS)
    return future.result()


def beside(function: Callable[[], Any]) -> Any:
    """``function()`` on another thread. Ctrl-C ends the wait, and that thread's next step."""
    worker: list[threading.Thread] = []

    def work() -> Any:
        worker.append(threading.current_thread())
        return function()

    future = in_background(work)
    try:
        return result_of(future)
    except KeyboardInterrupt:
        if worker and not future.done():
            _stop(worker[0])
        raise


def _stop(thread: threading.Thread) -> None:
    """Raise ``SystemExit`` in it, once it is next in Python."""
    ident, error = ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit)
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ident, error)


def _ends_by_ctrl_c() -> bool:
    """Python then ends by the signal itself, which runs none of XLA's destructors."""
    return isinstance(getattr(sys, "last_value", None), KeyboardInterrupt) and not (
        hasattr(sys, "ps1") or "IPython" in sys.modules  # These go on after an interrupt.
    )


def _abandon(thread: threading.Thread) -> None:
    while thread.is_alive():  # Python drops an exception that lands in a finaliser.
        _stop(thread)
        thread.join(RETRY_SECONDS)


def _park_late_threads() -> None:
    """Have a thread that leaves XLA while Python ends wait for ever, as Python 3.14 does.

    Earlier releases end it. On Linux that unwinds its stack, and XLA answers by aborting.
    """
    with contextlib.suppress(OSError, AttributeError):
        set_terminate = ctypes.CDLL("libstdc++.so.6")["_ZSt13set_terminatePFvvE"]
        set_terminate(ctypes.CDLL(None).pause)


@atexit.register
def _finish() -> None:
    exiting.set()
    if are_busy() and _ends_by_ctrl_c():
        _park_late_threads()
        return
    for thread, optional in list(_running.items()):
        if optional:
            _abandon(thread)
    for thread in list(_running):
        if thread.is_alive():
            thread.join()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_running.clear)
