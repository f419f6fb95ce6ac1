"""Each way to solve the normal equations, against numpy's dense solver."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from wpcn_jax._optim.convex.normal import NormalEquations
from wpcn_jax._optim.sparse import Pattern


@pytest.mark.parametrize(
    ("size", "lengths", "eliminates"),
    [
        (9, [3] * 6, False),
        (40, [20] * 30, False),
        (40, [1] * 5, True),
        (50, [3] * 40, True),
        (120, [70, 66, *[3] * 90], True),
        (500, [100, *[3] * 500], True),
    ],
)
def test_the_solution_is_that_of_the_dense_system(size, lengths, eliminates):
    rng, draws = np.random.default_rng(size), 2
    mask = np.zeros((len(lengths) + 1, size + 1), bool)
    for row, length in zip(mask[1:], lengths, strict=True):
        row[1 + rng.choice(length + 5 if length > 60 else size, length, False)] = True
    mask[0] = mask[:, 0] = True  # Both must be ignored.
    matrix = rng.normal(size=(*mask.shape, draws)) * mask[..., None]
    weights, diagonal, right = (
        10 ** rng.uniform(-2, 2, (x, draws)) for x in (len(mask), size, size)
    )
    normal = NormalEquations(Pattern(*np.nonzero(mask), mask.shape))
    assert (normal._schur is not None) == eliminates
    with jax.numpy_rank_promotion("allow"):
        found = jax.jit(lambda *x: normal.solver(*x)(right))(matrix[mask], weights, diagonal)
    for i in range(draws):
        b = matrix[1:, 1:, i]
        expected = np.linalg.solve(b.T * weights[1:, i] @ b + np.diag(diagonal[:, i]), right[:, i])
        assert_allclose(found[:, i], expected, atol=1e-9 * np.abs(expected).max())
