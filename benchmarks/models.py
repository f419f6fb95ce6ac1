"""Time models written for ``maximize``, beside CVXPY and beside cvxpylayers with Moreau.

    python benchmarks/models.py [warm] [large] [processes] [--repeats 7]

CVXPY is timed on ten users' full duplex throughout, which makes it a unit of time.
"""

import functools
import inspect
import resource
import time
from typing import Any

import first_answer
import jobs
import numpy as np
import peers
from tables import against, figure, header, row
from timing import SEED, SETTLING, Timing, isolated, time_whole, together

import wpcn_jax as wpcn

PEER_DRAWS = 1800


def full_duplex(m: Any, n: Any) -> Any:
    import jax.numpy as jnp

    tau, energy = m.variable("tau", n.num_users + 1), m.variable("energy", n.num_users + 1)
    m.require("block", tau.sum(), at_most=1)
    m.require("p_avg", energy.sum(), at_most=n.p_avg)
    m.require("p_peak", energy, at_most=n.p_peak * tau)
    sent = n.efficiency * n.downlink * (energy.sum() - energy[1:])
    return n.weights @ (tau[1:] * jnp.log2(1 + n.uplink * sent / (n.snr_gap * n.noise * tau[1:])))


PROCESS = f"""
from typing import Any
import wpcn_jax as wpcn
wpcn.configure(float64=True)
{inspect.getsource(full_duplex)}
print(wpcn.maximize(full_duplex, wpcn.scenarios.paper(1000, seed={SEED})).check().value.mean())
"""


def solved(name: str, users: int, draws: int) -> Timing:
    """A plain call, of a recipe or else of the paper's full duplex."""
    network = jobs.network_of(draws, users=users)
    model = getattr(wpcn.recipes, name, full_duplex)
    return time_whole(lambda: wpcn.maximize(model, network).check().value, draws, 0.2, SETTLING)


def differentiated(draws: int) -> Timing:
    """The gradient that Moreau is timed on: of a loss on the allocation, in the log SNRs."""
    network = jobs.network_of(draws)
    import jax

    def loss(uplink: Any) -> Any:
        best = wpcn.maximize(full_duplex, network.replace(uplink=uplink))
        return peers.allocation_loss(best["tau"], best["energy"] / network.p_avg[:, None])

    slope = jax.jit(jax.grad(loss))
    return time_whole(lambda: np.asarray(slope(network.uplink) * network.uplink), draws)


def warm(_: int) -> None:
    snr = isolated(jobs.snr, PEER_DRAWS)
    work = {
        "CVXPY, full duplex": (functools.partial(peers.cvxpy_loop, snr, "fd"), None),
        "full duplex, K = 10": (functools.partial(solved, "", 10, 10_000), 15),
        "the same by Moreau": (functools.partial(peers.moreau, snr, False), None),
        "with a gradient": (functools.partial(differentiated, 10_000), None),
        "that by Moreau": (functools.partial(peers.moreau, snr, True), None),
        "NOMA, K = 10": (functools.partial(solved, "noma", 10, 10_000), 40),
        "batteries, 3 users, 6 blocks": (functools.partial(solved, "batteries", 3, 1000), 1.5),
    }
    timings = together({name: job for name, (job, _) in work.items()})
    peer, ours = timings["CVXPY, full duplex"], timings["full duplex, K = 10"]
    known = np.isfinite(peer.answer)
    np.testing.assert_allclose(ours.answer[:PEER_DRAWS][known], peer.answer[known], 1e-5)
    header("model", "µs per draw (range)", "times CVXPY")
    for name, timing in timings.items():
        ratio, target = peer.median / timing.median, work[name][1]
        span = f"{figure(timing.micros.min())}–{figure(timing.micros.max())}"
        speed = against(ratio, target) if target else f"{figure(ratio)}×"
        row(name, f"{figure(timing.median)} ({span})", speed)


def _one_large_draw() -> tuple[list[float], float]:
    network, seconds = jobs.network_of(4, users=5), []
    fading = np.random.default_rng(SEED).exponential(size=(100, 5))
    for draw in range(4):
        began = time.perf_counter()
        wpcn.maximize(
            functools.partial(wpcn.recipes.batteries, fading=fading), network[draw]
        ).check()
        seconds.append(time.perf_counter() - began)
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def large(_: int) -> None:
    (first, *later), megabytes = isolated(_one_large_draw)
    print(
        f"\nOne draw of batteries for 5 users over 100 blocks takes {first:.1f} s at first, "
        f"and then at most {max(later):.1f} s, in {megabytes:,.0f} MB."
    )


def processes(repeats: int) -> None:
    first_answer.beside_peer({"full duplex as a model": ("fd", PROCESS)}, 1.5, repeats, 0.7)


if __name__ == "__main__":
    first_answer.run_parts(__doc__, warm, large, processes)
