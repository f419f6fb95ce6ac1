"""``wpcn check``: test this installation on its default device."""

import argparse
import dataclasses
import importlib.metadata
import json
import math
import platform
import time
import traceback
from typing import Any

from .._core.configure import configure
from .._version import __version__
from ..io.atomic import atomic_write, check_writable

FORMAT, VERSION = "wpcn-check", 1
_ROW = "{:>5}  {:<21}  {:<7}  {:>7}  {:>10}  {:>11}  {:>8}  {}"
_HEADER = "", "trial", "dtype", "optimal", "compile, s", "µs per draw", "from CPU", ""
_EXAMPLES = """\
examples:
  wpcn check
  wpcn check --out report.json

exit status:
  0 every trial has passed; 1 some have failed; 2 the trials could not be run
"""


def add_parser(subparsers: Any) -> None:
    """Register the command."""
    parser = subparsers.add_parser(
        "check",
        help="test this installation on its GPU or CPU",
        description="Solve seeded draws of every model on JAX's default device, in both dtypes.\n"
        "Audit the results in numpy, check a gradient, and compare with the CPU's answers.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("-o", "--out", metavar="FILE", help=".json; written after a failure too")
    parser.set_defaults(run=run)


def _versions() -> dict[str, str]:
    """Those of JAX's plugins too, since they must match its own."""
    found = {x.name.replace("_", "-"): x for x in importlib.metadata.distributions() if x.name}
    names = [
        x for x in sorted(found) if x in ("jax", "jaxlib", "numpy") or x.startswith("jax-cuda")
    ]
    own = {"wpcn-jax": __version__, "Python": platform.python_version()}
    return own | {name: found[name].version for name in names}


def _shown(number: float | None, form: str) -> str:
    return "" if number is None else format(number, form)


def _row(place: str, outcome: Any) -> str:
    return _ROW.format(
        place,
        outcome.name,
        outcome.dtype,
        _shown(outcome.optimal, ","),
        _shown(outcome.compile_seconds, ".1f"),
        _shown(outcome.microseconds_per_draw, ",.2f"),
        _shown(outcome.cpu_difference, ".0e"),
        "\n       ".join(["FAILED", *outcome.faults]) if outcome.faults else "ok",
    )


def _record(outcome: Any) -> dict[str, Any]:
    """JSON has no NaN, so such a number is written as text."""
    fields = dataclasses.asdict(outcome).items()
    return {k: str(x) if isinstance(x, float) and not math.isfinite(x) else x for k, x in fields}


def _save(path: str | None, report: dict[str, Any]) -> None:
    if path is not None:
        with atomic_write(path, text=True) as file:
            file.write(json.dumps(report, indent=1) + "\n")


def _try_all(path: str | None, report: dict[str, Any]) -> None:
    import jax

    from .._check import run as trials
    from .._core.host import default_device

    configure(cache=False)  # So that the compiler is tested too.
    began, device, plan = time.perf_counter(), default_device(), trials.planned()
    report["platform"] = device.platform
    report["devices"] = [x.device_kind for x in jax.local_devices(backend=device.platform)]
    print(f"{len(report['devices'])} × {device.device_kind}, {plan[0][0].draws:,} draws a trial\n")
    print(_ROW.format(*_HEADER).rstrip(), flush=True)
    for number, (outcome, work) in enumerate(plan, 1):
        report["unfinished"] = f"{outcome.name}, {outcome.dtype}"
        _save(path, report)  # A driver's crash leaves no chance to write later.
        trials.carry_out(outcome, work)
        report["trials"].append(_record(outcome))
        print(_row(f"{number}/{len(plan)}", outcome), flush=True)
    failed, peak = sum(bool(x.faults) for x, _ in plan), trials.peak_bytes()
    seconds = time.perf_counter() - began
    report |= {"passed": not failed, "unfinished": None, "peak_bytes": peak, "seconds": seconds}
    verdict = f"{failed} of {len(plan)} trials FAILED" if failed else "all trials passed"
    memory = "" if peak is None else f", with a peak of {peak / 1e6:,.0f} MB"
    print(f"\n{verdict} in {seconds:.0f} s{memory}")


def run(args: argparse.Namespace) -> int:
    """Try, print and write."""
    if args.out is not None:
        check_writable(args.out, suffixes=[".json"])
    report: dict[str, Any] = {"format": FORMAT, "version": VERSION, "passed": False}
    report |= {"versions": _versions(), "system": platform.platform(), "trials": []}
    print(", ".join(map(" ".join, report["versions"].items())), flush=True)
    try:
        _try_all(args.out, report)
    except BaseException:
        report["error"] = traceback.format_exc()
        raise
    finally:
        _save(args.out, report)
    return 0 if report["passed"] else 1
