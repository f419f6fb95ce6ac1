"""The flags and the checks of every command that reads a file of channels."""

import argparse
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._core.field_names import ANTENNAS, LINKS
from ..io import Channels, load
from ..io.channels import PER_DRAW, PER_USER, in_range, listing
from ..io.quantities import parse_number, parse_ratio
from . import options, report
from .options import flag_of
from .runtime import note

READING = (*LINKS, "users_in", "sheet", "encoding")
_READING_ANTENNAS = ("antennas", "antenna_axes")
_FLAGS = tuple(name for name in (*PER_DRAW, *PER_USER) if name not in (*LINKS, "offload"))


def add_file(parser: argparse.ArgumentParser) -> None:
    """The channel file."""
    parser.add_argument(
        "file", metavar="FILE", help=".csv, .tsv, .csv.gz, .xlsx, .mat, .h5, .npz or .npy"
    )


def add_network_flags(parser: argparse.ArgumentParser, without: str = "") -> None:
    """A flag for each field of the network but the gains."""
    group = parser.add_argument_group("the network")
    for flag, kind, metavar, text in (
        ("--p-avg", options.power, "POWER", "limit on the mean power (required, or in the file)"),
        ("--noise", options.power, "POWER", "receiver noise power (required, or in the file)"),
        ("--p-peak", options.power, "POWER", "limit on the power in any slot (default: none)"),
        ("--si", options.ratio, "RATIO", "residual self-interference per watt (default: 0)"),
        ("--snr-gap", options.ratio, "RATIO", "gap to capacity (default: 1)"),
        ("--efficiency", options.list_of(parse_ratio), "LIST", "of harvesting (default: 1)"),
        ("--weights", options.list_of(parse_number), "LIST", "of the rates (default: 1)"),
    ):
        if flag != without:
            group.add_argument(flag, type=kind, metavar=metavar, help=text)


def add_reading_flags(parser: argparse.ArgumentParser, *, antennas: bool = False) -> None:
    """The flags that are arguments of ``load``. Without ``antennas``, those that name them are
    not listed, and are taken only so that ``refuse_antennas`` can say why they do not apply.
    """
    group = parser.add_argument_group("reading the file")
    for link in LINKS:
        text = f"array or column of gains; NAME_db holds decibels (default: {link})"
        group.add_argument(f"--{link}", default=link, metavar="NAME", help=text)
    group.add_argument(
        "--users-in", choices=("columns", "rows"), help="of an array, or a table with no header"
    )
    group.add_argument("--sheet", metavar="NAME", help="of a workbook")
    group.add_argument("--encoding", metavar="NAME", help="of a text file, such as cp1251 or gbk")
    for flag, metavar, text in (
        (
            "--antennas",
            "NAME",
            "channel vectors: an array or columns (default: antennas, if there)",
        ),
        ("--antenna-axes", "LIST", "another order of its axes, such as users,antennas,draws"),
    ):
        group.add_argument(flag, metavar=metavar, help=text if antennas else argparse.SUPPRESS)
    group.add_argument(
        "--no-antennas", action="store_true", help="leave out the file's channel vectors"
    )


def given_flags(args: argparse.Namespace) -> dict[str, Any]:
    """The fields that flags set. One out of range would spoil every draw, so it is bad usage."""
    given = {name: getattr(args, name) for name in _FLAGS if getattr(args, name, None) is not None}
    for name, value in given.items():
        if not in_range(name, np.asarray(value)).all():
            raise ValueError(f"{flag_of(name)} must be {report.RANGES.get(name, report.RANGE)}")
    return given


def reading_flags(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments of ``load`` that flags set."""
    given = {name: x for name in _READING_ANTENNAS if (x := getattr(args, name)) is not None}
    return {name: getattr(args, name) for name in READING} | given


def read_channels(args: argparse.Namespace, given: Iterable[str], **options: Any) -> Channels:
    """The file, without the fields that are ``given``. ``options`` are more of ``load``."""
    if args.antennas is not None and args.antennas.isdecimal():
        raise ValueError(
            "--antennas names an array of the file here, and is no count; for seeded draws with "
            f"{args.antennas} antennas, see wpcn generate"
        )
    ignore = [*given, *[ANTENNAS] * args.no_antennas]
    return load(args.file, ignore=ignore, **reading_flags(args), **options)


def refuse_antennas(args: argparse.Namespace, channels: Channels | None = None) -> None:
    """For a command whose model has no array: refuse its flags, and a file that has one."""
    refusal = f"wpcn {args.command} does not support antennas"
    if any(getattr(args, name) is not None for name in _READING_ANTENNAS):
        raise ValueError(f"{refusal}; wpcn solve, compare and sweep do")
    if channels is not None and ANTENNAS in channels.fields:
        raise ValueError(
            f"{refusal}, and {args.file} has channel vectors; use wpcn solve, or pass "
            "--no-antennas to use its gains alone"
        )


def checked_inputs(
    args: argparse.Namespace, channels: Channels, given: dict[str, Any]
) -> dict[str, Any]:
    """Every field over the draws, after the checks that need both the file and the flags."""
    for name, example in (("p_avg", "20dBm"), ("noise", "-100dBm")):
        if name not in given and name not in channels.fields:
            raise ValueError(
                f"{flag_of(name)} is required, as in {flag_of(name)} {example}, since "
                f"{args.file} has no {name}"
            )
    inputs = channels.inputs(**given)
    if "min_rates" in inputs and args.objective != "wsr":
        source = "--min-rates" if "min_rates" in given else f"the min_rate in {args.file}"
        raise ValueError(f"{source} goes with --objective wsr only")
    numbered = list(channels.users) == [str(n + 1) for n in range(len(channels.users))]
    for name, value in given.items():
        if name in PER_USER and np.size(value) > 1 and not numbered:
            pairs = [f"{user}={x:g}" for user, x in zip(channels.users, value, strict=True)]
            note(f"{flag_of(name)} gives {listing(pairs)}")
    return inputs
