"""The optimality conditions of the original problem on an active set, and Newton's system.

Each user has up to three unknowns, tied to the others only through three sums, so the system is
solved in O(K). Polishing an allocation and differentiating it both use it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics import ratio
from .allocation import Allocation
from .linear import adjugate, dot, solve_small
from .problem import Problem, Task
from .user import exp_terms, level, priced_out_ratio, slot_price


class Point(NamedTuple):
    """The unknowns. The weighted sum fixes ``weight`` and has no use for ``target``.

    Attributes:
        level: ln(1 + SINR); in a split slot, of the on part.
        duty: the slot's mean power as a share of the peak.
        weight: the multiplier of the user's rate.
        off_price: λ.
        on_price: ν.
        target: the factor between what the goal asks of a user and its rate per unit of energy.
    """

    level: Array
    duty: Array
    weight: Array
    off_price: Array
    on_price: Array
    target: Array


class Active(NamedTuple):
    """Which conditions hold with equality.

    Attributes:
        present: the user is not priced out.
        between: its power is strictly between 0 and the peak.
        held: the goal fixes its rate.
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
        by_jam: likewise in ``Problem.jam``.
        by_peak: likewise in ``Problem.peak``.
    """

    time: Array
    rate: Array
    surplus: Array
    time_worth: Array
    power_loss: Array
    by_gain: Array
    by_jam: Array
    by_peak: Array


def _inverse(x: Array) -> Array:
    return ratio(jnp.ones_like(x), x)


def terms(task: Task, problem: Problem, point: Point, present: Array, between: Array) -> Terms:
    """Evaluate each user at ``point``."""
    y, duty = jnp.where(present, point.level, 1), point.duty
    t, rest, cost = exp_terms(y)
    if task.protocol == "hd":  # The same as below at zero duty, which XLA would not simplify.
        reach, zero = jnp.where(present, problem.gain * t, 0), jnp.zeros_like(t)
        time, by_gain = ratio(reach, rest), jnp.where(present, t, 0)
        return Terms(time, time * y, point.weight * reach, cost, zero, by_gain, zero, zero)
    divided = between if task.protocol == "split" else False
    clear = _inverse(1 + problem.jam * jnp.where(divided, 1, duty))
    reach = jnp.where(present, problem.gain * clear * t, 0)
    leak, jammed = reach * problem.peak, problem.jam * clear
    worth, loss, slope = cost - leak * duty, leak + rest * jammed, rest + leak * duty
    extra: Array | float = 0.0
    if task.protocol == "split":
        # The off part of a divided slot is filled to the same water level as the on part.
        lift = jnp.log1p(problem.jam)
        off = jnp.where(divided, 1 - duty, 0)
        loss = jnp.where(divided, leak + lift - t * jammed, loss)
        worth, slope, extra = (
            worth + off * (lift - t * jammed),
            slope + off * t * jammed,
            off * lift,
        )
    time = ratio(reach, slope)
    by_gain = jnp.where(present, t * clear * (1 - problem.peak * duty * time), 0)
    by_jam, by_peak = -time * duty * rest * clear, -time * duty * reach
    return Terms(
        time, time * (y + extra), point.weight * reach, worth, loss, by_gain, by_jam, by_peak
    )


def user_sums(point: Point, users: Terms) -> list[Array]:
    """What each user adds to the silent time, the time at peak power and the surplus."""
    return [users.time * (1 - point.duty), users.time * point.duty, users.surplus]


def net_surplus(problem: Problem, point: Point, surplus: Array) -> Array:
    """The users' surplus less the cost of a unit of energy."""
    return surplus - (point.off_price - point.on_price) * problem.pulse


def locate(task: Task, problem: Problem, allocation: Allocation) -> Point:
    """The ``Point`` at an allocation's prices and powers."""
    duty, weight = allocation.duty, allocation.weight
    heard = jnp.where(duty > 0, 1, duty) if task.protocol == "split" else duty
    price = slot_price(allocation.off_price, allocation.on_price, heard)
    leak = problem.gain * problem.peak * heard / (1 + problem.jam * heard)
    y = level(price / jnp.where(weight > 0, weight, 1), leak)[0]
    if task.goal != "wsr":
        # A weight of 0, on a user that sends for free, says nothing of its level; its rate does.
        y = jnp.where(
            (duty == 1) & (allocation.time > 0),
            allocation.rate / jnp.where(allocation.time > 0, allocation.time, 1),
            y,
        )
    point = Point(
        y,
        duty,
        weight,
        allocation.off_price,
        allocation.on_price,
        jnp.ones_like(price[0] if price.ndim > 1 else price),
    )
    if task.goal == "wsr":
        return point
    energy = allocation.charge + (allocation.time * duty).sum(0) * problem.peak
    target = allocation.value if task.goal == "max-min" else 1
    return point._replace(target=target / jnp.where(energy > 0, energy, 1))


def active_set(task: Task, problem: Problem, point: Point) -> Active:
    """Read the active set off a point: of a multiplier and its slack, the smaller is zero."""
    present = point.level < priced_out_ratio(point.level)
    between = present & (point.duty > 0) & (point.duty < 1) & (problem.gain > 0)
    between &= task.protocol != "hd"
    users = terms(task, problem, point, present, between)
    off, on, surplus = (x.sum(0) for x in user_sums(point, users))
    held = users.rate > 0
    if problem.demand is not None:
        premium, spare = point.weight - problem.weight, users.rate - point.target * problem.demand
        held &= (problem.demand > 0) & (
            (premium * users.rate > spare * point.weight) | (problem.weight == 0)
        )
    time = off + problem.pulse
    charging = (point.on_price <= point.off_price * (1 - on * problem.peak)) | (problem.peak == 0)
    charging |= task.protocol == "hd"
    spent = (time - 1) * time * point.off_price < net_surplus(problem, point, surplus)
    if task.goal == "max-min":
        # With energy to spare, the power in a lone bottleneck's slot is arbitrary. It stays put.
        between &= ~(charging & ~spent & (problem.jam == 0) & (users.surplus > 0.999 * surplus))
    if task.goal in ("max-min", "min-rates"):
        # With every rate and power fixed, only one of these two limits can bind.
        freedom = between.sum(0) + ((users.rate > 0) & ~held).sum(0) - (task.goal == "min-rates")
        torn, slack = (freedom <= 0) & spent & ~charging, 1 - on * problem.peak >= time - 1
        charging, spent = charging | (torn & slack), spent & (slack | ~torn)
    return Active(present, between, held, charging, spent)


Unknowns = tuple[list[Array], list[Array]]
"""One list over users' unknowns or equations, and one over those they share."""


def unknowns(task: Task, point: Point) -> Unknowns:
    """The fields of ``point`` that this goal solves for."""
    count = 2 if task.goal == "wsr" else 3
    return list(point[:count]), list(point[3 : 3 + count])


def with_unknowns(task: Task, problem: Problem, point: Point, values: Unknowns) -> Point:
    """The inverse of ``unknowns``."""
    own, shared = values
    if task.goal == "wsr":
        return Point(own[0], own[1], problem.weight, shared[0], shared[1], point.target)
    return Point(*own, *shared)


def _user_equations(
    task: Task, problem: Problem, active: Active, point: Point
) -> tuple[list[Array], list[Array]]:
    """Each user's residuals, and what it adds to the shared sums."""
    users = terms(task, problem, point, active.present, active.between)
    price = slot_price(point.off_price, point.on_price, point.duty)
    spread = point.off_price - point.on_price
    # A variable that is fixed has a residual of zero whose derivative pins it.
    level, duty = (x - jax.lax.stop_gradient(x) for x in point[:2])
    unit = jax.lax.stop_gradient(1 / point.off_price)
    residuals = [
        jnp.where(active.present, (point.weight * users.time_worth - price) * unit, level),
        jnp.where(active.between, (spread - point.weight * users.power_loss) * unit, duty),
    ]
    sums = user_sums(point, users)
    if task.goal == "wsr":
        return residuals, sums
    held, weight = active.held, jnp.where(active.held, problem.weight, 1)
    if task.goal == "max-min":
        asked = _inverse(weight)
        sums.append(jnp.where(held, point.weight * asked, 0))
    elif task.goal == "proportional-fair":
        asked = ratio(weight, jnp.where(held, point.weight, 1))
    else:
        assert problem.demand is not None
        asked = jnp.where(held, problem.demand, 1)
    met = jnp.log(ratio(jnp.where(held, users.rate, 1), asked * point.target))
    return [*residuals, jnp.where(held, met, point.weight - problem.weight)], sums


def _shared_equations(
    task: Task, problem: Problem, active: Active, point: Point, sums: list[Array]
) -> list[Array]:
    off, on, surplus = sums[:3]
    time, unit = off + problem.pulse, jax.lax.stop_gradient(1 / point.off_price)
    residuals = [
        jnp.where(active.spent, time - 1, net_surplus(problem, point, surplus) * unit),
        jnp.where(active.charging, point.on_price * unit, on * problem.peak - 1),
    ]
    if task.goal == "max-min":
        # The scale of the prices is free; keep it.
        return [*residuals, jnp.log(sums[3]) - jax.lax.stop_gradient(jnp.log(sums[3]))]
    return residuals if task.goal == "wsr" else [*residuals, point.target - time]


def residuals(task: Task, problem: Problem, active: Active, point: Point) -> Unknowns:
    """All conditions; zero at a local optimum."""
    own, added = _user_equations(task, problem, active, point)
    return own, _shared_equations(task, problem, active, point, [x.sum(0) for x in added])


def _partials(function: Callable[[list[Array]], object], at: list[Array]) -> list:
    """The derivative of an elementwise function in each argument."""

    def along(i: int) -> object:
        return jax.jvp(
            lambda x: function([*at[:i], x, *at[i + 1 :]]), (at[i],), (jnp.ones_like(at[i]),)
        )[1]

    return [along(i) for i in range(len(at))]


def twins_of(problem: Problem, chosen: Array) -> Array:
    """The users that are interchangeable with the one that ``chosen`` marks."""
    same = jnp.ones_like(chosen)
    for field in (problem.gain, problem.weight, problem.demand):
        if field is not None:
            same &= field == jnp.where(chosen, field, -1).max(0)
    return same


def newton_solver(
    task: Task, problem: Problem, active: Active, point: Point
) -> Callable[[Unknowns], Unknowns]:
    """The linear map that inverts the Jacobian of ``residuals`` at ``point``."""
    own, shared = unknowns(task, point)
    count = len(own)

    def per_user(values: list[Array]) -> tuple[list[Array], list[Array]]:
        at = with_unknowns(task, problem, point, (values[:count], values[count:]))
        return _user_equations(task, problem, active, at)

    def joint(values: list[Array]) -> list[Array]:
        at = with_unknowns(task, problem, point, (own, values[:count]))
        return _shared_equations(task, problem, active, at, values[count:])

    local = _partials(per_user, own + shared)
    sums = [x.sum(0) for x in per_user(own + shared)[1]]
    outer = _partials(joint, shared + sums)

    # Two kinds of user have a singular block, because the shared equations fix an unknown of
    # theirs: the duty of one whose rate is linear in its power, and the weight of one held at the
    # most it can send while time at peak is free. A slight softening lets them be eliminated like
    # the rest, at an error of √eps.
    block = [[local[j][0][i] for j in range(count)] for i in range(count)]
    slight = float(jnp.finfo(point.duty.dtype).eps) ** 0.5
    softenings = {1: jnp.where(active.between, slight, 0.0)}
    if task.goal in ("max-min", "min-rates"):
        capped = active.held & active.charging & (point.duty == 1)
        softenings[2] = jnp.where(capped, slight / (point.weight + point.off_price), 0)
    for i, softening in softenings.items():
        row = [column[i] for column in adjugate(block)]
        pivot = dot(block[i], row) / jnp.where(row[i] == 0, 1, row[i])
        block[i][i] += jnp.where(pivot < 0, -1, 1) * jnp.maximum(softening - jnp.abs(pivot), 0)
    cofactors = adjugate(block)
    determinant = dot(block[0], [row[0] for row in cofactors])
    determinant = jnp.where(determinant == 0, jnp.inf, determinant)
    inverse = [[entry / determinant for entry in row] for row in cofactors]

    # Identical users at a tie can trade power freely. They move together.
    size = jnp.where(active.between & ~(active.held & (task.goal != "wsr")), problem.gain, -1)
    twins = twins_of(problem, size == size.max(0)) & (size > 0)
    twin_share = twins / jnp.maximum(twins.sum(0), 1).astype(size.dtype)

    def effect(step: list[Array]) -> list[Array]:
        """How the users' steps move the shared equations."""
        moved = [dot([local[j][1][m] for j in range(count)], step).sum(0) for m in range(len(sums))]
        return [dot([column[i] for column in outer[count:]], moved) for i in range(count)]

    follow = [[dot(row, local[count + j][0]) for row in inverse] for j in range(count)]
    columns = [
        [x - y for x, y in zip(outer[j], effect(follow[j]), strict=True)] for j in range(count)
    ]
    reduced = list(zip(*columns, strict=True))

    def solve(right: Unknowns) -> Unknowns:
        step = [dot(row, right[0]) for row in inverse]
        step[1] = jnp.where(twins, (step[1] * twin_share).sum(0), step[1])
        rest = [x - y for x, y in zip(right[1], effect(step), strict=True)]
        prices = solve_small(reduced, rest, pivot=True)
        return [step[i] - dot([f[i] for f in follow], prices) for i in range(count)], prices

    return solve
