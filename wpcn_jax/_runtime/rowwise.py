"""A function of many draws that also reads constants, such as those of a user's objective.

It gets what ``primitive.py`` gives a model, except derivatives: one kept program for every batch
size, code for the platform that it is lowered for, and rules for ``vmap`` and meshes. A model's
inputs are all per draw, and a constant may be too large to repeat for each.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from .._core.host import expecting_nans, is_eager, is_known, jax_setting
from . import fingerprint, sharding
from .kept import LIVE_PROGRAMS
from .kernels import Effort, cpu_options, with_effort
from .layout import CPU, Layout, layout_for
from .programs import Program, Recipe
from .stages import map_columns


class Constants(NamedTuple):
    """A pytree in two parts, each with ``None`` for the other's leaves.

    Attributes:
        own: the leaves that ``vmap`` has made differ by draw, with an axis for that.
        shared: the rest.
    """

    own: Any
    shared: Any

    def merged(self) -> Any:
        """The pytree, once ``own`` is that of one draw."""
        return jax.tree.map(lambda x, y: y if x is None else x, *self, is_leaf=lambda x: x is None)


@dataclasses.dataclass(frozen=True)
class Task:
    """``function(settings, layout, rows, constants)``, with draws first in rows and results.

    Attributes:
        function: lies at the top level of a module, and treats each draw by itself. A block is
            padded with draws of zeros, which should cost it little.
        settings: its ``repr`` names the program.
        entries: the size of one draw, as ``Layout`` counts it.
        portable: whether that name means the same in another process.
        padded: whether to pad a small batch to a whole block. Not where results are large.
    """

    function: Callable[..., Any]
    settings: Hashable
    entries: int
    portable: bool = True
    padded: bool = True

    def block(self, layout: Layout) -> int:
        return max(layout.block_entries // self.entries, 1)


@dataclasses.dataclass(frozen=True)
class _Call:
    """A task on flat operands: the rows' leaves, then the constants'."""

    task: Task
    structure: Any
    types: tuple[tuple[tuple[int, ...], Any], ...]
    own: tuple[bool, ...]
    settings: tuple[Any, ...]

    def batch_shape(self, operands: Sequence[Any]) -> tuple[int, ...]:
        return operands[0].shape[: operands[0].ndim - len(self.types[0][0])]

    def split(self, operands: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        pairs = list(zip(operands, self.own, strict=True))
        return [x if own else None for x, own in pairs], [None if own else x for x, own in pairs]

    def on_block(self, layout: Layout, own: Sequence[Any], shared: Sequence[Any]) -> Any:
        rows, constants = self.structure.unflatten(own)
        constants = Constants(constants, self.structure.unflatten(shared)[1])
        with jax.numpy_rank_promotion("allow"), with_effort(Effort.LOOPS if layout.cpu else None):
            return self.task.function(self.task.settings, layout, rows, constants)

    def abstract(self, draws: int, own_place: Any = None, shared_place: Any = None) -> Any:
        return self.split(
            [
                jax.ShapeDtypeStruct(
                    (draws,) * own + shape, dtype, sharding=own_place if own else shared_place
                )
                for (shape, dtype), own in zip(self.types, self.own, strict=True)
            ]
        )


@functools.lru_cache(4 * LIVE_PROGRAMS)
def _results(call: _Call) -> Any:
    """The shapes of one draw's results, with an axis of 1 before them."""
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        return jax.eval_shape(functools.partial(call.on_block, CPU), *call.abstract(1))


_rowwise = Primitive("wpcn_rowwise")
_rowwise.multiple_results = True


def run(
    task: Task,
    rows: Any,
    constants: Any,
    batch_rank: int,
    meanwhile: Callable[[], Any] | None = None,
) -> Any:
    """The task's results for every draw. Their derivatives are 0.

    Args:
        task: what to compute.
        rows: a pytree of arrays, all with the same leading batch axes.
        constants: a pytree of arrays without them.
        batch_rank: how many those axes are.
        meanwhile: other work, which is done if the task is compiling in the background.
    """
    operands, structure = jax.tree.flatten((rows, constants))
    count = len(jax.tree.leaves(rows))
    own = (True,) * count + (False,) * (len(operands) - count)
    types = tuple((x.shape[batch_rank * n :], x.dtype) for x, n in zip(operands, own, strict=True))
    call = _Call(task, structure, types, own, fingerprint.settings())
    with expecting_nans():
        if is_eager() and _host_will_do(call, operands):
            return _on_host(call, operands, meanwhile)
        results = _bind(call, jax.lax.stop_gradient(operands))
    return jax.tree.unflatten(jax.tree.structure(_results(call)), results)


def _bind(call: _Call, operands: Sequence[Any]) -> list[Array]:
    if sharding.on_mesh(operands):
        return _on_mesh(call, operands)
    return _rowwise.bind(*operands, call=call)


@functools.partial(jax.jit, static_argnums=0)
def _on_mesh(call: _Call, operands: Sequence[Array]) -> list[Array]:
    own, shared = call.split(operands)

    def on_shard(own: list[Any], shared: list[Any]) -> list[Array]:
        merged = sharding.varying_alike(Constants(own, shared).merged())
        return _rowwise.bind(*merged, call=call)

    return sharding.across_devices(on_shard, own, call.batch_shape(operands), shared)


def _inline(call: _Call, layout: Layout, operands: Sequence[Array]) -> list[Array]:
    batch = call.batch_shape(operands)
    draws = math.prod(batch)
    if draws == 0:
        return [jnp.zeros(batch + x.shape[1:], x.dtype) for x in jax.tree.leaves(_results(call))]
    own, shared = call.split(operands)
    own = jax.tree.map(lambda x: x.reshape(draws, *x.shape[len(batch) :]), own)
    # The last block overlaps the one before, so they are cut to about equal size.
    size = -(-draws // -(-draws // call.task.block(layout)))
    results = map_columns(lambda x: call.on_block(layout, x, shared), own, size, draws, axis=0)
    return [x.reshape(batch + x.shape[1:]) for x in jax.tree.leaves(results)]


def _host_will_do(call: _Call, operands: Sequence[Any]) -> bool:
    return (
        all(map(is_known, operands))
        and not sharding.on_mesh(operands)
        and sharding.place(operands).devices[0].platform == "cpu"
        and 0 not in call.batch_shape(operands)
        and not jax_setting("jax_disable_jit")
    )


@functools.lru_cache(LIVE_PROGRAMS)
def _program(call: _Call, placement: sharding.Placement, size: int) -> Program:
    task, spec = call.task, jax.P(sharding.AXIS)
    function = placement.on_each(functools.partial(call.on_block, CPU), (spec, jax.P()), spec)
    places = placement.sharding(sharding.AXIS), placement.sharding()
    arguments = call.abstract(size * len(placement.devices), *places)
    # The arguments are flat, so only the structure tells which fields their leaves are.
    origin = task.function.__module__, task.function.__qualname__
    name = repr((*origin, task.settings, call.structure))
    options = cpu_options(Effort.LOOPS, 1)
    recipe = Recipe(name, function, arguments, placement.devices, options, task.portable)
    return Program.of(recipe)


def _on_host(call: _Call, operands: Sequence[Any], meanwhile: Any = None) -> Any:
    """Blocks of one size, with the draws dealt out to the devices in turn."""
    batch, placement = call.batch_shape(operands), sharding.place(operands)
    draws, devices = math.prod(batch), len(placement.devices)
    size = call.task.block(CPU)
    if not call.task.padded:
        size = min(size, 1 << (-(-draws // devices) - 1).bit_length())
    program = _program(call, placement, size)
    if not program.start()[0].done() and meanwhile is not None:
        meanwhile()
    compiled = program.ready()

    def on_block(start: int) -> Any:
        taken = np.arange(min(size * devices, draws - start))
        places = taken % devices * size + taken // devices

        def padded(table: np.ndarray) -> np.ndarray:
            block = np.zeros((size * devices, *table.shape[1:]), table.dtype)
            block[places] = table[start : start + len(taken)]
            return block

        results = compiled(jax.tree.map(padded, own), shared)
        return jax.tree.map(lambda x: np.asarray(x)[places], results)

    with jax.transfer_guard("allow"):  # The copies are no business of the caller.
        own, shared = call.split(operands)
        own = jax.tree.map(lambda x: np.asarray(x).reshape(draws, *x.shape[len(batch) :]), own)
        blocks = map(on_block, range(0, draws, size * devices))
        results = jax.tree.map(
            lambda *x: np.concatenate(x).reshape(batch + x[0].shape[1:]), *blocks
        )
        return jax.device_put(results, placement.devices[0] if placement.committed else None)


@functools.partial(jax.jit, static_argnums=0)
def _on_device(call: _Call, operands: Sequence[Array]) -> list[Array]:
    return _rowwise.bind(*operands, call=call)


@_rowwise.def_impl
def _(*operands: Any, call: _Call) -> list[Array]:
    own = call.split(operands)[0]
    has_keys = any(jnp.issubdtype(x.dtype, jax.dtypes.prng_key) for x in jax.tree.leaves(own))
    if _host_will_do(call, operands) and not has_keys:
        return jax.tree.leaves(_on_host(call, operands))
    if jax_setting("jax_disable_jit"):
        return _inline(call, CPU, [jnp.asarray(x) for x in operands])
    return _on_device(call, operands)


@_rowwise.def_abstract_eval
def _(*operands: Any, call: _Call) -> list[Any]:
    first, batch = operands[0], call.batch_shape(operands)
    placed = first.sharding.update(spec=jax.P(*tuple(first.sharding.spec)[: len(batch)]))
    return [
        first.update(shape=batch + x.shape[1:], dtype=x.dtype, weak_type=False, sharding=placed)
        for x in jax.tree.leaves(_results(call))
    ]


def _lower(platform: str, context: Any, *operands: Any, call: _Call) -> Any:
    # Without their marks of varying across shards, so that no loop need carry any.
    types = [jax.core.ShapedArray(x.shape, x.dtype) for x in context.avals_in]
    rule = mlir.lower_fun(lambda *arrays: _inline(call, layout_for(platform), arrays))
    return rule(context.replace(avals_in=types), *operands)


mlir.register_lowering(_rowwise, functools.partial(_lower, "cpu"), platform="cpu")
mlir.register_lowering(_rowwise, functools.partial(_lower, "accelerator"))


def _batch(operands: Sequence[Any], axes: Sequence[Any], *, call: _Call) -> Any:
    """``vmap`` is one more batch axis. A constant that it maps becomes each draw's own."""
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    own = tuple(was or axis is not None for was, axis in zip(call.own, axes, strict=True))
    given = [
        batching.bdim_at_front(x, axis, size) if now else x
        for x, axis, now in zip(operands, axes, own, strict=True)
    ]
    batch = call.batch_shape(given)
    for index, (shape, _) in enumerate(call.types):
        if own[index] and not call.own[index]:
            column = given[index].reshape(size, *[1] * (len(batch) - 1), *shape)
            given[index] = jnp.broadcast_to(column, batch + shape)
    results = _bind(dataclasses.replace(call, own=own), given)
    return results, [0] * len(results)


batching.primitive_batchers[_rowwise] = _batch
