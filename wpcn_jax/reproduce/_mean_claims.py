"""The claims made about Figures 7 to 10.

One scheme counts as ahead of another where the 95% interval of their paired difference is above 0.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from .._core.units import linear_to_db
from ._claim import EQUAL, Claim, Finding
from ._means import LOOPBACKS_DB, PEAK_RATIOS, POWERS_DBM, USERS, USERS_PER_PANEL, along
from ._study import READINGS, Point, Study, interval

# The text names no power above 25 dBm, so "always" is tried one step beyond it and no further.
_TRIED_DBM = tuple(power for power in POWERS_DBM if power <= 30)
_CLOSE = 0.05
_CROSSOVER_DBM, _CROSSOVER_USERS = 25, 5

Measure = Callable[[str], Finding]


def _by_power(powers: Sequence[float] = _TRIED_DBM, **fields: float) -> list[Point]:
    return along(Point().but(**fields), "p_avg_dbm", powers)


def _by_users(**fields: float) -> list[Point]:
    return along(Point().but(**fields), "users", USERS)


def _leads(study: Study, points: Sequence[Point], sign: int) -> Measure:
    """Full duplex is ahead of half duplex (``sign`` 1) or behind it (−1) at every point."""

    def measure(side: str) -> Finding:
        mean, width = interval(study.gains(points, side))
        ahead, behind = mean - width > 0, mean + width < 0
        words = f"gain {mean.min():+z.2f} to {mean.max():+z.2f}"
        count = (ahead if sign > 0 else behind).sum()
        words += f"; {'ahead' if sign > 0 else 'behind'} at {count} of {len(points)} points"
        return Finding(bool(count == len(points)), words)

    return measure


def _near_perfect(study: Study, points: Sequence[Point]) -> Measure:
    def measure(side: str) -> Finding:
        perfect = [point.but(loopback_db=-np.inf) for point in points]
        share = study.sum_rates(points, side).mean(1) / study.sum_rates(perfect, side).mean(1)
        loss = (1 - share).max()
        return Finding(bool(loss < _CLOSE), f"at most {loss:.1%} below")

    return measure


def _power_crossover(study: Study, side: str, reading: str | None = None) -> Finding:
    """Holds if the mean gain turns negative within half a grid step of the paper's figure."""
    points = along(Point(loopback_db=-60, reading=reading), "p_avg_dbm", POWERS_DBM)
    gain = study.gains(points, side).mean(1)
    behind = gain < -EQUAL
    if not behind.any():
        return Finding(False, f"never behind up to {POWERS_DBM[-1]} dBm")
    first = int(behind.argmax())
    if first == 0:
        return Finding(False, f"behind already at {POWERS_DBM[0]} dBm")
    around = [first, first - 1]
    crossing = np.interp(0, gain[around], np.array(POWERS_DBM)[around])
    fits = behind[first:].all() and abs(crossing - _CROSSOVER_DBM) <= 2.5
    return Finding(bool(fits), f"crosses at {crossing:.1f} dBm")


def _user_crossover(study: Study, side: str, reading: str | None = None) -> Finding:
    points = along(Point(loopback_db=-60, reading=reading), "users", USERS)
    behind = np.array(USERS)[study.gains(points, side).mean(1) < -EQUAL].tolist()
    words = f"behind for K = {', '.join(map(str, behind))}" if behind else "behind for no K"
    return Finding(behind == [k for k in USERS if k < _CROSSOVER_USERS], words)


def power_per_users_claims(study: Study) -> list[Claim]:
    """Figure 7."""
    perfect = [_by_power(users=count) for count in USERS_PER_PANEL]

    def widening(side: str) -> Finding:
        gains = np.stack([study.gains(points, side) for points in perfect])
        mean, width = interval(np.diff(gains, axis=0))
        at_20 = ", ".join(f"{x:.2f}" for x in gains[:, _TRIED_DBM.index(20)].mean(1))
        return Finding(bool((mean > width).all()), f"{at_20} for K = 2, 5, 10 at 20 dBm")

    up_to_25 = [power for power in POWERS_DBM if power <= _CROSSOVER_DBM]
    tests = {
        "Perfect cancellation always beats half duplex": _leads(
            study, [point for points in perfect for point in points], 1
        ),
        "Its gain grows with K": widening,
        "φ = −60 dB, K = 2: half duplex wins at every power": _leads(
            study, _by_power(users=2, loopback_db=-60), -1
        ),
        "φ = −60 dB, K = 10: full duplex wins from 0 to 25 dBm": _leads(
            study, _by_power(up_to_25, loopback_db=-60), 1
        ),
    }
    return [Claim.test("Fig. 7", *test) for test in tests.items()]


def _per_loopback(
    study: Study, curve: Callable[..., list[Point]], statement: str, crossover: Measure
) -> dict[str, Measure]:
    """The four claims that Figures 8 and 9 both make, along their own axes."""
    quiet, loud = curve(loopback_db=-80), curve(loopback_db=-40)
    return {
        "φ = −80 dB is close to perfect cancellation": _near_perfect(study, quiet),
        "φ = −80 dB always beats half duplex": _leads(study, quiet, 1),
        f"φ = −60 dB: {statement}": crossover,
        "φ = −40 dB always loses to half duplex": _leads(study, loud, -1),
    }


def power_per_si_claims(study: Study) -> list[Claim]:
    """Figure 8."""
    crossover = functools.partial(_power_crossover, study)
    tests = _per_loopback(study, _by_power, "half duplex overtakes at 25 dBm", crossover)
    return [Claim.test("Fig. 8", *test) for test in tests.items()]


def users_claims(study: Study) -> list[Claim]:
    """Figure 9."""
    curves = [_by_users(loopback_db=db) for db in (-np.inf, *LOOPBACKS_DB)]
    curves.append([point.half_duplex() for point in curves[0]])

    def growing(side: str) -> Finding:
        rates = np.stack([study.sum_rates(points, side) for points in curves])
        mean, width = interval(np.diff(rates, axis=1))
        rising = mean > width
        return Finding(bool(rising.all()), f"rises in {rising.sum()} of {rising.size} steps")

    crossover = functools.partial(_user_crossover, study)
    tests = {"Every scheme's sum rate grows with K": growing}
    tests |= _per_loopback(study, _by_users, "half duplex wins below five users", crossover)
    return [Claim.test("Fig. 9", *test) for test in tests.items()]


def peak_ratio_claims(study: Study) -> list[Claim]:
    """Figure 10."""

    def narrowing(side: str) -> Finding:
        gains = study.gains(along(Point(), "peak_ratio", PEAK_RATIOS), side)
        mean, width = interval(-np.diff(gains, axis=0))
        ends = (f"{gains[i].mean():.2f} at κ = {PEAK_RATIOS[i]}" for i in (0, -1))
        return Finding(bool((mean > width).all()), ", ".join(ends))

    def meeting(side: str) -> Finding:
        points = along(Point(peak_ratio=PEAK_RATIOS[-1]), "loopback_db", LOOPBACKS_DB)
        half = study.sum_rates([points[0].half_duplex()], side).mean()
        apart = np.abs(study.gains(points, side).mean(1)).max() / half
        return Finding(bool(apart < _CLOSE), f"within {apart:.1%} at κ = {PEAK_RATIOS[-1]}")

    return [
        Claim.test("Fig. 10", "The gain with perfect cancellation falls as κ grows", narrowing),
        Claim.test("Fig. 10", "At large κ every φ comes close to half duplex", meeting),
    ]


def reading_claims(study: Study) -> list[Claim]:
    """Both crossovers, under each reading of γ."""

    def both(reading: str, side: str) -> Finding:
        found = [test(study, side, reading) for test in (_power_crossover, _user_crossover)]
        return Finding(all(f.holds for f in found), "; ".join(f.evidence for f in found))

    return [
        Claim.test(
            "Figs. 8, 9",
            f"The crossovers are at 25 dBm and five users if γ = −{60 - linear_to_db(gain):.0f} dB",
            functools.partial(both, reading),
        )
        for reading, gain in READINGS.items()
    ]
