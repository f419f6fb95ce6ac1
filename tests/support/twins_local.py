"""The recipes that are not convex again, for SciPy's SLSQP with exact derivatives, and starts.

Each takes one draw of numpy arrays and a start, which has the recipe's variables by name. JAX
supplies the derivatives, and must be set to float64.
"""

import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.optimize import Bounds, minimize

SHORTEST = 1e-9
"""A slot's lower limit, where a rate's slope is still finite."""


class Found(NamedTuple):
    """Where SLSQP ended.

    Attributes:
        value: the recipe's objective at ``point``.
        violation: the most by which ``point`` misses a limit, in units of that limit's size.
        seconds: of the search alone, without compiling.
        point: the recipe's variables by name, in its units.
        converged: whether SLSQP says so.
    """

    value: float
    violation: float
    seconds: float
    point: dict
    converged: bool


def _rate(t, x):
    return t * jnp.log1p(x / t) / np.log(2)


def _units(n):
    joules = n.efficiency * n.downlink * n.p_avg
    return joules, joules * n.uplink / (n.snr_gap * n.noise)


def _slsqp(model, ranged, point, steps, tol, weight=1.0):
    """Maximise the least of some terms.

    ``ranged`` has each variable's start, lower and upper limit, and ``model`` maps the variables
    to the terms and to slacks that must be at least 0. ``point`` maps them to the recipe's.
    The objective starts at ``weight``.
    """
    full = [
        {name: np.broadcast_to(x[i], np.shape(x[0])).astype(float) for name, x in ranged.items()}
        for i in range(3)
    ]
    (start, unravel), (lower, _), (upper, _) = map(ravel_pytree, full)
    start = np.clip(start, lower, upper)
    unit = float(model(unravel(start))[0].min())

    def slacks(x):
        terms, limits = model(unravel(x[:-1]))
        return jnp.concatenate([terms / unit - x[-1], *map(jnp.ravel, limits)])

    start = np.r_[start, 1]
    values, slopes = (jax.jit(f).lower(start).compile() for f in (slacks, jax.jacrev(slacks)))
    descent = np.r_[np.zeros(len(start) - 1), -weight]
    began = time.perf_counter()
    found = minimize(
        lambda x: (-weight * x[-1], descent.copy()),
        start,
        jac=True,
        method="SLSQP",
        bounds=Bounds(np.r_[lower, 0], np.r_[upper, np.inf]),
        constraints={
            "type": "ineq",
            "fun": lambda x: np.array(values(x)),
            "jac": lambda x: np.array(slopes(x)),
        },
        options={"ftol": tol, "maxiter": steps},
    )
    seconds = time.perf_counter() - began
    end = unravel(np.clip(found.x[:-1], lower, upper))
    terms, limits = model(end)
    violation = max(0.0, *(-float(x.min()) for x in limits))
    end = point(jax.device_get(end))
    return Found(float(terms.min()), violation, seconds, end, bool(found.success))


def _places(users, positions):
    turns = np.exp(2j * np.pi * np.arange(users) / users)
    return 10 * np.c_[turns.real, turns.imag] if positions is None else np.asarray(positions)


def _nearness(path, places, height):
    return 1 / (1 + (((path[:, None] - places[None]) / height) ** 2).sum(2))


def circular_flight(n, positions=None, points=40, height=5.0, stride=1.0):
    """The usual start: a circle within the speed limit, equal slots, and equal feasible energies.

    ``n`` may be a batch.
    """
    places, slots = _places(n.num_users, positions), n.num_users + 1
    centre, turns = places.mean(0), np.exp(2j * np.pi * np.arange(points) / points)
    room = np.minimum(centre - places.min(0), places.max(0) - centre).min() + height
    spread = np.linalg.norm(places - centre, axis=1).mean()
    radius = 0.99 * min(stride / (2 * np.sin(np.pi / points)), spread, room)
    path = centre + radius * np.c_[turns.real, turns.imag]
    joules = np.asarray(n.efficiency * n.downlink * n.p_avg[..., None])
    sent = 0.99 * joules * _nearness(path, places, height).mean(0) / slots
    start = {"path": path, "tau": np.full((points, slots), 0.999 / slots)}
    start = {name: np.tile(x, (*n.batch_shape, 1, 1)) for name, x in start.items()}
    return start | {"sent": np.repeat(sent[..., None, :], points, -2)}


def flying_access_point(
    n, start, positions=None, height=5.0, stride=1.0, shortest=1e-4, steps=1000, tol=1e-5
):
    """The path is in units of the height, and energy in those of a block's mean harvest.

    A mean over the points has small slopes, and SLSQP does best with them scaled up. Most slots end
    empty, where a rate has no derivative. With a smaller ``shortest`` SLSQP often fails there, and
    this one costs it about 2e-4 of the value.
    """
    (joules, snr), places = _units(n), _places(n.num_users, positions)
    share = _nearness(np.asarray(start["path"]), places, height).mean(0)

    def model(x):
        tau, sent, path = x["tau"], x["sent"] * share[None], x["path"] * height
        near = _nearness(path, places, height)
        rates = _rate(tau[:, 1:], snr[None] * near * sent).mean(0)
        speed = 1 - ((path[1:] - path[:-1]) ** 2).sum(1) / stride**2
        balance = (tau[:, :1] * near - sent).mean(0) / share
        return n.weights * rates, [1 - tau.sum(1), speed, balance]

    ranged = {
        "path": (start["path"] / height, places.min(0) / height - 1, places.max(0) / height + 1),
        "tau": (start["tau"], shortest, np.inf),
        "sent": (start["sent"] / (joules * share), 0, np.inf),
    }

    def point(x):
        return x | {"path": x["path"] * height, "sent": x["sent"] * joules * share}

    return _slsqp(model, ranged, point, steps, tol, weight=len(start["path"]))


def flat_surface(n, elements=16):
    """A start with phases of 0 and equal slots."""
    tau = np.full(n.num_users + 1, 1 / (n.num_users + 1))
    energy = 0.99 * min(n.p_avg, n.p_peak * tau[0])
    return {"phases": np.zeros(elements), "tau": 0.999 * tau, "energy": energy}


def reflecting_surface(n, start, cascade=None, steps=1000, tol=1e-10):
    snr, users = _units(n)[1], n.num_users
    if cascade is None:
        sines = np.sin(np.radians(np.linspace(-60, 60, users)))
        cascade = 0.1 * np.exp(1j * np.pi * sines[:, None] * np.arange(16))

    def model(x):
        tau, angles = x["tau"], np.angle(cascade) + x["phases"][None]
        parts = [(abs(cascade) * f(angles)).sum(1) for f in (jnp.cos, jnp.sin)]
        boost = (1 + parts[0]) ** 2 + parts[1] ** 2
        total = n.weights @ _rate(tau[1:], snr * boost**2 * x["energy"])
        return total[None], [1 - tau.sum(), tau[0] - n.p_avg / n.p_peak * x["energy"]]

    ranged = {
        "phases": (start["phases"], -2 * np.pi, 2 * np.pi),
        "tau": (start["tau"], SHORTEST, np.inf),
        "energy": (start["energy"] / n.p_avg, 0, 1),
    }
    return _slsqp(model, ranged, lambda x: x | {"energy": x["energy"] * n.p_avg}, steps, tol)


def even_beam(n):
    """A start with equal slots, the same power in all directions, and equal SNRs."""
    (joules, snr), size = _units(n), n.antennas.shape[1]
    each = 0.99 * min(n.p_avg, n.p_peak / 2) / size
    weakest = (snr * each / n.p_avg * (abs(n.antennas) ** 2).sum(1)).min()
    beam = each * np.eye(size, dtype=complex)
    return {"tau": np.full(2, 0.499), "beam": beam, "sent": 0.99 * weakest * joules / snr}


def mmse_rates(n, time, sent):
    """By SINR_k = p_k g_kᴴ (I + Σ_j≠k p_j g_j g_jᴴ)⁻¹ g_k."""
    ways = n.antennas / np.linalg.norm(n.antennas, axis=1, keepdims=True)
    power = sent * n.uplink / (n.snr_gap * n.noise) / time
    others = ((1 - np.eye(n.num_users)) * power[None]).astype(complex)
    noise = np.eye(ways.shape[1])[None] + jnp.einsum("kj,jm,jn->kmn", others, ways, ways.conj())
    filters = jnp.linalg.solve(noise, ways[..., None])[..., 0]
    return time * jnp.log1p(power * (ways.conj() * filters).sum(1).real) / np.log(2)


def mmse(n, start, steps=1000, tol=1e-10):
    """``simultaneous_uplink`` with "mmse". The beam is LLᴴ, for any square L."""
    (joules, snr), lengths = _units(n), (abs(n.antennas) ** 2).sum(1)
    weakest = (n.weights * np.log1p(snr * lengths)).min()
    unit = joules * np.expm1(weakest / n.weights) / snr
    powers, axes = np.linalg.eigh(np.asarray(start["beam"]) / n.p_avg)
    root = axes * np.sqrt(np.maximum(powers, 0))

    def model(x):
        tau, sent, energy = x["tau"], x["sent"] * unit, (x["root"] ** 2).sum()
        fields = n.antennas.conj() @ jax.lax.complex(*x["root"])
        spare = ((fields.real**2 + fields.imag**2).sum(1) - sent / joules) / lengths
        limits = [1 - tau.sum(), 1 - energy, tau[0] - n.p_avg / n.p_peak * energy, spare]
        return n.weights * mmse_rates(n, tau[1], sent), limits

    ranged = {
        "tau": (start["tau"], SHORTEST, np.inf),
        "sent": (start["sent"] / unit, 0, np.inf),
        "root": (np.stack([root.real, root.imag]), -np.inf, np.inf),
    }

    def point(x):
        root = x["root"][0] + 1j * x["root"][1]
        return {"tau": x["tau"], "sent": x["sent"] * unit, "beam": n.p_avg * root @ root.conj().T}

    return _slsqp(model, ranged, point, steps, tol)
