"""``wpcn reproduce``: the paper's figures and claims, beside the certified optimum."""

import argparse
import collections
from typing import Any

from . import options, runtime

_EXAMPLES = """\
examples:
  wpcn reproduce
  wpcn reproduce --draws 50 --out quick
  wpcn reproduce --figures 8,9 --gamma text
"""


def add_parser(subparsers: Any) -> None:
    """Register the command."""
    parser = subparsers.add_parser(
        "reproduce",
        help="redraw the figures of Ju and Zhang (2014) and check its claims",
        description="Redraw the result figures of Ju and Zhang (2014) as PNG, PDF and CSV, and\n"
        "check each claim with the paper's algorithm and at the certified optimum.",
        epilog=_EXAMPLES,
    )
    parser.add_argument(
        "--out", default="results/paper", metavar="DIR", help="folder (default: results/paper)"
    )
    parser.add_argument(
        "--draws", type=options.count, default=1000, help="channel draws per point (default: 1000)"
    )
    parser.add_argument(
        "--seed", type=options.whole_number, default=0, help="seed of the draws (default: 0)"
    )
    parser.add_argument(
        "--figures",
        type=lambda text: [name.strip().lower() for name in text.split(",")],
        metavar="LIST",
        help="some of 4,5,6,7,8,9,10,gamma,nonconvex (default: all)",
    )
    parser.add_argument(
        "--gamma",
        choices=("formula", "text"),
        default="formula",
        help="residual self-interference at a loopback gain of -60 dB: -117 dB by the paper's "
        "formula, or -123 dB by its text (default: formula)",
    )
    options.add_quiet(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Write everything; return 1 if a result is uncertified or above its bound."""
    from .. import reproduce

    settings = reproduce.Settings(draws=args.draws, seed=args.seed, reading=args.gamma)
    study = reproduce.Study(settings, progress=not args.quiet)
    claims = reproduce.run(study, args.out, args.figures)
    if not args.quiet:
        print(f"{study.solved - study.uncertified:,} of {study.solved:,} optima certified")
        for verdict, count in collections.Counter(claim.verdict for claim in claims).most_common():
            print(f"{count:3} of {len(claims)} claims: {verdict}")
        print(f"wrote the figures{' and claims.md' if claims else ''} to {args.out}")
    if study.uncertified:
        runtime.note(f"{study.uncertified} optima are feasible but not certified")
    if study.above_bound:
        runtime.note(f"{study.above_bound} results exceed their bound; please report this fault")
    return 1 if study.uncertified or study.above_bound else 0
