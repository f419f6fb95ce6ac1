"""Functions whose guards hide a plain formula from the proof of a model's convexity."""

from collections.abc import Callable
from typing import Any

import jax

FORMULAS: dict[str, Callable[..., Any]] = {}
"""By the name that the guarded function is traced under. Each takes its arguments' leaves."""


def guarding(formula: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function that equals ``formula``, but for its limits where that is undefined."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        def named(*arguments: Any) -> Any:
            return function(*arguments)

        named.__name__ = named.__qualname__ = f"wpcn{formula.__name__}"
        FORMULAS[named.__name__] = formula
        return jax.jit(named)

    return decorate
