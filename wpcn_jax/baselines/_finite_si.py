"""Table II: the paper's local search for full duplex with residual self-interference."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arguments import as_count
from .._physics.network import Network
from .._physics.solution import Solution
from ._draw import Allocation, Draw, baseline, run, with_first
from ._perfect_sic import table_one
from ._search import bisect, ellipsoid, log_sinr

_CUTS = 400
# The largest move of a power before projection, in units of the peak. The best one is taken.
_STEP_SIZES = 4.0 ** np.arange(-6, 8)


def _value(draw: Draw, tau: Array, power: Array, total: Array | float) -> Array:
    """The weighted sum of (36) over the users' slots, with ``total`` energy radiated."""
    heard = jnp.maximum(total - tau * power, 0)
    sinr = draw.snr * heard / ((1 + draw.inr * power) * jnp.where(tau > 0, tau, 1))
    return (draw.weight * tau * jnp.log1p(sinr)).sum()


def power_gradient(draw: Draw, tau: Array, power: Array) -> Array:
    """The gradient that (46) misprints."""
    return jax.grad(_value, 2)(draw, tau, power, 1.0)


def time_step(draw: Draw, power: Array, wanted: Array) -> Array:
    """Steps 2.2 to 2.4: (P4) by Proposition 3.2 and the ellipsoid method, if ``wanted``."""
    gain = draw.snr / (1 + draw.inr * power)

    def times(prices: Array) -> Array:
        y = log_sinr((prices[0] + prices[1] * power) / draw.weight, gain * power)
        return gain / jnp.maximum(jnp.expm1(y) + gain * power, jnp.where(gain > 0, gain, 1))  # (40)

    def subgradient(prices: Array) -> Array:
        tau = times(prices)
        return jnp.stack([1 - tau.sum(), 1 - (tau * power).sum()])

    scale = jnp.log1p((draw.weight * gain).sum())
    accuracy = float(jnp.finfo(scale.dtype).eps) ** 0.4
    # A slot that holds the whole budget prices its time at −ω·C·P, which bounds μ from below.
    radius = 8 * jnp.maximum(scale, (draw.weight * gain).max())
    prices = ellipsoid(
        subgradient,
        jnp.stack([scale, 0]),
        jnp.stack([radius, radius]),
        lambda _, __, residual: ~wanted | (jnp.abs(residual).max() <= accuracy),
        _CUTS,
    )
    tau = times(prices)
    return tau / jnp.maximum(tau.sum(), 1)


def project_power(draw: Draw, tau: Array, power: Array) -> Array:
    """The nearest point of the set (47): all of the budget is spent, within the peak limit."""

    def shifted(shift: Array) -> Array:
        return jnp.clip(power - shift * tau, 0, draw.peak)

    # The search runs over asinh(shift), because the shortest slots need huge shifts.
    info = jnp.finfo(tau.dtype)
    reach = jnp.arcsinh((jnp.abs(power).max() + draw.peak) / info.eps)
    bracket = bisect(lambda x: (tau * shifted(jnp.sinh(x))).sum() > 1, -reach, reach, 32)
    over, under = (shifted(jnp.sinh(x)) for x in bracket)
    spread = (tau * (over - under)).sum()
    share = (1 - (tau * under).sum()) / jnp.where(spread > 0, spread, 1)
    return under + jnp.clip(share, 0, 1) * (over - under)


def _power_step(draw: Draw, tau: Array, power: Array) -> tuple[Array, Array]:
    """Step 2.5: (44) and (45) with δ = 1 and the best s. Returns the powers and their value."""
    slope = power_gradient(draw, tau, power)
    direction = draw.peak * slope / jnp.maximum(jnp.abs(slope).max(), jnp.finfo(tau.dtype).tiny)

    def attempt(size: Array) -> tuple[Array, Array]:
        moved = project_power(draw, tau, power + size * direction)
        return moved, _value(draw, tau, moved, (tau * moved).sum())

    powers, values = jax.vmap(attempt)(jnp.asarray(_STEP_SIZES, tau.dtype))
    best = jnp.argmax(values)
    return powers[best], values[best]


def _table_two(draw: Draw, iterations: int) -> Allocation:
    tau, energy = table_one(draw)
    power = jnp.minimum(energy[1:] / jnp.where(tau[1:] > 0, tau[1:], 1), draw.peak)
    value = _value(draw, tau[1:], power, energy.sum())
    progress = float(jnp.finfo(value.dtype).eps) ** 0.5
    # With τ_0 = 0, (P4) has a solution only if some user's slot radiates P_avg or more.
    solvable = power.max() >= 1 - progress
    draw = draw._replace(peak=jnp.where(solvable, draw.peak, 1))
    State = tuple[Array, Array, Array, Array, Array, Array]

    def iterate(state: State) -> State:
        tau, energy, power, value, count, going = state
        time = time_step(draw, power, going)
        power, reached = _power_step(draw, time, power)
        better = reached > value
        tau = jnp.where(better, with_first(0, time), tau)
        energy = jnp.where(better, with_first(0, time * power), energy)
        return tau, energy, power, reached, count + 1, reached > value * (1 + progress)

    start = (tau, energy, power, value, jnp.int32(0), solvable)
    return jax.lax.while_loop(lambda s: s[5] & (s[4] < iterations), iterate, start)[:2]


@baseline("iterations")
def finite_si(network: Network, *, iterations: int = 100) -> Solution:
    """Table II: from Table I, alternate a time step and a projected gradient step on the powers.

    It stops at the first round that does not improve and returns the best point seen. Every round
    spends all of ``p_avg`` and leaves slot 0 empty, so it can end below half duplex.

    Args:
        network: the draws.
        iterations: the most rounds to run.
    """
    as_count("iterations", iterations, 0)
    return run(lambda draw: _table_two(draw, iterations), network, "fd")
