"""The one JAX primitive that runs a job, with its rules for ``jit``, ``vmap`` and derivatives.

A primitive learns where it runs. Called with values, it uses the programs of ``plain.py``. Under
``jit`` on one CPU it calls back to them. Elsewhere it is inlined: traced only when it is lowered,
once, and for the platform that it is lowered for.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arguments import is_traced
from .._core.host import expecting_nans
from .._core.jax_internals import bdim_at_front, define_primitive, is_eager
from . import callback, fingerprint, plain, sharding
from .jobs import Derived, Forward, Job, Mask, Solve, Tangents, Transposed, chosen, merged
from .layout import layout_for
from .model import Model
from .packing import Form
from .rowwise import Rowwise, Task, results_of


def _flattened(rows: Any, constants: Any, batch_rank: int) -> tuple[list[Any], Mask, Form]:
    own, once = Form.of(rows, slice(batch_rank, None)).leaves, Form.of(constants).leaves
    operands, structure = jax.tree.flatten((rows, constants))
    return operands, (False,) * len(own) + (True,) * len(once), Form(structure, own + once)


def solve(
    model: Model, inputs: Any, batch_rank: int, users: int, constants: Any = None
) -> dict[str, Array]:
    """The model's ``"solution"`` for every draw, differentiably.

    Args:
        model: the solver.
        inputs: a pytree of arrays, all with the same leading batch axes. The first is a float.
        batch_rank: how many those axes are.
        users: the size of one draw.
        constants: a pytree of arrays without those axes. The model's inputs are then the pair.
    """
    operands, shared, form = _flattened(inputs, constants, batch_rank)
    if constants is None:
        form = form._replace(structure=form.structure.children()[0])
    job, spread = Solve(model, users, form), not any(map(is_traced, operands))
    if spread and is_eager() and not sharding.on_mesh(operands):  # Binding takes as long as a draw.
        return job.unflatten(plain.run(job, shared, operands, spread))["solution"]
    return job.unflatten(_run(job, shared, operands))["solution"]


def map_rows(
    task: Task,
    rows: Any,
    constants: Any,
    batch_rank: int,
    meanwhile: Callable[[], Any] | None = None,
) -> Any:
    """The task's results for every draw, with derivatives of 0. The arguments are as in ``solve``.

    ``meanwhile`` is other work, which is done if the task is compiling in the background.
    """
    operands, shared, form = _flattened(rows, constants, batch_rank)
    job = Rowwise(task, form, fingerprint.settings())
    with expecting_nans():
        if is_eager() and not sharding.on_mesh(operands) and 0 not in job.batch_shape(operands):
            return plain.run(job, shared, operands, meanwhile=meanwhile)
        results = _run(job, shared, jax.lax.stop_gradient(operands))
    return results_of(job).structure.unflatten(results)


def _run(job: Job, shared: Mask, operands: Sequence[Any]) -> list[Array]:
    if sharding.on_mesh(operands):
        with expecting_nans():
            return _run_on_mesh(job, shared, operands)
    return _bind(*operands, job=job, shared=shared)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run_on_mesh(job: Job, shared: Mask, operands: Sequence[Array]) -> list[Array]:
    def on_shard(own: list[Array], constants: list[Array]) -> list[Array]:
        given = sharding.varying_alike(merged(shared, constants, own))
        return _bind(*given, job=job, shared=shared)

    own, constants = chosen(operands, shared, False), chosen(operands, shared)
    return sharding.across_devices(on_shard, own, job.batch_shape(operands), constants)


def _evaluate(operands: Sequence[Any], job: Any, shared: Mask) -> list[Array]:
    return jax.tree.leaves(plain.run(job, shared, operands))


def _inline(platform: str, operands: Sequence[Array], job: Job, shared: Mask) -> list[Array]:
    return jax.tree.leaves(job.inline(layout_for(platform), shared, operands))


def _types(operands: Sequence[Any], job: Job, shared: Mask) -> list[Any]:
    first, batch = operands[0], job.batch_shape(operands)
    placed = first.sharding.update(spec=jax.P(*tuple(first.sharding.spec)[: len(batch)]))
    return [
        first.update(shape=batch + shape, dtype=dtype, weak_type=False, sharding=placed)
        for shape, dtype in job.outputs
    ]


def _batch(size: int, operands: Sequence[Any], axes: Sequence[Any], job: Job, shared: Mask) -> Any:
    """``vmap`` is one more batch axis. A constant that it maps becomes each draw's own."""
    batch, given = job.batch_shape([bdim_at_front(operands[0], axes[0], size)]), []
    for x, axis, once, leaf in zip(operands, axes, shared, job.operands.leaves, strict=True):
        x = x if once and axis is None else bdim_at_front(x, axis, size)
        if once and axis is not None:
            x = jnp.broadcast_to(jnp.expand_dims(x, range(1, len(batch))), batch + leaf.shape)
        given.append(x)
    outputs = _run(job, tuple(x and y is None for x, y in zip(shared, axes, strict=True)), given)
    return outputs, [0] * len(outputs)


def _jvp(operands: Sequence[Any], tangents: Sequence[Any], job: Job, shared: Mask) -> Any:
    moved = tuple(x is not None for x in tangents)
    tangents, also = chosen(tangents, moved), tuple(chosen(shared, moved))
    if isinstance(job, Derived):
        found = _run(Forward(job, moved), shared + also, [*operands, *tangents])
        return _run(job, shared, operands), found

    assert isinstance(job, Solve)
    whole, count = dataclasses.replace(job, with_point=True), len(job.outputs)
    results = _run(whole, shared, operands)
    slopes, shared = [None] * len(results), shared + (False,) * len(results) + also
    for index in range(len(job.model.derivatives())):
        rule = Tangents(whole, index, moved)
        found = _run(rule, shared, [*operands, *results, *tangents])
        slopes = merged(rule.covers, found, chosen(slopes, rule.covers, False))
    return results[:count], slopes[:count]


def _transpose(
    cotangents: Sequence[Any], operands: Sequence[Any], job: Derived, shared: Mask
) -> Any:
    used, linear = tuple(x is not None for x in cotangents), tuple(x is None for x in operands)
    given = [*chosen(operands, linear, False), *chosen(cotangents, used)]
    once = (*chosen(shared, linear, False), *[False] * sum(used))
    found = _run(Transposed(job, linear, used), once, given)
    axes = range(len(job.batch_shape(given)))
    found = [x.sum(axes) if y else x for x, y in zip(found, chosen(shared, linear), strict=True)]
    return merged(linear, found, [None] * len(operands))


_bind = define_primitive(
    "wpcn",
    evaluate=_evaluate,
    types=_types,
    inline=_inline,
    on_host=callback.on_host,
    batch=_batch,
    jvp=_jvp,
    transpose=_transpose,
)
