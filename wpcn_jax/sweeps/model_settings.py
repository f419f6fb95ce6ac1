"""What a sweep of a user's own model computes."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from .._core.arguments import as_count, as_flag
from .model_outline import Outline, Shape, outline
from .model_tally import ModelTally
from .reports import RATES, Report, all_columns, columns_of
from .settings import GridPoint, Settings
from .tally import MEASURES, Tally

if TYPE_CHECKING:
    from .._models.custom.result import Result
    from .._physics.network import Network

_IN_THE_MODEL = ("protocol", "objective", "min_rates")
_THRESHOLDS = ("outage_rate", "user_outage_rate")


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelSettings(Settings):
    """``search`` has those of ``starts`` and ``max_nodes`` that were given."""

    model: Callable[..., Any]
    outline: Outline
    minimize: bool
    search: dict[str, int]
    protocol: tuple[str, ...] = ()
    objective: tuple[str, ...] = ()

    def recorded(self) -> dict[str, Any]:
        """With digests in place of the model."""
        return {
            **super().recorded(),
            **dict.fromkeys(_IN_THE_MODEL),
            "minimize": self.minimize,
            **self.search,
            "model_operations": self.outline.operations,
            "model_constants": self.outline.constants,
        }

    def remarks(self) -> dict[str, Any]:
        """What files say of the model, and a resumed sweep need not share."""
        import jax

        function = getattr(self.model, "func", self.model)
        return {
            "model": getattr(function, "__name__", type(function).__name__),
            "jax": jax.__version__,
        }

    @functools.cached_property
    def columns(self) -> list[str]:
        """The means of the reports, over all points."""
        return all_columns(list(self.outline.reports.values()))

    @functools.cached_property
    def has_rates(self) -> bool:
        """Whether the model reports a rate for each user, at every point."""
        reports = self.outline.reports.items()
        return all(Report(RATES, (users,), False) in some for (users, _), some in reports)

    def reports(self, point: GridPoint) -> tuple[Report, ...]:
        """Those of the model at a point."""
        return self.outline.reports[point.users, point.antennas]

    def solve(self, network: "Network") -> "Result":
        """The model's optimum in some draws."""
        from .._models.custom.solve import maximize, minimize

        solver = minimize if self.minimize else maximize
        return solver(self.model, network, tol=self.tol, **self.search)

    def measures(self) -> int:
        return MEASURES + len(self.columns)

    def draw_size(self, users: int, antennas: int | None) -> int:
        return max(users, self.outline.numbers[users, antennas])

    def new_tally(self) -> Tally:
        return ModelTally()

    def statistics(self, point: GridPoint, tally: Tally) -> dict[str, Any]:
        assert isinstance(tally, ModelTally)
        columns = columns_of(self.reports(point))
        return tally.model_summary(self.percentiles, columns, self.has_rates)


def with_model(
    model: Any,
    values: Mapping[str, Any],
    networks: Mapping[Shape, "Network"],
    minimize: Any,
    search: Mapping[str, Any],
) -> ModelSettings:
    """From the ``values`` that were given, and a network of each shape on the grid."""
    if not callable(model):
        raise TypeError(f"model must be a function (m, network); got {type(model).__name__}")
    for name in (x for x in _IN_THE_MODEL if x in values):
        raise ValueError(f"{name} has no effect on a model, which states its own; leave it out")
    settings = ModelSettings(
        **values,
        model=model,
        minimize=as_flag("minimize", minimize),
        search={name: as_count(name, x, 1) for name, x in search.items()},
        outline=outline(model, networks),
    )
    settings.measures()  # Reports that no table can hold are refused before a file is touched.
    for name in (x for x in _THRESHOLDS if x in values and not settings.has_rates):
        raise ValueError(
            f"{name} has no effect, since the model does not report {RATES!r} with one real "
            "number for each user"
        )
    return settings
