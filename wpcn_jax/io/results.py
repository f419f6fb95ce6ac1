"""Result files, which load back exactly."""

import csv
import dataclasses
import functools
import importlib
import itertools
import json
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.arguments import is_jax_array
from .._core.fork import refuse_if_forked
from .._core.status import Status
from .._core.summaries import Summarised, frame
from . import model_results
from .atomic import PathLike, check_writable
from .channels import MAX_BYTES, MAX_GAINS, Channels, InputError
from .containers import with_variables
from .streams import damage
from .variables import Variables, gathered
from .writing import (
    ARRAY_SUFFIXES,
    BLOCK_ROWS,
    FORMAT_VERSION,
    SUFFIXES,
    as_cell,
    from_cell,
    metadata,
    needs_inner_marks,
    restored,
    write_arrays,
    write_cells,
)

if TYPE_CHECKING:
    import pandas

    from .. import offloading
    from .._models.custom.result import Result
    from .._physics.solution import Solution

_KIND = "a wpcn result"
_COLUMN = {"rates": "rate"}
_LABELS = ("draw", "slot", "user")
_SUM_RATE, _OFFLOADING = "results", "offloading-results"
_FORMATS = (f"wpcn-{_SUM_RATE}", f"wpcn-{_OFFLOADING}", f"wpcn-{model_results.KIND}")
_SCORES = ("given_offload", "given_value", "given_loss")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Results(Summarised):
    """A result file.

    Attributes:
        solution: its leaves are numpy arrays, so float64 survives whatever JAX's setting.
        settings: as they were given to ``save_results``.
        version: of the package that wrote the file.
        draws: each draw's label.
        users: ``(draws, K)`` the name of each slot's user; empty where a draw has fewer users.
            A model of one's own has no slots, so its K is 0.
        scores: of a choice that was compared with the optimum: ``given_offload``, its
            ``given_value``, and ``given_loss``, the share of the optimum that it misses.
    """

    solution: Any
    settings: dict[str, Any]
    version: str
    draws: list[str]
    users: np.ndarray
    scores: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    def to_frame(self) -> "pandas.DataFrame":
        """The solution's, with any scores. With one batch axis, its index is the draws' labels."""
        table, shape = self.solution.to_frame(), self.solution.status.shape
        table = table.join(frame(self.scores, shape, table.index.names))
        return table.set_axis(self.draws).rename_axis("draw") if len(shape) == 1 else table


def _extra_axis(array: np.ndarray, rank: int, users: int) -> int:
    """0 for a value per draw, 1 for one per user, and 2 for one per slot."""
    return 0 if array.ndim == rank else array.shape[-1] - users + 1


def _csv_rows(
    fields: dict[str, np.ndarray], draws: Sequence[str], names: Sequence[str], index: np.ndarray
) -> Iterator[Sequence[str]]:
    """A row per draw and slot. Slot 0 has no user, so its rate is 0."""
    users = index.shape[1]
    texts = np.array([*map(as_cell, names), ""], object)
    slots = np.array([str(slot) for slot in range(users + 1)], object)
    step = max(BLOCK_ROWS // (users + 1), 1)
    for start in range(0, len(index), step):
        block = slice(start, start + step)
        user = np.pad(index[block], ((0, 0), (1, 0)), constant_values=-1)
        keep = (user >= 0) | (np.arange(users + 1) == 0)
        draw, slot = np.nonzero(keep)
        labels = np.array([as_cell(label) for label in draws[block]], object)
        columns = [x.tolist() for x in (labels[draw], slots[slot], texts[user[keep]])]
        for name, array in fields.items():
            part = array[block]
            if part.ndim == 2:
                values = np.pad(part, ((0, 0), (users + 1 - part.shape[1], 0)))[keep]
                columns.append(
                    map(repr, (values.astype(int) if part.dtype == bool else values).tolist())
                )
                continue
            # Turned into text once per draw, not once per slot.
            spell = (lambda code: Status(code).name) if name == "status" else repr
            columns.append(np.array([spell(x) for x in part.tolist()], object)[draw].tolist())
        yield from zip(*columns, strict=True)


def loss_of(given: Any, best: Any) -> np.ndarray:
    """The share of the ``best`` value that a solution for a ``given`` choice misses."""
    value, optimum = np.asarray(given.value), np.asarray(best.value)
    return np.maximum(optimum - value, 0) / np.where(optimum == 0, 1, optimum)


def _scores(given: Any, best: Any) -> dict[str, np.ndarray]:
    if not (hasattr(given, "offload") and hasattr(best, "offload")):
        raise TypeError("given and solution must both come from offloading.solve")
    if given.offload.shape != best.offload.shape:
        raise ValueError(
            f"given has rates of shape {given.offload.shape}, and solution {best.offload.shape}"
        )
    scores = np.asarray(given.offload), np.asarray(given.value), loss_of(given, best)
    return dict(zip(_SCORES, scores, strict=True))


def holds_covariance(path: PathLike) -> bool:
    """Whether a result file's format can."""
    return Path(path).suffix.lower() in ARRAY_SUFFIXES


def no_covariance_in(path: PathLike) -> str:
    """The notice for one that cannot."""
    return (
        f"{path}: a table cannot hold the covariances, so they are left out; for them, write "
        f"{' or '.join(ARRAY_SUFFIXES)}"
    )


def check_covariance_size(path: PathLike, size: int, cure: str) -> None:
    """Refuse covariances of ``size`` bytes if they could not be read back."""
    if size >= MAX_BYTES:
        raise ValueError(
            f"cannot write {path}: the covariances take {size / 2**30:.1f} GiB, and the limit is "
            f"{MAX_BYTES >> 30} GiB; {cure}"
        )


def _covariance_for(path: PathLike, solution: Any, padding: np.ndarray) -> np.ndarray | None:
    """The covariances that a file is to hold."""
    if (covariance := getattr(solution, "covariance", None)) is None:
        return None
    if not holds_covariance(path):
        warnings.warn(no_covariance_in(path), stacklevel=3)
        return None
    check_covariance_size(path, covariance.nbytes, "save the draws in parts")
    covariance = np.asarray(covariance)
    if padding.any():
        return np.where(np.pad(padding, ((0, 0), (1, 0)))[..., None, None], 0, covariance)
    return covariance


def save_results(
    path: PathLike,
    solution: "Solution | offloading.Solution | Result",
    *,
    settings: Mapping[str, Any] | None = None,
    channels: Channels | None = None,
    given: "offloading.Solution | None" = None,
) -> None:
    """Write a solution as ``.csv``, ``.npz`` or ``.mat``, atomically.

    Args:
        path: the file; never the one that ``channels`` came from.
        solution: of ``solve``, ``offloading.solve``, ``maximize`` or ``minimize``, of any batch
            shape. A ``.csv`` file cannot hold a ``covariance``, which is left out with a warning.
        settings: numbers, text and lists to record with it.
        channels: what ``load`` returned, for the names of draws and users. The entries that pad
            a smaller draw are 0 in arrays, and have no row in a table.
        given: the solution for a fixed ``offload``, to be scored against ``solution``.
    """
    if not dataclasses.is_dataclass(solution) or not hasattr(solution, "status"):
        raise TypeError(f"solution must be a wpcn_jax.Solution; got {type(solution).__name__}")
    if is_jax_array(solution.status):
        refuse_if_forked()
    check_writable(path, suffixes=SUFFIXES, inputs=[channels.source] if channels else [])
    if hasattr(solution, "prices"):
        if given is not None:
            raise TypeError("given and solution must both come from offloading.solve")
        return model_results.save(path, solution, settings or {}, channels)
    fields = {name: np.asarray(x) for name, x in vars(solution).items() if name != "covariance"}
    fields |= {} if given is None else _scores(given, solution)
    batch, users = fields["status"].shape, fields["rates"].shape[-1]
    count = math.prod(batch)
    if count == 0:
        raise ValueError(f"cannot write {path}: the solution has no draws")
    names: Sequence[str] = [str(n + 1) for n in range(users)]
    index = np.broadcast_to(np.arange(users, dtype=np.int32), (count, users))
    if channels is not None:
        if channels.user_index.shape != (*batch, users):
            raise ValueError(
                f"the solution's rates have shape {(*batch, users)}, but {channels.source} has "
                f"{channels.user_index.shape} draws and users"
            )
        names, index = channels.users, channels.user_index
    if (padding := index < 0).any():
        for name, array in fields.items():
            if array.ndim == 2:
                blank = np.pad(padding, ((0, 0), (array.shape[1] - users, 0)))
                fields[name] = np.where(blank, array.dtype.type(0), array)
    layout = {
        name: [array.dtype.name, _extra_axis(array, len(batch), users)]
        for name, array in fields.items()
    }
    rows = count + int((~padding).sum())
    draws = channels.draws if channels else None
    table = Path(path).suffix.lower() == ".csv"
    described = {"shape": [*batch, users], "rows": rows, "fields": layout}
    # Not listed among the fields, so that a release without antennas still reads the rest.
    if (covariance := _covariance_for(path, solution, padding)) is not None:
        described["covariance"] = [covariance.dtype.name, covariance.shape[-1]]
        fields["covariance"] = covariance
    if table and needs_inner_marks([*names, *(draws or ())]):
        described["inner_marks"] = True
    kind = _OFFLOADING if "offload" in fields else _SUM_RATE
    about = metadata(kind, settings or {}, **described)
    if table:
        # Columns that vary by slot first, as a person reads them.
        order = sorted(fields, key=lambda name: (name == "rate_price", layout[name][1] == 0))
        flat = {
            name: fields[name].reshape(count, *fields[name].shape[len(batch) :]) for name in order
        }
        labels = draws or [str(n) for n in range(count)]
        header = [*_LABELS, *(_COLUMN.get(name, name) for name in order)]
        write_cells(path, header, _csv_rows(flat, labels, names, index), about)
        return
    arrays = {**fields, "ok": fields["status"] == Status.OPTIMAL, "user": np.array(names)}
    if len(names) != users or not (index == np.arange(users)).all():
        arrays["user_index"] = index
    if draws:
        arrays["draw"] = np.array(draws)
    write_arrays(path, arrays, about)


def _read_metadata(path: Path, text: str | None) -> dict[str, Any]:
    about = json.loads(text) if text else {}
    if about.get("format") not in _FORMATS:
        raise InputError(
            f"{path}: this is not a result file of wpcn solve, wpcn offload or save_results"
        )
    if about["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path}: format version {about['format_version']} is newer than this package reads; "
            f"install wpcn-jax {about['version']} or later"
        )
    return about


_Contents = tuple[dict[str, Any], dict[str, np.ndarray], list[str], np.ndarray]


def _read_csv(path: Path) -> _Contents:
    with open(path, encoding="utf-8-sig", newline="") as file:
        reader = csv.DictReader(file)
        first = next(reader, {})
        about = _read_metadata(path, (first.get("metadata") or "").replace(";", ","))
        if model_results.is_one(about):
            return model_results.from_rows(path, about, itertools.chain([first], reader))
        *batch, users = about["shape"]
        count = math.prod(batch)
        fields = {
            name: np.zeros((count, users + 1) if axis else count, dtype)
            for name, (dtype, axis) in about["fields"].items()
        }
        names = np.full((count, users + 1), "", object)
        draws: list[str] = []
        rows, expected, marked = 0, 0, about.get("inner_marks", False)
        for row in itertools.chain([first], reader):
            slot, draw = int(row["slot"]), from_cell(row["draw"], marked)
            if slot == 0:
                draws.append(draw)
            elif slot != expected or draw != draws[-1]:
                raise InputError(f"{path}, row {reader.line_num}: rows were removed or reordered")
            if row["metadata"] is None:
                raise InputError(f"{path}, row {reader.line_num}: the file is truncated")
            n, expected, rows = len(draws) - 1, slot + 1, rows + 1
            names[n, slot] = from_cell(row["user"], marked)
            for name, array in fields.items():
                cell = row[_COLUMN.get(name, name)]
                if array.ndim == 2:
                    array[n, slot] = float(cell)
                elif slot == 0:
                    array[n] = Status[cell] if name == "status" else float(cell)
    if rows != about["rows"]:
        raise InputError(f"{path}: {rows:,} rows of {about['rows']:,}; the file is truncated")
    for name, (_, axis) in about["fields"].items():
        fields[name] = fields[name][:, 1:] if axis == 1 else fields[name]
    return about, fields, draws, names[:, 1:]


def _named_arrays(
    path: Path, variables: Variables, *_: Any
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    def read(name: str) -> np.ndarray:
        return gathered(f"{path}, array {name!r}", variables[name], MAX_GAINS).read()

    about = _read_metadata(path, read("metadata").item() if "metadata" in variables else None)
    wanted = [*about["fields"], "covariance", "user", "user_index", "draw"]
    return about, {name: read(name) for name in wanted if name in variables}


def _read_arrays(path: Path) -> _Contents:
    about, arrays = with_variables(path, functools.partial(_named_arrays, path), [])
    *batch, users = about["shape"]
    count = math.prod(batch)
    index = arrays.get("user_index", np.broadcast_to(np.arange(users), (count, users)))
    names = np.array([*(arrays["user"].tolist() if users else []), ""], object)[index]
    draws = arrays["draw"].tolist() if "draw" in arrays else [str(n) for n in range(count)]
    return about, arrays, draws, names


def _solution_type(name: str) -> Any:
    """Only a file that needs the offloading solver's class imports that solver."""
    module = ".offloading" if name == f"wpcn-{_OFFLOADING}" else "._solution"
    return importlib.import_module(module, "wpcn_jax").Solution


def _restore(about: dict[str, Any], arrays: dict[str, np.ndarray]) -> tuple[Any, dict[str, Any]]:
    """The solution, and any scores."""
    *batch, users = about["shape"]
    fields: dict[str, Any] = {
        name: arrays[name].astype(dtype).reshape(batch + [users + axis - 1] * (axis > 0))
        for name, (dtype, axis) in about["fields"].items()
    }
    if "covariance" in about:
        dtype, antennas = about["covariance"]
        shape = (*batch, users + 1, antennas, antennas)
        fields["covariance"] = arrays["covariance"].astype(dtype, copy=False).reshape(shape)
    scores = {name: fields.pop(name) for name in _SCORES if name in fields}
    return _solution_type(about["format"])(**fields), scores


def load_results(path: PathLike) -> Results:
    """Read a file of ``save_results`` or of the command. Every number is as it was saved."""
    file = Path(path)
    if not file.is_file():
        raise FileNotFoundError(f"{file}: there is no such file")
    if file.suffix.lower() not in SUFFIXES:
        raise InputError(f"{file}: a result's name ends in {', '.join(SUFFIXES)}")
    # The metadata cell lists a weight for each user, so it can pass the csv module's limit.
    limit = csv.field_size_limit(2**27)
    try:
        with damage(file, _KIND):
            read = _read_csv if file.suffix.lower() == ".csv" else _read_arrays
            about, arrays, draws, names = read(file)
            if model_results.is_one(about):
                solution, scores = model_results.restore(about, arrays), dict[str, Any]()
            else:
                solution, scores = _restore(about, arrays)
    finally:
        csv.field_size_limit(limit)
    return Results(
        solution=solution,
        settings=restored(about["settings"]),
        version=about["version"],
        draws=draws,
        users=names,
        scores=scores,
    )
