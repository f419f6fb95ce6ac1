"""Figures 5 and 6, and the region under self-interference, which the paper does not draw."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from .._physics.network import Network
from ..plots import style
from ..regions import RateRegion, rate_region
from ._result import Result, Row
from ._study import Pair, Study

GAINS = (0.249, 0.025)
P_AVG = 100.0
_OPEN: dict[str, Any] = {
    "linestyle": "none",
    "markerfacecolor": "white",
    "markersize": 5,
    "markeredgewidth": 0.9,
}


def two_users(gains: Sequence[float], p_avg: float, peak_ratio: float, si: float = 0.0) -> Network:
    """The paper's normalised network: ``gains`` are H_1 and H_2, and the noise is 1."""
    with jax.enable_x64(True):
        return Network(
            downlink=gains, uplink=1.0, p_avg=p_avg, p_peak=peak_ratio * p_avg, noise=1.0, si=si
        )


def at_weights(study: Study, network: Network, protocol: str, weights: np.ndarray) -> Pair:
    """Both methods on one network, for each row of ``weights``."""
    with jax.enable_x64(True):
        return study.both(network.replace(weights=weights), protocol)


def _trace(study: Study, network: Network, protocol: str, trace: str) -> RateRegion:
    with jax.enable_x64(True):
        region = jax.device_get(rate_region(network, protocol, trace=trace))
    study.audit(region.solution)
    return region


def _rows(network: Network, rates: Any, directions: Any, **labels: Any) -> list[Row]:
    n = jax.device_get(network)
    settings = {"h_1": n.downlink[0], "h_2": n.downlink[1], "p_avg": n.p_avg, "p_peak": n.p_peak}
    return [
        labels
        | {"direction_1": d[0], "direction_2": d[1], "rate_1": r[0], "rate_2": r[1]}
        | {name: float(x) for name, x in (settings | {"noise": n.noise, "si": n.si}).items()}
        for r, d in zip(rates, directions, strict=True)
    ]


def _draw(
    ax: Axes, study: Study, network: Network, protocol: str, label: str, index: int
) -> list[Row]:
    """The region by weights as a line, and the paper's algorithm as markers on it."""
    region = _trace(study, network, protocol, "weights")
    weights = np.asarray(region.directions)
    paper = at_weights(study, network, protocol, weights)["paper"].rates
    ax.plot(*region.rates.T, label=label, **style.line(index, marker=""))
    ax.plot(*paper.T, **style.line(index, marker="o", markevery=0.08, **_OPEN))
    labels = {"protocol": protocol, "trace": "weights"}
    return [
        *_rows(network, region.rates, weights, method="optimum", **labels),
        *_rows(network, paper, weights, method="paper", **labels),
    ]


def _label_axes(ax: Axes) -> None:
    ax.set(xlabel=f"rate of user 1 ({style.RATE_UNIT})", xlim=(0, None), ylim=(0, None))
    ax.set(ylabel=f"rate of user 2 ({style.RATE_UNIT})")


def _finish(ax: Axes) -> None:
    _label_axes(ax)
    ax.plot([], [], color="black", marker="o", label="the paper's algorithm", **_OPEN)
    style.legend(ax, loc="upper right")


def _peak_label(ratio: float) -> str:
    return r"$P_{peak} = \infty$" if ratio == math.inf else f"$P_{{peak}} = {ratio:g}\\,P_{{avg}}$"


def peak_regions(
    study: Study,
    *,
    gains: Sequence[float] = GAINS,
    p_avg: float = P_AVG,
    peak_ratios: Sequence[float] = (2, 5, 10, math.inf),
) -> Result:
    """Figure 5: the two-user region with perfect cancellation, per peak power."""
    fig, ax = style.figure(size=(6.4, 4.4))
    rows = []
    for index, ratio in enumerate(peak_ratios):
        network = two_users(gains, p_avg, ratio)
        rows += _draw(ax, study, network, "fd", _peak_label(ratio), index)
    _finish(ax)
    return Result("fig5_peak_regions", fig, rows)


def duplex_regions(
    study: Study,
    *,
    gains: Sequence[float] = GAINS,
    p_avg: float = P_AVG,
    peak_ratios: Sequence[float] = (2, 5, math.inf),
) -> Result:
    """Figure 6: full duplex with perfect cancellation against half duplex, per peak power."""
    count = len(peak_ratios)
    size = (1 + 3.3 * count, 3.8)
    fig, axes = style.figure(1, count, size=size, sharex=True, sharey=True, squeeze=False)
    rows = []
    for ax, ratio in zip(axes[0], peak_ratios, strict=True):
        network = two_users(gains, p_avg, ratio)
        rows += _draw(ax, study, network, "fd", "full duplex", 0)
        rows += _draw(ax, study, network, "hd", "half duplex", 1)
        ax.set_title(_peak_label(ratio), fontsize=10)
    for ax in axes[0]:
        _label_axes(ax)
        ax.label_outer()
    _finish(axes[0, 0])
    return Result("fig6_duplex_regions", fig, rows)


def nonconvex_region(
    study: Study,
    *,
    gains: Sequence[float] = GAINS,
    p_avg: float = P_AVG,
    peak_ratio: float = 2,
    si: float = 0.03,
) -> Result:
    """The region under self-interference, by profiles, beside the hull that weights trace."""
    network = two_users(gains, p_avg, peak_ratio, si)
    true, hull = (_trace(study, network, "fd", trace) for trace in ("profiles", "weights"))
    half = _trace(study, network, "hd", "weights")
    paper = at_weights(study, network, "fd", np.asarray(hull.directions))["paper"].rates

    fig, (ax, gap_ax) = style.figure(1, 2, size=(10, 4.2), width_ratios=(3, 2))
    ax.fill(*np.vstack([true.rates, [[0, 0]]]).T, color=style.COLOURS[0], alpha=0.1, linewidth=0)
    ax.plot(*true.rates.T, label="full duplex, by profiles", **style.line(0, marker=""))
    ax.plot(*hull.rates.T, label="its convex hull, by weights", **style.line(1, markersize=3))
    ax.plot(*half.rates.T, label="half duplex", **style.line(3, marker=""))
    ax.plot(*paper.T, label="Table II, by weights", **style.line(2, **_OPEN))
    _label_axes(ax)
    style.legend(ax, loc="upper right")

    # Along a profile d, each weight vector w caps the hull at w·R*(w) / w·d.
    reach = (hull.solution.value / (true.directions @ hull.directions.T)[1:-1]).min(1)
    excess = 100 * (reach / true.solution.value[1:-1] - 1)
    gap_ax.plot(true.rates[1:-1, 0], excess, **style.line(0, marker=""))
    gap_ax.set(xlabel=ax.get_xlabel(), ylabel="hull beyond the region (% along the profile)")

    rows = _rows(network, paper, hull.directions, method="paper", protocol="fd", trace="weights")
    traced = (("fd", "profiles", true), ("fd", "weights", hull), ("hd", "weights", half))
    for protocol, trace, region in traced:
        labels = {"method": "optimum", "protocol": protocol, "trace": trace}
        rows += _rows(network, region.rates, region.directions, **labels)
    return Result("nonconvex_region", fig, rows)
