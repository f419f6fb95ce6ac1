"""Antennas as the runtime sees them: the model of real devices, with other first and last steps."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from ..._core.host import is_known_to_be
from ..._physics.network import Network
from ..._physics.objectives import Objective
from ..._runtime.model import Scratch
from ..._runtime.stages import Lockstep, Stage, Step
from ..devices.model import ENTRIES_PER_USER, DeviceModel
from ..devices.problem import Normaliser, Task
from ..inputs import Inputs
from . import one_price, problem

LARGE_WORK = 1000
"""Slots times the cube of the beams' dimension, from which a node takes 10 ms on quick code."""
ALL_SLOTS = 3
"""With beams in every slot a draw counts this many times, so that blocks take seconds at most."""
RESULTS_PER_ENTRY = 16
"""Numbers of the covariances that count as an entry, which bounds a block's memory."""


@dataclasses.dataclass(frozen=True)
class AntennaModel(DeviceModel):
    """A solver for ``Inputs`` whose network has antennas.

    Attributes:
        slots: how many of the first slots can radiate, and have a covariance in the results.
        one_beam: whether to try a single beam and a single price first.
        large: whether the covariances are most of a node's work.
    """

    slots: int
    one_beam: bool
    large: bool

    @property
    def first_step(self) -> Step:
        return Step(problem.prepare, (self.slots, self.task, self.protocol))

    @property
    def last_step(self) -> Step:
        return Step(problem.report_beams, (self.task, self.protocol))

    @property
    def normaliser(self) -> Normaliser:
        return functools.partial(problem.normalise, self.slots, self.task, self.protocol)

    @property
    def singly(self) -> bool:
        return self.large and self.slots > 1  # The loops over slots then vectorise.

    def is_costly(self, task: Task) -> bool:
        # A fair objective takes some twenty nodes, and two solves in each.
        return self.large and task.objective.pins_rates

    def optimise(self, task: Task, before: list[Step]) -> list[Stage]:
        if not self.one_beam:
            return super().optimise(task, before)
        return [
            Lockstep((*before, Step(one_price.solve, task))),
            Lockstep((Step(one_price.solve_the_rest, task),), Step(one_price.is_left, None)),
        ]

    def shapes(self, inputs: Inputs) -> dict[str, Any]:
        shapes, channels = super().shapes(inputs), inputs.network.antennas
        assert channels is not None
        (users, antennas), real = channels.shape, inputs.network.dtype
        covariance = jax.ShapeDtypeStruct((self.slots, antennas, antennas), channels.dtype)
        beams = jax.ShapeDtypeStruct((2, antennas, min(antennas, users), self.slots), real)
        return {
            "solution": shapes["solution"] | {"covariance": covariance},
            "point": shapes["point"]._replace(beams=beams),
        }

    def scratch(self, inputs: Inputs) -> Scratch:
        """Each slot has a covariance, and a matrix for each user in the span of the channels."""
        assert inputs.network.antennas is not None
        (users, antennas), own = inputs.network.antennas.shape, super().scratch(inputs)
        whole, spanned = self.slots * antennas**2, self.slots * users * min(users, antennas) ** 2
        channels = 8 * users * antennas
        return Scratch(
            own.solving + channels + 16 * whole + 18 * spanned,
            own.differentiating + channels + 22 * whole + 10 * spanned,
        )

    @property
    def allocation_fields(self) -> tuple[str, ...]:
        return (*super().allocation_fields, "covariance")


def model_for(
    network: Network, protocol: str, objective: Objective, max_nodes: int, interferes: bool
) -> tuple[AntennaModel, int]:
    """The solver of ``network``, and the size of one draw for the runtime."""
    task = Task(objective, network.causal, protocol == "split", one_price=False)
    # Without a limit on the peak, an impulse in slot 0 does all that any other slot could.
    pulsed = is_known_to_be(network.p_peak, np.inf)
    slots = 1 if protocol == "hd" or pulsed else network.num_users + 1
    smooth = network.stored_energy is None and network.max_transmit_power is None
    one_beam = slots == 1 and smooth and not objective.finds_multipliers
    branches = interferes and not pulsed
    assert network.antennas is not None
    users, antennas = network.antennas.shape[-2:]
    large = slots * min(users, antennas) ** 3 >= LARGE_WORK
    model = AntennaModel(task, protocol, max_nodes if branches else None, slots, one_beam, large)
    size = ENTRIES_PER_USER * users * (1 if slots == 1 else ALL_SLOTS)
    return model, max(size, slots * antennas**2 // RESULTS_PER_ENTRY)
