"""What any model's results must satisfy. Each check gives one flag per draw."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from wpcn_jax import Status


def cast(tree, dtype):
    """On the host, with its real and complex numbers at the precision of ``dtype``."""
    types = {"f": dtype, "c": np.result_type(dtype, np.complex64)}
    arrays = jax.tree.map(np.asarray, tree)
    return jax.tree.map(lambda x: x.astype(types.get(x.dtype.kind, x.dtype)), arrays)


def in_float64(tree):
    return cast(tree, np.float64)


def per_draw(flags):
    return flags.reshape(len(flags), -1).any(-1)


def as_rate(value, weights, objective):
    """The proportional-fair value as a geometric mean, on which its gap is measured."""
    if objective != "proportional-fair":
        return value
    total = np.asarray(weights, float).sum(-1)
    return np.exp(value / np.where(total > 0, total, 1)).astype(value.dtype)


def in_rates(solution, weights, objective):
    names = ("value", "upper_bound")
    changed = {x: as_rate(np.asarray(getattr(solution, x)), weights, objective) for x in names}
    return dataclasses.replace(solution, **changed)


def false_claims(solution, weights, rates, value, objective="wsr", doubt=0):
    """Where a solution differs from the ``rates`` and the ``value`` that its allocation has.

    Each rate may be off by its ``doubt``, but the value may not.
    """
    tol = 1e-6 if solution.value.dtype == np.float64 else 1e-4
    s = in_rates(in_float64(solution), weights, objective)
    value = as_rate(value, weights, objective)
    good = (s.status == Status.OPTIMAL) | (s.status == Status.GAP)
    flagged = (s.status == Status.INVALID_INPUT) & np.isnan(s.value)
    largest = (weights * rates).max(-1, keepdims=True)
    error = np.abs(rates - s.rates) - doubt
    faults = {
        "nan": np.any([per_draw(np.isnan(x)) for x in jax.tree.leaves(s)], 0),
        "wrong rates": per_draw(~(weights * error <= tol / 4 * largest)),
        "wrong value": ~(np.abs(value - s.value) <= tol / 4 * value),
        "above bound": value > s.upper_bound * (1 + tol / 4),
        "open gap": (s.status == Status.OPTIMAL) & (s.upper_bound > value * (1 + 1.1 * tol)),
    }
    return {name: x & good for name, x in faults.items()} | {"wrong status": ~(good | flagged)}


def breaks_limits(n, s, eps):
    """Whether the times or the energies are beyond what the block and the access point have."""
    slack = 1 + 32 * eps
    peak = n.p_peak[:, None] * np.where(np.isinf(n.p_peak[:, None]), 1, s.tau)
    return (
        (s.tau.sum(-1) > slack)
        | (s.energy.sum(-1) > n.p_avg * slack)
        | per_draw((s.tau < 0) | (s.energy < 0) | (s.energy > peak * slack))
    )


def totals(solution, names):
    """Per draw, the sum of those results."""
    return sum(x.reshape(len(x), -1).sum(-1) for x in map(vars(solution).get, names))


def gradient(solve, inputs, counts, names):
    """Of the ``totals`` of the draws that count."""
    total = jax.grad(lambda x: jnp.where(counts, totals(solve(x), names), 0).sum(), allow_int=True)
    return total(inputs)


def broken_slopes(solve, inputs, solution, names):
    """Where an ``OPTIMAL`` draw with finite results has a gradient of those that is not finite."""
    counts = np.asarray(solution.ok & np.isfinite(solution.value))
    slopes = jax.tree.leaves(gradient(solve, inputs, counts, names))
    broken = [per_draw(~np.isfinite(x)) for x in slopes if x.dtype != jax.dtypes.float0]
    return counts & np.any(broken, 0)


def less_its_gap(solution, where):
    """With a value that is sure, ``where`` rounding may have bought part of it."""
    doubt = np.where(where, np.nan_to_num(solution.upper_bound - solution.value, nan=0), 0)
    return dataclasses.replace(solution, value=solution.value - np.maximum(doubt, 0))


def cross_check(rough, exact, objective="wsr"):
    """Whether two runs on one input contradict each other's bound."""
    rough, exact = jax.device_get((rough, exact))
    size = 1e-4 if objective == "proportional-fair" else 0
    return np.asarray(
        (exact.value > rough.upper_bound + 2e-5 * np.abs(rough.upper_bound) + size)
        | (rough.value > exact.upper_bound + 2e-5 * np.abs(exact.upper_bound) + size)
    )


def beaten(solution, rivals, objective="wsr"):
    """Whether an allocation found by other means is above the bound, or well above an optimum."""
    single = solution.value.dtype == np.float32
    value, bound, ok = (np.asarray(x) for x in (solution.value, solution.upper_bound, solution.ok))
    size = np.abs(np.nan_to_num(rivals, neginf=0)) + (objective == "proportional-fair")
    above_bound = rivals > bound + (2e-5 if single else 1e-11) * size
    return above_bound | (ok & (rivals > value + (1.2e-4 if single else 1.1e-6) * size))


def comparisons(first, solution, rivals, weights, objective="wsr"):
    """With another run on the same input, and with rivals for the leading draws."""
    first, solution = (in_rates(x, weights, objective) for x in (first, solution))
    rivals = as_rate(rivals, weights[: len(rivals)], objective)
    return {
        "contradiction": cross_check(first, solution),
        "beaten": beaten(solution[: len(rivals)], rivals),
    }
