"""Which draws cannot be solved, and why. Users are on ``axis``; codes index ``FAULTS``."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array

from ._network import Network
from ._objectives import Objective
from ._rates import snr_per_watt
from ._status import OUT_OF_RANGE, TOO_LOUD

MAX_SNR = 1e20
"""With the largest peak ratio, the end of the range in which the solvers are accurate."""
MAX_JAM = 1e30
"""Interference over noise. It leaves no rate worth having, and more would overflow float32."""
EXPONENT_ERROR = 6
"""Binary digits by which a sum of rounded exponents can miss that of the product."""
_NOTHING = -(2**20)
"""The exponent of 0: far below every other, even after a few are added to it."""


def find_fault(network: Network, min_rates: Array | None = None, axis: int = -1) -> Array:
    """Per draw, the first field that is outside its own range, or 0."""

    def bad(x: Array) -> Array:
        return ~((x >= 0) & (x < jnp.inf))

    n = network
    faults = [
        bad(n.downlink),
        bad(n.uplink),
        bad(n.p_avg),
        ~(n.p_peak >= 0),
        bad(n.noise) | (n.noise == 0),
        bad(n.efficiency) | (n.efficiency > 1),
        bad(n.snr_gap) | (n.snr_gap == 0),
        bad(n.si),
        bad(n.weights),
        *([] if min_rates is None else [bad(min_rates)]),
    ]
    none = len(faults) + 1
    code = jnp.full(n.downlink.shape, none, jnp.int32)
    for index, fault in reversed(list(enumerate(faults, start=1))):
        fault = fault if fault.ndim == code.ndim else jnp.expand_dims(fault, axis)
        code = jnp.where(fault, index, code)
    first = code.min(axis)
    return jnp.where(first == none, 0, first)


def mask_draws(network: Network, keep: Array, axis: int = -1) -> Network:
    """Swap the other draws for a harmless one, so their NaNs reach no value and no gradient."""
    per_user = jnp.expand_dims(keep, axis)
    return jax.tree.map(
        lambda x: jnp.where(keep if x.ndim == keep.ndim else per_user, x, 1), network
    )


def _exponent(x: Array) -> Array:
    """⌊log2 x⌋, or more for a subnormal number. It reads the bits: arithmetic takes those for 0."""
    info = jnp.finfo(x.dtype)
    bits = jax.lax.bitcast_convert_type(x, f"int{info.bits}") & (2 ** (info.bits - 1) - 1)
    return jnp.where(bits == 0, _NOTHING, (bits >> info.nmant).astype(jnp.int32) + info.minexp - 1)


def _least(*exponents: Array) -> Array:
    return functools.reduce(jnp.minimum, exponents)


def _range_fault(
    network: Network, objective: Objective, interferes: bool, min_rates: Array | None, axis: int
) -> Array:
    """Per draw with valid fields, whether their products leave the range of the dtype, or 0."""
    snr = snr_per_watt(network, axis)
    snr *= jnp.expand_dims(jnp.minimum(network.p_avg, network.p_peak), axis)
    info = jnp.finfo(network.dtype)
    # Above this, what underflow takes from a quantity's parts is below its own rounding.
    floor = info.minexp + info.nmant
    n = jax.tree.map(
        lambda x: _exponent(x if x.ndim == snr.ndim else jnp.expand_dims(x, axis)), network
    )
    power, heard = jnp.minimum(n.p_avg, n.p_peak), n.downlink - n.noise + n.efficiency
    per_watt = heard + n.uplink - n.snr_gap
    level = per_watt + power
    worth = n.weights + jnp.minimum(level, 0)
    heaviest = jnp.where(level > _NOTHING // 2, n.weights, _NOTHING).max(axis, keepdims=True)

    steps = _least(heard, heard + n.uplink, per_watt) - EXPONENT_ERROR
    unheard = (_least(n.downlink, n.uplink, n.efficiency, steps) < info.minexp) | (level < floor)
    unheard |= ~(snr < jnp.inf)
    faint = unheard | (_least(n.weights, worth, worth - heaviest) < floor)
    # A user's rate is at most its SNR.
    at_stake = jnp.where(faint, n.weights + level, _NOTHING)
    if objective.if_starved is None:  # The user may be too weak to matter.
        strongest = jnp.where(faint, _NOTHING, worth).max(axis, keepdims=True)
        at_stake = jnp.where(at_stake < strongest - 2 * info.nmant, _NOTHING, at_stake)
    lost = (at_stake > _NOTHING // 2) | (n.weights > -floor) | jnp.isnan(snr)
    if min_rates is not None:
        demand = _exponent(min_rates)
        lost |= (demand + level > _NOTHING // 2) & (unheard | (jnp.abs(demand) > -floor))

    extreme = functools.reduce(jnp.maximum, (jnp.abs(power), n.noise, n.snr_gap)) > -floor
    if interferes:
        leak = n.si + n.p_peak
        unknown = (_least(n.si, leak) < info.minexp) | (leak >= info.maxexp - 2)
        if objective.finds_multipliers:  # A rate that is owed must be had, however small.
            unknown |= leak - n.noise + 2 > int(math.log2(MAX_JAM))
        # With a higher peak than this, all energy is sent in slot 0.
        in_slots = n.p_peak - power <= info.nmant + 1
        extreme |= unknown & in_slots & (leak - n.noise > -info.nmant)
    lost |= extreme & (power > _NOTHING)

    overflowed = (snr == jnp.inf) & (level < int(math.log2(MAX_SNR)))
    code = jnp.where(snr > MAX_SNR, TOO_LOUD, jnp.where(lost, OUT_OF_RANGE, 0))
    return jnp.where(overflowed, OUT_OF_RANGE, code).astype(jnp.int32).max(axis)


def find_solver_fault(
    network: Network,
    objective: Objective,
    interferes: bool,
    min_rates: Array | None = None,
    axis: int = -1,
) -> Array:
    """``Solution.fault``: a field's, or else their products'. ``si`` counts if it interferes."""
    network, min_rates = jax.lax.stop_gradient((network, min_rates))
    fault = find_fault(network, min_rates, axis)
    in_products = _range_fault(network, objective, interferes, min_rates, axis)
    return jnp.where(fault == 0, in_products, fault)
