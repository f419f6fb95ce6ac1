"""The paper's model as the runtime sees it: its stages, its results and its derivatives."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

from ..._optim.branch_and_bound import Search
from ..._physics.network import Network
from ..._physics.objectives import MIN_RATES, PHASE_ONE, Objective
from ..._physics.solution import ALLOCATION_FIELDS, solution_shapes
from ..._runtime.model import Derivative, Scratch
from ..._runtime.stages import Lockstep, Stage, Step, joined
from .. import demands
from ..inputs import Inputs, silent_user
from . import conditions, node, polish
from .derivatives import PaperConditions
from .problem import FULL_DUPLEX, PROTOCOL_NAMED, Task, prepare
from .report import report


@dataclasses.dataclass(frozen=True)
class PaperModel:
    """A solver for ``Inputs``.

    Attributes:
        task: the protocol and the objective.
        max_nodes: the budget of each tree; 1 if no draw can need one.
    """

    task: Task
    max_nodes: int

    @property
    def light(self) -> bool:
        """``Job.light``."""
        return not (self.task.protocol.full_duplex or self.task.objective.finds_multipliers)

    def stages(self, bulk: bool) -> Sequence[Stage]:
        task = self.task
        first, last = [Step(prepare, _unsplit(task))], Step(report, task)
        stages: list[Stage] = []
        if task.objective == MIN_RATES:
            phase_one = task._replace(objective=PHASE_ONE)
            first.append(Step(demands.pose_phase_one, None))
            stages, first = self._optimise(phase_one, bulk, first)
            first.append(Step(demands.decide, None))
        more, first = self._optimise(task, bulk, first)
        stages = [*stages, *more, Lockstep((*first, last))]
        # Half duplex solves a draw in the time that passing it between programs would take.
        return joined(stages) if bulk and not task.protocol.full_duplex else stages

    def _optimise(
        self, task: Task, bulk: bool, before: list[Step]
    ) -> tuple[list[Stage], list[Step]]:
        """The stages from ``"problem"`` to ``"result"``, and steps left for the next to start with.

        They are cut where two programs can compile side by side, or be shared between solvers.
        """
        fair = task.objective.finds_multipliers
        search = functools.partial(Search, max_nodes=self.max_nodes, criterion=task.objective)
        stages: list[Stage]
        if self.max_nodes > 1 and (fair or not bulk):
            root = Lockstep((*before, Step(node.initialise_root, task)))
            stages = [root, search(node.root_or_child, task, solves_roots=True)]
        else:
            relax = Step(node.relax_root, (_unsplit(task), bulk))
            settle = Step(node.settle_root, task)
            stages = [
                Lockstep((*before, relax), shrinks_to_fuse=bulk and task.protocol.full_duplex)
            ]
            if bulk and task.objective.scale_free:
                order = Step(node.bottleneck, None)
                stages = [Lockstep(tuple(before)), Lockstep((relax,), order)]
            if self.max_nodes == 1:
                return stages, [settle]
            stages += [Lockstep((settle,)), search(node.child, task)]
        if not fair:
            passes = Step(polish.passes_needed, None)
            stages.append(Lockstep((Step(polish.polish_result, task),), passes))
        return stages, []

    def shapes(self, inputs: Inputs) -> dict[str, Any]:
        solution = solution_shapes(inputs.network.downlink)
        users, number = solution["rates"], solution["value"]
        own, shared = conditions.unknown_names(self.task)
        return {"solution": solution, "point": ([users] * len(own), [number] * len(shared))}

    def silent(self, inputs: Inputs) -> Inputs:
        return silent_user(inputs)

    def scratch(self, inputs: Inputs) -> Scratch:
        slots = inputs.network.num_users + 1
        if self.task.objective.finds_multipliers:
            return Scratch(210 * slots, 80 * slots)
        if self.task.protocol.full_duplex:
            return Scratch(120 * slots, 60 * slots)
        return Scratch(24 * slots, 40 * slots)

    def derivatives(self) -> Sequence[Derivative]:
        return PaperConditions(self.task).derivatives(ALLOCATION_FIELDS)


def model_for(
    network: Network, protocol: str, objective: Objective, max_nodes: int, interferes: bool
) -> tuple[PaperModel, int]:
    """The solver of ``network``, and the size of one draw for the runtime."""
    task = Task(PROTOCOL_NAMED[protocol], objective)
    return PaperModel(task, max_nodes if interferes else 1), network.num_users


def _unsplit(task: Task) -> Task:
    """Split slots have the relaxation of full duplex, so the two share those programs."""
    return task._replace(protocol=FULL_DUPLEX) if task.protocol.splits else task
