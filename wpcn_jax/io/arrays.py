"""Draws held as arrays, draws × users."""

import dataclasses
import math
from collections.abc import Collection
from typing import Any

import numpy as np

from .._core.field_names import ANTENNAS, LINKS
from .._released import former_arguments, former_names
from . import droo
from .channels import PER_USER, Channels, InputError, check_size, listing
from .names import (
    LAYOUT,
    Column,
    Wanted,
    check_columns,
    drop_ignored,
    is_beside,
    match_arrays,
    match_names,
    refuse_decibels,
    to_linear,
)
from .shapes import draws_and_users, fit, squeezed, users_in_rows
from .variables import MAX_TEXT, TEXT, Variable, Variables, gathered
from .vectors import Vectors, arrange, notice_double_loss, plain_vectors, read_vectors

_TABLES = {
    "a MATLAB table": "save it with writetable(T, 'channels.csv'), or save its columns as arrays",
    "a pandas table": "save it with to_csv",
}


def _refuse_other(place: str, variable: Variable) -> None:
    if variable.other in _TABLES:
        raise InputError(
            f"{place}: is {variable.other}, which cannot be read; {_TABLES[variable.other]}"
        )
    if variable.other or 0 in variable.shape:
        raise InputError(f"{place}: must be a numeric matrix, but is {variable.other or 'empty'}")


def _only(
    source: str, variables: Variables, field: str, asked: str, columns: list[Column]
) -> Column:
    """The one array that a field must have, out of the ``columns`` that spell its name."""
    flag = "--score or --offload" if field == "offload" else f"--{field}"
    if not columns:
        for name, variable in variables.items():
            if isinstance(variable, Variable) and variable.other in _TABLES:
                _refuse_other(f"{source}, {name!r}", variable)
        stacks = any(len(x.shape) > 2 for x in variables.values())
        if field == "downlink" and (stacks or ANTENNAS in variables):
            flag += ", or channel vectors with --antennas"
        elif field == "uplink" and stacks:
            flag += "; for reciprocal channels, name the downlink's array again"
        raise InputError(
            f"{source}: there is no array {asked!r}; the arrays found are "
            f"{listing(list(variables), 30)}. Name one with {flag}"
        )
    if len(columns) > 1:
        raise InputError(
            f"{source}: {listing([column.name for column in columns])} could each be the {field}; "
            f"name one with {flag}"
        )
    return columns[0]


def _find_vectors(
    source: str, variables: Variables, wanted: Wanted, notices: list[str]
) -> Vectors | None:
    """The channel vectors that are asked for, or else any that the file plainly has."""
    asked = wanted.antennas or ANTENNAS
    columns = match_arrays(list(variables), asked)
    if wanted.antennas is None and wanted.antenna_axes is None:
        columns = plain_vectors(variables, columns, wanted, notices)
        if not columns:
            return None
    return read_vectors(source, variables, _only(source, variables, ANTENNAS, asked, columns))


def _find(
    source: str, variables: Variables, wanted: Wanted, vectors: Vectors | None
) -> dict[str, Column]:
    """Each field's variable. The gains may be in any struct, and the rest beside or above them."""
    names, found = list(variables), {}
    chosen = [] if wanted.offload is None else [("offload", wanted.offload)]
    for field, asked in [*zip(LINKS, wanted.links, strict=True), *chosen]:
        columns = match_arrays(names, asked)
        if vectors is not None and field == asked == "downlink":
            columns = [c for c in columns if c.name != vectors.name]
            # That of another struct may be another run's, since this one need have none.
            uplinks = match_arrays(names, wanted.links[1])
            homes = [vectors.name, *(c.name for c in uplinks)]
            columns = [c for c in columns if any(is_beside(c.name, home) for home in homes)]
            if not columns:
                continue
        found[field] = _only(source, variables, field, asked, columns)
    home = next(iter(found.values())).name
    taken = {column.name for column in found.values()} | ({vectors.name} if vectors else set())
    leaves = [
        name.rpartition(".")[2] if name not in taken and is_beside(name, home) else ""
        for name in names
    ]
    named = {field: [column] for field, column in found.items()}
    for field, columns in match_names(leaves, Wanted(LINKS, wanted.workload)).items():
        if field not in (*LINKS, "draw") and columns[0].user is None:
            named[field] = [Column(c.index, names[c.index], c.unit, None) for c in columns]
    for field, columns in named.items():
        check_columns(source, field, columns)
    return {field: columns[0] for field, columns in named.items()}


def _user_names(variable: Variable, users: int) -> list[str] | None:
    """The names in a ``user`` variable, if it has one for each user."""
    if math.prod(variable.shape) * variable.itemsize > MAX_TEXT or variable.other not in ("", TEXT):
        return None
    if max(variable.shape[:1], default=1) > users:
        return None
    array = variable.read().ravel()
    if len(array) != users or array.dtype.kind not in "USiuf":
        return None
    if array.dtype.kind == "S":
        return [name.decode(errors="replace").strip() for name in array]
    return [str(name).strip() if array.dtype.kind == "U" else f"{name:.15g}" for name in array]


@dataclasses.dataclass(frozen=True)
class _Places:
    """``stored`` has each field's array in words, and its shape in the file; vectors have none."""

    stored: dict[str, tuple[str, tuple[int, ...] | None]]
    users: int
    transposed: bool
    matlab: bool

    def locate(self, field: str, draw: int, user: int) -> str:
        (place, given), first = self.stored[field], int(self.matlab)
        if given is None:
            return f"{place}, draw {draw + first}, user {user + first} (counted from {first})"
        if (size := math.prod(given)) == 1:
            return place
        index: tuple[Any, ...] = (user, draw) if self.transposed else (draw, user)
        if len(given) != 2 or min(given) == 1:
            along = user if field in PER_USER and size == self.users else draw
            index = np.unravel_index(along, given)
        words = ("entry",) if len(index) == 1 else ("row", "column")
        where = ", ".join(f"{word} {n + first}" for word, n in zip(words, index, strict=True))
        return f"{place}, {where} (counted from {first})"


def _matrix(place: str, variable: Variable, notices: list[str]) -> Variable:
    """A numeric variable without its spare axes."""
    _refuse_other(place, variable)
    shape = squeezed(variable.shape)
    if shape == variable.shape:
        return variable
    if len(shape) == 2:
        notices.append(f"shape {variable.shape} is read as {shape}, without its axes of length 1")
    return Variable(shape, lambda: variable.read().reshape(shape))


def _present(
    places: dict[str, str], arrays: dict[str, Variable], users_in: str | None
) -> np.ndarray | None:
    """Which users each draw has, if the entries of a cell array differ in length."""
    gains = arrays["downlink"]
    if gains.lengths is not None and gains.shape[1] == 1 and users_in is None:
        raise InputError(
            f"{places['downlink']}: its {gains.shape[0]:,} entries of one value could be draws or "
            "users; pass --users-in columns for draws, or --users-in rows for users"
        )
    ragged = [f for f, x in arrays.items() if x.lengths is not None and np.ptp(x.lengths)]
    if not ragged:
        return None
    if users_in == "rows" or ragged[0] not in PER_USER or arrays[ragged[0]].shape != gains.shape:
        raise InputError(f"{places[ragged[0]]}: its entries differ in length")
    lengths = {
        field: np.full(x.shape[0], x.shape[1]) if x.lengths is None else x.lengths
        for field, x in arrays.items()
        if field in PER_USER and x.shape == gains.shape
    }
    first = lengths[ragged[0]]
    for field in lengths:
        if len(odd := np.flatnonzero(lengths[field] != first)):
            raise InputError(
                f"{places[field]}: draw {odd[0] + 1} (counted from 1) has {lengths[field][odd[0]]} "
                f"users, but {first[odd[0]]} in {ragged[0]}"
            )
    return np.arange(gains.shape[1]) < first[:, None]


def _refuse_long_table(source: str, variables: Variables, gains: tuple[int, ...]) -> None:
    """Columns of a long table, saved one by one, would pass for a single draw."""
    for name, variable in variables.items():
        if name.rpartition(".")[2].lower() == "draw" and isinstance(variable, Variable):
            column = variable.shape == gains and math.prod(gains) == max(gains, default=1)
            if column and not variable.other and len(np.unique(variable.read())) > 1:
                raise InputError(
                    f"{source}: {name!r} labels each gain, as in a long table; save a table, or "
                    "the gains as draws × users"
                )


def _size_of_gains(
    places: dict[str, str],
    arrays: dict[str, Variable],
    downlink: str,
    users_in: str | None,
    matlab: bool,
    notices: list[str],
) -> tuple[int, int, bool]:
    """The draws and users of a file without antennas, and whether the users are in rows."""
    down, up = (arrays[link].shape for link in LINKS)
    transposed = users_in_rows(places["downlink"], down, users_in, matlab, notices)
    draws, users = draws_and_users(down, transposed)
    if up != down and not (draws == 1 and math.prod(up) == max(up, default=1) == users):
        cause = "it looks transposed" if up == down[::-1] else "they must be equal"
        if len(up) > 2:
            cause += ", unless --antennas names the downlink's channel vectors"
        raise InputError(
            f"{places['uplink']}: has shape {up}, but {downlink!r} has {down}; {cause}"
        )
    return draws, users, transposed


@former_arguments
def read_arrays(
    variables: Variables,
    matlab: bool,
    notices: list[str],
    *,
    source: str,
    wanted: Wanted,
    users_in: str | None,
    ignore: Collection[str],
) -> Channels:
    """The draws of a file of named arrays."""
    from_droo = wanted.workload and droo.GAINS in variables
    if from_droo:
        wanted = droo.wanted_in(variables, wanted)
        users_in = users_in or ("columns" if wanted.links[0] == droo.GAINS else None)
    vectors = None if ANTENNAS in ignore else _find_vectors(source, variables, wanted, notices)
    every = _find(source, variables, wanted, vectors)
    kept = drop_ignored({field: [column] for field, column in every.items()}, ignore, notices)
    found = {field: columns[0] for field, columns in kept.items()}
    used = {LAYOUT, "metadata", *(column.name for column in every.values())}
    used |= set(droo.LABELS if from_droo else ()) | ({vectors.name} if vectors else set())
    if extra := [name for name in variables if name not in used]:
        notices.append(f"arrays not used: {listing(extra)}")
    user = found.pop("user", None)
    places = {field: f"{source}, array {column.name!r}" for field, column in found.items()}
    arrays = {field: gathered(places[field], variables[c.name]) for field, c in found.items()}
    for field, array in arrays.items():
        # An uplink in the shape of the vectors keeps its axes, and is arranged as they are.
        if not (vectors and field == "uplink" and vectors.is_like(array)):
            arrays[field] = _matrix(places[field], array, notices)
    marked, present = LAYOUT in variables, None
    fields: dict[str, np.ndarray] = {}
    if vectors is None:
        present = _present(places, arrays, users_in)
        users_in = users_in or ("columns" if marked or present is not None else None)
        draws, users, transposed = _size_of_gains(
            places, arrays, found["downlink"].name, users_in, matlab, notices
        )
    else:
        users_in = users_in or ("columns" if marked else None)
        fields, transposed = arrange(
            vectors, found, places, arrays, wanted.antenna_axes, users_in, matlab, notices
        )
        draws, users, _ = fields[ANTENNAS].shape
    first = next(link for link in LINKS if link in arrays)
    gains = arrays[first]
    check_size(places[first], draws, users)
    if draws == 1:
        _refuse_long_table(source, variables, gains.shape)
    stored: dict[str, Any] = {field: (places[field], x.shape) for field, x in arrays.items()}
    if vectors is not None:
        stored |= {field: (places.get(field, vectors.place), None) for field in fields}
        arrays = {field: x for field, x in arrays.items() if field not in fields}

    names = None
    if user:
        place = f"{source}, array {user.name!r}"
        names = _user_names(gathered(place, variables[user.name]), users)
        if names is None:
            notices.append(f"{user.name!r} is not one name for each user, so it is not used")
        elif len(set(names)) < users:
            raise InputError(f"{place}: a user appears twice")
    for field, array in arrays.items():
        # A struct array's entry holds the values of one draw, even if it has one for all users.
        by_entry = array.lengths is not None and gains.lengths is not None
        if by_entry and field in PER_USER and array.shape == (draws, 1) and not transposed:
            shape: tuple[int, ...] = (draws, 1)
        else:
            shape = fit(places[field], field, array.shape, (draws, users), transposed)
        if shape == (users,) == (draws,) and field in PER_USER:
            notices.append(
                f"with as many draws as users, {found[field].name!r} is read as one value per "
                "user; for one per draw, give it the shape of the gains"
            )
        values = to_linear(source, field, found[field], array.read(), notices)
        refuse_decibels(source, field, found[field].name, values)
        values = (values.T if transposed else values).reshape(shape)
        fields[field] = np.broadcast_to(values, (draws, users) if field in PER_USER else draws)
        if present is not None and field in PER_USER:
            fields[field] = np.where(present, fields[field], 0.0)
    index = np.broadcast_to(np.arange(users, dtype=np.int32), (draws, users))
    if present is not None:
        notices.append("shorter entries are read as smaller draws")
    if vectors is not None and "downlink" in found:
        notice_double_loss(vectors.name, found["downlink"].name, fields, notices)
    return Channels(
        source=source,
        fields=fields,
        draws=None,
        users=names or [str(n + 1) for n in range(users)],
        user_index=index if present is None else np.where(present, index, np.int32(-1)),
        locate=_Places(stored, users, transposed, matlab).locate,
    )


__getattr__ = former_names(__name__, "npy_variables")
