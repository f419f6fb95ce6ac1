"""Spread a batch over devices. Each solves its own draws, with no communication."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from ._network import Network

LEAST_PER_DEVICE = 2560
"""Users times draws below which moving a batch to another device costs more than it saves."""


def spread(network: Network) -> Network:
    """Place a large batch on all local devices, unless the caller has placed it already."""
    devices = jax.local_devices()
    leaves = jax.tree.leaves(network)
    if (
        len(devices) == 1
        or any(isinstance(x, jax.core.Tracer) or getattr(x, "committed", False) for x in leaves)
        or np.size(network.downlink) < LEAST_PER_DEVICE * len(devices)
        or not network.batch_shape
        or not jax.sharding.get_abstract_mesh().empty
    ):
        return network
    # A batch that does not divide evenly is copied whole here, and padded in across_devices.
    even = all(np.shape(x)[:1] == network.batch_shape[:1] for x in leaves)
    even = even and network.batch_shape[0] % len(devices) == 0
    spec = PartitionSpec("draws") if even else PartitionSpec()
    return jax.device_put(network, NamedSharding(Mesh(np.array(devices), ("draws",)), spec))


def across_devices(function: Callable[[Any], Any], inputs: Any, batch: tuple[int, ...]) -> Any:
    """Apply ``function`` shard by shard, if the inputs live on a mesh of devices.

    Left to itself the compiler would partition the loops, and synchronise at every step.
    """
    placements = [jax.typeof(x).sharding for x in jax.tree.leaves(inputs)]
    placed = [p for p in placements if p.mesh.size > 1]
    if not placed or not batch or 0 in batch or AxisType.Manual in placed[0].mesh.axis_types:
        return function(inputs)
    mesh = placed[0].mesh
    if AxisType.Explicit in mesh.axis_types:
        specs = [PartitionSpec(*tuple(p.spec)[: len(batch)]) for p in placed]
        spec = next((s for s in specs if any(s)), PartitionSpec())
        inputs = jax.reshard(inputs, NamedSharding(mesh, spec))
        return jax.shard_map(function, mesh=mesh, in_specs=spec, out_specs=spec)(inputs)

    spec = PartitionSpec(mesh.axis_names)
    sharded = jax.shard_map(function, mesh=mesh, in_specs=spec, out_specs=spec)
    if batch[0] % mesh.size == 0:
        return sharded(inputs)
    draws = math.prod(batch)

    def padded(x: jax.Array) -> jax.Array:
        x = x.reshape(draws, *x.shape[len(batch) :])
        return jnp.pad(x, [(0, -draws % mesh.size)] + [(0, 0)] * (x.ndim - 1), mode="edge")

    results = sharded(jax.tree.map(padded, inputs))
    return jax.tree.map(lambda x: x[:draws].reshape(*batch, *x.shape[1:]), results)
