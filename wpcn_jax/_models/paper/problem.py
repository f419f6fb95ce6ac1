"""The normalised problem, free of units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.numerics import LN2, MAX_INR, ratio
from ..._physics.faults import find_solver_fault
from ..._physics.fields import mask_draws
from ..._physics.objectives import Objective
from ..._physics.rates import snr_per_watt
from ..._runtime.kernels import stored
from ..inputs import Inputs


class Protocol(NamedTuple):
    """When the access point may radiate.

    Attributes:
        full_duplex: in the users' slots too.
        splits: it may switch between off and peak within a slot.
    """

    full_duplex: bool
    splits: bool


FULL_DUPLEX = Protocol(full_duplex=True, splits=False)
PROTOCOL_NAMED = {
    "fd": FULL_DUPLEX,
    "hd": Protocol(full_duplex=False, splits=False),
    "split": Protocol(full_duplex=True, splits=True),
}


class Task(NamedTuple):
    """What is fixed at compile time."""

    protocol: Protocol
    objective: Objective


class Problem(NamedTuple):
    """A batch of draws, with energy in units of the most that can be radiated.

    Attributes:
        gain: the SNR ``a`` of a user that hears one unit and sends for the whole block; 0 for a
            user that takes no part.
        weight: ω, scaled so that the largest is 1 (for proportional fairness, the sum).
        demand: minimum rates, or ``None``.
        inr: interference over noise at peak power, g·κ.
        peak: the peak ratio κ, or 0 where only slot 0 may carry power.
        pulse: 1/κ, the time that one unit takes at peak power; 0 for an impulse.
        tol: the relative gap to certify.
    """

    gain: Array
    weight: Array
    demand: Array | None
    inr: Array
    peak: Array
    pulse: Array
    tol: Array

    def phase_one(self) -> "Problem":
        assert self.demand is not None
        asking = self.demand > 0
        gain, weight = jnp.where(asking, self.gain, 0), 1 / jnp.where(asking, self.demand, 1)
        return with_stand_in(self._replace(gain=gain, weight=weight, demand=None), ~asking.any(0))

    def silenced(self, units: Any) -> Array:
        """The users that have a demand and can get no rate."""
        return (units.min_rates * LN2 > 0) & ~(units.snr_per_watt * units.energy > 0)

    def with_demands(self, demand: Array, refused: Array) -> "Problem":
        return with_stand_in(self._replace(demand=demand), refused)


class Units(NamedTuple):
    """The way back from a ``Problem`` to the user's terms.

    Attributes:
        fault: as in ``Solution``.
        empty: no user can be served, so the ``Problem`` holds a stand-in.
        energy: watts per unit of energy.
        p_avg: watts.
        p_peak: watts; less than was given if the dtype cannot hold so short a slot 0.
        weight: what the weights were divided by.
        weights: the weights as given.
        min_rates: the demands as given, or ``None``.
        snr_per_watt: the paper's α.
    """

    fault: Array
    empty: Array
    energy: Array
    p_avg: Array
    p_peak: Array
    weight: Array
    weights: Array
    min_rates: Array | None
    snr_per_watt: Array


def with_stand_in(problem: Problem, unused: Array) -> Problem:
    """Replace some draws by one that every solver finishes at once."""
    return problem._replace(
        gain=jnp.where(unused, 1, problem.gain),
        weight=jnp.where(unused, 1 / len(problem.gain), problem.weight),
        demand=None if problem.demand is None else jnp.where(unused, 0, problem.demand),
        inr=jnp.where(unused, 0, problem.inr),
        peak=jnp.where(unused, 0, problem.peak),
        pulse=jnp.where(unused, 0, problem.pulse),
    )


def twins_of(problem: Problem, chosen: Array) -> Array:
    """The users that are interchangeable with the one that ``chosen`` marks."""
    same = jnp.ones_like(chosen)
    for field in (problem.gain, problem.weight, problem.demand):
        if field is not None:
            same &= field == jnp.where(chosen, field, -1).max(0)
    return same


def normalise(task: Task, inputs: Inputs, fault: Array) -> tuple[Problem, Units]:
    """Strip the units from a flat batch, draws last. The derivatives are finite."""
    network, min_rates, tol = inputs
    info = jnp.finfo(network.dtype)
    network = mask_draws(network, fault == 0, axis=0)
    alpha, weights = snr_per_watt(network), network.weights

    # At or below p_avg the peak limit alone binds. A unit it cannot reach keeps κ at 1/2, and
    # avoids κ = 1, where both limits are active and their prices are not unique.
    impulse = network.p_peak == jnp.inf
    p_peak = jnp.where(impulse, 1, network.p_peak)
    unit = jnp.where(network.p_peak <= network.p_avg, 2 * p_peak, network.p_avg)
    shortest = float(info.tiny / info.eps)
    too_high = ~impulse & (p_peak * shortest > unit) & (unit > 0)
    p_peak = jnp.where(too_high, unit / shortest, p_peak)
    pulse = ratio(unit, jnp.where(p_peak > 0, p_peak, 1))
    pulse = jnp.where(impulse, 0, jnp.maximum(pulse, shortest))

    gain, wanted, demand = alpha * unit, weights > 0, None
    if min_rates is not None:
        min_rates = jnp.where(fault == 0, min_rates, 0)
        wanted, demand = wanted | (min_rates > 0), jnp.where(gain > 0, min_rates * LN2, 0)
    live = stored(wanted & (gain > 0))
    # Power in the users' slots gains nothing if slot 0 takes less time than rounding, or if there
    # is no second user to hear it.
    alone = live.sum(0, dtype=jnp.int32) < 2
    silent = (pulse < info.eps) | alone | (not task.protocol.full_duplex)
    peak = jnp.where(silent, 0, ratio(jnp.ones_like(pulse), jnp.where(silent, 1, pulse)))
    inr = ratio(jnp.where(silent, 0, network.si * p_peak), network.noise)

    counted = jax.lax.stop_gradient(jnp.where(live, weights, 0))
    scale = task.objective.weight_unit(counted)
    # If no user that can be served has weight, any weights will do to meet the demands.
    weight = jnp.where(wanted & (scale > 0), ratio(weights, jnp.where(scale > 0, scale, 1)), 1)
    weight = jnp.where((weight < info.tiny) & (weights > 0), info.tiny, weight)
    empty = stored(~live.any(0) | (fault != 0))
    problem = Problem(
        jnp.where(wanted, gain, 0), weight, demand, jnp.minimum(inr, MAX_INR), peak, pulse, tol
    )
    p_peak = jnp.where(impulse, jnp.inf, p_peak)
    units = Units(fault, empty, unit, network.p_avg, p_peak, scale, weights, min_rates, alpha)
    return with_stand_in(problem, empty), units


def prepare(task: Task, inputs: Inputs) -> dict[str, Any]:
    """The first step of every solver."""
    fault = find_solver_fault(
        inputs.network, task.objective, task.protocol.full_duplex, inputs.min_rates, axis=0
    )
    problem, units = stored(normalise(task, inputs, stored(fault)))
    return {"problem": problem, "units": units}
