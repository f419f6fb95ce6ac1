"""``wpcn solve``: the optimal allocation for every draw in a file."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .._arguments import complex_of
from ..io import Channels, load, save_results
from ..io.atomic import check_writable
from ..io.channels import ANTENNAS, DEFAULTS, LINKS, PER_DRAW, PER_USER, in_range, listing
from ..io.harvester_settings import USAGE, described, file_named, read_harvester
from ..io.quantities import parse_energy, parse_number, parse_power, parse_ratio
from ..io.results import check_covariance_size, holds_covariance, no_covariance_in
from ..io.writing import FIGURES, SUFFIXES
from ..sweeps.chunks import covariance_entries, solve_all
from . import options, report
from .runtime import note

READING = (*LINKS, "users_in", "sheet", "encoding")
_READING_ANTENNAS = ("antennas", "antenna_axes")
_FLAGS = tuple(name for name in (*PER_DRAW, *PER_USER) if name not in (*LINKS, "offload"))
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


def _add_device_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("real devices")
    group.add_argument("--harvester", metavar="CURVE", help=f"{USAGE} (default: linear)")
    for flag, parse, text in (
        ("--circuit-power", parse_power, "powers drawn while sending (default: 0)"),
        ("--stored-energy", parse_energy, "J, mJ or uJ on hand, per second of block (default: 0)"),
        ("--max-transmit-power", parse_power, "the most power that a user radiates (default: inf)"),
    ):
        group.add_argument(flag, type=options.list_with_unit(parse), metavar="LIST", help=text)
    group.add_argument(
        "--causal", action="store_true", help="a user spends only what it has before its slot"
    )


def _devices(args: argparse.Namespace) -> dict[str, Any]:
    """The settings of real devices that are no arrays, where they are given."""
    try:
        harvester = None if args.harvester is None else read_harvester(args.harvester)
    except ValueError as error:
        raise ValueError(f"--harvester: {error}") from None
    return {name: x for name, x in (("harvester", harvester), ("causal", args.causal)) if x}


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
        ("--antennas", "NAME", "complex draws x users x antennas (default: antennas, if there)"),
        ("--antenna-axes", "LIST", "another order of its axes, such as users,antennas,draws"),
    ):
        group.add_argument(flag, metavar=metavar, help=text if antennas else argparse.SUPPRESS)
    group.add_argument(
        "--no-antennas", action="store_true", help="leave out the file's channel vectors"
    )


def add_output_flags(parser: argparse.ArgumentParser) -> Any:
    """The group of flags that say what to write."""
    group = parser.add_argument_group("output")
    group.add_argument("-o", "--out", metavar="FILE", help="results, as .csv, .npz or .mat")
    group.add_argument(
        "--plot",
        metavar="FILE",
        help="one draw's allocation or many draws' rates: .png, .pdf, .svg",
    )
    options.add_quiet(group)
    return group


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


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def given_flags(args: argparse.Namespace) -> dict[str, Any]:
    """The fields that flags set. One out of range would spoil every draw, so it is bad usage."""
    given = {name: getattr(args, name) for name in _FLAGS if getattr(args, name, None) is not None}
    for name, value in given.items():
        if not in_range(name, np.asarray(value)).all():
            raise ValueError(f"{_flag(name)} must be {report.RANGES.get(name, report.RANGE)}")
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


def checked_inputs(
    args: argparse.Namespace, channels: Channels, given: dict[str, Any]
) -> dict[str, Any]:
    """Every field over the draws, after the checks that need both the file and the flags."""
    for name, example in (("p_avg", "20dBm"), ("noise", "-100dBm")):
        if name not in given and name not in channels.fields:
            raise ValueError(
                f"{_flag(name)} is required, as in {_flag(name)} {example}, since {args.file} has "
                f"no {name}"
            )
    inputs = channels.inputs(**given)
    if "min_rates" in inputs and args.objective != "wsr":
        source = "--min-rates" if "min_rates" in given else f"the min_rate in {args.file}"
        raise ValueError(f"{source} goes with --objective wsr only")
    numbered = list(channels.users) == [str(n + 1) for n in range(len(channels.users))]
    for name, value in given.items():
        if name in PER_USER and np.size(value) > 1 and not numbered:
            pairs = [f"{user}={x:g}" for user, x in zip(channels.users, value, strict=True)]
            note(f"{_flag(name)} gives {listing(pairs)}")
    if (
        getattr(args, "protocol", "fd") != "hd"
        and getattr(args, "harvester", None) is None
        and inputs["si"].any()
        and np.isinf(inputs["p_peak"]).all()
    ):
        note("self-interference has no effect without --p-peak: all energy is sent in an impulse")
    return inputs


def check_before_reading(args: argparse.Namespace) -> None:
    """Refuse now what would else be refused after the work is done."""
    if args.tol is not None and not 0 < args.tol < 1:
        raise ValueError("--tol must be between 0 and 1")
    read = [args.file, args.uplink, *filter(None, [file_named(getattr(args, "harvester", None))])]
    for path, suffixes in ((args.out, SUFFIXES), (args.plot, FIGURES)):
        if path is not None:
            check_writable(path, suffixes=suffixes, inputs=read)


def _plot(args: argparse.Namespace, channels: Channels, solution: Any, problem: str) -> bool:
    from ..plots.results import plot_allocation, plot_distribution, rate_unit, save_figure

    solved = report.has_allocation(solution)
    if not solved.any():
        note(f"{args.plot} was not written, since no draw has an allocation")
        return False
    title = f"{Path(args.file).name}: {problem}"
    if len(solved) == 1:
        users = [channels.users[index] for index in channels.user_index[0]]
        figure = plot_allocation(solution[0], users, title)
    else:
        rates, present = np.asarray(solution.rates)[solved], channels.user_index[solved] >= 0
        title += f", {len(rates):,} draws"
        figure = plot_distribution(rates, present, title, rate_unit(solution))
    save_figure(args.plot, figure)
    return True


def settings_used(args: argparse.Namespace, channels: Channels, **more: Any) -> dict[str, Any]:
    """What a result file records."""
    settings = {"file": args.file, **reading_flags(args), **more}
    named = LINKS if args.antennas is None else (*LINKS, ANTENNAS)
    return settings | {name: "from the file" for name in channels.fields if name not in named}


def write_outputs(
    args: argparse.Namespace, channels: Channels, solution: Any, problem: str, **recorded: Any
) -> list[str]:
    """Write ``--out`` and ``--plot``, and name the files. ``recorded`` is for ``save_results``."""
    written = []
    if args.out is not None:
        save_results(args.out, solution, channels=channels, **recorded)
        written.append(args.out)
    if args.plot is not None and _plot(args, channels, solution, problem):
        written.append(args.plot)
    return written


def conclude(channels: Channels, solution: Any, summary: str | None, written: list[str]) -> int:
    """Say what happened, and return the exit status."""
    if summary is not None:
        print(summary)
        if written:
            print(f"wrote {' and '.join(written)}")
    for line in report.troubles(channels, solution):
        note(line)
    return 0 if solution.ok.all() else 1


def run(args: argparse.Namespace) -> int:
    """Read, solve, write and summarise."""
    given = given_flags(args)
    check_before_reading(args)
    devices = _devices(args)
    channels = read_channels(args, given)
    if "harvester" in devices and ANTENNAS in channels.fields:
        raise ValueError(
            f"--harvester is not supported with antennas, which {args.file} has; leave it out, or "
            "pass --no-antennas"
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
