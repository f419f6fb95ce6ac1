"""The weighted sum rate: semismooth Newton steps minimise D(λ, ν) of ``dual.py`` over λ, ν ≥ 0.

Each step minimises a quadratic model in the two prices, a 2×2 system, within a trust region.
The dual has a kink wherever a user is indifferent between the ends of its interval. Each user
carries a ``share``, the part of its energy spent at the high end. The share follows the
advantage of that end, with a stiffness of (room left to move) / |advantage|. A user near a tie so
becomes a constraint and the others drop out, which gives quadratic convergence with shares of
exactly 0 and 1. While steps are long the kinks are rounded off, so that a step sees the many
that it will cross.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._optim.loops import first_reason, iterate, select
from ..._physics.level import least_price, scaled
from ..._runtime.kernels import stored
from . import safeguards
from .dual import (
    GAP_SHARE,
    Interval,
    Relaxed,
    blend,
    choice_scale,
    clear_side,
    feasible_scale,
    replies,
    room_left,
)
from .half_duplex import pooled_price
from .problem import Problem
from .quadratic import Quadratic, minimise
from .safeguards import Safeguards
from .user import Reply, slot_price

MAX_STEPS = 150
"""Room for thousands of users, of whom many are near a tie. Past it a draw ends as ``GAP``."""
SETTLING_STEPS = 30
"""After this many steps a closed gap is enough; rounding can keep the residual from falling."""
LINEAR_STEP = 4
"""In √eps. A step this short is exact when applied to first order."""
FREE_STEP = 0.9
"""A step within this share of the trust region was not cut short by it."""
CLIPPING_NOISE, RESIDUAL_NOISE, SUM_NOISE, SURPLUS_NOISE = 100, 16, 8, 4
"""Units in the last place that rounding leaves in each of these."""
STRAY_SHARE, ROUNDING_SHARE = 1 / 16, 1 / 8
"""The shares of ``tol`` that unsettled shares may hold, and that rounding them may cost."""
BLUR, SMOOTHING_BLUR = 0.1, 0.003
"""The least advantage that counts, in √eps and per unit of smoothing."""
RIDGE = 1e-6
"""Curvature per unit of smoothing. With every user at one end the dual is linear in one price."""
FIRST_DROP = 0.8
"""The most that ν may fall unless pressed twice: weak users make the dual steep at ν = 0."""

# The starting point, fitted to the paper's draws. Only the count of steps depends on these.
TIME_GAINED, TIE_SLOPE, LEAST_ON_PRICE, SILENCE = 1.3, 0.4, 0.3, 1.3

WARM_STEPS, WARM_TOL = 9, 1e-5
"""Steps in float32, in which most draws reach that precision. The rest go on in float64."""
WARM_SMOOTHING = 1e-7
"""What is left of the smoothing after a warm start that converged: float32's rounding."""
WARM_NEAR, WARM_FAR = 1e-4, 1e12
"""Sizes, with their inverses, within which squares and products stay in float32's range."""


class _Search(NamedTuple):
    """The iterate, its last step, and the safeguards, each relative to the prices."""

    off_price: Array
    on_price: Array
    share: Array
    off_step: Array
    on_step: Array
    guards: Safeguards
    pressed: Array
    done: Array
    steps: Array


def first_prices(problem: Problem) -> tuple[Array, Array]:
    """The half-duplex price, raised for the time gained, and an on price near the users' ties."""
    price, weight = pooled_price(problem)
    gained = jnp.where(problem.peak > 0, jnp.minimum(problem.pulse, 1), 0)
    price = price + TIME_GAINED * gained * jnp.minimum(price, weight)
    tie = price * (1 - TIE_SLOPE * problem.peak / len(problem.gain))
    tie = tie - weight * jnp.log1p(problem.inr)
    return price, jnp.where(problem.peak > 0, jnp.maximum(LEAST_ON_PRICE * price, tie), 0)


def _kinks(search: _Search, low: Reply, high: Reply, size: Array) -> tuple[Array, Array]:
    """Each share's move at fixed prices, and its further move per unit of advantage gained."""
    info = jnp.finfo(size.dtype)
    advantage, side = high.surplus - low.surplus, 2 * search.share - 1
    # Bounding the stiffness keeps the 2×2 system well conditioned, and ignores rounding noise.
    blur = (BLUR * info.eps**0.5 + SMOOTHING_BLUR * search.guards.smoothing) * size
    blur = blur + SURPLUS_NOISE * info.eps * (low.surplus + high.surplus) + info.tiny
    smooth = safeguards.is_smoothed(search.guards, len(side))
    width = jnp.where(smooth, search.guards.smoothing, 0) * size
    shifted = advantage + width * side
    # The absolute value stands in where the squares underflow for a weak user.
    distance = jnp.maximum(jnp.sqrt(shifted * shifted + width * width), jnp.abs(shifted))
    inverse = 1 / (distance + blur)
    preference = jnp.where(smooth, shifted * inverse, jnp.sign(advantage))
    stiffness = 0.5 * (1 - side * preference) * inverse
    return stored((jnp.where(smooth, 0.5 * (preference - side), stiffness * advantage), stiffness))


class _Standing(NamedTuple):
    """Sums over users at the iterate, and how far it is from the optimum."""

    off: Array
    on: Array
    net: Array
    bound: Array
    tight: Array
    residual: Array


def _measure(
    problem: Problem, interval: Interval, search: _Search, low: Reply, high: Reply
) -> _Standing:
    off_price, on_price, share = search[:3]
    advantage = high.surplus - low.surplus
    off, on = (x.sum(0) for x in blend((1 - share) * low.time, share * high.time, interval))
    surplus = (low.surplus + share * advantage).sum(0)
    regret = (room_left(share, advantage) * jnp.abs(advantage)).sum(0)
    net = surplus - (off_price - on_price) * problem.pulse
    bound = off_price + jnp.maximum(net + regret, 0)
    # The shares, scaled to feasibility, reach at least this; it needs no logarithm.
    reached = (surplus + off_price * off + on_price * on) * feasible_scale(problem, off, on)
    time, excess = off + problem.pulse, (on - problem.pulse) * problem.peak
    unit = 1 / jnp.maximum(off_price * time, jnp.finfo(time.dtype).tiny)
    residual = jnp.maximum(
        jnp.where(on_price > 0, jnp.abs(excess), excess),
        jnp.maximum(jnp.abs(jnp.minimum((net + regret) * unit, time - 1)), regret * unit),
    )
    tight = bound <= reached * (1 + GAP_SHARE * problem.tol)
    return stored(_Standing(off, on, net, bound, tight, residual))


class _Proposal(NamedTuple):
    """A step.

    Attributes:
        off_step: of λ.
        on_step: of ν.
        share: the new shares.
        lost: the time lost by clipping them.
        stray: what is at stake in shares that are neither at an end nor at a tie.
        pressed: the step of ν was stopped short.
    """

    off_step: Array
    on_step: Array
    share: Array
    lost: Array
    stray: Array
    pressed: Array


def _propose(
    problem: Problem, interval: Interval, search: _Search, low: Reply, high: Reply, now: _Standing
) -> _Proposal:
    off_price, on_price, share = search[:3]
    info = jnp.finfo(share.dtype)
    # How the advantage of the high end grows with each price.
    by_off, by_on = blend(low.time, -high.time, interval)
    span = jnp.abs(by_off) + jnp.abs(by_on)
    drift, stiffness = _kinks(search, low, high, off_price * span)
    bends = (1 - share) * low.curvature, share * high.curvature

    def hessian(first: tuple, second: tuple, kink: Array) -> Array:
        smooth = (scaled(c, x * y) for c, x, y in zip(bends, first, second, strict=True))
        return jnp.sum(sum(smooth, kink), 0)

    quiet, loud = (1 - interval.low, 1 - interval.high), interval
    radius, smoothing, _ = search.guards
    ridge, lift = (RIDGE * smoothing + info.eps**2) / off_price, 1 + SUM_NOISE * info.eps
    model = Quadratic(
        now.net + 0.5 * (drift * (high.surplus - low.surplus)).sum(0),
        now.off + problem.pulse - (drift * by_off).sum(0),
        now.on - problem.pulse - (drift * by_on).sum(0),
        hessian(quiet, quiet, stiffness * by_off * by_off) * lift + ridge,
        hessian(quiet, loud, stiffness * by_off * by_on),
        hessian(loud, loud, stiffness * by_on * by_on) * lift
        + ridge * jnp.where(problem.peak > 0, problem.pulse, 1),
    )
    reach = radius * off_price
    floor = -jnp.minimum(jnp.where(search.pressed, on_price, FIRST_DROP * on_price), reach)
    off_step, on_step = minimise(
        stored(model),
        (jnp.maximum(-reach / (1 + radius), least_price(reach) - off_price), reach),
        (floor, radius * jnp.maximum(off_price, on_price)),
    )
    off_step, on_step = stored((off_step, on_step))
    gained = by_off * off_step + by_on * on_step
    wanted = stored(share + drift + stiffness * gained)
    moved, advantage = jnp.clip(wanted, 0, 1), high.surplus - low.surplus + gained
    room = room_left(moved, advantage) * choice_scale(low, high, off_price)
    lost, stray = stored((jnp.abs(wanted - moved) * span, jnp.minimum(room, jnp.abs(advantage))))
    return _Proposal(off_step, on_step, moved, lost.sum(0), stray.sum(0), on_step <= floor)


State = tuple[_Search, Reply, Reply, Array]


def _descend(
    problem: Problem, interval: Interval, first: _Search, cutoff: Array | None, limit: int
) -> State:
    """Step until every draw is done, or ``limit`` times. Also returns the replies and the bound."""
    info = jnp.finfo(problem.tol.dtype)
    accuracy, users = LINEAR_STEP * info.eps**0.5, len(problem.gain)

    def step(state: State, _: Array) -> tuple[State, Array]:
        search = state[0]
        off_price, on_price = search.off_price, search.on_price
        low, high = replies(problem, interval, problem.weight, off_price, on_price)
        now = _measure(problem, interval, search, low, high)
        move = _propose(problem, interval, search, low, high, now)
        off_step, on_step, radius = move.off_step, move.on_step, search.guards.radius

        # A step that the trust region cut short does not balance its shares, so it cannot be last.
        reach = jnp.minimum(accuracy, FREE_STEP * radius / (1 + radius))
        short = (abs(off_step) <= reach * off_price) & (abs(on_step) <= reach * on_price)
        exact = move.lost <= CLIPPING_NOISE * info.eps * (now.off + problem.pulse)
        exact &= ~safeguards.is_smoothed(search.guards, users)
        # Near a kink the residual falls long before the shares settle, and derivatives need them.
        settled = move.stray <= STRAY_SHARE * problem.tol * now.bound
        converged = now.tight & short & exact & settled & (now.residual <= accuracy)
        at_rounding = settled & (now.residual < RESIDUAL_NOISE * info.eps)
        enough = now.tight & ((search.steps >= SETTLING_STEPS) | at_rounding)
        if cutoff is not None:
            enough |= (cutoff > -jnp.inf) & (now.tight | (now.bound <= cutoff))
        done = search.done | (search.steps >= MAX_STEPS - 1) | converged | enough
        done, converged = stored((done, converged))

        # A converged draw keeps its prices; its last step is applied to first order afterwards.
        take = ~search.done & (converged | ~done)
        unit = 1 / jnp.maximum(off_price, on_price)
        last = search.off_step * unit, search.on_step * unit
        guards = safeguards.update(
            search.guards,
            users,
            search.steps,
            last,
            (off_step * unit, on_step * unit),
            now.residual,
        )
        search = _Search(
            off_price=jnp.where(done, off_price, off_price + off_step),
            on_price=jnp.where(done, on_price, on_price + on_step),
            share=jnp.where(take, move.share, search.share),
            off_step=jnp.where(search.done, search.off_step, jnp.where(take, off_step, 0)),
            on_step=jnp.where(search.done, search.on_step, jnp.where(take, on_step, 0)),
            guards=select(search.done, search.guards, guards),
            pressed=jnp.where(search.done, search.pressed, move.pressed),
            done=done,
            steps=search.steps + (~search.done).astype(jnp.int32),
        )
        return (search, low, high, now.bound), first_reason(converged, cutoff=enough)

    blank, zero = Reply(*[jnp.zeros_like(problem.gain)] * 4), jnp.zeros_like(problem.tol)
    state = first, blank, blank, zero
    return iterate(step, state, limit, first.done, freeze=False, light=True)[0]


def _cold_start(problem: Problem, prices: tuple[Array, Array] | None) -> _Search:
    tiny = jnp.finfo(problem.tol.dtype).tiny
    # The stronger a user, the likelier it is to be given a silent slot.
    worth, loud = problem.weight * problem.gain, problem.peak > 0
    strength = worth * (SILENCE * len(worth) ** 0.5 / jnp.maximum(worth.sum(0), tiny))
    zero = jnp.zeros_like(problem.tol)
    return _Search(
        *(first_prices(problem) if prices is None else prices),
        share=jnp.where(loud, problem.pulse, 0) / (problem.pulse + strength + tiny),
        off_step=zero,
        on_step=zero,
        guards=safeguards.first(loud, zero),
        pressed=zero > 0,
        done=zero > 0,
        steps=zero.astype(jnp.int32),
    )


def _cast(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, tree)


def _warm_start(problem: Problem, interval: Interval, cold: _Search) -> _Search:
    """Take the first steps in float32, at a third of the cost, for draws well within its range."""
    worth = (problem.weight * problem.gain).sum(0)
    fits = (worth > WARM_NEAR) & ((problem.pulse == 0) | (problem.pulse > WARM_NEAR))
    fits &= (problem.weight.min(0) > 1 / WARM_FAR) & (problem.inr < WARM_FAR)
    rough = _cast(problem._replace(tol=jnp.full_like(worth, WARM_TOL)), jnp.float32)
    first = _cast(cold._replace(done=~fits), jnp.float32)
    search = _cast(_descend(rough, interval, first, None, WARM_STEPS)[0], worth.dtype)
    # A search that ended has not yet taken its last step.
    off_price = search.off_price + jnp.where(search.done, search.off_step, 0)
    on_price = jnp.maximum(search.on_price + jnp.where(search.done, search.on_step, 0), 0)
    usable = fits & (off_price > 0) & jnp.isfinite(off_price + on_price + search.share.sum(0))
    smoothing = search.guards.smoothing
    smoothing = jnp.where(search.done, jnp.minimum(smoothing, WARM_SMOOTHING), smoothing)
    guards = search.guards._replace(smoothing=smoothing)
    warm = search._replace(off_price=off_price, on_price=on_price, guards=guards, done=cold.done)
    return select(usable, warm, cold)


def relax(
    problem: Problem,
    interval: Interval,
    start: tuple[Array, Array] | None = None,
    cutoff: Array | None = None,
    warm_start: bool = False,
) -> Relaxed:
    """Minimise the dual over ``interval``.

    With a ``cutoff`` above ``-inf`` only the bound matters: it stops once that is tight, or lower.
    ``warm_start`` trades compile time for speed in float64, and leaves the accuracy as it is.
    """
    first = _cold_start(problem, start)
    if warm_start and problem.tol.dtype == jnp.float64:
        first = _warm_start(problem, interval, first)
    return _settle(problem, interval, *_descend(problem, interval, first, cutoff, MAX_STEPS))


def _settle(
    problem: Problem, interval: Interval, search: _Search, low: Reply, high: Reply, bound: Array
) -> Relaxed:
    """Apply the last step, and round shares that are all but 0 or 1."""
    low_step, high_step = (slot_price(search.off_step, search.on_step, duty) for duty in interval)
    advantage = high.surplus - high.time * high_step - (low.surplus - low.time * low_step)
    scale = choice_scale(low, high, search.off_price)
    side = clear_side(search.share, advantage, scale)
    side, scale = stored((side, scale))
    end = (1 + side) / 2
    loss = jnp.where(side != 0, jnp.abs(end - search.share) * scale, 0)
    allowed = ROUNDING_SHARE * problem.tol * bound
    harmless = (loss.sum(0) <= allowed) | (loss * len(loss) <= allowed)
    share = stored(jnp.where((side != 0) & harmless, end, search.share))
    low_time = (1 - share) * jnp.maximum(low.time - low.curvature * low_step, 0)
    high_time = share * jnp.maximum(high.time - high.curvature * high_step, 0)
    return Relaxed(
        bound,
        search.off_price + search.off_step,
        search.on_price + search.on_step,
        problem.weight,
        low_time,
        high_time,
        low_time * low.level + high_time * high.level,
        side,
    )
