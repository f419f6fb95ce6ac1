"""Hard random inputs, and an audit of the results that shares no code with the solver.

The tests run a slice. For the whole: ``python tests/support/stress.py 100000``, and with
``--models`` for real devices, antennas and offloading. It prints a table of counts, and exits with
1 on any fault.

Each model's module has ``CASES``. A case takes its ``share`` of the draws, and can ``draw`` them,
``solve`` and ``audit`` them, find ``rivals`` for a sample, and ``compare`` the results with those.
"""

import argparse
import dataclasses
import functools
import sys

import jax
import numpy as np
import slopes
import stress_antennas
import stress_demands
import stress_devices
import stress_offloading
import stress_paper
from stress_checks import broken_slopes, cast, in_float64
from stress_devices import MAX_NODES

from wpcn_jax import Status

MODELS = {
    "paper": stress_paper.CASES,
    "devices": stress_devices.CASES,
    "antennas": stress_antennas.CASES,
    "offloading": stress_offloading.CASES,
}
COLUMNS = ("model", "case", "dtype", "draws", "with rivals", "`GAP`", "`INVALID_INPUT`", "faults")
OBJECTIVES = ("wsr", "max-min", "proportional-fair", "min-rates")
ALLOCATION = ["tau", "energy", "rates"]
SLOPES = {"slope of the value": ["value"], "slope of the allocation": ALLOCATION}


def with_objective(case, objective):
    if objective == "min-rates":
        return stress_demands.Case(case)
    return dataclasses.replace(case, objective=objective)


def in_both_dtypes(case, draws, seed=0):
    single = cast(case.draw(draws, seed), np.float32)
    return single, in_float64(single)


def examine(case, inputs, sample):
    """The same numbers solved in float32 and in float64: each solution, with its faults."""
    solutions = [jax.device_get(case.solve(x)) for x in inputs]
    with np.errstate(all="ignore"):
        leading = jax.tree.map(lambda x: x[:sample], (inputs[1], solutions[1]))
        rivals = case.rivals(*leading) if sample else np.empty(0)
        return [
            (best, case.audit(given, best) | case.compare(given, solutions[0], best, rivals))
            for given, best in zip(inputs, solutions, strict=True)
        ]


def describe(faults):
    found = (
        f"{name}: {x.sum()} (first in draw {x.argmax()})" for name, x in faults.items() if x.any()
    )
    return "; ".join(found) or "none"


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def parse(arguments):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("draws", type=int, help="each case takes a share of these")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=["paper"])
    parser.add_argument(
        "--objective",
        choices=OBJECTIVES,
        default="wsr",
        help="offloading has only the weighted sum",
    )
    protocols = ["hd", "split", "fd"]
    parser.add_argument(
        "--protocols", nargs="+", choices=protocols, default=protocols, help="offloading is hd"
    )
    parser.add_argument("--rivals", type=int, default=100, help="draws with rivals in each case")
    parser.add_argument("--slopes", action="store_true", help="check gradients and differences")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(arguments)
    if args.draws < 1 or min(args.rivals, args.seed) < 0:
        parser.error("draws must be positive, and --rivals and --seed not negative")
    if "offloading" in args.models and (args.objective != "wsr" or "hd" not in args.protocols):
        parser.error("offloading has only the objective wsr and the protocol hd")
    return args


def main(arguments=None):
    args, faulty = parse(arguments), False
    jax.config.update("jax_enable_x64", True)
    limited = [model for model in args.models if model != "paper"]
    budget = f"; max_nodes = {MAX_NODES} for {', '.join(limited)}" if limited else ""
    print(f"Objective {args.objective}, seed {args.seed}{budget}.\n")
    print_row(*COLUMNS)
    print("|---" * len(COLUMNS) + "|")
    for model in args.models:
        for case in (x for x in MODELS[model] if x.protocol in args.protocols):
            draws = max(int(args.draws * case.share), 1)
            sample = min(args.rivals, draws)
            case, protocol = with_objective(case, args.objective), case.protocol
            solve = functools.partial(case.solve, max_nodes=MAX_NODES)
            inputs = in_both_dtypes(case, draws, args.seed)
            for given, (best, faults) in zip(inputs, examine(case, inputs, sample), strict=True):
                for fault, names in SLOPES.items() if args.slopes else ():
                    faults[fault] = broken_slopes(case.solve, given, best, names)
                if args.slopes and given is inputs[1]:
                    wrong = slopes.compare(solve, given, protocol, args.objective)[1]
                    faults |= {f"wrong slope of {name}": x for name, x in wrong.items()}
                counts = ((best.status == x).sum() for x in (Status.GAP, Status.INVALID_INPUT))
                print_row(model, case, best.value.dtype, draws, sample, *counts, describe(faults))
                faulty |= any(x.any() for x in faults.values())
            jax.clear_caches()  # Many live programs exhaust the process's memory maps.
    return int(faulty)


if __name__ == "__main__":
    sys.exit(main())
