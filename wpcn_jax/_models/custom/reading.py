"""Which program a traced model is. Programs are remembered, and hold none of its numbers.

So a new value compiles nothing. Only where no program is found that way, the model is read again
with its indices, masks and exponents fixed, and with equal literals taken for the same number.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._core.arguments import is_traced
from ..._runtime.traced import Traced, describe
from .canonical import Canonical, canonical
from .interpreter import Interpreter, TooLarge
from .known import Known
from .recognition import Unproven
from .statement import ModelError, Statement

REMEMBERED = 64
"""Models whose programs stay in memory."""


@dataclasses.dataclass(frozen=True)
class Request:
    """All that a reading depends on. Its ``repr`` names the compiled programs.

    Attributes:
        layout: the variables and the limits, without their names and places.
        fixed: a digest of ``values``, which has for some inputs a value, or an input that is equal.
    """

    traced: Traced
    sense: int
    layout: tuple[Any, ...]
    fixed: str
    statement: Statement = dataclasses.field(compare=False, repr=False)
    values: dict[int, Any] = dataclasses.field(compare=False, repr=False)


@dataclasses.dataclass(frozen=True)
class Reading:
    """A program, or else the number of the operation that no rule fits.

    Attributes:
        operations, structural, exponents: as the ``Interpreter`` has them.
    """

    request: Request
    canonical: Canonical | None = dataclasses.field(compare=False, repr=False)
    obstacle: int | None = dataclasses.field(compare=False, repr=False)
    operations: Sequence[Any] = dataclasses.field(compare=False, repr=False)
    structural: frozenset[int] = dataclasses.field(compare=False, repr=False)
    exponents: frozenset[int] = dataclasses.field(compare=False, repr=False)


@functools.lru_cache(REMEMBERED)
def _read(request: Request) -> Reading:
    reader, inputs, statement = Interpreter(), list[Known](), request.statement
    for index, x in enumerate(request.traced.jaxpr.invars[: -len(statement.variables)]):
        if isinstance(value := request.values.get(index), int):
            inputs.append(inputs[value])
        else:
            inputs.append(
                Known(x.aval, frozenset([index])) if value is None else reader.fixed(value, x.aval)
            )
    found, obstacle = None, None
    try:
        found = canonical(statement, reader, inputs, request.sense)
    except Unproven as failure:
        obstacle = failure.args[0]
    except TooLarge:
        pass
    sets = map(frozenset, (reader.structural, reader.exponents))
    return Reading(request, found, obstacle, reader.operations, *sets)


def read(statement: Statement, constants: Sequence[Any], sense: int) -> Reading:
    """``constants`` are what the model closes over, which are its first inputs."""
    layout = tuple(
        x._replace(name=x.name and "named", place="")
        for x in (*statement.variables, *statement.limits)
    )
    request = Request(statement.traced, sense, layout, "", statement, {})
    reading, values = _read(request), dict[int, Any]()
    literals = {i: x for i, x in enumerate(constants) if isinstance(x, np.ndarray) and x.ndim == 0}
    # Only an even exponent is convex on both sides of 0.
    even = any(literals[x] % 2 == 0 for x in reading.exponents & literals.keys())
    while reading.canonical is None or (even and not values):
        first: dict[Any, int] = {}
        equal = {i: first.setdefault((x.dtype, x.tobytes()), i) for i, x in literals.items()}
        known = [
            x for x in reading.structural if x < len(constants) and not is_traced(constants[x])
        ]
        more = {x: y for x, y in equal.items() if x != y} | {
            x: np.array(constants[x]) for x in known
        }
        more |= {x: y for x, y in values.items() if isinstance(y, np.ndarray)}
        if (fixed := describe(sorted(more.items()))) == reading.request.fixed or not more:
            break
        values = more
        reading = _read(dataclasses.replace(request, fixed=fixed, values=values))
    if reading.canonical is None and reading.obstacle is None:
        raise ModelError(
            "the model indexes a large array of unknowns with indices that depend on the data; "
            "reorder the data instead"
        )
    return reading
