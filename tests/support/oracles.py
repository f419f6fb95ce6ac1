"""Answers that owe nothing to the solver: numpy formulas, conic programs and brute force."""

import itertools
import warnings

import numpy as np

LN2 = np.log(2)


def snr_per_watt(n):
    gains = np.asarray(n.downlink) * np.asarray(n.uplink) * np.asarray(n.efficiency)
    return gains / np.asarray(n.snr_gap * n.noise)[..., None]


def _shannon(time, signal, noise):
    usable = time > 0
    return np.where(usable, time * np.log1p(signal / np.where(usable, time * noise, 1)), 0) / LN2


def model_rates(n, tau, energy, protocol):
    """The rate model, with a split slot's energy shared out by ternary search."""
    tau, energy = np.asarray(tau, float), np.asarray(energy, float)
    time, own = tau[..., 1:], energy[..., 1:]
    heard = energy[..., :1] + (own @ (1 - np.eye(own.shape[-1])) if protocol != "hd" else 0)
    signal, jam = snr_per_watt(n) * heard, np.asarray(n.si / n.noise)[..., None]
    if protocol == "hd":
        return _shannon(time, signal, 1)
    if protocol == "fd":
        return _shannon(time, signal, 1 + jam * own / np.where(time > 0, time, 1))
    peak = np.asarray(n.p_peak)[..., None]
    peak = np.where((peak > 0) & (peak < np.inf), peak, 1)
    on = np.minimum(own / peak, time)

    def rate(part):
        loud = _shannon(on, part * signal, 1 + jam * peak)
        return _shannon(time - on, (1 - part) * signal, 1) + loud

    low, high = np.zeros_like(signal), np.ones_like(signal)
    for _ in range(45):
        left, right = 0.618 * low + 0.382 * high, 0.382 * low + 0.618 * high
        rising = rate(left) < rate(right)
        low, high = np.where(rising, left, low), np.where(rising, high, right)
    return np.maximum(rate(low), rate(high))


def objective_of(weights, rates, objective):
    if objective == "wsr":
        return (weights * rates).sum(-1)
    counted = weights > 0
    if objective == "max-min":
        least = np.where(counted, weights * rates, np.inf).min(-1)
        return np.where(counted.any(-1), least, 0)
    return (weights * np.log(np.where(counted, rates, 1))).sum(-1)


def _maximise(rates, constraints, n, objective, min_rates):
    import cvxpy as cp

    counted = np.flatnonzero(n.weights)
    weights = np.asarray(n.weights)[counted]
    goal = {
        "wsr": lambda: weights @ rates[counted],
        "max-min": lambda: cp.min(cp.multiply(weights, rates[counted])),
        "proportional-fair": lambda: weights @ cp.log(rates[counted]),
    }[objective]()
    demands = [] if min_rates is None else [rates >= min_rates]
    return cp.Problem(cp.Maximize(goal), constraints + demands)


def _value(problem):
    import cvxpy as cp

    for tol in (1e-10, 1e-9, 1e-8):  # Clarabel sometimes stops short of the tightest.
        try:
            with warnings.catch_warnings(action="ignore"):
                problem.solve("CLARABEL", tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
        except cp.SolverError:
            continue
        if problem.status in ("optimal", "infeasible"):
            return problem.value
    return np.nan


def _conic(n, protocol, objective, min_rates):
    """Its optimum, and the users' times and all energies, in units of ``p_avg``."""
    import cvxpy as cp

    users, ratio = n.num_users, float(n.p_peak / n.p_avg)
    snr, jam = snr_per_watt(n) * float(n.p_avg), float(n.si * n.p_peak / n.noise)
    off, on, sent_off, sent_on = (cp.Variable(users, nonneg=True) for _ in range(4))
    charge = cp.Variable(nonneg=True)
    rates, total = -cp.rel_entr(off, off + cp.multiply(snr, sent_off)), charge
    if protocol == "hd":
        limits = [sent_off <= charge, cp.sum(off) + charge / ratio <= 1]
    else:
        rates = rates - cp.rel_entr(on, on + cp.multiply(snr / (1 + jam), sent_on))
        total = charge + ratio * cp.sum(on)
        limits = [sent_off + sent_on <= total - ratio * on, cp.sum(off + on) + charge / ratio <= 1]
    value = _value(_maximise(rates / LN2, [*limits, total <= 1], n, objective, min_rates))
    if charge.value is None:
        return value, None, None
    if protocol == "hd":
        return value, off.value, np.append(charge.value, np.zeros(users))
    return value, off.value + on.value, np.append(charge.value, ratio * on.value)


def conic_optimum(n, protocol, objective="wsr", min_rates=None):
    """One draw under "hd" or "split" (which is "fd" when si is 0), as a conic program."""
    return _conic(n, protocol, objective, min_rates)[0]


def _grid(n, levels, objective, min_rates):
    """As ``_conic``, for each point of a grid of powers under "fd"."""
    import cvxpy as cp

    users, ratio = n.num_users, float(n.p_peak / n.p_avg)
    snr, jam = snr_per_watt(n) * float(n.p_avg), float(n.si * n.p_avg / n.noise)
    power, gain = cp.Parameter(users, nonneg=True), cp.Parameter(users, nonneg=True)
    time, heard, charge = (
        cp.Variable(users, nonneg=True),
        cp.Variable(users),
        cp.Variable(nonneg=True),
    )
    total = charge + power @ time
    limits = [
        heard == total - cp.multiply(power, time),
        total <= 1,
        cp.sum(time) + charge / ratio <= 1,
    ]
    rates = -cp.rel_entr(time, time + cp.multiply(gain, heard)) / LN2
    problem = _maximise(rates, limits, n, objective, min_rates)
    for powers in itertools.product(np.linspace(0, ratio, levels), repeat=users):
        power.value, gain.value = np.array(powers), snr / (1 + jam * np.array(powers))
        value = _value(problem)
        if time.value is None:
            yield value, None, None
        else:
            yield value, time.value, np.append(charge.value, power.value * time.value)


def grid_optimum(n, levels, objective="wsr", min_rates=None):
    """The best of one draw under "fd" over a grid of powers, with times by a conic solve."""
    return np.nanmax([value for value, *_ in _grid(n, levels, objective, min_rates)])


def rival_value(n, protocol, objective="wsr"):
    """What a conic solver's allocations for one draw reach: at most the optimum, however rough.

    Each is forced into the limits and then evaluated, so the solver's accuracy does not matter.
    """
    if not (n.p_avg > 0 and n.p_peak > 0 and np.any(n.weights)):
        return -np.inf
    ratio, best = float(n.p_peak / n.p_avg), -np.inf
    found = [_conic(n, "hd", objective, None)]
    if protocol != "hd" and ratio < np.inf:
        found.append(_conic(n, "split", objective, None))
        if protocol == "fd" and n.num_users <= 4:
            found += _grid(n, 2, objective, None)
    for _, time, energy in found:
        if time is not None:
            energy = np.maximum(energy, 0)
            tau = np.append(energy[0] / ratio, np.maximum(np.maximum(time, 0), energy[1:] / ratio))
            scale = max(tau.sum(), energy.sum(), 1)
            with np.errstate(all="ignore"):
                rates = model_rates(n, tau / scale, energy / scale * float(n.p_avg), protocol)
                best = np.fmax(best, objective_of(np.asarray(n.weights), rates, objective))
    return best


def conic_rates(n, protocol, block=1):
    """Without interference: the rates in nats, the energy in units of ``p_avg``, and the limits."""
    import cvxpy as cp

    users, ratio = n.num_users, float(n.p_peak / n.p_avg)
    tau, energy = (cp.Variable(users + 1, nonneg=True) for _ in range(2))
    heard = cp.multiply(snr_per_watt(n) * float(n.p_avg), cp.sum(energy) - energy[1:])
    limits = [cp.sum(tau) <= block, cp.sum(energy) <= block, energy <= ratio * tau]
    limits += [energy[1:] == 0] if protocol == "hd" else []
    return -cp.rel_entr(tau[1:], tau[1:] + heard), cp.sum(energy), limits


def conic_value(goal, limits):
    import cvxpy as cp

    return _value(cp.Problem(cp.Maximize(goal), limits))
