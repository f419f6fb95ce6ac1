"""Why a draw of a user's model is not optimal: as codes for the solver, and in words."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..._runtime.traced import Traced
from .places import located, operation
from .reading import REMEMBERED, Reading
from .statement import Statement

UNPROVEN = "the model is not proven convex: "
NOT_SEARCHED = "; no local optimum is sought, since "
MAX_SEARCHED = 1000
"""Variables of a local search, whose every step forms a dense Hessian."""
WORDS = {
    "missing": "the data has a NaN",
    "inexact": "an integer in the data or the model is too large for this float type; pass it as a "
    "float, or use float64",
    "no point": "no point was found that meets the limits and has a finite objective, and no proof "
    "that there is none",
    "no choice": "no choice of the binaries was found that meets the limits, and no proof that "
    "there is none; raise max_nodes if the search used them all",
    "skewed": "the matrix of {limit} is not Hermitian",
    "multipliers": "the limits cannot be met together",
    "shape": UNPROVEN + "no rule fits {operation}",
    "curved": UNPROVEN
    + "{operation} curves the wrong way in this draw, as it does where a sign is wrong",
    "negative": UNPROVEN
    + "{operation} needs an argument of at least 0, which the ranges and the linear limits "
    "do not show",
    "turning": UNPROVEN + "{operation} is not monotone in what is nested in it",
    "bent": UNPROVEN + "{operation} is not concave",
    "overflow": "a coefficient of {operation} is NaN, infinite or too small for this float type",
    "undefined": "a coefficient of {limit} is NaN, infinite or too small for this float type",
    "range": "a limit of {variable} is NaN",
    "reversed": "the lower limit of {variable} is above its upper limit",
    "squeezed": "the limits leave no value for {variable}",
    "unreachable": "{limit} cannot be met",
    "runaway": "{variable} ran away, so the model seems unbounded; give it a limit",
}


class Cause(NamedTuple):
    """A key of ``WORDS``, and the number of its operation, limit or variable."""

    kind: str
    subject: int = 0


class Causes:
    """All that one model can have. ``codes[kind]`` has an index for each thing that is checked."""

    def __init__(self, reading: Reading) -> None:
        self.all: list[Cause] = []
        self.codes: dict[str, np.ndarray] = {}
        for kind in ("missing", "inexact", "no point", "no choice", "multipliers"):
            self._add(kind, [0])
        statement = reading.request.statement
        sizes = [math.prod(x.shape) for x in statement.variables]
        for kind in ("range", "reversed", "squeezed", "runaway"):
            self._add(kind, np.repeat(np.arange(len(sizes)), sizes))
        self._add("skewed", statement.owners if statement.matrices else [])
        if (found := reading.canonical) is None:
            self._add("shape", [reading.obstacle])
            return
        program = found.program
        forms, columns = program.forms, found.origins["columns"]
        self._add("curved", columns[forms.columns])
        self._add("negative", found.origins["forms"])
        self._add("turning", found.origins["forms"][: program.rows])
        self._add("unreachable", found.limits[: program.rows])
        self._add("undefined", found.limits)
        self._add("overflow", found.origins["forms"])
        for code, origin in set(zip(self.codes["overflow"], found.origins["forms"], strict=True)):
            # A table's formula gives NaN where it is not concave.
            if (
                origin >= 0
                and located(statement.traced.jaxpr, *reading.operations[origin])[0] == "table"
            ):
                self.all[code] = Cause("bent", int(origin))
        by_form = np.where(
            found.origins["forms"] < 0, self.codes["undefined"], self.codes["overflow"]
        )
        self.codes["undefined"] = by_form[forms.rows]

    @property
    def unproven(self) -> np.ndarray:
        """The codes of those that end a proof."""
        return np.flatnonzero([WORDS[x.kind].startswith(UNPROVEN) for x in self.all])

    def _add(self, kind: str, subjects: object) -> None:
        distinct, index = np.unique(np.asarray(subjects, int), return_inverse=True)
        self.codes[kind] = len(self.all) + index
        self.all += [Cause(kind, x) for x in distinct.tolist()]


@functools.lru_cache(REMEMBERED)
def causes_of(reading: Reading) -> Causes:
    return Causes(reading)


@functools.lru_cache(REMEMBERED)
def _has_hessian(traced: Traced, variables: int) -> bool:
    def differentiate(*given: Array) -> Any:
        def rows(*unknowns: Array) -> Any:
            outputs = traced([*given[:-variables], *unknowns])
            return outputs.objective, outputs.limits

        def slopes(*unknowns: Array) -> Any:
            values, pull = jax.vjp(rows, *unknowns)
            return pull(values)

        return [jax.jvp(f, given[-variables:], given[-variables:]) for f in (rows, slopes)]

    shapes = [jax.ShapeDtypeStruct((1, *x.aval.shape), x.aval.dtype) for x in traced.jaxpr.invars]
    try:
        jax.eval_shape(jax.vmap(differentiate), *shapes)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def why_not_searched(reading: Reading) -> str:
    """What keeps the model from a local search; empty if nothing does."""
    statement = reading.request.statement
    if statement.binary.any():
        return (
            "binaries need a model that is convex when they lie between 0 and 1. Let a binary "
            "limit a variable, as in tau ≤ on, rather than multiply it; or pass the choice as data"
        )
    if len(statement.binary) > MAX_SEARCHED:
        return f"the model has more than {MAX_SEARCHED:,} variables"
    if reading.canonical is None and not _has_hessian(statement.traced, len(statement.variables)):
        return (
            "JAX cannot differentiate the model twice, forwards and in reverse, as happens with a "
            "while_loop, a custom_vjp or a callback on an unknown"
        )
    return ""


def in_words(reading: Reading, statement: Statement, search_refusal: str) -> tuple[str, ...]:
    """With the names and lines of ``statement``, which may have moved since it was first read.

    ``search_refusal`` is from ``why_not_searched``.
    """

    @functools.cache
    def subject(field: str, number: int) -> str:
        if number < 0:
            return "the objective" if (field, number) == ("limit", -1) else "the model"
        if field == "operation":
            return operation(statement.traced.jaxpr, *reading.operations[number])
        declared = (statement.limits if field == "limit" else statement.variables)[number]
        named = f"the {field} {declared.name!r}" if declared.name else "the covariance"
        return f"{named} ({declared.place})"

    def words(cause: Cause) -> str:
        fields = [x for x in ("operation", "limit", "variable") if f"{{{x}}}" in WORDS[cause.kind]]
        text = WORDS[cause.kind].format(**{x: subject(x, cause.subject) for x in fields})
        if search_refusal and text.startswith(UNPROVEN):
            return text + NOT_SEARCHED + search_refusal
        return text

    return tuple(map(words, causes_of(reading).all))
