"""Slopes on a thousand hard draws, against differences. ``stress.py --slopes`` has more cases."""

import dataclasses

import pytest
import stress
import stress_antennas
import stress_devices
import stress_offloading
import stress_paper
from cases import USERS
from slopes import assert_right

pytestmark = [pytest.mark.exhaustive, pytest.mark.filterwarnings("ignore::RuntimeWarning")]
SHAPE = {"users": USERS, "share": 1, "max_nodes": 10_000}
DEVICES = stress_devices.Case(protocol="split", causal=True, **SHAPE)


@pytest.mark.parametrize(
    ("case", "objective"),
    [
        (stress_paper.Case("split", 1, USERS, 1), "max-min"),
        (stress_paper.Case("split", 1, USERS, 1), "proportional-fair"),
        (stress_offloading.Case("partial", **SHAPE), "wsr"),
        (DEVICES, "min-rates"),
        (dataclasses.replace(DEVICES, protocol="hd", harvester="logistic"), "wsr"),
        (stress_antennas.Case(protocol="hd", antennas=3, **SHAPE), "max-min"),
    ],
    ids=str,
)
def test_no_slope_is_wrong(case, objective):
    posed = stress.with_objective(case, objective)
    inputs = stress.in_both_dtypes(posed, 1000)[1]
    least = 0.4 if objective == "min-rates" else 0.7  # Half of the demands cannot be met.
    assert_right(least, posed.solve, inputs, case.protocol, objective)
