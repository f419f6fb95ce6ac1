"""A call of every model, with the draws that the other benchmarks give it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import device_draws
from models import full_duplex, with_interference
from peers import allocation_loss

import wpcn_jax as wpcn


class Workload(NamedTuple):
    """``call(draw(draws, seed))`` is a result, or else a gradient.

    Attributes:
        large: a batch that fills a GPU.
        agreement: the relative difference that two devices' answers may have.
    """

    draw: Callable[[int, int], Any]
    call: Callable[[Any], Any]
    large: int = 65_536
    agreement: float = 2e-6


def _paper(draws: int, seed: int, loopback_db: float = float("-inf"), users: int = 10) -> Any:
    return wpcn.scenarios.paper(draws, users, seed=seed, si=wpcn.scenarios.paper_si(loopback_db))


def _with_si(draws: int, seed: int) -> Any:
    return _paper(draws, seed, -60)


def _devices(draws: int, seed: int) -> Any:
    return device_draws.draws(draws, "logistic", True, seed)


def _array(draws: int, seed: int) -> Any:
    return wpcn.scenarios.linear_array(draws, 10, 8, seed=seed, rician_k=3.0)


def _droo(draws: int, seed: int) -> Any:
    return wpcn.scenarios.droo(draws, 10, seed=seed)


def _solve(protocol: str, objective: str = "wsr") -> Callable[[Any], Any]:
    return lambda network: wpcn.solve(network, protocol, objective=objective)


@functools.cache
def _compiled_gradient() -> Callable[[Any], Any]:
    import jax

    def loss(downlink: Any, network: Any) -> Any:
        best = wpcn.solve(network.replace(downlink=downlink), "fd")
        return allocation_loss(best.tau, best.energy / network.p_avg[:, None])

    return jax.jit(lambda network: jax.grad(loss)(network.downlink, network) * network.downlink)


WORKLOADS = {
    "half duplex": Workload(_paper, _solve("hd"), 10**6),
    "full duplex": Workload(_paper, _solve("fd"), 10**6),
    "full duplex, with a gradient": Workload(_paper, lambda x: _compiled_gradient()(x), 10**6),
    "full duplex, max-min": Workload(_paper, _solve("fd", "max-min"), 262_144),
    "full duplex with SI": Workload(_with_si, _solve("fd"), 262_144),
    "binary offloading": Workload(_droo, lambda x: wpcn.offloading.solve(x, overhead=1.1), 262_144),
    "full duplex as a model": Workload(_paper, lambda x: wpcn.maximize(full_duplex, x)),
    "`batteries`, 3 users": Workload(
        functools.partial(_paper, users=3),
        lambda x: wpcn.maximize(wpcn.recipes.batteries, x),
        16_384,
    ),
    "`real_arrays`, 4 users": Workload(
        lambda draws, seed: wpcn.scenarios.linear_array(draws, 4, 4, seed=seed, rician_k=3.0),
        lambda x: wpcn.maximize(wpcn.recipes.real_arrays, x),
        16_384,
    ),
    "`queued_offloading`": Workload(
        _droo, lambda x: wpcn.maximize(wpcn.recipes.queued_offloading, x), 4096
    ),
    "SI as a model, 5 users": Workload(
        functools.partial(_paper, loopback_db=-60, users=5),
        lambda x: wpcn.maximize(with_interference, x),
        4096,
    ),
    "`optimize`, half duplex": Workload(_paper, lambda x: wpcn.optimize(x, "hd"), agreement=1e-4),
    "real devices, half duplex": Workload(_devices, _solve("hd")),
    "real devices, full duplex with SI": Workload(_devices, _solve("fd"), 16_384),
    "antennas, half duplex": Workload(_array, _solve("hd")),
    "antennas, half duplex, max-min": Workload(_array, _solve("hd", "max-min"), 16_384),
    "antennas, full duplex": Workload(_array, _solve("fd"), 4096),
}
