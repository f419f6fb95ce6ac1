"""The tree on a model that is not about radio: values of either sign, and infeasible nodes."""

import numpy as np
import pytest
import toys
from cases import on_host
from numpy.testing import assert_allclose

from wpcn_jax import Status

FREQUENCIES = np.random.default_rng(0).uniform(5, 40, (300, 3))


@pytest.mark.parametrize(
    ("level", "start", "flaky"),
    [(-20.0, 0.0, False), (-5.0, 0.0, False), (-20.0, 0.75, False), (0.0, 0.0, "root")],
    ids=["negative", "both signs", "infeasible nodes", "nan"],
)
def test_the_optimum_is_certified(level, start, flaky):
    found = on_host(toys.highest_wave(FREQUENCIES, flaky=flaky, level=level, start=start))
    optimum = level + toys.highest_on_grid(FREQUENCIES, start)
    assert (found["status"] == Status.OPTIMAL).all()
    assert (found["bound"] >= optimum - 1e-14).all()  # The rounding of the toy's own sum.
    assert_allclose(found["value"], optimum, atol=1e-5)


def test_only_a_search_that_ends_proves_that_there_is_no_point():
    found = on_host(toys.highest_wave(FREQUENCIES, start=1.5))
    assert (found["status"] == Status.INFEASIBLE).all()
    cut_short = on_host(toys.highest_wave(FREQUENCIES, max_nodes=6, start=0.999))
    assert (cut_short["status"] == Status.UNDECIDED).all()
    assert (cut_short["bound"] >= toys.highest_on_grid(FREQUENCIES, 0.999)).all()
