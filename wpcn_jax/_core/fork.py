"""A fork has none of JAX's threads, so whatever waits for them there would wait for ever."""

import os
import sys

_stranded = False


def _after_fork() -> None:
    global _stranded
    # JAX's own query takes a lock, which a thread that the fork left behind may hold.
    _stranded = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def refuse_if_forked() -> None:
    """Raise in a process that was forked after JAX had started."""
    if _stranded:
        raise RuntimeError(
            "this process was forked after JAX had started, and JAX cannot run in it. Batch the "
            "draws into one call, which is much faster than a pool, or start the workers with "
            'multiprocessing.get_context("spawn").'
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
