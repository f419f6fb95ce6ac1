"""Which devices solve a batch. Each solves its own draws, with no communication."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from .._core.host import default_device, jax_setting

LEAST_PER_DEVICE = 2560
"""Users times draws below which it costs more than it saves to keep arrays on several devices."""
AXIS = "draws"


class Placement(NamedTuple):
    """The devices of a plain call, and whether the caller's arrays were committed to them."""

    devices: tuple[Any, ...]
    committed: bool

    @property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (AXIS,))

    @property
    def first(self) -> "Placement":
        """The one device that JAX itself would use."""
        return self._replace(devices=self.devices[:1])

    def pays_for(self, entries: int) -> bool:
        """Whether to keep this many users times draws on several devices."""
        return len(self.devices) > 1 and entries >= LEAST_PER_DEVICE * len(self.devices)

    def sharding(self, *spec: str | None) -> jax.sharding.Sharding:
        """For an array with ``AXIS`` at its place in ``spec``."""
        if len(self.devices) == 1:
            return jax.sharding.make_single_device_sharding(self.devices[0])
        return NamedSharding(self.mesh, PartitionSpec(*spec))

    def of_results(self, batch: tuple[int, ...]) -> jax.sharding.Sharding:
        """Divided along the first batch axis if that is even, and else whole on every device."""
        even = batch[:1] != () and batch[0] % len(self.devices) == 0
        return self.sharding(*[AXIS] * even)

    def on_each(self, function: Callable[..., Any], given: Any, returned: Any) -> Any:
        """``function`` applied shard by shard, with these partition specs."""
        if len(self.devices) == 1:
            return function
        # The jit keeps constants inside. As operands, hundreds of them crash JAX 0.11.2's compiler.
        return jax.shard_map(
            jax.jit(function), mesh=self.mesh, in_specs=given, out_specs=returned, check_vma=False
        )


def place(operands: Sequence[Any]) -> Placement:
    """Where the caller put the operands or asked to compute; else every local device."""
    committed = {d for x in operands if getattr(x, "committed", False) for d in x.devices()}
    if len(committed) > 1:
        raise ValueError(f"the inputs are on different devices: {sorted(map(str, committed))}")
    if committed:
        return Placement(tuple(committed), True)
    if jax_setting("jax_default_device") is None:
        return Placement(tuple(jax.local_devices()), False)
    return Placement((default_device(),), False)


def on_mesh(operands: Sequence[Any]) -> bool:
    """Whether the caller works with a mesh of devices, which then decides the placement."""
    if not jax.sharding.get_abstract_mesh().empty:
        return True
    return any(map(_has_mesh, operands))


def _has_mesh(x: Any) -> bool:
    if isinstance(x, jax.core.Tracer):
        return not jax.typeof(x).sharding.mesh.empty
    return isinstance(getattr(x, "sharding", None), NamedSharding)


def varying_alike(operands: Sequence[Array]) -> list[Array]:
    """Inside ``shard_map``, mark all operands as varying along the axes that any one does."""
    varying = [jax.typeof(x).manual_axis_type.varying for x in operands]
    axes = frozenset().union(*varying)
    return [
        jax.lax.pcast(x, tuple(axes - own), to="varying") if axes - own else x
        for x, own in zip(operands, varying, strict=True)
    ]


def across_devices(
    function: Callable[..., Any], inputs: Any, batch: tuple[int, ...], shared: Any
) -> Any:
    """``function(inputs, shared)`` shard by shard, if the inputs live on a mesh of devices.

    Left to itself the compiler would partition the loops, and synchronise at every step.
    """
    placements = [jax.typeof(x).sharding for x in jax.tree.leaves(inputs)]
    placed = [p for p in placements if p.mesh.size > 1]
    if not placed or not batch or 0 in batch or AxisType.Manual in placed[0].mesh.axis_types:
        return function(inputs, shared)
    mesh, whole = placed[0].mesh, PartitionSpec()
    if AxisType.Explicit in mesh.axis_types:
        specs = [PartitionSpec(*tuple(p.spec)[: len(batch)]) for p in placed]
        spec = next((s for s in specs if any(s)), PartitionSpec())
        inputs = jax.reshard(inputs, NamedSharding(mesh, spec))
        shared = jax.reshard(shared, NamedSharding(mesh, PartitionSpec()))
        sharded = jax.shard_map(function, mesh=mesh, in_specs=(spec, whole), out_specs=spec)
        return sharded(inputs, shared)

    spec = PartitionSpec(mesh.axis_names)
    sharded = jax.shard_map(function, mesh=mesh, in_specs=(spec, whole), out_specs=spec)
    if batch[0] % mesh.size == 0:
        return sharded(inputs, shared)
    draws = math.prod(batch)

    def padded(x: jax.Array) -> jax.Array:
        x = x.reshape(draws, *x.shape[len(batch) :])
        return jnp.pad(x, [(0, -draws % mesh.size)] + [(0, 0)] * (x.ndim - 1), mode="edge")

    results = sharded(jax.tree.map(padded, inputs), shared)
    return jax.tree.map(lambda x: x[:draws].reshape(*batch, *x.shape[1:]), results)
