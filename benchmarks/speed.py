"""Time the exact solver beside the alternatives, check that they agree, and print the tables.

    python benchmarks/speed.py [peers] [transforms] [scaling] [floor] [--plot FILE]

The draws are the paper's: ten users at 20 dBm, with a peak of twice the average. It runs on
JAX's default device; ``gpu.py`` compares that with the CPU.
"""

import argparse
import itertools
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jobs
import numpy as np
import peers
from tables import against, figure, header, row
from timing import SEED, Timing, isolated, together

DRAWS = 10_000
KERNELS = {
    "half duplex": {"protocol": "hd"},
    "perfect cancellation": {"protocol": "fd"},
    "certified, φ = −60 dB": {"protocol": "fd", "loopback_db": -60},
}
DTYPES = ("float64", "float32")
EXACT, SINGLE = (f"wpcn-jax, {dtype}" for dtype in DTYPES)
SHARDED, CONIC, LAYER = f"{EXACT}, all cores", "CVXPY, Clarabel", "cvxpylayers, Moreau"
PAPER, INLINED = "paper's algorithm", f"{EXACT}, inlined"
TARGETS = {EXACT: (1500, 350, 50), SHARDED: (2200, 650, 100)}
"""Speed-ups over CVXPY, for each of ``KERNELS``."""


_plain: dict[tuple[str, str], Timing] = {}


def ours(kernel: str, dtype: str = "float64") -> Timing:
    """A plain call, from the main table if that has been made."""
    if (kernel, dtype) not in _plain:
        _plain[kernel, dtype] = isolated(jobs.solve, DRAWS, dtype=dtype, **KERNELS[kernel])
    return _plain[kernel, dtype]


def spread(timing: Timing) -> str:
    return f"{figure(timing.median)} ({figure(timing.micros.min())}–{figure(timing.micros.max())})"


def difference(answer: np.ndarray, reference: np.ndarray, limit: float, share: float = 99) -> str:
    """The relative difference of ``share`` percent of the draws; an error above ``limit``."""
    count = min(len(answer), len(reference))
    x, y = (np.reshape(z[:count], (count, -1)) for z in (answer, reference))
    errors = np.nan_to_num(np.abs(x - y).max(-1) / np.abs(y).max(-1), nan=np.inf)
    error = np.percentile(errors, share, method="higher")
    if not error <= limit:
        raise SystemExit(f"the answers disagree: {error:.1e} is above {limit:.0e}")
    return f"{error:.0e}"


def _groups(peer_draws: int) -> list[dict[tuple[str, str], Any]]:
    """Jobs by work and solver. Each group is timed together, and compared with its first job."""
    snr = isolated(jobs.snr, peer_draws)
    half, perfect, certified = KERNELS

    def own(work: str, paper: str) -> dict[tuple[str, str], Any]:
        solve = partial(jobs.solve, DRAWS, **KERNELS[work])
        setting = {"loopback_db": KERNELS[work].get("loopback_db", -np.inf)}
        return {
            (work, PAPER): partial(jobs.baseline, peer_draws, paper, **setting),
            (work, EXACT): solve,
            (work, SINGLE): partial(solve, dtype="float32"),
            (work, SHARDED): partial(solve, cores="all"),
        }

    return [
        {(half, CONIC): partial(peers.cvxpy_loop, snr, "hd"), **own(half, "half_duplex")},
        {
            (perfect, CONIC): partial(peers.cvxpy_loop, snr, "fd"),
            (perfect, "SciPy SLSQP"): partial(peers.slsqp, snr[: peer_draws // 2]),
            (perfect, LAYER): partial(peers.moreau, snr, gradient=False),
            (perfect, "wpcn-jax, one draw per call"): partial(jobs.one_at_a_time, peer_draws),
            **own(perfect, "perfect_sic"),
            **own(certified, "finite_si"),
        },
        {
            ("with a gradient", LAYER): partial(peers.moreau, snr, gradient=True),
            ("with a gradient", EXACT): partial(jobs.gradient, DRAWS),
            ("with a gradient", INLINED): partial(jobs.gradient, DRAWS, inline=True),
            ("with a gradient", SHARDED): partial(jobs.gradient, DRAWS, cores="all"),
        },
        {
            ("max-min", CONIC): partial(peers.cvxpy_loop, snr, "fd", "max-min"),
            ("max-min", EXACT): partial(jobs.solve, DRAWS, "fd", "max-min"),
            ("max-min", SHARDED): partial(jobs.solve, DRAWS, "fd", "max-min", cores="all"),
        },
    ]


def _agreement(work: str, solver: str, timing: Timing, exact: Timing) -> str:
    if solver == PAPER:  # Its full-duplex methods promise no accuracy, so the loss is only shown.
        return difference(timing.answer, exact.answer, 1)
    if (work, solver) == ("with a gradient", LAYER):  # Its gradient is rough at this tolerance.
        return difference(timing.answer, exact.answer, 0.1, share=50)
    return "" if timing is exact else difference(timing.answer, exact.answer, 1e-4)


def _speed_up(work: str, solver: str, ratio: float) -> str:
    if work in KERNELS and solver in TARGETS:
        return against(ratio, TARGETS[solver][list(KERNELS).index(work)])
    return f"{figure(ratio)}×"


def against_peers(peer_draws: int) -> dict[str, dict[str, float]]:
    """Print the main table. Returns the microseconds per draw of each solver on each problem."""
    costs = "first call s", "steady after s", "cores"
    header("work", "solver", "µs per draw (range)", "speed-up (target)", *costs, "difference")
    medians: dict[str, dict[str, float]] = {}
    for group in _groups(peer_draws):
        timings = together(group)
        peer = next(iter(timings.values()))
        for (work, solver), timing in timings.items():
            medians.setdefault(work, {})[solver] = timing.median
            gain = _speed_up(work, solver, peer.median / timing.median)
            costs = (f"{x:.1f}" for x in (timing.set_up, timing.steady, timing.cores))
            agreement = _agreement(work, solver, timing, timings[work, EXACT])
            row(work, solver, spread(timing), gain, *costs, agreement)
            if solver in (EXACT, SINGLE):
                _plain[work, solver.split()[-1]] = timing
    return medians


def transforms() -> None:
    slopes = "gradient of the value", "inlined", "of the allocation", "inlined"
    header("time over a plain call", "`vmap`", *slopes)
    ways = [jobs.solve, jobs.vmapped]
    for of_value, inline in itertools.product((True, False), (False, True)):
        ways.append(partial(jobs.gradient, of_value=of_value, inline=inline))
    for name, setting in KERNELS.items():
        plain, *others = together({way: partial(way, DRAWS, **setting) for way in ways}).values()
        difference(others[0].answer, plain.answer, 1e-6, share=100)
        row(name, *(f"{timing.median / plain.median:.2f}" for timing in others))
    plain, hard, nodes = isolated(jobs.with_hard_draw, DRAWS)
    print(f"\nOne draw of {nodes} nodes makes its batch {hard.median / plain.median:.2f}× as slow.")


def scaling() -> None:
    header("µs per draw", "10⁴ draws", "10⁶ draws", "peak GB at 10⁶")
    for name, setting in KERNELS.items():
        large, memory = isolated(jobs.large, 10**6, **setting)
        row(name, figure(ours(name).median), figure(large), f"{memory:.2f}")
    header("µs per draw", "K = 10", "K = 100", "K = 1,000", "K = 10,000")
    for name, setting in list(KERNELS.items())[:2]:
        larger = [
            isolated(jobs.solve, 3 * 10**5 // k, users=k, **setting) for k in (100, 1000, 10_000)
        ]
        row(name, *(figure(x.median) for x in (ours(name), *larger)))


def floor() -> None:
    header("kernel", "dtype", "exp and log per draw", "their µs", "solver µs", "ratio")
    for name, setting in KERNELS.items():
        for dtype in DTYPES:
            count, least = isolated(jobs.floor, dtype=dtype, **setting)
            taken = ours(name, dtype).median
            row(name, dtype, figure(count), figure(least), figure(taken), f"{taken / least:.1f}")


def plot(medians: dict[str, dict[str, float]], path: Path) -> None:
    from wpcn_jax.plots import style

    heights = [len(solvers) + 0.4 for solvers in medians.values()]
    fig, axes = style.figure(len(medians), size=(7.5, 8), sharex=True, height_ratios=heights)
    for ax, (work, solvers) in zip(axes, medians.items(), strict=True):
        for solver, micros in sorted(solvers.items(), key=lambda item: item[1]):
            look = style.bar(0 if solver.startswith("wpcn") else 1, hatch="")
            ax.bar_label(ax.barh(solver, micros, **look), [figure(micros)], padding=3, fontsize=9)
        ax.set_title(work, loc="left", fontsize=10)
    axes[-1].set(xscale="log", xlim=(0.1, 3e4), xlabel="time per draw (µs), ten users")
    path.write_bytes(style.render(fig, path.suffix[1:]))


def main(arguments: Sequence[str] | None = None) -> None:
    parts = {"transforms": transforms, "scaling": scaling, "floor": floor}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"of peers, {', '.join(parts)}; all by default")
    parser.add_argument("--peer-draws", type=int, default=1800, help="draws given to slow solvers")
    parser.add_argument("--plot", type=Path, help="draw the main table to this PNG or PDF file")
    args = parser.parse_args(arguments)
    if unknown := set(args.parts) - {"peers", *parts}:
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    print(f"{isolated(jobs.describe)}, seed {SEED}")
    for part in args.parts or ["peers", *parts]:
        if part != "peers":
            parts[part]()
            continue
        medians = against_peers(args.peer_draws)
        if args.plot:
            plot(medians, args.plot)


if __name__ == "__main__":
    main()
