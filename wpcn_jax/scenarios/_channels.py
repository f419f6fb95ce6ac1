"""Seeded channel draws. The defaults are the simulation set-up of Ju and Zhang (2014).

The random numbers behind user k of draw n depend on the seed, n and k alone. A batch can be
made in pieces, a smaller network is the first users of a larger one, and a smaller array is the
first antennas of a larger one.
"""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import _droo, _uniforms
from ._arguments import as_count, as_float_dtype, as_real_array, complex_of, is_traced, unwrapped
from ._fork import refuse_if_forked
from ._host import copy_to_jax, numpy_will_do, own_copy, to_jax
from ._masking import masked
from ._network import Network, common_dtype
from ._rates import self_interference
from ._units import db_to_linear

__all__ = ["channels", "droo", "linear_array", "paper", "paper_si", "steering"]

_HALF_WAVELENGTH = 0.5
_FRONT = (-np.pi / 2, np.pi / 2)
"""Every direction that a linear array can tell apart."""


def paper_si(loopback_db: Any) -> Any:
    """γ for a loopback gain φ in decibels, with the paper's ε = β = −60 dB."""
    return self_interference(db_to_linear(loopback_db), 1e-6, 1e-6)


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


def _evaluated(formula: Callable[..., Any], *operands: Any) -> Any:
    return masked(formula, *operands) if isinstance(operands[0], Array) else formula(*operands)


def _converter(arrays: Iterable[Any], dtype: np.dtype) -> tuple[Any, Callable[[Any], Any]]:
    """numpy where it will do, since JAX would compile every step for every number of draws."""
    refuse_if_forked()
    if numpy_will_do(arrays):
        return np, lambda x: own_copy(x, x.shape, dtype)
    return jnp, lambda x: to_jax(x, dtype)


def _require(name: str, value: Any, *, positive: bool = False) -> None:
    """Range check, where the value is known."""
    if not is_traced(value):
        array = np.asarray(value)
        if not np.all(array > 0 if positive else array >= 0):
            raise ValueError(f"{name} must be {'above' if positive else 'at least'} 0; got {value}")


def _per_link(name: str, array: Any, draws: int, users: int) -> Any:
    """``array`` with an axis for draws and one for users."""
    shape = (1,) * (2 - array.ndim) + array.shape
    if len(shape) > 2 or shape[0] not in (1, draws) or shape[1] not in (1, users):
        raise ValueError(
            f"{name} has shape {array.shape}; give one value, one per user as ({users},), one per "
            f"draw as ({draws}, 1), or ({draws}, {users})"
        )
    return array.reshape(shape)


def _offsets(positions: Any, access_point: Any, draws: int) -> Any:
    """``(1 or draws, K, D)`` from the access point to each user."""
    if positions.ndim not in (2, 3) or positions.shape[:-2] not in ((), (1,), (draws,)):
        raise ValueError(
            f"positions must have shape (K, D) or ({draws}, K, D); got {positions.shape}"
        )
    positions = positions if positions.ndim == 3 else positions[None]
    if access_point is None:
        return positions
    (users, space), shape = positions.shape[1:], access_point.shape
    if len(shape) == 2 and shape[0] in (1, draws):
        shape = (shape[0], 1, shape[1])
    shape = (1,) * (3 - len(shape)) + shape
    fits = zip(shape, (draws, users, space), strict=False)
    if len(shape) > 3 or any(size not in (1, wanted) for size, wanted in fits):
        raise ValueError(
            f"access_point must have shape ({space},), or ({draws}, {space}) for one per draw; "
            f"got {access_point.shape}"
        )
    if access_point.ndim == 2 and shape[1] > 1:
        warnings.warn(
            f"access_point has a row per user, not per draw, and is taken so; with as many draws "
            f"as users it would be taken per draw. Give it the shape {shape} to say which",
            stacklevel=3,
        )
    return positions - access_point.reshape(shape)


def _ends(name: str, value: Any, what: str) -> dict[str, Any]:
    """The two ends of a range, under the names by which messages know them."""
    try:
        least, greatest = unwrapped(value)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be the least and the greatest {what}; got {value!r}"
        ) from None
    return {f"{name}[0]": least, f"{name}[1]": greatest}


def _seed_and_start(xp: Any, seed: int, start: Any) -> tuple[np.ndarray, Any]:
    """As the words that ``_uniforms`` takes."""
    return np.array(divmod(seed, 2**32), np.uint32), xp.asarray(start).astype(np.uint32)


def _numbering(draws: Any, seed: Any, start: Any) -> tuple[int, int, Any]:
    """The arguments that say which draws to make, checked."""
    draws, seed = as_count("draws", draws, 0, 2**32), as_count("seed", seed, 0, 2**64 - 1)
    if not isinstance(start, Array):
        start = np.uint32(as_count("start", start, 0, 2**32 - max(draws, 1)))
    return draws, seed, start


def _length(xp: Any, offsets: Any) -> Any:
    """The norm, whose slope is 0 where a draw is invalid."""
    squared = _evaluated(xp.square, offsets).sum(-1)
    return xp.where(squared > 0, xp.sqrt(xp.where(squared > 0, squared, 1)), squared)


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
    draws, seed, start = _numbering(draws, seed, start)
    if positions is not None and distances is not None:
        raise ValueError("give distances or positions, not both")
    if access_point is not None and positions is None:
        raise ValueError("access_point needs positions")
    geometry = {"distances": distances, "positions": positions, "access_point": access_point}
    links = {
        **_ends("distance_range", distance_range, "distance"),
        "path_loss_exponent": path_loss_exponent,
        "reference_gain": reference_gain,
        "rician_k": rician_k,
    }
    given = links | {name: x for name, x in geometry.items() if x is not None}
    given = {name: as_real_array(name, x) for name, x in given.items()}
    for name in links:
        _require(name, given[name], positive=name.startswith("distance"))
    xp, convert = _converter([start, *given.values()], dtype)
    given = {name: convert(x) for name, x in given.items()}

    with np.errstate(all="ignore"):  # A gain out of range is flagged where it is solved.
        distances = given.get("distances")
        if positions is not None:
            distances = _length(xp, _offsets(given["positions"], given.get("access_point"), draws))
        if users is None:
            users = 10 if distances is None else xp.atleast_1d(distances).shape[-1]
        users = as_count("users", users, 1, 2**30)
        near, far, exponent, at_one_metre, ray = (
            _per_link(name, given[name], draws, users) for name in links
        )
        if distances is not None:
            _require("every distance to the access point", distances, positive=True)
            if distances.shape[-1:] not in ((), (1,), (users,)):
                raise ValueError(f"users is {users}, but the geometry has {distances.shape[-1]}")
            distances = _per_link("distances", distances, draws, users)

        make = _uniforms.in_numpy if xp is np else _uniforms.in_jax
        uniform = make(*_seed_and_start(xp, seed, start), draws, users, dtype)
        if distances is None:
            distances = near + (far - near) * uniform[0]
        ray = None if isinstance(rician_k, int | float) and rician_k == 0 else ray
        pairs = [uniform[1:3]] if reciprocal else [uniform[1:3], uniform[3:]]
        fadings = xp.stack([_fading(xp, size, phase, ray) for size, phase in pairs])
        gains = _evaluated(_gain, distances, exponent, at_one_metre, fadings)
    if xp is np:
        gains = [copy_to_jax(link, link.shape, dtype) for link in gains]
    return gains[0], gains[-1]


def paper(
    draws: int,
    users: int | None = None,
    *,
    p_avg: Any = 0.1,
    peak_ratio: Any = 2.0,
    noise: Any = 1e-13,
    efficiency: Any = 0.5,
    snr_gap: Any = 10.0**0.98,
    si: Any = 0.0,
    weights: Any = 1.0,
    **channel_options: Any,
) -> Network:
    """A ``Network`` of seeded draws, by default the paper's at 20 dBm with perfect cancellation.

    ``peak_ratio`` is ``p_peak / p_avg``. Other keywords go to ``channels``.
    """
    downlink, uplink = channels(draws, users, **channel_options)
    given = as_real_array("p_avg", p_avg), as_real_array("peak_ratio", peak_ratio)
    try:
        np.broadcast_shapes(*(x.shape for x in given))
    except ValueError:
        raise ValueError(
            f"p_avg has shape {given[0].shape} and peak_ratio {given[1].shape}, which do not "
            "broadcast; to sweep over both, add an axis, as in p_avg[:, None]"
        ) from None
    xp, convert = _converter(given, downlink.dtype)
    p_avg, peak_ratio = map(convert, given)
    unlimited = peak_ratio == jnp.inf
    p_peak = _evaluated(xp.multiply, p_avg, xp.where(unlimited, 1, peak_ratio))
    return Network(
        downlink=downlink,
        uplink=uplink,
        p_avg=p_avg,
        p_peak=xp.where(unlimited, np.inf, p_peak),
        noise=noise,
        efficiency=efficiency,
        snr_gap=snr_gap,
        si=si,
        weights=weights,
    ).astype(downlink.dtype)


def _response(xp: Any, sines: Any, spacing: Any, antennas: int) -> list[Any]:
    """The real and imaginary parts of a plane wave along the array; antenna 0 has phase 0."""
    step = _evaluated(xp.multiply, sines, spacing)[..., None]
    phase = _evaluated(xp.multiply, step, 2 * np.pi * xp.arange(antennas, dtype=step.dtype))
    return [_evaluated(part, phase) for part in (xp.cos, xp.sin)]


def _joined(real: Any, imaginary: Any) -> Array:
    if isinstance(real, Array):
        return jax.lax.complex(real, imaginary)
    return copy_to_jax(real + 1j * imaginary, real.shape, complex_of(real.dtype))


def steering(angles: Any, antennas: int, spacing: Any = _HALF_WAVELENGTH) -> Array:
    """The response ``(..., M)`` of a uniform linear array; differentiable in angles and spacing.

    Entry m is exp(2πi · m · spacing · sin(angle)), from m = 0. It is the channel vector h of a user
    in line of sight at that angle, so hᴴWh is the power that a covariance W sends there.

    Args:
        angles: ``(...)`` radians from broadside.
        antennas: M.
        spacing: between neighbouring antennas, in wavelengths; it broadcasts with ``angles``.
    """
    antennas = as_count("antennas", antennas, 1, 2**30)
    given = as_real_array("angles", angles), as_real_array("spacing", spacing)
    _require("spacing", given[1])
    try:
        np.broadcast_shapes(*(x.shape for x in given))
    except ValueError:
        raise ValueError(
            f"angles has shape {given[0].shape} and spacing {given[1].shape}, which do not "
            "broadcast"
        ) from None
    xp, convert = _converter(given, common_dtype((angles, spacing), given))
    angles, spacing = map(convert, given)
    with np.errstate(invalid="ignore"):
        return _joined(*_response(xp, _evaluated(xp.sin, angles), spacing, antennas))


def _vector_fading(xp: Any, size: Any, phase: Any, rician_k: Any, response: list[Any]) -> list[Any]:
    """The real and imaginary parts of each antenna's coefficient, whose power is ``_fading``."""
    diffuse = 1 / (1 + rician_k[..., None])
    radius, angle = xp.sqrt(diffuse * -xp.log1p(-size)), 2 * np.pi * phase
    return [
        _evaluated(xp.multiply, xp.sqrt(1 - diffuse), ray) + radius * part(angle)
        for ray, part in zip(response, (xp.cos, xp.sin), strict=True)
    ]


def _sines(xp: Any, given: dict[str, Any], uniform: Any) -> Any:
    """Of each user's angle from broadside: that of its position, the one given, or a drawn one."""
    draws, users = uniform.shape
    if "positions" in given:
        offsets = _offsets(given["positions"], given.get("access_point"), draws)
        return _evaluated(xp.divide, offsets[..., 0], _length(xp, offsets))
    if "angles" in given:
        return _evaluated(xp.sin, _per_link("angles", given["angles"], draws, users))
    least, greatest = (
        _per_link(name, given[name], draws, users) for name in ("angle_range[0]", "angle_range[1]")
    )
    return _evaluated(xp.sin, least + (greatest - least) * uniform)


def linear_array(
    draws: int,
    users: int | None,
    antennas: int,
    *,
    seed: int = 0,
    start: Any = 0,
    spacing: Any = _HALF_WAVELENGTH,
    angle_range: tuple[float, float] | None = None,
    angles: Any = None,
    rician_k: Any = 0.0,
    reciprocal: bool = False,
    **options: Any,
) -> Network:
    """``paper`` with a uniform linear array at the access point; differentiable in the geometry.

    ``downlink`` is the path loss. A user's vector in ``antennas`` is a ray along ``steering`` plus
    independent scatter, with a mean power of 1 in each entry. ``uplink`` is the path loss times
    ‖g‖² for a second such vector g, which is the gain after maximum-ratio combining. The first M
    entries do not depend on M, and one antenna gives the gains of ``paper``.

    Args:
        draws, users, seed, start: as for ``channels``.
        antennas: M.
        spacing: between neighbouring antennas, in wavelengths.
        angle_range: radians from broadside; each angle is uniform in it, by default ±π/2.
        angles: ``(K,)`` or ``(draws, K)`` radians, instead. With ``positions`` the angles follow
            from those, for an array that lies along the first coordinate.
        rician_k: linear ratio of direct to scattered power. At 0, which is Rayleigh fading, there
            is no ray, so the angles and the spacing have no effect.
        reciprocal: make g the downlink's vector.
        **options: the other keywords of ``paper`` and ``channels``.
    """
    draws, seed, start = _numbering(draws, seed, start)
    antennas = as_count("antennas", antennas, 1, 2**30)
    placing = {"angles": angles, "angle_range": angle_range, "positions": options.get("positions")}
    if len(placed := [name for name, x in placing.items() if x is not None]) > 1:
        raise ValueError(f"give {placed[0]} or {placed[1]}, not both")
    given = {
        **_ends("angle_range", _FRONT if angle_range is None else angle_range, "angle"),
        **{
            name: x
            for name in ("positions", "access_point")
            if (x := options.get(name)) is not None
        },
        **({} if angles is None else {"angles": angles}),
        "spacing": spacing,
        "rician_k": rician_k,
    }
    given = {name: as_real_array(name, x) for name, x in given.items()}
    for name in ("spacing", "rician_k"):
        _require(name, given[name])
    if users is None and options.get("distances") is None and np.ndim(given.get("angles", 0)):
        users = given["angles"].shape[-1]
    aimed = placed in (["angles"], ["angle_range"]) or not (
        isinstance(spacing, float) and spacing == _HALF_WAVELENGTH
    )
    if aimed and isinstance(rician_k, int | float) and rician_k == 0:
        warnings.warn(
            "the angles and the spacing have no effect, since rician_k is 0: Rayleigh fading has "
            "no direct ray",
            stacklevel=2,
        )

    unfaded = paper(
        draws, users, seed=seed, start=start, rician_k=np.inf, reciprocal=True, **options
    )
    users, dtype = unfaded.num_users, unfaded.dtype
    xp, convert = _converter([start, unfaded.downlink, *given.values()], dtype)
    given = {name: convert(x) for name, x in given.items()}
    spacing, rician_k = (_per_link(x, given[x], draws, users) for x in ("spacing", "rician_k"))
    make = _uniforms.of_array_in_numpy if xp is np else _uniforms.of_array_in_jax
    for_angles, uniform = make(*_seed_and_start(xp, seed, start), (draws, users, antennas), dtype)
    with np.errstate(all="ignore"):  # A channel out of range is flagged where it is solved.
        response = _response(xp, _sines(xp, given, for_angles), spacing, antennas)
        down = _vector_fading(xp, uniform[0], uniform[1], rician_k, response)
        up = down if reciprocal else _vector_fading(xp, uniform[2], uniform[3], rician_k, response)
        combined = (_evaluated(xp.square, up[0]) + _evaluated(xp.square, up[1])).sum(-1)
        uplink = _evaluated(xp.multiply, convert(unfaded.downlink), combined)
        return unfaded.replace(uplink=uplink, antennas=_joined(*down))


def droo(draws: int, users: int | None = None, **channel_options: Any) -> Network:
    """A ``Network`` of seeded draws like DROO's, for ``offloading.solve`` with ``overhead=1.1``.

    Users lie 2.5 to 5.2 m from an access point of 3 W, and both links have the same Rayleigh
    fading. Keywords go to ``channels``; change any other field with ``replace``.
    """
    options = {
        "distance_range": (2.5, 5.2),
        "path_loss_exponent": _droo.PATH_LOSS_EXPONENT,
        "reference_gain": _droo.REFERENCE_GAIN,
        "reciprocal": True,
    }
    downlink, uplink = channels(draws, users, **(options | channel_options))
    weights = _droo.weights(downlink.shape[-1])
    return Network(downlink=downlink, uplink=uplink, weights=weights, **_droo.NETWORK)
