"""Pictures of a solution: one draw's allocation, or the rates of many."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..io.atomic import PathLike, atomic_write
from . import style

_NAMED_SLOTS = 24
_QUANTILES = np.linspace(0, 1, 501)


def save_figure(path: PathLike, figure: Figure) -> None:
    """Write a figure atomically, in the format that its name ends in."""
    image = style.render(figure, Path(path).suffix[1:].lower())
    with atomic_write(path) as file:
        file.write(image)


def rate_unit(solution: Any) -> str:
    """The unit of a solution's ``rates``."""
    return "bit/s" if hasattr(solution, "frequency") else style.RATE_UNIT


def plot_allocation(solution: Any, users: Sequence[str], title: str = "") -> Figure:
    """Each slot's time, power and rate, for a solution of one draw with no batch axis.

    With offloading, the users' frequencies take the place of the power.
    """
    tau, power = np.asarray(solution.tau), np.asarray(solution.power)
    slots = np.arange(len(tau))
    impulses = np.isinf(power)
    middle = {"power (W)": np.where(impulses, 0, power)}
    if hasattr(solution, "frequency"):
        middle = {"frequency (Hz)": np.append(0, solution.frequency)}
    rates = {f"rate ({rate_unit(solution)})": np.append(0, solution.rates)}
    panels = {"share of the block": tau, **middle, **rates}
    figure, axes = style.figure(3, size=(6.4, 6.0), sharex=True)
    for index, (ax, (label, heights)) in enumerate(zip(axes, panels.items(), strict=True)):
        if len(slots) <= _NAMED_SLOTS:
            ax.bar(slots, heights, **style.bar(index))
        else:
            ax.stairs(
                heights, np.arange(len(slots) + 1) - 0.5, fill=True, color=style.COLOURS[index]
            )
        ax.set_ylabel(label)
        ax.set_ylim(bottom=0)
    for slot in slots[impulses]:
        axes[1].annotate(
            f"impulse of {float(solution.energy[slot]):.3g} W × block",
            (slot, 0),
            (slot, 0.85),
            xycoords=axes[1].get_xaxis_transform(),
            arrowprops={"arrowstyle": "<-", "relpos": (0, 0)},
            fontsize=9,
        )
    if len(slots) <= _NAMED_SLOTS:
        names = ["slot 0", *(style.literal(name[:20]) for name in users)]
        slanted = max(map(len, names[1:])) * len(names) > 50
        axes[2].set_xticks(slots, names, **({"rotation": 40, "ha": "right"} if slanted else {}))
        axes[2].set_xlabel("user")
    else:
        axes[2].xaxis.set_major_locator(MaxNLocator(integer=True))
        axes[2].set_xlabel("slot")
    figure.suptitle(style.literal(title), fontsize=11)
    return figure


def plot_distribution(
    rates: np.ndarray, present: np.ndarray, title: str = "", unit: str = style.RATE_UNIT
) -> Figure:
    """The distributions of the sum rate and of users' rates.

    Args:
        rates: ``(draws, K)``, for draws that have an allocation.
        present: ``(draws, K)`` false where a slot only pads a smaller draw.
        title: shown as it is.
        unit: of the rates.
    """
    figure, (left, right) = style.figure(1, 2, sharey=True)
    curves = (
        (left, "sum", np.where(present, rates, 0).sum(-1)),
        (right, "all users", rates[present]),
        (right, "slowest user of a draw", np.where(present, rates, np.inf).min(-1)),
        (right, "fastest user of a draw", np.where(present, rates, 0).max(-1)),
    )
    for index, (ax, label, values) in enumerate(curves):
        quantiles = np.quantile(values, _QUANTILES, method="inverted_cdf")
        look = style.line(max(index - 1, 0), marker="")
        ax.step(quantiles, _QUANTILES, where="post", label=label, **look)
    left.set(xlabel=f"sum rate ({unit})", ylabel="cumulative share", ylim=(0, 1))
    right.set(xlabel=f"user's rate ({unit})")
    style.legend(right, loc="lower right")
    figure.suptitle(style.literal(title), fontsize=11)
    return figure
