"""Which draws get a local search, and its results in the place of theirs.

The search is a program of its own, so a model that is proven convex never waits for it to compile.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arguments import is_traced
from ..._core.host import as_key, expecting_nans
from ..._runtime import primitive
from .data import at_shape
from .doubts import is_doubtful
from .stated import Draw, Starts, Stated

STARTS = 16
"""Without an ``init``."""


def _reasons(model: Stated, fault: Any) -> Any:
    """The faults that ended a proof, and 0 for the others."""
    xp: Any = jnp if is_traced(fault) else np
    return xp.where(model.ends_proof(fault), xp.asarray(fault), 0)


def with_local_optima(
    model: Stated,
    found: dict[str, Any] | None,
    draw: Draw,
    constants: list[Any],
    starts: int | None,
    key: Any,
) -> dict[str, Any]:
    """``found`` is the convex solver's solution, if the model has a program."""
    reason = np.int32(model.code("shape")) if found is None else _reasons(model, found["fault"])
    if found is not None:
        if is_traced(reason):  # As under jit, where it is not known which draws will need it.
            needed = starts is not None or is_doubtful(model.canonical, constants)
        else:
            needed = bool(reason.any())
        if not needed:
            return found
    from .local import Local  # Late, so that convex models do not wait for the import.

    batch, dtype, count = draw.tol.shape, draw.tol.dtype, len(model.statement.binary)
    shift = np.zeros(count) if key is None else jax.random.uniform(as_key(key), (count,), dtype)
    starts = starts or (1 if draw.guess else STARTS)
    why, many = (at_shape(x, batch, np.dtype(np.int32)) for x in (reason, np.int32(starts)))
    draw = draw._replace(search=Starts(why, many, at_shape(shift, (*batch, count), dtype)))
    solver = Local(model.reading, model.networks)
    local = primitive.solve(solver, draw, len(batch), solver.size, constants)
    if found is None or (not is_traced(reason) and reason.all()):
        return local

    def merged(own: Array, other: Array) -> Array:
        return jnp.where((reason != 0).reshape(batch + (1,) * (own.ndim - len(batch))), own, other)

    with expecting_nans():
        return jax.tree.map(merged, local, found)
