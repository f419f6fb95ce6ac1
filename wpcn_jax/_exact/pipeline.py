"""From a flat batch of inputs to its ``Solution``."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._model import LN2
from .._solution import Solution
from .._status import Status
from .allocation import Allocation
from .batching import chunk_size, is_bulk, map_chunks, one_kernel, select, take, transposed
from .conditions import Point, locate
from .node import Cut, solve_node
from .polish import polish_both_ways
from .problem import Inputs, Problem, Task, Units, normalise, validate, with_stand_in
from .report import report
from .tree import Result, search

BLOCK_CHUNKS = 256
"""Chunks whose draws are sorted together and share one tree search. More only costs memory."""

KERNEL_CHUNKS = 16
"""Chunks solved per launch of the kernel, where no draw needs a tree."""


def _in_chunks(task: Task, function: Callable[..., Any], problem: Problem, *more: Any) -> Any:
    function = functools.partial(function, task)
    if task.fused:
        return function(problem, *more)
    # The barrier method carries twice the state per draw.
    size = chunk_size(len(problem.gain) * (1 if task.goal == "wsr" else 2), task.backend)
    kernel = one_kernel(
        function, task.backend, min(size, len(problem.tol)) * (len(problem.gain) + 1)
    )
    return map_chunks(lambda piece: kernel(*piece), (problem, *more), size, -1)


def _solve_roots(task: Task, problem: Problem) -> tuple[Allocation, Cut]:
    if task.goal != "max-min" or not task.bulk or task.backend != "cpu":
        return _in_chunks(task, solve_node, problem)
    # A draw with one clear bottleneck takes twice the steps, so such draws go in the same chunks.
    need = jnp.where(problem.gain > 0, 1 / (problem.weight * problem.gain), 0)
    order = jnp.argsort(need.max(0) / need.sum(0))
    return take(_in_chunks(task, solve_node, take(problem, order)), jnp.argsort(order))


def _optimise(
    task: Task, problem: Problem, known: Allocation | None = None, enough: float = jnp.inf
) -> Result:
    """Solve a normalised problem, given perhaps one feasible allocation and a value to stop at."""
    best, cuts = _solve_roots(task, problem)
    if known is not None:
        # Its own prices belong to another goal.
        known = known._replace(off_price=best.off_price, on_price=best.on_price, weight=best.weight)
        best = select(best.value >= known.value * (1 - problem.tol / 16), best, known)
    root = Result(best, cuts.bound, jnp.ones_like(cuts.user))

    def branch() -> Result:
        result = search(task, problem, best, cuts, jnp.full_like(cuts.bound, enough))
        if task.goal != "wsr":
            return result
        # The tree finds the value to within tol, but a power between 0 and peak only roughly.
        exact = _in_chunks(task, polish_both_ways, problem, result.allocation)
        return result._replace(allocation=select(problem.jam > 0, exact, result.allocation))

    # Under jit or vmap, it shows only now whether there is any interference.
    return jax.lax.cond((problem.jam > 0).any(), branch, lambda: root) if task.branch else root


def _meet_demands(
    task: Task, problem: Problem, units: Units
) -> tuple[Problem, Result, Array, Array]:
    """Decide whether the demands can be met, then maximise the weighted sum if they can.

    The first step is max-min with weights 1/demand: the factor by which all demands can grow.
    Also returns the problem as solved, that factor up to 1, and the status it implies.
    """
    assert problem.demand is not None
    assert units.min_rates is not None
    info = jnp.finfo(problem.tol.dtype)
    asking = problem.demand > 0
    nobody = ~asking.any(0)
    least = jnp.where(nobody, 1, jnp.where(asking, problem.demand, jnp.inf).min(0))
    weight = jnp.where(asking, least / jnp.where(asking, problem.demand, 1), 1)
    # In units of the smallest demand, so that a value of 1 means that all are just met.
    first = problem._replace(
        gain=jnp.where(asking, problem.gain, 0), weight=weight / least, demand=None
    )
    phase = dataclasses.replace(task, goal="max-min")
    stretch = _optimise(phase, with_stand_in(first, nobody), enough=1.01)
    reach = jnp.where(nobody, jnp.inf, stretch.allocation.value)

    silenced = ((units.min_rates * LN2 > 0) & ~(units.snr_per_watt * units.energy > 0)).any(0)
    proven = silenced | (~nobody & (stretch.bound * (1 + 64 * info.eps) < 1))
    undecided = ~(reach * (1 + problem.tol) >= 1)
    status = jnp.where(
        proven, Status.INFEASIBLE.value, jnp.where(undecided, Status.UNDECIDED.value, 0)
    )
    # Demands on the boundary leave no interior to search, so they give way by under tol.
    eased = jnp.minimum(reach * (1 - problem.tol / 4), 1)
    problem = with_stand_in(problem._replace(demand=problem.demand * eased), status != 0)
    known = stretch.allocation
    value = jnp.where(nobody | (status != 0), -1, (problem.weight * known.rate).sum(0))
    result = _optimise(task, problem, known._replace(value=value))
    return problem, result, jnp.where(silenced, 0, jnp.where(status != 0, reach, eased)), status


def _solve_block(task: Task, inputs: Inputs) -> tuple[Solution, Point]:
    problem, units = normalise(task, inputs, validate(inputs))
    if task.goal == "min-rates":
        problem, result, demand_scale, refusal = _meet_demands(task, problem, units)
    else:
        result = _optimise(task, problem)
        demand_scale, refusal = jnp.ones_like(problem.tol), jnp.zeros_like(units.fault)
    point = locate(task, problem, result.allocation)
    return report(task, problem, units, result, point, demand_scale, refusal), point


def solve_flat(task: Task, inputs: Inputs) -> tuple[Solution, Point]:
    """Solve ``(B, K)`` inputs. The ``Point``, draws first, is what derivatives need."""
    draws, users = inputs.network.downlink.shape
    task = dataclasses.replace(task, bulk=is_bulk(draws, users))
    size = chunk_size(users, task.backend)
    if task.goal == "wsr" and not task.branch:
        whole = functools.partial(_solve_block, dataclasses.replace(task, fused=True))
        chunks = functools.partial(map_chunks, whole, size=size, axis=-1)
        block = one_kernel(chunks, task.backend, min(size, draws) * (users + 1))
        size *= KERNEL_CHUNKS if task.backend == "cpu" else 1
    else:
        block = functools.partial(_solve_block, task)
        size *= BLOCK_CHUNKS if task.backend == "cpu" else 1
    return map_chunks(lambda piece: transposed(block(transposed(piece))), inputs, size, 0)
