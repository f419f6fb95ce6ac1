"""What a sweep computes. Flags, TOML files and Python keywords all pass through here."""

import dataclasses
import difflib
import functools
import itertools
import math
import numbers
import tomllib
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from .._core.arguments import as_float_dtype, unwrapped
from .._core.field_names import ANTENNAS_WITH_HARVESTER, DEVICE_ARRAYS, OPTIONAL_FIELDS
from .._core.status import FAULTS, OBJECTIVES, PROTOCOLS, SPLIT_IMPULSE
from .._released import former_arguments, former_names
from ..io.atomic import PathLike
from ..io.channels import MAX_ANTENNAS, MAX_USERS, InputNotice
from ..io.harvester_settings import Record, read_harvester
from ..io.quantities import (
    expand,
    parse_angle,
    parse_count,
    parse_energy,
    parse_number,
    parse_power,
    parse_ratio,
    share_unit,
)
from ..io.reading import check_readable
from .tally import MEASURES, Tally

MAX_DRAWS = 4_000_000_000
MAX_POINTS = 100_000


class GridPoint(NamedTuple):
    """One point of the grid. The fields that need a new compilation vary slowest.

    Those with a default are ``None`` unless they are axes of this sweep.
    """

    users: int
    antennas: int | None
    objective: str
    protocol: str
    si: float
    peak_ratio: float
    p_avg: float
    noise: float | None = None
    path_loss_exponent: float | None = None
    efficiency: float | None = None
    circuit_power: float | None = None
    stored_energy: float | None = None
    max_transmit_power: float | None = None


NUMBER_OR_AXIS = ("noise", "path_loss_exponent")
"""One value is held as a number, and several are an axis."""
PER_USER_OR_AXIS = ("efficiency", *DEVICE_ARRAYS)
"""A list has a value for each user, unless ``vary`` names it."""


def _within(parse: Callable[[str], Any], least: float, most: float) -> Callable[[str], Any]:
    def read(text: str) -> Any:
        if not least <= (value := parse(text)) <= most:
            low = "above 0" if least == _TINY else f"at least {least:,}"
            high = "finite" if most == _HUGE else f"at most {most:,}"
            raise ValueError(f"{text!r} must be {low} and {high}")
        return value

    return read


def _choice(*choices: str) -> Callable[[str], str]:
    def read(text: str) -> str:
        if text.strip().lower() not in choices:
            raise ValueError(f"{text!r} must be one of {', '.join(choices)}")
        return text.strip().lower()

    return read


def _varied(text: str) -> str:
    return _choice(*PER_USER_OR_AXIS)(text.replace("-", "_"))


def _truth(text: str) -> bool:
    return _choice("true", "false")(text) == "true"


def _key(default: Any, parse: Callable[[str], Any], *, many: bool = False) -> Any:
    return dataclasses.field(default=default, metadata={"parse": parse, "many": many})


_TINY, _HUGE = math.ulp(0.0), math.nextafter(math.inf, 0)
_FINITE_RATIO = _within(parse_ratio, 0, _HUGE)
_POSITIVE = _within(parse_number, _TINY, _HUGE)
_SI_UNITS = {
    **dict.fromkeys(("p_avg", "noise", *DEVICE_ARRAYS), "W"),
    **dict.fromkeys(("angle_range", "angles"), "rad"),
}
"""Of the settings whose text must carry a unit."""
_GEOMETRY = ("spacing", "angle_range", "angles")
_OPTIONAL = (*OPTIONAL_FIELDS, *_GEOMETRY, "vary")
_TO_SWEEP = "To make it an axis of a sweep, set vary to {}"
_CHANNELS = (
    "seed",
    "distance_range",
    "distances",
    "path_loss_exponent",
    "reference_gain",
    "rician_k",
    "reciprocal",
    "dtype",
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything that a sweep's table depends on. The defaults are the paper's set-up."""

    p_avg: tuple[float, ...] = _key((0.1,), _within(parse_power, 0, _HUGE), many=True)
    peak_ratio: tuple[float, ...] = _key((2.0,), parse_ratio, many=True)
    si: tuple[float, ...] = _key((0.0,), _FINITE_RATIO, many=True)
    users: tuple[int, ...] = _key((10,), _within(parse_count, 1, MAX_USERS), many=True)
    antennas: tuple[int, ...] | None = _key(None, _within(parse_count, 1, MAX_ANTENNAS), many=True)
    protocol: tuple[str, ...] = _key(("fd",), _choice(*PROTOCOLS), many=True)
    objective: tuple[str, ...] = _key(("wsr",), _choice(*OBJECTIVES), many=True)
    vary: tuple[str, ...] | None = _key(None, _varied, many=True)

    noise: float | tuple[float, ...] = _key(1e-13, _within(parse_power, _TINY, _HUGE), many=True)
    snr_gap: float = _key(10.0**0.98, _within(parse_ratio, _TINY, _HUGE))
    efficiency: tuple[float, ...] = _key((0.5,), _within(parse_ratio, 0, 1), many=True)
    weights: tuple[float, ...] = _key((1.0,), parse_number, many=True)
    min_rates: tuple[float, ...] | None = _key(None, parse_number, many=True)

    harvester: Record | None = _key(None, read_harvester)  # noqa: RUF009 - it makes a field.
    circuit_power: tuple[float, ...] | None = _key(None, _within(parse_power, 0, _HUGE), many=True)
    stored_energy: tuple[float, ...] | None = _key(None, _within(parse_energy, 0, _HUGE), many=True)
    max_transmit_power: tuple[float, ...] | None = _key(None, parse_power, many=True)
    causal: bool = _key(False, _truth)

    draws: int = _key(10_000, _within(parse_count, 1, MAX_DRAWS))
    seed: int = _key(0, _within(parse_count, 0, 2**64 - 1))
    distance_range: tuple[float, ...] = _key((5.0, 10.0), _POSITIVE, many=True)
    distances: tuple[float, ...] | None = _key(None, _POSITIVE, many=True)
    path_loss_exponent: float | tuple[float, ...] = _key(2.0, parse_number, many=True)
    reference_gain: float = _key(1e-3, _FINITE_RATIO)
    rician_k: float = _key(0.0, parse_ratio)
    reciprocal: bool = _key(False, _truth)
    spacing: float | None = _key(None, _POSITIVE)
    angle_range: tuple[float, ...] | None = _key(None, parse_angle, many=True)
    angles: tuple[float, ...] | None = _key(None, parse_angle, many=True)

    percentiles: tuple[float, ...] = _key(
        (5.0, 50.0, 95.0), _within(parse_number, 0, 100), many=True
    )
    outage_rate: float = _key(1.0, parse_number)
    user_outage_rate: float = _key(0.1, parse_number)
    tol: float | None = _key(None, _within(parse_number, _TINY, 1))
    dtype: str = _key("float64", _choice("float64", "float32"))

    def __post_init__(self) -> None:
        for name in (x for x in self.vary or () if not getattr(self, x)):
            raise ValueError(f"vary names {name}, which has no values; give it a list")
        for name in ("efficiency", "weights", "min_rates", "distances", "angles", *DEVICE_ARRAYS):
            values = None if self._axis(name) else getattr(self, name)
            if values and len(values) not in (1, max(self.users)):
                raise ValueError(
                    f"{name} has {len(values)} values; give one, or one for each of the "
                    f"{max(self.users)} users"
                    + f". {_TO_SWEEP.format(name)}"
                    * (name in PER_USER_OR_AXIS)
                )
        if len(self.distance_range) != 2 or self.distance_range[0] > self.distance_range[1]:
            raise ValueError("distance_range must be the least and the greatest distance, as 5,10")
        for name in (*GridPoint._fields, "percentiles"):
            values = self.percentiles if name == "percentiles" else self._axis(name)
            if len(set(values)) < len(values):
                raise ValueError(f"{name} lists a value twice")
        if (count := math.prod(map(len, self._axes()))) > MAX_POINTS:
            raise ValueError(f"the grid has {count:,} points; the limit is {MAX_POINTS:,}")
        if self.min_rates and self.objective != ("wsr",):
            raise ValueError("min_rates goes with the objective wsr only")
        if self.harvester and "split" in self.protocol and math.inf in self.peak_ratio:
            raise ValueError(FAULTS[SPLIT_IMPULSE])
        self._check_array()

    def _check_array(self) -> None:
        if self.antennas and self.harvester:
            raise ValueError(ANTENNAS_WITH_HARVESTER)
        if not self.antennas and (given := [name for name in _GEOMETRY if getattr(self, name)]):
            raise ValueError(f"{given[0]} needs antennas, the number of them in the array")
        if self.angles and self.angle_range:
            raise ValueError("give angles or angle_range, not both")
        if (ends := self.angle_range) and (len(ends) != 2 or ends[0] > ends[1]):
            raise ValueError("angle_range must be the least and the greatest angle, as -60,60deg")

    def _axis(self, name: str) -> tuple[Any, ...]:
        """A setting's values if it is an axis, and else none."""
        values = getattr(self, name)
        if name in PER_USER_OR_AXIS and name not in (self.vary or ()):
            return ()
        is_axis = name in GridPoint._fields and isinstance(values, tuple | list)
        return tuple(values) if is_axis else ()

    def _axes(self) -> list[tuple[Any, ...]]:
        return [self._axis(name) or (None,) for name in GridPoint._fields]

    def at(self, point: GridPoint, name: str) -> Any:
        """The value at ``point`` of a setting that may be an axis."""
        if (own := getattr(point, name)) is not None:
            return (own,) if name in PER_USER_OR_AXIS else own
        values = getattr(self, name)
        return values and values[: point.users] if name in PER_USER_OR_AXIS else values

    def recorded(self) -> dict[str, Any]:
        """As files hold them. Those of real devices and antennas are there only if they are set."""
        given = {name: getattr(self, name) for name in KEYS}
        return {name: x for name, x in given.items() if x or name not in _OPTIONAL}

    def remarks(self) -> dict[str, Any]:
        """What else files say of the sweep."""
        return {}

    def measures(self) -> int:
        """The most numbers that are kept of one draw."""
        return MEASURES

    def draw_size(self, users: int, antennas: int | None) -> int:
        """What a draw counts as, in users, for the size of a chunk."""
        return users

    def new_tally(self) -> Tally:
        """That of no draws."""
        return Tally()

    def statistics(self, point: GridPoint, tally: Tally) -> dict[str, Any]:
        """Those in a point's row."""
        return tally.summary(self.percentiles, self.log_scale(point))

    @functools.cached_property
    def points(self) -> list[GridPoint]:
        """The grid, in the order of the table's rows."""
        return list(itertools.starmap(GridPoint, itertools.product(*self._axes())))

    def log_scale(self, point: GridPoint) -> float | None:
        """The total weight, where the objective is that times the logarithm of a mean rate."""
        if point.objective != "proportional-fair":
            return None
        weights = self.weights[: point.users]
        return sum(weights) * point.users / len(weights) or 1.0

    def channel_options(self, users: int) -> dict[str, Any]:
        """Keywords of ``scenarios.channels`` or ``linear_array``, for the first ``users`` users."""
        options = {name: getattr(self, name) for name in _CHANNELS}
        options |= {name: x for name in _GEOMETRY if (x := getattr(self, name))}
        if self.angles:
            options["angles"] = self.angles[:users]
        return {**options, "distances": self.distances and self.distances[:users]}


KEYS = {field.name: field.metadata for field in dataclasses.fields(Settings)}


@former_arguments
def read_value(key: str, value: Any, *, si_units: bool = True) -> Any:
    """One setting from text with units, a number or a list. ``si_units`` lets any be a number."""
    if key == "harvester":
        return read_harvester(value)
    if key == "dtype" and not isinstance(value, str | list | tuple):
        value = as_float_dtype(value).name
    if hasattr(value := unwrapped(value), "tolist"):
        value = value.tolist()
    listed = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    items: list[str | numbers.Real] = []  # A number in SI units stays one, and shares no unit.
    for item in value if listed else [value]:
        item = item.tolist() if hasattr(item, "tolist") else item
        if isinstance(item, str):
            items += expand(item)
        elif isinstance(item, numbers.Real):
            items.append(item if si_units and key in _SI_UNITS else str(item))
        else:
            raise ValueError(f"{item!r} is not a number or text")
    if not items or (len(items) > 1 and not KEYS[key]["many"]):
        raise ValueError(f"needs {'at least ' * KEYS[key]['many']}one value; got {len(items)}")
    texts = [item for item in items if isinstance(item, str)]
    if unit := _SI_UNITS.get(key):
        typed = iter(share_unit(texts))
        texts = [next(typed) if isinstance(item, str) else f"{item}{unit}" for item in items]
    values = tuple(map(KEYS[key]["parse"], texts))
    is_number = not KEYS[key]["many"] or (key in NUMBER_OR_AXIS and len(values) == 1)
    return values[0] if is_number else values


@former_arguments
def read_values(given: Mapping[str, Any], *, si_units: bool = True) -> dict[str, Any]:
    """Every setting that is not ``None``, checked and in linear SI units."""
    values = {}
    for key, value in given.items():
        if key not in KEYS:
            close = difflib.get_close_matches(key.lower(), KEYS, 1)
            cure = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(KEYS)}"
            raise ValueError(f"unknown key {key!r}; {cure}")
        try:
            if value is not None:
                values[key] = read_value(key, value, si_units=si_units)
        except ValueError as error:
            raise ValueError(f"{key}: {error}") from None
    return values


def read_toml(path: PathLike) -> dict[str, Any]:
    """The settings in a TOML file, where every power and angle carries its unit."""
    start = check_readable(Path(path))
    encoding = "utf-16" if start.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    try:
        # Only a comment can hold text that is not ASCII, so a legacy code page does no harm.
        document = tomllib.loads(Path(path).read_text(encoding, errors="replace"))
        given = {key.replace("-", "_"): value for key, value in document.items()}
        if len(given) < len(document):
            raise ValueError("a key is given twice, once with - and once with _")
        if isinstance(curve := given.get("harvester"), str | dict):  # A file lies beside this one.
            given["harvester"] = read_harvester(curve, Path(path).parent)
        return read_values(given, si_units=False)
    except tomllib.TOMLDecodeError as error:
        hint = 'each line is like draws = 1000 or p_avg = "20dBm", with text in quotes'
        raise ValueError(f"{path}: not valid TOML: {error}; {hint}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def given_values(config: PathLike | None, given: Mapping[str, Any]) -> dict[str, Any]:
    """A TOML file's settings, replaced by ``given``."""
    values = {**({} if config is None else read_toml(config)), **read_values(given)}
    if "distances" in values:
        if "distance_range" in values:
            raise ValueError("give distances or distance_range, not both")
        if len(values["distances"]) > 1:
            values.setdefault("users", (len(values["distances"]),))
    if len(values.get("angles", ())) > 1:
        values.setdefault("users", (len(values["angles"]),))
    _notice_defaults(values)
    return values


def _notice_defaults(values: Mapping[str, Any]) -> None:
    notices = []
    if values.get("harvester") and "efficiency" not in values:
        notices.append(
            f"the default efficiency of {Settings.efficiency[0]} multiplies the harvester's "
            "output; to use its curve as it is, set efficiency to 1"
        )
    for name in (x for x in DEVICE_ARRAYS if x not in values.get("vary", ())):
        listed = values.get(name, ())
        is_ordered = list(listed) in (sorted(set(listed)), sorted(set(listed), reverse=True))
        if is_ordered and 1 < len(listed) == max(values.get("users", Settings.users)):
            notices.append(f"{name} is read as one value for each user. {_TO_SWEEP.format(name)}")
    for notice in notices:
        warnings.warn(notice, InputNotice, stacklevel=4)


def make_settings(config: PathLike | None, given: Mapping[str, Any]) -> Settings:
    """The defaults, replaced by a TOML file's settings and then by ``given``."""
    return Settings(**given_values(config, given))


__getattr__ = former_names(__name__, "Point")
