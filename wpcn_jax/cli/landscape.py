"""``wpcn landscape``: one draw's local optima, and a picture of why it has them."""

import argparse
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..io.atomic import atomic_write, check_writable, written_as
from ..io.channels import listing
from ..io.quantities import parse_count
from ..io.writing import FIGURES, metadata
from . import options, report
from .options import flag_of
from .reading import (
    READING,
    add_network_flags,
    add_reading_flags,
    checked_inputs,
    given_flags,
    read_channels,
    refuse_antennas,
)
from .runtime import note

if TYPE_CHECKING:
    from .._physics.network import Network
    from .._physics.solution import Solution
    from ..landscape import Census

_SCENARIO_SI = 2e-12
_MOST_ROWS = 12
_EXAMPLES = """\
Without FILE the draw comes from the paper's set-up: 20dBm, twice that at peak, noise -100dBm,
efficiency 0.5, gap 9.8dB, and --si 2e-12. With FILE the network's flags are as in wpcn solve,
and a peak limit is needed.

examples:
  wpcn landscape
  wpcn landscape --users 10 --si -107dB --draw 3 --out landscape.pdf --arrays landscape.npz
  wpcn landscape channels.csv --p-avg 20dBm --p-peak 200mW --noise -100dBm --si -110dB --pair 1,3
"""


def add_parser(subparsers: Any) -> None:
    """Register the command."""
    parser = subparsers.add_parser(
        "landscape",
        help="map the local optima of one draw",
        description="Draw one draw's full-duplex landscape, and count its local optima.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("file", metavar="FILE", nargs="?", help="channels, as for wpcn solve")
    group = parser.add_argument_group("the draw")
    group.add_argument("--draw", help="its number from 0, or its label in FILE (default: first)")
    group.add_argument("--users", type=options.count, metavar="K", help="without FILE (default: 3)")
    group.add_argument("--seed", type=options.whole_number, help="without FILE (default: 0)")
    add_network_flags(parser)
    group = parser.add_argument_group("the landscape")
    options.add_objective(group)
    group.add_argument(
        "--pair", metavar="A,B", help="the map's users (default: those the optima differ in)"
    )
    group.add_argument(
        "--method",
        choices=("projected", "softmax"),
        default="projected",
        help="of the local searches (default: projected)",
    )
    for flag, default, text in (
        ("--starts", 128, "random starts of the census"),
        ("--resolution", 41, "grid points along each axis of the map"),
    ):
        text = f"{text} (default: {default})"
        group.add_argument(flag, type=options.count, default=default, metavar="N", help=text)
    add_reading_flags(parser)
    group = parser.add_argument_group("output")
    group.add_argument(
        "-o",
        "--out",
        default="landscape.png",
        metavar="FILE",
        help="the figure: .png, .pdf or .svg (default: landscape.png)",
    )
    group.add_argument("--arrays", metavar="FILE", help="the numbers behind it, as .npz")
    options.add_quiet(group)
    parser.set_defaults(run=run)


def _set(args: argparse.Namespace, names: Any) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def _draw_number(text: str | None, count: int) -> int:
    try:
        number = 0 if text is None else parse_count(text)
    except ValueError:
        number = -1
    if not 0 <= number < count:
        raise ValueError(f"--draw must be a number from 0 to {count - 1}; got {text!r}")
    return number


def _from_scenario(args: argparse.Namespace, given: dict[str, Any]) -> tuple["Network", list[str]]:
    from ..scenarios import paper

    if unused := [name for name in READING if getattr(args, name) not in (None, name)]:
        raise ValueError(f"{flag_of(unused[0])} needs a FILE")
    users = args.users or 3
    for name in ("efficiency", "weights"):
        if len(given.get(name, [1])) not in (1, users):
            raise ValueError(
                f"{flag_of(name)} has {len(given[name])} values, but --users is {users}"
            )
    settings = {"si": _SCENARIO_SI, **given}
    peak = {"p_peak": settings.pop("p_peak")} if "p_peak" in settings else {}
    network = paper(1, users, seed=args.seed or 0, start=_draw_number(args.draw, 2**32), **settings)
    return network[0].replace(**peak), [str(user + 1) for user in range(users)]


def _from_file(args: argparse.Namespace, given: dict[str, Any]) -> tuple["Network", list[str]]:
    from .._core.field_names import PER_USER
    from .._physics.network import Network

    if unused := _set(args, ("users", "seed")):
        raise ValueError(
            f"{flag_of(next(iter(unused)))} is for the built-in set-up, not for a FILE"
        )
    channels = read_channels(args, given)
    refuse_antennas(args, channels)
    if "p_peak" not in given and "p_peak" not in channels.fields:
        raise ValueError("--p-peak is required, as in --p-peak 200mW: the map ends at that power")
    if channels.draws is None or args.draw is None:
        draw = _draw_number(args.draw, len(channels.user_index))
    elif args.draw in channels.draws:
        draw = list(channels.draws).index(args.draw)
    else:
        raise ValueError(f"{args.file} has no draw {args.draw!r}; it has {listing(channels.draws)}")
    inputs = checked_inputs(args, channels, given)
    if inputs.pop("min_rates", None) is not None:
        note(f"the minimum rates in {args.file} play no part in the landscape")
    present = channels.user_index[draw] >= 0
    fields = {name: x[draw][present] if name in PER_USER else x[draw] for name, x in inputs.items()}
    return Network(**fields), [channels.users[i] for i in channels.user_index[draw][present]]


def _named_pair(text: str, names: list[str]) -> list[int]:
    pair = [name.strip() for name in text.split(",")]
    if len(pair) != 2 or pair[0] == pair[1] or not set(pair) <= set(names):
        raise ValueError(f"--pair takes two different users out of {listing(names)}; got {text!r}")
    return [names.index(name) for name in pair]


def _contested_pair(found: "Census") -> list[int]:
    """The users whose power varies most among the optima; of equal ones, the busiest."""
    powers = found.power[:, 1:] / max(found.power.max(), np.finfo(float).tiny)
    weights = found.share / np.arange(1, len(found) + 1)
    variation = np.round(weights @ np.abs(powers - powers[0]) / weights.sum(), 2)
    return sorted(int(user) for user in np.lexsort((found.tau[0, 1:], variation))[-2:])


def _summary(found: "Census", best: "Solution", network: "Network") -> str:
    def pattern(power: np.ndarray) -> str:
        levels = power / float(network.p_peak)
        return "".join("." if x < 0.01 else "#" if x > 0.99 else "+" for x in levels)

    rows = [
        [str(n + 1), pattern(found.power[n]), f"{found.value[n]:.6g}"]
        + [f"{x:.{digits}%}" for x, digits in ((found.gap[n], 3), (found.share[n], 0))]
        for n in range(min(len(found), _MOST_ROWS))
    ]
    count = f"{len(found)} local optim{'um' if len(found) == 1 else 'a'}"
    return (
        f"{count} from {report.plural(len(found.basin), 'start')}; one search loses "
        f"{found.mean_gap:.2%} on average\nexact solver: {best.explain()}\n\n"
        f"{report.table(('optimum', 'powers', 'value', 'gap', 'starts'), rows, left=2)}\n"
        + (f"and {len(found) - len(rows)} more\n" if len(rows) < len(found) else "")
        + "\nPowers are by slot, from slot 0: # at peak, . off, + between."
    )


def _save_arrays(path: str, about: str, parts: dict[str, Any]) -> None:
    arrays: dict[str, Any] = {
        f"{prefix}_{name}": np.asarray(value)
        for prefix, part in parts.items()
        for name, value in vars(part).items()
    }
    with atomic_write(path) as file:
        np.savez_compressed(file, metadata=about, **arrays)


def run(args: argparse.Namespace) -> int:
    """Survey one draw, draw it and summarise."""
    from .. import landscape
    from .._models.solve import solve
    from ..plots.landscape import LABELS, plot_landscape
    from ..plots.results import save_figure

    refuse_antennas(args)
    for path, suffixes in ((args.out, FIGURES), (args.arrays, (".npz",))):
        if path is not None:
            inputs = [name for name in (args.file, args.uplink) if name]
            check_writable(path, suffixes=suffixes, inputs=inputs)
    given = given_flags(args)
    if args.resolution < 2:
        raise ValueError("--resolution must be at least 2")
    network, names = (_from_scenario if args.file is None else _from_file)(args, given)
    if network.num_users < 2:
        raise ValueError("a map of two users' powers needs at least two users")
    if float(network.p_peak) in (0, math.inf) or float(network.p_avg) == 0:
        raise ValueError("a landscape needs --p-avg and a finite --p-peak, both above 0 W")
    pair = None if args.pair is None else _named_pair(args.pair, names)

    problem = {"objective": args.objective}
    best = solve(network, "fd", **problem)
    if best.fault:
        raise ValueError(f"the draw is {best.explain()}")
    found = landscape.census(network, starts=args.starts, method=args.method, **problem)
    pair = pair or _contested_pair(found)
    surface = landscape.power_map(
        network, pair, resolution=args.resolution, reference=best, **problem
    )
    paths = landscape.paths(network, surface, method=args.method, **problem)
    if len(found) > 1:
        ends, other = ("optimum 1", "optimum 2"), found.allocation(1)
    else:
        corner = np.unravel_index(surface.value.argmin(), surface.value.shape)
        ends = "the optimum", "the map's lowest point"
        other = surface.tau[corner], surface.energy[corner]
    profile = landscape.line(network, found.allocation(0), other, **problem)

    words: dict[str, Any] = {"label": LABELS[args.objective], "names": [names[k] for k in pair]}
    save_figure(args.out, plot_landscape(surface, paths, profile, found, ends=ends, **words))
    if args.arrays is not None:
        recorded = ("file", "draw", "users", "seed", "objective", "method", *READING)
        parts = {"map": surface, "paths": paths, "line": profile, "census": found}
        about = metadata("landscape", _set(args, recorded), users=names)
        _save_arrays(args.arrays, about, {**parts, "network": network})
    if not args.quiet:
        print(_summary(found, best, network))
        print(f"wrote {' and '.join(written_as(x) for x in (args.out, args.arrays) if x)}")
    if not best.ok:
        note(f"the optimum is not certified, so the gaps are upper limits ({best.explain()})")
    return 0 if best.ok else 1
