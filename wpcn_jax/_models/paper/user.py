"""One user's best reply to a price of time."""

from typing import NamedTuple

from jax import Array

from ..._physics.level import level
from ..._runtime.kernels import stored
from .problem import Problem


class Reply(NamedTuple):
    """What a user does per unit of energy radiated.

    Attributes:
        surplus: its weighted rate less the cost of its time, u.
        time: s = −∂u/∂price.
        curvature: ∂²u/∂price².
        level: y; its rate is ``time · level``.
    """

    surplus: Array
    time: Array
    curvature: Array
    level: Array


def slot_price(off_price: Array, on_price: Array, duty: Array | float) -> Array:
    """The price of time in a slot whose power is ``duty`` times the peak."""
    if isinstance(duty, float) and duty in (0, 1):
        return on_price if duty else off_price
    return off_price * (1 - duty) + on_price * duty


def reply(problem: Problem, weight: Array, price: Array, duty: Array | float) -> Reply:
    """Each user's best reply in a slot at ``duty`` times the peak power."""
    gain, leak = problem.gain, duty
    if not (isinstance(duty, float) and duty == 0):
        allowed = (problem.peak > 0) | (duty == 0)
        gain = gain * (allowed.astype(gain.dtype) / (1 + problem.inr * duty))
        leak = gain * (problem.peak * duty)
    softness = 1 / weight
    y, t, inverse = level(price * softness, leak)
    t = stored(t)
    time = gain * t * inverse
    return stored(Reply(weight * gain * t, time, time * inverse * inverse * softness, y))
