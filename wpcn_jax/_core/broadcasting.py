"""Named arrays brought to one shape and one dtype."""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arguments import complex_of
from .field_names import ANTENNAS, PER_DRAW
from .host import copy_to_jax, numpy_will_do, own_copy

_PER_DRAW = frozenset((*PER_DRAW, "tol", "bandwidth"))
_PER_POINT = ("harvester.received", "harvester.rectified", ANTENNAS)
"""The arrays with one more axis after the users'."""


def is_per_draw(name: str) -> bool:
    """Whether a field, or a solver's argument, has no axis of users."""
    return name in _PER_DRAW


def dtype_of(name: str, dtype: np.dtype) -> np.dtype:
    """That of a field, in a network of ``dtype``."""
    return complex_of(dtype) if name == ANTENNAS else dtype


def without_points(name: str, shape: tuple[int, ...]) -> tuple[int, ...]:
    """A field's shape, up to the users' axis."""
    return shape[:-1] if name in _PER_POINT else shape


def full_shape(name: str, own: tuple[int, ...], shape: tuple[int, ...]) -> tuple[int, ...]:
    """That of an array of shape ``own``, among gains of ``shape``."""
    return shape[:-1] if is_per_draw(name) else shape + own[-1:] if name in _PER_POINT else shape


def common_dtype(given: Iterable[Any], arrays: Iterable[Any]) -> np.dtype:
    """The widest float among the typed inputs. Numbers, lists and integers adapt."""
    widths = [
        array.dtype.itemsize // (2 if array.dtype.kind == "c" else 1)
        for value, array in zip(given, arrays, strict=True)
        if not isinstance(value, int | float | complex | list | tuple)
        and array.dtype.kind not in "biu"
        and not getattr(array, "weak_type", False)
    ]
    return jax.dtypes.canonicalize_dtype(np.float64 if max(widths, default=8) >= 8 else np.float32)


def common_shape(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The shape ``(..., K)`` that all fields broadcast to."""
    gains = [shapes[name][-1] for name in ("downlink", "uplink") if shapes[name]]
    if "antennas" in shapes and max(gains, default=1) == 1:
        gains.append(shapes["antennas"][-1])
    elif shapes.get("antennas", (1,))[-1] not in (1, *gains):
        raise ValueError(
            f"antennas has {shapes['antennas'][-1]} users on its last axis but one, and the gains "
            f"have {max(gains)}; its shape must be (..., K, M), with the antennas last"
        )
    if not gains or 0 in gains:
        raise ValueError(
            "downlink and uplink need a last axis with one entry per user, (..., K) with K ≥ 1; "
            f"got shapes {shapes['downlink']} and {shapes['uplink']}"
        )
    users = max(gains)
    batch: tuple[int, ...] = ()
    for name, shape in shapes.items():
        if not is_per_draw(name) and shape and shape[-1] not in (1, users):
            raise ValueError(
                f"{name} has shape {shape}, but the gains (downlink {shapes['downlink']}, uplink "
                f"{shapes['uplink']}) have {users} users; put one entry per user on the last "
                f"axis, or one per draw as {name}[:, None]"
            )
        leading = shape if is_per_draw(name) else shape[:-1]
        try:
            batch = np.broadcast_shapes(batch, leading) if leading else batch
        except ValueError:
            raise ValueError(
                f"{name} has shape {shape}, whose draw axes {leading} do not broadcast with "
                f"{batch} from the fields before it; give one value per draw, or add an axis to "
                f"sweep over it, as in {name}[:, None]"
            ) from None
    return (*batch, users)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _broadcast(
    arrays: list[Any], shapes: tuple[tuple[int, ...], ...], dtypes: tuple[np.dtype, ...]
) -> list[Array]:
    triples = zip(arrays, shapes, dtypes, strict=True)
    return [jnp.broadcast_to(x.astype(dtype), shape) for x, shape, dtype in triples]


def at_full_shape(
    arrays: dict[str, Any], shape: tuple[int, ...], dtype: np.dtype, copy: Any = copy_to_jax
) -> dict[str, Any]:
    """Arrays of ``shape``, less its last axis for those that are not per user.

    Those whose values are on the host are made by ``copy``, and the others by JAX.
    """
    shapes = {name: full_shape(name, x.shape, shape) for name, x in arrays.items()}
    # Where the caller has placed one array, the others follow it.
    placed = any(
        not isinstance(x, jax.core.Tracer) and getattr(x, "committed", False)
        for x in arrays.values()
    )
    rest = {
        name: x
        for name, x in arrays.items()
        if placed
        or not isinstance(x, Array)
        or x.weak_type
        or (x.shape, x.dtype) != (shapes[name], dtype_of(name, dtype))
    }
    dtypes = {name: dtype_of(name, dtype) for name in rest}
    if not rest or numpy_will_do(rest.values()):
        return arrays | {name: copy(x, shapes[name], dtypes[name]) for name, x in rest.items()}
    owned = [
        x if isinstance(x, Array) else own_copy(x, x.shape, dtypes[name])
        for name, x in rest.items()
    ]
    made = _broadcast(owned, tuple(shapes[name] for name in rest), tuple(dtypes.values()))
    return arrays | dict(zip(rest, made, strict=True))
