"""Train a small neural network to allocate time and power, with no labels.

    python examples/learned_policy.py [--steps 2000]

The loss is minus the sum rate of ``allocate``'s output, which is feasible whatever the network
says. The exact solver is used only at the end, to score the policy on draws it has never seen.
"""

import argparse

import jax
import jax.numpy as jnp
import optax
from jax import Array

import wpcn_jax as wpcn

USERS, WIDTH, BATCH = 10, 32, 64
SI = wpcn.scenarios.paper_si(-60)
Layers = list[tuple[Array, Array]]


def new_layers(key: Array) -> Layers:
    """Two hidden layers that all users share, then a head for the users and one for slot 0."""
    shapes = [(3, WIDTH), (2 * WIDTH, WIDTH), (2 * WIDTH, 2), (WIDTH, 2)]
    gains = [1.0, 1.0, 0.1, 0.1]
    return [
        (gain * jax.random.normal(k, shape) / shape[0] ** 0.5, jnp.zeros(shape[1]))
        for k, shape, gain in zip(jax.random.split(key, 4), shapes, gains, strict=True)
    ]


def policy(layers: Layers, network: wpcn.Network) -> tuple[Array, Array]:
    """The allocation for one draw. Users see each other through a mean, so order is immaterial."""

    def dense(index: int, x: Array) -> Array:
        return x @ layers[index][0] + layers[index][1]

    def with_mean(x: Array) -> Array:
        return jnp.concatenate([x, jnp.broadcast_to(x.mean(0), x.shape)], axis=-1)

    n = network
    snr = n.downlink / n.noise * n.uplink * n.efficiency * n.p_avg / n.snr_gap
    share = snr / snr.sum()
    features = jnp.stack([jnp.log(snr) / 3 - 1, jnp.log(share) / 3 + 1, 3 * share], axis=-1)
    hidden = jax.nn.gelu(dense(1, with_mean(jax.nn.gelu(dense(0, features)))))
    logits = jnp.concatenate([dense(3, hidden.mean(0))[None], dense(2, with_mean(hidden))])
    return wpcn.allocate(network, logits.T)


@jax.jit
def mean_rate(layers: Layers, networks: wpcn.Network) -> Array:
    return wpcn.wsr(networks, *jax.vmap(policy, (None, 0))(layers, networks)).mean()


def train(steps: int) -> Layers:
    optimizer = optax.adam(optax.cosine_decay_schedule(1e-2, steps))

    def step(state: tuple[Layers, optax.OptState], index: Array) -> tuple[tuple, None]:
        layers, memory = state
        fresh = wpcn.scenarios.paper(BATCH, USERS, si=SI, seed=0, start=index * BATCH)
        gradient = jax.grad(lambda layers: -mean_rate(layers, fresh))(layers)
        update, memory = optimizer.update(gradient, memory)
        return (optax.apply_updates(layers, update), memory), None

    layers = new_layers(jax.random.key(0))
    return jax.lax.scan(step, (layers, optimizer.init(layers)), jnp.arange(steps))[0][0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--steps", type=int, default=2000, help="batches to train on")
    parser.add_argument("--draws", type=int, default=1000, help="unseen draws to score on")
    args = parser.parse_args()

    unseen = wpcn.scenarios.paper(args.draws, USERS, si=SI, seed=1)
    best = wpcn.solve(unseen, "fd")
    optimum = best.value.mean()
    print(f"{USERS} users at 20 dBm, loopback gain -60 dB; mean of {args.draws} unseen draws")
    print(f"optimum    {optimum:.4f} bit/s/Hz ({best.ok.sum()} draws certified)")
    policies = {"untrained": new_layers(jax.random.key(0)), "trained": train(args.steps)}
    for name, layers in policies.items():
        rate = mean_rate(layers, unseen)
        print(f"{name:10} {rate:.4f} bit/s/Hz, {rate / optimum:.2%} of the optimum")


if __name__ == "__main__":
    main()
