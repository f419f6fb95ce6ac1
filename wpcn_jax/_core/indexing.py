"""Picking draws out of a ``Network`` or a ``Solution``."""

from typing import Any

import jax
import numpy as np
from jax import Array

from .fork import refuse_if_forked
from .host import copy_to_jax, expecting_nans, is_known, numpy_will_do


def index_batch(tree: Any, index: Any, batch: tuple[int, ...]) -> Any:
    """Index the batch axes of every leaf, leaving the user axis whole."""
    refuse_if_forked()
    index = tuple(map(_on_host, index if isinstance(index, tuple) else (index,)))
    leaves = jax.tree.leaves(tree)

    def pick(x: Any) -> Any:
        return x[index + (slice(None),) * (x.ndim - len(batch))]

    def pick_on_host(x: Array) -> Array:
        picked = pick(np.asarray(x))
        return copy_to_jax(picked, picked.shape, picked.dtype)

    if not any(isinstance(i, Array) for i in index):
        try:
            np.broadcast_to(False, batch)[index]  # JAX would take the last draw for a missing one.
        except IndexError as error:
            raise IndexError(f"the draws have shape {batch}: {error}") from None
        if all(isinstance(x, Array) for x in leaves) and numpy_will_do(leaves):
            return jax.tree.map(pick_on_host, tree)
    with expecting_nans():
        return jax.tree.map(pick, tree)


def _on_host(index: Any) -> Any:
    """An array of indices as a numpy array of our own, unless its values are out of reach."""
    if hasattr(index, "__len__") and is_known(index):
        return np.array(index, None if np.size(index) else int)
    return index
