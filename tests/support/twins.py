"""The recipes again, in CVXPY, scaled by hand and derived afresh from their problems.

Each takes one draw of numpy arrays, and returns its optimum in the recipe's units.
"""

import warnings

import cvxpy as cp
import numpy as np

LN2 = np.log(2)


def _rate(t, x):
    return -cp.rel_entr(t, t + x) / LN2


def _optimum(goal, limits):
    """NaN if Clarabel cannot reach even a loose tolerance."""
    problem = cp.Problem(goal, limits)
    for tol in (1e-10, 1e-9, 1e-8, 1e-7):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                problem.solve("CLARABEL", tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
            except cp.SolverError:
                continue
        if problem.status in ("optimal", "infeasible"):
            return problem.value
    return np.nan


def _units(n):
    """The joules that each user harvests of ``p_avg``, and its SNR when it sends them."""
    joules = n.efficiency * n.downlink * n.p_avg
    return joules, joules * n.uplink / (n.snr_gap * n.noise)


def _block(n, slots):
    tau, energy = cp.Variable(slots, nonneg=True), cp.Variable(nonneg=True)
    return tau, energy, [cp.sum(tau) <= 1, energy <= 1, energy <= n.p_peak / n.p_avg * tau[0]]


def noma(n):
    """Over the capacity region's corner at which the heaviest user is decoded last."""
    (joules, snr), (tau, energy, limits) = _units(n), _block(n, 2)
    sent, order = cp.Variable(n.num_users, nonneg=True), np.argsort(-n.weights)
    limits.append(sent + n.circuit_power / joules * tau[1] <= energy)
    steps = n.weights[order] - np.r_[n.weights[order][1:], 0]
    sums = [snr[order[: k + 1]] @ sent[order[: k + 1]] for k in range(n.num_users)]
    return _optimum(
        cp.Maximize(sum(w * _rate(tau[1], x) for w, x in zip(steps, sums, strict=True))), limits
    )


def energy_efficiency(n, least_rate=0.5, station_power=0.5, amplifier=0.9):
    """By Dinkelbach's iteration."""
    (joules, _), (tau, energy, limits) = _units(n), _block(n, n.num_users + 1)
    unit, sent = joules + n.stored_energy, cp.Variable(n.num_users, nonneg=True)
    spent = sent / amplifier + cp.multiply(n.circuit_power / unit, tau[1:])
    rates = _rate(tau[1:], cp.multiply(unit * n.uplink / (n.snr_gap * n.noise), sent))
    limits += [
        spent <= joules / unit * energy + n.stored_energy / unit,
        cp.sum(rates) >= least_rate,
    ]
    drawn = (
        (n.p_avg / amplifier - joules.sum()) * energy + station_power * cp.sum(tau) + unit @ spent
    )
    ratio = 0.0
    for _ in range(30):
        excess = _optimum(cp.Maximize(n.weights @ rates - ratio * drawn), limits)
        if not np.isfinite(excess):
            return excess
        ratio += (step := excess / drawn.value)
        if step < 1e-7 * ratio:
            return ratio
    return np.nan


def batteries(n, capacity=1e-4):
    """With running sums and an overflow, in place of the charges."""
    (joules, snr), users = _units(n), n.num_users
    fading = 1 + 0.9 * np.cos(
        2 * np.pi * np.subtract.outer(np.arange(6) / 6, np.arange(users) / users)
    )
    tau, energy = cp.Variable((6, users + 1), nonneg=True), cp.Variable(6, nonneg=True)
    sent, lost = (cp.Variable((6, users), nonneg=True) for _ in range(2))
    level = cp.cumsum(cp.multiply(fading, cp.outer(energy, np.ones(users))) - sent - lost, axis=0)
    limits = [
        cp.sum(tau, axis=1) <= 1,
        cp.sum(energy) <= 6,
        energy <= n.p_peak / n.p_avg * tau[:, 0],
    ]
    limits += [level >= 0, level <= np.tile(np.minimum(capacity / joules, 12), (6, 1))]
    rates = _rate(tau[:, 1:], cp.multiply(fading * snr, sent))
    return _optimum(cp.Maximize(cp.sum(rates @ n.weights) / 6), limits)


def least_time(n, demand=1.0):
    snr, tau = _units(n)[1], cp.Variable(n.num_users + 1, nonneg=True)
    unit = demand / np.log2(1 + snr.min())
    rates = _rate(tau[1:], cp.multiply(snr, cp.cumsum(tau)[:-1]))
    return unit * _optimum(cp.Minimize(cp.sum(tau)), [rates * unit / demand >= 1])


def backscatter(n, reflected_rate=0.5):
    (joules, snr), peak = _units(n), n.p_peak / n.p_avg
    tau = cp.Variable(n.num_users + 1, nonneg=True)
    reflect, sent = (cp.Variable(n.num_users, nonneg=True) for _ in range(2))
    limits = [cp.sum(tau) <= 1, peak * tau[0] <= 1, cp.sum(reflect) <= tau[0]]
    limits.append(
        sent + cp.multiply(n.circuit_power / joules, tau[1:]) <= peak * (tau[0] - reflect)
    )
    rates = reflected_rate * reflect + _rate(tau[1:], cp.multiply(snr, sent))
    return _optimum(cp.Maximize(n.weights @ rates), limits)


def cooperation(n, between=1e-4):
    (joules, snr), (tau, energy, limits) = _units(n), _block(n, 4)
    relay, own, level = (cp.Variable(nonneg=True) for _ in range(3))
    unit, (first, second) = np.log2(1 + snr[1]), n.weights
    limits += [
        relay + own <= energy,
        first * _rate(tau[1], joules[0] * between / (n.snr_gap * n.noise) * energy) / unit >= level,
        first * (_rate(tau[1], snr[0] * energy) + _rate(tau[2], snr[1] * relay)) / unit >= level,
        second * _rate(tau[3], snr[1] * own) / unit >= level,
    ]
    return unit * _optimum(cp.Maximize(level), limits)


def beacons(n):
    snr, users = _units(n)[1], n.num_users
    reach = np.array([[4.0 if k % 3 == b else 0.25 for b in range(3)] for k in range(users)])
    tau, energy = cp.Variable(users + 1, nonneg=True), cp.Variable(3, nonneg=True)
    limits = [cp.sum(tau) <= 1, cp.sum(energy) <= 1, energy <= n.p_peak / n.p_avg * tau[0]]
    return _optimum(
        cp.Maximize(n.weights @ _rate(tau[1:], cp.multiply(snr, reach @ energy))), limits
    )


def offloading_energy(
    n, bits=1e5, cycles=1e3, capacitance=1e-28, band=2e6, deadline=0.1, server=3e8
):
    """In shares of the deadline and of the bits, and in units of one user's local energy."""
    time, share, spent = (cp.Variable(n.num_users, nonneg=True) for _ in range(3))
    unit = capacitance * (cycles * bits) ** 3 / deadline**2
    limits = [cp.sum(time) <= 1, share <= 1, cp.sum(share) <= server / (cycles * bits)]
    limits.append(share * bits / (band * deadline) <= _rate(time, spent))
    sending = cp.multiply(deadline * n.snr_gap * n.noise / n.uplink / unit, spent)
    return unit * _optimum(cp.Minimize(n.weights @ (cp.power(1 - share, 3) + sending)), limits)
