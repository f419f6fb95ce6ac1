"""The arguments that the generators share: checked, shaped and given to numpy or JAX."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arguments import as_count, is_traced, unwrapped
from .._core.fork import refuse_if_forked
from .._core.host import numpy_will_do, own_copy, to_jax
from .._core.masking import masked


def evaluated(formula: Callable[..., Any], *operands: Any) -> Any:
    """An elementwise formula, whose NaNs reach no derivative."""
    return masked(formula, *operands) if isinstance(operands[0], Array) else formula(*operands)


def converter(arrays: Iterable[Any], dtype: np.dtype) -> tuple[Any, Callable[[Any], Any]]:
    """numpy where it will do, since JAX would compile every step for every number of draws."""
    refuse_if_forked()
    if numpy_will_do(arrays):
        return np, lambda x: own_copy(x, x.shape, dtype)
    return jnp, lambda x: to_jax(x, dtype)


def require(name: str, value: Any, *, positive: bool = False) -> None:
    """Range check, where the value is known."""
    if not is_traced(value):
        array = np.asarray(value)
        if not np.all(array > 0 if positive else array >= 0):
            raise ValueError(f"{name} must be {'above' if positive else 'at least'} 0; got {value}")


def per_link(name: str, array: Any, draws: int, users: int) -> Any:
    """``array`` with an axis for draws and one for users."""
    shape = (1,) * (2 - array.ndim) + array.shape
    if len(shape) > 2 or shape[0] not in (1, draws) or shape[1] not in (1, users):
        raise ValueError(
            f"{name} has shape {array.shape}; give one value, one per user as ({users},), one per "
            f"draw as ({draws}, 1), or ({draws}, {users})"
        )
    return array.reshape(shape)


def offsets_of(positions: Any, access_point: Any, draws: int) -> Any:
    """``(1 or draws, K, D)`` from the access point to each user."""
    if positions.ndim not in (2, 3) or positions.shape[:-2] not in ((), (1,), (draws,)):
        raise ValueError(
            f"positions must have shape (K, D) or ({draws}, K, D); got {positions.shape}"
        )
    positions = positions if positions.ndim == 3 else positions[None]
    if access_point is None:
        return positions
    (users, space), shape = positions.shape[1:], access_point.shape
    if len(shape) == 2 and shape[0] in (1, draws):
        shape = (shape[0], 1, shape[1])
    shape = (1,) * (3 - len(shape)) + shape
    fits = zip(shape, (draws, users, space), strict=False)
    if len(shape) > 3 or any(size not in (1, wanted) for size, wanted in fits):
        raise ValueError(
            f"access_point must have shape ({space},), or ({draws}, {space}) for one per draw; "
            f"got {access_point.shape}"
        )
    if access_point.ndim == 2 and shape[1] > 1:
        warnings.warn(
            f"access_point has a row per user, not per draw, and is taken so; with as many draws "
            f"as users it would be taken per draw. Give it the shape {shape} to say which",
            stacklevel=3,
        )
    return positions - access_point.reshape(shape)


def ends_of(name: str, value: Any, what: str) -> dict[str, Any]:
    """The two ends of a range, under the names by which messages know them."""
    try:
        least, greatest = unwrapped(value)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be the least and the greatest {what}; got {value!r}"
        ) from None
    return {f"{name}[0]": least, f"{name}[1]": greatest}


def seed_and_start(xp: Any, seed: int, start: Any) -> tuple[np.ndarray, Any]:
    """As the words that ``uniforms`` takes."""
    return np.array(divmod(seed, 2**32), np.uint32), xp.asarray(start).astype(np.uint32)


def numbering(draws: Any, seed: Any, start: Any) -> tuple[int, int, Any]:
    """The arguments that say which draws to make, checked."""
    draws, seed = as_count("draws", draws, 0, 2**32), as_count("seed", seed, 0, 2**64 - 1)
    if not isinstance(start, Array):
        start = np.uint32(as_count("start", start, 0, 2**32 - max(draws, 1)))
    return draws, seed, start


def length_of(xp: Any, offsets: Any) -> Any:
    """The norm, whose slope is 0 where a draw is invalid."""
    squared = evaluated(xp.square, offsets).sum(-1)
    return xp.where(squared > 0, xp.sqrt(xp.where(squared > 0, squared, 1)), squared)


def check_broadcast(pair: dict[str, Any], advice: str = "") -> None:
    """Raise unless two named arrays broadcast."""
    (first, x), (second, y) = pair.items()
    try:
        np.broadcast_shapes(x.shape, y.shape)
    except ValueError:
        raise ValueError(
            f"{first} has shape {x.shape} and {second} {y.shape}, which do not broadcast{advice}"
        ) from None
