"""The nearest feasible point of one draw, in any diagonal metric.

Pricing the two budgets separates the slots: each is the projection of its shifted target onto
its own wedge. Both totals are piecewise linear in the two prices, so Newton's method ends on the
exact answer after finitely many steps of O(K) each.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._optim.roots import Trial, find_root
from .._runtime.kernels import in_one_kernel, stored
from ._feasible import Wedges, trim, with_slope_of

# Far above the 3 to 30 steps that ordinary targets take; it ends the search on absurd ones.
_MOST_STEPS = 500
_JOINT_STEPS = 6
"""First steps in which both prices move at once, unguarded. From a good guess one is enough."""


class Piece(NamedTuple):
    """Which linear piece of its wedge's projection each slot is on."""

    free_time: Array
    free_energy: Array
    on_edge: Array


def _edge_weights(wedges: Wedges, scale: Array) -> tuple[Array, Array]:
    """A target's position along the edge is these two weights times its time and energy."""
    time, energy = wedges.run * scale[1], wedges.rise * scale[0]
    norm = wedges.run * time + wedges.rise * energy
    return time / norm, energy / norm


def _locate(wedges: Wedges, weights: tuple[Array, Array], tau: Array, energy: Array) -> Piece:
    under = (tau > 0) & (wedges.run * energy < wedges.rise * tau) & ~wedges.pinned
    return Piece(under, under & (energy > 0), ~under & (weights[0] * tau + weights[1] * energy > 0))


def _apply(
    wedges: Wedges, weights: tuple[Array, Array], piece: Piece, tau: Array, energy: Array
) -> tuple[Array, Array]:
    """The projection onto the wedges, which is linear on a given piece."""
    along = jnp.where(piece.on_edge, weights[0] * tau + weights[1] * energy, 0)
    return (
        jnp.where(piece.free_time, tau, wedges.run * along),
        jnp.where(piece.free_energy, energy, wedges.rise * along),
    )


def _slopes(
    wedges: Wedges, weights: tuple[Array, Array], piece: Piece, scale: Array
) -> tuple[Array, Array, Array]:
    """How fast the totals fall: time with its price, either with the other's, energy with its."""
    zero = jnp.zeros_like(scale[0])
    time, cross = _apply(wedges, weights, piece, scale[0], zero)
    energy = _apply(wedges, weights, piece, zero, scale[1])[1]
    return _total(time), _total(cross), _total(energy)


def _total(x: Array) -> Array:
    return stored(x).sum(0)


def _divide(x: Array, y: Array, otherwise: Array | float) -> Array:
    return jnp.where(y > 0, x / jnp.where(y > 0, y, 1), otherwise)


def _remaining(energy_slope: Array, through_time: Array) -> Array:
    """How fast the total energy falls with its price, while the time price keeps the total time.

    With every slot on one edge the two budgets are one constraint, and only rounding remains. Its
    sign can differ between two uses, since the compiler may work it out anew for each.
    """
    remaining = energy_slope - through_time
    return jnp.where(remaining > 8 * jnp.finfo(remaining.dtype).eps * energy_slope, remaining, 0)


def _find_prices(
    wedges: Wedges, target: Array, scale: Array, guess: Array, least: Array, modest: bool = False
) -> Array:
    """The ``(2,)`` prices of time and energy, each at least ``least``, that meet the budgets.

    Total time is convex in its price, so that root needs no safeguard. Whenever it is settled,
    the energy price takes one bracketed step. Only the first few steps move both at once.
    A ``modest`` target is a step from a feasible point, and its rounding is cheaper to bound.
    """
    eps = jnp.finfo(target.dtype).eps
    weights = stored(_edge_weights(wedges, scale))
    highest = stored(jnp.where(wedges.pinned, -jnp.inf, (target[0] - 1) / scale[0])).max(0)

    def attempt(energy_price: Array, last: tuple[Array, Array, Array]) -> Trial:
        # The time price follows the step that the energy price took, which bisection may have set.
        (time_price, expected), coupling, steps = last
        time_price = jnp.maximum(time_price - coupling * (energy_price - expected), least[0])
        tau, energy = target[0] - scale[0] * time_price, target[1] - scale[1] * energy_price
        piece = _locate(wedges, weights, tau, energy)
        over_time, over_energy = (
            _total(x) - 1 for x in _apply(wedges, weights, piece, tau, energy)
        )
        time_slope, cross, energy_slope = _slopes(wedges, weights, piece, scale)
        if modest:  # What the prices take off is then the largest part of each sum.
            sizes = [time_slope * time_price + cross * energy_price + 2]
            sizes.append(cross * time_price + energy_slope * energy_price + 2)
        else:
            parts = jnp.abs(target[0]) + jnp.abs(tau), jnp.abs(target[1]) + jnp.abs(energy)
            sizes = [_total(x) for x in _apply(wedges, weights, piece, *parts)]
        noise = [2 * eps * (1 + x) for x in sizes]

        time_is_free = time_price <= least[0]
        time_met = (over_time <= noise[0]) & (time_is_free | (over_time >= -noise[0]))
        energy_is_free = energy_price <= least[1]
        energy_met = (over_energy <= noise[1]) & (energy_is_free | (over_energy >= -noise[1]))

        # A price cut that gives one slot the whole block is deep enough, whatever the slope.
        deepest = highest - time_price
        time_step = jnp.maximum(_divide(over_time, time_slope, -jnp.inf), deepest)

        coupling = jnp.where(time_is_free, 0, _divide(cross, time_slope, 0))
        flat = jnp.where(over_energy > 0, jnp.inf, -jnp.inf)
        remaining = _remaining(energy_slope, coupling * cross)
        newton = energy_price + _divide(over_energy, remaining, flat)
        newton = jnp.clip(newton, least[1], energy_price + 4 * (1 + jnp.abs(energy_price)))
        done = time_met & (energy_met | (newton == energy_price))
        following = jnp.where(time_met & ~done, newton, energy_price)
        joint = energy_price + _divide(over_energy - coupling * over_time, remaining, 0)
        bold = ~time_met & (steps < _JOINT_STEPS) & (remaining > eps**0.5 * energy_slope)
        bold &= jnp.abs(joint - energy_price) <= 1 + jnp.abs(energy_price)
        following = jnp.where(bold, jnp.maximum(joint, least[1]), following)
        moved = jnp.maximum(
            time_price + jnp.where(time_met, 0, time_step), jnp.where(bold, -jnp.inf, least[0])
        )
        done |= ((moved == time_price) & (following == energy_price)) | jnp.isnan(moved + following)
        found = jnp.stack([moved, energy_price]), coupling, steps + 1
        return Trial(following, jnp.where(time_met, over_energy, 0), done, found)

    first, zero = guess + 0 * target[:, 0], jnp.zeros_like(target[0, 0])
    # The least price may itself be the answer, so the bracket begins just below it.
    bracket = least[1] - eps * (jnp.abs(least[1]) + eps), jnp.inf
    root = find_root(
        attempt, first[1], (first, zero, zero), _MOST_STEPS, bracket=bracket, linear=True
    )
    return jnp.maximum(root.found[0], least)


def _onto_wedges(wedges: Wedges, target: Array, scale: Array) -> tuple[Array, Piece]:
    weights = _edge_weights(wedges, scale)
    piece = _locate(wedges, weights, *target)
    return trim(wedges, jnp.stack(stored(_apply(wedges, weights, piece, *target)))), piece


def nearest_scaled(
    wedges: Wedges, target: Array, scale: Array, guess: Array
) -> tuple[Array, Array]:
    """The point that minimises Σ (point − target)² / scale, and its prices. Not differentiable.

    ``guess`` is any pair of non-negative prices; the previous step's makes the search short.
    """

    def project(target: Array, scale: Array, guess: Array, wedges: Wedges) -> tuple[Array, Array]:
        prices = _find_prices(wedges, target, scale, guess, jnp.zeros_like(guess), modest=True)
        return _onto_wedges(wedges, target - scale * prices[:, None], scale)[0], prices

    return in_one_kernel(project, target, scale, guess, wedges)


def priced_piece(wedges: Wedges, target: Array, scale: Array) -> tuple[Array, Piece, Array]:
    """The point nearest in that metric, the face of each wedge that it lies on, and the prices."""
    free = jnp.zeros_like(target[:, 0])
    prices = _find_prices(wedges, target, scale, free, free)
    return *_onto_wedges(wedges, target - scale * prices[:, None], scale), prices


def nearest(wedges: Wedges, target: Array) -> Array:
    """The Euclidean projection, differentiable to any order in the target and the wedges."""
    fixed_wedges, fixed_target = jax.lax.stop_gradient((wedges, target))
    scale, zeros = jnp.ones_like(target), jnp.zeros_like(target[:, 0])

    def shift(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        shifted, paid = state
        prices = _find_prices(fixed_wedges, shifted, scale, zeros, -paid)
        return shifted - prices[:, None], paid + prices

    # A second search, from the shifted target, recovers the digits that a large price hides.
    shifted, prices = jax.lax.fori_loop(0, 2, shift, (fixed_target, zeros))
    point, piece = _onto_wedges(fixed_wedges, shifted, scale)

    # On the final piece the prices solve a linear system, which carries all the derivatives.
    weights = _edge_weights(wedges, scale)
    tau, energy = with_slope_of(shifted, target)
    over_time, over_energy = (x.sum() - 1 for x in _apply(wedges, weights, piece, tau, energy))
    time_slope, cross, energy_slope = _slopes(wedges, weights, piece, scale)
    time_slope = jnp.where(prices[0] > 0, time_slope, 0)
    coupling = _divide(cross, time_slope, 0)
    remaining = jnp.where(prices[1] > 0, _remaining(energy_slope, coupling * cross), 0)
    energy_step = _divide(over_energy - coupling * over_time, remaining, 0)
    time_step = _divide(over_time - cross * energy_step, time_slope, 0)
    smooth = _apply(wedges, weights, piece, tau - time_step, energy - energy_step)
    return with_slope_of(point, jnp.stack(smooth))
