"""Power gains from a geometry and fading."""

from typing import Any

import jax
import numpy as np
from jax import Array

from .._core import uniforms
from .._core.arguments import as_count, as_float_dtype, as_real_array
from .._core.host import copy_to_jax
from ._inputs import (
    converter,
    ends_of,
    evaluated,
    length_of,
    numbering,
    offsets_of,
    per_link,
    require,
    seed_and_start,
)


def _fading(xp: Any, size: Any, phase: Any, rician_k: Any) -> Any:
    """Unit-mean power of a line-of-sight ray plus complex Gaussian scatter; ``None`` has no ray."""
    scatter = -xp.log1p(-size)
    if rician_k is None:
        return scatter
    diffuse = 1 / (1 + rician_k)
    radius, angle = xp.sqrt(diffuse * scatter), 2 * np.pi * phase
    return (xp.sqrt(1 - diffuse) + radius * xp.cos(angle)) ** 2 + (radius * xp.sin(angle)) ** 2


def _gain(distance: Any, exponent: Any, at_one_metre: Any, fading: Any) -> Any:
    return at_one_metre * distance**-exponent * fading


def channels(
    draws: int,
    users: int | None = None,
    *,
    seed: int = 0,
    start: Any = 0,
    distance_range: tuple[float, float] = (5.0, 10.0),
    distances: Any = None,
    positions: Any = None,
    access_point: Any = None,
    path_loss_exponent: Any = 2.0,
    reference_gain: Any = 1e-3,
    rician_k: Any = 0.0,
    reciprocal: bool = False,
    dtype: Any = None,
) -> tuple[Array, Array]:
    """Downlink and uplink power gains, each ``(draws, K)``; differentiable in the geometry.

    A gain is ``reference_gain · distance ** -path_loss_exponent`` times unit-mean fading. Those
    two and ``rician_k`` may be ``(K,)`` for one per user, or ``(draws, 1)`` for one per draw.

    Args:
        draws: how many draws.
        users: K; by default 10, or as many as ``distances`` or ``positions`` has.
        seed: an integer from 0 to 2**64 − 1.
        start: the number of the first draw; draws are numbered below 2**32.
        distance_range: metres; each distance is uniform in it, unless fixed by the next two.
        distances: ``(K,)`` or ``(draws, K)`` metres.
        positions: ``(K, D)`` or ``(draws, K, D)`` metres.
        access_point: ``(D,)`` or ``(draws, D)`` metres; the origin by default.
        path_loss_exponent: the same on both links.
        reference_gain: the mean gain at one metre.
        rician_k: linear ratio of direct to scattered power; 0 is Rayleigh, ``inf`` no fading.
        reciprocal: give both links the same gain instead of independent fading.
        dtype: float32 or float64; JAX's default float if not given.
    """
    dtype = jax.dtypes.canonicalize_dtype(as_float_dtype(dtype))
    draws, seed, start = numbering(draws, seed, start)
    if positions is not None and distances is not None:
        raise ValueError("give distances or positions, not both")
    if access_point is not None and positions is None:
        raise ValueError("access_point needs positions")
    geometry = {"distances": distances, "positions": positions, "access_point": access_point}
    links = {
        **ends_of("distance_range", distance_range, "distance"),
        "path_loss_exponent": path_loss_exponent,
        "reference_gain": reference_gain,
        "rician_k": rician_k,
    }
    given = links | {name: x for name, x in geometry.items() if x is not None}
    given = {name: as_real_array(name, x) for name, x in given.items()}
    for name in links:
        require(name, given[name], positive=name.startswith("distance"))
    xp, convert = converter([start, *given.values()], dtype)
    given = {name: convert(x) for name, x in given.items()}

    with np.errstate(all="ignore"):  # A gain out of range is flagged where it is solved.
        distances = given.get("distances")
        if positions is not None:
            distances = length_of(
                xp, offsets_of(given["positions"], given.get("access_point"), draws)
            )
        if users is None:
            users = 10 if distances is None else xp.atleast_1d(distances).shape[-1]
        users = as_count("users", users, 1, 2**30)
        near, far, exponent, at_one_metre, ray = (
            per_link(name, given[name], draws, users) for name in links
        )
        if distances is not None:
            require("every distance to the access point", distances, positive=True)
            if distances.shape[-1:] not in ((), (1,), (users,)):
                raise ValueError(f"users is {users}, but the geometry has {distances.shape[-1]}")
            distances = per_link("distances", distances, draws, users)

        origin = seed_and_start(xp, seed, start)
        uniform = uniforms.numbers(xp, uniforms.of_users, *origin, (draws, users), dtype)
        if distances is None:
            distances = near + (far - near) * uniform[0]
        ray = None if isinstance(rician_k, int | float) and rician_k == 0 else ray
        pairs = [uniform[1:3]] if reciprocal else [uniform[1:3], uniform[3:]]
        fadings = xp.stack([_fading(xp, size, phase, ray) for size, phase in pairs])
        gains = evaluated(_gain, distances, exponent, at_one_metre, fadings)
    if xp is np:
        gains = [copy_to_jax(link, link.shape, dtype) for link in gains]
    return gains[0], gains[-1]
