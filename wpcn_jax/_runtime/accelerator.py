"""A plain call on an accelerator: blocks of a few sizes, on arrays that stay on their devices."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import fingerprint
from .jobs import Job, Mask, chosen, merged
from .kept import LIVE_PROGRAMS
from .layout import Layout
from .programs import Program
from .sharding import AXIS, Placement
from .whole import whole_program

LEAST_DRAWS = 256
"""Per device. An accelerator takes no longer for this many than for one."""
GROWTH = 4
"""From one padded size to the next, up to a block: a few programs then serve every batch."""
BUSY_SHARE = 1 / 64
"""Of a full block. Past it the arrays outgrow a GPU's cache, and sizes only double."""


def padded_size(job: Job, layout: Layout, draws: int) -> int:
    """The size of a block, if a device has ``draws`` to solve."""
    size, most = LEAST_DRAWS if job.padded else 1, job.largest_block(layout)
    while size < draws:
        size *= GROWTH if job.padded and size < BUSY_SHARE * most else 2
    return min(size, most)


@functools.lru_cache(2 * LIVE_PROGRAMS)
def _program(
    job: Job, shared: Mask, placement: Placement, layout: Layout, size: int, _: tuple[Any, ...]
) -> Program:
    batch = (size * len(placement.devices),)
    return whole_program(job, shared, placement, layout, batch, padded=True)


def _rows(start: Array, counts: Array, size: int, draws: int) -> Array:
    """The draw in each place of the devices' blocks. That of the padding lies past the last."""
    places, counts = jnp.arange(size, dtype=jnp.int32)[None], counts[:, None]
    first = start + jnp.cumsum(counts, 0, jnp.int32) - counts
    return jnp.where(places < counts, first + places, draws).ravel()


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _cut(
    arrays: Sequence[Array], start: Array, counts: Array, size: int, rank: int, zeros: bool
) -> list[Array]:
    """Blocks of arrays with ``rank`` batch axes. They are padded with ``zeros``, or with a draw."""
    draws = math.prod(arrays[0].shape[:rank])
    rows = _rows(start, counts, size, draws)

    def of(x: Array) -> Array:
        at = x.reshape(draws, *x.shape[rank:]).at[rows]
        if zeros and not jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
            return at.get(mode="fill", fill_value=0)
        return at.get(mode="clip")

    return list(map(of, arrays))


@functools.partial(jax.jit, static_argnums=(4, 5), donate_argnums=0)
def _paste(
    outputs: Any, blocks: Any, start: Array, counts: Array, batch: tuple[int, ...], sharding: Any
) -> Any:
    """The inverse of ``_cut``. The first block has no ``outputs`` yet."""
    draws = math.prod(batch)
    rows = _rows(start, counts, len(jax.tree.leaves(blocks)[0]) // len(counts), draws)

    def of(block: Array, whole: Array | None = None) -> Array:
        shape = draws, *block.shape[1:]
        whole = jnp.zeros(shape, block.dtype) if whole is None else whole.reshape(shape)
        whole = whole.at[rows].set(block, mode="drop").reshape(batch + shape[1:])
        return whole if sharding is None else jax.lax.with_sharding_constraint(whole, sharding)

    return jax.tree.map(of, blocks, *[outputs] * (outputs is not None))


def run(
    job: Job, shared: Mask, placement: Placement, layout: Layout, operands: Sequence[Any]
) -> Any:
    """The outputs of ``job``. The devices get equal shares, in blocks that are equally full."""
    batch, devices = job.batch_shape(operands), len(placement.devices)
    draws = math.prod(batch)
    size = padded_size(job, layout, -(-draws // devices))
    program = _program(job, shared, placement, layout, size, fingerprint.settings())
    program.start()
    shares = -(-draws // (size * devices)) * devices
    edges = (np.arange(shares + 1) * draws // shares).astype(np.int32)
    own, constants, outputs = chosen(operands, shared, False), chosen(operands, shared), None
    own = [x if isinstance(x, Array) else jax.device_put(x) for x in own]
    sharding = placement.of_results(batch) if devices > 1 else None
    if devices > 1:
        constants = jax.device_put(constants, placement.sharding())
    for first in range(0, shares, devices):
        start, counts = edges[first], np.diff(edges[first : first + devices + 1])
        given = _cut(own, start, counts, size, len(batch), job.pads_with_zeros), counts
        if devices > 1:
            given = jax.device_put(given, placement.sharding(AXIS))
        blocks = program.ready()(merged(shared, constants, given[0]), given[1])
        outputs = _paste(outputs, blocks, start, counts, batch, sharding)
    return outputs
