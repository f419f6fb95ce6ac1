"""Work on those lanes of a table that are live, a chunk at a time. Lanes are on the last axis.

Unlike a stage's packed parts, the table may hold any dtype, such as an optimiser's random key.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def take(tree: Any, lanes: Array) -> Any:
    """Some lanes of every leaf."""
    return jax.tree.map(lambda x: x.at[..., lanes].get(mode="clip"), tree)


def put(tree: Any, places: Array, columns: Any) -> Any:
    """The inverse of ``take``. Places past the end are dropped."""
    return jax.tree.map(lambda x, new: x.at[..., places].set(new, mode="drop"), tree, columns)


def fold_live(work: Callable[[Array, Array, Any], Any], live: Array, width: int, carry: Any) -> Any:
    """Fold ``work(lanes, places, carry)`` over the live lanes, ``width`` at a time.

    The last chunk is filled with copies of a live lane, whose places lie past the end.
    """
    total, counts = len(live), jnp.cumsum(live, dtype=jnp.int32)

    def on_chunk(chunk: Array, carry: Any) -> Any:
        ranks = chunk * width + jnp.arange(1, width + 1, dtype=jnp.int32)
        lanes = jnp.searchsorted(counts, jnp.minimum(ranks, counts[-1])).astype(jnp.int32)
        return work(lanes, jnp.where(ranks <= counts[-1], lanes, total), carry)

    return jax.lax.fori_loop(jnp.int32(0), (counts[-1] + width - 1) // width, on_chunk, carry)


def map_live(function: Callable[[Any], Any], tree: Any, live: Array, width: int) -> Any:
    """``function`` on the live lanes of ``tree``. The others' results are 0."""
    function = jax.jit(function)  # One trace serves the shapes and the loop.
    shapes = jax.eval_shape(function, take(tree, jnp.arange(width, dtype=jnp.int32)))
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape[:-1] + live.shape, x.dtype), shapes)

    def work(lanes: Array, places: Array, results: Any) -> Any:
        return put(results, places, function(take(tree, lanes)))

    return fold_live(work, live, width, blank)
