"""The problem as the user states it: shapes, dtypes and ranges are settled here, once."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._arguments import as_float_dtype, as_real_array
from ._fork import refuse_if_forked
from ._host import copy_to_jax, expecting_nans, is_known, numpy_will_do, own_copy

PER_USER = ("downlink", "uplink", "efficiency", "weights")
_PER_DRAW = ("p_avg", "p_peak", "noise", "snr_gap", "si", "tol", "bandwidth")
"""The fields and the solvers' arguments that have no user axis."""


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Network:
    """One access point and K users, or a batch of such draws, in linear SI units.

    Leading axes broadcast, and every field is stored at the full batch shape in one float
    dtype, so ``jax.vmap`` and indexing need no axis specification.

    Attributes:
        downlink: ``(..., K)`` power gain |h_D|² from the access point to each user.
        uplink: ``(..., K)`` power gain |h_U|² back.
        p_avg: ``(...)`` limit on the mean radiated power, in watts.
        p_peak: ``(...)`` limit on the radiated power in any slot, in watts.
        noise: ``(...)`` receiver noise power σ², in watts.
        efficiency: ``(..., K)`` share θ of incident energy that a user sends back.
        snr_gap: ``(...)`` gap Γ to capacity of the modulation and coding.
        si: ``(...)`` residual self-interference γ per watt radiated.
        weights: ``(..., K)`` rate weights ω.
    """

    downlink: Array
    uplink: Array
    p_avg: Array
    p_peak: Array = math.inf  # type: ignore[assignment]
    noise: Array
    efficiency: Array = 1.0  # type: ignore[assignment]
    snr_gap: Array = 1.0  # type: ignore[assignment]
    si: Array = 0.0  # type: ignore[assignment]
    weights: Array = 1.0  # type: ignore[assignment]

    if TYPE_CHECKING:

        def __init__(self, **fields: Any) -> None: ...

    def __post_init__(self) -> None:
        refuse_if_forked()
        given = {name: getattr(self, name) for name in FIELDS}
        arrays = {name: as_real_array(name, value) for name, value in given.items()}
        shape = _common_shape({name: array.shape for name, array in arrays.items()})
        dtype = common_dtype(given.values(), arrays.values())
        self.__dict__.update(at_full_shape(arrays, shape, dtype))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes."""
        return self.downlink.shape[:-1]

    @property
    def num_users(self) -> int:
        """K."""
        return self.downlink.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        """The dtype of every field, and of results."""
        return self.downlink.dtype

    def replace(self, **fields: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **fields)

    def astype(self, dtype: Any) -> Self:
        """A copy in another float dtype."""
        refuse_if_forked()
        if dtype in (np.float16, jnp.bfloat16, "float16", "bfloat16"):  # Only to store draws in.
            return jax.tree.map(lambda x: x.astype(dtype), self)
        leaves, dtype = jax.tree.leaves(self), as_float_dtype(dtype)
        if all(isinstance(x, Array) and x.dtype == dtype and not x.weak_type for x in leaves):
            return self
        allowed = jax.dtypes.canonicalize_dtype(dtype) == dtype
        if allowed and all(isinstance(x, Array) for x in leaves) and numpy_will_do(leaves):
            return jax.tree.map(lambda x: copy_to_jax(x, x.shape, dtype), self)
        return jax.tree.map(
            lambda x: x.astype(dtype) if isinstance(x, Array) else own_copy(x, x.shape, dtype), self
        )

    def __getitem__(self, index: Any) -> Self:
        """The draws that ``index`` picks along the batch axes."""
        return index_batch(self, index, self.batch_shape)

    # A batch is not a sequence of draws: numpy and JAX would take it apart, one draw at a time.
    __iter__ = None

    def tree_flatten(self) -> tuple[list[Array], None]:
        return [getattr(self, name) for name in FIELDS], None

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Array]], None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in FIELDS], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> Self:
        # JAX rebuilds pytrees around placeholders, which must not meet the checks above.
        network = object.__new__(cls)
        network.__dict__.update(zip(FIELDS, leaves, strict=True))
        return network


FIELDS = tuple(field.name for field in dataclasses.fields(Network))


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


def common_dtype(given: Iterable[Any], arrays: Iterable[Any]) -> np.dtype:
    """The widest float among the typed inputs. Numbers, lists and integers adapt."""
    widths = [
        array.dtype.itemsize
        for value, array in zip(given, arrays, strict=True)
        if not isinstance(value, int | float | list | tuple)
        and array.dtype.kind not in "biu"
        and not getattr(array, "weak_type", False)
    ]
    return jax.dtypes.canonicalize_dtype(np.float64 if max(widths, default=8) >= 8 else np.float32)


def _common_shape(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The shape ``(..., K)`` that all fields broadcast to."""
    gains = [shapes[name][-1] for name in ("downlink", "uplink") if shapes[name]]
    if not gains or 0 in gains:
        raise ValueError(
            "downlink and uplink need a last axis with one entry per user, (..., K) with K ≥ 1; "
            f"got shapes {shapes['downlink']} and {shapes['uplink']}"
        )
    users = max(gains)
    batch: tuple[int, ...] = ()
    for name, shape in shapes.items():
        if name in PER_USER and shape and shape[-1] not in (1, users):
            raise ValueError(
                f"{name} has shape {shape}, but the gains (downlink {shapes['downlink']}, uplink "
                f"{shapes['uplink']}) have {users} users; put one entry per user on the last "
                f"axis, or one per draw as {name}[:, None]"
            )
        leading = shape[:-1] if name in PER_USER else shape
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
    arrays: list[Any], shapes: tuple[tuple[int, ...], ...], dtype: np.dtype
) -> list[Array]:
    pairs = zip(arrays, shapes, strict=True)
    return [jnp.broadcast_to(x.astype(dtype), shape) for x, shape in pairs]


def at_full_shape(
    arrays: dict[str, Any], shape: tuple[int, ...], dtype: np.dtype, copy: Any = copy_to_jax
) -> dict[str, Any]:
    """Arrays of ``shape``, less its last axis for those that are not per user.

    Those whose values are on the host are made by ``copy``, and the others by JAX.
    """
    shapes = {name: shape[:-1] if name in _PER_DRAW else shape for name in arrays}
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
        or (x.shape, x.dtype) != (shapes[name], dtype)
    }
    if not rest or numpy_will_do(rest.values()):
        return arrays | {name: copy(x, shapes[name], dtype) for name, x in rest.items()}
    owned = [x if isinstance(x, Array) else own_copy(x, x.shape, dtype) for x in rest.values()]
    made = _broadcast(owned, tuple(shapes[name] for name in rest), dtype)
    return arrays | dict(zip(rest, made, strict=True))


def beside(network: Network, arguments: dict[str, Any]) -> tuple[Network, dict[str, Any]]:
    """A network and a solver's array arguments, all at their common batch shape."""
    shape = network.downlink.shape
    for name, array in arguments.items():
        per_draw = name in _PER_DRAW
        try:
            wider = np.broadcast_shapes(shape, (*array.shape, 1) if per_draw else array.shape)
        except ValueError:
            wider = ()
        if wider[-1:] != shape[-1:]:
            per_user = f"user on the last axis, or one per draw as {name}[:, None]"
            raise ValueError(
                f"{name} has shape {array.shape}, which does not broadcast with the network's "
                f"{shape[:-1] if per_draw else shape}; give one value per "
                + ("draw" if per_draw else per_user)
            )
        shape = wider
    # A solver takes numpy arrays, and handing each to JAX would cost more than solving a draw.
    arrays = at_full_shape({**vars(network), **arguments}, shape, network.dtype, own_copy)
    return Network.tree_unflatten(None, [arrays.pop(name) for name in FIELDS]), arrays


def _is_settled(network: Network) -> bool:
    """False if it was rebuilt leaf by leaf, as by ``vmap``, and needs broadcasting again."""
    shape, dtype = getattr(network.downlink, "shape", ()), getattr(network.downlink, "dtype", None)
    return (
        shape[-1:] not in ((), (0,))
        and dtype in (np.float32, jax.dtypes.canonicalize_dtype(np.float64))
        and all(
            (isinstance(x, Array) or type(x) is np.ndarray)
            and x.dtype == dtype
            and x.shape == (shape if name in PER_USER else shape[:-1])
            for name, x in vars(network).items()
        )
    )


def as_network(network: Any) -> Network:
    """A function's argument as it is now, with every field at its full shape."""
    refuse_if_forked()
    if not isinstance(network, Network):
        raise TypeError(f"network must be a wpcn_jax.Network; got {type(network).__name__}")
    if not _is_settled(network):
        return network.replace()
    leaves = network.tree_flatten()[0]
    return Network.tree_unflatten(None, [x.copy() if type(x) is np.ndarray else x for x in leaves])


def common_batch(network: Network, name: str, leading: tuple[int, ...]) -> tuple[int, ...]:
    """The batch shape of ``network`` and an argument with these draw axes."""
    try:
        return np.broadcast_shapes(network.batch_shape, leading)
    except ValueError:
        raise ValueError(
            f"{name} has draw axes {leading}, which do not broadcast with the network's "
            f"{network.batch_shape}"
        ) from None
