"""What an allocation made for a linear harvester loses when the harvester saturates.

    python examples/saturating_harvester.py [--draws 200]

A rectifier's output is logistic in the incident power. The exact solver knows only the linear
model, so the logistic one goes to ``optimize`` as a custom objective. Nothing certifies that
result, so each loss is a lower limit.
"""

import argparse

import jax
import jax.numpy as jnp
from jax import Array

import wpcn_jax as wpcn

# An illustrative circuit: its turning point and its saturated output in watts, and its steepness.
TURN_ON, SATURATION, STEEPNESS = 2e-6, 4e-6, 5e5


def rectified(incident: Array) -> Array:
    """Output power of the logistic harvester, shifted so that no input gives no output."""
    rest = jax.nn.sigmoid(-STEEPNESS * TURN_ON)
    return SATURATION * (jax.nn.sigmoid(STEEPNESS * (incident - TURN_ON)) - rest) / (1 - rest)


def saturating_wsr(network: wpcn.Network, tau: Array, energy: Array) -> Array:
    """The full-duplex weighted sum rate of one draw, with logistic harvesters."""
    power = jnp.where(tau > 0, energy / jnp.where(tau > 0, tau, 1), 0)
    # Row k is what user k harvests in each slot. It harvests nothing in its own.
    gathered = tau * rectified(network.downlink[:, None] * power)
    harvested = (gathered * (1 - jnp.eye(network.num_users, tau.size, 1))).sum(-1)
    interference = network.snr_gap * (network.noise + network.si * power[1:])
    snr = network.uplink / interference * harvested / jnp.maximum(tau[1:], 1e-14)
    return (network.weights * tau[1:] * jnp.log2(1 + snr)).sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--users", type=int, default=4)
    args = parser.parse_args()

    print(f"Mean sum rate in bit/s/Hz: {args.users} users, peak 5 times the mean power, no SI")
    print("p_avg    linear model  its allocation, saturating  optimised for saturating  loss")
    for dbm in (10, 15, 20, 25, 30):
        network = wpcn.scenarios.paper(
            args.draws, args.users, p_avg=wpcn.dbm_to_watts(dbm), peak_ratio=5
        )
        linear = wpcn.solve(network, "fd")
        delivered = jax.vmap(saturating_wsr)(network, linear.tau, linear.energy).mean()
        found = wpcn.optimize(network, "fd", objective=saturating_wsr, init=linear, starts=4)
        tuned = found.value.mean()
        print(
            f"{dbm} dBm {linear.value.mean():14.3f} {delivered:27.3f} {tuned:25.3f} "
            f"{1 - delivered / tuned:5.1%}"
        )


if __name__ == "__main__":
    main()
