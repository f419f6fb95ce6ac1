"""The result of ``offloading.solve``."""

import dataclasses

import jax
from jax import Array

from .._physics.certified import Certified


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Solution(Certified):
    """Who offloads in each draw and for how long, with a certificate.

    Attributes:
        offload: ``(..., K)`` bools; with ``partial``, the users that send anything.
        tau: ``(..., K+1)`` share of the block, slot 0 first.
        energy: ``(..., K+1)`` τ·P radiated per unit block time, in watts; 0 outside slot 0.
        power: ``(..., K+1)`` radiated in each slot, in watts; ``inf`` for an impulse.
        frequency: ``(..., K)`` of each user's processor, in cycles per second. It takes the energy
            ``capacitance * frequency**3``, and a user that offloads sends with the rest.
        rates: ``(..., K)`` bit/s computed, locally and by offloading, at this allocation.
        value: ``(...)`` their weighted sum.
        upper_bound: ``(...)`` no feasible allocation does better, up to rounding.
        gap: ``(...)`` relative distance from ``value`` to ``upper_bound``.
        status: ``(...)`` an integer from ``Status``.
        fault: ``(...)`` which input is invalid, as a code that ``explain`` spells out; 0 if none.
        nodes: ``(...)`` relaxations solved; 1 without branching.
    """

    offload: Array
    tau: Array
    energy: Array
    power: Array
    frequency: Array
    rates: Array
    value: Array
    upper_bound: Array
    gap: Array
    status: Array
    fault: Array
    nodes: Array
