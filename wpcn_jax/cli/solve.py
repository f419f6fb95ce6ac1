"""``wpcn solve``: the optimal allocation for every draw in a file."""

import argparse
from typing import Any

from .._core.arguments import complex_of
from .._core.field_names import ANTENNAS
from ..io import Channels
from ..io.channels import DEFAULTS
from ..io.harvester_settings import described, read_harvester
from ..io.quantities import parse_energy, parse_number, parse_power
from ..io.results import check_covariance_size, holds_covariance, no_covariance_in
from ..sweeps.chunks import covariance_entries, solve_all
from . import options, report
from .outputs import add_output_flags, check_before_reading, conclude, settings_used, write_outputs
from .reading import READING as READING  # A released name.
from .reading import (
    add_file,
    add_network_flags,
    add_reading_flags,
    checked_inputs,
    given_flags,
    read_channels,
)
from .runtime import note
from .study import add_sheet_flags, flag_help, harvester_given

_EXAMPLES = """\
A power carries its unit: dBm, dBW, W or mW. A ratio is linear unless it ends in dB. A LIST is
one number, or one for each user. A flag replaces the file's column of the same name.

examples:
  wpcn solve channels.csv --p-avg 20dBm --p-peak 200mW --noise -100dBm --out results.csv
  wpcn solve data.mat --downlink h --uplink h --protocol hd --p-avg 3W --noise 1e-10W
  wpcn solve gains.npz --p-avg 20dBm --p-peak 23dBm --noise -100dBm --si -117dB \\
      --objective max-min --out results.npz --plot rates.png
  wpcn solve channels.xlsx --p-avg 20dBm --noise -100dBm --min-rates 0.5,0.5,1
  wpcn solve channels.csv --p-avg 1W --p-peak 4W --noise -60dBm --harvester rectifier.csv \\
      --circuit-power 50uW --max-transmit-power 10dBm --causal
  wpcn solve array.mat --antennas H --uplink G --p-avg 1W --p-peak 2W --noise -70dBm --out beams.mat
"""


def _add_device_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("real devices")
    group.add_argument("--harvester", metavar="CURVE", help=flag_help("harvester"))
    for name, parse in (
        ("circuit_power", parse_power),
        ("stored_energy", parse_energy),
        ("max_transmit_power", parse_power),
    ):
        flag, kind = options.flag_of(name), options.list_with_unit(parse)
        group.add_argument(flag, type=kind, metavar="LIST", help=flag_help(name))
    group.add_argument("--causal", action="store_true", help=flag_help("causal"))
    add_sheet_flags(group)


def _devices(args: argparse.Namespace) -> dict[str, Any]:
    """The settings of real devices that are no arrays, where they are given."""
    given = harvester_given(args)
    try:
        harvester = None if given is None else read_harvester(given)
    except ValueError as error:
        raise ValueError(f"--harvester: {error}") from None
    return {name: x for name, x in (("harvester", harvester), ("causal", args.causal)) if x}


def add_parser(subparsers: Any) -> None:
    """Register the command."""
    parser = subparsers.add_parser(
        "solve",
        help="solve every draw in a file",
        description="Find the certified optimal allocation for every channel draw in a file.",
        epilog=_EXAMPLES,
    )
    add_file(parser)
    add_network_flags(parser)
    _add_device_flags(parser)
    group = parser.add_argument_group("the problem")
    options.add_protocol(group)
    options.add_objective(group)
    group.add_argument(
        "--min-rates",
        type=options.list_of(parse_number),
        metavar="LIST",
        help="rates to guarantee under wsr, in bit/s/Hz",
    )
    options.add_tol(group)
    options.add_dtype(group)
    add_reading_flags(parser, antennas=True)
    add_output_flags(parser).add_argument(
        "--no-covariance", action="store_true", help="leave the antennas' covariances out of --out"
    )
    parser.set_defaults(run=run)


def _keeps_covariance(args: argparse.Namespace, channels: Channels) -> bool:
    """Whether the results need the covariances. Says so now if they cannot hold them."""
    if ANTENNAS not in channels.fields or args.out is None or args.no_covariance:
        return False
    if not holds_covariance(args.out):
        note(no_covariance_in(args.out))
        return False
    draws, users, antennas = channels.fields[ANTENNAS].shape
    size = draws * covariance_entries(users, antennas) * complex_of(args.dtype).itemsize
    check_covariance_size(args.out, size, "split the file, or pass --no-covariance")
    return True


def run(args: argparse.Namespace) -> int:
    """Read, solve, write and summarise."""
    given = given_flags(args)
    check_before_reading(args)
    devices = _devices(args)
    channels = read_channels(args, given)
    if "harvester" in devices and ANTENNAS in channels.fields:
        raise ValueError(
            f"--harvester is not supported with antennas, which {args.file} has; leave it out, or "
            "pass --no-antennas. In Python, wpcn.recipes.real_arrays has both"
        )
    inputs = checked_inputs(args, channels, given)
    problem = {name: getattr(args, name) for name in ("protocol", "objective", "tol", "dtype")}
    kept = _keeps_covariance(args, channels)
    solution = solve_all(
        inputs, progress=not args.quiet, keep_covariance=kept, **problem, **devices
    )

    settings = settings_used(args, channels, **problem, **(DEFAULTS | given), **devices)
    title = f"{args.protocol}, {args.objective}"
    written = write_outputs(args, channels, solution, title, settings=settings)
    words = [f"harvester {described(devices['harvester'])}"] if "harvester" in devices else []
    words += ["causal"] * args.causal
    summary = None if args.quiet else report.summary(channels, inputs, solution, problem, words)
    return conclude(channels, solution, summary, written)
