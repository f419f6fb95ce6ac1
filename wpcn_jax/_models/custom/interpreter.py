"""Reads a traced model, operation by operation, into arrays of expressions."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._core import numerics
from ..._core.formulas import FORMULAS
from ..._core.jax_internals import apply_equation, core, opened, source_of
from ..._runtime.traced import describe
from .coefficients import ONE
from .complex_parts import Parts, complex_rule
from .expressions import Algebra, Expression, array_of, constant, each, negative
from .known import Known, derived

Value = Known | np.ndarray
"""An array that is known, or an array of expressions."""

MOST_SELECTIONS = 2**14
"""Entries of the matrix that stands for indices which may change. Past it, they are fixed."""


class TooLarge(Exception):
    """Indices would have to be fixed."""


def _broadcast(x: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, new), shape)


def _slice(x: Any, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> Any:
    return x[(*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)]


_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(
        dimensions or range(x.ndim)
    ).reshape(new_sizes),
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "concatenate": lambda *x, dimension: np.concatenate(x, dimension),
    "stack": lambda *x, axis: np.stack(x, axis),
    "tile": lambda x, reps: np.tile(x, reps),
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "unstack": lambda x, axis: [y.squeeze(axis) for y in np.split(x, x.shape[axis], axis)],
    **dict.fromkeys(("copy", "stop_gradient", "convert_element_type"), lambda x, **_: x),
}
"""Operations that only move entries."""
_INDEXED = (
    *("gather", "scatter", "scatter-add", "scatter-sub", "scatter_add", "scatter_sub", "pad"),
    *("dynamic_slice", "dynamic_update_slice", "reduce_window_sum"),
)
"""Those that are linear in all their real operands."""
_SUMS = ("add", "add_any", "sub", "neg", "select_n", "reduce_sum", "cumsum")
"""The others that treat real and imaginary parts alike."""
_CALLS = ("jit", "pjit", "closed_call", "checkpoint", "remat", "remat2")

_LIBRARY: dict[str, Callable[..., Any]] = {
    "relu": lambda x: jnp.maximum(x, 0),
    "logaddexp": lambda x, y: jnp.log(jnp.exp(x) + jnp.exp(y)),
    "logaddexp2": lambda x, y: jnp.log2(jnp.exp2(x) + jnp.exp2(y)),
    "xlogy": lambda x, y: x * jnp.log(y),
    "xlog1py": lambda x, y: x * jnp.log1p(y),
    "_xlogx": lambda x: x * jnp.log(x),
    "rel_entr": lambda x, y: x * jnp.log(x / y),
    "_rel_entr": lambda x, y: x * jnp.log(x / y),
    "hypot": lambda x, y: jnp.sqrt(x * x + y * y),
}
"""What functions of JAX compute, behind their guards and their own derivative rules."""
_NUMERICS: dict[str, Callable[..., Any]] = {
    "ratio": jnp.divide,
    "log1p_ratio": lambda x, y: jnp.log1p(x / y),
}
"""Likewise for this package's."""


def _is_real(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.floating)


def _is_complex(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.complexfloating)


def _is_inexact(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.inexact)


def _grouped(x: np.ndarray, *groups: Sequence[int]) -> np.ndarray:
    """With each group of axes as one."""
    sizes = [math.prod(x.shape[axis] for axis in group) for group in groups]
    return x.transpose([axis for group in groups for axis in group]).reshape(sizes)


def _others(x: np.ndarray, *axes: int) -> list[int]:
    return [axis for axis in range(x.ndim) if axis not in axes]


def _formula_of(inner: Any) -> Callable[..., Any] | None:
    name, file = source_of(inner)
    if file.startswith(numerics.__file__):
        return _NUMERICS.get(name)
    return _LIBRARY.get(name) if file.startswith(jax.__path__[0]) else FORMULAS.get(name)


def _is_logsumexp(inner: Any) -> bool:
    """Newer JAX gives it a derivative rule, which can be trusted to fit its code."""
    name, file = source_of(inner)
    return name == "_logsumexp_impl" and file.startswith(jax.__path__[0])


class Interpreter:
    """Reads one model.

    Attributes:
        operations: the name of each that has an unknown, and the way to it through nested calls.
        structural: the inputs that indices, masks and exponents depend on.
        exponents: those of them that exponents depend on.
    """

    def __init__(self) -> None:
        self.algebra = algebra = Algebra()
        self.operations: list[tuple[str, tuple[int, ...]]] = []
        self.structural: set[int] = set()
        self.exponents: set[int] = set()
        self._made: dict[Any, list[Known]] = {}
        self._entries: dict[Known, np.ndarray] = {}

        def root(exponent: float) -> Callable[[Expression], Expression]:
            return lambda x: algebra.power(x, constant((exponent, ())))

        self._elementwise: dict[str, Callable[..., Expression]] = {
            "add": algebra.add,
            "add_any": algebra.add,
            "sub": algebra.subtract,
            "mul": algebra.multiply,
            "div": algebra.divide,
            "neg": negative,
            "abs": algebra.absolute,
            "min": algebra.minimum,
            "max": algebra.maximum,
            "clamp": lambda low, x, high: algebra.minimum(algebra.maximum(x, low), high),
            "square": lambda x: algebra.integer_power(x, 2),
            "pow": algebra.power,
            "sqrt": root(0.5),
            "rsqrt": root(-0.5),
            "cbrt": lambda x: algebra.node("cbrt", x),
            "log": algebra.log,
            "log2": lambda x: algebra.multiply(algebra.log(x), constant((1 / math.log(2), ()))),
            "log1p": lambda x: algebra.log(algebra.add(x, constant(ONE))),
            "exp": algebra.exp,
            "exp2": lambda x: algebra.exp(algebra.multiply(x, constant((math.log(2), ())))),
            "expm1": lambda x: algebra.node("expm1", x),
        }
        self._folds: dict[str, Callable[..., Expression]] = {
            "sum": algebra.add,
            "min": algebra.minimum,
            "max": algebra.maximum,
            "prod": algebra.product,
        }

    def fixed(self, value: Any, aval: Any) -> Known:
        value = np.asarray(value, aval.dtype)
        key = value.dtype, value.shape, value.tobytes()
        return self._made.setdefault(key, [Known(aval, value=value)])[0]

    def entries(self, x: Value) -> np.ndarray:
        """As expressions. An entry that is only moved about stays the same symbol."""
        if isinstance(x, np.ndarray):
            return x
        if x not in self._entries:
            name, shape = x.equation and x.equation.primitive.name, x.aval.shape
            if name in _MOVES and name != "stop_gradient" and _is_real(x.operands[0].aval):
                found = self._move(x.equation, x.operands)[x.position]
            elif name == "select_n" and not x.operands[0].inputs and shape:
                found = self._select(*x.operands)
            elif not x.inputs and (x.value is not None or shape):
                found = array_of((constant((float(y), ())) for y in x.fixed.flat), shape)
            else:
                symbols = (self.algebra.symbols.entry(x, i) for i in range(math.prod(shape)))
                found = array_of(map(constant, symbols), shape)
            self._entries[x] = found
        return self._entries[x]

    def read(
        self, program: Any, operands: Sequence[Value], path: tuple[int, ...] = ()
    ) -> list[Value]:
        """The results of a traced function, which the equations of ``path`` have called."""
        jaxpr, constants = opened(program)
        names = [*jaxpr.constvars, *(x for x in jaxpr.invars if x not in jaxpr.constvars)]
        given = [self.fixed(x, y.aval) for x, y in zip(constants, names, strict=False)]
        values: dict[Any, Value] = dict(zip(names, [*given, *operands], strict=True))

        def value(x: Any) -> Value:
            return self.fixed(x.val, x.aval) if isinstance(x, core.Literal) else values[x]

        for index, equation in enumerate(jaxpr.eqns):
            found = self._equation(equation, list(map(value, equation.invars)), (*path, index))
            values.update(zip(equation.outvars, found, strict=True))
        return list(map(value, jaxpr.outvars))

    def _equation(self, equation: Any, operands: list[Any], path: tuple[int, ...]) -> list[Any]:
        name, avals = equation.primitive.name, [x.aval for x in equation.outvars]
        inner = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
        if all(isinstance(x, Known) for x in operands):
            # A short call is opened, to see through it. A long one is the user's own business.
            if name in _CALLS and len(opened(inner)[0].eqns) <= len(_MOVES):
                return self.read(inner, operands, path)
            key = name, describe(sorted(equation.params.items())), *operands
            if key not in self._made or name.startswith("custom"):  # Its rule is not in the key.
                function = functools.partial(apply_equation, equation)
                self._made[key] = derived(function, operands, avals, equation)
            return self._made[key]
        is_complex = any(_is_complex(x.aval) for x in (*equation.invars, *equation.outvars))
        if (
            name in (*_CALLS, "custom_jvp_call")
            and not is_complex
            and (formula := _formula_of(inner))
        ):
            given = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in equation.invars]
            with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
                found = self.read(jax.make_jaxpr(formula)(*given), operands, (*path, -1))
            pairs = zip(found, avals, strict=True)
            return [np.broadcast_to(self.entries(x), y.shape) for x, y in pairs]
        if name in _CALLS or (name == "custom_jvp_call" and _is_logsumexp(inner)):
            return self.read(inner, operands, path)
        if name == "cond" and equation.params.get("branches_platforms"):  # The last is the usual.
            return self.read(equation.params["branches"][-1], operands[1:], path)
        self.algebra.origin = len(self.operations)
        self.operations.append((name, path))
        rule = self._complex_rule if is_complex else self._rule
        understood = all(map(_is_inexact, avals)) and rule(equation, operands)
        return understood or list(map(self._opaque, avals))

    def _opaque(self, aval: Any) -> Any:
        parts = (array_of(iter(self.algebra.opaque, None), aval.shape) for _ in range(2))
        return Parts(*parts) if _is_complex(aval) else next(parts)

    def _parts(self, x: Any, aval: Any) -> Parts:
        """An index or a mask is both of its own parts."""
        if isinstance(x, Parts) or not _is_inexact(aval):
            return x if isinstance(x, Parts) else Parts(x, x)
        if _is_real(aval):
            return Parts(self.entries(x), array_of(iter(dict, None), aval.shape))
        avals = [aval.update(dtype=jnp.finfo(aval.dtype).dtype)] * 2
        both = derived(lambda y: [jnp.real(y), jnp.imag(y)], [x], avals)
        return Parts(*map(self.entries, self._made.setdefault(("parts", x), both)))

    def _complex_rule(self, equation: Any, operands: list[Any]) -> list[Any] | None:
        parts = [self._parts(x, y.aval) for x, y in zip(operands, equation.invars, strict=True)]
        is_linear = equation.primitive.name in (*_MOVES, *_INDEXED, *_SUMS)
        if not (is_linear or all(_is_inexact(x.aval) for x in equation.invars)):
            return None
        on_reals = functools.partial(self._rule, equation)
        found = complex_rule(self.algebra, equation, parts, on_reals, is_linear)
        pairs = zip(found or (), equation.outvars, strict=False)
        return [x if _is_complex(y.aval) else x.real for x, y in pairs]

    def _rule(self, equation: Any, operands: list[Any]) -> list[np.ndarray] | None:
        name, params, algebra = equation.primitive.name, equation.params, self.algebra
        shape = equation.outvars[0].aval.shape
        if name == "select_n":
            return [self._select(*operands)] if isinstance(operands[0], Known) else None
        if name in _INDEXED:
            return self._indexed(equation, operands)
        if name == "pow" and isinstance(exponent := operands[1], Known):
            self.exponents |= exponent.inputs
            self.structural |= exponent.inputs
            if not exponent.inputs:
                operands = [operands[0], self.fixed(exponent.fixed, exponent.aval)]
        elif not all(_is_inexact(x.aval) for x in equation.invars):
            return None
        if name in _MOVES:
            return self._move(equation, operands)
        arrays, fold = list(map(self.entries, operands)), name.replace("reduce_", "cum")
        if name in self._elementwise:
            return [each(self._elementwise[name], *arrays)]
        if name == "integer_pow":
            return [each(lambda x: algebra.integer_power(x, params["y"]), *arrays)]
        if name == "dot_general":
            (left, right), pairs = arrays, zip(*params["dimension_numbers"], strict=True)
            left, right = (
                _grouped(x, batch, _others(x, *summed, *batch), summed)
                for x, (summed, batch) in zip((left, right), pairs, strict=True)
            )
            both = zip(left, right, strict=True)
            return [array_of((algebra.dot(x, y) for a, b in both for x in a for y in b), shape)]
        if fold[:3] != "cum" or (combine := self._folds.get(fold[3:])) is None:
            return None
        if name != fold:
            rows = _grouped(arrays[0], _others(arrays[0], *params["axes"]), params["axes"])
            return [array_of((combine(*x) for x in rows), shape)]
        flip = functools.partial(np.flip, axis=params["axis"] if params["reverse"] else ())
        return [flip(np.frompyfunc(combine, 2, 1).accumulate(flip(arrays[0]), params["axis"]))]

    def _move(self, equation: Any, operands: Sequence[Value]) -> list[np.ndarray]:
        found = _MOVES[equation.primitive.name](*map(self.entries, operands), **equation.params)
        return found if equation.primitive.multiple_results else [found]

    def _select(self, which: Known, *cases: Value) -> np.ndarray:
        self.structural |= which.inputs
        arrays = list(map(self.entries, cases))
        if not which.inputs:
            chosen = np.broadcast_to(which.fixed.astype(int), arrays[0].shape)
            return np.take_along_axis(np.stack(arrays), chosen[None], 0).reshape(chosen.shape)
        key, count, real = ("masks", which, len(cases)), len(cases), np.float32
        if key not in self._made:
            avals = [which.aval.update(dtype=np.dtype(real))] * count
            self._made[key] = derived(
                lambda x: [(x.astype(int) == i).astype(real) for i in range(count)], [which], avals
            )
        masks = map(self.entries, self._made[key])
        return each(lambda *x: self.algebra.dot(x[:count], x[count:]), *masks, *arrays)

    def _indexed(self, equation: Any, operands: list[Any]) -> list[np.ndarray] | None:
        """By its matrix, which JAX's derivative gives. If the indices may change, so may that."""
        avals, result = [x.aval for x in equation.invars], equation.outvars[0].aval
        indices = [x for x, y in zip(operands, avals, strict=True) if not _is_inexact(y)]
        if not all(isinstance(x, Known) for x in indices):
            return None
        real = {i: x for i, x in enumerate(avals) if _is_inexact(x)}
        dtype = jnp.finfo(result.dtype).dtype
        terms = np.concatenate(
            [*(self.entries(operands[i]).ravel() for i in real), [constant(ONE)]]
        )

        def matrix_of(*given: Any) -> list[Any]:
            def linear(parts: Mapping[int, Any]) -> Any:
                rest = iter(given)
                whole = [
                    parts[i].astype(x.dtype) if i in parts else next(rest)
                    for i, x in enumerate(avals)
                ]
                return apply_equation(equation, *whole)[0].real.ravel()

            zeros = {i: jnp.zeros(x.shape, dtype) for i, x in real.items()}
            blocks = jax.jacfwd(linear)(zeros)
            columns = [blocks[i].reshape(result.size, x.size) for i, x in real.items()]
            return [jnp.hstack([*columns, linear(zeros)[:, None]])]  # The last has any fill value.

        settings = describe((equation.primitive.name, sorted(equation.params.items())))
        key = "matrix", settings, *indices, *(x.shape for x in avals)
        aval = result.update(shape=(result.size, len(terms)), dtype=dtype)
        (matrix,) = self._made.setdefault(key, derived(matrix_of, indices, [aval]))
        self.structural |= matrix.inputs
        if matrix.inputs:
            if aval.size > MOST_SELECTIONS:
                raise TooLarge
            return [
                array_of((self.algebra.dot(x, terms) for x in self.entries(matrix)), result.shape)
            ]

        def row(weights: np.ndarray) -> Expression:
            used = np.flatnonzero(weights)
            return self.algebra.dot([constant((float(x), ())) for x in weights[used]], terms[used])

        return [array_of(map(row, matrix.fixed), result.shape)]
