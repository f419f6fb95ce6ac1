"""What the runtime can be asked to do for a batch, such as to solve it or to differentiate that.

A job maps a flat list of arrays to another, draw by draw. Since a derivative is a job too, it
gets the same chunks, programs and ``vmap`` rule as the solver, and is traced only if it is used.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .empty_slices import without_empty_slices
from .kernels import Effort, Target
from .layout import VECTOR, Layout, even_block
from .model import Model, assert_alike
from .packing import Form, Leaf, pack
from .stages import (
    Lockstep,
    Stage,
    Step,
    has_search,
    inputs_of,
    joined,
    map_columns,
    run_stage,
    with_needs,
)

Mask = tuple[bool, ...]

WHOLE_ENTRIES, BULK_ENTRIES = 20_000, 40_000
"""Users times draws from which a training run repays the longer compile of each ``Effort``."""
SEARCH_BLOCK_ENTRIES = 2**19
"""The least in a block with a tree search, which waits for its hardest draw. About 100 MB."""
FORWARD_COPIES = 3
"""A further derivative holds a job's numbers, their tangents, and what its transpose recalls."""


class Job:
    """Subclasses are frozen dataclasses, whose ``repr`` names their programs.

    Operands have the batch axes first, but for those that a mask ``shared`` marks, which have none.

    Attributes:
        operands: their form for one draw. The first is not shared, and has the working float type.
        outputs: likewise.
        portable: whether the ``repr`` means the same in another process.
        padded: whether a small batch may be padded to many draws. Not where results are large.
        pads_with_zeros: whether draws of zeros cost it less than copies of a real one.
        light: one core solves a block while the host packs the next, so more would only wait.
        scratch: the most real numbers that a draw holds at once on an accelerator.
    """

    operands: Form
    outputs: Sequence[Leaf]
    portable = padded = True
    pads_with_zeros = light = False
    scratch: int

    def blocks(self, layout: Layout, draws: int, shared: Mask) -> tuple[int, Callable[..., Any]]:
        """The size of a block, and the function from its operands to a pytree of outputs.

        That may also be told how many of the first draws are not padding.
        """
        raise NotImplementedError

    def largest_block(self, layout: Layout) -> int:
        raise NotImplementedError

    def _fitting(self, layout: Layout, draws: int) -> int:
        """As many of ``draws`` as fit the layout's memory."""
        if layout.memory is None:
            return draws
        return layout.fitting(draws, self.scratch * self.operands.leaves[0].dtype.itemsize)

    def batch_shape(self, operands: Sequence[Any]) -> tuple[int, ...]:
        shape = operands[0].shape
        return shape[: len(shape) - len(self.operands.leaves[0].shape)]

    def inline(self, layout: Layout, shared: Mask, operands: Sequence[Array]) -> Any:
        """As one traced function: what ``jit`` lowers."""
        batch, constants = self.batch_shape(operands), chosen(operands, shared)
        if (draws := math.prod(batch)) == 0:
            return [jnp.zeros(batch + leaf.shape, leaf.dtype) for leaf in self.outputs]
        size, function = self.blocks(layout, draws, shared)
        flat = [x.reshape(draws, *x.shape[len(batch) :]) for x in chosen(operands, shared, False)]
        outputs = map_columns(
            lambda own: function(merged(shared, constants, own)),
            flat,
            size,
            draws,
            axis=0,
            raveled=not layout.cpu,
        )
        return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), outputs)


class Staged(Job):
    """A job in stages, with draws last. They see a shared operand repeated for a block's draws.

    Attributes:
        users: the size of one draw, which sets how many make a chunk.
        parts: the forms of the parts that are returned, in order.
    """

    users: int
    parts: dict[str, Form]

    def stages(self, bulk: bool) -> Sequence[Stage]:
        raise NotImplementedError

    @property
    def footprint(self) -> int | None:
        """That of its stages, which its derivatives have too."""
        return getattr(self.stages(False)[-1], "footprint", None)

    @property
    def searches(self) -> bool:
        """Whether it has a tree search."""
        return has_search(self.stages(False))

    @property
    def outputs(self) -> list[Leaf]:  # type: ignore[override]
        return [leaf for form in self.parts.values() for leaf in form.leaves]

    def unflatten(self, outputs: Iterable[Any]) -> dict[str, Any]:
        """The parts, from one item per leaf."""
        items = iter(outputs)
        return {
            name: form.structure.unflatten(itertools.islice(items, len(form.leaves)))
            for name, form in self.parts.items()
        }

    def check(self, parts: dict[str, Any]) -> None:
        """Raise unless the stages have written the ``parts`` that were promised."""
        written = {name: parts[name].form.abstract() for name in self.parts}
        assert_alike(written, {name: x.abstract() for name, x in self.parts.items()}, "its shapes")

    def largest_block(self, layout: Layout) -> int:
        least = SEARCH_BLOCK_ENTRIES * self.searches
        return self._fitting(layout, layout.block(self.users, least))

    def blocks(self, layout: Layout, draws: int, shared: Mask) -> tuple[int, Callable[..., Any]]:
        entries = draws * self.users
        effort = Effort(Effort.LOOPS + (entries >= WHOLE_ENTRIES) + (entries >= BULK_ENTRIES))
        target = Target(layout, self.users, effort)
        stages = joined(self.stages(effort is Effort.BULK))

        def on_block(block: list[Array], count: Array | None = None) -> list[Array]:
            size, pairs = len(block[0]), zip(block, shared, strict=True)
            block = [jnp.broadcast_to(x, (size, *x.shape)) if once else x for x, once in pairs]
            inputs = self.operands.structure.unflatten([jnp.moveaxis(x, 0, -1) for x in block])
            parts = {"inputs": pack(inputs, self.operands.leaves[0].dtype)}
            real = size if count is None else count
            for stage, keep in with_needs(stages, self.parts):
                parts |= run_stage(stage, target, inputs_of(stage, parts), real, keep)
            self.check(parts)
            results = without_empty_slices(lambda: [parts[name].unpack() for name in self.parts])
            return [jnp.moveaxis(x, -1, 0) for x in jax.tree.leaves(results)]

        most = self.largest_block(layout)
        unit = layout.chunk(self.users) if layout.cpu else math.gcd(most, VECTOR)
        return even_block(draws, most, unit), on_block


@dataclasses.dataclass(frozen=True)
class Solve(Staged):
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

    @property
    def light(self) -> bool:  # type: ignore[override]
        return getattr(self.model, "light", False)

    @property
    def scratch(self) -> int:  # type: ignore[override]
        return self.model.scratch(self.operands.abstract()).solving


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


def _along(
    function: Callable[[list[Array]], Any], at: Sequence[Array], moved: Mask, tangents: list[Array]
) -> tuple[Any, Any]:
    still = chosen(at, moved, False)
    return jax.jvp(lambda x: function(merged(moved, x, still)), (chosen(at, moved),), (tangents,))


def _evaluate(job: "Derived", inputs: list[Array]) -> dict[str, Any]:
    return {"results": job.function(inputs)}


class Derived(Staged):
    """A job that is one differentiable function of the operands and results of ``job``."""

    job: Staged

    def signature(self) -> tuple[Sequence[Leaf], Sequence[Leaf]]:
        """The leaves of the operands and of the outputs."""
        raise NotImplementedError

    def function(self, operands: list[Array]) -> list[Array]:
        raise NotImplementedError

    def stages(self, bulk: bool) -> Sequence[Stage]:
        return [Lockstep((Step(_evaluate, self),), footprint=self.footprint)]

    @property
    def users(self) -> int:  # type: ignore[override]
        return self.job.users

    @property
    def footprint(self) -> int | None:
        return self.job.footprint

    @property
    def scratch(self) -> int:  # type: ignore[override]
        return self.job.scratch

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
    def scratch(self) -> int:  # type: ignore[override]
        return self.job.model.scratch(self.job.operands.abstract()).differentiating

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
            return _along(lambda x: function(rebuild(x)), inputs, self.moved, operands[end:])

        rule = self.job.model.derivatives()[self.rule].rule
        tangents = rule(along, results["solution"], results["point"])
        point = tangents.pop("point", None)
        return jax.tree.leaves((tangents, point))


@dataclasses.dataclass(frozen=True)
class Forward(Derived):
    """The tangents of ``job``: from its operands, and the tangents of the ``moved`` ones."""

    job: Derived
    moved: Mask

    @property
    def scratch(self) -> int:  # type: ignore[override]
        return FORWARD_COPIES * self.job.scratch

    def signature(self) -> tuple[Sequence[Leaf], Sequence[Leaf]]:
        leaves = self.job.operands.leaves
        return [*leaves, *chosen(leaves, self.moved)], self.job.outputs

    def function(self, operands: list[Array]) -> list[Array]:
        count = len(self.moved)
        return _along(self.job.function, operands[:count], self.moved, operands[count:])[1]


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
