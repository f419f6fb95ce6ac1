"""Put a normalised result back into watts and bits, and judge it."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._core.numerics import LN2, ratio
from ..._optim.branch_and_bound import Result
from ..conclusion import conclude, stated_bound
from ..demands import Verdict
from . import conditions
from .conditions import Active, Point, Terms
from .problem import Problem, Task, Units


def allocation_fields(
    problem: Problem, units: Units, time: Array, duty: Array, charge: Array, rate: Array
) -> dict[str, Array]:
    """``tau``, ``energy``, ``power`` and ``rates``, draws last."""
    impulse = units.p_peak == jnp.inf
    p_peak = jnp.where(impulse, 0, units.p_peak)
    tau = jnp.where(units.empty, 0, jnp.concatenate([(charge * problem.pulse)[None], time]))
    power = jnp.concatenate([p_peak[None], duty * p_peak])
    first = (jnp.arange(len(tau)) == 0)[:, None] & impulse & ~units.empty
    energy = jnp.where(first, units.energy, tau * power)
    power = jnp.where(first, jnp.inf, jnp.where(energy > 0, power, 0))
    return {
        "tau": tau,
        "energy": energy,
        "power": power,
        "rates": jnp.where(units.empty, 0, rate / LN2),
    }


def _starved(task: Task, problem: Problem, units: Units) -> Array:
    """Whether a user that counts can get no rate, which fixes a fair objective at its worst."""
    if task.objective.if_starved is None:
        return jnp.zeros_like(units.empty)
    return ((units.weights > 0) & ((problem.gain == 0) | units.empty)).any(0)


def price_unit(task: Task, problem: Problem, units: Units, point: Point, rate: Array) -> Array:
    """What turns a weight of ``point`` into value per bit/s/Hz; 0 if the value cannot move."""
    weights = jnp.where(problem.gain > 0, problem.weight, 0)
    unit = task.objective.price_unit(units.weight, weights, point.weight, rate)
    return jnp.where(units.empty | _starved(task, problem, units), 0, unit)


def first_watt_price(units: Units) -> Array:
    """With no power at all, the first watt is worth its whole SNR to the weighted sum."""
    return jnp.where(units.empty, (units.weights * units.snr_per_watt).sum(0) / LN2, 0)


def price_fields(
    task: Task, problem: Problem, units: Units, point: Point, active: Active, users: Terms
) -> dict[str, Array]:
    """The dual prices, as derivatives of the value."""
    energy = conditions.energy_radiated(problem, point, users)
    unit = price_unit(task, problem, units, point, energy * users.rate)
    net = conditions.net_surplus(problem, point, users.surplus.sum(0))
    harm = point.weight * (users.by_inr * problem.inr + users.by_peak * problem.peak)
    shorter = (point.off_price - point.on_price) * problem.pulse + harm.sum(0)

    def per_watt(worth: Array, power: Array) -> Array:
        usable = (power > 0) & (power < jnp.inf)
        return jnp.where(usable, ratio(worth * energy * unit / LN2, jnp.where(usable, power, 1)), 0)

    p_avg_price = per_watt(jnp.where(active.spent, net, 0), units.energy)
    p_peak_price = per_watt(shorter, units.p_peak)
    rate_price = jnp.where(problem.gain > 0, point.weight * unit, 0)
    if task.objective.if_starved is None:
        priced = (problem.gain > 0) & (unit > 0) & task.objective.finds_multipliers
        rate_price = jnp.where(priced, rate_price, units.weights)
        first_watt = first_watt_price(units)
        p_avg_price += jnp.where(units.p_peak > 0, first_watt, 0)
        p_peak_price += jnp.where((units.p_peak == 0) & (units.p_avg > 0), first_watt, 0)
    return {
        "time_price": point.off_price * unit / LN2,
        "p_avg_price": p_avg_price,
        "p_peak_price": p_peak_price,
        "rate_price": rate_price,
    }


def report(
    task: Task, problem: Problem, units: Units, result: Result, verdict: Verdict | None = None
) -> dict[str, Any]:
    """The last step of every solver: the fields of the ``Solution``, and the point behind them."""
    best, objective = result.incumbent, task.objective
    point = conditions.point_behind(task, problem, best)
    active = conditions.active_set(task, problem, point)
    users = conditions.terms(task, problem, point, active.present, active.between)
    fields = allocation_fields(problem, units, best.time, best.duty, best.charge, best.rate)
    fields |= price_fields(task, problem, units, point, active, users)
    starved = _starved(task, problem, units)
    bound = stated_bound(objective, result.bound, units.weight, ~units.empty, starved)
    fields["upper_bound"] = bound
    solution = conclude(objective, fields, problem, units, result, best.weight, verdict)
    return {"solution": solution, "point": conditions.unknowns(task, point)}
