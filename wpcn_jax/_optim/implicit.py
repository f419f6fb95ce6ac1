"""The derivative of an optimum, by the implicit function theorem. No iteration is differentiated.

On its active set an optimum x solves the KKT conditions F(x, θ) = 0, for the data θ. So

    ∂F/∂x · dx = −∂F/∂θ · dθ.

The model supplies F, and a linear solver that suits ∂F/∂x. Where ties or redundant constraints make
that singular, the solver picks one solution. The rule is itself differentiable, to any order.
"""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from .._runtime.kernels import stored
from .._runtime.model import Derivative, assert_alike
from .certificate import has_allocation
from .linear import row_sizes

Linear = Callable[[Any], Any]

CLEARLY_SLACK = 0.03
"""Of a condition's largest term. A smaller residual may be no more than the solver's error."""


def pinned(x: Array) -> Array:
    """The residual of an unknown that is fixed: zero, with a derivative that holds it there."""
    return x - jax.lax.stop_gradient(x)


def at_lower_bound(matrix: Array, scale: Array, residuals: Array) -> Array:
    """The unknowns that stand for 0: each is smaller than its multiplier, once both are scaled.

    The multiplier is the unknown's residual. ``matrix`` is the Jacobian as DJD, for D = ``scale``.
    """
    sizes = row_sizes(matrix, scale)
    share = sizes / jnp.where(scale > 0, sizes, 0).max(0)
    return jnp.abs(scale * residuals) > sizes * jnp.maximum(share, CLEARLY_SLACK)


def _refined(solve: Linear, passes: int, apply: Linear, right: Any) -> Any:
    """Iterative refinement: what a solution leaves of the true system is solved for again."""
    found = solve(right)
    for _ in range(passes):
        found = jax.tree.map(jnp.add, found, solve(jax.tree.map(jnp.subtract, right, apply(found))))
    return found


def tangent(
    residuals: Linear,
    at: Any,
    drift: Any,
    solve: Linear,
    refinements: int = 0,
    symmetric: bool = False,
    nearby: bool = True,
) -> Any:
    """How the unknowns ``at`` must move for ``residuals`` to stay 0, when the data adds ``drift``.

    ``solve`` inverts the Jacobian, perhaps roughly, and is not differentiated: higher derivatives
    come from ``residuals``. A Jacobian that is ``symmetric`` here need not be so ``nearby``.
    """
    assert_alike(drift, at, "its unknowns")
    # JAX transposes the solve only if every part of its right side depends on the tangents. This
    # makes it so on paper, and the compiler removes it.
    anchor = sum(x if x.ndim == 1 else x[0] for x in jax.tree.leaves(drift))
    transposed = solve if symmetric else lambda x: jax.linear_transpose(solve, x)(x)[0]
    return jax.lax.custom_linear_solve(
        lambda x: jax.jvp(residuals, (at,), (x,))[1],
        jax.tree.map(lambda x: jnp.where(False, anchor, -x), drift),
        functools.partial(_refined, solve, refinements),
        functools.partial(_refined, transposed, refinements),
        symmetric and nearby,
    )


class Conditions(Protocol):
    """A model's KKT conditions, from which it gets its derivatives. Draws without a point get 0.

    ``data`` is the problem as it was solved. All but ``active_set`` and ``inverse`` is
    differentiable in it, and in the point.
    """

    symmetric: bool = False
    bounded: bool = True
    """Whether the results have a bound, which then moves with the value."""

    @property
    def stays_symmetric(self) -> bool:
        """Whether a Jacobian that is symmetric at the point is so near it too."""
        return True

    def data(self, inputs: Any, solution: dict[str, Array]) -> Any: ...

    def active_set(self, data: Any, point: Any) -> Any: ...

    def unknowns(self, data: Any, point: Any) -> Any:
        return point

    def residuals(self, active: Any, data: Any, unknowns: Any) -> Any: ...

    def inverse(self, active: Any, data: Any, point: Any) -> tuple[Linear, int]:
        """The solver of the residuals' Jacobian, and the refinements that it needs."""

    def results(self, active: Any, data: Any, unknowns: Any) -> dict[str, Any]:
        """The fields of the solution that the unknowns stand for, and the ``"point"``."""

    def envelope(self, active: Any, data: Any, moved: Any, point: Any, solution: Any) -> Array:
        """The tangent of the value: that of the Lagrangian at a fixed point, as the data moves."""

    def _rule(self, of_value: bool, along: Callable[..., Any], solution: Any, point: Any) -> Any:
        data, moved = along(lambda inputs: self.data(inputs, solution))
        active = self.active_set(*jax.lax.stop_gradient((data, point)))
        if of_value:
            slope = self.envelope(active, data, moved, point, solution)
            slopes = {
                "value": slope,
                "upper_bound": slope if self.bounded else jnp.where(False, slope, 0),
            }
        else:
            at, residuals = self.unknowns(data, point), functools.partial(self.residuals, active)
            drift = stored(jax.jvp(lambda x: residuals(x, at), (data,), (moved,))[1])
            solver = self.inverse(active, *jax.lax.stop_gradient((data, point)))
            symmetry = self.symmetric, self.stays_symmetric
            step = tangent(functools.partial(residuals, data), at, drift, *solver, *symmetry)
            results = functools.partial(self.results, active)
            slopes = jax.jvp(results, (data, at), (moved, stored(step)))[1]
        return jax.tree.map(lambda x: jnp.where(has_allocation(solution["status"]), x, 0), slopes)

    def derivatives(self, fields: tuple[str, ...]) -> list[Derivative]:
        """The value has a rule of its own, since the envelope theorem needs no linear solve."""
        return [
            Derivative(("value", "upper_bound"), functools.partial(self._rule, True)),
            Derivative((*fields, "point"), functools.partial(self._rule, False)),
        ]
