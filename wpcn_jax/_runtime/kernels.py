"""Hints to XLA's CPU compiler. Results do not depend on them, beyond rounding."""

import contextlib
import contextvars
import enum
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._core.jax_internals import core, define_primitive, opened, with_attributes
from .layout import CPU, Layout
from .packing import Packed, pack

Tree = TypeVar("Tree")

BY_ATTRIBUTES = jax.__version_info__ < (0, 11)
"""This XLA drops optimisation barriers before it fuses, and is slow to launch small kernels.

Attributes that are internal to it mend both.
"""
MERGES_KERNELS = BY_ATTRIBUTES or jax.__version_info__ >= (0, 12, 1)
"""XLA can make one kernel of a marked call. From 0.12.1 it declines where it cannot."""
KERNEL_ENTRIES = 4095
"""From 4,096 entries XLA hands sums to a library, which a single kernel cannot call."""
LEAST_WIDTH = 4
"""Draws in a chunk. With fewer, the vectors lose more than a single kernel gains."""
MANY_USERS = 16
"""From here LLVM's higher levels double the time to compile, and the code runs no faster."""
WIDEST_VECTOR = 512
"""Bits. XLA would stop at 256, even on a processor with AVX-512."""
_LIBRARY_CALLS = (
    *(x.name for x in vars(jax.lax.linalg).values() if isinstance(x, core.Primitive)),
    *("dot_general", "sort", "top_k", "scatter", "fft", "ffi_call", "debug"),
)
"""Nor can it hold the primitives whose names begin so: XLA fails to link it, or crashes."""


class Effort(enum.IntEnum):
    """How much compile time is spent on run time. Every array that is ``stored`` costs some."""

    QUICK = 0
    """Unoptimised code, which compiles three times as fast and runs five times slower."""
    LOOPS = 1
    """Optimised code. Up to here, only the arrays of inner loops are stored."""
    WHOLE = 2
    """Likewise, with all arrays stored."""
    BULK = 3
    """Likewise, with the model's fastest stages."""


_effort: contextvars.ContextVar[Effort | None] = contextvars.ContextVar("effort", default=None)
"""That of the CPU code being traced."""
_in_kernel = contextvars.ContextVar("in_kernel", default=False)
_unrolls = contextvars.ContextVar("unrolls", default=False)


def cpu_options(effort: Effort, users: int) -> dict[str, Any]:
    """The compiler's options."""
    # The older emitters compile the same kernels in half the time, where they still exist.
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False} if BY_ATTRIBUTES else {}
    if effort is Effort.QUICK:
        options["xla_backend_optimization_level"] = 0
        return options
    if users >= MANY_USERS:
        options["xla_backend_optimization_level"] = 1
    return options | {"xla_cpu_prefer_vector_width": WIDEST_VECTOR}


@contextlib.contextmanager
def setting(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[None]:
    """Set a context variable for the length of a block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def with_effort(effort: Effort | None) -> contextlib.AbstractContextManager[None]:
    """What is traced here is for a CPU at this effort, or with ``None`` for another device."""
    return setting(_effort, effort)


def in_inner_loop() -> contextlib.AbstractContextManager[None]:
    """What is traced here runs many times."""
    return with_effort(None if _effort.get() is None else Effort.WHOLE)


def on_cpu() -> bool:
    """Whether what is traced here is for a CPU."""
    return _effort.get() is not None


def unrolling_pays() -> bool:
    """Whether a short sum is worth writing out, as it is in optimised code for a CPU."""
    return _unrolls.get()


class Target(NamedTuple):
    """What code is traced for."""

    layout: Layout
    users: int
    effort: Effort


@jax.jit
def _identity(x: Array) -> Array:
    return x


def _barrier(x: Array) -> Array:
    if BY_ATTRIBUTES:
        return with_attributes(_identity(x), inlineable="false")
    return jax.lax.optimization_barrier(x)


# A primitive, so that the tangents and cotangents of a stored array are stored too.
_store: Callable[..., list[Array]] = define_primitive(
    "stored",
    evaluate=list,
    types=list,
    inline=lambda _, operands: [_barrier(*operands)],
    batch=lambda _, operands, axes: (_store(*operands), axes),
    jvp=lambda operands, tangents: (_store(*operands), _store(*tangents)),
    transpose=lambda cotangents, _: _store(*cotangents),
)


def stored(tree: Tree) -> Tree:
    """Have these arrays written to memory, in code for a CPU.

    XLA would repeat their arithmetic in every loop that uses them, which costs time to compile and
    to run, and fuse it into sums that are then too long to vectorise.
    """
    if _effort.get() not in (Effort.WHOLE, Effort.BULK):
        return tree
    return jax.tree.map(lambda x: _store(x)[0] if isinstance(x, Array) else x, tree)


def _fits_a_kernel(width: int, target: Target) -> bool:
    return target.layout.cpu and MERGES_KERNELS and width * (target.users + 1) <= KERNEL_ENTRIES


def fusable_width(width: int, target: Target) -> int:
    """The widest chunk, by halving, that can be one kernel; ``width`` if there is none."""
    halves = (width >> times for times in range(width.bit_length()))
    return next((x for x in halves if x >= LEAST_WIDTH and _fits_a_kernel(x, target)), width)


def as_kernel(
    function: Callable[..., dict[str, Any]], parts: dict[str, Packed], target: Target
) -> dict[str, Packed]:
    """``function(**parts)`` on a chunk, as one kernel where that pays, loops and all.

    XLA would otherwise launch each of a hundred small kernels by itself.
    """
    reference, (layout, _, effort) = next(iter(parts.values())).matrix, target

    def on_packed(parts: dict[str, Packed]) -> dict[str, Packed]:
        unrolls = layout.cpu and effort is not Effort.QUICK
        with with_effort(effort if layout.cpu else None), setting(_unrolls, unrolls):
            if not BY_ATTRIBUTES:  # The slicing of a chunk, if fused, keeps loops from vectorising.
                parts = stored(parts)
            results = function(**{name: part.unpack() for name, part in parts.items()})
        return {name: pack(tree, reference.dtype) for name, tree in results.items()}

    if not _fits_a_kernel(reference.shape[-1], target):
        return on_packed(parts)
    forms = {}

    # XLA aborts on such a kernel if an argument turns out unused. So there is only one, and a row
    # of it is passed through. It also fails unless the kernel ends in a tuple, since it may mark
    # a last operation to be split across threads.
    @jax.jit
    def kernel(joined: Array) -> tuple[Array, Array]:
        results = on_packed(_split(joined, {name: part.form for name, part in parts.items()}))
        forms.update({name: part.form for name, part in results.items()})
        row = joined[:1]
        return jnp.concatenate([*(part.matrix for part in results.values()), row]), row

    joined = jnp.concatenate([part.matrix for part in parts.values()])
    both = kernel(joined)
    if not _calls_a_library(opened(kernel.trace(joined).jaxpr)[0]):
        both = _merged(both)
    return _split(both[0], forms)


def _merged(results: Tree) -> Tree:
    """Ask for one kernel from the call of ``jit`` that returned these."""
    return with_attributes(results, xla_cpu_small_call="true", inlineable="false")


def as_loop_body(body: Callable[[Tree], Tree]) -> Callable[[Tree], Tree]:
    """``body`` as one kernel, in optimised code.

    The newer XLA does not merge a loop in which two kernels of 256 KiB could run side by side.
    Its threads then double the processor time, and save none of the wait.
    """
    if BY_ATTRIBUTES or not (MERGES_KERNELS and _unrolls.get()):
        return body
    return lambda carry: _merged(jax.jit(body)(carry))


def in_one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """``function(*arguments)``, with draws last, as one kernel if the code is for a CPU."""
    first, effort = jax.tree.leaves(arguments)[0], _effort.get()
    if effort is None or _in_kernel.get() or not MERGES_KERNELS:
        return function(*arguments)
    rows = max(math.prod(x.shape[:-1]) for x in jax.tree.leaves(arguments))
    parts, target = {"given": pack(arguments, first.dtype)}, Target(CPU, rows, effort)
    with setting(_in_kernel, True):
        found = as_kernel(lambda given: {"found": function(*given)}, parts, target)
    return found["found"].unpack()


def _calls_a_library(jaxpr: Any) -> bool:
    for equation in jaxpr.eqns:
        name, sizes = equation.primitive.name, [getattr(x.aval, "size", 0) for x in equation.invars]
        if name.startswith(_LIBRARY_CALLS) or ("reduce" in name and max(sizes) > KERNEL_ENTRIES):
            return True
    return any(map(_calls_a_library, core.subjaxprs(jaxpr)))


def _split(joined: Array, forms: dict[str, Any]) -> dict[str, Packed]:
    parts, start = {}, 0
    for name, form in forms.items():
        parts[name] = Packed(jax.lax.slice_in_dim(joined, start, start := start + form.rows), form)
    return parts
