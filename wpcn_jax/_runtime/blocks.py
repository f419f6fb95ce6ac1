"""A plain call on the CPU: the host feeds blocks of one shape through a program per stage.

A program is told how many columns of its block are draws, and works on those alone. So one set of
programs serves every batch size, and padding costs little.
"""

import collections
import functools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from .._core.host import aligned
from .jobs import Staged
from .kernels import KERNEL_ENTRIES, Effort, Target, cpu_options
from .layout import CPU
from .packing import Form, Packed, fill_columns, read_columns
from .programs import Program, Recipe
from .sharding import AXIS, Placement
from .stages import POSTPONED, Parts, Stage, has_search, inputs_of, run_stage, with_needs

IN_FLIGHT = 3
"""Blocks under way at once: the host fills and reads some while the devices solve another."""
SHARED_BLOCKS = 6
"""The least that several devices search together. Each launch on them waits for all to be free.

Without a search they finish alike, and small blocks let the host pack one while another is solved.
"""
LOADED_AHEAD = 2
"""Stages that load at once. The first is too brief to hide the loading of the second."""
_RETURNED = ("solution", "point", "results")
"""Kept whether or not they are read, so that a solve and its gradient share their programs."""


def block_size(job: Staged, draws: int, devices: int) -> int:
    """Draws per device in a block. With very many users, padding to a chunk would be costly."""
    chunk, share = CPU.chunk(job.users), -(-draws // devices)
    if chunk * job.users > KERNEL_ENTRIES and share < chunk:
        return 1 << (share - 1).bit_length()
    shares_a_search = devices > 1 and job.searches
    return CPU.block(job.users) * (max(SHARED_BLOCKS // devices, 1) if shares_a_search else 1)


def _apply(stage: Stage, target: Target, keep: list[str], parts: Parts, count: Array) -> Parts:
    return run_stage(stage, target, parts, count[0], keep)


class Piece(NamedTuple):
    """The draws that each device has of one block, their results, and the wait for programs."""

    rows: list[slice]
    parts: Parts
    waited: float


class Tables(NamedTuple):
    """A job's operands and outputs, and the ``grace`` that a search returns. A row is a draw."""

    operands: Sequence[np.ndarray]
    outputs: Sequence[np.ndarray]
    grace: np.ndarray

    @classmethod
    def of(cls, operands: Sequence[np.ndarray], outputs: Sequence[np.ndarray]) -> Self:
        """With no draw postponed."""
        return cls(operands, outputs, np.zeros((len(operands[0]), 1), np.float32))

    @property
    def postponed(self) -> np.ndarray:
        """Which draws are left unsolved."""
        return self.grace[:, 0] == POSTPONED


class Pipeline:
    """The programs of a job, for blocks of ``size`` draws on each device.

    Below ``Effort.BULK`` only tree searches get ``effort``. They run several times per draw, so
    they repay it long before the other stages would.
    """

    def __init__(self, job: Staged, placement: Placement, size: int, effort: Effort) -> None:
        self.job, self.placement, self.size, self.effort = job, placement, size, effort
        self._matrices, self._counts = placement.sharding(None, AXIS), placement.sharding(AXIS)
        self._dtype = job.operands.leaves[0].dtype
        self._shape = (job.operands.rows, size * len(placement.devices))
        self._searches = has_search(job.stages(effort is Effort.BULK))
        self._programs: list[tuple[Stage, Program]] = []

    def _grace(self, make_row: Callable[[tuple[int, int], np.dtype], Any]) -> Parts:
        """The part that lets a search postpone draws, if there is a search."""
        if not self._searches:
            return {}
        row = make_row((1, self._shape[1]), self._dtype)
        return {"grace": Packed(row, Form.of(row, slice(0)))}

    def _find_programs(self) -> Iterator[tuple[Stage, Program]]:
        """Each in turn. One's results must be known before the next can be named."""
        job, placement, bulk = self.job, self.placement, self.effort is Effort.BULK
        count = jax.ShapeDtypeStruct((len(placement.devices),), np.int32, sharding=self._counts)
        inputs: Any = jax.ShapeDtypeStruct(self._shape, self._dtype)
        parts = {"inputs": Packed(inputs, job.operands), **self._grace(jax.ShapeDtypeStruct)}
        by_column = PartitionSpec(None, AXIS)
        for stage, keep in with_needs(job.stages(bulk), _RETURNED):
            effort = self.effort if bulk or has_search([stage]) else Effort.QUICK
            if stage.costly:  # Unless it is a tree search, it is fully optimised at once.
                effort = max(effort, Effort.LOOPS) if has_search([stage]) else Effort.BULK
            target = Target(CPU, job.users, effort)
            function = functools.partial(_apply, stage, target, keep)
            function = placement.on_each(function, (by_column, PartitionSpec(AXIS)), by_column)
            given = jax.tree.map(
                lambda x: x.update(sharding=self._matrices), inputs_of(stage, parts)
            )
            name, options = repr((stage, target, keep)), cpu_options(effort, job.users)
            program = Program.of(Recipe(name, function, (given, count), placement.devices, options))
            yield stage, program
            parts |= program.results

    def is_kept(self) -> bool:
        """Whether it can be had without compiling."""
        found = []
        for pair in self._find_programs():
            if pair[1].results is None:
                return False
            found.append(pair)
        self._programs = found
        return True

    def prepare(self) -> None:
        """Begin to compile what is not kept. Most of the rest loads while earlier stages run."""
        found: list[tuple[Stage, Program]] = []
        for pair in self._programs or self._find_programs():
            if pair[1].results is None or len(found) < LOADED_AHEAD:
                pair[1].start()
            found.append(pair)
        self.job.check({name: x for _, each in found for name, x in each.results.items()})
        self._programs = found

    def wait(self) -> None:
        """Until all that was prepared can run."""
        for _, program in self._programs:
            program.ready()

    def _launch(self, tables: Sequence[np.ndarray], rows: list[slice], grace: Parts) -> Piece:
        chunk, shards = CPU.chunk(self.job.users), []
        for own in rows:
            matrix = aligned((self._shape[0], self.size), self._dtype)
            count = own.stop - own.start
            fill_columns(matrix[:, :count], self.job.operands, [x[own] for x in tables])
            # Copies of a draw complete its chunk, and add no step to it.
            matrix[:, count : count + -count % chunk] = matrix[:, count - 1, None]
            shards.append(matrix)
        counts = np.array([own.stop - own.start for own in rows], np.int32)
        whole: Any = shards[0]
        if len(shards) > 1:
            whole = jax.make_array_from_single_device_arrays(
                self._shape, self._matrices, jax.device_put(shards, list(self.placement.devices))
            )
            counts = jax.device_put(counts, self._counts)
        parts, waited = {"inputs": Packed(whole, self.job.operands), **grace}, 0.0
        for index, (stage, program) in enumerate(self._programs):
            for _, coming in self._programs[index + 1 : index + LOADED_AHEAD]:
                coming.start()
            began, compiled = time.perf_counter(), program.ready()
            waited += time.perf_counter() - began
            parts |= compiled(inputs_of(stage, parts), counts)
        return Piece(rows, {name: parts[name] for name in (*self.job.parts, *grace)}, waited)

    def _collect(self, piece: Piece, tables: Tables) -> None:
        jax.block_until_ready(piece.parts)  # Unlike numpy's wait, this one heeds Ctrl-C.
        unfilled = iter([*tables.outputs, tables.grace])
        for part in piece.parts.values():
            mine = [next(unfilled) for _ in part.form.leaves]
            for index, own in enumerate(piece.rows):
                matrix = np.asarray(part.matrix.addressable_data(index))
                read_columns(matrix[:, : own.stop - own.start], part.form, [x[own] for x in mine])

    def run(self, tables: Tables, grace: float, start: int, stop: int) -> float:
        """Fill these rows of the outputs, but for draws that outlast a search's ``grace``.

        Returns the seconds that it took, less those spent waiting for programs.
        """
        began, waited = time.perf_counter(), 0.0
        devices, chunk = len(self.placement.devices), min(CPU.chunk(self.job.users), self.size)
        # Equal shares of whole chunks, so that the devices finish together.
        shares = -(-(stop - start) // (self.size * devices)) * devices
        chunks = -(-(stop - start) // chunk)
        edges = [min(start + -(-i * chunks // shares) * chunk, stop) for i in range(shares + 1)]
        limit = self._grace(
            lambda shape, dtype: jax.device_put(np.full(shape, grace, dtype), self._matrices)
        )
        under_way: collections.deque[Piece] = collections.deque()
        for first in range(0, shares, devices):
            rows = [slice(*edges[i : i + 2]) for i in range(first, first + devices)]
            under_way.append(self._launch(tables.operands, rows, limit))
            waited += under_way[-1].waited
            if len(under_way) >= IN_FLIGHT:
                self._collect(under_way.popleft(), tables)
        for piece in under_way:
            self._collect(piece, tables)
        return max(time.perf_counter() - began - waited, 0)
