"""Minimum rates on the hard draws of any model that has them, and their audit."""

import dataclasses

import jax
import numpy as np
from stress_checks import cast, in_float64, less_its_gap, per_draw
from stress_rivals import rival_values

from wpcn_jax import Status


def rounding(dtype):
    """The share by which the manual lets a rate be short of its demand."""
    return float(np.finfo(dtype).eps) ** 0.75


@dataclasses.dataclass(frozen=True)
class Case:
    """Its inputs are a network, the demands, and limits on the factor by which those can grow."""

    plain: object

    def __str__(self):
        return str(self.plain)

    def draw(self, draws, seed=0):
        """From a thousandth of what can be met to a hundred times that, and close to it."""
        network, rng = (
            in_float64(cast(self.plain.draw(draws, seed), np.float32)),
            np.random.default_rng(seed),
        )
        shape = network.weights.shape
        shares = 10 ** rng.uniform(-1, 1, shape) * (rng.random(shape) < 0.7)
        shares *= (network.weights > 0) | (rng.random((draws, 1)) < 0.1)
        close = 1 + rng.choice([-1, 1], draws) * 10 ** rng.uniform(-4, -1, draws)
        factor = np.where(rng.random(draws) < 0.3, close, 10 ** rng.uniform(-3, 2, draws))
        most = self._max_min(network, shares).value
        level = np.where(most > 0, factor * most, 1e-3)
        demands = in_float64(np.float32(level[:, None] * shares))
        reach = self._max_min(network, demands)
        # Widened to the next float32 outside, to which all inputs are cast.
        limits = np.stack([reach.value * (1 - 1e-7), reach.upper_bound * (1 + 1e-7)], -1)
        return network, demands, np.where(demands.any(-1, keepdims=True), limits, np.inf)

    def _max_min(self, network, demands):
        weights = np.where(demands > 0, 1 / np.where(demands > 0, demands, 1), 0)
        fair = in_float64(network.replace(weights=weights))
        return jax.device_get(self.plain.solve(fair, objective="max-min"))

    def solve(self, inputs, **more):
        return self.plain.solve(inputs[0], min_rates=inputs[1], **more)

    def audit(self, inputs, solution):
        dtype, (_, demands, limits), s = solution.value.dtype, *in_float64((inputs, solution))
        (least, most), scale, slack = limits.T, s.demand_scale, 4 * rounding(dtype)
        tol = 1.1 * (1e-6 if dtype == np.float64 else 1e-4)
        refused = np.isin(s.status, [Status.INFEASIBLE, Status.UNDECIDED])
        infeasible, allocated = s.status == Status.INFEASIBLE, s.status <= Status.GAP
        faults = {name: x & ~refused for name, x in self.plain.audit(inputs[0], solution).items()}
        short = per_draw(s.rates < demands * scale[:, None] * (1 - slack))
        return faults | {
            "demands missed": allocated & (short | (scale < 1 - slack)),
            "falsely infeasible": infeasible & (least > 1),
            "scale too large": (refused | allocated) & (scale > most * (1 + tol / 4)),
            "scale too small": infeasible & (scale * (1 + np.fmax(tol, 1.1 * s.gap)) < least),
        }

    def rivals(self, inputs, solution):
        return rival_values(inputs[0], solution, self.plain.protocol, "wsr", inputs[1])

    def compare(self, inputs, first, solution, rivals):
        """Demands that are met to rounding can buy a value above the bound of the stated ones."""
        faults = self.plain.compare(inputs[0], less_its_gap(first, first.ok), solution, rivals)
        as_stated = first.ok & (first.demand_scale == 1) & solution.ok
        return faults | {"contradiction": faults["contradiction"] & as_stated}
