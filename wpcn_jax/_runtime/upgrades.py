"""Better programs are made while the present ones go on serving."""

import logging
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, Generic, TypeVar

import jax

from .._core.host import jax_setting
from . import fingerprint, threads
from .compiler import Helper
from .programs import compiling_in

Made = TypeVar("Made")

_one_at_a_time = threading.Lock()
"""Each takes a process of several hundred megabytes, and all the cores that it can get."""


class Upgrade(Generic[Made]):
    """``make()`` on a thread of its own, with its programs compiled by a helper process."""

    def __init__(self, make: Callable[[], Made], devices: Sequence[Any]) -> None:
        settings, default = fingerprint.settings(), jax_setting("jax_default_device")

        def work() -> Made | None:
            with (
                _one_at_a_time,
                fingerprint.on_this_thread(settings),
                jax.default_device(default),
                Helper(devices) as helper,
                compiling_in(helper),
            ):
                try:
                    return None if threads.exiting.is_set() else make()
                except Exception as error:
                    if not threads.exiting.is_set():
                        message = "the solver stays on slower code, since compiling failed: %r"
                        logging.getLogger("wpcn_jax").warning(message, error)
                    return None

        self._future: Future[Made | None] = threads.in_background(work, optional=True)

    def result(self) -> Made | None:
        """What was made, once it is ready."""
        ready = self._future.done() and self._future.exception() is None
        return self._future.result() if ready else None
