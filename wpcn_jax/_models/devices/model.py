"""Real devices as the runtime sees them: the stages, the results and the derivatives."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax

from ..._optim.branch_and_bound import Search
from ..._physics.network import Network
from ..._physics.objectives import MIN_RATES, PHASE_ONE, Objective
from ..._physics.solution import ALLOCATION_FIELDS, solution_shapes
from ..._runtime.model import Derivative, Scratch
from ..._runtime.stages import Lockstep, Stage, Step
from .. import demands
from ..inputs import Inputs
from . import polish, relaxation
from .allocation import Point
from .columns import Prices
from .derivatives import DeviceConditions
from .faults import prepare
from .problem import Normaliser, Task, normalise
from .report import report

ENTRIES_PER_USER = 4
"""What a user counts for when the runtime sizes a chunk, since its arrays here are matrices."""
POINTS_PER_ENTRY = 16
"""A table counts too, so that a block of long ones takes no more memory than one of short ones."""


@dataclasses.dataclass(frozen=True)
class DeviceModel:
    """A solver for ``Inputs`` whose network has fields of real devices.

    Attributes:
        task: what the optimiser is compiled for.
        protocol: its name.
        max_nodes: the budget of each tree; ``None`` if no draw can need one.
    """

    task: Task
    protocol: str
    max_nodes: int | None

    @property
    def first_step(self) -> Step:
        return Step(prepare, (self.task, self.protocol))

    @property
    def last_step(self) -> Step:
        return Step(report, (self.task, self.protocol))

    @property
    def normaliser(self) -> Normaliser:
        return functools.partial(normalise, self.task, self.protocol)

    @property
    def allocation_fields(self) -> tuple[str, ...]:
        return ALLOCATION_FIELDS

    @property
    def singly(self) -> bool:
        """``Stage.singly``, for the relaxations."""
        return False

    def is_costly(self, task: Task) -> bool:
        """``Search.costly``."""
        return False

    def stages(self, bulk: bool) -> Sequence[Stage]:
        task, first = self.task, [self.first_step]
        stages: list[Stage] = []
        if task.objective == MIN_RATES:
            first.append(Step(demands.pose_phase_one, None))
            stages = self.optimise(task._replace(objective=PHASE_ONE), first)
            first = [Step(demands.decide, None)]
        return [*stages, *self.optimise(task, first), Lockstep((self.last_step,))]

    def optimise(self, task: Task, before: list[Step]) -> list[Stage]:
        """The stages from ``"problem"`` to ``"result"``. The protocols share the costly ones."""
        if self.max_nodes is None:
            relax = Lockstep((Step(relaxation.relax_root, task),), singly=self.singly)
            settle = Lockstep((Step(relaxation.solve_convex, task),))
            return [Lockstep(tuple(before)), *[relax] * (not task.one_price), settle]
        return [
            Lockstep((*before, Step(relaxation.initialise_root, task))),
            Search(
                relaxation.root_or_child,
                task,
                self.max_nodes,
                task.objective,
                solves_roots=True,
                costly=self.is_costly(task),
                singly=self.singly,
            ),
            Lockstep((Step(polish.polish, task),), Step(polish.is_needed, None)),
        ]

    def shapes(self, inputs: Inputs) -> dict[str, Any]:
        solution = solution_shapes(inputs.network.downlink)
        slots, users, number = (solution[name] for name in ("tau", "rates", "value"))
        time: Any = jax.ShapeDtypeStruct((2, *slots.shape), slots.dtype)
        return {
            "solution": solution,
            "point": Point(time, slots, Prices(number, number, users, users)),
        }

    def scratch(self, inputs: Inputs) -> Scratch:
        """Most is in dense systems of the prices, which a fair objective makes twice as wide."""
        task, curve, slots = self.task, inputs.network.harvester, inputs.network.num_users + 1
        fair = task.objective.finds_multipliers
        solving, differentiating = (24, 30) if task.one_price else (230, 170) if fair else (78, 110)
        points = sum(x.size for x in jax.tree.leaves(curve)) // 2
        children = 1 if self.max_nodes is None else 2
        return Scratch(
            children * (slots * (solving * slots + 400) + 42 * points) // 2,
            slots * (differentiating * slots + 300 + 10 * points),
        )

    def derivatives(self) -> Sequence[Derivative]:
        conditions = DeviceConditions(self.task, self.protocol, self.normaliser)
        return conditions.derivatives(self.allocation_fields)


def model_for(
    network: Network, protocol: str, objective: Objective, max_nodes: int, interferes: bool
) -> tuple[DeviceModel, int]:
    """The solver of ``network``, and the size of one draw for the runtime."""
    one_price = protocol == "hd" and not objective.finds_multipliers
    task = Task(objective, network.causal, protocol == "split", one_price)
    branches = interferes or (network.harvester is not None and not task.splits)
    model = DeviceModel(task, protocol, max_nodes if branches else None)
    own = jax.tree.leaves(network.harvester)
    points = max((math.prod(x.shape[network.downlink.ndim :]) for x in own), default=0)
    entries = max(1 if one_price else ENTRIES_PER_USER, points // POINTS_PER_ENTRY)
    return model, entries * network.num_users
