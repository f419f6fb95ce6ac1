"""The revisions of the results, which say whether a checkpoint's figures still hold.

Add a correction whenever draws, optima or statistics change beyond ``tol``, and for nothing else.
A test compares the solver with the stored sweeps of the latest revision.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core.field_names import DEVICE_ARRAYS
from .settings import GridPoint, Settings

_ORDINARY = 1e15
"""Within this and its inverse, no fading takes a product out of float32's range."""


class Correction(NamedTuple):
    """What changed with a revision, and whether a point's row is one that changed."""

    revision: int
    what: str
    affects: Callable[[Settings, GridPoint], bool]


def _has_demands(settings: Settings, point: GridPoint) -> bool:
    return any((settings.min_rates or ())[: point.users])


def _is_extreme(settings: Settings, point: GridPoint) -> bool:
    distances = np.array(settings.distances or settings.distance_range)
    noise = settings.at(point, "noise")
    with np.errstate(all="ignore"):
        gains = settings.reference_gain * distances ** -settings.at(point, "path_loss_exponent")
        snr = gains**2 * point.p_avg / noise / settings.snr_gap
    peak_ratio = 1.0 if point.peak_ratio == math.inf else point.peak_ratio
    inr = point.si * point.p_avg * peak_ratio / noise
    given = point.p_avg, peak_ratio, settings.snr_gap, *settings.efficiency, *settings.weights
    sizes = [size for size in given if size != 0] + [*gains, *snr, max(inr, 1)]
    return not all(1 / _ORDINARY < size < _ORDINARY for size in sizes)


def _has_devices(settings: Settings, point: GridPoint) -> bool:
    return bool(settings.harvester or settings.max_transmit_power or point.antennas)


def _has_harvester(settings: Settings, point: GridPoint) -> bool:
    return bool(settings.harvester)


def _is_fair_with_devices(settings: Settings, point: GridPoint) -> bool:
    fields = (*DEVICE_ARRAYS, "harvester", "causal")
    general = point.antennas or any(getattr(settings, name) for name in fields)
    return bool(general) and (point.objective != "wsr" or _has_demands(settings, point))


CORRECTIONS = (
    Correction(2, "min_rates are met to rounding, and a met demand is no outage", _has_demands),
    Correction(2, "values near underflow or overflow are flagged", _is_extreme),
    Correction(3, "optima at a cap, a corner or a beam's null survive rounding", _has_devices),
    Correction(4, "a harvester's steps survive rounding, and one at 0 is valid", _has_harvester),
    Correction(4, "fair optima and demand_scale no longer stop short", _is_fair_with_devices),
)
REVISION = max(correction.revision for correction in CORRECTIONS)


def corrections_since(revision: int, settings: Settings, point: GridPoint) -> list[str]:
    """Why a point's figures from an earlier revision no longer hold; empty if they do."""
    return [x.what for x in CORRECTIONS if x.revision > revision and x.affects(settings, point)]
