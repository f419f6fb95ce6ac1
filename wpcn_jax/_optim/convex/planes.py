"""A scaled program, with each atom replaced by its tangent plane at a ratio r.

That makes every row linear, and no smaller than it was. One sparse matrix B holds those rows, and
below them a row (x − r·t)/u for each atom, which is 0 where r is the atom's true ratio.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._runtime.kernels import stored
from ..sparse import Pattern, Segments, joined, take_rows, with_magnitude
from .atoms import Atoms
from .normal import NormalEquations
from .program import Numbers, Program
from .scaling import Scaling, active_atoms


class Structure:
    """The patterns, over the columns 1 and x.

    Attributes:
        linear: the rows' linear parts.
        mixing: the rows' coefficients of the atoms.
        arguments: every t, and then every x.
        matrix: B.
    """

    def __init__(self, program: Program) -> None:
        self.program, spans, count = program, program.spans, program.solved
        width, forms, rows = 1 + program.variables, program.forms, program.rows
        self.linear, linear = forms.part(spans["rows"], slice(width))
        self.mixing, mixing = forms.part(spans["rows"], slice(width, width + count))
        (t, of_t), (x, of_x) = (
            forms.part(slice(spans[y].start, spans[y].start + count), slice(width)) for y in "tx"
        )
        places = np.r_[t.rows, x.rows + count], np.r_[t.columns, x.columns]
        self.arguments = arguments = Pattern(*places, (2 * count, width))
        self.entries = linear, mixing, np.r_[of_t, of_x]

        # Each entry of B is a sum of terms: an entry of the program, times a weight.
        atom = arguments.rows % max(count, 1)
        mixed, argument = joined(self.mixing.columns, atom)
        rows_of = np.r_[self.linear.rows, self.mixing.rows[mixed], rows + atom]
        columns = np.r_[self.linear.columns, arguments.columns[argument], arguments.columns]
        self.matrix, self.sums = Pattern.merged(rows_of, columns, (rows + count, width))
        self.terms = np.r_[
            np.arange(len(linear)), len(linear) + argument, len(linear) + np.arange(len(atom))
        ]
        by_row = 1 + mixed + len(mixing) * (arguments.rows[argument] >= count)
        self.weights = np.r_[0 * linear, by_row, 1 + 2 * len(mixing) + arguments.rows]

    @functools.cached_property
    def rows(self) -> Pattern:
        """B without the atoms' rows. Its entries come first."""
        return self.matrix.part(self.program.spans["rows"], slice(None))[0]

    @functools.cached_property
    def normal(self) -> NormalEquations:
        return NormalEquations(self.matrix, [1 + x for x in self.program.blocks.groups])

    @functools.cached_property
    def objective(self) -> tuple[Segments, np.ndarray]:
        """Spreads the first row of B over the columns."""
        kept = np.flatnonzero(self.matrix.rows == 0)
        return Segments(self.matrix.columns[kept], self.matrix.shape[1]), kept


@functools.lru_cache(32)
def structure_of(program: Program) -> Structure:
    return Structure(program)


class Problem(NamedTuple):
    """The numbers of a ``Structure``, and the barrier's bounds on x and −x."""

    linear: Array
    mixing: Array
    arguments: Array
    parameter: Array
    barrier: Array


def scaled_problem(program: Program, numbers: Numbers, scaling: Scaling) -> Problem:
    """Differentiable in the numbers. What is left out is 0, even if it was infinite."""
    forms, active = program.forms, scaling.active.astype(scaling.size.dtype)
    by_column = jnp.concatenate([jnp.ones_like(scaling.size[:1]), scaling.size, active])
    by_row = jnp.concatenate([scaling.factor, active, active])

    def part(kept: np.ndarray) -> Array:
        row, column = take_rows(by_row, forms.rows[kept]), take_rows(by_column, forms.columns[kept])
        return (
            jnp.where((row != 0) & (column != 0), take_rows(numbers.entries, kept), 0)
            * column
            * row
        )

    own = program.sides(numbers.lower, -numbers.upper)
    stated = scaling.stated & jnp.isfinite(scaling.barrier)
    own = jnp.where(stated, own, 0) / jnp.where(
        stated, program.sides(scaling.size, scaling.size), 1
    )
    parameter = active_atoms(program, numbers.parameter, scaling.active).parameter
    barrier = jnp.where(stated, own, jnp.where(scaling.barrier > -np.inf, scaling.barrier, 0))
    linear, mixing, arguments = map(part, structure_of(program).entries)
    return stored(Problem(linear, mixing, arguments, parameter, barrier))


def atoms_of(program: Program, problem: Problem) -> Atoms:
    return Atoms(program.families[: program.solved], problem.parameter)


def planes(program: Program, problem: Problem, ratio: Array) -> tuple[Array, Array, tuple]:
    """The entries of B, the size of their terms, and the atoms' ``tangent``."""
    structure, atoms = structure_of(program), atoms_of(program, problem)
    tangent, inverse = stored(atoms.tangent(ratio)), 1 / atoms.base(ratio)
    by_row = [problem.mixing * take_rows(x, structure.mixing.columns) for x in tangent[:2]]
    weights = jnp.concatenate(
        [jnp.ones_like(problem.barrier[:1]), *by_row, -ratio * inverse, inverse]
    )
    terms = jnp.concatenate([problem.linear, problem.arguments])
    factors = (terms, structure.terms), (stored(weights), structure.weights)
    entries, sizes = structure.sums.reduce(jnp.add, with_magnitude, *factors)
    return entries, sizes, tangent


def with_one(x: Array, one: float = 1) -> Array:
    """The columns 1 and x."""
    return stored(jnp.concatenate([jnp.full((1, x.shape[1]), one, x.dtype), x]))
