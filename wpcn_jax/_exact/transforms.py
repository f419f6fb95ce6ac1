"""Make the solver a JAX citizen: any batch shape, ``vmap``, and derivatives."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._solution import Solution
from .conditions import Point
from .derivatives import tangents
from .pipeline import solve_flat
from .problem import Inputs, Task


def _flattened(function: Callable[..., Any], batch: tuple[int, ...], *args: Any) -> Any:
    """Call ``function`` with the batch axes of its arguments merged into one."""
    draws = math.prod(batch)
    args = jax.tree.map(lambda x: x.reshape(draws, *x.shape[len(batch) :]), args)
    return jax.tree.map(lambda x: x.reshape((*batch, *x.shape[1:])), function(*args))


@functools.cache
def _mappable(task: Task) -> Callable[[Inputs], tuple[Solution, Point]]:
    """The solver, with ``vmap`` turned into one more batch axis.

    JAX's own rule would give every draw a chunk to itself and run all trees in lockstep.
    """

    @jax.custom_batching.custom_vmap
    @jax.jit
    def run(inputs: Inputs) -> tuple[Solution, Point]:
        batch = inputs.tol.shape
        if 0 in batch:
            one = jax.tree.map(lambda x: jnp.ones((1, *x.shape[len(batch) :]), x.dtype), inputs)
            shapes = jax.eval_shape(functools.partial(solve_flat, task), one)
            return jax.tree.map(lambda x: jnp.zeros((*batch, *x.shape[1:]), x.dtype), shapes)
        return _flattened(functools.partial(solve_flat, task), batch, inputs)

    @run.def_vmap
    def _(size: int, mapped: list[Any], inputs: Inputs) -> tuple[Any, Any]:
        inputs = jax.tree.map(
            lambda x, has_axis: x if has_axis else jnp.broadcast_to(x, (size, *x.shape)),
            inputs,
            mapped[0],
        )
        results = run(inputs)
        return results, jax.tree.map(lambda _: True, results)

    return run


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def optimum(task: Task, inputs: Inputs) -> tuple[Solution, Point]:
    """Solve a batch of any shape, differentiably."""
    return _mappable(task)(inputs)


@optimum.defjvp
def _optimum_jvp(task: Task, primals: tuple[Inputs], moved: tuple[Inputs]) -> tuple[Any, Any]:
    results = optimum(task, *primals)
    rule = functools.partial(tangents, task)
    fields, point = _flattened(rule, primals[0].tol.shape, *primals, *moved, *results)
    still = jax.tree.map(jax.custom_derivatives.zero_from_primal, results[0])
    return results, (dataclasses.replace(still, **fields), point)
