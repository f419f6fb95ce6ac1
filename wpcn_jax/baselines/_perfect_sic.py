"""Table I: the paper's algorithm for full duplex with perfect self-interference cancellation."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arguments import as_count
from .._physics.network import Network
from .._physics.solution import Solution
from ._draw import Allocation, Draw, baseline, feasible, run, with_first
from ._half_duplex import whole_budget
from ._search import bisect_price, ellipsoid, log_sinr

_CUTS = 1000
# At P_peak = P_avg every high enough price meets both constraints; the limit from above is best.
_LEAST_PEAK = 1.001


def _users_at(draw: Draw, time_price: Array) -> tuple[Array, Array, Array]:
    """Per user: α/z, the energy price above which its slot radiates, and that slot's energy."""
    y = log_sinr(time_price / draw.weight)
    demand = draw.snr / jnp.maximum(jnp.expm1(y), jnp.finfo(y.dtype).eps * draw.snr.max())
    threshold = draw.weight * draw.snr * jnp.exp(-y)
    return demand, threshold, draw.peak * demand / (1 + draw.peak * demand)


def alternate(draw: Draw, prices: Array, sweeps: int | None) -> Allocation:
    """Steps 2.1 to 2.3: the users' time and energy from alternating (30) and (31).

    Each sweep multiplies P_avg − E by a constant until E meets 0 or the peak, so the fixed point
    is known. ``sweeps=None`` returns it; the sweeps themselves can crawl or cycle around it.
    """
    demand, threshold, at_peak = _users_at(draw, prices[0])
    snr = jnp.where(draw.snr > 0, draw.snr, 1)
    energy_price = jnp.maximum(prices[1], jnp.finfo(prices.dtype).tiny)

    def sweep(_: Any, slots: Allocation) -> Allocation:
        tau = jnp.clip(demand * (1 - slots[1]), 0, 1)
        energy = 1 + tau / snr - draw.weight * tau / energy_price
        return tau, jnp.clip(energy, 0, draw.peak * tau)

    silent = (jnp.zeros_like(demand),) * 2
    if sweeps is not None:
        return jax.lax.fori_loop(0, sweeps, sweep, silent)
    # From silence, one sweep settles every user whose slot does not climb to the peak.
    tau, energy = sweep(0, silent)
    climbs = threshold < prices[1]
    return jnp.where(climbs, at_peak / draw.peak, tau), jnp.where(climbs, at_peak, energy)


def _spend_budget(draw: Draw, time_price: Array) -> Allocation:
    """Proposition 3.1 at the energy price that spends exactly the budget.

    The slot whose threshold equals that price may take any energy, and takes what is left.
    """
    demand, threshold, at_peak = _users_at(draw, time_price)
    order = jnp.argsort(with_first(time_price / draw.peak, threshold))
    room = with_first(1, at_peak)[order]
    taken = jnp.clip(1 - (jnp.cumsum(room) - room), 0, room)
    energy = jnp.zeros_like(taken).at[order].set(taken)
    time = jnp.where(energy[1:] == at_peak, at_peak / draw.peak, demand * (1 - energy[1:]))
    return with_first(energy[0] / draw.peak, time), energy


def _either_side(draw: Draw, time_price: Array) -> Allocation:
    """The allocations just below and just above a price of time, stacked."""
    nudge = float(jnp.finfo(time_price.dtype).eps) ** (1 / 3)
    sides = time_price * jnp.array([1 - nudge, 1 + nudge], time_price.dtype)
    return jax.vmap(_spend_budget, (None, 0))(draw, sides)


def _recover(draw: Draw, time_price: Array) -> Allocation:
    """Steps 4 and 5. Two slots can tie, so mix the allocations on either side of the price."""
    tau, energy = _either_side(draw, time_price)
    long, short = tau.sum(1)
    share = jnp.clip((1 - short) / jnp.where(long > short, long - short, 1), 0, 1)
    return tau[1] + share * (tau[0] - tau[1]), energy[1] + share * (energy[0] - energy[1])


def _rescue(draw: Draw, time_price: Array, high: Array) -> Array:
    """``time_price`` if it fills the block, or else the price that does, by bisection.

    Proposition 3.1 does not maximise the Lagrangian, so (33) and (34) are not true subgradients,
    and a cut can lose the point at which both vanish.
    """
    long, short = _either_side(draw, time_price)[0].sum(1)
    lost = (long < 1) | (short > 1)
    found = bisect_price(lambda price: _spend_budget(draw, price)[0].sum() > 1, high, lost)
    return jnp.where(lost, found, time_price)


def table_one(draw: Draw, sweeps: int | None = None) -> Allocation:
    """Table I for one draw, or Corollary 3.1 without a peak limit."""
    unlimited = draw.peak == jnp.inf
    impulse = whole_budget(draw._replace(peak=jnp.full_like(draw.peak, jnp.inf)))
    given, draw = (
        draw,
        draw._replace(peak=jnp.where(unlimited, 2, jnp.maximum(draw.peak, _LEAST_PEAK))),
    )

    def subgradient(prices: Array) -> Array:
        tau, energy = alternate(draw, prices, sweeps)
        first = (prices[1] * draw.peak > prices[0]).astype(tau.dtype)  # (28) and (29)
        return jnp.stack([1 - first - tau.sum(), first * draw.peak + energy.sum() - 1])

    # At the solution λ is at most about the best value, and μ·P_peak at most λ.
    top = jnp.log1p(2 * draw.peak * draw.snr.sum()) * jnp.stack([1, 1 / draw.peak])
    accuracy = float(jnp.finfo(top.dtype).eps) ** 0.4
    prices = ellipsoid(
        subgradient, top / 2, top, lambda at, width, _: width[0] <= accuracy * at[0], _CUTS
    )
    time_price = jnp.abs(prices[0])
    if sweeps is None:
        time_price = _rescue(draw, time_price, top[0])
    tau, energy = feasible(given, *_recover(draw, time_price))
    return jnp.where(unlimited, impulse[0], tau), jnp.where(unlimited, impulse[1], energy)


@baseline("sweeps")
def perfect_sic(network: Network, *, sweeps: int | None = None) -> Solution:
    """Table I: alternation between time and energy, inside the ellipsoid method on two prices.

    It allocates as if ``si`` were 0 and is scored with the network's ``si``. It falls short of the
    optimum where a user's slot is at peak power, because Proposition 3.1 omits that constraint's
    multiplier.

    Args:
        network: the draws.
        sweeps: rounds of the inner alternation per pair of prices. By default its fixed point is
            used, and bisection takes over where the ellipsoid method loses the solution.
    """
    if sweeps is not None:
        as_count("sweeps", sweeps, 1)
    return run(lambda draw: table_one(draw, sweeps), network, "fd")
