"""The two ways to hand a constrained problem to an unconstrained optax optimiser.

A route keeps a position and takes one step from it, told its ``progress`` from 0 to 1 and the
``easing`` of ``Goal.climb``.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ._allocate import decode, encode
from ._feasible import Wedges, energy_caps
from ._goals import Goal
from ._nearest import nearest_scaled

# Step scales of an empty slot, summed over the slots: small for time, whose slope is unbounded
# there, and large for energy, in which the objective is nearly linear.
_TIME_FLOOR, _ENERGY_FLOOR = 1e-3, 1.0
# A fair objective is steep wherever a user has little time, so those slots step more finely.
_FAIR_TIME_FLOOR, _FAIR_ENERGY_FLOOR = 1e-8, 0.1
# How far inside the set the softmax route starts; on the boundary its parameters are infinite.
_MARGIN = 0.02
# A logit thrown far out has no gradient left to bring it back, which stalls L-BFGS. A quadratic
# penalty beyond this range prevents that, and fades to nothing over the run.
_FREE_RANGE, _FIRST_TETHER, _LAST_TETHER = 4.0, 1e-4, 1e-13


class State(NamedTuple):
    """Where one search stands. ``extra`` is the route's own."""

    position: Array
    extra: Array
    multipliers: Array
    optimizer: Any


def just_inside(wedges: Wedges, point: Array) -> Array:
    """``point`` with its zeros lifted, where formulas such as τ ln(1 + a / τ) have no slope.

    Energy is lifted far less than time, so that an empty slot re-enters free of interference.
    """
    lift = jnp.full_like(point[0], 1e-14)
    unpinned = 1e-20 * energy_caps(wedges, jnp.ones_like(lift))
    edge = jnp.where(wedges.run > 0, energy_caps(wedges, lift), 0)
    return point + jnp.stack([lift, jnp.where(wedges.pinned, edge, unpinned)])


def _step_scale(wedges: Wedges, point: Array, needs_time: Array) -> Array:
    """The metric of a projected step. A slot's rate has curvature of about 1 / τ."""
    share = jnp.full_like(point[0], 1 / point.shape[1])
    tau = point[0] + jnp.where(needs_time, _FAIR_TIME_FLOOR * share, _TIME_FLOOR * share)
    floor = jnp.where(needs_time, _FAIR_ENERGY_FLOOR * share, _ENERGY_FLOOR * share)
    # Below p_avg, the peak limit sets the size of the energies.
    budget = jnp.minimum(energy_caps(wedges, jnp.ones_like(tau)).max(), 1)
    budget = jnp.where(budget > 0, budget, 1)
    return jnp.stack([tau, budget * (point[1] + budget * (tau + floor))])


def _sensitivity(wedges: Wedges, point: Array, gradient: Array) -> Array:
    """How much the height changes when the point changes by its own size; never 0."""
    total = (jnp.abs(gradient) * just_inside(wedges, point)).sum()
    return jnp.where(total > jnp.finfo(total.dtype).tiny ** 0.75, total, 1)


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def _update(optimizer: Any, gradient: Array, state: State, **extra: Any) -> tuple[Array, Any]:
    """The optimiser's move and next state, in the dtypes that the loop started with."""
    move, following = optimizer.update(gradient, state.optimizer, state.position, **extra)
    following = jax.tree.map(
        lambda new, old: new if new.dtype == old.dtype else new.astype(old.dtype),
        *jax.tree.map(jnp.asarray, (following, state.optimizer)),
    )
    return _finite(move.astype(gradient.dtype)), following


class Projected(NamedTuple):
    """The position is the point itself, projected back after every move.

    The optimiser is given the projected gradient, which is 0 at an optimum. Given the raw one,
    a per-coordinate method such as Adam would stop wherever all its moves point out of the set.
    """

    goal: Goal
    wedges: Wedges
    optimizer: Any

    @staticmethod
    def default_optimizer(steps: int, gentle: bool) -> optax.GradientTransformation:
        rate, momentum = (0.3, 0.7) if gentle else (1.0, 0.9)
        return optax.sgd(optax.cosine_decay_schedule(rate, steps), momentum, nesterov=True)

    def start(self, point: Array) -> State:
        prices = jnp.zeros_like(point[:, :2])
        return State(point, prices, self.goal.first_multipliers(), self.optimizer.init(point))

    def step(
        self, state: State, progress: Array, easing: Array | None
    ) -> tuple[State, Array, Array]:
        """The next state, with the point just left and the objective there."""
        point = state.position
        (height, (value, multipliers)), gradient = jax.value_and_grad(
            self.goal.climb, has_aux=True
        )(just_inside(self.wedges, point), state.multipliers, easing)
        gradient = _finite(gradient)
        unit = _sensitivity(self.wedges, point, gradient)
        scale = _step_scale(self.wedges, point, self.goal.needs_time())
        # An empty slot's slope is unbounded. At an optimum no slope in time exceeds ``unit``.
        slope = gradient / unit
        slope = slope.at[0].set(jnp.where(self.wedges.pinned, slope[0], jnp.minimum(slope[0], 4)))
        ahead, trial_prices = nearest_scaled(
            self.wedges, point + scale * slope, scale, state.extra[0]
        )
        try:
            move, optimizer = _update(self.optimizer, point - ahead, state, value=-height / unit)
        except TypeError as error:
            if "value_fn" not in str(error):
                raise
            raise ValueError(
                "an optimizer with a line search, such as optax.lbfgs(), needs method='softmax'"
            ) from error
        # Momentum must not empty a slot: under interference it could return at the wrong power.
        move = move.at[0].max(-point[0] / 2)
        following, prices = nearest_scaled(self.wedges, point + move, scale, state.extra[1])
        extra = jnp.stack([trial_prices, prices])
        return State(following, extra, multipliers, optimizer), point, value


class Softmax(NamedTuple):
    """The position is the parameters of ``allocate``, which need no constraint."""

    goal: Goal
    wedges: Wedges
    optimizer: Any

    @staticmethod
    def default_optimizer(steps: int, gentle: bool) -> optax.GradientTransformation:
        rate, momentum = (0.2, 0.6) if gentle else (0.3, 0.8)
        # Gradients fade as logits saturate. A short memory keeps the steps from fading with them.
        return optax.adam(optax.cosine_decay_schedule(rate, steps), momentum, b2=0.85, eps=1e-12)

    def start(self, point: Array) -> State:
        params = encode(self.wedges, point, _MARGIN)
        multipliers = self.goal.first_multipliers()
        inside = decode(self.wedges, params)
        gradient = jax.grad(self.goal.climb, has_aux=True)(inside, multipliers, None)[0]
        unit = _sensitivity(self.wedges, inside, _finite(gradient))
        return State(params, unit, multipliers, self.optimizer.init(params))

    def step(
        self, state: State, progress: Array, easing: Array | None
    ) -> tuple[State, Array, Array]:
        """The next state, with the point just left and the objective there."""
        tether = _FIRST_TETHER * (_LAST_TETHER / _FIRST_TETHER) ** progress

        def loss(params: Array) -> tuple[Array, tuple[Array, ...]]:
            point = decode(self.wedges, params)
            height, rest = self.goal.climb(
                just_inside(self.wedges, point), state.multipliers, easing
            )
            saturation = (jax.nn.relu(jnp.abs(params) - _FREE_RANGE) ** 2).sum()
            return tether * saturation - height / state.extra, (point, *rest)

        (level, (point, value, multipliers)), gradient = jax.value_and_grad(loss, has_aux=True)(
            state.position
        )
        gradient = _finite(gradient)
        move, optimizer = _update(
            self.optimizer,
            gradient,
            state,
            value=level,
            grad=gradient,
            value_fn=lambda params: loss(params)[0],
        )
        return State(state.position + move, state.extra, multipliers, optimizer), point, value


ROUTES: dict[str, type[Projected] | type[Softmax]] = {"projected": Projected, "softmax": Softmax}
