"""Which draws cannot be solved, and why. Users are on the first axis; codes index ``FAULTS``."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.status import FIRST_OFFLOADING_FAULT
from ..._physics.faults import (
    EXPONENT_ERROR,
    ZERO_EXPONENT,
    exponent,
    exponent_floor,
    greatest,
    is_zero,
    least,
    range_fault,
    snr_exponents,
)
from ..._physics.fields import find_fault, first_fault, not_positive, out_of_range
from ..._runtime.kernels import stored
from .problem import Inputs


def _field_fault(inputs: Inputs) -> Array:
    work, offload = inputs.workload, inputs.offload
    divisors = work.cycles_per_bit, work.capacitance, work.overhead
    faults = [
        out_of_range(work.bandwidth),
        *(not_positive(x) for x in divisors),
        ~(work.max_frequency >= 0),
        *([] if offload is None else [(offload != 0) & (offload != 1)]),
    ]
    of_network = find_fault(inputs.network, axis=0)
    of_work = first_fault(faults, FIRST_OFFLOADING_FAULT, work.overhead.shape, 0)
    return jnp.where(of_network == 0, of_work, of_network)


def _leaves_range(inputs: Inputs, info: Any) -> Array:
    """Whether a step to a rate may overflow, or underflow where the rate matters.

    ``inputs`` holds exponents, but for the choice.
    """
    n, work, floor = inputs.network, inputs.workload, exponent_floor(info)
    energy = jnp.minimum(n.p_avg, n.p_peak)
    per_watt, least_step = snr_exponents(n)
    link, snr = work.bandwidth - work.overhead, per_watt + energy
    harvest = n.downlink + n.efficiency
    cube = harvest + energy - work.capacitance
    frequency = jnp.where(is_zero(cube), cube, cube // 3)
    reached = jnp.minimum(frequency, work.max_frequency)
    # Each means of earning: its worth, what need only be a normal number, and what needs room.
    sending = (
        n.weights + link + jnp.minimum(snr, 0),
        (n.downlink, n.uplink, n.efficiency, least_step, work.bandwidth),
        (snr, link, n.weights + link, link + jnp.minimum(snr, 0)),
    )
    computing = (
        n.weights + reached - work.cycles_per_bit,
        (n.downlink, harvest),
        (
            *(reached, frequency, reached - frequency, reached - work.cycles_per_bit),
            *(frequency - work.cycles_per_bit, n.weights + frequency - work.cycles_per_bit),
        ),
    )
    offload = inputs.offload
    allowed: Any = (True, True) if offload is None else (offload == 1, offload == 0)
    sure, at_stake, highest = [], [], [energy, n.noise, n.snr_gap, work.overhead]
    for may, (worth, normal, roomy) in zip(allowed, (sending, computing), strict=True):
        sizes = (*roomy, worth, n.weights, energy)
        faint = (least(*sizes) < floor) | (least(*normal) - EXPONENT_ERROR < info.minexp)
        faint, worth = stored((faint, jnp.where(may, worth, ZERO_EXPONENT)))
        sure.append(jnp.where(faint, ZERO_EXPONENT, worth))
        at_stake.append(jnp.where(faint, worth, ZERO_EXPONENT))
        highest.append(greatest(*sizes))
    kept, lost, top = (
        stored(greatest(*x)).max(0) for x in (sure, at_stake, [*highest, work.cycles_per_bit])
    )
    # Arithmetic takes a subnormal number for 0, even that of a user who does not matter.
    divisors = n.noise, n.snr_gap, work.cycles_per_bit, work.capacitance, work.overhead
    vanishes = least(*divisors).min(0) < info.minexp
    return (~is_zero(lost) & (lost >= kept - 2 * info.nmant)) | (top > -floor) | vanishes


def find_offloading_fault(inputs: Inputs) -> Array:
    """``Solution.fault``: a field's, or else their products'."""
    fault = stored(_field_fault(inputs))
    network, workload = jax.tree.map(exponent, (inputs.network, inputs.workload))
    exponents = inputs._replace(network=network, workload=workload)
    lost = _leaves_range(exponents, jnp.finfo(inputs.tol.dtype))
    return jnp.where(fault == 0, range_fault(inputs.network, lost, 0), fault)
