"""Which draws have a field out of its range. Users are on ``axis``; codes index ``FAULTS``."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._core.status import FIRST_DEVICE_FAULT
from .._runtime.kernels import stored
from .network import Network, named_arrays

Tree = TypeVar("Tree")


def out_of_range(x: Array) -> Array:
    """Where ``x`` is negative or not finite."""
    return ~((x >= 0) & (x < jnp.inf))


def not_positive(x: Array) -> Array:
    """Whether x is out of range or zero."""
    return out_of_range(x) | (x == 0)


def first_fault(
    faults: Sequence[Array | None], start: int, shape: tuple[int, ...], axis: int
) -> Array:
    """Per draw, the number of the first of ``faults`` that holds anywhere, or 0."""
    none = start + len(faults)
    code = jnp.full(shape, none, jnp.int32)
    for index, fault in reversed(list(enumerate(faults, start))):
        if fault is not None:
            fault = fault if fault.ndim == code.ndim else jnp.expand_dims(fault, axis)
            code = jnp.where(fault, index, code)
    first = stored(code).min(axis)
    return jnp.where(first == none, 0, first)


def _optional_faults(network: Network, protocol: str | None, axis: int) -> list[Array | None]:
    """In the order of ``FAULTS``; ``None`` for what is absent."""
    arrays, points = named_arrays(network), 1 if axis == 0 else -1

    def bad_input(received: Array) -> Array:
        falls = (jnp.diff(received, axis=points) <= 0).any(points)
        return out_of_range(received).any(points) | falls

    def bad_output(rectified: Array) -> Array:
        from_nothing = (arrays["harvester.received"] == 0) & (rectified > 0)
        return (out_of_range(rectified) | from_nothing).any(points)

    tests: dict[str, Any] = {
        "circuit_power": out_of_range,
        "stored_energy": out_of_range,
        "max_transmit_power": lambda x: ~(x >= 0),
        "harvester.saturation": out_of_range,
        "harvester.steepness": not_positive,
        "harvester.midpoint": out_of_range,
        "harvester.half_point": not_positive,
        "harvester.received": bad_input,
        "harvester.rectified": bad_output,
    }
    faults = [test(arrays[name]) if name in arrays else None for name, test in tests.items()]
    splits = protocol == "split" and network.harvester is not None
    faults.append(network.p_peak == jnp.inf if splits else None)
    return [
        *faults,
        None if network.antennas is None else ~jnp.isfinite(network.antennas).all(points),
    ]


def find_fault(
    network: Network, min_rates: Array | None = None, axis: int = -1, protocol: str | None = None
) -> Array:
    """Per draw, the first field that is outside its own range, or 0."""
    n, bad = network, out_of_range
    faults = [
        bad(n.downlink),
        bad(n.uplink),
        bad(n.p_avg),
        ~(n.p_peak >= 0),
        not_positive(n.noise),
        bad(n.efficiency) | (n.efficiency > 1),
        not_positive(n.snr_gap),
        bad(n.si),
        bad(n.weights),
        *([] if min_rates is None else [bad(min_rates)]),
    ]
    fault = first_fault(faults, 1, n.downlink.shape, axis)
    if not n.optional_fields:
        return fault
    more = first_fault(
        _optional_faults(n, protocol, axis), FIRST_DEVICE_FAULT, n.downlink.shape, axis
    )
    return jnp.where(fault == 0, more, fault)


def mask_draws(inputs: Tree, keep: Array, axis: int = -1) -> Tree:
    """Swap the other draws for a harmless one, so their NaNs reach no value and no gradient."""

    def masked(x: Array) -> Array:
        own = range(x.ndim - keep.ndim) if axis == 0 else range(keep.ndim, x.ndim)
        return jnp.where(jnp.expand_dims(keep, own), x, 1)

    return jax.tree.map(masked, inputs)
