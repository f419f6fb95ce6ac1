"""Result files of a model of one's own: its arrays, or a table with a row for each draw."""

import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._core.status import Status
from .atomic import PathLike
from .channels import MAX_GAINS, Channels, InputError
from .writing import (
    MATLAB_NAME,
    as_cell,
    entry_names,
    from_cell,
    metadata,
    write_arrays,
    write_cells,
)

KIND = "model-results"
_RESERVED = ("metadata", "draw", "ok", "user", "user_index", "covariance")


def is_one(about: Mapping[str, Any]) -> bool:
    """Whether a file's metadata is of this kind."""
    return about["format"] == f"wpcn-{KIND}"


def _keyed(result: Any) -> dict[str, tuple[str, str, np.ndarray]]:
    """Each array with its group and its name, under a key that every format can hold."""
    own = {x: y for x, y in vars(result).items() if x not in ("arrays", "prices", "causes")}
    found: dict[str, tuple[str, str, np.ndarray]] = {}
    for group, prefix, arrays in (
        ("", "", own),
        ("arrays", "", result.arrays),
        ("prices", "price_", result.prices),
    ):
        for name, array in arrays.items():
            key = prefix + name if MATLAB_NAME.fullmatch(prefix + name) else f"{group}_{len(found)}"
            while key in found or key in _RESERVED:
                key = f"{key[:50]}_{len(found)}"
            found[key] = group, name, np.asarray(array)
    return found


def save(
    path: PathLike, result: Any, settings: Mapping[str, Any], channels: Channels | None
) -> None:
    """``save_results`` for a ``Result``. ``channels`` gives the draws their labels."""
    keyed, batch = _keyed(result), result.status.shape
    if (count := math.prod(batch)) == 0:
        raise ValueError(f"cannot write {path}: the result has no draws")
    if (largest := max(x.size for *_, x in keyed.values())) > MAX_GAINS:
        raise ValueError(
            f"cannot write {path}: an array has {largest:,} entries, and the limit is "
            f"{MAX_GAINS:,}; save the draws in parts"
        )
    draws = list((channels and channels.draws) or map(str, range(count)))
    if len(draws) != count:
        raise ValueError(f"the result has {count:,} draws, but the channels have {len(draws):,}")
    fields = {x: [*names, y.dtype.name, y.shape[len(batch) :]] for x, (*names, y) in keyed.items()}
    about = metadata(KIND, settings, shape=[*batch, 0], fields=fields, causes=result.causes)
    if Path(path).suffix.lower() != ".csv":
        arrays = {key: x for key, (*_, x) in keyed.items() if x.size}
        labels = {"draw": np.array(draws)} if channels else {}
        return write_arrays(
            path, {**arrays, "ok": arrays["status"] == Status.OPTIMAL, **labels}, about
        )
    tables = {key: x.reshape(count, -1) for key, (*_, x) in keyed.items() if x.size}

    def cells(n: int) -> Iterator[str]:
        yield as_cell(draws[n])
        for key, table in tables.items():
            yield from (Status(x).name if key == "status" else repr(x) for x in table[n].tolist())

    header = ["draw", *(x for key, field in fields.items() for x in entry_names(key, field[-1]))]
    write_cells(path, header, map(cells, range(count)), about)


def from_rows(path: Path, about: dict[str, Any], rows: Iterable[dict[str, str]]) -> Any:
    """A table's metadata, arrays and labels, as the reader of the other results gives them."""
    columns = {key: entry_names(key, field[-1]) for key, field in about["fields"].items()}
    values: dict[str, list[Any]] = {key: [] for key in columns}
    draws, count = list[str](), math.prod(about["shape"][:-1])
    for row in rows:
        if row["metadata"] is None:
            break
        draws.append(from_cell(row["draw"], True))
        for key, names in columns.items():
            kind: Any = complex if about["fields"][key][2].startswith("complex") else float
            values[key] += [Status[row[x]] if key == "status" else kind(row[x]) for x in names]
    if len(draws) != count:
        raise InputError(f"{path}: {len(draws):,} rows of {count:,}; the file is truncated")
    return (
        about,
        {key: np.array(x) for key, x in values.items()},
        draws,
        np.empty((count, 0), object),
    )


def restore(about: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> Any:
    """The ``Result``, with numpy arrays."""
    from .._models.custom.result import Result

    groups: dict[str, Any] = {"": {}, "arrays": {}, "prices": {}}
    for key, (group, name, dtype, own) in about["fields"].items():
        stored = arrays[key] if math.prod(own) else np.empty(0)
        groups[group][name] = stored.astype(dtype).reshape((*about["shape"][:-1], *own))
    return Result(**groups.pop(""), **groups, causes=tuple(about["causes"]))
