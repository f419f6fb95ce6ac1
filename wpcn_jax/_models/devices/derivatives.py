"""The conditions of ``conditions.py``, as the implicit derivative takes them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.numerics import LN2
from ..._optim.certificate import has_allocation
from ..._optim.implicit import Conditions, Linear
from ..._physics.device_rates import hearing
from ..conclusion import value_slope
from ..inputs import Inputs
from . import conditions
from .allocation import Point
from .columns import break_even, rate_floor
from .conditions import Active
from .problem import Normaliser, Problem, Task, Units, at_best, is_curved, per_slot
from .report import allocation_fields, price_fields, price_unit

Data = tuple[Problem, Units]

TRIAL_POWERS = 33
"""Spread over a slot's range, for the price of a user without energy under a curved harvester."""


def _absent_prices(task: Task, problem: Problem, point: Point) -> Array:
    """What a first joule is worth to each user without a slot: the most that it could pay."""
    prices, top = point.prices, problem.highest[1:]
    curve = at_best(task, problem, prices.energy).devices.curve
    top = jnp.where(top < jnp.inf, top, 2 * point.power.max(0))
    worth = jnp.where(hearing(len(top), task.causal)[1:], prices.energy, 0)
    weight = jnp.where(task.objective.if_starved is None, problem.weight, 0)
    trials = TRIAL_POWERS if is_curved(task, problem) else 2
    shares = jnp.linspace(0, 1, trials, dtype=top.dtype)[:, None, None]

    def price_at(power: Array) -> Array:
        harvest = (worth * curve.at(per_slot(power)[:, None])[1:]).sum(1)
        rent = prices.time + prices.power * power - harvest
        return break_even(problem.devices, weight, 1 + problem.inr * power, rent).price

    powers = jnp.concatenate([shares * top, jnp.minimum(point.power[0], top)[None]])
    return jnp.where(point.time[:, 1:].sum(0) == 0, jax.lax.map(price_at, powers).max(0), 0)


@dataclasses.dataclass(frozen=True)
class DeviceConditions(Conditions):
    task: Task
    protocol: str
    normalise: Normaliser
    symmetric = True

    def data(self, inputs: Inputs, solution: dict[str, Array]) -> Data:
        return self.normalise(inputs, jnp.where(has_allocation(solution["status"]), 0, 1))

    def active_set(self, data: Data, point: Point) -> Active:
        problem, active = data[0], conditions.active_set(self.task, data[0], point)
        if problem.array is None:
            return active
        price = _absent_prices(self.task, problem, point)  # A beam that turns reaches its nulls.
        return active._replace(idle_price=jnp.where(problem.live, price, 0))

    def unknowns(self, data: Data, point: Point) -> Array:
        return conditions.flattened(self.task, data[0], point)[0]

    def residuals(self, active: Active, data: Data, flat: Array) -> Array:
        return conditions.residuals(self.task, active, data[0], flat)

    def inverse(self, active: Active, data: Data, point: Point) -> tuple[Linear, int]:
        return conditions.inverse(self.task, active, data[0], point), 0

    def results(self, active: Active, data: Data, flat: Array) -> dict[str, Any]:
        task = self.task
        point = conditions.flattened(task, data[0], active.free)[1](flat)
        time, power, prices, beams = point = conditions.held(task, data[0], active, point)
        found = allocation_fields((task, self.protocol), *data, time, power, beams)
        found |= price_fields(task, *data, active, point, found["rates"])
        energy = jnp.where(active.free.prices.energy, prices.energy, 0)
        return {**found, "point": point._replace(prices=prices._replace(energy=energy))}

    def envelope(
        self, active: Active, data: Data, moved: Data, point: Point, solution: Any
    ) -> Array:
        task, (problem, units), weight = self.task, data, point.prices.weight
        first_joule = _absent_prices(task, *jax.lax.stop_gradient((problem, point)))
        active = active._replace(idle_price=first_joule)

        def lagrangian(moving: Problem) -> Array:
            # The weights have a rule of their own.
            at = conditions.held(task, moving._replace(weight=problem.weight), active, point)
            return conditions.lagrangian(task, moving, at)

        rates = jnp.where(jnp.isfinite(solution["value"]), solution["rates"], 0)
        unit = price_unit(task, problem, units, point, rates)
        premium = jnp.where(active.free.prices.weight, weight - rate_floor(task, problem), 0)
        slope = jax.jvp(lagrangian, (problem,), moved[:1])[1] * (unit / LN2)
        return slope + value_slope(
            task.objective, units, moved[1], solution, weight * unit, premium * unit
        )
