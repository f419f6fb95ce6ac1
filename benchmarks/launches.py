"""Count a plain call's kernel launches on a GPU, and its waits for the host, with no GPU.

    python benchmarks/launches.py ["full duplex with SI" ...] [--draws 10000]

The kernels of each loop's step are read from the program that XLA compiles for an H100, and the
loop's steps are counted while that program's source runs on the CPU. XLA waits for the host each
time it tests a loop's condition, unless the compiler knows the number of steps.
"""

import argparse
import collections
import contextlib
import functools
import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import cuda_compiler
import jax
from tables import header, row
from timing import SEED
from workloads import WORKLOADS

import wpcn_jax as wpcn

LAUNCHED = ("fusion", "custom-call", "copy", "sort", "copy-start", "fusion-start")
_COMPUTATION = re.compile(r"^(ENTRY )?(%[\w.-]+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_OPERATION = re.compile(r" ([a-z-]+)\((?:%|\))")
_CALLED = re.compile(
    r"(?:body|condition|to_apply|_computation)=(%[\w.-]+)|branch_computations=\{(.*?)\}"
)


class Counts(NamedTuple):
    launches: float
    waits: float


@contextlib.contextmanager
def _numbered_loops(tally: collections.Counter | None) -> Iterator[None]:
    """Name each loop by its turn in the trace. A ``tally`` gets its starts and steps as it runs."""
    numbers = itertools.count()

    def numbered(loop: Callable[..., Any], place: int) -> Callable[..., Any]:
        def traced(*arguments: Any, **options: Any) -> Any:
            name, given = f"loop{next(numbers)}", list(arguments)

            def note(event: str) -> None:
                if tally is not None:
                    jax.debug.callback(lambda: tally.update([(name, event)]))

            def body(*carry: Any) -> Any:
                note("steps")
                return arguments[place](*carry)

            given[place] = body
            note("starts")
            with jax.named_scope(name):
                return loop(*given, **options)

        return traced

    loops = {"while_loop": 1, "fori_loop": 2}
    jax.clear_caches()
    with mock.patch.multiple(
        jax.lax, **{name: numbered(getattr(jax.lax, name), x) for name, x in loops.items()}
    ):
        yield


def _count(text: str, tally: collections.Counter) -> Counts:
    """Of one run of a compiled program. A conditional counts as its dearest branch."""
    found = _COMPUTATION.findall(text)
    lines = {name: body.splitlines() for _, name, body in found}

    @functools.cache
    def one_run(name: str) -> Counts:
        launches = waits = 0.0
        for line in lines[name]:
            operation = match[1] if (match := _OPERATION.search(line)) else ""
            launches += operation in LAUNCHED
            if operation not in ("while", "call", "conditional"):
                continue
            names = re.findall(r"%[\w.-]+", " ".join(map("".join, _CALLED.findall(line))))
            parts, times = [one_run(x) for x in names], 1.0
            if operation == "conditional":
                parts, waits = [max(parts)], waits + 1
            elif known := re.search(r'known_trip_count":\{"n":"(\d+)', line):
                parts, times = [one_run(re.findall(r"body=(%[\w.-]+)", line)[0])], int(known[1])
            elif operation == "while":
                loop = re.findall(r"loop\d+", re.findall(r'op_name="(.*?)"', line)[0])[-1]
                times = tally[loop, "steps"] / max(tally[loop, "starts"], 1)
                waits += times + 1
            launches += times * sum(x.launches for x in parts)
            waits += times * sum(x.waits for x in parts)
        return Counts(launches, waits)

    return one_run(next(name for entry, name, _ in found if entry))


def count(name: str, draws: int) -> tuple[Counts, float]:
    """Of a workload's solvers, and the most scratch memory of any, in bytes."""
    workload, tally = WORKLOADS[name], collections.Counter()
    given = workload.draw(draws, SEED)
    with cuda_compiler.as_on_a_gpu() as recipes, _numbered_loops(tally):
        jax.block_until_ready(workload.call(given))
        jax.effects_barrier()
    with _numbered_loops(None):
        programs = [cuda_compiler.compiled(x.function, *x.arguments) for x in recipes]
    counts = Counts(*map(sum, zip(*(_count(x.as_text(), tally) for x in programs), strict=True)))
    return counts, max(x.memory_analysis().temp_size_in_bytes for x in programs)


def main() -> None:
    plain = [name for name in WORKLOADS if "gradient" not in name]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"of {'; '.join(plain)}")
    parser.add_argument("--draws", type=int, nargs="+", default=[10_000])
    args = parser.parse_args()
    if unknown := set(args.names) - set(plain):
        parser.error(f"no such call: {'; '.join(sorted(unknown))}")
    wpcn.configure(float64=True, cache=False)
    print(f"seed {SEED}")
    header("call", "draws", "launches", "waits", "scratch, MB")
    for name, draws in itertools.product(args.names or ["full duplex with SI"], args.draws):
        counts, scratch = count(name, draws)
        row(name, *(f"{x:,.0f}" for x in (draws, *counts, scratch / 1e6)))


if __name__ == "__main__":
    main()
