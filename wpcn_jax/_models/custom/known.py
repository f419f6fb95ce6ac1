"""The arrays of a model that do not depend on its unknowns. Equal operations are made once."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Known:
    """An input, a fixed ``value``, or one of the results of ``function(*operands)``.

    Attributes:
        inputs: the numbers of the model's inputs that it depends on.
        equation: the traced operation, if it is one.
    """

    aval: Any
    inputs: frozenset[int] = frozenset()
    value: np.ndarray | None = None
    function: Callable[..., Sequence[Any]] | None = None
    operands: tuple["Known", ...] = ()
    position: int = 0
    equation: Any = None

    @functools.cached_property
    def fixed(self) -> np.ndarray:
        """The value of one that depends on no input."""
        if self.value is not None:
            return self.value
        with jax.ensure_compile_time_eval():
            compiled = jax.jit(lambda: evaluate([self], [])[0])
            return np.asarray(compiled())


def derived(
    function: Callable[..., Sequence[Any]],
    operands: Sequence[Known],
    avals: Sequence[Any],
    equation: Any = None,
) -> list[Known]:
    """The results of a function."""
    inputs = frozenset().union(*(x.inputs for x in operands))
    given = tuple(operands)
    return [Known(x, inputs, None, function, given, i, equation) for i, x in enumerate(avals)]


def evaluate(wanted: Sequence[Known], inputs: Sequence[Any]) -> list[Any]:
    """For one draw. It keeps its own stack, since a model's chain of operations may be long."""
    results: dict[Any, Sequence[Any]] = {}

    def value(x: Known) -> Any:
        if x.function is not None:
            return results[x.function][x.position]
        return inputs[min(x.inputs)] if x.inputs else x.value

    pending = [x for x in wanted if x.function]
    while pending:
        top: Any = pending[-1]
        if missing := [x for x in top.operands if x.function and x.function not in results]:
            pending += missing
        elif pending.pop().function not in results:
            results[top.function] = top.function(*map(value, top.operands))
    return list(map(value, wanted))
