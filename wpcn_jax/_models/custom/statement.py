"""The ``m`` that a model declares its variables and limits on, and the tracing of that model."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arguments import as_count, as_real_array, is_traced
from ..._core.jax_internals import trace_state
from ..._runtime.traced import Traced, trace
from .places import caller, place_of_error

MAX_VARIABLES = 3000
"""Each step factorises a dense matrix of this order, so that a draw takes tens of seconds."""
MAX_ORDER = 32
"""Of a matrix that must be semidefinite. Each step forms an array of this to the fourth power."""
SIDES = {"at_most": -1, "at_least": 1, "equal_to": 0}
"""The sign of the value in a row that must be at least 0; 0 for an equality."""


class Declared(NamedTuple):
    """A variable, a limit or a report.

    Attributes:
        name: empty for the limit that keeps a covariance semidefinite.
        sides: the keywords of a limit.
        binary: whether a variable is 0 or 1.
        hermitian: whether a variable or a limit is a matrix that is held folded, as a real one.
    """

    name: str
    shape: tuple[int, ...]
    place: str
    sides: tuple[int, ...] = ()
    binary: bool = False
    hermitian: bool = False


class Outputs(NamedTuple):
    """What a traced model returns.

    Attributes:
        ranges: each variable's lower and upper limits, or ``None`` for 0 and for infinity.
        limits: a value and its limit, for each side of each limit. A matrix's is ``None``.
        skews: for each limit that is a matrix, by how much each entry is not Hermitian.
    """

    unknowns: list[Any]
    objective: Any
    ranges: list[tuple[Any, Any]]
    limits: list[tuple[Any, Any]]
    reports: list[Any]
    skews: list[Any]


class ModelError(ValueError):
    """A mistake in a model, whose message already names the line."""


class Builder:
    """A model's first argument. Each name may be used once among variables and reports, and once
    among limits."""

    def __init__(self, dtype: np.dtype) -> None:
        self._dtype, self._outputs = dtype, Outputs([], None, [], [], [], [])
        self._variables: list[Declared] = []
        self._limits: list[Declared] = []
        self._reports: list[Declared] = []
        self._trace = trace_state()

    def _declare(self, name: Any, shape: Any, taken: Sequence[Declared]) -> Declared:
        if trace_state() != self._trace:
            raise _error(
                f"{name!r} is declared inside jit, vmap or a JAX loop, or after the model "
                "has returned; declare it in the model itself"
            )
        if not isinstance(name, str) or not name:
            raise _error(f"the first argument must be a name; got {name!r}")
        for earlier in (x for x in taken if x.name == name):
            raise _error(f"the name {name!r} is already used, at {earlier.place}")
        return Declared(name, shape, caller())

    def _array(self, name: str, value: Any) -> Any:
        array = as_real_array(name, value)
        return array if array.dtype == self._dtype else array.astype(self._dtype)

    def variable(
        self, name: str, shape: Any = (), *, lower: Any = 0, upper: Any = math.inf
    ) -> Array:
        """Real unknowns of this shape, between limits that may depend on the data."""
        sizes = shape if isinstance(shape, tuple | list) else (shape,)
        shape = tuple(as_count(f"the shape of {name!r}", x, 0) for x in sizes)
        declared = self._declare(name, shape, self._variables + self._reports)
        if (count := sum(math.prod(x.shape) for x in [*self._variables, declared])) > MAX_VARIABLES:
            raise _error(
                f"with {name!r} the model has {count:,} variables, and the limit is "
                f"{MAX_VARIABLES:,}; a sparse solver, such as CVXPY's, suits it better"
            )
        low, high = self._array("lower", lower), self._array("upper", upper)
        for word, limit in (("lower", low), ("upper", high)):
            if _common_shape(shape, limit.shape) != shape:
                raise _error(
                    f"{name!r} has shape {shape}, but its {word} limit has shape {limit.shape}"
                )
        _check_order(name, low, high)
        usual = [type(x) in (int, float) and x == y for x, y in ((lower, 0), (upper, math.inf))]
        self._outputs.ranges.append((None if usual[0] else low, None if usual[1] else high))
        self._variables.append(declared)
        self._outputs.unknowns.append(jax.lax.optimization_barrier(jnp.zeros(shape, self._dtype)))
        return self._outputs.unknowns[-1]

    def binary(self, name: str, shape: Any = ()) -> Array:
        """Unknowns that are 0 or 1."""
        unknowns = self.variable(name, shape, upper=1)
        self._variables[-1] = self._variables[-1]._replace(binary=True)
        return unknowns

    def covariance(self, name: str, size: Any, *, trace: Any) -> Array:
        """A complex Hermitian positive semidefinite matrix, with at most this ``trace``.

        The trace is a limit of its own, whose name is this one followed by ".trace".
        """
        size = as_count(f"the size of {name!r}", size, 1, MAX_ORDER)
        if (trace := self._array("trace", trace)).shape:
            raise _error(f"the trace of {name!r} must be one number; got shape {trace.shape}")
        entries = self.variable(name, (size, size), lower=-math.inf)
        self._variables[-1] = declared = self._variables[-1]._replace(hermitian=True)
        self.require(f"{name}.trace", entries.ravel()[:: size + 1].sum(), at_most=trace)
        self._semidefinite(declared._replace(name=""), entries, jnp.zeros_like(entries))
        return hermitian_of(entries)

    def require_semidefinite(self, name: str, matrix: Any) -> None:
        """Keep a Hermitian matrix positive semidefinite, or each of a stack ``(..., n, n)``."""
        matrix = jnp.asarray(matrix)
        if matrix.ndim < 2 or not 0 < matrix.shape[-2] == matrix.shape[-1] <= MAX_ORDER:
            raise _error(
                f"the limit {name!r} needs a square matrix of order 1 to {MAX_ORDER}; got shape "
                f"{matrix.shape}"
            )
        real, imaginary = (self._array(name, x) for x in (matrix.real, matrix.imag))
        own, mirrored = real + imaginary, (real - imaginary).mT
        declared = self._declare(name, matrix.shape, self._limits)
        self._semidefinite(declared, (own + mirrored) / 2, (own - mirrored) / 2)

    def _semidefinite(self, declared: Declared, entries: Array, skew: Array) -> None:
        self._limits.append(declared._replace(sides=(1,), hermitian=True))
        self._outputs.limits.append((entries, None))
        self._outputs.skews.append(skew)

    def require(
        self,
        name: str,
        value: Any,
        *,
        at_most: Any = None,
        at_least: Any = None,
        equal_to: Any = None,
    ) -> None:
        """Limit ``value``, entry by entry. Either side may hold unknowns."""
        given = zip(SIDES, (at_most, at_least, equal_to), strict=True)
        limits = {word: self._array(word, x) for word, x in given if x is not None}
        if not limits or ("equal_to" in limits and len(limits) > 1):
            raise _error(f"the limit {name!r} needs at_most, at_least or both, or else equal_to")
        if isinstance(value, bool) or getattr(value, "dtype", None) == np.bool_:
            raise _error(
                f"the limit {name!r} is a comparison; write require({name!r}, x, at_most=y)"
            )
        value = self._array(f"the value of {name!r}", value)
        shapes = [value.shape, *(x.shape for x in limits.values())]
        if (shape := _common_shape(*shapes)) is None:
            found = " and ".join(f"{word} {x.shape}" for word, x in limits.items())
            raise _error(
                f"the shapes of the limit {name!r} do not fit: its value has "
                f"{value.shape}, and {found}"
            )
        if len(limits) == 2:
            _check_order(name, limits["at_least"], limits["at_most"])
        declared = self._declare(name, shape, self._limits)
        self._limits.append(declared._replace(sides=tuple(SIDES[x] for x in limits)))
        self._outputs.limits.extend((value, x) for x in limits.values())

    def report(self, name: str, value: Any) -> Any:
        """Put ``value`` in the result, and return it."""
        array = jnp.asarray(value)
        self._reports.append(self._declare(name, array.shape, self._variables + self._reports))
        complex_type = np.result_type(self._dtype, np.complex64)
        self._outputs.reports.append(
            array.astype(complex_type if jnp.iscomplexobj(array) else self._dtype)
        )
        return value


def hermitian_of(entries: Array, axis: int = 0) -> Array:
    """The complex matrices that are folded in this axis and the next."""
    mirrored = entries.swapaxes(axis, axis + 1)
    return jax.lax.complex((entries + mirrored) / 2, (entries - mirrored) / 2)


def _error(message: str) -> ModelError:
    return ModelError(f"{caller()}: {message}")


def _common_shape(*shapes: tuple[int, ...]) -> tuple[int, ...] | None:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        return None


def _check_order(name: str, lower: Any, upper: Any) -> None:
    if not (is_traced(lower) or is_traced(upper)):
        low, high = np.broadcast_arrays(np.asarray(lower), np.asarray(upper))
        for x, y in zip(low[low > high][:1], high[low > high], strict=False):
            raise _error(f"the lower limit of {name!r}, {x:g}, is above its upper limit, {y:g}")


@contextlib.contextmanager
def _naming_the_line() -> Iterator[None]:
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{place_of_error(error)}: a Python if, while, min or max needs the value of "
            "an unknown or of the data, which a model does not have while it is traced; "
            "use jnp.minimum, jnp.maximum, or for data jnp.where"
        ) from error
    except (
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        raise TypeError(
            f"{place_of_error(error)}: this needs the value of an unknown or of the data, "
            "which a model does not have while it is traced; use jax.numpy in place of "
            "math and numpy"
        ) from error
    except (TypeError, ValueError) as error:
        if type(error) not in (TypeError, ValueError):
            raise
        raise type(error)(f"{place_of_error(error)}: {error}") from error


@dataclasses.dataclass(frozen=True)
class Statement:
    """A traced model: ``traced(constants, *data, *unknowns)`` gives its ``Outputs``."""

    traced: Traced
    variables: tuple[Declared, ...]
    limits: tuple[Declared, ...]
    reports: tuple[Declared, ...]

    @property
    def binary(self) -> np.ndarray:
        """For each unknown, whether it is 0 or 1."""
        return np.concatenate([np.full(x.shape, x.binary).ravel() for x in self.variables])

    @property
    def covariances(self) -> list[np.ndarray]:
        """The unknowns of each."""
        return _matrices([(x.shape, x.hermitian) for x in self.variables])

    @property
    def sides(self) -> list[tuple[int, Declared, int]]:
        """Each side of each limit, with the limit's number. Their entries are the model's rows."""
        return [(i, x, y) for i, x in enumerate(self.limits) for y in x.sides]

    @property
    def owners(self) -> np.ndarray:
        """For each row, the number of its limit."""
        sizes = [len(x.sides) * math.prod(x.shape) for x in self.limits]
        return np.repeat(np.arange(len(sizes)), sizes)

    @property
    def equal(self) -> np.ndarray:
        """For each row, whether it is an equality."""
        return np.array([x.sides == (0,) for x in self.limits], bool)[self.owners]

    @property
    def matrices(self) -> list[np.ndarray]:
        """The rows of each matrix that must be semidefinite."""
        return _matrices([(x.shape, x.hermitian) for _, x, _ in self.sides])


def _matrices(arrays: Sequence[tuple[tuple[int, ...], bool]]) -> list[np.ndarray]:
    """Of arrays that lie in turn in a vector, the places of those that are marked as matrices."""
    found, start = [], 0
    for shape, marked in arrays:
        places = np.arange(start, start := start + math.prod(shape))
        found += list(places.reshape(-1, *shape[-2:])) if marked else []
    return found


def state(
    model: Callable[..., Any], rebuild: Callable[..., Any], leaves: Sequence[Any], dtype: np.dtype
) -> tuple[Statement, list[Any]]:
    """Trace ``model`` on the data ``rebuild(leaves)``. Also returns what it closes over."""
    builders: list[Builder] = []

    def whole(*given: Array) -> Outputs:
        builders.append(m := Builder(dtype))
        with _naming_the_line(), jax.default_matmul_precision("highest"):
            objective = model(m, rebuild(given))
        name = getattr(getattr(model, "func", model), "__name__", "the model")
        if not sum(x.size for x in m._outputs.unknowns):
            raise ValueError(f"{name} declares no variable; call m.variable")
        if (
            objective is None
            or isinstance(objective, tuple | list | dict)
            or jnp.size(objective) != 1
        ):
            found = (
                f"shape {objective.shape}"
                if hasattr(objective, "shape")
                else type(objective).__name__
            )
            raise ValueError(
                f"{name} must return its objective, one number for one draw; got {found}"
            )
        return m._outputs._replace(objective=m._array("the objective", objective).reshape(()))

    traced, constants = trace(whole, *leaves)
    m = builders[0]
    traced = traced.with_inputs(len(m._variables))
    if traced.has_rules:
        unknowns = [jax.ShapeDtypeStruct(x.shape, dtype) for x in m._variables]
        given = [*(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in constants), *leaves, *unknowns]
        traced = traced.with_rules_of(lambda *x: _pulled_back(traced, x), *given)
    return Statement(traced, *map(tuple, (m._variables, m._limits, m._reports))), constants


def _pulled_back(traced: Traced, inputs: Sequence[Array]) -> Any:
    outputs, pull = jax.vjp(lambda x: traced(x), list(inputs))
    return pull(outputs)
