"""Reading and writing a CSV file of a million rows, beside pandas.

    python benchmarks/large_csv.py [--rows N] [--repeats N]

Each figure is the median of alternating calls in one process, which has imported both libraries.
"""

import argparse
import functools
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tables import header, row

import wpcn_jax as wpcn

USERS = 10


def compare(label: str, ours: Callable[[], Any], theirs: Callable[[], Any], repeats: int) -> None:
    """Print both times and their ratio."""
    seconds: tuple[list[float], list[float]] = ([], [])
    for _ in range(repeats):
        for times, call in zip(seconds, (ours, theirs), strict=True):
            began = time.perf_counter()
            call()
            times.append(time.perf_counter() - began)
    own, peer = map(statistics.median, seconds)
    row(label, f"{own:.2f} s", f"{peer:.2f} s", f"{own / peer:.2g}×")


def layouts(rows: int) -> Iterator[tuple[str, pd.DataFrame, str, dict[str, str]]]:
    """Fresh gains in each layout, with the file's ending and the options that write and read it."""
    rng = np.random.default_rng()
    draw, user = np.divmod(np.arange(rows), USERS)
    down, up = rng.exponential(2e-5, (2, rows))
    long = pd.DataFrame({"draw": draw, "user": user + 1, "downlink": down, "uplink": up})
    names = [f"{link}_{n}" for link in ("downlink", "uplink") for n in (1, 2)]
    wide = pd.DataFrame(rng.exponential(2e-5, (rows, len(names))), columns=names)
    yield "long", long, ".csv", {}
    yield "long, users named", long.assign(user="UE" + long.user.astype(str)), ".csv", {}
    yield "long, shuffled", long.sample(frac=1), ".csv", {}
    yield "long, decimal commas", long, ".csv", {"sep": ";", "decimal": ","}
    yield "long, spaces", long, ".txt", {"sep": " "}
    yield "long, gzip", long, ".csv.gz", {}
    yield "wide", wide, ".csv", {}
    yield "wide, every draw named", wide.assign(draw="run" + wide.index.astype(str)), ".csv", {}


def main() -> None:
    """Time ``load`` on each layout, and ``save_results``."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    wpcn.configure(float64=True)
    header(f"{args.rows:,} rows", "wpcn-jax", f"pandas {pd.__version__}", "ratio")
    with tempfile.TemporaryDirectory() as folder:
        for label, frame, suffix, options in layouts(args.rows):
            frame.to_csv(path := Path(folder, f"channels{suffix}"), index=False, **options)
            peer = functools.partial(pd.read_csv, path, float_precision="round_trip", **options)
            compare(f"`load`: {label}", functools.partial(wpcn.load, path), peer, args.repeats)
        best = wpcn.solve(wpcn.scenarios.paper(args.rows // (USERS + 1)), "hd")
        save = functools.partial(wpcn.save_results, path := Path(folder, "results.csv"), best)
        save()
        same = pd.read_csv(path, float_precision="round_trip", dtype={"user": str, "metadata": str})
        compare("`save_results`", save, lambda: same.to_csv(path, index=False), args.repeats)


if __name__ == "__main__":
    main()
