"""What the engine can be asked to do for a batch: solve it, or differentiate another job.

A job maps a flat list of arrays to another, draw by draw. Since a derivative is a job too, it
gets the same chunks, programs and ``vmap`` rule as the solver, and is traced only if it is used.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .model import Model
from .packing import Form, Leaf
from .stages import Lockstep, Stage, Step

Mask = tuple[bool, ...]


class Job:
    """Subclasses are frozen dataclasses.

    Attributes:
        users: the size of one draw, which sets how many make a chunk.
        operands: the form of the part ``"inputs"``. Its first leaf has the working float type.
        parts: the forms of the parts that are returned, in order.
        outputs: the leaves of those parts.
    """

    users: int
    operands: Form
    parts: dict[str, Form]

    def stages(self, bulk: bool) -> Sequence[Stage]:
        raise NotImplementedError

    @property
    def outputs(self) -> list[Leaf]:
        return [leaf for form in self.parts.values() for leaf in form.leaves]

    def batch_shape(self, operands: Sequence[Any]) -> tuple[int, ...]:
        """The axes that all operands have in front of their own."""
        shape = operands[0].shape
        return shape[: len(shape) - len(self.operands.leaves[0].shape)]

    def unflatten(self, outputs: Iterable[Any]) -> dict[str, Any]:
        """The parts, from one item per leaf."""
        items = iter(outputs)
        return {
            name: form.structure.unflatten(itertools.islice(items, len(form.leaves)))
            for name, form in self.parts.items()
        }


@dataclasses.dataclass(frozen=True)
class Solve(Job):
    """A model's ``"solution"``, and if asked for its ``"point"``."""

    model: Model
    users: int
    operands: Form
    with_point: bool = False

    @property
    def parts(self) -> dict[str, Form]:  # type: ignore[override]
        return _solved_parts(self)

    def stages(self, bulk: bool) -> Sequence[Stage]:
        return self.model.stages(bulk)


@functools.lru_cache(256)
def _solved_parts(job: Solve) -> dict[str, Form]:
    shapes = job.model.shapes(job.operands.abstract())
    return {name: Form.of(shapes[name]) for name in ("solution", "point")[: 1 + job.with_point]}


def chosen(items: Iterable[Any], mask: Mask, wanted: bool = True) -> list[Any]:
    """The items where ``mask`` is ``wanted``."""
    return [item for item, flag in zip(items, mask, strict=True) if flag == wanted]


def merged(mask: Mask, where_true: Iterable[Any], elsewhere: Iterable[Any]) -> list[Any]:
    """The inverse of ``chosen``."""
    sources = iter(elsewhere), iter(where_true)
    return [next(sources[flag]) for flag in mask]


def _listed(leaves: Sequence[Leaf]) -> Form:
    return Form(jax.tree.structure([0] * len(leaves)), tuple(leaves))


def _evaluate(job: "Derived", inputs: list[Array]) -> dict[str, Any]:
    return {"results": job.function(inputs)}


class Derived(Job):
    """A job that is one differentiable function of the operands and results of ``job``."""

    job: Job

    def signature(self) -> tuple[Sequence[Leaf], Sequence[Leaf]]:
        """The leaves of the operands and of the outputs."""
        raise NotImplementedError

    def function(self, operands: list[Array]) -> list[Array]:
        raise NotImplementedError

    def stages(self, bulk: bool) -> Sequence[Stage]:
        return [Lockstep((Step(_evaluate, self),))]

    @property
    def users(self) -> int:  # type: ignore[override]
        return self.job.users

    @functools.cached_property
    def operands(self) -> Form:  # type: ignore[override]
        return _listed(self.signature()[0])

    @functools.cached_property
    def parts(self) -> dict[str, Form]:  # type: ignore[override]
        return {"results": _listed(self.signature()[1])}


@dataclasses.dataclass(frozen=True)
class Tangents(Derived):
    """One of a model's rules: from the inputs, the results and the tangents of ``moved`` inputs."""

    job: Solve
    rule: int
    moved: Mask

    @property
    def covers(self) -> Mask:
        """The outputs of ``job`` whose tangents this gives."""
        fields = self.job.model.derivatives()[self.rule].fields
        places = self.job.unflatten(range(len(self.job.outputs)))
        named = {**places["solution"], "point": places["point"]}
        covered = jax.tree.leaves([named[name] for name in fields])
        return tuple(place in covered for place in range(len(self.job.outputs)))

    def signature(self) -> tuple[Sequence[Leaf], Sequence[Leaf]]:
        inputs, results = self.job.operands.leaves, self.job.outputs
        return [*inputs, *results, *chosen(inputs, self.moved)], chosen(results, self.covers)

    def function(self, operands: list[Array]) -> list[Array]:
        count = len(self.moved)
        end = count + len(self.job.outputs)
        inputs, results = operands[:count], self.job.unflatten(operands[count:end])
        rebuild = self.job.operands.structure.unflatten

        def along(function: Callable[[Any], Any]) -> tuple[Any, Any]:
            still = chosen(inputs, self.moved, False)
            return jax.jvp(
                lambda moving: function(rebuild(merged(self.moved, moving, still))),
                (chosen(inputs, self.moved),),
                (operands[end:],),
            )

        rule = self.job.model.derivatives()[self.rule].rule
        tangents = rule(along, results["solution"], results["point"])
        point = tangents.pop("point", None)
        return jax.tree.leaves((tangents, point))


@dataclasses.dataclass(frozen=True)
class Forward(Derived):
    """The tangents of ``job``: from its operands, and the tangents of the ``moved`` ones."""

    job: Derived
    moved: Mask

    def signature(self) -> tuple[Sequence[Leaf], Sequence[Leaf]]:
        leaves = self.job.operands.leaves
        return [*leaves, *chosen(leaves, self.moved)], self.job.outputs

    def function(self, operands: list[Array]) -> list[Array]:
        at, tangents = operands[: len(self.moved)], operands[len(self.moved) :]
        still = chosen(at, self.moved, False)
        return jax.jvp(
            lambda moving: self.job.function(merged(self.moved, moving, still)),
            (chosen(at, self.moved),),
            (tangents,),
        )[1]


@dataclasses.dataclass(frozen=True)
class Transposed(Derived):
    """The cotangents of the ``linear`` operands: from the others, and those of ``used`` outputs."""

    job: Derived
    linear: Mask
    used: Mask

    def signature(self) -> tuple[Sequence[Leaf], Sequence[Leaf]]:
        leaves = self.job.operands.leaves
        given = [*chosen(leaves, self.linear, False), *chosen(self.job.outputs, self.used)]
        return given, chosen(leaves, self.linear)

    def function(self, operands: list[Array]) -> list[Array]:
        count, draws = self.linear.count(False), operands[0].shape[-1]
        fixed, cotangents = operands[:count], operands[count:]
        zeros = [jnp.zeros((*leaf.shape, draws), leaf.dtype) for leaf in self.outputs]

        def linear(values: list[Array]) -> list[Array]:
            return chosen(self.job.function(merged(self.linear, values, fixed)), self.used)

        return jax.linear_transpose(linear, zeros)(cotangents)[0]
