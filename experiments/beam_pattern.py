"""Where an array sends its energy, for the sum rate and for max-min.

    python experiments/beam_pattern.py [--out results]

Writes ``beam_pattern.png``: eight antennas, and four users in line of sight, under half duplex.
"""

import argparse
from pathlib import Path

import numpy as np

import wpcn_jax as wpcn
from wpcn_jax.plots import style
from wpcn_jax.plots.results import save_figure

ANTENNAS, DEGREES, METRES = 8, (-50, -15, 20, 45), (8, 5, 10, 7)
OBJECTIVES = {"sum rate": "wsr", "max-min": "max-min"}
FLOOR_DB = -20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--out", type=Path, default=Path("results"))
    folder = parser.parse_args().out
    folder.mkdir(parents=True, exist_ok=True)

    wpcn.configure(float64=True)
    network = wpcn.scenarios.linear_array(
        1, None, ANTENNAS, distances=METRES, angles=np.radians(DEGREES), rician_k=np.inf
    )[0]
    degrees = np.linspace(-90, 90, 721)
    response = np.asarray(wpcn.scenarios.steering(np.radians(degrees), ANTENNAS))
    figure, axes = style.figure()
    for index, (name, objective) in enumerate(OBJECTIVES.items()):
        best = wpcn.solve(network, "hd", objective=objective).check()
        shape = np.asarray(best.covariance[0]) / float(best.energy[0])
        gain = np.einsum("am,mn,an->a", response.conj(), shape, response).real
        decibels = 10 * np.log10(np.maximum(gain, 10 ** (FLOOR_DB / 5)))
        axes.plot(degrees, decibels, label=name, **style.line(index, marker=None))
        print(name, "rates:", np.asarray(best.rates).round(3))
    for angle, metres in zip(DEGREES, METRES, strict=True):
        axes.axvline(angle, color="grey", linewidth=0.8)
        axes.annotate(f" {metres} m", (angle, 11))
    axes.set(xlabel="angle from broadside (degrees)", ylabel="gain over one antenna (dB)")
    axes.set(xlim=(-90, 90), ylim=(FLOOR_DB, 13))
    style.legend(figure, loc="outside upper center", ncols=2)
    save_figure(folder / "beam_pattern.png", figure)


if __name__ == "__main__":
    main()
