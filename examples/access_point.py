"""Place the access point by gradient ascent through the certified solver.

    python examples/access_point.py [--out access_point.png]

The objective is the optimal sum rate, averaged over fading. It has a peak near each group of
users, so the search starts from each corner of the room. A grid search checks the result.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import wpcn_jax as wpcn
from wpcn_jax.plots import style
from wpcn_jax.plots.results import save_figure

ROOM, CEILING = 12.0, 3.0  # metres
USERS = np.array([[2.0, 3, 0], [3.5, 2, 0], [9, 9.5, 0], [10.5, 7, 0], [7, 10, 0]])
STARTS = np.array([[1.0, 1], [11, 1], [1, 11], [11, 11]])
SI = wpcn.scenarios.paper_si(-60)


def mean_rate(place: Array, draws: int) -> Array:
    """Every place sees the same fading, so this is a smooth function of the place."""
    network = wpcn.scenarios.paper(
        draws, positions=USERS, access_point=jnp.append(place, CEILING), si=SI
    )
    return wpcn.solve(network, "fd").value.mean()


def climb(start: Array, draws: int, steps: int) -> tuple[Array, Array]:
    """The places visited, and the mean rate at each."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.4, steps), b1=0.6)

    def step(state: tuple, _: None) -> tuple[tuple, tuple[Array, Array]]:
        place, memory = state
        rate, slope = jax.value_and_grad(mean_rate)(place, draws)
        move, memory = optimizer.update(-slope, memory)
        return (jnp.clip(place + move, 0, ROOM), memory), (place, rate)

    return jax.lax.scan(step, (start, optimizer.init(start)), length=steps)[1]


def draw(path: str, axis: np.ndarray, rates: Array, paths: Array, best: Array) -> None:
    figure, ax = style.figure(size=(6.2, 5.4))
    filled = ax.contourf(axis, axis, rates, 18, cmap=style.COLOUR_MAP)
    figure.colorbar(filled, label=f"mean optimal sum rate ({style.RATE_UNIT})")
    marked = {"linestyle": "", "markeredgecolor": "black", "color": "white"}
    lines = ax.plot(*paths.T, color="black", linewidth=1.2)
    lines[0].set_label("path")
    ax.plot(*STARTS.T, marker="o", label="start", **marked)
    ax.plot(*USERS[:, :2].T, marker="^", markersize=8, label="user", **marked)
    ax.plot(*best, marker="*", markersize=14, label="best place", **marked)
    ax.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    style.legend(figure, loc="outside upper center", ncols=4, handlelength=1.5)
    save_figure(path, figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--draws", type=int, default=128)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--grid", type=int, default=25, help="points along each wall")
    parser.add_argument("--out", default="access_point.png")
    args = parser.parse_args()

    paths, values = jax.jit(jax.vmap(lambda start: climb(start, args.draws, args.steps)))(STARTS)
    winner = values[:, -1].argmax()
    axis = np.linspace(0, ROOM, args.grid)
    places = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    rates = jax.jit(jax.vmap(lambda place: mean_rate(place, args.draws)))(places)
    for name, place, rate in (
        ("grid search", places[rates.argmax()], rates.max()),
        ("gradient ascent", paths[winner, -1], values[winner, -1]),
    ):
        print(f"{name:16} {rate:.4f} bit/s/Hz at ({place[0]:.2f}, {place[1]:.2f}) m")
    draw(args.out, axis, rates.reshape(args.grid, -1), paths, paths[winner, -1])
    print(f"wrote {args.out}")


if __name__ == "__main__":
    main()
