"""Channel vectors of a uniform linear array."""

import warnings
from typing import Any

import jax
import numpy as np
from jax import Array

from .._core import uniforms
from .._core.arguments import as_count, as_real_array, complex_of
from .._core.broadcasting import common_dtype
from .._core.host import copy_to_jax
from .._physics.network import Network
from ._inputs import (
    check_broadcast,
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
from ._set_ups import paper

_HALF_WAVELENGTH = 0.5
_FRONT = (-np.pi / 2, np.pi / 2)
"""Every direction that a linear array can tell apart."""


def _response(xp: Any, sines: Any, spacing: Any, antennas: int) -> list[Any]:
    """The real and imaginary parts of a plane wave along the array; antenna 0 has phase 0."""
    step = evaluated(xp.multiply, sines, spacing)[..., None]
    phase = evaluated(xp.multiply, step, 2 * np.pi * xp.arange(antennas, dtype=step.dtype))
    return [evaluated(part, phase) for part in (xp.cos, xp.sin)]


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
    require("spacing", given[1])
    check_broadcast({"angles": given[0], "spacing": given[1]})
    xp, convert = converter(given, common_dtype((angles, spacing), given))
    angles, spacing = map(convert, given)
    with np.errstate(invalid="ignore"):
        return _joined(*_response(xp, evaluated(xp.sin, angles), spacing, antennas))


def _vector_fading(xp: Any, size: Any, phase: Any, rician_k: Any, response: list[Any]) -> list[Any]:
    """The real and imaginary parts of each antenna's coefficient, whose mean power is 1."""
    diffuse = 1 / (1 + rician_k[..., None])
    radius, angle = xp.sqrt(diffuse * -xp.log1p(-size)), 2 * np.pi * phase
    return [
        evaluated(xp.multiply, xp.sqrt(1 - diffuse), ray) + radius * part(angle)
        for ray, part in zip(response, (xp.cos, xp.sin), strict=True)
    ]


def _sines(xp: Any, given: dict[str, Any], uniform: Any) -> Any:
    """Of each user's angle from broadside: that of its position, the one given, or a drawn one."""
    draws, users = uniform.shape
    if "positions" in given:
        offsets = offsets_of(given["positions"], given.get("access_point"), draws)
        return evaluated(xp.divide, offsets[..., 0], length_of(xp, offsets))
    if "angles" in given:
        return evaluated(xp.sin, per_link("angles", given["angles"], draws, users))
    least, greatest = (
        per_link(name, given[name], draws, users) for name in ("angle_range[0]", "angle_range[1]")
    )
    return evaluated(xp.sin, least + (greatest - least) * uniform)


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
    draws, seed, start = numbering(draws, seed, start)
    antennas = as_count("antennas", antennas, 1, 2**30)
    placing = {"angles": angles, "angle_range": angle_range, "positions": options.get("positions")}
    if len(placed := [name for name, x in placing.items() if x is not None]) > 1:
        raise ValueError(f"give {placed[0]} or {placed[1]}, not both")
    given = {
        **ends_of("angle_range", _FRONT if angle_range is None else angle_range, "angle"),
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
        require(name, given[name])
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
    xp, convert = converter([start, unfaded.downlink, *given.values()], dtype)
    given = {name: convert(x) for name, x in given.items()}
    spacing, rician_k = (per_link(x, given[x], draws, users) for x in ("spacing", "rician_k"))
    origin, shape = seed_and_start(xp, seed, start), (draws, users, antennas)
    for_angles, *uniform = uniforms.numbers(xp, uniforms.of_antennas, *origin, shape, dtype)
    with np.errstate(all="ignore"):  # A channel out of range is flagged where it is solved.
        response = _response(xp, _sines(xp, given, for_angles), spacing, antennas)
        down = _vector_fading(xp, uniform[0], uniform[1], rician_k, response)
        up = down if reciprocal else _vector_fading(xp, uniform[2], uniform[3], rician_k, response)
        combined = (evaluated(xp.square, up[0]) + evaluated(xp.square, up[1])).sum(-1)
        uplink = evaluated(xp.multiply, convert(unfaded.downlink), combined)
        return unfaded.replace(uplink=uplink, antennas=_joined(*down))
