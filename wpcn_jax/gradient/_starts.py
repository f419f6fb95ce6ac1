"""Where the searches of a draw begin. These are tasks for ``map_rows``, with draws first."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core import uniforms
from .._physics.fields import find_fault, mask_draws
from .._physics.network import Network, with_arrays
from .._physics.rates import snr_per_watt
from .._runtime.kept import kept_jit
from .._runtime.lanes import map_live
from .._runtime.layout import Layout
from .._runtime.rowwise import Constants
from ._feasible import Wedges, energy_caps, just_inside, power_limits, to_point, trim, wedges_for
from ._nearest import nearest
from ._plan import Lane, Plan, Read, on_lanes
from ._rounds import ascend, chunk_width
from ._step import Stepper

FAIR_STARTS, FAIR_STEPS = 4, 300
"""Max-min climbs with different weights, and steps that bring each within about 1% of its end."""
TWIN = 4
"""The start that repeats the first, so that one of the two can be eased."""
_WEAKEST_ON = {5: 0.1, 6: 0.3, 7: 0.6}
"""These starts radiate in the slots of this share of the users: the weakest, who lose least."""
_ENERGY_SHARES = (1.0, 0.7, 0.3, 0.1, 1e-2, 1e-3, 1e-5)
"""What is tried of those climbs' energies, for an objective that needs some to be left unspent."""
RESCUES = FAIR_STARTS * len(_ENERGY_SHARES)


def _wedges(network: Network, protocol: str) -> Wedges:
    return wedges_for(network.p_avg, power_limits(network, protocol))


def to_lanes(x: Array) -> Array:
    """``(draws, starts, ...)`` with lanes last, those of each start together."""
    x = jnp.moveaxis(x, (1, 0), (-2, -1))
    return x.reshape(*x.shape[:-2], -1)


def from_lanes(x: Array, starts: int) -> Array:
    """The inverse of ``to_lanes``."""
    return jnp.moveaxis(x.reshape(*x.shape[:-1], starts, -1), (-1, -2), (0, 1))


def lanes_of(protocol: str, network: Network, read: Read, starts: int) -> tuple[Lane, Array]:
    """A lane for each start of each draw, and whether its draw is valid. None is eased."""
    valid = find_fault(network) == 0
    network = mask_draws(network, valid)
    draws = Lane(network, jax.vmap(lambda x: _wedges(x, protocol))(network), read, valid & False)
    return jax.tree.map(lambda x: jnp.tile(jnp.moveaxis(x, 0, -1), starts), (draws, valid))


def lots(key: Array | None, count: int, slots: int) -> Any:
    """``(count, 2, slots)`` random numbers; in float32, so that both dtypes start alike."""
    if key is None:  # Compiling the generator would take a second.
        return uniforms.from_first_key(count, 2 * slots).reshape(count, 2, slots)
    return _lots(key, count, slots)


@kept_jit("count", "slots")
def _lots(key: Array, count: int, slots: int) -> Array:
    def one(index: Array) -> Array:
        return jax.random.uniform(jax.random.fold_in(key, index), (2, slots), jnp.float32)

    return jax.vmap(one)(jnp.arange(count))


def _start(wedges: Wedges, strength: Array, index: Array, random: Array) -> Array:
    """Even power, power in slot 0 only, or random times with an on/off pattern of power."""
    slots, dtype = wedges.run.size, wedges.run.dtype
    size, lot = random.astype(dtype)
    first, even = jnp.arange(slots) == 0, (index == 0) | (index == TWIN)
    tau = jnp.where(even | (index == 1), 1, 0.1 - jnp.log1p(-size))
    # Were slot 0 short, weak users would take over its work and be caught at peak power.
    tau = 0.7 * tau / tau.sum() + 0.3 * first.astype(dtype)
    on = lot < lot[0]
    weaker = jnp.append(0, jnp.argsort(jnp.argsort(strength))).astype(dtype)
    for number, share in _WEAKEST_ON.items():
        on = jnp.where(index == number, weaker < share * (slots - 1), on)
    on = first | even | (on & (index != 1))
    energy = jnp.where(on, jnp.minimum(energy_caps(wedges, tau), slots * tau), 0)
    return trim(wedges, jnp.stack([tau, energy]))


def usual(plan: Plan, _: Layout, rows: tuple[Network, Array | None], random: Constants) -> Array:
    """``(draws, starts, 2, K+1)`` points. A given allocation is the first where it is finite."""

    def of_draw(draw: Network, given: Array | None, own: Any) -> Array:
        draw = mask_draws(draw, find_fault(draw) == 0)
        wedges, numbers = _wedges(draw, plan.protocol), random._replace(own=own).merged()
        start = functools.partial(_start, wedges, draw.weights * snr_per_watt(draw))
        starts = jax.vmap(start)(jnp.arange(plan.starts), numbers)
        if given is None:
            return starts
        given = to_point(draw, *given)
        given = nearest(wedges, jnp.where(jnp.isfinite(given).all(), given, starts[0]))
        return jnp.concatenate([given[None], starts[:-1]])

    return jax.vmap(of_draw)(*rows, random.own)


def _values(
    plan: Plan, layout: Layout, network: Network, read: Constants, points: Array, wanted: Array
) -> Array:
    """``(draws, points)`` the objective, or ``-inf`` where it is not finite or not wanted."""
    count = points.shape[1]
    lanes, valid = lanes_of(plan.protocol, network, read.own, count)

    def evaluate(given: tuple[Lane, Array]) -> Array:
        stepper = Stepper(plan, given[0], read.shared)
        return stepper.each(lambda goal, lane, x: goal.value(just_inside(lane.wedges, x)), given[1])

    valid &= jnp.tile(wanted, count)
    values = map_live(evaluate, (lanes, to_lanes(points)), valid, chunk_width(layout, lanes))
    return from_lanes(jnp.where(valid & jnp.isfinite(values), values, -jnp.inf), count)


def are_lost(plan: Plan, layout: Layout, rows: tuple[Network, Array], read: Constants) -> Array:
    """Which valid draws have no start with a finite objective."""
    network, starts = rows
    valid = find_fault(network) == 0
    return valid & (_values(plan, layout, network, read, starts, valid) == -jnp.inf).all(1)


def fairest(plan: Plan, layout: Layout, rows: tuple[Network, Array], _: Constants) -> Array:
    """``(draws, FAIR_STARTS, 2, K+1)`` for the lost draws, points that give every user a rate.

    They raise the least rate as it is, times and over its weight, and over the root of its SNR.
    """
    network, lost = rows
    lanes, valid = lanes_of(plan.protocol, network, Read(), FAIR_STARTS)
    gain = snr_per_watt(network, -1)
    kinds = jnp.ones_like(gain), network.weights, 1 / network.weights, jax.lax.rsqrt(gain)
    weights = jnp.stack([jnp.where((network.weights > 0) & (gain > 0), x, 0) for x in kinds], 1)
    weighted = with_arrays(lanes.network, {"weights": to_lanes(weights)})
    lanes = lanes._replace(network=weighted, eased=lanes.network.si > 0)
    even = on_lanes(
        lambda x: _start(x, x.run[1:], jnp.int32(0), jnp.zeros((2, len(x.run)))), lanes.wedges
    )
    valid &= jnp.tile(lost, FAIR_STARTS)
    # Each climbs another objective, so none is dropped for another.
    ends = ascend(plan._replace(starts=1), layout, lanes, Read(), even, valid)
    return from_lanes(ends.point, FAIR_STARTS)


def rescued(
    plan: Plan, layout: Layout, rows: tuple[Network, Array, Array, Array], read: Constants
) -> Array:
    """The starts, with those of a lost draw replaced by the best that the fairest points give."""
    network, starts, lost, fair = rows
    shares = jnp.array([[1, share] for share in _ENERGY_SHARES], fair.dtype)
    tried = (shares[:, None, :, None] * fair[:, None]).reshape(len(fair), -1, *fair.shape[2:])
    values = _values(plan, layout, network, read, tried, lost)
    order = jnp.argsort(-values, 1)[:, jnp.arange(plan.starts) % tried.shape[1]]
    found = jnp.take_along_axis(values, order, 1) > -jnp.inf
    return jnp.where(
        found[..., None, None], jnp.take_along_axis(tried, order[..., None, None], 1), starts
    )
