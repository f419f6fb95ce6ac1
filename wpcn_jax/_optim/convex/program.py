"""The fixed structure of a program, whose numbers differ from draw to draw.

    maximise f₀(x)  subject to  fᵢ(x) ≥ 0 or fᵢ(x) = 0,  lower ≤ x ≤ upper

Each f is a *form*: a linear combination of columns, which are the number 1, the variables and the
atoms. An atom's arguments t and x are forms without atoms, so whatever a model nests has become an
auxiliary variable with rows of its own, as in an epigraph. Some rows may instead be the entries of
a matrix that must be positive semidefinite, and some variables may have to be 0 or 1.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..matrix_inequalities import Blocks
from ..sparse import Pattern
from .atoms import Atoms, Family


class Numbers(NamedTuple):
    """The entries of the forms, the atoms' parameters and the variables' limits. Draws are last."""

    entries: Array
    parameter: Array
    lower: Array
    upper: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """The forms are the rows, every t, every x, the definitions, the conditions and the hints.

    Attributes:
        forms: their pattern.
        families: of the atoms. Those of ``Family.EXP`` come last.
        curvatures: of what each variable stands for: 1 for a minimum, −1 for an epigraph, else 0.
        equal: whether each row is an equality. The first is the objective.
        stated: whether each row is a limit as the model states it, which holds without a proof.
        conditional: whether it is such a limit once all conditions are proven.
        argument: for a row that ties a variable to an atom's argument, which one, counting every t
            and then every x; or else −1. The proof chooses that row's direction.
        owners: for each form, the column without which it is not needed.
        plain: for each entry, whether it is in a row that defines its variable. There the variable
            is only itself, and has no curvature.
        own: the number of variables that are not auxiliary. They come first.
        exponential: whether each variable stands for something with an exponential in it.
        capped: whether a barrier needs upper bounds. Not if every variable is only at least 0.
        defined: for each definition, the variable that is the least of its definitions.
        conditions: the number of forms that must be proven to be at least 0.
        hinted: for each hint, a form that is the hint plus k times a stated row. After all hints
            come all k, as constant forms.
        depth: the longest chain of columns that are defined by one another.
        blocks: the matrices, among the rows but the first.
        covariances: the indices of the variables that are themselves such a matrix, for each.
        binary: the indices of the variables that are 0 or 1.
    """

    forms: Pattern
    families: np.ndarray
    curvatures: np.ndarray
    equal: np.ndarray
    stated: np.ndarray
    conditional: np.ndarray
    argument: np.ndarray
    owners: np.ndarray
    plain: np.ndarray
    own: int
    exponential: np.ndarray
    capped: bool
    defined: np.ndarray
    conditions: int
    hinted: np.ndarray
    depth: int
    blocks: Blocks
    covariances: Sequence[np.ndarray]
    binary: np.ndarray

    @property
    def variables(self) -> int:
        return len(self.curvatures)

    @property
    def rows(self) -> int:
        return len(self.equal)

    @functools.cached_property
    def feeds_back(self) -> bool:
        """Whether any form but the objective has atoms."""
        return bool((self.forms.columns[self.forms.rows > 0] > self.variables).any())

    @functools.cached_property
    def in_matrix(self) -> np.ndarray:
        """For each row."""
        return np.r_[False, self.blocks.mask(self.rows - 1)]

    @functools.cached_property
    def corners(self) -> tuple[np.ndarray, ...]:
        """For each row, ``Blocks.corners``."""
        return tuple(np.r_[0, 1 + x] for x in self.blocks.corners(self.rows - 1))

    @property
    def off_diagonal(self) -> np.ndarray:
        return np.not_equal(*self.corners)

    @functools.cached_property
    def solved(self) -> int:
        """The atoms that a solver sees."""
        return int((self.families != Family.EXP).sum())

    @functools.cached_property
    def spans(self) -> dict[str, slice]:
        """Where each kind of form lies."""
        atoms, hints = len(self.families), len(self.hinted)
        names = "rows", "t", "x", "definitions", "conditions", "hints", "factors"
        ends = np.cumsum(
            [0, self.rows, atoms, atoms, len(self.defined), self.conditions, hints, hints]
        )
        return {name: slice(*ends[i : i + 2].tolist()) for i, name in enumerate(names)}

    @property
    def bounds(self) -> int:
        """The number of the barrier's bounds."""
        return self.variables * (1 + self.capped)

    def sides(self, lower: Array, upper: Array) -> Array:
        """One for each of those, from one for each variable's lower and upper bound."""
        return jnp.concatenate([lower, upper]) if self.capped else lower

    def atoms(self, numbers: Numbers) -> Atoms:
        return Atoms(self.families, numbers.parameter)

    def split(self, values: Array) -> Numbers:
        """From one array that has them in turn."""
        ends = np.cumsum([0, len(self.forms.rows), len(self.families), *[self.variables] * 2])
        return Numbers(*(values[ends[i] : ends[i + 1]] for i in range(4)))
