"""A job that is any function of many draws, such as one that calls a user's objective.

Unlike a job in stages it takes any dtype, and reads its constants without repeating them.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .jobs import Job, Mask, chosen, merged
from .kept import LIVE_PROGRAMS
from .kernels import Effort, cpu_options, with_effort
from .layout import CPU, Layout, even_block
from .packing import Form, Leaf
from .programs import Program
from .sharding import Placement
from .whole import whole_program


class Constants(NamedTuple):
    """A pytree in two parts, each with ``None`` for the other's leaves.

    Attributes:
        own: the leaves that ``vmap`` has made differ by draw, with an axis for that.
        shared: the rest.
    """

    own: Any
    shared: Any

    def merged(self) -> Any:
        """The pytree, once ``own`` is that of one draw."""
        return jax.tree.map(lambda x, y: y if x is None else x, *self, is_leaf=lambda x: x is None)


@dataclasses.dataclass(frozen=True)
class Task:
    """``function(settings, layout, rows, constants)``, with draws first in rows and results.

    Attributes:
        function: lies at the top level of a module, and treats each draw by itself. A block is
            padded with draws of zeros, which should cost it little.
        settings: its ``repr`` names the program.
        entries: the size of one draw, as ``Layout`` counts it.
        scratch: as for a ``Job``.
        portable: whether that name means the same in another process.
        padded: whether to pad a small batch to a whole block. Not where results are large.
    """

    function: Callable[..., Any]
    settings: Hashable
    entries: int
    scratch: int
    portable: bool = True
    padded: bool = True

    def __repr__(self) -> str:
        return f"{self.function.__module__}.{self.function.__qualname__}({self.settings!r})"


@dataclasses.dataclass(frozen=True)
class Rowwise(Job):
    """A task on the leaves of its rows and then of its constants, under these JAX ``settings``."""

    task: Task
    operands: Form
    settings: tuple[Any, ...]
    pads_with_zeros = True

    @property
    def padded(self) -> bool:  # type: ignore[override]
        return self.task.padded

    @property
    def scratch(self) -> int:  # type: ignore[override]
        return self.task.scratch

    @property
    def portable(self) -> bool:  # type: ignore[override]
        return self.task.portable

    @property
    def outputs(self) -> Sequence[Leaf]:  # type: ignore[override]
        return results_of(self).leaves

    def largest_block(self, layout: Layout) -> int:
        return self._fitting(layout, max(layout.block_entries // self.task.entries, 1))

    def blocks(self, layout: Layout, draws: int, shared: Mask) -> tuple[int, Callable[..., Any]]:
        def on_block(block: Sequence[Any], _: Any = None) -> Any:
            rebuild, absent = self.operands.structure.unflatten, [None] * len(block)
            rows, own = rebuild(merged(shared, absent, chosen(block, shared, False)))
            constants = Constants(own, rebuild(merged(shared, chosen(block, shared), absent))[1])
            with (
                jax.numpy_rank_promotion("allow"),
                with_effort(Effort.LOOPS if layout.cpu else None),
            ):
                return self.task.function(self.task.settings, layout, rows, constants)

        return even_block(draws, self.largest_block(layout)), on_block

    def _block(self, draws: int, devices: int) -> int:
        size = self.largest_block(CPU)
        return size if self.task.padded else min(size, 1 << (-(-draws // devices) - 1).bit_length())

    def program(self, shared: Mask, placement: Placement, draws: int) -> Program:
        """That of ``run``."""
        devices = len(placement.devices)
        return _program(self, shared, placement, (self._block(draws, devices) * devices,))

    def run(
        self, shared: Mask, placement: Placement, operands: Sequence[Any], meanwhile: Any
    ) -> Any:
        """On a CPU, whose devices are dealt the draws in turn, in blocks of one size."""
        batch, own = self.batch_shape(operands), chosen(operands, shared, False)
        if any(jnp.issubdtype(x.dtype, jax.dtypes.prng_key) for x in own):
            return _program(self, shared, placement.first, batch).ready()(list(operands))
        draws, devices = math.prod(batch), len(placement.devices)
        size, program = self._block(draws, devices), self.program(shared, placement, draws)
        if not program.start()[0].done() and meanwhile is not None:
            meanwhile()
        own = [np.asarray(x).reshape(draws, *x.shape[len(batch) :]) for x in own]

        def on_block(start: int) -> Any:
            taken = np.arange(min(size * devices, draws - start))
            places = taken % devices * size + taken // devices
            padded = [np.zeros((size * devices, *x.shape[1:]), x.dtype) for x in own]
            for block, table in zip(padded, own, strict=True):
                block[places] = table[start : start + len(taken)]
            results = program.ready()(merged(shared, chosen(operands, shared), padded))
            jax.block_until_ready(results)  # Unlike numpy's wait, this one heeds Ctrl-C.
            return jax.tree.map(lambda x: np.asarray(x)[places], results)

        blocks = map(on_block, range(0, draws, size * devices))
        return jax.tree.map(lambda *x: np.concatenate(x).reshape(batch + x[0].shape[1:]), *blocks)


@functools.lru_cache(4 * LIVE_PROGRAMS)
def results_of(job: Rowwise) -> Form:
    """One draw's. They do not depend on which constants are shared."""
    rows = len(jax.tree.leaves(job.operands.abstract()[0]))
    shared = tuple(index >= rows for index in range(len(job.operands.leaves)))
    pairs = zip(job.operands.leaves, shared, strict=True)
    operands = [jax.ShapeDtypeStruct((1,) * (not once) + x.shape, x.dtype) for x, once in pairs]
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        return Form.of(jax.eval_shape(job.blocks(CPU, 1, shared)[1], operands), slice(1, None))


@functools.lru_cache(LIVE_PROGRAMS)
def _program(job: Rowwise, shared: Mask, placement: Placement, batch: Any) -> Program:
    return whole_program(job, shared, placement, CPU, batch, cpu_options(Effort.LOOPS, 1))
