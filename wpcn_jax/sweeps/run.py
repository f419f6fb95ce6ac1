"""The sweep itself: every grid point on the same draws, chunk by chunk."""

import contextlib
import itertools
import math
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.arguments import as_count
from .._core.field_names import ANTENNAS, LINKS
from .._core.fork import refuse_if_forked
from .._released import former_names
from .._version import __version__
from ..io.atomic import PathLike, check_writable
from ..io.channels import MAX_GAINS, InputNotice
from ..io.writing import FIGURES, SUFFIXES, matlab_names, metadata, write_arrays, write_csv
from . import checkpoint
from .checkpoint import Journal
from .chunks import (
    covariance_entries,
    in_dtype,
    local_chunk_size,
    make_network,
    progress_bar,
    solve_chunk,
)
from .model_settings import ModelSettings, with_model
from .model_tally import measure_model
from .revisions import REVISION
from .settings import PER_USER_OR_AXIS, GridPoint, Settings, given_values
from .state import SweepState
from .tally import measure

if TYPE_CHECKING:
    from .._physics.network import Network

_SAVE_EVERY = 1.0
"""Seconds between checkpoints."""
_TURN_DRAWS, _TURN_CHUNKS = 2**15, 16
"""The most that a process solves between exchanges with the others."""
_OPTIMISED_ENTRIES = 100_000
"""Users times draws from which a sweep is compiled well. It is low, since studies are run again."""


def make_channels(settings: Settings, point: GridPoint, start: int, count: int) -> dict[str, Any]:
    """The gains of ``count`` draws from ``start``, and the channel vectors of any antennas."""
    from ..scenarios import channels, linear_array

    options = {"start": start, **settings.channel_options(point.users)}
    options["path_loss_exponent"] = settings.at(point, "path_loss_exponent")
    if point.antennas is None:
        return dict(zip(LINKS, channels(count, point.users, **options), strict=True))
    network = linear_array(count, point.users, point.antennas, **options)
    return {name: getattr(network, name) for name in (*LINKS, ANTENNAS)}


def _inputs(settings: Settings, point: GridPoint, start: int, size: int) -> dict[str, Any]:
    users = point.users
    return {
        **make_channels(settings, point, start, min(size, settings.draws - start)),
        "p_avg": point.p_avg,
        "p_peak": math.inf if point.peak_ratio == math.inf else point.p_avg * point.peak_ratio,
        "noise": settings.at(point, "noise"),
        "snr_gap": settings.snr_gap,
        "si": point.si,
        "weights": settings.weights[:users],
        **({"min_rates": settings.min_rates[:users]} if settings.min_rates else {}),
        **{name: x for name in PER_USER_OR_AXIS if (x := settings.at(point, name))},
    }


def _network(settings: Settings, point: GridPoint, start: int, size: int) -> "Network":
    fields = in_dtype(_inputs(settings, point, start, size), settings.dtype)
    fields.pop("min_rates", None)
    return make_network(fields, settings.harvester, settings.causal)


def measure_chunk(settings: Settings, point: GridPoint, start: int, size: int) -> np.ndarray:
    """Make and solve the chunk of ``size`` draws from ``start``, or as many as are left."""
    if isinstance(settings, ModelSettings):
        result = settings.solve(_network(settings, point, start, size))
        reports = settings.reports(point)
        return measure_model(result, reports, settings.has_rates, settings.user_outage_rate)
    inputs = _inputs(settings, point, start, size)
    solution = solve_chunk(
        inputs,
        protocol=point.protocol,
        objective=point.objective,
        tol=settings.tol,
        dtype=settings.dtype,
        harvester=settings.harvester,
        causal=settings.causal,
    )
    demands = inputs.get("min_rates", 0)
    return measure(solution, demands, settings.user_outage_rate, settings.log_scale(point))


def _shapes(settings: Settings) -> list[tuple[int, int | None]]:
    """Each pair of a number of users and one of antennas."""
    return list(dict.fromkeys((point.users, point.antennas) for point in settings.points))


def chunk_sizes(settings: Settings, chunk_size: int | None) -> list[int]:
    """Draws per chunk for each of ``_shapes``."""
    sizes = (local_chunk_size(settings.draw_size(*x), x[1]) for x in _shapes(settings))
    return [chunk_size or min(size, settings.draws) for size in sizes]


def _largest_chunk(settings: Settings) -> int:
    """The most draws that a caller may ask to be solved at a time."""
    users, antennas = max(settings.users), settings.antennas
    entries = covariance_entries(users, max(antennas)) if antennas else users
    entries = max(entries, *(settings.draw_size(*x) for x in _shapes(settings)))
    return min(max(MAX_GAINS // entries, 1), 2**24)


def _chunks(
    settings: Settings, state: SweepState, sizes: list[int]
) -> Iterator[tuple[int, int, int]]:
    """The point's number, the first draw and the size of every chunk still to do, in order."""
    size_for = dict(zip(_shapes(settings), sizes, strict=True))
    for number in state.unfinished(settings):
        point = settings.points[number]
        size = size_for[point.users, point.antennas]
        for start in range(state.tally(number).draws, settings.draws, size):
            yield number, start, size


def _agree(
    settings: Settings, state: SweepState, sizes: list[int], error: str | None
) -> tuple[SweepState, list[int]]:
    """Start every process from the first one's state and chunks, or fail on all of them."""
    from .hosts import exchange

    shared = {**checkpoint.identity(settings), "package version": __version__, "revision": REVISION}
    mine = {"settings": shared, "error": error, "state": state.records(), "sizes": sizes}
    messages = exchange(mine)
    first = messages[0]
    if first["error"]:
        raise ValueError(first["error"])
    for index, message in enumerate(messages):
        if changed := checkpoint.differences(first["settings"], message["settings"]):
            raise ValueError(f"processes 0 and {index} have different settings: {changed}")
    return SweepState.from_records(first["state"]), first["sizes"]


def _compute(
    settings: Settings, state: SweepState, sizes: list[int], journal: Journal | None, progress: bool
) -> None:
    import jax

    from .hosts import gather

    rank, processes = jax.process_index(), jax.process_count()
    # An exchange costs milliseconds, as a chunk of half duplex does, so a turn has several chunks.
    depth = 1 if processes == 1 else min(max(_TURN_DRAWS // max(sizes), 1), _TURN_CHUNKS)
    chunks = _chunks(settings, state, sizes)
    total, done = settings.draws * len(settings.points), state.draws_done(settings)
    if progress and journal and done:
        print(
            f"resuming from {journal.path}: {done:,} of {total:,} draws are done", file=sys.stderr
        )
    due = 0.0
    try:
        with progress_bar(total, shown=progress, done=done) as bar:
            while turn := list(itertools.islice(chunks, processes * depth)):
                mine = np.zeros((depth, settings.measures(), max(size for *_, size in turn)))
                for slot, (number, *span) in zip(mine, turn[rank::processes], strict=False):
                    measures = measure_chunk(settings, settings.points[number], *span)
                    slot[: len(measures), : measures.shape[1]] = measures
                shared = gather(mine)
                if state.draws_done(settings) == done:
                    bar.unpause()  # Keeps the compilation out of the time left.
                for n, (number, start, size) in enumerate(turn):
                    count = min(size, settings.draws - start)
                    state.add(settings, number, shared[n % processes, n // processes, :, :count])
                    bar.update(count)
                if journal and time.monotonic() >= due:
                    journal.save(state)
                    due = time.monotonic() + _SAVE_EVERY
    finally:
        if journal:
            journal.save(state)


def _table(settings: Settings, state: SweepState) -> dict[str, np.ndarray]:
    """A report's entry is NaN at a point that lacks it, as one with fewer users may."""
    rows = [state.rows[number] for number in range(len(settings.points))]
    means = dict.fromkeys(settings.columns if isinstance(settings, ModelSettings) else ())
    names = [*(name for name in rows[0] if name not in means), *means]
    return {name: np.array([row.get(name, math.nan) for row in rows]) for name in names}


def _warn_of_empty_points(settings: ModelSettings, table: dict[str, np.ndarray]) -> None:
    """The table shows that a point's means are NaN, but not why."""
    if len(empty := np.flatnonzero(table["solved"] == 0)):
        cause = settings.solve(_network(settings, settings.points[empty[0]], 0, 1)).explain(0)
        warnings.warn(
            f"at {len(empty):,} of {len(settings.points):,} points no draw has a result; the first "
            f"draw of row {empty[0]} is {cause}",
            InputNotice,
            stacklevel=3,
        )


def _write_table(path: PathLike, table: dict[str, np.ndarray], settings: Settings) -> None:
    suffix, kind, remarks = Path(path).suffix.lower(), "sweep", settings.remarks()
    if isinstance(settings, ModelSettings):
        kind = "model-sweep"
        if suffix == ".mat":
            keys = matlab_names(list(table))
            remarks["columns"] = {key: name for name, key in keys.items() if key != name}
            table = {keys[name]: column for name, column in table.items()}
    about = metadata(kind, settings.recorded(), **remarks)
    if suffix == ".csv":
        rows = zip(*(column.tolist() for column in table.values()), strict=True)
        write_csv(path, list(table), rows, about)
    else:
        write_arrays(path, table, about)


def _study(values: dict[str, Any], model: Any, minimize: Any, **limits: Any) -> Settings:
    """The settings of a sweep, from the ``values`` and the ``limits`` on a search as given."""
    import jax

    search = {name: x for name, x in limits.items() if x is not None}
    study = Settings(**values)
    if model is None:
        for name in [*["minimize"] * bool(minimize), *search]:
            raise ValueError(f"{name} needs a model, as in sweep(model=wpcn.recipes.noma)")
        return study
    points = {(point.users, point.antennas): point for point in study.points}
    with jax.enable_x64(True):
        networks = {shape: _network(study, point, 0, 1) for shape, point in points.items()}
        return with_model(model, values, networks, minimize, search)


def sweep(
    config: PathLike | None = None,
    *,
    model: Callable[..., Any] | None = None,
    minimize: bool = False,
    starts: int | None = None,
    max_nodes: int | None = None,
    out: PathLike | None = None,
    plot: PathLike | None = None,
    restart: bool = False,
    chunk_size: int | None = None,
    progress: bool = False,
    **settings: Any,
) -> dict[str, np.ndarray]:
    """Solve the same seeded draws at every point of a grid, and tabulate their statistics.

    Under ``jax.distributed`` every process must make the same call. They share the work and all
    return the table; only process 0 touches files.

    Args:
        config: a TOML file of settings.
        model: a function ``(m, network)`` as for ``maximize``, in place of ``protocol``,
            ``objective`` and ``min_rates``. The table gains the means of what it reports.
        minimize: whether the model's objective is to be minimised.
        starts, max_nodes: for the model, as in ``maximize``, which has the defaults.
        out: where to write the table, as ``.csv``, ``.npz`` or ``.mat``. Progress is kept beside
            it, in ``<out>.checkpoint``, so the same call resumes; other settings or a changed
            model are refused, and so is a second sweep while one is running.
        plot: where to draw the means, as ``.png``, ``.pdf`` or ``.svg``.
        restart: discard the checkpoint.
        chunk_size: draws solved at a time; it suits the devices by default.
        progress: show progress and time left on standard error.
        **settings: the fields of ``sweeps.settings.Settings``, which replace the file's. The axes
            are ``p_avg``, ``peak_ratio``, ``si``, ``users``, ``antennas``, ``protocol``,
            ``objective``, ``noise``, ``path_loss_exponent``, and those of ``efficiency`` and the
            devices' fields that ``vary`` names. Each value is a number in linear SI units, text
            such as ``"0:5:30dBm"``, or a list.

    Returns:
        The table's columns by name, with one entry per grid point.
    """
    import jax

    from .._runtime.choice import pinned

    refuse_if_forked()
    values = given_values(config, settings)
    study = _study(values, model, minimize, starts=starts, max_nodes=max_nodes)
    if chunk_size is not None:
        chunk_size = as_count("chunk_size", chunk_size, 1, _largest_chunk(study))
    first, alone = jax.process_index() == 0, jax.process_count() == 1
    saved = None if out is None else Path(f"{os.fspath(out)}.checkpoint")
    curve = settings.get("harvester")
    curve = curve.get("file") if isinstance(curve, Mapping) else curve
    read = [x for x in (config, curve) if isinstance(x, str | os.PathLike)]
    state, sizes, journal, failure = SweepState(), chunk_sizes(study, chunk_size), None, None
    with contextlib.ExitStack() as stack:
        try:
            for path, suffixes in ((out, SUFFIXES), (plot, FIGURES), (saved, ())):
                if first and path is not None:
                    check_writable(path, suffixes=suffixes, inputs=read)
            if first and saved:
                state, journal = stack.enter_context(checkpoint.opened(saved, study, restart))
        except (ValueError, OSError) as error:
            if alone:
                raise
            failure = str(error)
        if not alone:
            state, sizes = _agree(study, state, sizes, failure)

        # The settings alone choose the code, so that a resumed or shared sweep gives the same bits.
        entries = study.draws * sum(study.draw_size(x.users, x.antennas) for x in study.points)
        several = len({x.users for x in study.points}) > 1
        with jax.enable_x64(True), pinned(entries >= _OPTIMISED_ENTRIES, pads_users=several):
            _compute(study, state, sizes, journal, progress and first)
            table = _table(study, state)
            if first and out is not None:
                _write_table(out, table, study)
            if first and isinstance(study, ModelSettings):
                _warn_of_empty_points(study, table)
    if first and plot is not None:
        from ..plots.results import save_figure
        from ..plots.sweep import plot_sweep

        save_figure(plot, plot_sweep(table))
    return table


__getattr__ = former_names(__name__, "advance")
