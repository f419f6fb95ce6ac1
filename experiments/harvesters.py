"""The output and the efficiency of the three kinds of harvester.

    python experiments/harvesters.py [--out results]

Writes ``harvesters.png``. The parameters and the table's points are illustrative.
"""

import argparse
from pathlib import Path

import numpy as np

import wpcn_jax as wpcn
from wpcn_jax.harvesters import Logistic, Rational, Table
from wpcn_jax.plots import style
from wpcn_jax.plots.results import save_figure

HARVESTERS = {
    "Logistic": Logistic(3e-3, 1500, 2.2e-3),
    "Rational": Rational(2.4e-3, 3.5e-3),
    "Table": Table([1e-4, 3e-4, 1e-3, 3e-3, 6e-3], [0, 1e-4, 6e-4, 1.9e-3, 3e-3]),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--out", type=Path, default=Path("results"))
    folder = parser.parse_args().out
    folder.mkdir(parents=True, exist_ok=True)

    figure, (output, efficiency) = style.figure(1, 2)
    watts, dbm = np.linspace(0, 8e-3, 400), np.linspace(-15, 15, 400)
    levels = wpcn.dbm_to_watts(dbm)
    for index, (name, harvester) in enumerate(HARVESTERS.items()):
        line = style.line(index, marker=None)
        output.plot(1e3 * watts, 1e3 * harvester(watts), label=name, **line)
        efficiency.plot(dbm, 100 * harvester(levels) / levels, **line)
    output.set(xlabel="received power (mW)", ylabel="rectified power (mW)")
    efficiency.set(xlabel="received power (dBm)", ylabel="efficiency (%)")
    style.legend(output)
    save_figure(folder / "harvesters.png", figure)


if __name__ == "__main__":
    main()
