"""Each recipe's mean optimum, as one of its quantities varies.

    python experiments/recipes.py [--out results] [--draws 200]

Writes ``recipe_NAME.png`` for each. The draws are those of ``scenarios.paper``.
"""

import argparse
import functools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import wpcn_jax as wpcn
from wpcn_jax.plots import style
from wpcn_jax.plots.results import save_figure

RATE, POWER = f"sum rate ({style.RATE_UNIT})", "p_avg (W)"


class Study(NamedTuple):
    """``varied`` is a constant of the recipe, or else a field of the scenario."""

    users: int
    varied: str
    values: Any
    x_label: str
    y_label: str = RATE
    minimised: bool = False


STUDIES = {
    "noma": Study(10, "p_avg", np.geomspace(0.01, 10, 10), POWER),
    "energy_efficiency": Study(
        10, "station_power", np.geomspace(0.01, 10, 10), "station_power (W)", "bit/Hz/J"
    ),
    "batteries": Study(3, "capacity", np.geomspace(1e-8, 1e-4, 9), "capacity (J)"),
    "least_time": Study(5, "p_avg", np.geomspace(0.1, 10, 9), POWER, "time (s)", True),
    "backscatter": Study(
        5, "reflected_rate", np.geomspace(0.1, 10, 9), "reflected_rate (bit/s/Hz)"
    ),
    "cooperation": Study(
        2, "between", np.geomspace(1e-7, 1e-2, 11), "between", f"lower rate ({style.RATE_UNIT})"
    ),
    "beacons": Study(6, "p_avg", np.geomspace(0.01, 10, 10), POWER),
    "offloading_energy": Study(
        5, "server_cycles", np.geomspace(1e7, 4e8, 9), "server_cycles", "energy (J)", True
    ),
}


def mean_optimum(name: str, study: Study, value: float, draws: int) -> float:
    setting, model = {study.varied: value}, getattr(wpcn.recipes, name)
    in_scenario = study.varied == "p_avg"
    network = wpcn.scenarios.paper(draws, study.users, **setting if in_scenario else {})
    door = wpcn.minimize if study.minimised else wpcn.maximize
    return float(
        door(model if in_scenario else functools.partial(model, **setting), network)
        .check()
        .value.mean()
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--draws", type=int, default=200)
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    wpcn.configure(float64=True)
    for name, study in STUDIES.items():
        figure, axes = style.figure(size=(4.2, 2.6))
        means = [mean_optimum(name, study, x, args.draws) for x in study.values]
        axes.semilogx(study.values, means, **style.line(0))
        axes.set(xlabel=study.x_label, ylabel=study.y_label, title=f"{name}, {study.users} users")
        save_figure(args.out / f"recipe_{name}.png", figure)


if __name__ == "__main__":
    main()
