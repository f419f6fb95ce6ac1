"""The algebra of one entry of a traced array that depends on the unknowns.

An expression is a sum of monomials, and a monomial a product of integer powers of nodes. A node is
an unknown, a sum, or a function of expressions, and is made once. So the order in which a formula
was typed does not matter: t·(x/t) is x, and the t of a perspective is known again.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .coefficients import (
    MINUS,
    ONE,
    ZERO,
    Coefficient,
    Combination,
    Powers,
    Symbols,
    common_factor,
    frozen,
    multiplied,
    power,
    product,
    raised,
    scaled,
)

Expression = Combination
"""By monomial. That of the constant term is ``()``."""


class Node(NamedTuple):
    """A factor.

    Attributes:
        kind: "unknown", "affine" or "sum"; "log", "exp", "expm1", "power", "cbrt" or "min";
            or "opaque", of which nothing is known.
        arguments: expressions.
        detail: an unknown's number, or a power's exponent.
        origin: the operation that made it.
    """

    kind: str
    arguments: tuple[Expression, ...]
    detail: Any
    origin: int


def constant(value: Coefficient) -> Expression:
    return {(): value} if value[0] else {}


def is_constant(x: Expression) -> bool:
    return not x or (len(x) == 1 and () in x)


def constant_term(x: Expression) -> Coefficient:
    return x.get((), ZERO)


def negative(x: Expression) -> Expression:
    return scaled(x, MINUS)


def array_of(items: Any, shape: Sequence[int]) -> np.ndarray:
    """The first of some expressions, as an array."""
    return np.fromiter(items, object, math.prod(shape)).reshape(shape)


def each(function: Callable[..., Expression], *arrays: np.ndarray) -> np.ndarray:
    """Entry by entry."""
    arrays = np.broadcast_arrays(*arrays)
    return array_of(map(function, *(x.flat for x in arrays)), arrays[0].shape)


class Algebra:
    """Makes expressions.

    Attributes:
        origin: the operation that is being read.
        origins: for each product, the operation that first made it.
    """

    def __init__(self) -> None:
        self.symbols, self.origin = Symbols(), 0
        self.nodes: list[Node] = []
        self.origins: dict[Powers, int] = {}
        self._numbers: dict[Any, int] = {}

    def node(self, kind: str, *arguments: Expression, detail: Any = None) -> Expression:
        key = kind, tuple(map(frozen, arguments)), detail
        if key not in self._numbers:
            self._numbers[key] = len(self.nodes)
            self.nodes.append(Node(kind, arguments, detail, self.origin))
        return {((self._numbers[key], 1),): ONE}

    def lone(self, monomial: Powers, *kinds: str) -> Node | None:
        """The node that a monomial is, if it is one of these kinds."""
        found = self.nodes[monomial[0][0]] if len(monomial) == 1 and monomial[0][1] == 1 else None
        return found if found and found.kind in kinds else None

    def is_linear(self, monomial: Powers) -> bool:
        return not monomial or self.lone(monomial, "unknown", "affine") is not None

    def term(self, coefficient: Coefficient, monomial: Powers) -> Expression:
        """A sum that stands alone is opened."""
        if found := self.lone(monomial, "affine", "sum"):
            return scaled(found.arguments[0], coefficient)
        self.origins.setdefault(monomial, self.origin)
        return {monomial: coefficient} if coefficient[0] else {}

    def times(self, x: Expression, monomial: Powers) -> Expression:
        """Term by term."""
        terms = (self.term(y, multiplied(own, monomial)) for own, y in x.items())
        return self.add(*terms) if monomial else x

    def factored(self, x: Expression) -> tuple[Coefficient, Powers]:
        """As one term. 1 + x/t becomes (t + x)/t."""
        if len(x) <= 1:
            return next(((y, own) for own, y in x.items()), (ZERO, ()))
        below = {node for own in x for node, exponent in own if exponent < 0}
        clearing = ((below.pop(), 1),) if len(below) == 1 else ()
        if clearing and all(self.is_linear(multiplied(own, clearing)) for own in x):
            coefficient, above = self.factored(self.times(x, clearing))
            return coefficient, multiplied(above, raised(clearing, -1))
        shared, kind = common_factor(x), "affine" if all(map(self.is_linear, x)) else "sum"
        return shared, next(iter(self.node(kind, scaled(x, power(shared, -1)))))

    def add(self, *terms: Expression) -> Expression:
        return self.symbols.combined(*terms)

    def subtract(self, x: Expression, y: Expression) -> Expression:
        return self.symbols.difference(x, y)

    def multiply(self, x: Expression, y: Expression) -> Expression:
        if is_constant(x) or is_constant(y):
            return scaled(y, constant_term(x)) if is_constant(x) else scaled(x, constant_term(y))
        (a, left), (b, right) = self.factored(x), self.factored(y)
        return self.term(product(a, b), multiplied(left, right))

    def divide(self, x: Expression, y: Expression) -> Expression:
        return self.multiply(x, self.integer_power(y, -1))

    def integer_power(self, x: Expression, exponent: int) -> Expression:
        coefficient, monomial = self.factored(x)
        if found := self.lone(monomial, "exp"):
            own = self.node("exp", scaled(found.arguments[0], (float(exponent), ())))
            return scaled(own, power(coefficient, exponent))
        kinds = {self.nodes[own].kind for own, _ in monomial}
        if len(monomial) > 1 and kinds & {"log", "exp", "expm1"}:  # A rate stays in one piece.
            (monomial,) = self.node("sum", {monomial: ONE})
        return self.term(power(coefficient, exponent), raised(monomial, exponent))

    def power(self, x: Expression, y: Expression) -> Expression:
        if is_constant(y):
            number, symbols = exponent = constant_term(y)
            if not symbols and number.is_integer():
                return self.integer_power(x, int(number))
            return self.node("power", x, detail=exponent)
        if is_constant(x):
            return self.node("exp", scaled(y, self.symbols.log(constant_term(x))))
        return self.opaque()

    def exponentials(self, x: Expression) -> list[tuple[Coefficient, Expression]]:
        """The c and u of a sum of several terms c·exp(u) that are all added; or else nothing."""
        found = [(y, self.lone(own, "exp") if own else None, own) for own, y in x.items()]
        if len(x) < 2 or not all(y[0] > 0 and (node or not own) for y, node, own in found):
            return []
        return [(y, node.arguments[0] if node else {}) for y, node, _ in found]

    def log(self, x: Expression) -> Expression:
        """What the exponents of a sum share comes out, as the maximum in ``logsumexp`` does."""
        if is_constant(x):
            return constant(self.symbols.log(constant_term(x)))
        terms = self.exponentials(x)
        first = terms[0][1] if terms else {}
        shared = {own: y for own, y in first.items() if all(u.get(own) == y for _, u in terms)}
        if shared:
            x = self.add(*(scaled(self.exp(self.subtract(u, shared)), c) for c, u in terms))
        return self.add(shared, self.node("log", x))

    def exp(self, x: Expression) -> Expression:
        return self.node("exp", x) if x else constant(ONE)

    def minimum(self, *terms: Expression) -> Expression:
        flat: list[Expression] = []
        for x in terms:
            inner = len(x) == 1 and ONE in x.values() and self.lone(next(iter(x)), "min")
            flat += inner.arguments if inner else [x]
        distinct = [dict(x) for x in sorted(set(map(frozen, flat)))]
        return self.node("min", *distinct) if len(distinct) > 1 else distinct[0]

    def maximum(self, *terms: Expression) -> Expression:
        return negative(self.minimum(*map(negative, terms)))

    def absolute(self, x: Expression) -> Expression:
        fixed = all(not y[1] for y in x.values())
        return x if fixed and self.exponentials(x) else self.maximum(x, negative(x))

    def product(self, *factors: Expression) -> Expression:
        total = constant(ONE)
        for x in factors:
            total = self.multiply(total, x)
        return total

    def dot(self, left: Iterable[Expression], right: Iterable[Expression]) -> Expression:
        return self.add(*(self.multiply(x, y) for x, y in zip(left, right, strict=True) if x and y))

    def opaque(self) -> Expression:
        return self.node("opaque", detail=len(self.nodes))
