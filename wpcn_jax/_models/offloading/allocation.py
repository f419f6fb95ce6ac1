"""The allocation that a point stands for, and the conditions that make it optimal.

All of it is differentiable once the active set is given.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.numerics import log1p_ratio, ratio
from ..._optim.loops import first_where, row_numbers
from . import convex, dual
from .convex import Point
from .problem import Problem, Task, Units

HELD_WITHIN = 0.75
"""A speed is at a limit if it is within eps to this power of it: well above its own error."""
OVERRUN = 6
"""In eps. Within this, the users' slots fill the block as they are."""


class Active(NamedTuple):
    """Which limits bind.

    Attributes:
        full: all the energy that may be radiated is.
        limiting: marks the user whose cap holds the charge where it is, if there is one.
        sated: the users that would spend no more energy on computing.
        early: those of them that are below their cap.
    """

    full: Array
    limiting: Array
    sated: Array
    early: Array

    @property
    def held(self) -> Array:
        """Whether a limit sets the charge, and not the price."""
        return self.full | self.limiting.any(0)


def active_set(task: Task, problem: Problem, point: Point) -> Active:
    """The limits that bind at an optimum."""
    near, speed = jnp.finfo(point.speed.dtype).eps ** HELD_WITHIN, point.speed
    full = ((speed >= 1 - near) & (problem.pulse < 1)) | convex.is_idle(problem)
    surplus = dual.replies(problem, point.price).surplus
    early = convex.stops_early(task, problem, surplus)
    at_cap = (jnp.abs(problem.top_speed - speed) <= near * speed) & (problem.top_speed < 1)
    at_cap &= (problem.local > 0) & ~early & ~full
    limiting = at_cap & (row_numbers(len(at_cap)) == first_where(at_cap))
    sated = at_cap | (convex.kept_speed(task, problem, surplus, early) < speed)
    return Active(full, limiting, sated, early & sated)


def held_speed(problem: Problem, active: Active, speed: Array) -> Array:
    """The limit that holds the speed, or else ``speed``."""
    limit = jnp.where(active.full, 1, jnp.where(active.limiting, problem.top_speed, 0).sum(0))
    return jnp.where(active.held, limit, speed)


class Spending(NamedTuple):
    """Each user's processor ``speed``, the charge that it has ``left`` to send, and its reply."""

    speed: Array
    left: Array
    reply: dual.Replies


def spending(task: Task, problem: Problem, active: Active, point: Point) -> Spending:
    """How each user divides its energy."""
    reply, speed = dual.replies(problem, point.price), point.speed
    kept = convex.kept_speed(task, problem, reply.surplus, active.early)
    spare = active.sated & (kept < speed)
    left = jnp.where(spare, (speed - kept) * (speed * (speed + kept) + kept * kept), 0)
    return Spending(jnp.where(active.sated, kept, speed), left, reply)


def lagrangian(task: Task, problem: Problem, active: Active, point: Point) -> Array:
    """The value at an optimum, in a form that is stationary in the point."""
    point = point._replace(speed=held_speed(problem, active, point.speed))
    users = spending(task, problem, active, point)
    earned = (problem.local * users.speed + users.reply.surplus * users.left).sum(0)
    return earned + point.price * (1 - problem.pulse * point.speed**3)


def residuals(task: Task, problem: Problem, active: Active, point: Point) -> list[Array]:
    """The block is full, slot 0 just pays for its time unless it is held; and whether any sends."""
    users, (price, speed) = spending(task, problem, active, point), point
    taken = (users.reply.time * users.left).sum(0)
    worth = jnp.where(active.sated, users.reply.surplus, 0).sum(0)
    worth += dual.marginal_local(problem, ~active.sated, speed)
    unpaid = ratio(worth, jnp.where(active.held, 1, price)) - problem.pulse
    unpaid = jnp.where(active.held, speed - held_speed(problem, active, speed), unpaid)
    return [problem.pulse * speed**3 + taken - 1, unpaid, taken > 0]


def fields(
    task: Task, problem: Problem, units: Units, active: Active, point: Point
) -> dict[str, Array]:
    """``tau``, ``energy``, ``power``, ``frequency`` and ``rates``, draws last.

    They are feasible at any point, and the rates are those of the model's own formulas.
    """
    point = point._replace(speed=held_speed(problem, active, point.speed))
    users, charge = spending(task, problem, active, point), point.speed**3
    time, charging = users.reply.time * users.left, problem.pulse * charge
    taken, room = time.sum(0), 1 - charging
    # Where slot 0 takes nearly all the block, what it leaves is known less well than the slots.
    fits = jnp.abs(room - taken) <= OVERRUN * jnp.finfo(room.dtype).eps
    # A compiler may evaluate ``fits`` twice and differently, so each branch is right by itself.
    counts = taken > jnp.finfo(room.dtype).tiny ** 0.5
    time = jnp.where(fits | ~counts, time, room * ratio(time, jnp.where(counts, taken, 1)))
    nats = time * log1p_ratio(problem.gain * users.left, jnp.where(time > 0, time, 1))
    frequency = units.frequency * users.speed
    powered, silent = units.energy > 0, jnp.zeros_like(time)
    return {
        "tau": jnp.concatenate([jnp.where(powered, charging, 0)[None], time]),
        "energy": jnp.concatenate([(units.energy * charge)[None], silent]),
        "power": jnp.concatenate([jnp.where(powered, units.power, 0)[None], silent]),
        "frequency": frequency,
        "rates": units.bits_per_nat * nats + ratio(frequency, units.workload.cycles_per_bit),
    }
