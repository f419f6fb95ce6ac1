"""The offloading model as the runtime sees it: its stages, its results and its derivatives."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..._optim.branch_and_bound import Search
from ..._physics.objectives import WEIGHTED_SUM
from ..._runtime.kernels import stored
from ..._runtime.model import Derivative, Scratch
from ..._runtime.stages import Lockstep, Stage, Step
from . import branching
from .convex import Point
from .derivatives import OffloadingConditions
from .faults import find_offloading_fault
from .problem import Inputs, Task, normalise
from .report import report, settle


def prepare(_: None, inputs: Inputs) -> dict[str, Any]:
    """The first step."""
    problem, units = stored(normalise(inputs, stored(find_offloading_fault(inputs))))
    given = {} if inputs.offload is None else {"choice": inputs.offload == 1}
    return {"problem": problem, "units": units, **given}


@dataclasses.dataclass(frozen=True)
class OffloadingModel:
    """A solver for ``Inputs``.

    Attributes:
        task: the kind of problem.
        max_nodes: the budget of each tree, or ``None`` if there is no choice to search for.
    """

    task: Task
    max_nodes: int | None

    def stages(self, bulk: bool) -> Sequence[Stage]:
        first, task = Step(prepare, None), self.task
        last = Lockstep((Step(settle, task),)), Lockstep((Step(report, task),))
        if self.max_nodes is None:
            return [Lockstep((first,)), *last]
        search = Search(
            branching.root_or_child, task, self.max_nodes, WEIGHTED_SUM, solves_roots=True
        )
        return [Lockstep((first, Step(branching.initialise_root, None))), search, *last]

    def shapes(self, inputs: Inputs) -> dict[str, Any]:
        users, number = inputs.network.downlink, inputs.tol
        slots = jax.ShapeDtypeStruct((users.shape[0] + 1,), number.dtype)
        solution = {
            "offload": jax.ShapeDtypeStruct(users.shape, np.bool_),
            **dict.fromkeys(("tau", "energy", "power"), slots),
            **dict.fromkeys(("frequency", "rates"), users),
            **dict.fromkeys(("value", "upper_bound", "gap"), number),
            **dict.fromkeys(("status", "fault", "nodes"), jax.ShapeDtypeStruct((), np.int32)),
        }
        return {"solution": solution, "point": Point(number, number)}

    def scratch(self, inputs: Inputs) -> Scratch:
        slots = inputs.network.num_users + 1
        return Scratch(110 * slots, 60 * slots)

    def derivatives(self) -> Sequence[Derivative]:
        fields = "tau", "energy", "power", "frequency", "rates"
        return OffloadingConditions(self.task).derivatives(fields)
