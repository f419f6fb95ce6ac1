"""Arrays that numpy can stand in for.

JAX compiles every operation anew for each shape, and keeps the code. For small work on arrays that
lie in the host's memory anyway, numpy answers at once.
"""

import contextlib
import functools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arguments import as_real_array, unwrapped
from .fork import refuse_if_forked
from .jax_internals import is_eager

ALIGNMENT = 64
"""Bytes. JAX takes over an array that is aligned so without copying it."""


def jax_setting(name: str) -> Any:
    """The value of one of JAX's settings on this thread."""
    return getattr(jax.config, name)


@contextlib.contextmanager
def expecting_nans() -> Iterator[None]:
    """For work whose results hold NaN or inf on purpose, which JAX's debug modes would stop."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


def default_device() -> Any:
    """Where JAX computes on arrays that are not committed to a device."""
    chosen = jax_setting("jax_default_device")
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def is_known(x: Any) -> bool:
    """Whether the values of ``x`` can be read without a transfer from a device."""
    if isinstance(x, jax.core.Tracer):
        return False
    return _is_local_cpu(x.sharding) if isinstance(x, Array) else True


def is_known_to_be(x: Any, value: float) -> bool:
    """Whether all of ``x`` is ``value``. What is on an accelerator is fetched to find out."""
    if isinstance(x, jax.core.Tracer) or not getattr(x, "is_fully_addressable", True):
        return False
    with jax.transfer_guard("allow"):
        return bool((np.asarray(x) == value).all())


@functools.lru_cache(64)
def _is_local_cpu(sharding: Any) -> bool:
    return sharding.is_fully_addressable and next(iter(sharding.device_set)).platform == "cpu"


def _is_staging() -> bool:
    """Whether a program is being traced, as by ``jit``."""
    return not is_eager() and isinstance(jax.device_put(np.False_), jax.core.Tracer)


def are_plain(values: Iterable[Any]) -> bool:
    """Whether work on ``values`` is done now, and on the default device."""
    return (
        not any(isinstance(x, jax.core.Tracer) or getattr(x, "committed", False) for x in values)
        and jax.sharding.get_abstract_mesh().empty
        and not _is_staging()  # Every result would be written into the program as a constant.
    )


def numpy_will_do(values: Iterable[Any]) -> bool:
    """Whether working on ``values`` in numpy gives results of the type and place that JAX would."""
    values = list(values)
    return all(map(is_known, values)) and default_device().platform == "cpu" and are_plain(values)


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array that ``jax.device_put`` need not copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.__array_interface__["data"][0] % ALIGNMENT)


def own_copy(value: Any, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """``value`` broadcast to ``shape``, in memory that the caller cannot change.

    A number too small for ``dtype`` becomes its smallest, not 0, so that it can be flagged.
    """
    array, value = aligned(shape, dtype), np.asarray(value)
    if array.dtype.kind == "c" and value.real.itemsize > array.real.itemsize:
        array.real, array.imag = (
            own_copy(x, shape, array.real.dtype) for x in (value.real, value.imag)
        )
        return array
    if not value.dtype.itemsize > array.dtype.itemsize:
        array[...] = value
        return array
    underflows: list[str] = []
    with np.errstate(over="ignore", under="call", call=lambda kind, _: underflows.append(kind)):
        array[...] = value
    if underflows:
        lost = (array == 0) & (value != 0)
        array[lost] = np.copysign(np.finfo(dtype).smallest_subnormal, array[lost])
    return array


def copy_to_jax(value: Any, shape: tuple[int, ...], dtype: Any) -> Array:
    """``own_copy`` as a JAX array."""
    return jax.device_put(own_copy(value, shape, dtype))


def to_jax(array: Any, dtype: Any) -> Array:
    """An array as it is now. JAX would share a numpy array's memory, and read it later."""
    refuse_if_forked()
    if not isinstance(array, Array):
        array = own_copy(array, array.shape, dtype)
    with expecting_nans():
        return jnp.asarray(array, dtype)


def as_key(key: Any) -> Array:
    """``key``, or the default one."""
    if key is None:
        return jax.random.key(0)
    if isinstance(key, int | np.integer):
        raise TypeError(f"key must be a JAX random key; pass jax.random.key({key})")
    key = unwrapped(key)
    return key if isinstance(key, Array) else to_jax(as_real_array("key", key), np.uint32)
