"""Time the certified optima with antennas beside CVXPY's semidefinite programs.

    python benchmarks/antennas.py [half] [full] [processes] [certified] [--repeats 7]

There are ten users and eight antennas. CVXPY cannot solve the problem with self-interference, so
there it is timed on the one without.
"""

import functools
import itertools
from typing import Any

import first_answer
import numpy as np
import peers
from tables import against, figure, header, row
from timing import SEED, SETTLING, Timing, isolated, time_whole, together

import wpcn_jax as wpcn

SI = 1e-12
"""At the peak, twice the noise."""
PROCESS = """
import wpcn_jax as wpcn
wpcn.configure(float64=True)
network = wpcn.scenarios.linear_array(30, 10, 8, seed={seed}, rician_k=3.0, si={si})
print(wpcn.solve(network, {protocol!r}, objective={objective!r}).check().value.mean())
"""
CHECKED = 256


def draws(count: int, si: float = 0.0, **settings: Any) -> wpcn.Network:
    wpcn.configure(float64=True, cache=False)
    return wpcn.scenarios.linear_array(
        count, 10, 8, seed=SEED, si=si, **{"rician_k": 3.0} | settings
    )


def channels(count: int) -> np.ndarray:
    """As the peers take them."""
    n = draws(count)
    snr = n.efficiency * n.downlink * n.uplink * (n.p_avg / n.noise / n.snr_gap)[:, None]
    return np.asarray(n.antennas) * np.sqrt(snr)[..., None]


def solving(count: int, protocol: str, objective: str, si: float, unequal: bool) -> Timing:
    """A plain call. The answer is the value of each draw that is optimal."""
    network = draws(count, si)
    if unequal:
        network = network.replace(weights=np.random.default_rng(SEED).uniform(0.5, 2, (count, 10)))

    def run() -> np.ndarray:
        best = wpcn.solve(network, protocol, objective=objective)
        return np.where(best.ok, best.value, np.nan)

    return time_whole(run, count, 0.2, SETTLING)


def _warm(protocol: str, count: int, shown: int, cases: dict[str, tuple[Any, ...]]) -> None:
    given = isolated(channels, shown)
    work: dict[Any, Any] = {
        key: functools.partial(peers.semidefinite_loop, given, protocol, *key)
        for key in itertools.product(("wsr", "max-min"), (False, True))
    }
    work |= {name: functools.partial(solving, count, protocol, *x[:3]) for name, x in cases.items()}
    timings = together(work)
    columns = "CVXPY, µs", "speed-up", "rebuilt, µs", "speed-up", "optimal", "difference"
    header(protocol, "µs per draw (range)", *columns)
    for name, (objective, si, unequal, target) in cases.items():
        ours, cells = timings[name], []
        for peer in (timings[objective, rebuilt].median for rebuilt in (False, True)):
            ratio = peer / ours.median
            cells += [figure(peer), against(ratio, target) if target else f"{figure(ratio)}×"]
        apart = abs(timings[objective, False].answer / ours.answer[:shown] - 1)
        span = f"{figure(ours.median)} ({figure(ours.micros.min())}–{figure(ours.micros.max())})"
        difference = "" if si or unequal else f"{np.nanmedian(apart):.0e}"
        row(name, span, *cells, np.isfinite(ours.answer).sum(), difference)


def half(_: int) -> None:
    cases = {
        "weighted sum": ("wsr", 0.0, False, 500),
        "the same, with unequal weights": ("wsr", 0.0, True, 500),
        "max-min": ("max-min", 0.0, False, 30),
    }
    _warm("hd", 2000, 180, cases)


def full(_: int) -> None:
    cases = {
        "weighted sum": ("wsr", 0.0, False, None),
        "max-min": ("max-min", 0.0, False, None),
        "weighted sum, with SI": ("wsr", SI, False, 40),
    }
    _warm("fd", 128, 18, cases)


def processes(repeats: int) -> None:
    cases = {
        "half duplex, weighted sum": ("hd", "wsr", 0),
        "half duplex, max-min": ("hd", "max-min", 0),
        "full duplex, max-min": ("fd", "max-min", 0),
        "the same, with SI": ("fd", "max-min", SI),
    }
    scripts = {
        name: (protocol, PROCESS.format(seed=SEED, protocol=protocol, objective=goal, si=si))
        for name, (protocol, goal, si) in cases.items()
    }
    first_answer.beside_peer(scripts, 3, repeats)


def _open_draws(protocol: str, objective: str, dtype: str) -> list[int]:
    rng = np.random.default_rng(SEED)
    angles = rng.uniform(-1, 1, (CHECKED, 10))
    angles[:, 1] = angles[:, 0] + 10 ** rng.uniform(-5, -2, CHECKED)
    networks = draws(CHECKED), draws(CHECKED, angles=angles, rician_k=1e6)
    found = (wpcn.solve(x.astype(dtype), protocol, objective=objective) for x in networks)
    return [int((~np.asarray(x.ok)).sum()) for x in found]


def certified(_: int) -> None:
    header("protocol", "objective", "dtype", f"GAP of {CHECKED}", "with two users in line")
    for case in itertools.product(("hd", "fd"), ("wsr", "max-min"), ("float64", "float32")):
        row(*case, *isolated(_open_draws, *case))


if __name__ == "__main__":
    first_answer.run_parts(__doc__, half, full, processes, certified)
