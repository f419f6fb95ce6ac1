"""The problem as the user states it. Its shapes and its dtype are settled here, once."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arguments import (
    as_complex_array,
    as_flag,
    as_float_dtype,
    as_real_array,
    complex_of,
    is_traced,
)
from .._core.broadcasting import (
    at_full_shape,
    common_dtype,
    common_shape,
    dtype_of,
    full_shape,
    is_per_draw,
    without_points,
)
from .._core.field_names import (
    ANTENNAS,
    ANTENNAS_WITH_HARVESTER,
    DEVICE_FIELDS,
    LINKS,
    OF_HARVESTER,
    OPTIONAL_FIELDS,
)
from .._core.fork import refuse_if_forked
from .._core.host import copy_to_jax, numpy_will_do, own_copy
from .._core.indexing import index_batch
from .._core.summaries import summary
from ..harvesters import Harvester


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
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
        harvester: one of ``wpcn_jax.harvesters``; linear if absent.
        circuit_power: ``(..., K)`` watts that a user draws while it sends.
        stored_energy: ``(..., K)`` joules on hand when a block starts, per second of block.
        max_transmit_power: ``(..., K)`` the most watts that a user can radiate.
        antennas: ``(..., K, M)`` complex channel vector h from the access point's array to each
            user, who receives ``downlink``·hᴴWh of a covariance W.
        causal: whether a user can spend only what it stored, or harvested before its slot.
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
    harvester: Harvester | None = None
    circuit_power: Array | None = None
    stored_energy: Array | None = None
    max_transmit_power: Array | None = None
    antennas: Array | None = None
    causal: bool = False

    if TYPE_CHECKING:

        def __init__(self, **fields: Any) -> None: ...

    def __post_init__(self) -> None:
        refuse_if_forked()
        if not isinstance(self.harvester, Harvester | None):
            raise TypeError(
                "harvester must be a Logistic, Rational or Table of wpcn_jax.harvesters, or None; "
                f"got {type(self.harvester).__name__}"
            )
        vars(self)["causal"] = as_flag("causal", self.causal) or None
        for name in OPTIONAL_FIELDS:
            if vars(self)[name] is None:
                del vars(self)[name]
        if self.harvester is not None and self.antennas is not None:
            raise ValueError(ANTENNAS_WITH_HARVESTER)
        given = named_arrays(self)
        arrays = {
            name: _as_channel_vectors(value) if name == ANTENNAS else as_real_array(name, value)
            for name, value in given.items()
        }
        shape = common_shape({name: without_points(name, x.shape) for name, x in arrays.items()})
        own = [name for name in given if not name.startswith(OF_HARVESTER)]
        dtype = common_dtype([given[name] for name in own], [arrays[name] for name in own])
        vars(self).update(vars(with_arrays(self, at_full_shape(arrays, shape, dtype))))

    @property
    def optional_fields(self) -> tuple[str, ...]:
        """The names of those that are set; none in the paper's model."""
        return tuple(vars(self))[len(FIELDS) :]

    @property
    def device_fields(self) -> tuple[str, ...]:
        """The names of the fields of real devices that are set."""
        return tuple(name for name in self.optional_fields if name in DEVICE_FIELDS)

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
        """The dtype of every real field, and of real results."""
        return self.downlink.dtype

    def replace(self, **fields: Any) -> Self:
        """A copy with some fields changed.

        New gains may have other numbers of users or draws, if the fields that stay are the same
        along those axes.
        """
        gains = [name for name in (*LINKS, ANTENNAS) if name in vars(self)]
        try:
            whole = dataclasses.replace(self, **fields)
        except ValueError:
            if not fields.keys() & gains:
                raise
        else:
            if not fields.keys() >= {*gains} or _fills(fields["downlink"], whole):
                return whole
        kept = {name: _without_repeats(name, x) for name, x in named_arrays(self).items()}
        narrowed: Any = with_arrays(self, kept)
        return dataclasses.replace(narrowed, **fields)

    def __repr__(self) -> str:
        causal = {"causal": True} if self.causal else {}
        kind = "" if self.harvester is None else f" with a {type(self.harvester).__name__}"
        has_arrays = isinstance(self.harvester, Harvester | None)
        return summary(
            f"Network{kind}", (named_arrays(self) if has_arrays else vars(self)) | causal
        )

    def astype(self, dtype: Any) -> Self:
        """A copy in another float dtype."""
        refuse_if_forked()
        if dtype in (np.float16, jnp.bfloat16, "float16", "bfloat16"):  # Only to store draws in.
            return jax.tree.map(lambda x: x.astype(_of_its_kind(x, dtype)), self)
        leaves, dtype = jax.tree.leaves(self), as_float_dtype(dtype)
        if all(
            isinstance(x, Array) and x.dtype == _of_its_kind(x, dtype) and not x.weak_type
            for x in leaves
        ):
            return self
        allowed = jax.dtypes.canonicalize_dtype(dtype) == dtype
        if allowed and all(isinstance(x, Array) for x in leaves) and numpy_will_do(leaves):
            return jax.tree.map(lambda x: copy_to_jax(x, x.shape, _of_its_kind(x, dtype)), self)

        def cast(x: Any) -> Any:
            own = _of_its_kind(x, dtype)
            return x.astype(own) if isinstance(x, Array) else own_copy(x, x.shape, own)

        return jax.tree.map(cast, self)

    def __getitem__(self, index: Any) -> Self:
        """The draws that ``index`` picks along the batch axes."""
        return index_batch(self, index, self.batch_shape)

    # A batch is not a sequence of draws: numpy and JAX would take it apart, one draw at a time.
    __iter__ = None

    def tree_flatten(self) -> tuple[list[Any], tuple[str, ...] | None]:
        children = [x for name, x in vars(self).items() if name != "causal"]
        return children, self.optional_fields or None

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[str, ...] | None]:
        children, optional = self.tree_flatten()
        keys = map(jax.tree_util.GetAttrKey, vars(self))
        return list(zip(keys, children, strict=False)), optional

    @classmethod
    def tree_unflatten(cls, optional: tuple[str, ...] | None, children: Any) -> Self:
        # JAX rebuilds pytrees around placeholders, which must not meet the checks above.
        network, names = object.__new__(cls), FIELDS + (optional or ())
        values = [*children, True] if names[-1] == "causal" else children
        vars(network).update(zip(names, values, strict=True))
        return network


FIELDS = tuple(x.name for x in dataclasses.fields(Network) if x.name not in OPTIONAL_FIELDS)
"""Those that every network has."""


def named_arrays(network: Network) -> dict[str, Any]:
    """Its fields that are arrays, and its harvester's parameters as ``harvester.name``."""
    arrays = {name: x for name, x in vars(network).items() if name not in ("harvester", "causal")}
    parameters = {} if network.harvester is None else vars(network.harvester)
    return arrays | {OF_HARVESTER + name: x for name, x in parameters.items()}


def with_arrays(network: Network, arrays: dict[str, Any]) -> Network:
    """A copy with some of its ``named_arrays`` changed, unchecked. Other names are left out."""
    copy = object.__new__(type(network))
    vars(copy).update({name: arrays.get(name, x) for name, x in vars(network).items()})
    if (old := network.harvester) is not None:
        parameters = [arrays.get(OF_HARVESTER + name, x) for name, x in vars(old).items()]
        vars(copy)["harvester"] = old.tree_unflatten(None, parameters)
    return copy


def refuse_devices(network: Network, what: str, instead: str) -> None:
    """Raise if ``network`` has a field that ``what`` would ignore."""
    if network.device_fields:
        raise ValueError(
            f"{what} does not support real devices, and the network has "
            f"{', '.join(network.device_fields)}; {instead}"
        )


def refuse_antennas(network: Network, what: str, instead: str = "use solve") -> None:
    """Likewise."""
    if network.antennas is not None:
        raise ValueError(f"{what} does not support antennas; {instead}")


def _fills(gains: Any, network: Network) -> bool:
    """Whether they have the network's shape without broadcasting."""
    return as_real_array("downlink", gains).shape == network.downlink.shape


def _without_repeats(name: str, array: Any) -> Any:
    """The smallest array that broadcasts to a field, if its values are known."""
    if is_traced(array):
        return array
    values = np.asarray(array)
    repeatable = len(without_points(name, values.shape))
    for axis in range(repeatable):
        first = values[(slice(None),) * axis + (slice(1),)]
        if np.array_equal(values, np.broadcast_to(first, values.shape), equal_nan=True):
            values = first
    draw_axes = repeatable - (not is_per_draw(name))
    leading = next((n for n in range(draw_axes) if values.shape[n] != 1), draw_axes)
    return values.reshape(values.shape[leading:])


def _as_channel_vectors(value: Any) -> Any:
    array = as_complex_array("antennas", value)
    if array.ndim < 2 or 0 in array.shape[-2:]:
        raise ValueError(
            "antennas needs each user's channel vector, (..., K, M) with K and M ≥ 1; got shape "
            f"{array.shape}. For an array of M antennas, see scenarios.linear_array"
        )
    return array


def _of_its_kind(array: Any, dtype: Any) -> Any:
    return complex_of(dtype) if array.dtype.kind == "c" else dtype


def beside(network: Network, arguments: dict[str, Any]) -> tuple[Network, dict[str, Any]]:
    """A network and a solver's array arguments, all at their common batch shape."""
    shape = network.downlink.shape
    for name, array in arguments.items():
        per_draw = is_per_draw(name)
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
    arrays = at_full_shape(named_arrays(network) | arguments, shape, network.dtype, own_copy)
    return with_arrays(network, arrays), {name: arrays[name] for name in arguments}


def _is_settled(network: Network) -> bool:
    """False if it was rebuilt leaf by leaf, as by ``vmap``, and needs broadcasting again."""
    shape, dtype = getattr(network.downlink, "shape", ()), getattr(network.downlink, "dtype", None)
    return (
        shape[-1:] not in ((), (0,))
        and dtype in (np.float32, jax.dtypes.canonicalize_dtype(np.float64))
        and all(
            (isinstance(x, Array) or type(x) is np.ndarray)
            and x.dtype == dtype_of(name, dtype)
            and x.shape == full_shape(name, x.shape, shape)
            for name, x in named_arrays(network).items()
        )
    )


def as_network(network: Any) -> Network:
    """A function's argument as it is now, with every field at its full shape."""
    refuse_if_forked()
    if not isinstance(network, Network):
        raise TypeError(f"network must be a wpcn_jax.Network; got {type(network).__name__}")
    if not _is_settled(network):
        return network.replace()
    shared = {name: x for name, x in named_arrays(network).items() if type(x) is np.ndarray}
    return with_arrays(network, {name: x.copy() for name, x in shared.items()})


def common_batch(network: Network, name: str, leading: tuple[int, ...]) -> tuple[int, ...]:
    """The batch shape of ``network`` and an argument with these draw axes."""
    try:
        return np.broadcast_shapes(network.batch_shape, leading)
    except ValueError:
        raise ValueError(
            f"{name} has draw axes {leading}, which do not broadcast with the network's "
            f"{network.batch_shape}"
        ) from None
