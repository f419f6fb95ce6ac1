"""Rival allocations for real devices and antennas, from a random search and a conic solver.

Each is forced into the limits and then evaluated, so it never overstates the optimum.
"""

import warnings

import jax
import numpy as np
from antenna_oracles import hears
from oracles import objective_of
from stress_rates import device_rates, extras, output

from wpcn_jax.harvesters import Table

CHAINS, STEPS = 6, 150
"""Of the search. Half of the chains start at the solver's allocation, and half at random."""
CONIC_EVERY = 5
"""One draw in so many goes to the conic solver too."""
DEMAND_MARGIN = 1e-5
"""The conic solver is asked for this much more, so that its rough answer meets the demands."""
BESIDE_CORNER = 1e-12
"""Far more than float64's rounding, and far less than the narrowest step in float32."""


def climb(state, change, worth, steps=STEPS):
    """Each draw's best ``worth`` on walks from ``(chains, draws, ...)`` arrays that never fall."""
    best = np.full(state[0].shape[:2], -np.inf)
    for step in range(steps):
        tried = change(*state) if step else state
        value = worth(*tried)
        better = value > best
        best = np.where(better, value, best)
        state = [np.where(better.T, new.T, old.T).T for new, old in zip(tried, state, strict=True)]
    return best.max(0)


def step_sizes(rng, shape):
    """``(chains, draws, slots)`` steps from 1e-5 to 3, for some of the slots."""
    size = 10 ** rng.uniform(-5, 0.5, (*shape[:2], 1)) * (rng.random(shape) < 0.5)
    return size * rng.normal(size=shape)


def within_limits(n, tau, energy, protocol):
    """Scaled to fill the block or to use all of the energy, at the same powers up to the peak."""
    radiates = (np.arange(tau.shape[-1]) == 0) | (protocol != "hd")
    peak = n.p_peak[:, None]
    energy = np.where(radiates & (peak > 0) & (n.p_avg[:, None] > 0), energy, 0)
    tau = np.fmax(tau, energy / peak)
    scale = np.fmax(tau.sum(-1), energy.sum(-1) / n.p_avg)[..., None]
    return tau / scale, energy / scale


def _worth(n, protocol, objective, min_rates, tau, energy, beams):
    """A slot's covariance is its energy times BBᴴ over the trace of that, for B in ``beams``."""
    covariance = None
    if n.antennas is not None:
        size = np.maximum((abs(beams) ** 2).sum((-1, -2)), 1e-300)
        covariance = beams @ beams.conj().swapaxes(-1, -2) * (energy / size)[..., None, None]
    rates = device_rates(n, tau, energy, covariance, protocol)
    met = True if min_rates is None else (rates >= min_rates).all(-1)
    return np.where(met, objective_of(n.weights, rates, objective), -np.inf)


def _beams_of(covariance):
    values, vectors = np.linalg.eigh(np.nan_to_num(covariance))
    values = np.maximum(values, 0) / np.maximum(values[..., -1:], 1e-300)
    return (vectors * np.sqrt(values)[..., None, :]).astype(complex)


def searched(n, solution, protocol, objective, min_rates=None):
    rng, shape = np.random.default_rng(0), (CHAINS, *solution.tau.shape)
    budget = np.minimum(n.p_avg, n.p_peak)[:, None]
    size = 1 if n.antennas is None else n.antennas.shape[-1]

    def some(share):
        return rng.random((*shape[:2], 1)) < share

    def noise():
        return rng.normal(size=(*shape, size, 2 * size)).view(complex)

    def change(tau, energy, beams):
        both, alone, more_time, more_energy = (step_sizes(rng, shape) for _ in range(4))
        tau = tau * np.exp(both) + some(0.2) * np.maximum(more_time, 0)
        energy = energy * np.exp(both + some(0.5) * alone)
        energy += some(0.2) * np.maximum(more_energy, 0) * budget
        tau = np.where(some(0.5), tau / tau.sum(-1, keepdims=True), tau)
        energy = np.where(some(0.3), energy * budget / energy.sum(-1, keepdims=True), energy)
        if size > 1:
            beams = beams + (some(0.5) * step_sizes(rng, shape))[..., None, None] * noise()
        return *within_limits(n, tau, np.nan_to_num(energy), protocol), beams

    own = (np.arange(CHAINS) < CHAINS // 2)[:, None, None] & np.isfinite(solution.tau)
    tau = np.where(own, solution.tau, rng.dirichlet(np.full(shape[-1], 0.5), shape[:2]))
    energy = np.where(own, solution.energy, tau * budget * 10 ** rng.uniform(-2, 2, shape))
    beams = noise()
    if size > 1:
        beams = np.where(own[..., None, None], _beams_of(solution.covariance), beams)
    start = *within_limits(n, tau, energy, protocol), beams
    return climb(start, change, lambda *state: _worth(n, protocol, objective, min_rates, *state))


def _conic_allocation(n, powers, protocol, objective, min_rates):
    """For a batch of one, where each slot is silent or at its one of ``powers``, in any shares."""
    import cvxpy as cp

    slots, unit = len(powers), (n.uplink / (n.snr_gap * n.noise))[0]
    circuit, store, cap = (unit * x[0] for x in extras(n))
    off, on = (cp.Variable(slots, nonneg=True) for _ in range(2))
    sending, spent = (cp.Variable((2, slots - 1), nonneg=True) for _ in range(2))
    energy = cp.multiply(powers / n.p_avg[0], on)
    limits = [cp.sum(off + on) <= 1, cp.sum(energy) <= 1, sending[0] <= off[1:]]
    limits += [sending[1] <= on[1:], *[off == 0] * (protocol == "fd")]
    limits += [on[1:] == 0] * (protocol == "hd")
    beams = []
    if n.antennas is None or n.antennas.shape[-1] == 1:
        gain = 1 if n.antennas is None else abs(n.antennas[0, :, 0]) ** 2
        harvested = on @ (output(n, powers[None])[0] * gain * hears(n))
    else:
        h, harvested = n.antennas[0], 0
        for slot in range(1 if protocol == "hd" else slots):
            beams.append(cp.Variable((h.shape[1],) * 2, hermitian=True))
            limits += [beams[-1] >> 0, cp.real(cp.trace(beams[-1])) == energy[slot]]
            aimed = cp.real(cp.sum(cp.multiply(h.conj() @ beams[-1], h), axis=1))
            harvested += cp.multiply(output(n, n.p_avg[None])[0, 0] * hears(n)[slot], aimed)
    drawn = cp.sum(spent, axis=0) + cp.multiply(circuit, cp.sum(sending, axis=0))
    limits.append(drawn <= store + cp.multiply(unit, harvested))
    limits += [spent[:, i] <= cap[i] * sending[:, i] for i in np.flatnonzero(cap < np.inf)]
    quiet = np.stack([np.ones(slots - 1), 1 / (1 + n.si * powers[1:] / n.noise)])
    rates = -cp.sum(cp.rel_entr(sending, sending + cp.multiply(quiet, spent)), axis=0)
    if min_rates is not None:
        limits.append(rates >= min_rates[0] * np.log(2) * (1 + DEMAND_MARGIN))
    counted = np.flatnonzero(n.weights[0])
    weights, rates = n.weights[0, counted] / n.weights.max(), rates[counted]
    goal = {
        "wsr": weights @ rates,
        "max-min": cp.min(cp.multiply(weights, rates)),
        "proportional-fair": weights @ cp.log(rates),
    }[objective]
    try:
        with warnings.catch_warnings(action="ignore"):
            cp.Problem(cp.Maximize(goal), limits).solve("CLARABEL")
    except cp.SolverError:
        return None
    if on.value is None:
        return None
    size = 1 if n.antennas is None else n.antennas.shape[-1]
    covariance = [x.value for x in beams] + [np.eye(size)] * (slots - len(beams))
    off, on = np.maximum(off.value, 0), np.maximum(on.value, 0)
    return off + on, on * powers, _beams_of(np.array(covariance))


def conic(n, power, protocol, objective, min_rates=None):
    """For a batch of one. Where the problem is not convex, the slots keep the solver's powers."""
    if not (n.p_avg[0] > 0 and n.p_peak[0] > 0 and n.weights.any()):
        return -np.inf
    peak = np.full(len(power), n.p_peak[0] if n.p_peak[0] < np.inf else 1e9 * n.p_avg[0])
    powers = peak if protocol == "split" else np.fmin(power, peak)
    if n.harvester is None:
        powers[0] = peak[0]
    found = _conic_allocation(n, powers, protocol, objective, min_rates)
    if found is None:
        return -np.inf
    tau, energy, beams = (x[None] for x in found)
    allocation = within_limits(n, tau, energy, protocol)
    return _worth(n, protocol, objective, min_rates, *allocation, beams)[0]


def at_corners(n, solution, protocol, objective, min_rates=None):
    """The solver's times, with each slot in turn at a power beside each corner of a table."""
    corners = (n.harvester.received / n.downlink[..., None]).reshape(len(solution.tau), -1).T
    powers = np.concatenate([corners * (1 + x) for x in (-BESIDE_CORNER, BESIDE_CORNER)])
    # A user without gain has its corners at infinity, where no allocation lies.
    powers, best = np.nan_to_num(np.fmin(powers, n.p_peak), posinf=0)[..., None], -np.inf
    for slot in np.eye(n.num_users + 1, dtype=bool)[: 1 if protocol == "hd" else None]:
        energy = np.where(slot, powers * solution.tau, solution.energy)
        allocation = within_limits(n, solution.tau, energy, protocol)
        worth = _worth(n, protocol, objective, min_rates, *allocation, None)
        best = np.fmax(best, np.fmax.reduce(worth))
    return best


def rival_values(n, solution, protocol, objective, min_rates=None):
    best = searched(n, solution, protocol, objective, min_rates)
    if isinstance(n.harvester, Table) and protocol != "split":
        best = np.fmax(best, at_corners(n, solution, protocol, objective, min_rates))
    for i in range(0, len(best), CONIC_EVERY):
        draw, demands = jax.tree.map(lambda x, i=i: x[i : i + 1], (n, min_rates))
        best[i] = np.fmax(best[i], conic(draw, solution.power[i], protocol, objective, demands))
    return best
