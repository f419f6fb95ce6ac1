"""What ``solve`` hands to any of its models."""

from typing import NamedTuple

from jax import Array

from .._physics.network import Network


class Inputs(NamedTuple):
    """The arguments of ``solve`` that are arrays, all with the network's batch axes."""

    network: Network
    min_rates: Array | None
    tol: Array
