"""The normalised problem, free of units."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.numerics import LN2, MAX_INR, ratio
from ..._optim.loops import row_numbers
from ..._physics.curves import Line, upper_enclosure
from ..._physics.device_rates import Devices, devices_of, hearing, send
from ..._physics.fields import mask_draws
from ..._physics.network import Network
from ..._physics.objectives import Objective
from ..inputs import Inputs

IMPULSE = 16
"""Over eps, the peak ratio from which slot 0 takes less time than rounding, as an impulse does."""


class Task(NamedTuple):
    """What is fixed when the optimiser is compiled. Otherwise ``highest`` makes half duplex.

    Attributes:
        splits: a slot is off for a time and at peak for the rest, and so has no single power.
        one_price: the weighted sum under half duplex, which has a faster relaxation.
    """

    objective: Objective
    causal: bool
    splits: bool
    one_price: bool


class Transmitter(Protocol):
    """An access point that can steer its energy, as a pytree. The beams' form is its own affair.

    With fixed beams it is a linear harvester whose slope differs from slot to slot. Each slot's
    energy has a price ν of its own, at which the beams buy it.
    """

    @property
    def directions(self) -> Array:
        """With users and draws last. Users whose entries are equal get equal shares of any beam."""

    @property
    def slots(self) -> Array:
        """Has a row for each of the first slots, which alone can radiate."""

    def any_beams(self) -> Array: ...

    def aimed(self, problem: "Problem", beams: Array) -> Line:
        """``(slots, K)`` the harvesters under these beams."""

    def at_best(self, task: Task, problem: "Problem", energy_price: Array) -> Line:
        """Harvesters that are proven to be worth as much, at these prices, as under any beams."""

    def blended(self, beams: Array, other: Array, share: Array) -> Array:
        """The beams that send a ``share`` of each slot's energy as the ``other`` ones do."""

    def radiated(self, beams: Array, energy: Array) -> tuple[Array, Array]:
        """The covariances, and ``Slots.aimed``."""

    def channels(self, task: Task, problem: "Problem") -> Array:
        """The vectors of the semidefinite cone, which has a block for each of ``slots``."""

    def inverse(self, task: Task, problem: "Problem", *arguments: Any) -> Callable[[Array], Array]:
        """``conditions.inverse``, from the active set and the point."""


class Problem(NamedTuple):
    """A batch of draws, with power in units of the most that can be radiated on average.

    Attributes:
        devices: with energies in units of SNR × time.
        live: the users that count, and can send.
        weight: ω, scaled so that the largest is 1 (for proportional fairness, the sum).
        demand: minimum rates in nats, or ``None``.
        inr: interference over noise at a power of 1.
        peak: the peak ratio κ; infinite only for a harvester that saturates.
        highest: ``(K+1,)`` the power that each slot may have: κ or 0.
        tol: the relative gap to certify.
        array: the antennas, if there are several. The harvesters are then linear.
    """

    devices: Devices
    live: Array
    weight: Array
    demand: Array | None
    inr: Array
    peak: Array
    highest: Array
    tol: Array
    array: Transmitter | None = None

    def phase_one(self) -> "Problem":
        assert self.demand is not None
        asking = self.live & (self.demand > 0)
        return self._replace(live=asking, weight=jnp.where(asking, 1 / self.demand, 0), demand=None)

    def silenced(self, units: Any) -> Array:
        """The users that have a demand and can get no rate."""
        return (units.min_rates > 0) & ~self.live

    def with_demands(self, demand: Array, refused: Array) -> "Problem":
        live = self.live & ~refused
        return self._replace(live=live, demand=jnp.where(live, demand, 0))


class Units(NamedTuple):
    """The way back from a ``Problem`` to the user's terms.

    Attributes:
        fault: as in ``Solution``.
        network: as given, or harmless where there is a fault.
        min_rates: likewise, or ``None``.
        power: watts per unit of power.
        impulse: slot 0 is so short that ``peak`` stands for any higher one.
        weight: what the weights were divided by.
        alone: the nats that each user could send if it had the block to itself, at the most.
    """

    fault: Array
    network: Network
    min_rates: Array | None
    power: Array
    impulse: Array
    weight: Array
    alone: Array

    @property
    def weights(self) -> Array:
        """As given."""
        return self.network.weights


Normaliser = Callable[[Inputs, Array], tuple[Problem, Units]]
"""``normalise``, from the inputs and the faults."""


def least_rate(dtype: Any) -> float:
    """A user that cannot reach this is left out: the squares of its terms would underflow."""
    return float(jnp.finfo(dtype).tiny) ** 0.4


def per_slot(users: Array, first: float | bool = 0) -> Array:
    """A value for slot 0, followed by the users'."""
    return jnp.concatenate([jnp.full_like(users[:1], first), users])


def is_curved(task: Task, problem: Problem) -> bool:
    """Whether a power inside a slot's interval can earn more than both ends."""
    return not (task.splits or isinstance(problem.devices.curve, Line))


def listeners(task: Task, problem: Problem) -> Array:
    """``(K+1, K)`` the live users that can spend what each slot radiates."""
    return hearing(len(problem.live), task.causal) & problem.live


def slopes(problem: Problem) -> Array:
    """Of harvesters that are linear."""
    assert isinstance(problem.devices.curve, Line)
    return problem.devices.curve.slope


def with_curve(problem: Problem, curve: Line) -> Problem:
    """With these harvesters in place of any beams."""
    return problem._replace(devices=problem.devices._replace(curve=curve), array=None)


def aimed(problem: Problem, beams: Array | None) -> Problem:
    """The problem that is left once the beams are fixed."""
    if problem.array is None or beams is None:
        return problem
    return with_curve(problem, problem.array.aimed(problem, beams))


def at_best(task: Task, problem: Problem, energy_price: Array) -> Problem:
    """One without beams, in which no column earns less at these prices."""
    if problem.array is None:
        return problem
    return with_curve(problem, problem.array.at_best(task, problem, energy_price))


def normalise(task: Task, protocol: str, inputs: Inputs, fault: Array) -> tuple[Problem, Units]:
    """Strip the units from a flat batch, draws last. The derivatives are finite."""
    network, min_rates, tol = inputs
    network, min_rates = mask_draws((network, min_rates), fault == 0, axis=0)
    info, weights = jnp.finfo(network.dtype), network.weights

    # As in the paper's model, a unit that the peak cannot reach keeps κ away from 1.
    unlimited = network.p_peak == jnp.inf
    p_peak = jnp.where(unlimited, 1, network.p_peak)
    unit = jnp.where(network.p_peak <= network.p_avg, 2 * p_peak, network.p_avg)
    powered = unit > 0
    unit = jnp.where(powered, unit, jnp.where(p_peak > 0, p_peak, 1))
    devices, highest = devices_of(network, unit), float(IMPULSE / info.eps)
    linear = network.harvester is None
    endless = unlimited | (p_peak > highest * unit) & linear
    peak = ratio(jnp.where(endless, unit, p_peak), unit)
    peak, impulse = jnp.where(endless, highest if linear else jnp.inf, peak), endless & linear

    fixed, reach = jax.lax.stop_gradient((devices, jnp.where(powered, peak, 0)))
    if task.splits:
        most = upper_enclosure(fixed.curve, reach) / jnp.maximum(reach, 1)
    else:
        most = fixed.curve.most(reach)
    alone = send(fixed, fixed.store + most, jnp.ones_like(tol), 1.0).rate
    wanted = weights > 0 if min_rates is None else (weights > 0) | (min_rates > 0)
    live = wanted & (alone > least_rate(network.dtype)) & (fault == 0)
    slot, user = row_numbers(len(live) + 1), row_numbers(len(live)) + 1
    first, last = jnp.where(live, user, len(slot)).min(0), jnp.where(live, user, 0).max(0)
    heard = (slot < last) | ((slot > first) & (not task.causal))
    radiates = heard & powered
    radiates &= (row_numbers(len(heard)) == 0) | (~impulse & (protocol != "hd"))
    inr = jnp.minimum(ratio(network.si * unit, network.noise), MAX_INR)

    scale = task.objective.weight_unit(
        jax.lax.stop_gradient(jnp.where(live | ~live.any(0), weights, 0))
    )
    # If no user that can be served has weight, any weights will do to meet the demands.
    weight = jnp.where(wanted & (scale > 0), ratio(weights, jnp.where(scale > 0, scale, 1)), 1)
    problem = Problem(
        devices,
        live,
        jnp.where(wanted, weight, 0),
        None if min_rates is None else jnp.where(live, min_rates * LN2, 0),
        jnp.zeros_like(inr) if protocol == "hd" else inr,
        peak,
        jnp.where(radiates, peak, 0),
        tol,
    )
    return problem, Units(fault, network, min_rates, unit, impulse, scale, alone)
