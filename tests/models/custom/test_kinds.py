"""What holds for every model holds with matrices, with binaries and without a proof."""

import functools

import jax
import numpy as np
import pytest
from cases import assert_fit_for_cuda
from numpy.testing import assert_allclose, assert_array_equal

import wpcn_jax as wpcn
from wpcn_jax import recipes, scenarios
from wpcn_jax._runtime import layout, plain

pytestmark = pytest.mark.exhaustive

KINDS = {
    "matrices": (recipes.uncertain_channels, lambda: scenarios.linear_array(4, 2, 2)),
    "binaries": (recipes.device_offloading, lambda: scenarios.droo(4, 4)),
    "local": (recipes.reflecting_surface, lambda: scenarios.paper(4, 2)),
}


@pytest.fixture(params=KINDS)
def solved(request):
    model, draw = KINDS[request.param]
    solve, network = functools.partial(wpcn.maximize, model), draw()
    return solve, network, jax.device_get(solve(network).check(local=True))


def test_the_accelerators_layout_gives_the_same_and_lowers_for_cuda(solved, monkeypatch):
    solve, network, expected = solved
    slope = jax.jit(jax.grad(lambda n: solve(n)["rates"].sum()))
    assert_fit_for_cuda(jax.export.export(slope, platforms=["cuda"])(network).mlir_module())
    monkeypatch.setattr(plain, "layout_for", lambda _: layout.accelerator())
    assert_allclose(solve(network).check(local=True).value, expected.value, 2e-6)


def test_a_result_is_saved_and_loaded_exactly(solved, tmp_path):
    for suffix in (".csv", ".npz", ".mat"):
        wpcn.save_results(path := tmp_path / f"best{suffix}", solved[2])
        loaded = wpcn.load_results(path).solution
        jax.tree.map(functools.partial(assert_array_equal, strict=True), loaded, solved[2])
        assert loaded.explain(0) == solved[2].explain(0)


def test_a_bad_draw_is_flagged_and_spoils_no_value_and_no_slope(solved):
    solve, network, expected = solved
    gains = np.array(network.downlink)
    gains[1, 0] = np.nan

    def results(downlink):
        found = solve(network.replace(downlink=downlink))
        return (found.value, found["tau"]), found.status

    (value, _), pull, status = jax.vjp(results, gains, has_aux=True)
    (slope,) = pull((np.ones(4), np.ones_like(expected["tau"]).cumsum(1)))
    assert status[1] == wpcn.Status.INVALID_INPUT
    assert_allclose(np.delete(value, 1), np.delete(expected.value, 1), 1e-8)
    assert np.isfinite(slope).all()
    assert (np.abs(slope).max(1) > 0).tolist() == [True, False, True, True]
