"""Time every model on JAX's default device, beside all of that machine's cores and beside CVXPY.

    python benchmarks/gpu.py [warm] [processes] [--repeats 7]

Each call has a process for the device and one for the CPU. As many as the device's memory holds
compile side by side, and are then timed one at a time, on new draws in each repeat. The run fails
if their answers disagree.
"""

import concurrent.futures
import contextlib
import importlib.util
import multiprocessing
import os
import time
from typing import Any, NamedTuple

import first_answer
import jobs
import numpy as np
import peers
from tables import figure, header, row
from timing import SEED, isolated
from workloads import WORKLOADS

import wpcn_jax as wpcn
from wpcn_jax._core.configure import available_cores

SMALL, REPEATS, PEER_DRAWS = 1000, 3, 450
CPU_SHARE = 4
"""The CPU gets one in so many draws of the large batch, since its time per draw is then level."""
PROCESS_BYTES = 8 * 2**30
"""Of the device's memory: the solver's budget, and as much again for results and the allocator."""
_ready: dict[int, list[Any]] = {}


class Measured(NamedTuple):
    """The median seconds of a call, and the first repeat's values and share of optimal draws."""

    seconds: float
    values: np.ndarray
    optimal: float
    platform: str


def prepare(name: str, sizes: tuple[int, ...], on_cpu: bool) -> float:
    """Draw and compile. Returns the seconds of the first call."""
    import jax

    if on_cpu:
        jax.config.update("jax_platforms", "cpu")  # JAX has read its environment already.
    wpcn.configure(cores="all" if on_cpu else None, float64=True, cache=False)
    seconds = []
    for draws in sizes:
        batches = [WORKLOADS[name].draw(draws, SEED + i) for i in range(REPEATS + 1)]
        spare, *_ready[draws] = jax.block_until_ready(batches)
        seconds.append(_call(name, spare)[0])
    return seconds[0]


def _call(name: str, network: Any) -> tuple[float, Any]:
    import jax

    from wpcn_jax._runtime.choice import pinned

    began = time.perf_counter()
    with pinned(optimised=True):
        found = jax.block_until_ready(WORKLOADS[name].call(network))
    return time.perf_counter() - began, found


def measure(name: str, draws: int) -> Measured:
    seconds, found = zip(*(_call(name, x) for x in _ready[draws]), strict=True)
    optimal = np.mean([np.asarray(getattr(x, "ok", np.nan)).mean() for x in found])
    values = getattr(found[0], "value", found[0])
    return Measured(
        np.median(seconds), np.asarray(values), optimal, min(values.devices(), key=str).platform
    )


def _timed_row(name: str, device: Any, cpu: Any, first: float) -> float:
    """Returns how far the two answers are apart."""
    large = WORKLOADS[name].large
    few, many = (device.submit(measure, name, x).result() for x in (SMALL, large))
    cpu_few, cpu_many = (cpu.submit(measure, name, x).result() for x in (SMALL, large // CPU_SHARE))
    if cpu_few.platform != "cpu":
        raise RuntimeError(f"the CPU's process ran on {cpu_few.platform}")
    apart = abs(few.values - cpu_few.values).max() / abs(cpu_few.values).max()
    micros = 1e6 * many.seconds / large, 1e6 * cpu_many.seconds / (large // CPU_SHARE)
    millis = (figure(1e3 * x.seconds) for x in (few, cpu_few))
    optimal = "" if np.isnan(many.optimal) else f"{many.optimal:.3%}"
    row(name, f"{first:.0f}", *millis, f"{large:,}", *map(figure, micros), optimal, f"{apart:.0e}")
    return apart


def _processes_that_fit() -> int:
    import jax

    limit = (jax.devices()[0].memory_stats() or {}).get("bytes_limit", 0)
    return max(1, limit // PROCESS_BYTES)


def _rows(names: list[str]) -> list[str]:
    """Time these calls, and return what failed."""
    context, failed = multiprocessing.get_context("spawn"), []
    with contextlib.ExitStack() as stack:
        pools = {
            (name, on_cpu): stack.enter_context(concurrent.futures.ProcessPoolExecutor(1, context))
            for on_cpu in (False, True)
            for name in reversed(names)
        }

        def prepared(name: str, on_cpu: bool) -> float:
            sizes = SMALL, WORKLOADS[name].large // (CPU_SHARE if on_cpu else 1)
            return pools[name, on_cpu].submit(prepare, name, sizes, on_cpu).result()

        with concurrent.futures.ThreadPoolExecutor(available_cores()) as threads:
            first = {key: threads.submit(prepared, *key) for key in pools}
        for name in names:
            try:
                seconds, _ = (first[name, on_cpu].result() for on_cpu in (False, True))
                apart = _timed_row(name, pools[name, False], pools[name, True], seconds)
                if not apart <= WORKLOADS[name].agreement:
                    failed.append(f"{name}: the answers disagree")
            except Exception as error:  # One model's failure should not cost the others' figures.
                failed.append(f"{name}: {error!r}")
    return failed


def warm(_: int) -> None:
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    names, together = list(WORKLOADS), isolated(_processes_that_fit)
    small, large = (f"{SMALL:,} draws, ms", "CPU"), ("draws", "µs per draw", "CPU")
    header("call", "first, s", *small, *large, "optimal", "difference")
    failed = [x for i in range(0, len(names), together) for x in _rows(names[i : i + together])]
    snr = isolated(jobs.snr, PEER_DRAWS)
    for protocol in ("hd", "fd"):
        if importlib.util.find_spec("cvxpy") is None:
            print("CVXPY is not installed, so it is not timed.")
            break
        micros = isolated(peers.cvxpy_loop, snr, protocol).median
        print(f"CVXPY takes {figure(micros)} µs per draw for {protocol}.")
    if failed:
        raise SystemExit("\n".join(failed))


def processes(repeats: int) -> None:
    header(f"a whole process on {first_answer.DRAWS:,} draws", "empty cache, s", "later, s")
    for problem in first_answer.PROBLEMS:
        seconds = []
        for _ in range(repeats):
            script = first_answer.MEAN, problem, first_answer.empty()
            seconds.append([first_answer.ours(*script)[0] for _ in range(2)])
        row(problem, *(f"{x:.1f}" for x in np.median(seconds, 0)))


if __name__ == "__main__":
    first_answer.run_parts(__doc__, warm, processes)
