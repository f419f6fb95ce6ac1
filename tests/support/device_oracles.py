"""Real devices worked out in numpy and CVXPY, with none of the package's code."""

import itertools

import numpy as np
from cases import DRAWS, USERS

import wpcn_jax as wpcn
from wpcn_jax.harvesters import Logistic, Rational, Table

LOGISTIC, STEEP = Logistic(4e-3, 1500, 2.2e-3), Logistic(4e-3, 3e4, 1e-3)
RATIONAL = Rational(2.4e-3, 3.5e-3)
SHEET = Table([1e-4, 3e-4, 1e-3, 3e-3, 1e-2], [0, 1e-4, 6e-4, 1.9e-3, 1.7e-3])
"""It has a dead zone, and falls again at the end."""
EXTRAS = ("circuit_power", "stored_energy", "max_transmit_power")


def devices(harvester=None, seed=0, users=USERS, draws=DRAWS, decades=0, **changed):
    """Draws in which every field matters. ``decades`` spreads them further."""
    rng, shape = np.random.default_rng(seed), (draws, users)

    def spread(low, high, size=shape):
        return np.exp(rng.uniform(np.log(low), np.log(high), size)) * 10 ** rng.uniform(
            -decades, decades, size
        )

    fields = {
        "downlink": spread(3e-5, 3e-3),
        "uplink": spread(3e-5, 3e-3),
        "p_avg": 1.0,
        "p_peak": spread(1.2, 8, draws),
        "noise": 1e-9,
        "snr_gap": 10.0,
        "si": spread(3e-11, 4e-9, draws),
        "efficiency": rng.uniform(0.5, 0.9, shape),
        "weights": rng.uniform(0.5, 2, shape),
        "circuit_power": spread(1e-5, 1e-3),
        "stored_energy": spread(3e-6, 3e-4) * (rng.random(shape) < 0.5),
        "max_transmit_power": spread(1e-3, 3e-2),
        "causal": True,
    }
    return wpcn.Network(**fields | changed, harvester=harvester)


def rectified(harvester, x, user):
    """By the published formulas."""
    if harvester is None:
        return x
    own = [np.asarray(parameter)[user] for parameter in vars(harvester).values()]
    if isinstance(harvester, Table):
        return np.interp(x, np.append(0, own[0]), np.append(0, own[1]))
    if isinstance(harvester, Rational):
        return own[0] * x / (x + own[1])
    rest = 1 / (1 + np.exp(own[1] * own[2]))
    return own[0] * (1 / (1 + np.exp(-own[1] * (x - own[2]))) - rest) / (1 - rest)


class Draw:
    """One network's numbers."""

    def __init__(self, network):
        neutral = dict(zip(EXTRAS, (0, 0, np.inf), strict=True))
        self.users, self.harvester, self.causal = (
            network.num_users,
            network.harvester,
            network.causal,
        )
        for name in (set(vars(network)) - {"harvester", "causal"}) | set(EXTRAS):
            value = getattr(network, name)
            full = np.full(self.users, neutral[name]) if value is None else value
            setattr(self, name, np.asarray(full, float))

    def hears(self, user, slot):
        return slot <= user if self.causal else slot != user + 1

    def output(self, user, power):
        return self.efficiency[user] * rectified(self.harvester, self.downlink[user] * power, user)

    def gain(self, user, power):
        return self.uplink[user] / (self.snr_gap * (self.noise + self.si * power))

    def rates(self, tau, power):
        """With one power per slot, and slots first. The sending time is found by golden section."""
        found = []
        for i in range(self.users):
            heard = (j for j in range(self.users + 1) if self.hears(i, j))
            held = self.stored_energy[i] + sum(tau[j] * self.output(i, power[j]) for j in heard)

            def sent(time, i=i, held=held):
                watts = held / np.maximum(time, 1e-300) - self.circuit_power[i]
                watts = np.clip(watts, 0, min(self.max_transmit_power[i], 1e200))
                return time * np.log2(1 + self.gain(i, power[i + 1]) * watts)

            low, high = 0 * held, np.minimum(tau[i + 1], held / max(self.circuit_power[i], 1e-300))
            for _ in range(60):
                left, right = high - 0.618 * (high - low), low + 0.618 * (high - low)
                rises = sent(left) < sent(right)
                low, high = np.where(rises, left, low), np.where(rises, high, right)
            found.append(sent(high))
        return np.array(found)

    def grid(self, protocol, points):
        """The rates of feasible allocations on a grid of times and powers, each scaled to fit."""
        slots = self.users + 1
        times = [x for x in itertools.product(range(points + 1), repeat=slots) if sum(x) == points]
        levels = np.linspace(0, min(self.p_peak, 20 * self.p_avg), points + 1)
        powers = itertools.product(
            levels[1:], *[levels[::2] if protocol == "fd" else [0]] * self.users
        )
        tau, power = np.array(times).T[:, :, None] / points, np.array(list(powers)).T[:, None]
        tau = tau / np.maximum((tau * power).sum(0) / self.p_avg, 1)
        return self.rates(tau, power).reshape(self.users, -1)

    def conic(self, protocol, objective="wsr", min_rates=None):
        """The optimum of ``"split"``, or of ``"hd"`` with a linear harvester."""
        import cvxpy as cp

        time, radiated = (cp.Variable((2, self.users + 1), nonneg=True) for _ in range(2))
        sending = cp.Variable((2, self.users + 1), nonneg=True)
        limits = [cp.sum(time) <= 1, cp.sum(time[1]) * self.p_peak <= self.p_avg, sending <= time]
        limits += [time[1, 1:] == 0] if protocol == "hd" else []
        rates = []
        for i in range(self.users):
            unit, s, x = self.gain(i, 0), sending[:, i + 1], radiated[:, i + 1]
            on = sum(time[1, j] for j in range(self.users + 1) if self.hears(i, j))
            held = unit * (self.stored_energy[i] + self.output(i, self.p_peak) * on)
            limits.append(cp.sum(x + unit * self.circuit_power[i] * s) <= held)
            if self.max_transmit_power[i] < np.inf:
                limits.append(x <= unit * self.max_transmit_power[i] * s)
            quiet = np.array([1, self.gain(i, self.p_peak) / unit])
            rates.append(-cp.sum(cp.rel_entr(s, s + cp.multiply(quiet, x))) / np.log(2))
        rates = cp.hstack(rates)
        goal = {
            "wsr": self.weights @ rates,
            "max-min": cp.min(cp.multiply(self.weights, rates)),
            "proportional-fair": self.weights @ cp.log(rates),
        }[objective]
        limits += [] if min_rates is None else [rates >= min_rates]
        return cp.Problem(cp.Maximize(goal), limits).solve("CLARABEL")


CURVES = {"linear": None, "logistic": LOGISTIC, "rational": RATIONAL, "table": SHEET}


def edge_cases(harvester):
    """The first draws have what a solver may trip over."""
    given = {n: np.array(x) for n, x in vars(devices()).items() if n != "causal"}
    given["downlink"][0, 1] = given["uplink"][1, 0] = given["weights"][2, 2] = 0
    given["weights"][3] = given["p_avg"][4] = given["p_peak"][5] = 0
    given["max_transmit_power"][6, 1] = given["efficiency"][7, 0] = given["si"][8] = 0
    given["p_peak"][9], given["p_peak"][10], given["p_peak"][11] = 0.3, 1, 1e9
    given["downlink"][12] = given["stored_energy"][12] = given["circuit_power"][13] = 0
    given["stored_energy"][14], given["circuit_power"][15] = 10, 10
    given["max_transmit_power"][16], given["weights"][17, 1:] = np.inf, 0
    given["p_peak"][24] = 1e300
    for name in ("downlink", "uplink", "efficiency", "weights", *EXTRAS):
        given[name][18:24] = given[name][18:24, :1]
    return devices(harvester, **given)
