"""Train a small neural network to choose who offloads, and measure its true gap.

    python examples/offloading_policy.py [--steps 3000]

Its labels are certified optima. On unseen draws each choice gets its best allocation, and is
compared with the proven bound, so a gap is not flattered by labels that are themselves short.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import wpcn_jax as wpcn

USERS, WIDTH, BATCH, LABELLED = 10, 64, 128, 20_000
OVERHEAD = 1.1
Layers = list[tuple[Array, Array]]


def new_layers(key: Array) -> Layers:
    shapes = [(USERS, WIDTH), (WIDTH, WIDTH), (WIDTH, USERS)]
    return [
        (jax.random.normal(k, shape) / shape[0] ** 0.5, jnp.zeros(shape[1]))
        for k, shape in zip(jax.random.split(key, len(shapes)), shapes, strict=True)
    ]


def logits(layers: Layers, gains: Array) -> Array:
    """Positive where a user should offload."""
    x = jnp.sqrt(gains / 3e-6) - 1
    for weight, bias in layers[:-1]:
        x = jax.nn.gelu(x @ weight + bias)
    return x @ layers[-1][0] + layers[-1][1]


def train(gains: Array, labels: Array, steps: int) -> Layers:
    optimizer = optax.adam(optax.cosine_decay_schedule(1e-2, steps))

    def loss(layers: Layers, rows: Array) -> Array:
        return optax.sigmoid_binary_cross_entropy(logits(layers, gains[rows]), labels[rows]).mean()

    def step(state: tuple[Layers, optax.OptState], key: Array) -> tuple[tuple, None]:
        layers, memory = state
        gradient = jax.grad(loss)(layers, jax.random.randint(key, (BATCH,), 0, len(gains)))
        update, memory = optimizer.update(gradient, memory)
        return (optax.apply_updates(layers, update), memory), None

    layers, keys = new_layers(jax.random.key(0)), jax.random.split(jax.random.key(1), steps)
    return jax.lax.scan(step, (layers, optimizer.init(layers)), keys)[0][0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--steps", type=int, default=3000, help="batches to train on")
    parser.add_argument("--draws", type=int, default=2000, help="unseen draws to score on")
    args = parser.parse_args()

    seen = wpcn.scenarios.droo(LABELLED, USERS, seed=0)
    labels = wpcn.offloading.solve(seen, overhead=OVERHEAD).check().offload
    layers = train(seen.downlink, labels.astype(float), args.steps)

    unseen = wpcn.scenarios.droo(args.draws, USERS, seed=1)
    bound = np.asarray(wpcn.offloading.solve(unseen, overhead=OVERHEAD).check().upper_bound)
    scores = np.asarray(logits(layers, unseen.downlink))
    # Candidates lie on a first axis. These are the top 0, 1, ..., K users by their score.
    prefixes = scores.argsort(-1).argsort(-1) >= np.arange(USERS + 1)[:, None, None]
    policies = {
        "all local": prefixes[-1:],
        "all offload": prefixes[:1],
        "trained": (scores > 0)[None],
        f"trained, best of {USERS + 1}": prefixes,
    }
    print(f"{USERS} users; gap to the proven bound on {args.draws} unseen draws, in percent")
    print(f"{'':22} mean   worst")
    for name, choices in policies.items():
        value = wpcn.offloading.solve(unseen, overhead=OVERHEAD, offload=choices).check().value
        gap = 100 * (1 - np.max(np.asarray(value), 0) / bound)
        print(f"{name:20} {gap.mean():6.3f} {gap.max():7.3f}")


if __name__ == "__main__":
    main()
