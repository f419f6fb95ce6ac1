"""The one result type, and the rule that turns a value and a bound into a status."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._arguments import as_number, is_traced, unwrapped
from ._engine.certificate import default_tolerance, judge
from ._faults import mask_draws
from ._fork import refuse_if_forked
from ._host import numpy_will_do
from ._network import Network, index_batch
from ._numerics import ratio
from ._objectives import objective_named
from ._rates import unmasked_rates
from ._status import FAULTS, OUT_OF_RANGE, Status, rounded_down

_OBJECTIVE_FAILED = (
    "the objective was finite at no point met; pass an init where it is, and if its products may "
    "underflow, use float64"
)
_GRADIENT_FAILED = (
    "the gradient, or the optimiser's step from it, was not finite where the search needed it; if "
    "the objective's products may underflow, divide by the noise first or use float64"
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """An allocation per draw, with its certificate.

    Attributes:
        tau: ``(..., K+1)`` share of the block, slot 0 first.
        energy: ``(..., K+1)`` τ·P radiated in each slot per unit block time, in watts.
        power: ``(..., K+1)`` mean power in each slot, in watts; ``inf`` for an impulse.
        rates: ``(..., K)`` bit/s/Hz, evaluated from ``tau`` and ``energy``.
        value: ``(...)`` the objective at this allocation.
        upper_bound: ``(...)`` no feasible allocation does better, up to rounding.
        gap: ``(...)`` relative distance from ``value`` to ``upper_bound``; for proportional
            fairness, measured on the geometric-mean rate.
        status: ``(...)`` an integer from ``Status``.
        fault: ``(...)`` which input is invalid, as a code that ``explain`` spells out; 0 if none.
        time_price: ``(...)`` gain in ``value`` per unit of extra silent time.
        p_avg_price: ``(...)`` gain in ``value`` per watt of ``p_avg``.
        p_peak_price: ``(...)`` gain in ``value`` per watt of ``p_peak``.
        rate_price: ``(..., K)`` gain in ``value`` per bit/s/Hz given free to each user.
        demand_scale: ``(...)`` a factor by which ``min_rates`` can be multiplied and be met: the
            largest where they are infeasible, and 1 where they are met or absent.
        nodes: ``(...)`` relaxations solved; 1 without branching.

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

    @property
    def ok(self) -> Array:
        """``status == Status.OPTIMAL``."""
        if not isinstance(self.status, Array):
            return self.status == Status.OPTIMAL.value
        refuse_if_forked()
        if numpy_will_do([self.status]):
            return jax.device_put(np.asarray(np.asarray(self.status) == Status.OPTIMAL.value))
        return self.status == Status.OPTIMAL.value

    def __getitem__(self, index: Any) -> Self:
        """The draws that ``index`` picks along the batch axes."""
        return index_batch(self, index, self.status.shape)

    __iter__ = None  # As for Network.

    def _require_values(self, method: str) -> None:
        if is_traced(self.status):
            raise TypeError(
                f"{method} needs values, which jit and vmap do not have; use solution.ok there, "
                f"as in jnp.where(solution.ok, solution.value, 0), or call {method} on the result"
            )

    def explain(self, index: Any = ()) -> str:
        """One draw's status and its cause, in words. Not for use under ``jit``."""
        self._require_values("explain")
        known = jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, self)
        draw = jax.device_get(known[index])
        if draw.status.size != 1:
            raise TypeError(
                f"explain takes the index of one draw; the draws have shape {self.status.shape}"
            )
        status = Status(draw.status.item())
        if status == Status.INVALID_INPUT:
            cause = FAULTS[draw.fault.item()]
        elif status in (Status.INFEASIBLE, Status.UNDECIDED):
            verdict = "cannot be met" if status == Status.INFEASIBLE else "may be out of reach"
            scale = rounded_down(draw.demand_scale.item())
            cause = f"min_rates {verdict}; multiply them by {scale} or less"
        elif status == Status.STALLED:
            cause = _GRADIENT_FAILED if np.isfinite(draw.value) else _OBJECTIVE_FAILED
        else:
            cause = (
                f"value {draw.value.item():.9g}, upper bound {draw.upper_bound.item():.9g}, "
                f"relative gap {draw.gap.item():.2g}"
            )
        return f"{status.name}: {cause}"

    def check(self) -> Self:
        """Return ``self`` if every draw is optimal, or raise ``ValueError``. Not under ``jit``."""
        self._require_values("check")
        refuse_if_forked()
        failed = np.argwhere(np.asarray(self.status) != Status.OPTIMAL.value)
        if len(failed) == 0:
            return self
        index = tuple(int(i) for i in failed[0])
        row = index[0] if len(index) == 1 else index or 0
        raise ValueError(
            f"row {row} is {self.explain(index)} "
            f"({len(failed)} of {self.status.size} rows are not optimal)"
        )


def check_tolerance(tol: Any) -> Any:
    """``tol`` as a float, or as it is if absent or traced."""
    if tol is None or is_traced(tol := unwrapped(tol)):
        return tol
    if not 0 < (number := as_number("tol", tol)) < 1:
        raise ValueError(f"tol must be one relative gap between 0 and 1; got {tol!r}")
    return number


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
