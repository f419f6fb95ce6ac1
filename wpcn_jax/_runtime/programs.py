"""Compiled programs: found in memory or in the cache, or else compiled in the background."""

import contextlib
import functools
import logging
import pickle
import threading
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.jax_internals import executables, outside_jax_cache
from . import cache
from .fingerprint import fingerprint

_loaded: "weakref.WeakValueDictionary[str, Program]" = weakref.WeakValueDictionary()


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
        key = recipe.key()
        return _loaded.get(key) or _loaded.setdefault(key, Program(recipe))

    def start(self) -> "tuple[Future[Any], bool]":
        """Begin to load it, or trace it and begin to compile it. Says whether it is loading."""
        with self._lock:
            if self._future is None and self._entry is not None:
                self._future = in_background(_load, self._entry, self._recipe.devices)
            elif self._future is None:
                self._future = self._compile()
            return self._future, self._entry is not None

    def _compile(self) -> "Future[Any]":
        # Tracing stays on the caller's thread, whose settings of JAX the key holds.
        recipe = self._recipe
        if self._folder is not None:
            _announce()
        lowered = jax.jit(recipe.function, keep_unused=True).lower(*recipe.arguments)
        self.results = jax.tree.map(_shape_of, lowered.out_info)
        entry = self.results, self._folder, self._key
        return in_background(_compile, lowered, recipe.options, *entry)

    def ready(self) -> Callable[..., Any]:
        """Wait for the compiled function."""
        future, was_stored = self.start()
        try:
            compiled = future.result()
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
def _announce() -> None:
    logging.getLogger("wpcn_jax").info("compiling the solver; later runs will reuse it")


def in_background(function: Callable[..., Any], *arguments: Any) -> "Future[Any]":
    """A thread for each task: a pool would outlive a fork, and refuse work once Python exits."""
    future: Future[Any] = Future()

    def work() -> None:
        try:
            future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)

    try:
        threading.Thread(target=work, name="wpcn-jax").start()
    except RuntimeError:
        work()
    return future


def _compile(lowered: Any, options: Any, results: Any, folder: Path | None, key: str) -> Any:
    with outside_jax_cache():
        compiled = lowered.compile(options or None)
    if folder is not None:
        with contextlib.suppress(Exception):  # Some back ends cannot store a program.
            payload = pickle.dumps((results, executables().serialize(compiled)))
            cache.write(folder, key, payload)
    return compiled


def _load(entry: tuple[Any, ...], devices: Sequence[Any]) -> Any:
    code, arguments, results = entry
    if b"lapack_" in code:
        # JAX sets LAPACK up when it lowers a call to it. Without that, the program would crash.
        square = jax.ShapeDtypeStruct((1, 1), jnp.float32)
        jax.jit(jnp.linalg.cholesky).trace(square).lower(lowering_platforms=("cpu",))
    return executables().deserialize_and_load(
        code, arguments, results, backend=devices[0].client, execution_devices=devices
    )
