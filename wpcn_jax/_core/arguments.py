"""Whatever a caller passes, as an array, a count or a dtype. Importing this does not import JAX."""

import numbers
import operator
import sys
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import numpy as np

_MISSING = ("NoneType", "NAType", "MaskedConstant")
"""The types of what Python, pandas and numpy put in place of a value."""


def is_jax_array(value: Any) -> bool:
    """True for a tracer too."""
    return "jax" in sys.modules and isinstance(value, sys.modules["jax"].Array)


def is_traced(value: Any) -> bool:
    """Whether ``value`` stands for an array under ``jit``, ``vmap`` or ``grad``."""
    return "jax" in sys.modules and isinstance(value, sys.modules["jax"].core.Tracer)


def unwrapped(value: Any) -> Any:
    """The array inside a wrapper that JAX takes for one, such as a parameter of Flax."""
    wraps = hasattr(type(value), "__jax_array__") and not is_jax_array(value)
    return value.__jax_array__() if wraps else value


def _not_numbers(name: str, real: bool, found: str) -> TypeError:
    return TypeError(f"{name} must hold {'real' if real else 'complex'} numbers; got {found}")


def _items(value: list[Any] | tuple[Any, ...]) -> Iterator[Any]:
    for item in value:
        if isinstance(item, list | tuple):
            yield from _items(item)
        else:
            yield item


def _from_sequence(name: str, value: list[Any] | tuple[Any, ...], real: bool) -> Any:
    # numpy would drop an item's mask, and cannot read one that is traced or wrapped.
    plain = (numbers.Number, np.generic, str, type(None))
    kinds = set(map(type, _items(value)))
    items = value
    if not all(kind is np.ndarray or issubclass(kind, plain) for kind in kinds):
        items = [_as_array(name, item, real) for item in value]
    try:
        if items is value or not any(map(is_traced, items)):
            return np.asarray(items)
        jnp = sys.modules["jax"].numpy
        dtype = np.result_type(np.float32, *(x.dtype for x in items if is_traced(x)))
        return jnp.stack([jnp.array(x, dtype) for x in items])
    except ValueError as error:
        raise ValueError(
            f"{name} is not a rectangular array; pad shorter draws with users of zero gain "
            "and zero weight"
        ) from error


def _from_objects(name: str, array: np.ndarray, columns: Any, real: bool) -> np.ndarray:
    """Python objects as numbers, with NaN for a missing one. ``columns`` are a frame's dtypes."""
    kinds = set(map(type, array.flat))
    if kinds & {list, tuple, np.ndarray}:  # A column with a draw in each cell.
        return _as_array(name, array.tolist(), real)
    missing = {kind for kind in kinds if kind.__name__ in _MISSING}
    for kind in kinds - missing:
        if not issubclass(kind, (numbers.Real if real else numbers.Complex, Decimal, np.bool_)):
            raise _not_numbers(name, real, kind.__name__)
    if missing:
        if array.ndim == 0 and array.item() is None:
            raise _not_numbers(name, real, "None")
        array = np.where(np.frompyfunc(lambda x: type(x) in missing, 1, 1)(array), np.nan, array)
    single = {str(column).lower() for column in columns} == {"float32"}
    return array.astype((np.float32 if single else float) if real else complex)


def _from_other(name: str, value: Any) -> np.ndarray:
    if np.ma.isMaskedArray(value):
        return np.ma.filled(value.astype(np.result_type(value, np.float32)), np.nan)
    if hasattr(value, "resolve_conj"):  # A tensor defers its conjugation and its negation.
        value = value.resolve_conj().resolve_neg()
    try:
        return np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        if getattr(value, "requires_grad", False):
            raise TypeError(
                f"{name} cannot be read as an array: it is a tensor that requires a gradient. Pass "
                "the fields to wpcn_jax.torch.solve, which backward goes through, or detach() it"
            ) from error
        raise TypeError(f"{name} cannot be read as an array: {error}") from error


def as_real_array(name: str, value: Any) -> Any:
    """``value`` as a JAX or numpy array of real numbers, or an error that names it.

    A missing entry becomes NaN. The array may share the caller's memory and have any byte order,
    so it must reach JAX through ``host.to_jax`` or ``host.copy_to_jax``.
    """
    return _as_array(name, value, real=True)


def as_complex_array(name: str, value: Any) -> Any:
    """``as_real_array``, but it may be complex as well."""
    return _as_array(name, value, real=False)


def _as_array(name: str, value: Any, real: bool) -> Any:
    array = value = unwrapped(value)
    if isinstance(value, list | tuple):
        array = _from_sequence(name, value, real)
    elif not is_jax_array(value):
        array = _from_other(name, value)
    if array.dtype == object:
        array = _from_objects(name, array, np.ravel(getattr(value, "dtypes", ())), real)
    kind = getattr(array.dtype, "kind", "key")
    if kind == "c" and real:
        raise TypeError(f"{name} is complex; for channel coefficients h, pass abs(h) ** 2")
    if kind not in "biufc" and array.dtype.name != "bfloat16":
        raise _not_numbers(name, real, f"dtype {array.dtype}")
    return array


def as_number(name: str, value: Any) -> float:
    """One known real number, or an error that names it."""
    array = as_real_array(name, value)
    if array.size != 1 or is_traced(array):
        raise ValueError(f"{name} must be one fixed number; got {value!r}")
    return float(array.item())


def as_count(name: str, value: Any, least: int, most: int | None = None) -> int:
    """``value`` as an int, or an error that names it."""
    try:
        count = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        count = None
    if count is None or count < least or (most is not None and count > most):
        span = f"of at least {least}" if most is None else f"from {least} to {most}"
        fixed = ", and fixed under jit" if is_traced(value) else ""
        raise ValueError(f"{name} must be an integer {span}{fixed}; got {value!r}")
    return count


def as_flag(name: str, value: Any) -> bool:
    """``value`` as a bool, or an error that names it."""
    if is_traced(value) or np.ndim(value) or value not in (False, True):
        fixed = ", and fixed under jit" if is_traced(value) else ""
        raise ValueError(f"{name} must be True or False{fixed}; got {value!r}")
    return bool(value)


def complex_of(dtype: Any) -> np.dtype:
    """The complex dtype whose parts are as precise as ``dtype``."""
    return np.dtype(np.complex128 if np.dtype(dtype).name == "float64" else np.complex64)


def as_float_dtype(dtype: Any) -> np.dtype:
    """float32 or float64 in this machine's byte order, however it is spelt."""
    try:
        found = np.dtype(dtype)
    except TypeError:
        found = None
    if found is None or found.name not in ("float32", "float64"):
        raise ValueError(f"dtype must be float32 or float64; got {dtype!r}")
    return np.dtype(found.name)
