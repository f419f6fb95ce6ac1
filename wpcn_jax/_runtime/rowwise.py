"""A job that is any function of many draws, such as one that calls a user's objective.

Unlike a job in stages it takes any dtype, and reads its constants without repeating them.
"""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .choice import LARGE_ENTRIES, Tiers, pin
from .jobs import Job, Mask, chosen, merged
from .kept import LIVE_PROGRAMS
from .kernels import Effort, cpu_options, with_effort
from .layout import CPU, Layout, even_block
from .packing import Form, Leaf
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

    def _tiers(self, shared: Mask, placement: Placement, draws: int) -> "Tiers[_Code]":
        devices = len(placement.devices)
        return _tiers(self, shared, placement, (self._block(draws, devices) * devices,))

    def code(self, shared: Mask, placement: Placement, draws: int, ahead: float = 0.0) -> "_Code":
        """What ``run`` is to use now. ``ahead`` is as for ``Tiers``."""
        tiers, entries = self._tiers(shared, placement, draws), draws * self.task.entries
        # It has no code between the quickest and the best.
        large = entries if entries >= LARGE_ENTRIES else 0
        return tiers.at(tiers.effort(large, ahead) if pin() is None else Effort.BULK)

    def run(
        self, shared: Mask, placement: Placement, operands: Sequence[Any], meanwhile: Any
    ) -> Any:
        """On a CPU, whose devices are dealt the draws in turn, in blocks of one size."""
        batch, own = self.batch_shape(operands), chosen(operands, shared, False)
        if any(jnp.issubdtype(x.dtype, jax.dtypes.prng_key) for x in own):
            exact = _tiers(self, shared, placement.first, batch).at(Effort.BULK)
            return exact.program.ready()(list(operands))
        draws, devices = math.prod(batch), len(placement.devices)
        size, first = self._block(draws, devices), self.code(shared, placement, draws)
        if not first.program.start()[0].done() and meanwhile is not None:
            meanwhile()
        own = [np.asarray(x).reshape(draws, *x.shape[len(batch) :]) for x in own]
        blocks, ahead = [], 0.0
        for start in range(0, draws, size * devices):
            taken = np.arange(min(size * devices, draws - start))
            places = taken % devices * size + taken // devices
            padded = [np.zeros((size * devices, *x.shape[1:]), x.dtype) for x in own]
            for block, table in zip(padded, own, strict=True):
                block[places] = table[start : start + len(taken)]
            code = self.code(shared, placement, draws, ahead)
            compiled, began = code.program.ready(), time.perf_counter()
            # Unlike numpy's wait, this one heeds Ctrl-C.
            found = jax.block_until_ready(
                compiled(merged(shared, chosen(operands, shared), padded))
            )
            seconds = time.perf_counter() - began
            ahead = seconds * ((draws - start) / len(taken) - 1)
            self._tiers(shared, placement, draws).charge(code.effort, seconds, ahead)
            blocks.append(jax.tree.map(lambda x, places=places: np.asarray(x)[places], found))
        return jax.tree.map(lambda *x: np.concatenate(x).reshape(batch + x[0].shape[1:]), *blocks)


class _Code:
    """The program of a block, as ``choice.Code``."""

    def __init__(
        self, job: Rowwise, shared: Mask, placement: Placement, batch: Any, effort: Effort
    ) -> None:
        self.effort = effort
        self.program = whole_program(job, shared, placement, CPU, batch, cpu_options(effort, 1))

    def is_kept(self) -> bool:
        return self.program.results is not None

    def prepare(self) -> None:
        self.program.start()

    def wait(self) -> None:
        self.program.ready()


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
def _tiers(job: Rowwise, shared: Mask, placement: Placement, batch: Any) -> Tiers[_Code]:
    return Tiers(functools.partial(_Code, job, shared, placement, batch), placement.devices)
