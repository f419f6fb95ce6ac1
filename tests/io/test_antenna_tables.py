"""Channel vectors in tables and in files of one array."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import wpcn_jax as wpcn
from wpcn_jax.io import InputError, InputNotice

pytestmark = pytest.mark.filterwarnings("ignore::wpcn_jax.io.InputNotice")
H, G = np.random.default_rng(0).normal(size=(2, 5, 3, 4, 2)) @ [1, 1j]
COMBINED = (abs(G) ** 2).sum(-1)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def by_row(**columns):
    names = ["draw", "user", "antenna"]
    index = pd.MultiIndex.from_product([range(5), ["a", "b", "c"], range(1, 5)], names=names)
    flat = {name: np.broadcast_to(x, H.shape).ravel() for name, x in columns.items()}
    return pd.DataFrame(flat, index).reset_index()


def by_column(stems, **columns):
    table = by_row(**{name: x[..., None] for name, x in columns.items()})[::4]
    entries = {f"{x}_{n + 1}": y[..., n].ravel() for x, y in stems.items() for n in range(4)}
    return table.drop(columns="antenna").assign(**entries)


def load(table, **options):
    table.to_csv("h.csv", index=False)
    return wpcn.load("h.csv", **options)


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (by_row(downlink=H, uplink=G), {}),
        (by_row(downlink=H, uplink=COMBINED[..., None]), {}),
        (by_row(downlink=H, uplink_db=10 * np.log10(COMBINED[..., None])), {}),
        (by_row(h=H, g=G), {"antennas": "h", "uplink": "g"}),
        (by_row(downlink=H, uplink=G).sort_values("antenna", ascending=False, kind="stable"), {}),
        (by_column({"antenna": H}, uplink=COMBINED), {}),
        (by_column({"antennas": H, "uplink": G}), {}),
        (by_column({"downlink": H, "uplink": G}), {"antennas": "downlink"}),
        (by_column({"h": H}, uplink=COMBINED).iloc[:, ::-1], {"antennas": "h"}),
    ],
)
def test_a_row_or_a_column_for_each_antenna(table, options):
    channels = load(table, **options)
    assert_array_equal(channels.fields["antennas"], H)
    assert_allclose(channels.fields["uplink"], COMBINED)
    assert_array_equal(channels.fields["downlink"], np.ones((5, 3)))
    assert channels.users == ["a", "b", "c"]


def test_other_fields_and_smaller_draws():
    loss, weights = np.arange(15.0).reshape(5, 3) - 60, np.array([1, 2, 3])
    table = by_row(h=H, downlink_db=loss[..., None], weight=weights[:, None], p_avg_mw=2)
    network = load(table[:-4], antennas="h", uplink="h").network(noise=1)
    present = np.arange(15).reshape(5, 3) < 14
    assert_allclose(network.antennas, H * present[..., None])
    assert_allclose(network.downlink, 10 ** (loss / 10) * present)
    assert_allclose(network.uplink, (abs(H) ** 2).sum(-1) * present)
    assert_allclose(network.weights, weights * present)
    assert_allclose(network.p_avg, 2e-3)


def test_a_column_that_only_names_each_users_antenna_is_no_axis():
    table = pd.DataFrame({"user": [1, 2], "antenna": ["dipole", "patch"], "downlink": [1j, 2j]})
    for antenna in (["dipole", "patch"], ["dipole"] * 2, ["dipole", None]):
        fields = load(table.assign(uplink=1, antenna=antenna)).fields
        assert "antennas" not in fields
        assert_array_equal(fields["downlink"], [[1, 4]])
    for kind in ("dipole", 2.15):
        assert "antennas" not in load(table.assign(uplink=1, antenna_1=kind, antenna_2=kind)).fields


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (by_row(downlink=H, uplink=G).drop(6), "row 8: this user has antenna '3' 0 times"),
        (by_row(downlink=H, uplink=G).drop(columns="draw"), "5 times"),
        (by_row(downlink=H, uplink=abs(G)), "row 3, column 'uplink': differs between the antennas"),
        (by_row(downlink=abs(H), uplink=1), "If a row is an antenna"),
        (by_column({"antenna": H, "uplink": abs(G)}), "real and has a value for each antenna"),
        (by_column({"downlink": H, "uplink": G}), "If the numbered columns are antennas"),
        (by_column({"antenna": H}, uplink=COMBINED).assign(antenna_2=None), "cell is empty"),
    ],
)
def test_a_doubtful_table_is_refused(table, words):
    with pytest.raises(InputError, match=words):
        load(table)


def test_the_advice_for_a_file_of_one_array_works():
    np.save("h.npy", H[:, :, None, :, None])
    np.save("g.npy", G[:, :, None, :, None])
    with pytest.raises(InputError, match="--antennas NAME"):
        wpcn.load("h.npy")
    for options, uplink in (({}, H), ({"uplink": "g.npy"}, G)):
        fields = wpcn.load("h.npy", antennas="h", **options).fields
        assert_array_equal(fields["antennas"], H)
        assert_allclose(fields["uplink"], (abs(uplink) ** 2).sum(-1))


def test_matlab_s_order_must_be_settled():
    scipy.io.savemat("h.mat", {"H": H.T, "g": COMBINED})
    with pytest.raises(InputError, match="antennas,users,draws for 5 draws × 3 users × 4"):
        wpcn.load("h.mat", antennas="H", uplink="H")
    with warnings.catch_warnings(action="ignore", category=InputNotice):
        found = wpcn.load("h.mat", antennas="H", uplink="H", antenna_axes="antennas,users,draws")
    assert_array_equal(found.fields["antennas"], H)
