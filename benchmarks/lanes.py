"""Count how well the tree search uses its lanes in the accelerator's layout, on any device.

    python benchmarks/lanes.py [--draws 1000 10000 100000] [--users 10]

The draws are the paper's, with self-interference. Nothing here is timed.
"""

import argparse
from typing import Any
from unittest import mock

import jax
import numpy as np
from tables import header, row

import wpcn_jax as wpcn
from wpcn_jax._optim import branch_and_bound
from wpcn_jax._runtime import layout, plain


def count(draws: int, users: int) -> tuple[np.ndarray, int]:
    """Which lanes are busy in each round, and the bytes of the node store."""
    rounds, sizes, advance = [], [], branch_and_bound.Search._advance

    def counting(search: Any, target: Any, lanes: Any, store: Any, busy: Any) -> Any:
        sizes.append(sum(x.size * x.dtype.itemsize for x in store))
        jax.debug.callback(rounds.append, busy)
        return advance(search, target, lanes, store, busy)

    network = wpcn.scenarios.paper(draws, users, si=wpcn.scenarios.paper_si(-60))
    with (
        mock.patch.object(branch_and_bound.Search, "_advance", counting),
        mock.patch.object(plain, "layout_for", return_value=layout.ACCELERATOR),
    ):
        wpcn.solve(network).check()
    jax.effects_barrier()
    return np.array(rounds), max(sizes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, nargs="+", default=[1000, 10_000, 100_000])
    parser.add_argument("--users", type=int, default=10)
    args = parser.parse_args()
    wpcn.configure(float64=True, cache=False)
    header("draws", "lanes", "rounds", "lanes occupied", "node store, MB")
    for draws in args.draws:
        plain._account.cache_clear()  # A program that is kept would count for the last size.
        busy, size = count(draws, args.users)
        row(
            f"{draws:,}", f"{busy.shape[1]:,}", len(busy), f"{busy.mean():.0%}", f"{size / 1e6:.0f}"
        )


if __name__ == "__main__":
    main()
