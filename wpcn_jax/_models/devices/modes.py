"""A mode is a slot run at one power, with its user sending or not. Prices say what it earns.

Arrays of modes are ``(columns, K+1)``. A slot's first two columns are the ends of its interval of
powers. With a curved harvester more follow, which roam in between.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._device_rates import Devices
from ..._engine.kernels import stored
from ..._level import level
from .problem import Problem, Task, per_slot

ENDS, ROAMING = 2, 2
"""Columns. A slot's profit seldom has more than two peaks inside its interval that matter."""


class Modes(NamedTuple):
    """The modes that a relaxation may use."""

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


class Reply(NamedTuple):
    """How a slot's user sends at given prices.

    Attributes:
        power: q.
        rate: ln(1 + q/n), with the interference in n.
        worth: w·rate.
        profit: that, less μ times q and the circuit's power.
    """

    power: Array
    rate: Array
    worth: Array
    profit: Array


def reply(problem: Problem, prices: Prices, power: Array) -> Reply:
    """For powers whose last axis before the draws is the slots'. Slot 0 gets zeros."""
    weight, price = per_slot(prices.weight), per_slot(prices.energy)
    cap, circuit = per_slot(problem.devices.cap), per_slot(problem.devices.circuit)
    noise = 1 + problem.jam * power
    # The comparison needs no division, so a price of 0 means the cap.
    capped = weight > price * (noise + cap)
    wished = weight / jnp.where(capped | (price == 0), 1, price) - noise
    sent = stored(jnp.where(capped, cap, jnp.where(wished > 0, wished, 0)))
    rate = stored(jnp.log1p(sent / noise))
    return Reply(sent, rate, weight * rate, weight * rate - price * (sent + circuit))


def budget(problem: Problem, prices: Prices) -> Array:
    """The dual function, if no mode earns anything."""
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
    premium, weights = (jnp.where(free, x, float(problem.demand is None)) for x in (premium, problem.weight))
    return task.objective.dual_terms(weights, problem.demand, counted, premium, jnp.asarray(dual))


def break_even(devices: Devices, weight: Array, noise: Array, rent: Array) -> Array:
    """The least price of its energy at which a user earns no more than ``rent`` by sending."""
    counted = weight > 0
    rent = jnp.maximum(rent, 0) / jnp.where(counted, weight, 1)
    y, decay, _ = level(rent, devices.circuit / noise)
    most = jnp.log1p(devices.cap / noise)
    capped = jnp.maximum(most - rent, 0) / jnp.where(most > 0, devices.cap + devices.circuit, 1)
    return weight * jnp.where(y > most, capped, decay / noise)
