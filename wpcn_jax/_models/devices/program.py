"""The convex program over a fixed set of columns, as the interior-point method sees it.

    maximise    the objective of the rates R_k = Σ t·ln(1 + q/n), over user k's columns
    subject to  Σ t ≤ 1 (λ),   Σ t·p ≤ 1 (ρ),   Σ t·(q + c) ≤ B + Σ t·F(p) for each user (μ)

Each column has the time t, the radiated power p and its user's power q. Prices are stacked as λ, ρ,
μ and, if they are unknown, the premiums of the rates' multipliers w over their floor. With antennas
the columns sell their energy to the beams, and its price ν in each slot comes last.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._optim.loops import row_numbers
from ..._optim.semidefinite import Cone
from ..._physics.curves import Smooth, lower_enclosure, magnifies_rounding, upper_enclosure
from ..._physics.device_rates import no_cap
from ..._runtime.kernels import stored
from .columns import ENDS, Columns, Prices, owed, rate_floor
from .problem import Problem, Task, listeners, per_slot


class Iterate(NamedTuple):
    """Complementary pairs of variables, and the columns' powers; or a step in them.

    Attributes:
        prices: stacked.
        slack: what is left of the resource that each is the price of.
        amounts: ``(3, columns, K+1)`` each column's time t, its user's power q, and cap − q.
        reduced_costs: what a unit of each amount loses at these prices.
        cone: the beams', if there are any.
    """

    prices: Array
    slack: Array
    amounts: Array
    reduced_costs: Array
    power: Array
    cone: Cone | None = None


class Usage(NamedTuple):
    """What a unit of each column's time does.

    ``harvest`` is ``(columns, K+1, K)``, and ``worth`` is that at its prices.
    """

    harvest: Array
    noise: Array
    rate: Array
    drain: Array
    worth: Array
    loss: Array


class Program(NamedTuple):
    """What is fixed during a solve.

    Attributes:
        low, high: the ends of each slot's powers.
        free: the stacked prices that are unknowns.
        present: the ``amounts`` that are.
        harvest: at the columns' first powers.
    """

    task: Task
    problem: Problem
    columns: Columns
    low: Array
    high: Array
    free: Array
    present: Array
    harvest: Array

    @property
    def updates(self) -> bool:
        """Whether powers move during the solve."""
        return len(self.columns.power) > ENDS and isinstance(self.problem.devices.curve, Smooth)

    @property
    def beamed(self) -> int:
        """How many slots have beams."""
        return 0 if self.problem.array is None else len(self.problem.array.slots)

    def beam_prices(self, stacked: Array) -> Array:
        """The entries of a stacked array for ν."""
        return stacked[len(stacked) - self.beamed :]

    def named(self, stacked: Array) -> Prices:
        """The entries of a stacked array. A missing row of rates is 0."""
        users = len(self.problem.live)
        energy, rate = stacked[2 : 2 + users], stacked[2 + users : len(stacked) - self.beamed]
        return Prices(stacked[0], stacked[1], energy, rate if len(rate) else jnp.zeros_like(energy))

    def prices(self, stacked: Array) -> Prices:
        """With the whole of each rate's multiplier."""
        prices = self.named(jnp.where(self.free, stacked, 0))
        return prices._replace(weight=rate_floor(self.task, self.problem) + prices.weight)

    def stack(
        self, time: Array, power: Array, energy: Array, rate: Array, beams: Array | None = None
    ) -> Array:
        """The inverse of ``named``, along the last axis before the draws."""
        more = [rate] if self.task.objective.finds_multipliers else []
        if self.beamed:
            blank = jnp.zeros_like(time, shape=(*time.shape[:-1], self.beamed, time.shape[-1]))
            more.append(blank if beams is None else beams)
        return jnp.concatenate([time[..., None, :], power[..., None, :], energy, *more], -2)

    def of_beams(self, energy: Array, beams: Array) -> Array:
        """``stack`` with entries for μ and ν alone."""
        zero = jnp.zeros_like(energy)
        return self.stack(zero[0], zero[0], energy, zero, beams)

    def of_users(self, energy: Array, rate: Array) -> Array:
        """``stack`` with nothing for the access point."""
        zero = jnp.zeros_like(energy[0])
        return self.stack(zero, zero, energy, rate)

    def own(self, values: Array) -> Array:
        """``(..., K+1, K)`` each slot's value at its own user."""
        users = len(self.problem.live)
        mine = row_numbers(users + 1)[:, None] == row_numbers(users) + 1
        return jnp.where(mine, values[..., None, :], 0)

    def heard(self, values: Array) -> Array:
        """``(..., K+1, K)`` with 0 where a user does not hear the slot."""
        return stored(jnp.where(listeners(self.task, self.problem), values, 0))

    def usage(self, stacked: Array, power: Array, sent: Array) -> Usage:
        """At these powers of the access point and of the users."""
        prices, harvest, devices = self.prices(stacked), self.harvest, self.problem.devices
        if self.updates:
            moved = self.heard(devices.curve.at(power[ENDS:, :, None]))
            harvest = stored(jnp.concatenate([harvest[:ENDS], moved]))
        noise = 1 + self.problem.inr * power
        rate = stored(jnp.log1p(sent / noise))
        drain = jnp.where(self.columns.sends, sent + per_slot(devices.circuit), 0)
        profit = per_slot(prices.weight) * rate - per_slot(prices.energy) * drain
        if self.beamed:
            sold = jnp.pad(self.beam_prices(stacked), [(0, len(self.low) - self.beamed), (0, 0)])
            harvest, worth = jnp.zeros_like(harvest), sold * power
        else:
            worth = priced(harvest, prices.energy)
        loss = prices.time + prices.power * power - worth - profit
        return Usage(harvest, noise, rate, drain, worth, stored(loss))

    def gain_by_mixing(self, at: Iterate, usage: Usage, dual: Array) -> Array:
        """At the iterate's prices, over one power in each slot. A table's part is left out.

        So are columns on their way out: under strong SI their little time would seem to cost much.
        """
        (time, sent, _), prices = at.amounts, self.prices(at.prices)
        time = stored(jnp.where(time * (1 + at.power) ** 2 > at.reduced_costs[0] / dual, time, 0))
        sending = jnp.where(self.columns.sends, time, 0)
        totals = time, time * at.power, sending, sending * sent, sending * usage.rate
        whole, radiated, active, spent, rate = stored([x.sum(0) for x in totals])
        power = stored(jnp.where(whole > 0, radiated / whole, 0))
        sinr = jnp.where(active > 0, spent / (active * (1 + self.problem.inr * power)), 0)
        gain = per_slot(prices.weight) * (rate - active * jnp.log1p(sinr))
        if self.updates:
            harvest = self.heard(self.problem.devices.curve.at(power[:, None]))
            gain += (time * usage.worth).sum(0) - whole * (harvest * prices.energy).sum(1)
        return stored(gain).sum(0)

    def rows(self, power: Array, harvest: Array, drain: Array, rate: Array) -> Array:
        """``(columns, K+1, prices)`` how much of each resource a unit of a column's time takes."""
        energy, sold = self.own(drain) - harvest, None
        if self.beamed:
            mine = row_numbers(len(self.low))[:, None] == row_numbers(self.beamed)
            sold = jnp.where(mine, -power[..., None, :], 0)
        return stored(self.stack(jnp.ones_like(power), power, energy, -self.own(rate), sold))


def _harvest(problem: Problem, power: Array, interval: tuple[Array, Array]) -> Array:
    """A slot with one power is solved for its time, and so gets only what it can count on."""
    curve, (low, high) = problem.devices.curve, interval
    if not magnifies_rounding(curve):
        return curve.at(power)
    return jnp.where(
        (low == high)[:, None], lower_enclosure(curve, power), upper_enclosure(curve, power)
    )


def pose(task: Task, problem: Problem, columns: Columns, interval: tuple[Array, Array]) -> Program:
    """The program of mixing ``columns``, whose powers stay in each slot's ``interval``."""
    always, radiates = jnp.ones_like(problem.live[0]), columns.enabled & columns.sends
    capped = radiates & (per_slot(problem.devices.cap) < no_cap(columns.power.dtype))
    present = stored(jnp.stack([columns.enabled, radiates, capped]))
    program = Program(task, problem, columns, *interval, always, present, columns.power)
    harvest = [program.heard(_harvest(problem, x[:, None], interval)) for x in columns.power]
    sells = (
        (columns.enabled & (columns.power > 0)).any(0)[: program.beamed] if program.beamed else None
    )
    free = program.stack(always, always, problem.live, owed(task, problem), sells)
    return program._replace(free=stored(free), harvest=stored(jnp.stack(harvest)))


# Both go column by column, so that no sum is large enough for XLA to hand it to a library.
def priced(rows: Array, prices: Array) -> Array:
    """Per column, its row times ``prices``."""
    return jnp.stack([(column * prices).sum(1) for column in rows])


def total(rows: Array, amounts: Array) -> Array:
    """The sum of the columns' rows, times their ``amounts``."""
    first, *others = (x * y[:, None] for x, y in zip(rows, amounts, strict=True))
    return stored(stored(sum(others, first)).sum(0))
