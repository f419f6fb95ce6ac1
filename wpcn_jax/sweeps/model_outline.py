"""What a sweep must know of a user's model before it solves it: what it computes, and reports."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from .reports import Report

Shape = tuple[int, int | None]
"""A number of users, and one of antennas."""
_DIGITS = 20
"""Of a digest: 80 bits, which a message can still show."""


class Outline(NamedTuple):
    """A model on each shape of network in a sweep.

    Attributes:
        operations: a digest of them, of the kinds of variables and limits, and of the reports'
            names. ``None`` if some can be recognised only within one process, as a callback.
        constants: a digest of the values that it closes over.
        reports: for each shape.
        numbers: for each shape, the entries of one draw's variables and reports.
    """

    operations: str | None
    constants: str
    reports: dict[Shape, tuple[Report, ...]]
    numbers: dict[Shape, int]


def outline(model: Callable[..., Any], networks: Mapping[Shape, Any]) -> Outline:
    """Trace ``model`` on each of ``networks``."""
    found = _traced(model, networks)
    if _traced(model, networks) != found:
        raise ValueError(
            "the model computes something else at each call, so each chunk would solve another "
            "problem; draw any random numbers before the sweep, and let the model close over them"
        )
    return found


def _traced(model: Callable[..., Any], networks: Mapping[Shape, Any]) -> Outline:
    from .._models.custom.data import Data
    from .._models.custom.statement import state
    from .._runtime.traced import describe

    operations, constants, reports, numbers, portable = [], [], {}, {}, True
    for shape, network in networks.items():
        data = Data(network)
        statement, values = state(model, data.rebuild, data.one_draw, data.dtype)
        traced = statement.traced
        # The operations do not say which way a limit points, or which variable is binary.
        declared = [
            x._replace(name="", place="") for x in (*statement.variables, *statement.limits)
        ]
        operations.append((traced.digest, declared, [x.name for x in statement.reports]))
        constants.append(describe(values))
        portable &= traced.portable
        kinds = traced.results.unflatten([x.aval for x in traced.jaxpr.outvars]).reports
        reports[shape] = tuple(
            Report(x.name, x.shape, kind.dtype.kind == "c")
            for x, kind in zip(statement.reports, kinds, strict=True)
        )
        numbers[shape] = sum(math.prod(x.shape) for x in (*statement.variables, *statement.reports))
    digest = describe(operations)[:_DIGITS] if portable else None
    return Outline(digest, describe(constants)[:_DIGITS], reports, numbers)
