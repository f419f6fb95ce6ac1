"""The one line at the top of a script. Importing this module does not import JAX."""

import numbers
import os
from typing import Any, Literal, NamedTuple

LEAST_MEMORY = 2**20
"""Bytes. A smaller budget was surely meant in another unit."""


class BudgetError(MemoryError):
    """One draw needs more of a device's memory than the solvers may use."""


class Chosen(NamedTuple):
    """What ``configure`` was last given, besides the settings that JAX holds."""

    cache: str | Literal[False] | None = None
    memory: int | None = None
    repeatable: bool = False
    inline: bool = False
    quiet: bool = False


_chosen = Chosen()


def chosen() -> Chosen:
    return _chosen


def available_cores() -> int:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _core_count(cores: Any) -> int:
    if isinstance(cores, str) and cores == "all":
        return available_cores()
    if isinstance(cores, bool) or not isinstance(cores, numbers.Integral) or cores < 1:
        raise ValueError(f'cores must be "all" or a whole number of at least 1; got {cores!r}')
    return int(cores)


def _cache_folder(cache: Any) -> str | Literal[False]:
    if cache is False:
        return False
    if not isinstance(cache, str | os.PathLike) or not (name := os.fsdecode(cache)):
        raise ValueError(f"cache must be a folder or False; got {cache!r}")
    if "://" in name:
        raise ValueError(f"cache must be a local folder, not a URL; got {name!r}")
    return os.path.abspath(os.path.expanduser(name))


def _byte_count(memory: Any) -> int:
    if not (isinstance(memory, numbers.Real) and LEAST_MEMORY <= float(memory) < 2**63):
        raise ValueError(
            f"memory must be a number of bytes of at least 2**20, such as 2e9; got {memory!r}"
        )
    return int(float(memory))


def _use_cores(count: int) -> None:
    import jax

    try:
        jax.config.update("jax_num_cpu_devices", count)
    except RuntimeError:
        if (current := len(jax.local_devices(backend="cpu"))) != count:
            raise RuntimeError(
                f"JAX has already started with {current} CPU device(s), so it cannot have {count}. "
                "Move wpcn.configure(cores=...) to the top of the script, before any Network or "
                "JAX array is made; in a notebook, restart the kernel first."
            ) from None


def configure(
    *,
    cores: int | Literal["all"] | None = None,
    float64: bool | None = None,
    cache: str | os.PathLike[str] | Literal[False] | None = None,
    memory: float | None = None,
    repeatable: bool | None = None,
    inline: bool | None = None,
    quiet: bool | None = None,
) -> None:
    """Set up this process. ``None`` leaves a setting as it is, and an error changes none.

    Args:
        cores: ``"all"`` or how many CPU cores share a batch. Each becomes a JAX device.
        float64: switch JAX's 64-bit types on or off.
        cache: the folder that keeps compiled solvers between processes, or ``False`` for none.
        memory: the bytes of scratch memory that a solver may use on a GPU.
        repeatable: use optimised code from the first call on, so that a script gives the same bits
            on every run on one machine.
        inline: under ``jit`` on a CPU, compile the solver into programs that are lowered from now
            on. Otherwise they call back to the cached solver.
        quiet: hide the notice of a long compile.

    Raises:
        RuntimeError: JAX has already started with another number of CPU devices.
    """
    global _chosen
    count = None if cores is None else _core_count(cores)
    given: dict[str, Any] = {"repeatable": repeatable, "inline": inline, "quiet": quiet}
    for name, flag in {"float64": float64, **given}.items():
        if flag not in (None, True, False):  # as_flag would import numpy.
            raise ValueError(f"{name} must be True or False; got {flag!r}")
    given["cache"] = None if cache is None else _cache_folder(cache)
    given["memory"] = None if memory is None else _byte_count(memory)
    if count is not None:
        _use_cores(count)
    if float64 is not None:
        import jax

        jax.config.update("jax_enable_x64", bool(float64))
    _chosen = _chosen._replace(**{name: x for name, x in given.items() if x is not None})
