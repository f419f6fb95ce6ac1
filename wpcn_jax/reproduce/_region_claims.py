"""The claims made about Figures 5 and 6.

One convex region contains another if its best weighted sum is at least as high for all weights.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import rel_entr

from ._claim import EQUAL, Claim, Finding
from ._regions import GAINS, P_AVG, at_weights, two_users
from ._study import Pair, Study

_WEIGHTS = np.linspace([1.0, 0.0], [0.0, 1.0], 64)
_SNR = P_AVG * np.array(GAINS)


def _per_peak(study: Study, protocol: str, ratios: Sequence[float]) -> dict[float, Pair]:
    return {r: at_weights(study, two_users(GAINS, P_AVG, r), protocol, _WEIGHTS) for r in ratios}


def _tdma(weights: np.ndarray) -> float:
    """The best weighted sum of two users who each own the energy P_avg."""

    def loss(share: float) -> float:
        time = np.array([share, 1 - share])
        return weights @ rel_entr(time, time + _SNR) / math.log(2)

    found = minimize_scalar(loss, bounds=(0, 1), method="bounded", options={"xatol": 1e-10})
    return -min(found.fun, loss(0), loss(1))


def _same(first: np.ndarray, second: np.ndarray) -> Finding:
    equal = np.abs(first / second - 1) < EQUAL
    return Finding(bool(equal.all()), f"equal for {equal.sum()} of {equal.size} weights")


def peak_claims(study: Study) -> list[Claim]:
    """Figure 5."""
    full = _per_peak(study, "fd", (2, 5, 10, math.inf))
    tdma = np.array([_tdma(weights) for weights in _WEIGHTS])

    def corners(side: str) -> Finding:
        best, formula = full[math.inf][side].rates.max(0), np.log2(1 + _SNR)
        words = f"{best[0]:.4f} and {best[1]:.4f} against {formula[0]:.4f} and {formula[1]:.4f}"
        return Finding(_same(best, formula).holds, words)

    def nested(side: str) -> Finding:
        values = np.stack([pair[side].value for pair in full.values()])
        growth = (values[1:] / values[:-1] - 1).min()
        return Finding(bool(growth > EQUAL), f"each step in κ adds at least {growth:.1%}")

    return [
        Claim.test("Fig. 5", "κ = ∞: a user's highest rate is log2(1 + α P_avg)", corners),
        Claim.test(
            "Fig. 5",
            "κ = ∞: the region is that of TDMA without harvesting",
            lambda side: _same(full[math.inf][side].value, tdma),
        ),
        Claim.test("Fig. 5", "The region shrinks with the peak power", nested),
    ]


def duplex_claims(study: Study) -> list[Claim]:
    """Figure 6, and the remarks on Proposition 4.1 that lead to it."""
    full, half = (_per_peak(study, protocol, (2, 5, math.inf)) for protocol in ("fd", "hd"))

    def lead(side: str, ratio: float) -> np.ndarray:
        return full[ratio][side].value / half[ratio][side].value - 1

    def smaller(side: str) -> Finding:
        leads = np.stack([lead(side, 2), lead(side, 5)])
        words = f"full duplex leads by {abs(leads.min()):.1%} to {leads.max():.1%}"
        return Finding(bool(leads.min() > -EQUAL and (leads.max(1) > EQUAL).all()), words)

    def shrinking(side: str) -> Finding:
        two, five = lead(side, 2).max(), lead(side, 5).max()
        return Finding(bool(two > five), f"up to {two:.1%} at κ = 2 and {five:.1%} at κ = 5")

    def spending(side: str) -> Finding:
        fd, hd = (runs[2][side].energy.sum(1)[1:-1] / P_AVG for runs in (full, half))
        words = f"at least {fd.min():.0%} against {hd.min():.0%} to {hd.max():.0%} at κ = 2"
        return Finding(bool(fd.min() > 1 - EQUAL and hd.min() < 1 - EQUAL), words)

    def first_slot(side: str) -> Finding:
        fd, hd = (
            np.concatenate([runs[r][side].tau[1:-1, 0] for r in (2, 5)]) for runs in (full, half)
        )
        shorter, longer = (fd < hd - EQUAL).mean(), (fd > hd + EQUAL).mean()
        words = f"shorter for {shorter:.0%} of weights, longer for {longer:.0%}"
        return Finding(bool(shorter > 0.5), words)

    def peak_power(side: str) -> Finding:
        level = min((half[r][side].power[:, 0] / (r * P_AVG)).min() for r in (2, 5))
        return Finding(bool(level > 1 - EQUAL), f"at least {level:.1%} of the peak")

    def more_weight(side: str) -> Finding:
        steps = np.concatenate([np.diff(pair[side].tau[:, 2]) for pair in half.values()])
        rising = steps > -EQUAL
        return Finding(bool(rising.all()), f"in {rising.sum()} of {rising.size} steps")

    return [
        Claim.test(
            "Fig. 6",
            "κ = ∞: full and half duplex have the same region",
            lambda side: _same(full[math.inf][side].value, half[math.inf][side].value),
        ),
        Claim.test("Fig. 6", "κ = 2 and 5: the half-duplex region is smaller", smaller),
        Claim.test("Fig. 6", "The lead of full duplex is greater at a lower peak", shrinking),
        Claim.test("Fig. 6", "Full duplex spends all of P_avg; half duplex may not", spending),
        Claim.test("Fig. 6", "Slot 0 is in general shorter in full duplex", first_slot),
        Claim.test("Prop. 4.1", "Half duplex always radiates at peak power", peak_power),
        Claim.test("Prop. 4.1", "A half-duplex user's time grows with its weight", more_weight),
    ]
