"""The picture of a sweep's table."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..sweeps.reports import PREFIX
from . import style

# Each axis's label, and its form in a legend. The first that varies runs along the page.
_AXES = {
    "p_avg_dbm": ("average power (dBm)", "{:.4g} dBm"),
    "si_db": ("self-interference γ (dB)", "γ = {:.4g} dB"),
    "peak_ratio": ("peak power / average power", "peak ratio {:.4g}"),
    "noise_dbm": ("noise power (dBm)", "noise {:.4g} dBm"),
    "path_loss_exponent": ("path-loss exponent", "exponent {:.4g}"),
    "efficiency": ("harvesting efficiency", "efficiency {:.4g}"),
    "circuit_power": ("circuit power (W)", "circuit {:.4g} W"),
    "stored_energy": ("stored energy (J per second of block)", "store {:.4g} J"),
    "max_transmit_power": ("most transmit power (W)", "cap {:.4g} W"),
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
_ACROSS, _MOST_PANELS, _LABEL_LENGTH = 3, 6, 40
"""What stays legible on a page."""
_ENTRY = re.compile(r"\[\d+\](\.real|\.imag)?$")


class _Panel(NamedTuple):
    """A column's values in some rows. Only the objective's mean has an interval."""

    column: str
    rows: np.ndarray
    label: str


def _panels(table: Mapping[str, np.ndarray]) -> list[_Panel]:
    if "objective" in table:
        objectives = dict.fromkeys(table["objective"].tolist())
        return [_Panel("mean", table["objective"] == x, _MEANS[x]) for x in objectives]
    numbers = [x for x in table if x.startswith(PREFIX) and not _ENTRY.search(x)]
    names = {"mean": "objective"} | {x: x.removeprefix(PREFIX)[:_LABEL_LENGTH] for x in numbers}
    rows = np.ones(len(table["mean"]), bool)
    return [_Panel(x, rows, style.literal(f"mean {y}")) for x, y in names.items()][:_MOST_PANELS]


def _text(form: str, value: object) -> str:
    form = form.replace("antennas", "antenna") if value == 1 else form
    return form.format(value).replace("γ = -inf dB", "no SI").replace("inf", "∞")


def plot_sweep(table: Mapping[str, np.ndarray]) -> Figure:
    """Means and their 95% intervals against the longest axis, with one panel per objective.

    A model's table has a panel for its objective, and for the first reports that are one number.
    """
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
    panels = _panels(table)
    levels, places = np.unique(table[along], return_inverse=True)
    # An infinite peak or perfect cancellation has no place on a number line.
    spaced = along == "protocol" or not np.isfinite(levels).all()
    x = places if spaced else table[along]

    columns = -(-len(series) // _LEGEND_ROWS)
    legend_width = columns * (0.8 + 0.07 * max(map(len, series))) if others else 0
    down, across = -(-len(panels) // _ACROSS), min(len(panels), _ACROSS)
    size = (0.6 + 4.8 * across + legend_width, 4.0 * down)
    figure, axes = style.figure(down, across, size=size, squeeze=False)
    for ax in axes.flat[len(panels) :]:
        ax.remove()
    for ax, panel in zip(axes.flat, panels, strict=False):
        has_bars = panel.column == "mean"
        for index, label in enumerate(series):
            rows = np.flatnonzero((labels == label) & panel.rows)
            rows = rows[np.argsort(x[rows])]
            mean = table[panel.column][rows]
            look = style.line(index, **({"linestyle": ""} if along == "protocol" else {}))
            bars = table["ci_high"][rows] - mean if has_bars else None
            ax.errorbar(x[rows], mean, bars, label=label, capsize=2, **look)
        if spaced:
            ticks = [_text("{}" if along == "protocol" else "{:.4g}", level) for level in levels]
            ax.set_xticks(range(len(levels)), ticks)
        elif along in ("users", "antennas"):
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set(xlabel=_AXES[along][0], ylabel=panel.label)
        title = f"{table['draws'][0]:,} draws" + "; bars are 95% intervals" * has_bars
        ax.set_title(title, fontsize=10)
    if others:
        entries = axes[0, 0].get_legend_handles_labels()
        style.legend(figure, *entries, loc="outside right upper", ncols=columns)
    return figure
