"""Branch and bound on a model's binaries. Each node is its convex program, with some of them fixed.

Only a node with all of them fixed gives a point. So where a relaxation may round well, the node's
first child is that rounding, and leaves the node itself open.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._optim.branch_and_bound import Result
from ..._optim.convex import kkt, solver
from ..._optim.convex.binaries import FREE, rounding_losses, with_choice
from ..._optim.convex.scaling import Scaling
from ..._optim.loops import first_where, row_numbers, select
from .conclusion import conclude
from .preparation import prepare
from .stated import Filled, Inputs, Stated, Verdict

PROMISING = 1e-3
"""The share of its bound that a rounding may be expected to lose, and be tried at once."""


class Node(NamedTuple):
    """Attributes:
    choice: each binary's value, or ``FREE``.
    rounded: the likeliest values of all.
    branch: the number of the binary that its children fix.
    only_child: whether ``rounded`` is still to be tried.
    """

    choice: Array
    rounded: Array
    branch: Array
    bound: Array
    divisible: Array
    only_child: Array


class Incumbent(NamedTuple):
    """A node that was solved. Until one is a feasible choice it is the root, with no value."""

    value: Array
    choice: Array
    verdict: Verdict
    scaling: Scaling
    best: solver.Best


def _solved(model: Stated, filled: Filled, choice: Array, cutoff: Array) -> tuple[Incumbent, Array]:
    """With its bound in ``verdict``; and the losses of rounding each binary down and up."""
    found, idle = model.canonical, cutoff == np.inf
    numbers = with_choice(found.program, filled.numbers, choice, found.normalisation)
    parts = prepare(model, filled._replace(numbers=numbers))
    verdict, scaling = parts["verdict"], parts["scaling"]
    scaled, unit = kkt.Scaled(found.solved, parts["problem"], scaling), scaling.factor[0]
    skip = idle | (verdict.fault != 0) | (verdict.bound <= cutoff)
    best = solver.solve(scaled, parts["start"], filled.tol, skip, cutoff * unit)[0]
    bound = jnp.where(verdict.fault == 0, jnp.fmin(best.bound / unit, verdict.bound), np.inf)
    bound = jnp.where(verdict.is_empty, -np.inf, bound)
    whole = (choice != FREE).all(0) & (best.error < np.inf) & (bound > cutoff) & ~skip
    value = jnp.where(whole, jnp.minimum(best.found.value / unit, bound), -np.inf)
    at = best.found.at
    one = (at.x * scaling.size)[-1] if found.is_quotient else 1
    losses = rounding_losses(scaled, at, one) / unit
    return Incumbent(value, choice, verdict._replace(bound=bound), scaling, best), losses


def initialise_root(model: Stated, filled: Filled) -> dict[str, Any]:
    """The parts of a ``Search`` whose roots are not yet solved."""
    tol, count = filled.tol, len(model.canonical.program.binary)
    free, yes = jnp.full((count, len(tol)), FREE, tol.dtype), jnp.ones_like(tol, bool)
    unsolved = jax.eval_shape(lambda: _solved(model, filled, free, tol)[0])
    incumbent, endless = jax.tree.map(jnp.zeros_like, unsolved), jnp.full_like(tol, np.inf)
    none = jnp.zeros_like(tol, jnp.int32)
    return {
        "problem": filled,
        "node": Node(free, free, none, endless, yes, ~yes),
        "result": Result(incumbent._replace(value=-endless), endless, none),
    }


def expand(
    model: Stated, filled: Filled, incumbent: Incumbent, parent: Node, second: Array, cutoff: Array
) -> tuple[Incumbent, Node]:
    """``Search.expand``."""
    root, side = cutoff == -np.inf, jnp.where(second, 1 - parent.rounded, parent.rounded)
    fixed = (row_numbers(len(side)) == parent.branch) | parent.only_child
    choice = jnp.where(fixed & ~root, side, parent.choice)
    found, losses = _solved(model, filled, choice, cutoff)
    free, bound = choice == FREE, found.verdict.bound
    rounded = jnp.where(free, (losses[1] < losses[0]).astype(choice.dtype), choice)
    least = jnp.where(free, jnp.fmax(losses.min(0), 0), -1)
    promising = jnp.maximum(least, 0).sum(0) <= PROMISING * jnp.abs(bound)
    # A bound that did not fall shows ties, among which the search would else wander.
    promising |= root | (bound >= parent.bound - filled.tol * jnp.abs(bound))
    is_new = (rounded != incumbent.choice).any(0) & (root | (rounded != parent.rounded).any(0))
    divisible = free.any(0) & ~(root & (found.verdict.fault != 0))
    node = Node(
        choice, rounded, first_where(least == least.max(0)), bound, divisible, promising & is_new
    )
    return found, select(parent.only_child, parent._replace(only_child=~parent.only_child), node)


def conclude_search(
    model: Stated, inputs: Inputs, filled: Filled, result: Result
) -> dict[str, Any]:
    """The best choice's own point, with the bound of the whole tree."""
    _, choice, verdict, scaling, best = result.incumbent
    verdict = verdict._replace(bound=result.bound)
    best = best._replace(bound=jnp.full_like(best.bound, np.inf))
    return conclude(model, inputs, filled, verdict, scaling, best, choice, result.nodes)
