"""The proof, draw by draw, that a program is convex and stands for the model that it came from.

These are the rules of disciplined convex programming, with signs from intervals. Any point of the
model extends to the auxiliary variables, so the program's bound holds for the model. Where each
atom is also monotone in what is nested in it, the two have the same optimum.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..sparse import take_rows
from .atoms import Family
from .program import Numbers, Program
from .ranges import Ranges


class Proof(NamedTuple):
    """What the solver needs of it, and where it fails. All have draws last.

    Attributes:
        directions: for each row 1, or −1 if it must be negated, or 0 if it is not needed.
        used: for each column, whether anything that is needed depends on it.
        undefined: for each entry, whether it is needed and is not a number that can be used.
        curved: for each entry, whether its column curves the wrong way.
        negative: for each form, whether it must be at least 0 and is not proven so.
        turning: for each row, whether it is an argument in which the atom is not monotone.
    """

    directions: Array
    used: Array
    undefined: Array
    curved: Array
    negative: Array
    turning: Array


def _used(program: Program, entries: Array) -> Array:
    forms = program.forms
    present, first = (entries != 0).astype(entries.dtype), np.arange(forms.shape[1])[:, None] == 0

    def one_level(_: Array, used: Array) -> Array:
        needed = take_rows(used, program.owners[forms.rows])
        found = forms.by_column.sum((present * needed, None))
        return ((found > 0) | first).astype(entries.dtype)

    start = jnp.broadcast_to(first, (len(first), entries.shape[1])).astype(entries.dtype)
    return jax.lax.fori_loop(0, program.depth + 1, one_level, start) > 0


def _argument_directions(program: Program, numbers: Numbers, ranges: Ranges) -> Array:
    """1 where a variable may be below the argument that it stands for, −1 above, 0 for neither."""
    atoms, x = program.atoms(numbers), program.spans["x"]
    c, sign = (
        atoms.parameter,
        jnp.where(ranges.least[x] >= 0, -1, jnp.where(ranges.most[x] <= 0, 1, 0)),
    )
    by_t = atoms.cases(
        lambda: 1,
        log=lambda: c >= 1,
        hyperbola=lambda: atoms.curvature,
        power=lambda: jnp.where(c < 0, -1, 1),
    )
    by_x = atoms.cases(lambda: 1, square=lambda: sign, power=lambda: jnp.where(c > 1, -1, 1))
    return jnp.concatenate([by_t, by_x, jnp.ones_like(numbers.lower[:1])])


def prove(program: Program, numbers: Numbers, ranges: Ranges) -> Proof:
    """For every draw."""
    forms, spans, atoms, entries = (
        program.forms,
        program.spans,
        program.atoms(numbers),
        numbers.entries,
    )
    used = _used(program, entries)
    needed = take_rows(used, program.owners)
    directions = _argument_directions(program, numbers, ranges)
    directions = take_rows(directions, program.argument % len(directions))

    # A limit of infinity is no limit. Leaving it out can only raise the bound.
    unlimited = (entries == np.inf) & (take_rows(ranges.lower, forms.columns) >= 0)
    in_row = forms.rows < program.rows
    row = np.where(in_row, forms.rows, 0)
    unlimited &= (in_row & (row > 0) & ~(program.equal | program.in_matrix)[row])[:, None]
    absent = forms.by_row.sum((unlimited.astype(entries.dtype), None))[spans["rows"]] > 0
    turning = needed[spans["rows"]] & (directions == 0)
    directions = jnp.where(needed[spans["rows"]] & ~absent, directions, 0)

    fixed = np.r_[0, program.curvatures].astype(entries.dtype)[:, None]
    curvature = jnp.concatenate([fixed + jnp.zeros_like(numbers.lower[:1]), atoms.curvature])
    bend = jnp.sign(entries) * take_rows(curvature, forms.columns) * take_rows(directions, row)
    curved = (in_row & ~program.plain)[:, None] & (
        (bend < 0) | ((program.equal | program.off_diagonal)[row, None] & (bend > 0))
    )
    solved = (forms.rows < spans["x"].stop)[:, None] & take_rows(needed, forms.rows)
    undefined = solved & ~jnp.isfinite(entries) & ~unlimited

    # A root is NaN below 0, so a model is not defined there. Other powers may be.
    kinds = np.repeat(list(spans), [x.stop - x.start for x in spans.values()])[:, None]
    q, powers = atoms.parameter, (program.families == Family.POWER)[:, None]
    around = ((spans["x"].start, len(kinds) - spans["x"].stop), (0, 0))
    signed = np.isin(kinds, ("t", "conditions")) | jnp.pad(powers & ~((q > 0) & (q < 1)), around)
    return Proof(
        directions, used, undefined, curved, needed & signed & ~(ranges.least >= 0), turning
    )
