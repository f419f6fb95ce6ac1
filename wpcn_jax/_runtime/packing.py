"""A pytree of draws as one matrix, with a column for each draw.

Slicing, gathering and passing a matrix is one operation. Doing so leaf by leaf costs a kernel to
compile, and a buffer to launch, for each of forty leaves.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Leaf(NamedTuple):
    """One draw's share of an array."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def rows(self) -> int:
        """A complex leaf has its real parts first, and then its imaginary parts."""
        return math.prod(self.shape) * (2 if self.dtype.kind == "c" else 1)


class Form(NamedTuple):
    """One draw's share of a pytree."""

    structure: Any
    leaves: tuple[Leaf, ...]

    @classmethod
    def of(cls, tree: Any, own_axes: slice = slice(None)) -> Self:
        """The form of ``tree``, whose leaves have ``own_axes`` besides those of the batch."""
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(Leaf(x.shape[own_axes], x.dtype) for x in leaves))

    @property
    def rows(self) -> int:
        return sum(leaf.rows for leaf in self.leaves)

    def spans(self) -> Iterator[tuple[Leaf, slice]]:
        """Each leaf with its rows."""
        start = 0
        for leaf in self.leaves:
            yield leaf, slice(start, start := start + leaf.rows)

    def abstract(self) -> Any:
        """One draw, as ``ShapeDtypeStruct``s."""
        return self.structure.unflatten([jax.ShapeDtypeStruct(*leaf) for leaf in self.leaves])


@functools.partial(jax.tree_util.register_dataclass, data_fields=["matrix"], meta_fields=["form"])
@dataclasses.dataclass(frozen=True)
class Packed:
    """A matrix and the form of its columns. Flags and counts are held as floats."""

    matrix: Array
    form: Form

    def unpack(self) -> Any:
        """The pytree, with draws last."""
        draws, leaves = self.matrix.shape[-1], []
        for leaf, span in self.form.spans():
            rows = jax.lax.slice_in_dim(self.matrix, span.start, span.stop)
            if leaf.dtype.kind == "c":
                rows = jax.lax.complex(*jnp.split(rows, 2))
            rows = jax.lax.convert_element_type(rows, leaf.dtype)
            leaves.append(jax.lax.reshape(rows, (*leaf.shape, draws)))
        return self.form.structure.unflatten(leaves)


def pack(tree: Any, dtype: Any) -> Packed:
    """The inverse of ``Packed.unpack``."""
    rows = []
    for x in jax.tree.leaves(tree):
        for part in (x.real, x.imag) if x.dtype.kind == "c" else (x,):
            part = jax.lax.reshape(part, (math.prod(x.shape[:-1]), x.shape[-1]))
            rows.append(jax.lax.convert_element_type(part, dtype))
    return Packed(jax.lax.concatenate(rows, 0), Form.of(tree, slice(-1)))


def fill_columns(matrix: np.ndarray, form: Form, tables: Sequence[np.ndarray]) -> None:
    """``pack`` on the host. Each table is a leaf with one row per draw."""
    for (leaf, span), table in zip(form.spans(), tables, strict=True):
        matrix[span] = np.hstack([table.real, table.imag]).T if leaf.dtype.kind == "c" else table.T


def read_columns(matrix: np.ndarray, form: Form, tables: Sequence[np.ndarray]) -> None:
    """The inverse of ``fill_columns``."""
    for (leaf, span), table in zip(form.spans(), tables, strict=True):
        if leaf.dtype.kind == "c":
            table.real, table.imag = np.hsplit(matrix[span].T, 2)
        else:
            table[...] = matrix[span].T
