"""Derivatives in which a factor of exactly 0 absorbs an infinite one.

A padded user's rate is 0 wherever the search goes, so its square root is constant. The chain rule
gives 0 times infinity for that, and the NaN would reach every slot's energy. The branch of a
``where`` that is not taken does the same. Values are not changed, and any other NaN stays one.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .._core.jax_internals import core, define_primitive, opened


def _multiply(factors: Sequence[Array]) -> list[Array]:
    x, y = factors
    return [jnp.where((x == 0) | (y == 0), 0, x * y)]


def _jvp(factors: Sequence[Array], tangents: Sequence[Any]) -> Any:
    terms = [
        _times(dx, y)[0] for dx, y in zip(tangents, factors[::-1], strict=True) if dx is not None
    ]
    return _times(*factors), [sum(terms[1:], terms[0])]


def _transpose(cotangents: Sequence[Array], factors: Sequence[Any]) -> list[Any]:
    x, y = factors
    return [*_times(*cotangents, y), None] if x is None else [None, *_times(x, *cotangents)]


def _batch(_: int, factors: Sequence[Any], axes: Sequence[Any]) -> Any:
    chosen = next(axis for axis in axes if axis is not None)
    aligned = (
        jnp.expand_dims(x, chosen) if axis is None else jnp.moveaxis(x, axis, chosen)
        for x, axis in zip(factors, axes, strict=True)
    )
    return _times(*jnp.broadcast_arrays(*aligned)), [chosen]


# A primitive, since JAX would take the test for 0 as a sign that it is not linear.
_times = define_primitive(
    "wpcn_times",
    evaluate=_multiply,
    types=lambda factors: [factors[0].update(weak_type=False)],
    inline=lambda _, factors: _multiply(factors),
    batch=_batch,
    jvp=_jvp,
    transpose=_transpose,
)


def _is_inexact(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.inexact)


def _evaluate(program: Any, arguments: Sequence[Any]) -> list[Any]:
    """A linear map, with its products and quotients replaced. Those inside loops are left."""
    jaxpr, constants = opened(program)
    values = dict(zip(jaxpr.constvars, constants, strict=True))
    values.update(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        primitive, given = equation.primitive, list(map(read, equation.invars))
        if primitive.name == "jit":
            results = _evaluate(equation.params["jaxpr"], given)
        elif primitive.name in ("mul", "div") and _is_inexact(equation.outvars[0]):
            x, y = (jnp.asarray(x, equation.outvars[0].aval.dtype) for x in given)
            results = _times(*jnp.broadcast_arrays(x, y if primitive.name == "mul" else 1 / y))
        else:
            found = primitive.bind(*given, **primitive.get_bind_params(equation.params))
            results = found if primitive.multiple_results else [found]
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def partial_in_moved(
    function: Callable[..., Any], arguments: Sequence[Any], tangents: Sequence[Any]
) -> tuple[Callable[[dict[int, Array]], Any], dict[int, Array], dict[int, Array]]:
    """``function`` of only those leaves that have a tangent, with their values and tangents."""
    leaves, structure = jax.tree.flatten(arguments)
    slopes = enumerate(jax.tree.leaves(tangents))
    moved = {i: x for i, x in slopes if not isinstance(x, SymbolicZero)}

    def of_moved(moving: dict[int, Array]) -> Any:
        return function(
            *jax.tree.unflatten(structure, [moving.get(i, x) for i, x in enumerate(leaves)])
        )

    return of_moved, {i: leaves[i] for i in moved}, moved


def absorbing(function: Callable[..., Any]) -> Callable[..., Any]:
    """``function`` with such first derivatives. It must close over no array."""

    def tangent(arguments: Any, tangents: Any) -> Any:
        of_moved, moving, moved = partial_in_moved(function, arguments, tangents)
        result, linear = jax.linearize(of_moved, moving)
        slopes = _evaluate(jax.make_jaxpr(linear)(moved), jax.tree.leaves(moved))
        return result, jax.tree.unflatten(jax.tree.structure(result), slopes)

    wrapped = jax.custom_jvp(lambda *arguments: function(*arguments))
    wrapped.defjvp(tangent, symbolic_zeros=True)
    return wrapped
