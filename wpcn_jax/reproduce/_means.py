"""Figures 7 to 10: mean sum rates, and their gain over half duplex on the same draws."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._core.units import linear_to_db
from ..plots import style
from ._result import Result, Row
from ._study import READINGS, SIDES, Point, Study, interval

POWERS_DBM = (0, 5, 10, 15, 20, 25, 30, 35, 40)
USERS = (2, 3, 4, 5, 6, 7, 8, 9, 10)
USERS_PER_PANEL = (2, 5, 10)
PEAK_RATIOS = (2, 3, 5, 10, 20, 50, 100)
LOOPBACKS_DB = (-80, -60, -40)

_AXIS_LABELS = {
    "p_avg_dbm": "average power $P_{avg}$ (dBm)",
    "users": "number of users $K$",
    "peak_ratio": "peak-to-average ratio $P_{peak}/P_{avg}$",
}
_RATE = f"mean sum rate ({style.RATE_UNIT})"
_GAIN = f"gain over half duplex ({style.RATE_UNIT})"
_HALF = {"color": "0.7", "linewidth": 4, "zorder": 1}
_PERFECT = {"color": "black", "linewidth": 1.2, "linestyle": ":"}
_SIDE_LOOKS: dict[str, dict[str, Any]] = {
    "optimum": {"linestyle": "-"},
    "paper": {"linestyle": "--", "markerfacecolor": "white"},
}


def along(base: Point, field: str, values: Sequence[float]) -> list[Point]:
    """The points of one curve."""
    if len(values) == 0:
        raise ValueError(f"give at least one value of {field}")
    return [base.but(**{field: value}) for value in values]


def _rows(study: Study, points: Sequence[Point]) -> list[Row]:
    rows = []
    for side in SIDES:
        columns = (*interval(study.sum_rates(points, side)), *interval(study.gains(points, side)))
        for point, *numbers in zip(points, *columns, strict=True):
            settings = dataclasses.asdict(study.settings)
            rows.append(
                {"method": side}
                | dataclasses.asdict(point)
                | {"si_db": linear_to_db(study.si(point))}
                | dict(zip(("mean", "mean_ci95", "gain", "gain_ci95"), numbers, strict=True))
                | settings
                | {"reading": point.reading or settings["reading"]}
            )
    return rows


def _panel(
    study: Study,
    rate_ax: Axes | None,
    gain_ax: Axes,
    field: str,
    values: Sequence[float],
    jammed: dict[str, Point],
) -> list[Row]:
    """Half duplex, perfect cancellation, and both methods at each labelled point of ``jammed``."""
    perfect = next(iter(jammed.values())).but(loopback_db=-math.inf, reading=None)
    curves: list[tuple[Point, str, str | None, dict[str, Any]]] = [
        (perfect.half_duplex(), "optimum", "half duplex", _HALF),
        (perfect, "optimum", "full duplex, perfect cancellation", _PERFECT),
    ]
    for index, (label, base) in enumerate(jammed.items()):
        curves += [
            (base, side, label if side == "optimum" else None, style.line(index, **look))
            for side, look in _SIDE_LOOKS.items()
        ]
    points = {base: along(base, field, values) for base, *_ in curves}
    study.prepare([point for curve in points.values() for point in curve])
    for base, side, name, look in curves:
        style.curve(gain_ax, values, *interval(study.gains(points[base], side)), label=name, **look)
        if rate_ax is not None:
            style.curve(rate_ax, values, *interval(study.sum_rates(points[base], side)), **look)
    for ax in filter(None, (rate_ax, gain_ax)):
        ax.set(xlabel=_AXIS_LABELS[field], ylabel=_GAIN if ax is gain_ax else _RATE)
        if field == "peak_ratio":
            ax.set_xscale("log")
            ax.minorticks_off()
        if field != "p_avg_dbm":
            ax.set_xticks(values, [f"{value:g}" for value in values])
    return [row for curve in points.values() for row in _rows(study, curve)]


def _finish(study: Study, fig: Figure, ax: Axes, title: str) -> None:
    names = {"optimum": "certified optimum", "paper": "the paper's algorithm (Table II)"}
    handles = [
        Line2D([], [], color="0.3", marker="D", markersize=4.5, label=name, **_SIDE_LOOKS[side])
        for side, name in names.items()
    ]
    curves = ax.get_legend_handles_labels()[0]
    layout = {"loc": "outside lower center", "ncols": min(4, (len(curves) + 3) // 2)}
    style.legend(fig, handles=[*handles, *curves], frameon=False, **layout)
    fig.suptitle(f"{title}; {study.settings.draws:,} draws, 95% intervals", fontsize=10)


def _per_loopback(base: Point, loopbacks_db: Sequence[float]) -> dict[str, Point]:
    return {
        rf"full duplex, $\varphi = {point.loopback_db:g}$ dB": point
        for point in along(base, "loopback_db", loopbacks_db)
    }


def _fixed(base: Point, *varying: str) -> str:
    words = {
        "users": f"$K = {base.users}$",
        "p_avg_dbm": f"$P_{{avg}} = {base.p_avg_dbm:g}$ dBm",
        "peak_ratio": f"$P_{{peak}} = {base.peak_ratio:g}\\,P_{{avg}}$",
    }
    return ", ".join(text for field, text in words.items() if field not in varying)


def _sweep(
    study: Study,
    name: str,
    base: Point,
    field: str,
    values: Sequence[float],
    loopbacks_db: Sequence[float],
) -> Result:
    fig, (rate_ax, gain_ax) = style.figure(1, 2, size=(10, 4.6))
    rows = _panel(study, rate_ax, gain_ax, field, values, _per_loopback(base, loopbacks_db))
    _finish(study, fig, gain_ax, _fixed(base, field))
    return Result(name, fig, rows)


def rate_vs_power_per_users(
    study: Study,
    *,
    powers_dbm: Sequence[float] = POWERS_DBM,
    users: Sequence[int] = USERS_PER_PANEL,
    peak_ratio: float = 2,
    loopback_db: float = -60,
) -> Result:
    """Figure 7."""
    size = (max(10, 3.3 * len(users)), 6.6)
    fig, axes = style.figure(2, len(users), size=size, sharey="row", squeeze=False)
    base, rows = Point(peak_ratio=peak_ratio), []
    for (rate_ax, gain_ax), count in zip(axes.T, users, strict=True):
        jammed = _per_loopback(base.but(users=count), [loopback_db])
        rows += _panel(study, rate_ax, gain_ax, "p_avg_dbm", powers_dbm, jammed)
        rate_ax.set_title(f"$K = {count}$", fontsize=10)
    for ax in axes.flat:
        ax.label_outer()
    _finish(study, fig, axes[1, 0], _fixed(base, "users", "p_avg_dbm"))
    return Result("fig7_rate_vs_power_per_users", fig, rows)


def rate_vs_power_per_si(
    study: Study,
    *,
    powers_dbm: Sequence[float] = POWERS_DBM,
    loopbacks_db: Sequence[float] = LOOPBACKS_DB,
    users: int = 10,
    peak_ratio: float = 2,
) -> Result:
    """Figure 8."""
    base = Point(users=users, peak_ratio=peak_ratio)
    return _sweep(study, "fig8_rate_vs_power_per_si", base, "p_avg_dbm", powers_dbm, loopbacks_db)


def rate_vs_users(
    study: Study,
    *,
    users: Sequence[int] = USERS,
    loopbacks_db: Sequence[float] = LOOPBACKS_DB,
    p_avg_dbm: float = 20,
    peak_ratio: float = 2,
) -> Result:
    """Figure 9."""
    base = Point(p_avg_dbm=p_avg_dbm, peak_ratio=peak_ratio)
    return _sweep(study, "fig9_rate_vs_users", base, "users", users, loopbacks_db)


def rate_vs_peak(
    study: Study,
    *,
    peak_ratios: Sequence[float] = PEAK_RATIOS,
    loopbacks_db: Sequence[float] = LOOPBACKS_DB,
    users: int = 10,
    p_avg_dbm: float = 20,
) -> Result:
    """Figure 10."""
    base = Point(users=users, p_avg_dbm=p_avg_dbm)
    return _sweep(study, "fig10_rate_vs_peak", base, "peak_ratio", peak_ratios, loopbacks_db)


def gamma_readings(
    study: Study,
    *,
    powers_dbm: Sequence[float] = POWERS_DBM,
    users: Sequence[int] = USERS,
    loopback_db: float = -60,
) -> Result:
    """The crossovers of Figures 8 and 9 under both readings of γ."""
    fig, axes = style.figure(1, 2, size=(10, 4.6))
    base, rows = Point(loopback_db=loopback_db), []
    jammed = {
        rf"full duplex, $\gamma = {linear_to_db(study.si(point)):.0f}$ dB": point
        for point in (base.but(reading=reading) for reading in READINGS)
    }
    sweeps = {"p_avg_dbm": powers_dbm, "users": users}
    for ax, (field, values) in zip(axes, sweeps.items(), strict=True):
        rows += _panel(study, None, ax, field, values, jammed)
        ax.set_title(_fixed(base, field), fontsize=10)
    _finish(study, fig, axes[0], rf"$\varphi = {loopback_db:g}$ dB")
    return Result("gamma_readings", fig, rows)
