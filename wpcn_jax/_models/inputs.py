"""What ``solve`` hands to any of its models."""

import math
from typing import NamedTuple

import jax
from jax import Array

from .._physics.network import Network


class Inputs(NamedTuple):
    """The arguments of ``solve`` that are arrays, all with the network's batch axes."""

    network: Network
    min_rates: Array | None
    tol: Array


def silent_user(inputs: Inputs) -> Inputs:
    """One with no channel, weight or demand, in the form that ``_runtime/silent.py`` asks for."""
    return jax.tree.map(lambda x: 0.0 if x.shape else math.nan, inputs)
