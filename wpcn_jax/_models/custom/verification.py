"""A point, as the model's own function sees it. Every result is checked in this way."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.status import Status
from ..._optim.certificate import has_allocation
from ..._optim.convex.solver import feasibility
from ..._optim.loops import select
from ..._optim.nonconvex.survey import beside
from .stated import Inputs, Stated, flattened


class Verified(NamedTuple):
    """Attributes:
    value: of the objective, with the sign that makes it a maximum.
    misses: by how much each of the model's rows is missed; below 0 if it has room.
    x: the point, and ``evaluated`` where the model had to be evaluated for it.
    skewed: for each row, whether it is an entry of a matrix that is not Hermitian.
    """

    value: Array
    feasible: Array
    reports: list[Array]
    misses: Array
    x: Array
    evaluated: Array
    skewed: Array


def verify(model: Stated, inputs: Inputs, terms: Array, units: Array, x: Array) -> Verified:
    """``units`` scale the model's rows, and ``terms`` are the sizes of their terms when scaled."""
    info, blocks, equal = jnp.finfo(x.dtype), model.blocks, model.statement.equal[:, None]
    margins = feasibility(x.dtype) * terms
    allowed = jnp.where(units == 0, 0, margins / jnp.abs(units))

    def check(point: Array) -> tuple[Any, ...]:
        outputs = model.evaluate(inputs, point)
        room = model.rooms(outputs)
        misses = jnp.where(equal, jnp.abs(room), -room)
        if blocks:  # A matrix that passes may have needed all of its margin.
            passes = blocks.is_semidefinite(room * units, margins)
            own = jnp.where(blocks.off_diagonal(len(room))[:, None], 0, allowed)
            own = jnp.where(jnp.isnan(room), np.nan, jnp.where(passes, own, np.inf))
            misses = jnp.where(blocks.mask(len(room))[:, None], own, misses)
        return outputs.objective, outputs.reports, misses, model.skews(outputs)

    values, reports, misses, skews = jax.vmap(check)(jnp.stack([x, beside(x)]))
    met, unknown = misses <= allowed, jnp.isnan(misses[0])
    undefined = jnp.concatenate([jnp.isnan(flattened(y[0])) for y in (values, *reports)]).any(0)
    undefined = (undefined | unknown.any(0)) & (x == 0).any(0)
    limit = jnp.where(jnp.abs(values[1]) < float(info.tiny) ** 0.25, 0, values[1])
    value = model.reading.request.sense * jnp.where(undefined, limit, values[0])
    return Verified(
        value,
        (met[0] | (unknown & met[1])).all(0) & jnp.isfinite(value),
        [jnp.where(undefined, y[1], y[0]) for y in reports],
        jnp.where(unknown, misses[1], misses[0]),
        x,
        jnp.where(undefined, beside(x), x),
        jnp.abs(skews[0] * units) > float(info.eps) ** 0.5 * (1 + terms),
    )


def parts_of(
    model: Stated, found: Verified, prices: Array, point: Any, **certificate: Array
) -> dict[str, Any]:
    """The runtime's two parts, from ``bound``, ``gap``, ``status``, ``fault`` and ``nodes``."""
    sense, status = model.reading.request.sense, certificate["status"]
    results = {
        "value": sense * found.value,
        "gap": certificate["gap"],
        "arrays": model.variables(found.x) + found.reports,
        "prices": model.by_limit(prices),
    }
    bound = jnp.where(status == Status.INVALID_INPUT.value, np.nan, sense * certificate["bound"])
    solution = jax.tree.map(lambda y: jnp.where(has_allocation(status), y, np.nan), results)
    solution |= {x: certificate[x].astype(jnp.int32) for x in ("status", "fault", "nodes")}
    point = jax.tree.map(lambda y: y.astype(prices.dtype), point)
    return {
        "solution": solution | {"upper_bound": bound},
        "point": select(has_allocation(status), point, jax.tree.map(jnp.ones_like, point)),
    }
