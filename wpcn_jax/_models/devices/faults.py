"""Which draws cannot be solved, and why. Users are on the first axis; codes index ``FAULTS``."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._core.numerics import MAX_INR
from ..._core.status import OUT_OF_RANGE, TOO_LOUD
from ..._physics.curves import Polyline, upper_enclosure
from ..._physics.device_rates import curve_of
from ..._physics.faults import MAX_SNR, exponent, is_zero
from ..._physics.fields import find_fault
from ..._physics.network import named_arrays
from ..._runtime.kernels import stored
from ..inputs import Inputs
from .problem import Problem, Task, Units, least_rate, normalise

WIDEST_EXPONENT = 0.7
"""Of the dtype's exponents. Beyond it an input leaves no room for the products that it is in."""


def _per_draw(flags: Array) -> Array:
    return flags.any(tuple(range(flags.ndim - 1)))


def is_extreme(size: Array, dtype: Any, may_be_large: bool = False) -> Array:
    """Whether an ``exponent`` is so low or so high that what is made from it may be wrong."""
    limit = int(WIDEST_EXPONENT * jnp.finfo(dtype).maxexp)
    return ~is_zero(size) & ((size < -limit) | ((size > limit) & (not may_be_large)))


def _can_send(task: Task, problem: Problem, units: Units) -> Array:
    """Whether each user's rate can be above 0, however little. No product is formed."""
    n = units.network
    harvests = (n.downlink > 0) & (n.efficiency > 0) & (n.p_avg > 0) & (n.p_peak > 0)
    if n.harvester is not None:
        curve = curve_of(n, units.power, jnp.ones_like(n.downlink))
        tallest = curve[0]
        if isinstance(curve, Polyline):  # A split slot has no power but the peak.
            tallest = (
                upper_enclosure(curve, problem.peak) if task.splits else curve.ceiling(problem.peak)
            )
        harvests &= tallest > 0
    if n.stored_energy is not None:
        harvests |= n.stored_energy > 0
    if n.max_transmit_power is not None:
        harvests &= n.max_transmit_power > 0
    return harvests & (n.uplink > 0)


def _range_fault(task: Task, inputs: Inputs, problem: Problem, units: Units) -> Array:
    network, devices, info = units.network, problem.devices, jnp.finfo(problem.tol.dtype)
    given = named_arrays(inputs.network) | {"min_rates": inputs.min_rates}
    lost = [
        _per_draw(is_extreme(exponent(x), x.dtype, name in ("p_peak", "max_transmit_power")))
        for name, x in given.items()
        if x is not None
    ]
    lost += [_per_draw(~(x < info.max**WIDEST_EXPONENT)) for x in (*devices.curve, devices.circuit)]
    lost.append((problem.inr >= MAX_INR) & (problem.highest[1:] > 0).any(0))

    # A user that is left out for its faintness must be lost in the rounding of the value.
    faint = (
        _can_send(task, problem, units) & ~problem.live & (units.alone <= least_rate(info.dtype))
    )
    if units.min_rates is not None:
        lost.append(_per_draw(faint & (units.min_rates > 0)))
    at_stake = jnp.where(faint, network.weights, 0).max(0)
    assured = jnp.where(problem.live, network.weights * units.alone, 0).max(0)
    negligible = assured * info.eps > at_stake * least_rate(info.dtype)
    lost.append((at_stake > 0) & (~negligible | (task.objective.if_starved is not None)))

    loudest = (devices.store + devices.curve.most(problem.peak)).max(0)
    loud = (loudest > MAX_SNR) & (loudest < jnp.inf) & (problem.highest[0] > 0)
    lost.append(~(loudest < jnp.inf))
    return jnp.where(
        loud, TOO_LOUD, jnp.where(functools.reduce(jnp.logical_or, lost), OUT_OF_RANGE, 0)
    )


def prepare(settings: tuple[Task, str], inputs: Inputs) -> dict[str, Any]:
    """The first step of the solver. A draw with a fault has no live user."""
    fault = stored(find_fault(inputs.network, inputs.min_rates, 0, settings[1]))
    return prepared(*settings, inputs, fault)


def prepared(task: Task, protocol: str, inputs: Inputs, fault: Array) -> dict[str, Any]:
    """Likewise, from the faults of the fields."""
    problem, units = stored(normalise(task, protocol, inputs, fault))
    fault = jnp.where(fault == 0, _range_fault(task, inputs, problem, units), fault)
    fault = stored(fault.astype(jnp.int32))
    problem = problem._replace(live=problem.live & (fault == 0))
    return {"problem": problem, "units": units._replace(fault=fault)}
