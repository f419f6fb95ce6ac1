"""The JAX settings of the command. The library itself changes none."""

import atexit
import contextlib
import gc
import os
import re
import sys
import warnings
from pathlib import Path
from typing import Any

import platformdirs

_CACHE_TROUBLE = re.compile(r"Error (\w+) persistent compilation cache entry for '([\w<>.-]+)'")


def note(message: object) -> None:
    """Tell the user something that is not a result."""
    print(f"wpcn: {message}", file=sys.stderr)


def cache_folder() -> Path | None:
    """Where compiled solvers are kept; ``None`` if there is nowhere to keep them."""
    folder = Path(
        os.environ.get("WPCN_CACHE_DIR")
        or os.environ.get("JAX_COMPILATION_CACHE_DIR")
        or platformdirs.user_cache_dir("wpcn-jax", appauthor=False)
    )
    with contextlib.suppress(OSError):
        # Private, because whoever can write here chooses the code that the command runs.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if os.path.isdir(folder) and os.access(folder, os.W_OK):
        return folder
    note(f"cannot write to {folder}, so every run compiles; set WPCN_CACHE_DIR to another folder")
    return None


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """Print a warning as one line. A damaged cache entry is dropped instead, to be made again."""
    trouble = _CACHE_TROUBLE.match(str(message))
    if trouble is None:
        note(message)
    elif trouble[1] == "reading":
        # JAX leaves half an entry if it is killed while writing, and never replaces one.
        with contextlib.suppress(OSError):
            for entry in Path(sys.modules["jax"].config.jax_compilation_cache_dir).iterdir():
                if entry.name.startswith(f"{trouble[2]}-") and entry.name.endswith("-cache"):
                    entry.unlink()


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def configure() -> None:
    """Switch on float64 and the compile cache, and make each core a device."""
    # Importing and tracing make millions of objects that stay. Searching them for garbage, as they
    # are made and again at exit, is a tenth of a short run.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)

    import jax

    warnings.showwarning = show_warning
    jax.config.update("jax_enable_x64", True)
    current = jax.config.values
    if current["jax_compilation_cache_dir"] in (None, os.environ.get("JAX_COMPILATION_CACHE_DIR")):
        folder = cache_folder()
        jax.config.update("jax_compilation_cache_dir", folder and str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    forced = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if current["jax_num_cpu_devices"] < 0 and not forced:
        # Refused if a program that calls main() has started the back end already.
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", _cores())
