"""The result of a solver of the sum-rate models, and the way to one from any allocation."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arguments import as_number, is_traced, unwrapped
from .._core.broadcasting import at_full_shape
from .._core.host import is_known
from .._core.numerics import ratio
from .._core.status import OUT_OF_RANGE, Status
from .._optim.certificate import default_tolerance, has_allocation, judge
from .certified import Certified
from .fields import mask_draws
from .network import Network
from .objectives import objective_named
from .rates import unmasked_rates

CONVERGED, NOT_CONVERGED = -1, -2
"""``nodes`` from ``optimize`` with a user's function, which solves no relaxation. A field of their
own would give that result another pytree structure, and another file format, than ``solve``'s."""
_ENDINGS = {
    CONVERGED: "the search converged to a point that is optimal to first order, perhaps only "
    "locally",
    NOT_CONVERGED: "the search did not converge: the gradient still promises a gain, so allow more "
    "steps, or smooth any kink of the objective",
}
_OWN_RATES = "rates are those of time division at this allocation, whatever the objective computes"


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Solution(Certified):
    """An allocation per draw, with its certificate.

    Attributes:
        tau: ``(..., K+1)`` share of the block, slot 0 first.
        energy: ``(..., K+1)`` τ·P radiated in each slot per unit block time, in watts.
        power: ``(..., K+1)`` mean power in each slot, in watts; ``inf`` for an impulse.
        rates: ``(..., K)`` bit/s/Hz, evaluated from ``tau`` and ``energy``.
        value: ``(...)`` the objective at this allocation.
        upper_bound: ``(...)`` no feasible allocation does better, up to rounding.
        gap: ``(...)`` relative distance from ``value`` to ``upper_bound``; for proportional
            fairness, measured on the geometric-mean rate. Where ``min_rates`` are infeasible it
            is NaN, unless ``demand_scale`` is not proven to ``tol``; then it is the gap of that.
        status: ``(...)`` an integer from ``Status``.
        fault: ``(...)`` which input is invalid, as a code that ``explain`` spells out; 0 if none.
        time_price: ``(...)`` gain in ``value`` per unit of extra silent time.
        p_avg_price: ``(...)`` gain in ``value`` per watt of ``p_avg``.
        p_peak_price: ``(...)`` gain in ``value`` per watt of ``p_peak``.
        rate_price: ``(..., K)`` gain in ``value`` per bit/s/Hz given free to each user.
        demand_scale: ``(...)`` a factor by which ``min_rates`` can be multiplied and be met: the
            largest where they are infeasible, and 1 where they are met or absent.
        nodes: ``(...)`` relaxations solved; 1 without branching. ``optimize`` with a function
            solves none, and gives -1 where it ``converged`` and -2 where it did not.
        covariance: ``(..., K+1, M, M)`` what the antennas radiate in each slot: Hermitian, positive
            semidefinite, and with the trace ``energy``. ``None`` without antennas.

    Only ``solve`` has prices; from other solvers they are NaN.
    """

    tau: Array
    energy: Array
    power: Array
    rates: Array
    value: Array
    upper_bound: Array
    gap: Array
    status: Array
    fault: Array
    time_price: Array
    p_avg_price: Array
    p_peak_price: Array
    rate_price: Array
    demand_scale: Array
    nodes: Array
    # No field, so that a loop over the fields or over vars() meets only arrays.
    covariance: dataclasses.InitVar[Array | None] = None

    def __post_init__(self, covariance: Array | None) -> None:
        if covariance is not None:
            vars(self)["covariance"] = covariance

    @property
    def converged(self) -> Array:
        """``ok``, or from ``optimize`` with a function, optimal to first order."""
        return self.ok | (self.nodes == CONVERGED)

    def _cause(self, status: Status) -> str:
        if (ending := _ENDINGS.get(self.nodes.item())) is None:
            return super()._cause(status)
        return "; ".join([super()._cause(status), *[ending] * (status == Status.GAP), _OWN_RATES])

    def tree_flatten(self) -> tuple[list[Any], tuple[str, ...]]:
        return list(vars(self).values()), tuple(vars(self))

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[str, ...]]:
        pairs = [(jax.tree_util.GetAttrKey(name), x) for name, x in vars(self).items()]
        return pairs, tuple(vars(self))

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], children: Any) -> Self:
        solution = object.__new__(cls)
        vars(solution).update(zip(names, children, strict=True))
        return solution


ALLOCATION_FIELDS = (
    *("tau", "energy", "power", "rates"),
    *("time_price", "p_avg_price", "p_peak_price", "rate_price"),
)
"""Those whose derivatives need the optimality conditions."""


def solution_shapes(users: Any) -> dict[str, Any]:
    """One draw's fields, from the ``ShapeDtypeStruct`` of its ``downlink``."""
    slots = jax.ShapeDtypeStruct((users.shape[0] + 1,), users.dtype)
    number, count = jax.ShapeDtypeStruct((), users.dtype), jax.ShapeDtypeStruct((), np.int32)
    per_draw = ("value", "upper_bound", "gap", "demand_scale", "time_price")
    return {
        **dict.fromkeys(("tau", "energy", "power"), slots),
        **dict.fromkeys(("rates", "rate_price"), users),
        **dict.fromkeys((*per_draw, "p_avg_price", "p_peak_price"), number),
        **dict.fromkeys(("status", "fault", "nodes"), count),
    }


def solution_fields(
    results: dict[str, Array], status: Array, fault: Array, demand_scale: Array, nodes: Array
) -> dict[str, Array]:
    """All fields, draws last, with NaN for the ``results`` of a draw that has no allocation."""
    return {
        **{name: jnp.where(has_allocation(status), x, jnp.nan) for name, x in results.items()},
        "status": status,
        "fault": fault,
        "demand_scale": jnp.where(fault == 0, demand_scale, jnp.nan),
        "nodes": nodes,
    }


def check_tolerance(tol: Any) -> Any:
    """``tol`` as a float, or as it is if absent or traced."""
    if tol is None or is_traced(tol := unwrapped(tol)):
        return tol
    if not 0 < (number := as_number("tol", tol)) < 1:
        raise ValueError(f"tol must be one relative gap between 0 and 1; got {tol!r}")
    return number


def tolerance_per_draw(network: Network, tol: Any) -> Any:
    """A solver's ``tol``, or else the default, at the batch shape."""
    tol = default_tolerance(network.dtype) if tol is None else check_tolerance(tol)
    if isinstance(tol, float) and all(map(is_known, jax.tree.leaves(network))):
        return np.broadcast_to(network.dtype.type(tol), network.batch_shape)
    return at_full_shape(
        {"tol": np.asarray(tol) if isinstance(tol, float) else tol},
        network.downlink.shape,
        network.dtype,
    )["tol"]


def score(
    network: Network,
    tau: Array,
    energy: Array,
    protocol: str,
    fault: Array,
    *,
    objective: str = "wsr",
    value: Array | None = None,
    upper_bound: Array | None = None,
    tol: float | None = None,
) -> Solution:
    """Wrap a feasible allocation found by any means as a ``Solution``.

    ``value`` replaces the built-in objective. Without ``upper_bound`` the bound is ``inf``, so no
    optimality is claimed. Draws with a ``fault`` are flagged and give NaN.
    """
    network = mask_draws(network, fault == 0)
    tau, energy = (jnp.where((fault == 0)[..., None], x, 0) for x in (tau, energy))
    achieved = unmasked_rates(network, tau, energy, protocol)
    fault = jnp.where(jnp.isfinite(achieved).all(-1), fault, OUT_OF_RANGE)
    valid = fault == 0
    if value is None:
        value = objective_named(objective).value(network.weights, achieved, -1)
    bound = jnp.full_like(value, jnp.inf) if upper_bound is None else upper_bound
    tol = default_tolerance(network.dtype) if tol is None else tol
    judged = jax.lax.stop_gradient((value, bound, network.weights.sum(-1)))
    gap, status = judge(objective_named(objective), *judged, tol, fault)
    power = jnp.where(tau > 0, ratio(energy, jnp.where(tau > 0, tau, 1)), jnp.inf)
    power = jnp.where(energy > 0, jnp.minimum(power, network.p_peak[..., None]), 0)

    def masked(x: Array) -> Array:
        return jnp.where(valid if x.ndim == valid.ndim else valid[..., None], x, jnp.nan)

    # Masked, so that vmap finds it batched and need not broadcast a NaN under debug_nans.
    unknown = masked(jnp.full_like(value, jnp.nan))
    return Solution(
        tau=masked(tau),
        energy=masked(energy),
        power=masked(power),
        rates=masked(achieved),
        value=masked(value),
        upper_bound=masked(bound),
        gap=masked(gap),
        status=status,
        fault=fault,
        time_price=unknown,
        p_avg_price=unknown,
        p_peak_price=unknown,
        rate_price=masked(jnp.full_like(achieved, jnp.nan)),
        demand_scale=masked(jnp.ones_like(value)),
        nodes=jnp.zeros_like(fault),
    )
