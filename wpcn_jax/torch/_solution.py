"""The result types, with tensors in it."""

from typing import TYPE_CHECKING, Any, Self

import torch

from .. import offloading
from .._core.status import Status
from .._models.custom.result import Result as ArrayResult
from .._physics.solution import Solution as ArraySolution

if TYPE_CHECKING:
    _SumRate = Any  # The fields are no JAX arrays here.
    _Offloading = Any
    _Result = Any
else:
    _SumRate = ArraySolution
    _Offloading = offloading.Solution
    _Result = ArrayResult


class _OnTensors:
    """The methods of a result, for the class ``_arrays`` with tensors in it."""

    _arrays: Any
    status: torch.Tensor

    @property
    def ok(self) -> torch.Tensor:
        """``status == Status.OPTIMAL``."""
        return self.status == Status.OPTIMAL.value

    def _mapped(self, function: Any) -> dict[str, Any]:
        def each(x: Any) -> Any:
            if isinstance(x, dict):
                return {name: each(y) for name, y in x.items()}
            return function(x) if torch.is_tensor(x) else x

        return each(vars(self))

    def __getitem__(self, index: Any) -> Self:
        """The draws that ``index`` picks along the batch axes."""
        index, rank = index if isinstance(index, tuple) else (index,), self.status.ndim
        try:
            self.status[index]
        except IndexError as error:
            raise IndexError(f"the draws have shape {tuple(self.status.shape)}: {error}") from None
        return type(self)(**self._mapped(lambda x: x[index + (slice(None),) * (x.ndim - rank)]))

    def numpy(self) -> Any:
        """The library's own result, of numpy copies, as ``save_results`` and the plots take."""
        return self._arrays(**self._mapped(lambda x: x.numpy(force=True).copy()))

    def to_frame(self) -> Any:
        """A pandas table with a row for each draw."""
        return self.numpy().to_frame()

    def explain(self, index: Any = ()) -> str:
        """One draw's status and its cause, in words."""
        parts = index if isinstance(index, tuple) else (index,)
        return self.numpy().explain(tuple(x.tolist() if torch.is_tensor(x) else x for x in parts))

    def check(self) -> Self:
        """Return ``self`` if every draw is optimal, or raise ``ValueError``."""
        if not self.ok.all():
            self.numpy().check()
        return self


class Solution(_OnTensors, _SumRate):
    """``wpcn_jax.Solution`` with a tensor for each of its attributes."""

    _arrays = ArraySolution


class OffloadingSolution(_OnTensors, _Offloading):
    """``wpcn_jax.offloading.Solution`` with a tensor for each of its attributes."""

    _arrays = offloading.Solution


class Result(_OnTensors, _Result):
    """``wpcn_jax.Result`` with a tensor for each of its arrays."""

    _arrays = ArrayResult

    def __getitem__(self, index: Any) -> Any:
        """A variable or a report by its name; or else the draws that ``index`` picks."""
        pick: Any = ArrayResult if isinstance(index, str) else _OnTensors
        return pick.__getitem__(self, index)

    def check(self, local: bool = False) -> Self:
        """Return ``self`` if every draw is optimal, or with ``local`` at least locally so."""
        if not self.ok.all():
            self.numpy().check(local)
        return self
