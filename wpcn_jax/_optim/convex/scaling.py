"""Units and a first iterate, so that a model may mix watts of noise with bits per second."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._runtime.kernels import stored
from ..loops import iterate
from ..sparse import take_rows, with_magnitude
from .atoms import Atoms
from .program import Numbers, Program
from .ranges import SIGN_ROUNDING, Ranges

PASSES = 12
"""In which a size may travel from form to form. A variable that none reaches gets 1."""
PINNED = 64
"""Units in the last place within which a range is one point."""
WIDEST = 100.0
"""Times its size, the widest range in whose centre an exponential starts."""
LEAST_SLACK = 0.3
"""Of a row's terms, at the start."""
LEAST_ARGUMENT = 0.1
"""Likewise for an argument that must be positive."""
INSIDE = 0.01
"""The share of its range by which a start that is given is kept from the ends."""


class Scaling(NamedTuple):
    """A limit is a row but the first, or a variable's lower or upper bound, in that order.

    Attributes:
        size: each variable's unit, in which all that follows is measured; 0 if it is left out.
        factor: of each row: its direction over its unit, or 0 if it is left out.
        active: the atoms that are not 0 throughout.
        lower, upper: the tightened ranges, over which the bound is taken.
        barrier: the bounds that the iterates keep. An implied one is widened, so that it takes no
            share of a row's multiplier.
        stated: whether each of those is the model's own.
        pinned: the limits that no point meets strictly.
    """

    size: Array
    factor: Array
    active: Array
    lower: Array
    upper: Array
    barrier: Array
    stated: Array
    pinned: Array


class Start(NamedTuple):
    """The variables, the rows' slacks, and each atom's t and u·t."""

    x: Array
    slack: Array
    t: Array
    base: Array


def _sizes(program: Program, numbers: Numbers, known: Array, skip: Array) -> Array:
    """Sizes for the variables that have 0: those that make their terms as large as the others."""
    spans, n, atoms = program.spans, program.variables, program.atoms(numbers)
    forms, kept = program.forms.part(slice(spans["x"].stop), slice(None))
    entries = jnp.abs(take_rows(numbers.entries, kept))
    entries, shift = stored(jnp.where(entries < np.inf, entries, 0)), jnp.abs(atoms.shift)
    exponent = atoms.cases(lambda: 0, power=lambda: atoms.parameter, square=lambda: 2)

    def vote(entry: Array, size: Array) -> tuple[Array, Array]:
        counts = (entry > 0) & (size > 0)
        return jnp.where(counts, jnp.log(size / entry), 0), counts.astype(size.dtype)

    def one_pass(state: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], Array]:
        columns, wanted = state
        sizes = forms.by_row.reduce(
            jnp.maximum, jnp.multiply, (entries, None), (columns, forms.columns)
        )
        t, x, own = sizes[spans["t"]], sizes[spans["x"]], wanted[1 + n :]
        ratio = jnp.where(shift > 0, shift, 1)
        ratio = jnp.where((t > 0) & (own > 0) & (exponent != 0), (own / t) ** (1 / exponent), ratio)
        t = jnp.where(t > 0, t, jnp.where(x > 0, x / ratio, own))
        x = jnp.where(x > 0, x, t * ratio)
        sizes = stored(jnp.concatenate([sizes[spans["rows"]], t, x]))
        logs, counts = forms.transposed_times(entries, sizes, vote)
        wanted = jnp.where(counts > 0, jnp.exp(logs / counts), 0)
        found = jnp.concatenate([wanted[: 1 + n], jnp.where(t > 0, t * (x / t) ** exponent, 0)])
        columns = jnp.where(columns > 0, columns, found)
        return (columns, wanted), (columns[: 1 + n] > 0).all(0)

    first = jnp.concatenate([jnp.ones_like(known[:1]), known, jnp.zeros_like(shift)])
    found = iterate(one_pass, (first, jnp.zeros_like(first)), PASSES, skip)[0][0][1 : 1 + n]
    return jnp.where((found > 0) & (found < np.inf), found, 1)


def _active(program: Program, numbers: Numbers, ranges: Ranges, used: Array) -> Array:
    t, x = (ranges.most[program.spans[name]] for name in "tx")
    atoms = program.atoms(numbers)
    vanishes = atoms.cases(lambda: 0, power=lambda: (x <= 0) & (atoms.parameter > 0)) > 0
    return used[1 + program.variables :] & (t > 0) & ~vanishes


def active_atoms(program: Program, parameter: Array, active: Array) -> Atoms:
    """Those that a solver sees. The others have no entries, and get a harmless parameter."""
    count = program.solved
    return Atoms(program.families[:count], jnp.where(active[:count], parameter[:count], 1))


def _first_point(
    program: Program, numbers: Numbers, lower: Array, upper: Array, guess: Array | None, skip: Array
) -> tuple[Array, Array, Array]:
    """The variables, their sizes, and which of their ranges are points.

    The start is the centre of a range. But an exponential's range can be astronomical, and then
    counts as endless.
    """
    width, extent = upper - lower, jnp.maximum(jnp.abs(lower), jnp.abs(upper))
    pinned = (width < np.inf) & (width <= PINNED * float(jnp.finfo(width.dtype).eps) * extent)
    usual, rising = ~program.exponential[:, None], jnp.abs(lower) <= jnp.abs(upper)
    end = jnp.where(rising, lower, upper)
    end = jnp.where(jnp.isfinite(end), end, 0)
    known = jnp.where(pinned, extent, jnp.where(usual & (width < np.inf), width, 0))
    if guess is not None:
        known = jnp.where((width == np.inf) & jnp.isfinite(guess), jnp.abs(guess - end), known)
    known = stored(known)
    size = jax.lax.cond(
        (known > 0).all(), lambda: known, lambda: _sizes(program, numbers, known, skip)
    )
    size = jnp.maximum(size, jnp.abs(end))
    centred = (width < np.inf) & (usual | (width <= WIDEST * size))
    size = stored(jnp.where(centred & ~pinned, width, size))
    away = jnp.where(jnp.isinf(lower) & jnp.isinf(upper), 0, jnp.where(rising, size, -size))
    x = jnp.where(centred, lower + width / 2, end + away)
    if guess is not None:
        inside = INSIDE * jnp.minimum(size, width)
        x = jnp.where(jnp.isfinite(guess), jnp.clip(guess, lower + inside, upper - inside), x)
    return x, size, pinned


def _absent(program: Program, lower: Array, upper: Array) -> Array | None:
    """The variables that can only be 0, where a choice or a matrix's diagonal can make many so."""
    return (lower == 0) & (upper == 0) if program.blocks or len(program.binary) else None


def _unless(absent: Array | None, instead: Any, x: Array) -> Array:
    return x if absent is None else jnp.where(absent, instead, x)


def scale(
    program: Program,
    numbers: Numbers,
    ranges: Ranges,
    directions: Array,
    used: Array,
    guess: Array | None,
    skip: Array,
) -> tuple[Scaling, Start]:
    """``directions`` and ``used`` are the proof's. ``guess`` is a start, with NaN for none."""
    n, spans, eps = program.variables, program.spans, float(jnp.finfo(directions.dtype).eps)
    # An auxiliary variable that nothing needs has no row, and any range will do.
    idle = ~used[1 : 1 + n] & (np.arange(n) >= program.own)[:, None]
    lower = jnp.where(idle, 0, ranges.lower[1 : 1 + n])
    upper = jnp.where(idle, 1, ranges.upper[1 : 1 + n])
    x, size, pinned = _first_point(program, numbers, lower, upper, guess, skip)
    active, absent = _active(program, numbers, ranges, used), _absent(program, lower, upper)
    x, size = (_unless(absent, 0, y) for y in (x, size))
    t, base, value, magnitude = _at_start(program, numbers, active, x, size)
    value, rows = value * directions, spans["rows"]
    unit = magnitude + jnp.where(np.arange(program.rows)[:, None] > 0, jnp.abs(value), 0)
    present = (directions != 0) & (magnitude > 0)
    factor = jnp.where(present, directions / unit, 0)
    factor = jnp.where((np.arange(program.rows) == 0)[:, None] & ~present, 1, factor)
    slack = jnp.where(present, jnp.maximum(value, LEAST_SLACK * magnitude) / unit, 1)
    if program.blocks:  # A matrix stays semidefinite if its rows and columns are scaled alike.
        root, matrix = jax.lax.rsqrt(jnp.where(unit > 0, unit, 1)), program.in_matrix[:, None]
        factor = jnp.where(matrix, math.prod(take_rows(root, y) for y in program.corners), factor)
        slack = jnp.where(program.off_diagonal[:, None], 0, slack)
    forcing = program.stated[:, None] & (
        ranges.most[rows] <= SIGN_ROUNDING * eps * ranges.magnitude[rows]
    )

    # A variable that is left out has no entries. It idles in a range of its own.
    kept, size, upper = size, *(_unless(absent, 1, y) for y in (size, upper))
    x, pinned = _unless(absent, 0.5, x), _unless(absent, False, pinned)
    wide = program.sides(lower - size, -upper - size)
    own = program.sides(numbers.lower, -numbers.upper)
    stated, units = (own >= wide) | (not program.capped), program.sides(size, size)
    stated = _unless(None if absent is None else program.sides(absent, absent), False, stated)
    barrier = jnp.where(stated, own, wide) / units
    barrier = jnp.where(stated | (barrier > -1 / eps), barrier, -np.inf)
    touching = program.sides(pinned, pinned) & stated
    pinned = jnp.concatenate([forcing[1:], touching])
    scaling = Scaling(kept, factor, active, lower / size, upper / size, barrier, stated, pinned)
    return scaling, Start(x / size, slack[1:], t, base)


def _at_start(
    program: Program, numbers: Numbers, active: Array, x: Array, size: Array
) -> tuple[Array, Array, Array, Array]:
    """Positive values for each t and u·t; the rows; and how much each may change."""
    spans, count = program.spans, program.solved
    atoms, one = active_atoms(program, numbers.parameter, active), jnp.ones_like(x[:1])

    def at(rows: slice, values: Array, spreads: Array) -> tuple[Array, Array]:
        forms, kept = program.forms.part(rows, slice(len(values)))
        factors = (numbers.entries, kept), (values, forms.columns), (spreads, forms.columns)
        return forms.by_row.reduce(
            jnp.add, lambda a, y, z: (a * y, with_magnitude(a, z)[1]), *factors
        )

    values, spreads = jnp.concatenate([one, x]), jnp.concatenate([0 * one, size])
    found = at(slice(spans["t"].start, spans["x"].stop), values, spreads)
    (t, above), (t_spread, spread) = ((y[:count], y[len(active) :][:count]) for y in found)
    t = jnp.where(active[:count], jnp.maximum(t, LEAST_ARGUMENT * t_spread), 1)
    least = jnp.where(above + atoms.shift * t > 0, 0, LEAST_ARGUMENT * (spread + jnp.abs(above)))
    base = jnp.maximum(
        above + atoms.shift * t, jnp.maximum(least, INSIDE * LEAST_ARGUMENT * spread)
    )
    base = jnp.where(
        active[:count], atoms.cases(lambda: base, square=lambda: above), atoms.shift + 1
    )
    ratio = base / t - atoms.shift
    intercept, slope, _ = atoms.tangent(ratio)
    reach = jnp.abs(intercept) * t_spread + jnp.abs(slope) * spread
    reach = atoms.cases(lambda: reach, square=lambda: reach + spread * spread / t)
    value, reach = (jnp.where(active[:count], y, 0) for y in (t * atoms.value(ratio), reach))
    value, magnitude = at(
        spans["rows"], jnp.concatenate([values, value]), jnp.concatenate([spreads, reach])
    )
    return t, base, value, magnitude
