"""A column of the program is a slot run at one power, with its user sending or not.

Arrays of columns are ``(columns, K+1)``. A slot's first two are the ends of its interval of powers.
With a curved harvester more follow, which column updates move in between.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.numerics import log1p_ratio, ratio
from ..._physics.device_rates import Devices
from ..._physics.level import level, priced_out_ratio
from ..._runtime.kernels import stored
from .problem import Problem, Task, per_slot

ENDS, MOVABLE = 2, 2
"""Columns. A slot's profit seldom has more than two peaks inside its interval that matter."""
RADIUS, LEAST_RADIUS = 0.5, 0.1
"""A movable power steps by at most these shares of itself and of its interval, together."""
END_MARGIN = 0.03
"""The share of the interval that it keeps from an end."""
MOST_OF_THE_WAY = 0.9
"""To an end, in one step. On the end itself it would repeat that column."""
LEAD, SAME_PEAK = 3, 2
"""A column trails one with so many times its time, if that is within so many of Newton's steps."""


class Columns(NamedTuple):
    """The columns that a relaxation may use."""

    power: Array
    sends: Array
    enabled: Array


class Prices(NamedTuple):
    """The dual variables, or anything else with an entry for each.

    Attributes:
        time: λ.
        power: ρ, of the access point's energy.
        energy: ``(K,)`` μ, of each user's.
        weight: ``(K,)`` w, of each user's rate.
    """

    time: Array
    power: Array
    energy: Array
    weight: Array


class Mixture(NamedTuple):
    """A relaxation's answer.

    Attributes:
        prices: its dual variables.
        columns: with their powers after the column updates.
        time: of each column.
        used: the columns whose time is more than a trace of the method.
    """

    prices: Prices
    columns: Columns
    time: Array
    used: Array


class Reply(NamedTuple):
    """What a slot's user earns at given prices, sending at its best power q.

    Attributes:
        worth: w·ln(1 + q/n), with the interference in n.
        profit: that, less μ times q and the circuit's power.
    """

    worth: Array
    profit: Array


def reply(problem: Problem, prices: Prices, power: Array) -> Reply:
    """For powers whose last axis before the draws is the slots'. Slot 0 gets zeros."""
    weight, price = per_slot(prices.weight), per_slot(prices.energy)
    cap, circuit = per_slot(problem.devices.cap), per_slot(problem.devices.circuit)
    noise = 1 + problem.inr * power
    # The comparison needs no division, so a price of 0 means the cap. The division's guard is
    # wider, since XLA may round a close comparison differently in each use.
    capped, far = weight > price * (noise + cap), weight > 2 * price * (noise + cap)
    wished = ratio(weight, jnp.where(far | (price == 0), 1, price)) - noise
    sent = stored(jnp.where(capped, cap, jnp.where(wished > 0, wished, 0)))
    rate = stored(log1p_ratio(sent, noise))
    return Reply(weight * rate, weight * rate - price * (sent + circuit))


def budget(problem: Problem, prices: Prices) -> Array:
    """The dual function, if no column earns anything."""
    return prices.time + prices.power + (prices.energy * problem.devices.store).sum(0)


def rate_floor(task: Task, problem: Problem) -> Array:
    """The least that each rate's multiplier can be."""
    return jnp.where(problem.live & (task.objective.if_starved is None), problem.weight, 0)


def owed(task: Task, problem: Problem) -> Array:
    """The users to whom the objective owes a rate, and whose multipliers are unknowns."""
    asking = task.objective.finds_multipliers if problem.demand is None else problem.demand > 0
    return problem.live & asking


def objective_terms(
    task: Task, problem: Problem, prices: Prices, free: Array, dual: Array | float = 1.0
) -> tuple[Array, Array, Array]:
    """``Objective.dual_terms``, for any objective, where the multipliers of some are ``free``."""
    if not task.objective.finds_multipliers:
        return jnp.zeros_like(prices.time), jnp.zeros_like(prices.weight), jnp.asarray(dual)
    premium = prices.weight - rate_floor(task, problem)
    # A draw without such a user gets one on paper, which keeps its terms finite.
    counted = free | ~free.any(0) & (problem.demand is None)
    premium, weights = (
        jnp.where(free, x, float(problem.demand is None)) for x in (premium, problem.weight)
    )
    return task.objective.dual_terms(weights, problem.demand, counted, premium, jnp.asarray(dual))


class BreakEven(NamedTuple):
    """A user that earns just a rent by sending.

    Attributes:
        price: of its energy; 0 if even free energy would not earn the rent.
        time: that a unit of its energy lasts.
        fall: of that time, with the rent.
    """

    price: Array
    time: Array
    fall: Array


def break_even(devices: Devices, weight: Array, noise: Array | float, rent: Array) -> BreakEven:
    """At a higher price of its energy, a user earns less than ``rent``."""
    per_weight = stored(1 / jnp.where(weight > 0, weight, 1))
    rent = jnp.maximum(rent, 0) * per_weight
    y, decay, inverse = stored(level(rent, devices.circuit / noise))
    decay = jnp.where(decay > 0, decay, math.exp(-priced_out_ratio(rent))) / noise
    most = stored(jnp.log1p(devices.cap / noise))
    capped = (y > most) | (rent >= most)
    lasts = 1 / jnp.where(most > 0, devices.cap + devices.circuit, 1)
    price = weight * jnp.where(capped, jnp.maximum(most - rent, 0) * lasts, decay)
    time = jnp.where(capped, lasts, decay * inverse)
    return BreakEven(
        price, time, jnp.where(capped | (weight == 0), 0, time * inverse * inverse * per_weight)
    )


def update_limits(
    power: Array, low: Array, high: Array, slope: Array, bend: Array
) -> tuple[Array, Array]:
    """The longest step of a movable power, and the room that it has on the way up its profit.

    It keeps clear of an end, which is a column already, unless its peak lies that close.
    """
    radius = RADIUS * power + LEAST_RADIUS * jnp.minimum(high - low, 1)
    room = jnp.where(slope > 0, high - power, power - low)
    margin = END_MARGIN * jnp.minimum(high - low, power + 1)
    peaked = jnp.abs(slope) < -bend * room
    return radius, jnp.where(peaked, radius, jnp.clip(room - margin, 0, radius))


def trails(power: Array, time: Array, sends: Array, slope: Array, bend: Array) -> Array:
    """Whether a movable column climbs a peak that the other one holds, and had better stay.

    Two columns on one peak trade their times without end, and the method stalls.
    """
    ahead = power[::-1] - power
    same_peak = (bend < 0) & (-bend * ahead**2 < SAME_PEAK * slope * ahead)
    return same_peak & (time[::-1] > LEAD * time) & (sends == sends[::-1])


def update_inverse(room: Array, slope: Array, stiffness: Array) -> Array:
    """A movable power's step per unit of slope: Newton's, slowed as Coleman and Li do for room."""
    resistance = stiffness * room + jnp.abs(slope)
    return jnp.where(resistance > 0, room / resistance, 0)


def within_reach(shift: Array, power: Array, low: Array, high: Array, radius: Array) -> Array:
    """A step of a movable power, kept within its ``radius`` and short of both ends."""
    down, up = (MOST_OF_THE_WAY * (end - power) for end in (low, high))
    return jnp.clip(shift, jnp.maximum(down, -radius), jnp.minimum(up, radius))
