"""Several processes as one program, on ``jax.distributed``.

Every process runs the same loop on its own chunk, and an all-gather gives each the results of
all. The solver itself needs no communication.
"""

import functools
import json
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._core.host import expecting_nans

_LOOPBACK = ("127.0.0.1", "localhost", "[::1]")
_TIMEOUT_SECONDS = 60
"""Seconds after which a silent process counts as lost."""


def join(coordinator: str | None, num_processes: int | None, process_id: int | None) -> None:
    """Connect to the other processes, as the arguments say or as ``srun`` started them."""
    given = (coordinator, num_processes, process_id)
    options: dict[str, Any]
    if num_processes == 1 and not process_id:
        return
    if given == (None, None, None):
        # A batch script's own shell has a task count too, but it is not a step with peers.
        tasks = os.environ.get("SLURM_STEP_NUM_TASKS") or os.environ.get("SLURM_NTASKS") or 1
        if "SLURM_STEP_NODELIST" not in os.environ or int(tasks) == 1:
            return
        options = {"cluster_detection_method": "slurm", "num_processes": int(tasks)}
    elif coordinator is None or num_processes is None or process_id is None:
        raise ValueError("--coordinator, --num-processes and --process-id go together")
    else:
        host, _, port = coordinator.rpartition(":")
        if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
            raise ValueError(f"--coordinator must be HOST:PORT; got {coordinator!r}")
        if process_id >= num_processes:
            raise ValueError(f"--process-id must be from 0 to {num_processes - 1}")
        options = {
            "cluster_detection_method": "deactivate",
            "coordinator_address": coordinator,
            "num_processes": num_processes,
            "process_id": process_id,
            "coordinator_bind_address": coordinator if host in _LOOPBACK else None,
        }
    # The service would catch SIGTERM and leave the job running after `scancel`.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(
            heartbeat_timeout_seconds=_TIMEOUT_SECONDS,
            shutdown_timeout_seconds=_TIMEOUT_SECONDS,
            **options,
        )
    except RuntimeError as error:
        raise ConnectionError(f"cannot join the other processes: {error}") from error


@functools.cache
def _all_gather() -> tuple[jax.NamedSharding, Callable[[jax.Array], jax.Array]]:
    # One device of each process, so that hosts need not have equally many.
    devices = {device.process_index: device for device in jax.devices()}
    mesh = jax.sharding.Mesh([devices[index] for index in sorted(devices)], ("hosts",))
    gather = jax.jit(lambda x: x, out_shardings=jax.NamedSharding(mesh, jax.P()))
    return jax.NamedSharding(mesh, jax.P("hosts")), gather


def gather(array: np.ndarray) -> np.ndarray:
    """Every process's array, stacked in the order of their ids. The shapes must be equal."""
    if jax.process_count() == 1:
        return array[None]
    sharding, replicate = _all_gather()
    try:
        with expecting_nans():
            stacked = jax.make_array_from_process_local_data(sharding, array[None])
            return np.asarray(replicate(stacked).addressable_data(0))
    except (RuntimeError, ValueError) as error:
        raise ConnectionError("lost contact with another process") from error


def exchange(message: Any) -> list[Any]:
    """Every process's message, which is anything that JSON can hold."""
    data = json.dumps(message).encode()
    longest = int(gather(np.array([len(data)], np.int32)).max())
    return [
        json.loads(row.tobytes()) for row in gather(np.frombuffer(data.ljust(longest), np.uint8))
    ]
