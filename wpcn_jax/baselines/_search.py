"""The root finders and the ellipsoid method that the paper's algorithms call."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def _curved_part(y: Array, decay: Array) -> Array:
    """y − 1 + exp(−y), by its series where the direct form cancels."""
    series = jnp.zeros_like(y)
    small = jnp.minimum(y, 0.25)
    for order in range(12, 1, -1):
        series = 1 / math.factorial(order) - small * series
    return jnp.where(y < 0.25, small * small * series, y - 1 + decay)


def _first_guess(price: Array, own: Array) -> Array:
    tiny = jnp.finfo(price.dtype).tiny
    excess = jnp.maximum(price + own, 0)
    root = jnp.sqrt(own * own + 2 * jnp.maximum(1 - own, 0) * excess)
    quadratic = jnp.maximum(2 * excess / jnp.maximum(own + root, tiny), excess)
    # For own > 1 the root is 1 + price + W((own − 1)·exp(−1 − price)), W being Lambert's.
    soft = jax.nn.softplus(jnp.log(jnp.maximum(own - 1, tiny)) - 1 - price)
    lambert = soft * (1 - jnp.log1p(soft) / (2 + soft))
    return jnp.where(own > 1, jnp.maximum(1 + price + lambert, 0), quadratic)


@jax.custom_batching.custom_vmap
def _invert(price: Array, own: Array) -> Array:
    def halley(_: Array, y: Array) -> Array:
        decay = jnp.exp(-y)
        curved = _curved_part(y, decay)
        slope = jnp.where(y < 1, y - curved, 1 - decay) + own * decay
        slope = jnp.maximum(slope, jnp.finfo(y.dtype).tiny)
        newton = (curved - own * decay - price) / slope
        step = newton / jnp.maximum(1 - 0.5 * newton * (1 - own) * decay / slope, 0.5)
        return jnp.maximum(y - step, 0)

    y = jax.lax.fori_loop(0, 3, halley, _first_guess(price, own))
    return jnp.where(price + own > 0, y, 0)


@_invert.def_vmap
def _invert_flat(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
    # XLA vectorises a long flat axis, but not a short axis of users.
    price, own = (
        x if mapped else jnp.broadcast_to(x, (size, *x.shape))
        for x, mapped in zip(arrays, batched, strict=True)
    )
    return _invert(price.ravel(), own.ravel()).reshape(price.shape), True


def log_sinr(price: Array, own: Any = 0.0) -> Array:
    """ln(1 + z) for the z ≥ 0 with ln(1 + z) − (z + own)/(1 + z) = price, or 0 without one.

    This inverts f in (32), and with ``own`` = C·P it inverts f̄ in (41).
    """
    return _invert(*jnp.broadcast_arrays(price, jnp.asarray(own, price.dtype)))


def bisect(
    too_low: Callable[[Array], Array], low: Array, high: Array, steps: int | Array
) -> tuple[Array, Array]:
    """The bracket around the point where ``too_low`` turns false, after ``steps`` halvings."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        below = too_low(middle)
        return jnp.where(below, middle, low), jnp.where(below, high, middle)

    return jax.lax.fori_loop(0, steps, halve, (low, high))


def bisect_price(too_low: Callable[[Array], Array], high: Array, wanted: Any = True) -> Array:
    """Bisect on a log scale, since at low SNR a price is of the order of the SNR squared."""
    info = jnp.finfo(high.dtype)
    floor = jnp.full_like(high, math.log(info.tiny) + 1)
    steps = info.nmant + 9 if wanted is True else jnp.where(wanted, info.nmant + 9, 0)
    return jnp.exp(bisect(lambda x: too_low(jnp.exp(x)), floor, jnp.log(high), steps)[1])


def ellipsoid(
    subgradient: Callable[[Array], Array],
    centre: Array,
    radii: Array,
    converged: Callable[[Array, Array, Array], Array],
    steps: int,
) -> Array:
    """Minimise over two prices, the first of them non-negative, by central cuts.

    The ellipsoid is {centre + axes·u : |u| ≤ 1}. Updating ``axes`` instead of its square keeps a
    thin ellipsoid positive definite. ``converged`` gets the centre, the half-width along each
    price, and the subgradient.
    """
    State = tuple[Array, Array, Array, Array]

    def cut(state: State) -> State:
        centre, axes, count, _ = state
        outside = centre[0] < 0
        slope = jnp.where(outside, jnp.array([-1, 0], centre.dtype), subgradient(centre))
        normal = (axes * slope[:, None]).sum(0)
        depth = jnp.hypot(*normal)
        width = jnp.abs(axes).sum(1)
        done = ~(depth > 0) | (~outside & converged(centre, width, slope))
        unit = normal / jnp.where(depth > 0, depth, 1)
        reach = (axes * unit[None]).sum(1)
        axes = 2 / math.sqrt(3) * axes + (2 / 3 - 2 / math.sqrt(3)) * jnp.outer(reach, unit)
        return jnp.where(done, centre, centre - reach / 3), axes, count + 1, done

    start = (centre, jnp.diag(radii), jnp.int32(0), jnp.bool_(False))
    return jax.lax.while_loop(lambda s: (s[2] < steps) & ~s[3], cut, start)[0]
