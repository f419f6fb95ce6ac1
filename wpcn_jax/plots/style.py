"""The look that every figure shares.

Series differ in dash, marker and lightness as well as hue, so they survive greyscale printing.
Figures are built without pyplot: no backend is chosen and no global setting changes.
"""

import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

COLOURS = ("#004488", "#DDAA33", "#BB5566", "#000000", "#6699CC", "#117733", "#888888")
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
HATCHES = ("", "////", "....", "xxxx", "\\\\\\\\")
COLOUR_MAP = "viridis"
"""Monotone in lightness."""
RATE_UNIT = "bit/s/Hz"


def figure(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] | None = None, **options: Any
) -> tuple[Figure, Any]:
    """A figure and its styled axes, shaped as by ``Figure.subplots``, which takes ``options``.

    ``size`` is the whole figure's width and height in inches.
    """
    fig = Figure(figsize=size or (1.2 + 4.2 * columns, 0.8 + 3.0 * rows), layout="constrained")
    axes = fig.subplots(rows, columns, **options)
    for ax in np.ravel(np.asarray(axes, dtype=object)):
        style_axes(ax)
    return fig, axes


def style_axes(ax: Axes) -> None:
    """A light grid behind the data, and an open frame."""
    ax.grid(color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=9)


def line(index: int, **overrides: Any) -> dict[str, Any]:
    """Keywords of ``Axes.plot`` for the series numbered ``index``. The first 168 all differ."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "linestyle": DASHES[index % len(DASHES)],
        "marker": MARKERS[index % len(MARKERS)],
        "linewidth": 1.5,
        "markersize": 4.5,
        **overrides,
    }


def bar(index: int, **overrides: Any) -> dict[str, Any]:
    """Keywords of ``Axes.bar`` for the series numbered ``index``."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "hatch": HATCHES[index % len(HATCHES)],
        "edgecolor": "black",
        "linewidth": 0.5,
        **overrides,
    }


def curve(
    ax: Axes, x: Any, y: Any, half_width: Any = None, *, label: str | None = None, **style: Any
) -> None:
    """Plot ``y`` with a band of ``± half_width`` in the line's colour."""
    (drawn,) = ax.plot(x, y, label=label, **style)
    if half_width is not None:
        y, half_width = np.asarray(y), np.asarray(half_width)
        colour = drawn.get_color()
        ax.fill_between(x, y - half_width, y + half_width, color=colour, alpha=0.2, linewidth=0)


def legend(owner: Axes | Figure, *entries: Any, **options: Any) -> None:
    """A legend whose handles are long enough to tell the dashes apart."""
    owner.legend(*entries, **{"fontsize": 9, "handlelength": 3.2, "framealpha": 0.9, **options})


def literal(text: object) -> str:
    """A user's text as a label that matplotlib neither parses as maths nor hides from a legend."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def render(fig: Figure, file_format: str = "png", dpi: int = 130) -> bytes:
    """The figure as the bytes of a file, without a date, so that reruns are identical."""
    undated: dict[str, Any] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}
    buffer = io.BytesIO()
    options = {"metadata": undated[file_format]} if file_format in undated else {}
    fig.savefig(buffer, format=file_format, dpi=dpi, facecolor="white", **options)
    return buffer.getvalue()
