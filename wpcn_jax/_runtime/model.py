"""What a model supplies to the runtime."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from .packing import Form
from .stages import Stage


class Derivative(NamedTuple):
    """The tangents of some results. The runtime transposes it, and runs it only if it is needed.

    Attributes:
        fields: the results that it covers: keys of ``"solution"``, or ``"point"``.
        rule: ``rule(along, solution, point)`` returns their tangents by name. ``along(f)`` is the
            value and the tangent of ``f(inputs)``. The rule is linear in such tangents, and
            differentiable in the rest, which gives derivatives of any order.
    """

    fields: tuple[str, ...]
    rule: Callable[..., dict[str, Any]]


class Scratch(NamedTuple):
    """The most real numbers that a draw holds at once on an accelerator, besides a tree's store.

    Each model's formula covers what XLA allots on an H100; ``benchmarks/scratch.py`` compares them.
    """

    solving: int
    differentiating: int


class Model(Protocol):
    """A frozen dataclass of all that is fixed at compile time. Its ``repr`` names its programs."""

    def stages(self, bulk: bool) -> Sequence[Stage]:
        """The way from the part ``"inputs"`` to the parts ``"solution"`` and ``"point"``.

        ``"solution"`` is a dict of what the user gets, and ``"point"`` is whatever else the
        derivatives need. With ``bulk`` run time matters most; without, compile time does.
        """

    def shapes(self, inputs: Any) -> dict[str, Any]:
        """Those two parts for one draw. Both it and ``inputs`` hold ``ShapeDtypeStruct``s."""

    def scratch(self, inputs: Any) -> Scratch:
        """For one draw of these ``ShapeDtypeStruct``s. It sets the size of a block."""

    def derivatives(self) -> Sequence[Derivative]:
        """The rules, over disjoint fields. A field that none covers has a zero derivative."""


def assert_alike(found: Any, expected: Any, what: str) -> None:
    """A contract with a model, checked as it is traced: the same pytree, shapes and dtypes."""
    if Form.of(found) == Form.of(expected):
        return
    import chex  # Only to say what differs: importing it would add a tenth to a first answer.

    message = f"what the model returned does not match {what}"
    chex.assert_trees_all_equal_shapes_and_dtypes(found, expected, custom_message=message)
