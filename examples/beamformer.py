"""Tune a complex energy beam, for each draw, through the certified solver.

    python examples/beamformer.py [--draws 100]

The access point radiates from eight antennas and receives on one. The baseline is the eigen-beam,
which maximises the users' total SNR. That is best for the half-duplex sum rate but can starve a
user, so the beam is tuned here for the max-min rate.
"""

import argparse

import jax
import jax.numpy as jnp
import optax
from jax import Array

import wpcn_jax as wpcn

ANTENNAS, DISTANCES = 8, (5.0, 6.0, 8.0, 10.0)


def common_rate(beam: Array, channel: Array, network: wpcn.Network) -> Array:
    """``(draws,)`` the optimal max-min rate under ``(draws, antennas)`` beams of any length."""
    beam = beam / jnp.linalg.norm(beam, axis=-1, keepdims=True)
    downlink = jnp.abs(jnp.einsum("dka,da->dk", channel, beam)) ** 2
    return wpcn.solve(network.replace(downlink=downlink), "hd", objective="max-min").value


def eigen_beam(channel: Array, uplink: Array) -> Array:
    weighted = channel * jnp.sqrt(uplink / uplink.max())[..., None]
    return jnp.linalg.svd(weighted, full_matrices=False)[2][:, 0].conj()


def tune(beam: Array, channel: Array, network: wpcn.Network, steps: int) -> Array:
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, steps))

    def step(state: tuple, _: None) -> tuple[tuple, None]:
        beam, memory = state
        slope = jax.grad(lambda b: -jnp.log(common_rate(b, channel, network)).sum())(beam)
        # For complex parameters JAX gives the conjugate of the direction that optax expects.
        move, memory = optimizer.update(slope.conj(), memory)
        return (optax.apply_updates(beam, move), memory), None

    return jax.lax.scan(step, (beam, optimizer.init(beam)), length=steps)[0][0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--steps", type=int, default=200)
    args = parser.parse_args()

    network = wpcn.scenarios.paper(args.draws, distances=DISTANCES)
    fading = jax.random.normal(jax.random.key(0), (*network.uplink.shape, ANTENNAS), jnp.complex64)
    channel = fading * 1e-3**0.5 / jnp.array(DISTANCES)[:, None]
    baseline = eigen_beam(channel, network.uplink)
    beams = {
        "one antenna": jnp.zeros_like(baseline).at[:, 0].set(1),
        "eigen-beam": baseline,
        "tuned beam": tune(baseline, channel, network, args.steps),
    }
    print(f"Mean max-min rate of {len(DISTANCES)} users over {args.draws} draws, half duplex")
    for name, beam in beams.items():
        print(f"{name:12} {common_rate(beam, channel, network).mean():.4f} bit/s/Hz")


if __name__ == "__main__":
    main()
