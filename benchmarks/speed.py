"""Time the exact solver beside the alternatives, check that they agree, and print the tables.

    python benchmarks/speed.py [peers] [transforms] [scaling] [floor] [--plot FILE]

The draws are the paper's: ten users at 20 dBm, with a peak of twice the average. It runs on
JAX's default device, so it needs no change on a GPU.
"""

import argparse
import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jobs
import numpy as np
import peers
from timing import Timing, isolated

DRAWS = 10_000
KERNELS = {
    "half duplex": {"protocol": "hd"},
    "perfect cancellation": {"protocol": "fd"},
    "certified, φ = −60 dB": {"protocol": "fd", "loopback_db": -60},
}
DTYPES = ("float64", "float32")
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
SHARDED = "wpcn-jax, float64, a device per core"


@functools.cache
def ours(kernel: str, dtype: str = "float64") -> Timing:
    return isolated(jobs.solve, DRAWS, dtype=dtype, **KERNELS[kernel])


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def figure(x: float) -> str:
    """Three significant digits, with no exponent."""
    return f"{float(f'{x:.3g}'):,.10g}"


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


def against_peers(peer_draws: int) -> dict[str, dict[str, float]]:
    """Print the main table. Returns the microseconds per draw of each solver on each problem."""
    snr = isolated(jobs.snr, peer_draws)
    header(
        "work", "solver", "µs per draw (range)", "speed-up", "compile s", "cores", "difference"
    )  # fmt: skip
    medians: dict[str, dict[str, float]] = {}

    def show(work: str, solver: str, timing: Timing, peer: Timing, agreement: str) -> None:
        medians.setdefault(work, {})[solver] = timing.median
        ratio, compiled = f"{figure(peer.median / timing.median)}×", f"{timing.set_up:.1f}"
        row(work, solver, spread(timing), ratio, compiled, f"{timing.cores:.1f}", agreement)

    def show_ours(work: str, peer: Timing) -> None:
        exact, single = (ours(work, dtype) for dtype in DTYPES)
        show(work, "wpcn-jax, float64", exact, peer, "")
        agreement = difference(single.answer, exact.answer, 1e-4, share=100)
        show(work, "wpcn-jax, float32", single, peer, agreement)
        sharded = isolated(jobs.solve, DRAWS, cores=CORES, **KERNELS[work])
        show(
            work, SHARDED, sharded, peer, difference(sharded.answer, exact.answer, 1e-6, share=100)
        )

    def show_others(work: str, exact: Timing, peer: Timing, others: dict[str, Timing]) -> None:
        for solver, timing in others.items():
            show(work, solver, timing, peer, difference(timing.answer, exact.answer, 1e-4))

    half, perfect, certified = KERNELS
    conic = isolated(peers.cvxpy_loop, snr, "hd")
    paper = isolated(jobs.baseline, peer_draws, "half_duplex")
    show_others(half, ours(half), conic, {"CVXPY, Clarabel": conic, "paper's algorithm": paper})
    show_ours(half, conic)

    conic = isolated(peers.cvxpy_loop, snr, "fd")
    others = {
        "CVXPY, Clarabel": conic,
        "SciPy SLSQP": isolated(peers.slsqp, snr),
        "cvxpylayers, Moreau": isolated(peers.moreau, snr, gradient=False),
        "wpcn-jax, one draw per call": isolated(jobs.one_at_a_time, peer_draws),
    }
    show_others(perfect, ours(perfect), conic, others)
    # The paper's full-duplex methods promise no accuracy, so their loss is shown, not checked.
    paper = isolated(jobs.baseline, peer_draws, "perfect_sic")
    loss = difference(paper.answer, ours(perfect).answer, 1)
    show(perfect, "paper's algorithm", paper, conic, loss)
    show_ours(perfect, conic)

    paper = isolated(jobs.baseline, peer_draws, "finite_si", loopback_db=-60)
    loss = difference(paper.answer, ours(certified).answer, 1)
    show(certified, "paper's algorithm", paper, conic, loss)
    show_ours(certified, conic)

    work, exact = "with a gradient", isolated(jobs.gradient, DRAWS)
    layer = isolated(peers.moreau, snr, gradient=True)
    show(work, "cvxpylayers, Moreau", layer, layer, difference(layer.answer, exact.answer, 0.1, 50))
    show(work, "wpcn-jax, float64", exact, layer, "")
    sharded = isolated(jobs.gradient, DRAWS, cores=CORES)
    show(work, SHARDED, sharded, layer, difference(sharded.answer, exact.answer, 1e-4))

    work, exact = "max-min", isolated(jobs.solve, DRAWS, "fd", "max-min")
    conic = isolated(peers.cvxpy_loop, snr, "fd", "max-min")
    show(work, "CVXPY, Clarabel", conic, conic, difference(conic.answer, exact.answer, 1e-3, 90))
    show(work, "wpcn-jax, float64", exact, conic, "")
    return medians


def transforms() -> None:
    header("time over a plain call", "`vmap`", "gradient of the value", "of the allocation")
    for name, setting in KERNELS.items():
        timings = (
            isolated(jobs.vmapped, DRAWS, **setting),
            isolated(jobs.gradient, DRAWS, of_value=True, **setting),
            isolated(jobs.gradient, DRAWS, **setting),
        )
        difference(timings[0].answer, ours(name).answer, 1e-9, share=100)
        row(name, *(f"{timing.median / ours(name).median:.2f}" for timing in timings))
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
    parser.add_argument("--peer-draws", type=int, default=2000, help="draws given to slow solvers")
    parser.add_argument("--plot", type=Path, help="draw the main table to this PNG or PDF file")
    args = parser.parse_args(arguments)
    if unknown := set(args.parts) - {"peers", *parts}:
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    print(f"{isolated(jobs.describe)}, {CORES} cores")
    for part in args.parts or ["peers", *parts]:
        if part != "peers":
            parts[part]()
            continue
        medians = against_peers(args.peer_draws)
        if args.plot:
            plot(medians, args.plot)


if __name__ == "__main__":
    main()
