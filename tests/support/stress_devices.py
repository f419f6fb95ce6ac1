"""Real devices: hard draws, and their audit."""

import dataclasses

import numpy as np
from oracles import objective_of
from stress_checks import (
    breaks_limits,
    comparisons,
    false_claims,
    in_float64,
    less_its_gap,
    per_draw,
)
from stress_dice import Dice
from stress_rates import device_rates
from stress_rivals import rival_values

import wpcn_jax as wpcn
from wpcn_jax.harvesters import Logistic, Rational, Table

MAX_NODES = 300
"""A hard draw can take a minute at the default. One that runs out is ``GAP``, and is audited."""
TABLE_POINTS = 5


def _received(dice):
    """The watts at each user's rectifier, or a stand-in where there are none."""
    downlink = dice.network.downlink
    return np.where(downlink > 0, downlink, 1e-6) * dice.power


def _stepped_table(dice, knee, most):
    """Two steps, up or down, from one unit in float32's last place to a tenth wide.

    In a tenth of the draws one of them lies at the peak power.
    """
    n, unit = dice.network, np.finfo(np.float32).eps
    inputs = knee[..., None] * np.array([0.5, 0.5, 2, 2, 4])
    peak = n.downlink * np.where(np.isinf(n.p_peak), 0, n.p_peak)[:, None]
    at_peak = dice.chance(0.1) & (peak > 0)
    inputs *= np.where(at_peak, peak / knee * dice.rng.choice([2, 0.5], dice.one), 1)[..., None]
    inputs[..., 1::2] *= 1 + np.maximum(10 ** (-1 - 7 * dice.uniform(2)), 1.5 * unit)
    outputs = inputs * dice.uniform(TABLE_POINTS) * (dice.uniform(TABLE_POINTS) > 0.2)
    return Table(inputs, (most / knee)[..., None] * outputs)


def hard_harvester(dice, kind):
    """Its knee is from 1e-4 of what a user receives to 1e3 times that."""
    if kind == "linear":
        return None
    near, far = dice.decades(-1, 1), dice.decades(-4, 3)
    knee = _received(dice) * np.where(dice.chance(0.5), near, far)
    most = dice.sometimes(0, knee * dice.decades(-1, 0), 0.02)
    if kind == "rational":
        return Rational(most, knee)
    if kind == "logistic":
        return Logistic(most, dice.decades(-1, 2) / knee, dice.sometimes(0, knee))
    if kind == "steps":
        return _stepped_table(dice, knee, most)
    steps = 1 + 10 ** (3 * dice.uniform(TABLE_POINTS) - 2)
    inputs = np.cumprod(steps, -1) / steps[..., :2].prod(-1, keepdims=True)
    outputs = inputs * dice.uniform(TABLE_POINTS)
    outputs = np.where(dice.chance(0.5)[..., None], np.sort(outputs), outputs)
    dead = np.arange(TABLE_POINTS) < dice.rng.integers(0, 3, (*dice.one, 1))
    return Table(knee[..., None] * inputs, most[..., None] * np.where(dead, 0, outputs))


def hard_extras(dice):
    """Circuit powers, stores and caps, from negligible to far beyond what a user harvests."""
    received = _received(dice)

    def field(absent, low, high):
        values = dice.sometimes(absent, received * dice.decades(low, high), 0.2)
        return np.where(dice.chance(0.25), absent, values)

    return {
        "circuit_power": field(0, -6, 4),
        "stored_energy": field(0, -6, 2),
        "max_transmit_power": dice.sometimes(0, field(np.inf, -3, 4), 0.02),
    }


def _rounding_range(n, s, protocol, eps):
    """The least and the most rates that the last digits of the received powers could give."""
    gains = [n.downlink * (1 + ulps * np.float64(eps)) for ulps in np.linspace(-3, 3, 13)]
    if isinstance(n.harvester, Table):  # A notch at the peak power can lie between two of those.
        corners = np.moveaxis(n.harvester.received, -1, 0) / n.p_peak[:, None]
        gains += list(np.clip(corners, gains[0], gains[-1]))
    near = [
        device_rates(in_float64(n.replace(downlink=x)), s.tau, s.energy, None, protocol)
        for x in gains
    ]
    return np.min(near, 0), np.max(near, 0)


def audit(network, solution, protocol, objective="wsr"):
    """Per draw, whether each kind of fault is present."""
    eps, (n, s) = np.finfo(network.dtype).eps, in_float64((network, solution))
    infeasible, doubt = breaks_limits(n, s, eps), 0
    if protocol == "hd":
        infeasible |= per_draw(s.energy[:, 1:] > 0)
    with np.errstate(all="ignore"):
        rates = device_rates(n, s.tau, s.energy, s.covariance, protocol)
        value = objective_of(n.weights, rates, objective)
        if s.covariance is not None:
            # What a user in a null of the beams receives is lost in the covariance's last digit.
            digit = eps * s.energy[..., None, None] * np.eye(n.antennas.shape[-1])
            doubt = device_rates(n, s.tau, s.energy, s.covariance + digit, protocol) - rates
        claims = false_claims(solution, n.weights, rates, value, objective, np.abs(doubt))
        if n.harvester is not None:
            least, most = _rounding_range(n, s, protocol, eps)
            possible = np.clip(s.rates, least, most)
            worth = objective_of(n.weights, possible, objective)
            if_rounded = false_claims(solution, n.weights, possible, worth, objective)
            claims["open gap"] &= if_rounded["open gap"]
            error = (n.weights * abs(s.rates - possible)).max(-1)
            rounded = error <= eps**0.75 * (n.weights * most).max(-1)
            claims["wrong rates"] &= ~rounded
            # Where rounding moves the value too, on a steep part of a curve, the draw must be GAP.
            claims["wrong value"] &= ~(rounded & (s.status == wpcn.Status.GAP))
    return {"infeasible": infeasible} | claims


@dataclasses.dataclass(frozen=True, kw_only=True)
class Case:
    protocol: str
    users: int
    share: float
    harvester: str = "linear"
    causal: bool = False
    objective: str = "wsr"
    max_nodes: int = MAX_NODES

    def __str__(self):
        return f"{self.protocol}, {self.harvester}, K 1-{self.users}" + ", causal" * self.causal

    def draw(self, draws, seed=0):
        dice = Dice(f"{self} {seed}", draws, self.users)
        n, harvester = dice.network, hard_harvester(dice, self.harvester)
        if harvester is not None and self.protocol == "split":  # It refuses an impulse.
            n = n.replace(p_peak=np.where(np.isinf(n.p_peak), 1e3 * n.p_avg, n.p_peak))
        return n.replace(harvester=harvester, causal=self.causal, **hard_extras(dice))

    def solve(self, network, **more):
        options = {"objective": self.objective, "max_nodes": self.max_nodes} | more
        return wpcn.solve(network, self.protocol, **options)

    def audit(self, network, solution):
        return audit(network, solution, self.protocol, self.objective)

    def rivals(self, network, solution):
        return rival_values(network, solution, self.protocol, self.objective)

    def compare(self, network, first, solution, rivals):
        if network.harvester is not None:
            first = less_its_gap(first, ~first.ok)
        return comparisons(first, solution, rivals, network.weights, self.objective)


CASES = [
    Case(protocol="hd", harvester="linear", users=12, causal=True, share=0.1),
    Case(protocol="hd", harvester="logistic", users=4, share=0.1),
    Case(protocol="hd", harvester="table", users=4, share=0.1),
    Case(protocol="hd", harvester="steps", users=4, share=0.1),
    Case(protocol="split", harvester="steps", users=4, share=0.02),
    Case(protocol="split", harvester="rational", users=8, share=0.02),
    Case(protocol="fd", harvester="linear", users=4, share=0.01),
    Case(protocol="fd", harvester="logistic", users=4, causal=True, share=0.002),
    Case(protocol="fd", harvester="table", users=3, share=0.002),
    Case(protocol="fd", harvester="steps", users=3, share=0.002),
]
