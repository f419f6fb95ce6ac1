"""A short stress audit of every model: hard draws in both dtypes, and their gradients.

Each model meets every objective, and each objective every protocol. Those marked ``optimised`` run
on the code that a large call gets.
"""

import functools

import numpy as np
import pytest
import stress
import stress_antennas
import stress_devices
import stress_offloading
import stress_paper
from cases import DRAWS, USERS
from stress_checks import broken_slopes

pytestmark = [pytest.mark.exhaustive, pytest.mark.filterwarnings("ignore::RuntimeWarning")]
RIVALS = 6
"""Draws that other solvers try to beat."""
DTYPES = ["float32", "float64"]


def paper(protocol):
    return stress_paper.Case(protocol, 1, USERS, 1)


def devices(protocol, harvester):
    case = stress_devices.Case
    return case(protocol=protocol, harvester=harvester, users=USERS, causal=True, share=1)


def antennas(protocol):
    return stress_antennas.Case(protocol=protocol, users=USERS, antennas=3, share=1)


OPTIMISED = {
    "paper-hd": (paper("hd"), "wsr"),
    "paper-fd": (paper("fd"), "wsr"),
    "steps-hd": (devices("hd", "steps"), "wsr"),
    "logistic-fd": (devices("fd", "logistic"), "wsr"),
    "antennas-hd": (antennas("hd"), "wsr"),
    "offloading-binary": (stress_offloading.Case("binary", USERS, 1), "wsr"),
}
UNOPTIMISED = {
    "paper-split-max-min": (paper("split"), "max-min"),
    "paper-hd-proportional-fair": (paper("hd"), "proportional-fair"),
    "paper-fd-min-rates": (paper("fd"), "min-rates"),
    "steps-hd-max-min": (devices("hd", "steps"), "max-min"),
    "steps-hd-min-rates": (devices("hd", "steps"), "min-rates"),
    "rational-split-proportional-fair": (devices("split", "rational"), "proportional-fair"),
    "antennas-split": (antennas("split"), "wsr"),
    "antennas-hd-max-min": (antennas("hd"), "max-min"),
    "antennas-hd-proportional-fair": (antennas("hd"), "proportional-fair"),
    "antennas-hd-min-rates": (antennas("hd"), "min-rates"),
    "offloading-partial": (stress_offloading.Case("partial", USERS, 1), "wsr"),
}
AUDITS = OPTIMISED | UNOPTIMISED
NOT_FINITE = set()
"""Where the implicit derivative of real devices and antennas is known to give NaN."""


def param(name, *more):
    marks = [pytest.mark.optimised] * (name in OPTIMISED)
    if (name, *more) in NOT_FINITE:
        marks.append(pytest.mark.xfail(strict=True, raises=AssertionError, reason="NaN slopes"))
    return pytest.param(name, *more, marks=marks)


@functools.cache
def examined(name):
    """The case, and for each dtype its inputs, its solution and the faults of that."""
    case = stress.with_objective(*AUDITS[name])
    inputs = stress.in_both_dtypes(case, DRAWS)
    found = stress.examine(case, inputs, RIVALS)
    return case, {dtype: (x, *y) for dtype, x, y in zip(DTYPES, inputs, found, strict=True)}


@pytest.mark.parametrize("name", map(param, AUDITS))
def test_hard_draws_pass_the_audit(name):
    for dtype, (_, best, faults) in examined(name)[1].items():
        assert stress.describe(faults) == "none", dtype
        assert best.ok.sum() > DRAWS / 4


@pytest.mark.parametrize(("name", "dtype"), [param(x, y) for x in AUDITS for y in DTYPES])
def test_every_gradient_of_an_optimal_draw_is_finite(name, dtype):
    case, results = examined(name)
    inputs, best, _ = results[dtype]
    broken = broken_slopes(case.solve, inputs, best, ["value", *stress.ALLOCATION])
    assert not np.flatnonzero(broken).tolist()
