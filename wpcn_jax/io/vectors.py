"""The channel vectors of an antenna array: draws × users × antennas, and the gains beside them."""

import math
from typing import NamedTuple

import numpy as np

from .._core.field_names import ANTENNAS, LINKS
from .antenna_axes import Axes, Evidence, arranged, sizes
from .channels import MAX_GAINS, InputError, check_size, power_of
from .names import Column, Wanted, is_beside, match_arrays, refuse_decibels, to_linear
from .variables import Cells, Variable, Variables, first_entry

COMBINED = (
    "{} holds channel vectors g; the uplink gains are ||g||^2, as after maximum-ratio combining"
)
_WITH_PATH_LOSS = 0.05
"""Power gains that all lie below this are no fading of unit mean."""


class Vectors(NamedTuple):
    """An array of channel vectors as it is stored, with its name and its place in words."""

    name: str
    place: str
    array: np.ndarray

    def is_like(self, variable: Variable) -> bool:
        """Whether a variable is numeric and of the same shape."""
        return not variable.other and variable.shape == self.array.shape


def _entries_fit(variable: Variable) -> bool:
    return math.prod(variable.shape) <= MAX_GAINS


def _holds_vectors(node: Variable | Cells) -> bool:
    """Whether it is complex or has three axes, as no count or list of positions does."""
    entry = first_entry(node)
    if not isinstance(entry, Variable) or entry.other or 0 in entry.shape:
        return False
    three_axes = len(entry.shape) > 2 and math.prod(entry.shape) > 1
    return three_axes or not _entries_fit(entry) or np.iscomplexobj(entry.read())


def plain_vectors(
    variables: Variables, columns: list[Column], wanted: Wanted, notices: list[str]
) -> list[Column]:
    """Those of the arrays named ``antennas`` that are the channel vectors of the gains wanted."""
    uplinks = match_arrays(list(variables), wanted.links[1]) if columns else []
    found = []
    for column in columns:
        node = variables[column.name]
        doubt = None
        if not _holds_vectors(node):
            if isinstance(node, Variable) and not node.other and math.prod(node.shape) > 1:
                doubt = "is real and has no third axis"
        elif len(uplinks) == 1 and not is_beside(column.name, uplinks[0].name):
            doubt = f"is not beside {uplinks[0].name!r}"
        else:
            found.append(column)
        if doubt:
            notices.append(
                f"{column.name!r} {doubt}, so it is not taken for channel vectors; if it holds "
                f"them, pass --antennas {column.name}"
            )
    return found


def read_vectors(source: str, variables: Variables, column: Column) -> Vectors:
    """The array that holds them, whatever its axes are."""
    node, place = variables[column.name], f"{source}, array {column.name!r}"
    if isinstance(node, Cells):
        raise InputError(
            f"{place}: is a cell array or a struct array; save one array of draws × users × "
            "antennas, which from cells H of users × antennas is permute(cat(3, H{:}), [3 1 2])"
        )
    if node.other or 0 in node.shape:
        raise InputError(f"{place}: must be a numeric array, but is {node.other or 'empty'}")
    if column.unit == "db":
        raise InputError(f"{place}: must hold complex coefficients, not decibels")
    if not _entries_fit(node):
        raise InputError(
            f"{place}: shape {node.shape} passes the limit of {MAX_GAINS:,} entries; split it"
        )
    array = node.read()
    if array.size == 1 and not np.iscomplexobj(array):
        raise InputError(
            f"{place}: is the one number {array.item():g}, but must hold a channel vector for each "
            "user, as draws × users × antennas"
        )
    return Vectors(column.name, place, array)


def _refuse_ragged(places: dict[str, str], arrays: dict[str, Variable]) -> None:
    for field, array in arrays.items():
        if array.lengths is not None and np.ptp(array.lengths):
            raise InputError(
                f"{places[field]}: its entries differ in length, but with antennas every draw has "
                "the same users; give those that are absent a gain and a weight of 0"
            )


def arrange(
    vectors: Vectors,
    found: dict[str, Column],
    places: dict[str, str],
    arrays: dict[str, Variable],
    axes: Axes | None,
    users_in: str | None,
    matlab: bool,
    notices: list[str],
) -> tuple[dict[str, np.ndarray], bool]:
    """The fields that come from channel vectors, and whether other arrays have users in rows.

    The fields are ``antennas``, a ``downlink`` of 1 if there is none, and the ``uplink`` if that
    is stored as vectors too.
    """
    place, shape = vectors.place, vectors.array.shape
    _refuse_ragged(places, arrays)
    if "downlink" in found and found["downlink"].name == vectors.name:
        raise InputError(f"{place}: cannot be the downlink too; without --downlink, that is 1")
    if "downlink" in arrays and len(arrays["downlink"].shape) > 2:
        raise InputError(
            f"{places['downlink']}: has shape {arrays['downlink'].shape}, but beside the channel "
            f"vectors in {vectors.name!r} it must be draws × users"
        )
    gains = {link: arrays[link].shape for link in LINKS if link in arrays}
    uplink, coefficients = None, found["uplink"].name == vectors.name
    if vectors.is_like(arrays["uplink"]):
        stored = arrays["uplink"].read()
        coefficients |= np.iscomplexobj(stored)
        if coefficients or stored.ndim > 2:
            uplink = stored
            del gains["uplink"]
    evidence = Evidence(
        place, shape, gains, users_in, matlab, vectors.name.rpartition(".")[2] == ANTENNAS
    )
    shape, axes, transposed = evidence.reading(axes, notices)

    draws, users, count = sizes(shape, axes)
    check_size(place, draws, users, count)
    if not np.iscomplexobj(vectors.array):
        notices.append(f"{vectors.name!r} is real; it is read as coefficients h, not as |h|^2")
    array = arranged(vectors.array.reshape(shape), axes)
    fields = {ANTENNAS: np.ascontiguousarray(array, complex)}
    if "downlink" not in arrays:
        fields["downlink"] = np.broadcast_to(1.0, (draws, users))
    if uplink is not None:
        uplink = arranged(uplink.reshape(shape), axes)
        fields["uplink"] = _combined(
            places["uplink"], found["uplink"], uplink, coefficients, notices
        )
    return fields, transposed


def _combined(
    place: str, column: Column, uplink: np.ndarray, coefficients: bool, notices: list[str]
) -> np.ndarray:
    """``(draws, K)`` gains after maximum-ratio combining."""
    if not coefficients and uplink.shape[-1] == 1:
        gains = to_linear(place, "uplink", column, uplink[..., 0], notices)
        refuse_decibels(place, "uplink", column.name, gains)
        return gains
    if not coefficients:
        raise InputError(
            f"{place}: is real and has a value for each antenna, which could be a coefficient or a "
            "power gain; save complex coefficients, or the gain after combining as draws × users"
        )
    if column.unit == "db":
        raise InputError(f"{place}: is complex, but decibels must be real")
    notices.append(COMBINED.format(repr(column.name)))
    return power_of(uplink).sum(-1)


def notice_double_loss(
    antennas: str, downlink: str, fields: dict[str, np.ndarray], notices: list[str]
) -> None:
    """A file may hold the path loss in the vectors, and again as the gain of one antenna."""
    powers = fields["downlink"], power_of(fields[ANTENNAS])
    if all(0 < np.fmax.reduce(x, axis=None) < _WITH_PATH_LOSS for x in powers):
        notices.append(
            f"{downlink!r} multiplies the power gain of {antennas!r}, and both seem to include the "
            "path loss; if they do, leave the downlink out of the file"
        )
