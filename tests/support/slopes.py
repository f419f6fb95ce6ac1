"""Derivatives against finite differences."""

import itertools

import jax
import numpy as np
from cases import on_host
from stress_rates import device_rates

import wpcn_jax as wpcn

PRICES = ("time_price", "p_avg_price", "p_peak_price")
STEP = 1e-5
SIDE_STEP, TIGHT = 1e-4, 1e-10
"""The step of the one-sided differences, and the ``tol`` that keeps the solver's error below it."""
NOISE, SMOOTH, WRONG = 1e-5, 2e-3, 5e-3
"""Of a result's size: the differences' error, how far the two sides may differ, and a fault."""
CHEAP = 1e-6
"""A rate with less than this share of all rates' worth is not fixed to within ``tol``."""
PROBE, FLAT = 3e-3, 1e-8
"""An optimum is not unique if a move of this length loses less than this share of its value."""
SHORTER = 1, 0.1, 0.01
"""A tie may end at another limit first. A shorter move may lose as much less as its square."""


def direction(tree, seed=0):
    """Every finite number moves by about its own size, and a complex one in phase too."""
    rng = np.random.default_rng(seed)

    def moved(x):
        share = rng.normal(size=(*x.shape, 2)).view(complex)[..., 0]
        return np.where(np.isfinite(x), x, 0) * (share if x.dtype.kind == "c" else share.real)

    return jax.tree.map(moved, tree)


def differences(function, at, along):
    up, down = (
        on_host(function(jax.tree.map(lambda x, y, h=h: np.asarray(x) + h * y, at, along)))
        for h in (STEP, -STEP)
    )
    return jax.tree.map(lambda x, y: (x - y) / (2 * STEP), up, down)


def _valid_direction(inputs):
    """An efficiency of 1 cannot grow, a table's points keep their order, and a choice stays."""

    def kept(path, x, dx):
        name = jax.tree_util.keystr(path)
        if name.endswith("['offload']"):
            return 0 * dx
        if name.endswith("received"):
            return x * (dx / x)[..., :1]
        return np.where(x > 0.99, 0, dx) if name.endswith("efficiency") else dx

    return jax.tree.map_with_path(kept, inputs, direction(inputs))


def _largest(x):
    return np.abs(x).reshape(len(x), -1).max(1)


def _is_flat(network, solution, best, move, protocol, allowed):
    """Whether the Lagrangian keeps its value under a ``move``, one way or the other."""

    def lagrangian(sign, longer=False):
        room = np.where(sign * move["tau"] < 0, best["tau"] / abs(move["tau"]), 1).min(-1)
        sign = sign * np.where(room > 1 / 10, np.minimum(room, 1), 1)  # Short of an empty slot.
        tau, energy = (np.maximum(best[x] + sign[:, None] * move[x], 0) for x in ("tau", "energy"))
        peak = network.p_peak[:, None]  # A slot above it gets more time, or less energy.
        tau = np.fmax(tau, energy / peak) if longer else tau
        energy, covariance = np.fmin(energy, peak * tau), None
        if "covariance" in best:
            moved = np.nan_to_num(best["covariance"] + (sign * move["covariance"].T).T)
            powers, beams = np.linalg.eigh(moved)
            powers = np.maximum(powers, 0)
            powers *= np.nan_to_num(energy / powers.sum(-1))[..., None]
            covariance = beams * powers[..., None, :] @ beams.conj().mT
        rates = device_rates(network, tau, energy, covariance, protocol)
        paid = solution.time_price * tau.sum(-1) + solution.p_avg_price * energy.sum(-1)
        return (solution.rate_price * rates).sum(-1) - paid

    moved = [lagrangian(sign, longer) for sign in (1, -1) for longer in (False, True)]
    worth = (solution.rate_price * solution.rates).sum(-1)
    return np.fmax.reduce(moved) >= lagrangian(0) - allowed * worth


def _keeps_the_budgets(solution, errors, sizes):
    """Whether the totals that have a price move rightly, as they must at a tie too."""
    least = CHEAP * (solution.rate_price * solution.rates).sum(-1)
    kept = (
        (price * sizes[x] <= least) | (abs(errors[x].sum(-1)) <= SMOOTH * sizes[x])
        for x, price in (("tau", solution.time_price), ("energy", solution.p_avg_price))
    )
    return np.logical_and(*kept)


def compare(solve, inputs, protocol="hd", objective="wsr", more=()):
    """Per draw, whether its allocation's slope could be judged; and by result, whether it is wrong.

    A result is judged where its one-sided differences agree, and but for ``value`` only where the
    optimum is unique. ``inputs`` are a network, or a tuple that begins with one. ``more``
    names further results, such as the prices.
    """
    inputs = jax.tree.map(lambda x: x.astype(float) if x.dtype == bool else x, on_host(inputs))
    given = inputs if isinstance(inputs, tuple) else (inputs,)
    network, along = on_host(given[0]), _valid_direction(inputs)

    def results(inputs):
        best = solve(inputs, tol=TIGHT)
        names = ("value", "tau", "energy", "rates", "frequency", "covariance", *more)
        return {x: vars(best)[x] for x in names if x in vars(best)}, best

    best, slopes, solution = on_host(jax.jvp(results, (inputs,), (along,), has_aux=True))
    (up, above), (down, below) = (
        on_host(results(jax.tree.map(lambda x, y, h=h: x + h * y, inputs, along)))
        for h in (SIDE_STEP, -SIDE_STEP)
    )
    with np.errstate(all="ignore"):
        solved = np.all([x.gap < 10 * TIGHT for x in (solution, above, below)], 0)
        solved &= np.isfinite(best["value"])
        sizes = {name: _largest(x) for name, x in best.items()} | {"tau": 1}
        if objective == "proportional-fair":
            sizes["value"] = network.weights.sum(-1)
        sizes |= {x: sizes[x] + NOISE * sizes["value"] for x in PRICES if x in best}
        errors = {x: slopes[x] - (up[x] - down[x]) / (2 * SIDE_STEP) for x in best}
        sizes = {x: size + _largest(slopes[x] - errors[x]) + 1e-200 for x, size in sizes.items()}
        if isinstance(solution, wpcn.Solution):  # Another rate could change for next to nothing.
            worth = solution.rate_price * solution.rates
            errors["rates"] *= worth > CHEAP * worth.sum(-1, keepdims=True)
        smooth = {
            x: solved & (_largest(up[x] + down[x] - 2 * best[x]) <= SMOOTH * SIDE_STEP * sizes[x])
            for x in best
        }
        wrong = {x: smooth[x] & ~(_largest(errors[x]) <= WRONG * sizes[x]) for x in best}
        judged = np.all([x for name, x in smooth.items() if name not in more], 0)
        if isinstance(solution, wpcn.Solution) and np.any(list(wrong.values())):
            parts = [x for x in ("tau", "energy", "covariance") if x in best]
            length = np.nanmax([_largest(errors[x]) / sizes[x] for x in parts], 0)
            flat = False
            for least, share in itertools.product((0, NOISE, SMOOTH), SHORTER):
                clean = {x: errors[x].T * (abs(errors[x].T) > least * sizes[x]) for x in parts}
                move = {x: (clean[x] * share * PROBE / length).T for x in parts}
                flat |= _is_flat(network, solution, best, move, protocol, FLAT * share**2)
            flat &= _keeps_the_budgets(solution, errors, sizes)
            judged &= ~(flat & (length > SMOOTH) & np.any(list(wrong.values()), 0))
    return judged, {x: flags & (judged | (x == "value")) for x, flags in wrong.items()}


def assert_right(least_judged, *arguments):
    """No slope of ``compare`` is wrong, and it could judge this share of the draws."""
    judged, wrong = compare(*arguments)
    assert not {name: np.flatnonzero(x).tolist() for name, x in wrong.items() if x.any()}
    assert judged.mean() >= least_judged
