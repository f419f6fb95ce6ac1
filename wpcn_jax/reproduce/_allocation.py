"""Figure 4: who gets the time and which slots carry the power, and the claims made about it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .. import scenarios
from .._physics.network import Network
from .._physics.solution import Solution
from ..plots import style
from ._claim import Claim, Finding
from ._result import Result
from ._study import SIDES, Study

_LABELS = {"paper": "Table I", "optimum": "certified optimum"}
_NEGLIGIBLE = 1e-4


def _network(study: Study, draws: int, users: int, p_avg: float, peak_ratio: float) -> Network:
    """Unit-mean Rayleigh links and unit noise, with the users sorted from weak to strong."""
    with jax.enable_x64(True):
        gains = scenarios.channels(
            draws, users, seed=study.settings.seed, distances=1.0, reference_gain=1.0
        )
        product = np.sort(np.prod(gains, axis=0), axis=-1)
        return Network(
            downlink=product, uplink=1.0, p_avg=p_avg, p_peak=peak_ratio * p_avg, noise=1.0
        )


def allocation(
    study: Study,
    *,
    users: int = 10,
    p_avg: float = 100.0,
    peak_ratios: Sequence[float] = (2, 5),
    draw: int = 0,
) -> Result:
    """Figure 4, on one of the study's draws; the paper does not print its own."""
    size = (1 + 4.2 * len(peak_ratios), 5.4)
    fig, axes = style.figure(2, len(peak_ratios), size=size, sharey="row", squeeze=False)
    slots, rows = np.arange(users + 1), []
    for (time_ax, power_ax), ratio in zip(axes.T, peak_ratios, strict=True):
        network = _network(study, draw + 1, users, p_avg, ratio)
        pair = study.both(network)
        for index, side in enumerate(SIDES):
            tau, power = pair[side].tau[draw], pair[side].power[draw]
            look = style.bar(1 - index, width=0.4, label=_LABELS[side])
            time_ax.bar(slots + 0.4 * index - 0.2, tau, **look)
            power_ax.bar(slots + 0.4 * index - 0.2, power / p_avg, **look)
            gains = [None, *np.asarray(network.downlink)[draw]]
            shared = {"p_avg": p_avg, "noise": 1.0, "seed": study.settings.seed, "draw": draw}
            rows += [
                {"method": side, "peak_ratio": ratio, "slot": slot, "alpha": gains[slot]}
                | {"tau": tau[slot], "power": power[slot], "sum_rate": pair[side].value[draw]}
                | shared
                for slot in slots
            ]
        paper, best = (pair[side].value[draw] for side in SIDES)
        time_ax.set_title(
            f"$P_{{peak}} = {ratio:g}\\,P_{{avg}}$: {paper:.3f} against {best:.3f} bit/s/Hz",
            fontsize=10,
        )
        time_ax.set(xticks=slots)
        power_ax.set(xticks=slots, xlabel="slot (users from weakest to strongest)")
    axes[0, 0].set_ylabel(r"time $\tau_i$ (share of the block)")
    axes[1, 0].set_ylabel("power $P_i$ (multiples of $P_{avg}$)")
    style.legend(axes[0, 0], loc="upper left")
    return Result("fig4_allocation", fig, rows)


def allocation_claims(study: Study) -> list[Claim]:
    """The paper describes one unprinted draw, so its numbers are set against all of ours."""
    p_avg = 100.0
    networks = {r: _network(study, study.settings.draws, 10, p_avg, r) for r in (2, 5)}
    pairs = {ratio: study.both(network) for ratio, network in networks.items()}
    Measure = Callable[[Solution, np.ndarray], Any]

    def per_draw(measure: Measure, ratio: int, side: str) -> np.ndarray:
        solution = pairs[ratio][side]
        return measure(solution, solution.power[:, 1:] / (ratio * p_avg))

    def usual(statement: str, measure: Measure, ratios: Sequence[int] = (2, 5)) -> Claim:
        def share(side: str) -> Finding:
            shares = [per_draw(measure, ratio, side).mean() for ratio in ratios]
            words = " and ".join(f"{x:.1%}" for x in shares)
            return Finding(min(shares) > 0.5, f"in {words} of draws")

        return Claim.test("Fig. 4", statement, share)

    def typical(statement: str, measure: Measure, ratio: int, printed: float) -> Claim:
        def spread(side: str) -> Finding:
            values = per_draw(measure, ratio, side)
            low, mid, high = np.quantile(values, [0.025, 0.5, 0.975], method="nearest")
            words = f"median {mid:.3g}; 95% of draws in {low:.3g} to {high:.3g}"
            return Finding(bool(low <= printed <= high), words)

        return Claim.test("Fig. 4", f"κ = {ratio}: {statement}", spread)

    def at_peak(_: Solution, level: np.ndarray) -> np.ndarray:
        return (level > 1 - _NEGLIGIBLE).sum(1)

    def energy_up_to(last: int) -> Measure:
        return lambda s, _: 100 * s.energy[:, 1 : last + 1].sum(1) / p_avg

    def time_up_to(last: int) -> Measure:
        return lambda s, _: s.tau[:, 1 : last + 1].sum(1)

    return [
        usual("κ = 2 and 5: slot 0 is empty", lambda s, _: s.tau[:, 0] < _NEGLIGIBLE),
        usual(
            "κ = 2 and 5: the strongest user's slot carries no power",
            lambda _, level: level[:, -1] < _NEGLIGIBLE,
        ),
        usual(
            "κ = 2 and 5: power goes to the slots of the weaker users",
            lambda _, level: (np.diff(level) < _NEGLIGIBLE).all(1),
        ),
        usual(
            "κ = 2: of users 9 and 10, the stronger gets more time",
            lambda s, _: s.tau[:, 10] > s.tau[:, 9],
            [2],
        ),
        typical("7 slots are at peak power", at_peak, 2, 7),
        typical("slots 1 to 8 carry 97% of the energy", energy_up_to(8), 2, 97),
        typical("slots 1 to 8 last 0.5 of the block", time_up_to(8), 2, 0.5),
        usual(
            "κ = 5: time increases from user 7 to user 10",
            lambda s, _: (np.diff(s.tau[:, 7:]) > 0).all(1),
            [5],
        ),
        typical("3 slots are at peak power", at_peak, 5, 3),
        typical("slots 1 to 6 carry 93% of the energy", energy_up_to(6), 5, 93),
        typical("slots 1 to 6 last 0.2 of the block", time_up_to(6), 5, 0.2),
        usual(
            "κ = 5: several slots are between off and peak, as 3 and 93% imply",
            lambda _, level: ((level > _NEGLIGIBLE) & (level < 1 - _NEGLIGIBLE)).sum(1) > 1,
            [5],
        ),
        *_order_claims(study, networks[2]),
    ]


def _order_claims(study: Study, network: Network) -> list[Claim]:
    """What the paper infers for weights and for half duplex, tried on the same draws."""
    with jax.enable_x64(True):
        # The users are alike, and each draw's sorted gains serve as their weights.
        weighted = study.both(network.replace(downlink=np.ones(10), weights=network.downlink))
    half = study.both(network, "hd")

    def always(ordered: np.ndarray) -> Finding:
        return Finding(bool(ordered.all()), f"in {ordered.all(1).mean():.1%} of draws")

    def falling_power(side: str) -> Finding:
        tau, energy = weighted[side].tau[:, 1:], weighted[side].energy[:, 1:]
        # A user who is priced out has no slot, and so no power to compare.
        level = np.where(tau > _NEGLIGIBLE, energy / np.maximum(tau, _NEGLIGIBLE), np.nan)
        return always(~(np.diff(level) > _NEGLIGIBLE * np.asarray(network.p_peak)[:, None]))

    return [
        Claim.test("Fig. 4", "κ = 2: power goes to the slots of lower weight", falling_power),
        Claim.test(
            "Prop. 4.1",
            "A half-duplex user's time grows with its gain",
            lambda side: always(np.diff(half[side].tau[:, 1:]) > 0),
        ),
    ]
