"""Numbers that depend on a draw's data, as symbols. Equal symbols are equal in every draw.

A coefficient is a number times a product of integer powers of symbols, so that a factor which a
model multiplies in and divides out again cancels. A symbol is an entry of an array, a sum of
coefficients, or a function of one.
"""

import collections
import functools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._optim.sparse import Segments, take_rows
from ..._runtime.kernels import stored

Powers = tuple[tuple[int, int], ...]
"""A product, as sorted pairs of a factor's number and its exponent."""
Coefficient = tuple[float, Powers]
Combination = dict[Any, Coefficient]
"""A sum of anything, each with a coefficient. Once made, it is never changed."""

ZERO: Coefficient = (0.0, ())
ONE: Coefficient = (1.0, ())
MINUS: Coefficient = (-1.0, ())


@functools.lru_cache(2**12)
def multiplied(left: Powers, right: Powers) -> Powers:
    """The product of two products."""
    powers = dict(left)
    for factor, exponent in right:
        powers[factor] = powers.get(factor, 0) + exponent
    return tuple(sorted(x for x in powers.items() if x[1]))


def raised(powers: Powers, exponent: int) -> Powers:
    """A power of a product."""
    return tuple((factor, own * exponent) for factor, own in powers if exponent)


def product(left: Coefficient, right: Coefficient) -> Coefficient:
    number = left[0] * right[0]
    return (number, multiplied(left[1], right[1])) if number else ZERO


def power(base: Coefficient, exponent: int) -> Coefficient:
    with np.errstate(all="ignore"):
        return float(np.float64(base[0]) ** exponent), raised(base[1], exponent)


def scaled(terms: Combination, factor: Coefficient) -> Combination:
    if factor == ONE:
        return terms
    return {key: product(x, factor) for key, x in terms.items()} if factor[0] else {}


def common_factor(terms: Combination) -> Coefficient:
    """What all coefficients share. Dividing by it leaves the first with a number of ±1."""
    shared = dict(terms[min(terms)][1])
    for _, powers in terms.values():
        own = dict(powers)
        shared = {x: min(y, own[x], key=abs) for x, y in shared.items() if own.get(x, 0) * y > 0}
    return abs(terms[min(terms)][0]), tuple(sorted(shared.items()))


def frozen(terms: Combination) -> tuple[Any, ...]:
    """As a key."""
    return tuple(sorted(terms.items()))


class Symbols:
    """The symbols of one model. Each is its kind, and then what it is made of."""

    def __init__(self) -> None:
        self._symbols: list[tuple[Any, ...]] = []
        self._numbers: dict[tuple[Any, ...], int] = {}

    def symbol(self, *parts: Any) -> Coefficient:
        if parts not in self._numbers:
            self._numbers[parts] = len(self._symbols)
            self._symbols.append(parts)
        return 1.0, ((self._numbers[parts], 1),)

    def entry(self, array: Hashable, index: int) -> Coefficient:
        return self.symbol("entry", array, index)

    def log(self, x: Coefficient) -> Coefficient:
        return ZERO if x == ONE else self.symbol("log", x)

    def power(self, x: Coefficient, exponent: float) -> Coefficient:
        """Of |x|, unless the exponent is whole."""
        if x == ONE or float(exponent).is_integer():
            return power(x, int(exponent))
        return self.symbol("power", x, (exponent, ()))

    def sum(self, terms: Iterable[Coefficient]) -> Coefficient:
        numbers: dict[Powers, float] = collections.defaultdict(float)
        for number, powers in terms:
            lone = len(powers) == 1 and powers[0][1] == 1
            kind, *parts = self._symbols[powers[0][0]] if lone else ("",)
            for own, factors in parts if kind == "sum" else [(1.0, powers)]:
                numbers[factors] += number * own
        left = sorted((number, powers) for powers, number in numbers.items() if number)
        return self.symbol("sum", *left) if len(left) > 1 else left[0] if left else ZERO

    def combined(self, *combinations: Combination) -> Combination:
        """Their sum."""
        total: Combination = {}
        shared: dict[Any, list[Coefficient]] = {}
        for terms in combinations:
            for key in total.keys() & terms.keys():
                shared.setdefault(key, [total[key]]).append(terms[key])
            total |= terms
        for key, parts in shared.items():
            total[key] = self.sum(parts)
            if total[key] == ZERO:
                del total[key]
        return total

    def difference(self, left: Combination, right: Combination) -> Combination:
        return self.combined(left, scaled(right, MINUS))

    def evaluator(self, wanted: Sequence[Coefficient]) -> "Evaluator":
        return Evaluator(self._symbols, wanted)


class Evaluator:
    """Computes coefficients, a level of symbols at a time, so that it takes few operations.

    Attributes:
        arrays: those whose entries it needs.
    """

    def __init__(self, symbols: Sequence[tuple[Any, ...]], wanted: Sequence[Coefficient]) -> None:
        self._symbols, self._wanted = symbols, wanted
        levels: dict[int, int] = {}
        pending = {x for _, powers in wanted for x, _ in powers}
        while pending:
            levels[number := pending.pop()] = 0
            pending |= {x for x in self._needs(number) if x not in levels}
        self._groups: dict[tuple[int, str], list[int]] = collections.defaultdict(list)
        for number in sorted(levels):
            levels[number] = max((levels[x] + 1 for x in self._needs(number)), default=0)
            self._groups[levels[number], symbols[number][0]].append(number)
        self._entries = self._groups.pop((0, "entry"), [])
        self.arrays = list(dict.fromkeys(symbols[x][1] for x in self._entries))

    def _needs(self, number: int) -> list[int]:
        kind, *parts = self._symbols[number]
        return [] if kind == "entry" else [x for _, powers in parts for x, _ in powers]

    def signs(self, of_array: Callable[[Any], int]) -> np.ndarray:
        """Of the wanted coefficients, from those of the arrays; 0 where it is not known."""
        known = {x: of_array(self._symbols[x][1]) for x in self._entries}

        def sign(x: Coefficient) -> int:
            return int(np.sign(x[0])) * math.prod(known[y] ** abs(z) for y, z in x[1])

        for (_, kind), numbers in sorted(self._groups.items()):
            for number in numbers:
                parts = set(map(sign, self._symbols[number][1:]))
                alike = kind == "sum" and len(parts) == 1
                known[number] = parts.pop() if alike else int(kind == "power")
        return np.array(list(map(sign, self._wanted)))

    def numbers(self, of_array: Callable[[Any], float]) -> np.ndarray:
        """Those that are plain products, from the one number of each array; NaN for the others."""
        known = {x: np.float64(of_array(self._symbols[x][1])) for x in self._entries}
        with np.errstate(all="ignore"):
            return np.array(
                [
                    x * math.prod(known.get(y, np.nan) ** z for y, z in own)
                    for x, own in self._wanted
                ]
            )

    def __call__(self, arrays: Sequence[Array], like: Array) -> Array:
        """The wanted coefficients, from ``(entries, draws)`` arrays and any row of draws."""
        starts = dict(zip(self.arrays, np.cumsum([1, *map(len, arrays)]).tolist(), strict=False))
        places = {x: starts[self._symbols[x][1]] + self._symbols[x][2] for x in self._entries}
        pool = stored(jnp.concatenate([jnp.ones_like(like)[None], *arrays]))
        for (_, kind), numbers in sorted(self._groups.items()):
            parts = [self._symbols[x][1:] for x in numbers]
            terms = _products(pool, places, [y for x in parts for y in x])
            if kind == "sum":
                owners = np.repeat(np.arange(len(parts)), list(map(len, parts)))
                found = Segments(owners, len(parts)).sum((terms, None))
            elif kind == "log":
                found = _flat_unless_finite(jnp.log, terms)
            else:
                found = _flat_unless_finite(jnp.power, jnp.abs(terms[::2]), terms[1::2])
            places |= {x: len(pool) + i for i, x in enumerate(numbers)}
            pool = stored(jnp.concatenate([pool, found]))
        return _products(pool, places, self._wanted)


def _flat_unless_finite(function: Callable[..., Array], *operands: Array) -> Array:
    """So that the slope of a limit that is infinite, and so absent, is 0 and not NaN."""
    known = jax.lax.stop_gradient(operands)
    value = function(*known)
    finite = functools.reduce(jnp.logical_and, map(jnp.isfinite, known), jnp.isfinite(value))
    return jnp.where(finite, function(*(jnp.where(finite, x, 1) for x in operands)), value)


def _products(pool: Array, places: dict[int, int], coefficients: Sequence[Coefficient]) -> Array:
    """A factor of 0 gives 0, as where a mask hides a term. Underflow gives NaN."""
    tables = []
    for sign in (1, -1):
        lists = [[places[x] for x, y in own for _ in range(sign * y)] for _, own in coefficients]
        width = max(map(len, lists), default=0)
        tables.append([np.array([x[i] if i < len(x) else 0 for x in lists]) for i in range(width)])
    with np.errstate(over="ignore"):
        numbers = np.array([x for x, _ in coefficients], pool.dtype)[:, None]
    above = len(tables[0])

    def whole(*factors: Array) -> Array:
        total: Any = jnp.broadcast_to(numbers, (len(numbers), pool.shape[1]))
        for i in range(max(map(len, tables))):  # In turn, so that the product stays in range.
            total = total * factors[i] if i < above else total
            total = total / factors[above + i] if above + i < len(factors) else total
        return total

    factors = [take_rows(pool, x) for table in tables for x in table]
    if not factors:
        return whole()
    found = _flat_unless_finite(whole, *factors)
    zeros = [*(x == 0 for x in factors[:above]), *(jnp.isinf(x) for x in factors[above:])]
    zero = functools.reduce(jnp.logical_or, zeros, numbers == 0)
    found = jnp.where(zero & jnp.isnan(found), 0, found)
    return stored(jnp.where((found == 0) & ~zero, jnp.nan, found))
