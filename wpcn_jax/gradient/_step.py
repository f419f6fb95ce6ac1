"""One step of many searches side by side, with lanes on the last axis."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._optim.loops import select
from .._runtime.rowwise import Constants
from . import _optimizers
from ._goals import Goal, Slope
from ._metric import sensitivity
from ._plan import Lane, Plan, Read, on_lanes
from ._routes import ROUTES, Here, Route

_GROWTH, _SHRINKAGE, _FASTEST = 1.05, 0.6, 4.0
"""Factors on the pace after a climb and after a fall, and its limit."""
_FIRST_SLOWEST, _LAST_SLOWEST = 0.015, 5e-5
"""At a kink every other step falls, however short. So small falls slow the pace only this far,
and then leave the momentum, which averages the slopes on both sides."""
_TUMBLE = 0.2
"""A fall by more than this share of the sensitivity is taken back."""
_ROUNDING = 8
"""Units in the last place of the height, within which a fall is no sign of a step too long."""
_EASED_STEPS = {"projected": 32, "softmax": 48}
"""Paced steps in which a fully eased start settles. Passing to the objective takes as many."""


class Best(NamedTuple):
    """The best point met. Its value is ``-inf`` until one is finite."""

    point: Array
    value: Array
    multipliers: Array | None


class State(NamedTuple):
    """Where a search stands between steps.

    Attributes:
        position: the next to be tried.
        memo: the route's.
        anchor: the last position that was accepted.
        height: that at the anchor, or ``-inf``.
        unit: what the height is divided by, to give the optimiser's loss.
        pace: a factor on the steps, under ``is_paced``.
        blocked: whether a gradient or a move has failed since this was last cleared.
    """

    position: Array
    memo: Array
    anchor: Array
    height: Array
    unit: Array
    pace: Array
    multipliers: Array | None
    optimizer: list[Array]
    best: Best
    blocked: Array


def easing_steps(plan: Plan) -> tuple[int, int]:
    """Steps that an eased start spends fully eased, and then in passing to the objective."""
    held, passing = 2 * plan.steps // 5, max(plan.steps // 5, 1)
    if _optimizers.is_paced(plan):
        enough = _EASED_STEPS[plan.method]
        return min(held, enough), min(passing, enough - 1)  # So that it ends within a round.
    return held, passing


@dataclasses.dataclass(frozen=True)
class Stepper:
    """The searches of some lanes. ``shared`` has the constants that all of them read."""

    plan: Plan
    lanes: Lane
    shared: Read

    def each(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """``function(goal, lane, *arguments)`` on every lane."""

        def on_one(lane: Lane, *given: Any) -> Any:
            lane = lane._replace(read=Constants(lane.read, self.shared).merged())
            goal = Goal(lane.network, self.plan.protocol, self.plan.objective, lane.read.objective)
            return function(goal, lane, *given)

        return on_lanes(on_one, self.lanes, *arguments)

    @property
    def route(self) -> Route:
        return ROUTES[self.plan.method](self.lanes.wedges, self.each(lambda x, _: x.needs_time()))

    def _fresh_optimizer(self, position: Array) -> list[Array]:
        return self.each(lambda _, lane, x: _optimizers.init(self.plan, lane.read, x), position)

    def start(self, point: Array) -> State:
        """The state before the first step from a feasible point."""
        position, anchor, memo = self.route.enter(point)
        multipliers = self.each(lambda goal, _: goal.first_multipliers())
        zero = jnp.zeros_like(point[0, 0])
        return State(
            position=position,
            memo=memo,
            anchor=anchor,
            height=zero - jnp.inf,
            unit=zero,
            pace=zero + 1,
            multipliers=multipliers,
            optimizer=self._fresh_optimizer(position),
            best=Best(point, zero - jnp.inf, multipliers),
            blocked=zero > 0,
        )

    def _easing(self, index: Array, dtype: Any) -> Array:
        held, passing = easing_steps(self.plan)
        left = jnp.clip((held + passing - index).astype(dtype) / passing, 0, 1)
        return jnp.where(self.lanes.eased, left, 0)

    def _slope(self, point: Array, multipliers: Array | None, easing: Array) -> Slope:
        def at(easing: Array | None) -> Slope:
            return self.each(
                lambda goal, lane, *x: goal.slope(lane.wedges, *x), point, multipliers, easing
            )

        if self.plan.protocol != "fd":
            return at(None)
        # An eased slope takes up to three times as long, and few chunks have a lane that needs it.
        return jax.lax.cond((easing > 0).any(), lambda: at(easing), lambda: at(None))

    def _progress(self, index: Array, dtype: Any) -> Array:
        return index.astype(dtype) / max(self.plan.steps, 1)

    def _paced(
        self, state: State, index: Array, height: Array, sound: Array
    ) -> tuple[State, Array]:
        """The state with the next pace and momentum, and whether this height is accepted."""
        dtype, fall = height.dtype, state.height - height
        fell = fall > _ROUNDING * jnp.finfo(dtype).eps * (jnp.abs(state.height) + state.unit)
        fell &= self._easing(index - 1, dtype) == self._easing(index, dtype)
        accepted = sound & ~(fell & (fall > _TUMBLE * state.unit))
        slowest = _FIRST_SLOWEST * (_LAST_SLOWEST / _FIRST_SLOWEST) ** self._progress(index, dtype)
        slower, faster = state.pace * _SHRINKAGE, jnp.minimum(state.pace * _GROWTH, _FASTEST)
        pace = jnp.where(fell, jnp.maximum(slower, jnp.minimum(state.pace, slowest)), faster)
        restarts = (fell & (slower > slowest)) | ~accepted
        optimizer = select(restarts, self._fresh_optimizer(state.position), state.optimizer)
        return state._replace(pace=jnp.where(accepted, pace, slower), optimizer=optimizer), accepted

    def _move(self, state: State, index: Array, here: Here, height: Array) -> tuple[Any, ...]:
        """The optimiser's move, its next state and the route's next memo."""
        plan, level, progress = self.plan, -height / here.unit, self._progress(index, height.dtype)
        if plan.optimizer is None:
            gradient, memo = self.route.natural_gradient(here, state.pace)
        else:
            gradient, memo = self.route.gradient(here)
            if plan.method == "softmax":
                penalty, pull = _optimizers.tether(here.position, progress)
                level, gradient = level + penalty, gradient + pull

        def update(_: Goal, lane: Lane, given: Any, fixed: Any) -> Any:
            return _optimizers.update(plan, _optimizers.Loss(lane, progress, *fixed), *given)

        given = gradient, state.optimizer, here.position, level
        fixed = memo, here.unit, state.multipliers, self._easing(index, height.dtype)
        move, following = self.each(update, given, fixed)
        if plan.optimizer is None:
            move = self.route.natural_move(here, move)
        return move, following, memo

    def step(self, state: State, index: Array) -> tuple[State, Array, Slope]:
        """The next state, with the point that was tried and the slope there.

        From a position that is not accepted, a lane goes halfway back to its anchor.
        """
        plan, route = self.plan, self.route
        point, memo = route.locate(state.position, state.memo)
        slope = self._slope(point, state.multipliers, self._easing(index, point.dtype))
        better = jnp.isfinite(slope.value) & (slope.value >= state.best.value)
        best = select(better, Best(point, slope.value, state.multipliers), state.best)

        finite = jnp.isfinite(slope.height)
        accepted = sound = finite & jnp.isfinite(slope.gradient).all((0, 1))
        if _optimizers.is_paced(plan):
            state, accepted = self._paced(state, index, slope.height, sound)
        # The move from this stand-in is not made. It keeps NaNs out of the lanes' common loops.
        gradient = jnp.where(sound, slope.gradient, 0)
        unit = sensitivity(route.wedges, point, gradient)
        if plan.method == "softmax" and plan.optimizer is not None:
            unit = jnp.where(state.unit > 0, state.unit, unit)  # A line search needs one loss.
        here = Here(state.position, point, memo, gradient, unit)
        move, optimizer, memo = self._move(state, index, here, slope.height)
        moves = accepted & jnp.isfinite(move).all((0, 1))
        position, memo = route.moved(here._replace(memo=memo), jnp.where(moves, move, 0))
        following = state._replace(
            position=jnp.where(accepted, position, (state.position + state.anchor) / 2),
            memo=memo,
            anchor=jnp.where(accepted, state.position, state.anchor),
            height=jnp.where(accepted, slope.height, state.height),
            unit=jnp.where(accepted, unit, state.unit),
            multipliers=select(accepted, slope.multipliers, state.multipliers),
            optimizer=select(moves, optimizer, state.optimizer),
            best=best,
            blocked=state.blocked | (finite & ~sound) | (accepted & ~moves),
        )
        return following, point, slope
