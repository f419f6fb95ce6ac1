"""Fair objectives and minimum rates: the same dual, with the weights as variables too.

Each goal adds a convex term in the weights w to the dual D(λ, ν, w):

    max-min             − ln Σ w/ω
    proportional fair   − Σ ω ln w
    minimum rates       − Σ (w − ω)·r,  with w ≥ ω

Weights range over many decades, so this follows a primal-dual barrier path with a line search.
Each user's weight is eliminated in closed form, which leaves a system of three or four unknowns.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .allocation import goal_value
from .batching import iterate, select
from .dual import Interval, Relaxed, blend, clear_side, feasible_scale, replies, scaled, stake_of
from .half_duplex import pooled_price
from .linear import solve_small
from .problem import Problem
from .user import Reply, exp_terms, level, reply, slot_price

MAX_STEPS = 150


class _Iterate(NamedTuple):
    """The three dual variables, then estimates of the primal ones."""

    off_price: Array
    on_price: Array
    premium: Array  # the weight above its floor
    share: Array
    spent: Array
    idle: Array
    charging: Array
    spare_rate: Array


class _Path(NamedTuple):
    base: _Iterate
    direction: _Iterate
    length: Array
    backtracked: Array
    merit: Array
    decrement: Array
    barrier: Array
    best: Relaxed
    reached: Array
    done: Array


class _Setting(NamedTuple):
    """What stays fixed along the path."""

    problem: Problem
    interval: Interval
    goal: str
    free: Array  # users whose weight is a variable
    floor: Array
    on_pulse: Array


def _goal_terms(setting: _Setting, premium: Array, dual: Array) -> tuple[Array, Array, Array]:
    """The goal's term in the merit, the rate it asks of each user, and the bound on the goal."""
    problem, free = setting.problem, setting.free
    if setting.goal == "max-min":
        need = jnp.where(free, 1 / problem.weight, 0)
        total = (premium * need).sum(0)
        return -jnp.log(total), need / total, dual / total
    if setting.goal == "proportional-fair":
        term = jnp.where(free, problem.weight * jnp.log(problem.weight / premium), 0).sum(0)
        return term, jnp.zeros_like(premium), dual * jnp.exp(term)
    assert problem.demand is not None
    term = -(premium * problem.demand).sum(0)
    # Near the edge of feasibility these two nearly cancel; allow for their rounding.
    return term, problem.demand, dual + term - 8 * jnp.finfo(term.dtype).eps * term


def _smoothed(
    setting: _Setting, at: _Iterate, low: Reply, high: Reply, barrier: Array
) -> tuple[Array, Array, Array]:
    """The net surplus with each max rounded off, and the hypotenuses that do the rounding."""
    users = jnp.sqrt((high.surplus - low.surplus) ** 2 + (2 * barrier) ** 2)
    rent = at.off_price * setting.problem.pulse - at.on_price * setting.on_pulse
    net = 0.5 * (low.surplus + high.surplus + users).sum(0) - rent
    return net, users, jnp.sqrt(net * net + ((len(users) + 3) * barrier) ** 2)


def _direction(
    setting: _Setting, at: _Iterate, low: Reply, high: Reply, asked: Array, barrier: Array
) -> tuple[_Iterate, Array, Array]:
    """The Newton direction, the longest step along it, and the decrease it predicts."""
    problem, interval, goal, free, floor, on_pulse = setting
    eps = jnp.finfo(barrier.dtype).eps
    net, user_width, net_width = _smoothed(setting, at, low, high, barrier)
    lean, net_lean = (high.surplus - low.surplus) / user_width, net / net_width
    share, spent = 0.5 + 0.5 * lean, 0.5 + 0.5 * net_lean
    stiffness = (1 + eps - (2 * at.share - 1) * lean) / (2 * user_width)
    compliance = 2 * net_width / (1 + eps - (2 * at.spent - 1) * net_lean)

    # Gradients; a premium's step is relative to its size.
    off, on = (x.sum(0) for x in blend((1 - share) * low.time, share * high.time, interval))
    low_rate, high_rate = low.time * low.level, high.time * high.level
    net_by = (
        -off - problem.pulse,
        on_pulse - on,
        ((1 - share) * low_rate + share * high_rate) * at.premium,
    )
    push = problem.weight if goal == "proportional-fair" else barrier
    by_off = 1 + spent * net_by[0] - barrier / at.off_price
    by_on = spent * net_by[1] - barrier / at.on_price
    by_premium = spent * net_by[2] - asked * at.premium - push

    # Each user's Hessian is a sum of four terms c·v·vᵀ in (λ, ν, premium).
    reach = at.premium / jnp.where(free, floor + at.premium, 1)
    kink = (*blend(low.time, -high.time, interval), (high_rate - low_rate) * at.premium)
    terms: list[tuple] = [
        (at.spent * bend, 1 - duty, duty, -slot_price(at.off_price, at.on_price, duty) * reach)
        for bend, duty in zip(
            ((1 - at.share) * low.curvature, at.share * high.curvature), interval, strict=True
        )
    ]
    terms += [(at.spent * stiffness, *kink), (at.spare_rate * at.premium, 0.0, 0.0, 1.0)]
    give = jnp.where(free, 1 / sum(c * w * w for c, _, _, w in terms), 0)
    follow = [sum(scaled(term[0] * term[3], term[i]) for term in terms) * give for i in (1, 2)]
    # Projecting each term, instead of subtracting from their sum, avoids cancellation at a tie.
    projected = [(c, x - w * follow[0], y - w * follow[1]) for c, x, y, w in terms]
    hessian = [
        [jnp.sum(sum(t[0] * t[i] * t[j] for t in projected), 0) for j in range(i, 3)]
        for i in (1, 2)
    ]
    matrix = [
        [hessian[0][0] * (1 + 4 * eps) + at.idle / at.off_price, hessian[0][1]],
        [hessian[0][1], hessian[1][0] * (1 + 4 * eps) + at.charging / at.on_price],
    ]
    right = [(follow[0] * by_premium).sum(0) - by_off, (follow[1] * by_premium).sum(0) - by_on]

    # Rank-one terms that couple all users enter as extra unknowns.
    couplings: list[tuple] = [(*net_by, compliance)]
    if goal == "max-min":
        couplings.append((0.0, 0.0, asked * at.premium, 1.0))
    for i, (x, y, w, soft) in enumerate(couplings):
        edge = [x - (follow[0] * w).sum(0), y - (follow[1] * w).sum(0)]
        matrix[0].append(edge[0])
        matrix[1].append(edge[1])
        corner = [
            -(w * c[2] * give).sum(0) - (soft if i == j else 0) for j, c in enumerate(couplings)
        ]
        matrix.append(edge + corner)
        right.append((w * by_premium * give).sum(0))
    off_step, on_step, *pulls = solve_small(matrix, right, pivot=False)
    pulled = by_premium + sum(pull * c[2] for pull, c in zip(pulls, couplings, strict=True))
    growth = -pulled * give - follow[0] * off_step - follow[1] * on_step

    off_growth, on_growth = off_step / at.off_price, on_step / at.on_price
    fall = jnp.maximum(jnp.maximum(-off_growth, -on_growth), (-growth).max(0))
    length = 0.95 / jnp.maximum(fall, 0.95)

    def toward(now: Array, target: Array, least: Array, most: Array | float) -> Array:
        return jnp.clip(now + length * (target - now), least, most) - now

    def multiplier(now: Array, product: Array, variable: Array, growth: Array) -> Array:
        return toward(now, product / variable - now * growth, 0.01 * now, jnp.inf)

    share = share + stiffness * (kink[0] * off_step + kink[1] * on_step + kink[2] * growth)
    direction = _Iterate(
        off_step,
        on_step,
        growth * at.premium,
        toward(at.share, share, 0.01 * at.share, 0.99 + 0.01 * at.share),
        toward(at.spent, spent + pulls[0], 0.2 * at.spent, 1.0),
        multiplier(at.idle, barrier, at.off_price, off_growth),
        multiplier(at.charging, barrier, at.on_price, on_growth),
        multiplier(at.spare_rate, push, at.premium, growth),
    )
    return direction, length, -(by_off * off_step + by_on * on_step + (by_premium * growth).sum(0))


def _begin(
    problem: Problem, interval: Interval, goal: str
) -> tuple[_Setting, _Iterate, Array, Array]:
    """Start near proportional fairness, where the dual is about 1. Also returns its scale."""
    live, one = problem.gain > 0, jnp.ones_like(problem.pulse)
    free, floor, scale = live, jnp.where(live, 0, jnp.ones_like(problem.gain)), one
    part = problem.weight if goal == "proportional-fair" else 1 / len(live)
    boost = jnp.clip(problem.gain / (part * jnp.maximum(problem.pulse, 1)), max=1e30)
    premium = 1 / exp_terms(level(jnp.zeros_like(boost), boost)[0])[2]
    if problem.demand is not None:
        price = pooled_price(problem)[0]
        surplus = reply(problem, problem.weight, price, 0.0).surplus.sum(0)
        scale = price + jnp.maximum(surplus - price * problem.pulse, 0)
        free, floor, premium = problem.demand > 0, problem.weight / scale, premium / 2
        problem = problem._replace(weight=floor)
    # Where no user's slot can carry power, ν is idle; any cost keeps it bounded.
    on_pulse = jnp.where(problem.peak > 0, problem.pulse, 1)
    barrier, premium = one * 0.3 / (len(live) + 3), jnp.where(free, premium, 1)
    push = problem.weight if goal == "proportional-fair" else barrier
    half = jnp.full_like(premium, 0.5)
    first = _Iterate(one, one / 2, premium, half, one / 2, barrier, 2 * barrier, push / premium)
    return _Setting(problem, interval, goal, free, floor, on_pulse), first, barrier, scale


def relax(problem: Problem, interval: Interval, goal: str, cutoff: Array | None = None) -> Relaxed:
    """Minimise the dual over ``interval``, or stop once the bound is below ``cutoff``."""
    setting, first, barrier, scale = _begin(problem, interval, goal)
    problem, free = setting.problem, setting.free
    info, terms = jnp.finfo(scale.dtype), len(free) + 3

    def step(path: _Path) -> tuple[_Path, Array]:
        # The primal estimates have their own step built in, and shrink only on backtracking.
        lengths = [path.length] * 3 + [jnp.where(path.backtracked, path.length, 1)] * 5
        at = _Iterate(
            *(x + a * d for x, a, d in zip(path.base, lengths, path.direction, strict=True))
        )
        weight = setting.floor + jnp.where(free, at.premium, 0)
        low, high = replies(problem, interval, weight, at.off_price, at.on_price)
        rent = at.off_price * problem.pulse - at.on_price * setting.on_pulse
        dual = at.off_price + jnp.maximum(jnp.maximum(low.surplus, high.surplus).sum(0) - rent, 0)
        term, asked, bound = _goal_terms(setting, at.premium, dual)

        low_time, high_time = (1 - at.share) * low.time, at.share * high.time
        rate = low_time * low.level + high_time * high.level
        off, on = (x.sum(0) for x in blend(low_time, high_time, interval))
        reached = goal_value(problem, rate * feasible_scale(problem, off, on), goal)

        logs = jnp.log(at.off_price) + jnp.log(at.on_price)
        if goal != "proportional-fair":
            logs = logs + jnp.log(at.premium).sum(0)

        def merit(barrier: Array) -> Array:
            net, _, width = _smoothed(setting, at, low, high, barrier)
            return at.off_price + 0.5 * (net + width) + term - barrier * logs

        noise = path.barrier + 16 * info.eps * (dual + jnp.abs(term))
        accept = (merit(path.barrier) <= path.merit + noise) & ~path.done
        side = clear_side(at.share, high.surplus - low.surplus, stake_of(low, high, at.off_price))
        found = Relaxed(bound, at.off_price, at.on_price, weight, low_time, high_time, rate, side)
        better = accept & ((reached >= path.reached) | (path.reached <= 0))
        bound = jnp.where(path.done, path.best.bound, jnp.fmin(path.best.bound, bound))
        best = select(better, found, path.best)._replace(bound=bound)
        reached = jnp.where(better, reached, path.reached)
        done = path.done | (bound <= reached * (1 + problem.tol / 4)) | (path.length < info.eps)
        if cutoff is not None:
            done |= bound * scale <= cutoff

        centred = (path.length > 0.7) & (path.decrement < 2 * terms * path.barrier)
        shrink = jnp.where(centred & accept, jnp.where(path.length > 0.99, 0.1, 0.3), 1)
        size = jnp.abs(bound) if goal == "min-rates" else 1
        least = jnp.maximum(problem.tol * size / (300 * terms), info.eps / terms)
        barrier = jnp.maximum(path.barrier * shrink, jnp.minimum(least, path.barrier))
        direction, length, decrement = _direction(setting, at, low, high, asked, barrier)
        onward = (at, direction, length, ~accept, merit(barrier), decrement)
        back = (path.base, path.direction, 0.4 * path.length, ~accept, path.merit, path.decrement)
        return _Path(*select(accept, onward, back), barrier, best, reached, done), done

    one, blank = jnp.ones_like(scale), jnp.zeros_like(first.premium)
    nothing = Relaxed(one * jnp.inf, one, one, blank + 1, blank, blank, blank, blank)
    still = jax.tree.map(jnp.zeros_like, first)
    path = _Path(
        first, still, one, one < 0, one * jnp.inf, one * jnp.inf, barrier, nothing, -one, one < 0
    )
    best = iterate(step, path, scale, MAX_STEPS).best
    return best._replace(
        bound=best.bound * scale,
        off_price=best.off_price * scale,
        on_price=best.on_price * scale,
        weight=best.weight * scale,
    )
