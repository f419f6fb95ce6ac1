"""Rows whose numbers show that they are not data, whatever they are called."""

from collections.abc import Sequence

import numpy as np

from .channels import InputError

_FOOTER = 6
"""Rows at the end that are tested; a spreadsheet may put several statistics there."""
_EXACT = 1e-9
"""Relative error of a sum that was computed and then written with ten or more digits."""
_ROUNDED = 5e-3
"""Relative error of one that was written with three."""
_APART = 0.02
"""A rounded match must also be this small beside the spread, or chance would explain it."""
_TYPED_DIGITS = 3
"""Examples made by hand, such as 1, 2, 3, add up by chance. Longer numbers do not."""


def check_totals(
    place: str, gains: Sequence[np.ndarray], lines: np.ndarray, notices: list[str]
) -> None:
    """Refuse a first or last row that is surely a summary, and give notice of one that may be.

    Args:
        gains: every column of gains, as written.
    """
    rows = len(lines)
    if rows < 3 or len(gains) < 2:
        return
    footer = range(max(rows - _FOOTER, 2), rows)
    for row, others in [*((n, slice(n)) for n in footer), (0, slice(1, None))]:
        for word, reduce in (("sum", np.sum), ("mean", np.mean)):
            exact, typed = True, True
            for column in gains:
                with np.errstate(all="ignore"):
                    error, size = abs(column[row] - reduce(column[others])), abs(column[row])
                    if not (error <= _ROUNDED * size and error < _APART * np.std(column[others])):
                        break
                exact &= error <= _EXACT * size
                sample = np.abs(column[others][:_FOOTER])
                typed &= np.allclose(
                    [float(f"{x:.{_TYPED_DIGITS}g}") for x in sample], sample, _EXACT, 0
                )
            else:
                cause = f"row {lines[row]}: its gains are the {word} of the other rows'"
                if exact and not typed and np.std(gains[0][others]) > _EXACT * abs(gains[0][row]):
                    raise InputError(f"{place}, {cause}, so it is a summary row; delete it")
                notices.append(f"{cause}; it is read as data, so delete it if it is a summary")
                return


def check_first_row(gains: Sequence[np.ndarray], lines: np.ndarray, notices: list[str]) -> None:
    """Give notice of counts above rows of measurements: they may be a second header row."""
    first, second = ([column[n : n + 1] for column in gains] for n in (0, 1))
    counts = all(x.real >= 0 and x == np.round(x) for x in first) and np.any(first)
    if counts and len(lines) > 1 and all(x != np.round(x) for x in second):
        notices.append(
            f"row {lines[0]} holds only whole numbers; it is read as gains, so delete it if it "
            "is a second header row"
        )
