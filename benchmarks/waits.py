"""Time the waits that come in the middle of the work, beside a CVXPY process on 1,000 draws.

    python benchmarks/waits.py [starts] [loops] [inlined] [tables] [--repeats 7]

Every figure comes from fresh processes with an empty cache. Counting memory needs Linux.
"""

import collections
import functools
import resource
import time
from collections.abc import Callable
from typing import Any

import first_answer
import numpy as np
from tables import figure, header, row
from timing import SEED, SETTLING, Timing, is_compiling, isolated, time_whole, together
from workloads import WORKLOADS

import wpcn_jax as wpcn

LOOPED = (
    "full duplex with SI",
    "real devices, half duplex",
    "antennas, half duplex, max-min",
    "binary offloading",
    "full duplex as a model",
    "`optimize`, half duplex",
)
LOOP_DRAWS = 64
LEAST_SECONDS, LAST_CALLS = 4.0, 20
"""A loop runs this long, then while anything compiles, and then for this many calls."""
TABLE_POINTS = (125, 500, 2000)


def _seconds(function: Callable[..., Any], *arguments: Any) -> float:
    import jax

    began = time.perf_counter()
    jax.block_until_ready(function(*arguments))
    return time.perf_counter() - began


def _draws(count: int, users: int = 10) -> wpcn.Network:
    wpcn.configure(float64=True, cache=False)
    return wpcn.scenarios.paper(count, users, seed=SEED, si=wpcn.scenarios.paper_si(-60))


def _training_step() -> Any:
    import jax

    return jax.jit(jax.grad(lambda network: (wpcn.solve(network).tau ** 2).sum()))


def _training() -> dict[str, float]:
    step = _training_step()
    return {
        "`jit` of `grad` of the allocation, with SI": _seconds(step, _draws(1000)),
        "then a batch of 700": _seconds(step, _draws(700)),
    }


def _users() -> dict[str, float]:
    networks = [_draws(1000, users) for users in range(2, 11)]
    return {"two to ten users, with SI, in all": sum(_seconds(wpcn.solve, x) for x in networks)}


def _optimize(protocol: str, name: str) -> dict[str, float]:
    return {f"`optimize`, {name}": _seconds(wpcn.optimize, _draws(1000), protocol)}


def starts(repeats: int) -> None:
    times, theirs = collections.defaultdict(list), []
    work = [(_training,), (_users,), (_optimize, "hd", "half duplex"), (_optimize, "fd", "with SI")]
    for _ in range(repeats):
        theirs.append(first_answer.peer("fd")[0])
        for each in work:
            for name, seconds in isolated(*each).items():
                times[name].append(seconds)
    header("first call on 1,000 draws", "s", f"over CVXPY's {np.median(theirs):.2f} s")
    for name, seconds in times.items():
        row(name, f"{np.median(seconds):.2f}", f"{np.median(seconds) / np.median(theirs):.2f}")


def _loop(name: str) -> list[float]:
    wpcn.configure(float64=True, cache=False)
    call, network = WORKLOADS[name].call, WORKLOADS[name].draw(LOOP_DRAWS, SEED)
    times = [_seconds(call, network)]
    while sum(times[1:]) < LEAST_SECONDS or is_compiling():
        times.append(_seconds(call, network))
    return times + [_seconds(call, network) for _ in range(LAST_CALLS)]


def loops(_: int) -> None:
    columns = "first call, s", "next, ms", "worst later, ms", "over the first", "steady after, s"
    header(f"a loop on {LOOP_DRAWS} draws", *columns, "then, ms")
    for name in LOOPED:
        first, *later = isolated(_loop, name)
        early, worst, last = np.median(later[:5]), max(later), np.median(later[-LAST_CALLS:])
        cells = figure(1e3 * early), figure(1e3 * worst), f"{worst / first:.2f}"
        row(name, f"{first:.1f}", *cells, f"{first + sum(later):.0f}", figure(1e3 * last))


def _step(draws: int, inline: bool) -> Timing:
    import jax

    wpcn.configure(float64=True, cache=False, inline=inline)
    step = _training_step()
    network = _draws(draws)
    return time_whole(lambda: jax.block_until_ready(step(network)).si, 1, 0.2, SETTLING)


def inlined(_: int) -> None:
    header("a warm `jit` of `grad`, with SI", "calling back, ms", "inlined, ms", "its compile, s")
    for draws in (1, 64, 10_000):
        back, own = together(
            {x: functools.partial(_step, draws, x) for x in (False, True)}
        ).values()
        row(f"{draws:,} draws", *(figure(x.median / 1e3) for x in (back, own)), f"{own.set_up:.0f}")


def _table(points: int) -> tuple[float, float, int]:
    wpcn.configure(float64=True, cache=False)
    watts = np.geomspace(1e-6, 2e-2, points)
    curve = wpcn.harvesters.Table(watts, wpcn.harvesters.Logistic(4e-3, 1500, 2.2e-3)(watts))
    fields = {"p_avg": 1.0, "peak_ratio": 30, "noise": 1e-9, "efficiency": 1}
    network = wpcn.scenarios.paper(1, 4, seed=SEED, distance_range=(1, 3), **fields)
    network = network.replace(harvester=curve, circuit_power=5e-5)
    first, second = (_seconds(lambda: wpcn.solve(network, "hd").check()) for _ in range(2))
    return first, second, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def tables(_: int) -> None:
    header("points of a table; one draw of four users", "first call, s", "next, s", "peak MB")
    for points in TABLE_POINTS:
        first, second, megabytes = isolated(_table, points)
        row(f"{points:,}", f"{first:.1f}", figure(second), megabytes)


if __name__ == "__main__":
    first_answer.run_parts(__doc__, starts, loops, inlined, tables)
