"""Which programs serve a job on a CPU, and when better ones are worth compiling.

A job starts on quickly compiled code. Once that has run for a while, optimised code is compiled in
the background, and takes over when it is ready. A caller waits for it only if that saves time.
"""

import contextlib
import contextvars
import dataclasses
import functools
import math
from typing import Any, NamedTuple

from .._core.configure import chosen
from . import fingerprint
from .blocks import Pipeline, block_size
from .jobs import Staged
from .kernels import Effort, setting
from .layout import CPU
from .programs import Program
from .sharding import Placement
from .silent import WithSilentUsers, widened
from .upgrades import Upgrade
from .whole import whole_program

RECOMPILE_SECONDS = 2.0
"""Seconds on slower code after which the faster is compiled. A brief script has ended by then."""
WAIT_SECONDS = 10.0
"""A call with this much left to do on slower code waits for the faster: about its compile time."""
LARGE_ENTRIES = 1_000_000
"""Users times draws from which a call skips the quick code, without trying how long it takes."""
SEARCH_ENTRIES = 100_000
"""Likewise for a tree search, which then runs for about as long as it takes to compile well."""
SMALL_ENTRIES = 2560
"""Up to here a block is mostly padding, so a shape that recurs gets a program of its own."""
LOOP_CALLS, LOOP_SECONDS = 100, 0.5
"""A small shape that is called this often, for this long, is in a loop and need wait no longer."""
SMALL_SHAPES = 3
"""Those of a job that are remembered: a training run's batch, its last one, and its test set."""
LIVE_JOBS = 24
"""Jobs whose programs stay loaded. Each holds up to 1,500 of a process's 65,530 memory maps."""


class Pin(NamedTuple):
    """One kind of code: its effort, and whether numbers of users share it."""

    effort: Effort
    shared: bool = False


_pinned: contextvars.ContextVar[Pin | None] = contextvars.ContextVar("pinned", default=None)
_expected = contextvars.ContextVar("expected", default=0)


def pinned(optimised: bool, shared: bool = False) -> contextlib.AbstractContextManager[None]:
    """Use one kind of code throughout, so that results repeat to the last bit.

    With ``shared``, quick code is that of ``silent.py``.
    """
    return setting(_pinned, Pin(Effort.BULK) if optimised else Pin(Effort.QUICK, shared))


def is_pinned() -> bool:
    """Whether this thread is inside ``pinned``."""
    return _pinned.get() is not None


def pin() -> Pin | None:
    """The kind of code that must be used now, if any must."""
    return _pinned.get() or (Pin(Effort.BULK) if chosen().repeatable else None)


def expecting(entries: int) -> contextlib.AbstractContextManager[None]:
    """Choose the code for this many users times draws, though they come in several calls."""
    return setting(_expected, entries)


@dataclasses.dataclass
class _Shape:
    """A small batch shape's calls so far, and its own program."""

    calls: int = 0
    seconds: float = 0.0
    upgrade: Upgrade[Program] | None = None


class Account:
    """The programs that a job has, and the seconds that it has spent without better ones."""

    def __init__(self, job: Staged, placement: Placement, size: int) -> None:
        self._job, self._placement, self._size = job, placement, size
        self._pipelines: dict[Effort, Pipeline] = {}
        self._quick_seconds = 0.0
        self._upgrade: Upgrade[Pipeline] | None = None
        self._shapes: dict[tuple[int, ...], _Shape] = {}
        self._looked_on_disk = False

    def _entries(self, draws: int) -> int:
        """A draw that is large by itself takes seconds, so it gets its last code at once."""
        footprint = self._job.footprint or 0
        return footprint if footprint >= LARGE_ENTRIES else draws * self._job.users

    def is_small(self, batch: tuple[int, ...]) -> bool:
        return self._entries(math.prod(batch)) <= SMALL_ENTRIES and pin() is None

    def own_program(self, batch: tuple[int, ...]) -> Program | None:
        """Count a call of this small shape. Returns its program, once it has one."""
        shape = self._shapes[batch] = self._shapes.pop(batch, _Shape())
        if len(self._shapes) > SMALL_SHAPES:  # A stream of new shapes displaces no program.
            others = [x for x in list(self._shapes.items()) if x[0] != batch]
            self._shapes.pop(min(others, key=lambda x: x[1].upgrade is not None)[0], None)
        shape.calls += 1
        patience = LOOP_SECONDS if shape.calls > LOOP_CALLS else RECOMPILE_SECONDS
        if shape.upgrade is None and shape.seconds >= patience:
            make = functools.partial(self._whole, batch)
            shape.upgrade = Upgrade(make, self._placement.devices)
        return shape.upgrade.result() if shape.upgrade else None

    def _whole(self, batch: tuple[int, ...]) -> Program:
        shared = (False,) * len(self._job.operands.leaves)
        program = whole_program(self._job, shared, self._placement.first, CPU, batch)
        program.ready()
        return program

    def charge(self, batch: tuple[int, ...], effort: Effort, seconds: float) -> None:
        """Note that a call of this shape has run, or is about to run, on code of this effort."""
        if shape := self._shapes.get(batch):
            shape.seconds += seconds
        if effort is not Effort.BULK and not (shape and shape.upgrade):
            self._quick_seconds += seconds

    def pipeline(self, batch: tuple[int, ...], ahead: float = 0.0) -> Pipeline | WithSilentUsers:
        """What to use now, for a call that needs ``ahead`` more seconds on what it used last."""
        draws = math.prod(batch)
        if (fixed := pin()) is not None:
            return (fixed.shared and self._shared(draws, None)) or self._prepared(fixed.effort)
        self._look_for_better()
        entries = max(self._entries(draws), _expected.get())
        least = Effort.LOOPS if entries >= SEARCH_ENTRIES else Effort.QUICK
        if entries >= LARGE_ENTRIES or ahead >= WAIT_SECONDS:
            least = Effort.BULK
        effort = max([least, *self._pipelines])
        if effort is not Effort.BULK and self._is_due(batch):
            self._upgrade = Upgrade(self._optimised, self._placement.devices)
        return (effort is Effort.QUICK and self._shared(draws, entries)) or self._prepared(effort)

    def _is_due(self, batch: tuple[int, ...]) -> bool:
        shape = self._shapes.get(batch)
        wanted = self._upgrade is None and not (shape and shape.upgrade)
        return wanted and self._quick_seconds >= RECOMPILE_SECONDS

    def _look_for_better(self) -> None:
        """What an earlier process compiled well costs no more to load than quick code does."""
        if self._upgrade is not None and (made := self._upgrade.result()):
            self._pipelines.setdefault(Effort.BULK, made)
        if not self._looked_on_disk:
            self._looked_on_disk = True
            if (kept := self._new(Effort.BULK)).is_kept():
                kept.prepare()
                self._pipelines.setdefault(Effort.BULK, kept)

    def _new(self, effort: Effort) -> Pipeline:
        return Pipeline(self._job, self._placement, self._size, effort)

    def _prepared(self, effort: Effort) -> Pipeline:
        if effort not in self._pipelines:
            pipeline = self._new(effort)
            pipeline.prepare()
            self._pipelines[effort] = pipeline
        return self._pipelines[effort]

    def _optimised(self) -> Pipeline:
        pipeline = self._new(Effort.BULK)
        pipeline.prepare()
        pipeline.wait()
        return pipeline

    def _shared(self, draws: int, entries: int | None) -> WithSilentUsers | None:
        """The code of more users, unless so many ``entries`` would repay quick code of its own."""
        if (wide := widened(self._job)) is None:
            return None
        if entries is not None and entries * wide.users >= SEARCH_ENTRIES * self._job.users:
            return None
        account = account_of(wide, self._placement, draws)
        if entries is not None:
            account._look_for_better()
        effort = Effort.QUICK if entries is None else max([Effort.QUICK, *account._pipelines])
        return WithSilentUsers(self._job, account._prepared(effort))


@functools.lru_cache(LIVE_JOBS)
def _account(job: Staged, placement: Placement, size: int, settings: tuple[Any, ...]) -> Account:
    return Account(job, placement, size)


def account_of(job: Staged, placement: Placement, draws: int) -> Account:
    size = block_size(job.users, draws, len(placement.devices))
    return _account(job, placement, size, fingerprint.settings())
