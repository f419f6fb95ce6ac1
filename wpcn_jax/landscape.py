"""Maps of the objective under self-interference, and a census of its local optima.

Results are numpy arrays; ``wpcn_jax.plots.landscape`` draws them. Users are numbered from 0, as
in ``Network``, so user ``k`` has slot ``k + 1``. Each function takes one draw.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ._core.arguments import as_count, as_number, as_real_array
from ._core.host import as_key
from ._core.status import FAULTS
from ._models.solve import solve
from ._physics.fields import find_fault
from ._physics.network import Network, as_network, refuse_antennas
from ._physics.objectives import objective_named
from ._runtime import primitive, rowwise
from ._runtime.kept import kept_jit
from ._runtime.layout import Layout
from .gradient._feasible import Wedges, to_allocation, to_point, wedges_for
from .gradient._goals import Goal, Objective
from .gradient._maps import Census, Line, Paths, PowerMap
from .gradient._nearest import nearest
from .gradient._optimize import as_rows, optimize
from .gradient._plan import Plan, on_lanes
from .gradient._rounds import ascend
from .gradient._search import make_plan, search
from .gradient._starts import lanes_of

__all__ = ["Census", "Line", "Paths", "PowerMap", "census", "line", "paths", "power_map"]

# The default optimisers cross a map in a few steps. These trace the slope instead.
_SMALL_STEPS = {"projected": optax.sgd(0.1), "softmax": optax.adam(0.03, b2=0.99)}


def power_map(
    network: Network,
    users: Sequence[int] = (0, 1),
    *,
    resolution: int = 41,
    reference: Any = None,
    max_power: float | None = None,
    objective: Objective = "wsr",
) -> PowerMap:
    """The full-duplex objective over a grid of two users' powers.

    At each point the time shares and slot 0's energy are optimised, which is a concave problem
    for the built-in objectives.

    Args:
        network: one draw.
        users: whose slots' powers vary.
        resolution: grid points along each axis.
        reference: a ``Solution`` or ``(tau, energy)`` whose powers the other users keep; by
            default the best known, from ``solve``, or from ``optimize`` for a function.
        max_power: the end of both axes, in watts; ``p_peak`` by default.
        objective: as in ``optimize``.
    """
    network = _one_draw(network)
    if network.harvester is not None:
        raise ValueError(
            "power_map does not support a harvester, under which the best times at given powers "
            "are no concave problem; use census or line"
        )
    pair = _pair(network, users)
    plan, read = make_plan(network, True, "fd", "projected", None, None, 1, objective)
    top = as_number("max_power", network.p_peak if max_power is None else max_power)
    if not 0 < top < np.inf or top > float(network.p_peak) * (1 + 1e-6):
        raise ValueError(
            f"the map needs a finite p_peak above 0, or a finite max_power within it; got {top} W"
        )
    powers = np.linspace(0, top, as_count("resolution", resolution, 2))
    if reference is None:
        solver: Any = optimize if callable(objective) else solve
        reference = solver(network, "fd", objective=objective)
    held = _mean_power(*np.asarray(_one_allocation(network, "reference", reference)))
    limits = np.tile(np.append(network.p_peak, held[1:]), (len(powers), len(powers), 1))
    limits[..., pair[0] + 1], limits[..., pair[1] + 1] = np.meshgrid(powers, powers, indexing="ij")
    flat = np.clip(limits, 0, float(network.p_peak)).reshape(-1, len(held)).astype(network.dtype)
    found = primitive.map_rows(
        plan.task(_best_times, network), (_repeat(network, len(flat)), flat), read, 1
    )
    tau, energy, value = (np.asarray(x).reshape(limits.shape[:2] + x.shape[1:]) for x in found)
    return PowerMap(
        users=pair, powers=powers, value=value, tau=tau, energy=energy, reference=held[1:][[*pair]]
    )


def line(
    network: Network,
    first: Any,
    second: Any,
    protocol: str = "fd",
    *,
    points: int = 101,
    objective: Objective = "wsr",
) -> Line:
    """The objective along the straight line in (τ, energy) between two allocations.

    Each is a ``Solution`` or ``(tau, energy)``. Between feasible ends every point is feasible,
    and a dip shows that the problem is not concave.
    """
    network = _one_draw(network)
    plan, read = make_plan(network, True, protocol, "projected", None, None, 1, objective)
    ends = (_one_allocation(network, "first", first), _one_allocation(network, "second", second))
    start, end = (to_point(network, *rows) for rows in ends)
    fraction = np.linspace(0, 1, as_count("points", points, 2), dtype=network.dtype)
    values = _between(plan, network, read.objective, start[None], end, fraction)
    return Line(fraction=fraction, value=np.asarray(values[0]))


def paths(
    network: Network,
    over: PowerMap,
    origins: Any = None,
    *,
    method: str = "projected",
    optimizer: Any = None,
    steps: int = 1500,
    objective: Objective = "wsr",
) -> Paths:
    """Run a gradient solver from points of a map, and follow the two users' powers.

    Args:
        network: the draw that was mapped.
        over: the map.
        origins: ``(paths, 2)`` watts, each moved to the nearest grid point; by default a 3 by 3
            grid. The other users start at the map's powers, and are then free too.
        method: as in ``optimize``, like ``steps`` and ``objective``.
        optimizer: any optax transformation; by default one with small steps.
    """
    network = _one_draw(network)
    optimizer = optimizer or _SMALL_STEPS.get(method)
    plan, read = make_plan(network, True, "fd", method, optimizer, steps, 1, objective)
    if origins is None:
        levels = over.powers[-1] * np.array([0.15, 0.5, 0.85])
        origins = np.stack(np.meshgrid(levels, levels), -1).reshape(-1, 2)
    origins = np.asarray(as_real_array("origins", origins), float)
    if origins.ndim != 2 or origins.shape[1] != 2 or not np.isfinite(origins).all():
        raise ValueError(f"origins must be finite powers of shape (paths, 2); got {origins.shape}")
    cells = tuple(np.abs(origins[..., None] - over.powers).argmin(-1).T)
    init = as_rows(network, "the map", (over.tau[cells], over.energy[cells]))
    ends = search(plan._replace(record=True), read, _repeat(network, len(init)), init, None)
    path = np.asarray(ends.path)[:, 0][..., [user + 1 for user in over.users]]
    powers = _mean_power(path[..., 0, :], path[..., 1, :]) * float(network.p_avg)
    return Paths(powers=powers, value=np.asarray(ends.path_value)[:, 0])


def census(
    network: Network,
    protocol: str = "fd",
    *,
    starts: int = 128,
    key: Array | None = None,
    method: str = "projected",
    optimizer: Any = None,
    steps: int = 1000,
    objective: Objective = "wsr",
    depth: float = 1e-5,
) -> Census:
    """Search from many random starts, and count the distinct local optima that they end in.

    Two ends are distinct when the objective dips on the line between them, so a concave problem
    counts one optimum however flat it is. An optimum that no start reaches is not counted.

    Args:
        network: one draw.
        protocol: as in ``optimize``, like ``key``, ``method``, ``optimizer``, ``steps`` and
            ``objective``.
        starts: how many; time is uniform on the simplex, and powers are uniform up to the peak.
        depth: the smallest dip that counts, relative to the objective (for proportional
            fairness, to the geometric-mean rate).
    """
    network = _one_draw(network)
    plan, read = make_plan(network, True, protocol, method, optimizer, steps, 1, objective)
    if not 0 < (depth := as_number("depth", depth)) < 1:
        raise ValueError(f"depth must be between 0 and 1; got {depth!r}")
    count, key = as_count("starts", starts, 1), as_key(key)
    ends = search(plan, read, _repeat(network, count), _scatter(network, count, key), key)
    points, values = np.asarray(ends.point)[:, 0], np.asarray(ends.value)[:, 0]
    if not np.isfinite(values).all() or np.asarray(ends.blocked).any():
        raise ValueError("the objective, or its gradient, is not finite where the searches ended")

    # A true optimum's dip can be very near it, so the samples crowd towards that end.
    fraction = np.append(np.geomspace(1e-3, 0.1, 8), np.linspace(0.15, 0.95, 17))
    total_weight = network.weights.sum()
    size = float(total_weight) if objective == "proportional-fair" else np.abs(values)
    basin, leaders = np.full(count, -1), []
    while (basin < 0).any():
        leaders.append(np.where(basin < 0, values, -np.inf).argmax())
        between = _between(plan, network, read.objective, points, points[leaders[-1]], fraction)
        joins = np.asarray(between).min(-1) >= values - depth * size
        joins[leaders[-1]] = True
        basin[joins & (basin < 0)] = len(leaders) - 1

    bound = np.inf
    if plan.name:
        bound = float(solve(network, protocol, objective=plan.name).upper_bound)
    bounds = jnp.full_like(values, bound)
    gap = objective_named(plan.name or "wsr").gap(jnp.asarray(values), bounds, total_weight)
    tau, energy = points[leaders, 0], points[leaders, 1] * np.asarray(network.p_avg)
    return Census(
        tau=tau,
        energy=energy,
        power=np.minimum(_mean_power(tau, energy), np.asarray(network.p_peak)),
        value=values[leaders],
        share=np.bincount(basin) / count,
        gap=np.asarray(gap)[leaders],
        basin=basin,
        upper_bound=bound,
    )


def _one_draw(network: Network) -> Network:
    network = as_network(network)
    refuse_antennas(network, "a landscape", "put the gains of a fixed beam in downlink")
    if np.prod(network.batch_shape) != 1:
        raise ValueError(
            f"a landscape is of one draw, but the network has batch shape {network.batch_shape}; "
            "pick one, as in network[0]"
        )
    network = network[(0,) * len(network.batch_shape)]
    if fault := int(find_fault(network)):
        raise ValueError(FAULTS[fault])
    return network


def _one_allocation(network: Network, name: str, allocation: Any) -> Array:
    rows = as_rows(network, name, allocation)
    if np.prod(rows.shape[:-2]) != 1 or not np.isfinite(rows).all():
        raise ValueError(f"{name} must be one draw's allocation, and finite")
    return rows.reshape(rows.shape[-2:])


def _pair(network: Network, users: Sequence[int]) -> tuple[int, int]:
    pair = as_real_array("users", users).ravel().tolist()
    if len(pair) != 2 or pair[0] == pair[1] or not set(pair) <= set(range(network.num_users)):
        raise ValueError(
            f"users must be two different numbers from 0 to {network.num_users - 1}; got {users}"
        )
    return int(pair[0]), int(pair[1])


def _mean_power(tau: np.ndarray, energy: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(energy > 0, energy / tau, 0)


def _repeat(network: Network, count: int) -> Network:
    return network.replace(noise=jnp.broadcast_to(network.noise, (count,)))


@kept_jit("count")
def _scatter(network: Network, count: int, key: Array) -> Array:
    """``(count, 2, K+1)`` random time shares and energies in watts."""
    shape = (2, count, network.num_users + 1)
    size, level = jax.random.uniform(key, shape, jnp.float32).astype(network.dtype)
    tau = 1e-6 - jnp.log1p(-size)
    tau /= tau.sum(-1, keepdims=True)
    top = jnp.where(network.p_peak == jnp.inf, 2 * network.p_avg, network.p_peak)
    energy = tau * level * top
    spent = energy.sum(-1, keepdims=True)
    energy *= jnp.where(spent > network.p_avg, network.p_avg / spent, 1)
    return jnp.stack([tau, energy], axis=1)


def _best_times(
    plan: Plan, layout: Layout, rows: tuple[Network, Array], read: rowwise.Constants
) -> tuple[Array, Array, Array]:
    """For each row of powers, the best allocation that holds every user's slot at its power."""
    network, limits = rows
    lanes, valid = lanes_of(plan.protocol, network, read.own, 1)
    slots = network.num_users + 1

    def pinned(draw: Network, limit: Array) -> tuple[Wedges, Array]:
        wedges = wedges_for(draw.p_avg, limit)._replace(pinned=jnp.arange(slots) > 0)
        tau = jnp.full_like(limit, 1 / slots)
        power = to_point(draw, tau, jnp.minimum(limit, slots * draw.p_avg))[1]
        start = jnp.stack([tau, tau * power]) / jnp.maximum((tau * power).sum(), 1)
        return wedges, nearest(wedges, start)

    wedges, start = on_lanes(pinned, lanes.network, limits.T)
    end = ascend(plan, layout, lanes._replace(wedges=wedges), read.shared, start, valid)
    return *jax.vmap(to_allocation)(network, jnp.moveaxis(end.point, -1, 0)), end.value


@kept_jit("plan")
def _between(
    plan: Plan, network: Network, constants: Any, starts: Any, end: Array, fraction: Any
) -> Array:
    """``(starts, fractions)`` the objective on the way from each start to one end."""
    goal = Goal(network, plan.protocol, plan.objective, constants)
    weight = fraction.astype(end.dtype)[None, :, None, None]
    points = (1 - weight) * starts[:, None] + weight * end[None, None]
    return jax.vmap(jax.vmap(goal.value))(points)
