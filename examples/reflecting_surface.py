"""Tune the phases of a reflecting surface by gradient through the certified optimum.

    python examples/reflecting_surface.py [--draws 32] [--elements 64] [--steps 60]

Four users stand near a surface, and a wall weakens their direct path to an access point with four
antennas. For any phases the solver finds the best beams and times, so only the phases are searched.
That search is local: the certificate is for the beams and times at the phases that it ends on.
"""

import argparse
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import wpcn_jax as wpcn

USERS, ANTENNAS = 4, 4
DIRECT_GAIN, GAIN_TO_SURFACE, GAIN_FROM_SURFACE = 1e-6, 1e-4, 2.5e-4
LEARNING_RATE = 0.3
"""In radians."""


class Paths(NamedTuple):
    """Per draw: ``(K, M)`` direct, ``(N, M)`` to the N elements, and ``(K, N)`` from them."""

    direct: Array
    incident: Array
    reflected: Array


def draw_paths(draws: int, elements: int) -> Paths:
    """Rayleigh fading."""
    shapes = (USERS, ANTENNAS), (elements, ANTENNAS), (USERS, elements)
    gains, rng = (DIRECT_GAIN, GAIN_TO_SURFACE, GAIN_FROM_SURFACE), np.random.default_rng(0)
    parts = [
        rng.normal(0, (gain / 2) ** 0.5, (2, draws, *x))
        for x, gain in zip(shapes, gains, strict=True)
    ]
    return Paths(*(jnp.asarray(real + 1j * imaginary) for real, imaginary in parts))


@jax.jit
def channels(phases: Array, paths: Paths) -> Array:
    turned = paths.reflected * jax.lax.complex(jnp.cos(phases), jnp.sin(phases))[:, None]
    return paths.direct + jnp.matmul(turned, paths.incident, precision="highest")


def optimum(h: Array) -> wpcn.Solution:
    """The channel is reciprocal, and the access point combines what its antennas receive."""
    uplink = (abs(h) ** 2).sum(-1)
    network = wpcn.Network(
        antennas=h, downlink=1, uplink=uplink, efficiency=0.5, p_avg=1, p_peak=2, noise=1e-12
    )
    return wpcn.solve(network, "hd", objective="max-min")


def tune(phases: Array, paths: Paths, steps: int) -> Array:
    optimizer = optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, steps))
    slope = jax.grad(lambda x: -optimum(channels(x, paths)).value.sum())
    update, memory = jax.jit(optimizer.update), optimizer.init(phases)
    for _ in range(steps):
        move, memory = update(slope(phases), memory)
        phases += move
    return phases


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--draws", type=int, default=32)
    parser.add_argument("--elements", type=int, default=64)
    parser.add_argument("--steps", type=int, default=60)
    args = parser.parse_args()

    paths = draw_paths(args.draws, args.elements)
    phases = jnp.zeros((args.draws, args.elements))
    cases = {
        "no surface": paths.direct,
        "equal phases": channels(phases, paths),
        "tuned phases": channels(tune(phases, paths, args.steps), paths),
    }
    print(f"Mean max-min rate of {USERS} users over {args.draws} draws, half duplex")
    for name, h in cases.items():
        best = optimum(h)
        print(f"{name:13} {best.value.mean():.4f} bit/s/Hz, {best.ok.sum()} draws certified")


if __name__ == "__main__":
    main()
