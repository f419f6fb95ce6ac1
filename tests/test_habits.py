"""What a notebook does: printing, tables, new shapes, and sweeps of any setting."""

import warnings

import jax
import numpy as np
import pytest
import scipy.io
from cases import DRAWS, USERS, moderate, on_host
from commands import call
from numpy.testing import assert_allclose, assert_array_equal

import wpcn_jax as wpcn
from wpcn_jax.io import InputNotice
from wpcn_jax.landscape import Census, Line, Paths, PowerMap
from wpcn_jax.sweeps.settings import make_settings


@pytest.fixture(scope="module")
def best():
    network = moderate()
    return wpcn.solve(network.replace(noise=network.noise.at[3].set(-1)), "hd")


def test_a_result_prints_as_a_summary(best):
    text = repr(best)
    assert len(text) < 1500
    assert "63 OPTIMAL, 1 INVALID_INPUT" in text
    assert f"mean {np.nanmean(best.value):.6g}" in text
    assert all(f"{x:.6g}" in repr(best[0]) for x in np.asarray(best.tau[0]))
    assert len(repr(moderate())) < 1000


def test_printing_never_fails(best):
    seen = []
    jax.eval_shape(lambda *x: seen.append(repr(x)), best, moderate())
    assert "(64, 5) float64" in seen[0]
    for tree in (best, moderate().replace(harvester=wpcn.harvesters.Rational(1, 1))):
        for stand_in in (None, 0, "a", jax.ShapeDtypeStruct((2,), "float32"), np.ones(0)):
            assert (
                "energy" in (text := repr(jax.tree.map(lambda _, x=stand_in: x, tree)))
                or "si" in text
            )


def test_a_frame_has_a_row_for_each_draw(best, tmp_path):
    table = best.to_frame()
    assert_array_equal(table["value"], best.value)
    assert_array_equal(table[[f"tau[{n}]" for n in range(USERS + 1)]], best.tau)
    assert table["status"].tolist()[2:4] == ["OPTIMAL", "INVALID_INPUT"]
    assert best[5].to_frame().iloc[0].equals(table.iloc[5].rename(0))
    folded = jax.tree.map(lambda x: x.reshape(8, 8, *x.shape[1:]), on_host(best))
    assert folded.to_frame().loc[(1, 2), "rates[1]"] == best.rates[10, 1]
    wpcn.save_results(tmp_path / "r.npz", best)
    assert wpcn.load_results(tmp_path / "r.npz").to_frame().loc["7", "value"] == best.value[7]


def test_a_models_names_collide_with_no_column():
    one, codes = np.arange(2.0), np.zeros(2, int)
    numbers = {
        "value": one,
        "bound": one,
        "gap": one,
        "status": codes,
        "fault": codes,
        "nodes": codes,
    }
    arrays = {"value": one + 5, "covariance": np.ones((2, 1, 2)) * 1j}
    result = wpcn.Result(**numbers, arrays=arrays, prices={"block": one + 7})
    row = result.to_frame().iloc[1]
    assert row[["value", "value_", "price_block", "covariance[0][1]"]].tolist() == [1, 6, 8, 1j]
    assert "price_block" in repr(result)


def test_landscapes_have_frames_and_a_census_can_be_indexed():
    slots, values = np.arange(9.0).reshape(3, 3), np.array([3.0, 2, 1])
    own = {"tau": slots, "energy": slots, "power": slots, "value": values, "share": values / 6}
    census = Census(**own, gap=values, basin=np.array([0, 0, 2, 0, 1, 1]), upper_bound=3.0)
    assert [x.value for x in census] == [3, 2, 1]
    assert_array_equal(census[-1].tau, slots[2])
    assert census[census.value < 3].basin.tolist() == [-1, -1, 1, -1, 0, 0]
    assert census.to_frame().loc[1, "tau[2]"] == 5
    assert "share" in repr(census[0])
    grid = np.zeros((3, 3, 2))
    heights = PowerMap(
        users=(0, 1), powers=values, value=slots, tau=grid, energy=grid, reference=values
    )
    assert heights.to_frame().loc[(0, 2), ["powers[0]", "powers[1]", "value"]].tolist() == [3, 1, 2]
    assert Paths(powers=grid, value=slots).to_frame().loc[(1, 2), "value"] == 5
    assert Line(fraction=values / 3, value=values).to_frame()["value"].tolist() == [3, 2, 1]


@pytest.mark.parametrize("shape", [(10, USERS), (DRAWS, 7), (2, 3, 1), (USERS,), (1, USERS)])
def test_new_gains_may_have_another_shape(shape):
    fields = {"p_avg": 2.0, "noise": 3.0, "efficiency": 0.5, "circuit_power": 1e-6}
    fields["harvester"] = wpcn.harvesters.Table([1, 1.5], [0.5, 0.5])
    old = wpcn.Network(downlink=moderate().downlink, uplink=moderate().uplink, **fields)
    gains = dict.fromkeys(("downlink", "uplink"), np.random.default_rng(0).random(shape))
    jax.tree.map(
        lambda x, y: assert_array_equal(x, y, strict=True),
        *map(on_host, (old.replace(**gains), wpcn.Network(**gains, **fields))),
    )


def test_a_field_that_differs_along_that_axis_is_named():
    network = wpcn.Network(downlink=np.ones((6, 2)), uplink=1, p_avg=1, noise=1, weights=[1, 2])
    assert network.replace(downlink=np.ones((4, 2))).weights.tolist() == [[1, 2]] * 4
    with pytest.raises(ValueError, match="weights"):
        network.replace(downlink=np.ones((6, 3)))


def test_si_without_a_peak_limit_gets_a_notice():
    network = moderate()
    with pytest.warns(InputNotice, match="no effect without a finite p_peak") as caught:
        wpcn.solve(network.replace(p_peak=np.inf))
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error", category=InputNotice):
        wpcn.solve(network)
        wpcn.solve(network.replace(p_peak=np.inf), "hd")


def test_noise_path_loss_and_a_users_field_are_axes(tmp_path):
    axes = {"noise": [1e-13, 1e-12], "path_loss_exponent": [2, 3], "efficiency": [0.2, 0.4, 0.6, 1]}
    study = {"users": USERS, "draws": DRAWS, "protocol": "hd", "out": tmp_path / "t.csv", **axes}
    table = wpcn.sweep(vary="efficiency", plot=tmp_path / "t.svg", **study)
    assert len(set(zip(*map(table.get, axes), strict=True))) == len(table["mean"]) == 16
    for row, mean in enumerate(table["mean"]):
        network = wpcn.scenarios.paper(DRAWS, USERS, **{x: table[x][row] for x in axes})
        assert_allclose(mean, wpcn.solve(network, "hd").value.mean(), 1e-9)
    with pytest.raises(ValueError, match="other settings: vary"):
        wpcn.sweep(**study)


def test_a_list_that_may_be_meant_as_an_axis_gets_a_notice():
    given = {"circuit_power": "1,2,4uW", "users": 3}
    with pytest.warns(InputNotice, match="set vary to circuit_power"):
        assert len(make_settings(None, given).points) == 1
    settings = make_settings(None, given | {"vary": "circuit-power"})
    assert [settings.at(x, "circuit_power") for x in settings.points] == [(1e-6,), (2e-6,), (4e-6,)]
    with pytest.raises(ValueError, match="has no values"):
        make_settings(None, {"vary": "stored_energy"})


def test_a_score_under_other_constants_than_the_files_gets_a_notice(capsys, tmp_path):
    network, path = wpcn.scenarios.droo(DRAWS, USERS), tmp_path / "d.mat"
    wpcn.save_droo(path, network, wpcn.offloading.solve(network, overhead=1.1))
    assert "output_obj" in scipy.io.loadmat(path)
    assert call(capsys, f"offload {path} --droo --score")[::2] == (0, "")
    err = call(capsys, f"offload {path} --droo --score --weights 1.5,1,1.5,1")[2]
    assert "output_obj is not what output_mode achieves" in err
