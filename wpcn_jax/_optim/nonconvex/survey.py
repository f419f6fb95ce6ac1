"""Units and ranges for a smooth program, from those of its linearisation.

A nonlinear row's tangent proves nothing, so these ranges only set units and starts.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..convex.program import Numbers, Program
from ..convex.ranges import tighten
from ..convex.scaling import scale
from ..linear import combination
from ..matrix_inequalities import Blocks
from ..sparse import Pattern
from .kkt import ROUNDING, jacobian

PASSES = 3
"""Each linearises at the centre of the last one's ranges. The first knows no units."""
ASIDE = 0.03
"""The most, in its unit, that a variable is moved off the centre, where slopes often vanish."""


class Survey(NamedTuple):
    """Attributes:
    centre, lower, upper: a start, and finite ranges for others.
    size: each variable's unit, or 0 if it has only one value.
    factor: one over each row's unit, or 0 if the row only holds such variables there.
    """

    centre: Array
    lower: Array
    upper: Array
    size: Array
    factor: Array


def _linear_program(variables: int, equal: np.ndarray, blocks: Blocks) -> Program:
    """With every entry present."""
    shape, none = (1 + len(equal), 1 + variables), np.zeros(0, int)
    rows, columns = np.indices(shape).reshape(2, -1)
    return Program(
        forms=Pattern(rows, columns, shape),
        families=none,
        curvatures=np.zeros(variables, int),
        equal=np.r_[False, equal],
        stated=np.r_[False, ~blocks.off_diagonal(len(equal))],
        conditional=np.zeros(shape[0], bool),
        argument=np.full(shape[0], -1),
        owners=np.zeros(shape[0], int),
        plain=np.zeros(len(rows), bool),
        own=variables,
        exponential=np.zeros(variables, bool),
        capped=True,
        defined=none,
        conditions=0,
        hinted=none,
        depth=0,
        blocks=blocks,
        covariances=(),
        binary=none,
    )


def survey(
    rows: Callable[[Array], Array],
    bounds: tuple[Array, Array],
    equal: np.ndarray,
    blocks: Blocks,
    guess: Array,
    skip: Array,
) -> Survey:
    """``rows`` gives the objective and the rows. ``guess`` has NaN where there is none."""
    (lower, upper), eps = bounds, float(jnp.finfo(guess.dtype).eps)
    program = _linear_program(len(guess), equal, blocks)
    aside = np.random.default_rng(0).uniform(ASIDE / 2, ASIDE, (len(guess), 1)).astype(guess.dtype)

    def one_pass(number: Array, last: Survey) -> Survey:
        at = jnp.clip(last.centre + aside * last.size, last.lower, last.upper)
        at = jnp.where(last.size > 0, at, last.centre)
        values, slopes = jacobian(rows, at)
        known = jnp.isfinite(values + jnp.abs(slopes).sum(0))
        values, slopes = jnp.where(known, values, 0), jnp.where(known, slopes, 0)
        constant = values - combination(slopes, at)
        noise = ROUNDING * eps * combination(jnp.abs(slopes), jnp.abs(at))
        constant = jnp.where(jnp.abs(constant) <= noise, 0, constant)
        entries = jnp.concatenate([constant[None], slopes]).swapaxes(0, 1)
        numbers = Numbers(entries.reshape(-1, len(skip)), lower[:0], lower, upper)
        ranges = tighten(program, numbers, skip)
        crossed = ~(ranges.lower <= ranges.upper)[1:]
        low, high = (jnp.where(crossed, x, y[1:]) for x, y in zip(bounds, ranges[:2], strict=True))
        ends = (jnp.concatenate([jnp.ones_like(x[:1]), x]) for x in (low, high))
        ranges = ranges._replace(lower=next(ends), upper=next(ends))
        used = jnp.ones_like(ranges.lower, bool)
        # Without a range, a size from the tangents at the last one could run away.
        unlimited = (low == -np.inf) & (high == np.inf)
        near = jnp.where(unlimited, last.size, last.centre)
        near = jnp.where((number > 0) & (high - low == np.inf), near, guess)
        scaling, start = scale(program, numbers, ranges, jnp.ones_like(values), used, near, skip)
        fixed = (low == high) & ((low == lower) | (high == upper))
        size = jnp.where(fixed, 0, jnp.where(scaling.size > 0, scaling.size, 1))
        centre = jnp.where(fixed, low, jnp.where(unlimited, last.centre, start.x * size))
        moves = (jnp.where(fixed[:, None], 0, jnp.abs(slopes)).sum(0) > 0) | (slopes == 0).all(0)
        idle = ~moves & (np.arange(len(values)) > 0)[:, None] & ~program.in_matrix[:, None]
        idle &= ranges.most <= 0
        factor = jnp.where(
            scaling.factor > 0, scaling.factor, 1 / jnp.where(values == 0, 1, jnp.abs(values))
        )
        low, high = jnp.maximum(low, centre - size), jnp.minimum(high, centre + size)
        return Survey(beside(centre), low, high, size, jnp.where(idle, 0, factor))

    end = jnp.where(lower > -np.inf, lower + 1, jnp.where(upper < np.inf, upper - 1, 0))
    centre = jnp.where(upper - lower < np.inf, (lower + upper) / 2, end)
    centre = jnp.where(jnp.isfinite(guess), jnp.clip(guess, lower, upper), centre)
    blank = jnp.zeros((program.rows, len(skip)), guess.dtype)
    first = Survey(centre, lower, upper, jnp.zeros_like(centre), blank)
    return jax.lax.fori_loop(0, PASSES, one_pass, first)


def beside(x: Array) -> Array:
    """A formula such as t·log(1 + x/t) is NaN at t = 0, and just beside it has its limit there."""
    return jnp.where(x == 0, float(jnp.finfo(x.dtype).tiny) ** 0.5, x)
