"""Offloading problems, and answers to them from numpy and a conic solver alone."""

import itertools
import warnings

import numpy as np

import wpcn_jax as wpcn

DROO = {"p_avg": 3.0, "p_peak": 3.0, "noise": 1e-10, "efficiency": 0.7}
KINDS = {
    "binary": {},
    "fixed": {"offload": [True, False, True, False]},
    "partial": {"partial": True},
}


def droo_network(gains):
    gains = np.asarray(gains)
    weights = np.resize([1, 1.5], gains.shape[-1]).astype(gains.dtype)
    return wpcn.Network(downlink=gains, uplink=gains, weights=weights, **DROO)


def varied(seed, draws, users, decades=1.0, zeros=False):
    """A network and its workload, in which both ways of computing are within reach."""
    rng = np.random.default_rng(seed)

    def spread(centre, width, per_user=True):
        shared = rng.uniform(-1, 1, draws) * width * decades
        if not per_user:
            return centre * 10**shared
        own = rng.uniform(-1, 1, (draws, users)) * rng.choice([0.02, 0.3, 1], (draws, 1))
        return centre * 10 ** (shared[:, None] / 2 + own * width * decades)

    def thinned(values):
        return np.where(zeros & (rng.random(values.shape) < 0.08), 0, values)

    downlink, p_avg = spread(3e-6, 1), spread(2, 0.7, False)
    network = wpcn.Network(
        downlink=thinned(downlink),
        uplink=thinned(np.where(rng.random((draws, 1)) < 0.5, downlink, spread(3e-6, 1))),
        p_avg=p_avg,
        p_peak=p_avg * rng.choice([0.5, 1, 1.05, 1.5, 2, 5, 100, np.inf], draws),
        noise=spread(5e-11, 1, False),
        efficiency=np.minimum(spread(0.6, 0.1), 1),
        snr_gap=spread(1.5, 0.2, False),
        weights=thinned(spread(1, 0.5)),
    )
    capped = rng.random((draws, 1)) < 0.7
    workload = {
        "bandwidth": spread(2e6, 0.5, False),
        "cycles_per_bit": spread(100, 0.3),
        "capacitance": spread(1e-26, 0.5),
        "overhead": spread(1.1, 0.1),
        "max_frequency": thinned(np.where(capped, spread(5e6, 0.5), np.inf)),
    }
    return network, workload


class Draws:
    """The arguments as float64 arrays that broadcast against ``(draws, K)``."""

    def __init__(self, network, workload):
        defaults = {"bandwidth": 2e6, "cycles_per_bit": 100, "capacitance": 1e-26}
        given = {**vars(network), **defaults, "overhead": 1, "max_frequency": np.inf, **workload}
        per_draw = ("p_avg", "p_peak", "noise", "snr_gap", "si", "bandwidth")
        for name, value in given.items():
            value = np.asarray(value, float)
            setattr(self, name, value[..., None] if name in per_draw else value)
        self.harvest = self.efficiency * self.downlink
        self.per_joule = self.uplink / (self.snr_gap * self.noise)
        self.per_nat = self.bandwidth / self.overhead / np.log(2)

    def computed(self, energy):
        return np.minimum(np.cbrt(energy / self.capacitance), self.max_frequency)

    def sent(self, energy, tau):
        snr = energy * self.per_joule / np.where(tau > 0, tau, 1)
        return self.per_nat * tau * np.log1p(snr)


def audit(network, workload, best, partial=False):
    """The allocation is feasible, and has the rates, the value and the gap that it claims."""
    d, eps = Draws(network, workload), np.finfo(best.value.dtype).eps
    slack = 1 + 16 * eps
    tau, energy, frequency, rates = (
        np.asarray(x, float) for x in (best.tau, best.energy, best.frequency, best.rates)
    )
    assert min(tau.min(), energy.min(), frequency.min()) >= 0
    assert (tau.sum(-1) <= slack).all()
    assert (energy[..., 1:] == 0).all()
    radiated = energy[..., :1]
    assert (radiated <= slack * d.p_avg).all()
    assert (radiated <= slack * d.p_peak * np.where(np.isinf(d.p_peak), 1, tau[..., :1])).all()
    assert (frequency <= d.max_frequency).all()
    harvested, used = d.harvest * radiated, d.capacitance * frequency**3
    assert (used <= harvested * (1 + 64 * eps)).all()
    offload = np.asarray(best.offload)
    assert (tau[..., 1:][~offload] == 0).all()
    assert partial or (frequency[offload] == 0).all()
    # What is left to send is a difference, so it is known only to the rounding of the whole.
    least, most = (
        d.sent(np.maximum(harvested * (1 + x * eps) - used, 0), tau[..., 1:])
        + frequency / d.cycles_per_bit
        for x in (-64, 64)
    )
    assert (rates >= least / slack - np.finfo(best.value.dtype).eps ** 2 * most.max()).all()
    assert (rates <= most * slack).all()
    np.testing.assert_allclose(best.value, (d.weights * rates).sum(-1), 16 * eps)
    assert (np.asarray(best.upper_bound) >= np.asarray(best.value)).all()


def _snr_at(price):
    """The root of ln(1 + q) − q/(1 + q) = price, by Newton's method from above."""
    price = np.clip(price, 1e-200, 600)
    y = price + np.minimum(1, np.sqrt(2 * price))
    for _ in range(6):
        cost = np.where(y < 1e-4, y * y * (1 / 2 - y / 6 + y * y / 24), y + np.expm1(-y))
        y = y + (cost - price) / np.expm1(-y)
    return np.expm1(y)


def fixed_value(network, workload, offload):
    """The best value of choices of shape ``(..., draws, K)``, by bisection on the price of time.

    It is that of a feasible allocation, so it never overstates the optimum.
    """
    d = Draws(network, workload)
    worth, most = d.weights * d.per_nat, np.minimum(d.p_avg, d.p_peak)
    gain = np.where(offload & (worth > 0), d.harvest * d.per_joule, 0)
    low = np.full((*offload.shape[:-1], 1), -120.0) + np.log(worth.max(-1, keepdims=True) + 1)
    high, best = low + 160, 0
    for _ in range(44):
        price = np.exp(middle := (low + high) / 2)
        snr = _snr_at(price / np.where(worth > 0, worth, 1))
        time = (gain / snr).sum(-1, keepdims=True)
        filling = 1 / np.maximum(1 / d.p_peak + time, 1e-300)
        radiated = np.minimum(filling, most)
        local = np.where(offload, 0, d.computed(d.harvest * radiated))
        bits = d.weights * local / d.cycles_per_bit
        value = (bits + worth * radiated * gain / snr * np.log1p(snr)).sum(-1)
        slope = np.where(local < d.max_frequency, bits / (3 * radiated), 0)
        slope = (slope + worth * gain / (1 + snr)).sum(-1, keepdims=True)
        rises = (filling < most) & (slope > price / d.p_peak)
        low, high = np.where(rises, middle, low), np.where(rises, high, middle)
        best = np.maximum(best, value)
    return best


def all_choices(users):
    """``(2^K, 1, K)``."""
    return np.array(list(itertools.product([False, True], repeat=users)))[:, None]


def enumerated(network, workload):
    """The binary optimum of each draw."""
    choices = all_choices(network.num_users)
    choices = np.broadcast_to(choices, (len(choices), *network.downlink.shape))
    return fixed_value(network, workload, choices).max(0)


def conic_value(network, workload, offload=None):
    """One draw's optimum with partial offloading, or else with a fixed choice."""
    import cvxpy as cp

    d, users = Draws(network, workload), network.num_users
    most = np.minimum(d.p_avg, d.p_peak)
    full = np.cbrt(d.harvest * most / d.capacitance)
    charge, tau = cp.Variable(nonneg=True), cp.Variable(users, nonneg=True)
    spent, speed = cp.Variable(users, nonneg=True), cp.Variable(users, nonneg=True)
    limits = [
        charge <= 1,
        charge * float((most / d.p_peak)[0]) + cp.sum(tau) <= 1,
        spent + cp.power(speed, 3) <= charge,
        speed <= np.minimum(d.max_frequency / full, 1),
    ]
    sending, computing = d.weights * d.per_nat, d.weights * full / d.cycles_per_bit
    if offload is not None:
        sending, computing = sending * offload, computing * ~offload
    nats = -cp.rel_entr(tau, tau + cp.multiply(d.harvest * most * d.per_joule, spent))
    unit = max(sending.max(), computing.max())
    problem = cp.Problem(cp.Maximize((sending @ nats + computing @ speed) / unit), limits)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-9, tol_feas=1e-10)
    return problem.solution.opt_val * unit
