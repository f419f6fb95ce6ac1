"""Computation offloading: hard draws, their audit, and rival choices."""

import dataclasses

import numpy as np
from offloading_oracles import Draws, enumerated, fixed_value
from stress_checks import breaks_limits, comparisons, false_claims, in_float64, per_draw
from stress_devices import MAX_NODES
from stress_dice import Dice
from stress_rivals import CHAINS, climb, step_sizes, within_limits

import wpcn_jax as wpcn

MOST_ENUMERATED = 8
"""With more users than this, the rival choices are those one change away from the solver's."""


def hard_workload(dice):
    """In most draws the two ways of computing are close, and in the rest up to 1e5 times apart."""
    n = dice.network
    harvest = n.efficiency * np.where(n.downlink > 0, n.downlink, 1e-6) * dice.power
    snr = harvest * np.where(n.uplink > 0, n.uplink, 1e-6) / (n.snr_gap * n.noise)[:, None]
    cycles, capacitance = dice.decades(1, 4), dice.decades(-29, -24)
    frequency = np.cbrt(harvest / capacitance)
    lead = np.where(dice.chance(0.7), dice.decades(-0.5, 1.5), dice.decades(-5, 5))
    bandwidth = (lead * frequency / cycles / np.log2(1 + snr))[:, 0]
    # In half of the draws the tasks are such that every user is as undecided as the first.
    level = frequency / np.log2(1 + snr)
    cycles = np.where(dice.chance(0.5), cycles[:, :1] * level / level[:, :1], cycles)
    cap = dice.sometimes(np.inf, frequency * dice.decades(-3, 0.5), 0.3)
    return {
        "bandwidth": np.where(dice.chance(0.005)[:, 0], 0, bandwidth),
        "cycles_per_bit": cycles,
        "capacitance": capacitance,
        "overhead": dice.decades(0, 0.5),
        "max_frequency": dice.sometimes(0, np.where(dice.chance(0.4), np.inf, cap)),
    }


def audit(network, workload, solution, partial=False):
    """Per draw, whether each kind of fault is present. ``workload`` may hold a fixed choice."""
    eps, (n, s) = np.finfo(network.dtype).eps, in_float64((network, solution))
    d = Draws(n, workload)
    harvested, used = d.harvest * s.energy[:, :1], d.capacitance * s.frequency**3
    beyond = (
        (s.energy[:, 1:] > 0)
        | (s.frequency < 0)
        | (s.frequency > d.max_frequency)
        | (used > harvested * (1 + 64 * eps))
        | (~s.offload & (s.tau[:, 1:] > 0))
        | (s.offload & (s.frequency > 0) & (not partial))
        | ((s.offload != workload.get("offload", s.offload)) & ~np.isnan(s.rates))
    )
    with np.errstate(all="ignore"):
        # What is left to send is a difference, so it is known only to the rounding of the whole.
        least, most = (
            d.sent(np.maximum(harvested - used * (1 + x * eps), 0), s.tau[:, 1:])
            + s.frequency / d.cycles_per_bit
            for x in (64, -64)
        )
        rates = np.clip(s.rates, least, most)
        claims = false_claims(solution, n.weights, rates, (n.weights * rates).sum(-1))
    return {"infeasible": breaks_limits(n, s, eps) | per_draw(beyond)} | claims


def best_choice(network, workload, chosen):
    """The best value of all binary choices, or of those near ``chosen`` if they are too many."""
    if network.num_users <= MOST_ENUMERATED:
        return enumerated(network, workload)
    changes = np.eye(network.num_users + 1, network.num_users, dtype=bool)[:, None]
    return fixed_value(network, workload, chosen ^ changes).max(0)


def searched(n, workload, solution):
    """The best value of a random search from a solution with partial offloading."""
    d, rng = Draws(n, workload), np.random.default_rng(0)

    def worth(tau, energy, kept):
        harvested = d.harvest * energy[..., :1]
        local = d.computed(harvested * kept) / d.cycles_per_bit
        return (d.weights * (local + d.sent(harvested * (1 - kept), tau[..., 1:]))).sum(-1)

    def change(tau, energy, kept):
        both, opened = np.exp(step_sizes(rng, tau.shape)), step_sizes(rng, tau.shape)
        tau = tau * both + np.maximum(opened, 0) * (rng.random((*tau.shape[:2], 1)) < 0.2)
        kept = np.minimum(kept * np.exp(step_sizes(rng, kept.shape)), 1)
        return *within_limits(n, tau / tau.sum(-1, keepdims=True), energy * both, "hd"), kept

    kept = np.fmin(d.capacitance * solution.frequency**3 / (d.harvest * solution.energy[:, :1]), 1)
    start = *within_limits(n, solution.tau, solution.energy, "hd"), kept
    return climb([np.stack([x] * CHAINS) for x in start], change, worth)


@dataclasses.dataclass(frozen=True)
class Case:
    """Its inputs are a network and the other arrays that ``solve`` takes."""

    kind: str
    users: int
    share: float
    protocol: str = "hd"
    objective: str = "wsr"
    max_nodes: int = MAX_NODES

    def __str__(self):
        return f"{self.kind}, K 1-{self.users}"

    def draw(self, draws, seed=0):
        dice = Dice(f"{self} {seed}", draws, self.users)
        workload = hard_workload(dice)
        if self.kind == "fixed":
            workload["offload"] = dice.rng.random(dice.each) < dice.rng.random(dice.one)
        return dice.network, workload

    def solve(self, inputs, **more):
        options = {"partial": self.kind == "partial", "max_nodes": self.max_nodes} | more
        return wpcn.offloading.solve(inputs[0], **inputs[1], **options)

    def audit(self, inputs, solution):
        return audit(*inputs, solution, self.kind == "partial")

    def rivals(self, inputs, solution):
        if self.kind == "fixed":
            return fixed_value(*inputs, inputs[1]["offload"])
        binary = best_choice(*inputs, solution.offload)
        return binary if self.kind == "binary" else np.fmax(binary, searched(*inputs, solution))

    def compare(self, inputs, first, solution, rivals):
        return comparisons(first, solution, rivals, inputs[0].weights)


CASES = [
    Case(kind, users, share)
    for kind in ("binary", "partial", "fixed")
    for users, share in ((4, 0.4), (8, 0.4), (30, 0.2))
]
