"""What the results of every model can do: be indexed, checked and explained."""

from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
from jax import Array

from .._core.arguments import is_traced
from .._core.fork import refuse_if_forked
from .._core.host import numpy_will_do
from .._core.indexing import index_batch
from .._core.status import FAULTS, Status, rounded_down
from .._core.summaries import draw_axes, frame, known_values, summary

if TYPE_CHECKING:
    import pandas

_OBJECTIVE_FAILED = (
    "the objective was finite at no point met; pass an init where it is, and if its products may "
    "underflow, use float64"
)
_GRADIENT_FAILED = (
    "the gradient, or the optimiser's step from it, was not finite where the search needed it; if "
    "the objective's products may underflow, divide by the noise first or use float64"
)


class Certified:
    """The base of a pytree with a ``value``, ``upper_bound``, ``gap``, ``status`` and ``fault``."""

    status: Array

    @property
    def ok(self) -> Array:
        """``status == Status.OPTIMAL``."""
        if not isinstance(self.status, Array):
            return self.status == Status.OPTIMAL.value
        refuse_if_forked()
        if numpy_will_do([self.status]):
            return jax.device_put(np.asarray(np.asarray(self.status) == Status.OPTIMAL.value))
        return self.status == Status.OPTIMAL.value

    def __getitem__(self, index: Any) -> Self:
        """The draws that ``index`` picks along the batch axes."""
        return index_batch(self, index, self.status.shape)

    __iter__ = None  # As for Network.

    def _arrays_by_name(self) -> dict[str, Any]:
        return dict(vars(self))

    def __repr__(self) -> str:
        """How many draws have each status, and a line for each other field."""
        fields, title = self._arrays_by_name(), type(self).__name__
        if (status := known_values(self.status)) is not None and np.isin(status, [*Status]).all():
            codes, counts = np.unique(status, return_counts=True)
            del fields["status"]
            pairs = (f"{n:,} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
            title += f" of shape {status.shape}: {', '.join(pairs) or 'no draws'}"
        return summary(title, fields)

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each draw, with the status by name and columns such as ``tau[0]``.

        A ``Solution``'s ``covariance`` is left out.
        """
        self._require_values("to_frame")
        arrays, shape = self._arrays_by_name(), self.status.shape
        if "covariance" in vars(self):
            del arrays["covariance"]
        arrays["status"] = np.array([x.name for x in Status], object)[np.asarray(self.status), ...]
        by_size = dict(sorted(arrays.items(), key=lambda item: item[1].ndim > len(shape)))
        return frame(by_size, shape, draw_axes(len(shape)))

    def _require_values(self, method: str) -> None:
        if is_traced(self.status):
            raise TypeError(
                f"{method} needs values, which jit and vmap do not have; use solution.ok there, "
                f"as in jnp.where(solution.ok, solution.value, 0), or call {method} on the result"
            )

    def explain(self, index: Any = ()) -> str:
        """One draw's status and its cause, in words. Not for use under ``jit``."""
        self._require_values("explain")
        known = jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, self)
        draw = jax.device_get(known[index])
        if draw.status.size != 1:
            raise TypeError(
                f"explain takes the index of one draw; the draws have shape {self.status.shape}"
            )
        status = Status(draw.status.item())
        return f"{status.name}: {draw._cause(status)}"

    def _cause(self: Any, status: Status) -> str:
        """Of one draw, whose arrays are numpy's."""
        if status == Status.INVALID_INPUT:
            cause = FAULTS[self.fault.item()]
        elif status in (Status.INFEASIBLE, Status.UNDECIDED):
            verdict = "cannot be met" if status == Status.INFEASIBLE else "may be out of reach"
            scale = rounded_down(self.demand_scale.item())
            cause = f"min_rates {verdict}; multiply them by {scale} or less"
            if self.gap.item() > 0:
                cause += f" (that factor has a relative gap of {self.gap.item():.2g})"
        elif status == Status.STALLED:
            cause = _GRADIENT_FAILED if np.isfinite(self.value) else _OBJECTIVE_FAILED
        else:
            cause = (
                f"value {self.value.item():.9g}, upper bound {self.upper_bound.item():.9g}, "
                f"relative gap {self.gap.item():.2g}"
            )
        return cause

    def check(self) -> Self:
        """Return ``self`` if every draw is optimal, or raise ``ValueError``. Not under ``jit``."""
        return self._check((Status.OPTIMAL,))

    def _check(self, passing: tuple[Status, ...]) -> Self:
        self._require_values("check")
        refuse_if_forked()
        failed = np.argwhere(~np.isin(np.asarray(self.status), passing))
        if len(failed) == 0:
            return self
        index = tuple(int(i) for i in failed[0])
        row = index[0] if len(index) == 1 else index or 0
        raise ValueError(
            f"row {row} is {self.explain(index)} "
            f"({len(failed)} of {self.status.size} rows are not optimal)"
        )
