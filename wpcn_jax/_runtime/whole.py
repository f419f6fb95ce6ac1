"""A plain call as one program, on arrays that stay on their devices."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import PartitionSpec

from .jobs import Job, Mask, Staged
from .layout import Layout
from .programs import Program, Recipe
from .sharding import AXIS, Placement

LEAST_DRAWS = 256
"""Per device. An accelerator takes no longer for this many than for one."""
GROWTH = 4
"""From one padded size to the next, up to a block: a few programs then serve every batch."""


def whole_program(
    job: Job,
    shared: Mask,
    placement: Placement,
    layout: Layout,
    batch: tuple[int, ...],
    options: Any = None,
) -> Program:
    """The program for exactly this batch shape."""
    placed = len(placement.devices) > 1 or placement.committed
    specs, operands = [PartitionSpec(*[AXIS] * (not once)) for once in shared], []
    for (shape, dtype), spec in zip(job.operands.leaves, specs, strict=True):
        sharding = placement.sharding(*spec) if placed else None
        operands.append(jax.ShapeDtypeStruct(batch * len(spec) + shape, dtype, sharding=sharding))
    function = functools.partial(job.inline, layout, shared)
    function = placement.on_each(function, (specs,), PartitionSpec(AXIS))
    name = repr((job, shared, layout))
    return Program.of(Recipe(name, function, (operands,), placement.devices, options, job.portable))


def padded_size(job: Staged, layout: Layout, draws: int) -> int:
    """The size that ``draws`` on one device are padded to."""
    size, block = LEAST_DRAWS, layout.block(job.users)
    while size < min(draws, block):
        size *= GROWTH
    return min(size, block) if draws <= block else -(-draws // block) * block


@functools.partial(jax.jit, static_argnums=(1, 2))
def pad(arrays: Sequence[Array], rank: int, size: int) -> list[Array]:
    """Merge ``rank`` batch axes into one of ``size`` draws, by repeating them."""
    draws = math.prod(arrays[0].shape[:rank])
    return [x.reshape(draws, *x.shape[rank:])[jnp.arange(size) % draws] for x in arrays]


@functools.partial(jax.jit, static_argnums=1)
def trim(arrays: Sequence[Any], batch: tuple[int, ...]) -> list[Array]:
    """The inverse of ``pad``."""
    return [x[: math.prod(batch)].reshape(batch + x.shape[1:]) for x in arrays]
