"""Runs the paper's algorithm and the certified solver on the same draws, and keeps the results."""

import dataclasses
import math
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from scipy import stats
from tqdm import tqdm

from .. import baselines, scenarios
from .._core.arguments import as_count
from .._core.status import Status, check_choice
from .._core.units import db_to_linear, dbm_to_watts
from .._models.solve import solve
from .._physics.network import Network
from .._physics.solution import Solution

SIDES = ("paper", "optimum")
READINGS = {"formula": scenarios.paper_si(0.0), "text": db_to_linear(-63.0)}
"""γ/φ: from (13) with the stated ε and β, or from the −123 dB quoted for φ = −60 dB."""

# Every batch is cut and padded to this shape, so that each method compiles once.
_ROWS, _USERS = 64, 10
_ROUNDING = 1e-9
_COUNTING = threading.Lock()  # Not a study's own, which could then not be pickled.

Pair = dict[str, Any]
"""One result for each of ``SIDES``."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """What every point of the simulation shares. The defaults are the paper's."""

    draws: int = 1000
    seed: int = 0
    reading: str = "formula"
    noise_dbm: float = -100.0
    efficiency: float = 0.5
    snr_gap_db: float = 9.8
    nearest_m: float = 5.0
    farthest_m: float = 10.0
    path_loss_exponent: float = 2.0
    reference_gain_db: float = -30.0

    def __post_init__(self) -> None:
        check_choice("reading", self.reading, tuple(READINGS))
        object.__setattr__(self, "draws", as_count("draws", self.draws, 2))  # For an interval.
        object.__setattr__(self, "seed", as_count("seed", self.seed, 0, 2**64 - 1))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Point:
    """One point of a curve. ``loopback_db`` is φ; ``-inf`` is perfect cancellation."""

    protocol: str = "fd"
    users: int = 10
    p_avg_dbm: float = 20.0
    peak_ratio: float = 2.0
    loopback_db: float = -math.inf
    reading: str | None = None
    """Overrides the study's reading of γ."""

    def but(self, **fields: Any) -> "Point":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **fields)

    def half_duplex(self) -> "Point":
        """The half-duplex point to compare this one with."""
        return self.but(protocol="hd", loopback_db=-math.inf, reading=None)


def interval(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over the last axis, and the half-width of its 95% Student-t interval."""
    count = samples.shape[-1]
    spread = samples.std(-1, ddof=1) / math.sqrt(count)
    return samples.mean(-1), stats.t.ppf(0.975, count - 1) * spread


def _in_blocks(method: Callable[[Network], Solution], network: Network) -> Solution:
    """``method`` on ``(draws, K)``, with numpy results. Added users have no gain and no weight."""
    draws, users = network.downlink.shape
    extra = -users % _USERS

    def block(start: int) -> Network:
        rows = np.minimum(np.arange(start, start + _ROWS), draws - 1)
        return jax.tree.map(lambda x: x[rows], padded)

    padded = jax.tree.map(
        lambda x: np.pad(x, ((0, 0), (0, extra))) if x.ndim == 2 else x, jax.device_get(network)
    )
    parts = [jax.device_get(method(block(start))) for start in range(0, draws, _ROWS)]
    whole = jax.tree.map(lambda *x: np.concatenate(x)[:draws], *parts)
    return jax.tree.map(lambda x: x[:, : x.shape[1] - extra] if x.ndim == 2 else x, whole)


class Study:
    """Shares draws and results among figures, and audits everything it computes, in float64.

    Attributes:
        solved: problems given to the certified solver.
        uncertified: those whose gap stayed open.
        above_bound: those where the paper's algorithm beat the certified bound, which would be a
            fault in this library.
    """

    def __init__(self, settings: Settings | None = None, *, progress: bool = False) -> None:
        self.settings = settings or Settings()
        self.progress = progress
        self.solved = self.uncertified = self.above_bound = 0
        self._sum_rates: dict[Point, Pair] = {}

    def audit(self, optimum: Solution, rival: Any = -math.inf) -> None:
        """Count ``optimum``'s draws, and those where the value ``rival`` is above its bound."""
        status, bound = np.asarray(optimum.status), np.asarray(optimum.upper_bound)
        if (status == Status.INVALID_INPUT).any():
            first = tuple(np.argwhere(status == Status.INVALID_INPUT)[0])
            raise ValueError(f"these settings give {optimum.explain(first)}")
        with _COUNTING:
            self.solved += status.size
            self.uncertified += int((status != Status.OPTIMAL).sum())
            self.above_bound += int((~(rival <= bound * (1 + _ROUNDING))).sum())

    def both(self, network: Network, protocol: str = "fd") -> Pair:
        """The ``Solution`` of the paper's algorithm and the optimal one, for ``(draws, K)``."""
        check_choice("protocol", protocol, ("fd", "hd"))
        method = baselines.finite_si if np.any(network.si) else baselines.perfect_sic
        with jax.enable_x64(True):
            paper = _in_blocks(baselines.half_duplex if protocol == "hd" else method, network)
            optimum = _in_blocks(lambda block: solve(block, protocol), network)
        self.audit(optimum, paper.value)
        return {"paper": paper, "optimum": optimum}

    def si(self, point: Point) -> float:
        """γ at ``point``."""
        reading = point.reading or self.settings.reading
        check_choice("reading", reading, tuple(READINGS))
        return db_to_linear(point.loopback_db) * READINGS[reading]

    def network(self, point: Point) -> Network:
        """The draws at ``point``. Points share them, a smaller network being the first users."""
        s = self.settings
        if not isinstance(point.users, int | np.integer) or point.users < 1:
            raise ValueError(f"users must be an integer of at least 1; got {point.users!r}")
        with jax.enable_x64(True):
            network = scenarios.paper(
                s.draws,
                point.users + -point.users % _USERS,
                seed=s.seed,
                p_avg=dbm_to_watts(float(point.p_avg_dbm)),
                peak_ratio=float(point.peak_ratio),
                noise=dbm_to_watts(s.noise_dbm),
                efficiency=s.efficiency,
                snr_gap=db_to_linear(s.snr_gap_db),
                si=self.si(point),
                distance_range=(s.nearest_m, s.farthest_m),
                path_loss_exponent=s.path_loss_exponent,
                reference_gain=db_to_linear(s.reference_gain_db),
            )
        return jax.tree.map(
            lambda x: x[:, : point.users] if x.ndim == 2 else x, jax.device_get(network)
        )

    def _key(self, point: Point) -> Point:
        return point.but(reading=point.reading or self.settings.reading)

    def _evaluate(self, point: Point) -> Pair:
        pair = self.both(self.network(point), point.protocol)
        return {side: pair[side].value for side in SIDES}

    def prepare(self, points: Sequence[Point]) -> None:
        """Evaluate the points that are new, one on each core."""
        new = [key for key in dict.fromkeys(map(self._key, points)) if key not in self._sum_rates]
        if not new:
            return
        pool = ThreadPoolExecutor(min(os.cpu_count() or 1, 8))
        try:
            results = pool.map(self._evaluate, new)
            # disable=None hides the bar unless the output is a terminal.
            hide = None if self.progress else True
            bar = tqdm(results, total=len(new), unit="point", leave=False, disable=hide)
            self._sum_rates.update(zip(new, bar, strict=True))
        finally:
            pool.shutdown(cancel_futures=True)

    def sum_rates(self, points: Sequence[Point], side: str) -> np.ndarray:
        """``(points, draws)`` sum rates of the ``"paper"``'s algorithm or at the ``"optimum"``."""
        check_choice("side", side, SIDES)
        self.prepare(points)
        return np.stack([self._sum_rates[self._key(point)][side] for point in points])

    def gains(self, points: Sequence[Point], side: str) -> np.ndarray:
        """``(points, draws)`` sum rates less those of half duplex on the same draws."""
        half = [point.half_duplex() for point in points]
        return self.sum_rates(points, side) - self.sum_rates(half, side)
