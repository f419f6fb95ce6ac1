"""Each recipe's mean optimum, as one of its quantities varies.

    python experiments/recipes.py [NAME ...] [--out results] [--draws 200]

Writes ``recipe_NAME.png`` for each, or for those named. The draws are those of ``scenarios.paper``,
of ``linear_array`` with antennas, and of ``droo`` with binary choices. Slow recipes take fewer.
"""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import wpcn_jax as wpcn
from wpcn_jax.plots import style
from wpcn_jax.plots.results import save_figure

RATE, POWER = f"sum rate ({style.RATE_UNIT})", "p_avg (W)"
LEAST_RATE = f"least rate ({style.RATE_UNIT})"


class Study(NamedTuple):
    """``varied`` is a constant of the recipe, or else a field of the scenario.

    ``lines`` is another constant and its values, one for each line. With ``starts``, local
    optima are accepted.
    """

    users: int
    varied: str
    values: Any
    x_label: str
    y_label: str = RATE
    minimised: bool = False
    scenario: Callable[..., wpcn.Network] = wpcn.scenarios.paper
    lines: tuple[str, ...] = ()
    most_draws: int | None = None
    starts: int | None = None


def four_antennas(draws: int, users: int, **fields: Any) -> wpcn.Network:
    return wpcn.scenarios.linear_array(draws, users, 4, **fields)


def real_devices(draws: int, users: int, **fields: Any) -> wpcn.Network:
    harvester = wpcn.harvesters.Rational(saturation=2e-5, half_point=2e-5)
    return wpcn.scenarios.droo(draws, users).replace(harvester=harvester, **fields)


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
    "real_arrays": Study(
        4,
        "antenna_peak",
        np.geomspace(2e-3, 0.2, 9),
        "antenna_peak (W)",
        LEAST_RATE,
        scenario=four_antennas,
    ),
    "uncertain_channels": Study(
        3, "error", np.geomspace(0.01, 0.8, 9), "error", scenario=four_antennas
    ),
    "simultaneous_uplink": Study(
        4,
        "p_avg",
        np.geomspace(0.01, 10, 10),
        POWER,
        LEAST_RATE,
        scenario=four_antennas,
        lines=("receiver", "zf", "mmse"),
        most_draws=50,
        starts=16,
    ),
    "queued_offloading": Study(
        6,
        "energy_queue",
        np.geomspace(10, 1e5, 9),
        "energy_queue",
        "objective of a frame",
        scenario=wpcn.scenarios.droo,
        most_draws=30,
    ),
    "device_offloading": Study(
        6,
        "circuit_power",
        np.geomspace(1e-7, 1e-3, 9),
        "circuit_power (W)",
        "least weighted rate (bit/s)",
        scenario=real_devices,
        most_draws=30,
    ),
    "flying_access_point": Study(
        4, "stride", np.geomspace(0.1, 4, 6), "stride (m)", LEAST_RATE, most_draws=4, starts=2
    ),
    "reflecting_surface": Study(
        4, "p_avg", np.geomspace(0.01, 10, 10), POWER, most_draws=50, starts=16
    ),
}


def mean_optimum(name: str, study: Study, value: float, draws: int, **constants: Any) -> float:
    setting, model = {study.varied: value}, getattr(wpcn.recipes, name)
    in_scenario = study.varied in ("p_avg", "circuit_power")
    draws = min(draws, study.most_draws or draws)
    network = study.scenario(draws, study.users, **setting if in_scenario else {})
    model = functools.partial(model, **constants, **{} if in_scenario else setting)
    door = wpcn.minimize if study.minimised else wpcn.maximize
    found = door(model, network, starts=study.starts)
    return float(found.check(local=study.starts is not None).value.mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("names", nargs="*", help=f"of {', '.join(STUDIES)}; all by default")
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--draws", type=int, default=200)
    args = parser.parse_args()
    if unknown := set(args.names) - set(STUDIES):
        parser.error(f"no such recipe: {', '.join(sorted(unknown))}")
    args.out.mkdir(parents=True, exist_ok=True)
    wpcn.configure(float64=True)
    for name in args.names or STUDIES:
        study, (figure, axes) = STUDIES[name], style.figure(size=(4.2, 2.6))
        for index, label in enumerate(study.lines[1:] or [None]):
            constants = {study.lines[0]: label} if label else {}
            means = [mean_optimum(name, study, x, args.draws, **constants) for x in study.values]
            axes.semilogx(study.values, means, label=label, **style.line(index))
        if study.lines:
            axes.legend(title=study.lines[0])
        axes.set(xlabel=study.x_label, ylabel=study.y_label, title=f"{name}, {study.users} users")
        save_figure(args.out / f"recipe_{name}.png", figure)


if __name__ == "__main__":
    main()
