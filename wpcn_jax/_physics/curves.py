"""What each user harvests, as a function of the radiated power.

A curve's arrays have users first and draws after them. A power broadcasts against them, so its
own axes come before the users'. Each curve also knows what a proof needs: its ceiling, its corners,
and how sharply it can bend downwards.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.numerics import ratio
from .._runtime.kernels import stored
from .level import exp_terms

_SHARPEST = (3 - math.sqrt(3)) / 6
"""One less the sigmoid, where it bends down most."""
_LOGISTIC_KNEE = 3.0
"""Past the midpoint by this much over the steepness, 95% of the saturation is reached."""
_RATIONAL_KNEE = 4.0
"""At this many times the half point, 80% is."""
RECEIVED_ROUNDING = 4
"""Units in the last place by which the products that make a received power can be off."""
CORNER_CLEARANCE = RECEIVED_ROUNDING + 2
"""Those by which a power keeps clear of a table's corner. Finding the corner adds the two."""
CORNER_REACH = CORNER_CLEARANCE + 3
"""Those within which a bound looks round such a power, so as to see the true corner."""


class Line(NamedTuple):
    """``slope``·p."""

    slope: Array

    def at(self, power: Array) -> Array:
        return self.slope * power

    def most(self, peak: Array) -> Array:
        """No allocation of one unit of energy, at up to ``peak``, harvests more."""
        return self.slope * jnp.minimum(peak, 1)


def _rising_ceiling(curve: "Smooth", peak: Array) -> Array:
    """A user without gain has none, even where 0 times an infinite peak would be NaN."""
    hears = curve.rate > 0
    return jnp.where(hears, curve.at(jnp.where(hears, peak, 0)), 0)


class Sigmoid(NamedTuple):
    """``height``·sigmoid(u − ``offset``)·(1 − exp(−u)), with u = ``rate``·p."""

    height: Array
    rate: Array
    offset: Array

    def _sides(self, power: Array) -> tuple[Array, Array]:
        """The sigmoid, and one less the sigmoid, each to full accuracy."""
        u = self.rate * power - self.offset
        past = u > 0
        odds = stored(jnp.exp(jnp.where(past, -u, u)))
        larger = 1 / (1 + odds)
        return jnp.where(past, larger, odds * larger), jnp.where(past, odds * larger, larger)

    def at(self, power: Array) -> Array:
        return self.height * self._sides(power)[0] * exp_terms(self.rate * power)[1]

    def _stretched(self) -> Array:
        """The curve is this times the sigmoid, less a constant."""
        return self.height * (1 + jnp.exp(-self.offset))

    def slopes(self, power: Array) -> tuple[Array, Array]:
        """The first and second derivatives."""
        risen, left = self._sides(power)
        first = self._stretched() * self.rate * risen * left
        return first, first * self.rate * (left - risen)

    def sag(self, low: Array, high: Array) -> Array:
        """(high − low)²/8 times the largest −f″ between them: how far it can top its chord."""
        most, least = self._sides(low)[1], self._sides(high)[1]
        inner, outer = (x * (1 - x) * (1 - 2 * x) for x in (jnp.clip(_SHARPEST, least, most), most))
        width = self.rate * (high - low)
        return self._stretched() * (jnp.maximum(inner, outer) * width) * (width / 8)

    def ceiling(self, peak: Array) -> Array:
        """Its supremum up to ``peak``, which may be infinite."""
        return _rising_ceiling(self, peak)

    def most(self, peak: Array) -> Array:
        return jnp.minimum(self.ceiling(peak), self._stretched() * self.rate / 4)

    def knee(self) -> Array:
        """A power past which little is gained."""
        return (self.offset + _LOGISTIC_KNEE) / self.rate


class Hyperbola(NamedTuple):
    """``height``·u/(1 + u), with u = ``rate``·p."""

    height: Array
    rate: Array

    def at(self, power: Array) -> Array:
        u = jnp.minimum(self.rate * power, jnp.finfo(power.dtype).max ** 0.5)
        return self.height * ratio(u, 1 + u)

    def slopes(self, power: Array) -> tuple[Array, Array]:
        left = 1 / (1 + self.rate * power)
        first = self.height * self.rate * left * left
        return first, -2 * first * self.rate * left

    def sag(self, low: Array, high: Array) -> Array:
        left = 1 / (1 + self.rate * low)
        width = self.rate * (high - low) * left
        return self.height * left * width * (width / 4)

    def ceiling(self, peak: Array) -> Array:
        return _rising_ceiling(self, peak)

    def most(self, peak: Array) -> Array:
        return jnp.minimum(self.ceiling(peak), self.height * self.rate)

    def knee(self) -> Array:
        return _RATIONAL_KNEE / self.rate


class Polyline(NamedTuple):
    """Straight lines in ``gain``·p from the origin through some points, which lie on axis 0.

    A step may be narrower than the rounding of ``gain``·p. So a bound takes the most that the curve
    gives near a power, and an allocation is credited with the least.
    """

    gain: Array
    inputs: Array
    outputs: Array

    def _segments(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """The input at each one's left and right end, and the outputs there, to go with ``x``."""
        own_axes = range(1, 1 + x.ndim - self.gain.ndim)
        right, top = (jnp.expand_dims(y, own_axes) for y in (self.inputs, self.outputs))
        left, base = (jnp.concatenate([jnp.zeros_like(y[:1]), y[:-1]]) for y in (right, top))
        return left, right, base, top

    def at(self, power: Array) -> Array:
        x = self.gain * power
        left, right, base, top = self._segments(x)
        inside = (left <= x) & (x < right)
        # The segment is found first, so that a derivative in the power has no axis of points.
        start, width, low, high = (
            jnp.where(inside, y, 0).sum(0) for y in (left, right - left, base, top)
        )
        within = width > 0
        share = ratio(jnp.where(within, x - start, 0), jnp.where(within, width, 1))
        # A fused multiply-add leaves x unrounded there, and then it may lie outside its segment.
        share += jax.lax.stop_gradient(jnp.clip(share, 0, 1) - share)
        return jnp.where(x >= right[-1], top[-1], low + share * (high - low))

    def extreme_near(self, power: Array, ulps: int, sign: int) -> Array:
        """The most (``sign`` 1) or the least (−1) within so many units in the last place."""
        x, radius = self.gain * power, ulps * float(jnp.finfo(power.dtype).eps)
        left, right, base, top = self._segments(x)
        first, last = stored(tuple(jnp.minimum(x * (1 + y), right[-1]) for y in (-radius, radius)))
        best = jnp.clip(jnp.where(sign * (top - base) > 0, last, first), left, right)
        # Neither term is negative, so nothing cancels at the foot of a step.
        per_width = 1 / jnp.where(right > left, right - left, 1)
        output = base * ((right - best) * per_width) + top * ((best - left) * per_width)
        meets = (left <= last) & (first <= right) & (right > left)
        found = sign * jnp.where(meets, sign * output, -jnp.inf).max(0)
        return jnp.where(jnp.isinf(found), 0 * last, found)  # A lone point at 0 has no segment.

    def _rises(self) -> tuple[Array, Array]:
        """The slope just before each point and just after it, times its input."""
        left, right, base, top = self._segments(self.gain)
        width = jnp.where(right > left, right - left, 1)
        after = (top - base) * (left / width)
        return (top - base) * (right / width), jnp.concatenate([after[1:], 0 * after[:1]])

    def _falls(self) -> Array:
        """Whether the curve is higher just before each point than just after it."""
        return jnp.add(*self._rises()) < 0

    def kinks(self) -> Array:
        """How much of that slope is lost at each point."""
        return jnp.maximum(jnp.subtract(*self._rises()), 0)

    def corners(self) -> Array:
        """The power beside each point, on its higher side; infinite for a user without gain."""
        power = ratio(self.inputs, jnp.where(self.gain > 0, self.gain, 1))
        clearance = CORNER_CLEARANCE * float(jnp.finfo(power.dtype).eps)
        power = jnp.where(self._falls(), power * (1 - clearance), power * (1 + clearance))
        return jnp.where(self.gain > 0, power, jnp.inf)

    def deviation(self, low: Array, high: Array) -> Array:
        """How far it can top its chord between two powers, however those are rounded.

        Only a point can be highest above a line. Rounding moves it sideways along the chord.
        """
        eps, (first, last) = float(jnp.finfo(low.dtype).eps), (self.gain * low, self.gain * high)
        start, end = stored((upper_enclosure(self, low), upper_enclosure(self, high)))
        per_width, reach = 1 / jnp.where(last > first, last - first, 1), CORNER_REACH * eps * last
        chord = start + jnp.clip((self.inputs - first) * per_width, 0, 1) * (end - start)
        between = (first - reach <= self.inputs) & (self.inputs <= last + reach)
        above = jnp.where(between, self.outputs - chord, 0).max(0, initial=0)
        sideways = jnp.where(last > first, jnp.minimum(2 * reach * per_width, 1), 1)
        return above + sideways * jnp.abs(end - start) + RECEIVED_ROUNDING * eps * (start + end)

    def clear_of_falls(self, power: Array) -> Array:
        """``(slots,)`` powers, each lowered to a falling corner that a bound there would see."""
        corners = jnp.where(self._falls(), self.corners(), jnp.inf)[:, :, None]
        reach = 2 * CORNER_REACH * float(jnp.finfo(power.dtype).eps)
        seen = jnp.where(power <= corners * (1 + reach), corners, jnp.inf)
        return jnp.minimum(power, seen.min((0, 1)))

    def ceiling(self, peak: Array) -> Array:
        peak = jnp.where(self.gain > 0, peak, 0)
        reached = jnp.where(self.inputs <= self.gain * peak, self.outputs, 0).max(0)
        return jnp.where(self.gain > 0, jnp.maximum(reached, upper_enclosure(self, peak)), 0)

    def most(self, peak: Array) -> Array:
        per_input = self.outputs / jnp.where(self.inputs > 0, self.inputs, 1)
        return jnp.minimum(self.ceiling(peak), self.gain * per_input.max(0))

    def knee(self) -> Array:
        return jnp.where(self.outputs == self.outputs.max(0), self.corners(), jnp.inf).min(0)


Smooth = Sigmoid | Hyperbola
Curve = Line | Smooth | Polyline
Evaluation = Callable[[Curve, Array], Array]
"""A curve at a power: ``nominal``, ``upper_enclosure`` or ``lower_enclosure``."""


def nominal(curve: Curve, power: Array) -> Array:
    """As if the received power were not rounded."""
    return curve.at(power)


def magnifies_rounding(curve: Curve) -> bool:
    """Only a table or a sigmoid can be so steep that the rounding of a received power shows."""
    return isinstance(curve, Polyline | Sigmoid)


def _enclosure(curve: Curve, power: Array, sign: int) -> Array:
    """An end of an interval that holds the harvest, however the received power was rounded."""
    if isinstance(curve, Polyline):
        return curve.extreme_near(power, CORNER_REACH if sign > 0 else RECEIVED_ROUNDING, sign)
    if magnifies_rounding(curve):
        power = power * (1 + sign * RECEIVED_ROUNDING * float(jnp.finfo(power.dtype).eps))
    return curve.at(power)


def upper_enclosure(curve: Curve, power: Array) -> Array:
    """What a bound takes to be harvested."""
    return _enclosure(curve, power, 1)


def lower_enclosure(curve: Curve, power: Array) -> Array:
    """What an allocation can count on."""
    return _enclosure(curve, power, -1)
