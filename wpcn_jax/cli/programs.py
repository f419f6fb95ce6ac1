"""``solve`` without tracing it again in every process.

JAX's compile cache is looked up by the traced program, so it saves the compilation but not the
tracing, which is half of a short run. The traced program is therefore kept too, by ``jax.export``.
"""

import contextlib
import functools
import hashlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from .._network import FIELDS, Network
from .._sharding import spread
from .._solution import Solution
from .._solve import solve
from ..io.atomic import atomic_write
from .runtime import note


@functools.cache
def _environment() -> bytes:
    """All that a traced program depends on, apart from its arguments."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    flags = sorted(item for item in os.environ.items() if item[0].startswith("JAX_"))
    setting = (jax.__version__, jaxlib.__version__, jax.default_backend(), flags)
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources)) + repr(setting).encode()).digest()


@functools.cache
def _load(path: Path) -> Callable[..., dict[str, jax.Array]]:
    return jax.jit(jax.export.deserialize(bytearray(path.read_bytes())).call)


def stored_solve(
    network: Network, protocol: str, *, objective: str, min_rates: Any, tol: float | None
) -> Solution:
    """``solve``, through the program kept in the compile cache's folder if there is one."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    if not folder:
        return solve(network, protocol, objective=objective, min_rates=min_rates, tol=tol)
    arguments = {**vars(spread(network)), "min_rates": min_rates, "tol": tol}
    # As a constant, zero self-interference lets solve leave out the tree search.
    constants = {} if np.asarray(network.si).any() else {"si": np.asarray(arguments.pop("si"))}

    def traced(given: dict[str, Any]) -> dict[str, jax.Array]:
        whole = Network.tree_unflatten(None, [{**given, **constants}[name] for name in FIELDS])
        demands, gap = given["min_rates"], given["tol"]
        return dict(vars(solve(whole, protocol, objective=objective, min_rates=demands, tol=gap)))

    types = jax.tree.map(jax.typeof, arguments)
    call = repr((protocol, objective, types, arguments["downlink"].sharding))
    path = Path(folder, f"traced-{hashlib.sha256(_environment() + call.encode()).hexdigest()}")
    # A program that is missing or damaged is made again. One that cannot be kept only costs time.
    with contextlib.suppress(Exception):
        return Solution(**_load(path)(arguments))
    _load.cache_clear()
    if sys.stderr.isatty():
        note("compiling the solver; later runs with these settings will reuse it")
    try:
        program = jax.export.export(jax.jit(traced))(arguments).serialize()
        with atomic_write(path) as file:
            file.write(program)
    except (ValueError, NotImplementedError, OSError):
        return solve(network, protocol, objective=objective, min_rates=min_rates, tol=tol)
    return Solution(**_load(path)(arguments))
