"""A call's data: which of it has draws, its float type, and the way back to one draw's pytree."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.arguments import as_complex_array, complex_of, is_jax_array
from ..._core.broadcasting import common_dtype
from ..._core.host import expecting_nans, numpy_will_do, own_copy
from ..._physics.network import Network, as_network


def _is_network(x: Any) -> bool:
    return isinstance(x, Network)


def _is_fixed(x: Any) -> bool:
    """Whether the model gets it as it is, so that it can set a shape or take a branch."""
    return isinstance(x, int | str) or callable(x)


def at_shape(array: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    """An array that the caller cannot change, made without compiling if it is on the host."""
    if is_jax_array(array) and (array.shape, array.dtype, array.weak_type) == (shape, dtype, False):
        return array
    if not is_jax_array(array) or numpy_will_do([array]):
        return own_copy(array, shape, dtype)
    with expecting_nans():
        return jnp.broadcast_to(array.astype(dtype), shape)


class Data:
    """Attributes:
    batch: the shape of the draws.
    dtype: the working float type.
    leaves: the arrays, all with the batch axes.
    networks: the structure of each ``Network``, and where its leaves begin.
    """

    def __init__(self, data: Any) -> None:
        paths, self._structure = jax.tree.flatten_with_path(data, _is_network)
        self._parts = [as_network(x) if _is_network(x) else x for _, x in paths]
        given: list[tuple[Any, Any, int]] = []
        batches: dict[str, tuple[int, ...]] = {}
        networks = []
        for (path, _), part in zip(paths, self._parts, strict=True):
            name = "data" + jax.tree_util.keystr(path)
            if _is_network(part):
                leaves, structure = jax.tree.flatten(part)
                networks.append((structure, len(given)))
                given += [(x, x, len(part.batch_shape)) for x in leaves]
                batches[name] = part.batch_shape
            elif not _is_fixed(part):
                array = as_complex_array(name, part)
                given.append((part, array, min(array.ndim, 1)))
                batches[name] = array.shape[:1]
        drawn = {name: x for name, x in batches.items() if x}
        if len(set(drawn.values())) > 1:
            found = ", ".join(f"{name} has {x}" for name, x in drawn.items())
            raise ValueError(
                f"the arrays in data must share a first axis of draws, but {found}; let the model "
                "close over an array that holds for all draws"
            )
        self.batch, self.networks = next(iter(drawn.values()), ()), tuple(networks)
        self.dtype = common_dtype([x[0] for x in given], [x[1] for x in given])
        self.leaves = [
            at_shape(x, self.batch + x.shape[rank:], self._type_of(x)) for _, x, rank in given
        ]

    def _type_of(self, array: Any) -> np.dtype:
        if array.dtype.kind in "iu":  # An integer that int32 would wrap is flagged as a float is.
            kind = jax.dtypes.canonicalize_dtype(np.dtype(array.dtype.name))
            fits = is_jax_array(array) or (array == array.astype(kind)).all()
            return kind if fits else self.dtype
        return {"b": np.dtype(bool), "c": complex_of(self.dtype)}.get(array.dtype.kind, self.dtype)

    @property
    def one_draw(self) -> list[Any]:
        return [jax.ShapeDtypeStruct(x.shape[len(self.batch) :], x.dtype) for x in self.leaves]

    def rebuild(self, leaves: Sequence[Any]) -> Any:
        rest = iter(leaves)
        parts = [x if _is_fixed(x) else jax.tree.map(lambda _: next(rest), x) for x in self._parts]
        return jax.tree.unflatten(self._structure, parts)
