"""Solve one relaxation per draw: a bound, an allocation, and where to cut if they differ."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from . import barrier, half_duplex, newton
from .allocation import Allocation, merge
from .dual import Interval, Relaxed
from .polish import polish
from .problem import Problem, Task


class Cut(NamedTuple):
    """How to divide a node, and what its children inherit."""

    bound: Array
    user: Array
    duty: Array
    off_price: Array
    on_price: Array


def _choose_cut(problem: Problem, interval: Interval, relaxed: Relaxed, merged: Allocation) -> Cut:
    """Cut the user that loses most by merging its slot, at its merged power."""
    time = relaxed.low_time + relaxed.high_time
    divided = (relaxed.low_time > 0) & (relaxed.high_time > 0) & (problem.jam > 0)
    loss = relaxed.weight * (relaxed.rate * merged.time / jnp.where(divided, time, 1) - merged.rate)
    loss = jnp.where(divided & (interval.high > interval.low), jnp.maximum(loss, 0), -1)
    most, index = loss.max(0), jnp.arange(len(loss), dtype=jnp.int32)[:, None]
    user = jnp.where(loss == most, index, len(loss)).min(0)
    low, high, duty = (
        jnp.where(index == user, x, jnp.zeros_like(loss)).sum(0) for x in (*interval, merged.duty)
    )
    # Both children must shrink. Strong interference bends the rate most near zero power.
    stretch = problem.jam / (1 + problem.jam * low)
    least = jnp.expm1(0.1 * jnp.log1p(stretch * (high - low))) / jnp.where(stretch > 0, stretch, 1)
    duty = jnp.clip(duty, low + least, low + 0.9 * (high - low))
    return Cut(
        relaxed.bound, jnp.where(most >= 0, user, -1), duty, relaxed.off_price, relaxed.on_price
    )


def solve_node(
    task: Task,
    problem: Problem,
    interval: Interval | None = None,
    start: tuple[Array, Array] | None = None,
    cutoff: Array | None = None,
) -> tuple[Allocation, Cut]:
    """Solve the root, or with the last three arguments a node of the tree."""
    if interval is None:
        interval = Interval(0.0, 0.0 if task.protocol == "hd" else 1.0)
    if task.goal != "wsr":
        relaxed = barrier.relax(problem, interval, task.goal, cutoff)
    elif task.protocol == "hd":
        relaxed = half_duplex.relax(problem)
    else:
        relaxed = newton.relax(problem, interval, start, cutoff, task.bulk and start is None)
    merged = merge(task, problem, interval, relaxed)
    cut = _choose_cut(problem, interval, relaxed, merged)
    if task.goal == "wsr":
        return merged, cut
    # The barrier leaves every power a little inside its interval, and merging breaks the balance
    # of rates. Polishing mends both.
    end = jnp.where(
        relaxed.side > 0, interval.high, jnp.where(relaxed.side < 0, interval.low, merged.duty)
    )
    return polish(task, problem, merged, jnp.where(merged.duty > 0, end, 0)), cut
