"""The convex recipes with a beam again, as semidefinite programs in CVXPY, and draws for them.

Each takes one draw of numpy arrays. Exponential cones lose the rates of weak users, so concave
terms are bounded by tangents, which are refined until the program's bound meets the true objective
at a feasible point. An answer is thus within ``ACCURACY`` of the optimum, or else NaN.
"""

import contextlib
import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import zoo
from scipy.optimize import brentq
from twins import LN2, _units

from wpcn_jax.harvesters import Rational

ACCURACY = 3e-7
RECTIFIER = Rational(saturation=2e-5, half_point=2e-5)


class Optimum(NamedTuple):
    """``point`` has the recipe's variables by name, in its units."""

    value: float
    point: dict


def draws(count, users, antennas=4, seed=0, dtype=np.float64, **fields):
    """``zoo.draws``, with Rayleigh fading at each antenna too."""
    real, imaginary = np.random.default_rng([seed, 1]).normal(size=(2, count, users, antennas))
    return zoo.draws(count, users, seed, dtype, antennas=(real + 1j * imaginary) / 2**0.5, **fields)


def solved(problem):
    """Clarabel aims at 1e-9 and may stall at 1e-7, under one of several settings; or else NaN."""
    names = "tol_gap_abs", "tol_gap_rel", "tol_feas"
    settings = dict.fromkeys(names, 1e-9) | {f"reduced_{x}": 1e-7 for x in names}
    for shift, step in ((1e-7, 0.99), (1e-6, 0.9), (1e-8, 0.9), (1e-7, 0.7)):
        settings |= {"static_regularization_constant": shift, "max_step_fraction": step}
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(cp.SolverError):
            problem.solve("CLARABEL", warm_start=False, **settings)
            if problem.status in ("optimal", "optimal_inaccurate"):
                return problem.solution.opt_val
    return np.nan


def rate(t, x):
    return t * np.log1p(x / t) / LN2


def _rate_tangent(s):
    return (np.log1p(s) - s / (1 + s)) / LN2, 1 / (1 + s) / LN2


def _saturation_tangent(s):
    """Of s/(1 + s)."""
    return (s / (1 + s)) ** 2, 1 / (1 + s) ** 2


class _Below:
    """``y ≤ t·f(x/t)`` for a concave f. Each of the three is a unit and an expression near 1."""

    def __init__(self, tangent, y, t, x):
        self.tangent, self.terms = tangent, (y, t, x)
        self.knots = np.geomspace(1e-3, 1e3, 25)[:, None] * x[0] / t[0]

    def limit(self):
        (y_unit, y), (t_unit, t), (x_unit, x) = self.terms
        offset, slope = self.tangent(self.knots)
        rows = np.stack([-y_unit + 0 * slope, offset * t_unit, slope * x_unit])
        rows /= abs(rows).max(0)
        ones = np.ones(len(self.knots))
        parts = (cp.multiply(a, cp.outer(ones, z)) for a, z in zip(rows, (y, t, x), strict=True))
        return sum(parts) >= 0

    def refine(self, width):
        t, x = (unit * np.maximum(z.value, 1e-12) for unit, z in self.terms[1:])
        self.knots = np.r_[self.knots, np.exp(width * np.linspace(-1, 1, 13))[:, None] * x / t]


def _refined(unit, goal, limits, curves, feasible):
    """``feasible`` repairs the program's point, and returns it as an ``Optimum``."""
    best = Optimum(-np.inf, {})
    for width in np.maximum(2 * 0.2 ** np.arange(12), 2e-3):
        problem = cp.Problem(cp.Maximize(goal), [*limits, *(x.limit() for x in curves)])
        bound = unit * solved(problem)
        if not np.isfinite(bound):
            break
        best = max(best, feasible(), key=lambda x: x.value)
        if abs(bound - best.value) <= ACCURACY * bound:
            return best
        for curve in curves:
            curve.refine(width)
    return Optimum(np.nan, {})


def _towards(vectors, beam):
    return np.einsum("km,mn,kn->k", vectors.conj(), beam, vectors).real


class _Block:
    """Slots in the given units after slot 0, and a beam in units of ``p_avg``, as a real matrix."""

    def __init__(self, n, slot_units, antenna_peak=np.inf):
        self.n, self.units, self.size = n, np.r_[1, slot_units], n.antennas.shape[1]
        self.peak = np.minimum(antenna_peak, min(n.p_peak, 1e30))
        self.tau = cp.Variable(len(self.units), nonneg=True)
        # Clarabel stalls on a real matrix with a complex one's structure, so this one has none.
        free, m = cp.Variable((2 * self.size,) * 2, PSD=True), self.size
        self.real, self.imaginary = free[:m, :m] + free[m:, m:], free[m:, :m] - free[:m, m:]
        self.beam = cp.bmat([[self.real, -self.imaginary], [self.imaginary, self.real]])
        self.norms = np.linalg.norm(n.antennas, axis=1)
        self.directions = np.c_[n.antennas.real, n.antennas.imag] / self.norms[:, None]
        self.heard = cp.hstack([u @ self.beam @ u for u in self.directions])
        energy = cp.trace(self.real)
        self.limits = [self.units @ self.tau <= 1, energy <= 1]
        if np.isfinite(n.p_peak):
            self.limits.append(energy <= n.p_peak / n.p_avg * self.tau[0])
        if np.isfinite(antenna_peak).all():
            self.limits.append(cp.diag(self.real) <= antenna_peak / n.p_avg * self.tau[0])

    def feasible(self):
        """The slots and the beam, in SI units and within all of their limits."""
        n, tau = self.n, self.units * np.maximum(self.tau.value, 1e-14)
        tau /= max(tau.sum(), 1)
        powers, axes = np.linalg.eigh(self.real.value + 1j * self.imaginary.value)
        beam = n.p_avg * (axes * np.maximum(powers, 0)) @ axes.conj().T
        each = np.diag(beam).real
        loads = each.sum() / min(n.p_avg, n.p_peak * tau[0]), *(each / (self.peak * tau[0]))
        return tau, beam / max(1, *loads)


def real_arrays(n, antenna_peak=None, harvester=RECTIFIER):
    """``harvester`` is a ``Rational`` or ``None``."""
    users, gain = n.num_users, n.uplink / (n.snr_gap * n.noise)
    circuit = np.zeros(users) if n.circuit_power is None else n.circuit_power
    most = n.downlink * n.p_avg * (abs(n.antennas) ** 2).sum(1)

    def harvested(time, received):
        if harvester is None:
            return n.efficiency * received
        top, half = np.asarray(harvester.saturation), np.asarray(harvester.half_point)
        return n.efficiency * time * top * received / (received + half * time)

    joules = harvested(1, most)
    longest = joules / np.maximum(joules, circuit)
    unit = (n.weights * rate(longest, gain * joules)).min()
    slots = np.minimum(longest, unit / (n.weights * np.log2(1 + gain * joules / unit)))
    peak = n.p_peak / n.antennas.shape[1] if antenna_peak is None else antenna_peak
    block, level = _Block(n, slots, peak), cp.Variable()
    tau, sent, ones = block.tau, cp.Variable(users, nonneg=True), np.ones(users)
    spent, limits = sent + cp.multiply(circuit * slots / joules, tau[1:]), block.limits
    least = unit / n.weights, level * ones
    curves = [_Below(_rate_tangent, least, (slots, tau[1:]), (gain * joules, sent))]
    if harvester is None:
        limits.append(spent <= block.heard)
    else:
        output = joules / (n.efficiency * np.asarray(harvester.saturation)), spent
        received = most / np.asarray(harvester.half_point), block.heard
        curves.append(_Below(_saturation_tangent, output, (1, tau[0] * ones), received))

    def feasible():
        tau, beam = block.feasible()
        energy = harvested(tau[0], n.downlink * _towards(n.antennas, beam))
        sent = np.maximum(energy - circuit * tau[1:], 0)
        value = (n.weights * rate(tau[1:], gain * sent)).min()
        return Optimum(value, {"tau": tau, "beam": beam, "sent": sent})

    return _refined(unit, level, limits, curves, feasible)


def worst_case(beam, vector, radius):
    """The least xᴴWx within ``radius`` of ``vector``, and the multiplier of that limit.

    The worst x is λ(W + λ)⁻¹h, for the λ that puts it on the sphere.
    """
    powers, axes = np.linalg.eigh(beam)
    powers, parts = np.maximum(powers, 0), abs(axes.conj().T @ vector) ** 2

    def beyond(log_price):
        return parts @ (powers / (powers + np.exp(log_price))) ** 2 - radius**2

    low, high = np.log(powers.max()) + np.array([-60, 60])
    if beyond(low) <= 0:
        return 0.0, 0.0
    price = np.exp(brentq(beyond, low, high, xtol=1e-14))
    return parts @ (powers * (price / (powers + price)) ** 2), price


def uncertain_channels(n, error=0.1):
    """The bound is by the S-procedure, and the value by ``worst_case``. ``error`` is in (0, 1)."""
    users, error = n.num_users, np.broadcast_to(error, n.num_users)
    block, snr = _Block(n, np.ones(users)), _units(n)[1]
    best, eye = snr * block.norms**2, np.eye(2 * block.size)
    assured, multiplier = (cp.Variable(users, nonneg=True) for _ in range(2))
    limits, rates = block.limits, cp.Variable(users)
    for k, u in enumerate(block.directions):
        lift, signs = np.c_[error[k] * eye, u], np.diag(np.r_[np.diag(eye), -1])
        limits.append(
            lift.T @ block.beam @ lift + multiplier[k] * signs >> assured[k] * (signs < 0)
        )
    alone = np.log2(1 + best)
    unit = (n.weights * alone).max()
    curve = _Below(_rate_tangent, (alone, rates), (1, block.tau[1:]), (best, assured))

    def feasible():
        (tau, beam), radii = block.feasible(), error * block.norms
        cases = [worst_case(beam, *pair) for pair in zip(n.antennas, radii, strict=True)]
        assured, prices = np.transpose(cases)
        point = {"tau": tau, "beam": beam, "assured": assured, "multiplier": prices * radii**2}
        return Optimum(n.weights @ rate(tau[1:], snr / n.p_avg * assured), point)

    return _refined(unit, n.weights * alone / unit @ rates, limits, [curve], feasible)


def zero_forcing(n):
    """``simultaneous_uplink`` with "zf". The receivers are the rows of a pseudo-inverse."""
    (joules, snr), block, level = _units(n), _Block(n, [1.0]), cp.Variable()
    receivers = np.linalg.pinv(n.antennas.T / block.norms)
    snr, ones = snr / (abs(receivers) ** 2).sum(1), np.ones(n.num_users)
    best = snr * block.norms**2
    unit = (n.weights * np.log2(1 + best)).min()
    needed = np.minimum(best, np.expm1(LN2 * unit / n.weights))
    sent = cp.Variable(n.num_users, nonneg=True)
    limits = [*block.limits, cp.multiply(needed / best, sent) <= block.heard]
    least = unit / n.weights, level * ones
    curve = _Below(_rate_tangent, least, (1, block.tau[1] * ones), (needed, sent))

    def feasible():
        tau, beam = block.feasible()
        heard = _towards(n.antennas, beam) / n.p_avg
        value = (n.weights * rate(tau[1], snr * heard)).min()
        return Optimum(value, {"tau": tau, "beam": beam, "sent": joules * heard})

    return _refined(unit, level, limits, [curve], feasible)
