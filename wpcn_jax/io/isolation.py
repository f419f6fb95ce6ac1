"""Reading in a process of its own, for a C library that a damaged file can crash or hang."""

import contextlib
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from .streams import damaged

T = TypeVar("T")

_SECONDS = 15
_BYTES_A_SECOND = 100_000
"""The time allowed grows with the file; a cell array, the slowest content, is 20 times faster."""
_SPARE_MEMORY = 2**28
"""For the library's caches and buffers."""
_CHILD = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    f"from {__name__} import _serve; _serve()"
)
_serving = False


def isolated(work: Callable[[], T], path: Path, kind: str) -> T:
    """What a picklable ``work`` returns or raises. If its process dies, the file is damaged."""
    if not sys.executable or getattr(sys, "frozen", False):
        return work()
    seconds = _SECONDS + path.stat().st_size / _BYTES_A_SECOND
    request = pickle.dumps(sys.path) + pickle.dumps(work)
    try:
        command = [sys.executable, "-P", "-c", _CHILD]
        done = subprocess.run(command, input=request, capture_output=True, timeout=seconds)
    except subprocess.TimeoutExpired:
        raise damaged(path, kind, f"its reader did not finish in {seconds:.0f} s") from None
    if done.returncode:
        last = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise damaged(path, kind, f"its reader stopped with status {done.returncode} {last}")
    result, error = pickle.loads(done.stdout)
    if error is not None:
        raise error
    return result


def _serve() -> None:
    global _serving
    _serving, output, sys.stdout = True, sys.stdout.buffer, sys.stderr
    work = pickle.load(sys.stdin.buffer)
    answer: tuple[object, Exception | None]
    try:
        answer = work(), None
    except (ValueError, OSError, MemoryError) as error:
        answer = None, error
    pickle.dump(answer, output, pickle.HIGHEST_PROTOCOL)
    output.flush()


@contextlib.contextmanager
def memory_cap(size: int) -> Iterator[None]:
    """In an isolated process on Linux, make it fail to allocate much more than ``size`` bytes."""
    if not _serving or sys.platform != "linux":
        yield
        return
    import resource

    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    limits = resource.getrlimit(resource.RLIMIT_AS)
    cap = min(x for x in (used + size + _SPARE_MEMORY, *limits) if x != resource.RLIM_INFINITY)
    resource.setrlimit(resource.RLIMIT_AS, (cap, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)
