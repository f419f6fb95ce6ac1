"""Rectifiers that are not linear. A user that receives x watts stores ``efficiency``·f(x).

Each is a pytree, for ``Network.harvester``. Its parameters are differentiable, broadcast against
``(..., K)``, and take the network's dtype. Calling one gives f(x).
"""

import contextlib
import dataclasses
import sys
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._core.arguments import as_real_array, is_jax_array, is_traced
from ._core.formulas import guarding
from ._core.host import expecting_nans, to_jax
from ._core.numerics import ratio
from ._physics.curves import Curve, Hyperbola, Polyline, Sigmoid

__all__ = ["Harvester", "Logistic", "Rational", "Table"]


def _as_parameter(name: str, value: Any) -> Any:
    """A tensor stays as it is, for ``wpcn_jax.torch``."""
    if "torch" in sys.modules and sys.modules["torch"].is_tensor(value):
        return value
    array = as_real_array(name, value)
    return array if is_jax_array(array) else array.astype(float)


class Harvester:
    """The base of ``Logistic``, ``Rational`` and ``Table``."""

    point_axes: ClassVar[int] = 0
    """Axes that each parameter has after the users'."""

    def __post_init__(self) -> None:
        vars(self).update({name: _as_parameter(name, x) for name, x in vars(self).items()})

    def __call__(self, received: Any) -> Array:
        """The rectified power f(x) in watts, for x in watts. The parameters broadcast with x."""
        x = as_real_array("received", received)
        dtype = jax.dtypes.canonicalize_dtype(np.float32 if x.dtype == np.float32 else float)
        own = {name: to_jax(as_real_array(name, y), dtype) for name, y in vars(self).items()}
        with expecting_nans():
            rectified = _GUARDED.get(type(self), _rectified)
            return rectified(self.tree_unflatten(None, own.values()), to_jax(x, dtype))

    def record(self) -> dict[str, Any]:
        """Its ``kind`` and its parameters, as numbers and lists: how files store it."""
        kind = next(name for name, known in KINDS.items() if isinstance(self, known))
        return {"kind": kind, **{name: x.tolist() for name, x in vars(self).items()}}

    def curve(self, gain: Array, scale: Array) -> Curve:
        """For the solvers: ``scale``·f(``gain``·p). Parameters are as ``users_first`` has them."""
        raise NotImplementedError

    def tree_flatten(self) -> tuple[list[Any], None]:
        return list(vars(self).values()), None

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(name), x) for name, x in vars(self).items()], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> Self:
        # JAX rebuilds pytrees around placeholders, which must not meet the checks.
        harvester: Any = object.__new__(cls)
        names = [field.name for field in dataclasses.fields(harvester)]
        vars(harvester).update(zip(names, leaves, strict=True))
        return harvester


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False)
class Logistic(Harvester):
    """f(x) = M·sigmoid(a(x − b))·(1 − exp(−ax)), of Boshkovska, Ng, Zlatanov and Schober (2015).

    Attributes:
        saturation: M, the most that it gives, in watts.
        steepness: a, per watt.
        midpoint: b, the input at which it rises fastest, in watts.
    """

    saturation: Any
    steepness: Any
    midpoint: Any

    def curve(self, gain: Array, scale: Array) -> Curve:
        offset = self.steepness * self.midpoint
        return Sigmoid(scale * self.saturation, self.steepness * gain, offset)


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False)
class Rational(Harvester):
    """f(x) = M·x/(x + c).

    Attributes:
        saturation: M, the most that it gives, in watts.
        half_point: c, the input at which it gives half of that, in watts.
    """

    saturation: Any
    half_point: Any

    def curve(self, gain: Array, scale: Array) -> Curve:
        return Hyperbola(scale * self.saturation, ratio(gain, self.half_point))


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False)
class Table(Harvester):
    """Straight lines from (0, 0) through measured points, and constant after the last.

    ``wpcn_jax.load_harvester`` reads one from a data sheet.

    Attributes:
        received: ``(..., N)`` the inputs in rising order, in watts.
        rectified: ``(..., N)`` the output at each, in watts.
    """

    received: Any
    rectified: Any

    point_axes = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        inputs, outputs = (tuple(x.shape) for x in (self.received, self.rectified))
        if inputs[-1:] != outputs[-1:] or inputs[-1:] in ((), (0,)):
            raise ValueError(
                "a Table's received and rectified need the same number of points, at least one, "
                f"on their last axis; got shapes {inputs} and {outputs}"
            )
        if not is_traced(self.received):
            with contextlib.suppress(RuntimeError):  # A tensor under one of torch.func's maps.
                _check_order(self.received)

    def curve(self, gain: Array, scale: Array) -> Curve:
        inputs, outputs = (jnp.moveaxis(x, 1, 0) for x in (self.received, self.rectified))
        return Polyline(gain, inputs, scale * outputs)


def _check_order(received: Any) -> None:
    points = np.asarray(received.tolist() if hasattr(received, "detach") else received)
    for *row, point in np.argwhere(points[..., 1:] <= points[..., :-1])[:1]:
        before, after = points[*row, point : point + 2]
        raise ValueError(
            f"a Table's received must rise from point to point, but {after:g} follows {before:g}; "
            "sort both arrays by received, and give each input once"
        )


@jax.jit
def _rectified(harvester: Harvester, received: Array) -> Array:
    """As a curve whose users are the entries of the result."""
    parameters, own = jax.tree.leaves(harvester), harvester.point_axes
    shape = np.broadcast_shapes(received.shape, *(x.shape[: x.ndim - own] for x in parameters))

    def flat(x: Array) -> Array:
        points = x.shape[x.ndim - own :]
        return jnp.broadcast_to(x, shape + points).reshape(-1, *points)

    x = jnp.broadcast_to(received, shape).ravel()
    with jax.numpy_rank_promotion("allow"):
        found = jax.tree.map(flat, harvester).curve(jnp.ones_like(x), jnp.ones_like(x)).at(x)
    return jnp.where(x >= 0, found, jnp.nan).reshape(shape)


def _rational(saturation: Array, half_point: Array, x: Array) -> Array:
    return saturation * x / (x + half_point)


def _table(received: Array, rectified: Array, x: Array) -> Array:
    """The least of its lines, which is the table only if that is concave. Else it is NaN."""
    received, rectified = jnp.broadcast_arrays(received, rectified)
    run, rise = (jnp.diff(y, prepend=0) for y in (received, rectified))
    slopes = jnp.where(run > 0, rise / jnp.where(run > 0, run, 1), 0)
    slopes = jnp.where(run > 0, slopes, jnp.roll(slopes, -1, -1))  # A first point at 0 has no line.
    rounding = CONCAVE_ROUNDING * jnp.finfo(slopes.dtype).eps * slopes
    concave = (jnp.diff(slopes, append=0) <= rounding).all(-1, keepdims=True)
    lines = rectified + jnp.where(concave, slopes, jnp.nan) * (x[..., None] - received)
    return jnp.minimum(lines.min(-1), rectified[..., -1])


CONCAVE_ROUNDING = 16
"""Units in the last place by which a slope may rise, as it does between points on one line."""
_GUARDED = {Rational: guarding(_rational)(_rectified), Table: guarding(_table)(_rectified)}
"""The same function, known by a formula to the proof of a model's convexity."""

KINDS: dict[str, type[Harvester]] = {"logistic": Logistic, "rational": Rational, "table": Table}
"""By the names that flags and files use."""
