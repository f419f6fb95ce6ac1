"""Time models written for ``maximize``, beside CVXPY and beside cvxpylayers with Moreau.

    python benchmarks/models.py [warm] [large] [processes] [arrays] [queues] [interference] [flight]

CVXPY is timed on ten users' full duplex, which makes it a unit of time. Only in ``arrays`` does it
solve the model in question. In ``flight`` the rival is SciPy's SLSQP, which takes minutes.
"""

import functools
import inspect
import os
import resource
import sys
import time
from pathlib import Path
from typing import Any
from unittest import mock

import first_answer
import jobs
import numpy as np
import peers
from tables import against, figure, header, row
from timing import SEED, SETTLING, Timing, isolated, time_whole, together

import wpcn_jax as wpcn

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "support"))

PEER_DRAWS = 1800
ARRAY_DRAWS, ARRAY_PEER_DRAWS = 2000, 360
FRAMES, ENUMERATED_FRAMES = 1000, 2
SEARCHED_DRAWS, FLIGHTS = 1000, 5
SLSQP_VIOLATION = 1e-5
"""Of a limit's size. A point that misses one by more has no value to compare."""


def full_duplex(m: Any, n: Any) -> Any:
    import jax.numpy as jnp

    tau, energy = m.variable("tau", n.num_users + 1), m.variable("energy", n.num_users + 1)
    m.require("block", tau.sum(), at_most=1)
    m.require("p_avg", energy.sum(), at_most=n.p_avg)
    m.require("p_peak", energy, at_most=n.p_peak * tau)
    sent = n.efficiency * n.downlink * (energy.sum() - energy[1:])
    return n.weights @ (tau[1:] * jnp.log2(1 + n.uplink * sent / (n.snr_gap * n.noise * tau[1:])))


def with_interference(m: Any, n: Any) -> Any:
    import zoo

    return zoo.with_interference(m, n)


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
    return time_whole(
        lambda: np.asarray(slope(network.uplink) * network.uplink), draws, 0.2, SETTLING
    )


def _span(timing: Timing) -> str:
    return f"{figure(timing.median)} ({figure(timing.micros.min())}–{figure(timing.micros.max())})"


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
        speed = against(ratio, target) if target else f"{figure(ratio)}×"
        row(name, _span(timing), speed)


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


def _certified(model: Any, data: Any, draws: int) -> Timing:
    """A plain call. The answer is the value of each draw that is optimal."""

    def run() -> np.ndarray:
        best = wpcn.maximize(model, data)
        return np.where(best.ok, best.value, np.nan)

    return time_whole(run, draws, 0.2, SETTLING)


def _array_network(draws: int, users: int) -> Any:
    wpcn.configure(float64=True, cache=False)
    return wpcn.scenarios.linear_array(draws, users, 4, seed=SEED, rician_k=3.0)


def _array_rows(users: int) -> np.ndarray:
    """As the peer takes them."""
    n = _array_network(ARRAY_PEER_DRAWS, users)
    rectifier = inspect.signature(wpcn.recipes.real_arrays).parameters["harvester"].default
    load = n.downlink * n.p_avg[:, None] / rectifier.half_point
    snr = n.efficiency * rectifier.saturation * load * n.uplink / (n.snr_gap * n.noise)[:, None]
    return np.dstack([snr, load, n.antennas])


def _arrays_solved(users: int, cores: str | None = None) -> Timing:
    wpcn.configure(cores=cores)
    return _certified(wpcn.recipes.real_arrays, _array_network(ARRAY_DRAWS, users), ARRAY_DRAWS)


def arrays(_: int) -> None:
    columns = "µs per draw (range)", "CVXPY, µs", "speed-up", f"optimal of {ARRAY_DRAWS:,}"
    header("users of 4 real antennas", *columns, "median difference", "largest", "on all cores")
    for users in (4, 10):
        work = {
            "ours": functools.partial(_arrays_solved, users),
            "spread": functools.partial(_arrays_solved, users, "all"),
            "peer": functools.partial(peers.real_arrays_loop, isolated(_array_rows, users)),
        }
        ours, spread, peer = together(work).values()
        apart = abs(peer.answer / ours.answer[:ARRAY_PEER_DRAWS] - 1)
        assert np.nanmedian(apart) < 1e-5, "CVXPY disagrees"
        speed, optimal = against(peer.median / ours.median, 20), np.isfinite(ours.answer).sum()
        differences = (f"{f(apart):.0e}" for f in (np.nanmedian, np.nanmax))
        on_all = f"{figure(spread.median)} µs, {figure(peer.median / spread.median)}×"
        row(users, _span(ours), _span(peer), speed, f"{optimal:,}", *differences, on_all)


def _frames() -> Any:
    wpcn.configure(float64=True, cache=False)
    import twins_choices

    return twins_choices.queued_draws(FRAMES, 10, SEED)


def _frames_solved() -> Timing:
    data = _frames()
    import twins_choices

    return _certified(twins_choices.with_queues, data, FRAMES)


def _frames_enumerated() -> tuple[list[float], float]:
    """The first frames' optima, and the microseconds for each."""
    data = _frames()
    import jax
    import twins_choices

    frames = [jax.device_get({k: x[i] for k, x in data.items()}) for i in range(ENUMERATED_FRAMES)]
    began = time.perf_counter()
    values = [twins_choices.queued_offloading(**frame).value for frame in frames]
    return values, 1e6 * (time.perf_counter() - began) / len(frames)


def queues(_: int) -> None:
    unit = functools.partial(peers.cvxpy_loop, isolated(jobs.snr, PEER_DRAWS), "fd")
    ours, peer = together({"ours": _frames_solved, "peer": unit}).values()
    optima, micros = isolated(_frames_enumerated)
    np.testing.assert_allclose(ours.answer[:ENUMERATED_FRAMES], optima, 1e-5, equal_nan=False)
    header("ten users", "µs per draw (range)", "times CVXPY", f"optimal of {FRAMES:,}")
    row("CVXPY, full duplex", _span(peer), "1×", "")
    speed, optimal = against(peer.median / ours.median, 1 / 5), np.isfinite(ours.answer).sum()
    row("a frame of LyDROO", _span(ours), speed, f"{optimal:,}")
    row("its 1,024 choices in CVXPY", figure(micros), f"{figure(peer.median / micros)}×", "")


def interference(_: int) -> None:
    columns = "converged", "mean loss", "largest", "ms per draw", "first call, s"
    header("5 users, loopback", *columns)
    for cells in isolated(_searched):
        row(*cells)


def _searched() -> list[list[str]]:
    """The paper's problem as a model, against its certified optimum."""
    wpcn.configure(float64=True, cache=False)
    from wpcn_jax._runtime.choice import pinned

    def timed(network: Any) -> tuple[Any, float]:
        began = time.perf_counter()
        return wpcn.maximize(with_interference, network), time.perf_counter() - began

    rows = []
    for loopback in (-70, -60, -50, -40):
        si = wpcn.scenarios.paper_si(loopback)
        network = wpcn.scenarios.paper(SEARCHED_DRAWS, 5, seed=SEED, si=si)
        first = "" if rows else f"{timed(network[:16])[1]:.1f}"
        with pinned(optimised=True):
            timed(network[:16])
            found, seconds = timed(network)
        loss = np.asarray(1 - found.value / wpcn.solve(network, "fd").check().value)
        assert not found.ok.any(), "a draw that is not convex is called optimal"
        shares = np.mean(found.status == wpcn.Status.LOCAL), loss.mean(), loss.max()
        millis = figure(1e3 * seconds / SEARCHED_DRAWS)
        rows.append([f"{loopback} dB", *(f"{x:.3%}" for x in shares), millis, first])
    return rows


def _flights() -> list[tuple[Any, dict[str, np.ndarray]]]:
    """Single draws of 4 users, each with the usual start over 40 points."""
    network = jobs.network_of(FLIGHTS, users=4)
    import jax
    import twins_local

    draws = [jax.device_get(network[index]) for index in range(FLIGHTS)]
    return [(draw, twins_local.circular_flight(draw)) for draw in draws]


def _flown() -> tuple[float, list[tuple[float, float]]]:
    """The first call's seconds, and then each draw's value and seconds on optimised code."""
    flights = _flights()
    from wpcn_jax._runtime.choice import pinned

    def fly(draw: Any, start: Any) -> tuple[float, float]:
        began = time.perf_counter()
        best = wpcn.maximize(wpcn.recipes.flying_access_point, draw, init=start, starts=1)
        return float(best.check(local=True).value), time.perf_counter() - began

    first = fly(*flights[0])[1]
    with pinned(optimised=True):
        return first, [fly(*x) for x in (flights[0], *flights)][1:]


def _flown_by_slsqp() -> list[Any]:
    flights = _flights()
    import twins_local

    return [tuple(twins_local.flying_access_point(*flight)) for flight in flights]


def flight(_: int) -> None:
    first, ours = isolated(_flown)
    with mock.patch.dict(os.environ, OPENBLAS_NUM_THREADS="1"):  # As for ``peers.slsqp``.
        theirs = isolated(_flown_by_slsqp)
    columns = "SLSQP's", "its violation", "it converged", "ratio of values"
    header("flight", "value", *columns, "warm, s", "SLSQP, s", "speed-up")
    for index, ((value, seconds), rival) in enumerate(zip(ours, theirs, strict=True)):
        reached, violation, spent, _point, converged = rival
        values = f"{value:.6g}", f"{reached:.6g}", f"{violation:.0e}", "yes" if converged else "no"
        ratio = f"{value / reached:.5f}{'' if value >= (1 - 1e-5) * reached else ' (misses 1)'}"
        speed = against(spent / seconds, 1)
        if not violation < SLSQP_VIOLATION:
            ratio = speed = "SLSQP failed"
        row(index, *values, ratio, figure(seconds), figure(spent), speed)
    print(f"\nThe first call takes {first:.1f} s. SLSQP's times leave out compiling its slopes.")


if __name__ == "__main__":
    first_answer.run_parts(__doc__, warm, large, processes, arrays, queues, interference, flight)
