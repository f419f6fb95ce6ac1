"""Local search from many starts on many draws: the settings, and the programs that run in turn."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from .._core.arguments import as_count
from .._core.host import is_known_to_be
from .._core.status import OBJECTIVES, PROTOCOLS, check_choice
from .._physics.network import Network
from .._runtime import primitive
from .._runtime.layout import Layout
from .._runtime.rowwise import Constants
from . import _starts
from ._goals import Objective, trace_objective
from ._optimizers import trace_optimizer
from ._plan import Plan, Read
from ._rounds import Ends, ascend
from ._routes import ROUTES
from ._starts import from_lanes, lanes_of, to_lanes


def make_plan(
    network: Network,
    has_init: bool,
    protocol: str,
    method: str,
    optimizer: Any,
    steps: int | None,
    starts: int | None,
    objective: Objective,
) -> tuple[Plan, Read]:
    """Check the settings of a search, fill in their defaults, and trace the user's functions."""
    check_choice("protocol", protocol, PROTOCOLS)
    check_choice("method", method, tuple(ROUTES))
    if not callable(objective):
        check_choice("objective, if not a function,", objective, OBJECTIVES)
    if steps is None:
        steps = 1000 if objective == "max-min" else 300
    if starts is None:
        starts = 1 if has_init else 8 if callable(objective) else 4 if protocol == "fd" else 2
    steps, starts = as_count("steps", steps, 0), as_count("starts", starts, 1)
    goal, constants = (
        trace_objective(objective, network) if callable(objective) else (objective, [])
    )
    plan, read = Plan(protocol, method, goal, None, steps, starts), Read(constants)
    if optimizer is not None:
        traced, read = trace_optimizer(optimizer, plan, network, read)
        plan = plan._replace(optimizer=traced)
    return plan, read


def _climb(
    plan: Plan, layout: Layout, rows: tuple[Network, Array, Array, Array], read: Constants
) -> Ends:
    network, starts, eased, lost = rows
    lanes, valid = lanes_of(plan.protocol, network, read.own, plan.starts)
    lanes = lanes._replace(eased=to_lanes(eased & ~lost[:, None]) & (lanes.network.si > 0))
    ends = ascend(plan, layout, lanes, read.shared, to_lanes(starts), valid)
    return jax.tree.map(lambda x: from_lanes(x, plan.starts), ends)


def search(
    plan: Plan,
    read: Read,
    network: Network,
    init: Array | None,
    key: Array | None,
    meanwhile: Callable[[], Any] | None = None,
) -> Ends:
    """Every start of every draw, with axes ``(..., starts)``. Invalid draws give harmless values.

    Args:
        plan: the settings.
        read: the constants of its functions.
        network: the draws.
        init: ``(..., 2, K+1)`` time and watts at the network's batch shape; it is the first start
            of each draw where it is finite.
        key: seeds the random starts, which all draws share.
        meanwhile: other work, to be done if the search has to be compiled.
    """
    batch = network.batch_shape

    def run(
        function: Any,
        settings: Plan,
        rows: Any,
        constants: Any = (),
        other: Any = None,
        tried: int = 0,
    ) -> Any:
        task = settings.task(function, network, tried)
        return primitive.map_rows(task, (network, *rows), constants, len(batch), other)

    # Each program is told only what it needs, so that other searches can share it.
    plain = Plan(plan.protocol, "projected", "max-min", None, _starts.FAIR_STEPS, plan.starts)
    lots = _starts.lots(key, plan.starts, network.num_users + 1)
    starts = run(_starts.usual, plain, [init], lots)
    lost = np.zeros(batch, bool)
    if plan.name is None:
        judging, by_objective = plain._replace(objective=plan.objective), Read(read.objective)
        lost = run(_starts.are_lost, judging, [starts], by_objective)
        if not is_known_to_be(lost, False):
            fair = run(_starts.fairest, plain._replace(starts=_starts.FAIR_STARTS), [lost])
            starts = run(
                _starts.rescued, judging, [starts, lost, fair], by_objective, tried=_starts.RESCUES
            )
    # Easing may lead a user's function out of its domain, so a start that has a twin does that.
    eased = np.arange(plan.starts) == (0 if plan.name else _starts.TWIN) + (init is not None)
    eased = np.broadcast_to(eased & (plan.protocol == "fd"), (*batch, plan.starts))
    return run(_climb, plan, [starts, eased, lost], read, meanwhile)
