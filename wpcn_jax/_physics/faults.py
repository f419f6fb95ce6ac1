"""Which draws are too extreme to be solved. Users are on ``axis``; codes index ``FAULTS``."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.numerics import MAX_INR
from .._core.status import OUT_OF_RANGE, TOO_LOUD
from .._runtime.kernels import stored
from .fields import find_fault
from .network import Network
from .objectives import Objective
from .rates import snr_per_watt

MAX_SNR = 1e20
"""With the largest peak ratio, the end of the range in which the solvers are accurate."""
EXPONENT_ERROR = 6
"""Binary digits by which a sum of rounded exponents can miss that of the product."""
ZERO_EXPONENT = -(2**20)
"""The exponent of 0: far below every other, even after a few are added to it."""


def exponent(x: Array) -> Array:
    """⌊log2 x⌋, or more for a subnormal number. It reads the bits: arithmetic takes those for 0."""
    info = jnp.finfo(x.dtype)
    bits = jax.lax.bitcast_convert_type(x, f"int{info.bits}") & (2 ** (info.bits - 1) - 1)
    return jnp.where(
        bits == 0, ZERO_EXPONENT, (bits >> info.nmant).astype(jnp.int32) + info.minexp - 1
    )


def is_zero(power_of_two: Array) -> Array:
    """Whether a sum of exponents is that of a product with 0."""
    return power_of_two < ZERO_EXPONENT // 2


def least(*exponents: Array) -> Array:
    """Elementwise."""
    return functools.reduce(jnp.minimum, exponents)


def greatest(*exponents: Array) -> Array:
    """Elementwise."""
    return functools.reduce(jnp.maximum, exponents)


def snr_exponents(n: Network) -> tuple[Array, Array]:
    """The exponent of ``snr_per_watt``, and the least of its steps. ``n`` holds exponents."""
    heard = n.downlink - n.noise + n.efficiency
    per_watt = heard + n.uplink - n.snr_gap
    return per_watt, least(heard, heard + n.uplink, per_watt)


def exponent_floor(info: Any) -> int:
    """The exponent above which what underflow takes from a quantity's parts is below rounding."""
    return info.minexp + info.nmant


def _loses_a_user(
    n: Network, info: Any, objective: Objective, demand: Array | None, axis: int
) -> Array:
    """Whether underflow may take a rate that matters. ``n`` and ``demand`` hold exponents."""

    def most(x: Array) -> Array:
        return stored(x).max(axis, keepdims=True)

    floor, (per_watt, least_step) = exponent_floor(info), snr_exponents(n)
    snr = stored(per_watt + jnp.minimum(n.p_avg, n.p_peak))
    steps = least_step - EXPONENT_ERROR
    unheard = (least(n.downlink, n.uplink, n.efficiency, steps) < info.minexp) | (snr < floor)
    # A user's rate is at most its SNR, and by itself it could have about the lesser of that and 1.
    worth = n.weights + jnp.minimum(snr, 0)
    heaviest = most(jnp.where(is_zero(snr), snr, n.weights))
    faint = stored(unheard | (least(n.weights, worth, worth - heaviest) < floor))
    at_stake = most(jnp.where(faint, n.weights + snr, ZERO_EXPONENT))
    lost = ~is_zero(at_stake)
    if objective.if_starved is None:
        lost &= at_stake >= most(jnp.where(faint, ZERO_EXPONENT, worth)) - 2 * info.nmant
    if demand is not None:
        lost |= most(~is_zero(demand + snr) & (unheard | (jnp.abs(demand) > -floor)))
    return lost | (most(n.weights) > -floor)


def _has_extreme_powers(n: Network, info: Any, objective: Objective, interferes: bool) -> Array:
    """Whether the energies or the interference may be out of range. ``n`` holds exponents."""
    power = jnp.minimum(n.p_avg, n.p_peak)
    extreme = jnp.maximum(jnp.abs(power), jnp.maximum(n.noise, n.snr_gap)) > -exponent_floor(info)
    if interferes:
        leak = n.si + n.p_peak
        inr = leak - n.noise + EXPONENT_ERROR
        unknown = (least(n.si, leak) < info.minexp) | (leak + EXPONENT_ERROR > info.maxexp)
        if objective.finds_multipliers:  # A rate that is owed must be had, however small.
            unknown |= inr > int(math.log2(MAX_INR))
        # With a higher peak than this, all energy is sent in slot 0.
        in_slots = n.p_peak - power <= info.nmant + 1
        extreme |= unknown & in_slots & (inr > -info.nmant)
    return extreme & ~is_zero(power)


def range_fault(network: Network, lost: Array, axis: int) -> Array:
    """The fault of a draw whose SNR is too high, or whose rates may be ``lost`` to the range."""
    per_watt = snr_per_watt(network, axis)
    loudest = stored(jnp.where(per_watt < jnp.inf, per_watt, jnp.inf)).max(axis)
    loudest *= jnp.minimum(network.p_avg, network.p_peak)
    found = jnp.where(lost | ~(loudest < jnp.inf), OUT_OF_RANGE, 0)
    return jnp.where((loudest > MAX_SNR) & (loudest < jnp.inf), TOO_LOUD, found)


def find_solver_fault(
    network: Network,
    objective: Objective,
    interferes: bool,
    min_rates: Array | None = None,
    axis: int = -1,
) -> Array:
    """``Solution.fault``: a field's, or else their products'. ``si`` counts if it interferes."""
    network, min_rates = jax.lax.stop_gradient((network, min_rates))
    fault, info = stored(find_fault(network, min_rates, axis)), jnp.finfo(network.dtype)
    n = jax.tree.map(
        lambda x: exponent(x if x.ndim > fault.ndim else jnp.expand_dims(x, axis)), network
    )
    demand = None if min_rates is None else exponent(min_rates)
    lost = _loses_a_user(n, info, objective, demand, axis)
    lost |= _has_extreme_powers(n, info, objective, interferes)
    return jnp.where(fault == 0, range_fault(network, lost.squeeze(axis), axis), fault)
