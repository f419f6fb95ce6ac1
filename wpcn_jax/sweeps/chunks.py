"""Solving any number of draws piece by piece, in bounded memory and with progress shown."""

import contextlib
import dataclasses
import sys
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.arguments import complex_of
from .._core.field_names import ANTENNAS
from .._released import former_arguments
from ..io.harvester_settings import from_record

if TYPE_CHECKING:
    from .._physics.network import Network
    from .._physics.solution import Solution

# Gains per device in a chunk. A core needs enough to hide the cost of a call, and few enough for
# progress to show. An accelerator needs enough to fill its lanes.
_CPU_GAINS = 2**16
_ACCELERATOR_GAINS = 2**21
_COVARIANCE_ENTRIES_PER_GAIN = 16
"""So a chunk's covariances take up to 16 MiB on a core, and 512 MiB on an accelerator."""


def covariance_entries(users: int, antennas: int) -> int:
    """Of one draw."""
    return (users + 1) * antennas**2


def draws_per_chunk(users: int, platform: str, devices: int, antennas: int | None = None) -> int:
    """The size of a chunk for ``devices`` devices of one platform, such as ``"cpu"``."""
    gains = _CPU_GAINS if platform == "cpu" else _ACCELERATOR_GAINS
    each = max(users, 8)
    if antennas is not None:
        covariances = covariance_entries(users, antennas) // _COVARIANCE_ENTRIES_PER_GAIN
        each = max(each * antennas, covariances)
    return devices * 2 ** (max(gains // each, 1).bit_length() - 1)


def local_chunk_size(users: int, antennas: int | None = None) -> int:
    """The size of a chunk on this host."""
    import jax

    from .._core.host import default_device

    return draws_per_chunk(users, default_device().platform, jax.local_device_count(), antennas)


def in_dtype(inputs: Mapping[str, Any], dtype: str) -> dict[str, np.ndarray]:
    """Arrays in the precision that they are to be solved in."""
    from .._core.host import own_copy

    def converted(array: Any, to: Any) -> Any:
        fits = hasattr(array, "dtype") and array.dtype == to
        return array if fits else own_copy(array, np.shape(array), to)

    return {
        name: converted(x, complex_of(dtype) if name == ANTENNAS else dtype)
        for name, x in inputs.items()
    }


def make_network(
    fields: Mapping[str, np.ndarray], harvester: Mapping[str, Any] | None, causal: bool
) -> "Network":
    """From its arrays, and a harvester's record."""
    from .._physics.network import Network

    curve = harvester and from_record(harvester, fields["downlink"].shape[-1])
    return Network(**fields, harvester=curve, causal=causal)


@former_arguments
def solve_chunk(
    inputs: Mapping[str, Any],
    *,
    protocol: str,
    objective: str,
    tol: float | None,
    dtype: str,
    harvester: Mapping[str, Any] | None = None,
    causal: bool = False,
    keep_covariance: bool = False,
) -> "Solution":
    """Solve some draws. The result holds numpy arrays.

    ``inputs`` are the fields of a ``Network`` and perhaps ``min_rates``, as arrays that broadcast
    to the gains, which are ``(draws, K)``. ``harvester`` is a harvester's record. Covariances
    are left out unless they are asked for, since they outweigh all other results.
    """
    import jax

    from .._models.solve import solve

    fields = in_dtype(inputs, dtype)
    min_rates = fields.pop("min_rates", None)
    network = make_network(fields, harvester, causal)
    found = solve(network, protocol, objective=objective, min_rates=min_rates, tol=tol)
    if not keep_covariance:
        found = dataclasses.replace(found, covariance=None)
    return jax.tree.map(np.asarray, found)


def solve_all(
    inputs: Mapping[str, np.ndarray],
    *,
    progress: bool,
    solve_part: Callable[..., Any] = solve_chunk,
    **options: Any,
) -> Any:
    """Solve every draw, chunk by chunk. ``options`` are those of ``solve_part``."""
    from .._runtime.choice import expecting

    draws, users = inputs["downlink"].shape
    size = local_chunk_size(users, inputs[ANTENNAS].shape[-1] if ANTENNAS in inputs else None)
    whole: dict[str, Any] = {}
    with expecting(draws * users), progress_bar(draws, shown=progress and draws > size) as bar:
        for start in range(0, draws, size):
            rows = slice(start, start + size)
            part = solve_part({name: x[rows] for name, x in inputs.items()}, **options)
            for name, array in vars(part).items():
                if start == 0:
                    whole[name] = np.empty((draws, *array.shape[1:]), array.dtype)
                whole[name][rows] = array
            if start == 0:
                bar.unpause()  # Keeps the compilation out of the time left.
            bar.update(len(part.status))
    return dataclasses.replace(part, **whole)


class _NoBar(contextlib.AbstractContextManager):
    """Stands in for a bar that is not shown, and spares the import of one."""

    def __exit__(self, *_: object) -> None: ...

    def update(self, _: int) -> None: ...

    def unpause(self) -> None: ...


def progress_bar(total: int, *, shown: bool, done: int = 0) -> Any:
    """Draws done and time left, if standard error is a terminal and the work proves to be long."""
    if not (shown and sys.stderr is not None and sys.stderr.isatty()):
        return _NoBar()
    from tqdm import tqdm

    return tqdm(
        total=total,
        initial=done,
        unit=" draws",
        unit_scale=True,
        delay=1,
        mininterval=0.2,
        miniters=1,
        smoothing=0.1,
        leave=False,
    )
