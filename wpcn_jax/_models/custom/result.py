"""The result of a user's own model."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import jax
from jax import Array

from ..._core.status import FAULTS, FIRST_MODEL_CAUSE, Status
from ..._physics.certified import Certified
from .causes import NOT_SEARCHED, UNPROVEN

NUMBERS = ("value", "bound", "gap", "status", "fault", "nodes")
_SEARCHES = {
    Status.LOCAL: "value {:.9g}, at a point that meets the first-order conditions",
    Status.GAP: "value {:.9g}, at a feasible point where the search did not converge",
    Status.UNDECIDED: "the search found no point that meets the limits and has a finite objective",
}


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Certified):
    """A point per draw, with its certificate. ``result[name]`` is a variable or a report.

    Attributes:
        value: ``(...)`` the objective at the returned point, which is feasible.
        bound: ``(...)`` nothing feasible is better, up to rounding; infinite without a proof.
        gap: ``(...)`` their relative distance.
        status: ``(...)`` an integer from ``Status``.
        fault: ``(...)`` why a draw failed, as a code that ``explain`` spells out; 0 if none did.
        nodes: ``(...)`` convex programs solved, or else starts of a local search.
        arrays: the variables and the reports, by name.
        prices: by a limit's name, how much the objective improves for each unit by which it is
            eased; for an equality, by which ``equal_to`` is raised.
        causes: what the model's own codes in ``fault`` mean.
    """

    value: Array
    bound: Array
    gap: Array
    status: Array
    fault: Array
    nodes: Array
    arrays: Mapping[str, Array]
    prices: Mapping[str, Array]
    causes: tuple[str, ...] = dataclasses.field(default=(), repr=False)

    def __getitem__(self, index: Any) -> Any:
        """A variable or a report by its name; or else the draws that ``index`` picks."""
        if not isinstance(index, str):
            return super().__getitem__(index)
        if index not in self.arrays:
            names = ", ".join(map(repr, self.arrays))
            raise KeyError(f"the model has no variable or report {index!r}; it has {names}")
        return self.arrays[index]

    def __contains__(self, name: object) -> bool:
        return name in self.arrays

    def _arrays_by_name(self) -> dict[str, Any]:
        """A name that is taken gets an underscore."""
        named = {name: vars(self)[name] for name in NUMBERS}
        for name, x in [*self.arrays.items(), *((f"price_{x}", y) for x, y in self.prices.items())]:
            while name in named:
                name += "_"
            named[name] = x
        return named

    def check(self, local: bool = False) -> Self:
        """Return ``self`` if every draw is optimal, or with ``local`` at least locally so."""
        return self._check((Status.OPTIMAL, Status.LOCAL) if local else (Status.OPTIMAL,))

    def _cause(self, status: Status) -> str:
        fault = self.fault.item()
        cause = (
            FAULTS[fault] if fault < FIRST_MODEL_CAUSE else self.causes[fault - FIRST_MODEL_CAUSE]
        )
        value, bound, gap = (x.item() for x in (self.value, self.bound, self.gap))
        if cause.startswith(UNPROVEN) and self.nodes.item():
            return f"{_SEARCHES[status].format(value)}; {cause}"
        if cause.startswith(UNPROVEN) and NOT_SEARCHED not in cause:
            return (
                f"{cause}; under jit or vmap, pass starts= to seek a local optimum in such a draw"
            )
        if status not in (Status.OPTIMAL, Status.GAP):
            return cause
        return (
            f"value {value:.9g}, bound {bound:.9g}, relative gap {gap:.2g}"
            + f"; {cause}" * bool(cause)
        )

    def tree_flatten(self) -> tuple[list[Any], Any]:
        children = [*(vars(self)[x] for x in NUMBERS), *self.arrays.values(), *self.prices.values()]
        return children, (tuple(self.arrays), tuple(self.prices), self.causes)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Any]:
        children, fixed = self.tree_flatten()
        names = [*NUMBERS, *(f"{x}[{y!r}]" for x in ("arrays", "prices") for y in vars(self)[x])]
        return list(zip(map(jax.tree_util.GetAttrKey, names), children, strict=True)), fixed

    @classmethod
    def tree_unflatten(cls, fixed: Any, children: Any) -> Self:
        rest = iter(children)
        numbers, arrays, prices = (dict(zip(x, rest, strict=False)) for x in (NUMBERS, *fixed[:2]))
        return cls(**numbers, arrays=arrays, prices=prices, causes=fixed[2])
