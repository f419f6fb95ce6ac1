"""Real devices as the engine sees them: the stages, the results and the derivatives."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..._engine.model import Derivative
from ..._engine.stages import Lockstep, Stage, Step
from ..._engine.tree import Search
from ..._network import Network
from ..._objectives import MIN_RATES, STRETCH, Objective
from ..._solution import ALLOCATION_FIELDS, solution_shapes
from ..paper.problem import Inputs
from . import demands, derivatives, node, polish
from .conditions import Point
from .faults import prepare
from .modes import Prices
from .problem import Task
from .report import report

ENTRIES_PER_USER = 4
"""What a user counts for when the engine sizes a chunk, since its arrays here are matrices."""


@dataclasses.dataclass(frozen=True)
class DeviceModel:
    """A solver for ``Inputs`` whose network has fields of real devices.

    Attributes:
        task: what the optimiser is compiled for.
        protocol: its name.
        max_nodes: the budget of each tree; ``None`` if no draw can need one.
        rough: whether the dtype leaves even a convex problem's allocation in need of polishing.
    """

    task: Task
    protocol: str
    max_nodes: int | None
    rough: bool

    def stages(self, bulk: bool) -> Sequence[Stage]:
        task, settings = self.task, (self.task, self.protocol)
        first = [Step(prepare, settings)]
        stages: list[Stage] = []
        if task.objective == MIN_RATES:
            first.append(Step(demands.pose_stretch, None))
            stages = self._optimise(task._replace(objective=STRETCH), first)
            first = [Step(demands.decide, None)]
        return [*stages, *self._optimise(task, first), Lockstep((Step(report, settings),))]

    def _optimise(self, task: Task, before: list[Step]) -> list[Stage]:
        """The stages from ``"problem"`` to ``"result"``. The protocols share the costly ones."""
        stages: list[Stage]
        if self.max_nodes is None:
            stages = [Lockstep(tuple(before)), Lockstep((Step(node.solve_convex, task),))]
        else:
            search = Search(node.root_or_child, task, self.max_nodes, task.objective, True)
            stages = [Lockstep((*before, Step(node.plant, task))), search]
        if self.rough or self.max_nodes is not None:
            stages.append(Lockstep((Step(polish.polish, task),), Step(polish.is_needed, None)))
        return stages

    def shapes(self, inputs: Inputs) -> dict[str, Any]:
        solution = solution_shapes(inputs.network.downlink)
        slots, users, number = (solution[name] for name in ("tau", "rates", "value"))
        time = jax.ShapeDtypeStruct((2, *slots.shape), slots.dtype)
        return {"solution": solution, "point": Point(time, slots, Prices(number, number, users, users))}

    def derivatives(self) -> Sequence[Derivative]:
        settings = self.task, self.protocol
        return (
            Derivative(("value", "upper_bound"), functools.partial(derivatives.of_value, settings)),
            Derivative((*ALLOCATION_FIELDS, "point"), functools.partial(derivatives.of_allocation, settings)),
        )


def model_for(
    network: Network, protocol: str, objective: Objective, max_nodes: int, interferes: bool
) -> tuple[DeviceModel, int]:
    """The solver of ``network``, and the size of one draw for the engine."""
    task = Task(objective, network.causal, protocol == "split")
    branches = interferes or (network.harvester is not None and not task.splits)
    model = DeviceModel(task, protocol, max_nodes if branches else None, network.dtype != np.float64)
    return model, int(__import__("os").environ.get("EPU", ENTRIES_PER_USER)) * network.num_users
