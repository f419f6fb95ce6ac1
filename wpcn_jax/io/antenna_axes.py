"""Which axis of an array of channel vectors holds the draws, the users and the antennas."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from .channels import InputError
from .shapes import (
    MANY_USERS,
    WIDE,
    Shape,
    draws_and_users,
    fit,
    is_vector,
    squeezed,
    users_in_rows,
)

Axes = tuple[str, ...]
AXES = ("draws", "users", "antennas")


def parse_axes(given: str | Sequence[str]) -> Axes:
    """The names in ``"users,antennas,draws"``, or in a sequence."""
    names = given.split(",") if isinstance(given, str) else given
    axes = tuple(str(name).strip().lower() for name in names)
    if not axes or len(set(axes)) < len(axes) or not set(axes) <= set(AXES):
        raise ValueError(
            f"--antenna-axes must name each axis once, out of {', '.join(AXES)}, as in "
            f"users,antennas,draws; got {given!r}"
        )
    return axes


def sizes(shape: Shape, axes: Axes) -> tuple[int, int, int]:
    """The numbers of draws, users and antennas. An axis that is not there has length 1."""
    named = dict(zip(axes, shape, strict=True))
    draws, users, antennas = (named.get(name, 1) for name in AXES)
    return draws, users, antennas


def arranged(array: np.ndarray, axes: Axes) -> np.ndarray:
    """``(draws, K, M)``."""
    order = [axes.index(name) for name in AXES if name in axes]
    return array.transpose(order).reshape(sizes(array.shape, axes))


def _in_words(shape: Shape, axes: Axes) -> str:
    counts = zip(sizes(shape, axes), AXES, strict=True)
    return " × ".join(f"{n:,} {name[:-1] if n == 1 else name}" for n, name in counts)


@dataclasses.dataclass(frozen=True)
class Evidence:
    """What a file says about the axes of its channel vectors.

    Attributes:
        place: of the vectors, in words.
        shape: theirs.
        gains: the shape of each link that has one number for a user.
        users_in: where the gains have their users, if that is known.
        matlab: whether MATLAB or Octave wrote the file.
        named: whether they have the name ``antennas``, as in a file that was made for ``load``.
    """

    place: str
    shape: Shape
    gains: dict[str, Shape]
    users_in: str | None
    matlab: bool
    named: bool

    def reading(self, given: Axes | None, notices: list[str]) -> tuple[Shape, Axes, bool]:
        """The shape without spare axes, their names, and whether the gains have users in rows."""
        if given is not None:
            shape = self._shape_for(given)
            return shape, given, self._gains_transposed(shape, given)
        if len(self.shape) < len(AXES):
            return self.shape, *self._of_fewer_axes(notices)
        if len(self.shape) == len(AXES):
            return self.shape, self._of_three_axes(notices), self.users_in == "rows"
        if len(shape := squeezed(self.shape)) > len(AXES):
            raise InputError(f"{self.place}: has shape {shape}, but must be {' × '.join(AXES)}")
        notices.append(f"shape {self.shape} is read as {shape}, without its axes of length 1")
        return dataclasses.replace(self, shape=shape).reading(None, notices)

    def _shape_for(self, axes: Axes) -> Shape:
        """With an axis for each name. MATLAB drops a last axis of 1, and has no vectors."""
        if len(self.shape) <= len(axes):
            return self.shape + (1,) * (len(axes) - len(self.shape))
        if len(long := tuple(size for size in self.shape if size != 1)) != len(axes):
            raise InputError(
                f"{self.place}: has shape {self.shape}, but --antenna-axes names {','.join(axes)}"
            )
        return long

    def _gains_transposed(self, shape: Shape, axes: Axes) -> bool:
        draws, users, _ = sizes(shape, axes)
        if self.users_in or (users, draws) not in self.gains.values():
            return self.users_in == "rows"
        if draws == users > 1 and axes.index("users") < axes.index("draws"):
            raise InputError(
                f"{self.place}: has its users before its draws, and there are {users} of each; "
                "say where the gains have their users with --users-in rows or --users-in columns"
            )
        return draws != users

    def _gains_suit(self, draws: int, users: int, transposed: bool) -> bool:
        try:
            for link, shape in self.gains.items():
                fit(self.place, link, shape, (draws, users), transposed)
        except InputError:
            return False
        return True

    def _readings(self, suits: Callable[[int, int], bool]) -> list[Axes]:
        """The distinct ones whose draws and users ``suits`` accepts, in the usual order first."""
        readings: dict[Axes, Axes] = {}
        for axes in itertools.permutations(AXES, len(self.shape)):
            if suits(*sizes(self.shape, axes)[:2]):
                long = tuple(name for name, n in zip(axes, self.shape, strict=True) if n > 1)
                readings.setdefault(long, axes)
        if not readings:
            shapes = " and ".join(f"the {link} has shape {x}" for link, x in self.gains.items())
            raise InputError(
                f"{self.place}: has shape {self.shape}, but {shapes}; it must be "
                f"{' × '.join(AXES)}, with the draws and users of the gains. If it holds no "
                "channel vectors, pass --no-antennas"
            )
        return list(readings.values())

    def _in_doubt(self, readings: list[Axes]) -> InputError:
        choices = (f"{','.join(axes)} for {_in_words(self.shape, axes)}" for axes in readings)
        return InputError(
            f"{self.place}: the axes of shape {self.shape} are in doubt; name them with "
            f"--antenna-axes: {'; '.join(choices)}"
        )

    def _notice(self, axes: Axes) -> str:
        return (
            f"the channel vectors of shape {self.shape} are read with the axes {','.join(axes)}, "
            f"as {_in_words(self.shape, axes)}; for others, pass --antenna-axes"
        )

    def _of_three_axes(self, notices: list[str]) -> Axes:
        """The usual order if the gains allow it. Another is taken only if it alone is possible."""
        ways = [self.users_in == "rows"] if self.users_in else [False, True]
        readings = self._readings(lambda n, k: any(self._gains_suit(n, k, way) for way in ways))
        draws, users, antennas = self.shape
        if self.users_in == "rows" or not self._gains_suit(draws, users, transposed=False):
            if len(readings) > 1 or self.users_in is None:
                raise self._in_doubt(readings)
            notices.append(self._notice(readings[0]))
            return readings[0]
        if self.users_in is None:
            # A matrix of gains shows which axis has the antennas, however many they are.
            shown = not all(map(is_vector, self.gains.values()))
            # In MATLAB the draws often come last, so only a long first axis is taken for them.
            least = max(users, antennas) * (1 if self.named else WIDE)
            unsettled = self.matlab and not shown and draws < least
            too_wide = max(users, 0 if shown else antennas) > max(draws, MANY_USERS)
            if too_wide or (unsettled and len(readings) > 1):
                raise self._in_doubt(readings)
            if not shown or users > WIDE * draws or antennas in (draws, users):
                notices.append(self._notice(AXES))
        return AXES

    def _of_fewer_axes(self, notices: list[str]) -> tuple[Axes, bool]:
        """One draw, one user or one antenna, as the gains say."""
        # One number for the downlink serves any number of users.
        telling = [x for link, x in self.gains.items() if link == "uplink" or math.prod(x) > 1]
        gains = max(telling, key=math.prod, default=None)
        if gains is None or (math.prod(gains) == 1 and not is_vector(self.shape)):
            if len(readings := self._readings(lambda *_: True)) > 1:
                raise self._in_doubt(readings)
            return readings[0], False
        transposed = users_in_rows(self.place, gains, self.users_in, self.matlab, notices)
        size = draws_and_users(gains, transposed)
        readings = self._readings(lambda *found: found == size)
        if len(readings) > 1 and min(size) == 1 and self.users_in == "columns":
            raise self._in_doubt(readings)  # One draw's matrix usually has its users in rows.
        # With one antenna and as many draws as users, the array lies as the gains do.
        axes = readings[-1 if transposed and min(size) > 1 else 0]
        notices.append(self._notice(axes))
        return axes, transposed
