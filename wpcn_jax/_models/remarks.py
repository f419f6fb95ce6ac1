"""Notices of settings that do less, or more, than their author may think."""

import warnings

import numpy as np

from .._core.host import is_known, is_known_to_be
from .._core.notices import InputNotice
from .._core.units import watts_to_dbm
from .._physics.network import Network
from ..harvesters import Table

_CALLER_OF_SOLVE = 3


def notice_idle_si(network: Network) -> None:
    """For a protocol under which ``si`` counts."""
    known = is_known(network.si) and is_known(network.p_peak) and network.harvester is None
    if known and is_known_to_be(network.p_peak, np.inf) and np.asarray(network.si).any():
        warnings.warn(
            "self-interference (si) has no effect without a finite p_peak (--p-peak): all energy "
            "is sent in an impulse, while no user sends",
            InputNotice,
            stacklevel=_CALLER_OF_SOLVE,
        )


def notice_beyond_table(network: Network) -> None:
    """If a user cannot reach the first measured point, or is past the last at the mean power."""
    if not isinstance(table := network.harvester, Table):
        return
    given = table.received, table.rectified, network.downlink, network.p_avg, network.p_peak
    if not all(map(is_known, given)):
        return
    received, rectified, gain, p_avg, p_peak = map(np.asarray, given)
    first, last, mean = received[..., 0], received[..., -1], np.minimum(p_avg, p_peak)
    with np.errstate(all="ignore"):
        below = (gain > 0) & (gain * p_peak[..., None] < first) & (rectified[..., 0] > 0)
        above = gain * mean[..., None] > last
    for users, where, guess in (
        (below, "stay below its first point even at p_peak", "keep that point's efficiency"),
        (above & (last > 0), "are above its last point at p_avg", "keep that point's output"),
    ):
        if users.any():
            low, high = (float(watts_to_dbm(x[users][0])) for x in (first, last))
            warnings.warn(
                f"the harvester's table covers {low:.3g} to {high:.3g} dBm, and some users "
                f"{where}; they are taken to {guess}, which a real rectifier may not. To say what "
                "it gives there, add a point",
                InputNotice,
                stacklevel=_CALLER_OF_SOLVE,
            )
