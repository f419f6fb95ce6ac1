"""The paper's model: hard draws, and their audit."""

import dataclasses

import jax
import numpy as np
from oracles import model_rates, objective_of, rival_value
from stress_checks import beaten, breaks_limits, cross_check, in_float64, per_draw

import wpcn_jax as wpcn


def hard_network(seed, draws, users, least_users=1):
    """Draws with ``least_users`` to ``users`` users each; the rest are padding."""
    rng = np.random.default_rng(seed)

    def decades(low, high):
        return 10 ** rng.uniform(low, high, draws)

    def chance(p, per_user=False):
        return rng.random((draws, users) if per_user else (draws, 1)) < p

    low, high = rng.uniform(-8, 8, (2, draws, 1))
    high = np.where(chance(0.5), np.clip(low + rng.normal(size=(draws, 1)), -8, 8), high)
    snr = 10 ** (low + (high - low) * rng.random((draws, users)))
    weights = 10 ** (rng.uniform(-2, 2, (draws, users)) * rng.choice([0, 0.2, 1], (draws, 1)))
    twin = chance(0.05) | (chance(0.05) & chance(0.5, True))
    snr, weights = np.where(twin, snr[:, :1], snr), np.where(twin, weights[:, :1], weights)
    snr = np.where(chance(0.1) & chance(0.3, True), 0, snr)
    weights = np.where(chance(0.1) & chance(0.3, True), 0, weights)
    there = np.arange(users) < rng.integers(least_users, users + 1, (draws, 1))
    ratio = np.select(
        [chance(p)[:, 0] for p in (0.08, 0.03, 0.2)], [np.inf, 1, decades(0, 9)], decades(-1, 1.5)
    )
    p_avg, noise = decades(-3, 1), decades(-14, -9)
    gain = np.sqrt(snr * there * (noise / p_avg)[:, None])
    return wpcn.Network(
        downlink=gain,
        uplink=gain,
        p_avg=np.where(chance(0.005)[:, 0], 0, p_avg),
        p_peak=np.where(chance(0.005)[:, 0], 0, p_avg * ratio),
        noise=noise,
        si=np.where(chance(0.2)[:, 0], 0, decades(-4, 6)) * noise / p_avg,
        weights=weights * there,
    )


def extreme_network(seed, draws, users):
    """In float32, with values, SNRs and interference anywhere in its range."""
    rng, one, each = np.random.default_rng(seed), (draws, 1), (draws, users)

    def exponent(usual, shape, share, low=-45, high=38):
        near = usual + rng.uniform(-1, 1, shape)
        return np.where(rng.random(shape) < share, rng.uniform(low, high, shape), near)

    p_avg, noise, gap = exponent(-1, one, 0.3), exponent(-13, one, 0.3), exponent(0, one, 0.1)
    efficiency = np.minimum(exponent(-1, each, 0.05), 0)
    snr = exponent(0, one, 0.4, -50, 22) + exponent(0, each, 0.1, -50, 0)
    both = snr + noise + gap - p_avg - efficiency
    downlink = both / 2 + exponent(0, each, 0.1, -30, 30)
    p_peak = p_avg + exponent(0.5, one, 0.2, -30, 40)
    fields = {
        "downlink": downlink,
        "uplink": both - downlink,
        "efficiency": efficiency,
        "weights": exponent(0, one, 0.2) + exponent(0, each, 0.1, -40, 0),
        "p_avg": p_avg[:, 0],
        "p_peak": p_peak[:, 0],
        "noise": noise[:, 0],
        "snr_gap": gap[:, 0],
        "si": (exponent(0, one, 0.2, -20, 45) + noise - p_peak)[:, 0],
    }
    fields = {
        name: 10 ** x.clip(-37 if name in ("noise", "snr_gap") else -45, 38)
        for name, x in fields.items()
    }
    return wpcn.Network(**fields).astype(np.float32)


def audit(network, solution, protocol, objective="wsr"):
    """Per draw, whether each kind of fault is present."""
    eps, tol = np.finfo(network.dtype).eps, 1e-6 if network.dtype == np.float64 else 1e-4
    n, s = in_float64((network, solution))
    with np.errstate(all="ignore"):
        infeasible = breaks_limits(n, s, eps)
        value = objective_of(n.weights, model_rates(n, s.tau, s.energy, protocol), objective)
        reported, bound = s.value, s.upper_bound
        if objective == "proportional-fair":
            total = np.maximum(n.weights.sum(-1), 1e-300)
            value, reported, bound = (np.exp(x / total) for x in (value, reported, bound))
    return {
        "nan": np.any([per_draw(np.isnan(x)) for x in jax.tree.leaves(s)], 0),
        "infeasible": infeasible,
        "wrong value": np.abs(value - reported) > tol / 4 * value,
        "above bound": value > bound * (1 + tol / 4),
        "open gap": (s.status == 0) & (bound > value * (1 + 1.1 * tol)),
    }


@dataclasses.dataclass(frozen=True)
class Case:
    protocol: str
    least_users: int
    users: int
    share: float
    objective: str = "wsr"

    def __str__(self):
        return f"{self.protocol}, K {self.least_users}-{self.users}"

    def draw(self, draws, seed=0):
        return hard_network(self.users + seed, draws, self.users, self.least_users)

    def solve(self, network, **more):
        return wpcn.solve(network, self.protocol, **{"objective": self.objective} | more)

    def audit(self, network, solution):
        return audit(network, solution, self.protocol, self.objective)

    def rivals(self, network, solution):
        draws = (network[i] for i in range(len(solution.value)))
        return np.array([rival_value(draw, self.protocol, self.objective) for draw in draws])

    def compare(self, network, first, solution, rivals):
        return {
            "contradiction": cross_check(first, solution, self.objective),
            "beaten": beaten(solution[: len(rivals)], rivals, self.objective),
        }


CASES = [
    Case(protocol, *group)
    for protocol in ("hd", "split", "fd")
    for group in ((1, 4, 0.35), (5, 16, 0.45), (17, 100, 0.2))
]
