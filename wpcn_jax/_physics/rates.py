"""The physical model, as plain differentiable functions. It knows no solver.

An allocation is ``tau`` and ``energy``, both ``(..., K+1)`` with slot 0 first: each slot's share
of the block, and the energy τ·P radiated in it per unit block time. With antennas it also
has a ``covariance``, ``(..., K+1, M, M)``, whose trace is that energy.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arguments import as_complex_array, as_count, as_real_array, complex_of
from .._core.broadcasting import common_dtype
from .._core.host import expecting_nans, is_known_to_be, to_jax
from .._core.masking import masked
from .._core.numerics import LN2, MAX_INR, floored, log1p_ratio, off_time, ratio
from .._core.status import FAULTS, PROTOCOLS, SPLIT_IMPULSE, check_choice
from .._core.units import applied
from . import device_rates
from .fields import find_fault, mask_draws
from .network import Network, as_network, common_batch
from .objectives import WEIGHTED_SUM, Objective, objective_named

Allocation = tuple[Array, Array, Array | None]
"""``tau``, ``energy`` and ``covariance``."""


def _residual(loopback: Any, error: Any, noise: Any) -> Any:
    return loopback * (error + noise)


def self_interference(loopback: Any, estimation_error: Any, quantisation: Any) -> Any:
    """The residual self-interference γ = φ(ε + β), for ``Network.si``. All are linear ratios.

    Args:
        loopback: gain φ of the loopback channel after analogue cancellation.
        estimation_error: mean-square error ε of its estimate.
        quantisation: quantisation noise β relative to the received power.
    """
    return applied(
        _residual,
        loopback=loopback,
        estimation_error=estimation_error,
        quantisation=quantisation,
    )


def network_under(protocol: str, network: Any) -> Network:
    """``as_network``, for a protocol that is checked, and that the network allows."""
    network = as_network(network)
    check_choice("protocol", protocol, PROTOCOLS)
    splits = protocol == "split" and network.harvester is not None
    if splits and np.size(network.p_peak) and is_known_to_be(network.p_peak, np.inf):
        raise ValueError(FAULTS[SPLIT_IMPULSE])
    return network


def as_slots(network: Network, name: str, value: Any) -> Array:
    """``value`` as a ``(..., K+1)`` array in the network's dtype, or an error that names it."""
    array = as_real_array(name, value)
    if array.shape[-1:] != (network.num_users + 1,):
        raise ValueError(
            f"{name} has shape {array.shape}; with {network.num_users} users its last axis needs "
            f"{network.num_users + 1} entries, slot 0 first"
        )
    return to_jax(array, network.dtype)


def as_allocation(
    network: Network, tau: Any, energy: Any, name: str | None = None
) -> tuple[Array, Array]:
    """Both ``as_slots``, with draw axes that broadcast. ``name`` is that of the pair."""
    owner = f"{name}'s " if name else ""
    tau, energy = as_slots(network, f"{owner}tau", tau), as_slots(network, f"{owner}energy", energy)
    try:
        shape = np.broadcast_shapes(tau.shape, energy.shape)
    except ValueError:
        raise ValueError(
            f"{owner}tau has shape {tau.shape} and energy {energy.shape}, which do not broadcast"
        ) from None
    common_batch(network, name or "the allocation", shape[:-1])
    return tau, energy


def _with_covariance(network: Network, tau: Array, energy: Array, covariance: Any) -> Allocation:
    """The allocation, or an error if ``covariance`` does not suit the network's antennas."""
    if network.antennas is None:
        if covariance is not None:
            raise ValueError("covariance goes with a network that has antennas, and this has none")
        return tau, energy, None
    if covariance is None:
        raise ValueError("what antennas deliver depends on their beams, so pass covariance= too")
    array, antennas = as_complex_array("covariance", covariance), network.antennas.shape[-1]
    if array.shape[-3:] != (wanted := (network.num_users + 1, antennas, antennas)):
        raise ValueError(
            f"covariance has shape {array.shape}; with {network.num_users} users and {antennas} "
            f"antennas its last axes must be {wanted}, slot 0 first"
        )
    try:
        np.broadcast_shapes(
            network.batch_shape, tau.shape[:-1], energy.shape[:-1], array.shape[:-3]
        )
    except ValueError:
        raise ValueError(
            f"covariance has draw axes {array.shape[:-3]}, which do not broadcast with the "
            f"network's {network.batch_shape} and energy's {energy.shape[:-1]}"
        ) from None
    return tau, energy, to_jax(array, complex_of(network.dtype))


def _snr_per_watt(noise: Array, down: Array, up: Array, share: Array, gap: Array) -> Array:
    # Dividing by the noise first keeps the product of two small gains from underflowing.
    return ratio(ratio(down, noise) * share * up, gap)


def snr_per_watt(n: Network, axis: int = 0) -> Array:
    """The paper's α, with users on ``axis``. ``faults`` checks the range of each step."""
    noise, gap = (jnp.expand_dims(x, axis) for x in (n.noise, n.snr_gap))
    return _snr_per_watt(noise, n.downlink, n.uplink, n.efficiency, gap)


def energy_of_others(own: Array, axis: int) -> Array:
    """For each user, the energy radiated in the other users' slots."""
    # Subtracting a slot that holds nearly all the energy from the total would cancel.
    total = own.sum(axis, keepdims=True)
    dominant = own > 0.75 * total
    rest = jnp.where(dominant, 0, own).sum(axis, keepdims=True)
    return jnp.where(dominant & (total > 0), rest, total - own)


def _energy_heard(energy: Array, protocol: str) -> Array:
    """The energy radiated while each user is not sending."""
    first, own = energy[..., :1], energy[..., 1:]
    if protocol == "hd":
        return jnp.broadcast_to(first, own.shape)
    return first + energy_of_others(own, -1)


def slot_rate(signal: Array, time: Array, interference: Array | float) -> Array:
    """Nats sent in a slot of one power. Both energies are in units of the noise power."""
    return time * log1p_ratio(signal, floored(time + interference))


def split_slot_rate(signal: Array, off: Array, on: Array, inr: Array) -> Array:
    """Nats sent by water-filling over a slot's two parts; the on part has noise ``1 + inr``."""
    time = floored(off + on)
    spill = signal - off * inr
    dry = spill < 0
    quiet = log1p_ratio(
        jnp.where(dry, signal, signal + on * inr), jnp.where(dry, floored(off), time)
    )
    return off * quiet + on * log1p_ratio(jnp.where(dry, 0, spill), time * (1 + inr))


def _signal(heard: Array, link: tuple[Array, ...]) -> Array:
    """NaN without noise or past overflow, where a capped logarithm would pass for a rate."""
    signal = _snr_per_watt(*link) * heard
    return jnp.where(signal == jnp.inf, jnp.nan, signal)


def _quiet_rate(time: Array, heard: Array, *link: Array) -> Array:
    return slot_rate(_signal(heard, link), time, 0) / LN2


def _interfered_rate(time: Array, heard: Array, own: Array, si: Array, *link: Array) -> Array:
    return slot_rate(_signal(heard, link), time, ratio(si * own, link[0])) / LN2


def _split_rate(
    time: Array, heard: Array, own: Array, si: Array, peak: Array, pulsed: Array, *link: Array
) -> Array:
    on = jnp.where(pulsed, 0, ratio(own, peak))
    off = off_time(time, on, ~pulsed)
    inr = jnp.where(pulsed, 0, jnp.minimum(ratio(si * peak, link[0]), MAX_INR))
    return split_slot_rate(_signal(heard, link), off, on, inr) / LN2


def _rate_formula(
    n: Network, tau: Array, energy: Array, protocol: str
) -> tuple[Callable[..., Array], list[Array]]:
    """An elementwise function that gives the rates, and its operands."""
    time, own, heard = tau[..., 1:], energy[..., 1:], _energy_heard(energy, protocol)
    noise, gap, si, peak = (x[..., None] for x in (n.noise, n.snr_gap, n.si, n.p_peak))
    link = [noise, n.downlink, n.uplink, n.efficiency, gap]
    if protocol == "hd":
        return _quiet_rate, [time, heard, *link]
    if protocol == "fd":
        return _interfered_rate, [time, heard, own, si, *link]
    pulsed = peak == jnp.inf
    peak = jnp.where(pulsed | (peak == 0), 1, peak)
    return _split_rate, [time, heard, own, si, peak, pulsed, *link]


def _aimed(antennas: Array, covariance: Array) -> Array:
    """``(..., K+1, K)`` hᴴWh. In a null of the beams, rounding could make it negative."""
    steered = jnp.einsum("...jmn,...kn->...jkm", covariance, antennas, precision="highest")
    aimed = (antennas.conj()[..., None, :, :] * steered).real.sum(-1)
    return aimed - jax.lax.stop_gradient(jnp.minimum(aimed, 0))


def _on_devices(
    formula: Callable[..., Array], network: Network, allocation: Allocation, protocol: str
) -> Array:
    """One of ``device_rates``, for arrays with users last."""
    tau, energy, covariance = allocation
    slots = device_rates.Slots(jnp.moveaxis(tau, -1, 0), jnp.moveaxis(energy, -1, 0))
    if network.antennas is not None and covariance is not None:
        aimed = _aimed(network.antennas, covariance)
        slots = slots._replace(aimed=jnp.moveaxis(aimed, (-2, -1), (0, 1)))
    with jax.numpy_rank_promotion("allow"):
        return jnp.moveaxis(formula(device_rates.users_first(network), slots, protocol), 0, -1)


@functools.partial(jax.jit, static_argnums=(0, 3))
def _on_valid_devices(
    formula: Callable[..., Array], network: Network, allocation: Allocation, protocol: str
) -> Array:
    """Likewise, with NaN and no derivative for a draw with a field or a slot out of range."""
    own, (tau, energy, covariance) = len(network.batch_shape), allocation
    leading = () if covariance is None else covariance.shape[:-3]
    batch = np.broadcast_shapes(network.batch_shape, tau.shape[:-1], energy.shape[:-1], leading)
    valid = jnp.broadcast_to(find_fault(network, protocol=protocol) == 0, batch)
    network = jax.tree.map(lambda x: jnp.broadcast_to(x, batch + x.shape[own:]), network)
    tau, energy = (jnp.broadcast_to(x, batch + x.shape[-1:]) for x in (tau, energy))
    valid &= (jnp.isfinite(tau) & jnp.isfinite(energy)).all(-1)
    if covariance is not None:
        covariance = jnp.broadcast_to(covariance, batch + covariance.shape[-3:])
        valid &= jnp.isfinite(covariance).all((-3, -2, -1))
    network, allocation = mask_draws((network, (tau, energy, covariance)), valid)
    return jnp.where(valid[..., None], _on_devices(formula, network, allocation, protocol), jnp.nan)


def unmasked_rates(network: Network, tau: Array, energy: Array, protocol: str) -> Array:
    """``rates`` for a solver, whose draws are valid and whose arrays have one batch shape."""
    if network.device_fields:
        return _on_devices(device_rates.rates, network, (tau, energy, None), protocol)
    formula, operands = _rate_formula(network, tau, energy, protocol)
    return formula(*operands)


@functools.partial(jax.jit, static_argnums=3)
def _rates(network: Network, tau: Array, energy: Array, protocol: str) -> Array:
    formula, operands = _rate_formula(network, tau, energy, protocol)
    return masked(formula, *operands)


@functools.partial(jax.jit, static_argnums=2)
def _harvested(network: Network, energy: Array, protocol: str) -> Array:
    factors = network.efficiency, network.downlink, _energy_heard(energy, protocol)
    return masked(lambda share, gain, heard: share * gain * heard, *factors)


def _mean_power(energy: Array, time: Array) -> Array:
    idle = (time == 0) & ~jnp.isnan(energy)
    return jnp.where(idle, 0, ratio(energy, jnp.where(idle, 1, time)))


@functools.partial(jax.jit, static_argnums=3)
def _transmitted(network: Network, tau: Array, energy: Array, protocol: str) -> Array:
    return masked(_mean_power, _harvested(network, energy, protocol), tau[..., 1:])


@functools.partial(jax.jit, static_argnums=(2, 3))
def _value(weights: Array, rates: Array, objective: Objective, axis: int) -> Array:
    def value(weights: Array, rates: Array) -> Array:
        unknown = (jnp.isnan(weights) | jnp.isnan(rates)).any(-1)
        return jnp.where(unknown, jnp.nan, objective.value(weights, rates, -1))

    shape = np.broadcast_shapes(weights.shape, rates.shape)
    weights, rates = (jnp.moveaxis(jnp.broadcast_to(x, shape), axis, -1) for x in (weights, rates))
    if objective != WEIGHTED_SUM:  # Its slope in a weight of 0 is that user's rate.
        rates = jnp.where(weights == 0, 1, rates)
    return masked(value, weights, rates)


@expecting_nans()
def harvested_energy(
    network: Network, energy: Any, protocol: str = "fd", *, tau: Any = None, covariance: Any = None
) -> Array:
    """``(..., K)`` energy that each user harvests and can spend, per unit block time, in watts.

    ``stored_energy`` is not counted. With a ``harvester`` it depends on each slot's power, so
    ``tau`` is required. With ``antennas``, ``covariance`` is.
    """
    network = network_under(protocol, network)
    if tau is not None:
        tau, energy = as_allocation(network, tau, energy)
    elif network.harvester is not None:
        raise ValueError("a harvester's output depends on each slot's power, so pass tau= too")
    else:
        tau = energy = as_slots(network, "energy", energy)
        common_batch(network, "energy", energy.shape[:-1])
    allocation = _with_covariance(network, tau, energy, covariance)
    if network.optional_fields:
        return _on_valid_devices(device_rates.harvested, network, allocation, protocol)
    return _harvested(network, energy, protocol)


@expecting_nans()
def transmit_power(
    network: Network, tau: Any, energy: Any, protocol: str = "fd", *, covariance: Any = None
) -> Array:
    """``(..., K)`` mean watts that each user radiates over its own slot; 0 without a slot."""
    network = network_under(protocol, network)
    tau, energy = as_allocation(network, tau, energy)
    allocation = _with_covariance(network, tau, energy, covariance)
    if network.optional_fields:
        return _on_valid_devices(device_rates.transmit_power, network, allocation, protocol)
    return _transmitted(network, tau, energy, protocol)


@expecting_nans()
def rates(
    network: Network, tau: Any, energy: Any, protocol: str = "fd", *, covariance: Any = None
) -> Array:
    """``(..., K)`` rate of each user in bit/s/Hz. Feasibility is the caller's business.

    Under ``"fd"`` it is τ_i log2(1 + θ_i |h_D|² |h_U|² Σ_{j≠i} E_j / (Γ (σ² τ_i + γ E_i))).
    ``"hd"`` reads ``energy[..., 0]`` only. A real device picks the power and the sending time that
    suit it best. With ``antennas``, users harvest from ``covariance`` and the interference comes
    from ``energy``. A rate that is NaN has a derivative of 0.
    """
    network = network_under(protocol, network)
    tau, energy = as_allocation(network, tau, energy)
    allocation = _with_covariance(network, tau, energy, covariance)
    if network.optional_fields:
        return _on_valid_devices(device_rates.rates, network, allocation, protocol)
    return _rates(network, tau, energy, protocol)


@expecting_nans()
def wsr(
    network: Network, tau: Any, energy: Any, protocol: str = "fd", *, covariance: Any = None
) -> Array:
    """``(...)`` weighted sum rate Σ ω R in bit/s/Hz."""
    network = as_network(network)
    achieved = rates(network, tau, energy, protocol, covariance=covariance)
    return _value(network.weights, achieved, WEIGHTED_SUM, -1)


@expecting_nans()
def objective_value(weights: Any, rates: Any, objective: str = "wsr", axis: int = -1) -> Array:
    """Σ ω R, min ω R or Σ ω ln R along ``axis``. Users of zero weight do not count.

    ``weights`` broadcasts against ``rates``; a vector has one entry per user, whatever ``axis``.
    """
    chosen, given = objective_named(objective), (weights, rates)
    weights, rates = as_real_array("weights", weights), as_real_array("rates", rates)
    rank = max(weights.ndim, rates.ndim)
    if rank == 0:
        raise ValueError("rates needs an axis with one entry per user; got one number")
    axis = as_count("axis", axis, -rank, rank - 1)
    if weights.ndim == 1:
        weights = weights.reshape(-1, *[1] * (rank - 1 - axis % rank))
    try:
        np.broadcast_shapes(weights.shape, rates.shape)
    except ValueError:
        raise ValueError(
            f"weights has shape {np.shape(given[0])}, but rates has {rates.shape} with the users "
            f"on axis {axis}"
        ) from None
    if chosen == WEIGHTED_SUM and not isinstance(weights, Array) and not isinstance(rates, Array):
        return chosen.value(weights, rates, axis)  # numpy keeps float64 whatever JAX's setting.
    dtype = common_dtype(given, (weights, rates))
    return _value(to_jax(weights, dtype), to_jax(rates, dtype), chosen, axis)
