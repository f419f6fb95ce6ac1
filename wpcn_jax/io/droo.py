"""The files of DROO (Huang, Bi and Zhang, 2019), which much code on offloading trains from."""

import functools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.arguments import is_jax_array
from .._core.field_names import LINKS
from .._core.fork import refuse_if_forked
from .atomic import PathLike, check_writable
from .channels import MAX_GAINS
from .containers import is_container, with_variables
from .names import Wanted, match_names
from .variables import Variable, Variables
from .writing import metadata, write_arrays

if TYPE_CHECKING:
    from .._physics.network import Network
    from ..offloading import Solution

GAINS, CHOICE = "input_h", "output_mode"
LABELS = (CHOICE, "output_a", "output_tau", "output_obj", "upper_bound", "status")
"""Their arrays, and the two that we add."""


def wanted_in(variables: Variables, wanted: Wanted) -> Wanted:
    """DROO's names in place of our defaults, where a file has only theirs."""
    ours = match_names(list(variables), wanted)
    if wanted.links == LINKS and not ours.keys() & LINKS:
        wanted = wanted._replace(links=(GAINS, GAINS))
    if wanted.offload == "offload" and "offload" not in ours:
        wanted = wanted._replace(offload=CHOICE)
    return wanted


def _stated(choice: str, variables: Variables, *_: Any) -> np.ndarray | None:
    is_theirs = wanted_in(variables, Wanted(LINKS, True, choice)).offload == CHOICE
    values = variables.get("output_obj")
    if not (is_theirs and isinstance(values, Variable)) or values.other:
        return None
    return values.read().ravel() if math.prod(values.shape) <= MAX_GAINS else None


def stated_values(path: PathLike, choice: str) -> np.ndarray | None:
    """What a file says that its own ``choice`` achieves in each draw, if it is one of DROO's."""
    if not is_container(Path(path)):
        return None
    return with_variables(Path(path), functools.partial(_stated, choice), [])


def check_fits(path: PathLike, downlink: Any, uplink: Any) -> None:
    """Refuse draws that the format cannot hold."""
    if not np.array_equal(downlink, uplink, equal_nan=True):
        raise ValueError(
            f"cannot write {path}: DROO's files have one gain for both links, and these differ"
        )


def save_droo(
    path: PathLike,
    network: "Network",
    solution: "Solution",
    *,
    settings: Mapping[str, Any] | None = None,
) -> None:
    """Write reciprocal gains and their binary optima as a ``.mat`` file under DROO's array names.

    Args:
        path: the file.
        network: the draws that were solved; their batch axes become one.
        solution: of ``offloading.solve``. A draw without an allocation has NaN labels.
        settings: numbers, text and lists to record with it.
    """
    if not hasattr(solution, "offload"):
        raise TypeError(f"solution must come from offloading.solve; got {type(solution).__name__}")
    if is_jax_array(solution.status):
        refuse_if_forked()
    check_writable(path, suffixes=[".mat"])
    check_fits(path, network.downlink, network.uplink)
    if network.downlink.shape != solution.offload.shape:
        raise ValueError(
            f"the solution's rates have shape {solution.offload.shape}, but the network's gains "
            f"{network.downlink.shape}"
        )
    users = network.num_users
    gains, offload, frequency = (
        np.asarray(x, float).reshape(-1, users)
        for x in (network.downlink, solution.offload, solution.frequency)
    )
    if (offload * frequency > 0).any():
        raise ValueError(f"cannot write {path}: DROO's files cannot hold partial offloading")
    tau = np.asarray(solution.tau, float).reshape(-1, users + 1)
    value, bound = (np.asarray(x, float).ravel() for x in (solution.value, solution.upper_bound))
    unsolved = np.isnan(value)[:, None]
    choice = np.where(unsolved, np.nan, offload) if unsolved.any() else offload.astype(np.int32)
    labels = choice, tau[:, 0], tau[:, 1:], value, bound, np.asarray(solution.status).ravel()
    arrays = {GAINS: gains, **dict(zip(LABELS, labels, strict=True))}
    write_arrays(path, arrays, metadata("droo", settings or {}))
