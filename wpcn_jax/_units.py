"""Decibel helpers.

Each returns the kind it was given. A Python number stays one, so it never forces a dtype.
"""

from typing import Any

import numpy as np


def _numeric(x: Any) -> Any:
    return np.asarray(x, dtype=float) if isinstance(x, list | tuple | range) else x


def db_to_linear(db: Any) -> Any:
    """A power ratio from decibels."""
    return 10.0 ** (_numeric(db) / 10.0)


def linear_to_db(ratio: Any) -> Any:
    """Decibels from a power ratio; 0 gives ``-inf``."""
    ratio = _numeric(ratio)
    with np.errstate(divide="ignore"):
        if isinstance(ratio, int | float):
            return 10.0 * float(np.log10(float(ratio)))
        namespace = getattr(ratio, "__array_namespace__", lambda: np)()
        return 10.0 * namespace.log10(ratio)


def dbm_to_watts(dbm: Any) -> Any:
    """Watts from decibels above one milliwatt."""
    return db_to_linear(_numeric(dbm) - 30.0)


def watts_to_dbm(watts: Any) -> Any:
    """Decibels above one milliwatt from watts."""
    return linear_to_db(watts) + 30.0
