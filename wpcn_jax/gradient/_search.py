"""Local search from many starts on many draws, as one compiled loop."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from .._engine.kept import kept_jit
from .._faults import find_fault, mask_draws
from .._network import Network
from ._feasible import Wedges, energy_caps, power_limits, to_point, trim, wedges_for
from ._goals import Goal, Objective
from ._nearest import nearest
from ._routes import ROUTES, State, just_inside

# Slots in flight at once: few enough for a CPU's cache, or enough to fill an accelerator.
_CPU_SLOTS, _ACCELERATOR_SLOTS = 2**11, 2**21


class Plan(NamedTuple):
    """Everything about a search that is fixed when it is compiled."""

    protocol: str
    method: str
    optimizer: Any
    steps: int
    starts: int
    objective: str | None
    platform: str | None  # None where only lowering will tell.
    record: bool = False


class Ends(NamedTuple):
    """Per start, the best point met and its objective, and under ``record`` every iterate."""

    point: Array
    value: Array
    path: Array | None
    path_value: Array | None


def _starting_points(wedges: Wedges, count: int, key: Array) -> Array:
    """``(count, 2, K+1)``: even power, power in slot 0 only, then random on/off patterns."""
    slots, dtype = wedges.run.size, wedges.run.dtype

    def one(index: Array) -> Array:
        # Drawn in float32, so that both dtypes search from the same points.
        draws = jax.random.uniform(jax.random.fold_in(key, index), (2, slots), jnp.float32)
        size, lot = draws.astype(dtype)
        first = jnp.arange(slots) == 0
        tau = jnp.where(index < 2, 1, 0.1 - jnp.log1p(-size))
        # Were slot 0 short, weak users would take over its work and be caught at peak power.
        tau = 0.7 * tau / tau.sum() + 0.3 * first.astype(dtype)
        on = jnp.where(index < 2, first | (index == 0), first | (lot < lot[0]))
        energy = jnp.where(on, jnp.minimum(energy_caps(wedges, tau), slots * tau), 0)
        return trim(wedges, jnp.stack([tau, energy]))

    return jax.vmap(one)(jnp.arange(count))


@jax.custom_jvp
def _refuse_derivative(tree: Any) -> Any:
    """The derivative of the iterations is not the optimum's, and would be silently wrong."""
    return tree


@_refuse_derivative.defjvp
def _refuse(*_: Any) -> Any:
    raise TypeError(
        "optimize is not differentiable; use solve, or pass its inputs through "
        "jax.lax.stop_gradient"
    )


def _or_worst(value: Array) -> Array:
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


def _lenient(optimizer: Any) -> optax.GradientTransformationExtraArgs:
    """optax mixes its integer counts with floats, which a caller's strict mode would refuse."""

    def relaxed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*args, **kwargs)

    return optax.GradientTransformationExtraArgs(
        functools.partial(relaxed, optimizer.init), functools.partial(relaxed, optimizer.update)
    )


def ascend(
    goal: Goal, wedges: Wedges, start: Array, plan: Plan, eased: Array | None = None
) -> Ends:
    """Climb from one feasible point.

    Where ``eased``, it climbs the concave envelope for 40% of the steps, and passes to the true
    objective over the next 20%. The envelope has no local optima to be caught in.
    """
    kind = ROUTES[plan.method]
    chosen = plan.optimizer
    if chosen is None:
        # Max-min moves its multipliers as it climbs, which oscillates under much momentum.
        chosen = kind.default_optimizer(max(plan.steps, 1), gentle=plan.objective == "max-min")
    route = kind(goal, wedges, _lenient(optax.with_extra_args_support(chosen)))

    def step(carry: tuple[State, Array, Array], progress: Array) -> tuple[Any, Any]:
        state, best, best_value = carry
        easing = None if eased is None else jnp.where(eased, jnp.clip(3 - 5 * progress, 0, 1), 0)
        state, point, value = route.step(state, progress, easing)
        better = value >= best_value
        carry = state, jnp.where(better, point, best), jnp.where(better, value, best_value)
        return carry, (point, value) if plan.record else (None, None)

    first = route.start(start), start, _or_worst(goal.value(just_inside(wedges, start)))
    (_, best, inside_value), path = jax.lax.scan(
        step, first, jnp.linspace(0, 1, plan.steps + 1, dtype=start.dtype)
    )
    # The compiler may round a share differently for its own energy cap, so trim what is stored.
    best = trim(wedges, best)
    if plan.record:
        path = jax.vmap(trim, (None, 0))(wedges, path[0]), path[1]
    # Keep the exact zeros, unless the objective is undefined on them.
    value = goal.value(best)
    undefined = ~jnp.isfinite(value) & jnp.isfinite(inside_value)
    inside = trim(wedges, just_inside(wedges, best))
    return Ends(
        jnp.where(undefined, inside, best), jnp.where(undefined, inside_value, value), *path
    )


def best_start(ends: Ends) -> tuple[Array, Array]:
    """The best point and objective over the starts of each draw."""
    index = jnp.argmax(_or_worst(ends.value), axis=-1, keepdims=True)
    point = jnp.take_along_axis(ends.point, index[..., None, None], axis=-3)
    return point[..., 0, :, :], jnp.take_along_axis(ends.value, index, axis=-1)[..., 0]


def map_in_chunks(
    function: Callable[[Any], Any], rows: Any, slots_per_row: int, platform: str | None
) -> Any:
    """``vmap(function)(rows)``, a bounded number of rows at a time, compiled once."""
    if platform is not None or len(jax.tree.leaves(rows)[0]) * slots_per_row <= _CPU_SLOTS:
        slots = _CPU_SLOTS if platform == "cpu" else _ACCELERATOR_SLOTS
        return _in_chunks(function, slots_per_row, slots, rows)
    chunked = functools.partial(_in_chunks, jax.jit(function), slots_per_row)  # Traced once.
    return jax.lax.platform_dependent(
        rows,
        cpu=functools.partial(chunked, _CPU_SLOTS),
        default=functools.partial(chunked, _ACCELERATOR_SLOTS),
    )


def _in_chunks(function: Callable[[Any], Any], slots_per_row: int, slots: int, rows: Any) -> Any:
    count = len(jax.tree.leaves(rows)[0])
    chunks = math.ceil(count / max(slots // slots_per_row, 1))
    if chunks <= 1:
        return jax.vmap(function)(rows)
    size = math.ceil(count / chunks)
    padded = jnp.minimum(jnp.arange(chunks * size), count - 1).reshape(chunks, size)
    results = jax.lax.map(jax.vmap(function), jax.tree.map(lambda x: x[padded], rows))
    return jax.tree.map(lambda x: x.reshape(chunks * size, *x.shape[2:])[:count], results)


@kept_jit("plan")
def search(plan: Plan, network: Network, function: Any, init: Array | None, key: Array) -> Ends:
    """Every start of every draw, with axes ``(..., starts)``. Invalid draws give harmless values.

    Args:
        plan: the settings.
        network: the draws.
        function: a user's objective as a callable pytree, where ``plan.objective`` is ``None``.
        init: ``(..., 2, K+1)`` time and watts at the network's batch shape; it is the first start
            of each draw where it is finite.
        key: seeds the random starts, which all draws share.
    """
    objective: Objective = plan.objective or function

    def one(row: tuple[Network, Array | None]) -> Ends:
        draw, given = row
        draw = mask_draws(draw, find_fault(draw) == 0)
        wedges = wedges_for(draw.p_avg, power_limits(draw, plan.protocol))
        starts = _starting_points(wedges, plan.starts, key)
        if given is not None:
            given = to_point(draw, *given)
            given = nearest(wedges, jnp.where(jnp.isfinite(given).all(), given, starts[0]))
            starts = jnp.concatenate([given[None], starts[:-1]])
        goal = Goal(draw, plan.protocol, objective)
        eased = None
        if plan.protocol == "fd" and plan.objective and plan.starts > (given is not None):
            eased = jnp.arange(plan.starts) == int(given is not None)
        return jax.vmap(lambda start, flag: ascend(goal, wedges, start, plan, flag))(starts, eased)

    batch = network.batch_shape
    rows = jax.tree.map(
        lambda x: x.reshape(math.prod(batch), *x.shape[len(batch) :]), (network, init)
    )
    ends = map_in_chunks(one, rows, plan.starts * (network.num_users + 1), plan.platform)
    return _refuse_derivative(jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), ends))
