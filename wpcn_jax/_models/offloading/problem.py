"""The normalised problem, free of units.

The access point radiates the share ``charge`` of the most energy that it may, in the time
``pulse · charge``. The cube root of that share is the ``speed``: a processor's frequency grows in
proportion to it. In units of the value, a user then earns

    locally       local · min(speed, top_speed)
    offloading    weight · τ · ln(1 + gain · charge / τ)
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.numerics import LN2, ratio
from ..._physics.faults import EXPONENT_ERROR
from ..._physics.fields import mask_draws
from ..._physics.network import Network
from ..._physics.rates import snr_per_watt

UNREACHED = 2.0
"""Stands for any speed above 1, which no charge gives."""


class Task(NamedTuple):
    """What is fixed at compile time.

    Attributes:
        divides: a user may both compute and offload.
        capped: some ``max_frequency`` may be finite.
    """

    divides: bool
    capped: bool


class Workload(NamedTuple):
    """The arguments of ``solve`` that describe the computing."""

    bandwidth: Array
    cycles_per_bit: Array
    capacitance: Array
    overhead: Array
    max_frequency: Array


class Inputs(NamedTuple):
    """The arguments of ``solve`` that are arrays. A given choice is held as floats."""

    network: Network
    workload: Workload
    offload: Array | None
    tol: Array


class Problem(NamedTuple):
    """A batch of draws, in units in which the best user alone would earn about 1.

    Attributes:
        gain: a user's SNR if it sends a full charge over the whole block.
        weight: the worth of a nat that it sends.
        local: the worth of its computing on a full charge, were its frequency free.
        top_speed: the speed at which its frequency reaches the cap.
        pulse: the time that a full charge takes: 0 for an impulse, and at most 1.
        tol: the relative gap to certify.
    """

    gain: Array
    weight: Array
    local: Array
    top_speed: Array
    pulse: Array
    tol: Array


class Units(NamedTuple):
    """The way back from a ``Problem`` to the user's terms.

    Attributes:
        fault: as in ``Solution``.
        value: bit/s per unit of worth; 0 if no user that counts can compute a bit.
        energy: watts in a full charge.
        power: watts in slot 0; less than ``p_peak`` if the dtype cannot hold so short a slot.
        weights: as given.
        bits_per_nat: of each user's link, per second.
        frequency: each user's on a full charge, were it free.
        workload: as given.
    """

    fault: Array
    value: Array
    energy: Array
    power: Array
    weights: Array
    bits_per_nat: Array
    frequency: Array
    workload: Workload


def cube_root(x: Array) -> Array:
    """With a derivative of 0 at 0, where the true one is infinite."""
    root = jnp.cbrt(safe := jnp.where(x > 0, x, 1))
    # XLA may raise to a rounded 1/3, whose error grows with the exponent. A Newton step mends it.
    return jnp.where(x > 0, root + jax.lax.stop_gradient((safe / root / root - root) / 3), 0)


def with_choice(problem: Problem, offload: Array) -> Problem:
    """A fixed choice is partial offloading in which each user lacks one of the two means."""
    return problem._replace(
        gain=jnp.where(offload, problem.gain, 0),
        top_speed=jnp.where(offload, 0, problem.top_speed),
    )


def _charging(network: Network) -> tuple[Array, Array, Array]:
    """The energy of a full charge, its time and its power."""
    info, impulse = jnp.finfo(network.dtype), network.p_peak == jnp.inf
    peak_binds = network.p_peak <= network.p_avg
    energy = jnp.where(peak_binds, network.p_peak, network.p_avg)
    shortest = float(info.tiny / info.eps)
    power = jnp.where(network.p_peak * shortest > energy, energy / shortest, network.p_peak)
    plain = ~impulse & ~peak_binds & (power > 0)
    pulse = jnp.where(plain, ratio(energy, jnp.where(plain, power, 1)), 0)
    return energy, jnp.where(peak_binds, 1, pulse), jnp.where(impulse, jnp.inf, power)


def normalise(inputs: Inputs, fault: Array) -> tuple[Problem, Units]:
    """Strip the units from a flat batch, draws last. The derivatives are finite."""
    valid, info = fault == 0, jnp.finfo(inputs.tol.dtype)
    network, work = mask_draws((inputs.network, inputs.workload), valid, axis=0)
    weights = jnp.where(valid, network.weights, 0)
    energy, pulse, power = _charging(network)
    gain = snr_per_watt(network) * energy
    bits_per_nat = ratio(work.bandwidth / LN2, work.overhead)
    # Root by root, since energy over capacitance can pass the range of float32.
    heard = cube_root(network.efficiency * network.downlink) * cube_root(energy)
    frequency = ratio(heard, cube_root(work.capacitance))
    binds = work.max_frequency < UNREACHED * frequency
    top_speed = ratio(
        jnp.where(binds, work.max_frequency, UNREACHED), jnp.where(binds, frequency, 1)
    )
    local = weights * ratio(frequency, work.cycles_per_bit)
    problem = Problem(gain, weights * bits_per_nat, local, top_speed, pulse, inputs.tol)
    if inputs.offload is not None:
        problem = with_choice(problem, inputs.offload == 1)

    sent = problem.weight * jnp.log1p(problem.gain)
    alone = jnp.maximum(sent, local * jnp.minimum(problem.top_speed, 1))
    value = jax.lax.stop_gradient(alone.max(0))
    # Only a means that a user lacks can be worth more than this, and it must not overflow.
    unit, most = jnp.where(value > 0, value, 1), 2**EXPONENT_ERROR * float(info.eps / info.tiny)
    weight, local = (jnp.minimum(ratio(x, unit), most) for x in (problem.weight, local))
    units = Units(fault, value, energy, power, weights, bits_per_nat, frequency, work)
    return problem._replace(weight=weight, local=local), units
