"""``wpcn offload``: who should offload in every draw of a file."""

import argparse
import os
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.field_names import DEVICE_ARRAYS
from .._physics import droo_constants
from ..io import Channels, droo
from ..io.atomic import check_writable
from ..io.channels import DEFAULTS, WORKLOAD, WORKLOAD_DEFAULTS, in_range
from ..io.quantities import parse_frequency, parse_number
from ..io.results import loss_of
from ..sweeps.chunks import in_dtype, solve_all
from . import options, outputs, reading, report
from .runtime import note

if TYPE_CHECKING:
    from ..offloading import Solution

_STATED_ACCURACY = 1e-3
"""Relative. The values in DROO's files come from a bisection that stops well within this."""
_EXAMPLES = """\
A power carries its unit: dBm, dBW, W or mW. A frequency is in hertz unless it ends in kHz, MHz or
GHz. A LIST is one number, or one for each user. A flag replaces the file's column of the same name.

examples:
  wpcn offload data_10.mat --droo --score --droo-out optimal_10.mat
  wpcn offload channels.csv --p-avg 3W --p-peak 3W --noise -70dBm --efficiency 0.5 --out best.csv
  wpcn offload channels.csv --p-avg 1W --noise -70dBm --partial --max-frequency 10MHz
  wpcn offload channels.npz --p-avg 1W --noise -70dBm --offload 1,0,0,1
"""


def _choice(text: str) -> str | list[float]:
    """A list of 0 and 1, or else a name."""
    if not re.fullmatch(r"[\d\s.,+-]+", text):
        return text
    choice = [parse_number(item) for item in text.split(",")]
    if not in_range("offload", np.array(choice)).all():
        raise ValueError(f"{text!r} must hold only 0 and 1, or name an array or column")
    return choice


def add_parser(subparsers: Any) -> None:
    """Register the command."""
    parser = subparsers.add_parser(
        "offload",
        help="find who should offload in every draw of a file",
        description="Find the certified optimal computation offloading for every draw in a file.",
        epilog=_EXAMPLES,
    )
    reading.add_file(parser)
    reading.add_network_flags(parser, without="--si")
    numbers, frequencies = options.list_of(parse_number), options.list_of(parse_frequency)
    group = parser.add_argument_group("the computing")
    for flag, kind, metavar, text in (
        ("--bandwidth", options.frequency, "HZ", "of the uplink (default: 2MHz)"),
        ("--cycles-per-bit", numbers, "LIST", "that the task takes (default: 100)"),
        ("--capacitance", numbers, "LIST", "a processor draws this times f^3 W (default: 1e-26)"),
        ("--overhead", numbers, "LIST", "bits sent per bit of the task (default: 1)"),
        ("--max-frequency", frequencies, "LIST", "of the processors (default: none)"),
    ):
        group.add_argument(flag, type=kind, metavar=metavar, help=text)
    group.add_argument(
        "--droo",
        action="store_true",
        help="take DROO's constants as the defaults: 3W, noise 1e-10W, efficiency 0.7, "
        "overhead 1.1, weights 1,1.5,1,...",
    )
    group = parser.add_argument_group("the problem")
    group.add_argument("--partial", action="store_true", help="a user may compute and offload")
    given = {"type": options.argument_type(_choice), "metavar": "CHOICE"}
    exclusive = group.add_mutually_exclusive_group()
    exclusive.add_argument(
        "--offload", **given, help="fix who offloads: a LIST of 0 and 1, or an array or column"
    )
    exclusive.add_argument(
        "--score",
        **given,
        nargs="?",
        const="offload",
        help="compare such a choice with the optimum (default: offload, or DROO's output_mode)",
    )
    options.add_tol(group)
    group.add_argument(
        "--max-nodes",
        type=options.count,
        default=10_000,
        metavar="N",
        help="the most nodes to search in a draw (default: 10000)",
    )
    options.add_dtype(group)
    reading.add_reading_flags(parser)
    outputs.add_output_flags(parser).add_argument(
        "--droo-out", metavar="FILE", help="gains and labels, as a .mat under DROO's array names"
    )
    parser.set_defaults(run=run, protocol="hd")


def _check_flags(args: argparse.Namespace) -> None:
    reading.refuse_antennas(args)
    outputs.check_before_reading(args)
    for flag, value in (("--offload", args.offload), ("--droo-out", args.droo_out)):
        if args.partial and value is not None:
            raise ValueError(f"{flag} holds a binary choice, so it does not go with --partial")
    if args.droo_out is not None:
        check_writable(args.droo_out, suffixes=[".mat"], inputs=[args.file, args.uplink])
        if args.out is not None and os.path.realpath(args.out) == os.path.realpath(args.droo_out):
            raise ValueError("--out and --droo-out name the same file")


def _defaults(args: argparse.Namespace, channels: Channels) -> dict[str, Any]:
    """The values of the fields that the file lacks."""
    defaults: dict[str, Any] = dict(WORKLOAD_DEFAULTS)
    if args.droo:
        defaults |= {**droo_constants.NETWORK, "overhead": droo_constants.OVERHEAD}
        defaults["weights"] = droo_constants.weights(len(channels.users))
    return {name: value for name, value in defaults.items() if name not in channels.fields}


def _solve_chunk(inputs: Mapping[str, Any], *, dtype: str, **options: Any) -> "Solution":
    import jax

    from .. import offloading
    from .._physics.network import Network

    fields: dict[str, Any] = in_dtype(inputs, dtype)
    arguments = {name: fields.pop(name) for name in (*WORKLOAD, "offload") if name in fields}
    return jax.tree.map(np.asarray, offloading.solve(Network(**fields), **arguments, **options))


def _score(channels: Channels, given: "Solution", best: "Solution", tol: float) -> dict[str, str]:
    """How a given choice compares with the optimum."""
    scored = report.has_allocation(given) & report.has_allocation(best)
    if not scored.any():
        return {"the given choice": "is valid in no draw"}
    loss = np.where(scored, loss_of(given, best), 0)
    count, worst = int(scored.sum()), int(loss.argmax())
    beaten = int((loss > tol).sum())
    facts = {
        "the given choice": f"loses over {tol:g} in {beaten:,} of {report.plural(count, 'draw')}",
        "its mean loss": f"{loss.sum() / count:.3g}",
    }
    if beaten:
        facts["its worst loss"] = (
            f"{loss[worst]:.3g}, in draw {report.printable(channels.draw_label(worst))}: "
            f"{given.value[worst]:.9g} bit/s against {best.value[worst]:.9g}"
        )
    return facts


def _check_constants(args: argparse.Namespace, channels: Channels, given: "Solution") -> None:
    """A file's own values of its choices show whether it was made with these constants."""
    stated = droo.stated_values(args.file, args.score) if isinstance(args.score, str) else None
    if stated is None or stated.shape != given.value.shape:
        return
    if len(differ := np.flatnonzero(abs(stated - given.value) > _STATED_ACCURACY * abs(stated))):
        first = differ[0]
        note(
            f"{args.file}: output_obj is not what output_mode achieves under these constants in "
            f"{len(differ):,} of {report.plural(len(stated), 'draw')} (draw "
            f"{channels.draw_label(first)}: {stated[first]:.6g} against {given.value[first]:.6g}). "
            "The file may have other --weights or constants, and then the score means nothing"
        )


def _summary(
    channels: Channels, inputs: Mapping[str, Any], best: "Solution", problem: str, more: Any
) -> str:
    lines = report.heading(channels, {n: x for n, x in inputs.items() if n != "si"}, problem)
    if report.has_allocation(best).tolist() == [True]:
        draw = best[0]
        own = {
            "offloads": draw.offload,
            "frequency (Hz)": draw.frequency,
            "rate (bit/s)": draw.rates,
        }
        columns = {"tau": draw.tau, **{name: np.append(0, x) for name, x in own.items()}}
        lines += [report.slot_table(channels, columns), ""]
    means = {
        "weighted rate": (best.value, "bit/s"),
        "users offloading": (best.offload.sum(-1), ""),
    }
    return "\n".join([*lines, *report.aligned(report.outcome(best, means) | more)])


def _read(args: argparse.Namespace) -> tuple[Channels, dict[str, Any]]:
    """The file, and every value that does not come from it."""
    flags, choice = reading.given_flags(args), args.offload or args.score
    name = choice if isinstance(choice, str) else None
    channels = reading.read_channels(args, flags, offloading=True, offload=name)
    reading.refuse_antennas(args, channels)
    if "min_rates" in channels.fields:
        raise ValueError(f"{args.file} has minimum rates, which offloading does not support")
    if devices := [name for name in DEVICE_ARRAYS if name in channels.fields]:
        raise ValueError(
            f"wpcn offload does not support real devices, and {args.file} has "
            f"{', '.join(devices)}. In Python, wpcn.recipes.device_offloading takes a harvester "
            "and circuit power"
        )
    if "si" in channels.fields:
        note(f"the si in {args.file} has no effect: the access point is silent while users send")
    if not args.droo and not {"p_avg", "noise"} & {*flags, *channels.fields}:
        raise ValueError(
            f"--p-avg and --noise are required, since {args.file} has neither; for DROO's "
            "constants, pass --droo"
        )
    if isinstance(choice, list):
        flags["offload"] = choice
    return channels, _defaults(args, channels) | flags


def run(args: argparse.Namespace) -> int:
    """Read, solve, score, write and summarise."""
    from .._optim.certificate import default_tolerance
    from .._physics.network import Network

    _check_flags(args)
    channels, values = _read(args)
    inputs = reading.checked_inputs(args, channels, values)
    if args.droo_out is not None:
        droo.check_fits(args.droo_out, inputs["downlink"], inputs["uplink"])
    problem = {name: getattr(args, name) for name in ("tol", "max_nodes", "dtype")}
    common = {"solve_part": _solve_chunk, "progress": not args.quiet, **problem}
    given = None if args.score is None else solve_all(inputs, **common)
    if given is not None:
        _check_constants(args, channels, given)
        del inputs["offload"]
    best = solve_all(inputs, partial=args.partial, **common)

    kind = "partial" if args.partial else "binary" if args.offload is None else "fixed"
    settings = outputs.settings_used(args, channels, choice=kind, **problem, **(DEFAULTS | values))
    title = f"{kind} offloading"
    written = outputs.write_outputs(args, channels, best, title, settings=settings, given=given)
    if args.droo_out is not None:
        gains = {name: inputs[name] for name in ("downlink", "uplink", "p_avg", "noise")}
        droo.save_droo(args.droo_out, Network(**gains), best, settings=settings)
        written.append(args.droo_out)
    summary = None
    if not args.quiet:
        tol = args.tol or default_tolerance(args.dtype)
        score = {} if given is None else _score(channels, given, best, tol)
        summary = _summary(channels, inputs, best, f"{title}, {args.dtype}", score)
    status = outputs.conclude(channels, best, summary, written)
    if given is None or not (unscored := ~given.ok & best.ok).any():
        return status
    for line in report.troubles(channels, given, unscored):
        note(f"not scored: {line}")
    return 1
