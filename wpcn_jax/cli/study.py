"""The flags of the commands that make their own draws: ``sweep``, ``compare`` and ``generate``."""

import argparse
import csv
import functools
from collections.abc import Iterable
from typing import Any

from ..io.data_sheet import EFFICIENCY_UNITS
from ..io.harvester_settings import SHEET_OPTIONS, USAGE, file_named
from ..sweeps.settings import KEYS, read_value
from .options import argument_type, flag_of

DRAWS = (
    "draws",
    "seed",
    "distance_range",
    "distances",
    "path_loss_exponent",
    "reference_gain",
    "rician_k",
    "reciprocal",
    "spacing",
    "angle_range",
    "angles",
)
NETWORK = ("noise", "snr_gap", "efficiency", "weights")

# Each setting's placeholder, meaning and default.
_HELP = {
    "p_avg": ("POWER", "limit on the mean power", "20dBm"),
    "peak_ratio": ("RATIO", "peak power over mean power; may be inf", "2"),
    "si": ("RATIO", "residual self-interference per watt", "0"),
    "users": ("K", "number of users", "10"),
    "antennas": ("M", "number of antennas in a linear array at the access point", "no array"),
    "protocol": ("NAME", "fd, hd or split", "fd"),
    "objective": ("NAME", "wsr, max-min or proportional-fair", "wsr"),
    "noise": ("POWER", "receiver noise power", "-100dBm"),
    "snr_gap": ("RATIO", "gap to capacity", "9.8dB"),
    "efficiency": ("LIST", "of harvesting; one, or one for each user", "0.5"),
    "weights": ("LIST", "of the rates; one, or one for each user", "1"),
    "min_rates": ("LIST", "to guarantee, in bit/s/Hz; one, or one for each user", "none"),
    "harvester": ("CURVE", USAGE, "linear"),
    "circuit_power": ("LIST", "drawn while sending; one power, or one for each user", "0"),
    "stored_energy": ("LIST", "J, mJ or uJ on hand, per second of block", "0"),
    "max_transmit_power": ("LIST", "the most power that a user radiates", "inf"),
    "vary": ("NAMES", "of efficiency and the devices' lists, those that are axes", "none"),
    "causal": ("", "a user spends only what it has before its slot", "no"),
    "draws": ("N", "number of channel draws", "10000"),
    "seed": ("N", "draw n depends on this and n alone", "0"),
    "distance_range": ("NEAR,FAR", "metres; distances are uniform in it", "5,10"),
    "distances": ("LIST", "fixed distances in metres, one for each user", "random"),
    "path_loss_exponent": ("X", "on both links", "2"),
    "reference_gain": ("RATIO", "mean gain at one metre", "-30dB"),
    "rician_k": ("RATIO", "direct over scattered power; inf is no fading", "0, Rayleigh"),
    "reciprocal": ("", "give both links the same gain", "independent fading"),
    "spacing": ("X", "between antennas, in wavelengths", "0.5"),
    "angle_range": ("FROM,TO", "from the array's broadside; angles are uniform in it", "-90,90deg"),
    "angles": ("LIST", "fixed angles in deg or rad, one for each user", "random"),
    "percentiles": ("LIST", "of the objective's value", "5,50,95"),
    "outage_rate": ("RATE", "a draw is in outage below this sum rate", "1"),
    "user_outage_rate": ("RATE", "a user is in outage below this rate", "0.1"),
    "tol": ("X", "relative gap to certify", "1e-6; in float32 1e-4"),
    "dtype": ("NAME", "float64 or float32", "float64"),
}


def flag_help(key: str, default: str | None = None) -> str:
    """What a setting means, with its default in a sweep unless another is given."""
    _, meaning, usual = _HELP[key]
    return f"{meaning} (default: {default or usual})"


def add_flags(
    parser: argparse.ArgumentParser, title: str, keys: Iterable[str], **defaults: str
) -> Any:
    """A group with a flag for each setting. ``defaults`` replace those of a sweep."""
    group = parser.add_argument_group(title)
    for key in keys:
        flag, metavar = flag_of(key), _HELP[key][0]
        text = flag_help(key, defaults.get(key))
        if not metavar:
            group.add_argument(flag, action=argparse.BooleanOptionalAction, help=text)
        elif key == "harvester":  # Read later, when a file's notices can be shown.
            group.add_argument(flag, metavar=metavar, help=text)
        else:
            kind = argument_type(functools.partial(read_value, key))
            group.add_argument(
                flag, type=kind, default=defaults.get(key), metavar=metavar, help=text
            )
    return group


def _condition(text: str) -> tuple[str, str]:
    name, sign, value = text.partition("=")
    if not (sign and name.strip()):
        raise ValueError(f"{text!r} must be a column and its value, as in frequency_mhz=915")
    return name, value


def add_sheet_flags(group: Any) -> None:
    """How to read the data sheet that ``--harvester`` names."""
    group.add_argument(
        "--harvester-where",
        type=argument_type(_condition),
        action="append",
        metavar="NAME=VALUE",
        help="pick one of a data sheet's curves; may be repeated",
    )
    group.add_argument(
        "--harvester-columns",
        type=lambda text: next(csv.reader([text])),
        metavar="IN,OUT",
        help="its columns of the input, and of the output or efficiency",
    )
    group.add_argument(
        "--harvester-efficiency-in", choices=EFFICIENCY_UNITS, help="if that column has no unit"
    )
    group.add_argument("--harvester-sheet", metavar="NAME", help="of a workbook")
    group.add_argument("--harvester-encoding", metavar="NAME", help="of a text file")


def harvester_given(args: argparse.Namespace) -> Any:
    """``--harvester`` with the flags for its data sheet, as ``read_harvester`` takes it."""
    given = {x: y for x in SHEET_OPTIONS if (y := getattr(args, f"harvester_{x}", None))}
    if not given:
        return getattr(args, "harvester", None)
    if file_named(args.harvester) is None:
        raise ValueError(f"{flag_of('harvester_' + min(given))} needs a data sheet as --harvester")
    return {"file": args.harvester, **given, "where": dict(given.get("where", ()))}


def given(args: argparse.Namespace, single: Iterable[str] = ()) -> dict[str, Any]:
    """The settings that flags gave. Those in ``single`` may not be lists."""
    flags = vars(args) | {"harvester": harvester_given(args)}
    settings = {key: value for key, value in flags.items() if key in KEYS and value is not None}
    for key in single:
        if isinstance(value := settings.get(key), tuple) and len(value) > 1:
            raise ValueError(f"--{key.replace('_', '-')} takes one value here; see wpcn sweep")
    return settings
