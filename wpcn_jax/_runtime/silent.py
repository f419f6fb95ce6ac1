"""Numbers of users share quick code: a draw is filled up with users who take no part.

A model allows that with a method ``silent(inputs)``. It returns a pytree like its inputs, which
holds such a user's value for each leaf whose first axis is the users', and NaN for any other.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import numpy as np

from .blocks import Pipeline, Tables
from .jobs import Solve, Staged
from .kernels import Effort
from .packing import Leaf

SIZES = (10, 20, 40)
"""Users. Most studies stay within the first, and each next one at most doubles a draw's work."""


@functools.lru_cache(256)
def _values(job: Solve) -> list[float]:
    return jax.tree.leaves(job.model.silent(job.operands.abstract()))  # type: ignore[attr-defined]


@functools.lru_cache(256)
def padded_job(job: Staged) -> Solve | None:
    """The job with more users whose code this one can use, if there is one."""
    users = next((x for x in SIZES if x >= job.users), job.users)
    if not (isinstance(job, Solve) and hasattr(job.model, "silent")) or users == job.users:
        return None
    leaves = (
        leaf if math.isnan(value) else leaf._replace(shape=(users, *leaf.shape[1:]))
        for leaf, value in zip(job.operands.leaves, _values(job), strict=True)
    )
    return dataclasses.replace(job, users=users, operands=job.operands._replace(leaves=(*leaves,)))


def _blank(draws: int, leaves: Sequence[Leaf]) -> list[np.ndarray]:
    return [np.empty((draws, math.prod(leaf.shape)), leaf.dtype) for leaf in leaves]


class WithSilentUsers:
    """The ``wide`` pipeline as one of ``job``. The first entries of its results are the job's."""

    effort = Effort.QUICK

    def __init__(self, job: Staged, wide: Pipeline) -> None:
        assert isinstance(job, Solve)
        self._job, self._wide = job, wide
        self.placement, self.size = wide.placement, wide.size

    def run(self, tables: Tables, grace: float, start: int, stop: int) -> float:
        """As ``Pipeline.run``."""
        job, rows = self._wide.job, slice(start, stop)
        operands, outputs = (_blank(stop - start, x) for x in (job.operands.leaves, job.outputs))
        for wide, own, value in zip(operands, tables.operands, _values(self._job), strict=True):
            wide[:, : own.shape[1]] = own[rows]
            if not math.isnan(value):
                wide[:, own.shape[1] :] = value
        seconds = self._wide.run(Tables(operands, outputs, tables.grace[rows]), grace, 0, len(wide))
        for wide, own in zip(outputs, tables.outputs, strict=True):
            own[rows] = wide[:, : own.shape[1]]
        return seconds
