"""Time a job, in a process of its own."""

import concurrent.futures
import multiprocessing
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

REPEATS = 5


class Timing(NamedTuple):
    """One job's results.

    Attributes:
        answer: a number, or a row of them, per draw.
        micros: microseconds per draw, in each repeat.
        set_up: seconds that the first call took beyond a warm one.
        cores: processor time over wall time, once warm.
    """

    answer: np.ndarray
    micros: np.ndarray
    set_up: float
    cores: float

    @property
    def median(self) -> float:
        return float(np.median(self.micros))


def _timed(run: Callable[[Any], Any], inputs: Sequence[Any], draws: Sequence[int]) -> tuple:
    answers, seconds, processor = [], [], time.process_time()
    for item in inputs:
        began = time.perf_counter()
        answers.append(run(item))
        seconds.append(time.perf_counter() - began)
    cores = (time.process_time() - processor) / sum(seconds)
    return answers, 1e6 * np.array(seconds) / draws, cores


def _first_call(run: Callable[[Any], Any], item: Any) -> float:
    began = time.perf_counter()
    run(item)
    return time.perf_counter() - began


def time_pieces(run: Callable[[np.ndarray], Any], draws: np.ndarray, warm_up: int = 1) -> Timing:
    """Time a slow job, with a fifth of the draws in each repeat."""
    first = _first_call(run, draws[:warm_up])
    pieces = np.array_split(draws, REPEATS)
    answers, micros, cores = _timed(run, pieces, [len(piece) for piece in pieces])
    set_up = first - warm_up * np.median(micros) / 1e6
    return Timing(np.concatenate(answers), micros, max(set_up, 0), cores)


def time_whole(run: Callable[[], Any], draws: int, least_seconds: float = 0.3) -> Timing:
    """Time a fast job on all draws. A repeat is as many calls as fill ``least_seconds``."""
    first = _first_call(lambda _: run(), None)
    once = _first_call(lambda _: run(), None)
    calls = max(1, round(least_seconds / once))

    def repeat(_: Any) -> Any:
        for _ in range(calls - 1):
            run()
        return run()

    answers, micros, cores = _timed(repeat, range(REPEATS), [calls * draws] * REPEATS)
    return Timing(np.asarray(answers[0]), micros, max(first - once, 0), cores)


def isolated(job: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call ``job`` in a fresh process, so that no library's settings or threads reach another."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(job, *args, **kwargs).result()
