"""The optax optimisers: each method's own, and a user's as it was traced."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from .._physics.network import Network
from .._runtime.traced import Traced, trace
from ._feasible import wedges_for
from ._goals import Goal, one_draw_of
from ._plan import Lane, Plan, Read
from ._routes import Here, Softmax

# A logit thrown far out has no gradient left to bring it back, which stalls L-BFGS. A quadratic
# penalty beyond this range prevents that, and fades to nothing over the run.
_FREE_RANGE, _FIRST_TETHER, _LAST_TETHER = 4.0, 1e-4, 1e-13
_MOMENTUM = 0.95
"""High, for the slow trade between slots that nearly tie. It restarts whenever the height falls."""
_FAIR_RATE, _FAIR_MOMENTUM = 0.3, 0.7
"""Max-min moves its multipliers as it climbs, which oscillates under much momentum."""


def is_paced(plan: Plan) -> bool:
    """Whether the search sets the size of the steps, by whether the last ones climbed.

    A user's optimiser sets its own. So does max-min's, whose height moves with its multipliers.
    """
    return plan.optimizer is None and plan.objective != "max-min"


def _own(plan: Plan) -> optax.GradientTransformation:
    if is_paced(plan):
        return optax.sgd(1.0, _MOMENTUM, nesterov=True)
    rate = optax.cosine_decay_schedule(_FAIR_RATE, max(plan.steps, 1))
    return optax.sgd(rate, _FAIR_MOMENTUM, nesterov=True)


def tether(position: Array, progress: Array) -> tuple[Array, Array]:
    """The penalty on the softmax route's saturated logits, and its gradient."""
    strength = _FIRST_TETHER * (_LAST_TETHER / _FIRST_TETHER) ** progress
    beyond = position - jnp.clip(position, -_FREE_RANGE, _FREE_RANGE)
    return strength * (beyond**2).sum((0, 1)), 2 * strength * beyond


class Loss(NamedTuple):
    """All that the loss of one lane depends on at a step, besides the position."""

    lane: Lane
    progress: Array
    memo: Array
    unit: Array
    multipliers: Array | None
    easing: Array


@functools.partial(jax.jit, static_argnums=(0, 1))
def _softmax_loss(
    protocol: str, objective: Any, loss: Loss, position: Array
) -> tuple[Array, Array]:
    lane = loss.lane
    goal = Goal(lane.network, protocol, objective, lane.read.objective)
    route = Softmax(lane.wedges, goal.needs_time())
    point, memo = route.locate(position, loss.memo)
    easing = loss.easing if protocol == "fd" else None
    slope = goal.slope(lane.wedges, point, loss.multipliers, easing)
    gradient = route.gradient(Here(position, point, memo, slope.gradient, loss.unit))[0]
    penalty, pull = tether(position, loss.progress)
    return penalty - slope.height / loss.unit, gradient + pull


def _lenient(function: Callable[..., Any]) -> Callable[..., Any]:
    """optax mixes its integer counts with floats, which a caller's strict mode would refuse."""

    def relaxed(*arguments: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*arguments)

    return relaxed


def _above_one(loss: Array) -> Array:
    """A rising function of the loss. Polyak's step and MoMo stand still at a value below 0."""
    return 1 + jnp.exp(jnp.arcsinh(loss))


class _SearchesLine(Exception):
    """An optimiser has called its ``value_fn``."""


def _no_line_search(_: Array) -> Array:
    raise _SearchesLine


def _adapted(optimizer: Any, plan: Plan) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """``init`` and ``update`` on the leaves of a state, which keep their dtypes."""
    optimizer = optax.with_extra_args_support(optimizer)

    def init(position: Array) -> list[Array]:
        return [jnp.asarray(x) for x in jax.tree.leaves(optimizer.init(position))]

    def update(
        gradient: Array, state: list[Array], position: Array, level: Array, loss: Loss
    ) -> Any:
        def value_fn(trial: Array) -> Array:
            trial = trial.astype(position.dtype)
            fixed = jax.lax.stop_gradient(trial)
            value, slope = _softmax_loss(plan.protocol, plan.objective, loss, fixed)
            return value + (slope * (trial - fixed)).sum()

        structure: Any = jax.tree.structure(jax.eval_shape(lambda x: optimizer.init(x), position))

        def updated(value: Array, function: Callable[[Array], Array]) -> Any:
            extra = {"grad": gradient, "value_fn": function} if plan.method == "softmax" else {}
            given = gradient, structure.unflatten(state), position
            return optimizer.update(*given, value=value, **extra)

        try:
            move, following = updated(_above_one(level), _no_line_search)
        except _SearchesLine:  # It compares the value with others of the loss itself.
            move, following = updated(level, value_fn)
        pairs = zip(map(jnp.asarray, structure.flatten_up_to(following)), state, strict=True)
        following = [new if new.dtype == old.dtype else new.astype(old.dtype) for new, old in pairs]
        return move.astype(position.dtype).reshape(position.shape), following

    return _lenient(init), _lenient(update)


def trace_optimizer(
    optimizer: Any, plan: Plan, network: Network, read: Read
) -> tuple[tuple[Traced, Traced], Read]:
    """A user's optimiser as it is now, with its constants added to ``read``."""
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax transformation, such as optax.adam(0.1); got {optimizer!r}"
        )

    def shaped(*shape: int, dtype: Any = network.dtype) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    slots, number = network.num_users + 1, shaped()
    position, wedges = shaped(2, slots), jax.eval_shape(wedges_for, number, shaped(slots))
    constants = Read([shaped(*x.shape, dtype=x.dtype) for x in read.objective])
    lane = Lane(one_draw_of(network), wedges, constants, shaped(dtype=bool))
    memo = number if plan.method == "softmax" else shaped(2, 2)
    multipliers = shaped(slots - 1) if plan.objective == "max-min" else None
    loss = Loss(lane, number, memo, number, multipliers, number)
    init, update = _adapted(optimizer, plan)
    try:
        first, by_init = trace(init, position)
        types = [x.aval for x in first.jaxpr.outvars]
        state = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
        following, by_update = trace(update, position, state, position, number, loss)
    except (TypeError, ValueError, AttributeError, AssertionError) as error:
        raise ValueError(_why_unfit(error, plan.method)) from error
    return (first, following), read._replace(init=by_init, update=by_update)


def _why_unfit(error: Exception, method: str) -> str:
    if method == "projected" and "value_fn" in str(error):
        return "an optimizer with a line search, such as optax.lbfgs(), needs method='softmax'"
    return (
        "this optimizer cannot work here: its parameters must be one array, and it is given only "
        "the gradient, value and, under method='softmax', value_fn. optax.lookahead, for one, "
        f"needs parameters of its own kind. It raised {type(error).__name__}: {error}"
    )


def init(plan: Plan, read: Read, position: Array) -> list[Array]:
    """The optimiser's first state on one lane."""
    if plan.optimizer is None:
        return _adapted(_own(plan), plan)[0](position)
    return plan.optimizer[0](read.init, position)


def update(
    plan: Plan, loss: Loss, gradient: Array, state: list[Array], position: Array, level: Array
) -> tuple[Array, list[Array]]:
    """The optimiser's move and next state on one lane. ``level`` is the loss at ``position``."""
    read = loss.lane.read
    loss = loss._replace(lane=loss.lane._replace(read=Read(read.objective)))
    given = gradient, state, position, level, loss
    if plan.optimizer is None:
        return _adapted(_own(plan), plan)[1](*given)
    return plan.optimizer[1](read.update, *given)
