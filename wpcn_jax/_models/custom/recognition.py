"""Rewrites expressions as linear forms in variables and atoms, or says why it cannot.

Only shapes are matched here. Whether the signs make a model convex is settled for each draw.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ..._optim.convex.atoms import Family
from .coefficients import (
    MINUS,
    ONE,
    ZERO,
    Coefficient,
    Combination,
    Powers,
    frozen,
    multiplied,
    power,
    product,
    scaled,
)
from .expressions import Algebra, Expression, Node, constant, constant_term

Form = Combination
"""By column. Column 0 is the number 1."""

UNIT: Form = {0: ONE}


class Unproven(Exception):
    """No rule fits the operation whose number is the argument."""


class Atom(NamedTuple):
    family: Family
    t: Form
    x: Form
    parameter: Coefficient
    origin: int


class Variable(NamedTuple):
    """A model's own, or an auxiliary one.

    Attributes:
        curvature: of what it stands for: 1 if concave, −1 if convex.
        definitions: it stands for the least of them.
        rows: forms that are at least 0, unless it is an atom's argument and the proof turns them.
        within: another variable that those rows help to define.
    """

    origin: int
    curvature: int = 0
    definitions: tuple[Form, ...] = ()
    rows: tuple[Form, ...] = ()
    lower: Coefficient = (-math.inf, ())
    upper: Coefficient = (math.inf, ())
    within: int = 0


class Recogniser:
    """Makes the columns of one model.

    Attributes:
        columns: after column 0 come the model's own variables.
        conditions: forms that must be at least 0 for the rewriting to hold, with their origins.
        rounding: how near 1 exponents such as 0.3 and 0.7 must add up to, to count as 1.
    """

    def __init__(self, algebra: Algebra, variables: Sequence[Variable], rounding: float) -> None:
        self.algebra, self.symbols, self.rounding = algebra, algebra.symbols, rounding
        self.columns: list[Atom | Variable] = [Variable(0), *variables]
        self.conditions: list[tuple[Form, int]] = []
        self._forms: dict[Powers, tuple[Form, list[tuple[Form, int]]]] = {(): (UNIT, [])}
        self._atoms: dict[tuple, Form] = {}

    @contextlib.contextmanager
    def attempt(self, failures: list[Unproven]) -> Iterator[None]:
        """A rule that does not fit leaves nothing but its failure."""
        count = len(self.conditions)
        try:
            yield
        except Unproven as failure:
            del self.conditions[count:]
            failures.append(failure)

    def form(self, x: Expression, times: Powers = ()) -> Form:
        """Of ``x`` times a monomial."""
        parts, plain = [], {}
        for monomial, coefficient in self._merged_logs(self.algebra.times(x, times)).items():
            if unknown := self.algebra.lone(monomial, "unknown"):
                plain[unknown.detail] = coefficient
            else:
                parts.append(scaled(self._monomial(monomial), coefficient))
        return self.symbols.combined(plain, *parts)

    def is_curved(self, form: Form) -> bool:
        columns = (self.columns[x] for x in form)
        return any(isinstance(x, Atom) or x.curvature for x in columns)

    def _merged_logs(self, x: Expression) -> Expression:
        """t·log(a) − t·log(t) as t·log(a/t), since the first term alone is not concave."""
        algebra, logs = self.algebra, dict[tuple, list[tuple[Powers, Node]]]()
        for monomial, coefficient in x.items():
            for node, rest in self._splits(monomial) if len(monomial) == 2 else ():
                if node.kind == "log":
                    logs.setdefault((rest, coefficient), []).append((monomial, node))
        for (t, coefficient), own in logs.items():
            for below, node in own:
                others = logs.get((t, product(coefficient, MINUS)), [])
                if algebra.factored(node.arguments[0])[1] == t and below in x:
                    for above, other in [y for y in others if y[0] in x][-1:]:
                        algebra.origin = other.origin
                        ratio = algebra.log(algebra.divide(other.arguments[0], node.arguments[0]))
                        left = {y: z for y, z in x.items() if y not in (above, below)}
                        x = algebra.add(left, scaled(algebra.times(ratio, t), x[above]))
        return x

    def _splits(self, monomial: Powers) -> Iterator[tuple[Node, Powers]]:
        """Each factor that has the power 1, with the rest."""
        for index, (number, exponent) in enumerate(monomial):
            if exponent == 1:
                yield self.algebra.nodes[number], monomial[:index] + monomial[index + 1 :]

    def _monomial(self, monomial: Powers) -> Form:
        if monomial not in self._forms:
            count, outer = len(self.conditions), self.algebra.origin
            self._forms[monomial] = self._match(monomial), self.conditions[count:]
            self.algebra.origin = outer
        else:
            self.conditions += self._forms[monomial][1]
        return self._forms[monomial][0]

    def _match(self, monomial: Powers) -> Form:
        nodes, failures = [self.algebra.nodes[x] for x, _ in monomial], list[Unproven]()
        origin = self.algebra.origins.get(monomial, max(x.origin for x in nodes))
        for node in nodes:
            if node.kind == "opaque":
                raise Unproven(node.origin)
        for node, rest in self._splits(monomial):
            self.algebra.origin = origin
            with self.attempt(failures):
                if node.kind == "sum" or (node.kind == "affine" and not rest):
                    return self.form(node.arguments[0], rest)
                if node.kind == "unknown" and not rest:
                    return {node.detail: ONE}
                if node.kind not in ("unknown", "affine") and [x for _, x in rest] in ([], [1]):
                    return self._perspective(node, rest)
        for rule in (self._hyperbola, self._parabola, self._exponential, self._powers):
            with self.attempt(failures):
                if found := rule(monomial, origin):
                    return found
        for node, rest in self._splits(monomial):
            if node.kind == "affine":
                with self.attempt([]):
                    return self.form(node.arguments[0], rest)
        raise failures[0] if failures else Unproven(origin)

    def _perspective(self, node: Node, times: Powers) -> Form:
        """A function of expressions, times one node or none."""
        t, origin, (argument, *_) = self._monomial(times), node.origin, node.arguments
        if node.kind == "min":
            self.conditions += [(t, origin)] * bool(times)
            forms = tuple(self.form(x, times) for x in node.arguments)
            own = self._next()
            rows = tuple(self.symbols.difference(x, own) for x in forms)
            return self._add(Variable(origin, 1, forms, rows))
        if node.kind in ("exp", "expm1"):
            return self._exp(
                t, self.form(argument, times), ONE if node.kind == "expm1" else ZERO, origin
            )
        if node.kind == "cbrt":  # Unlike a power, it is defined below 0.
            self.conditions.append((x := self.form(argument, times), origin))
            return self._atom(Family.POWER, t, x, (1 / 3, ()), origin)
        if node.kind == "log":
            return self._log(argument, times, origin)
        if node.detail == (0.5, ()) and (squares := self._squares(argument)):
            self.conditions += [(t, origin)] * bool(times)
            return self._norm([(c, self.form(x, times)) for c, x in squares], origin)
        return self._atom(Family.POWER, t, self.form(argument, times), node.detail, origin)

    def _log(self, argument: Expression, times: Powers, origin: int) -> Form:
        algebra, t = self.algebra, self._monomial(times)
        if terms := algebra.exponentials(argument):  # The least w with Σ c·exp(u − w) ≤ 1.
            forms = [(c, self.form(u, times)) for c, u in terms]
            own = self._add(Variable(origin, -1))
            parts = [
                scaled(self._exp(t, self.symbols.difference(u, own), ZERO, origin, min(own)), c)
                for c, u in forms
            ]
            return self._with_row(own, self.symbols.difference(t, self.symbols.combined(*parts)))
        coefficient, monomial = algebra.factored(argument)
        if len(argument) == 1 and times and times[0] in monomial:  # As in entropy.
            return scaled(self._log(algebra.integer_power(argument, -1), times, origin), MINUS)
        factors = self._factors(multiplied(monomial, times)) if len(argument) == 1 else []
        if not times and [x for _, x in factors] not in ([], [1]):
            with self.attempt([]):  # The logarithm of a product is a sum.
                bases = [(self.form(x), y) for x, y in factors]
                if all(y > 0 for _, y in bases) or all(y < 0 for _, y in bases):
                    self.conditions += [(x, origin) for x, _ in bases]
                    self.conditions.append((constant_form(coefficient), origin))
                    level = self.symbols.log(self.symbols.symbol("power", coefficient, ONE))
                    logs = [
                        scaled(self._atom(Family.LOG, t, x, ZERO, origin), (y, ()))
                        for x, y in bases
                    ]
                    return self.symbols.combined(constant_form(level), *logs)
        rest = {own: y for own, y in argument.items() if own}
        return self._atom(Family.LOG, t, self.form(rest, times), constant_term(argument), origin)

    def _exp(self, t: Form, x: Form, shift: Coefficient, origin: int, within: int = 0) -> Form:
        """The least w with x ≤ t·log(shift + w/t)."""
        key = Family.EXP, frozen(t), frozen(x), shift
        if key not in self._atoms:
            known = self._add(Atom(Family.EXP, t, x, shift, origin))
            own = self._add(Variable(origin, -1, (known,), within=within))
            inverse = self._atom(Family.LOG, t, own, shift, origin, plain=own)
            self._atoms[key] = self._with_row(own, self.symbols.difference(inverse, x))
        return self._atoms[key]

    def _squares(self, x: Expression) -> list[tuple[Coefficient, Expression]]:
        """The c and u of a sum of terms c·u² that are all added; or else nothing."""
        if all(y[0] > 0 and all(z % 2 == 0 for _, z in own) for own, y in x.items()):
            return [
                (y, self.algebra.term(ONE, tuple((a, b // 2) for a, b in own)))
                for own, y in x.items()
            ]
        return []

    def _norm(self, squares: Sequence[tuple[Coefficient, Form]], origin: int) -> Form:
        """The least w with Σ c·u²/w ≤ w."""
        own = self._add(Variable(origin, -1, lower=ZERO))
        parts = [
            scaled(self._atom(Family.SQUARE, own, u, ZERO, origin, own), c) for c, u in squares
        ]
        return self._with_row(own, self.symbols.difference(own, self.symbols.combined(*parts)))

    def _split_off(
        self, whole: Form, part: Form, other: Form
    ) -> tuple[Coefficient, Coefficient] | None:
        """α and β with ``whole`` = α·``part`` + β·``other``."""

        def share(of: Form, known: Form, columns: set[int]) -> Coefficient:
            column = min(columns, default=None)
            return product(of[column], power(known[column], -1)) if column is not None else ZERO

        first = share(whole, part, (part.keys() - other.keys()) & whole.keys())
        rest = self.symbols.difference(whole, scaled(part, first))
        second = share(rest, other, other.keys() & rest.keys())
        return (first, second) if first[0] and rest == scaled(other, second) else None

    def _hyperbola(self, monomial: Powers, origin: int) -> Form | None:
        """x·t/(α·x + β·t), where t may be 1; and a ratio of two linear functions of one thing."""
        if sorted(x for _, x in monomial) not in ([-1, 1], [-1, 1, 1]):
            return None
        below, *above = (self._monomial(((x, 1),)) for x, _ in sorted(monomial, key=lambda x: x[1]))
        choices = [(above[0], UNIT)] if len(above) == 1 else [above, above[::-1]]
        for x, t in choices:
            if found := self._split_off(below, x, t):
                self.conditions.append((below, origin))
                own = self._atom(Family.HYPERBOLA, t, scaled(x, found[0]), found[1], origin)
                return scaled(own, power(found[0], -1))
        return None

    def _parabola(self, monomial: Powers, origin: int) -> Form | None:
        """x·(α·x + β)."""
        if [x for _, x in monomial] != [1, 1]:
            return None
        x, other = (self._monomial((y,)) for y in monomial)
        if self.is_curved(x) or not (found := self._split_off(other, x, UNIT)):
            return None
        square = self._atom(Family.SQUARE, UNIT, x, ZERO, origin)
        return self.symbols.combined(scaled(square, found[0]), scaled(x, found[1]))

    def _exponential(self, monomial: Powers, origin: int) -> Form | None:
        """A product of exponentials."""
        nodes = [(self.algebra.nodes[x], y) for x, y in monomial]
        if len(nodes) < 2 or any(x.kind != "exp" for x, _ in nodes):
            return None
        exponents = (scaled(x.arguments[0], (float(y), ())) for x, y in nodes)
        return self.form(self.algebra.exp(self.algebra.add(*exponents)))

    def _factors(self, monomial: Powers) -> list[tuple[Expression, float]]:
        """With roots opened. That holds where each factor is at least 0."""
        algebra, found = self.algebra, dict[tuple, float]()
        for number, exponent in monomial:
            node, inner = algebra.nodes[number], [(algebra.term(ONE, ((number, 1),)), 1.0)]
            if node.kind == "power" and not node.detail[1]:
                coefficient, own = algebra.factored(node.arguments[0])
                inner = [(constant(coefficient), 1.0)] * (coefficient != ONE) + self._factors(own)
                inner = [(x, y * node.detail[0]) for x, y in inner]
            for x, y in inner:
                found[frozen(x)] = found.get(frozen(x), 0) + y * exponent
        return [(dict(x), y) for x, y in found.items()]

    def _powers(self, monomial: Powers, origin: int) -> Form | None:
        """A product of powers: concave if they are a mean's, convex if at most one is positive."""
        factors, number = [], ONE
        if any(x == 1 and y.kind == "power" and y.detail[1] for y, x in self._nodes(monomial)):
            return None
        for x, exponent in self._factors(monomial):
            if set(x) == {()}:
                number = product(number, self.symbols.power(x[()], exponent))
                self.conditions.append((constant_form(x[()]), origin))
            elif x == {monomial: ONE}:
                return None
            else:
                factors.append((self.form(x), exponent))
        exponents = [x for _, x in factors if x]
        degree, positive = sum(exponents), sum(x > 0 for x in exponents)
        concave = positive == len(exponents) and degree <= 1 + self.rounding
        if not exponents or not (
            concave or positive == 0 or (positive == 1 and degree >= 1 - self.rounding)
        ):
            return None
        rooted = any(x.kind == "power" for x, _ in self._nodes(monomial))
        self.conditions += [(x, origin) for x, y in factors if rooted or y < 0 or y % 2]
        factors = sorted((x for x in factors if x[1]), key=lambda x: -x[1])
        return scaled(self._mean(factors, origin), number)

    def _nodes(self, monomial: Powers) -> list[tuple[Node, int]]:
        return [(self.algebra.nodes[x], y) for x, y in monomial]

    def _mean(self, factors: Sequence[tuple[Form, float]], origin: int) -> Form:
        """A power of a product whose exponents add up to 1, which is a perspective."""
        (first, exponent), *others = factors
        degree = sum(x for _, x in factors)
        if others:
            share = exponent / degree
            rest = self._mean([(x, y / (degree - exponent)) for x, y in others], origin)
            first = self._power(rest, first, share, origin)
        near = abs(degree - 1) <= self.rounding
        return first if near else self._power(UNIT, first, degree, origin)

    def _power(self, t: Form, x: Form, exponent: float, origin: int) -> Form:
        if exponent > 0 and exponent % 2 == 0:
            square = self._atom(Family.SQUARE, t, x, ZERO, origin)
            return square if exponent == 2 else self._power(t, square, exponent / 2, origin)
        return self._atom(Family.POWER, t, x, (exponent, ()), origin)

    def _atom(
        self,
        family: Family,
        t: Form,
        x: Form,
        parameter: Coefficient,
        origin: int,
        plain: Form | None = None,
    ) -> Form:
        """A curved argument becomes a variable, unless it is the ``plain`` one being defined."""
        key = family, frozen(t), frozen(x), parameter
        if key not in self._atoms:
            if t != plain and self.is_curved(t):
                t = self._argument(t, origin, lower=ZERO)
            if x != plain and self.is_curved(x):
                x = self._argument(x, origin)
            self._atoms[key] = self._add(Atom(family, t, x, parameter, origin))
        return self._atoms[key]

    def _argument(self, form: Form, origin: int, **limits: Any) -> Form:
        self.conditions += [(form, origin)] * bool(limits)
        row = self.symbols.difference(form, self._next())
        return self._add(Variable(origin, 0, (form,), (row,), **limits))

    def _next(self) -> Form:
        return {len(self.columns): ONE}

    def _add(self, column: Atom | Variable) -> Form:
        own = self._next()
        self.columns.append(column)
        return own

    def _with_row(self, own: Form, row: Form) -> Form:
        column: Any = self.columns[min(own)]
        self.columns[min(own)] = column._replace(rows=(row,))
        return own


def constant_form(value: Coefficient) -> Form:
    return scaled(UNIT, value)
