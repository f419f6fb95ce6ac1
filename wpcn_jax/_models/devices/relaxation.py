"""One node per draw: an allocation, a bound, and what to do if they differ."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._optim.branch_and_bound import Result
from ..._optim.loops import iterate, row_numbers, select
from ..._runtime.kernels import stored
from . import branching, interior, one_price, pricing
from .allocation import Allocation, Point, evaluated, merge, merged_power, with_demands_met
from .branching import Node
from .columns import Columns, Mixture, Prices, budget, objective_terms, owed, reply
from .interior import Relaxed
from .problem import Problem, Task, aimed, at_best, is_curved, per_slot
from .program import pose

SLACK_SHARE = 1 / 32
"""The share of ``tol`` that a scan's δ may take."""
REFIT_SHARE = 1 / 4
"""Times are found again if merging loses this share of ``tol``."""
FAR_SHORT = 0.9
"""Of its demand. A user below it is likely to miss the demand at that power, whatever its time."""
UNFILLED = 0.6
"""Time left over beyond eps to this power is more than the search for the price leaves."""


class _Solved(NamedTuple):
    """A node's relaxation, with what each slot loses by merging and what the scan found."""

    found: Allocation
    bound: Array
    mixture: Mixture
    loss: Array
    excess: pricing.Excess
    slack: Array
    prices: Array | None = None


def _bound(task: Task, problem: Problem, prices: Prices, excess: Array | float = 0.0) -> Array:
    """On the score, if no column earns more than ``excess``."""
    dual = budget(problem, prices) + 2 * excess
    return objective_terms(task, problem, prices, owed(task, problem), dual)[2]


def _slack(task: Task, problem: Problem, prices: Prices) -> Array:
    """The least δ."""
    dual, rough = budget(problem, prices), _bound(task, problem, prices)
    tol = task.objective.tolerance(problem.tol, rough)
    scale = dual if problem.demand is None else jnp.where(rough > 0, rough, dual)
    return stored(jnp.maximum(SLACK_SHARE * tol * scale, jnp.finfo(tol.dtype).eps * dual))


def _profit(task: Task, problem: Problem, prices: Prices, power: Array) -> Array:
    """Of each slot at one power, per unit of time."""
    earned = pricing.harvest_worth(task, problem, prices, power)
    earned += jnp.maximum(reply(problem, prices, power).profit, 0)
    return earned - prices.time - prices.power * power


def _merging_loss(
    task: Task, problem: Problem, node: Node, mixture: Mixture, refit: Prices | None
) -> Array:
    """What each slot loses by having one power, at the relaxation's prices.

    A user with a rate to spare has no price there, though merging may make it the worst off. The
    prices of the ``refit`` then tell which columns are missed.
    """
    power = stored(merged_power(mixture, mixture.used, (node.low, node.high)))
    time = jnp.where(mixture.used, mixture.time, 0)
    loss = stored(-time.sum(0) * _profit(task, problem, mixture.prices, power))
    if refit is None:
        return loss
    missed = jnp.stack([_profit(task, problem, refit, x) for x in mixture.columns.power])
    felt = loss.sum(0) > REFIT_SHARE * problem.tol * budget(problem, mixture.prices)
    return jnp.where(felt, loss, (time * jnp.maximum(missed, 0)).sum(0))


def _at_one_power(
    problem: Problem, node: Node, relaxed: Relaxed, rate: Array
) -> tuple[Columns, Array]:
    """The columns of an allocation with one power per slot, and those powers."""
    mixture, live = relaxed.mixture, per_slot(problem.live, False)
    columns, (least, _, mixed) = mixture.columns, branching.span(mixture)
    power = merged_power(mixture, mixture.used, (node.low, node.high))
    # With time to spare, such a slot mixes for no reason, and slot 0 can take over its charging.
    needless = mixed & live & (per_slot(relaxed.settled.weight) == 0) & (relaxed.settled.time == 0)
    if problem.demand is not None:  # Likewise where merging has left its user far short.
        needless |= mixed & per_slot(rate < FAR_SHORT * problem.demand, False)
    power, column = jnp.where(needless, least, power), row_numbers(len(columns.power))[:, None]
    idles = (columns.enabled & ~columns.sends).any(0) & (power > 0)
    enabled = jnp.where(column == 0, live, (column == 1) & idles)
    return Columns(power + 0 * columns.power, (column == 0) & live, enabled), power


def _relax(task: Task, problem: Problem, node: Node, columns: Columns, cutoff: Array) -> Relaxed:
    program = pose(task, problem, columns, (node.low, node.high))
    return interior.relax(program, cutoff, node.bound, node.tries, node.prices)


def _relax_and_refit(
    task: Task, problem: Problem, node: Node, columns: Columns, cutoff: Array
) -> tuple[Relaxed, Allocation, Prices | None]:
    """Merging breaks a balance of rates, so the times are then found again for its powers."""

    @jax.jit  # One trace serves the shapes and the loop.
    def solve(
        columns: Columns, low: Array, high: Array, cutoff: Array
    ) -> tuple[Relaxed, Allocation]:
        relaxed = _relax(task, problem, node._replace(low=low, high=high), columns, cutoff)
        return relaxed, merge(task, problem, relaxed, (low, high))

    given = columns, node.low, node.high, cutoff
    if not task.objective.finds_multipliers:
        relaxed, found = solve(*given)
        return relaxed, found, None

    def one_pass(state: Any, _: Array) -> tuple[Any, Array]:
        given, first, (kept, best, refit) = state
        (relaxed, found), ran = solve(*given), first | (given[3] < jnp.inf)
        best = select(first | (ran & (found.value > best.value)), found, best)
        estimate = _bound(task, problem, relaxed.mixture.prices)
        tol = task.objective.tolerance(problem.tol, estimate)
        worthwhile = first & (estimate > jnp.maximum(cutoff, best.value * (1 + REFIT_SHARE * tol)))
        columns, power = _at_one_power(problem, node, relaxed, found.rate)
        given = columns, power, power, jnp.where(worthwhile, jnp.maximum(cutoff, 0), jnp.inf)
        results = select(first, relaxed, kept), best, select(ran, relaxed.mixture.prices, refit)
        return (given, first & False, results), ~worthwhile

    relaxed, found = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, *given))
    first = given, jnp.ones_like(cutoff, bool), (relaxed, found, found.point.prices)
    return iterate(one_pass, first, 2, ~first[1], freeze=False)[0][2]


def _by_all_prices(
    task: Task, problem: Problem, node: Node, cutoff: Array, relaxed: Relaxed | None
) -> _Solved:
    columns, matters = branching.columns_of(task, problem, node)
    if relaxed is None:
        relaxed, found, refit = _relax_and_refit(task, problem, node, columns, cutoff)
    else:
        found, refit = merge(task, problem, relaxed, (node.low, node.high)), None
    mixture, interval = relaxed.mixture, (node.low, jnp.where(matters, node.high, node.low))
    steered = at_best(task, problem, mixture.prices.energy)
    prices = pricing.with_users_priced(task, steered, mixture.prices, mixture.columns)
    slack, best = _slack(task, problem, prices), at_best(task, problem, prices.energy)
    excess = pricing.excess(task, best, prices, mixture.columns, interval, slack, cutoff < jnp.inf)
    loss = _merging_loss(task, aimed(problem, relaxed.beams), node, mixture, refit)
    bound = _bound(task, problem, prices, excess.proven.max(0))
    if node.prices is None:
        return _Solved(found, bound, mixture, loss, excess, slack)
    found = found._replace(rough=found.rough | relaxed.cut_short)
    return _Solved(found, bound, mixture, loss, excess, slack, relaxed.stacked)


def _by_one_price(task: Task, problem: Problem, node: Node, cutoff: Array) -> _Solved:
    interval, busy = (node.low, node.high), cutoff < jnp.inf
    columns = branching.columns_of(task, problem, node)[0]
    settled, mixture, time = one_price.relax(problem, columns, *interval, busy)
    power = jnp.concatenate([merged_power(mixture, mixture.used, interval), 0 * time])
    time = jnp.stack([per_slot(time), jnp.concatenate([mixture.time.sum(0), 0 * time])])
    # Saturated harvesters may leave time over. They lose nothing if it lowers the power.
    filled = time.sum((0, 1))
    short = (settled.time > 0) & (filled < 1 - jnp.finfo(filled.dtype).eps ** UNFILLED)
    short &= is_curved(task, problem)
    found = evaluated(task, problem, time, power * jnp.where(short, filled, 1), settled)
    found = stored(found._replace(rough=short))
    prices = stored(mixture.prices._replace(energy=pricing.with_margin(mixture.prices.energy)))
    slack = _slack(task, problem, prices)
    excess = pricing.excess_of_first_slot(problem, prices, mixture.columns, interval, slack, busy)
    loss = (budget(problem, prices) - found.value)[None]
    return _Solved(
        found, _bound(task, problem, prices, excess.proven.max(0)), mixture, loss, excess, slack
    )


def _solve(
    task: Task,
    problem: Problem,
    best: Allocation,
    node: Node,
    cutoff: Array,
    cuts: bool,
    relaxed: Relaxed | None = None,
) -> _Solved:
    if task.one_price:
        solved = _by_one_price(task, problem, node, cutoff)
    else:
        solved = _by_all_prices(task, problem, node, cutoff, relaxed)
    found = solved.found
    if cuts:
        is_cut = (node.low > 0) | (node.high < problem.highest[: len(node.low)])
        found = found._replace(
            rough=found.rough | (is_cut | branching.span(solved.mixture)[2]).any(0)
        )
    if problem.demand is not None:
        met = with_demands_met(task, problem, found, best)
        found = select(cutoff == -jnp.inf, met, found)
    return solved._replace(found=found, bound=jnp.where(problem.live.any(0), solved.bound, 0))


def initialise_root(
    task: Task, problem: Problem, known: Allocation | None = None
) -> dict[str, Any]:
    """An unsolved root, for ``root_or_child``."""
    node, draws = branching.root(task, problem), jnp.zeros_like(problem.tol)
    users, slots = jnp.zeros_like(problem.weight), jnp.zeros_like(problem.highest)
    prices = Prices(draws, draws, users, users)
    beams = None if problem.array is None else problem.array.any_beams()
    point = Point(jnp.stack([slots] * 2), slots, prices, beams)
    best = known or Allocation(*point[:2], users, draws - 1, point, draws > 0, beams)
    if not (task.one_price or task.objective.finds_multipliers):  # Merging upsets a fair balance.
        count = 2 + len(users) + (0 if problem.array is None else len(problem.array.slots))
        node = node._replace(prices=jnp.zeros_like(draws, shape=(count, *draws.shape)))
    return {"result": Result(best, node.bound, node.tries), "node": node}


def root_or_child(
    task: Task, problem: Problem, best: Allocation, parent: Node, upper: Array, cutoff: Array
) -> tuple[Allocation, Node]:
    """``Search.expand``."""
    node = branching.child(task, problem, parent, upper)
    found, bound, mixture, loss, excess, slack, prices = _solve(
        task, problem, best, node, cutoff, True
    )
    node = node._replace(bound=bound, prices=prices)
    return found, branching.next_move(problem, node, mixture, loss, excess, slack)


def relax_root(task: Task, problem: Problem) -> dict[str, Any]:
    """The costly half of ``solve_convex``. As a stage of its own it compiles beside the other."""
    node, first = branching.root(task, problem), jnp.full_like(problem.tol, -jnp.inf)
    columns = branching.columns_of(task, problem, node)[0]
    return {"relaxed": _relax(task, problem, node, columns, first)}


def solve_convex(
    task: Task, problem: Problem, known: Allocation | None = None, relaxed: Relaxed | None = None
) -> dict[str, Any]:
    """The result, where the root's relaxation is the problem itself."""
    best = initialise_root(task, problem, known)["result"].incumbent
    node, first = branching.root(task, problem), jnp.full_like(problem.tol, -jnp.inf)
    solved = _solve(task, problem, best, node, first, False, relaxed)
    return {"result": Result(solved.found, solved.bound, jnp.ones_like(problem.tol, jnp.int32))}
