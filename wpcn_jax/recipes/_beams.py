"""Models with an energy beam. "beam" is its covariance times the time for which it is on."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._core.status import check_choice
from .._physics.links import link_rate, perspective
from .._physics.network import Network
from ..harvesters import Rational
from ._parts import gains, given_or

RECTIFIER = Rational(saturation=2e-5, half_point=2e-5)
"""It is lossless at low power, and bends at the powers that the paper's users receive."""


def _beam(m: Any, network: Network, time: Array) -> tuple[Array, Array]:
    """The channel vectors, and a beam that keeps both of the access point's limits."""
    if network.antennas is None:
        raise ValueError("this recipe needs a network with antennas; see scenarios.linear_array")
    beam = m.covariance("beam", network.antennas.shape[-1], trace=network.p_avg)
    m.require("p_peak", jnp.trace(beam).real, at_most=network.p_peak * time)
    return network.antennas, beam


def _towards(vectors: Array, beam: Array) -> Array:
    """Each hᴴWh."""
    return jnp.einsum("km,mn,kn->k", vectors.conj(), beam, vectors).real


def _inverse_diagonal(matrix: Array) -> Array:
    """By Gauss-Jordan elimination. For many small matrices that is far faster than LAPACK."""
    for k in range(len(matrix)):
        pivot = jnp.arange(len(matrix)) == k
        column, row = jnp.where(pivot, -1, matrix[:, k]), jnp.where(pivot, 1, matrix[k])
        others = jnp.where(pivot[:, None] | pivot[None], 0, matrix)
        matrix = others - jnp.outer(column, row / matrix[k, k])
    return jnp.diag(matrix).real


def real_arrays(
    m: Any, network: Network, *, antenna_peak: Any = None, harvester: Any = RECTIFIER
) -> Array:
    """Maximise the least weighted rate in half duplex, with a limit for each antenna.

    An antenna radiates at most ``antenna_peak`` watts; by default an equal share of ``p_peak``.
    ``harvester`` may be ``None`` for a linear one. One that is not concave gives a local optimum.
    It reads ``antennas``, ``p_avg``, ``p_peak``, ``weights`` and ``circuit_power``.
    """
    (_, gain), users = gains(network, "antennas", "circuit_power"), network.num_users
    tau, sent = m.variable("tau", users + 1), m.variable("sent", users)
    m.require("block", tau.sum(), at_most=1)
    vectors, beam = _beam(m, network, tau[0])
    peak = given_or(antenna_peak, network.p_peak / len(beam))
    m.require("antenna_peak", jnp.diag(beam).real, at_most=peak * tau[0])
    received = m.report("received", network.downlink * _towards(vectors, beam))
    rectified = received if harvester is None else perspective(harvester, tau[0], received)
    spent = sent + given_or(network.circuit_power, 0) * tau[1:]
    m.require("harvest", spent, at_most=network.efficiency * rectified)
    return jnp.min(network.weights * m.report("rates", link_rate(tau[1:], gain * sent)))


def uncertain_channels(m: Any, network: Network, *, error: Any = 0.1) -> Array:
    """Maximise the weighted sum rate in half duplex, for the worst error in each channel vector.

    A user's true vector is within ``error`` times its norm of that in ``antennas``. The
    S-procedure turns the harvest's limit, for all such vectors, into one matrix inequality.
    It reads ``antennas``, ``p_avg``, ``p_peak`` and ``weights``.
    """
    (harvest, gain), users = gains(network, "antennas"), network.num_users
    tau, assured = m.variable("tau", users + 1), m.variable("assured", users)
    m.require("block", tau.sum(), at_most=1)
    vectors, beam = _beam(m, network, tau[0])
    norms = jnp.linalg.norm(vectors, axis=1)
    multiplier = m.variable("multiplier", users, upper=norms**2 * network.p_avg)
    nominal, radius = _towards(vectors, beam), error * norms
    m.require("nominal", assured, at_most=nominal)  # It is implied, and gives the range.
    for k in range(users):
        spread, side = radius[k].astype(beam.dtype), beam @ vectors[k]
        corner = (nominal[k] - assured[k] - multiplier[k]).astype(beam.dtype)
        inner = spread**2 * beam + jnp.diag(jnp.full(len(beam), multiplier[k], beam.dtype))
        blocks = [[inner, spread * side[:, None]], [spread * side.conj()[None], corner]]
        m.require_semidefinite(f"worst_case_{k}", jnp.block(blocks))
    sent = m.report("sent", harvest * assured)
    return network.weights @ m.report("rates", link_rate(tau[1:], gain * sent))


def simultaneous_uplink(m: Any, network: Network, *, receiver: str = "zf") -> Array:
    """Maximise the least weighted rate of users who are charged by a beam, and then send at once.

    A user's uplink vector points as its downlink one does, and has the power gain ``uplink``. With
    zero-forcing receivers, "zf", the model is convex, and needs as many antennas as users. With
    "mmse" it is not. It reads ``antennas``, ``p_avg``, ``p_peak`` and ``weights``.
    """
    check_choice("receiver", receiver, ("zf", "mmse"))
    (harvest, gain), users = gains(network, "antennas"), network.num_users
    tau, sent = m.variable("tau", 2), m.variable("sent", users)
    m.require("block", tau.sum(), at_most=1)
    vectors, beam = _beam(m, network, tau[0])
    m.require("harvest", sent, at_most=harvest * _towards(vectors, beam))
    units = vectors / jnp.linalg.norm(vectors, axis=1, keepdims=True).astype(vectors.dtype)
    gram = units.conj() @ units.T
    if receiver == "mmse":
        snr = (gain * sent / tau[1]).astype(gram.dtype)
        errors = _inverse_diagonal(jnp.eye(users, dtype=gram.dtype) + gram * snr[None])
        rates = -tau[1] * jnp.log2(errors)
    elif users <= len(beam):
        rates = link_rate(tau[1], gain / _inverse_diagonal(gram) * sent)
    else:
        raise ValueError(f"zero forcing cannot part {users} users with {len(beam)} antennas")
    return jnp.min(network.weights * m.report("rates", rates))
