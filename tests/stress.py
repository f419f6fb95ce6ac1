"""Hard random inputs, and an audit of the results that shares no code with the solver.

The tests run a slice. For the whole: ``python tests/stress.py 100000``.
"""

import argparse

import jax
import numpy as np
from oracles import model_rates, objective_of, rival_value

import wpcn_jax as wpcn


def hard_network(seed, draws, users, least_users=1):
    """Draws with ``least_users`` to ``users`` users each; the rest are padding."""
    rng = np.random.default_rng(seed)

    def decades(low, high):
        return 10 ** rng.uniform(low, high, draws)

    def chance(p, per_user=False):
        return rng.random((draws, users) if per_user else (draws, 1)) < p

    low, high = rng.uniform(-8, 8, (2, draws, 1))
    high = np.where(chance(0.5), np.clip(low + rng.normal(size=(draws, 1)), -8, 8), high)
    snr = 10 ** (low + (high - low) * rng.random((draws, users)))
    weights = 10 ** (rng.uniform(-2, 2, (draws, users)) * rng.choice([0, 0.2, 1], (draws, 1)))
    twin = chance(0.05) | (chance(0.05) & chance(0.5, True))
    snr, weights = np.where(twin, snr[:, :1], snr), np.where(twin, weights[:, :1], weights)
    snr = np.where(chance(0.1) & chance(0.3, True), 0, snr)
    weights = np.where(chance(0.1) & chance(0.3, True), 0, weights)
    there = np.arange(users) < rng.integers(least_users, users + 1, (draws, 1))
    ratio = np.select(
        [chance(p)[:, 0] for p in (0.08, 0.03, 0.2)], [np.inf, 1, decades(0, 9)], decades(-1, 1.5)
    )
    p_avg, noise = decades(-3, 1), decades(-14, -9)
    gain = np.sqrt(snr * there * (noise / p_avg)[:, None])
    return wpcn.Network(
        downlink=gain,
        uplink=gain,
        p_avg=np.where(chance(0.005)[:, 0], 0, p_avg),
        p_peak=np.where(chance(0.005)[:, 0], 0, p_avg * ratio),
        noise=noise,
        si=np.where(chance(0.2)[:, 0], 0, decades(-4, 6)) * noise / p_avg,
        weights=weights * there,
    )


def extreme_network(seed, draws, users):
    """In float32, with values, SNRs and interference anywhere in its range."""
    rng, one, each = np.random.default_rng(seed), (draws, 1), (draws, users)

    def exponent(usual, shape, share, low=-45, high=38):
        near = usual + rng.uniform(-1, 1, shape)
        return np.where(rng.random(shape) < share, rng.uniform(low, high, shape), near)

    p_avg, noise, gap = exponent(-1, one, 0.3), exponent(-13, one, 0.3), exponent(0, one, 0.1)
    efficiency = np.minimum(exponent(-1, each, 0.05), 0)
    snr = exponent(0, one, 0.4, -50, 22) + exponent(0, each, 0.1, -50, 0)
    both = snr + noise + gap - p_avg - efficiency
    downlink = both / 2 + exponent(0, each, 0.1, -30, 30)
    p_peak = p_avg + exponent(0.5, one, 0.2, -30, 40)
    fields = {
        "downlink": downlink,
        "uplink": both - downlink,
        "efficiency": efficiency,
        "weights": exponent(0, one, 0.2) + exponent(0, each, 0.1, -40, 0),
        "p_avg": p_avg[:, 0],
        "p_peak": p_peak[:, 0],
        "noise": noise[:, 0],
        "snr_gap": gap[:, 0],
        "si": (exponent(0, one, 0.2, -20, 45) + noise - p_peak)[:, 0],
    }
    fields = {
        name: 10 ** x.clip(-37 if name in ("noise", "snr_gap") else -45, 38)
        for name, x in fields.items()
    }
    return wpcn.Network(**fields).astype(np.float32)


def audit(network, solution, protocol, objective="wsr"):
    """Per draw, whether each kind of fault is present."""
    eps, tol = np.finfo(network.dtype).eps, 1e-6 if network.dtype == np.float64 else 1e-4
    n, s = (jax.tree.map(lambda x: np.asarray(x, float), tree) for tree in (network, solution))
    slack = 1 + 32 * eps
    with np.errstate(all="ignore"):
        over_peak = s.energy > n.p_peak[:, None] * s.tau * slack
        value = objective_of(n.weights, model_rates(n, s.tau, s.energy, protocol), objective)
        reported, bound = s.value, s.upper_bound
        if objective == "proportional-fair":
            total = np.maximum(n.weights.sum(-1), 1e-300)
            value, reported, bound = (np.exp(x / total) for x in (value, reported, bound))
    return {
        "nan": sum(np.isnan(x).reshape(len(value), -1).any(-1) for x in jax.tree.leaves(s)) > 0,
        "infeasible": (s.tau.sum(-1) > slack)
        | (s.energy.sum(-1) > n.p_avg * slack)
        | ((s.tau < 0) | (s.energy < 0) | over_peak).any(-1),
        "wrong value": np.abs(value - reported) > tol / 4 * value,
        "above bound": value > bound * (1 + tol / 4),
        "open gap": (s.status == 0) & (bound > value * (1 + 1.1 * tol)),
    }


def cross_check(rough, exact, objective="wsr"):
    """Whether two runs on one input contradict each other's bound."""
    rough, exact = jax.device_get((rough, exact))
    size = 1e-4 if objective == "proportional-fair" else 0
    return np.asarray(
        (exact.value > rough.upper_bound + 2e-5 * np.abs(rough.upper_bound) + size)
        | (rough.value > exact.upper_bound + 2e-5 * np.abs(exact.upper_bound) + size)
    )


def beaten(solution, rivals, objective="wsr"):
    """Whether an allocation found by other means is above the bound, or well above an optimum."""
    single = solution.value.dtype == np.float32
    value, bound, ok = (np.asarray(x) for x in (solution.value, solution.upper_bound, solution.ok))
    size = np.abs(np.nan_to_num(rivals, neginf=0)) + (objective == "proportional-fair")
    above_bound = rivals > bound + (2e-5 if single else 1e-11) * size
    return above_bound | (ok & (rivals > value + (1.2e-4 if single else 1.1e-6) * size))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("draws", type=int)
    parser.add_argument("--objective", default="wsr")
    parser.add_argument("--protocols", nargs="+", default=["hd", "split", "fd"])
    parser.add_argument("--rivals", type=int, default=100, help="conic solves in each group")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for protocol in args.protocols:
        for least, users, share in ((1, 4, 0.35), (5, 16, 0.45), (17, 100, 0.2)):
            draws = int(args.draws * share)
            single = hard_network(users, draws, users, least).astype(np.float32)
            double, solutions = single.astype(np.float64), []
            sample = [jax.device_get(double[i]) for i in range(min(args.rivals, draws))]
            rivals = np.array([rival_value(draw, protocol, args.objective) for draw in sample])
            for network in (single, double):
                solutions.append(wpcn.solve(network, protocol, objective=args.objective))
                faults = audit(network, solutions[-1], protocol, args.objective)
                faults["contradiction"] = cross_check(solutions[0], solutions[-1], args.objective)
                faults["beaten"] = beaten(solutions[-1][: len(sample)], rivals, args.objective)
                print(
                    f"{protocol:5} K {least}-{users} {network.dtype}: "
                    f"{int((~solutions[-1].ok).sum())} of {draws} not optimal; faults:",
                    {name: int(x.sum()) for name, x in faults.items() if x.any()} or "none",
                    flush=True,
                )


if __name__ == "__main__":
    main()
