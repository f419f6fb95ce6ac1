"""When full duplex beats half duplex at the certified optimum, for real devices and with antennas.

    python experiments/duplex.py [--draws 400] [--cases ideal harvester ...] [--out results]

Both protocols are solved on the same draws, at every power and self-interference. Writes
``duplex.csv`` and ``duplex.png``, and prints the received powers and a summary.
"""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import wpcn_jax as wpcn
from wpcn_jax.io.writing import metadata, write_csv
from wpcn_jax.plots import style
from wpcn_jax.plots.results import save_figure

USERS = 4
PLACEMENT = {"distance_range": (1.0, 3.0), "rician_k": 3.0}
"""Near enough for a rectifier to work, and so mostly in line of sight. The rest is the paper's."""
POWERS_DBM = np.array([25, 30, 35, 40])
SI_DB = np.arange(-150, -74, 5)
HARVESTER = {"harvester": wpcn.harvesters.Logistic(3e-3, 1500, 2.2e-3), "efficiency": 1.0}
CIRCUIT = {"circuit_power": 50e-6, "causal": True}
SENSITIVITY_DBM = -20
"""About the least input at which a diode rectifier gives a useful output."""
WORTHWHILE = 5.0
"""The gain, in percent, at which the tolerable self-interference is read off."""
RESAMPLES = 2000
"""Enough that the ends of an interval move by a few percent of its width."""


class Case(NamedTuple):
    title: str
    fields: dict[str, Any]
    antennas: int | None = None


CASES = {
    "ideal": Case("ideal users", {}),
    "harvester": Case("saturating harvester", HARVESTER),
    "circuit": Case("circuit power, causality", CIRCUIT),
    "both": Case("harvester, circuit, causality", HARVESTER | CIRCUIT),
    **{f"m{m}": Case(f"{m} antenna{'s' * (m > 1)}", {}, m) for m in (1, 2, 4, 8)},
}


class Outcome(NamedTuple):
    """One case. An estimate has a first axis of three: itself, and its 95% interval's ends.

    Attributes:
        half, full: ``(powers, 1)`` and ``(powers, SI)`` mean sum rates.
        gain: estimate of the percentage by which ``full`` exceeds ``half``.
        tolerable: estimate, per power, of the SI in dB at which the gain falls to ``WORTHWHILE``.
        wins: share of draws in which full duplex is proven ``WORTHWHILE`` percent better.
        certified: share of draws in which both protocols are ``OPTIMAL``.
        open_gap: how many percent higher ``full`` could be, by the upper bounds.
    """

    half: np.ndarray
    full: np.ndarray
    gain: np.ndarray
    tolerable: np.ndarray
    wins: np.ndarray
    certified: np.ndarray
    open_gap: np.ndarray


def network_of(case: Case, draws: int, seed: int) -> wpcn.Network:
    """With the batch axes ``(powers, 1, draws)``."""
    options = {"seed": seed, "p_avg": wpcn.dbm_to_watts(POWERS_DBM)[:, None, None], **PLACEMENT}
    if case.antennas is None:
        return wpcn.scenarios.paper(draws, USERS, **options).replace(**case.fields)
    return wpcn.scenarios.linear_array(draws, USERS, case.antennas, **options)


def crossing(gains: np.ndarray) -> float:
    """Where gains that fall along ``SI_DB`` pass ``WORTHWHILE``; NaN if outside that range."""
    return np.interp(-WORTHWHILE, -gains, SI_DB, left=np.nan, right=np.nan)


def estimate(samples: np.ndarray) -> np.ndarray:
    """From the statistic of the draws themselves, followed by that of each resample."""
    return np.concatenate([samples[:1], np.percentile(samples[1:], [2.5, 97.5], axis=0)])


def compare(network: wpcn.Network, seed: int) -> Outcome:
    """Draws that are not certified stay in the means, with the feasible value that they reached."""
    half = wpcn.solve(network, "hd")
    full = wpcn.solve(network.replace(si=wpcn.db_to_linear(SI_DB)[:, None]), "fd")
    low, high = np.asarray(half.value), np.asarray(full.value)
    draws = low.shape[-1]
    # Whole draws are resampled, so the protocols stay paired.
    counts = np.random.default_rng(seed).multinomial(draws, np.full(draws, 1 / draws), RESAMPLES)
    counts = np.vstack([np.ones(draws), counts])
    gains = np.moveaxis(100 * (high @ counts.T / (low @ counts.T) - 1), -1, 0)
    return Outcome(
        half=low.mean(-1),
        full=high.mean(-1),
        gain=estimate(gains),
        tolerable=estimate(np.apply_along_axis(crossing, -1, gains)),
        wins=(high > (1 + WORTHWHILE / 100) * np.asarray(half.upper_bound)).mean(-1),
        certified=(np.asarray(half.ok) & np.asarray(full.ok)).mean(-1),
        open_gap=100 * (np.asarray(full.upper_bound).sum(-1) / high.sum(-1) - 1),
    )


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_received(draws: int, seed: int) -> None:
    """What a user receives from one antenna at the mean power, here and in the paper's set-up."""
    ours = network_of(CASES["ideal"], draws, seed)
    set_ups = {f"{dbm} dBm": ours[index, 0] for index, dbm in enumerate(POWERS_DBM)}
    set_ups["the paper's"] = wpcn.scenarios.paper(draws, seed=seed)
    print_row("set-up", "received dBm: 5%", "median", "95%", f"above {SENSITIVITY_DBM} dBm")
    for name, network in set_ups.items():
        dbm = np.asarray(wpcn.watts_to_dbm(network.downlink * network.p_avg[:, None]))
        levels = (f"{x:.0f}" for x in np.percentile(dbm, [5, 50, 95]))
        print_row(name, *levels, f"{(dbm > SENSITIVITY_DBM).mean():.1%}")


def print_summary(title: str, outcome: Outcome) -> None:
    """At the least and the greatest power."""
    estimates = [x[:, at] for x in (outcome.gain[..., 0], outcome.tolerable) for at in (0, -1)]
    cells = ("{:.1f} ({:.1f} to {:.1f})".format(*x) for x in estimates)
    print_row(title, *cells, f"{outcome.certified.mean():.2%}", f"{outcome.open_gap.max():.0e}%")


def rows_of(name: str, outcome: Outcome) -> list[dict[str, Any]]:
    """One for each power and self-interference."""
    columns = {
        "p_avg_dbm": POWERS_DBM[:, None],
        "si_db": SI_DB,
        "half_duplex": outcome.half,
        "full_duplex": outcome.full,
        **dict(zip(("gain_percent", "gain_low", "gain_high"), outcome.gain, strict=True)),
        "share_won": outcome.wins,
        "share_certified": outcome.certified,
        "open_gap_percent": outcome.open_gap,
    }
    flat = (x.ravel().tolist() for x in np.broadcast_arrays(*columns.values()))
    return [{"case": name, **dict(zip(columns, x, strict=True))} for x in zip(*flat, strict=True)]


def plot(outcomes: dict[str, Outcome]) -> Figure:
    columns = min(len(outcomes), 4)
    rows = -(-len(outcomes) // columns)
    size = 0.8 + 2.6 * columns, 0.6 + 2.6 * rows
    figure, axes = style.figure(rows, columns, size=size, sharex=True, sharey="row", squeeze=False)
    for ax, (name, outcome) in zip(axes.flat, outcomes.items(), strict=False):
        for index, (gain, low, high) in enumerate(outcome.gain.swapaxes(0, 1)):
            look = style.line(index, markersize=3)
            ax.plot(SI_DB, gain, label=f"{POWERS_DBM[index]} dBm", **look)
            ax.fill_between(SI_DB, low, high, color=look["color"], alpha=0.2, linewidth=0)
        ax.axhline(WORTHWHILE, color="0.5", linewidth=0.8)
        ax.set_title(CASES[name].title, fontsize=10)
    figure.supxlabel("self-interference γ (dB)", fontsize=10)
    figure.supylabel("gain of full over half duplex in mean sum rate (%)", fontsize=10)
    style.legend(axes[0, 0], title="mean power")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--draws", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--out", type=Path, default=Path("results"), help="a folder")
    args = parser.parse_args()
    if args.draws < 2:
        parser.error("an interval needs at least 2 draws")
    wpcn.configure(float64=True)
    args.out.mkdir(parents=True, exist_ok=True)

    print_received(args.draws, args.seed)
    print()
    measures = f"gain at {SI_DB[0]} dB, %", f"γ for a gain of {WORTHWHILE:g}%, dB"
    ends = (f"{x}, at {POWERS_DBM[at]} dBm" for x in measures for at in (0, -1))
    print_row("case", *ends, "certified", "largest open gap")
    outcomes = {}
    for name in args.cases:
        outcomes[name] = compare(network_of(CASES[name], args.draws, args.seed), args.seed)
        print_summary(CASES[name].title, outcomes[name])

    table = [row for name, outcome in outcomes.items() for row in rows_of(name, outcome)]
    settings = metadata("duplex", {"draws": args.draws, "seed": args.seed, "users": USERS})
    write_csv(args.out / "duplex.csv", list(table[0]), [list(x.values()) for x in table], settings)
    save_figure(args.out / "duplex.png", plot(outcomes))
    print(f"\nwrote duplex.csv and duplex.png in {args.out}")


if __name__ == "__main__":
    main()
