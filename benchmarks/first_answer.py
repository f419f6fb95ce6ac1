"""Time the wait for a first answer, compiling included, beside a CVXPY process.

    python benchmarks/first_answer.py [processes] [sizes] [transformed] [--repeats 7]

Every figure comes from fresh processes, on draws of a new seed. Counting memory needs Linux.
"""

import argparse
import collections
import compileall
import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import jobs
import numpy as np
from tables import against, header, row
from timing import SEED, isolated

import wpcn_jax as wpcn

DRAWS = 1000
FOLDER = str(Path(__file__).resolve().parent)
SI = "wpcn.scenarios.paper_si(-60)"
PROBLEMS = {"half duplex": ("hd", "0.0"), "full duplex": ("fd", "0.0"), "with SI": ("fd", SI)}
TARGETS = {"empty cache": (1.3, 1.1, 0.7), "later": (2, 2, 2)}
COMPARE_TARGETS = {"empty cache": 1 / 3, "later": 1}

# CVXPY would import the solvers that only other benchmarks need, and JAX with them.
PEER = """
import sys
sys.modules.update(moreau=None, diffcp=None, jax=None)
sys.path.append({folder!r})
import time, numpy, peers
solve = peers.cvxpy_solver(10, {protocol!r})
began = time.perf_counter()
values = numpy.array([solve(row) for row in numpy.load("snr.npy")], float)
print(numpy.nanmean(values), time.perf_counter() - began)
numpy.save("solved.npy", ~numpy.isnan(values))
"""
NETWORK = """
import wpcn_jax as wpcn
wpcn.configure(float64=True)
def draw(draws):
    return wpcn.scenarios.paper(draws, seed={seed}, si={si})
"""
MEAN = "print(wpcn.solve(draw({draws}), {protocol!r}).value.mean())"
SOLVED_MEAN = """
import numpy
print(numpy.asarray(wpcn.solve(draw({draws}), {protocol!r}).value)[numpy.load("solved.npy")].mean())
"""
SIZES = """
import numpy, pathlib, time
def mean(draws):
    return numpy.mean(numpy.asarray(wpcn.solve(draw(draws)).check().value))
def held():
    pages = int(pathlib.Path("/proc/self/statm").read_text().split()[1])
    return pages * 4096 / 1e6, pathlib.Path("/proc/self/maps").read_text().count("\\n")
mean(500)
began = time.perf_counter()
for draws in (3, 7, 20, 50, 99, 170, 333, 600, 801, 1000):
    mean(draws)
print(time.perf_counter() - began)
sizes = numpy.random.default_rng(0).permutation(2000) + 1
for half in (sizes[:1000], sizes[1000:]):
    for draws in half.tolist():
        mean(draws)
    print(*held())
"""
FIRST_CALL = """
import jax, time
network = jax.block_until_ready(draw({draws}))
def solve(network, **options):
    return wpcn.solve(network, {protocol!r}, **options)
began = time.perf_counter()
jax.block_until_ready({function}(network))
print(time.perf_counter() - began)
"""
VALUE, ALLOCATION = "lambda n: solve(n).value.sum()", "lambda n: (solve(n).tau ** 2).sum()"
TRANSFORMED = {
    "`min_rates`": "(lambda n: solve(n, min_rates=0.01))",
    "`grad` of the value": f"jax.grad({VALUE})",
    "`grad` of the allocation": f"jax.grad({ALLOCATION})",
    "`jit`": "jax.jit(solve)",
    "`jit` of `grad` of the value": f"jax.jit(jax.grad({VALUE}))",
    "`jit` of `grad` of the allocation": f"jax.jit(jax.grad({ALLOCATION}))",
}


def python(cache: str, *arguments: str) -> tuple[float, str]:
    """The seconds that a process takes from start to exit, and what it prints."""
    began = time.perf_counter()
    environment = {**os.environ, "WPCN_CACHE_DIR": cache}
    out = subprocess.check_output([sys.executable, *arguments], env=environment, text=True)
    return time.perf_counter() - began, out


def ours(code: str, problem: str, cache: str, **more: object) -> tuple[float, str]:
    protocol, si = PROBLEMS[problem]
    script = (NETWORK + code).format(protocol=protocol, si=si, seed=SEED, draws=DRAWS, **more)
    return python(cache, "-c", script)


def peer(protocol: str) -> tuple[float, float, float]:
    """A CVXPY process's seconds, its mean over the draws that it solved, and its loop's seconds."""
    seconds, out = python("", "-c", PEER.format(folder=FOLDER, protocol=protocol))
    mean, loop = map(float, out.split())
    return seconds, mean, loop


def empty() -> str:
    return tempfile.mkdtemp(dir=".")


def beside_peer(
    scripts: dict[str, tuple[str, str]], slower: float, repeats: int, later: float = 1
) -> None:
    """Time scripts beside CVXPY's process. They may be ``slower`` times as slow, then ``later``."""
    limits, times = {"empty cache": 1 / slower, "later": 1 / later}, collections.defaultdict(list)
    for _ in range(repeats):
        for name, (protocol, script) in scripts.items():
            times[name, "CVXPY"].append(peer(protocol)[0])
            cache = empty()
            for state in limits:
                times[name, state].append(python(cache, "-c", script)[0])
    median = {key: np.median(x) for key, x in times.items()}
    header("a whole process", "CVXPY, s", *(x for y in limits for x in (f"{y}, s", "speed-up")))
    for name in scripts:
        cells = [f"{median[name, 'CVXPY']:.2f}"]
        for state, least in limits.items():
            ratio = median[name, "CVXPY"] / median[name, state]
            cells += [f"{median[name, state]:.2f}", against(ratio, round(least, 2))]
        row(name, *cells)


def processes(repeats: int) -> None:
    times = collections.defaultdict(list)
    for _ in range(repeats):
        for problem, (protocol, si) in PROBLEMS.items():
            seconds, expected, _ = peer(protocol)
            times[protocol].append(seconds)
            cache = empty()
            for state in TARGETS:
                times[problem, state].append(ours(MEAN, problem, cache)[0])
            if si != SI:
                found = float(ours(SOLVED_MEAN, problem, cache)[1])
                np.testing.assert_allclose(found, expected, 1e-5)
        cache = empty()
        for state in TARGETS:
            times["compare", state].append(python(cache, "-m", "wpcn_jax.cli", "compare")[0])

    median = {key: np.median(x) for key, x in times.items()}
    targets = {name: [x[i] for x in TARGETS.values()] for i, name in enumerate(PROBLEMS)}
    header("a whole process", "CVXPY, s", *(x for s in TARGETS for x in (f"{s}, s", "speed-up")))
    for name, least in {**targets, "compare": COMPARE_TARGETS.values()}.items():
        theirs = median["hd" if name == "half duplex" else "fd"]
        cells = [f"{theirs:.2f}"]
        for state, target in zip(TARGETS, least, strict=True):
            ratio = theirs / median[name, state]
            cells += [f"{median[name, state]:.2f}", against(ratio, round(target, 2))]
        row(name, *cells)


def sizes(_: int) -> None:
    loop = peer("fd")[2]
    ten, *held = map(float, ours(SIZES, "with SI", empty())[1].split())
    print(f"\nTen new batch sizes take {ten:.2f} s, beside CVXPY's loop: {against(loop / ten, 1)}.")
    for count, (megabytes, maps) in zip((1000, 2000), np.reshape(held, (2, 2)), strict=True):
        print(f"After {count:,} sizes the process holds {megabytes:.0f} MB in {maps:,.0f} maps.")


def transformed(repeats: int) -> None:
    header("first call with an empty cache, s", *PROBLEMS)
    for name, function in TRANSFORMED.items():
        seconds = [
            [float(ours(FIRST_CALL, x, empty(), function=function)[1]) for _ in range(repeats)]
            for x in PROBLEMS
        ]
        row(name, *(f"{x:.1f}" for x in np.median(seconds, 1)))


def run_parts(description: str, *functions: Callable[[int], None]) -> None:
    """The command line of a benchmark. Its parts run in a folder that holds the peer's draws."""
    parts = {x.__name__: x for x in functions}
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; all by default")
    parser.add_argument("--repeats", type=int, default=7, help="runs behind each median")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    compileall.compile_dir(Path(wpcn.__file__).parent, quiet=1)  # As installing does.
    print(f"{isolated(jobs.describe)}, seed {SEED}")
    snr = isolated(jobs.snr, DRAWS)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        np.save("snr.npy", snr)
        for part in args.parts or parts:
            parts[part](args.repeats)


if __name__ == "__main__":
    run_parts(__doc__, processes, sizes, transformed)
