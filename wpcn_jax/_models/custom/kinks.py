"""A model's minima, maxima and absolute values as variables, so that what is left is smooth.

Where a larger minimum can only help, it may be a variable that is at most each of its terms, as in
an epigraph. Which ones are lifted so is chosen for each draw. The others stay as they were typed.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.jax_internals import apply_equation, core, opened, source_of
from ..._core.numerics import ratio
from ..._runtime.traced import Traced
from .places import is_users

_SIGNS = {"min": 1, "reduce_min": 1, "max": -1, "reduce_max": -1, "abs": -1}


class Kinks(NamedTuple):
    """Of one draw, in flat arrays. A maximum is held as the minimum of its terms' negatives.

    Attributes:
        values: of the minima.
        terms: of all of them.
        owners: each term's minimum.
    """

    values: Array
    terms: Array
    owners: np.ndarray


def _terms(equation: Any, operands: Sequence[Array]) -> Array:
    """With one row for each, and a column for each entry of the result."""
    name, size = equation.primitive.name, equation.outvars[0].aval.size
    if name.startswith("reduce"):
        axes = equation.params["axes"]
        terms = jnp.moveaxis(operands[0], axes, range(len(axes)))
    else:
        terms = jnp.stack(jnp.broadcast_arrays(*operands, *[-operands[0]] * (name == "abs")))
    return _SIGNS[name] * terms.reshape(-1, size)


def with_kinks(
    traced: Traced,
    known: Sequence[Array],
    unknowns: Sequence[Array],
    stand_in: Callable[[slice, Array], Array],
) -> tuple[Any, Kinks]:
    """The model's outputs, where ``stand_in(place, values)`` replaces those minima."""
    dtype = unknowns[0].dtype
    values, terms, owners = [jnp.zeros(0, dtype)], [jnp.zeros(0, dtype)], [np.zeros(0, int)]

    def kink(equation: Any, operands: Sequence[Array]) -> Array:
        own, start, aval = (
            _terms(equation, operands),
            sum(map(len, values)),
            equation.outvars[0].aval,
        )
        values.append(own.min(0))
        terms.append(own.ravel())
        owners.append(start + np.tile(np.arange(aval.size), len(own)))
        found = stand_in(slice(start, start + aval.size), values[-1])
        return _SIGNS[equation.primitive.name] * found.reshape(aval.shape)

    def run(program: Any, operands: Sequence[tuple[Any, bool]]) -> list[tuple[Any, bool]]:
        """Each array goes with whether it depends on an unknown."""
        jaxpr, constants = opened(program)
        names = [*jaxpr.constvars, *(x for x in jaxpr.invars if x not in jaxpr.constvars)]
        found = dict(zip(names, [*((x, False) for x in constants), *operands], strict=True))

        def value(x: Any) -> tuple[Any, bool]:
            return (x.val, False) if isinstance(x, core.Literal) else found[x]

        for equation in jaxpr.eqns:
            given, name = list(map(value, equation.invars)), equation.primitive.name
            arrays, moves = [x for x, _ in given], any(x for _, x in given)
            avals = [x.aval for x in (*equation.invars, *equation.outvars)]
            if moves and name in ("jit", "pjit") and _is_opened(equation.params["jaxpr"]):
                results = run(equation.params["jaxpr"], given)
            elif moves and name in _SIGNS and all(x.dtype == dtype and x.size for x in avals):
                results = [(kink(equation, arrays), True)]
            elif moves and name == "div" and all(x.dtype == dtype for x in avals):
                # JAX's own second derivative cubes the divisor, which noise in watts cannot bear.
                results = [(ratio(*jnp.broadcast_arrays(*arrays)), True)]
            else:
                results = [(x, moves) for x in apply_equation(equation, *arrays)]
            found.update(zip(equation.outvars, results, strict=True))
        return list(map(value, jaxpr.outvars))

    outputs = run(traced.jaxpr, [*((x, False) for x in known), *((x, True) for x in unknowns)])
    kinks = Kinks(jnp.concatenate(values), jnp.concatenate(terms), np.concatenate(owners))
    return traced.results.unflatten([x for x, _ in outputs]), kinks


def _is_opened(program: Any) -> bool:
    """A library's own maxima are guards, which are never at their kinks."""
    name, file = source_of(program)
    return is_users(file) or name in ("clip", "norm", "_reduce_min", "_reduce_max")
