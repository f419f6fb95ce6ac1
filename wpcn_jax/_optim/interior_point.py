"""The primal-dual interior-point method, over a model's KKT system and cones.

Each variable x of a cone has a multiplier z, and the central path is where x·z equals the barrier
parameter. A step solves the KKT conditions, linearised, for a smaller barrier. The model factorises
that system, since its structure is what makes it fast. The barrier is chosen in one of two ways:

    Mehrotra's    An affine step aims at 0. The share of the complementarity gap that it leaves,
                  cubed, is the centring parameter σ, and a corrector aims at σ times the gap.
    monotone      For conditions too curved to predict. The barrier falls after a long step near the
                  path, and a backtracking line search keeps a merit function from rising.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from .._runtime.kernels import stored
from .loops import Progress, Stop, first_reason, iterate, select

Move = Callable[[Any, Any, Array], Any]
"""From an iterate, a direction and a length to the next iterate."""

LEAST_CENTRING = 1e-4
"""The floor of σ."""
BACKTRACK = 0.4
"""What is left of a step that raised the merit."""
LONG_STEP, FULL_STEP = 0.7, 0.99
SHRINK_AFTER_LONG, SHRINK_AFTER_FULL = 0.3, 0.1
"""Long steps show that the path is straight here, so a monotone barrier may fall further."""


class KKT(Protocol):
    """The conditions linearised at an iterate. A direction is a pytree like the iterate.

    Attributes:
        at: the iterate, perhaps in another basis.
        degree: the number of complementary pairs.
        least_gap: the complementarity gap below which no step should aim.
        boundary_fraction: the share of the way to a cone's boundary that a step may go.

    Mehrotra's rule also needs:
        complementarity(at): the sum of the pairs' products.
        direction(barrier, affine, weight): with ``None`` the affine step, and else the corrector,
            with a weight on the affine step's second order. ``careful`` makes that smaller.
        max_step(direction, exact=False): an estimate, for the affine step.

    The monotone one needs:
        descent(barrier): Newton's direction, and the fall that it predicts in ``merit(barrier)``.
        merit_noise: what rounding leaves in the merit.
    """

    at: Any
    degree: Any
    least_gap: Any
    boundary_fraction: Any

    def max_step(self, direction: Any) -> Array:
        """The longest that stays in the cones."""

    def record(self, best: Any, accepted: Array) -> tuple[Any, Array]:
        """The best so far, with this iterate if it is ``accepted``; and a ``Stop``."""


def orthant_step(values: Any, direction: Any) -> Array:
    """``max_step`` for arrays that must stay positive, with draws last. Entries of 0 are absent."""
    falls: dict[tuple[int, ...], Array] = {}
    for x, dx in zip(jax.tree.leaves(values), jax.tree.leaves(direction), strict=True):
        falls[x.shape] = jnp.maximum(falls.get(x.shape, 0), jnp.where(x > 0, -dx / x, 0))
    steepest = [stored(x).max(tuple(range(x.ndim - 1))) for x in falls.values()]
    return 1 / jnp.abs(functools.reduce(jnp.maximum, steepest))


class Best(NamedTuple):
    """The iterate of least error, the least duality gap, and the steps since either halved."""

    at: Any
    error: Array
    duality_gap: Array
    stale: Array

    def updated(
        self, kkt: Any, accepted: Array, enough: Array, patience: Array, below_cutoff: Array
    ) -> tuple["Best", Array]:
        """``KKT.record``, for a system with an ``error`` and a ``duality_gap``.

        Near ``enough`` rounding can keep the error up, so there ``patience`` stale steps end it.
        """
        better = accepted & (kkt.error < self.error)
        gap = jnp.fmin(kkt.duality_gap, self.duality_gap)
        stale = jnp.where(
            (kkt.error < self.error / 2) | (gap < self.duality_gap / 2), 0, self.stale + 1
        )
        stalled = jnp.isnan(kkt.error) | ((stale >= patience) & (self.error < enough**0.5))
        stop = first_reason(kkt.error <= enough, better & below_cutoff, stalled)
        return Best(*select(better, (kkt.at, kkt.error), self[:2]), gap, stale), stop


def _predictor_corrector(kkt: Any, moved: Move) -> Any:
    affine, gap = kkt.direction(None), kkt.complementarity(kkt.at)
    length = jnp.minimum(1, kkt.max_step(affine, exact=False))
    centring = jnp.minimum(kkt.complementarity(moved(kkt.at, affine, length)) / gap, 1) ** 3
    target = jnp.maximum(gap * jnp.maximum(centring, LEAST_CENTRING), kkt.least_gap)
    # A predictor that could not go far says little about the second order.
    weight = jnp.where(kkt.careful, length * length, length)
    return kkt.direction(stored(target / kkt.degree), affine, weight)


def _length(kkt: KKT, direction: Any) -> Array:
    return jnp.minimum(1, kkt.boundary_fraction * kkt.max_step(direction))


class _LineSearch(NamedTuple):
    """From the last iterate that was accepted. ``decrement`` is the fall that was predicted."""

    base: Any
    direction: Any
    length: Array
    barrier: Array
    merit: Array
    decrement: Array


def _next_search(kkt: Any, last: _LineSearch) -> _LineSearch:
    centred = (last.length > LONG_STEP) & (last.decrement < 2 * kkt.degree * last.barrier)
    shrink = jnp.where(last.length > FULL_STEP, SHRINK_AFTER_FULL, SHRINK_AFTER_LONG)
    least = jnp.minimum(kkt.least_gap / kkt.degree, last.barrier)
    barrier = stored(jnp.maximum(last.barrier * jnp.where(centred, shrink, 1), least))
    (direction, decrement), merit = kkt.descent(barrier), kkt.merit(barrier)
    return _LineSearch(kkt.at, direction, _length(kkt, direction), barrier, merit, decrement)


def follow_path(
    linearise: Callable[[Any], Any],
    moved: Move,
    first: Any,
    best: Any,
    limit: int,
    skip: Array,
    barrier: Array | None = None,
) -> tuple[Any, Progress]:
    """The ``best`` that was recorded. With a first ``barrier`` it is monotone, and else Mehrotra's.

    ``linearise`` gives the ``KKT`` system at an iterate. ``limit`` and ``skip`` are ``iterate``'s.
    """

    def mehrotra(state: tuple[Any, Any], done: Array) -> tuple[Any, Array]:
        kkt = linearise(state[0])
        (best, stop), direction = kkt.record(state[1], ~done), _predictor_corrector(kkt, moved)
        following = moved(kkt.at, direction, _length(kkt, direction))
        return (select(done | (stop != 0), state[0], following), best), stop

    def monotone(state: tuple[_LineSearch, Any], done: Array) -> tuple[Any, Array]:
        search, kkt = state[0], linearise(stored(moved(*state[0][:3])))
        allowed = search.merit + search.barrier + kkt.merit_noise
        accepted = stored((kkt.merit(search.barrier) <= allowed) & ~done)
        best, stop = kkt.record(state[1], accepted)
        stuck = (stop == 0) & (search.length < jnp.finfo(search.length.dtype).eps)
        shorter = search._replace(length=BACKTRACK * search.length)
        search = select(accepted, _next_search(kkt, search), shorter)
        return (search, best), jnp.where(stuck, Stop.STALLED.value, stop)

    if barrier is not None:
        one, still = jnp.ones_like(barrier), jax.tree.map(jnp.zeros_like, first)
        first = _LineSearch(first, still, one, barrier, one * jnp.inf, one * jnp.inf)
    step: Any = mehrotra if barrier is None else monotone
    last, progress = iterate(step, (first, best), limit, skip, freeze=False)
    return last[1], progress
