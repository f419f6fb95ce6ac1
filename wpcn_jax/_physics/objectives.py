"""What is maximised: each objective's value, its prices and its gap. They know no model.

Every objective is a weighted sum whose weights are the multipliers of the rates. The fair ones
make those multipliers variables of the dual D, and add a convex term in them:

    max-min             − ln Σ w/ω
    proportional fair   − Σ ω ln w
    minimum rates       − Σ (w − ω)·r,  with w ≥ ω

Solvers work with a *score*, which grows in proportion to the rates, so that one relative gap
serves all. Except in ``value``, users are on the first axis and rates are in nats.
"""

import dataclasses
import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from .._core.numerics import LN2, ratio
from .._core.status import OBJECTIVES, check_choice
from .._optim.certificate import Criterion

DEMAND_ROUNDING = 0.75
"""A rate meets its demand within eps to this power: the accuracy that polishing reaches."""
CANCELLATION = 8
"""Units in the last place allowed for where two terms of a bound nearly cancel."""


def demand_rounding(dtype: Any) -> float:
    """The share of its demand by which a rate may fall short, and still meet it."""
    return float(jnp.finfo(dtype).eps) ** DEMAND_ROUNDING


@dataclasses.dataclass(frozen=True)
class Objective(Criterion):
    """The weighted sum Σ ω R, and the base of the others.

    Attributes:
        finds_multipliers: the multipliers are unknowns, and not just the weights.
        pins_rates: a user whose multiplier is free gets a set rate, whatever that costs.
        scale_free: scaling all prices and multipliers alike changes nothing.
        if_starved: the value when a user that counts can get no rate, if that fixes it.
    """

    least = 0.0
    finds_multipliers: ClassVar[bool] = False
    pins_rates: ClassVar[bool] = False
    scale_free: ClassVar[bool] = False
    if_starved: ClassVar[float | None] = None

    def value(self, weights: Array, rates: Array, axis: int) -> Array:
        """The objective along ``axis``. Users of zero weight do not count."""
        return (weights * rates).sum(axis)

    def weight_unit(self, weights: Array) -> Array:
        """What the weights are divided by before solving."""
        return weights.max(0)

    def score(self, weights: Array, rates: Array, demands: Array | None) -> Array:
        """The score under weights so divided; negative if demands are missed."""
        return self.value(weights, rates, 0)

    def spare_share(self, tol: Array) -> Array | float:
        """The share of every rate that can be given up without harm."""
        return tol

    def from_score(self, score: Array, weight_unit: Array) -> Array:
        """The objective in the user's terms, from a score in bits."""
        return weight_unit * score

    def asked(self, weights: Array, multipliers: Array, demands: Array | None) -> Array:
        """The rate that the optimum gives a user whose multiplier is free, up to one factor."""
        raise NotImplementedError

    def rate_factor(self, score: Array) -> Array | float:
        """That factor."""
        return 1.0

    def dual_terms(
        self, weights: Array, demands: Array | None, free: Array, premium: Array, dual: Array
    ) -> tuple[Array, Array, Array]:
        """The term added to D, the rate that it asks of each user, and the bound on the score.

        ``premium`` is a ``free`` user's multiplier above its floor. Where the term is itself a
        barrier, it asks for no rate, and ``own_barrier`` gives its strength.
        """
        raise NotImplementedError

    def own_barrier(self, weights: Array) -> Array | None:
        """How hard the term keeps each multiplier from 0, if it does."""
        return None

    def price_unit(
        self, weight_unit: Array, weights: Array, multipliers: Array, rates: Array
    ) -> Array:
        """What turns a multiplier into value per bit/s/Hz. A user without gain has no weight."""
        return weight_unit

    def weight_slope(self, weights: Array, rates: Array, prices: Array, value: Array) -> Array:
        """The optimum's derivative in each weight. All arguments are in the user's terms."""
        return rates


@dataclasses.dataclass(frozen=True)
class MinRates(Objective):
    """The weighted sum, subject to each user's demand."""

    finds_multipliers = pins_rates = True

    def score(self, weights: Array, rates: Array, demands: Array | None) -> Array:
        assert demands is not None
        met = (rates >= demands * (1 - demand_rounding(rates.dtype))).all(0)
        return jnp.where(met, self.value(weights, rates, 0), -1)

    def spare_share(self, tol: Array) -> Array | float:
        return demand_rounding(tol.dtype)

    def asked(self, weights: Array, multipliers: Array, demands: Array | None) -> Array:
        assert demands is not None
        return demands

    def dual_terms(
        self, weights: Array, demands: Array | None, free: Array, premium: Array, dual: Array
    ) -> tuple[Array, Array, Array]:
        assert demands is not None
        term = -(premium * demands).sum(0)
        # Near the edge of feasibility the dual and the term nearly cancel.
        return term, demands, dual + term - CANCELLATION * jnp.finfo(term.dtype).eps * term


@dataclasses.dataclass(frozen=True)
class MaxMin(Objective):
    """min ω R."""

    finds_multipliers = pins_rates = scale_free = True
    if_starved = 0.0

    def value(self, weights: Array, rates: Array, axis: int) -> Array:
        counted = weights > 0
        least = jnp.where(counted, weights * rates, jnp.inf).min(axis)
        return jnp.where(counted.any(axis), least, 0)

    def asked(self, weights: Array, multipliers: Array, demands: Array | None) -> Array:
        return ratio(jnp.ones_like(weights), weights)

    def rate_factor(self, score: Array) -> Array | float:
        return score

    def dual_terms(
        self, weights: Array, demands: Array | None, free: Array, premium: Array, dual: Array
    ) -> tuple[Array, Array, Array]:
        need = jnp.where(free, 1 / weights, 0)
        total = (premium * need).sum(0)
        return -jnp.log(total), need / total, dual / total

    def price_unit(
        self, weight_unit: Array, weights: Array, multipliers: Array, rates: Array
    ) -> Array:
        shares = ratio(multipliers, jnp.where(weights > 0, weights, 1))
        return ratio(weight_unit, jnp.where(weights > 0, shares, 0).sum(0))

    def weight_slope(self, weights: Array, rates: Array, prices: Array, value: Array) -> Array:
        counted = (weights > 0) & (prices > 0)
        return jnp.where(counted, ratio(prices * value, jnp.where(counted, weights, 1) ** 2), 0)


@dataclasses.dataclass(frozen=True)
class PhaseOne(MaxMin):
    """Phase I is max-min with weights 1/demand: the factor by which all demands can grow.

    However loose ``tol`` is, it must tell on which side of 1 that factor lies.
    """

    def tolerance(self, tol: Array, score: Array) -> Array:
        return jnp.minimum(tol, jnp.maximum(jnp.abs(score - 1), demand_rounding(tol.dtype)) / 2)

    def suffices(self, score: Array) -> Array | bool:
        return score >= 1 - demand_rounding(score.dtype)

    def spare_share(self, tol: Array) -> Array | float:
        return demand_rounding(tol.dtype)


@dataclasses.dataclass(frozen=True)
class ProportionalFair(Objective):
    """Σ ω ln R. Its score, and so its gap, is that of the geometric-mean rate."""

    finds_multipliers = True
    if_starved = -math.inf

    def value(self, weights: Array, rates: Array, axis: int) -> Array:
        counted = weights > 0
        starved = counted & (rates <= 0)
        total = (weights * jnp.log(jnp.where(counted & ~starved, rates, 1))).sum(axis)
        return jnp.where(starved.any(axis), -jnp.inf, total)

    def relative(self, excess: Array, value: Array, unit: Array) -> Array:
        """The unit is the sum of the weights."""
        return jnp.expm1(excess / unit)

    def weight_unit(self, weights: Array) -> Array:
        return weights.sum(0)

    def score(self, weights: Array, rates: Array, demands: Array | None) -> Array:
        return jnp.exp(self.value(weights, rates, 0))

    def from_score(self, score: Array, weight_unit: Array) -> Array:
        return weight_unit * jnp.log(score)

    def asked(self, weights: Array, multipliers: Array, demands: Array | None) -> Array:
        return ratio(weights, multipliers)

    def dual_terms(
        self, weights: Array, demands: Array | None, free: Array, premium: Array, dual: Array
    ) -> tuple[Array, Array, Array]:
        term = jnp.where(free, weights * jnp.log(weights / premium), 0).sum(0)
        return term, jnp.zeros_like(premium), dual * jnp.exp(term)

    def own_barrier(self, weights: Array) -> Array | None:
        return weights

    def price_unit(
        self, weight_unit: Array, weights: Array, multipliers: Array, rates: Array
    ) -> Array:
        return ratio(weight_unit * weights.sum(0) * LN2, (multipliers * rates).sum(0))

    def weight_slope(self, weights: Array, rates: Array, prices: Array, value: Array) -> Array:
        return jnp.log(jnp.where((weights > 0) & (rates > 0), rates, 1))


WEIGHTED_SUM, MIN_RATES, MAX_MIN, PHASE_ONE = Objective(), MinRates(), MaxMin(), PhaseOne()
_BY_NAME = dict(zip(OBJECTIVES, (WEIGHTED_SUM, MAX_MIN, ProportionalFair()), strict=True))


def objective_named(name: str) -> Objective:
    """The objective that a caller's word stands for."""
    check_choice("objective", name, OBJECTIVES)
    return _BY_NAME[name]
