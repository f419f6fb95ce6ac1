"""Safeguarded Newton iteration for one unknown: the x at which a monotone function is 0.

The caller takes the step, in whatever form suits its function. Each point whose side of the root
is known narrows a bracket, and a step that would leave the bracket gives way to bisection.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .loops import Progress, Stop, iterate


class Trial(NamedTuple):
    """What is learnt at one point.

    Attributes:
        following: the next point. NaN asks for bisection.
        side: above 0 if the root lies above this point, below 0 if below, and 0 if it is not known.
        stop: a ``Stop``, or whether it has converged.
        found: anything else, for the next trial and for the caller.
    """

    following: Array
    side: Array
    stop: Array
    found: Any


class Root(NamedTuple):
    """The last point that was tried, and what was ``found`` there."""

    x: Array
    found: Any
    progress: Progress


def find_root(
    attempt: Callable[[Array, Any], Trial],
    first: Array,
    found: Any,
    limit: int,
    skip: Array | bool = False,
    *,
    bracket: tuple[Any, Any] = (0, jnp.inf),
    linear: bool = False,
    freeze: bool = True,
) -> Root:
    """Call ``attempt(x, found)`` from ``first`` on. It stalls once no point is left in the bracket.

    Bisection is on a logarithmic scale, unless it is ``linear``. ``skip`` and ``freeze`` are as in
    ``iterate``; the latter is needless if a trial depends on its point alone.
    """

    def step(state: tuple, done: Array) -> tuple[tuple, Array]:
        x, _, low, high, found = state
        following, side, stop, found = attempt(x, found)
        low, high = jnp.where(side > 0, x, low), jnp.where(side < 0, x, high)

        def is_allowed(point: Array) -> Array:
            return (side == 0) | ((low < point) & (point < high))

        middle = (low + high) / 2 if linear else jnp.sqrt(low) * jnp.sqrt(high)
        following = jnp.where(is_allowed(following), following, middle)
        stop = stop.astype(jnp.int32)
        stop = jnp.where((stop == 0) & ~is_allowed(following), Stop.STALLED.value, stop)
        return (jnp.where(done | (stop != 0), x, following), x, low, high, found), stop

    start = first, first, *(jnp.full_like(first, end) for end in bracket), found
    last, progress = iterate(step, start, limit, jnp.full_like(first, skip, bool), freeze=freeze)
    return Root(last[1], last[4], progress)
