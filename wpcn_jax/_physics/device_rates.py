"""The physical model of real devices. Users and slots are on axis 0, and draws come after them.

A user's energy is in units of SNR × time: joules times ``uplink``/(``snr_gap``·``noise``).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.numerics import LN2, MAX_INR, floored, log1p_ratio, off_time, ratio
from .._runtime.kernels import stored
from .curves import Curve, Evaluation, Line, nominal
from .level import exp_terms, level
from .network import Network, with_arrays

_FAINT_SNR_PER_JOULE = 1e-12
"""A user without an uplink radiates what it would with this one, which is the limit."""


class Devices(NamedTuple):
    """The users' hardware.

    Attributes:
        curve: what each harvests per unit of time, at a radiated power.
        store: the energy B on hand.
        circuit: the power c that it draws while it sends.
        cap: the most that it radiates; ``no_cap`` if unlimited.
    """

    curve: Curve
    store: Array
    circuit: Array
    cap: Array


class Slots(NamedTuple):
    """An allocation in watts.

    Attributes:
        aimed: with antennas, ``(K+1, K)`` hᴴWh for each slot and user. Later slots that radiate
            nothing may be left out.
    """

    tau: Array
    energy: Array
    aimed: Array | None = None


class Sent(NamedTuple):
    """The nats that each user sends, and the energy that it radiates for them."""

    rate: Array
    radiated: Array


def no_cap(dtype: np.dtype) -> float:
    """Stands for an infinite cap, whose products with 0 would be NaN."""
    return float(jnp.finfo(dtype).max) / 16


def users_first(network: Network) -> Network:
    """The layout of this file, which is also the runtime's."""
    rank = len(network.batch_shape)
    return jax.tree.map(lambda x: x.transpose(*range(rank, x.ndim), *range(rank)), network)


def snr_per_joule(network: Network) -> Array:
    """The unit of each user's energy."""
    return ratio(ratio(network.uplink, network.noise), network.snr_gap)


def curve_of(network: Network, unit: Array | float, scale: Array | float) -> Curve:
    """``scale`` times the watts that each user stores, at a radiated power in ``unit`` watts."""
    gain, scale = network.downlink * unit, network.efficiency * scale
    return Line(scale * gain) if network.harvester is None else network.harvester.curve(gain, scale)


def devices_of(network: Network, unit: Array | float = 1.0) -> Devices:
    """With a neutral value for each field that is absent."""
    scale, most = snr_per_joule(network), no_cap(network.dtype)
    store, circuit = (
        jnp.zeros_like(scale) if x is None else scale * x
        for x in (network.stored_energy, network.circuit_power)
    )
    cap = jnp.full_like(scale, most)
    if (watts := network.max_transmit_power) is not None:
        limited = jax.lax.stop_gradient(watts * scale) < most
        cap = jnp.where(limited, scale * jnp.where(limited, watts, 0), most)
    return Devices(curve_of(network, unit, scale), store, circuit, cap)


def hearing(users: int, causal: bool, rank: int = 1) -> Array:
    """``(K+1, K)`` who can spend what is radiated in each slot, with ``rank`` more axes."""
    shape = (users + 1, users, *[1] * rank)
    slot, user = (jax.lax.broadcasted_iota(jnp.int32, shape, axis) for axis in (0, 1))
    return slot <= user if causal else slot != user + 1


def harvest(
    curve: Curve, causal: bool, time: Array, power: Array, evaluate: Evaluation = nominal
) -> Array:
    """What each user gathers when the first few slots each radiate ``power`` for ``time``."""
    output = stored(evaluate(curve, power[:, None]))
    heard = hearing(output.shape[1], causal, time.ndim - 1)[: len(time)]
    return jnp.where(heard, time[:, None] * output, 0).sum(0)


@jax.custom_jvp
def _efficient_level(circuit: Array) -> Array:
    """ln(1 + SINR) where a joule buys most, for a circuit power over the noise that is above 0."""
    return level(jnp.zeros_like(circuit), circuit)[0]


@_efficient_level.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    y = _efficient_level(*primals)
    decay, rest, _ = exp_terms(y)
    return y, tangents[0] * ratio(decay, rest + primals[0] * decay)


def efficient_power(devices: Devices, noise: Array | float) -> Array:
    """The power at which a user sends when it has time to spare."""
    draws = devices.circuit > 0
    best = noise * jnp.expm1(_efficient_level(jnp.where(draws, ratio(devices.circuit, noise), 1)))
    return jnp.where(draws, jnp.where(best < devices.cap, best, devices.cap), 0)


def send(devices: Devices, energy: Array, time: Array, noise: Array | float) -> Sent:
    """The best use of ``energy`` in ``time``. A user that is short of energy stops early."""
    power = efficient_power(devices, noise)
    drain = power + devices.circuit
    # Optima lie where these two are equal, and XLA may round ``stops`` differently in each use.
    # So the division has a wider guard of its own.
    stops, near = energy < time * drain, energy < 2 * time * drain
    time = jnp.where(stops, ratio(jnp.where(near, energy, 0), jnp.where(near, drain, 1)), time)
    span = floored(time)
    left, most = energy - devices.circuit * span, devices.cap * span
    # A cap far below the circuit's power is lost in the rounding of what is left.
    capped = (left > most) | ((power >= devices.cap) & ~jnp.isnan(left))
    radiated = jnp.where(stops, power * span, jnp.where(capped, most, left))
    radiated = jnp.where(radiated < 0, 0, radiated)
    rate = time * log1p_ratio(radiated, span * noise)
    return Sent(rate, jnp.where(time > 0, radiated, 0))


def send_split(devices: Devices, energy: Array, off: Array, on: Array, inr: Array) -> Sent:
    """The same over a slot's two parts; the on part has the noise ``1 + inr``.

    The quiet part fills first, up to the water level at which the other is worth its circuit.
    """
    circuit, cap = devices.circuit, devices.cap
    opening = inr + efficient_power(devices, 1 + inr)
    shared = ratio(energy + on * inr, floored(off + on)) - circuit
    power = jnp.where(opening > shared, opening, shared)
    first = off * (jnp.where(power > cap, cap, power) + circuit)
    first = jnp.where((first < energy) & (on > 0), first, energy)
    quiet, loud = send(devices, first, off, 1.0), send(devices, energy - first, on, 1 + inr)
    return Sent(quiet.rate + loud.rate, quiet.radiated + loud.radiated)


def _exposure(network: Network, tau: Array, energy: Array, protocol: str) -> tuple[Array, Array]:
    """For how long each slot radiates, and at what power. A linear harvester sees only energy."""
    if protocol == "hd":
        tau, energy = tau[:1], energy[:1]
    if network.harvester is None:
        return energy, jnp.ones_like(energy[:1])
    if protocol == "split":
        peak = jnp.where(network.p_peak == 0, 1, network.p_peak)
        return ratio(energy, peak), peak[None]
    return tau, _mean_power(energy, tau)


def _mean_power(energy: Array, tau: Array) -> Array:
    return ratio(jnp.where(tau > 0, energy, 0), floored(tau))


def _gathered(curve: Curve, network: Network, slots: Slots, protocol: str) -> Array:
    if slots.aimed is None:
        return harvest(curve, network.causal, *_exposure(network, *slots[:2], protocol))
    assert isinstance(curve, Line)
    aimed = slots.aimed[: 1 if protocol == "hd" else None]
    once = jnp.ones_like(aimed[:, 0])
    return harvest(Line(curve.slope * aimed), network.causal, once, once)


def harvested(network: Network, slots: Slots, protocol: str) -> Array:
    """In watts."""
    return _gathered(curve_of(network, 1.0, 1.0), network, slots, protocol)


def sent(network: Network, slots: Slots, protocol: str) -> Sent:
    """Each user's best use of an allocation in watts."""
    devices, time, own = devices_of(network), slots.tau[1:], slots.energy[1:]
    held = devices.store + _gathered(devices.curve, network, slots, protocol)
    held = jnp.where(held == jnp.inf, jnp.nan, held)  # A capped logarithm would pass for a rate.
    if protocol == "hd":
        return send(devices, held, time, 1.0)

    def inr_at(power: Array) -> Array:
        return jnp.minimum(ratio(network.si * power, network.noise), MAX_INR)

    if protocol == "fd":
        return send(devices, held, time, 1 + inr_at(_mean_power(own, time)))
    pulsed = network.p_peak == jnp.inf
    peak = jnp.where(pulsed | (network.p_peak == 0), 1, network.p_peak)
    on = jnp.where(pulsed, 0, ratio(own, peak))
    off = off_time(time, on)
    return send_split(devices, held, off, on, jnp.where(pulsed, 0, inr_at(peak)))


def rates(network: Network, slots: Slots, protocol: str) -> Array:
    """In bit/s/Hz."""
    return sent(network, slots, protocol).rate / LN2


def transmit_power(network: Network, slots: Slots, protocol: str) -> Array:
    """Mean watts over the user's slot."""
    faint = network.noise * _FAINT_SNR_PER_JOULE
    network = with_arrays(network, {"uplink": jnp.where(network.uplink > 0, network.uplink, faint)})
    radiated = sent(network, slots, protocol).radiated
    return _mean_power(ratio(radiated, snr_per_joule(network)), slots.tau[1:])
