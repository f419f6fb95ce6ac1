"""Draws held as arrays, draws × users."""

import dataclasses
import math
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from .channels import LINKS, MAX_GAINS, PER_USER, Channels, InputError, check_size, listing
from .containers import Variable, Variables, npy_array
from .names import (
    Column,
    check_columns,
    drop_ignored,
    match_names,
    normalise,
    refuse_decibels,
    to_linear,
)

LAYOUT = "wpcn_layout"
"""The variable by which a generated file says that its arrays are draws × users."""
_MANY_USERS = 100
"""More users than this, and than there are draws, is more often a transposed array."""
_CURE = "say which with --users-in rows or --users-in columns"


def npy_variables(path: Path, links: tuple[str, str], sure: bool, notices: list[str]) -> Variables:
    """Names for what a ``.npy`` file holds, since its one array has none."""

    def held(array: np.ndarray) -> Variable:
        return Variable(array.shape, lambda: array)

    array = npy_array(path)
    if array.dtype.names:
        return {name: held(array[name]) for name in array.dtype.names}

    def name(link: str, file: Path) -> str:
        return f"{link}_db" if normalise(file.stem).endswith("_db") else link

    down, up = links
    if up.lower().endswith(".npy"):
        return {name(down, path): held(array), name(up, Path(up)): held(npy_array(Path(up)))}
    if array.ndim == 3 and len(array) == 2 and down != up:
        notices.append("the first axis is read as downlink, then uplink")
        return {name(down, path): held(array[0]), name(up, path): held(array[1])}
    if array.ndim == 2 and len(array) == 2 and not sure and down != up:
        raise InputError(
            f"{path}: shape {array.shape} could be two links or two draws; save two links with "
            "shape (2, draws, users), or pass --users-in columns for two draws"
        )
    notices.append("its one array is used for both links; for another uplink, --uplink FILE.npy")
    return {name(link, path): held(array) for link in links}


def _find(source: str, names: list[str], links: tuple[str, str]) -> dict[str, Column]:
    """Each field's variable. The gains may be in any struct, and the rest beside or above them."""
    leaves = [name.rpartition(".")[2] for name in names]
    found = {}
    for link, asked in zip(LINKS, links, strict=True):
        spelt = names if "." in asked else leaves
        columns = match_names(spelt, asked, asked).get(link, [])
        columns = [column for column in columns if column.user is None]
        columns = [column for column in columns if names[column.index] == asked] or columns
        if not columns:
            hint = " (a MATLAB table needs writetable)" if "None.s0" in names else ""
            raise InputError(
                f"{source}: there is no array {asked!r}; the arrays found are "
                f"{listing(names, 30)}{hint}. Name one with --{link}"
            )
        if len(columns) > 1:
            raise InputError(
                f"{source}: {listing([names[column.index] for column in columns])} could each be "
                f"the {link}; name one with --{link}"
            )
        found[link] = columns
    home = names[found["downlink"][0].index].split(".")[:-1]
    gains = {columns[0].index for columns in found.values()}
    near = [
        leaf if n not in gains and name.split(".")[:-1] == home[: name.count(".")] else ""
        for n, (name, leaf) in enumerate(zip(names, leaves, strict=True))
    ]
    for field, columns in match_names(near, *LINKS).items():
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
    if len(shape) > 2 or 0 in shape:
        raise InputError(f"{place}: has shape {shape}, but must be draws × users")
    if users_in or len(shape) < 2 or shape[0] == 1:
        return users_in == "rows" and len(shape) == 2
    rows, columns = shape
    if columns == 1 and matlab:
        if rows > _MANY_USERS:
            raise InputError(
                f"{place}: a column of {rows:,} could be one draw of {rows:,} users or {rows:,} "
                f"draws of one user; {_CURE}"
            )
        notices.append(f"the column vector is read as one draw of {rows} users; if not, {_CURE}")
        return True
    if columns > max(rows, _MANY_USERS):
        raise InputError(
            f"{place}: looks transposed, since its shape {shape} would be {rows:,} draws of "
            f"{columns:,} users; {_CURE}"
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
    if math.prod(variable.shape) > MAX_GAINS:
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


def read_arrays(
    source: str,
    variables: Variables,
    links: tuple[str, str],
    *,
    users_in: str | None,
    matlab: bool,
    ignore: Collection[str],
    notices: list[str],
) -> Channels:
    """The draws of a file of named arrays."""
    every = _find(source, list(variables), links)
    kept = drop_ignored({field: [column] for field, column in every.items()}, ignore, notices)
    found = {field: columns[0] for field, columns in kept.items()}
    used = {LAYOUT, "metadata", *(column.name for column in every.values())}
    if extra := [name for name in variables if name not in used]:
        notices.append(f"arrays not used: {listing(extra)}")

    def place(field: str) -> str:
        return f"{source}, array {found[field].name!r}"

    def read(field: str) -> np.ndarray:
        array = variables[found[field].name].read()
        if array.dtype.kind not in "biufc" or array.size == 0:
            raise InputError(
                f"{place(field)}: must be a numeric matrix, not text, a cell array, a struct "
                "array or empty"
            )
        return to_linear(source, field, found[field], array, notices)

    down, up = (variables[found[link].name].shape for link in LINKS)
    users_in = users_in or ("columns" if LAYOUT in variables else None)
    transposed = _transposed(place("downlink"), down, users_in, matlab, notices)
    draws, users = (1, 1, *(down[::-1] if transposed else down))[-2:]
    if up != down and not (draws == 1 and math.prod(up) == max(up, default=1) == users):
        cause = "it looks transposed" if up == down[::-1] else "they must be equal"
        raise InputError(
            f"{place('uplink')}: has shape {up}, but {found['downlink'].name!r} has {down}; {cause}"
        )
    check_size(place("downlink"), draws, users)

    names = None
    if column := found.pop("user", None):
        names = _user_names(variables[column.name], users)
        if names is None:
            notices.append(f"{column.name!r} is not one name for each user, so it is not used")
        elif len(set(names)) < users:
            raise InputError(f"{source}, array {column.name!r}: a user appears twice")
    fields = {}
    for field in found:
        given = variables[found[field].name].shape
        shape = _fit(place(field), field, given, (draws, users), transposed)
        if shape == (users,) == (draws,) and field in PER_USER:
            notices.append(
                f"with as many draws as users, {found[field].name!r} is read as one value per "
                "user; for one per draw, give it the shape of the gains"
            )
        values = read(field)
        refuse_decibels(source, field, found[field].name, values)
        values = (values.T if transposed else values).reshape(shape)
        fields[field] = np.broadcast_to(values, (draws, users) if field in PER_USER else draws)
    stored = {field: (place(field), variables[x.name].shape) for field, x in found.items()}
    return Channels(
        source=source,
        fields=fields,
        draws=None,
        users=names or [str(n + 1) for n in range(users)],
        user_index=np.broadcast_to(np.arange(users, dtype=np.int32), (draws, users)),
        locate=_Places(stored, users, transposed, matlab).locate,
    )
