"""Convex models of the field, typed as their papers state them, and hard draws for them."""

import functools

import jax.numpy as jnp
import numpy as np

import wpcn_jax as wpcn
from wpcn_jax import recipes


def draws(count, users, seed=0, dtype=np.float64, **fields):
    """Users at 2 to 30 m with Rayleigh fading, and powers from 10 mW to 10 W."""
    dice = np.random.default_rng(seed)
    mean = 1e-3 * dice.uniform(2, 30, (count, users)) ** -2.0
    power = 10 ** dice.uniform(-2, 1, count)
    given = {
        "downlink": mean * dice.exponential(size=mean.shape),
        "uplink": mean * dice.exponential(size=mean.shape),
        "p_avg": power,
        "p_peak": 2 * power,
        "weights": dice.uniform(0.5, 2, mean.shape),
        **{"noise": 1e-13, "efficiency": 0.5, "snr_gap": 9.55},
    }
    return wpcn.Network(**given | fields).astype(dtype)


def gains(n):
    return n.efficiency * n.downlink, n.uplink / (n.snr_gap * n.noise)


def rate(t, x):
    return t * jnp.log2(1 + x / t)


def paper_rates(m, n, duplex=True, upper=np.inf):
    tau = m.variable("tau", n.num_users + 1, upper=upper)
    energy = m.variable("energy", n.num_users + 1 if duplex else 1, upper=upper)
    m.require("block", tau.sum(), at_most=1)
    m.require("p_avg", energy.sum(), at_most=n.p_avg)
    m.require("p_peak", energy, at_most=n.p_peak * tau[: len(energy)])
    heard = energy.sum() - energy[1:] if duplex else energy[0]
    power = n.efficiency * n.downlink * heard / tau[1:]
    return m.report("rates", tau[1:] * jnp.log2(1 + n.uplink * power / (n.snr_gap * n.noise)))


def full_duplex(m, n):
    return n.weights @ paper_rates(m, n)


def half_duplex(m, n):
    return n.weights @ paper_rates(m, n, duplex=False)


def with_interference(m, n):
    """The paper's problem as it stands, which is not convex."""
    tau, energy = m.variable("tau", n.num_users + 1), m.variable("energy", n.num_users + 1)
    m.require("block", tau.sum(), at_most=1)
    m.require("p_avg", energy.sum(), at_most=n.p_avg)
    m.require("p_peak", energy, at_most=n.p_peak * tau)
    signal = n.efficiency * n.downlink * n.uplink * (energy.sum() - energy[1:])
    sinr = signal / (n.snr_gap * (n.noise * tau[1:] + n.si * energy[1:]))
    return n.weights @ m.report("rates", tau[1:] * jnp.log2(1 + sinr))


def max_min(m, n):
    return jnp.min(n.weights * paper_rates(m, n))


def fair(m, n):
    return n.weights @ jnp.log(paper_rates(m, n))


def too_wide(m, n):
    return 1e7 * jnp.sum(n.weights * paper_rates(m, n, upper=1e6))


def epigraph(m, n):
    level = m.variable("level", lower=-np.inf)
    m.require("level", 1e7 * n.weights * paper_rates(m, n, duplex=False), at_least=level)
    return level


def harmonic(m, n):
    return -jnp.sum(n.weights / paper_rates(m, n, duplex=False))


def demands(m, n):
    rates = paper_rates(m, n, duplex=False)
    m.require("demand", rates, at_least=0.02)
    return n.weights @ rates


def left_over(m, n):
    """Slot 0 is what the others leave."""
    (harvest, gain), tau = gains(n), m.variable("tau", upper=1)
    return (1 - tau) * jnp.log2(1 + (harvest * gain).sum() * n.p_avg * tau / (1 - tau))


def rational(m, n):
    (_, gain), curve = gains(n), wpcn.harvesters.Rational(saturation=1e-5, half_point=2e-5)
    tau, energy, sent = (
        m.variable("tau", n.num_users + 1),
        m.variable("energy"),
        m.variable("sent", n.num_users),
    )
    m.require("block", tau.sum(), equal_to=1)
    m.require("power", energy, at_most=jnp.minimum(n.p_avg, n.p_peak * tau[0]))
    m.require(
        "harvest",
        sent + 1e-8 * tau[1:],
        at_most=wpcn.perspective(curve, tau[0], n.downlink * energy),
    )
    return n.weights @ wpcn.link_rate(tau[1:], gain * sent)


def saturating(m, n):
    """The harvest is nested in the rate, and both are typed by hand."""
    (_, gain), tau, energy = (
        gains(n),
        m.variable("tau", n.num_users + 1),
        m.variable("energy", upper=n.p_avg),
    )
    m.require("block", tau.sum(), at_most=1)
    power = n.downlink * energy / tau[0]
    return n.weights @ rate(tau[1:], gain * tau[0] * 1e-5 * power / (power + 2e-5))


def states(m, n):
    """Batteries with an equation of state, which start empty and may spend only what they hold."""
    (harvest, gain), blocks = gains(n), 5
    tau, sent = (
        m.variable("tau", (blocks, n.num_users + 1)),
        m.variable("sent", (blocks, n.num_users)),
    )
    level = m.variable("level", (blocks + 1, n.num_users), upper=1e-5)
    m.require("block", tau.sum(1), at_most=1)
    m.require("start", level[0], equal_to=0)
    m.require(
        "state", level[1:], equal_to=level[:-1] + jnp.outer(tau[:, 0], n.p_avg * harvest) - sent
    )
    m.require("causal", sent, at_most=level[:-1])
    return rate(tau[:, 1:], gain[None] * sent).sum()


def running_sums(m, n, blocks=6):
    (harvest, gain), users = gains(n), n.num_users
    fading = (1 + 0.9 * np.cos(np.arange(blocks)[:, None] + 2 * np.arange(users))).astype(n.dtype)
    tau, sent = m.variable("tau", (blocks, users + 1)), m.variable("sent", (blocks, users))
    energy = m.variable("energy", blocks)
    m.require("block", tau.sum(1), at_most=1)
    m.require("p_peak", energy, at_most=n.p_peak * tau[:, 0])
    m.require("p_avg", energy.sum(), at_most=blocks * n.p_avg)
    m.require(
        "battery",
        jnp.cumsum(fading * jnp.outer(energy, harvest) - sent, 0),
        at_least=0,
        at_most=1e-5,
    )
    return rate(tau[:, 1:], fading * gain[None] * sent).sum()


def water_filling(m, n):
    power = m.variable("power", n.num_users)
    m.require("budget", power.sum(), equal_to=1e-6 * n.p_avg)
    return 1e6 * jnp.sum(n.weights * jnp.log2(1 + power * n.uplink / n.noise))


def least_power(m, n):
    power = m.variable("power", n.num_users)
    received = n.uplink * power
    m.require("sinr", received / (n.noise + 0.02 * (received.sum() - received)), at_least=n.weights)
    return -power.sum()


def least_energy(m, n):
    time = m.variable("time", n.num_users)
    m.require("deadline", time.sum(), at_most=0.1)
    return -jnp.sum(
        time * (2 ** (1e5 * n.weights / (1e6 * time)) - 1) * n.noise / n.uplink + 1e-7 * time
    )


def joules_per_bit(m, n):
    """With circuits at the access point that run whatever it does."""
    (harvest, gain), tau = gains(n), m.variable("tau", n.num_users + 1)
    m.require("block", tau.sum(), at_most=1)
    return -(n.p_avg * tau[0] + 0.1) / (
        1e6 * rate(tau[1:], gain * harvest * n.p_avg * tau[0]).sum()
    )


def scale_free(m, n):
    """Bits per joule without a least rate: every multiple of an optimum is one."""
    (harvest, gain), tau = gains(n), m.variable("tau", n.num_users + 1)
    m.require("block", tau.sum(), at_most=1)
    return rate(tau[1:], gain * harvest * n.p_avg * tau[0]).sum() / (
        n.p_avg * tau[0] + 0.1 * tau.sum()
    )


def bits_per_joule(m, n):
    power = m.variable("power", n.num_users, upper=n.p_avg)
    return 1e6 * jnp.log2(1 + power * n.uplink / n.noise).sum() / (power.sum() / 0.4 + 0.1)


def computing(m, n):
    """Partial offloading, with local rates that go as the cube root of the energy."""
    (harvest, gain), tau = gains(n), m.variable("tau", n.num_users + 1)
    sent, local = m.variable("sent", n.num_users), m.variable("local", n.num_users)
    m.require("block", tau.sum(), at_most=1)
    m.require("harvest", sent + local, at_most=harvest * n.p_avg * tau[0])
    return n.weights @ ((local / 1e-26) ** (1 / 3) / 100 + 2e6 * rate(tau[1:], gain * sent))


def latency(m, n):
    """The slowest user's time to send and to compute, with shares of a band and of a server."""
    band, cycles = m.variable("band", n.num_users), m.variable("cycles", n.num_users)
    m.require("band", band.sum(), at_most=1e7)
    m.require("server", cycles.sum(), at_most=1e10)
    return -jnp.max(1e5 * n.weights / rate(band, n.uplink * 1e-3 * n.p_avg / 4e-21) + 1e8 / cycles)


def placement(m, n):
    """The least sum of distances, with no range at all."""
    users = jnp.stack([jnp.log(n.downlink), jnp.log(n.uplink)], 1)
    offsets = m.variable("place", 2, lower=-np.inf)[None] - users
    return -n.weights @ jnp.sqrt((offsets**2).sum(1) + 0.25)


def geometric(m, n):
    """The sum rate at high SINR, in the logarithms of the powers."""
    level = m.variable("level", n.num_users, lower=-np.inf, upper=jnp.log(n.p_avg))
    received = jnp.log(n.uplink) + level
    others = 1e-3 * (1 - jnp.eye(n.num_users, dtype=n.dtype)) @ jnp.exp(received)
    return n.weights @ (received - jnp.log(n.noise + others))


def crowded(m, n):
    """SINR targets that interference puts out of reach in some draws, with no limit on power."""
    power = m.variable("power", n.num_users)
    received = n.uplink * power
    m.require("sinr", received, at_least=n.weights * (n.noise + 0.2 * (received.sum() - received)))
    return -power.sum()


def greedy(m, n):
    """Each demand alone is often in reach where all together are not."""
    rates = paper_rates(m, n)
    m.require("demand", rates, at_least=0.25 * n.weights)
    m.require("sum", rates.sum(), at_least=4)
    return n.weights @ rates


def coverage(m, n):
    """A place within reach of all users."""
    users = jnp.stack([jnp.log(n.downlink), jnp.log(n.uplink)], 1)
    place = m.variable("place", 2, lower=-np.inf)
    m.require("reach", ((place[None] - users) ** 2).sum(1), at_most=6)
    return place[0]


def thrifty(m, n):
    """Bits per joule with a convex denominator, and a least rate."""
    power = m.variable("power", n.num_users, upper=1e-6 * n.p_avg)
    rates = jnp.log2(1 + power * n.uplink / n.noise)
    m.require("least", rates, at_least=1)
    m.require("budget", power.sum(), at_most=1e-6 * n.p_avg)
    return rates.sum() / (1e-7 + power.sum() + 1e6 * (power**2).sum())


def wide_times(m, n):
    """No linear limit narrows these ranges."""
    (harvest, gain), tau = gains(n), m.variable("tau", n.num_users + 1, upper=1e6)
    m.require("demand", rate(tau[1:], gain * harvest * 1e3 * n.p_avg * tau[0]), at_least=1)
    return -tau.sum()


def short_slots(m, n):
    """In its shortest slot, a user would need 2^1000 joules."""
    time = m.variable("time", n.num_users, lower=1e-4, upper=1e6)
    bits = m.variable("bits", n.num_users, upper=1e5)
    m.require("deadline", time.sum(), at_most=0.1)
    m.require("bits", n.weights @ bits, at_least=2e5)
    return -jnp.max(wpcn.link_energy(time, bits / 1e6) * n.noise / n.uplink)


def priced(m, n):
    """A profit, with powers that may be a million times what pays."""
    power = m.variable("power", n.num_users, upper=1e6 * n.p_avg)
    return 1e7 * jnp.log2(1 + power * n.uplink / n.noise).sum() - 1e8 * (
        power.sum() + (power**3).sum()
    )


GAINS = np.array([[1.0, 2.0, 4.0], [0.1, 3.0, 5.0], [2.0, 2.0, 2.0], [0.0, 1.0, 9.0]])


def water_pouring(m, data):
    """The smallest model, on a dict of data. ``water_level`` solves it."""
    power = m.variable("power", len(data["gain"]))
    m.require("budget", power.sum(), at_most=data["power"])
    return m.report("rates", jnp.log1p(data["gain"] * power)).sum()


def water_level(gains, power):
    floors = np.sort(1 / np.maximum(gains, 1e-9))
    return ((power + floors.cumsum(-1)) / np.arange(1, floors.shape[-1] + 1)).min(-1)


CIRCUITS = {"circuit_power": 1e-8, "stored_energy": 1e-7}
RECIPES = {
    "noma": (wpcn.maximize, 10, {"circuit_power": 1e-10}),
    "energy_efficiency": (wpcn.maximize, 5, CIRCUITS),
    "batteries": (wpcn.maximize, 3, {}),
    "least_time": (wpcn.minimize, 5, {}),
    "backscatter": (wpcn.maximize, 5, {"circuit_power": 1e-8}),
    "cooperation": (wpcn.maximize, 2, {}),
    "beacons": (wpcn.maximize, 6, {}),
    "offloading_energy": (wpcn.minimize, 5, {}),
}
"""Each one's front door, its users, and the fields that its draws get."""
OTHERS = [
    *(full_duplex, half_duplex, max_min, fair, too_wide, epigraph, harmonic, demands, left_over),
    *(rational, saturating, states, running_sums, water_filling, least_power, least_energy),
    *(joules_per_bit, scale_free, bits_per_joule, computing, latency, placement, geometric),
]
"""All are maximised."""
SOMETIMES_INFEASIBLE = [demands, crowded, greedy, coverage, thrifty]
OTHERS += [*SOMETIMES_INFEASIBLE[1:], wide_times, short_slots, priced]


def case(name, count, seed=0, dtype=np.float64):
    """A function from a network to its result, and draws for it."""
    if name in RECIPES:
        door, users, fields = RECIPES[name]
        return functools.partial(door, getattr(recipes, name)), draws(
            count, users, seed, dtype, **fields
        )
    users = 3 if name in ("states", "running_sums") else 5
    return functools.partial(wpcn.maximize, globals()[name]), draws(count, users, seed, dtype)


NAMES = [*RECIPES, *(x.__name__ for x in OTHERS)]
