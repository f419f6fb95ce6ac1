"""A fork has none of JAX's threads, so whatever waits for them there would wait for ever."""

import os
import sys

_started = _stranded = False


def _before_fork() -> None:
    global _started
    if "jax" in sys.modules:
        from .jax_internals import has_started

        _started = has_started()


def _after_fork() -> None:
    global _stranded
    _stranded = _started


def refuse_if_forked() -> None:
    """Raise in a process that was forked after JAX had started."""
    if _stranded:
        raise RuntimeError(
            "this process was forked after JAX had started, and JAX cannot run in it. Batch the "
            "draws into one call, which is much faster than a pool, or start the workers with "
            'multiprocessing.get_context("spawn").'
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork)
