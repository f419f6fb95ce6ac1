"""This library's side of the benchmark. Each job runs in a fresh process."""

import collections
import math
import resource
import sys
import time
from typing import Any
from unittest import mock

import numpy as np
from peers import allocation_loss
from timing import SEED, SETTLING, Timing, time_pieces, time_whole

import wpcn_jax as wpcn
from wpcn_jax._core.configure import available_cores


def network_of(
    draws: int, dtype: str = "float64", loopback_db: float = -np.inf, cores: Any = None, **more: Any
) -> Any:
    wpcn.configure(cores=cores, float64=dtype == "float64", cache=False)
    import jax

    with jax.enable_x64(True):
        si = wpcn.scenarios.paper_si(loopback_db)
        network = wpcn.scenarios.paper(draws, seed=SEED, si=si, **more)
        return jax.block_until_ready(network.astype(dtype))


def _time_solver(solver: Any, network: Any, exact: bool = True) -> Timing:
    import jax

    draws = len(network.noise)
    timing = time_whole(lambda: jax.block_until_ready(solver(network)).value, draws, 0.2, SETTLING)
    if exact:
        solver(network).check()
    return timing


def describe() -> str:
    """The versions and devices in use."""
    import jax

    return f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {available_cores()} cores"


def snr(draws: int) -> np.ndarray:
    """The draws as the peers take them."""
    n = network_of(draws)
    scale = n.p_avg / (n.noise * n.snr_gap)
    return np.asarray(n.downlink * n.uplink * n.efficiency * scale[:, None])


def optimize(draws: int, protocol: str, method: str, **setting: Any) -> Timing:
    """A gradient solver at its defaults, which includes the exact solver's bound."""
    network = network_of(draws, **setting)
    return _time_solver(lambda n: wpcn.optimize(n, protocol, method=method), network, exact=False)


def solve(draws: int, protocol: str, objective: str = "wsr", **setting: Any) -> Timing:
    """A plain call."""
    network = network_of(draws, **setting)
    return _time_solver(lambda n: wpcn.solve(n, protocol, objective=objective), network)


def vmapped(draws: int, protocol: str, **setting: Any) -> Timing:
    """The same draws through ``jax.vmap``, with no ``jit`` around it."""
    import jax

    return _time_solver(jax.vmap(lambda n: wpcn.solve(n, protocol)), network_of(draws, **setting))


def one_at_a_time(draws: int) -> Timing:
    """A call per draw, with its value read back."""
    import jax

    network = jax.device_get(network_of(draws))
    singles = np.empty(draws, object)
    for index in range(draws):
        singles[index] = jax.device_put(network[index])

    def run(some: np.ndarray) -> list[float]:
        return [float(wpcn.solve(one).value) for one in some]

    return time_pieces(run, singles, settling=SETTLING)


def gradient(
    draws: int, protocol: str = "fd", of_value: bool = False, inline: bool = False, **setting: Any
) -> Timing:
    """The solve and a gradient in the log gains, through the allocation or of the value."""
    import jax

    network = network_of(draws, **setting)
    wpcn.configure(inline=inline)
    # Under jit, solve follows the placement of its inputs.
    devices = jax.devices()[: math.gcd(draws, jax.device_count())]
    if len(devices) > 1:
        mesh = jax.sharding.Mesh(devices, "draws")
        network = jax.device_put(network, jax.NamedSharding(mesh, jax.P("draws")))

    @jax.jit
    def run(network: wpcn.Network) -> jax.Array:
        def loss(gains: jax.Array) -> jax.Array:
            best = wpcn.solve(network.replace(downlink=gains), protocol)
            if of_value:
                return best.value.sum()
            return allocation_loss(best.tau, best.energy / network.p_avg[:, None])

        return jax.grad(loss)(network.downlink) * network.downlink

    return time_whole(lambda: run(network).block_until_ready(), draws, 0.2, SETTLING)


def baseline(draws: int, name: str, **setting: Any) -> Timing:
    """One of the paper's algorithms, batched and compiled."""
    return _time_solver(getattr(wpcn.baselines, name), network_of(draws, **setting), exact=False)


def with_hard_draw(draws: int) -> tuple[Timing, Timing, int]:
    """Finite SI without and with one draw of nearly identical users, and that draw's nodes."""
    plain = network_of(draws, loopback_db=-60)
    gains = 2e-5 * (1 + 1e-3 * np.arange(plain.num_users))
    hard = plain.replace(
        downlink=plain.downlink.at[0].set(gains), uplink=plain.uplink.at[0].set(gains)
    )
    timings = _time_solver(wpcn.solve, plain), _time_solver(wpcn.solve, hard)
    return *timings, int(wpcn.solve(hard).nodes[0])


def large(draws: int, protocol: str, **setting: Any) -> tuple[float, float]:
    """One warm call's microseconds per draw, and the process's peak memory in GB, data included."""
    network = network_of(draws, **setting)
    wpcn.solve(network[: draws // 10], protocol)  # Enough to be compiled for large calls.
    began = time.perf_counter()
    wpcn.solve(network, protocol).check()
    seconds = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1e6 * seconds / draws, peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def _seconds_each(name: str, dtype: Any) -> float:
    """The time of one evaluation, in a compiled loop over numbers that stay in the cache."""
    import jax

    function, rounds = getattr(jax.numpy, name), 2000
    sign = -1 if name in ("exp", "expm1") else 1
    x = jax.numpy.linspace(0.5, 3, 480, dtype=dtype)

    @jax.jit
    def run(x: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, rounds, lambda _, y: function(sign * (y + 2)), x)

    return time_whole(lambda: run(x).block_until_ready(), rounds * x.size, 0.02).median / 1e6


def floor(protocol: str, draws: int = 12, **setting: Any) -> tuple[float, float]:
    """The exponentials and logarithms that a draw needs, and the microseconds they alone take.

    They are counted by running draws singly and uncompiled, so no draw waits for another.
    """
    import jax

    network, counts = network_of(draws, **setting), collections.Counter()

    def counting(name: str) -> Any:
        function = getattr(jax.numpy, name)

        def call(x: jax.Array) -> jax.Array:
            counts[name, x.dtype] += 0 if isinstance(x, jax.core.Tracer) else x.size / draws
            return function(x)

        return call

    counters = {name: counting(name) for name in ("exp", "expm1", "log", "log1p")}
    with jax.disable_jit(), mock.patch.multiple(jax.numpy, **counters):
        for index in range(draws):
            wpcn.solve(network[index], protocol)
    return counts.total(), 1e6 * sum(n * _seconds_each(*kind) for kind, n in counts.items())
