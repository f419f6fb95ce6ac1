"""The sweep itself: every grid point on the same draws, chunk by chunk."""

import contextlib
import itertools
import math
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._core.arguments import as_count
from .._core.field_names import ANTENNAS, DEVICE_ARRAYS, LINKS
from .._core.fork import refuse_if_forked
from .._released import former_names
from .._version import __version__
from ..io.atomic import PathLike, check_writable
from ..io.channels import MAX_GAINS
from ..io.writing import FIGURES, SUFFIXES, metadata, write_arrays, write_csv
from . import checkpoint
from .checkpoint import Journal
from .chunks import covariance_entries, local_chunk_size, progress_bar, solve_chunk
from .revisions import REVISION
from .settings import GridPoint, Settings, make_settings
from .state import SweepState
from .tally import MEASURES, measure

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
    if point.antennas is None:
        return dict(zip(LINKS, channels(count, point.users, **options), strict=True))
    network = linear_array(count, point.users, point.antennas, **options)
    return {name: getattr(network, name) for name in (*LINKS, ANTENNAS)}


def measure_chunk(settings: Settings, point: GridPoint, start: int, size: int) -> np.ndarray:
    """Make and solve the chunk of ``size`` draws from ``start``, or as many as are left."""
    users = point.users
    inputs = {
        **make_channels(settings, point, start, min(size, settings.draws - start)),
        "p_avg": point.p_avg,
        "p_peak": math.inf if point.peak_ratio == math.inf else point.p_avg * point.peak_ratio,
        "noise": settings.noise,
        "efficiency": settings.efficiency[:users],
        "snr_gap": settings.snr_gap,
        "si": point.si,
        "weights": settings.weights[:users],
        **{
            name: x[:users]
            for name in ("min_rates", *DEVICE_ARRAYS)
            if (x := getattr(settings, name))
        },
    }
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
    return [chunk_size or min(local_chunk_size(*x), settings.draws) for x in _shapes(settings)]


def _largest_chunk(settings: Settings) -> int:
    """The most draws that a caller may ask to be solved at a time."""
    users, antennas = max(settings.users), settings.antennas
    entries = covariance_entries(users, max(antennas)) if antennas else users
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
                mine = np.zeros((depth, MEASURES, max(size for *_, size in turn)))
                for slot, (number, *span) in zip(mine, turn[rank::processes], strict=False):
                    measures = measure_chunk(settings, settings.points[number], *span)
                    slot[:, : measures.shape[1]] = measures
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


def _write_table(path: PathLike, table: dict[str, np.ndarray], settings: Settings) -> None:
    about = metadata("sweep", settings.recorded())
    if Path(path).suffix.lower() == ".csv":
        rows = zip(*(column.tolist() for column in table.values()), strict=True)
        write_csv(path, list(table), rows, about)
    else:
        write_arrays(path, table, about)


def sweep(
    config: PathLike | None = None,
    *,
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
        out: where to write the table, as ``.csv``, ``.npz`` or ``.mat``. Progress is kept beside
            it, in ``<out>.checkpoint``, so the same call resumes; other settings are refused,
            and so is a second sweep while one is running.
        plot: where to draw the means, as ``.png``, ``.pdf`` or ``.svg``.
        restart: discard the checkpoint.
        chunk_size: draws solved at a time; it suits the devices by default.
        progress: show progress and time left on standard error.
        **settings: the fields of ``sweeps.settings.Settings``, which replace the file's. The axes
            are ``p_avg``, ``peak_ratio``, ``si``, ``users``, ``antennas``, ``protocol`` and
            ``objective``. Each value is a number in linear SI units, text such as
            ``"0:5:30dBm"``, or a list.

    Returns:
        The table's columns by name, with one entry per grid point.
    """
    import jax

    from .._runtime.plain import pinned

    refuse_if_forked()
    study = make_settings(config, settings)
    if chunk_size is not None:
        chunk_size = as_count("chunk_size", chunk_size, 1, _largest_chunk(study))
    first, alone = jax.process_index() == 0, jax.process_count() == 1
    saved = None if out is None else Path(f"{os.fspath(out)}.checkpoint")
    read = [x for x in (config, settings.get("harvester")) if isinstance(x, str | os.PathLike)]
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
        entries = study.draws * sum(point.users for point in study.points)
        with jax.enable_x64(True), pinned(optimised=entries >= _OPTIMISED_ENTRIES):
            _compute(study, state, sizes, journal, progress and first)
        rows = [state.rows[number] for number in range(len(study.points))]
        table = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        if first and out is not None:
            _write_table(out, table, study)
    if first and plot is not None:
        from ..plots.results import save_figure
        from ..plots.sweep import plot_sweep

        save_figure(plot, plot_sweep(table))
    return table


__getattr__ = former_names(__name__, "advance")
