"""Block elimination of unknowns that share no entry, from a sparse positive definite matrix.

    [D  C] [y]   [a]
    [Cᵀ E] [z] = [b]    gives    (E − CᵀD⁻¹C) z = b − CᵀD⁻¹a,    y = D⁻¹(a − Cz).

D is diagonal, so these first steps of a Cholesky factorisation are taken at once, for all draws.
A matrix is given by its values at the ``places`` i·size + j, with i ≤ j, which hold its diagonal.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._runtime.kernels import stored
from ..sparse import Pattern, Segments, joined, take_rows

MOST_NEIGHBOURS = 12
"""Of an unknown that is eliminated. Its work grows with their square."""


def independent_set(places: np.ndarray, size: int, barred: np.ndarray) -> np.ndarray:
    """A mask, chosen greedily by least degree. It leaves out the ``barred``, and one at least."""
    linked = np.zeros((size, size), bool)
    linked.flat[places] = True
    linked |= linked.T
    neighbours, chosen = linked.sum(0) - 1, np.zeros(size, bool)
    free = (neighbours <= MOST_NEIGHBOURS) & ~np.isin(np.arange(size), barred)
    for index in np.argsort(neighbours, kind="stable")[:-1]:
        if free[index]:
            chosen[index] = True
            free &= ~linked[index]
    return chosen


class Schur:
    """Eliminates the ``chosen`` unknowns.

    Attributes:
        size, places: of the Schur complement.
        number: each unknown's index within y or z.
    """

    def __init__(self, places: np.ndarray, chosen: np.ndarray) -> None:
        self._y, self._z = np.flatnonzero(chosen), np.flatnonzero(~chosen)
        self.size = size = len(self._z)
        self._order = np.argsort(np.r_[self._z, self._y])
        self.number = number = self._order - size * chosen
        i, j = np.divmod(places, len(chosen))
        self._of_d = np.flatnonzero(chosen[i] & chosen[j])
        self._of_c = of_c = np.flatnonzero(chosen[i] != chosen[j])
        y, z = (number[np.where(chosen[i], *x)[of_c]] for x in ((i, j), (j, i)))
        self._c = Pattern(y, z, (len(self._y), size))
        left, right = joined(y, y)
        self._pairs = left, right = tuple(x[z[left] <= z[right]] for x in (left, right))
        of_e = np.flatnonzero(~chosen[i] & ~chosen[j])
        own = number[i[of_e]] * size + number[j[of_e]]
        self.places, owners = np.unique(np.r_[own, z[left] * size + z[right]], return_inverse=True)
        self._e = Segments(owners[: len(own)], len(self.places)), of_e
        self._fill = Segments(owners[len(own) :], len(self.places))

    def solver(
        self, values: Array, inner: Callable[[Array, Array], Callable[[Array], Array]]
    ) -> Callable[[Array], Array]:
        """``inner`` makes a solver from the values of the complement, and those of E."""
        inverse, c = stored((1 / take_rows(values, self._of_d), take_rows(values, self._of_c)))
        factors = stored(c * take_rows(inverse, self._c.rows))
        e = self._e[0].sum((values, self._e[1]))
        reduced = inner(e - self._fill.sum((factors, self._pairs[0]), (c, self._pairs[1])), e)

        def solve(right: Array) -> Array:
            a = stored(take_rows(right, self._y))
            z = stored(reduced(take_rows(right, self._z) - self._c.transposed_times(factors, a)))
            y = a * inverse - self._c.times(factors, z)
            return take_rows(stored(jnp.concatenate([z, y])), self._order)

        return solve
