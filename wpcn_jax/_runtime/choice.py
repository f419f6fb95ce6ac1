"""Which programs serve a job on a CPU, and when better ones are worth compiling.

A job starts on quickly compiled code. Once that has run for a while, optimised code is compiled in
the background, and takes over when it is ready. A caller waits for it only if that saves time.
"""

import contextlib
import contextvars
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from .._core.configure import chosen
from . import fingerprint
from .blocks import Pipeline, block_size
from .jobs import Staged
from .kernels import Effort, setting
from .layout import CPU
from .programs import Program
from .sharding import Placement
from .silent import WithSilentUsers, padded_job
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
    pads_users: bool = False


_pinned: contextvars.ContextVar[Pin | None] = contextvars.ContextVar("pinned", default=None)
_expected = contextvars.ContextVar("expected", default=0)


def pinned(optimised: bool, pads_users: bool = False) -> contextlib.AbstractContextManager[None]:
    """Use one kind of code throughout, so that results repeat to the last bit.

    With ``pads_users``, quick code is that of ``silent.py``.
    """
    return setting(_pinned, Pin(Effort.BULK) if optimised else Pin(Effort.QUICK, pads_users))


def is_pinned() -> bool:
    """Whether this thread is inside ``pinned``."""
    return _pinned.get() is not None


def pin() -> Pin | None:
    """The kind of code that must be used now, if any must."""
    return _pinned.get() or (Pin(Effort.BULK) if chosen().repeatable else None)


def expecting(entries: int) -> contextlib.AbstractContextManager[None]:
    """Choose the code for this many users times draws, though they come in several calls."""
    return setting(_expected, entries)


class Code(Protocol):
    """The programs of a job at one effort."""

    effort: Effort

    def is_kept(self) -> bool:
        """Whether it can be had without compiling."""

    def prepare(self) -> None:
        """Begin to compile or load it."""

    def wait(self) -> None:
        """Until it can run."""


Made = TypeVar("Made", bound=Code)


class Tiers(Generic[Made]):
    """The code that ``new`` has made at each effort, and the seconds spent without the best."""

    def __init__(self, new: Callable[[Effort], Made], devices: Sequence[Any]) -> None:
        self._new, self._devices = new, devices
        self._made: dict[Effort, Made] = {}
        self._seconds = 0.0
        self._upgrade: Upgrade[Made] | None = None
        self._looked_on_disk = False

    def at(self, effort: Effort) -> Made:
        """That code, prepared."""
        if (code := self._made.get(effort)) is None:
            code = self._new(effort)
            code.prepare()
            self._made[effort] = code
        return code

    def effort(self, entries: int = 0, ahead: float = 0.0) -> Effort:
        """What to use now, for a call that needs ``ahead`` more seconds on what it used last."""
        if Effort.BULK not in self._made and self._upgrade and (made := self._upgrade.result()):
            self._made = {Effort.BULK: made}  # The slower code gives back its memory maps.
        if not self._looked_on_disk:  # What an earlier process compiled well costs no more to load.
            self._looked_on_disk = True
            if (kept := self._new(Effort.BULK)).is_kept():
                kept.prepare()
                self._made.setdefault(Effort.BULK, kept)
        if entries >= LARGE_ENTRIES or ahead >= WAIT_SECONDS:
            return Effort.BULK
        effort = max([Effort.LOOPS if entries >= SEARCH_ENTRIES else Effort.QUICK, *self._made])
        if effort < Effort.BULK and self._upgrade is None and self._seconds >= RECOMPILE_SECONDS:
            self._upgrade = Upgrade(self._best, self._devices)
        return effort

    def charge(self, effort: Effort, seconds: float, ahead: float) -> None:
        """Note that a call has run on code of this effort, and how long it still has to."""
        if effort is not Effort.BULK and pin() is None:
            self._seconds += seconds + (ahead if ahead >= RECOMPILE_SECONDS else 0)

    def _best(self) -> Made:
        code = self._new(Effort.BULK)
        code.prepare()
        code.wait()
        return code


@dataclasses.dataclass
class _Shape:
    """A small batch shape's calls so far, and its own program."""

    calls: int = 0
    seconds: float = 0.0
    upgrade: Upgrade[Program] | None = None


class Account:
    """All programs of a job in stages."""

    def __init__(self, job: Staged, placement: Placement, size: int) -> None:
        self._job, self._placement = job, placement
        self._tiers = Tiers(functools.partial(Pipeline, job, placement, size), placement.devices)
        self._shapes: dict[tuple[int, ...], _Shape] = {}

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

    def charge(self, batch: tuple[int, ...], effort: Effort, seconds: float, ahead: float) -> None:
        """As for ``Tiers``. A shape that keeps coming back counts towards its own program alone."""
        if shape := self._shapes.get(batch) if pin() is None else None:
            shape.seconds += seconds
        if shape is None or shape.calls == 1:
            self._tiers.charge(effort, seconds, ahead)

    def pipeline(self, batch: tuple[int, ...], ahead: float = 0.0) -> Pipeline | WithSilentUsers:
        """What to use now. ``ahead`` is as for ``Tiers``."""
        draws, wide = math.prod(batch), padded_job(self._job)
        if (fixed := pin()) is not None:
            effort, shares = fixed
        else:
            entries = max(self._entries(draws), _expected.get())
            effort = self._tiers.effort(entries, ahead)
            # A large call would repay quick code of its own.
            shares = wide is not None and entries * wide.users < SEARCH_ENTRIES * self._job.users
        if wide is None or effort is not Effort.QUICK or not shares:
            return self._tiers.at(effort)
        tiers = account_of(wide, self._placement, draws)._tiers
        return WithSilentUsers(self._job, tiers.at(tiers.effort() if fixed is None else effort))


@functools.lru_cache(LIVE_JOBS)
def _account(job: Staged, placement: Placement, size: int, settings: tuple[Any, ...]) -> Account:
    return Account(job, placement, size)


def account_of(job: Staged, placement: Placement, draws: int) -> Account:
    placement = placement.first if job.light else placement
    size = block_size(job, draws, len(placement.devices))
    return _account(job, placement, size, fingerprint.settings())
