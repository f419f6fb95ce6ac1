"""Bound tightening: intervals that hold each column and each form at every feasible point."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._runtime.kernels import stored
from ..certificate import raised
from ..hermitian import on_diagonal
from ..linear import diagonal
from ..loops import iterate
from ..matrix_inequalities import Blocks, log_determinant
from ..sparse import Segments, absorbing, take_rows
from .atoms import Family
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


def _never_negative(program: Program, entries: Array) -> Array | bool:
    """The entries that make up some tr(C·W) with C ⪰ 0, for a covariance W, as in hᴴWh.

    Their sum is at least 0, which no interval shows. Forms that imply limits are left out.
    """
    forms, spans, places = program.forms, program.spans, []
    wanted = np.arange(forms.shape[0]) >= program.rows
    wanted[spans["x"]] = program.families != Family.SQUARE
    for variables in program.covariances:
        own = np.flatnonzero(wanted[forms.rows] & np.isin(forms.columns - 1, variables))
        rows, number = np.unique(forms.rows[own], return_inverse=True)
        table = np.full((len(rows), variables.size), len(entries))
        table[number, forms.columns[own] - 1 - variables.min()] = own
        places += list(table.reshape(-1, *variables.shape))
    if not (blocks := Blocks.of(places)):
        return False
    found, noise = [], SIGN_ROUNDING * float(jnp.finfo(entries.dtype).eps)
    for matrices in blocks.split(jnp.concatenate([entries, jnp.zeros_like(entries[:1])])):
        eye, trace = on_diagonal(*matrices.shape[:2]), diagonal(matrices).sum(0)
        definite = log_determinant(matrices / trace + jnp.where(eye, noise, 0)) > -np.inf
        found.append(jnp.broadcast_to(definite & (trace > 0), matrices.shape))
    return blocks.placed(found, jnp.zeros((len(entries) + 1, entries.shape[1]), bool))[:-1]


def _radii(
    program: Program, atoms: Array, t: tuple, most: Array
) -> tuple[np.ndarray, Array | None]:
    """The forms that are within a radius of 0, and for every form that radius.

    They are the argument of a square, given the upper ends of the ``atoms`` and the range of t; and
    an entry off a matrix's diagonal, given the ``most`` of those on it.
    """
    within, radius = np.zeros(len(most), bool), jnp.full_like(most, np.inf)
    if program.feeds_back and Family.SQUARE in program.families:
        within[span := program.spans["x"]] = program.families == Family.SQUARE
        own = jnp.where(t[0] >= 0, jnp.sqrt(atoms * t[1]), np.inf)
        radius = jnp.concatenate([radius[: span.start], own, radius[span.stop :]])
    if program.blocks:
        within[: program.rows] = program.off_diagonal
        known = jnp.where(program.stated[:, None], most[: program.rows], np.inf)
        own = absorbing(*(jnp.sqrt(take_rows(known, x)) for x in program.corners)) * math.sqrt(2)
        radius = jnp.concatenate([own, radius[program.rows :]])
    radius = raised(radius, ROUNDING * float(jnp.finfo(most.dtype).eps))
    return within, jnp.where(radius >= 0, radius, np.inf) if within.any() else None


def _implied(
    program: Program,
    entries: Array,
    ends: tuple,
    sums: tuple,
    proven: Array,
    within: np.ndarray,
    radius: Any,
) -> tuple[Array, Array]:
    """The limits that each stated row puts on each of its columns, given the others' ranges.

    A form that is ``within`` its ``radius`` counts as such a row too, on both sides. So does a
    conditional row, in a draw whose conditions are ``proven``.
    """
    forms, eps = program.forms, float(jnp.finfo(entries.dtype).eps)
    stated, two_sided, conditional = (
        np.pad(x, (0, forms.shape[0] - program.rows))
        for x in (program.stated | program.conditional, program.equal, program.conditional)
    )
    wanted = forms.columns <= (program.variables if radius is None else forms.shape[1])
    found = []
    for sign, own, (total, size, others) in ((1, ends[1], sums[3:]), (-1, ends[0], sums[:3])):
        chosen = within | (stated & (two_sided | (sign > 0)))
        kept = np.flatnonzero(chosen[forms.rows] & (forms.columns > 0) & wanted)
        rows, entry, term = forms.rows[kept], sign * take_rows(entries, kept), take_rows(own, kept)
        rest = sign * (take_rows(total, rows) - _finite(term))
        rest += ROUNDING * eps * take_rows(size, rows)
        if radius is not None:
            rest += jnp.where(within[rows, None], take_rows(radius, rows), 0)
        alone = take_rows(others, rows) == jnp.isinf(term).astype(term.dtype)
        if conditional.any():
            alone &= proven | ~conditional[rows, None]
        limit = jnp.where(alone & jnp.isfinite(entry), rest / jnp.abs(entry), np.inf)
        by_side = (jnp.where(x, limit, np.inf) for x in (entry > 0, entry < 0))
        found.append((forms.columns[kept], *by_side))
    owners, *sides = zip(*found, strict=True)
    both = [(stored(jnp.concatenate(x)), None) for x in sides]
    columns = Segments(np.concatenate(owners), forms.shape[1])
    below, above = columns.reduce(jnp.minimum, lambda *x: x, *both)
    return -below, above


def tighten(program: Program, numbers: Numbers, skip: Array) -> Ranges:
    """Propagate the ranges through the atoms, the definitions and the stated rows, in turn."""
    forms, spans, n = program.forms, program.spans, program.variables
    eps, one = float(jnp.finfo(numbers.entries.dtype).eps), jnp.ones_like(numbers.lower[:1])

    signed = _never_negative(program, numbers.entries)

    def one_pass(last: Ranges, _: Array) -> tuple[Ranges, Array]:
        columns = (take_rows(x, forms.columns) for x in last[:2])
        ends = _ends(numbers.entries, *columns)
        ends = stored(ends if signed is False else (jnp.where(signed, 0, ends[0]), ends[1]))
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
        t, x = ((least[spans[y]], most[spans[y]]) for y in "tx")
        proven = (least[spans["conditions"]] >= 0).all(0)
        radii = _radii(program, last.upper[1 + n :], t, most)
        implied = _implied(program, numbers.entries, ends, sums, proven, *radii)
        low, high = last.lower[1 : 1 + n], last.upper[1 : 1 + n]
        if len(program.defined):
            definitions = [(y[spans["definitions"]], None) for y in (least, most)]
            low, high = Segments(program.defined, n).reduce(jnp.minimum, lambda *y: y, *definitions)
            low = jnp.where(low < np.inf, low, -np.inf)
        atoms = program.atoms(numbers).ranges(t, x)
        lower, upper = (jnp.concatenate([one, *y]) for y in zip((low, high), atoms, strict=True))
        lower = stored(jnp.fmax(jnp.fmax(last.lower, implied[0]), stored(lower)))
        upper = stored(jnp.fmin(jnp.fmin(last.upper, implied[1]), stored(upper)))
        moved = upper - lower < PROGRESS * (last.upper - last.lower)
        crossed = stored((lower > upper)[: 1 + program.own]).any(0)
        for new, old in ((lower, last.lower), (upper, last.upper)):
            moved |= (jnp.isfinite(new) & jnp.isinf(old)) | (jnp.sign(new) != jnp.sign(old))
        return Ranges(lower, upper, least, most, sums[4]), crossed | ~stored(
            moved[: None if program.feeds_back else 1 + n]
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
