"""A job as one traced function: what ``jit`` lowers, and what an accelerator runs."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from .._optim.branch_and_bound import has_search
from .jobs import Job
from .kernels import Effort, Target
from .layout import VECTOR, Layout
from .packing import pack
from .stages import inputs_of, joined, map_columns, run_stage, with_needs

WHOLE_ENTRIES, BULK_ENTRIES = 20_000, 40_000
"""Users times draws from which a training run repays the longer compile of each ``Effort``."""
SEARCH_BLOCK_ENTRIES = 2**19
"""The least in a block with a tree search, which waits for its hardest draw. About 100 MB."""


def _effort_for(entries: int) -> Effort:
    if entries >= BULK_ENTRIES:
        return Effort.BULK
    return Effort.WHOLE if entries >= WHOLE_ENTRIES else Effort.LOOPS


def run_inline(job: Job, layout: Layout, operands: Sequence[Array]) -> list[Array]:
    """The outputs of ``job``. Operands and outputs have the batch axes first."""
    batch = job.batch_shape(operands)
    draws = math.prod(batch)
    if draws == 0:
        return [jnp.zeros(batch + leaf.shape, leaf.dtype) for leaf in job.outputs]
    target = Target(layout, job.users, _effort_for(draws * job.users))
    stages = joined(job.stages(target.effort is Effort.BULK))

    def on_block(block: list[Array]) -> list[Array]:
        inputs = job.operands.structure.unflatten([jnp.moveaxis(x, 0, -1) for x in block])
        parts = {"inputs": pack(inputs, job.operands.leaves[0].dtype)}
        for stage, keep in with_needs(stages, job.parts):
            parts |= run_stage(stage, target, inputs_of(stage, parts), len(block[0]), keep)
        results = jax.tree.leaves([parts[name].unpack() for name in job.parts])
        return [jnp.moveaxis(x, -1, 0) for x in results]

    # The last block overlaps the one before, so they are cut to about equal size.
    least_entries = SEARCH_BLOCK_ENTRIES if has_search(stages) else 0
    blocks = -(-draws // layout.block(job.users, least_entries))
    unit = layout.chunk(job.users) if layout.cpu else VECTOR
    size = -(-draws // (blocks * unit)) * unit
    flat = [x.reshape(draws, *x.shape[len(batch) :]) for x in operands]
    outputs = map_columns(on_block, flat, size, draws, axis=0)
    return [x.reshape(batch + x.shape[1:]) for x in outputs]
