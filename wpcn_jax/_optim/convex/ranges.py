"""Bound tightening: intervals that hold each column and each form at every feasible point."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._runtime.kernels import stored
from ..certificate import raised
from ..loops import iterate
from ..sparse import Segments, absorbing, take_rows
from .program import Numbers, Program

PASSES = 8
"""Besides two for each level of nesting. A range that more passes would narrow is still true."""
PROGRESS = 0.5
"""Another pass follows if a range has shrunk to this share."""
ROUNDING = 2
"""Units in the last place of its terms by which an implied limit is widened."""
SIGN_ROUNDING = 8
"""Those by which a form may be below 0 and count as 0, since its range was widened so."""


class Ranges(NamedTuple):
    """The ends of the columns' intervals and of the forms', and the size of each form's terms."""

    lower: Array
    upper: Array
    least: Array
    most: Array
    magnitude: Array


def _ends(entry: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Of one term. One that is NaN may be anything."""
    first, last = absorbing(entry, lower), absorbing(entry, upper)
    unknown = jnp.isnan(entry) | jnp.isinf(entry) & (first != last)
    low, high = jnp.minimum(first, last), jnp.maximum(first, last)
    return (
        jnp.where(unknown & ~(low == 0), -np.inf, low),
        jnp.where(unknown & ~(high == 0), np.inf, high),
    )


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isinf(x), 0, x)


def _sum_of(low: Array, high: Array) -> tuple[Array, ...]:
    """For each end: its finite terms, their sizes, and a count of the others."""
    ends = ((_finite(x), jnp.abs(_finite(x)), jnp.isinf(x).astype(x.dtype)) for x in (low, high))
    return tuple(x for end in ends for x in end)


def _implied(program: Program, entries: Array, ends: tuple, sums: tuple) -> tuple[Array, Array]:
    """The limits that each stated row puts on each of its variables, given the others' ranges."""
    forms, n, eps = program.forms, program.variables, float(jnp.finfo(entries.dtype).eps)
    inside = (forms.rows < program.rows) & (forms.columns > 0) & (forms.columns <= n)
    kept = np.flatnonzero(inside & program.stated[np.where(inside, forms.rows, 0)])
    found = []
    for sign, own, (total, size, others) in ((1, ends[1], sums[3:]), (-1, ends[0], sums[:3])):
        kept = kept if sign > 0 else kept[program.equal[forms.rows[kept]]]
        rows, entry, term = forms.rows[kept], sign * take_rows(entries, kept), take_rows(own, kept)
        rest = sign * (take_rows(total, rows) - _finite(term)) + ROUNDING * eps * take_rows(
            size, rows
        )
        usable = (take_rows(others, rows) == jnp.isinf(term).astype(term.dtype)) & jnp.isfinite(
            entry
        )
        limit = -rest / entry
        lower = jnp.where(usable & (entry > 0), limit, -np.inf)
        found.append(
            (forms.columns[kept] - 1, lower, jnp.where(usable & (entry < 0), limit, np.inf))
        )
    owners, lower, upper = zip(*found, strict=True)
    both = [(stored(jnp.concatenate(x)), None) for x in (lower, upper)]
    lower, upper = Segments(np.concatenate(owners), n).reduce(
        jnp.maximum, lambda x, y: (x, -y), *both
    )
    return lower, -upper


def tighten(program: Program, numbers: Numbers, skip: Array) -> Ranges:
    """Propagate the ranges through the atoms, the definitions and the stated rows, in turn."""
    forms, spans, n = program.forms, program.spans, program.variables
    eps, one = float(jnp.finfo(numbers.entries.dtype).eps), jnp.ones_like(numbers.lower[:1])

    feeds_back = (forms.columns[forms.rows > 0] > n).any()  # Else only the objective has atoms.

    def one_pass(last: Ranges, _: Array) -> tuple[Ranges, Array]:
        columns = (take_rows(x, forms.columns) for x in last[:2])
        ends = stored(_ends(numbers.entries, *columns))
        sums = forms.by_row.reduce(jnp.add, _sum_of, (ends[0], None), (ends[1], None))
        least = jnp.where(sums[2] > 0, -np.inf, sums[0])
        least = jnp.where((least < 0) & (least >= -SIGN_ROUNDING * eps * sums[1]), 0, least)
        most = stored(jnp.where(sums[5] > 0, np.inf, sums[3]))
        if len(program.hinted):
            hints = jnp.where(least[spans["factors"]] >= 0, least[spans["hints"]], -np.inf)
            hinted = Segments(program.hinted, len(least)).reduce(
                jnp.maximum, lambda x: x, (hints, None)
            )
            least = jnp.maximum(least, hinted)
        least = stored(least)
        lower, upper = _implied(program, numbers.entries, ends, sums)
        if len(program.defined):
            definitions = [(x[spans["definitions"]], None) for x in (least, most)]
            low, high = Segments(program.defined, n).reduce(jnp.minimum, lambda *x: x, *definitions)
            lower, upper = (
                jnp.fmax(lower, jnp.where(low < np.inf, low, -np.inf)),
                jnp.fmin(upper, high),
            )
        low, high = program.atoms(numbers).ranges(
            *((least[spans[x]], most[spans[x]]) for x in "tx")
        )
        lower = stored(jnp.fmax(last.lower, jnp.concatenate([one, lower, low])))
        upper = stored(jnp.fmin(last.upper, jnp.concatenate([one, upper, high])))
        moved = (upper - lower < PROGRESS * (last.upper - last.lower)) & (lower <= upper)
        for new, old in ((lower, last.lower), (upper, last.upper)):
            moved |= (jnp.isfinite(new) & jnp.isinf(old)) | (jnp.sign(new) != jnp.sign(old))
        return Ranges(lower, upper, least, most, sums[4]), ~stored(
            moved[: None if feeds_back else 1 + n]
        ).any(0)

    unknown, blank = numbers.parameter * 0, jnp.zeros((forms.shape[0], len(skip)), one.dtype)
    lower = jnp.concatenate([one, numbers.lower, jnp.full_like(unknown, -np.inf)])
    upper = jnp.concatenate([one, numbers.upper, jnp.full_like(unknown, np.inf)])
    first = Ranges(lower, upper, blank, blank, blank)
    return iterate(one_pass, first, PASSES + 2 * program.depth, skip)[0]


def objective_bound(program: Program, numbers: Numbers, ranges: Ranges) -> Array:
    """From the columns' ranges alone. It is loose, but exact where all terms are 0."""
    row, kept = program.forms.part(slice(1), slice(None))
    ends = ((x, row.columns) for x in ranges[:2])
    rounding = SIGN_ROUNDING * float(jnp.finfo(ranges.most.dtype).eps)
    return row.by_row.reduce(
        jnp.add, lambda *x: raised(_ends(*x)[1], rounding), (numbers.entries, kept), *ends
    )[0]


def is_empty(program: Program, ranges: Ranges) -> Array:
    """For each row, whether it alone is proven to be out of reach."""
    rows, eps = program.spans["rows"], float(jnp.finfo(ranges.most.dtype).eps)
    margin = SIGN_ROUNDING * eps * ranges.magnitude[rows]
    missed = (ranges.most[rows] < -margin) | (
        program.equal[:, None] & (ranges.least[rows] > margin)
    )
    return program.stated[:, None] & missed
