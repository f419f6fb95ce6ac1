"""Feasible allocations, and their worth under the rate model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._optim.certificate import EXACTNESS_SHARE, is_as_good
from ..._optim.loops import row_numbers, select
from ..._physics.curves import Evaluation, Polyline, lower_enclosure, nominal
from ..._physics.device_rates import harvest, send, send_split
from ..._runtime.kernels import stored
from .columns import Mixture, Prices, owed
from .interior import Relaxed
from .problem import Problem, Task, aimed, per_slot


class Point(NamedTuple):
    """The variables of the Lagrangian. Each that is not free is exactly at its bound.

    Attributes:
        time: ``(2, K+1)`` each slot's two parts. Where slots are split, they are off and on.
            Otherwise they have one power, and the user is silent in the second.
        power: of the second part.
        beams: with antennas.
    """

    time: Array
    power: Array
    prices: Prices
    beams: Array | None = None


class Allocation(NamedTuple):
    """A feasible allocation.

    Attributes:
        time, power, beams: as in ``Point``.
        rate: each user's, from the model.
        value: the objective's score; negative if demands are missed.
        point: the same with its prices, and without any trace of the method that it had to keep.
        rough: it is near an optimum at best, as that of a narrowed or merged problem is.
    """

    time: Array
    power: Array
    rate: Array
    value: Array
    point: Point
    rough: Array
    beams: Array | None = None


def on_time(task: Task, time: Array) -> Array:
    """For how long each slot radiates its power."""
    return time[1] if task.splits else time[0] + time[1]


def gathered(
    task: Task, problem: Problem, time: Array, power: Array, evaluate: Evaluation = nominal
) -> Array:
    """What each user harvests."""
    radiating = slice(1 if task.one_price else None)
    on = on_time(task, time)
    return harvest(problem.devices.curve, task.causal, on[radiating], power[radiating], evaluate)


def evaluated(
    task: Task,
    problem: Problem,
    time: Array,
    power: Array,
    prices: Prices,
    beams: Array | None = None,
) -> Allocation:
    """Scale the times to the limit that has a price, or to within both, and score them."""
    if isinstance(curve := problem.devices.curve, Polyline) and not task.splits:
        power = curve.clear_of_falls(power)
    time, power = stored((jnp.where(time < jnp.inf, time, 0), power))
    used = jnp.maximum(time.sum((0, 1)), (on_time(task, time) * power).sum(0))
    used = jnp.where((prices.time + prices.power > 0) & (used > 0), used, jnp.maximum(used, 1))
    time, devices = stored(time / used), problem.devices
    held = stored(
        devices.store + gathered(task, aimed(problem, beams), time, power, lower_enclosure)
    )
    first, second, inr = time[0, 1:], time[1, 1:], problem.inr * power[1:]
    if task.splits:
        sent = send_split(devices, held, first, second, inr)
    else:
        sent = send(devices, held, first + second, 1 + inr)
    rate = stored(jnp.where(problem.live, sent.rate, 0))
    value = task.objective.score(jnp.where(problem.live, problem.weight, 0), rate, problem.demand)
    return Allocation(
        time,
        power,
        rate,
        jnp.where(jnp.isnan(value), -1, value),
        Point(time, power, prices, beams),
        jnp.zeros_like(used, bool),
        beams,
    )


def longest_column(time: Array) -> Array:
    """Marks one column of each slot."""
    column = row_numbers(len(time))[:, None]
    return column == jnp.where(time == time.max(0), column, len(time)).min(0)


def merged_power(mixture: Mixture, kept: Array, interval: tuple[Array, Array]) -> Array:
    """The one power that gives each slot the energy of its ``kept`` columns, or of its longest."""
    kept |= longest_column(mixture.time) & ~kept.any(0)
    time, power = jnp.where(kept, mixture.time, 0), mixture.columns.power
    total = time.sum(0)
    mean = (time * power).sum(0) / jnp.where(total > 0, total, 1)
    # So that a slot with one power has exactly that one.
    least, most = jnp.where(kept, power, jnp.inf).min(0), jnp.where(kept, power, 0).max(0)
    return jnp.clip(jnp.clip(mean, least, most), *interval)


def merge(
    task: Task, problem: Problem, relaxed: Relaxed, interval: tuple[Array, Array]
) -> Allocation:
    """Join the columns of each slot, without the traces of the barrier unless a rate needs them."""
    mixture = relaxed.mixture
    longest = longest_column(mixture.time) & mixture.columns.enabled
    needed = longest & ~mixture.used.any(0)

    def of_columns(kept: Array) -> Allocation:
        time = jnp.where(kept, mixture.time, 0)
        if task.splits:
            return evaluated(task, problem, time, interval[1], relaxed.settled, relaxed.beams)
        sends = mixture.columns.sends
        parts = jnp.stack([jnp.where(sends, time, 0).sum(0), jnp.where(sends, 0, time).sum(0)])
        return evaluated(
            task,
            problem,
            parts,
            merged_power(mixture, kept, interval),
            relaxed.settled,
            relaxed.beams,
        )

    needed &= per_slot(relaxed.served | owed(task, problem), False)
    tol = task.objective.spare_share(problem.tol)
    felt = mixture.time > EXACTNESS_SHARE * tol * mixture.time.max(0)
    choices = jnp.stack([needed, felt]) | mixture.used
    both = jax.lax.map(of_columns, stored(choices))
    lean, full = (jax.tree.map(lambda x, i=i: x[i], both) for i in range(2))
    full = full._replace(point=lean.point, rough=jnp.ones_like(lean.rough))
    return stored(select(is_as_good(task.objective, problem.tol, lean, full), lean, full))


def with_demands_met(
    task: Task, problem: Problem, found: Allocation, known: Allocation
) -> Allocation:
    """``found``, moved towards ``known`` until it meets the demands, as ``known`` does.

    Where the rates are concave, the share that a straight line needs is enough.
    """
    assert problem.demand is not None
    short = problem.demand - found.rate
    share = jnp.where(short > 0, short / jnp.maximum(known.rate - found.rate, short), 0).max(0)
    time = found.time + share * (known.time - found.time)
    towards = (
        share
        * on_time(task, known.time)
        / jnp.where(on_time(task, time) > 0, on_time(task, time), 1)
    )
    power = found.power + towards * (known.power - found.power)
    beams = found.beams
    if problem.array is not None and beams is not None and known.beams is not None:
        of_energy = jnp.where(power > 0, jnp.minimum(towards * known.power / power, 1), 0)
        beams = problem.array.blended(beams, known.beams, of_energy)
    blend = evaluated(task, problem, time, power, found.point.prices, beams)
    # The point of ``known`` is another goal's.
    other = select(blend.value > known.value, blend, known)
    other = other._replace(point=found.point, rough=jnp.ones_like(found.rough))
    return select(is_as_good(task.objective, problem.tol, found, other), found, other)
