"""Small tools for code that works on a chunk of draws in lockstep."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._runtime.kernels import in_inner_loop

State = TypeVar("State")


def iterate(step: Callable[[State], tuple[State, Array]], state: State, limit: int) -> State:
    """Repeat ``step`` until it calls every draw done. It must leave finished draws unchanged."""

    def body(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        with in_inner_loop():
            state, done = step(carry[0])
        return state, ~done.all() & (carry[2] < limit), carry[2] + 1

    first = (state, jnp.array(True), jnp.int32(1))
    return jax.lax.while_loop(lambda carry: carry[1], body, first)[0]


def select(condition: Array, if_true: State, if_false: State) -> State:
    """Per draw, one of two pytrees."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), if_true, if_false)


def row_numbers(rows: int) -> Array:
    """A column that counts rows, such as users."""
    return jax.lax.broadcasted_iota(jnp.int32, (rows, 1), 0)


def first_where(mask: Array) -> Array:
    """Per draw, the first row that is true, or else the last. Unlike ``argmax`` it vectorises."""
    return jnp.where(mask, row_numbers(len(mask)), len(mask) - 1).min(0)
