"""Solving any number of draws in pieces of one shape, so that the solver compiles once.

Slicing and padding are done in numpy: in JAX each new length would be compiled too.
"""

import dataclasses
import sys
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..io.channels import PER_USER

if TYPE_CHECKING:
    from .._solution import Solution

# Gains per device in a chunk. A core needs enough to hide the cost of a call, and few enough that
# padding a small file is cheap. An accelerator needs enough to fill its lanes.
_CPU_GAINS = 2**14
_ACCELERATOR_GAINS = 2**21


def draws_per_chunk(users: int, platform: str, devices: int) -> int:
    """The size of a chunk for ``devices`` devices of one platform, such as ``"cpu"``."""
    gains = _CPU_GAINS if platform == "cpu" else _ACCELERATOR_GAINS
    return devices * 2 ** (max(gains // max(users, 8), 1).bit_length() - 1)


def local_chunk_size(users: int) -> int:
    """The size of a chunk on this host."""
    import jax

    return draws_per_chunk(users, jax.default_backend(), jax.local_device_count())


def solve_chunk(
    inputs: Mapping[str, Any],
    size: int,
    *,
    protocol: str,
    objective: str,
    tol: float | None,
    dtype: str,
    solver: Callable[..., "Solution"] | None = None,
) -> "Solution":
    """Solve up to ``size`` draws as a batch of exactly ``size``. The result holds numpy arrays.

    ``inputs`` are the fields of a ``Network`` and perhaps ``min_rates``, as arrays that broadcast
    to the gains, which are ``(draws, K)``. ``solver`` stands in for ``solve``.
    """
    import jax

    from .._network import Network
    from .._solve import solve

    draws, users = inputs["downlink"].shape
    padded = {}
    for name, value in inputs.items():
        # The filler is a valid draw with nothing to gain, which costs the solver least.
        filler = 0 if name in (*PER_USER, "si") else 1
        array = np.full((size, users) if name in PER_USER else size, filler, dtype)
        with np.errstate(over="ignore"):
            array[:draws] = value
        padded[name] = array
    min_rates = padded.pop("min_rates", None)
    solver = solver or solve
    found = solver(Network(**padded), protocol, objective=objective, min_rates=min_rates, tol=tol)
    return jax.tree.map(lambda x: np.asarray(x)[:draws], found)


def solve_all(inputs: Mapping[str, np.ndarray], *, progress: bool, **options: Any) -> "Solution":
    """Solve every draw, chunk by chunk. ``options`` are those of ``solve_chunk``."""
    draws, users = inputs["downlink"].shape
    size = local_chunk_size(users)
    whole: dict[str, Any] = {}
    with progress_bar(draws, shown=progress and draws > size) as bar:
        for start in range(0, draws, size):
            rows = slice(start, start + size)
            part = solve_chunk({name: x[rows] for name, x in inputs.items()}, size, **options)
            for field in dataclasses.fields(part):
                array = getattr(part, field.name)
                if start == 0:
                    whole[field.name] = np.empty((draws, *array.shape[1:]), array.dtype)
                whole[field.name][rows] = array
            if start == 0:
                bar.unpause()  # Keeps the compilation out of the time left.
            bar.update(len(part.status))
    return dataclasses.replace(part, **whole)


def progress_bar(total: int, *, shown: bool, done: int = 0) -> Any:
    """Draws done and time left, on standard error, once the work has proved to be long."""
    from tqdm import tqdm

    terminal = sys.stderr.isatty()
    return tqdm(
        total=total,
        initial=done,
        unit=" draws",
        unit_scale=True,
        disable=not shown,
        delay=1 if terminal else 2,
        # A log file keeps every update.
        mininterval=0.2 if terminal else 5,
        miniters=1,
        smoothing=0.1,
        leave=not terminal,
    )
