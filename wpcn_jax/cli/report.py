"""Results in words and aligned tables."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.field_names import ANTENNAS, DEVICE_ARRAYS
from .._core.status import Status, rounded_down
from .._core.units import linear_to_db, watts_to_dbm
from ..io import Channels
from ..io.channels import WORKLOAD, in_range

if TYPE_CHECKING:
    from .._physics.certified import Certified
    from .._physics.solution import Solution

RANGE = "finite and at least 0"
RANGES = {
    "p_peak": "at least 0",
    "noise": "finite and above 0",
    "snr_gap": "finite and above 0",
    "efficiency": "between 0 and 1",
    "max_frequency": "at least 0",
    "max_transmit_power": "at least 0",
    **dict.fromkeys(("cycles_per_bit", "capacitance", "overhead"), "finite and above 0"),
    "offload": "0 or 1",
    ANTENNAS: "finite",
}
VALUES = {
    "wsr": "weighted sum rate",
    "max-min": "least weighted rate",
    "proportional-fair": "weighted sum of log rates",
}
_SETTINGS = (
    ("p_avg", "p_peak", "noise"),
    ("si", "snr_gap", "efficiency", "weights", "min_rates"),
    DEVICE_ARRAYS,
    WORKLOAD,
)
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


def size(users: int, antennas: int | None) -> str:
    """``4 users``, or ``4 users and 8 antennas``."""
    return plural(users, "user") + (f" and {plural(antennas, 'antenna')}" if antennas else "")


def quantity(name: str, value: float) -> str:
    """A field's value in the unit that its readers think in."""
    if 0 < value < math.inf and name in ("p_avg", "p_peak", "noise", "max_transmit_power"):
        return f"{round(watts_to_dbm(value), 2) + 0:g} dBm"
    if 0 < value < math.inf and name in ("si", "snr_gap"):
        return f"{round(linear_to_db(value), 2) + 0:g} dB"
    if 0 < value < math.inf and name in ("bandwidth", "max_frequency"):
        return f"{value / 1e6:.4g} MHz"
    if 0 < value < math.inf and name in ("circuit_power", "stored_energy"):
        return f"{value * 1e6:.4g} {'uW' if name == 'circuit_power' else 'uJ'}"
    return f"{value:.4g}"


def has_allocation(solution: "Certified") -> np.ndarray:
    """Which draws have results, certified or not."""
    return np.isin(solution.status, (Status.OPTIMAL, Status.GAP))


def printable(name: str) -> str:
    """A name from a file, unable to send control codes to the terminal."""
    return name if name.isprintable() else repr(name)


def _setting(channels: Channels, name: str, array: np.ndarray) -> str:
    values = array[channels.user_index >= 0] if array.ndim == 2 else array
    ends = (quantity(name, float(end.reduce(values))) for end in (np.fmin, np.fmax))
    origin = " (file)" if name in channels.fields else ""
    return f"{name} {' to '.join(dict.fromkeys(ends))}{origin}"


def heading(channels: Channels, inputs: Mapping[str, np.ndarray], problem: str) -> list[str]:
    """What was solved, in lines."""
    draws, users = channels.user_index.shape
    fewest = int((channels.user_index >= 0).sum(-1).min())
    antennas = inputs[ANTENNAS].shape[-1] if ANTENNAS in inputs else None
    each = (f"{fewest:,} to " if fewest < users else "") + size(users, antennas)
    settings = (
        ", ".join(_setting(channels, name, inputs[name]) for name in names if name in inputs)
        for names in _SETTINGS
    )
    details = [f"  {line}" for line in (problem, *settings) if line]
    return [f"{channels.source}: {plural(draws, 'draw')} of {each}", *details, ""]


def slot_table(channels: Channels, columns: Mapping[str, Any]) -> str:
    """The allocation of a file's only draw, with a number for each slot in every column."""
    names = ["", *(printable(channels.users[index]) for index in channels.user_index[0])]
    rows = [
        [str(slot), name, *(f"{column[slot]:.6g}" for column in columns.values())]
        for slot, name in enumerate(names[:_SHOWN_SLOTS])
    ]
    hidden = len(names) - len(rows)
    more = f"\nand {plural(hidden, 'more slot')}; --out writes all" if hidden else ""
    return table(("slot", "user", *columns), rows, 2) + more


def outcome(solution: Any, means: Mapping[str, tuple[Any, str]]) -> dict[str, str]:
    """The statuses, the worst gap, and the ``means`` of some numbers per draw, with their units."""
    counts, solved = np.bincount(solution.status), has_allocation(solution)
    facts = {"status": ", ".join(f"{n:,} {Status(s).name}" for s, n in enumerate(counts) if n)}
    if not solved.any():
        return facts
    mean, worst = ("mean ", "worst ") if len(solved) > 1 else ("", "")
    for label, (values, unit) in means.items():
        facts[mean + label] = f"{np.asarray(values, float)[solved].mean():.6g} {unit}".rstrip()
    facts[f"{worst}relative gap"] = f"{np.asarray(solution.gap)[solved].max():.2g}"
    if not solved.all():
        facts["means are over"] = f"the {plural(int(solved.sum()), 'draw')} with an allocation"
    return facts


def aligned(facts: Mapping[str, str]) -> list[str]:
    """A line for each fact."""
    width = max(map(len, facts)) + 2
    return [label.ljust(width) + fact for label, fact in facts.items()]


def summary(
    channels: Channels,
    inputs: Mapping[str, np.ndarray],
    solution: "Solution",
    problem: Mapping[str, Any],
    devices: Sequence[str] = (),
) -> str:
    """What was solved and what came out; for a single draw, the allocation too."""
    objective = problem["objective"]
    described = f"protocol {problem['protocol']}, objective {objective}, {problem['dtype']}"
    lines = heading(channels, inputs, ", ".join([described, *devices]))
    if has_allocation(solution).tolist() == [True]:
        draw = solution[0]
        columns = {"tau": draw.tau, "power (W)": draw.power, "energy (W)": draw.energy}
        lines += [
            slot_table(channels, {**columns, "rate (bit/s/Hz)": np.append(0, draw.rates)}),
            "",
        ]
    means = {
        VALUES[objective]: (solution.value, "" if objective == "proportional-fair" else "bit/s/Hz"),
        "sum rate": (solution.rates.sum(-1), "bit/s/Hz"),
    }
    return "\n".join([*lines, *aligned(outcome(solution, means))])


def _bad_cell(channels: Channels, draw: int) -> str | None:
    """The place and fault of a draw's first value that is out of range."""
    for name, array in channels.fields.items():
        values = np.atleast_1d(array[draw])
        present = channels.user_index[draw, : len(values)] >= 0
        if len(bad := np.argwhere((~in_range(name, values).T & present).T)):
            place, value = channels.locate(name, draw, int(bad[0, 0])), values[tuple(bad[0])]
            return f"{place}: {name} is {value:g}, but must be {RANGES.get(name, RANGE)}"
    return None


def troubles(channels: Channels, solution: Any, among: Any = True) -> Iterator[str]:
    """Why draws are not optimal: the first few of each status, and a cure for unmet demands."""
    codes = np.where(among, solution.status, Status.OPTIMAL)
    for status in (status for status in Status if status != Status.OPTIMAL):
        draws = np.flatnonzero(codes == status).tolist()
        for draw in draws[:_SHOWN_DRAWS]:
            label = f"draw {printable(channels.draw_label(draw))}"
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
