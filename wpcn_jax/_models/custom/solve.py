"""The front door for a model of one's own."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.arguments import as_complex_array, as_count, as_real_array
from ..._core.fork import refuse_if_forked
from ..._optim.certificate import default_tolerance
from ..._physics.solution import check_tolerance
from ..._runtime import primitive
from .causes import in_words, why_not_searched
from .data import Data, at_shape
from .fallback import with_local_optima
from .model import Custom
from .reading import read
from .result import Result
from .stated import Draw
from .statement import Builder, Statement, state

Function = Callable[[Builder, Any], Any]


def maximize(
    model: Function,
    data: Any = None,
    *,
    tol: Any = None,
    max_nodes: int = 10_000,
    starts: int | None = None,
    init: Any = None,
    key: Any = None,
) -> Result:
    """Find each draw's maximum: certified if the model is convex but for binaries, and else local.

    It works under ``jit``, ``vmap`` and ``scan``, and has derivatives of any order in ``data`` and
    in what the model closes over.

    Args:
        model: a JAX function ``(m, data)`` of one draw, in any units. It declares its variables
            and limits on ``m``, and returns the objective.
        data: a ``Network``, or any pytree whose arrays share a first axis of draws. A scalar in it
            holds for all draws. Python's integers, strings and functions reach the model unchanged.
        tol: the relative gap to certify; 1e-6 in float64 and 1e-4 in float32 by default.
        max_nodes: the most convex programs to spend on a draw's binaries before returning ``GAP``.
        starts: of a local search; by default 16, or 1 with ``init``.
        init: values by name, or an earlier result, for the first of those starts.
        key: a JAX random key, for other starts than the usual ones. All draws share them.

    Returns:
        A ``Result`` in the widest float type of ``data``. A draw that is invalid, infeasible or
        only locally optimal is flagged in ``status`` and affects no other.
    """
    return _optimum(1, model, data, tol, max_nodes, starts, init, key)


def minimize(
    model: Function,
    data: Any = None,
    *,
    tol: Any = None,
    max_nodes: int = 10_000,
    starts: int | None = None,
    init: Any = None,
    key: Any = None,
) -> Result:
    """As ``maximize``, for the minimum. The ``bound`` is then a lower one."""
    return _optimum(-1, model, data, tol, max_nodes, starts, init, key)


def _optimum(
    sense: int,
    model: Function,
    data: Any,
    tol: Any,
    max_nodes: int,
    starts: int | None,
    init: Any,
    key: Any,
) -> Result:
    refuse_if_forked()
    if not callable(model):
        raise TypeError(f"model must be a function (m, data); got {type(model).__name__}")
    max_nodes = as_count("max_nodes", max_nodes, 1, 2**31 - 1)
    starts = None if starts is None else as_count("starts", starts, 1, 2**24)
    given = Data(data)
    tol = default_tolerance(given.dtype) if tol is None else check_tolerance(tol)
    statement, constants = state(model, given.rebuild, given.one_draw, given.dtype)
    if any(jnp.issubdtype(x.dtype, jax.dtypes.prng_key) for x in constants):
        raise TypeError(
            "a model cannot use a random key; draw the numbers first, and pass them as data"
        )
    reading = read(statement, constants, sense)
    has_binaries = bool(statement.binary.any())
    solver = Custom(reading, given.networks, max_nodes if has_binaries else None)
    tol = at_shape(as_real_array("tol", tol), given.batch, given.dtype)
    draw = Draw(tol, given.leaves, _guess(init, statement, given))
    found: Any = None
    search_refusal = why_not_searched(reading)
    if reading.canonical is not None or search_refusal:
        found = primitive.solve(solver, draw, len(given.batch), solver.size, constants)
    if not search_refusal:
        found = with_local_optima(solver, found, draw, constants, starts, key)
    named = [x.name for x in (*statement.variables, *statement.reports)]
    return Result(
        bound=found.pop("upper_bound"),
        arrays=dict(zip(named, found.pop("arrays"), strict=True)),
        prices=dict(
            zip((x.name for x in statement.limits if x.name), found.pop("prices"), strict=True)
        ),
        causes=in_words(reading, statement, search_refusal),
        **found,
    )


def _guess(init: Any, statement: Statement, data: Data) -> list[Any]:
    """A start for each variable, with NaN for one that ``init`` leaves out."""
    if init is None:
        return []
    names = [x.name for x in statement.variables]
    if isinstance(init, Result):
        init = {name: x for name, x in init.arrays.items() if name in names}
    if not isinstance(init, Mapping):
        raise TypeError(
            f"init must be a dict of values by name, or a Result; got {type(init).__name__}"
        )
    for name in init.keys() - set(names):
        raise ValueError(f"init has {name!r}, but the variables are {', '.join(map(repr, names))}")
    guess = []
    for name, own, *_, hermitian in statement.variables:
        read = as_complex_array if hermitian else as_real_array
        array, shape = read(f"init[{name!r}]", init.get(name, np.nan)), data.batch + own
        array = array.real + array.imag if hermitian else array
        if array.ndim > len(shape) or any(
            x not in (1, y) for x, y in zip(array.shape[::-1], shape[::-1], strict=False)
        ):
            raise ValueError(
                f"init[{name!r}] has shape {array.shape}, which does not broadcast to {shape}"
            )
        guess.append(at_shape(array, shape, data.dtype))
    return guess
