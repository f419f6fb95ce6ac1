"""A way round a fault of XLA, from JAX 0.10.2 to 0.12.2 at least.

On an empty slice of a concatenation, its conversion from StableHLO raises or stops halfway. Earlier
calls to LAPACK, cuSOLVER or the host in the user's function then fail to compile. Such slices arise
wherever a model lacks some kind of variable or limit.
"""

from collections.abc import Callable
from typing import Any

import jax

from .._core.host import jax_setting
from .._core.jax_internals import core, eval_jaxpr, opened, with_equations


def without_empty_slices(function: Callable[[], Any]) -> Any:
    """``function()``, with an empty constant in place of each empty slice."""
    if jax_setting("jax_disable_jit"):
        return function()
    program, results = jax.make_jaxpr(function, return_shape=True)()
    structure: Any = jax.tree.structure(results)
    return structure.unflatten(eval_jaxpr(*opened(_mended(program, {}))))


def _mended(value: Any, seen: dict[int, Any]) -> Any:
    """A traced program, or any setting of an operation. It is the same object if nothing moves."""
    if isinstance(value, tuple):
        items = [_mended(x, seen) for x in value]
        return value if _are_same(items, value) else getattr(value, "_make", tuple)(items)
    if not isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return value
    if id(value) not in seen:
        given = opened(value)[0].eqns
        equations = [y for x in given for y in _in_place_of(x, seen)]
        seen[id(value)] = value if _are_same(equations, given) else with_equations(value, equations)
    return seen[id(value)]


def _are_same(first: Any, second: Any) -> bool:
    return len(first) == len(second) and all(x is y for x, y in zip(first, second, strict=True))


def _constant(variable: Any) -> Any:
    kind = variable.aval
    program = jax.make_jaxpr(lambda: jax.lax.full(kind.shape, kind.dtype.type(0), kind.dtype))()
    (equation,) = opened(program)[0].eqns
    return equation.replace(outvars=[variable])


def _in_place_of(equation: Any, seen: dict[int, Any]) -> list[Any]:
    settings, results = equation.params, equation.outvars
    if equation.primitive.name not in ("slice", "split"):
        changes = {key: y for key, x in settings.items() if (y := _mended(x, seen)) is not x}
        return [equation.replace(params=settings | changes) if changes else equation]
    if not (empty := [_constant(x) for x in results if not x.aval.size]):
        return [equation]
    if not (rest := [x for x in results if x.aval.size]):
        return empty
    sizes = tuple(x for x in settings["sizes"] if x)
    return [*empty, equation.replace(params=settings | {"sizes": sizes}, outvars=rest)]
