"""Time certified offloading beside CVXPY and beside coordinate descent.

    python benchmarks/offloading.py [warm] [processes] [--repeats 7]

CVXPY cannot solve the binary problem, so it is timed on ten users' half duplex, its fastest here.
"""

import functools
from typing import Any

import first_answer
import jobs
import numpy as np
import peers
from tables import against, figure, header, row
from timing import SEED, SETTLING, Timing, isolated, time_pieces, time_whole, together

import wpcn_jax as wpcn

DRAWS, OVERHEAD = 10_000, 1.1
TARGETS = {10: 50, 30: 12}
LOOPED = {10: 180, 30: 27}
"""Draws for the descent that takes them one at a time."""
BATCHED = 1000
PROCESS = """
import wpcn_jax as wpcn
wpcn.configure(float64=True)
network = wpcn.scenarios.droo(30, {users}, seed={seed})
print(wpcn.offloading.solve(network, overhead=1.1).check().value.mean())
"""


def _network(draws: int, users: int) -> Any:
    wpcn.configure(float64=True, cache=False)
    return wpcn.scenarios.droo(draws, users, seed=SEED)


def _first_choice(draws: int, users: int) -> np.ndarray:
    return np.random.default_rng(SEED).random((draws, users)) < 0.5


def certified(users: int, fixed: bool = False, **options: Any) -> Timing:
    """A plain call."""
    network, choice = _network(DRAWS, users), _first_choice(DRAWS, users) if fixed else None

    def run() -> Any:
        return wpcn.offloading.solve(network, overhead=OVERHEAD, offload=choice, **options).check()

    return time_whole(lambda: run().value, DRAWS, 0.2, SETTLING)


def _descend(values: Any, choice: np.ndarray) -> np.ndarray:
    """From each row of ``choice``, make the best single change until none helps."""
    users, rows = choice.shape[1], np.arange(len(choice))
    choice, best = choice.copy(), np.array(values(rows, choice[None])[0])
    while len(rows):
        found = values(rows, choice[rows] ^ np.eye(users, dtype=bool)[:, None])
        better = found.max(0) > best[rows]
        rows, user = rows[better], found.argmax(0)[better]
        best[rows] = found.max(0)[better]
        choice[rows, user] ^= True
    return best


def batched_descent(users: int) -> Timing:
    """Coordinate descent on this library's solver for a fixed choice, on all draws at once."""
    network = _network(BATCHED, users)

    def values(rows: np.ndarray, choices: np.ndarray) -> np.ndarray:
        found = wpcn.offloading.solve(network[rows], overhead=OVERHEAD, offload=choices)
        return np.asarray(found.value)

    return time_whole(lambda: _descend(values, _first_choice(BATCHED, users)), BATCHED, 0, SETTLING)


def looped_descent(users: int) -> Timing:
    """Coordinate descent as it is usually run: a draw at a time, with a scalar root per choice."""
    from scipy.optimize import brentq
    from scipy.special import lambertw

    network = _network(LOOPED[users], users)
    gains, weights = np.asarray(network.downlink), np.asarray(network.weights[0])
    harvest, per_nat = 0.7 * 3 * gains, 2e6 / OVERHEAD / np.log(2)
    snr, local = harvest * gains / 1e-10, weights * np.cbrt(harvest / 1e-26) / 100 / per_nat
    first = _first_choice(len(gains), users)

    def value(draw: int, offload: np.ndarray) -> float:
        w, g, computed = weights[offload], snr[draw, offload], local[draw, ~offload].sum()

        def at(price: float) -> tuple[float, float]:
            t = -lambertw(-np.exp(-1 - price / w)).real
            time = g * t / (1 - t)
            a = 1 / (1 + time.sum())
            slope = computed / 3 * a ** (-2 / 3) + (w * g * t).sum() - price
            return slope, computed * a ** (1 / 3) - a * (w * time * np.log(t)).sum()

        return per_nat * at(brentq(lambda price: at(price)[0], 1e-6, 50, xtol=1e-8))[1]

    def one(draw: int) -> float:
        def values(_: Any, choices: np.ndarray) -> np.ndarray:
            return np.array([[value(draw, choice[0])] for choice in choices])

        return _descend(values, first[draw, None])[0]

    return time_pieces(lambda rows: [one(draw) for draw in rows], np.arange(len(gains)))


def warm(_: int) -> None:
    snr = isolated(jobs.snr, 1800)
    header("users", "solver", "µs per draw (range)", "times CVXPY", "short of the optimum", "worst")
    for users, target in TARGETS.items():
        work = {
            "CVXPY": functools.partial(peers.cvxpy_loop, snr, "hd"),
            "binary, certified": functools.partial(certified, users),
            "the same, capped at 8 MHz": functools.partial(certified, users, max_frequency=8e6),
            "a fixed choice": functools.partial(certified, users, fixed=True),
            "partial": functools.partial(certified, users, partial=True),
            "coordinate descent, SciPy": functools.partial(looped_descent, users),
            "coordinate descent, batched": functools.partial(batched_descent, users),
        }
        timings = together(work)
        optimum = timings["binary, certified"].answer
        for name, timing in timings.items():
            ratio, losses = timings["CVXPY"].median / timing.median, ["", ""]
            if "descent" in name:
                loss = 1 - timing.answer / optimum[: len(timing.answer)]
                assert loss.min() > -1e-6, "a descent beat a certified optimum"
                losses = [f"{(loss > 1e-6).sum()} of {len(loss):,}", f"{max(loss.max(), 0):.1e}"]
            span = f"{figure(timing.micros.min())}–{figure(timing.micros.max())}"
            speed = against(ratio, target) if "certified" in name else f"{figure(ratio)}×"
            row(users, name, f"{figure(timing.median)} ({span})", speed, *losses)


def processes(repeats: int) -> None:
    scripts = {f"{k} users": ("hd", PROCESS.format(users=k, seed=SEED)) for k in TARGETS}
    first_answer.beside_peer(scripts, 2, repeats)


if __name__ == "__main__":
    first_answer.run_parts(__doc__, warm, processes)
