"""Operations on complex arrays of expressions, as operations on their real and imaginary parts."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .expressions import Algebra, Expression, constant, each, negative


class Parts(NamedTuple):
    """Two arrays of expressions."""

    real: Any
    imag: Any


def _conjugate(x: Parts) -> Parts:
    return Parts(x.real, each(negative, x.imag))


def complex_rule(
    algebra: Algebra,
    equation: Any,
    operands: Sequence[Parts],
    on_reals: Callable[[list[Any]], Any],
    is_linear: bool,
) -> list[Parts] | None:
    """The results, or ``None`` if no rule fits. ``on_reals`` is the operation on real arrays."""
    name, first, last = equation.primitive.name, operands[0], operands[-1]

    def product(times: Callable[..., np.ndarray], x: Parts, y: Parts) -> Parts:
        real = each(algebra.subtract, times(x.real, y.real), times(x.imag, y.imag))
        return Parts(real, each(algebra.add, times(x.real, y.imag), times(x.imag, y.real)))

    def squared_size(x: Parts) -> np.ndarray:
        return each(lambda *y: algebra.dot(y, y), *x)

    def root(x: Expression) -> Expression:
        return algebra.power(x, constant((0.5, ())))

    times = functools.partial(product, functools.partial(each, algebra.multiply))
    if is_linear:
        real, imag = (on_reals(list(x)) for x in zip(*operands, strict=True))
        return real and list(map(Parts, real, imag))
    if name in ("mul", "dot_general"):
        return [product(lambda *x: on_reals(list(x))[0], first, last)]
    if name == "div":
        above, below = times(first, _conjugate(last)), squared_size(last)
        return [Parts(*(each(algebra.divide, x, below) for x in above))]
    rules: dict[str, Callable[[], Parts]] = {
        "real": lambda: first,
        "imag": lambda: Parts(first.imag, None),
        "abs": lambda: Parts(each(root, squared_size(first)), None),
        "complex": lambda: Parts(*np.broadcast_arrays(first.real, last.real)),
        "conj": lambda: _conjugate(first),
    }
    return [rules[name]()] if name in rules else None
