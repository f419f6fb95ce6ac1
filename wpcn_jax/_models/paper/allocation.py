"""Feasible allocations, and their worth under the rate model."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._physics.objectives import Objective
from ..._physics.rates import energy_of_others, slot_rate, split_slot_rate
from .dual import Interval, Relaxed, blend, feasible_scale
from .problem import Problem, Task

RESIDUAL_SHARE = 1 / 8
"""Of what the rates can spare, the share below which lacking energy is a residual of the search."""


class Allocation(NamedTuple):
    """A feasible allocation, with the prices that led to it.

    Attributes:
        time: each user's slot.
        duty: the mean power in that slot, as a share of the peak.
        charge: the energy of slot 0.
        rate: each user's rate, from the model.
        value: the objective's score; negative if demands are missed.
        off_price: λ.
        on_price: ν.
        weight: the multiplier of each user's rate.
    """

    time: Array
    duty: Array
    charge: Array
    rate: Array
    value: Array
    off_price: Array
    on_price: Array
    weight: Array


def score(problem: Problem, rate: Array, objective: Objective) -> Array:
    """The objective's score. A user without gain is left out, and the report puts it back."""
    return objective.score(jnp.where(problem.gain > 0, problem.weight, 0), rate, problem.demand)


def make_feasible(
    task: Task, problem: Problem, time: Array, duty: Array, prices: tuple[Array, Array, Array]
) -> Allocation:
    """Scale times given per unit of energy to the limits, and evaluate the result."""
    off_price, on_price, weight = prices
    off, on = (time * (1 - duty)).sum(0), (time * duty).sum(0)
    # Slot 0 makes up the energy that the other slots lack, unless that is only a residual.
    shortfall = 1 - on * problem.peak
    spare = task.objective.spare_share(problem.tol)
    charging = (shortfall > 0) & ((on_price <= 0) | (shortfall > RESIDUAL_SHARE * spare))
    scale = feasible_scale(problem, off, on)
    # An impulse takes no time, so it has the whole budget.
    charge = jnp.where(problem.pulse == 0, 1, jnp.where(charging, shortfall * scale, 0))
    time = time * scale
    if not task.protocol.full_duplex:
        rate = slot_rate(problem.gain * charge, time, 0.0)
    else:
        on = time * duty
        signal = problem.gain * (charge + energy_of_others(on * problem.peak, 0))
        if task.protocol.splits:
            rate = split_slot_rate(signal, time * (1 - duty), on, problem.inr)
        else:
            rate = slot_rate(signal, time, on * problem.inr)
    value = score(problem, rate, task.objective)
    # Of ν and the shortfall, the smaller is the one that is zero at the optimum.
    on_price = jnp.where(charging & (on_price <= off_price * shortfall), 0, on_price)
    return Allocation(time, duty, charge, rate, value, off_price, on_price, weight)


def merge(task: Task, problem: Problem, interval: Interval, relaxed: Relaxed) -> Allocation:
    """Join the two parts of each divided slot into one of the same time and energy."""
    time = relaxed.low_time + relaxed.high_time
    # A search that broke down gives an empty allocation, and so an open gap, instead of NaN.
    time = jnp.where(time < jnp.inf, time, 0)
    on = blend(relaxed.low_time, relaxed.high_time, interval)[1]
    duty = jnp.where(relaxed.low_time == 0, interval.high, on / jnp.where(time > 0, time, 1))
    duty = jnp.where(time > 0, jnp.where(relaxed.high_time == 0, interval.low, duty), 0)
    duty = jnp.where(problem.peak > 0, jnp.minimum(duty, 1), 0)
    prices = relaxed.off_price, relaxed.on_price, relaxed.weight
    return make_feasible(task, problem, time, duty, prices)
