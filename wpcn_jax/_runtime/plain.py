"""A call with known values: which programs run it, and when better ones are worth compiling.

On a CPU a job starts on quickly compiled code. It is compiled well once the time that it has run,
or is about to run, would have paid for that.
"""

import contextlib
import contextvars
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.host import aligned, expecting_nans, jax_setting
from . import accelerator, fingerprint
from .blocks import Pipeline, Tables, block_size
from .jobs import Mask, Staged
from .kernels import Effort, setting
from .layout import CPU, layout_for
from .programs import Program, in_background
from .rowwise import Rowwise
from .sharding import Placement, place
from .whole import whole_program

RECOMPILE_SECONDS = 4.0
"""Seconds on slower code after which the faster is compiled: about what compiling it takes."""
LARGE_ENTRIES = 1_000_000
"""Users times draws from which a call skips the quick code, without trying how long it takes."""
SEARCH_ENTRIES = 100_000
"""Likewise for a tree search, which then runs for about as long as it takes to compile well."""
SMALL_ENTRIES = 2560
"""Up to here a block is mostly padding, so a shape that recurs gets a program of its own."""
LOOP_CALLS, LOOP_SECONDS = 100, 0.5
"""A small shape that is called this often, for this long, is in a loop and need wait no longer."""
GRACE = 128
"""Rounds that a search waits for a block's last draws. Ordinary draws take a few tens at most."""
GRACE_GROWTH = 4
"""From one try on quick code to the next, so that the earlier tries add a third to the last."""
LIVE_JOBS = 24
"""Jobs whose programs stay loaded. Each holds up to 1,500 of a process's 65,530 memory maps."""
_WATCHES = (
    "jax_debug_nans",
    "jax_debug_infs",
    *(f"jax_transfer_guard_{x}" for x in ("host_to_device", "device_to_device", "device_to_host")),
)

_pinned: contextvars.ContextVar[Effort | None] = contextvars.ContextVar("pinned", default=None)
_expected = contextvars.ContextVar("expected", default=0)


def pinned(optimised: bool) -> contextlib.AbstractContextManager[None]:
    """Use one kind of code throughout, so that results repeat to the last bit."""
    return setting(_pinned, Effort.BULK if optimised else Effort.QUICK)


def expecting(entries: int) -> contextlib.AbstractContextManager[None]:
    """Choose the code for this many users times draws, though they come in several calls."""
    return setting(_expected, entries)


@dataclasses.dataclass
class _Account:
    """The programs that a job has, and the seconds that it has spent without better ones."""

    pipelines: dict[Effort, Pipeline] = dataclasses.field(default_factory=dict)
    quick_seconds: float = 0.0
    # Only the latest small shape is timed, so a stream of new ones adds nothing.
    small_shape: tuple[int, ...] | None = None
    small_seconds: float = 0.0
    small_calls: int = 0
    exact: tuple[tuple[int, ...], Program] | None = None


@functools.lru_cache(LIVE_JOBS)
def _account(job: Staged, placement: Placement, size: int, settings: tuple[Any, ...]) -> _Account:
    return _Account()


@contextlib.contextmanager
def _unwatched() -> Iterator[None]:
    """Padding holds arbitrary numbers, and the copies are no business of the caller."""
    with expecting_nans(), jax.transfer_guard("allow"):
        yield


def run(
    job: Staged | Rowwise,
    shared: Mask,
    operands: Sequence[Any],
    spread: bool = False,
    meanwhile: Any = None,
) -> Any:
    """The outputs of ``job``. With ``spread`` they may stay on all the devices that made them."""
    batch, placement = job.batch_shape(operands), place(operands)
    layout = layout_for(placement.devices[0].platform)
    with _unwatched() if any(map(jax_setting, _WATCHES)) else contextlib.nullcontext():
        if 0 in batch or jax_setting("jax_disable_jit"):
            return job.inline(layout, shared, [jnp.asarray(x) for x in operands])
        if not layout.cpu:
            spread = spread and placement.pays_for(math.prod(batch) * getattr(job, "users", 0))
            placement = placement if spread else placement.first
            return accelerator.run(job, shared, placement, layout, operands)
        if isinstance(job, Rowwise):
            return job.run(shared, placement, operands, meanwhile)
        pairs = zip(operands, shared, strict=True)
        operands = [np.broadcast_to(x, batch + np.shape(x)) if once else x for x, once in pairs]
        spread = spread and placement.pays_for(math.prod(batch) * job.users)
        return _on_cpu(job, placement, operands, spread)


def _on_cpu(
    job: Staged, placement: Placement, operands: Sequence[Any], spread: bool
) -> list[Array]:
    batch, devices = job.batch_shape(operands), len(placement.devices)
    draws = math.prod(batch)
    size = block_size(job.users, draws, devices)
    account = _account(job, placement, size, fingerprint.settings())
    small = _entries(job, draws) <= SMALL_ENTRIES and _pinned.get() is None
    if small and (program := _own_program(account, job, placement, batch)):
        results = program.ready()(list(operands))
        results[0].block_until_ready()  # The program may share the memory of a numpy operand.
        return results

    outputs = [aligned(batch + shape, dtype) for shape, dtype in job.outputs]
    given, wanted = ([np.asarray(x).reshape(draws, -1) for x in xs] for xs in (operands, outputs))
    choose = functools.partial(_pipeline, account, job, placement, size, draws)
    _fill(Tables.of(given, wanted), account, choose, small)
    if spread:
        return jax.device_put(outputs, placement.of_results(batch))
    return jax.device_put(outputs, placement.devices[0] if placement.committed else None)


def _fill(
    tables: Tables, account: _Account, choose: Callable[[], Pipeline], small: bool, retries: int = 0
) -> None:
    """Solve all draws. The few that would hold up their blocks are solved again, together."""
    draws, stop = len(tables.grace), 0
    while (start := stop) < draws:
        pipeline = choose()
        devices = len(pipeline.placement.devices)
        block = pipeline.size * devices
        # Quick code is given one block at a time, to see how long the rest would take.
        watched = pipeline.effort is not Effort.BULK and _pinned.get() is None
        stop = min(start + block, draws) if watched else draws
        # A postponed draw gains either better code, or the company of other blocks' draws.
        gains = watched or (draws > block and not retries)
        grace = GRACE * GRACE_GROWTH**retries if gains else math.inf
        fill = functools.partial(pipeline.run, tables, grace)
        halved = watched and devices == 1 and not small
        seconds = _in_halves(fill, start, stop) if halved else fill(start, stop)
        account.small_seconds += seconds * small
        if watched:
            ahead = seconds * (draws - stop) / (stop - start)
            account.quick_seconds += seconds + (ahead if ahead >= RECOMPILE_SECONDS else 0)

    if (postponed := tables.postponed).any():
        again = Tables.of(
            [x[postponed] for x in tables.operands], [x[postponed] for x in tables.outputs]
        )
        _fill(again, account, choose, small, retries + 1)
        for table, rows in zip(tables.outputs, again.outputs, strict=True):
            table[postponed] = rows


def _in_halves(fill: Callable[[int, int], float], start: int, stop: int) -> float:
    """Quick code borrows a second core, as compiling does. A thread's launches run in turn."""
    middle, float64 = (start + stop + 1) // 2, jax_setting("jax_enable_x64")

    def second_half() -> float:
        with jax.enable_x64(float64), _unwatched():  # Both may be set for one thread alone.
            return fill(middle, stop) if middle < stop else 0.0

    second = in_background(second_half)
    return max(fill(start, middle), second.result())


def _own_program(
    account: _Account, job: Staged, placement: Placement, batch: tuple[int, ...]
) -> Program | None:
    """The program for this small shape, once it has been called for long enough."""
    if account.exact is not None and account.exact[0] == batch:
        return account.exact[1]
    if batch != account.small_shape:
        account.small_shape, account.small_seconds, account.small_calls = batch, 0.0, 0
    account.small_calls += 1
    patience = LOOP_SECONDS if account.small_calls > LOOP_CALLS else RECOMPILE_SECONDS
    if account.small_seconds < patience:
        return None
    program = whole_program(job, (False,) * len(job.operands.leaves), placement.first, CPU, batch)
    account.exact = batch, program
    return program


def _entries(job: Staged, draws: int) -> int:
    """A draw that is large by itself takes seconds, so it gets its last code at once."""
    footprint = job.footprint or 0
    return footprint if footprint >= LARGE_ENTRIES else draws * job.users


def _least_effort(account: _Account, entries: int) -> Effort:
    if account.quick_seconds >= RECOMPILE_SECONDS or entries >= LARGE_ENTRIES:
        return Effort.BULK
    return Effort.LOOPS if entries >= SEARCH_ENTRIES else Effort.QUICK


def _pipeline(
    account: _Account, job: Staged, placement: Placement, size: int, draws: int
) -> Pipeline:
    """The programs to use now."""
    effort = _pinned.get()
    if effort is None:
        least = _least_effort(account, max(_entries(job, draws), _expected.get()))
        effort = max([least, *account.pipelines])
    if effort not in account.pipelines:
        pipeline = Pipeline(job, placement, size, Effort.BULK)
        # What an earlier process compiled well costs no more to load.
        if _pinned.get() is not None or not pipeline.is_kept():
            pipeline = Pipeline(job, placement, size, effort)
        pipeline.prepare()
        effort = pipeline.effort
        account.pipelines[effort] = pipeline
    return account.pipelines[effort]
