"""A traced model as a ``Program``, with the coefficients that fill it and the causes of failures.

An objective N/D becomes N(y, s) subject to D(y, s) = 1, with y = s·x, as Charnes and Cooper did for
linear ones. Every atom is a perspective already, so s only takes the place of the number 1.
"""

import collections
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._optim.convex.atoms import Family
from ..._optim.convex.program import Program
from ..._optim.matrix_inequalities import Blocks
from ..._optim.sparse import Pattern
from .coefficients import (
    MINUS,
    ONE,
    ZERO,
    Coefficient,
    Evaluator,
    multiplied,
    power,
    product,
    scaled,
)
from .expressions import Algebra, Expression, constant_term, is_constant
from .interpreter import Interpreter
from .recognition import UNIT, Atom, Form, Recogniser, Unproven, Variable, constant_form
from .statement import MAX_VARIABLES, ModelError, Outputs, Statement

MAX_COLUMNS = 2 * MAX_VARIABLES
"""Variables with the auxiliary ones."""
HINTS = 2
"""Stated rows that are tried as proofs of one form's sign."""
INFINITY: Coefficient = (math.inf, ())


class Row(NamedTuple):
    """A form that is at least 0.

    Attributes:
        limit: the number of the model's limit; −1 for the objective, and −2 for any other.
        stated: whether it holds with no condition. Else it could help to prove its own.
        signed: whether it is at least 0 at all, as an entry off a matrix's diagonal is not.
        unit: the column that the model's own row was multiplied by.
        owner: the auxiliary variable that it ties, if any.
    """

    form: Form
    limit: int = -2
    equal: bool = False
    stated: bool = False
    unit: int = 0
    owner: int = 0
    signed: bool = True


@dataclasses.dataclass(frozen=True, eq=False)
class Canonical:
    """One model.

    Attributes:
        program: as the proof sees it. The model's own variables and limits come first.
        solved: as the solver does; another only for a quotient, whose s is the last variable.
        evaluator: gives the distinct coefficients.
        numbers: which of them each of a program's ``Numbers`` is.
        units: the column that each row of the model's limits was multiplied by.
        origins: for each column and each form, the operation that made it, or else −1.
        limits: for each form, its ``Row.limit``.
        signed: whether each variable's lower limit is the number 0.
        normalisation: for a quotient, the row ±(D − 1).
    """

    program: Program
    solved: Program
    evaluator: Evaluator
    numbers: np.ndarray
    units: np.ndarray
    origins: dict[str, np.ndarray]
    limits: np.ndarray
    signed: np.ndarray
    normalisation: int | None

    @property
    def is_quotient(self) -> bool:
        return self.solved is not self.program


def _denominator(terms: Expression) -> int | None:
    """The one node that every term is divided by."""
    shared = (
        set.intersection(*({x for x, y in own if y == -1} for own in terms)) if terms else set()
    )
    return max(shared, default=None)


class _Assembly:
    def __init__(self, algebra: Algebra, variables: Sequence[Variable], rounding: float) -> None:
        self.algebra, self.symbols = algebra, algebra.symbols
        self.recogniser, self.own = Recogniser(algebra, variables, rounding), len(variables)
        self.columns, self.rows, self.scale = self.recogniser.columns, list[Row](), 0
        self.normalisation: Row | None = None

    def _quotient(self, terms: Expression) -> tuple[Form, Form, int] | None:
        """The numerator, the denominator, and where that was made."""
        if (number := _denominator(terms)) is None:
            return None
        below, origin = ((number, 1),), max(self.algebra.origins.get(x, 0) for x in terms)
        forms = (self.recogniser.form(x, below) for x in (terms, {(): ONE}))
        above, divisor = forms
        self.recogniser.conditions.append((divisor, origin))
        return above, divisor, origin

    def objective(self, x: Expression) -> None:
        failures: list[Unproven] = []
        number = _denominator(x)
        linear = number is not None and all(
            self.algebra.is_linear(multiplied(y, ((number, 1),))) for y in x
        )
        if not linear or list(x) == [((number, -1),)]:
            with self.recogniser.attempt(failures):
                return self.rows.append(Row(self.recogniser.form(x), -1))
        with self.recogniser.attempt(failures):
            if found := self._quotient(x):
                above, below, _ = found
                self.scale = len(self.columns)
                self.columns.append(Variable(0, lower=ONE, upper=ONE))
                scaled_below = {own or self.scale: y for own, y in below.items()}
                sign = ONE if all(y[0] < 0 for y in above.values()) else MINUS
                row = scaled(self.symbols.difference(scaled_below, UNIT), sign)
                self.normalisation = Row(row, -1, not self.recogniser.is_curved(below))
                return self.rows.append(Row(above, -1))
        raise failures[0]

    def limit(self, x: Expression, number: int, equal: bool) -> None:
        """N/D + c ≥ 0 becomes N + c·d ≥ 0, where the variable d stands for D."""
        failures: list[Unproven] = []
        with self.recogniser.attempt(failures):
            return self.plain_limit(x, number, equal)
        with self.recogniser.attempt(failures):
            level = constant_term(x)
            if level[0] and (found := self._quotient({own: y for own, y in x.items() if own})):
                (above, below, origin), own = found, len(self.columns)
                sign = math.copysign(1, level[0])
                row = scaled(self.symbols.difference(below, {own: ONE}), (sign, ()))
                self.columns.append(Variable(origin, int(sign), (below,), (row,)))
                return self.rows.append(Row(above | {own: level}, number, equal, unit=own))
        raise failures[0]

    def plain_limit(self, x: Expression, number: int, equal: bool, signed: bool = True) -> None:
        count, form = len(self.recogniser.conditions), self.recogniser.form(x)
        stated = signed and len(self.recogniser.conditions) == count
        self.rows.append(Row(form, number, equal, stated, signed=signed))

    def _reached(self) -> list[int]:
        """The columns that anything depends on. A rule that did not fit may have left others."""
        pending = [*range(self.own + 1), self.scale]
        pending += [y for x in self.rows for y in x.form]
        pending += [y for x, _ in self.recogniser.conditions for y in x]
        reached: set[int] = set()
        while pending:
            if (number := pending.pop()) not in reached:
                reached.add(number)
                pending += [y for x in _forms_of(self.columns[number]) for y in x]
        return sorted(reached)

    def _hints(self, targets: dict[int, Form]) -> list[tuple[int, Form, Coefficient]]:
        """For a form whose sign matters, what is left of it beside a stated row that holds it."""
        holding = collections.defaultdict(list)
        rows = [x.form for x in self.rows if x.stated]
        rows += [scaled(x.form, MINUS) for x in self.rows if x.stated and x.equal]
        for row in rows:
            for column in row:
                holding[column].append(row)
        hints = []
        for index, form in targets.items():
            columns = form.keys() - {0}
            falling = [x for x in columns if form[x][0] < 0 or self._is_free(x)]
            if len(form) > 1 and falling:
                first = min(falling)
                fitting = [x for x in holding[first] if x[first][0] * form[first][0] > 0]
                for row in sorted(fitting, key=lambda x: len(x.keys() ^ form.keys()))[:HINTS]:
                    factor = product(form[first], power(row[first], -1))
                    hints.append(
                        (index, self.symbols.difference(form, scaled(row, factor)), factor)
                    )
        return hints

    def _is_free(self, number: int) -> bool:
        column = self.columns[number]
        return isinstance(column, Variable) and column.lower != ZERO

    def finish(self, statement: Statement) -> Canonical:
        binary = np.flatnonzero(statement.binary)
        if self.normalisation:
            self.rows.append(self.normalisation)
            for number, column in enumerate(self.columns[1 : self.own + 1], 1):
                assert isinstance(column, Variable)
                for limit, sign in ((column.lower, ONE), (column.upper, MINUS)):
                    if limit[0] and math.isfinite(limit[0]):
                        row = self.symbols.difference({number: ONE}, constant_form(limit))
                        self.rows.append(Row(scaled(row, sign), stated=True))
        columns: dict[int, Any] = {x: self.columns[x] for x in self._reached()[1:]}
        variables = [x for x, y in columns.items() if isinstance(y, Variable)]
        variables.sort(key=lambda x: x == self.scale)
        atoms = [x for x, y in columns.items() if isinstance(y, Atom)]
        atoms.sort(key=lambda x: columns[x].family == Family.EXP)
        if len(variables) > MAX_COLUMNS:
            raise ModelError(
                f"minima and nested functions bring the model to {len(variables):,} variables, "
                f"and the limit for those is {MAX_COLUMNS:,}"
            )
        place = {x: i for i, x in enumerate([0, *variables, *atoms])}
        arguments = {
            y: i + len(atoms) * (side == "x")
            for i, x in enumerate(atoms)
            for side in "tx"
            for y in getattr(columns[x], side)
            if columns[x].family != Family.EXP and y > self.own and not columns[y].curvature
        }
        rows = self.rows + [
            Row(y, stated=_is_norm(columns[x]), owner=x) for x in variables for y in columns[x].rows
        ]
        defined = [(x, y) for x in variables for y in columns[x].definitions]
        conditions = list(
            {tuple(x.items()): (x, y) for x, y in self.recogniser.conditions}.values()
        )

        # Each form, with its owner and its origin.
        forms = [(x.form, x.owner, columns[x.owner].origin if x.owner else -1) for x in rows]
        forms += [(getattr(columns[x], side), x, columns[x].origin) for side in "tx" for x in atoms]
        forms += [(y, x, columns[x].origin) for x, y in defined]
        forms += [(x, 0, y) for x, y in conditions]
        hints = self._hints(dict(list(enumerate(x for x, *_ in forms))[len(rows) :]))
        forms += [(x, 0, -1) for _, x, _ in hints] + [(constant_form(x), 0, -1) for *_, x in hints]

        # A binary that is fixed goes into its form's constant term, so there must be one.
        normalisation = rows.index(self.normalisation) if self.normalisation else None
        choices = set((binary + 1).tolist())
        for index, (form, owner, origin) in enumerate(forms):
            if choices & form.keys():
                forms[index] = {self.scale * (index == normalisation): ZERO} | form, owner, origin

        defining = {x: (x, columns[x].within) for x in variables}
        lengths = [len(x) for x, *_ in forms]
        shape = len(forms), len(place)
        places = np.array([place[y] for x, *_ in forms for y in x], int)
        pattern = Pattern(np.repeat(np.arange(len(forms)), lengths), places, shape)
        program = Program(
            forms=pattern,
            families=np.array([columns[x].family for x in atoms], int),
            curvatures=np.array([columns[x].curvature for x in variables]),
            equal=np.array([x.equal for x in rows]),
            stated=np.array([x.stated for x in rows]),
            conditional=np.array([x.limit >= 0 and x.signed and not x.stated for x in rows]),
            argument=np.array([arguments.get(x.owner, -1) for x in rows]),
            owners=np.array([place[x] for _, x, _ in forms]),
            plain=np.array([y in defining.get(x, ()) for form, x, _ in forms for y in form], bool),
            own=self.own,
            exponential=np.isin(variables, _exponential(columns)),
            capped=any((columns[x].lower, columns[x].upper) != (ZERO, INFINITY) for x in variables),
            defined=np.array([place[x] - 1 for x, _ in defined], int),
            conditions=len(conditions),
            hinted=np.array([x for x, *_ in hints], int),
            depth=_depth(columns),
            blocks=Blocks.of(statement.matrices),
            covariances=statement.covariances,
            binary=binary,
        )
        numbers = [y for x, *_ in forms for y in x.values()] + [columns[x].parameter for x in atoms]
        numbers += [getattr(columns[x], side) for side in ("lower", "upper") for x in variables]
        distinct = {x: i for i, x in enumerate(dict.fromkeys(numbers))}
        return Canonical(
            program,
            program if normalisation is None else _homogeneous(program, normalisation),
            self.symbols.evaluator(list(distinct)),
            np.array([distinct[x] for x in numbers]),
            np.array([place[x.unit or self.scale] for x in rows if x.limit >= 0], int),
            {
                "columns": np.array([-1, *(columns[x].origin for x in [*variables, *atoms])]),
                "forms": np.array([x for *_, x in forms]),
            },
            np.array([x.limit for x in rows] + [-2] * (len(forms) - len(rows))),
            np.array([columns[x].lower == ZERO for x in variables]),
            normalisation,
        )


def _is_norm(column: Variable) -> bool:
    """Its row holds without a proof, and carries a limit on it back to its arguments."""
    return column.curvature < 0 and column.lower == ZERO


def _forms_of(column: Atom | Variable) -> tuple[Form, ...]:
    if isinstance(column, Atom):
        return column.t, column.x
    return column.definitions + column.rows


def _exponential(columns: dict[int, Any]) -> list[int]:
    """The columns that are made of an exponential. Each is defined by earlier ones."""
    found: set[int] = set()
    for number, column in columns.items():
        forms = _forms_of(column) if isinstance(column, Atom) else column.definitions
        if getattr(column, "family", None) == Family.EXP or any(found & x.keys() for x in forms):
            found.add(number)
    return list(found)


def _depth(columns: dict[int, Any]) -> int:
    """The longest way down. An epigraph's variable is in its own atoms, which is no way further."""
    depths: dict[int, int] = {0: 0}

    def visit(number: int) -> int:
        if number not in depths:
            depths[number] = 0
            below = {y for x in _forms_of(columns[number]) for y in x} - {number}
            depths[number] = max((visit(x) + 1 for x in below), default=0)
        return depths[number]

    return max(map(visit, columns))


def _homogeneous(program: Program, normalisation: int) -> Program:
    forms = program.forms
    scaled_by_s = (forms.columns == 0) & (forms.rows != normalisation)
    pattern = Pattern(
        forms.rows, np.where(scaled_by_s, program.variables, forms.columns), forms.shape
    )
    stated = program.stated | (np.arange(program.rows) == normalisation)
    return dataclasses.replace(program, forms=pattern, stated=stated)


def canonical(
    statement: Statement, reader: Interpreter, inputs: Sequence[Any], sense: int
) -> Canonical:
    """From ``Known`` inputs. ``sense`` is −1 to minimise. It may raise ``Unproven``."""
    algebra, unknowns, count = reader.algebra, [], 0
    for shape in (x.shape for x in statement.variables):
        numbers = range(count + 1, (count := count + math.prod(shape)) + 1)
        nodes = (algebra.node("unknown", detail=x) for x in numbers)
        unknowns.append(np.fromiter(nodes, object, len(numbers)).reshape(shape))
    traced = statement.traced
    found: Outputs = traced.results.unflatten(reader.read(traced.jaxpr, [*inputs, *unknowns]))

    def flat(value: Any, shape: tuple[int, ...]) -> list[Expression]:
        return list(np.broadcast_to(reader.entries(value), shape).flat)

    variables = []
    for declared, limits in zip(statement.variables, found.ranges, strict=True):
        size = math.prod(declared.shape)
        # As fixed numbers, which the program may rely on.
        usual = ZERO, ONE if declared.binary else INFINITY
        pairs = zip((None, None) if declared.binary else limits, usual, strict=True)
        ends = [[{(): y}] * size if x is None else flat(x, declared.shape) for x, y in pairs]
        if not all(is_constant(y) for x in ends for y in x):
            raise ModelError(
                f"{declared.place}: a limit of {declared.name!r} depends on an unknown; state it "
                "with m.require"
            )
        variables += [
            Variable(-1, lower=constant_term(x), upper=constant_term(y))
            for x, y in zip(*ends, strict=True)
        ]

    assembly = _Assembly(
        algebra, variables, 4 * float(np.finfo(traced.jaxpr.invars[-1].aval.dtype).eps)
    )
    assembly.objective(scaled(flat(found.objective, ())[0], (float(sense), ())))
    for (number, (_, shape, *_, hermitian), side), pair in zip(
        statement.sides, found.limits, strict=True
    ):
        if hermitian:
            for index, x in zip(np.ndindex(shape), flat(pair[0], shape), strict=True):
                assembly.plain_limit(x, number, False, index[-2] == index[-1])
            continue
        value, limit = (flat(x, shape) for x in pair)
        for x, y in zip(value, limit, strict=True):
            assembly.limit(algebra.subtract(*((x, y) if side > 0 else (y, x))), number, side == 0)
    return assembly.finish(statement)
