"""Loops over a batch: in lockstep within a chunk, and chunk after chunk."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

State = TypeVar("State")

FUSES = jax.__version_info__ < (0, 13)
"""The attribute behind ``one_kernel`` is internal to XLA, so only tested releases get it."""
FUSED_ENTRIES = 4000
"""From 4,096 entries XLA hands sums to a library, which a single kernel cannot call."""


def chunk_size(users: int, backend: str) -> int:
    """Draws solved in lockstep: what fits a CPU's cache, or enough to fill an accelerator."""
    entries = 640 if backend == "cpu" else 2**22
    return max(16, entries // users // 16 * 16)


def is_bulk(draws: int, users: int) -> bool:
    """Whether a batch is large enough for its run time to matter beside its compile time."""
    return draws * users >= 20_000


def one_kernel(function: Callable[..., State], backend: str, entries: int) -> Callable[..., State]:
    """Ask XLA's CPU compiler to emit ``function``, loops and all, as a single kernel.

    It would otherwise launch each of a hundred small kernels by itself, and split the larger
    across threads at a loss. The arguments are float arrays with draws last, and no sum
    inside may read more than ``entries`` numbers.
    """
    if backend != "cpu" or not FUSES or entries > FUSED_ENTRIES:
        return function

    def call(*args: Any) -> State:
        leaves, structure = jax.tree.flatten(args)
        rows = [x.reshape(-1, x.shape[-1]) for x in leaves]
        ends = list(itertools.accumulate(map(len, rows)))

        # XLA aborts on such a kernel if an argument turns out unused, so there is only one.
        @jax.jit
        def kernel(packed: Array) -> State:
            parts = zip(jnp.split(packed, ends[:-1]), leaves, strict=True)
            return function(
                *jax.tree.unflatten(structure, [part.reshape(x.shape) for part, x in parts])
            )

        results = kernel(jnp.concatenate(rows))
        return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")

    return call


def like(tree: State, reference: Array) -> State:
    """Mark a loop's first state as varying across shards, as its later states will."""
    axes = jax.typeof(reference).manual_axis_type.varying

    def mark(x: Any) -> Array:
        missing = tuple(axes - jax.typeof(x).manual_axis_type.varying)
        return jax.lax.pcast(x, missing, to="varying") if missing else x

    return jax.tree.map(mark, tree) if axes else tree


def iterate(
    step: Callable[[State], tuple[State, Array]], state: State, reference: Array, limit: int
) -> State:
    """Repeat ``step`` until it calls every draw done. It must leave finished draws unchanged."""

    def body(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, done = step(carry[0])
        return state, ~done.all() & (carry[2] < limit), carry[2] + 1

    first = like((state, jnp.array(True), jnp.int32(1)), reference)
    return jax.lax.while_loop(lambda carry: carry[1], body, first)[0]


def map_chunks(function: Callable[[Any], Any], batch: Any, size: int, axis: int) -> Any:
    """Apply ``function`` to pieces of about ``size`` draws along ``axis`` (0 or -1)."""
    reference = jax.tree.leaves(batch)[0]
    draws = reference.shape[axis]
    if draws <= size:
        return function(batch)
    pieces = -(-draws // size)
    size = min(size, -(-draws // (16 * pieces)) * 16)
    function = jax.jit(function)  # One trace serves the shapes and the loop.

    def piece(start: Array | int) -> Any:
        # Slices are clamped, so the last piece overlaps the one before and nothing is padded.
        return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, size, axis), batch)

    def whole(x: Array) -> Array:
        shape = list(x.shape)
        shape[axis] = draws
        return jnp.zeros(shape, x.dtype)

    def body(index: Array, results: Any) -> Any:
        return jax.tree.map(
            lambda all_, new: jax.lax.dynamic_update_slice_in_dim(all_, new, index * size, axis),
            results,
            function(piece(index * size)),
        )

    blank = like(jax.tree.map(whole, jax.eval_shape(function, piece(0))), reference)
    return jax.lax.fori_loop(0, -(-draws // size), body, blank)


def map_linear(rule: Callable[[Any, Any], Any], fixed: Any, linear: Any, size: int) -> Any:
    """Apply ``rule``, which wants draws last, to pieces of a batch that has them first.

    Unlike ``map_chunks`` it transposes well in ``linear``: reverse mode works through the pieces
    again, each within the cache, instead of storing every intermediate for the whole batch.
    """
    draws = len(jax.tree.leaves(fixed)[0])
    pieces = -(-draws // size)
    size = -(-draws // pieces)

    def stacked(mode: str, x: Array) -> Array:
        x = jnp.pad(x, [(0, pieces * size - draws)] + [(0, 0)] * (x.ndim - 1), mode)
        return jnp.moveaxis(x.reshape(pieces, size, *x.shape[1:]), 1, -1)

    fixed = jax.tree.map(functools.partial(stacked, "edge"), fixed)
    linear = jax.tree.map(functools.partial(stacked, "constant"), linear)
    again = jax.checkpoint(lambda both: rule(*both), prevent_cse=False)
    return jax.tree.map(
        lambda x: jnp.moveaxis(x, -1, 1).reshape(-1, *x.shape[1:-1])[:draws],
        jax.lax.map(again, (fixed, linear)),
    )


def select(condition: Array, if_true: State, if_false: State) -> State:
    """Per draw, one of two pytrees."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), if_true, if_false)


def take(tree: State, draws: Array) -> State:
    """Some draws of a pytree that has draws last."""
    return jax.tree.map(lambda x: x.at[..., draws].get(mode="clip"), tree)


def transposed(tree: State) -> State:
    """From draws first, as users see them, to draws last, which vectorises; or back."""
    return jax.tree.map(lambda x: x.T, tree)
