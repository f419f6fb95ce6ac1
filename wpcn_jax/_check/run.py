"""The trials on JAX's default device: timed, audited, and compared with the CPU's answers."""

import dataclasses
import functools
import sys
import time
import traceback
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._core.host import default_device
from .._core.status import Status
from .._models.solve import solve
from .._optim.certificate import default_tolerance
from .._physics.network import Network
from . import audits
from .audits import Faults
from .trials import TRIALS, Trial, ideal_users

CPU_DRAWS, ACCELERATOR_DRAWS = 256, 16_384
"""Enough for a time per draw to mean something. The CPU solves the first of an accelerator's."""
OPEN_SHARE = {"float64": 0, "float32": 0.01}
"""Of the draws, which may be ``GAP``. They are audited like the rest."""
DIFFERENCE = 1e-5
"""The relative step of central differences in float64, between rounding and curvature."""
SLOPE_ERROR = {"float64": 1e-5, "float32": 1e-2}
"""Of the loss, per unit of relative change in the gains."""


@dataclasses.dataclass
class Outcome:
    """What a trial found. It has passed if there are no ``faults``.

    Attributes:
        compile_seconds: what the first call took beyond the second.
        cpu_difference: the largest relative one, from the CPU's answer in float64.
        error: the traceback, if the trial raised.
    """

    name: str
    dtype: str
    draws: int
    optimal: int | None = None
    compile_seconds: float | None = None
    microseconds_per_draw: float | None = None
    cpu_difference: float | None = None
    faults: list[str] = dataclasses.field(default_factory=list)
    error: str | None = None


def _on_cpu() -> Any:
    return jax.default_device(jax.local_devices(backend="cpu")[0])


def _widened(tree: Any) -> Any:
    def widened(x: np.ndarray) -> np.ndarray:
        return x.astype(np.result_type(x, np.float64)) if x.dtype.kind in "fc" else x

    return jax.tree.map(widened, jax.device_get(tree))


def _drawn(draw: Callable[[int], Network], draws: int) -> Network:
    """In float64, with numbers that float32 holds exactly."""
    with _on_cpu():
        return _widened(draw(draws).astype("float32"))


def _timed(call: Callable[[Network], Any], network: Network, outcome: Outcome) -> Any:
    with _on_cpu():
        narrowed = jax.device_get(network.astype(outcome.dtype))
    given, seconds = jax.block_until_ready(jax.device_put(narrowed)), []
    for _ in range(2):
        began = time.perf_counter()
        found = jax.block_until_ready(call(given))
        seconds.append(time.perf_counter() - began)
    outcome.compile_seconds = max(seconds[0] - seconds[1], 0)
    outcome.microseconds_per_draw = 1e6 * seconds[1] / outcome.draws
    return jax.device_get(found)


def _cpu_answer(call: Callable[[Network], Any], network: Network) -> Any:
    with _on_cpu():
        return jax.device_get(call(jax.device_put(network[:CPU_DRAWS])))


def _is_the_reference(outcome: Outcome) -> bool:
    return default_device().platform == "cpu" and outcome.dtype == "float64"


def _bound(found: Any) -> np.ndarray:
    return found.bound if hasattr(found, "bound") else found.upper_bound


def _solve_and_audit(trial: Trial, outcome: Outcome) -> Faults:
    network = _drawn(trial.draw, outcome.draws)
    found = _timed(trial.solve, network, outcome)
    value, bound, optimal = found.value, _bound(found), found.status == Status.OPTIMAL
    outcome.optimal, slack = int(optimal.sum()), audits.ROUNDING * np.finfo(value.dtype).eps
    excused = (found.status == Status.GAP) & ((~optimal).mean() <= OPEN_SHARE[outcome.dtype])
    tight = bound <= value * (1 + default_tolerance(value.dtype) + slack)
    faults = {"not optimal": ~(optimal | excused), "called optimal with a gap": optimal & ~tight}
    at = trial.read(_widened(found))
    faults |= audits.audit(network, at, value, bound, trial.score, trial.half_duplex)
    if not _is_the_reference(outcome):
        cpu, value, bound = _cpu_answer(trial.solve, network), value[:CPU_DRAWS], bound[:CPU_DRAWS]
        outcome.cpu_difference = float(abs(value / cpu.value - 1).max())
        agrees = np.maximum(value, cpu.value) <= np.minimum(bound, _bound(cpu)) * (1 + slack)
        faults["the CPU finds another optimum"] = ~agrees
    return faults


def _loss(network: Network) -> Any:
    best = solve(network, "hd")
    return best.value + (best.tau**2).sum(-1)


def _gradient(network: Network) -> Any:
    return jax.grad(lambda x: _loss(network.replace(uplink=x)).sum())(network.uplink)


def _differentiate(outcome: Outcome) -> Faults:
    network = _drawn(ideal_users, outcome.draws)
    found, gains = _timed(_gradient, network, outcome), np.asarray(network.uplink)
    along = gains * np.random.default_rng(0).uniform(-1, 1, gains.shape)
    with _on_cpu():
        moved = [network.replace(uplink=gains + x * along) for x in (DIFFERENCE, -DIFFERENCE)]
        above, below = (np.asarray(_loss(x)) for x in moved)
    error = abs((found * along).sum(1) - (above - below) / (2 * DIFFERENCE)) / above
    outcome.cpu_difference = float(error.max())
    return {"the gradient is not that of differences": ~(error <= SLOPE_ERROR[outcome.dtype])}


def planned() -> list[tuple[Outcome, Callable[[Outcome], Faults]]]:
    """Every trial in both dtypes, for ``carry_out``. JAX must have float64 switched on."""
    draws = CPU_DRAWS if default_device().platform == "cpu" else ACCELERATOR_DRAWS
    work: dict[str, Any] = {x: functools.partial(_solve_and_audit, y) for x, y in TRIALS.items()}
    work["a gradient"] = _differentiate
    return [(Outcome(x, dtype, draws), y) for x, y in work.items() for dtype in OPEN_SHARE]


def carry_out(outcome: Outcome, work: Callable[[Outcome], Faults]) -> None:
    """Fill in ``outcome``. An error is one of its faults."""
    try:
        with np.errstate(all="ignore"):
            faults = {name: x for name, x in work(outcome).items() if x.any()}
    except Exception as error:
        outcome.faults, outcome.error = [f"{type(error).__name__}: {error}"], traceback.format_exc()
        return
    outcome.faults = [
        f"{name}: {x.sum():,} of {len(x):,} draws, the first being {x.argmax()}"
        for name, x in faults.items()
    ]


def peak_bytes() -> int | None:
    """Of the device's memory, or on a CPU of the process's. ``None`` where that is not known."""
    if (device := default_device()).platform != "cpu":
        return (device.memory_stats() or {}).get("peak_bytes_in_use")
    if sys.platform == "win32":
        return None
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
