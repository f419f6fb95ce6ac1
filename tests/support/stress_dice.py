"""Random fields to add to a hard network of the paper's model."""

import numpy as np
from stress_checks import in_float64
from stress_paper import hard_network


class Dice:
    """Values per draw, ``(draws, 1)``, or per user, ``(draws, K)``. Twins get the same ones.

    ``name`` is the seed, so that no two cases have the same channels.

    Attributes:
        network: the paper's hard draws, with unequal links and with one of them sometimes dead.
        power: ``(draws, 1)`` what the access point can radiate all the time, or 1 for none.
    """

    def __init__(self, name, draws, users):
        seed = int.from_bytes(name.encode())
        n = in_float64(hard_network(seed, draws, users))
        self.rng, self.one, self.each = np.random.default_rng([seed, 1]), (draws, 1), (draws, users)
        self.twin = (n.downlink == n.downlink[:, :1]) & (n.weights == n.weights[:, :1])
        self.twin &= self.chance(0.8)  # The rest differ only in the new fields.
        tilt = self.decades(-1, 1)
        self.network = in_float64(
            n.replace(
                downlink=self.sometimes(0, n.downlink * tilt),
                uplink=self.sometimes(0, n.uplink / tilt),
                efficiency=np.minimum(self.decades(-1, 0.2), 1),
                snr_gap=self.decades(0, 1)[:, 0],
            )
        )
        power = np.minimum(n.p_avg, n.p_peak)[:, None]
        self.power = np.where(power > 0, power, 1)

    def twinned(self, x):
        return np.where(self.twin.T, x[:, :1].T, x.T).T

    def uniform(self, *more):
        return self.twinned(self.rng.random((*self.each, *more)))

    def chance(self, share):
        return self.rng.random(self.one) < share

    def decades(self, low, high):
        """Per user. A draw's users are equal, close together, or all over the range."""
        centre, width = self.rng.random(self.one), self.rng.choice([0, 0.02, 0.3, 1], self.one)
        return 10 ** (low + (high - low) * (centre + width * (self.uniform() - centre)))

    def sometimes(self, special, x, share=0.05):
        """``special`` for some users in a ``share`` of the draws."""
        return np.where(self.chance(share) & (self.uniform() < 0.4), special, x)
