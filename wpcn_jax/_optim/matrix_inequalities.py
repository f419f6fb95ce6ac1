"""Linear matrix inequalities among the limits of an interior-point method.

A Hermitian matrix is held *folded*, as the sum of its real and its imaginary part. That keeps inner
products, so its n² entries are limits like any others: each has a slack and a multiplier, in the
vectors that hold those of the scalar limits. Only the cone differs, and the weight λ/s of a scalar
limit becomes an n² × n² matrix K.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._runtime.kernels import stored
from .hermitian import adjoint, cholesky, on_diagonal, product, summed
from .linear import combination, diagonal
from .semidefinite import SQUARINGS, congruent
from .sparse import take_rows
from .spectrum import bottom, eigen, folded, unfolded

BOUNDARY_FRACTION = 0.98
"""The most of the way to the cone's boundary that a step goes. Nearer, the next ones are short."""
LIFT = 4
"""Units in the last place by which each step raises a diagonal."""


@dataclasses.dataclass(frozen=True, eq=False)
class Blocks:
    """Where the matrices lie in a vector of limits.

    Attributes:
        groups: for each order n, the ``(n, n, matrices)`` places of the entries.
    """

    groups: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, matrices: Sequence[np.ndarray]) -> Self:
        """From each matrix's places."""
        orders = sorted(set(map(len, matrices)))
        return cls(tuple(np.stack([x for x in matrices if len(x) == n], -1) for n in orders))

    def __bool__(self) -> bool:
        return bool(self.groups)

    @functools.cached_property
    def places(self) -> np.ndarray:
        return np.concatenate([np.zeros(0, int), *(x.ravel() for x in self.groups)])

    def corners(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """For each of so many limits, the diagonal entries of its row and column, or itself."""
        down, across = np.arange(size), np.arange(size)
        for group in self.groups:
            own = group.diagonal().T
            down[group], across[group] = own[:, None], own[None]
        return down, across

    def mask(self, size: int) -> np.ndarray:
        return np.isin(np.arange(size), self.places)

    def off_diagonal(self, size: int) -> np.ndarray:
        return np.not_equal(*self.corners(size))

    def split(self, limits: Array) -> list[Array]:
        """The folded ``(n, n, matrices, draws)`` arrays."""
        return [stored(take_rows(limits, x.ravel()).reshape(*x.shape, -1)) for x in self.groups]

    def placed(self, matrices: Sequence[Array], others: Array) -> Array:
        """``others``, with these matrices in their places."""
        if not self:
            return others
        index = np.arange(len(others))
        index[self.places] = len(others) + np.arange(len(self.places))
        flat = (x.reshape(-1, x.shape[-1]) for x in matrices)
        return stored(take_rows(stored(jnp.concatenate([others, *flat])), index))

    def lifted(self, limits: Array) -> Array:
        """With the diagonals raised a little, or the rounding of a step could leave the cone."""
        if not self:
            return limits
        own = self.mask(len(limits)) & ~self.off_diagonal(len(limits))
        return limits * (1 + LIFT * jnp.finfo(limits.dtype).eps * own).astype(limits.dtype)[:, None]

    def log_determinant(self, limits: Array) -> Array:
        """Their sum, which is ``-inf`` unless all are positive definite."""
        total = jnp.zeros_like(limits[0])
        for x in self.split(limits):
            total += log_determinant(x).sum(0)
        return total

    def is_semidefinite(self, limits: Array, margins: Array) -> Array:
        """Whether all are, once each entry of a diagonal is raised by its margin."""
        if not self:
            return jnp.ones(limits.shape[1:], bool)
        lift = margins + jnp.finfo(margins.dtype).tiny ** 0.5
        raised = limits + jnp.where(self.off_diagonal(len(limits))[:, None], 0, lift)
        return self.log_determinant(raised) > -np.inf


def log_determinant(matrices: Array) -> Array:
    """Of each folded matrix; ``-inf`` unless it is positive definite."""
    return _log_determinant(cholesky(unfolded(matrices))[0])


def _log_determinant(upper: Array) -> Array:
    return 2 * summed(jnp.log(diagonal(upper[0])))


def _applied(operator: Array, matrix: Array) -> Array:
    """The transpose of an ``(n², n², matrices, draws)`` operator, times a folded matrix."""
    return combination(operator, matrix.reshape(-1, *matrix.shape[2:])).reshape(matrix.shape)


def _operator(left: Array, right: Array) -> Array:
    """That of X ↦ the Hermitian part of ``left``·X·``right``, on folded matrices."""

    def spread(x: Array, down: str, across: str) -> Array:
        absent = [1 + n for n, axis in enumerate("ijkl") if axis not in (down, across)]
        return jnp.expand_dims(x if down < across else x.swapaxes(1, 2), absent)

    def term(axes: str) -> tuple[Array, Array]:
        a, b = spread(left, axes[0], axes[1]), spread(right, axes[2], axes[3])
        return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]

    found = term("jlki")[0] + term("iklj")[0] + term("ilkj")[1] - term("jkli")[1]
    return stored((found / 2).reshape(len(found) ** 2, -1, *found.shape[4:]))


def _hermitian_product(left: Array, right: Array) -> Array:
    """The product's Hermitian part, folded."""
    real, imaginary = product(stored(left), stored(right))
    return ((real + imaginary) + (real - imaginary).swapaxes(0, 1)) / 2


class Weights(NamedTuple):
    """Each group's K, in ``dense``.

    Attributes:
        spectra: the eigenvectors and eigenvalues of each, if they are known. Products then use
            these, since the rounding of a dense K would swamp its small eigenvalues.
    """

    blocks: Blocks
    dense: Sequence[Array] = ()
    spectra: Sequence[tuple[Array, Array]] = ()

    def times(self, limits: Array, others: Array) -> Array:
        """Each K times its entries of ``limits``, in their places among ``others``."""
        matrices = self.blocks.split(limits)
        if self.spectra:
            found = [
                _applied(vectors.swapaxes(0, 1), stored(values * _applied(vectors, x)))
                for (vectors, values), x in zip(self.spectra, matrices, strict=True)
            ]
        else:
            found = [_applied(*x) for x in zip(self.dense, matrices, strict=True)]
        return self.blocks.placed(found, others)


class Newton:
    """ZS = μI, linearised as Helmberg, Kojima, Monteiro and their co-authors do (HKM).

        dZ = ``centring`` − K·dS,    K·dS = the Hermitian part of Z·dS·S⁻¹

    Attributes:
        definite: whether every S and Z is positive definite.
    """

    def __init__(self, blocks: Blocks, slack: Array, dual: Array) -> None:
        self._blocks, self._dual, dense = blocks, dual, []
        self._whitenings, self._inverses, self.definite = [], [], jnp.ones_like(dual[0], bool)
        for s, z in zip(blocks.split(slack), blocks.split(dual), strict=True):
            both = stored(unfolded(jnp.concatenate([s, z], 2)))
            upper, whitening = cholesky(both)
            self.definite &= _log_determinant(upper).sum(0) > -np.inf
            self._whitenings.append(whitening)
            of_s = stored(jnp.split(whitening, 2, 3)[0])
            self._inverses.append(product(adjoint(of_s), of_s))
            dense.append(_operator(jnp.split(both, 2, 3)[1], self._inverses[-1]))
        self.weights = Weights(blocks, dense)

    def centring(
        self, others: Array, barrier: Array | None, affine: tuple[Array, ...] | None = None
    ) -> Array:
        """dZ where dS = 0. ``affine`` is a step in S and one in Z, whose product is made up for."""
        blocks, found = self._blocks, [-x for x in self._blocks.split(self._dual)]
        if barrier is None:
            return blocks.placed(found, others)
        for index, inverse in enumerate(self._inverses):
            found[index] += barrier * folded(inverse)
            if affine is not None:
                ds, dz = (stored(unfolded(blocks.split(x)[index])) for x in affine)
                found[index] -= _hermitian_product(product(dz, ds), inverse)
        return blocks.placed(found, others)

    def max_steps(self, slack: Array, dual: Array, exact: bool = True) -> Array:
        """The longest step along this change in S, and that along this one in Z."""
        lowest = jnp.zeros((2, slack.shape[-1]), slack.dtype)
        changes = map(self._blocks.split, (slack, dual))
        for whitening, *both in zip(self._whitenings, *changes, strict=True):
            change = congruent(whitening, stored(unfolded(jnp.concatenate(both, 2))))
            found = bottom(change, SQUARINGS[exact])
            lowest = jnp.minimum(lowest, found.reshape(2, -1, found.shape[-1]).min(1))
        return 1 / jnp.abs(lowest)


class Complementarity:
    """ZS + SZ = constant, near an optimum, in the eigenvectors that S and Z share there.

    This is the linearisation of Alizadeh, Haeberly and Overton. Unlike HKM's it tends to the
    optimum's own derivative, however far from the central path the last iterate was.
    """

    def __init__(self, blocks: Blocks, slack: Array, dual: Array) -> None:
        self._blocks, self._fixed, self._groups = blocks, (slack, dual), []
        for pair in zip(blocks.split(slack), blocks.split(dual), strict=True):
            traces = [summed(diagonal(x)) for x in pair]
            basis = stored(eigen(unfolded(pair[0] / traces[0] - pair[1] / traces[1]))[1])
            rotation = _operator(basis, adjoint(basis))
            s, z = (
                jnp.maximum(diagonal(_applied(rotation, x)), jnp.finfo(x.dtype).eps * trace)
                for x, trace in zip(pair, traces, strict=True)
            )
            self._groups.append((rotation, s, z))

    def weights(self, softening: Array) -> Weights:
        """For slacks that are raised by the largest ``softening`` of a diagonal."""
        dense, spectra = [], []
        for (rotation, s, z), soft in zip(self._groups, self._blocks.split(softening), strict=True):
            ratios = stored(_means(z) / (_means(s) + diagonal(soft).max(0)))
            scaled = rotation * ratios.reshape(-1, *ratios.shape[2:])
            dense.append(jnp.einsum("iamd,jamd->ijmd", scaled, rotation, precision="highest"))
            spectra.append((rotation, ratios))
        return Weights(self._blocks, dense, spectra)

    def residuals(self, values: Array, dual: Array, others: Array) -> Array:
        """Scaled so that their derivative is dS + K⁻¹·dZ, for the matrices' ``values``."""
        if not self._blocks:
            return others
        found, (slack, first) = [], self._fixed
        changes = map(self._blocks.split, (values - slack, dual - first))
        for (rotation, *spectra), *both in zip(self._groups, *changes, strict=True):
            eye = on_diagonal(len(both[0]), len(both[0]))
            s = jnp.where(eye, spectra[0], 0)
            ds, dz = (_applied(rotation, x) for x in both)
            cross = _hermitian_product(unfolded(dz), unfolded(s + ds))
            found.append(_applied(rotation.swapaxes(0, 1), ds + cross / _means(spectra[1])))
        return self._blocks.placed(found, others)


def _means(spectrum: Array) -> Array:
    return (spectrum[:, None] + spectrum) / 2
