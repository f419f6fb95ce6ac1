"""The conditions of ``conditions.py``, as the implicit derivative takes them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.numerics import LN2
from ..._optim.arrowhead import Linear, Unknowns
from ..._optim.certificate import has_allocation
from ..._optim.implicit import Conditions
from ..._runtime.kernels import stored
from ..conclusion import value_slope
from ..inputs import Inputs
from . import conditions
from .conditions import Active, total
from .problem import Problem, Task, Units, normalise, with_stand_in
from .report import allocation_fields, first_watt_price, price_fields, price_unit

Data = tuple[Problem, Units]


@dataclasses.dataclass(frozen=True)
class PaperConditions(Conditions):
    task: Task

    def data(self, inputs: Inputs, solution: dict[str, Array]) -> Data:
        problem, units = normalise(self.task, inputs, solution["fault"])
        return stored((with_stand_in(problem, ~has_allocation(solution["status"])), units))

    def active_set(self, data: Data, at: Unknowns) -> Active:
        return conditions.active_set(
            self.task, data[0], conditions.point_of(self.task, data[0], at)
        )

    def residuals(self, active: Active, data: Data, at: Unknowns) -> Unknowns:
        return conditions.residuals(self.task, data[0], active, at)

    def inverse(self, active: Active, data: Data, at: Unknowns) -> tuple[Linear, int]:
        """In float32 the regularisation shows, so it takes a second pass."""
        solve = conditions.newton_system(self.task, data[0], active, at)[1]
        return solve, int(data[0].tol.dtype == jnp.float32)

    def _evaluated(self, active: Active, problem: Problem, at: Unknowns) -> tuple[Any, Any, Array]:
        point = conditions.point_of(self.task, problem, at)
        users = conditions.terms(self.task, problem, point, active.present, active.between)
        return point, users, conditions.energy_radiated(problem, point, users)

    def results(self, active: Active, data: Data, at: Unknowns) -> dict[str, Any]:
        point, users, energy = self._evaluated(active, data[0], at)
        on = total(conditions.user_sums(point, users).on)
        charge = jnp.where(active.charging, energy * (1 - on * data[0].peak), 0)
        duty = jnp.zeros_like(users.time) + point.duty
        fields = allocation_fields(*data, energy * users.time, duty, charge, energy * users.rate)
        return fields | price_fields(self.task, *data, point, active, users) | {"point": at}

    def envelope(
        self, active: Active, data: Data, moved: Data, at: Unknowns, solution: Any
    ) -> Array:
        (problem, units), (d_problem, d_units), objective = data, moved, self.task.objective
        point, users, energy = self._evaluated(active, problem, at)
        unit = price_unit(self.task, problem, units, point, energy * users.rate)
        gained = (
            (point.weight * users.by_gain * d_problem.gain).sum(0)
            + (point.weight * users.by_inr).sum(0) * d_problem.inr
            + (point.weight * users.by_peak).sum(0) * d_problem.peak
            - (point.off_price - point.on_price) * d_problem.pulse
        )
        premium = jnp.where(active.held, point.weight - problem.weight, 0)
        slope = gained * (energy * unit / LN2)
        slope += value_slope(
            objective, units, d_units, solution, point.weight * unit, premium * unit
        )
        if objective.if_starved is not None:
            return slope

        def of_nothing(u: Units) -> Array:
            """With nothing to send, the value is 0 and grows like the weighted sum of the SNRs."""
            return first_watt_price(u) * jnp.where(u.empty, jnp.minimum(u.p_avg, u.p_peak), 0)

        return slope + jax.jvp(of_nothing, (units,), (d_units,))[1]
