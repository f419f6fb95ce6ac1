"""``optimize`` and ``trajectory``: the arguments are checked here, and the result is scored."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arguments import as_count, as_real_array, unwrapped
from .._engine.certificate import default_tolerance
from .._engine.kept import kept_jit
from .._faults import find_fault
from .._host import expecting_nans, known_platform, to_jax
from .._network import Network, as_network
from .._rates import as_allocation
from .._solution import Solution, check_tolerance, score
from .._solve import solve
from .._status import OBJECTIVES, PROTOCOLS, check_choice
from ._feasible import broadcast_draws, stack_rows
from ._goals import Objective
from ._routes import ROUTES
from ._search import Ends, Plan, best_start, search


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Trajectory:
    """Every iterate of a gradient solver. Each is feasible; those of an invalid draw are NaN.

    Attributes:
        tau: ``(..., starts, steps + 1, K+1)`` time shares, from the start on.
        energy: ``(..., starts, steps + 1, K+1)`` energies, in watts.
        value: ``(..., starts, steps + 1)`` the objective.
        solution: what ``optimize`` returns, the best of all iterates.
    """

    tau: Array
    energy: Array
    value: Array
    solution: Solution


def optimize(
    network: Network,
    protocol: str = "fd",
    *,
    method: str = "projected",
    optimizer: Any = None,
    steps: int | None = None,
    starts: int | None = None,
    key: Array | None = None,
    objective: Objective = "wsr",
    init: Solution | tuple[Any, Any] | None = None,
    tol: float | None = None,
) -> Solution:
    """Maximise an objective by gradient ascent from several starts, and return the best iterate.

    It runs on batches and under ``jit`` and ``vmap``. It is not differentiable; ``solve`` is.

    Args:
        network: the draws.
        protocol: ``"fd"``, ``"hd"`` or ``"split"``.
        method: ``"projected"`` moves the allocation and projects it back; ``"softmax"`` moves the
            parameters of ``allocate``.
        optimizer: any optax transformation. One with a line search needs ``"softmax"``.
        steps: updates per start; by default 300, or 1,000 for max-min.
        starts: by default 4 under ``"fd"``, 2 under the convex protocols, 8 for a function as
            the objective, and 1 with ``init``.
        key: seeds the random starts. All draws share them, so no draw changes another.
        objective: ``"wsr"``, ``"max-min"``, ``"proportional-fair"``, or a function
            ``(network, tau, energy) -> value`` of one draw, to be maximised.
        init: a ``Solution`` or ``(tau, energy)`` as the first start, after projection. A draw
            where it is not finite takes the usual first start.
        tol: the relative gap within which a draw is ``OPTIMAL``; the default is ``solve``'s.

    Returns:
        A feasible allocation per draw. For a built-in objective ``upper_bound`` is the exact
        solver's dual bound. For a function it is ``inf``, so the status is ``GAP``.
    """
    network = as_network(network)
    plan = make_plan(
        network, protocol, method, optimizer, steps, starts, objective, init is not None
    )
    return _run(network, plan, objective, init, key, tol)[0]


def trajectory(
    network: Network,
    protocol: str = "fd",
    *,
    method: str = "projected",
    optimizer: Any = None,
    steps: int | None = None,
    starts: int | None = None,
    key: Array | None = None,
    objective: Objective = "wsr",
    init: Solution | tuple[Any, Any] | None = None,
    tol: float | None = None,
) -> Trajectory:
    """The run that ``optimize`` makes with the same arguments, with every iterate kept."""
    network = as_network(network)
    plan = make_plan(
        network, protocol, method, optimizer, steps, starts, objective, init is not None
    )
    solution, ends, network = _run(network, plan._replace(record=True), objective, init, key, tol)
    with expecting_nans():
        return _paths(network, ends, solution)


def make_plan(
    network: Network,
    protocol: str,
    method: str,
    optimizer: Any,
    steps: int | None,
    starts: int | None,
    objective: Objective,
    has_init: bool,
) -> Plan:
    """Check the settings of a search and fill in their defaults."""
    check_choice("protocol", protocol, PROTOCOLS)
    check_choice("method", method, tuple(ROUTES))
    name = None if callable(objective) else objective
    if not callable(objective):
        check_choice("objective, if not a function,", objective, OBJECTIVES)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax transformation, such as optax.adam(0.1); got {optimizer!r}"
        )
    if steps is None:
        steps = 1000 if name == "max-min" else 300
    if starts is None:
        starts = 1 if has_init else 8 if name is None else 4 if protocol == "fd" else 2
    steps, starts = as_count("steps", steps, 0), as_count("starts", starts, 1)
    return Plan(
        protocol, method, optimizer, steps, starts, name, known_platform(jax.tree.leaves(network))
    )


def as_rows(network: Network, name: str, allocation: Any) -> Array:
    """A ``Solution`` or ``(tau, energy)`` as one ``(..., 2, K+1)`` array."""
    if isinstance(allocation, Solution):
        allocation = allocation.tau, allocation.energy
    if not isinstance(allocation, tuple | list) or len(allocation) != 2:
        raise TypeError(f"{name} must be a Solution or a pair (tau, energy)")
    with expecting_nans():
        return stack_rows(*as_allocation(network, allocation[0], allocation[1], name))


def as_key(key: Any) -> Array:
    """``key``, or the default one."""
    if key is None:
        return jax.random.key(0)
    if isinstance(key, int | np.integer):
        raise TypeError(f"key must be a JAX random key; pass jax.random.key({key})")
    key = unwrapped(key)
    return key if isinstance(key, Array) else to_jax(as_real_array("key", key), np.uint32)


def as_function(objective: Objective) -> jax.tree_util.Partial | None:
    """A user's objective as a pytree. New arguments of a ``Partial`` need no new compile."""
    if isinstance(objective, jax.tree_util.Partial):
        return jax.tree.map(
            lambda x: x.astype(x.dtype.newbyteorder("=")) if isinstance(x, np.ndarray) else x,
            objective,
        )
    return jax.tree_util.Partial(objective) if callable(objective) else None


def _run(
    network: Network, plan: Plan, objective: Objective, init: Any, key: Any, tol: float | None
) -> tuple[Solution, Ends, Network]:
    tol = default_tolerance(network.dtype) if tol is None else check_tolerance(tol)
    draws = network
    if init is not None:
        with expecting_nans():  # Those of a draw that has no allocation.
            draws, init = broadcast_draws(network, "init", as_rows(network, "init", init), 2)
    ends = search(plan, draws, as_function(objective), init, as_key(key))
    exact = None
    if plan.objective:
        exact = solve(jax.lax.stop_gradient(network), plan.protocol, objective=plan.objective)
    certificate = None if exact is None else (exact.upper_bound, exact.fault)
    best = ends._replace(path=None, path_value=None)
    with expecting_nans():
        return _score(draws, best, certificate, tol, plan.protocol, plan.objective), ends, draws


@kept_jit("protocol", "objective")
def _score(
    network: Network,
    ends: Ends,
    certificate: tuple[Array, Array] | None,
    tol: float,
    protocol: str,
    objective: str | None,
) -> Solution:
    point, value = best_start(ends)
    tau, energy = point[..., 0, :], point[..., 1, :] * network.p_avg[..., None]
    if objective is None or certificate is None:
        return score(network, tau, energy, protocol, find_fault(network), value=value)
    bound, fault = (jnp.broadcast_to(x, value.shape) for x in certificate)
    return score(
        network, tau, energy, protocol, fault, objective=objective, upper_bound=bound, tol=tol
    )


@jax.jit
def _paths(network: Network, ends: Ends, solution: Solution) -> Trajectory:
    assert ends.path is not None
    assert ends.path_value is not None
    valid = (solution.fault == 0)[..., None, None]
    path = jnp.where(valid[..., None, None], ends.path, jnp.nan)
    return Trajectory(
        tau=path[..., 0, :],
        energy=path[..., 1, :] * network.p_avg[..., None, None, None],
        value=jnp.where(valid, ends.path_value, jnp.nan),
        solution=solution,
    )
