"""The JAX settings of the command. The library itself changes none."""

import atexit
import contextlib
import gc
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from .._core.configure import chosen
from .._core.configure import configure as configure_library
from .._released import former_names


def note(message: object) -> None:
    """Tell the user something that is not a result."""
    print(f"wpcn: {message}", file=sys.stderr)


_shown: set[str] = set()


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """Print a warning as one line, and once, though every chunk of draws may give it."""
    if str(message) not in _shown:
        _shown.add(str(message))
        note(message)


class _Notes(logging.Handler):
    """Passes on what the library logs: always its warnings, and on a terminal why it pauses."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING or sys.stderr.isatty():
            note(record.getMessage())


_NOTES = _Notes()


@contextlib.contextmanager
def notes_from_library(quiet: bool) -> Iterator[None]:
    """While a command runs."""
    logger = logging.getLogger("wpcn_jax")
    level = logger.level
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    logger.addHandler(_NOTES)
    was_quiet = chosen().quiet
    configure_library(quiet=True)  # The logger says the same, and at once.
    try:
        yield
    finally:
        configure_library(quiet=was_quiet)
        logger.removeHandler(_NOTES)
        logger.setLevel(level)


def configure() -> None:
    """Switch on float64, and make each core a device unless the user has chosen a number."""
    # Importing and tracing make millions of objects that stay. Searching them for garbage, as they
    # are made and again at exit, is a tenth of a short run.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)

    import jax

    _shown.clear()
    warnings.showwarning = show_warning
    configure_library(float64=True)
    forced = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if jax.config.values["jax_num_cpu_devices"] < 0 and not forced:
        # Refused if a program that calls main() has started the back end already.
        with contextlib.suppress(RuntimeError):
            configure_library(cores="all")


__getattr__ = former_names(__name__, "cache_folder")
