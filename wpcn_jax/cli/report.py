"""Results in words and aligned tables."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._status import Status, rounded_down
from .._units import linear_to_db, watts_to_dbm
from ..io import Channels
from ..io.channels import in_range

if TYPE_CHECKING:
    from .._solution import Solution

RANGE = "finite and at least 0"
RANGES = {
    "p_peak": "at least 0",
    "noise": "finite and above 0",
    "snr_gap": "finite and above 0",
    "efficiency": "between 0 and 1",
}
VALUES = {
    "wsr": "weighted sum rate",
    "max-min": "least weighted rate",
    "proportional-fair": "weighted sum of log rates",
}
_SHOWN_DRAWS = 5
_SHOWN_SLOTS = 50


def table(header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> str:
    """Columns of text; the first ``left`` are aligned left and the others right."""
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if n < left else cell.rjust(width)
            for n, (cell, width) in enumerate(zip(line, widths, strict=True))
        ).rstrip()
        for line in lines
    )


def plural(count: int, noun: str) -> str:
    """``1 draw`` or ``10,000 draws``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quantity(name: str, value: float) -> str:
    """A field's value in the unit that its readers think in."""
    if 0 < value < math.inf and name in ("p_avg", "p_peak", "noise"):
        return f"{round(watts_to_dbm(value), 2) + 0:g} dBm"
    if 0 < value < math.inf and name in ("si", "snr_gap"):
        return f"{round(linear_to_db(value), 2) + 0:g} dB"
    return f"{value:.4g}"


def has_allocation(solution: "Solution") -> np.ndarray:
    """Which draws have results, certified or not."""
    return np.isin(solution.status, (Status.OPTIMAL, Status.GAP))


def _printable(name: str) -> str:
    """A name from a file, unable to send control codes to the terminal."""
    return name if name.isprintable() else repr(name)


def _settings(channels: Channels, inputs: Mapping[str, np.ndarray]) -> str:
    parts = []
    for name in ("p_avg", "p_peak", "noise", "si", "snr_gap", "efficiency", "weights", "min_rates"):
        if name in inputs:
            values = (
                inputs[name][channels.user_index >= 0] if inputs[name].ndim == 2 else inputs[name]
            )
            ends = (quantity(name, float(end.reduce(values))) for end in (np.fmin, np.fmax))
            origin = " (file)" if name in channels.fields else ""
            parts.append(f"{name} {' to '.join(dict.fromkeys(ends))}{origin}")
    return "  " + ", ".join(parts[:3]) + "\n  " + ", ".join(parts[3:])


def _allocation(channels: Channels, draw: "Solution") -> str:
    names = ["", *(_printable(channels.users[index]) for index in channels.user_index[0])]
    columns = (draw.tau, draw.power, draw.energy, np.append(0, draw.rates))
    rows = [
        [str(slot), name, *(f"{column[slot]:.6g}" for column in columns)]
        for slot, name in enumerate(names[:_SHOWN_SLOTS])
    ]
    text = table(("slot", "user", "tau", "power (W)", "energy (W)", "rate (bit/s/Hz)"), rows, 2)
    hidden = len(names) - len(rows)
    return text + (f"\nand {plural(hidden, 'more slot')}; --out writes all" if hidden else "")


def summary(
    channels: Channels,
    inputs: Mapping[str, np.ndarray],
    solution: "Solution",
    problem: Mapping[str, Any],
) -> str:
    """What was solved and what came out; for a single draw, the allocation too."""
    draws, users = channels.user_index.shape
    fewest = int((channels.user_index >= 0).sum(-1).min())
    size = (f"{fewest:,} to " if fewest < users else "") + plural(users, "user")
    counts = np.bincount(solution.status)
    lines = [
        f"{channels.source}: {plural(draws, 'draw')} of {size}",
        f"  protocol {problem['protocol']}, objective {problem['objective']}, {problem['dtype']}",
        _settings(channels, inputs),
        "",
    ]
    facts = {"status": ", ".join(f"{n:,} {Status(s).name}" for s, n in enumerate(counts) if n)}
    solved = has_allocation(solution)
    if solved.any():
        mean, worst = ("mean ", "worst ") if draws > 1 else ("", "")
        unit = "" if problem["objective"] == "proportional-fair" else " bit/s/Hz"
        value, rate, gap = (
            np.asarray(x, float)[solved]
            for x in (solution.value, solution.rates.sum(-1), solution.gap)
        )
        facts[mean + VALUES[problem["objective"]]] = f"{value.mean():.6g}{unit}"
        facts[f"{mean}sum rate"] = f"{rate.mean():.6g} bit/s/Hz"
        facts[f"{worst}relative gap"] = f"{gap.max():.2g}"
        if not solved.all():
            facts["means are over"] = f"the {plural(int(solved.sum()), 'draw')} with an allocation"
        if draws == 1:
            lines += [_allocation(channels, solution[0]), ""]
    width = max(map(len, facts)) + 2
    return "\n".join([*lines, *(label.ljust(width) + fact for label, fact in facts.items())])


def _bad_cell(channels: Channels, draw: int) -> str | None:
    """The place and fault of a draw's first value that is out of range."""
    for name, array in channels.fields.items():
        values = np.atleast_1d(array[draw])
        if len(bad := np.flatnonzero(~in_range(name, values))):
            place = channels.locate(name, draw, int(bad[0]))
            return f"{place}: {name} is {values[bad[0]]:g}, but must be {RANGES.get(name, RANGE)}"
    return None


def troubles(channels: Channels, solution: "Solution") -> Iterator[str]:
    """Why draws are not optimal: the first few of each status, and a cure for unmet demands."""
    codes = np.asarray(solution.status)
    for status in (status for status in Status if status != Status.OPTIMAL):
        draws = np.flatnonzero(codes == status).tolist()
        for draw in draws[:_SHOWN_DRAWS]:
            label = f"draw {_printable(channels.draw_label(draw))}"
            cell = _bad_cell(channels, draw) if status == Status.INVALID_INPUT else None
            if cell:
                yield f"{cell} ({label} is {status.name})"
            else:
                yield f"{channels.source}: {label} is {solution.explain(draw)}"
        if len(draws) > _SHOWN_DRAWS:
            yield f"and {len(draws) - _SHOWN_DRAWS:,} more {status.name}"
    unmet = np.isin(codes, (Status.INFEASIBLE, Status.UNDECIDED))
    if unmet.any():
        scale = float(np.asarray(solution.demand_scale)[unmet].min())
        if scale == 0:
            yield "no factor makes every draw feasible: a user with a demand can get no rate"
        elif unmet.sum() > 1:
            yield f"for every draw to be feasible, multiply the demands by {rounded_down(scale)}"
