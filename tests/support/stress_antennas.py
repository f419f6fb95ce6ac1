"""Antennas: hard draws, and their audit."""

import dataclasses

import numpy as np
import stress_devices
from stress_checks import in_float64, per_draw
from stress_dice import Dice


def hard_channels(dice, antennas):
    """Independent, parallel, nearly parallel, orthogonal or nearly so, with some that are zero."""
    rng, (draws, users) = dice.rng, dice.each

    def gaussian(*shape):
        return rng.normal(size=(draws, *shape, 2)).view(complex)[..., 0] / np.sqrt(2)

    def chance(share):
        return dice.chance(share)[..., None]

    parallel = gaussian(1, antennas) * np.exp(2j * np.pi * rng.random((draws, users, 1)))
    basis = np.where(chance(0.5), np.eye(antennas), np.linalg.qr(gaussian(antennas, antennas))[0])
    orthogonal = basis[:, np.arange(users) % antennas]
    blur = chance(0.5) * 10 ** rng.uniform(-8, -1, (draws, 1, 1)) * gaussian(users, antennas)
    special = np.where(chance(0.5), parallel, orthogonal) + blur
    h = np.where(chance(0.35), gaussian(users, antennas), special)
    h = np.where(chance(0.05) & (rng.random((draws, 1, antennas)) < 0.4), 0, h)
    h = np.where(chance(0.5), dice.twinned(h), h)
    return h * dice.sometimes(0, np.ones(dice.each))[..., None]


def is_no_covariance(solution):
    """Whether any slot's is not Hermitian and positive semidefinite, with the trace ``energy``."""
    s = in_float64(solution)
    w, rounding = np.nan_to_num(s.covariance), 32 * np.finfo(solution.value.dtype).eps * s.energy
    return (
        per_draw(w != w.conj().swapaxes(-1, -2))
        | per_draw(np.linalg.eigvalsh(w)[..., 0] < -rounding)
        | per_draw(np.abs(np.trace(w, axis1=-2, axis2=-1) - s.energy) > rounding)
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Case(stress_devices.Case):
    antennas: int
    extras: bool = False

    def __str__(self):
        name = f"{self.protocol}, M {self.antennas}, K 1-{self.users}"
        return name + ", device fields" * self.extras + ", causal" * self.causal

    def draw(self, draws, seed=0):
        dice = Dice(f"{self} {seed}", draws, self.users)
        # The path loss may be in either field, so some of it moves from one to the other.
        moved = np.where(dice.chance(0.3), dice.decades(-3, 1), 1)
        return dice.network.replace(
            antennas=hard_channels(dice, self.antennas) * moved[..., None],
            downlink=dice.network.downlink / moved**2,
            causal=self.causal,
            **stress_devices.hard_extras(dice) if self.extras else {},
        )

    def audit(self, network, solution):
        faults = super().audit(network, solution)
        return faults | {"infeasible": faults["infeasible"] | is_no_covariance(solution)}


CASES = [
    Case(protocol="hd", antennas=3, users=8, share=0.05),
    Case(protocol="hd", antennas=6, users=3, extras=True, share=0.02),
    Case(protocol="split", antennas=1, users=4, extras=True, share=0.01),
    Case(protocol="split", antennas=3, users=4, causal=True, share=0.01),
    Case(protocol="fd", antennas=2, users=3, extras=True, share=0.003),
]
