"""A plain call as one program, on arrays that stay on their devices."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import PartitionSpec

from .jobs import Job, Mask
from .layout import Layout
from .programs import Program, Recipe
from .sharding import AXIS, Placement


def whole_program(
    job: Job,
    shared: Mask,
    placement: Placement,
    layout: Layout,
    batch: tuple[int, ...],
    options: Any = None,
    padded: bool = False,
) -> Program:
    """The program for exactly this batch shape.

    A ``padded`` one takes a block for each device, and then how many draws of each are real.
    """
    placed = len(placement.devices) > 1 or placement.committed

    def typed(shape: tuple[int, ...], dtype: Any, spec: PartitionSpec) -> jax.ShapeDtypeStruct:
        sharding = placement.sharding(*spec) if placed else None
        return jax.ShapeDtypeStruct(shape, dtype, sharding=sharding)

    def on_block(operands: list[Array], count: Array) -> Any:
        return job.blocks(layout, len(operands[0]), shared)[1](operands, count[0])

    specs, each = [PartitionSpec(*[AXIS] * (not once)) for once in shared], PartitionSpec(AXIS)
    pairs = zip(job.operands.leaves, specs, strict=True)
    given: list[Any] = [[typed(batch * len(spec) + x.shape, x.dtype, spec) for x, spec in pairs]]
    given += [typed((len(placement.devices),), jnp.int32, each)] * padded
    function = on_block if padded else functools.partial(job.inline, layout, shared)
    function = placement.on_each(function, (specs, each)[: len(given)], each)
    name = repr((job, shared, layout))
    return Program.of(Recipe(name, function, (*given,), placement.devices, options, job.portable))
