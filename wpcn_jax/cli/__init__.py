"""The ``wpcn`` command.

Each command is a module with ``add_parser(subparsers)`` and ``run(args) -> exit status``. It
imports JAX only inside ``run``, so that ``--help`` answers at once.
"""

import atexit
import contextlib
import importlib
import io
import os
import re
import sys
import traceback
import warnings
from collections.abc import Sequence

from .._core.configure import BudgetError
from .._core.interrupts import never_dropped
from .._version import __version__
from ..io import InputError, InputNotice
from . import runtime
from .options import Parser

COMMANDS = ("solve", "offload", "compare", "sweep", "generate", "landscape", "reproduce", "check")

_EXAMPLES = """\
examples:
  wpcn check
  wpcn compare
  wpcn generate --draws 1000 --out channels.csv
  wpcn solve channels.csv --p-avg 20dBm --p-peak 200mW --noise -100dBm --out results.csv
  wpcn offload data_10.mat --droo --score --out labels.csv
  wpcn sweep --p-avg 0:5:30dBm --protocol hd,fd --out sweep.csv --plot sweep.png

exit status:
  0 every draw is optimal; 1 results were written but some are not; 2 an error
"""
_SMALLER = {
    **dict.fromkeys(
        ("solve", "offload"),
        "the draws or users in the file, by splitting it, or pass --dtype float32",
    ),
    "sweep": "--chunk-size, with which a sweep still resumes, or --users",
    "landscape": "--resolution, --starts or --users",
    "reproduce": "--draws",
}
_NO_MEMORY = re.compile(r"RESOURCE_EXHAUSTED|out of memory|cannot allocate memory|bad_alloc", re.I)


def build_parser() -> Parser:
    """The parser of every command."""
    parser = Parser(
        prog="wpcn",
        description="Certified optimal time and power allocation for wireless-powered networks.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("--version", action="version", version=f"wpcn-jax {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", dest="command")
    for name in COMMANDS:
        importlib.import_module(f"{__name__}.{name}").add_parser(subparsers)
    return parser


def _is_out_of_memory(error: BaseException | None) -> bool:
    """XLA says so only in words, and under several types of error."""
    if error is None:
        return False
    said = not isinstance(error, InputError) and _NO_MEMORY.search(str(error))
    return isinstance(error, MemoryError) or bool(said) or _is_out_of_memory(error.__cause__)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    status = _run(argv)
    if status == 130 and argv is None:
        # Its files are closed. An orderly exit would wait for whatever XLA has under way.
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(OSError):
                stream.flush()
        atexit.register(os._exit, status)
    return status


def _run(argv: Sequence[str] | None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    parser = build_parser()
    args = parser.parse_args(argv)
    if args.command is None:
        parser.print_help(sys.stderr)
        return 2
    try:
        notes = runtime.notes_from_library(getattr(args, "quiet", False))
        with never_dropped(), warnings.catch_warnings(), notes:
            warnings.simplefilter("always", InputNotice)
            runtime.configure()
            status = args.run(args)
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        # The reader has gone, as with `| head`. Python would complain again when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        runtime.note("interrupted")
        return 130
    except Exception as error:
        # Left to Python the status would be 1, which says that results were written.
        if _is_out_of_memory(error) and not isinstance(error, BudgetError):
            cure = _SMALLER.get(args.command, "--draws or --users")
            runtime.note(f"error: out of memory; reduce {cure}")
        elif isinstance(error, ValueError | OSError | BudgetError):
            runtime.note(f"error: {error}")
        else:
            traceback.print_exc()
        return 2
