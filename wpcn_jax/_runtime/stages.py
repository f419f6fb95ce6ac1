"""A solver as a list of stages, which read and write named parts of a block of draws.

A plain call compiles each stage as a program of its own: they compile side by side, and solvers
share them. Under ``jit`` the same stages are inlined.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from .empty_slices import without_empty_slices
from .kernels import Target, as_kernel, fusable_width
from .lanes import take
from .packing import Packed

Parts = dict[str, Packed]
POSTPONED = -1


class Stage(Protocol):
    """A frozen dataclass, whose ``repr`` names its program.

    One that reads the part ``"grace"`` is a *search*: its draws take very unequal times. That part
    holds the rounds for which it goes on once no draw is waiting. Draws that are then unfinished
    come back with ``POSTPONED`` in it, and their results mean nothing.
    """

    @property
    def costly(self) -> bool:
        """Whether even a few draws take longer on quick code than compiling it well does."""

    @property
    def singly(self) -> bool:
        """Whether a draw's own arrays fill a CPU's vectors, so that lockstep would only waste."""

    @property
    def reads(self) -> frozenset[str]:
        """The parts that it may need."""

    def apply(self, target: Target, parts: Parts, count: Array | int, keep: Sequence[str]) -> Parts:
        """Those parts in ``keep`` that it writes. Only the first ``count`` columns are draws."""


@dataclasses.dataclass(frozen=True)
class Step:
    """``function(settings, **parts)``, which names the parts that it reads by its parameters.

    The function lies at the top level of a module, and treats each draw by itself.
    """

    function: Callable[..., Any]
    settings: Hashable

    @functools.cached_property
    def reads(self) -> frozenset[str]:
        return frozenset(list(inspect.signature(self.function).parameters)[1:])

    def __call__(self, parts: dict[str, Any]) -> Any:
        return self.function(self.settings, **{x: parts[x] for x in self.reads if x in parts})

    def __repr__(self) -> str:
        return f"{self.function.__module__}.{self.function.__qualname__}({self.settings!r})"


@dataclasses.dataclass(frozen=True)
class Lockstep:
    """Steps that are applied chunk by chunk. Each returns a dict of the parts that it writes.

    Attributes:
        steps: applied in turn.
        priority: gives a number per draw, so that draws which take equally long share chunks.
            Draws with 0 may be skipped, so the steps must leave their parts as they are.
        footprint: the numbers in a draw's largest array, if that may make a chunk too large.
            Such a stage is not joined to its neighbours.
        costly: as for any ``Stage``.
        singly: likewise. Such a stage is not joined either.
        shrinks_to_fuse: with hundreds of users, its chunks shrink until each is one kernel.
    """

    steps: tuple[Step, ...]
    priority: Step | None = None
    footprint: int | None = None
    costly: bool = False
    singly: bool = False
    shrinks_to_fuse: bool = False

    @property
    def reads(self) -> frozenset[str]:
        steps = (*self.steps, *([self.priority] if self.priority else []))
        return frozenset().union(*(step.reads for step in steps))

    def apply(self, target: Target, parts: Parts, count: Array | int, keep: Sequence[str]) -> Parts:
        def on_chunk(**known: Any) -> dict[str, Any]:
            written: dict[str, Any] = {}
            for step in self.steps:
                written |= step(known | written)
            return {name: tree for name, tree in written.items() if name in keep}

        kernel = functools.partial(as_kernel, on_chunk, target=target)
        width = target.layout.chunk(target.users, self.footprint or 1)
        width = fusable_width(width, target) if self.shrinks_to_fuse else width
        width = 1 if self.singly and target.layout.cpu else width
        if self.priority is None or columns(parts) <= width:
            return map_columns(kernel, parts, width, count)
        priority = self.priority({name: part.unpack() for name, part in parts.items()})
        order, count = by_priority(priority, count)
        results = map_columns(kernel, take(parts, order), width, count, in_place=True)
        return take(results, jnp.zeros_like(order).at[order].set(_numbers(len(order))))


def has_search(stages: Sequence[Stage]) -> bool:
    return any("grace" in stage.reads for stage in stages)


def columns(parts: Parts) -> int:
    """The width of a block."""
    return next(iter(parts.values())).matrix.shape[-1]


def _numbers(count: int) -> Array:
    return jnp.arange(count, dtype=jnp.int32)


def by_priority(priority: Array, count: Array | int) -> tuple[Array, Array]:
    """The columns by falling priority, and how many of the first ``count`` have any."""
    numbers = _numbers(len(priority))
    least = jnp.finfo(priority.dtype).tiny  # So that a NaN is no reason to skip a draw.
    key = jnp.where((numbers < count) & (priority != 0), -jnp.fmax(priority, least), 0)
    return jax.lax.sort_key_val(key, numbers)[1], (key < 0).sum(dtype=jnp.int32)


def map_columns(
    function: Callable[[Any], Any],
    tree: Any,
    width: int,
    count: Array | int,
    *,
    axis: int = -1,
    in_place: bool = False,
    raveled: bool = False,
) -> Any:
    """Apply ``function`` to the first ``count`` draws along ``axis``, ``width`` at a time.

    The other results are 0, or with ``in_place`` those of the part of the same name. With
    ``raveled``, for axis 0, the loop holds vectors: XLA would else transpose the whole arrays for
    a GPU, in scratch memory.
    """
    draws = jax.tree.leaves(tree)[0].shape[axis]
    if draws <= width:
        return function(tree)
    function = jax.jit(function)  # One trace serves the shapes and the loop.

    def of_a_piece(x: Array) -> jax.ShapeDtypeStruct:
        return jax.eval_shape(lambda x: jax.lax.slice_in_dim(x, 0, width, axis=axis), x)

    def blank(x: Array) -> Array:
        shape = list(x.shape)
        shape[axis] = draws
        return jnp.zeros(shape, x.dtype)

    given = jax.tree.map(of_a_piece, tree)
    first = jax.tree.map(blank, jax.eval_shape(function, given))
    if in_place:
        first = {name: tree.get(name, part) for name, part in first.items()}
    raveled &= all(x.size < 2**31 for x in jax.tree.leaves((tree, first)))  # Indices are int32.

    def held(tree: Any) -> Any:
        return jax.tree.map(jnp.ravel, tree) if raveled else tree

    def shaped(tree: Any, like: Any) -> Any:
        return jax.tree.map(lambda x, y: x.reshape(y.shape), tree, like)

    def body(index: Array, results: Any) -> Any:
        # Slices are clamped, so the last piece overlaps the one before and nothing is padded.
        def taken(x: Array) -> Array:
            length = x.shape[axis] // draws * width
            return jax.lax.dynamic_slice_in_dim(x, index * length, length, axis)

        def placed(x: Array, new: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(x, new, index * new.shape[axis], axis)

        found = function(shaped(jax.tree.map(taken, whole), given))
        return jax.tree.map(placed, results, held(found))

    whole, pieces = held(tree), jnp.int32((count + width - 1) // width)
    return shaped(jax.lax.fori_loop(jnp.int32(0), pieces, body, held(first)), first)


def with_needs(stages: Sequence[Stage], wanted: Iterable[str]) -> list[tuple[Stage, list[str]]]:
    """Each stage, with the parts that are read after it."""
    needed, paired = set(wanted), []
    for stage in reversed(stages):
        paired.append((stage, sorted(needed)))
        needed |= stage.reads
    return paired[::-1]


def joined(stages: Sequence[Stage]) -> list[Stage]:
    """The same stages with neighbours merged, so that less passes through memory."""
    merged: list[Stage] = []
    for stage in stages:
        last = merged[-1] if merged else None
        if (
            isinstance(last, Lockstep)
            and isinstance(stage, Lockstep)
            and last.priority is stage.priority is None
            and last.footprint is stage.footprint is None
            and not (last.singly or stage.singly)
        ):
            merged[-1] = Lockstep(
                last.steps + stage.steps,
                costly=last.costly or stage.costly,
                shrinks_to_fuse=last.shrinks_to_fuse or stage.shrinks_to_fuse,
            )
        else:
            merged.append(stage)
    return merged


def run_stage(
    stage: Stage, target: Target, parts: Parts, count: Array | int, keep: Sequence[str]
) -> Parts:
    """``stage.apply``. With draws last, a value per draw broadcasts over users by design."""
    with jax.numpy_rank_promotion("allow"):
        return without_empty_slices(lambda: stage.apply(target, parts, count, keep))


def inputs_of(stage: Stage, parts: Parts) -> Parts:
    """The parts to pass to ``stage``."""
    return {name: parts[name] for name in sorted(stage.reads) if name in parts}
