"""``wpcn compare``: the protocols side by side, on the paper's set-up."""

import argparse
import contextvars
import functools
import math
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from .._core.field_names import DEVICE_FIELDS
from ..sweeps.chunks import progress_bar
from ..sweeps.run import chunk_sizes, measure_chunk
from ..sweeps.settings import NUMBER_OR_AXIS, GridPoint, Settings, make_settings
from ..sweeps.state import table_row
from ..sweeps.tally import Tally
from . import report, study

_AXES = ("p_avg", "peak_ratio", "si", "users", "antennas", "objective")
_COMPILING_AT_ONCE = 2
"""Full duplex goes first, and its tree search takes as long to compile as the other three cases."""
_EXAMPLES = """\
The default --si of 2e-12 (-117 dB) is the paper's cancellation at a loopback gain of -60 dB.

examples:
  wpcn compare
  wpcn compare --p-avg 30dBm --si -110dB --users 4
  wpcn compare --objective max-min --draws 1000
  wpcn compare --antennas 4 --rician-k 3 --users 4 --draws 1000
"""


def add_parser(subparsers: Any) -> None:
    """Register the command."""
    parser = subparsers.add_parser(
        "compare",
        help="compare the protocols on the paper's set-up",
        description="Solve the same seeded draws under every protocol, and compare them.",
        epilog=_EXAMPLES,
    )
    study.add_flags(parser, "the problem", (*_AXES, *study.NETWORK, "tol", "dtype"), si="2e-12")
    study.add_sheet_flags(study.add_flags(parser, "real devices", DEVICE_FIELDS))
    study.add_flags(parser, "the draws", study.DRAWS)
    parser.set_defaults(run=run)


def _compile(settings: Settings, points: list[GridPoint]) -> None:
    """Solve the last draw of each point, side by side, which compiles all that they need."""
    (size,) = chunk_sizes(settings, None)
    with ThreadPoolExecutor(_COMPILING_AT_ONCE) as pool:
        last = functools.partial(measure_chunk, settings, start=settings.draws - 1, size=size)
        for done in [pool.submit(contextvars.copy_context().run, last, x) for x in points]:
            done.result()


def _solve(settings: Settings, point: GridPoint, bar: Any) -> tuple[dict[str, Any], float]:
    """A point's statistics, and the seconds spent making and solving its draws once compiled."""
    (size,) = chunk_sizes(settings, None)
    tally, seconds = Tally(), 0.0
    for start in range(0, settings.draws, size):
        began = time.perf_counter()
        measures = measure_chunk(settings, point, start, size)
        seconds += time.perf_counter() - began
        tally = tally.add(measures, settings.outage_rate)
        bar.update(measures.shape[1])
    return table_row(settings, point, tally), seconds


def _gain(settings: Settings, point: GridPoint, mean: float, base: float) -> str:
    """Relative to half duplex; for proportional fairness, in the geometric-mean rate."""
    if (weight := settings.log_scale(point)) is not None:
        return f"{math.expm1((mean - base) / weight):+.1%}" if math.isfinite(base) else ""
    return f"{mean / base - 1:+.1%}" if base > 0 else ""


def run(args: argparse.Namespace) -> int:
    """Solve and print."""
    import jax

    from .._runtime.choice import expecting

    settings = make_settings(None, study.given(args, single=(*_AXES, *NUMBER_OR_AXIS)))
    (point,) = settings.points
    cases = {
        "hd     half duplex": point._replace(protocol="hd"),
        "fd     full duplex": point,
        "split  full duplex, split slots": point._replace(protocol="split"),
        "fd     perfect cancellation": point._replace(si=0.0),
    }
    powers = (f"{name} {report.quantity(name, getattr(point, name))}" for name in _AXES[:3])
    print(
        f"{report.plural(settings.draws, 'draw')} of {report.size(point.users, point.antennas)}: "
        f"{', '.join(powers)}\nOptimal {report.VALUES[point.objective]} (rates in bit/s/Hz)\n",
        flush=True,
    )
    entries = settings.draws * point.users
    with expecting(entries), progress_bar(len(cases) * settings.draws, shown=True) as bar:
        _compile(settings, sorted(cases.values(), key=lambda case: case != point))
        results = {name: _solve(settings, case, bar) for name, case in cases.items()}
    base = next(iter(results.values()))[0]["mean"]
    lines = [
        [
            name,
            f"{row['mean']:#.5g} +/- {row['ci_high'] - row['mean']:.2g}",
            _gain(settings, point, row["mean"], base),
            f"{row['draws'] - row['not_certified']:,}",
            f"{row['worst_gap']:.0e}",
            f"{seconds:.2f} s",
        ]
        for name, (row, seconds) in results.items()
    ]
    print(report.table(("protocol", "mean", "over hd", "certified", "worst gap", "time"), lines))
    devices = report.plural(jax.local_device_count(), f"{jax.default_backend().upper()} device")
    print(f"\n+/- is the 95% interval. Times leave out compilation; {settings.dtype}, {devices}.")
    return int(any(row["not_certified"] for row, _ in results.values()))
