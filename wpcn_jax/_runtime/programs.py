"""Compiled programs: found in memory or in the cache, or else compiled in the background."""

import contextlib
import contextvars
import functools
import pickle
import threading
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.configure import available_cores
from .._core.interrupts import never_dropped
from .._core.jax_internals import executables, outside_jax_cache
from . import cache, notice
from .compiler import Helper, Request
from .fingerprint import fingerprint
from .kernels import BY_ATTRIBUTES, setting
from .threads import exiting, in_background, result_of

_loaded: "weakref.WeakValueDictionary[Any, Program]" = weakref.WeakValueDictionary()
_helper: contextvars.ContextVar[Helper | None] = contextvars.ContextVar("helper", default=None)
_tracing = contextvars.ContextVar("tracing", default=False)


def compiling_in(helper: Helper) -> contextlib.AbstractContextManager[None]:
    """Programs that are started here are compiled by ``helper``, and no caller waits for them."""
    return setting(_helper, helper)


def is_tracing() -> bool:
    """Whether what is traced here is part of a ``Program``."""
    return _tracing.get()


class Recipe(NamedTuple):
    """How to make a program.

    Attributes:
        name: tells ``function`` from every other in this package's source.
        function: what to compile.
        arguments: pytrees of ``ShapeDtypeStruct``.
        devices: where it runs.
        options: for XLA's compiler.
        portable: whether ``name`` means the same in another process, so that it can be kept.
    """

    name: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    devices: Sequence[Any]
    options: dict[str, Any] | None = None
    portable: bool = True

    def key(self) -> str:
        leaves, structure = jax.tree.flatten(self.arguments)
        types = [(x.shape, x.dtype, x.weak_type, x.sharding) for x in leaves]
        return fingerprint(repr((self.name, structure, types, self.options)), self.devices)


class Program:
    """A function of fixed shapes. The shapes of its results are known before it is ready."""

    def __init__(self, recipe: Recipe) -> None:
        self.results: Any = None
        self._recipe, self._key = recipe, recipe.key()
        self._folder = cache.folder() if recipe.portable else None
        self._entry: tuple[Any, ...] | None = None
        self._future: Future[Any] | None = None
        self._lock = threading.Lock()
        if self._folder is not None and (payload := cache.read(self._folder, self._key)):
            with contextlib.suppress(Exception):  # Whatever is wrong, compiling mends it.
                self.results, self._entry = pickle.loads(payload)

    @staticmethod
    def of(recipe: Recipe) -> "Program":
        """The program, not yet started. Unless it is kept somewhere, ``results`` is ``None``."""
        key = recipe.key(), recipe.devices[0].client
        return _loaded.get(key) or _loaded.setdefault(key, Program(recipe))

    def start(self) -> "tuple[Future[Any], bool]":
        """Begin to load it, or trace it and begin to compile it. Says whether it is loading."""
        with self._lock:
            if self._future is None and self._entry is not None:
                self._future = in_background(_load, self._entry, self._recipe.devices)
            elif self._future is None:
                self._future = self._compile()
            return self._future, self._entry is not None

    def _lower(self) -> Any:
        # Tracing stays on the caller's thread, whose settings of JAX the key holds.
        with setting(_tracing, True), never_dropped():
            function = jax.jit(self._recipe.function, keep_unused=True)
            lowered = function.lower(*self._recipe.arguments)
        self.results = jax.tree.map(_shape_of, lowered.out_info)
        return lowered

    def _compile(self) -> "Future[Any]":
        if (helper := _helper.get()) is not None:
            future: Future[Any] = Future()
            future.set_result(self._compile_in(helper))
            return future
        with contextlib.ExitStack() as stack:
            stack.enter_context(notice.compiling(kept=self._folder is not None))
            lowered = self._lower()
            entry = self.results, self._folder, self._key
            future = in_background(_compile, lowered, self._recipe.options, *entry)
            rest = stack.pop_all()
        future.add_done_callback(lambda _: rest.close())
        return future

    def _compile_in(self, helper: Helper) -> Any:
        recipe = self._recipe
        with contextlib.suppress(OSError):
            helper.start()  # It imports JAX meanwhile.
        lowered = self._lower()
        try:
            request = Request.of(lowered, recipe.arguments, recipe.devices, recipe.options)
            entry = helper.compile(request), lowered.in_tree, lowered.out_tree
            compiled = _load(entry, recipe.devices)
        except Exception:
            if exiting.is_set():
                raise
            return _compile(lowered, recipe.options, self.results, self._folder, self._key)
        _store(self.results, lambda: entry, self._folder, self._key)
        return compiled

    def ready(self) -> Callable[..., Any]:
        """Wait for the compiled function."""
        future, was_stored = self.start()
        try:
            compiled = result_of(future)
        except Exception:
            with self._lock:
                if self._future is future:  # Another thread may have begun again.
                    self._entry = self._future = None
            if not was_stored:
                raise
            return self.ready()  # An entry that XLA refuses is compiled again, and replaced.
        self._entry = None
        return compiled


def _shape_of(x: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(x.shape, x.dtype)


@functools.cache
def _turns() -> contextlib.AbstractContextManager[Any]:
    """The newer XLA holds a compiler's memory for each kernel that is waiting for a core."""
    if BY_ATTRIBUTES:
        return contextlib.nullcontext()
    return threading.Semaphore(available_cores())


def _compile(lowered: Any, options: Any, results: Any, folder: Path | None, key: str) -> Any:
    with _turns(), outside_jax_cache():
        compiled = lowered.compile(options or None)
    _store(results, lambda: executables().serialize(compiled), folder, key)
    return compiled


def _store(results: Any, entry: Callable[[], Any], folder: Path | None, key: str) -> None:
    if folder is not None:
        with contextlib.suppress(Exception):  # Some back ends cannot store a program.
            cache.write(folder, key, pickle.dumps((results, entry())))


def _load(entry: tuple[Any, ...], devices: Sequence[Any]) -> Any:
    code, arguments, results = entry
    if b"lapack_" in code:
        # JAX sets LAPACK up when it lowers a call to it. Without that, the program would crash.
        square = jax.ShapeDtypeStruct((1, 1), jnp.float32)
        jax.jit(jnp.linalg.cholesky).trace(square).lower(lowering_platforms=("cpu",))
    return executables().deserialize_and_load(
        code, arguments, results, backend=devices[0].client, execution_devices=devices
    )
