"""The two ways to hand a constrained problem to an unconstrained optax optimiser.

A route has a position, which the optimiser moves, and a memo, which shortens its next search for
a root. Its functions work on one lane or on many.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._optim.roots import Trial, find_root
from .._runtime.kernels import in_one_kernel, stored
from ._allocate import encode
from ._feasible import Wedges
from ._metric import STEEPEST, relative_slope, step_scale
from ._nearest import nearest_scaled

# How far inside the set the softmax route starts, and how near to the boundary it may fall back
# if the objective is not finite there. On the boundary its parameters are infinite.
_MARGIN, _LEAST_MARGIN = 0.02, 1e-6
_LARGEST_LOGIT = 40.0
"""Beyond it a share is 0 or 1 to rounding, and products of exponentials overflow in float32."""
_LONGEST_MOVE = 3.0
"""Of a logit under momentum. One that is thrown far out takes long to come back."""
_SHORTEST = 30.0
"""How far a time logit may lie below the largest. An impulse's power logit must stay in range."""
_ROOT_STEPS = 100
"""Far above the 2 to 10 that the unspent share takes; it ends the search on absurd positions."""
_POWER_REACH = 30.0
"""How much further power logits step than time logits. The objective is nearly linear in power."""
_TOTAL_REACH = 2.0
"""Likewise for the total energy, in which it is not."""
_LOW_PEAK = 2.0
"""Times the mean power. Up to here, few slots can take the energy that another gives up."""


class Here(NamedTuple):
    """Where a search stands, with the gradient in its point and the ``unit`` of its height."""

    position: Array
    point: Array
    memo: Array
    gradient: Array
    unit: Array


class Projected(NamedTuple):
    """The position is the point itself, projected back after every move.

    The optimiser is given the projected gradient, which is 0 at an optimum. Given the raw one,
    a per-coordinate method such as Adam would stop wherever all its moves point out of the set.
    """

    wedges: Wedges
    needs_time: Array

    def enter(self, point: Array) -> tuple[Array, Array, Array]:
        """The first position, one to fall back on, and the first memo."""
        return point, point, jnp.zeros_like(point[:, :2])

    def locate(self, position: Array, memo: Array) -> tuple[Array, Array]:
        """The point, and the next memo."""
        return position, memo

    def gradient(self, here: Here) -> tuple[Array, Array]:
        """That of the loss, as a user's optimiser is to see it, and the next memo."""
        return self.natural_gradient(here, jnp.ones_like(here.unit))

    def natural_gradient(self, here: Here, pace: Array) -> tuple[Array, Array]:
        """The same, scaled so that at a ``pace`` of 1 it is a good step as it is."""
        scale = step_scale(self.wedges, here.point, self.needs_time) * pace
        target = stored(here.point + scale * relative_slope(self.wedges, here.gradient, here.unit))
        ahead, prices = nearest_scaled(self.wedges, target, scale, here.memo[0])
        return here.point - ahead, jnp.stack([prices, here.memo[1]])

    def natural_move(self, here: Here, move: Array) -> Array:
        """The move of the position, from the optimiser's along natural gradients."""
        return move

    def moved(self, here: Here, move: Array) -> tuple[Array, Array]:
        """The next position and memo."""
        # Momentum must not empty a slot: under interference it could return at the wrong power.
        move = jnp.stack([jnp.maximum(move[0], -here.point[0] / 2), move[1]])
        scale = step_scale(self.wedges, here.point, self.needs_time)
        following, prices = nearest_scaled(
            self.wedges, stored(here.point + move), scale, here.memo[1]
        )
        return following, jnp.stack([here.memo[0], prices])


def _growth(tau: Array, wishes: Array, per_peak: Array, last: Array) -> Array:
    """The factor on the ``last`` unspent share, and on the wished powers, that meets the budget.

    Each step models the total as a·x − b / x + c. That matches two derivatives and changes faster
    than the total does, so no step passes the root, and the last ones cube the error.
    """
    eps, most = jnp.finfo(tau.dtype).eps, math.exp(_LARGEST_LOGIT)

    def attempt(growth: Array, _: Array) -> Trial:
        odds = growth * wishes * per_peak
        headroom = stored(1 / (1 + odds))
        energy = stored(tau * growth * wishes * headroom)
        excess = energy.sum(0) + growth * last - 1
        rising = (energy * headroom * headroom).sum(0) + growth * last
        fading = stored(energy * headroom * (odds * headroom)).sum(0)
        rest = excess - rising + fading
        root = jnp.abs(rest) + jnp.sqrt(rest**2 + 4 * rising * fading)
        factor = jnp.where(rest > 0, 2 * fading / root, root / (2 * rising))
        met = ~(jnp.abs(excess) > 4 * eps)
        following = jnp.where(met, growth, jnp.clip(growth * factor, 1 / most, most))
        done = ~(jnp.abs(following - growth) > eps ** (1 / 3) * growth)
        return Trial(following, -excess, done, following)

    return find_root(attempt, jnp.ones_like(last), last, _ROOT_STEPS).found


class Softmax(NamedTuple):
    """The position is the parameters of ``allocate``, which need no constraint.

    The memo is the logarithm of the unspent share. ``locate`` is ``decode``, started from it.
    """

    wedges: Wedges
    needs_time: Array

    def enter(self, point: Array) -> tuple[Array, Array, Array]:
        first, near = (encode(self.wedges, point, margin) for margin in (_MARGIN, _LEAST_MARGIN))
        return first, near, jnp.zeros_like(point[0, 0])

    def _per_peak(self) -> Array:
        return stored(self.wedges.run / jnp.where(self.wedges.rise > 0, self.wedges.rise, 1))

    def locate(self, position: Array, memo: Array) -> tuple[Array, Array]:
        odds = stored(jnp.exp(jnp.maximum(position[0] - position[0].max(0), -_LARGEST_LOGIT)))
        tau, per_peak, last = stored((odds / odds.sum(0), self._per_peak(), jnp.exp(memo)))
        logits = jnp.clip(position[1] + memo, -_LARGEST_LOGIT, _LARGEST_LOGIT)
        wishes = stored(jnp.where(self.wedges.rise > 0, jnp.exp(logits), 0))
        growth = in_one_kernel(_growth, tau, wishes, per_peak, last)
        energy = stored(tau * growth * wishes / (1 + growth * wishes * per_peak))
        point = jnp.stack([tau, energy / jnp.maximum(energy.sum(0), 1)])
        return point, memo + jnp.log(growth)

    def _powers(self, here: Here) -> tuple[Array, Array]:
        """Each slot's power, and the slope of its energy in its power logit."""
        tau, energy = here.point
        power = stored(energy / tau)
        headroom = jnp.maximum(1 - power * self._per_peak(), jnp.finfo(tau.dtype).eps)
        return power, stored(energy * headroom)

    def _looseness(self, here: Here) -> Array:
        """0 where a slot keeps its power as its time moves, and 1 where it keeps its energy."""
        return stored(jnp.maximum(1 - _LOW_PEAK * here.point[1].sum(0) * self._per_peak(), 0))

    def gradient(self, here: Here) -> tuple[Array, Array]:
        tau, (by_time, by_energy) = here.point[0], here.gradient / here.unit
        power, give = self._powers(here)
        slack = jnp.exp(here.memo) + jnp.finfo(tau.dtype).tiny
        price = stored((by_energy * give).sum(0) / (give.sum(0) + slack))
        worth = stored(by_time + power * (by_energy - price))
        worth -= (tau * worth).sum(0)
        return -jnp.stack([tau * worth, give * (by_energy - price)]), here.memo

    def natural_gradient(self, here: Here, pace: Array) -> tuple[Array, Array]:
        """A step of mirror ascent: each logit moves by its slope net of the budgets' prices.

        The plain gradient fades as a logit saturates. The energy price is that at which the moves
        of times and powers together keep the budget. Left to the powers alone, it would jump
        whenever they are all off or at peak.
        """
        tau, info = here.point[0], jnp.finfo(here.point.dtype)
        spent, unspent = stored((here.point[1].sum(0) + info.tiny**0.5, jnp.exp(here.memo)))
        # Energy is in units of what is spent, which may be far below the budget.
        power, give = self._powers(here)
        loose = self._looseness(here)
        tied = 1 - loose + loose * jnp.minimum(power * self._per_peak(), 1)
        power, give = stored(power * tied / spent), give / spent
        by_energy = stored(here.gradient[1] * (spent / here.unit))
        gross = stored(here.gradient[0] / here.unit + power * by_energy)
        lean = stored(power - (tau * power).sum(0))
        wish = (tau * lean * gross + _POWER_REACH * give * by_energy).sum(0)
        room = (tau * lean**2 + _POWER_REACH * give).sum(0) + _TOTAL_REACH * unspent
        price = stored(wish / (room + info.tiny))
        worth = stored(gross - power * price)
        time = pace * (worth - (tau * worth).sum(0))
        own = pace * _POWER_REACH * (by_energy - price)
        common = stored(pace * _TOTAL_REACH * spent * price)  # As the unspent share falls.
        time, own, common = (jnp.clip(x, -STEEPEST, STEEPEST) for x in (time, own, common))
        return -jnp.stack([time, jnp.where(self.wedges.rise > 0, own + common, 0)]), here.memo

    def natural_move(self, here: Here, move: Array) -> Array:
        info, logits = jnp.finfo(move.dtype), here.position[0]
        time = jnp.clip(move[0], -_LONGEST_MOVE, _LONGEST_MOVE)
        time = stored(jnp.maximum(time, logits.max(0) - _SHORTEST - logits))
        # What all power logits share moves the unspent energy, and must not crowd out the rest.
        give = self._powers(here)[1]
        common = stored((give * move[1]).sum(0) / (give.sum(0) + info.tiny))
        own = jnp.clip(move[1] - common, -_LONGEST_MOVE, _LONGEST_MOVE)
        most = jnp.clip(here.memo - math.log(info.eps), 0, _LONGEST_MOVE)
        power = own + jnp.clip(common, -_LONGEST_MOVE, most) - self._looseness(here) * time
        return jnp.stack([time, jnp.where(self.wedges.rise > 0, power, 0)])

    def moved(self, here: Here, move: Array) -> tuple[Array, Array]:
        return here.position + move, here.memo


Route = Projected | Softmax
ROUTES: dict[str, type[Route]] = {"projected": Projected, "softmax": Softmax}
