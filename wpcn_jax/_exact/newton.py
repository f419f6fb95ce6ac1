"""The weighted sum rate: a semismooth Newton method on the two prices.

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

from .batching import iterate, select
from .dual import Interval, Relaxed, blend, clear_side, feasible_scale, replies, scaled, stake_of
from .half_duplex import pooled_price
from .problem import Problem
from .user import Reply, slot_price

MAX_STEPS = 150
SKETCH_STEPS = 9
BOLD_STEPS = 12
PATIENCE = 30
"""After this many steps a closed gap is enough; rounding can keep the residual from falling."""


class _Search(NamedTuple):
    """The iterate, its last step, and the safeguards, each relative to the prices."""

    off_price: Array
    on_price: Array
    share: Array
    off_step: Array
    on_step: Array
    radius: Array
    smoothing: Array
    least_residual: Array
    pressed: Array
    done: Array
    steps: Array


class _Model(NamedTuple):
    """The quadratic model ``value − slope·Δ + Δ·H·Δ/2`` of the users' net surplus."""

    value: Array
    off_slope: Array
    on_slope: Array
    off_off: Array
    off_on: Array
    on_on: Array


def _first_prices(problem: Problem) -> tuple[Array, Array]:
    """The half-duplex price, raised for the time gained, and an on price near the users' ties."""
    price, weight = pooled_price(problem)
    gained = jnp.where(problem.peak > 0, jnp.minimum(problem.pulse, 1), 0)
    price = price + 1.3 * gained * jnp.minimum(price, weight)
    tie = price * (1 - 0.4 * problem.peak / len(problem.gain)) - weight * jnp.log1p(problem.jam)
    return price, jnp.where(problem.peak > 0, jnp.maximum(0.3 * price, tie), 0)


def _minimise(
    model: _Model, off_box: tuple[Array, Array], on_box: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The step that minimises ``Δλ + max(0, model)`` within a box."""
    value, off_slope, on_slope, off_off, off_on, on_on = model
    eps = jnp.finfo(value.dtype).eps
    free_step, coupling = on_slope / on_on, off_on / on_on
    reduced = jnp.maximum(off_off - coupling * off_on, 8 * eps * off_off)

    def best_off_step(on_step: Array, curvature: Array) -> Array:
        # Either all energy is spent, or the net surplus is zero; the lower price holds.
        net = value - on_step * (on_slope - 0.5 * on_on * on_step)
        slope = off_slope - off_on * on_step
        square = slope * slope - 2 * net * curvature
        root = jnp.sqrt(jnp.maximum(square, 0))
        even = jnp.where(
            slope > 0, 2 * net / jnp.where(slope > 0, slope + root, 1), (slope - root) / curvature
        )
        spent = (slope - 1) / curvature
        return jnp.where(square > 0, jnp.minimum(spent, even), spent)

    off_step = best_off_step(free_step, reduced)
    wanted = free_step - coupling * off_step
    allowed = jnp.clip(wanted, *on_box)
    off_step = jnp.where(wanted == allowed, off_step, best_off_step(allowed, off_off))
    off_step = jnp.clip(off_step, *off_box)
    return off_step, jnp.clip(free_step - coupling * off_step, *on_box)


def _is_smoothed(search: _Search) -> Array:
    """Whether the smoothing is still wide enough to span several users' kinks."""
    return search.smoothing * len(search.share) > 0.028


def _kinks(search: _Search, low: Reply, high: Reply, size: Array) -> tuple[Array, Array]:
    """Each share's move at fixed prices, and its further move per unit of advantage gained."""
    info = jnp.finfo(size.dtype)
    advantage, side = high.surplus - low.surplus, 2 * search.share - 1
    # Bounding the stiffness keeps the 2×2 system well conditioned, and ignores rounding noise.
    blur = (0.1 * info.eps**0.5 + 0.003 * search.smoothing) * size
    blur = blur + 4 * info.eps * (low.surplus + high.surplus) + info.tiny
    smooth = _is_smoothed(search)
    width = jnp.where(smooth, search.smoothing, 0) * size
    shifted = advantage + width * side
    # The absolute value stands in where the squares underflow for a weak user.
    distance = jnp.maximum(jnp.sqrt(shifted * shifted + width * width), jnp.abs(shifted))
    inverse = 1 / (distance + blur)
    lean = jnp.where(smooth, shifted * inverse, jnp.sign(advantage))
    stiffness = 0.5 * (1 - side * lean) * inverse
    return jnp.where(smooth, 0.5 * (lean - side), stiffness * advantage), stiffness


def _safeguards(search: _Search, off_step: Array, on_step: Array, residual: Array) -> _Search:
    """Shrink the trust region when a step undoes the last, and the smoothing as steps shorten."""
    users = len(search.share)
    unit = 1 / jnp.maximum(search.off_price, search.on_price)
    size = jnp.maximum(jnp.abs(off_step), jnp.abs(on_step)) * unit
    before = jnp.maximum(jnp.abs(search.off_step), jnp.abs(search.on_step)) * unit
    turned = (off_step * unit) * search.off_step + (on_step * unit) * search.on_step < 0
    least = jnp.minimum(search.least_residual, residual)
    radius = jnp.where(
        turned & (size > 0.7 * before), 0.55 * size, jnp.minimum(2 * search.radius, 4)
    )
    # A search this long may be cycling. From here on every turn costs more than a step regains.
    cautious = jnp.where(turned, 0.6 * jnp.maximum(size, before), 1.25 * search.radius)
    cautious = jnp.minimum(cautious, jnp.where(turned, 0.6 * search.radius, 4))
    radius = jnp.where(search.steps >= BOLD_STEPS, cautious, radius)
    radius = jnp.minimum(radius, jnp.maximum(3.2 * size, 2 / users * jnp.sqrt(least)))
    radius = jnp.maximum(radius, jnp.finfo(size.dtype).eps ** 0.5)
    old = search.smoothing
    smoothing = size * jnp.minimum(0.01, 2 * users * size)
    smoothing = jnp.clip(smoothing, old * jnp.minimum(0.32, 0.5 * users * old), old)
    return search._replace(radius=radius, smoothing=smoothing, least_residual=least)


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
    regret = (jnp.where(advantage > 0, 1 - share, -share) * advantage).sum(0)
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
    return _Standing(off, on, net, bound, bound <= reached * (1 + problem.tol / 4), residual)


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
    pull, stiffness = _kinks(search, low, high, off_price * span)
    bends = (1 - share) * low.curvature, share * high.curvature

    def hessian(first: tuple, second: tuple, kink: Array) -> Array:
        smooth = (scaled(c, x * y) for c, x, y in zip(bends, first, second, strict=True))
        return jnp.sum(sum(smooth, kink), 0)

    quiet, loud = (1 - interval.low, 1 - interval.high), interval
    # With every user at one end the dual is linear in the other price.
    ridge, lift = (1e-6 * search.smoothing + info.eps**2) / off_price, 1 + 8 * info.eps
    model = _Model(
        now.net + 0.5 * (pull * (high.surplus - low.surplus)).sum(0),
        now.off + problem.pulse - (pull * by_off).sum(0),
        now.on - problem.pulse - (pull * by_on).sum(0),
        hessian(quiet, quiet, stiffness * by_off * by_off) * lift + ridge,
        hessian(quiet, loud, stiffness * by_off * by_on),
        hessian(loud, loud, stiffness * by_on * by_on) * lift
        + ridge * jnp.where(problem.peak > 0, problem.pulse, 1),
    )
    # Weak users make the dual steep at ν = 0, so go there only when pressed twice.
    reach = search.radius * off_price
    floor = -jnp.minimum(jnp.where(search.pressed, on_price, 0.8 * on_price), reach)
    off_step, on_step = _minimise(
        model,
        (jnp.maximum(-reach / (1 + search.radius), info.tiny**0.9 - off_price), reach),
        (floor, search.radius * jnp.maximum(off_price, on_price)),
    )
    gained = by_off * off_step + by_on * on_step
    wanted = share + pull + stiffness * gained
    moved, advantage = jnp.clip(wanted, 0, 1), high.surplus - low.surplus + gained
    room = jnp.where(advantage > 0, 1 - moved, moved) * stake_of(low, high, off_price)
    lost, stray = jnp.abs(wanted - moved) * span, jnp.minimum(room, jnp.abs(advantage))
    return _Proposal(off_step, on_step, moved, lost.sum(0), stray.sum(0), on_step <= floor)


State = tuple[_Search, Reply, Reply, Array]


def _descend(
    problem: Problem, interval: Interval, first: _Search, cutoff: Array | None, limit: int
) -> State:
    """Step until every draw is done, or ``limit`` times. Also returns the replies and the bound."""
    info = jnp.finfo(problem.tol.dtype)
    accuracy = 4 * info.eps**0.5

    def step(state: State) -> tuple[State, Array]:
        search = state[0]
        off_price, on_price = search.off_price, search.on_price
        low, high = replies(problem, interval, problem.weight, off_price, on_price)
        now = _measure(problem, interval, search, low, high)
        off_step, on_step, share, lost, stray, pressed = _propose(
            problem, interval, search, low, high, now
        )

        # A step that the trust region cut short does not balance its shares, so it cannot be last.
        reach = jnp.minimum(accuracy, 0.9 * search.radius / (1 + search.radius))
        short = (abs(off_step) <= reach * off_price) & (abs(on_step) <= reach * on_price)
        exact = (lost <= 100 * info.eps * (now.off + problem.pulse)) & ~_is_smoothed(search)
        # Near a kink the residual falls long before the shares settle, and derivatives need them.
        settled = stray <= now.bound * problem.tol / 16
        converged = now.tight & short & exact & settled & (now.residual <= accuracy)
        done = search.done | (search.steps >= MAX_STEPS - 1) | converged
        if cutoff is None:
            done |= now.tight & (
                (search.steps >= PATIENCE) | (settled & (now.residual < 16 * info.eps))
            )
        else:
            done |= now.tight | (now.bound <= cutoff)
        # A converged draw keeps its prices; its last step is applied to first order afterwards.
        take = ~search.done & (converged | ~done)
        search = _safeguards(search, off_step, on_step, now.residual)._replace(
            off_price=jnp.where(done, off_price, off_price + off_step),
            on_price=jnp.where(done, on_price, on_price + on_step),
            share=jnp.where(take, share, search.share),
            off_step=jnp.where(search.done, search.off_step, jnp.where(take, off_step, 0)),
            on_step=jnp.where(search.done, search.on_step, jnp.where(take, on_step, 0)),
            pressed=pressed,
            done=done,
            steps=search.steps + ~search.done,
        )
        return (search, low, high, now.bound), done

    blank, zero = Reply(*[jnp.zeros_like(problem.gain)] * 4), jnp.zeros_like(problem.tol)
    return iterate(step, (first, blank, blank, zero), zero, limit)


def _cold_start(problem: Problem, prices: tuple[Array, Array] | None) -> _Search:
    tiny = jnp.finfo(problem.tol.dtype).tiny
    # The stronger a user, the likelier it is to be given a silent slot.
    worth, loud = problem.weight * problem.gain, problem.peak > 0
    strength = worth * (1.3 * len(worth) ** 0.5 / jnp.maximum(worth.sum(0), tiny))
    zero = jnp.zeros_like(problem.tol)
    return _Search(
        *(_first_prices(problem) if prices is None else prices),
        share=jnp.where(loud, problem.pulse, 0) / (problem.pulse + strength + tiny),
        off_step=zero,
        on_step=zero,
        radius=zero + 1,
        smoothing=jnp.where(loud, 0.015, zero),
        least_residual=zero + 1,
        pressed=zero > 0,
        done=zero > 0,
        steps=zero.astype(jnp.int32),
    )


def _cast(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, tree)


def _sketch(problem: Problem, interval: Interval, cold: _Search) -> _Search:
    """Take the first steps in float32, at a third of the cost, for draws well within its range."""
    worth = (problem.weight * problem.gain).sum(0)
    fits = (worth > 1e-4) & (problem.weight.min(0) > 1e-12) & (problem.jam < 1e12)
    fits &= (problem.pulse == 0) | (problem.pulse > 1e-4)
    rough = _cast(problem._replace(tol=jnp.full_like(worth, 1e-5)), jnp.float32)
    first = _cast(cold._replace(done=~fits), jnp.float32)
    search = _cast(_descend(rough, interval, first, None, SKETCH_STEPS)[0], worth.dtype)
    # A search that ended has not yet taken its last step.
    off_price = search.off_price + jnp.where(search.done, search.off_step, 0)
    on_price = jnp.maximum(search.on_price + jnp.where(search.done, search.on_step, 0), 0)
    usable = fits & (off_price > 0) & jnp.isfinite(off_price + on_price + search.share.sum(0))
    smoothing = jnp.where(search.done, jnp.minimum(search.smoothing, 1e-7), search.smoothing)
    warm = search._replace(
        off_price=off_price, on_price=on_price, smoothing=smoothing, done=cold.done
    )
    return select(usable, warm, cold)


def relax(
    problem: Problem,
    interval: Interval,
    start: tuple[Array, Array] | None = None,
    cutoff: Array | None = None,
    sketch: bool = False,
) -> Relaxed:
    """Minimise the dual over ``interval``.

    With a ``cutoff`` only the bound matters: the search ends once it is tight or below that.
    ``sketch`` trades compile time for speed in float64, and leaves the accuracy as it is.
    """
    first = _cold_start(problem, start)
    if sketch and problem.tol.dtype == jnp.float64:
        first = _sketch(problem, interval, first)
    return _settle(problem, interval, *_descend(problem, interval, first, cutoff, MAX_STEPS))


def _settle(
    problem: Problem, interval: Interval, search: _Search, low: Reply, high: Reply, bound: Array
) -> Relaxed:
    """Apply the last step, and round shares that are all but 0 or 1."""
    low_step, high_step = (slot_price(search.off_step, search.on_step, duty) for duty in interval)
    advantage = high.surplus - high.time * high_step - (low.surplus - low.time * low_step)
    stake = stake_of(low, high, search.off_price)
    side = clear_side(search.share, advantage, stake)
    end = (1 + side) / 2
    loss, allowed = (
        jnp.where(side != 0, jnp.abs(end - search.share) * stake, 0),
        bound * problem.tol / 8,
    )
    harmless = (loss.sum(0) <= allowed) | (loss * len(loss) <= allowed)
    share = jnp.where((side != 0) & harmless, end, search.share)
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
