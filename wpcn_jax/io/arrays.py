"""Draws held as arrays, draws × users."""

import dataclasses
import math
from collections.abc import Collection
from typing import Any

import numpy as np

from . import droo
from .channels import (
    LINKS,
    MAX_GAINS,
    PER_USER,
    Channels,
    InputError,
    check_size,
    listing,
)
from .names import (
    LAYOUT,
    Column,
    Wanted,
    check_columns,
    drop_ignored,
    match_names,
    refuse_decibels,
    to_linear,
)
from .variables import MAX_TEXT, TEXT, Variable, Variables, gathered

_MANY_USERS = 100
"""More users than this, and than there are draws, is more often a transposed array."""
CURE = "say which with --users-in rows or --users-in columns"
_TABLES = {
    "a MATLAB table": "save it with writetable(T, 'channels.csv'), or save its columns as arrays",
    "a pandas table": "save it with to_csv",
}


def squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    """A shape of more than two axes without those of length 1. A first axis stays the draws."""
    if len(shape) <= 2:
        return shape
    long = tuple(size for size in shape if size != 1)
    return long if len(long) > 1 else (shape[0], math.prod(shape[1:]))


def _refuse_other(place: str, variable: Variable) -> None:
    if variable.other in _TABLES:
        raise InputError(
            f"{place}: is {variable.other}, which cannot be read; {_TABLES[variable.other]}"
        )
    if variable.other or 0 in variable.shape:
        raise InputError(f"{place}: must be a numeric matrix, but is {variable.other or 'empty'}")


def _find(source: str, variables: Variables, wanted: Wanted) -> dict[str, Column]:
    """Each field's variable. The gains may be in any struct, and the rest beside or above them."""
    names = list(variables)
    leaves = [name.rpartition(".")[2] for name in names]
    found = {}
    chosen = [] if wanted.offload is None else [("offload", wanted.offload)]
    for link, asked in [*zip(LINKS, wanted.links, strict=True), *chosen]:
        if asked not in names and asked.strip("/").replace("/", ".") in names:
            asked = asked.strip("/").replace("/", ".")
        flag = f"--{link}" if link in LINKS else "--score or --offload"
        spelt = names if "." in asked else leaves
        columns = match_names(spelt, Wanted((asked, asked))).get("downlink", [])
        columns = [column for column in columns if column.user is None]
        columns = [column for column in columns if names[column.index] == asked] or columns
        if not columns:
            for name, variable in variables.items():
                if isinstance(variable, Variable) and variable.other in _TABLES:
                    _refuse_other(f"{source}, {name!r}", variable)
            raise InputError(
                f"{source}: there is no array {asked!r}; the arrays found are "
                f"{listing(names, 30)}. Name one with {flag}"
            )
        if len(columns) > 1:
            raise InputError(
                f"{source}: {listing([names[column.index] for column in columns])} could each be "
                f"the {link}; name one with {flag}"
            )
        found[link] = columns
    home = names[found["downlink"][0].index].split(".")[:-1]
    gains = {columns[0].index for columns in found.values()}
    near = [
        leaf if n not in gains and name.split(".")[:-1] == home[: name.count(".")] else ""
        for n, (name, leaf) in enumerate(zip(names, leaves, strict=True))
    ]
    for field, columns in match_names(near, Wanted(LINKS, wanted.workload)).items():
        if field not in (*LINKS, "draw") and columns[0].user is None:
            found[field] = columns
    named = {
        field: [Column(c.index, names[c.index], c.unit, None) for c in columns]
        for field, columns in found.items()
    }
    for field, columns in named.items():
        check_columns(source, field, columns)
    return {field: columns[0] for field, columns in named.items()}


def _transposed(
    place: str, shape: tuple[int, ...], users_in: str | None, matlab: bool, notices: list[str]
) -> bool:
    """Whether the users are in the rows of the gains."""
    if len(shape) > 2:
        raise InputError(f"{place}: has shape {shape}, but must be draws × users")
    if math.prod(shape) > MAX_GAINS:
        raise InputError(
            f"{place}: shape {shape} passes the limit of {MAX_GAINS:,} gains per link; split it"
        )
    if users_in or len(shape) < 2 or shape[0] == 1:
        return users_in == "rows" and len(shape) == 2
    rows, columns = shape
    if columns == 1 and matlab:
        if rows > _MANY_USERS:
            raise InputError(
                f"{place}: a column of {rows:,} could be one draw of {rows:,} users or {rows:,} "
                f"draws of one user; {CURE}"
            )
        notices.append(f"the column vector is read as one draw of {rows} users; if not, {CURE}")
        return True
    if columns > max(rows, _MANY_USERS):
        raise InputError(
            f"{place}: looks transposed, since its shape {shape} would be {rows:,} draws of "
            f"{columns:,} users; {CURE}"
        )
    if columns == 1 or columns > 4 * rows:
        notices.append(f"read as {rows:,} draws × {columns} users; if transposed, --users-in rows")
    return False


def _fit(
    place: str, field: str, given: tuple[int, ...], shape: tuple[int, int], transposed: bool
) -> tuple[int, ...]:
    """The shape, ready to broadcast, of a variable that goes with gains of ``shape``."""
    draws, users = shape
    size = math.prod(given)
    vector = len(given) <= 2 and size == max(given, default=1)
    if size == 1:
        return ()
    if field not in PER_USER:
        if vector and size == draws:
            return (draws,)
    elif vector and size == users:
        return (users,)
    elif (given[::-1] if transposed else given) == shape:
        return shape
    wanted = "one per user, or the shape of the gains" if field in PER_USER else "one per draw"
    swapped = size == (draws if field in PER_USER else users) or size == draws * users
    raise InputError(
        f"{place}: has shape {given}, but with {draws:,} draws of {users:,} users it needs one "
        f"value, or {wanted}" + ("; is an array transposed?" if swapped else "")
    )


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
    """``stored`` has each field's array in words, and its shape in the file."""

    stored: dict[str, tuple[str, tuple[int, ...]]]
    users: int
    transposed: bool
    matlab: bool

    def locate(self, field: str, draw: int, user: int) -> str:
        place, given = self.stored[field]
        size, first = math.prod(given), int(self.matlab)
        if size == 1:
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
    every = _find(source, variables, wanted)
    kept = drop_ignored({field: [column] for field, column in every.items()}, ignore, notices)
    found = {field: columns[0] for field, columns in kept.items()}
    used = {LAYOUT, "metadata", *(column.name for column in every.values())}
    used |= set(droo.LABELS if from_droo else ())
    if extra := [name for name in variables if name not in used]:
        notices.append(f"arrays not used: {listing(extra)}")
    user = found.pop("user", None)
    places = {field: f"{source}, array {column.name!r}" for field, column in found.items()}
    arrays = {
        field: _matrix(places[field], gathered(places[field], variables[column.name]), notices)
        for field, column in found.items()
    }
    present = _present(places, arrays, users_in)
    down, up = (arrays[link].shape for link in LINKS)
    users_in = users_in or ("columns" if LAYOUT in variables or present is not None else None)
    transposed = _transposed(places["downlink"], down, users_in, matlab, notices)
    draws, users = (1, 1, *(down[::-1] if transposed else down))[-2:]
    if up != down and not (draws == 1 and math.prod(up) == max(up, default=1) == users):
        cause = "it looks transposed" if up == down[::-1] else "they must be equal"
        raise InputError(
            f"{places['uplink']}: has shape {up}, but {found['downlink'].name!r} has {down}; "
            + cause
        )
    check_size(places["downlink"], draws, users)
    if draws == 1:
        _refuse_long_table(source, variables, down)

    names = None
    if user:
        place = f"{source}, array {user.name!r}"
        names = _user_names(gathered(place, variables[user.name]), users)
        if names is None:
            notices.append(f"{user.name!r} is not one name for each user, so it is not used")
        elif len(set(names)) < users:
            raise InputError(f"{place}: a user appears twice")
    fields = {}
    for field, array in arrays.items():
        # A struct array's entry holds the values of one draw, even if it has one for all users.
        by_entry = array.lengths is not None and arrays["downlink"].lengths is not None
        if by_entry and field in PER_USER and array.shape == (down[0], 1) and not transposed:
            shape: tuple[int, ...] = (draws, 1)
        else:
            shape = _fit(places[field], field, array.shape, (draws, users), transposed)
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
    stored = {field: (places[field], array.shape) for field, array in arrays.items()}
    return Channels(
        source=source,
        fields=fields,
        draws=None,
        users=names or [str(n + 1) for n in range(users)],
        user_index=index if present is None else np.where(present, index, np.int32(-1)),
        locate=_Places(stored, users, transposed, matlab).locate,
    )
