"""Compare the scratch memory that each model states for a draw with what XLA allots on an H100.

    python benchmarks/scratch.py [paper] [devices] [antennas] [offloading] [own] [kinds] [optimize]

It needs no GPU, and exits with 1 if a statement is too low. Every draw has a lane, as the draws of
a small block do, and a tree's store is kept small, since it has a budget of its own.
"""

import argparse
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import cuda_compiler
import device_draws
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import optax
from models import full_duplex, with_interference
from tables import header, row

import wpcn_jax as wpcn
from wpcn_jax._runtime import layout

DRAWS, SLOTS = 16_384, 2
Cases = Iterator[tuple[str, Any, Callable[[Any], Any]]]


def _solver(protocol: str, objective: str = "wsr") -> Callable[[Any], Any]:
    goal: Any = {"min_rates": 0.01} if objective == "min_rates" else {"objective": objective}
    return functools.partial(wpcn.solve, protocol=protocol, **goal)


def paper() -> Cases:
    kinds = ("hd", "wsr"), ("fd", "wsr"), ("fd", "min_rates")
    for kind, users in itertools.product(kinds, (1, 100)):
        yield f"{' '.join(kind)}, K = {users}", wpcn.scenarios.paper(1, users), _solver(*kind)


def devices() -> Cases:
    kinds = [("hd", "wsr"), *itertools.product(("split", "fd"), ("wsr", "min_rates"))]
    for kind, users in itertools.product(kinds, (2, 40)):
        network = device_draws.draws(1, "logistic", True, 0, users)
        yield f"{' '.join(kind)}, K = {users}", network, _solver(*kind)
    yield "hd, linear, K = 40", device_draws.draws(1, "linear", True, 0, 40), _solver("hd")
    for protocol, users, points in ("hd", 2, 1000), ("split", 10, 40), ("fd", 20, 200):
        watts = np.geomspace(1e-5, 1e-2, points)
        network = device_draws.draws(1, "linear", True, 0, users)
        network = network.replace(harvester=wpcn.harvesters.Table(watts, watts / 2))
        yield f"{protocol}, K = {users}, table of {points}", network, _solver(protocol)


def antennas() -> Cases:
    kinds = ("hd", "wsr"), ("fd", "min_rates")
    for kind, size in itertools.product(kinds, ((4, 32), (16, 16), (24, 4))):
        network = wpcn.scenarios.linear_array(1, *size)
        yield f"{' '.join(kind)}, K, M = {size}", network, _solver(*kind)


def offloading() -> Cases:
    kinds = {"binary": {}, "capped": {"max_frequency": 8e6}, "partial": {"partial": True}}
    for kind, users in itertools.product(kinds, (2, 200)):
        solve = functools.partial(wpcn.offloading.solve, **kinds[kind])
        yield f"{kind}, K = {users}", wpcn.scenarios.droo(1, users), solve


def own() -> Cases:
    recipes = wpcn.recipes
    models = full_duplex, recipes.noma, recipes.batteries, recipes.energy_efficiency
    for model, users in itertools.product(models, (2, 40)):
        solve = functools.partial(wpcn.maximize, model)
        yield f"{model.__name__}, K = {users}", wpcn.scenarios.paper(1, users), solve


def kinds() -> Cases:
    recipes, scenarios = wpcn.recipes, wpcn.scenarios
    models = {
        recipes.real_arrays: scenarios.linear_array(1, 10, 8),
        recipes.uncertain_channels: scenarios.linear_array(1, 3, 4),
        recipes.queued_offloading: scenarios.droo(1, 10),
        recipes.reflecting_surface: scenarios.paper(1, 4),
        with_interference: scenarios.paper(1, 20),
    }
    for model, network in models.items():
        yield model.__name__, network, functools.partial(wpcn.maximize, model)


def _pairwise(network: Any, tau: Any, energy: Any) -> Any:
    rates = wpcn.rates(network, tau, energy, "fd")
    return rates.sum() - jnp.linalg.norm(
        jnp.tanh(jnp.outer(rates, rates)) @ jnp.outer(tau[1:], rates)
    )


def optimize() -> Cases:
    kinds: dict[str, Any] = {
        "projected": {},
        "softmax, max-min": {"method": "softmax", "objective": "max-min"},
        "L-BFGS": {"method": "softmax", "optimizer": optax.lbfgs()},
        "an objective of pairs": {"objective": _pairwise},
    }
    for kind, users in itertools.product(kinds, (2, 40)):
        solve = functools.partial(wpcn.optimize, **kinds[kind])
        yield f"{kind}, K = {users}", wpcn.scenarios.paper(1, users), solve


def _jobs(network: Any, solve: Callable[[Any], Any]) -> dict[Any, Any]:
    """Those that a gradient of all results runs, with the masks of their shared operands."""

    def total(network: Any) -> Any:
        results = jax.tree.leaves(solve(network))
        return sum(x.real.sum() for x in results if jnp.issubdtype(x.dtype, jnp.inexact))

    found, stack = {}, [jax.make_jaxpr(jax.grad(total))(network).jaxpr]
    while stack:
        jaxpr = stack.pop()
        stack += jax.extend.core.subjaxprs(jaxpr)
        found |= {x.params["job"]: x.params["shared"] for x in jaxpr.eqns if "job" in x.params}
    return found


def allotted(job: Any, shared: Any) -> float:
    """Real numbers per draw, in a block. Its results are counted, since they are then copied."""
    roomy = dataclasses.replace(layout.accelerator(2**60), draws_per_lane=1)
    pairs = zip(job.operands.leaves, shared, strict=True)
    operands = [jax.ShapeDtypeStruct((DRAWS,) * (not y) + x.shape, x.dtype) for x, y in pairs]
    used = cuda_compiler.compiled(job.blocks(roomy, DRAWS, shared)[1], operands).memory_analysis()
    total = used.temp_size_in_bytes + used.output_size_in_bytes + used.argument_size_in_bytes
    return total / DRAWS / operands[0].dtype.itemsize


def main() -> int:
    parts = {x.__name__: x for x in (paper, devices, antennas, offloading, own, kinds, optimize)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; all by default")
    parser.add_argument("--float32", action="store_true")
    args, short = parser.parse_args(), False
    if unknown := set(args.parts) - set(parts):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    wpcn.configure(float64=not args.float32, cache=False)
    layout.MOST_SLOTS = SLOTS
    header("model", "case", "job", "numbers allotted", "stated", "ratio")
    for part in args.parts or parts:
        for name, network, solve in parts[part]():
            for job, shared in _jobs(network, solve).items():
                used = allotted(job, shared)
                short |= used > job.scratch
                kind = job.task.function.__name__ if hasattr(job, "task") else type(job).__name__
                row(
                    part,
                    name,
                    kind,
                    f"{used:,.0f}",
                    f"{job.scratch:,}",
                    f"{job.scratch / used:.2f}",
                )
            jax.clear_caches()
    return int(short)


if __name__ == "__main__":
    raise SystemExit(main())
