"""Speed and gap of the gradient solvers at their defaults.

    python benchmarks/gradient_solvers.py speed
    python benchmarks/gradient_solvers.py gaps [--p-avg-dbm 0 20 40] [--objective max-min]

Each part prints a Markdown table; without a name, both run. ``speed`` times them beside CVXPY.
A row of ``gaps`` pools both weightings and every power given, and shows the worst of them;
``--all`` lists each. A gap is measured in float64. The exit status is 1 if a target is missed.
"""

import argparse
import itertools
from functools import partial

import jobs
import numpy as np
import peers
from tables import against, figure, header, row
from timing import SEED, isolated, together

import wpcn_jax as wpcn

# Name, protocol and loopback gain in dB. Only full duplex with interference is not convex.
PROBLEMS = (
    ("hd", "hd", -np.inf),
    ("fd, no SI", "fd", -np.inf),
    ("split, φ = −60 dB", "split", -60),
    ("fd, φ = −80 dB", "fd", -80),
    ("fd, φ = −60 dB", "fd", -60),
    ("fd, φ = −40 dB", "fd", -40),
)
METHODS = ("projected", "softmax")
SOLVERS = ("solve", *METHODS)
# Name, protocol, loopback gain in dB, the least speed-up over CVXPY and the largest mean gap.
TARGETS = (
    ("half duplex", "hd", -np.inf, 15, 1e-6),
    ("full duplex, φ = −60 dB", "fd", -60, 5, 3e-4),
)
PEER_DRAWS = 450


def speed(draws: int) -> list[str]:
    """Prints the table of speed-ups, and returns the rows that miss a target."""
    snr, missed = isolated(jobs.snr, PEER_DRAWS), []
    print(f"{isolated(jobs.describe)}; seed {SEED}")
    header("problem", "method", "µs per draw", "CVXPY", "speed-up", "mean gap", "first call, s")
    for name, protocol, loopback_db, least, most in TARGETS:
        best = isolated(jobs.solve, draws, protocol, loopback_db=loopback_db).answer
        searches = {
            x: partial(jobs.optimize, draws, protocol, x, loopback_db=loopback_db) for x in METHODS
        }
        timings = together({"peer": partial(peers.cvxpy_loop, snr, protocol), **searches})
        peer = timings.pop("peer").median
        for method, timing in timings.items():
            ratio, gap = peer / timing.median, (1 - timing.answer / best).mean()
            times = figure(timing.median), figure(peer), against(ratio, least)
            row(
                name,
                method,
                *times,
                f"{gap:.0e} ({most:.0e})".replace("e-0", "e-"),
                f"{timing.set_up:.1f}",
            )
            missed += [f"{method} on {name}"] * bool(ratio < least or gap > most)
    return missed


def solved(network: wpcn.Network, protocol: str, objective: str, solver: str) -> wpcn.Solution:
    if solver == "solve":
        return wpcn.solve(network, protocol, objective=objective)
    return wpcn.optimize(network, protocol, objective=objective, method=solver)


def gaps(
    network: wpcn.Network, found: wpcn.Solution, bound: np.ndarray, protocol: str, objective: str
) -> np.ndarray:
    """The share of the optimum that each draw loses; of the geometric mean for fairness."""
    rates = wpcn.rates(network, found.tau, found.energy, protocol)
    value = np.asarray(wpcn.objective_value(network.weights, rates, objective))
    if objective == "proportional-fair":
        return -np.expm1((value - bound) / np.asarray(network.weights).sum(-1))
    return 1 - value / bound


def cells(figures: np.ndarray) -> str:
    """Median, mean and 99th percentile of the gap, for each dtype."""
    texts = (" / ".join(f"{x:.0e}" if x > 1e-9 else "0" for x in three) for three in figures)
    return " | ".join(texts).replace("e-0", "e-")


def gap_table(args: argparse.Namespace) -> list[str]:
    """Prints the table of gaps, and returns the rows where the weighted sum is too far off."""
    wpcn.configure(float64=True)

    random = np.random.default_rng(0).uniform(size=(args.draws, args.users))
    weightings = {"equal": 1.0, "random": random}
    missed = []
    header("problem", "solver", "float64 gap", "float32 gap")
    for name, protocol, loopback_db in (p for p in PROBLEMS if args.only in p[0]):
        results: dict[str, dict[str, np.ndarray]] = {solver: {} for solver in SOLVERS}
        for dbm, weighting in itertools.product(args.p_avg_dbm, weightings):
            network = wpcn.scenarios.paper(
                args.draws,
                args.users,
                p_avg=wpcn.dbm_to_watts(dbm),
                si=wpcn.scenarios.paper_si(loopback_db),
                weights=weightings[weighting],
            )
            bound = np.asarray(wpcn.solve(network, protocol, objective=args.objective).upper_bound)
            for solver in SOLVERS:
                rows = []
                for dtype in (np.float64, np.float32):
                    found = solved(network.astype(dtype), protocol, args.objective, solver)
                    gap = gaps(network, found, bound, protocol, args.objective)
                    rows.append([np.median(gap), gap.mean(), np.percentile(gap, 99)])
                results[solver][f"{dbm:g} dBm, {weighting}"] = np.array(rows)
        for solver, cases in results.items():
            worst = np.max(list(cases.values()), axis=0)
            shown = {f"{name}, {k}": v for k, v in cases.items()} if args.all else {name: worst}
            for label, figures in shown.items():
                print(f"| {label} | {solver} | {cells(figures)} |", flush=True)
            median, mean, tail = worst.max(0)
            convex = protocol != "fd" or loopback_db == -np.inf
            if not (median <= 1e-4 and tail <= 1e-3 if convex else mean <= 1e-3):
                missed.append(f"{solver} on {name}")
    print("\nA gap is median / mean / 99th percentile; 0 is below 1e-9.")
    return missed if args.objective == "wsr" else []


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("part", nargs="?", choices=("speed", "gaps"))
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--users", type=int, default=10)
    parser.add_argument("--p-avg-dbm", type=float, nargs="+", default=[20.0])
    parser.add_argument("--objective", default="wsr")
    parser.add_argument("--only", default="", help="only problems whose name contains this")
    parser.add_argument("--all", action="store_true", help="a row for each weighting and power")
    args = parser.parse_args()
    missed = [] if args.part == "gaps" else speed(args.draws)
    missed += [] if args.part == "speed" else gap_table(args)
    if missed:
        print("Targets missed:", "; ".join(missed))
    return int(bool(missed))


if __name__ == "__main__":
    raise SystemExit(main())
