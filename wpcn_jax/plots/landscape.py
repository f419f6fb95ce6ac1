"""Pictures of what ``wpcn_jax.landscape`` computes. Each draws on ``ax``, or on a new figure."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import patheffects, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..landscape import Census, Line, Paths, PowerMap
from . import style

LABELS = {
    "wsr": f"weighted sum rate ({style.RATE_UNIT})",
    "max-min": f"least weighted rate ({style.RATE_UNIT})",
    "proportional-fair": "weighted sum of log rates",
}
"""The axis label of each built-in objective."""

_MOST_OPTIMA = 12


def _axes(ax: Axes | None, size: tuple[float, float] | None = None) -> tuple[Any, Axes]:
    return style.figure(size=size) if ax is None else (ax.get_figure(root=True), ax)


def _draw_paths(ax: Axes, powers: np.ndarray) -> None:
    outline = [patheffects.withStroke(linewidth=2.2, foreground="black")]
    for path in powers:
        ax.plot(*path.T, color="white", linewidth=1.1, path_effects=outline, clip_on=False)
    marks: dict[str, Any] = {"linestyle": "", "markeredgecolor": "black", "clip_on": False}
    ax.plot(*powers[:, 0].T, marker="o", markersize=4.5, color="white", label="start", **marks)
    colour = style.COLOURS[2]
    ax.plot(*powers[:, -1].T, marker="s", markersize=7, color=colour, label="end", **marks)


def plot_map(
    surface: PowerMap,
    paths: Paths | None = None,
    *,
    ax: Axes | None = None,
    label: str = LABELS["wsr"],
    names: Sequence[str] | None = None,
    reference: str = "optimum",
) -> Figure:
    """Contours of the objective over two users' powers, with optimiser paths on top.

    ``names`` are the two users'; by default they count from 1, as slots do. ``reference`` is the
    legend's word for the map's reference allocation.
    """
    figure, ax = _axes(ax, (5.2, 4.4))
    factor, unit = (1e3, "mW") if surface.powers[-1] < 1 else (1.0, "W")
    axis, value = surface.powers * factor, np.ma.masked_invalid(surface.value.T)
    filled = ax.contourf(axis, axis, value, levels=24, cmap=style.COLOUR_MAP)
    # The lines also cover the hairline seams that PDF viewers show between filled bands.
    ax.contour(filled, colors="black", linewidths=0.3, alpha=0.35, linestyles="solid")
    bar = figure.colorbar(filled, cax=ax.inset_axes((1.05, 0, 0.045, 1)), label=label)
    bar.locator = ticker.MaxNLocator(6)
    bar.ax.tick_params(labelsize=9)
    if paths is not None:
        _draw_paths(ax, np.minimum(paths.powers * factor, axis[-1]))
    star: dict[str, Any] = {
        "marker": "*",
        "markersize": 15,
        "color": "white",
        "markeredgecolor": "black",
    }
    if (surface.reference <= surface.powers[-1] * (1 + 1e-6)).all():
        place = surface.reference * factor
        ax.plot(*place, linestyle="", clip_on=False, zorder=5, label=reference, **star)
    names = names or [str(user + 1) for user in surface.users]
    across, up = (f"power in user {style.literal(name)}'s slot ({unit})" for name in names)
    ax.set(xlabel=across, ylabel=up, xlim=(0, axis[-1]), ylim=(0, axis[-1]), aspect="equal")
    ax.grid(False)
    ax.tick_params(pad=6)
    for side in (ax.xaxis, ax.yaxis):
        side.set_major_locator(ticker.MaxNLocator(4))
    if ax.get_legend_handles_labels()[0]:
        above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.01), "frameon": False}
        style.legend(ax, ncols=3, handlelength=1.0, columnspacing=1.2, **above)
    return figure


def plot_line(
    profile: Line,
    *,
    ax: Axes | None = None,
    label: str = LABELS["wsr"],
    ends: Sequence[str] = ("first", "second"),
) -> Figure:
    """The objective between two allocations named ``ends``, and the chord that concavity beats."""
    figure, ax = _axes(ax)
    fraction, value = profile.fraction, profile.value
    ax.plot(fraction, value, label="objective", **style.line(0, markevery=[0, -1], markersize=6))
    chord = style.line(1, marker="", color="0.45", linewidth=1.0, zorder=1)
    ax.plot(fraction[[0, -1]], value[[0, -1]], label="chord", **chord)
    first, second = map(style.literal, ends)
    ax.set(xlabel=f"way from {first} to {second}", ylabel=label)
    ax.ticklabel_format(axis="y", useOffset=False)
    style.legend(ax)
    return figure


def plot_census(found: Census, *, ax: Axes | None = None) -> Figure:
    """Each local optimum's share of the starts, best first, with its gap beside it."""
    figure, ax = _axes(ax)
    shown = len(found) if len(found) <= _MOST_OPTIMA else _MOST_OPTIMA - 1
    names, shares = [str(n + 1) for n in range(shown)], list(found.share[:shown])
    if np.isfinite(found.upper_bound):
        notes = [f"gap {gap:.2%}" for gap in found.gap]
    else:
        notes = [f"value {value:.4g}" for value in found.value]
    if shown < len(found):
        names.append(f"{shown + 1}–{len(found)}")
        shares.append(found.share[shown:].sum())
        notes[shown:] = [f"down to {notes[-1]}" if "value" in notes[-1] else f"up to {notes[-1]}"]
    bars = ax.barh(names, 100 * np.array(shares), height=0.6, **style.bar(0))
    ax.bar_label(bars, notes, padding=4, fontsize=8)
    ax.set(xlabel="share of the starts (%)", ylabel="local optimum, best first")
    ax.set(xlim=(0, 145 * max(shares)), ylim=(max(len(names), 4) - 0.4, -0.6))
    ax.set_xticks([tick for tick in ax.get_xticks() if tick <= min(100, ax.get_xlim()[1])])
    ax.grid(False, axis="y")
    return figure


def plot_landscape(
    surface: PowerMap,
    paths: Paths,
    profile: Line,
    found: Census,
    *,
    label: str = LABELS["wsr"],
    names: Sequence[str] | None = None,
    ends: Sequence[str] = ("first", "second"),
) -> Figure:
    """The map with its paths, the line and the census, side by side."""
    figure, axes = style.figure(1, 3, size=(11.5, 3.7), width_ratios=(1.15, 1, 0.9))
    plot_map(surface, paths, ax=axes[0], label=label, names=names)
    plot_line(profile, ax=axes[1], label=label, ends=ends)
    plot_census(found, ax=axes[2])
    for ax, letter in zip(axes, "abc", strict=True):
        ax.set_title(f"({letter})", loc="left", fontsize=10, x=-0.2)
    return figure
