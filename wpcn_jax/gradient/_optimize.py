"""``optimize`` and ``trajectory``: the arguments are checked here, and the result is scored."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arguments import is_traced
from .._core.host import as_key, expecting_nans, numpy_will_do
from .._core.status import Status
from .._core.summaries import Summarised, draw_axes, frame
from .._models.solve import solve
from .._optim.certificate import default_tolerance
from .._physics.fields import find_fault
from .._physics.network import Network, refuse_antennas
from .._physics.rates import as_allocation, network_under
from .._physics.solution import CONVERGED, NOT_CONVERGED, Solution, check_tolerance, score
from .._runtime import primitive, rowwise
from .._runtime.layout import Layout
from ._feasible import broadcast_draws, stack_rows
from ._goals import Objective
from ._implicit import MOVING, Found, with_derivatives
from ._maps import Census
from ._plan import Plan
from ._rounds import Ends
from ._search import make_plan, search

if TYPE_CHECKING:
    import pandas


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Trajectory(Summarised):
    """Every iterate of a gradient solver. Each is feasible; those of an invalid draw are NaN.

    A start that has stopped repeats its last iterate. Only ``solution`` has derivatives.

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

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each iterate of each start of each draw."""
        axes = *draw_axes(self.value.ndim - 2), "start", "step"
        arrays = {"value": self.value, "tau": self.tau, "energy": self.energy}
        return frame(arrays, self.value.shape, axes)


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
    early_stop: bool = True,
) -> Solution:
    """Maximise an objective by gradient ascent from several starts, and return the best iterate.

    It runs on batches and under ``jit`` and ``vmap``. The value and the allocation have implicit
    derivatives, in every field of ``network`` and in what the objective closes over.

    Args:
        network: the draws.
        protocol: ``"fd"``, ``"hd"`` or ``"split"``.
        method: ``"projected"`` moves the allocation and projects it back; ``"softmax"`` moves the
            parameters of ``allocate``.
        optimizer: any optax transformation. One with a line search needs ``"softmax"``.
        steps: the most updates per start; by default 300, or 1,000 for max-min.
        starts: by default 4 under ``"fd"``, 2 under the convex protocols, 8 for a function as
            the objective, and 1 with ``init``.
        key: seeds the random starts. All draws share them, so no draw changes another.
        objective: ``"wsr"``, ``"max-min"``, ``"proportional-fair"``, or a function
            ``(network, tau, energy) -> value`` of one draw, to be maximised. It is traced at each
            call, so it may read variables that change.
        init: a ``Solution`` or ``(tau, energy)`` as the first start, after projection. A draw
            where it is not finite takes the usual first start.
        tol: the relative gap within which a draw is ``OPTIMAL``; the default is ``solve``'s.
        early_stop: whether a start stops once it has converged, or is beaten by another.

    Returns:
        A feasible allocation per draw. For a built-in objective ``upper_bound`` is the exact
        solver's dual bound. For a function it is ``inf``, so the status is ``GAP``, or
        ``STALLED`` where the objective or its gradient stayed non-finite. ``converged`` and
        ``explain`` then say whether the point is optimal to first order. ``rates`` are always those
        of time division under ``protocol``, whatever the function computes.
    """
    settings = protocol, method, optimizer, steps, starts, objective
    return _run("optimize", network, settings, init, key, tol, early_stop)[0]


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
    early_stop: bool = True,
) -> Trajectory:
    """The run that ``optimize`` makes with the same arguments, with every iterate kept."""
    settings = protocol, method, optimizer, steps, starts, objective
    solution, ends, network = _run("trajectory", network, settings, init, key, tol, early_stop)
    with expecting_nans():
        return Trajectory(**_paths(network.p_avg, ends, solution.fault), solution=solution)


def as_rows(network: Network, name: str, allocation: Any) -> Array:
    """A ``Solution`` or ``(tau, energy)`` as one ``(..., 2, K+1)`` array."""
    if isinstance(allocation, Solution | Census):
        allocation = allocation.tau, allocation.energy
    if not isinstance(allocation, tuple | list) or len(allocation) != 2:
        raise TypeError(f"{name} must be a Solution or a pair (tau, energy)")
    with expecting_nans():
        return stack_rows(*as_allocation(network, allocation[0], allocation[1], name))


def _run(
    name: str, network: Network, settings: Any, init: Any, key: Any, tol: Any, early_stop: bool
) -> tuple[Solution, Ends, Network]:
    network = network_under(settings[0], network)
    refuse_antennas(network, name)
    plan, read = make_plan(network, init is not None, *settings)
    plan = plan._replace(early_stop=bool(early_stop), record=name == "trajectory")
    tol = default_tolerance(network.dtype) if tol is None else check_tolerance(tol)
    draws = network
    if init is not None:
        with expecting_nans():  # Those of a draw that has no allocation.
            draws, init = broadcast_draws(network, "init", as_rows(network, "init", init), 2)
    certificate = functools.cache(lambda: _certificate(plan, network, draws))
    ends = search(plan, read, draws, init, None if key is None else as_key(key), certificate)
    rows = draws, ends._replace(path=None, path_value=None), certificate()
    scoring = Plan(plan.protocol, "projected", plan.name or "wsr", None, 0, plan.starts)
    tolerance = (jnp if is_traced(tol) else np).asarray(tol, draws.dtype)
    solution, found = primitive.map_rows(
        scoring.task(_report, draws), rows, tolerance, len(draws.batch_shape)
    )
    if any(map(is_traced, jax.tree.leaves((draws, read.objective)))):
        fields = {x: getattr(solution, x) for x in MOVING}
        with expecting_nans():
            fields = with_derivatives(plan, fields, draws, read.objective, found)
        solution = dataclasses.replace(solution, **fields)
    return solution, ends, draws


def _certificate(plan: Plan, network: Network, draws: Network) -> list[Any] | None:
    """The exact solver's bound and fault for each draw, if the objective is built in."""
    if plan.name is None:
        return None
    on_host = numpy_will_do(jax.tree.leaves(draws))
    fixed = network if on_host else jax.lax.stop_gradient(network)
    exact = solve(fixed, plan.protocol, objective=plan.name)
    with expecting_nans(), jax.transfer_guard("allow"):
        broadcast: Any = np.broadcast_to if on_host else jnp.broadcast_to
        return [broadcast(x, draws.batch_shape) for x in (exact.upper_bound, exact.fault)]


def _report(
    plan: Plan, _: Layout, rows: tuple[Network, Ends, Any], tol: rowwise.Constants
) -> tuple[Solution, Found]:
    """The best start of each draw, scored."""
    network, ends, certificate = rows
    values = jnp.where(jnp.isfinite(ends.value), ends.value, -jnp.inf)
    clear = jnp.where(ends.blocked, -jnp.inf, values)
    # A blocked start that leads by more than the tolerance may be far from its optimum.
    rivalled = clear.max(1) >= values.max(1) - tol.merged() * jnp.abs(values.max(1))
    chosen = jnp.argmax(values, 1)
    best = jax.tree.map(lambda x: x[jnp.arange(len(chosen)), chosen], ends)
    tau, energy = best.point[:, 0], best.point[:, 1] * network.p_avg[:, None]
    if certificate is None:
        solution = score(
            network,
            tau,
            energy,
            plan.protocol,
            find_fault(network, protocol=plan.protocol),
            value=best.value,
        )
    else:
        bound, fault = certificate
        settings: Any = {"objective": plan.name, "upper_bound": bound, "tol": tol.merged()}
        solution = score(network, tau, energy, plan.protocol, fault, **settings)
    stalled = (solution.status == Status.GAP.value) & ~(jnp.isfinite(solution.value) & rivalled)
    status = jnp.where(stalled, Status.STALLED.value, solution.status)
    sound = (status <= Status.GAP.value) & jnp.isfinite(solution.value)
    if best.stationary is not None:
        mark = jnp.where(sound & best.stationary, CONVERGED, NOT_CONVERGED).astype(status.dtype)
        solution = dataclasses.replace(solution, nodes=jnp.where(solution.fault == 0, mark, 0))
    return dataclasses.replace(solution, status=status), Found(best.point, best.multipliers, sound)


@jax.jit
def _paths(p_avg: Array, ends: Ends, fault: Array) -> dict[str, Array]:
    assert ends.path is not None
    assert ends.path_value is not None
    valid = (fault == 0)[..., None, None]
    path = jnp.where(valid[..., None, None], ends.path, jnp.nan)
    return {
        "tau": path[..., 0, :],
        "energy": path[..., 1, :] * jax.lax.stop_gradient(p_avg)[..., None, None, None],
        "value": jnp.where(valid, ends.path_value, jnp.nan),
    }
