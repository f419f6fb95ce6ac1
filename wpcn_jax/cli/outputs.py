"""The files that a command writes for solved draws, and its last words."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from .._core.field_names import ANTENNAS, LINKS
from ..io import Channels, save_results
from ..io.atomic import check_writable, written_as
from ..io.harvester_settings import file_named
from ..io.writing import FIGURES, SUFFIXES
from . import options, report
from .reading import reading_flags
from .runtime import note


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
            print(f"wrote {' and '.join(map(written_as, written))}")
    for line in report.troubles(channels, solution):
        note(line)
    return 0 if solution.ok.all() else 1
