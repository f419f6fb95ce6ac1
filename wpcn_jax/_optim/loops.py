"""The loop of every iterative method, and small tools for a chunk of draws in lockstep."""

import enum
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._runtime.kernels import as_loop_body, in_inner_loop, on_cpu

State = TypeVar("State")

STRIDE = 2
"""Light steps between two tests on an accelerator, where each test waits for the host."""


class Stop(enum.IntEnum):
    """Why a draw's loop ended. A step may return a flag instead, which is one of the first two."""

    STEP_LIMIT = 0
    """Nothing else has ended it."""
    CONVERGED = 1
    CUTOFF = 2
    """The caller has no use for a more accurate answer."""
    STALLED = 3
    """Steps no longer help, or the arithmetic broke down."""
    SKIPPED = 4


class Progress(NamedTuple):
    """Per draw, the steps that it took and a ``Stop``. The compiler drops what is not read."""

    steps: Array
    stop: Array


def first_reason(
    converged: Array, cutoff: Array | bool = False, stalled: Array | bool = False
) -> Array:
    """The ``Stop`` of a step."""
    other = jnp.where(cutoff, Stop.CUTOFF.value, jnp.where(stalled, Stop.STALLED.value, 0))
    return jnp.where(converged, Stop.CONVERGED.value, other).astype(jnp.int32)


def iterate(
    step: Callable[[State, Array], tuple[State, Array]],
    state: State,
    limit: int,
    skip: Array,
    *,
    freeze: bool = True,
    light: bool = False,
) -> tuple[State, Progress]:
    """Repeat ``step(state, done)``, which returns the next state and a ``Stop``, until all stop.

    Args:
        step: runs at least once, and on the draws that are ``done`` as well.
        state: the first.
        limit: the most steps.
        skip: the draws that are done from the start.
        freeze: restore the state of draws that are done. Without it the step must keep them.
        light: a step is a few kernels, so an idle one costs an accelerator less than a test.
            It then takes whole strides, as many as fit ``limit``.
    """
    stride = min(STRIDE, limit) if light and not on_cpu() else 1
    limit -= limit % stride

    def body(carry: tuple[State, Array, Progress, Array, Array]) -> tuple:
        last, done, progress, count, _ = carry
        with in_inner_loop():
            state, stop = step(last, done)
        progress = select(
            done, progress, Progress(count + 0 * progress.steps, stop.astype(jnp.int32))
        )
        state, done = select(done, last, state) if freeze else state, done | stop.astype(bool)
        return state, done, progress, count + 1, ~done.all() & (count < limit)

    def several(carry: tuple) -> tuple:
        return jax.lax.scan(lambda x, _: (body(x), None), carry, length=stride, unroll=True)[0]

    skipped = Progress(jnp.zeros_like(skip, jnp.int32), Stop.SKIPPED.value * skip.astype(jnp.int32))
    first = state, skip, skipped, jnp.int32(1), jnp.array(True)
    turn = as_loop_body(body) if stride == 1 else several
    last = jax.lax.while_loop(lambda carry: carry[4], turn, first)
    return last[0], last[2]


def select(condition: Array, if_true: State, if_false: State) -> State:
    """Per draw, one of two pytrees."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), if_true, if_false)


def row_numbers(rows: int) -> Array:
    """A column that counts rows, such as users."""
    return jax.lax.broadcasted_iota(jnp.int32, (rows, 1), 0)


def first_where(mask: Array) -> Array:
    """Per draw, the first row that is true, or else the last. Unlike ``argmax`` it vectorises."""
    return jnp.where(mask, row_numbers(len(mask)), len(mask) - 1).min(0)
