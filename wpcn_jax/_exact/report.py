"""Put a normalised result back into watts and bits, and judge it."""

import jax
import jax.numpy as jnp
from jax import Array

from .._model import LN2, objective_value
from .._numerics import ratio
from .._solution import Solution, relative_gap
from .._status import Status
from .conditions import Active, Point, Terms, active_set, net_surplus, terms
from .problem import Problem, Task, Units
from .tree import Result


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


def starved(task: Task, problem: Problem, units: Units) -> Array:
    """Whether a user that counts can get no rate, which fixes a fair objective at its worst."""
    if task.objective == "wsr":
        return jnp.zeros_like(units.empty)
    return ((units.weights > 0) & ((problem.gain == 0) | units.empty)).any(0)


def price_unit(
    task: Task, problem: Problem, units: Units, point: Point, users: Terms, energy: Array
) -> Array:
    """What turns a weight of ``point`` into value per bit/s/Hz; 0 if the value cannot move."""
    live, unit = problem.gain > 0, units.weight
    if task.goal == "max-min":
        unit = ratio(unit, jnp.where(live, ratio(point.weight, problem.weight), 0).sum(0))
    elif task.goal == "proportional-fair":
        total = unit * jnp.where(live, problem.weight, 0).sum(0)
        unit = ratio(total * LN2, energy * (point.weight * users.rate).sum(0))
    if task.objective == "wsr":
        return jnp.where(units.empty, 0, unit)
    return jnp.where(units.empty | starved(task, problem, units), 0, unit)


def price_fields(
    task: Task, problem: Problem, units: Units, point: Point, active: Active
) -> dict[str, Array]:
    """The dual prices, as derivatives of the value."""
    users = terms(task, problem, point, active.present, active.between)
    energy = ratio(
        jnp.ones_like(problem.pulse), (users.time * (1 - point.duty)).sum(0) + problem.pulse
    )
    unit = price_unit(task, problem, units, point, users, energy)
    net = net_surplus(problem, point, users.surplus.sum(0))
    harm = point.weight * (users.by_jam * problem.jam + users.by_peak * problem.peak)
    shorter = (point.off_price - point.on_price) * problem.pulse + harm.sum(0)

    def per_watt(worth: Array, power: Array) -> Array:
        usable = (power > 0) & (power < jnp.inf)
        return jnp.where(usable, ratio(worth * energy * unit / LN2, jnp.where(usable, power, 1)), 0)

    p_avg_price = per_watt(jnp.where(active.spent, net, 0), units.energy)
    p_peak_price = per_watt(shorter, units.p_peak)
    rate_price = jnp.where(problem.gain > 0, point.weight * unit, 0)
    if task.objective == "wsr":
        rate_price = jnp.where(
            (problem.gain > 0) & (unit > 0) & (task.goal != "wsr"), rate_price, units.weights
        )
        # With no power at all, the first watt is worth its whole SNR.
        first_watt = jnp.where(units.empty, (units.weights * units.snr_per_watt).sum(0) / LN2, 0)
        p_avg_price = p_avg_price + jnp.where(units.p_peak > 0, first_watt, 0)
        p_peak_price = p_peak_price + jnp.where(
            (units.p_peak == 0) & (units.p_avg > 0), first_watt, 0
        )
    return {
        "time_price": point.off_price * unit / LN2,
        "p_avg_price": p_avg_price,
        "p_peak_price": p_peak_price,
        "rate_price": rate_price,
    }


def _bound(task: Task, problem: Problem, units: Units, bound: Array) -> Array:
    """The bound in the objective's own terms, rounded outwards."""
    bound = bound * (1 + 8 * jnp.finfo(bound.dtype).eps) / LN2
    bound = jnp.where(jnp.isnan(bound), jnp.inf, bound)
    if task.goal == "proportional-fair":
        bound = jnp.where(units.empty, 0, units.weight * jnp.log(bound))
        return jnp.where(starved(task, problem, units), -jnp.inf, bound)
    nothing = units.empty | starved(task, problem, units) | (units.weight == 0)
    return jnp.where(nothing, 0, units.weight * bound)


def report(
    task: Task,
    problem: Problem,
    units: Units,
    result: Result,
    point: Point,
    demand_scale: Array,
    refusal: Array,
) -> Solution:
    """The ``Solution``, draws last. ``refusal`` is a status that overrides, or 0."""
    best = result.allocation
    fields = allocation_fields(problem, units, best.time, best.duty, best.charge, best.rate)
    fields |= price_fields(task, problem, units, point, active_set(task, problem, point))
    value = objective_value(units.weights, fields["rates"], task.objective, axis=0)
    bound = _bound(task, problem, units, result.bound)
    total = units.weights.sum(0)
    gap = relative_gap(value, bound, total, task.objective)
    # A value well above its bound means that one of them is wrong, so it certifies nothing.
    sound = relative_gap(bound, value, total, task.objective) <= problem.tol
    status = jnp.where((gap <= problem.tol) & sound, Status.OPTIMAL.value, Status.GAP.value)
    refusal = jnp.where(units.fault != 0, Status.INVALID_INPUT.value, refusal)
    fields |= {"value": value, "upper_bound": bound, "gap": gap}
    return Solution(
        **jax.tree.map(lambda x: jnp.where(refusal == 0, x, jnp.nan), fields),
        status=jnp.where(refusal == 0, status, refusal).astype(jnp.int32),
        fault=units.fault,
        demand_scale=jnp.where(units.fault == 0, demand_scale, jnp.nan),
        nodes=result.nodes,
    )
