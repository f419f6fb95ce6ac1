"""Two models that are not about radio, and use nothing of the package but its runtime and core."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wpcn_jax._optim.branch_and_bound import Result, Search
from wpcn_jax._optim.certificate import Criterion, judge, refusal_of, rounded_outwards
from wpcn_jax._runtime import primitive
from wpcn_jax._runtime.model import Derivative, Scratch
from wpcn_jax._runtime.stages import Lockstep, Step


class Waves(NamedTuple):
    """Maximise ``level`` + Σ (1 + sin(f x)) over ``start`` ≤ x ≤ 1. The last two may be shared."""

    frequencies: Array
    tol: Array
    level: Array
    start: Array


class Point(NamedTuple):
    value: Array
    x: Array


class Interval(NamedTuple):
    bound: Array
    divisible: Array
    middle: Array
    radius: Array


def height(frequencies, x):
    return (1 + jnp.sin(frequencies * x)).sum(0)


def _bounded(problem, middle, radius):
    """By Taylor's theorem."""
    f = problem.frequencies
    value, slope = height(f, middle), (f * jnp.cos(f * middle)).sum(0)
    bound = value + jnp.abs(slope) * radius + (f**2).sum(0) * radius**2 / 2
    value = jnp.where(middle >= problem.start, value + problem.level, -jnp.inf)
    bound = jnp.where(middle + radius >= problem.start, bound + problem.level, -jnp.inf)
    return Point(value, middle), Interval(bound, radius > 0, middle, radius)


def _root(flaky, inputs):
    inputs = Waves(*inputs[0], *inputs[1])
    half = jnp.full_like(inputs.tol, 0.5)
    best, node = _bounded(inputs, half, half)
    if flaky == "root":
        best, node = best._replace(value=half * jnp.nan), node._replace(bound=half * jnp.nan)
    result = Result(best, node.bound, jnp.ones(half.shape, jnp.int32))
    return {"problem": inputs, "node": node, "result": result}


def _half(flaky, problem, best, parent, second, cutoff):
    radius = parent.radius / 2
    point, node = _bounded(problem, parent.middle + jnp.where(second, radius, -radius), radius)
    return point, node._replace(bound=jnp.where((flaky is True) & second, jnp.nan, node.bound))


def _report(_, problem, result):
    value, bound = result.incumbent.value, rounded_outwards(result.bound)
    refusal = refusal_of(value > -jnp.inf, bound)
    _, status = judge(Criterion(), value, bound, jnp.ones_like(value), problem.tol, 0, refusal)
    solution = {"value": value, "bound": bound, "status": status, "nodes": result.nodes}
    return {"solution": solution, "point": result.incumbent.x}


def _envelope(along, solution, point):
    return {"value": along(lambda inputs: height(inputs[0][0], point) + inputs[1][0])[1]}


@dataclasses.dataclass(frozen=True)
class HighestWave:
    """If ``flaky``, every second child's bound breaks down; if it is ``"root"``, the root does."""

    max_nodes: int
    flaky: bool | str

    def stages(self, bulk):
        root, report = Lockstep((Step(_root, self.flaky),)), Lockstep((Step(_report, None),))
        return [root, Search(_half, self.flaky, self.max_nodes, Criterion()), report]

    def shapes(self, inputs):
        number, count = inputs[0][1], jax.ShapeDtypeStruct((), np.int32)
        solution = {"value": number, "bound": number, "status": count, "nodes": count}
        return {"solution": solution, "point": number}

    def scratch(self, inputs):
        return Scratch(1000, 2000)

    def derivatives(self):
        return [Derivative(("value",), _envelope)]


def highest_wave(frequencies, max_nodes=1000, flaky=False, level=0.0, start=0.0):
    inputs = frequencies, np.full(frequencies.shape[:-1], 1e-9)
    constants = tuple(np.float64(x) if isinstance(x, float) else x for x in (level, start))
    model = HighestWave(max_nodes, flaky)
    return primitive.solve(model, inputs, frequencies.ndim - 1, frequencies.shape[-1], constants)


def highest_on_grid(frequencies, start=0):
    grid = np.linspace(start, 1, 20_001)
    return np.array([(1 + np.sin(row[:, None] * grid)).sum(0).max() for row in frequencies])


def _top_eigenpair(_, inputs):
    shift, matrix = inputs
    values, vectors = jnp.linalg.eigh(jnp.moveaxis(matrix, -1, 0))
    return {"solution": {"value": values[:, -1] + shift, "vector": vectors[..., -1].T}}


@dataclasses.dataclass(frozen=True)
class TopEigenpair:
    """Complex, and calls LAPACK."""

    def stages(self, bulk):
        return [Lockstep((Step(_top_eigenpair, None),))]

    def shapes(self, inputs):
        shift, matrix = inputs
        return {"solution": {"value": shift, "vector": matrix.update(shape=matrix.shape[:1])}}

    def derivatives(self):
        return []


def check_eigenpairs():
    parts = np.random.default_rng(0).normal(size=(2, 5, 3, 3))
    half = parts[0] + 1j * parts[1]
    matrix = half + half.conj().mT
    found = jax.device_get(primitive.solve(TopEigenpair(), (np.zeros(5), matrix), 1, 3))
    value, vector = found["value"], found["vector"][..., None]
    np.testing.assert_allclose(value, np.linalg.eigvalsh(matrix)[:, -1], 1e-12)
    np.testing.assert_allclose(matrix @ vector, value[:, None, None] * vector, atol=1e-12)
    np.testing.assert_allclose(np.linalg.norm(vector, axis=1), 1, 1e-12)
