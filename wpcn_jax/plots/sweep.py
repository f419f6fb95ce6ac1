"""The picture of a sweep's table."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from . import style

# Each axis's label, and its form in a legend. The first that varies runs along the page.
_AXES = {
    "p_avg_dbm": ("average power (dBm)", "{:.4g} dBm"),
    "si_db": ("self-interference γ (dB)", "γ = {:.4g} dB"),
    "peak_ratio": ("peak power / average power", "peak ratio {:.4g}"),
    "users": ("users", "{} users"),
    "antennas": ("antennas", "{} antennas"),
    "protocol": ("protocol", "{}"),
}
_MEANS = {
    "wsr": f"mean weighted sum rate ({style.RATE_UNIT})",
    "max-min": f"mean least weighted rate ({style.RATE_UNIT})",
    "proportional-fair": "mean of Σ ω ln R",
}
_LEGEND_ROWS = 18


def _text(form: str, value: object) -> str:
    form = form.replace("antennas", "antenna") if value == 1 else form
    return form.format(value).replace("γ = -inf dB", "no SI").replace("inf", "∞")


def plot_sweep(table: Mapping[str, np.ndarray]) -> Figure:
    """Means and their 95% intervals against the longest axis, with one panel per objective."""
    lengths = {axis: len(np.unique(table[axis])) for axis in _AXES if axis in table}
    along = max(lengths, key=lambda axis: (lengths[axis] > 1, axis != "protocol", lengths[axis]))
    others = [axis for axis in reversed(lengths) if axis != along and lengths[axis] > 1]
    labels = np.array(
        [
            ", ".join(_text(_AXES[axis][1], table[axis][row]) for axis in others)
            for row in range(len(table[along]))
        ]
    )
    series = list(dict.fromkeys(labels.tolist()))
    objectives = list(dict.fromkeys(table["objective"].tolist()))
    levels, places = np.unique(table[along], return_inverse=True)
    # An infinite peak or perfect cancellation has no place on a number line.
    spaced = along == "protocol" or not np.isfinite(levels).all()
    x = places if spaced else table[along]

    columns = -(-len(series) // _LEGEND_ROWS)
    legend_width = columns * (0.8 + 0.07 * max(map(len, series))) if others else 0
    size = (0.6 + 4.8 * len(objectives) + legend_width, 4.0)
    figure, axes = style.figure(1, len(objectives), size=size, squeeze=False)
    for ax, objective in zip(axes[0], objectives, strict=True):
        for index, label in enumerate(series):
            rows = np.flatnonzero((labels == label) & (table["objective"] == objective))
            rows = rows[np.argsort(x[rows])]
            mean = table["mean"][rows]
            look = style.line(index, **({"linestyle": ""} if along == "protocol" else {}))
            ax.errorbar(
                x[rows], mean, table["ci_high"][rows] - mean, label=label, capsize=2, **look
            )
        if spaced:
            ticks = [_text("{}" if along == "protocol" else "{:.4g}", level) for level in levels]
            ax.set_xticks(range(len(levels)), ticks)
        elif along in ("users", "antennas"):
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set(xlabel=_AXES[along][0], ylabel=_MEANS[objective])
        ax.set_title(f"{table['draws'][0]:,} draws; bars are 95% intervals", fontsize=10)
    if others:
        entries = axes[0, 0].get_legend_handles_labels()
        style.legend(figure, *entries, loc="outside right upper", ncols=columns)
    return figure
