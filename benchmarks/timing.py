"""Time jobs, each in a process of its own."""

import concurrent.futures
import contextlib
import functools
import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

REPEATS = 9
SEED = int(os.environ.setdefault("BENCHMARK_SEED", str(int(time.time()) % 10**6)))
"""New in each run unless it is set, and the same in the processes that a run starts."""
SETTLING, PAUSE = 9.0, 1.0
"""Seconds of repeated calls, in which a solver begins to compile its fastest code.

A longer call is compiling, and counts only as ``PAUSE``.
"""
_turn: dict[str, Any] = {"left": 0}


class Timing(NamedTuple):
    """One job's results.

    Attributes:
        answer: a number, or a row of them, per draw.
        micros: microseconds per draw, in each repeat.
        set_up: seconds that the first call took beyond a warm one.
        cores: processor time over wall time, once warm.
        steady: seconds from the start until calls were as fast as the median.
    """

    answer: np.ndarray
    micros: np.ndarray
    set_up: float
    cores: float
    steady: float

    @property
    def median(self) -> float:
        return float(np.median(self.micros))


def _pass_turn() -> None:
    """Wait while every other job of the group takes one turn."""
    if _turn["left"]:
        _turn["left"] -= 1
        _turn["next"].release()
        _turn["own"].acquire()


def _timed(run: Callable[[Any], Any], inputs: Sequence[Any], draws: Sequence[int]) -> tuple:
    answers, seconds, processor = [], [], 0.0
    for item in inputs:
        _pass_turn()
        began, busy = time.perf_counter(), time.process_time()
        answers.append(run(item))
        seconds.append(time.perf_counter() - began)
        processor += time.process_time() - busy
    return answers, 1e6 * np.array(seconds) / draws, processor / sum(seconds)


def is_compiling() -> bool:
    """Whether better code is on its way. A peer's process must not import the library to ask."""
    threads = sys.modules.get("wpcn_jax._runtime.threads")
    return threads is not None and threads.are_busy()


def _warm_up(run: Callable[[], Any], settling: float) -> np.ndarray:
    """The seconds of at least two calls, and of those in ``settling`` and while code compiles."""
    seconds, spent = [], 0.0
    while len(seconds) < 2 or spent < settling or is_compiling():
        began = time.perf_counter()
        run()
        seconds.append(time.perf_counter() - began)
        spent += min(seconds[-1], PAUSE)
    return np.array(seconds)


def _timing(answer: Any, micros: np.ndarray, cores: float, calls: np.ndarray, draws: int) -> Timing:
    warm = draws * np.median(micros) / 1e6
    # Slower code takes at least twice as long, and the machine drifts by less.
    fast = np.append(calls <= 1.5 * warm, True).argmax()
    steady = calls[:fast].sum() if fast < len(calls) else np.nan
    return Timing(np.asarray(answer), micros, max(calls[0] - warm, 0), cores, steady)


def time_pieces(
    run: Callable[[np.ndarray], Any], draws: np.ndarray, warm_up: int = 1, settling: float = 0
) -> Timing:
    """Time a slow job, with a share of the draws in each repeat."""
    calls = _warm_up(lambda: run(draws[:warm_up]), settling)
    pieces = np.split(draws[: len(draws) // REPEATS * REPEATS], REPEATS)
    answers, micros, cores = _timed(run, pieces, [len(piece) for piece in pieces])
    return _timing(np.concatenate(answers), micros, cores, calls, warm_up)


def time_whole(
    run: Callable[[], Any], draws: int, least_seconds: float = 0.2, settling: float = 0
) -> Timing:
    """Time a fast job on all draws. A repeat is as many calls as fill ``least_seconds``."""
    first_calls = _warm_up(run, settling)
    calls = max(1, round(least_seconds / first_calls[1:].min()))

    def repeat(_: Any) -> Any:
        for _ in range(calls - 1):
            run()
        return run()

    answers, micros, cores = _timed(repeat, range(REPEATS), [calls * draws] * REPEATS)
    return _timing(answers[0], micros, cores, first_calls, draws)


def _join(own: Any, following: Any) -> None:
    _turn.update(own=own, next=following, left=REPEATS)


def _in_turns(job: Callable[[], Any]) -> Any:
    _turn["own"].acquire()
    try:
        return job()
    finally:
        while _turn["left"]:  # A job that failed must not leave the others waiting.
            _pass_turn()
        _turn["next"].release()


def together(jobs: dict[Any, Callable[[], Any]]) -> dict[Any, Any]:
    """Run jobs in fresh processes, so that no library's settings or threads reach another.

    Only one runs at a time, and they take turns repeat by repeat. A shared machine's speed drifts
    by tens of percent over minutes, and this lets the drift reach all alike.
    """
    context = multiprocessing.get_context("spawn")
    turns = [context.Semaphore(0) for _ in jobs]
    with contextlib.ExitStack() as stack:
        futures = {}
        for (name, job), *pair in zip(jobs.items(), turns, turns[1:] + turns[:1], strict=True):
            pool = concurrent.futures.ProcessPoolExecutor(1, context, _join, tuple(pair))
            stack.enter_context(pool).submit(int).result()  # Started before any timing.
            futures[name] = pool.submit(_in_turns, job)
        turns[0].release()
        return {name: future.result() for name, future in futures.items()}


def isolated(job: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call one job in a fresh process."""
    return together({0: functools.partial(job, *args, **kwargs)})[0]
