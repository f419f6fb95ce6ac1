"""Results that go to other processes, and workers that cannot run JAX."""

import copy
import dataclasses
import os
import pickle

import jax
import numpy as np
import pytest
from calls import DIFFERENTIABLE, arrays, finished
from cases import unit
from commands import run_python
from numpy.testing import assert_array_equal

import wpcn_jax as wpcn
from wpcn_jax import reproduce

COPIES = pytest.mark.parametrize(
    "copied", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))], ids=["deepcopy", "pickle"]
)


@COPIES
@pytest.mark.parametrize("name", ["Network", "solve", "rate_region"])
def test_a_pytree_survives(copied, name):
    result = DIFFERENTIABLE[name](arrays())
    jax.tree.map(assert_array_equal, finished(copied(result)), finished(result))


@COPIES
@pytest.mark.parametrize(
    ("name", "place"),
    [
        ("long.csv", "row 3, column 'uplink'"),
        ("wide.csv", "row 2, column 'uplink_2'"),
        ("arrays.npz", "array 'uplink', entry 1 (counted from 0)"),
    ],
)
def test_what_load_returns_survives_and_still_knows_its_cells(copied, name, place, tmp_path):
    (tmp_path / "long.csv").write_text("user,downlink,uplink\na,1,3\nb,2,4\n")
    (tmp_path / "wide.csv").write_text("downlink_1,downlink_2,uplink_1,uplink_2\n1,2,3,4\n")
    np.savez(tmp_path / "arrays.npz", downlink=[1, 2], uplink=np.array([3, 4], ">f4"))
    channels = copied(wpcn.load(tmp_path / name))
    assert_array_equal(channels.network(p_avg=1, noise=1).uplink, [[3, 4]])
    assert channels.locate("uplink", 0, 1).endswith(place)


@COPIES
def test_other_results_survive(copied, tmp_path):
    network = unit([20, 5, 9, 1], p_peak=2)
    best = wpcn.solve(network, "hd")
    wpcn.save_results(tmp_path / "r.npz", best, settings={"dtype": np.float64})
    saved = copied(wpcn.load_results(tmp_path / "r.npz"))
    assert (saved.solution.value, saved.settings) == (best.value, {"dtype": "float64"})
    line = wpcn.landscape.line(network, best, ([0.2] * 5, [0.1] * 5), "hd", points=3)
    assert_array_equal(dataclasses.astuple(copied(line)), dataclasses.astuple(line))
    assert copied(reproduce.Study(reproduce.Settings(draws=np.int64(5)))).settings.draws == 5


POOL = """
import multiprocessing, sys
import wpcn_jax as wpcn

JOBS = [
    lambda n: wpcn.solve(n, "hd").value,
    lambda n: wpcn.scenarios.paper(4),
    lambda n: n[0],
    lambda n: wpcn.optimize(n),
    lambda n: wpcn.baselines.equal_time(n),
    lambda n: wpcn.project_time([1, 2]),
    lambda n: wpcn.sweep(draws=4),
]

def job(index, network):
    return JOBS[index](network)

def first(_):
    return float(wpcn.solve(wpcn.scenarios.paper(4, 4), "hd").value[0])

with multiprocessing.get_context("fork").Pool(1) as pool:
    early = pool.apply_async(first, [0]).get(120)
assert early == first(0)
network = wpcn.scenarios.paper(50_000, 4)
with multiprocessing.get_context("fork").Pool(1) as pool:
    for index in range(len(JOBS)):
        try:
            pool.apply_async(job, [index, network]).get(60)
        except RuntimeError as error:
            print(error)
assert early == first(0)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_a_pool_works_if_forked_before_the_first_call_and_raises_if_after():
    lines = run_python("-c", POOL)[0].splitlines()
    assert len(lines) == 7
    assert all("Batch the draws" in line and '"spawn"' in line for line in lines)
