"""XLA's real CUDA compiler builds every model for an H100. No GPU is needed, and nothing is run."""

import functools
import importlib
import re
import sys

import jax
import numpy as np
import pytest
from commands import ROOT

import wpcn_jax as wpcn
from wpcn_jax._check.trials import TRIALS
from wpcn_jax._core import configure

pytestmark = pytest.mark.exhaustive
pytest.importorskip("jax_cuda13_plugin")
sys.path.append(str(ROOT / "benchmarks"))
compiled = importlib.import_module("cuda_compiler").compiled

TO_THE_HOST = re.compile(r'custom_call_target="[^"]*callback| (send|recv|infeed|outfeed)\(')
BUDGET = 4 * 2**30


def devices(users):
    curve = wpcn.harvesters.Logistic(0.024, 150.0, 0.014)
    return wpcn.scenarios.paper(1, users).replace(harvester=curve, circuit_power=1e-6)


def gradient(network):
    return jax.grad(lambda x: (wpcn.solve(x).tau ** 2).sum())(network)


CALLS = {
    "paper": (lambda: wpcn.scenarios.paper(1), 2_000_000, wpcn.solve),
    "devices": (lambda: devices(40), 50_000, wpcn.solve),
    "antennas": (lambda: wpcn.scenarios.linear_array(1, 8, 12), 50_000, wpcn.solve),
    "offloading": (lambda: wpcn.scenarios.droo(1, 30), 1_000_000, wpcn.offloading.solve),
    "own": (
        lambda: wpcn.scenarios.paper(1),
        50_000,
        functools.partial(wpcn.maximize, wpcn.recipes.batteries),
    ),
    "matrices": (
        lambda: wpcn.scenarios.linear_array(1, 4, 8),
        50_000,
        functools.partial(wpcn.maximize, wpcn.recipes.real_arrays),
    ),
    "binaries": (
        lambda: wpcn.scenarios.droo(1, 10),
        50_000,
        functools.partial(wpcn.maximize, wpcn.recipes.queued_offloading),
    ),
    "local": (
        lambda: wpcn.scenarios.paper(1, 4),
        50_000,
        functools.partial(wpcn.maximize, wpcn.recipes.reflecting_surface),
    ),
    "gradient": (lambda: devices(40), 50_000, gradient),
    "optimize": (lambda: wpcn.scenarios.paper(1, 30), 100_000, wpcn.optimize),
}


def scratch(name):
    draw, draws, call = CALLS[name]
    program = compiled(
        call, jax.tree.map(lambda x: np.broadcast_to(x, (draws, *x.shape[1:])), draw())
    )
    assert not TO_THE_HOST.search(program.as_text())
    return program.memory_analysis().temp_size_in_bytes


@pytest.mark.parametrize("name", CALLS)
def test_a_large_batch_fits_the_budget_and_never_calls_the_host(name):
    assert BUDGET / 16 < scratch(name) <= BUDGET


@pytest.mark.parametrize("name", TRIALS)
def test_every_model_compiles_in_float32(name):
    program = compiled(TRIALS[name].solve, TRIALS[name].draw(256).astype(np.float32))
    assert not TO_THE_HOST.search(program.as_text())
    assert program.out_info.value.dtype == np.float32


def test_the_budget_can_be_changed(monkeypatch):
    monkeypatch.setattr(configure, "_chosen", configure.Chosen(inline=True))
    wpcn.configure(memory=2e8)
    jax.clear_caches()
    assert scratch("paper") <= 2e8
