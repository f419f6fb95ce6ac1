"""Names outside the reference that a program written against a release can call."""

import numpy as np
import pytest

import wpcn_jax as wpcn
from wpcn_jax.cli import programs
from wpcn_jax.cli.solve import READING
from wpcn_jax.io.channels import LINKS
from wpcn_jax.io.writing import save_channels

DOWNLINK, UPLINK = np.random.default_rng(0).exponential(1e-5, (2, 5, 3))


@pytest.mark.parametrize("suffix", ["csv", "npz", "mat"])
def test_save_channels_takes_each_link_as_an_argument(tmp_path, suffix):
    path = tmp_path / f"channels.{suffix}"
    save_channels(path, DOWNLINK, UPLINK, {})
    channels = wpcn.load(path)
    np.testing.assert_array_equal(channels.fields["downlink"], DOWNLINK)
    np.testing.assert_array_equal(channels.fields["uplink"], UPLINK)


def test_save_channels_drops_no_channel_vectors(tmp_path):
    with pytest.raises(ValueError, match="cannot hold channel vectors"):
        save_channels(tmp_path / "channels.csv", DOWNLINK, UPLINK, {}, np.ones((5, 3, 2), complex))
    assert not list(tmp_path.iterdir())


def test_stored_solve_is_solve():
    assert programs.stored_solve is wpcn.solve


def test_the_lists_of_names_are_where_they_were_released():
    assert LINKS == ("downlink", "uplink")
    assert READING == ("downlink", "uplink", "users_in", "sheet", "encoding")
