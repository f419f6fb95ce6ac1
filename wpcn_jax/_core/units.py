"""Decibel helpers.

Each returns the kind it was given. A Python number stays one, so it never forces a dtype.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .arguments import as_real_array, is_jax_array, unwrapped
from .fork import refuse_if_forked


def _numeric(name: str, value: Any) -> Any:
    """``value``, or an array if it has no arithmetic of its own."""
    if hasattr(value := unwrapped(value), "__truediv__"):
        return value
    array = as_real_array(name, value)
    return array if is_jax_array(array) else array.astype(float)


def applied(formula: Callable[..., Any], **given: Any) -> Any:
    """An elementwise ``formula`` of the arguments, in their own library."""
    values = [_numeric(name, value) for name, value in given.items()]
    if not any(map(is_jax_array, values)):
        return formula(*values)
    from .broadcasting import common_dtype
    from .host import expecting_nans, to_jax
    from .masking import masked

    refuse_if_forked()
    arrays = [as_real_array(name, value) for name, value in zip(given, values, strict=True)]
    dtype = common_dtype(values, arrays)
    # An array that is left as it is stays weakly typed, if it was.
    kept = [x if is_jax_array(x) and x.dtype == dtype else to_jax(x, dtype) for x in arrays]
    numbers = (v if isinstance(v, float) else x for v, x in zip(values, kept, strict=True))
    with expecting_nans():
        return masked(formula, *numbers)


def _decibels(ratio: Any) -> Any:
    with np.errstate(divide="ignore"):
        if isinstance(ratio, int | float):
            return 10.0 * float(np.log10(float(ratio)))
        namespace = getattr(ratio, "__array_namespace__", lambda: np)()
        return 10.0 * namespace.log10(ratio)


def _linear(db: Any) -> Any:
    return 10.0 ** (db / 10.0)


def _watts(dbm: Any) -> Any:
    return _linear(dbm - 30.0)


def db_to_linear(db: Any) -> Any:
    """A power ratio from decibels."""
    return applied(_linear, db=db)


def linear_to_db(ratio: Any) -> Any:
    """Decibels from a power ratio; 0 gives ``-inf``."""
    return applied(_decibels, ratio=ratio)


def dbm_to_watts(dbm: Any) -> Any:
    """Watts from decibels above one milliwatt."""
    return applied(_watts, dbm=dbm)


def watts_to_dbm(watts: Any) -> Any:
    """Decibels above one milliwatt from watts."""
    return applied(_decibels, watts=watts) + 30.0
