"""Put a normalised result back into watts and bits, and judge it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.numerics import LN2, ratio
from ..._optim.branch_and_bound import Result
from ..._optim.loops import row_numbers
from ..._physics import device_rates
from ..._physics.objectives import Objective
from ..._runtime.kernels import stored
from ..conclusion import conclude, stated_bound
from ..demands import Verdict
from . import conditions
from .allocation import Point, on_time
from .conditions import Active
from .problem import Problem, Task, Units

Settings = tuple[Task, str]
"""The task, and the protocol's name."""


def allocation_fields(
    settings: Settings,
    problem: Problem,
    units: Units,
    time: Array,
    power: Array,
    beams: Array | None,
) -> dict[str, Array]:
    """``tau``, ``energy``, ``power``, ``rates`` and with beams ``covariance``, draws last."""
    (task, protocol), network = settings, units.network
    endless = network.p_peak == jnp.inf
    p_peak, on = jnp.where(endless | (network.p_peak == 0), 1, network.p_peak), on_time(task, time)
    at_peak = conditions.is_at_peak(task, problem, power) & ~units.impulse
    power = jnp.where(at_peak, p_peak, power * units.power)
    tau, energy = time.sum(0), on * power
    if task.splits:
        power *= ratio(on, jnp.where(tau > 0, tau, 1))
    pulsed = units.impulse & (row_numbers(len(tau)) == 0) & (energy > 0)
    tau = jnp.where(pulsed, jnp.where(endless, 0, ratio(energy, p_peak)), tau)
    power = jnp.where(pulsed, network.p_peak, jnp.where(energy > 0, power, 0))
    tau, energy = stored((tau, energy))
    fields, aimed = {"tau": tau, "energy": energy, "power": power}, None
    if problem.array is not None and beams is not None:
        fields["covariance"], aimed = problem.array.radiated(beams, energy)
    slots = device_rates.Slots(tau, energy, aimed)
    return fields | {"rates": stored(device_rates.rates(network, slots, protocol))}


def _starved(task: Task, problem: Problem, units: Units) -> Array:
    """Whether a user that counts can get no rate, which fixes a fair objective at its worst."""
    return ((units.weights > 0) & ~problem.live).any(0) & (task.objective.if_starved is not None)


def price_unit(task: Task, problem: Problem, units: Units, point: Point, rates: Array) -> Array:
    """What turns a weight of ``point`` into value per bit/s/Hz; 0 if the value cannot move."""
    moves = ~_starved(task, problem, units) & (units.weight > 0)
    weights, multipliers = jnp.where(problem.live, problem.weight, 0), point.prices.weight
    if task.objective.if_starved is not None:
        moves &= (multipliers * rates).sum(0) > 0
        weights, multipliers, rates = (
            jnp.where(moves, x, 1) for x in (weights, multipliers, rates)
        )
    return jnp.where(
        moves, task.objective.price_unit(units.weight, weights, multipliers, rates * LN2), 0
    )


def price_fields(
    task: Task, problem: Problem, units: Units, active: Active, point: Point, rates: Array
) -> dict[str, Array]:
    """The dual prices, as derivatives of the value."""
    unit, prices = price_unit(task, problem, units, point, rates), point.prices
    by_peak = jax.jvp(
        lambda power: conditions.lagrangian(task, problem, point._replace(power=power)),
        (point.power,),
        ((active.at_peak & ~units.impulse).astype(unit.dtype),),
    )[1]
    rate_price = prices.weight * unit
    if task.objective.if_starved is None:
        rate_price = jnp.where(active.free.prices.weight & (unit > 0), rate_price, units.weights)
    per_watt = ratio(unit / LN2, units.power)
    return {
        "time_price": prices.time * unit / LN2,
        "p_avg_price": prices.power * per_watt,
        "p_peak_price": by_peak * per_watt,
        "rate_price": rate_price,
    }


def _rounding_error(objective: Objective, weights: Array, rates: Array, sure: Array) -> Array:
    """How far the value of the ``rates`` is above that of the nats that the search counted on.

    On a steep part of a curve, the rounding of a received power can make that more than ``tol``.
    """
    value, least = (objective.value(weights, x, 0) for x in (rates, sure / LN2))
    return jnp.where(value > least, value - least, 0)


def report(
    settings: Settings,
    problem: Problem,
    units: Units,
    result: Result,
    verdict: Verdict | None = None,
) -> dict[str, Any]:
    """The last step: the fields of the ``Solution``, and the point behind them."""
    task, best = settings[0], result.incumbent
    objective, served = task.objective, problem.live.any(0)
    time, point = jax.tree.map(lambda x: jnp.where(served, x, 0), (best.time, best.point))
    point = point._replace(beams=best.point.beams)
    active = stored(conditions.active_set(task, problem, point))
    point = stored(conditions.held(task, problem, active, point))
    fields = allocation_fields(settings, problem, units, time, best.power, best.beams)
    fields |= price_fields(task, problem, units, active, point, fields["rates"])
    starved = _starved(task, problem, units)
    fields["upper_bound"] = stated_bound(objective, result.bound, units.weight, served, starved)
    fields["upper_bound"] += _rounding_error(objective, units.weights, fields["rates"], best.rate)
    solution = conclude(objective, fields, problem, units, result, point.prices.weight, verdict)
    return {"solution": solution, "point": point}
