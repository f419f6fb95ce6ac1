"""Under ``jit`` on a CPU, the user's program calls back to the programs of a plain call.

So it compiles in a moment for any batch shape, and the solver is kept on disk and improved as it
runs. The callback may hold one of XLA's threads while it waits, and if it used the same ones they
could all be waiting. So its programs run on a second CPU client, which has threads of its own.
"""

import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core import interrupts
from .._core.configure import chosen
from .._core.jax_internals import second_cpu_client
from . import choice, fingerprint, plain, programs
from .jobs import Mask, Staged
from .rowwise import Rowwise
from .sharding import Placement
from .threads import beside

BRIEF_SECONDS = 0.02
"""After a call as brief as this the next gets no thread, which would add more than 1% to it."""


@functools.cache
def _placement() -> Placement | None:
    client = second_cpu_client(len(jax.local_devices(backend="cpu")))
    return None if client is None else Placement(tuple(client.local_devices()), True)


def on_host(
    operands: Sequence[Any], job: Staged | Rowwise, shared: Mask
) -> Callable[..., Sequence[np.ndarray]] | None:
    """The job as a function of numpy arrays of these types; ``None`` if it must be inlined."""
    batch, leaves = job.batch_shape(operands), (*job.operands.leaves, *job.outputs)
    if (
        chosen().inline
        or choice.is_pinned()  # The callback's thread would not know.
        or programs.is_tracing()  # A program with a callback cannot be stored.
        or math.prod(batch) == 0
        or any(jnp.issubdtype(x.dtype, jax.dtypes.extended) for x in leaves)
        or (placement := _placement()) is None
    ):
        return None
    settings, seconds = fingerprint.settings(), math.inf
    plain.prepare(job, shared, placement, batch)  # So that all of a program's jobs compile at once.
    interrupts.through_callbacks()

    def solve(arrays: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
        with fingerprint.on_this_thread(settings), plain.unwatched():
            found = plain.on_cpu(job, shared, placement, arrays)
            return tuple(map(np.asarray, jax.tree.leaves(found)))

    def call(*arrays: np.ndarray) -> Sequence[np.ndarray]:
        nonlocal seconds
        interrupts.through_callbacks()  # A notebook restores Python's handler for each cell.
        began = time.perf_counter()
        # XLA frees its arrays when this returns, which after Ctrl-C is before all threads have.
        own = [np.array(x) for x in arrays]
        # On a callback's own thread XLA runs each program to its end, and Ctrl-C would wait.
        found = solve(own) if seconds < BRIEF_SECONDS else beside(lambda: solve(own))
        seconds = time.perf_counter() - began
        return found

    return call
