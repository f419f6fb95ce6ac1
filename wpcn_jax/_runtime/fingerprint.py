"""All that a compiled program depends on, besides its own function and arguments."""

import contextlib
import functools
import hashlib
import itertools
import os
import platform
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

_SETTINGS: dict[str, Any] = {
    "jax_enable_x64": jax.enable_x64,
    "jax_default_matmul_precision": jax.default_matmul_precision,
    "jax_default_prng_impl": jax.default_prng_impl,
    "jax_threefry_partitionable": jax.threefry_partitionable,
    "jax_disable_most_optimizations": None,
    "jax_exec_time_optimization_effort": None,
    "jax_optimization_level": None,
}
"""Each with the scope that sets it for one thread, if it has one."""
_MAC_QUERY = ("/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string")
_CPU_FIELDS = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU part", "isa", "cpu")


def _source() -> str:
    package = Path(__file__).parents[1]
    digest = hashlib.sha256()
    for path in sorted(package.rglob("*.py")) or sorted(package.rglob("*.pyc")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _source_or_unique() -> str:
    """Where the source cannot be read, as in a zip file, no other process may match it."""
    try:
        if Path(__file__).is_file():
            return _source()
    except OSError:
        pass
    return os.urandom(16).hex()


# Read on import: after an upgrade, the files are no longer those that this process runs.
SOURCE = _source_or_unique()


def _processor_name() -> str:
    """Where there is no ``/proc``. A laptop's host name would change with its network."""
    if sys.platform == "win32":
        return platform.processor()
    if sys.platform == "darwin":
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            return subprocess.check_output(_MAC_QUERY, text=True, stderr=subprocess.DEVNULL)
    return ""


@functools.cache
def processor() -> str:
    """The CPU's model and features. The machines of a cluster share one home folder."""
    try:
        with open("/proc/cpuinfo", encoding="utf-8", errors="replace") as file:
            first = list(itertools.takewhile(str.strip, file))
    except OSError:
        first = []
    fields = [line for line in first if line.partition(":")[0].strip() in _CPU_FIELDS]
    return "".join([platform.machine(), *(fields or [_processor_name() or platform.node()])])


def settings() -> tuple[Any, ...]:
    """The settings of JAX that change what is traced or compiled."""
    return tuple(getattr(jax.config, name, None) for name in _SETTINGS)


@contextlib.contextmanager
def on_this_thread(wanted: tuple[Any, ...]) -> Iterator[None]:
    """Use another thread's ``settings``."""
    with contextlib.ExitStack() as stack:
        for scope, value, present in zip(_SETTINGS.values(), wanted, settings(), strict=True):
            if scope is not None and value != present:
                stack.enter_context(scope(value))
        yield


def adopt(wanted: tuple[Any, ...]) -> None:
    """Use another process's ``settings`` from now on."""
    for name, value, present in zip(_SETTINGS, wanted, settings(), strict=True):
        if value != present:
            jax.config.update(name, value)


def fingerprint(description: str, devices: Sequence[Any]) -> str:
    """The key of a program on these devices. It is tied to their numbers and its process's rank."""
    versions = sys.version_info[:2], jax.__version__, jaxlib.__version__, np.__version__
    places = [(x.id, x.process_index, x.device_kind, x.client.platform_version) for x in devices]
    flags = os.environ.get("XLA_FLAGS"), settings()
    whole = description, SOURCE, versions, processor(), places, flags
    return hashlib.sha256(repr(whole).encode()).hexdigest()
