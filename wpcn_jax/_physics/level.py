"""The SINR at which a user sends when time has a price, in every model with Shannon rates.

A user with SNR coefficient ``c`` in a slot of power ``p`` picks the level ``y = ln(1 + SINR)``
that solves ``y − 1 + t − c·p·t = price / weight``, where ``t = exp(−y)``.

This is the solver's inner loop. XLA repeats cheap arithmetic in every kernel that uses it but
keeps the result of a division, so each costly intermediate here ends in one, or is ``stored``.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from .._runtime.kernels import stored

# A least-squares fit that turns L = 1.5·ln(1 + r/1.5) into 1 + W0((r²/2 − 1)/e), with W0 the
# Lambert function. For L ≤ 66 the error is below 2.4e-4·min(L, 1).
_NUMERATOR = (0.004898762, 0.001233011, 7.933982e-05)
_DENOMINATOR = (1.0, 0.5277578, 0.06135442, 0.0073812, 0.0002418406)

_GUESS_SERIES_BELOW = 0.02
"""The guess needs four digits, which a short series has where the closed form would cancel."""
_LOG_SERIES_BELOW = 0.03
_EXACT_SERIES_BELOW = 0.25
"""Above this level ``y − 1 + t`` loses at most a few bits."""
_SERIES_ORDER = {4: 7, 8: 12}
"""Terms that reach rounding below that level, by the bytes of the float type."""
_PRICED_OUT = {4: 60.0, 8: 600.0}


def scaled(x: Array, factor: Array | float) -> Array | float:
    """``x · factor``; XLA does not drop a product with a constant 0 by itself."""
    return 0.0 if isinstance(factor, float) and factor == 0 else x * factor


def least_price(x: Array) -> float:
    """A floor that keeps slopes from vanishing when time is free, with room to divide by it."""
    return float(jnp.finfo(x.dtype).tiny) ** 0.9


def _polynomial(coefficients: tuple[float, ...] | list[float], x: Array) -> Array:
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


def priced_out_ratio(x: Array) -> float:
    """The price per weight past which a user's share would be near underflow, and is 0."""
    return _PRICED_OUT[x.dtype.itemsize]


@jax.custom_jvp
def exp_terms(y: Array) -> tuple[Array, Array, Array]:
    """``t = exp(−y)``, ``1 − t`` and ``y − 1 + t``; a series keeps low SNR from cancelling."""
    t = jnp.exp(-y)
    small = y < _EXACT_SERIES_BELOW
    x = jnp.minimum(y, _EXACT_SERIES_BELOW)
    order = _SERIES_ORDER[y.dtype.itemsize]
    series = x * x * _polynomial([(-1) ** n / math.factorial(n) for n in range(2, order + 1)], x)
    return t, jnp.where(small, y - series, 1 - t), jnp.where(small, series, y - 1 + t)


@exp_terms.defjvp
def _exp_terms_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    (t, rest, cost), (dy,) = exp_terms(*primals), tangents
    return (t, rest, cost), (-t * dy, t * dy, rest * dy)


def _guess(price: Array, leak: Array | float) -> Array:
    """The closed form of the level, with Lambert's function replaced by its fit."""
    decay = stored(jnp.exp(-price))
    rest = jnp.where(price < _GUESS_SERIES_BELOW, price * (1 - price / 2), 1 - decay)
    r = stored(jnp.sqrt(2 * (rest + scaled(decay, leak))))
    # Single precision is enough here, and its logarithm vectorises on the CPU.
    log = jnp.log((1 + r * (2 / 3)).astype(jnp.float32)).astype(r.dtype)
    x = stored(jnp.where(r < _LOG_SERIES_BELOW, r * (1 - r * (1 / 3 - r * (4 / 27))), 1.5 * log))
    below = _polynomial(_DENOMINATOR, x)
    return ((price + x) * below + x**3 * _polynomial(_NUMERATOR, x)) / below


def level(price: Array, leak: Array | float) -> tuple[Array, Array, Array]:
    """Solve for the level, given ``price / weight`` and ``leak = c·p``, to rounding.

    Returns ``y``, ``t`` (0 for a user priced out), and one over the equation's slope in ``y``.
    """
    limit = priced_out_ratio(price)
    clipped = stored(jnp.clip(price, least_price(price), limit))
    y = _guess(clipped, leak)
    t, rest, cost = exp_terms(y)
    # Every higher derivative is ±t·(1 − leak), so a fourth-order step costs one division.
    (rest, cost), leaked = stored((rest, cost)), scaled(t, leak)
    slope = rest + leaked
    newton, inverse = (clipped + leaked - cost) / slope, 1 / slope
    step = drop = newton
    bend = t * (1 - leak) * inverse
    if price.dtype == jnp.float64:
        step = newton * (1 + newton * bend * (newton * (bend / 2 + 1 / 6) - 0.5))
        drop = step * (1 - step * (0.5 - step * (1 / 6)))
    return y + step, jnp.where(price < limit, t - t * drop, 0), inverse / (1 + bend * drop)
