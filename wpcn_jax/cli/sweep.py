"""``wpcn sweep``: statistics over a grid of settings."""

import argparse
import os
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core.field_names import DEVICE_FIELDS
from .._core.status import rounded_down
from ..io.atomic import written_as
from ..sweeps import sweep
from ..sweeps.settings import NUMBER_OR_AXIS, PER_USER_OR_AXIS, GridPoint, make_settings
from . import options, report, study
from .runtime import note

_SHOWN_ROWS = 60
_EXAMPLES = """\
An axis takes a list (hd,fd or 10,20dBm) or a range start:step:stop (0:5:30dBm). The keys of
the TOML file are the flags' names, and a flag replaces its key. With --out, progress is saved
every second, and the same command resumes an interrupted sweep.

examples:
  wpcn sweep --p-avg 0:5:30dBm --protocol hd,fd --out power.csv --plot power.png
  wpcn sweep --si 0,-130:5:-100dB --users 2,10 --draws 1e6 --out si.csv
  wpcn sweep --antennas 1,2,4,8 --rician-k 3 --users 4 --draws 1000 --plot antennas.png
  wpcn sweep --circuit-power 0,1,10uW --vary circuit-power --noise -110:10:-90dBm
  wpcn sweep study.toml --out study.csv
  srun wpcn sweep study.toml --out study.csv
  wpcn sweep study.toml --out study.csv --coordinator node1:9876 --num-processes 2 --process-id 0
"""


def add_parser(subparsers: Any) -> None:
    """Register the command."""
    parser = subparsers.add_parser(
        "sweep",
        help="tabulate statistics over a grid of settings",
        description="Solve the same seeded draws at every point of a grid.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("config", nargs="?", metavar="FILE.toml", help="settings")
    axes = [x for x in reversed(GridPoint._fields) if x not in PER_USER_OR_AXIS]
    study.add_flags(
        parser, "axes of the grid", [*sorted(axes, key=NUMBER_OR_AXIS.__contains__), "vary"]
    )
    problem = (*study.NETWORK, "min_rates", "tol", "dtype")
    study.add_flags(parser, "the problem", [x for x in problem if x not in axes])
    study.add_sheet_flags(study.add_flags(parser, "real devices", DEVICE_FIELDS))
    study.add_flags(parser, "the draws", [x for x in study.DRAWS if x not in axes])
    study.add_flags(parser, "statistics", ("percentiles", "outage_rate", "user_outage_rate"))
    group = parser.add_argument_group("output")
    group.add_argument("-o", "--out", metavar="FILE", help="the table, as .csv, .npz or .mat")
    group.add_argument("--plot", metavar="FILE", help="the means, as .png, .pdf or .svg")
    group.add_argument("--restart", action="store_true", help="discard the progress saved so far")
    options.add_quiet(group)
    group = parser.add_argument_group("hardware (under srun, the processes find each other)")
    group.add_argument(
        "--chunk-size",
        type=options.count,
        metavar="N",
        help="draws that a process solves at a time",
    )
    group.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    group.add_argument(
        "--num-processes", type=options.count, metavar="N", help="how many; 1 ignores SLURM"
    )
    group.add_argument(
        "--process-id", type=options.whole_number, metavar="I", help="this one's number, from 0"
    )
    parser.set_defaults(run=run)


def _summary(table: Mapping[str, np.ndarray]) -> str:
    """The axes that vary and the main statistics."""
    varied = [x for x in GridPoint._fields if x in table and len(np.unique(table[x])) > 1]
    axes = varied or ["protocol"]
    columns = {
        axis: [x if isinstance(x, str) else report.quantity(axis, x) for x in table[axis].tolist()]
        for axis in axes
    }
    columns["mean"] = [f"{x:.6g}" for x in table["mean"]]
    columns["95% CI"] = [f"+/-{x:.2g}" for x in (table["ci_high"] - table["ci_low"]) / 2]
    for name in table:
        if name[1:2].isdigit() or name in ("outage", "jain"):
            columns[name] = [f"{x:.4g}" for x in table[name]]
        elif name == "not_certified" or (name == "infeasible" and table[name].any()):
            columns[name] = [f"{x:,}" for x in table[name]]
    return report.table(list(columns), zip(*columns.values(), strict=True), len(axes))


def _report(args: argparse.Namespace, table: Mapping[str, np.ndarray]) -> None:
    if not args.quiet:
        points = len(table["draws"])
        print(f"{report.plural(points, 'point')}, {report.plural(table['draws'][0], 'draw')} each")
        if points <= _SHOWN_ROWS or args.out is None:
            print(_summary(table))
        if written := [written_as(path) for path in (args.out, args.plot) if path]:
            print(f"wrote {' and '.join(written)}")
    if count := table["not_certified"].sum():
        note(f"not certified: {report.plural(count, 'draw')}; see not_certified and worst_gap")
    if count := table["infeasible"].sum():
        note(
            f"INFEASIBLE, and left out of the means: {report.plural(count, 'draw')}; for all to be "
            f"feasible, multiply the demands by {rounded_down(table['demand_scale'].min())}"
        )


def run(args: argparse.Namespace) -> int:
    """Join any other processes, sweep and summarise."""
    import jax

    from ..sweeps.hosts import join

    given = study.given(args)
    # Checked first, so that a mistake does not wait for the other processes.
    make_settings(args.config, given)
    join(args.coordinator, args.num_processes, args.process_id)
    try:
        table = sweep(
            args.config,
            out=args.out,
            plot=args.plot,
            restart=args.restart,
            chunk_size=args.chunk_size,
            progress=not args.quiet,
            **given,
        )
    except (KeyboardInterrupt, ConnectionError) as error:
        interrupted = isinstance(error, KeyboardInterrupt)
        resumes = "the same command resumes the sweep" if args.out else "only --out saves progress"
        note(f"{'interrupted' if interrupted else error}; {resumes}")
        status = 130 if interrupted else 2
        if jax.distributed.is_initialized():
            # An orderly exit would wait for processes that are gone or are waiting for this one.
            sys.stderr.flush()
            os._exit(status)
        return status
    if jax.process_index() == 0:
        _report(args, table)
    return int(bool(table["not_certified"].any() or table["infeasible"].any()))
