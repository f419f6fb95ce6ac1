"""A short stress audit of every model: hard draws in both dtypes, and their gradients.

Each model meets every objective. Cases have the shapes of other tests, so as to share their
programs. One of each model is ``optimised``, and is tried on ordinary draws too.
"""

import functools

import device_oracles
import jax
import numpy as np
import pytest
import stress
import stress_antennas
import stress_devices
import stress_offloading
import stress_paper
from antenna_oracles import arrays
from cases import DRAWS, USERS, moderate
from numpy.testing import assert_allclose
from offloading_oracles import varied
from slopes import differences, direction
from stress_checks import broken_slopes, gradient, in_float64, totals

pytestmark = [pytest.mark.exhaustive, pytest.mark.filterwarnings("ignore::RuntimeWarning")]
RIVALS = 6
"""Draws that other solvers try to beat."""
DTYPES = ["float32", "float64"]
SHAPE = {"users": USERS, "share": 1, "max_nodes": 10_000}
FIELDS = ["value", *stress.ALLOCATION]


def paper(protocol):
    return stress_paper.Case(protocol, 1, USERS, 1)


def devices(protocol, harvester, **more):
    return stress_devices.Case(protocol=protocol, harvester=harvester, causal=True, **SHAPE | more)


def antennas(protocol, extras=False):
    return stress_antennas.Case(
        protocol=protocol, antennas=3, extras=extras, causal=extras, **SHAPE
    )


def offloading(kind):
    return stress_offloading.Case(kind, **SHAPE)


ORDINARY = {
    "paper-fd": moderate,
    "steps-hd": lambda: device_oracles.devices(device_oracles.SHEET),
    "antennas-hd": lambda: arrays(draws=DRAWS),
    "offloading-binary": lambda: varied(0, DRAWS, USERS),
}
AUDITS = {
    "paper-fd": (paper("fd"), "wsr"),
    "paper-split-max-min": (paper("split"), "max-min"),
    "paper-hd-proportional-fair": (paper("hd"), "proportional-fair"),
    "paper-hd-min-rates": (paper("hd"), "min-rates"),
    "steps-hd": (devices("hd", "steps"), "wsr"),
    "steps-hd-max-min": (devices("hd", "steps", max_nodes=20), "max-min"),  # One draw uses any.
    "steps-split-proportional-fair": (devices("split", "steps"), "proportional-fair"),
    "linear-split-min-rates": (devices("split", "linear"), "min-rates"),
    "logistic-fd": (devices("fd", "logistic"), "wsr"),
    "antennas-hd": (antennas("hd"), "wsr"),
    "antennas-hd-max-min": (antennas("hd"), "max-min"),
    "antennas-split-proportional-fair": (antennas("split", extras=True), "proportional-fair"),
    "antennas-hd-min-rates": (antennas("hd"), "min-rates"),
    "offloading-binary": (offloading("binary"), "wsr"),
    "offloading-partial": (offloading("partial"), "wsr"),
}


def param(name, *more):
    return pytest.param(name, *more, marks=[pytest.mark.optimised] * (name in ORDINARY))


@functools.cache
def examined(name):
    """The case, and for each dtype its inputs, its solution and the faults of that."""
    case = stress.with_objective(*AUDITS[name])
    inputs = stress.in_both_dtypes(case, DRAWS)
    found = stress.examine(case, inputs, RIVALS)
    return case, {dtype: (x, *y) for dtype, x, y in zip(DTYPES, inputs, found, strict=True)}


@pytest.mark.parametrize("name", [param(x) for x in AUDITS])
def test_hard_draws_pass_the_audit(name):
    for dtype, (_, best, faults) in examined(name)[1].items():
        assert stress.describe(faults) == "none", dtype
        assert best.ok.sum() > DRAWS / 4


@pytest.mark.parametrize(("name", "dtype"), [param(x, y) for x in AUDITS for y in DTYPES])
def test_every_gradient_of_an_optimal_draw_is_finite(name, dtype):
    case, results = examined(name)
    inputs, best, _ = results[dtype]
    broken = broken_slopes(case.solve, inputs, best, FIELDS)
    assert not np.flatnonzero(broken).tolist()


def test_a_power_on_a_plateau_has_a_finite_gradient_in_float32():
    solve = AUDITS["logistic-fd"][0].solve
    network = stress.in_both_dtypes(stress_devices.CASES[7], 1000)[0][np.array([54, 366])]
    assert not broken_slopes(solve, network, solve(network).check(), ["energy"]).any()


@pytest.mark.parametrize("name", [param(x) for x in ORDINARY])
def test_ordinary_draws_have_the_optima_of_other_solvers(name):
    case, inputs = AUDITS[name][0], in_float64(ORDINARY[name]())
    best = jax.device_get(case.solve(inputs).check())
    assert stress.describe(case.audit(inputs, best)) == "none"
    leading = jax.tree.map(lambda x: x[:RIVALS], (inputs, best))
    share = case.rivals(*leading) / best.value[:RIVALS]
    assert share.max() <= 1 + 1e-6
    assert np.median(share) > 0.99


@pytest.mark.parametrize("name", [param(x) for x in ORDINARY])
def test_ordinary_draws_have_the_gradients_of_their_differences(name):
    case, inputs = AUDITS[name][0], in_float64(ORDINARY[name]())
    along = jax.tree.map(lambda x: np.where(np.isfinite(x), x, 0), direction(inputs))

    def total(inputs):
        return totals(case.solve(inputs), FIELDS)

    slopes = gradient(case.solve, inputs, np.ones(DRAWS, bool), FIELDS)
    parts = jax.tree.map(
        lambda x, y: (np.asarray(x) * y).real.reshape(DRAWS, -1).sum(1), slopes, along
    )
    found, size = sum(jax.tree.leaves(parts)), total(inputs)
    assert_allclose(found / size, differences(total, inputs, along) / size, rtol=1e-3, atol=1e-4)
