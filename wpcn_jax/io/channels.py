"""What a channel file holds, whatever its format, and how it becomes a ``Network``."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core import field_names
from .._core.arguments import as_complex_array, as_real_array
from .._core.field_names import ANTENNAS, DEVICE_ARRAYS
from .._core.field_names import LINKS as LINKS  # A released name.
from .._core.notices import InputNotice as InputNotice

if TYPE_CHECKING:
    from .._physics.network import Network

MAX_USERS = 10_000
MAX_GAINS = 50_000_000
"""Draws times the users of the largest draw."""
MAX_ANTENNAS = 1024
"""One slot's covariance then takes 16 MiB."""
MAX_BYTES = 2**31

_DIVISORS = ("cycles_per_bit", "capacitance", "overhead")
WORKLOAD = ("bandwidth", *_DIVISORS, "max_frequency")
"""The arguments of ``offloading.solve`` that a file may hold, as it may a choice, ``offload``."""
PER_USER = (*field_names.PER_USER, "min_rates", *WORKLOAD[1:], "offload")
PER_DRAW = (*field_names.PER_DRAW, "bandwidth")
DEFAULTS = {"p_peak": math.inf, "efficiency": 1.0, "snr_gap": 1.0, "si": 0.0, "weights": 1.0}
WORKLOAD_DEFAULTS = dict(zip(WORKLOAD, (2e6, 100.0, 1e-26, 1.0, math.inf), strict=True))


class InputError(ValueError):
    """A file is wrong or ambiguous. The message gives the file, the place and the cause."""


def check_size(place: str, draws: int, users: int, antennas: int = 1) -> None:
    """Refuse a problem past the limits, before any memory is spent on it."""
    if users > MAX_USERS:
        raise InputError(f"{place}: a draw has {users:,} users; the limit is {MAX_USERS:,}")
    if draws * users > MAX_GAINS:
        raise InputError(
            f"{place}: {draws:,} draws of up to {users:,} users pass the limit of {MAX_GAINS:,} "
            "gains per link; split the file"
        )
    if antennas > MAX_ANTENNAS:
        raise InputError(f"{place}: there are {antennas:,} antennas; the limit is {MAX_ANTENNAS:,}")
    if draws * users * antennas > MAX_GAINS:
        raise InputError(
            f"{place}: {draws:,} draws of {users:,} users and {antennas:,} antennas pass the limit "
            f"of {MAX_GAINS:,} entries; split the file"
        )


def power_of(coefficients: np.ndarray) -> np.ndarray:
    """|h|² of each, in float64."""
    with np.errstate(over="ignore"):
        return np.square(coefficients.real, dtype=float) + np.square(coefficients.imag, dtype=float)


def listing(items: Sequence[object], most: int = 12) -> str:
    """The first few items, quoted so that stray spaces and control characters show."""
    shown = ", ".join(repr(str(item)[:40]) for item in items[:most])
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "") or "nothing"


def in_range(field: str, values: np.ndarray) -> np.ndarray:
    """Where ``values`` are valid for a field, by the solvers' rules."""
    if field == ANTENNAS:
        return np.isfinite(values)
    if field == "offload":
        return (values == 0) | (values == 1)
    above = values > 0 if field in ("noise", "snr_gap", *_DIVISORS) else values >= 0
    if field in ("p_peak", "max_frequency", "max_transmit_power"):
        return above
    return above & (values <= 1 if field == "efficiency" else values < np.inf)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Channels:
    """The draws of a file, in linear SI units and float64.

    Attributes:
        source: the file.
        fields: the ``Network`` fields that it holds, and the solvers' arguments; each is
            ``(draws, K)`` or ``(draws,)``, but ``antennas`` is complex and ``(draws, K, M)``. K is
            the size of the largest draw.
        draws: each draw's label; ``None`` if they are only numbered, from 0.
        users: the distinct users' names.
        user_index: ``(draws, K)`` which of ``users`` has each slot; −1 pads a smaller draw.
        locate: the place in the file of ``(field, draw, slot)``, in words.
    """

    source: str
    fields: dict[str, np.ndarray]
    draws: Sequence[str] | None
    users: Sequence[str]
    user_index: np.ndarray
    locate: Callable[[str, int, int], str]

    def __repr__(self) -> str:
        draws, users = self.user_index.shape
        return f"Channels({self.source!r}, {draws=}, {users=}, fields={list(self.fields)})"

    @property
    def min_rates(self) -> np.ndarray | None:
        """``(draws, K)`` demands for ``solve``, if the file has any."""
        return self.fields.get("min_rates")

    @property
    def offload(self) -> np.ndarray | None:
        """``(draws, K)`` the choices that ``load`` was asked for, as 0 and 1."""
        return self.fields.get("offload")

    @property
    def workload(self) -> dict[str, np.ndarray]:
        """What the file says of the computing, as arguments of ``offloading.solve``."""
        return {
            name: self.per_user(name, x) if name in PER_USER else x
            for name, x in self.fields.items()
            if name in WORKLOAD
        }

    def draw_label(self, draw: int) -> str:
        """What the file calls a draw."""
        return str(draw) if self.draws is None else self.draws[draw]

    def _as_floats(self, name: str, value: Any) -> np.ndarray:
        """A copy, unless it is the file's own array."""
        own = isinstance(value, np.ndarray) and value is self.fields.get(name)
        return value if own else np.array(as_real_array(name, value), float)

    def per_user(self, name: str, value: Any) -> np.ndarray:
        """``(draws, K)`` from a number, one number per user, or a full array.

        Padding is 0, or 1 in what is divided by.
        """
        array, index = self._as_floats(name, value), self.user_index
        present = index >= 0
        if array.shape == (len(self.users),) and len(self.users) > 1:
            if not (index == np.arange(index.shape[1])).all() or len(array) > index.shape[1]:
                array = array[index]
        elif array.size != 1 and array.shape not in (index.shape, (len(index), 1)):
            raise ValueError(
                f"{name} has {array.size} values, but {self.source} has {len(self.users)} users "
                f"({listing(self.users)}); give one value, or one for each user"
            )
        array = np.broadcast_to(array, index.shape)
        return array if present.all() else np.where(present, array, float(name in _DIVISORS))

    def per_draw(self, name: str, value: Any) -> np.ndarray:
        """``(draws,)`` from a number, or one number per draw."""
        array, draws = self._as_floats(name, value), len(self.user_index)
        if array.shape not in ((), (1,), (draws,)):
            raise ValueError(
                f"{name} has shape {array.shape}, but {self.source} has {draws:,} draws; give one "
                "value, or one for each draw"
            )
        return np.broadcast_to(array, draws)

    def per_antenna(self, name: str, value: Any) -> np.ndarray:
        """``(draws, K, M)`` from a channel vector for each user, or a full array."""
        if isinstance(value, np.ndarray) and value is self.fields.get(name):
            return value
        array, index = np.array(as_complex_array(name, value), complex), self.user_index
        if array.ndim == 2 and len(array) == len(self.users):
            array = array[index]
        elif array.ndim != 3 or array.shape[:2] != index.shape:
            raise ValueError(
                f"{name} has shape {array.shape}, but {self.source} has {len(index):,} draws of "
                f"{len(self.users)} users; give users × antennas, or draws × users × antennas"
            )
        return np.where(index[..., None] >= 0, array, 0)

    def inputs(self, **settings: Any) -> dict[str, np.ndarray]:
        """Every field as a numpy array over the draws. A setting replaces the file's values."""
        given = {name: value for name, value in settings.items() if value is not None}
        if unknown := [name for name in given if name not in (*PER_USER, *PER_DRAW, ANTENNAS)]:
            raise TypeError(f"unknown setting {listing(unknown)}")
        for name in [name for name in given if name in self.fields]:
            message = f"{self.source}: the {name} given replaces the one in the file"
            warnings.warn(message, InputNotice, stacklevel=2)
        merged = {**DEFAULTS, **self.fields, **given}
        if missing := [name for name in ("p_avg", "noise") if name not in merged]:
            raise ValueError(f"{self.source} has no {' or '.join(missing)}; give it in watts")
        spread = {**dict.fromkeys(PER_USER, self.per_user), ANTENNAS: self.per_antenna}
        return {name: spread.get(name, self.per_draw)(name, x) for name, x in merged.items()}

    def network(self, **settings: Any) -> "Network":
        """The draws as a ``Network``. ``settings`` are its fields, and replace the file's.

        Padding has zero gain and zero weight, so it counts under no objective. Demands and the
        workload are not part of a network: pass ``min_rates`` or ``workload`` to the solver.
        """
        from .._physics.network import FIELDS, Network

        if "min_rates" in settings:
            raise TypeError("min_rates is an argument of solve, not a field of Network")
        if foreign := [name for name in settings if name in (*WORKLOAD, "offload")]:
            raise TypeError(f"{foreign[0]} is an argument of offloading.solve, not of Network")
        static = {name: settings.pop(name) for name in ("harvester", "causal") if name in settings}
        own = (*FIELDS, *DEVICE_ARRAYS, ANTENNAS)
        arrays = {name: x for name, x in self.inputs(**settings).items() if name in own}
        return Network(**arrays, **static)
