"""``wpcn generate``: seeded channel draws, written to a file."""

import argparse
from typing import Any

import numpy as np

from ..io.atomic import check_writable, written_as
from ..io.channels import check_size
from ..io.writing import SUFFIXES, check_holds_vectors, save_channels
from ..sweeps.chunks import local_chunk_size
from ..sweeps.run import make_channels
from ..sweeps.settings import make_settings
from . import options, report, study

_AXES = ("users", "antennas")
_EXAMPLES = """\
These are the draws that wpcn sweep and wpcn compare solve, given the same flags.

examples:
  wpcn generate --draws 1000 --out channels.csv
  wpcn generate --distances 5,10 --rician-k 3dB --reciprocal --seed 7 --out channels.mat
  wpcn generate --antennas 4 --rician-k 3 --angle-range -60,60deg --out channels.npz
"""


def add_parser(subparsers: Any) -> None:
    """Register the command."""
    parser = subparsers.add_parser(
        "generate",
        help="write seeded channel draws to a file",
        description="Write seeded channel draws, by default those of the paper's set-up.",
        epilog=_EXAMPLES,
    )
    study.add_flags(parser, "the draws", (*_AXES, *study.DRAWS))
    parser.add_argument("-o", "--out", required=True, metavar="FILE", help=".csv, .npz or .mat")
    options.add_quiet(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Draw and write."""
    settings = make_settings(None, study.given(args, single=(*_AXES, "path_loss_exponent")))
    draws, (point,) = settings.draws, settings.points
    users, antennas = point.users, point.antennas
    check_size(args.out, draws, users, antennas or 1)
    check_writable(args.out, suffixes=SUFFIXES)
    if antennas:
        check_holds_vectors(args.out)
    size = local_chunk_size(users, antennas)
    arrays: dict[str, np.ndarray] = {}
    for start in range(0, draws, size):
        for name, part in make_channels(settings, point, start, min(size, draws - start)).items():
            if start == 0:
                arrays[name] = np.empty((draws, *part.shape[1:]), part.dtype)
            arrays[name][start : start + size] = part
    shape = {"draws": draws, "users": users, **({"antennas": antennas} if antennas else {})}
    save_channels(args.out, settings=shape | settings.channel_options(users), **arrays)
    if not args.quiet:
        size_of = f"{report.plural(draws, 'draw')} of {report.size(users, antennas)}"
        print(f"wrote {written_as(args.out)}: {size_of}")
    return 0
