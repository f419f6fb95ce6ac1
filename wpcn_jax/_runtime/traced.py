"""A user's function as what it computes now: its operations, and apart from them its numbers.

The function object says neither. It may read a variable that has changed since the last call, or
be a new lambda that does what the last one did.
"""

import dataclasses
import enum
import functools
import hashlib
import math
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import numerics
from .._core.jax_internals import core, eval_jaxpr, grouping_of, opened, source_of

_DERIVATIVE_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_lin")
_UNEXPORTED = ("platform_index", "empty")
"""JAX's own operations that it does not export. ``jnp.trace`` uses one, ``jnp.empty`` the other."""
_THIS_PROCESS = os.urandom(8).hex()
_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic, np.dtype, enum.Enum)
_PLACES = (jax.sharding.Sharding, jax.sharding.Mesh, jax.sharding.AbstractMesh)


@dataclasses.dataclass(frozen=True)
class Traced:
    """The operations of a function. Equal ones compute the same from the same constants.

    Attributes:
        digest: of all that they depend on.
        portable: whether the digest means the same in another process.
        has_rules: whether some have derivative rules of their own, which the digest leaves out.
        constants: how many it is called with.
    """

    digest: str
    portable: bool
    has_rules: bool = dataclasses.field(compare=False, repr=False)
    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    results: Any = dataclasses.field(compare=False, repr=False)
    constants: int = dataclasses.field(compare=False, repr=False)

    def __call__(self, constants: Sequence[Any], *arguments: Any) -> Any:
        given = [*constants, *jax.tree.leaves(arguments)]
        return self.results.unflatten(eval_jaxpr(self.jaxpr, [], *given))

    def numbers(self, with_constants: bool) -> int:
        """The most that a call holds at once: its arguments, and all that it computes from them.

        Constants, and what follows from them alone, count only if each draw has a copy.
        """
        given = self.jaxpr.invars[0 if with_constants else self.constants :]
        own, equations = set(given), []
        for equation in self.jaxpr.eqns:
            if with_constants or any(isinstance(x, core.Var) and x in own for x in equation.invars):
                own.update(equation.outvars)
                equations.append(equation)
        return sum(math.prod(x.aval.shape) for x in given) + _computed(equations)

    def with_inputs(self, count: int) -> "Traced":
        """With its first ``count`` results as its last arguments, in place of what made them."""
        jaxpr, made = self.jaxpr, self.jaxpr.outvars[:count]
        equations = [x for x in jaxpr.eqns if not any(y in made for y in x.outvars)]
        inputs = [*jaxpr.invars, *made]
        jaxpr = core.Jaxpr([], inputs, jaxpr.outvars, equations, jaxpr.effects, jaxpr.debug_info)
        return dataclasses.replace(self, jaxpr=jaxpr)

    def with_rules_of(self, derivative: Callable[..., Any], *arguments: Any) -> "Traced":
        """Told apart also by what ``derivative`` computes, which must use those rules."""
        if not self.has_rules:
            return self
        description = _Description()
        description.add(self.digest)
        description.add(jax.make_jaxpr(derivative)(*arguments))
        portable = self.portable and description.portable
        return dataclasses.replace(self, digest=description.digest(), portable=portable)


def _computed(equations: Sequence[Any]) -> int:
    shapes = (getattr(x.aval, "shape", ()) for each in equations for x in each.outvars)
    inner = (x.eqns for each in equations for x in core.jaxprs_in_params(each.params))
    return sum(map(math.prod, shapes)) + sum(map(_computed, inner))


def trace(function: Callable[..., Any], *arguments: Any) -> tuple[Traced, list[Any]]:
    """``function`` on pytrees of ``ShapeDtypeStruct``, and the constants to call it with.

    They are the arrays and floats that it read, as they are now. Some may be tracers.
    """
    # A new wrapper, since JAX would remember the last trace of the function itself.
    closed, results = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*arguments)
    jaxpr, consts = opened(closed)
    variables, constants = list(jaxpr.constvars), list(consts)

    def lifted(atom: Any) -> Any:
        kind = atom.aval
        if not (isinstance(atom, core.Literal) and jnp.issubdtype(kind.dtype, jnp.inexact)):
            return atom
        variables.append(core.Var(kind))
        constants.append(atom.val)
        return variables[-1]

    equations = [x.replace(invars=list(map(lifted, x.invars))) for x in jaxpr.eqns]
    outputs = list(map(lifted, jaxpr.outvars))
    inputs = variables + [x for x in jaxpr.invars if x not in variables]
    jaxpr = core.Jaxpr(
        [], inputs, outputs, equations, jaxpr.effects, jaxpr.debug_info.with_unknown_names()
    )
    structure = jax.tree.structure(results)
    description = _Description()
    description.add((jaxpr, str(structure)))
    traced = Traced(
        description.digest(),
        description.portable,
        description.has_rules,
        jaxpr,
        structure,
        len(variables),
    )
    pairs = zip(constants, variables, strict=True)
    return traced, [x if isinstance(x, Array) else np.array(x, v.aval.dtype) for x, v in pairs]


def describe(value: Any) -> str:
    """A digest that differs whenever an operation's setting may mean another thing."""
    description = _Description()
    description.add(value)
    return description.digest()


@functools.cache
def _jax_primitives() -> frozenset[Any]:
    """Those whose meaning the version of JAX fixes."""
    homes = core.primitives, jax.lax, jax.lax.linalg
    return frozenset(x for m in homes for x in vars(m).values() if isinstance(x, core.Primitive))


def _has_our_rule(equation: Any) -> bool:
    """Those of this package's elementary functions change only with its source."""
    inner = equation.params.get("call_jaxpr")
    return inner is not None and source_of(inner)[1].startswith(numerics.__file__)


class _Description:
    """A text that differs whenever what is added to it may compute something else."""

    def __init__(self) -> None:
        self.portable, self.has_rules = True, False
        self._words: list[str] = []
        self._seen: dict[int, tuple[int, Any]] = {}

    def digest(self) -> str:
        return hashlib.sha256("\0".join(self._words).encode()).hexdigest()

    def add(self, value: Any) -> None:
        self._words.extend(self._describe(value))

    def _describe(self, value: Any) -> Iterator[str]:
        if isinstance(value, _PLAIN):
            yield repr(value)
        elif isinstance(value, tuple | list):
            yield f"{type(value).__name__} of {len(value)}"
            for item in value:
                yield from self._describe(item)
        elif isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            yield from self._operations(value)
        elif (parts := grouping_of(value)) is not None:
            yield from self._describe((type(value).__name__, parts))
        elif isinstance(value, jax.core.Tracer):
            yield self._opaque(os.urandom(16).hex())
        elif isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            yield from self._describe((str(value.dtype), jax.random.key_data(value)))
        elif hasattr(value, "__array__") and not isinstance(value, type):
            array = np.asarray(value)
            yield f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
        elif isinstance(value, _PLACES) or type(value).__name__ == "UnspecifiedValue":
            yield repr(value)
        else:
            yield self._opaque(_identity(value))

    def _opaque(self, text: str) -> str:
        self.portable = False
        return _THIS_PROCESS + text

    def _operations(self, program: Any) -> Iterator[str]:
        if id(program) in self._seen:
            yield f"again {self._seen[id(program)][0]}"
            return
        self._seen[id(program)] = len(self._seen), program
        (jaxpr, constants), numbers = opened(program), dict[Any, int]()

        def atoms(some: Sequence[Any]) -> Iterator[str]:
            yield f"{len(some)} atoms"
            for atom in some:
                yield atom.aval.str_short()
                if isinstance(atom, core.Literal):
                    yield from self._describe(np.asarray(atom.val))
                else:
                    yield str(numbers.setdefault(atom, len(numbers)))

        yield from self._describe(list(constants))
        yield from atoms([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            primitive = equation.primitive
            ruled = primitive.name in _DERIVATIVE_RULES
            self.has_rules |= ruled and not _has_our_rule(equation)
            known = primitive in _jax_primitives() or primitive.name in _UNEXPORTED
            known |= primitive.name.startswith("wpcn")
            yield primitive.name if known else self._opaque(_identity(primitive))
            for name, setting in sorted(equation.params.items()):
                is_rule = ruled and not isinstance(setting, (*_PLAIN, core.Jaxpr, core.ClosedJaxpr))
                if not is_rule and name != "name":
                    yield from self._describe((name, setting))
            yield from atoms(equation.invars)
            yield from atoms(equation.outvars)
        yield from atoms(jaxpr.outvars)


REMEMBERED = 1024
"""Callbacks and the like that are recognised again. One that is forgotten compiles anew."""


@functools.lru_cache(REMEMBERED)
def _name_for(value: Any) -> str:
    return os.urandom(16).hex()


def _identity(value: Any) -> str:
    """The same text for an equal object. Its address could be that of an earlier one."""
    try:
        return _name_for(value)
    except TypeError:
        return os.urandom(16).hex()
