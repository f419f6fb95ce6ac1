"""Optima computed by others. The data is not part of the project, so these skip without it."""

import json

import numpy as np
import pytest
from cases import SHARED, needs_shared
from numpy.testing import assert_allclose

import wpcn_jax as wpcn

pytestmark = needs_shared
GROUPS = ["paper-10", "paper-2", "paper-40", "wide-1", "wide-6", "degenerate-4", "fair-4"]


@pytest.mark.exhaustive
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", GROUPS)
def test_reference_optima(name, dtype):
    group = json.loads((SHARED / "reference/optima.json").read_text())[name]
    network = wpcn.Network(**{key: np.array(x, dtype) for key, x in group["network"].items()})
    for protocol, expected in group["value"].items():
        best = wpcn.solve(network, protocol, objective=group["objective"]).check()
        assert_allclose(best.value, expected, 2e-6 if dtype == np.float64 else 1e-4, 1e-12)
        assert (best.upper_bound >= np.multiply(expected, 1 - 2e-6) - 1e-12).all()
