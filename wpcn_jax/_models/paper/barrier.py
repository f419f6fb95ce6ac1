"""Fair objectives and minimum rates: the dual of ``dual.py``, with the weights as variables too.

    minimise  D(λ, ν, w) + the objective's own convex term in w,   over λ, ν ≥ 0 and w ≥ its floor.

The barrier rounds off each max in D. Surpluses are exponential in the prices, and the weights range
over many decades, so the interior-point method runs with a monotone barrier and a line search.
Eliminating each user's weight leaves a Schur complement in λ, ν and one or two rank-one terms.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._optim.interior_point import follow_path, orthant_step
from ..._optim.linear import solve_small
from ..._optim.loops import first_reason, select
from ..._physics.level import exp_terms, level, scaled
from ..._physics.objectives import Objective
from ..._runtime.kernels import stored
from .allocation import score
from .dual import (
    GAP_SHARE,
    Interval,
    Relaxed,
    blend,
    choice_scale,
    clear_side,
    feasible_scale,
    replies,
)
from .half_duplex import pooled_price
from .problem import Problem
from .user import Reply, reply, slot_price

MAX_STEPS = 150
"""Several times what a draw takes. One that needs more ends as ``GAP``."""
SHARED_TERMS = 3
"""Barrier terms besides the users': those of the two prices and of the net surplus."""
FIRST_BARRIER = 0.3
"""Of all terms together, in units of the dual at the start."""
LAST_BARRIER = 1 / 300
"""Likewise in units of ``tol``: low enough for the gap to close, and no lower."""
BOUNDARY_FRACTION = 0.95
"""The share of its way to 0 that a step may take a dual variable."""
ESTIMATE_KEPT, SPENT_KEPT = 0.01, 0.2
"""What a step leaves at the least of a primal estimate, and of the one that scales all others."""
MERIT_NOISE, SUM_NOISE = 16, 4
"""Units in the last place that rounding leaves in the merit, and in the Hessian's diagonal."""
MOST_BOOST = 1e30
"""Keeps the SNR of a first guess within float32."""


class _Iterate(NamedTuple):
    """The three dual variables, then estimates of the primal ones."""

    off_price: Array
    on_price: Array
    premium: Array  # the weight above its floor
    share: Array
    spent: Array
    idle: Array
    charging: Array
    rate_slack: Array


class _Setting(NamedTuple):
    """What stays fixed along the path."""

    problem: Problem
    interval: Interval
    objective: Objective
    free: Array  # users whose weight is a variable
    floor: Array
    on_pulse: Array
    cutoff: Array | None = None


def _weight_barrier(setting: _Setting, barrier: Array) -> Array:
    """How hard each weight is kept above its floor."""
    own = setting.objective.own_barrier(setting.problem.weight)
    return barrier if own is None else own


def _smoothed(
    setting: _Setting, at: _Iterate, low: Reply, high: Reply, barrier: Array
) -> tuple[Array, Array, Array]:
    """The net surplus with each max rounded off, and the hypotenuses that do the rounding."""
    users = jnp.sqrt((high.surplus - low.surplus) ** 2 + (2 * barrier) ** 2)
    rent = at.off_price * setting.problem.pulse - at.on_price * setting.on_pulse
    net = 0.5 * (low.surplus + high.surplus + users).sum(0) - rent
    return net, users, jnp.sqrt(net * net + ((len(users) + SHARED_TERMS) * barrier) ** 2)


def _direction(system: "_System", barrier: Array) -> tuple[_Iterate, Array]:
    """The Newton direction, and the decrease that it predicts."""
    setting, at, low, high, asked = system[:5]
    problem, interval, objective, free, floor, on_pulse, _ = setting
    eps = jnp.finfo(barrier.dtype).eps
    net, user_width, net_width = _smoothed(setting, at, low, high, barrier)
    tilt, net_tilt = (high.surplus - low.surplus) / user_width, net / net_width
    share, spent = 0.5 + 0.5 * tilt, 0.5 + 0.5 * net_tilt
    stiffness = (1 + eps - (2 * at.share - 1) * tilt) / (2 * user_width)
    compliance = 2 * net_width / (1 + eps - (2 * at.spent - 1) * net_tilt)

    # Gradients; a premium's step is relative to its size.
    off, on = (x.sum(0) for x in blend((1 - share) * low.time, share * high.time, interval))
    low_rate, high_rate = low.time * low.level, high.time * high.level
    net_by = (
        -off - problem.pulse,
        on_pulse - on,
        ((1 - share) * low_rate + share * high_rate) * at.premium,
    )
    strength = _weight_barrier(setting, barrier)
    by_off = 1 + spent * net_by[0] - barrier / at.off_price
    by_on = spent * net_by[1] - barrier / at.on_price
    by_premium = spent * net_by[2] - asked * at.premium - strength

    # Each user's Hessian is a sum of four terms c·v·vᵀ in (λ, ν, premium).
    reach = at.premium / jnp.where(free, floor + at.premium, 1)
    kink = (*blend(low.time, -high.time, interval), (high_rate - low_rate) * at.premium)
    terms: list[tuple] = [
        (at.spent * bend, 1 - duty, duty, -slot_price(at.off_price, at.on_price, duty) * reach)
        for bend, duty in zip(
            ((1 - at.share) * low.curvature, at.share * high.curvature), interval, strict=True
        )
    ]
    terms += [(at.spent * stiffness, *kink), (at.rate_slack * at.premium, 0.0, 0.0, 1.0)]
    inverse_pivot = jnp.where(free, 1 / sum(c * w * w for c, _, _, w in terms), 0)
    follow = [
        sum(scaled(term[0] * term[3], term[i]) for term in terms) * inverse_pivot for i in (1, 2)
    ]
    follow, by_premium = stored((follow, by_premium))
    # Projecting each term, instead of subtracting from their sum, avoids cancellation at a tie.
    projected = [(c, x - w * follow[0], y - w * follow[1]) for c, x, y, w in terms]
    projected = [(c, *stored((x, y))) for c, x, y in projected]
    hessian = [
        [jnp.sum(sum(t[0] * t[i] * t[j] for t in projected), 0) for j in range(i, 3)]
        for i in (1, 2)
    ]
    matrix = [
        [hessian[0][0] * (1 + SUM_NOISE * eps) + at.idle / at.off_price, hessian[0][1]],
        [hessian[0][1], hessian[1][0] * (1 + SUM_NOISE * eps) + at.charging / at.on_price],
    ]
    right = [(follow[0] * by_premium).sum(0) - by_off, (follow[1] * by_premium).sum(0) - by_on]

    # Rank-one terms that couple all users enter as extra unknowns.
    couplings: list[tuple] = [(*net_by, compliance)]
    if objective.scale_free:
        couplings.append((0.0, 0.0, asked * at.premium, 1.0))
    for i, (x, y, w, soft) in enumerate(couplings):
        edge = [x - (follow[0] * w).sum(0), y - (follow[1] * w).sum(0)]
        matrix[0].append(edge[0])
        matrix[1].append(edge[1])
        corner = [
            -(w * c[2] * inverse_pivot).sum(0) - (soft if i == j else 0)
            for j, c in enumerate(couplings)
        ]
        matrix.append(edge + corner)
        right.append((w * by_premium * inverse_pivot).sum(0))
    off_step, on_step, *extra = solve_small(matrix, right, pivot=False)
    reduced = by_premium + sum(x * c[2] for x, c in zip(extra, couplings, strict=True))
    growth = -reduced * inverse_pivot - follow[0] * off_step - follow[1] * on_step

    growth, off_step, on_step = stored((growth, off_step, on_step))
    share = share + stiffness * (kink[0] * off_step + kink[1] * on_step + kink[2] * growth)
    direction = _Iterate(
        off_step,
        on_step,
        growth * at.premium,
        share - at.share,
        spent + extra[0] - at.spent,
        (barrier - at.idle * off_step) / at.off_price - at.idle,
        (barrier - at.charging * on_step) / at.on_price - at.charging,
        strength / at.premium - at.rate_slack * (1 + growth),
    )
    return direction, -(by_off * off_step + by_on * on_step + (by_premium * growth).sum(0))


class _System(NamedTuple):
    """The core's ``KKT``. ``reached`` is the score of the primal estimates, made feasible."""

    setting: _Setting
    at: _Iterate
    low: Reply
    high: Reply
    asked: Array
    term: Array
    merit_noise: Array
    least_gap: Array
    found: Relaxed
    reached: Array
    boundary_fraction: float = BOUNDARY_FRACTION

    @property
    def degree(self) -> int:
        return len(self.at.share) + SHARED_TERMS

    def merit(self, barrier: Array) -> Array:
        setting, at = self[:2]
        logs = jnp.log(at.off_price) + jnp.log(at.on_price)
        if setting.objective.own_barrier(setting.problem.weight) is None:
            logs = logs + jnp.log(at.premium).sum(0)
        net, _, width = _smoothed(setting, at, self.low, self.high, barrier)
        return at.off_price + 0.5 * (net + width) + self.term - barrier * logs

    def descent(self, barrier: Array) -> tuple[_Iterate, Array]:
        return _direction(self, barrier)

    def max_step(self, direction: _Iterate) -> Array:
        return orthant_step(self.at[:3], direction[:3])

    def record(self, best: tuple[Relaxed, Array], accepted: Array) -> tuple[Any, Array]:
        bound = jnp.where(accepted, jnp.fmin(best[0].bound, self.found.bound), best[0].bound)
        better = accepted & ((self.reached >= best[1]) | (best[1] <= 0))
        found, reached = select(better, (self.found, self.reached), best)
        tol = self.setting.objective.tolerance(self.setting.problem.tol, reached)
        cutoff = self.setting.cutoff
        stop = first_reason(
            bound <= reached * (1 + GAP_SHARE * tol), cutoff is not None and bound <= cutoff
        )
        return (found._replace(bound=bound), reached), stop


def _moved(at: _Iterate, direction: _Iterate, length: Array) -> _Iterate:
    """The primal estimates do not limit a step. They are clipped instead."""
    to = jax.tree.map(lambda x, dx: x + length * dx, at, direction)
    share = jnp.clip(to.share, ESTIMATE_KEPT * at.share, 1 - ESTIMATE_KEPT * (1 - at.share))
    slacks = (jnp.maximum(x, ESTIMATE_KEPT * y) for x, y in zip(to[5:], at[5:], strict=True))
    return _Iterate._make([*to[:3], share, jnp.clip(to.spent, SPENT_KEPT * at.spent, 1), *slacks])


def _linearise(setting: _Setting, at: _Iterate) -> _System:
    problem, interval, objective, free, floor, on_pulse, _ = setting
    weight, eps = floor + jnp.where(free, at.premium, 0), jnp.finfo(floor.dtype).eps
    low, high = replies(problem, interval, weight, at.off_price, at.on_price)
    rent = at.off_price * problem.pulse - at.on_price * on_pulse
    dual = at.off_price + jnp.maximum(jnp.maximum(low.surplus, high.surplus).sum(0) - rent, 0)
    term, asked, bound = objective.dual_terms(
        problem.weight, problem.demand, free, at.premium, dual
    )

    low_time, high_time = (1 - at.share) * low.time, at.share * high.time
    rate = low_time * low.level + high_time * high.level
    off, on = (x.sum(0) for x in blend(low_time, high_time, interval))
    reached = score(problem, rate * feasible_scale(problem, off, on), objective)
    side = clear_side(at.share, high.surplus - low.surplus, choice_scale(low, high, at.off_price))
    found = Relaxed(bound, at.off_price, at.on_price, weight, low_time, high_time, rate, side)
    size = 1 if problem.demand is None else jnp.abs(bound)  # Demands can take most of it.
    least = jnp.maximum(LAST_BARRIER * objective.tolerance(problem.tol, reached) * size, eps)
    noise = MERIT_NOISE * eps * (dual + jnp.abs(term))
    return _System(setting, at, low, high, asked, term, noise, least, found, reached)


def _begin(
    problem: Problem, interval: Interval, objective: Objective
) -> tuple[_Setting, _Iterate, Array, Array]:
    """Start near proportional fairness, where the dual is about 1. Also returns its scale."""
    live, one = problem.gain > 0, jnp.ones_like(problem.pulse)
    free, floor, scale = live, jnp.where(live, 0, jnp.ones_like(problem.gain)), one
    own = objective.own_barrier(problem.weight)
    part = 1 / len(live) if own is None else own
    boost = jnp.clip(problem.gain / (part * jnp.maximum(problem.pulse, 1)), max=MOST_BOOST)
    premium = 1 / exp_terms(level(jnp.zeros_like(boost), boost)[0])[2]
    if problem.demand is not None:
        price = pooled_price(problem)[0]
        surplus = reply(problem, problem.weight, price, 0.0).surplus.sum(0)
        scale = price + jnp.maximum(surplus - price * problem.pulse, 0)
        free, floor, premium = problem.demand > 0, problem.weight / scale, premium / 2
        problem = problem._replace(weight=floor)
    # Where no user's slot can carry power, ν is idle; any cost keeps it bounded.
    on_pulse = jnp.where(problem.peak > 0, problem.pulse, 1)
    setting = _Setting(problem, interval, objective, free, floor, on_pulse)
    barrier, premium = one * FIRST_BARRIER / (len(live) + SHARED_TERMS), jnp.where(free, premium, 1)
    half, strength = jnp.full_like(premium, 0.5), _weight_barrier(setting, barrier)
    first = _Iterate(one, one / 2, premium, half, one / 2, barrier, 2 * barrier, strength / premium)
    return setting, first, barrier, scale


def relax(
    problem: Problem, interval: Interval, objective: Objective, cutoff: Array | None = None
) -> Relaxed:
    """Minimise the dual over ``interval``, or stop once the bound is below ``cutoff``."""
    setting, first, barrier, scale = _begin(problem, interval, objective)
    linearise = functools.partial(
        _linearise, setting._replace(cutoff=None if cutoff is None else cutoff / scale)
    )
    one, blank = jnp.ones_like(scale), jnp.zeros_like(first.premium)
    nothing = Relaxed(one * jnp.inf, one, one, blank + 1, blank, blank, blank, blank), -one
    (best, _), _ = follow_path(linearise, _moved, first, nothing, MAX_STEPS, one < 0, barrier)
    return best._replace(
        bound=best.bound * scale,
        off_price=best.off_price * scale,
        on_price=best.on_price * scale,
        weight=best.weight * scale,
    )
