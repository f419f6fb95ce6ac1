"""The weighted sum under half duplex, where one beam nearly always suffices.

Without stores and caps, the price λ of time fixes each user's μ, and with them the best beam and
its worth ν. As in the paper's model, λ is the lower of the two roots of ``time_price``. Where the
top eigenvalue is repeated there is no such root, and the draw is left to the interior-point method.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._optim.branch_and_bound import Result
from ..._optim.hermitian import of_unit_norm, summed
from ..._optim.loops import Stop, select
from ..._optim.roots import Root, Trial, find_root
from ..._optim.spectrum import top, unfolded
from ..._physics.curves import Line
from ..._physics.level import exp_terms, least_price
from ..._runtime.kernels import stored
from ..devices import pricing, relaxation
from ..devices.allocation import evaluated
from ..devices.columns import Columns, Prices, break_even, budget
from ..devices.problem import Problem, Task, least_rate, per_slot, slopes, with_curve
from ..time_price import short_of_zero, steps_to_roots
from .array import Antennas

MAX_STEPS = 14
"""Draws take about 5. One that takes more than this is circling a repeated eigenvalue."""
LEAST_STEP_EXPONENT = 0.65
"""A relative step of eps to this power is not taken."""
BEAM_ACCURACY = 1e-4
"""Times the square of the last step: the error in a beam that the next step will not feel."""
GAP_SHARE = 1 / 2
"""Of ``tol``. A draw with a wider gap is solved again."""


class _State(NamedTuple):
    """What is known at the last price.

    Attributes:
        accuracy: of the next beam.
        projector, worth: the ``top`` of the users' worth.
        gain, energy_price, time: each user's slope under the beam, its μ, and its time.
        fills: the root ahead is the one that fills the block.
    """

    price: Array
    accuracy: Array
    projector: Array
    worth: Array
    gain: Array
    energy_price: Array
    time: Array
    fills: Array


def _search(problem: Problem, array: Antennas) -> Root:
    weight, slope = (jnp.where(problem.live, x, 0) for x in (problem.weight, slopes(problem)))
    pulse, small = 1 / problem.peak, float(jnp.finfo(weight.dtype).eps) ** LEAST_STEP_EXPONENT
    real, imaginary = array.directions.swapaxes(1, 2)
    outer = real[:, :, None] * (real - imaginary)[:, None]
    outer = stored(outer + imaginary[:, :, None] * (real + imaginary)[:, None])

    def attempt(price: Array, last: _State) -> Trial:
        users = stored(break_even(problem.devices, weight, 1.0, price))
        matrix = stored(summed(outer * stored(users.price * slope)[:, None, None]))
        bound, projector = top(matrix[:, :, None], last.accuracy)
        shares = stored(summed((outer * projector[:, :, 0]).swapaxes(0, 1)))
        # In a null of the beam the sum cancels, and can round below 0.
        gain = stored(slope * jnp.maximum(summed(shares.swapaxes(0, 1)), 0))
        # The beam turns as the price moves, and the last step tells by how much.
        turn = (users.time * (last.gain - gain)).sum(0) / (price - last.price)
        fall = (users.fall * gain).sum(0) + jnp.where((price != last.price) & (turn > 0), turn, 0)
        time = users.time * gain
        fill, pay = steps_to_roots(price, pulse, (users.price * gain).sum(0), time.sum(0), fall)
        fills = (pulse < 1) & (fill < pay)
        step, fills = stored((short_of_zero(jnp.where(fills, fill, pay)), fills))
        done = ~(jnp.abs(step) > small) & (last.accuracy < small)
        accuracy = BEAM_ACCURACY * jnp.minimum(step * step, 1)
        found = _State(price, accuracy, projector, bound[0], gain, users.price, time, fills)
        side = jnp.where(step * step > last.accuracy, step, 0)  # A rough beam can mislead.
        return Trial(jnp.maximum(price * (1 + step), least_price(price)), side, done, found)

    # As if all users were one, and the beam matched to it.
    total = jnp.maximum(slope.sum(0), least_rate(slope.dtype))
    price = (slope * weight).sum(0) / total * exp_terms(jnp.log1p(total))[2]
    zero, blank = jnp.zeros_like(price), jnp.zeros_like(outer[0, :, :, None])
    first = _State(price, zero + BEAM_ACCURACY, blank, zero, slope, slope, slope, zero > 0)
    return find_root(
        attempt, jnp.maximum(price, least_price(price)), first, MAX_STEPS, ~problem.live.any(0)
    )


def solve(task: Task, problem: Problem) -> dict[str, Any]:
    """The result with one beam. It is ``rough`` if the price did not settle."""
    array, peak = problem.array, problem.peak
    assert isinstance(array, Antennas)
    (price, found, progress) = _search(problem, array)
    weight = jnp.where(problem.live, problem.weight, 0)
    energy_price = found.energy_price
    rough = (progress.stop != Stop.CONVERGED.value) & problem.live.any(0)
    prices = Prices(price, jnp.maximum(found.worth - price / peak, 0), energy_price, weight)
    charging, nothing = 1 / peak[None], jnp.zeros_like(found.time)
    time = jnp.stack([per_slot(found.time), jnp.concatenate([charging, nothing])])
    power, beams = jnp.concatenate([peak[None], nothing]), of_unit_norm(unfolded(found.projector))
    settled = prices._replace(power=jnp.where(found.fills, prices.power, 0))
    best = evaluated(task, problem, time, power, settled, stored(beams))

    slope = slopes(problem)
    at_best = with_curve(problem, Line(slope * (found.worth / (energy_price * slope).sum(0))))
    prices, always = prices._replace(energy=pricing.with_margin(energy_price)), rough | True
    columns = Columns(peak[None, None], ~always[None, None], always[None, None])
    excess = pricing.excess_of_first_slot(
        at_best, prices, columns, (0 * peak, peak), 0 * peak, always
    )
    bound = jnp.where(problem.live.any(0), budget(problem, prices) + 2 * excess.proven[0], 0)
    nodes = jnp.ones_like(bound, jnp.int32)
    return {"result": Result(best._replace(rough=rough), bound, nodes)}


def is_left(_: None, problem: Problem, result: Result) -> Array:
    """1 for a draw that one beam did not solve."""
    closed = result.bound <= result.incumbent.value * (1 + GAP_SHARE * problem.tol)
    return (problem.live.any(0) & (result.incumbent.rough | ~closed)).astype(problem.tol.dtype)


def solve_the_rest(task: Task, problem: Problem, result: Result) -> dict[str, Any]:
    """With any number of beams."""
    left = is_left(None, problem, result) > 0
    problem = problem._replace(live=problem.live & left)
    found = relaxation.solve_convex(task, problem, **relaxation.relax_root(task, problem))
    return {"result": select(left, found["result"], result)}
