"""A helper process that compiles for the CPU. Unlike a thread, it can be ended at any moment.

It is sent the very module that this process would compile, so the code is the same.
"""

import atexit
import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Sequence
from typing import IO, Any, NamedTuple, Self

import jax

from .._core.jax_internals import executables, with_module
from . import fingerprint, threads
from .sharding import Placement

_MAIN = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__} as helper; helper.serve()"
_live: set["subprocess.Popen[bytes]"] = set()


class Request(NamedTuple):
    """A lowered program.

    Attributes:
        module: its text.
        arguments: the shape and dtype of each, and its partition spec if it has a sharding.
        results: the shape and dtype of each.
        devices: their numbers.
        options: for XLA's compiler.
        settings: those of JAX that it was lowered with.
        source: the digest of this package's source.
    """

    module: str
    arguments: list[tuple[Any, ...]]
    results: list[tuple[Any, ...]]
    devices: list[int]
    options: dict[str, Any] | None
    settings: tuple[Any, ...]
    source: tuple[str, str]

    @classmethod
    def of(cls, lowered: Any, arguments: Any, devices: Sequence[Any], options: Any) -> Self:
        def spec(sharding: Any) -> tuple[Any, ...] | None:
            return None if sharding is None else tuple(getattr(sharding, "spec", ()))

        return cls(
            lowered.as_text(),
            [(x.shape, x.dtype, spec(x.sharding)) for x in jax.tree.leaves(arguments)],
            [(x.shape, x.dtype) for x in jax.tree.leaves(lowered.out_info)],
            [x.id for x in devices],
            options,
            fingerprint.settings(),
            (fingerprint.SOURCE, jax.__version__),
        )


class Helper:
    """The process, from the start of a ``with`` block to its end. One thread may use it."""

    def __init__(self, devices: Sequence[Any]) -> None:
        self._devices = len(devices[0].client.local_devices())
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        if self._process is not None:
            with contextlib.suppress(OSError), self._process:
                self._process.kill()
            _live.discard(self._process)

    def start(self) -> "subprocess.Popen[bytes]":
        """Raises ``OSError`` if there can be none."""
        # In a frozen or embedding application, this is the application itself.
        is_python = os.path.basename(sys.executable or "").lower().startswith("python")
        if not is_python or threads.exiting.is_set():
            raise OSError("there is no interpreter to start")
        if self._process is None:
            own = {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "false"}
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _MAIN, *map(str, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env={**os.environ, **own, "JAX_NUM_CPU_DEVICES": str(self._devices)},
                start_new_session=True,  # A Ctrl-C that the caller survives must not reach it.
            )
            _live.add(self._process)
        return self._process

    def compile(self, request: Request) -> bytes:
        """The serialised program. Raises if the helper cannot make it."""
        if "python_cpu_callback" in request.module:
            raise ValueError("the program calls functions of this process")
        process = self.start()
        assert process.stdin is not None
        assert process.stdout is not None
        _send(request, process.stdin)
        return pickle.load(process.stdout)


def _send(message: Any, pipe: IO[bytes]) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def _compile(request: Request) -> bytes:
    if request.source != (fingerprint.SOURCE, jax.__version__):
        raise ImportError("the installation has changed since the caller imported it")
    known = {x.id: x for x in jax.local_devices()}
    placement = Placement(tuple(known[x] for x in request.devices), True)
    arguments = [
        jax.ShapeDtypeStruct(*kind, sharding=None if spec is None else placement.sharding(*spec))
        for *kind, spec in request.arguments
    ]
    # It lends its signature to the module. By itself it would fail to compile.
    blank = jax.ffi.ffi_call("wpcn_blank", [jax.ShapeDtypeStruct(*x) for x in request.results])
    fingerprint.adopt(request.settings)
    with jax.default_device(placement.devices[0]):
        lowered = jax.jit(lambda *_: blank(), keep_unused=True).lower(*arguments)
        compiled = with_module(lowered, request.module).compile(request.options or None)
    return executables().serialize(compiled)[0]


def serve() -> None:
    """The helper's life. It ends with the caller's, even in the middle of a program."""
    requests: queue.SimpleQueue[Request] = queue.SimpleQueue()
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever a library prints must not reach the caller as an answer.

    def listen() -> None:
        try:
            while True:
                requests.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    try:
        while True:
            _send(_compile(requests.get()), answers)
    finally:
        os._exit(1)


@atexit.register
def _end_all() -> None:
    threads.exiting.set()  # This hook runs first, and no helper may start after it.
    for process in list(_live):
        process.kill()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_live.clear)
