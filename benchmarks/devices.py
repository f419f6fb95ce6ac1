"""Time the certified optima of real devices beside CVXPY.

    python benchmarks/devices.py [warm] [processes] [certified] [--repeats 7]

CVXPY cannot solve these problems with a curved harvester or with self-interference, so it is timed
on the paper's convex ones for ten users: half duplex, and full duplex without self-interference.
"""

import functools
import itertools
from typing import Any

import first_answer
import jobs
import numpy as np
import peers
from device_draws import draws
from tables import against, figure, header, row
from timing import SEED, SETTLING, Timing, isolated, time_whole, together

import wpcn_jax as wpcn

DRAWS = 2000
WORK = {
    "half duplex, logistic, all four": ("hd", "logistic", True, 50),
    "split, linear, all four": ("split", "linear", True, 15),
    "full duplex with SI, logistic": ("fd", "logistic", False, 4),
    "the same, with all four": ("fd", "logistic", True, None),
}
"""The protocol, the harvester, whether the other four fields are set, and the target."""
PROCESS = """
import sys
sys.path.append({folder!r})
import wpcn_jax as wpcn
wpcn.configure(float64=True)
from device_draws import draws
print(wpcn.solve(draws(30, "logistic", True, {seed}), {protocol!r}).check().value.mean())
"""
CHECKED = 256


def solving(protocol: str, harvester: str, extras: bool) -> Timing:
    """A plain call. The answer is which draws are optimal."""
    wpcn.configure(float64=True, cache=False)
    network = draws(DRAWS, harvester, extras, SEED)
    return time_whole(lambda: np.asarray(wpcn.solve(network, protocol).ok), DRAWS, 0.2, SETTLING)


def warm(_: int) -> None:
    snr = isolated(jobs.snr, 1800)
    work: dict[str, Any] = {x: functools.partial(peers.cvxpy_loop, snr, x) for x in ("hd", "fd")}
    work |= {name: functools.partial(solving, *case[:3]) for name, case in WORK.items()}
    timings = together(work)
    header("work", "µs per draw (range)", "CVXPY, µs", "speed-up", "optimal")
    for name, (protocol, *_, target) in WORK.items():
        timing, peer = timings[name], timings["hd" if protocol == "hd" else "fd"].median
        span = f"{figure(timing.micros.min())}–{figure(timing.micros.max())}"
        ratio = peer / timing.median
        speed = against(ratio, target) if target else f"{figure(ratio)}×"
        row(name, f"{figure(timing.median)} ({span})", figure(peer), speed, timing.answer.sum())


def processes(repeats: int) -> None:
    scripts = {
        name: (protocol, PROCESS.format(folder=first_answer.FOLDER, seed=SEED, protocol=protocol))
        for name, protocol in (("half duplex", "hd"), ("full duplex with SI", "fd"))
    }
    first_answer.beside_peer(scripts, 4, repeats)


def _open_draws(harvester: str, objective: str, dtype: str) -> tuple[int, int, int]:
    wpcn.configure(float64=True, cache=False)
    network = draws(CHECKED, harvester, True, SEED).astype(dtype)
    found = [wpcn.solve(network, x, objective=objective) for x in ("hd", "split", "fd")]
    open_draws = sum(int((~np.asarray(x.ok)).sum()) for x in found)
    nodes = np.asarray(found[-1].nodes)
    return open_draws, int(np.median(nodes)), int(nodes.max())


def certified(_: int) -> None:
    header("harvester", "objective", "dtype", f"GAP of {3 * CHECKED}", "nodes", "most")
    curves, objectives = ("linear", "logistic", "rational", "table"), ("wsr", "max-min")
    for case in itertools.product(curves, objectives, ("float64", "float32")):
        row(*case, *isolated(_open_draws, *case))


if __name__ == "__main__":
    first_answer.run_parts(__doc__, warm, processes, certified)
