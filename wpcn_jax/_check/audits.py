"""Results checked in numpy, from the manual's formulas and with none of the solvers' code.

Inputs are in float64, with draws first. Each audit names its faults, and marks their draws.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

Faults = dict[str, np.ndarray]

ROUNDING = 64
"""Units in the last place by which two evaluations of one formula may differ."""
RIVAL_STEPS = np.geomspace(1e-3, 1, 32)
"""The spread of each rival's relative changes. Short ones beat a point near an optimum."""


class Allocation(NamedTuple):
    """``detail`` is a model's covariances per unit of trace, or its choice of who offloads."""

    tau: np.ndarray
    energy: np.ndarray
    detail: Any = None


Score = Callable[[Any, Allocation], np.ndarray]


def _per(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return x / np.where(y > 0, y, np.inf)


def _rates(n: Any, at: Allocation, spent: np.ndarray, cap: Any = np.inf) -> np.ndarray:
    time = at.tau[:, 1:]
    noise = n.noise[:, None] + n.si[:, None] * _per(at.energy[:, 1:], time)
    snr = n.uplink * np.minimum(_per(spent, time), cap) / (n.snr_gap[:, None] * noise)
    return time * np.log2(1 + snr)


def ideal(n: Any, at: Allocation) -> np.ndarray:
    """The weighted sum rate of the paper's users, who harvest in all other slots."""
    others = at.energy.sum(1, keepdims=True) - at.energy[:, 1:]
    return (n.weights * _rates(n, at, n.efficiency * n.downlink * others)).sum(1)


def devices(n: Any, at: Allocation) -> np.ndarray:
    """The same with a rational harvester, a store, a cap and causality."""
    received = n.downlink[..., None] * _per(at.energy, at.tau)[:, None]
    curve = n.harvester
    rectified = curve.saturation[..., None] * received / (received + curve.half_point[..., None])
    earlier = np.tri(*received.shape[1:])
    spent = n.stored_energy + n.efficiency * (earlier * rectified * at.tau[:, None]).sum(2)
    return (n.weights * _rates(n, at, spent, n.max_transmit_power)).sum(1)


def beams(n: Any, at: Allocation) -> np.ndarray:
    """The least weighted rate in half duplex, with antennas."""
    gain = np.einsum("dka,dab,dkb->dk", n.antennas.conj(), at.detail[:, 0], n.antennas).real
    spent = n.efficiency * n.downlink * gain * at.energy[:, :1]
    return (n.weights * _rates(n, at, spent)).min(1)


def computing(n: Any, at: Allocation, bandwidth: float, cycles: float, kappa: float) -> np.ndarray:
    """The weighted bits per second that are computed or offloaded."""
    harvested = n.efficiency * n.downlink * at.energy[:, :1]
    sent, local = bandwidth * _rates(n, at, harvested), np.cbrt(harvested / kappa) / cycles
    return (n.weights * np.where(at.detail, sent, local)).sum(1)


def _rivals(n: Any, at: Allocation, half_duplex: bool) -> Iterator[Allocation]:
    """Feasible allocations around this one."""
    rng = np.random.default_rng(0)
    for step in RIVAL_STEPS:
        moves = np.exp(step * rng.normal(size=(2, *at.tau.shape)))
        tau = at.tau * moves[0] + step**2 * rng.random(at.tau.shape) / at.tau.shape[1]
        tau /= tau.sum(1, keepdims=True)
        energy = tau * np.minimum(_per(at.energy, at.tau) * moves[1], n.p_peak[:, None])
        energy[:, 1:] *= not half_duplex
        energy *= np.minimum(_per(n.p_avg, energy.sum(1)), 1)[:, None]
        detail = at.detail
        if detail is not None and detail.dtype == bool:
            detail = detail ^ (rng.random(detail.shape) < step / 2)
        yield Allocation(tau, energy, detail)


def audit(
    n: Any, at: Allocation, value: np.ndarray, bound: np.ndarray, score: Score, half_duplex: bool
) -> Faults:
    """``value`` and ``bound`` are in the solver's dtype. A NaN fails every check that it meets."""
    slack = ROUNDING * float(np.finfo(value.dtype).eps)
    loud = n.p_peak[:, None] * at.tau * (np.arange(at.tau.shape[1]) < (half_duplex or np.inf))
    feasible = ((at.tau >= 0) & (at.energy >= 0) & (at.energy <= loud * (1 + slack))).all(1)
    feasible &= (at.tau.sum(1) <= 1 + slack) & (at.energy.sum(1) <= n.p_avg * (1 + slack))
    if np.iscomplexobj(at.detail):
        powers = np.linalg.eigvalsh(np.nan_to_num(at.detail))
        feasible &= ((powers.min(2) >= -slack) & (powers.sum(2) <= 1 + slack)).all(1)
    beaten = np.max([score(n, x) for x in _rivals(n, at, half_duplex)], 0)
    return {
        "the allocation breaks a limit": ~feasible,
        "the value is not that of the allocation": ~(abs(score(n, at) - value) <= slack * value),
        "another allocation beats the bound": ~(np.maximum(beaten, value) <= bound * (1 + slack)),
    }
