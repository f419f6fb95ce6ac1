"""The solver as a JAX primitive, with its rules for ``jit``, ``vmap`` and derivatives.

A primitive learns where it runs. Called with values, it uses the programs of ``plain.py``. Under
``jit`` it is traced only when it is lowered, once, and for the platform that it is lowered for.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._core.host import expecting_nans, is_eager
from . import plain, sharding
from .inline import run_inline
from .jobs import Derived, Forward, Job, Solve, Tangents, Transposed, chosen, merged
from .layout import layout_for
from .model import Model
from .packing import Form

_job = Primitive("wpcn")
_job.multiple_results = True


def solve(model: Model, inputs: Any, batch_rank: int, users: int) -> dict[str, Array]:
    """The model's ``"solution"`` for every draw, differentiably.

    Args:
        model: the solver.
        inputs: a pytree of arrays, all with the same leading batch axes. The first is a float.
        batch_rank: how many those axes are.
        users: the size of one draw.
    """
    job = Solve(model, users, Form.of(inputs, slice(batch_rank, None)))
    operands = jax.tree.leaves(inputs)
    spread = not any(isinstance(x, jax.core.Tracer) for x in operands)
    return job.unflatten(_run(job, operands, spread))["solution"]


def _run(job: Job, operands: Sequence[Any], spread: bool = False) -> list[Array]:
    """``spread`` lets the outputs stay on several devices, which would change a tracer's type."""
    if sharding.on_mesh(operands):
        with expecting_nans():
            return _run_on_mesh(job, operands)
    if spread and is_eager():  # Binding would take as long as solving a draw.
        return plain.run(job, operands, spread)
    return _job.bind(*operands, job=job, spread=spread)


@functools.partial(jax.jit, static_argnums=0)
def _run_on_mesh(job: Job, operands: Sequence[Array]) -> list[Array]:
    def on_shard(operands: Sequence[Array]) -> list[Array]:
        return _job.bind(*sharding.varying_alike(operands), job=job, spread=False)

    return sharding.across_devices(on_shard, operands, job.batch_shape(operands))


@_job.def_impl
def _(*operands: Any, job: Job, spread: bool) -> list[Array]:
    return plain.run(job, operands, spread)


@_job.def_abstract_eval
def _(*operands: Any, job: Job, spread: bool) -> list[Any]:
    first, batch = operands[0], job.batch_shape(operands)
    placed = first.sharding.update(spec=jax.P(*tuple(first.sharding.spec)[: len(batch)]))
    return [
        first.update(shape=batch + shape, dtype=dtype, weak_type=False, sharding=placed)
        for shape, dtype in job.outputs
    ]


def _lower(platform: str, context: Any, *operands: Any, job: Job, spread: bool) -> Any:
    # Without their marks of varying across shards, so that no model's loops need carry any.
    types = [jax.core.ShapedArray(x.shape, x.dtype) for x in context.avals_in]
    rule = mlir.lower_fun(lambda *arrays: run_inline(job, layout_for(platform), arrays))
    return rule(context.replace(avals_in=types), *operands)


mlir.register_lowering(_job, functools.partial(_lower, "cpu"), platform="cpu")
mlir.register_lowering(_job, functools.partial(_lower, "accelerator"))


def _batch(operands: Sequence[Any], axes: Sequence[Any], *, job: Job, spread: bool) -> Any:
    """``vmap`` is one more batch axis, and does not give every draw a chunk to itself."""
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    outputs = _run(job, [batching.bdim_at_front(x, axis, size) for x, axis in pairs])
    return outputs, [0] * len(outputs)


def _jvp(operands: Sequence[Any], tangents: Sequence[Any], *, job: Job, spread: bool) -> Any:
    moved = tuple(not isinstance(x, ad.Zero) for x in tangents)
    tangents = chosen(tangents, moved)
    if isinstance(job, Derived):
        return _run(job, operands), _run(Forward(job, moved), [*operands, *tangents])

    assert isinstance(job, Solve)
    whole, count = dataclasses.replace(job, with_point=True), len(job.outputs)
    results = _run(whole, operands)
    slopes = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]
    for index in range(len(job.model.derivatives())):
        rule = Tangents(whole, index, moved)
        found = _run(rule, [*operands, *results, *tangents])
        slopes = merged(rule.covers, found, chosen(slopes, rule.covers, False))
    return results[:count], slopes[:count]


def _transpose(cotangents: Sequence[Any], *operands: Any, job: Derived, spread: bool) -> list[Any]:
    used = tuple(not isinstance(x, ad.Zero) for x in cotangents)
    linear = tuple(map(ad.is_undefined_primal, operands))
    if not any(used):
        return [None] * len(operands)
    given = [*chosen(operands, linear, False), *chosen(cotangents, used)]
    return merged(linear, _run(Transposed(job, linear, used), given), [None] * len(operands))


batching.primitive_batchers[_job] = _batch
ad.primitive_jvps[_job] = _jvp
ad.primitive_transposes[_job] = _transpose
