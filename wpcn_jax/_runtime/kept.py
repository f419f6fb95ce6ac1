"""``jax.jit`` for this package's other large programs, with the cache behind its plain calls."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from .._core.host import are_plain, default_device, jax_setting
from . import fingerprint
from .programs import Program, Recipe

Function = TypeVar("Function", bound=Callable[..., Any])

LIVE_PROGRAMS = 16
"""Programs that stay loaded. Each holds up to 1,500 of a process's 65,530 memory maps."""


def _is_literal(value: Any) -> bool:
    """Whether its ``repr`` says all about it, unlike that of a user's optimiser."""
    if isinstance(value, tuple):
        return all(map(_is_literal, value))
    return value is None or type(value) in (bool, int, str)


def _is_data(value: Any) -> bool:
    leaves = jax.tree.leaves(value, is_leaf=callable)
    return all(isinstance(x, jax.Array | np.ndarray | np.generic | float) for x in leaves)


@functools.lru_cache(LIVE_PROGRAMS)
def _program(
    function: Callable[..., Any], fixed: tuple, structure: Any, types: tuple, device: Any, _: tuple
) -> Program:
    name = repr((function.__module__, function.__qualname__, fixed))
    arguments = structure.unflatten([jax.ShapeDtypeStruct(s, d, weak_type=w) for s, d, w in types])
    return Program.of(
        Recipe(name, lambda given: function(**given, **dict(fixed)), (arguments,), [device])
    )


def kept_jit(*static: str) -> Callable[[Function], Function]:
    """Decorate a function at the top level of a module, whose ``static`` arguments are named."""

    def decorate(function: Function) -> Function:
        jitted, signature = jax.jit(function, static_argnames=static), inspect.signature(function)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            given = dict(signature.bind(*args, **kwargs).arguments)
            fixed = tuple((name, given.pop(name)) for name in static if name in given)
            leaves, structure = jax.tree.flatten(given)
            plain = _is_literal(fixed) and _is_data(given) and not jax_setting("jax_disable_jit")
            if not (plain and are_plain(leaves)):
                return jitted(*args, **kwargs)
            types = tuple((x.shape, x.dtype, x.weak_type) for x in map(jax.typeof, leaves))
            where = default_device(), fingerprint.settings()
            return _program(function, fixed, structure, types, *where).ready()(given)

        return cast(Function, call)

    return decorate
