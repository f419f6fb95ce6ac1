"""A user's model as the runtime's stages."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.status import Status
from ..._optim.branch_and_bound import Search
from ..._optim.certificate import Criterion
from ..._optim.convex import kkt, solver
from ..._optim.convex.normal import SMALL
from ..._optim.convex.scaling import Scaling, Start
from ..._runtime.model import Derivative, Scratch
from ..._runtime.stages import Lockstep, Stage, Step
from . import tree
from .conclusion import conclude
from .derivatives import ModelConditions
from .preparation import fill, input_fault, prepare
from .stated import Inputs, Point, Stated, Verdict, first_of

SMALL_SIZE = 10
"""What a small program counts as. Its loops are short, so they need wide chunks to be fast."""


@dataclasses.dataclass(frozen=True)
class Custom(Stated):
    """The ``runtime.Model`` of a reading. One without a program only reports why.

    Attributes:
        max_nodes: of the tree, if it has binaries.
    """

    max_nodes: int | None = None

    @property
    def size(self) -> int:
        """As the runtime counts a draw: its variables, or more if its rows are long."""
        if self.reading.canonical is None:
            return 1
        variables = self.canonical.program.variables
        return max(
            variables if variables > SMALL else SMALL_SIZE, len(self.canonical.numbers) // 32
        )

    @property
    def footprint(self) -> int:
        """The numbers in a draw's normal equations."""
        if self.reading.canonical is None:
            return 1
        program = self.canonical.program
        lengths = np.bincount(program.forms.rows, minlength=program.rows)
        matrices = sum(
            int(lengths[1 + x].sum() + x.size) * len(x) ** 2 for x in program.blocks.groups
        )
        return program.variables**2 + matrices

    def stages(self, bulk: bool) -> Sequence[Stage]:
        def lockstep(*steps: Any) -> list[Stage]:
            return [Lockstep((Step(x, self),), footprint=self.footprint) for x in steps]

        if self.reading.canonical is None:
            return lockstep(_refuse)
        if self.max_nodes is None:
            return lockstep(fill, prepare, _solve, conclude)
        search = Search(tree.expand, self, self.max_nodes, Criterion(), True, costly=True)
        return [*lockstep(fill, tree.initialise_root), search, *lockstep(tree.conclude_search)]

    def shapes(self, inputs: Inputs) -> dict[str, Any]:
        dtype = inputs[0].tol.dtype

        def real(*shape: int) -> Any:
            return jax.ShapeDtypeStruct(shape, dtype)

        solution = self.solution_shapes(inputs)
        if self.reading.canonical is None:
            return {"solution": solution, "point": real()}
        program = self.canonical.solved
        n, atoms, limits = (
            program.variables,
            real(program.solved),
            program.rows - 1 + program.bounds,
        )
        sizes = n, program.rows, len(program.families), n, n, program.bounds, program.bounds, limits
        scaling = Scaling(*map(real, sizes))
        at = kkt.Iterate(real(n), real(limits), real(limits), atoms, atoms, atoms)
        point = Point(scaling, at, atoms, real(program.own), real(len(program.binary)))
        return {"solution": solution, "point": point}

    def scratch(self, inputs: Inputs) -> Scratch:
        """The user's own arrays, the program's entries, its vectors and its normal equations."""
        numbers = 3 * self.statement.traced.numbers(with_constants=True)
        if self.reading.canonical is not None:
            program, entries = self.canonical.program, len(self.canonical.numbers)
            vectors = program.variables + program.rows + len(program.families)
            numbers += 12 * entries + 30 * vectors + 5 * self.footprint
        return Scratch(numbers, numbers)

    def derivatives(self) -> Sequence[Derivative]:
        if self.reading.canonical is None:
            return []
        return ModelConditions(self).derivatives(("arrays", "prices"))


def _refuse(model: Custom, inputs: Inputs) -> dict[str, Any]:
    fault, tol = input_fault(model, inputs), inputs[0].tol
    shapes = model.shapes(
        jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), inputs)
    )
    parts = jax.tree.map(
        lambda x: jnp.full((*x.shape, len(tol)), np.nan if x.dtype.kind in "fc" else 0, x.dtype),
        shapes,
    )
    status = jnp.where(fault == 0, Status.UNDECIDED.value, Status.INVALID_INPUT.value)
    bound = jnp.where(fault == 0, jnp.full_like(tol, model.reading.request.sense * np.inf), np.nan)
    fault = first_of(fault, model.code("shape"))
    parts["solution"] |= {"status": status.astype(jnp.int32), "fault": fault, "upper_bound": bound}
    return parts


def _solve(
    model: Stated, verdict: Verdict, scaling: Scaling, problem: Any, start: Start, tol: Array
) -> dict[str, Any]:
    scaled = kkt.Scaled(model.canonical.solved, problem, scaling)
    return {"best": solver.solve(scaled, start, tol, verdict.fault != 0)[0]}
