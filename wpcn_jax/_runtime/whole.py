"""A plain call as one program, on arrays that stay on their devices."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import PartitionSpec

from .inline import run_inline
from .jobs import Job
from .layout import Layout
from .programs import Program, Recipe
from .sharding import AXIS, Placement

LEAST_DRAWS = 256
"""Per device. An accelerator takes no longer for this many than for one."""
GROWTH = 4
"""From one padded size to the next, up to a block: a few programs then serve every batch."""


def whole_program(
    job: Job, placement: Placement, layout: Layout, batch: tuple[int, ...]
) -> Program:
    """The program for exactly this batch shape."""
    shared = len(placement.devices) > 1
    sharding = placement.sharding(AXIS) if shared or placement.committed else None
    operands = [
        jax.ShapeDtypeStruct(batch + shape, dtype, sharding=sharding)
        for shape, dtype in job.operands.leaves
    ]
    function = functools.partial(run_inline, job, layout)
    function = placement.on_each(function, PartitionSpec(AXIS), PartitionSpec(AXIS))
    return Program.of(Recipe(repr((job, layout)), function, (operands,), placement.devices))


def padded_size(job: Job, layout: Layout, draws: int) -> int:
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
