"""The KKT conditions of the original problem on an active set, for polishing and derivatives.

    each user   its time just pays; a duty between 0 and 1 is stationary; a held rate is met
    shared      the block is full, or energy just pays; slot 0 is empty, or ν is 0

The users are tied only by sums, so the Jacobian is an arrowhead.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.numerics import ratio
from ..._optim.arrowhead import Linear, Unknowns, linearise
from ..._optim.implicit import pinned
from ..._physics.level import exp_terms, level, priced_out_ratio, scaled
from ..._runtime.kernels import stored
from .allocation import Allocation
from .problem import Problem, Task, twins_of
from .user import slot_price

SURELY_CHARGING = 0.5
"""Slot 0 is used if it has this share of the energy. Under a high peak, ν can be anything."""
LONE_SHARE = 0.999
"""The share of all surplus above which one user is the only bottleneck."""


class Point(NamedTuple):
    """The unknowns. What a task does not solve for is a constant, and drops out of its code.

    Attributes:
        level: ln(1 + SINR); in a split slot, of the on part.
        duty: the slot's mean power as a share of the peak.
        weight: the multiplier of the user's rate.
        off_price: λ.
        on_price: ν.
        target: a held user's rate per unit of energy, over what the objective asks of it.
    """

    level: Array
    duty: Any
    weight: Array
    off_price: Array
    on_price: Any
    target: Any


class Active(NamedTuple):
    """Which conditions hold with equality.

    Attributes:
        present: the user is not priced out.
        between: its power is strictly between 0 and the peak.
        held: the objective fixes its rate.
        charging: slot 0 is used.
        spent: the average-power limit binds.
    """

    present: Array
    between: Array
    held: Array
    charging: Array
    spent: Array


class Terms(NamedTuple):
    """Each user's quantities at a ``Point``, per unit of energy radiated.

    Attributes:
        time: its slot.
        rate: its rate.
        surplus: the worth of energy to it.
        time_worth: the rate it gains per unit of time at fixed power.
        power_loss: the rate it loses per unit of time and of duty.
        by_gain: the derivative of its rate in ``Problem.gain``.
        by_inr: likewise in ``Problem.inr``.
        by_peak: likewise in ``Problem.peak``.
    """

    time: Array
    rate: Array
    surplus: Array
    time_worth: Array
    power_loss: Array
    by_gain: Array
    by_inr: Array | float
    by_peak: Array | float


class Sums(NamedTuple):
    """What each user adds to the silent time, the time at peak power and the surplus."""

    off: Any
    on: Any
    surplus: Any


def unknown_names(task: Task) -> tuple[list[str], list[str]]:
    """The fields of ``Point`` that are solved for: each user's, and the shared ones."""
    solved = (True, task.protocol.full_duplex, task.objective.finds_multipliers)
    own, shared = (
        [name for name, flag in zip(names, solved, strict=True) if flag]
        for names in (Point._fields[:3], Point._fields[3:])
    )
    return own, shared


def unknowns(task: Task, point: Point) -> Unknowns:
    """Those fields of ``point``."""
    own, shared = ([getattr(point, name) for name in names] for names in unknown_names(task))
    return own, shared


def point_of(task: Task, problem: Problem, values: Unknowns) -> Point:
    """The inverse of ``unknowns``."""
    own, shared = unknown_names(task)
    given: dict[str, Any] = {"duty": 0.0, "weight": problem.weight, "on_price": 0.0, "target": 1.0}
    return Point(**given | dict(zip(own + shared, values[0] + values[1], strict=True)))


def total(x: Array | float) -> Array | float:
    """The sum over users, where a constant is 0."""
    return x if isinstance(x, float) else x.sum(0)


def _inverse(x: Any) -> Any:
    return 1 / x if isinstance(x, float) else ratio(jnp.ones_like(x), x)


def support(problem: Problem, point: Point) -> tuple[Array, Array]:
    """``Active.present`` and ``Active.between``, as the point alone shows them."""
    present = point.level < priced_out_ratio(point.level)
    return present, present & (point.duty > 0) & (point.duty < 1) & (problem.gain > 0)


def terms(task: Task, problem: Problem, point: Point, present: Array, between: Array) -> Terms:
    """Evaluate each user at ``point``."""
    y, duty = jnp.where(present, point.level, 1), point.duty
    t, rest, cost = exp_terms(y)
    heard = jnp.where(between, 1, duty) if task.protocol.splits else duty
    clear = _inverse(1 + scaled(problem.inr, heard))
    reach = jnp.where(present, problem.gain * clear * t, 0)
    leak, harm = reach * problem.peak, problem.inr * clear
    leaked = scaled(leak, duty)
    worth, loss, slope = cost - leaked, leak + rest * harm, rest + leaked
    extra: Array | float = 0.0
    if task.protocol.splits:
        # The off part of a divided slot is filled to the same water level as the on part.
        lift = jnp.log1p(problem.inr)
        off = jnp.where(between, 1 - duty, 0)
        loss = jnp.where(between, leak + lift - t * harm, loss)
        worth = worth + off * (lift - t * harm)
        slope = slope + off * t * harm
        extra = off * lift
    time = stored(ratio(reach, slope))
    by_gain = jnp.where(present, t * clear * (1 - scaled(problem.peak * time, duty)), 0)
    by_inr, by_peak = scaled(-time * rest * clear, duty), scaled(-time * reach, duty)
    return Terms(
        time, time * (y + extra), point.weight * reach, worth, loss, by_gain, by_inr, by_peak
    )


def user_sums(point: Point, users: Terms) -> Sums:
    """The terms of the sums, user by user."""
    return Sums(users.time * (1 - point.duty), scaled(users.time, point.duty), users.surplus)


def energy_radiated(problem: Problem, point: Point, users: Terms) -> Array:
    """The energy at which the users' times fill the block."""
    return _inverse(user_sums(point, users).off.sum(0) + problem.pulse)


def net_surplus(problem: Problem, point: Point, surplus: Array | float) -> Array:
    """The users' surplus less the cost of a unit of energy."""
    return surplus - (point.off_price - point.on_price) * problem.pulse


def locate(task: Task, problem: Problem, allocation: Allocation) -> Point:
    """The ``Point`` at an allocation's prices and powers."""
    prices = allocation.off_price, allocation.on_price
    given = Point(allocation.rate, allocation.duty, allocation.weight, *prices, allocation.value)
    point = point_of(task, problem, unknowns(task, given))
    duty, weight, time = point.duty, point.weight, allocation.time
    heard = jnp.where(duty > 0, 1, duty) if task.protocol.splits else duty
    price = slot_price(point.off_price, point.on_price, heard)
    leak = scaled(problem.gain * problem.peak / (1 + problem.inr * heard), heard)
    y = level(price / jnp.where(weight > 0, weight, 1), leak)[0]
    if not task.objective.finds_multipliers:
        return point._replace(level=y)
    # A weight of 0, on a user that sends for free, says nothing of its level; its rate does.
    y = jnp.where((duty == 1) & (time > 0), allocation.rate / jnp.where(time > 0, time, 1), y)
    energy = allocation.charge + total(scaled(time, duty)) * problem.peak
    target = task.objective.rate_factor(allocation.value) / jnp.where(energy > 0, energy, 1)
    return point._replace(level=y, target=target)


def round_duties(task: Task, problem: Problem, point: Point) -> Point:
    """Move a user to 0 or the peak if it is nearer to it than to being indifferent."""
    present, between = support(problem, point)
    loss = point.weight * terms(task, problem, point, present, between).power_loss
    trial = point.duty + (point.off_price - point.on_price - loss) / (point.off_price + loss)
    duty = jnp.where(trial <= 0, 0, jnp.where(trial >= 1, 1, point.duty))
    return point._replace(duty=jnp.where(between, duty, point.duty))


def point_behind(task: Task, problem: Problem, allocation: Allocation) -> Point:
    """``locate`` for a result. Where polishing failed, it still has the traces of a barrier."""
    point = locate(task, problem, allocation)
    if not (task.objective.finds_multipliers and task.protocol.full_duplex):
        return point
    return locate(task, problem, allocation._replace(duty=round_duties(task, problem, point).duty))


def active_set(task: Task, problem: Problem, point: Point) -> Active:
    """Read the active set off a point: of a multiplier and its slack, the smaller is zero."""
    present, between = support(problem, point)
    users = terms(task, problem, point, present, between)
    off, on, surplus = map(total, user_sums(point, users))
    held = users.rate > 0
    if problem.demand is not None:
        premium = point.weight - problem.weight
        rate_slack = users.rate - point.target * problem.demand
        held &= (problem.demand > 0) & (
            (premium * users.rate > rate_slack * point.weight) | (problem.weight == 0)
        )
    time = off + problem.pulse
    charging = (
        jnp.minimum(point.on_price / point.off_price, SURELY_CHARGING) <= 1 - on * problem.peak
    )
    spent = (time - 1) * time * point.off_price < net_surplus(problem, point, surplus)
    if task.objective.scale_free:
        # With energy to spare, the power in a lone bottleneck's slot is arbitrary. It stays put.
        lone = users.surplus > LONE_SHARE * surplus
        between &= ~(charging & ~spent & (problem.inr == 0) & lone)
    if task.objective.pins_rates:
        # With every rate and power fixed, only one of these two limits can bind.
        freedom = between.sum(0) + ((users.rate > 0) & ~held).sum(0)
        freedom += int(task.objective.scale_free)
        torn, slack = (freedom <= 1) & spent & ~charging, 1 - on * problem.peak >= time - 1
        charging, spent = charging | (torn & slack), spent & (slack | ~torn)
    return Active(present, between, held, charging, spent)


def _user_equations(
    task: Task, problem: Problem, active: Active, values: Unknowns
) -> tuple[list[Array], list[Array]]:
    """Each user's residuals, and what it adds to the shared sums."""
    point, objective = point_of(task, problem, values), task.objective
    users = terms(task, problem, point, active.present, active.between)
    price = slot_price(point.off_price, point.on_price, point.duty)
    unit, added = jax.lax.stop_gradient(1 / point.off_price), user_sums(point, users)
    time_balance = (point.weight * users.time_worth - price) * unit
    residuals = [jnp.where(active.present, time_balance, pinned(point.level))]
    sums = [added.off, added.surplus]
    if task.protocol.full_duplex:
        power_balance = (point.off_price - point.on_price - point.weight * users.power_loss) * unit
        residuals.append(jnp.where(active.between, power_balance, pinned(point.duty)))
        sums.append(added.on)
    if objective.finds_multipliers:
        rate, weight, multiplier, demand = jax.tree.map(
            lambda x: jnp.where(active.held, x, 1),
            (users.rate, problem.weight, point.weight, problem.demand),
        )
        asked = objective.asked(weight, multiplier, demand)
        met = jnp.log(ratio(rate, asked * point.target))
        residuals.append(jnp.where(active.held, met, point.weight - problem.weight))
        if objective.scale_free:
            sums.append(jnp.where(active.held, point.weight * asked, 0))
    return residuals, sums


def _shared_equations(
    task: Task, problem: Problem, active: Active, values: Unknowns, sums: list[Array]
) -> list[Array]:
    point, (off, surplus, *others) = point_of(task, problem, values), sums
    time, unit = off + problem.pulse, jax.lax.stop_gradient(1 / point.off_price)
    residuals = [jnp.where(active.spent, time - 1, net_surplus(problem, point, surplus) * unit)]
    if task.protocol.full_duplex:
        shortfall = others[0] * problem.peak - 1
        residuals.append(jnp.where(active.charging, point.on_price * unit, shortfall))
    if task.objective.scale_free:
        residuals.append(pinned(jnp.log(others[-1])))
    elif task.objective.finds_multipliers:
        residuals.append(point.target - time)
    return residuals


def residuals(task: Task, problem: Problem, active: Active, values: Unknowns) -> Unknowns:
    """All conditions; zero at a local optimum."""
    own, added = _user_equations(task, problem, active, values)
    return own, _shared_equations(task, problem, active, values, [x.sum(0) for x in added])


def newton_system(
    task: Task, problem: Problem, active: Active, at: Unknowns
) -> tuple[Unknowns, Linear]:
    """``residuals``, and the linear map that inverts their Jacobian."""
    point, names = point_of(task, problem, at), unknown_names(task)[0]
    # Two kinds of user have a singular block, because the shared equations fix an unknown of
    # theirs: the duty of one whose rate is linear in its power, and the weight of one held at the
    # most it can send while time at peak is free. Regularised, they are eliminated like the rest,
    # at an error of √eps.
    slight, regularisation = float(jnp.finfo(point.level.dtype).eps) ** 0.5, {}
    if "duty" in names:
        regularisation[names.index("duty")] = jnp.where(active.between, slight, 0.0)
        if task.objective.pins_rates:
            capped = active.held & active.charging & (point.duty == 1)
            least = slight / (point.weight + point.off_price)
            regularisation[names.index("weight")] = jnp.where(capped, least, 0)

    # Identical users at a tie can trade power freely. They move together.
    free = active.between & ~(active.held & task.objective.finds_multipliers)
    size = jnp.where(free, problem.gain, -1)
    twins = twins_of(problem, size == size.max(0)) & (size > 0)
    count = twins.sum(0, dtype=size.dtype)
    twin_share = twins.astype(size.dtype) / jnp.maximum(count, 1)

    def tie(step: list[Array]) -> list[Array]:
        return [
            jnp.where(twins, (x * twin_share).sum(0), x) if name == "duty" else x
            for name, x in zip(names, step, strict=True)
        ]

    return linearise(
        lambda values: _user_equations(task, problem, active, values),
        lambda shared, sums: _shared_equations(task, problem, active, (at[0], shared), sums),
        at,
        regularisation,
        tie,
    )
