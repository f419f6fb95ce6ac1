"""Results as a person meets them: a few printed lines, or a pandas table."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .arguments import is_traced

if TYPE_CHECKING:
    import pandas

SHOWN_ENTRIES = 12
"""An array up to this size is printed whole, as one draw of ten users is."""
SHOWN_FIELDS = 30
"""A model may have hundreds of variables."""
FETCHED_ENTRIES = 2**24
"""Of a larger array only the shape is given, so that printing takes no time or memory."""
_LINE = 80


def known_values(x: Any) -> np.ndarray | None:
    """Those of an array or a tensor, unless it is traced, huge or on other hosts."""
    if is_traced(x) or not hasattr(x, "dtype") or np.prod(x.shape) > FETCHED_ENTRIES:
        return None
    try:
        values = x.numpy(force=True) if hasattr(x, "resolve_conj") else np.asarray(x)
    except (RuntimeError, TypeError):
        return None
    return values if values.dtype.kind in "biufc" else None


def _described(x: Any) -> str:
    if not hasattr(x, "shape"):
        line = repr(x).partition("\n")[0]
        return line if len(line) <= _LINE else f"{line[:_LINE]}..."
    values, shape = known_values(x), tuple(x.shape)
    if values is None or (values.dtype.kind == "c" and values.size > SHOWN_ENTRIES):
        return f"{shape} {x.dtype}"
    if values.size <= SHOWN_ENTRIES:
        number = {"float_kind": "{:.6g}".format, "complex_kind": "{:.6g}".format}
        return " ".join(np.array2string(values, formatter=number).split())  # type: ignore[arg-type]
    if not (real := values[values == values].astype(float)).size:
        return f"{shape} all NaN"
    least, most, missing = real.min(), real.max(), values.size - real.size
    with np.errstate(invalid="ignore", over="ignore"):
        spread = f"mean {real.mean():.6g}, from {least:.6g} to {most:.6g}"
    return f"{shape} {spread if most > least else f'all {least:.6g}'}" + (
        f"; {missing:,} NaN" if missing else ""
    )


def summary(title: str, fields: Mapping[str, Any]) -> str:
    """A line for each field: its values if they are few, and else its shape and their range."""
    shown = {x if x.isprintable() else repr(x): y for x, y in [*fields.items()][:SHOWN_FIELDS]}
    width = max(map(len, shown), default=0)
    lines = [f"  {name:{width}}  {_described(x)}" for name, x in shown.items()]
    hidden = len(fields) - len(shown)
    return "\n".join([title, *lines, *[f"  and {hidden:,} more"] * bool(hidden)])


class Summarised:
    """A dataclass that prints as a summary. It must be declared with ``repr=False``."""

    def __repr__(self: Any) -> str:
        fields = {x.name: getattr(self, x.name) for x in dataclasses.fields(self)}
        return summary(type(self).__name__, fields)


def entry_names(name: str, shape: Sequence[int]) -> list[str]:
    """The columns of an array in a table, as ``name[0][1]``."""
    return [name + "".join(f"[{i}]" for i in index) for index in np.ndindex(*shape)]


def draw_axes(rank: int) -> list[str]:
    """Names for the batch axes."""
    return ["draw"] if rank == 1 else [f"draw_{n}" for n in range(rank)]


def frame(
    arrays: Mapping[str, Any], shape: tuple[int, ...], axes: Sequence[str]
) -> "pandas.DataFrame":
    """A row for each index of the leading ``shape``, and a column for each entry after it."""
    import pandas

    columns, rows = dict[str, np.ndarray](), int(np.prod(shape))
    for name, array in arrays.items():
        names = entry_names(name, np.shape(array)[len(shape) :])
        columns |= zip(names, np.asarray(array).reshape(rows, len(names)).T, strict=True)
    index: Any = pandas.RangeIndex(rows, name=axes[0] if axes else "draw")
    if len(shape) > 1:
        index = pandas.MultiIndex.from_product([range(n) for n in shape], names=axes)
    return pandas.DataFrame(columns, index)
