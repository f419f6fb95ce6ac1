"""A call with known values. On a CPU, ``choice.py`` says which programs run it."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.host import aligned, expecting_nans, jax_setting
from .._core.interrupts import never_dropped
from . import accelerator, choice, fingerprint
from .blocks import Tables
from .jobs import Mask, Staged
from .kernels import Effort
from .layout import layout_for
from .rowwise import Rowwise
from .sharding import Placement, place
from .threads import in_background, result_of

GRACE = 128
"""Rounds that a search waits for a block's last draws. Ordinary draws take a few tens at most."""
GRACE_GROWTH = 4
"""From one try on quick code to the next, so that the earlier tries add a third to the last."""
_WATCHES = (
    "jax_debug_nans",
    "jax_debug_infs",
    *(f"jax_transfer_guard_{x}" for x in ("host_to_device", "device_to_device", "device_to_host")),
)


@contextlib.contextmanager
def unwatched() -> Iterator[None]:
    """Padding holds arbitrary numbers, and the copies are no business of the caller."""
    if not any(map(jax_setting, _WATCHES)):
        yield
        return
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
    with unwatched(), never_dropped():
        if 0 in batch or jax_setting("jax_disable_jit"):
            return job.inline(layout, shared, [jnp.asarray(x) for x in operands])
        spread = spread and placement.pays_for(math.prod(batch) * getattr(job, "users", 0))
        if not layout.cpu:
            placement = placement if spread else placement.first
            return accelerator.run(job, shared, placement, layout, operands)
        found = on_cpu(job, shared, placement, operands, meanwhile)
        if not isinstance(jax.tree.leaves(found)[0], np.ndarray):
            return found
        if spread and not job.light:
            return jax.device_put(found, placement.of_results(batch))
        return jax.device_put(found, placement.devices[0] if placement.committed else None)


def prepare(
    job: Staged | Rowwise, shared: Mask, placement: Placement, batch: tuple[int, ...]
) -> None:
    """Begin to compile what ``on_cpu`` will need."""
    with unwatched():
        if isinstance(job, Rowwise):
            job.code(shared, placement, math.prod(batch))
        else:
            choice.account_of(job, placement, math.prod(batch)).pipeline(batch)


def on_cpu(
    job: Staged | Rowwise,
    shared: Mask,
    placement: Placement,
    operands: Sequence[Any],
    meanwhile: Any = None,
) -> Any:
    """The outputs: numpy's arrays, or JAX's if one program has made them all."""
    if isinstance(job, Rowwise):
        return job.run(shared, placement, operands, meanwhile)
    batch, pairs = job.batch_shape(operands), zip(operands, shared, strict=True)
    operands = [np.broadcast_to(x, batch + np.shape(x)) if once else x for x, once in pairs]
    account = choice.account_of(job, placement, draws := math.prod(batch))
    if account.is_small(batch) and (program := account.own_program(batch)):
        results = program.ready()(list(operands))
        results[0].block_until_ready()  # The program may share the memory of a numpy operand.
        return results

    outputs = [aligned(batch + shape, dtype) for shape, dtype in job.outputs]
    given, wanted = ([np.asarray(x).reshape(draws, -1) for x in xs] for xs in (operands, outputs))
    _fill(Tables.of(given, wanted), account, batch)
    return outputs


def _fill(
    tables: Tables,
    account: choice.Account,
    batch: tuple[int, ...],
    retries: int = 0,
    ahead: float = 0.0,
) -> None:
    """Solve all draws. The few that would hold up their blocks are solved again, together."""
    draws, stop, seconds = len(tables.grace), 0, 0.0
    while (start := stop) < draws:
        pipeline = account.pipeline(batch, ahead)
        devices = len(pipeline.placement.devices)
        block = pipeline.size * devices
        # Quick code is given one block at a time, to see how long the rest would take.
        watched = pipeline.effort is not Effort.BULK and choice.pin() is None
        stop = min(start + block, draws) if watched else draws
        # A postponed draw gains either better code, or the company of other blocks' draws.
        gains = watched or (draws > block and not retries)
        grace = GRACE * GRACE_GROWTH**retries if gains else math.inf
        fill = functools.partial(pipeline.run, tables, grace)
        halved = watched and devices == 1 and not account.is_small(batch)
        seconds = _in_halves(fill, start, stop) if halved else fill(start, stop)
        ahead = seconds * (draws - stop) / (stop - start)
        account.charge(batch, pipeline.effort, seconds, ahead)

    if (postponed := tables.postponed).any():
        again = Tables.of(
            [x[postponed] for x in tables.operands], [x[postponed] for x in tables.outputs]
        )
        # The next try is of the same draws as the last, and longer, unless that was the first.
        _fill(again, account, batch, retries + 1, seconds * GRACE_GROWTH * bool(retries))
        for table, rows in zip(tables.outputs, again.outputs, strict=True):
            table[postponed] = rows


def _in_halves(fill: Callable[[int, int], float], start: int, stop: int) -> float:
    """Quick code borrows a second core, as compiling does. A thread's launches run in turn."""
    middle, settings = (start + stop + 1) // 2, fingerprint.settings()

    def second_half() -> float:
        with fingerprint.on_this_thread(settings), unwatched():
            return fill(middle, stop) if middle < stop else 0.0

    second = in_background(second_half)
    return max(fill(start, middle), result_of(second))
