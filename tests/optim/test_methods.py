"""The root finder, the interior point and the implicit derivative, on problems without radio."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

from wpcn_jax._optim import implicit, interior_point, linear
from wpcn_jax._optim.loops import Stop
from wpcn_jax._optim.roots import Trial, find_root


@pytest.fixture(autouse=True)
def _draws_last():
    with jax.numpy_rank_promotion("allow"):
        yield


def test_a_bracket_saves_newton_where_it_diverges_and_each_draw_says_why_it_stopped():
    roots = jnp.array([0.1, 30, np.nan, 5, 1e3])

    def attempt(x, _):
        residual = jnp.arctan(roots - x)
        return Trial(
            x + residual * (1 + (roots - x) ** 2),
            jnp.where(residual > 0, 1, -1),
            abs(residual) < 1e-13,
            x,
        )

    first, skip = jnp.zeros(5), roots == 5
    x, _, (steps, stop) = find_root(
        attempt, first, first, 100, skip, bracket=(-99, 99), linear=True
    )
    assert_allclose(x[:2], roots[:2], 1e-12)
    assert stop.tolist() == [Stop.CONVERGED] * 2 + [Stop.STALLED, Stop.SKIPPED, Stop.STALLED]
    assert steps[3] == 0 < steps[0] < steps[1] < 20
    short = find_root(attempt, first, first, 2, bracket=(-99, 99), linear=True).progress
    assert (short.stop[1], short.steps[1]) == (Stop.STEP_LIMIT, 2)


class LinearProgram(NamedTuple):
    """The KKT system of min c·x with Ax = b and x ≥ 0, at (x, z) and the multipliers y."""

    a: Any
    b: Any
    c: Any
    at: Any
    least_gap: float = 0.0
    boundary_fraction: float = 0.99
    careful: bool = False

    @property
    def degree(self):
        return len(self.c)

    def residuals(self):
        (x, z), y = self.at
        return self.b - (self.a * x).sum(1), self.c - z - (self.a * y[:, None]).sum(0)

    @property
    def error(self):
        return self.duality_gap + sum(abs(x).sum(0) for x in self.residuals())

    @property
    def duality_gap(self):
        return self.complementarity(self.at)

    def complementarity(self, at):
        return (at[0][0] * at[0][1]).sum(0)

    def direction(self, barrier, affine=None, weight=None):
        ((x, z), _), (primal, dual) = self.at, self.residuals()
        centring = -x * z + (
            0 if affine is None else barrier - weight * affine[0][0] * affine[0][1]
        )
        schur = linear.factorise((self.a[:, None] * self.a * (x / z)).sum(2))
        dy = linear.substitute(schur, primal - (self.a * ((centring - x * dual) / z)).sum(1))
        dz = dual - (self.a * dy[:, None]).sum(0)
        return ((centring - x * dz) / z, dz), dy

    def max_step(self, direction, exact=True):
        return interior_point.orthant_step(self.at[0], direction[0])

    def record(self, best, accepted):
        return best.updated(self, accepted, 1e-8, 6, False)


def moved(at, direction, length):
    return jax.tree.map(lambda x, dx: x + length * dx, at, direction)


def test_the_predictor_corrector_solves_linear_programs_as_scipy_does():
    rng = np.random.default_rng(0)
    a, c = rng.normal(size=(3, 7, 20)), rng.uniform(0.1, 1, (7, 20))
    b = (a * rng.uniform(0, 1, (7, 20))).sum(1)
    first, unknown = ((jnp.ones((7, 20)),) * 2, jnp.zeros((3, 20))), jnp.full(20, np.inf)
    best = interior_point.Best(first, unknown, unknown, jnp.zeros(20, int))
    best, progress = interior_point.follow_path(
        lambda at: LinearProgram(a, b, c, at), moved, first, best, 50, jnp.zeros(20, bool)
    )
    optima = [scipy.optimize.linprog(c[:, i], A_eq=a[..., i], b_eq=b[:, i]).fun for i in range(20)]
    assert_allclose((c * best.at[0][0]).sum(0), optima, atol=1e-7)
    assert (progress.stop == Stop.CONVERGED.value).all()
    assert progress.steps.max() <= 15


@pytest.mark.parametrize("rank", [6, 4, 0])
def test_a_singular_system_gets_a_least_squares_solution_at_any_scale(rank):
    rng = np.random.default_rng(rank)
    basis, scale = rng.normal(size=(6, rank, 30)), 10 ** rng.uniform(-30, 30, (6, 30))
    matrix = np.einsum("ikd,k,jkd->ijd", basis, (-1.0) ** np.arange(rank), basis)
    solve = linear.pseudo_inverse(jnp.array(matrix), jnp.array(scale), 1e-10, 0)
    right, other = (matrix * rng.normal(size=(6, 30))).sum(1), rng.normal(size=(6, 30))
    assert_allclose((matrix * (solve(right / scale) / scale)).sum(1), right, atol=1e-9)
    found = [np.asarray(solve(x / scale) / scale) for x in (right, other)]
    assert np.abs(found).max() < 1e6
    assert_allclose((found[0] * other).sum(0), (found[1] * right).sum(0), 1e-6, 1e-9)  # Symmetric.


def test_unknowns_that_tie_share_a_change_by_their_sizes():
    sizes = jnp.array([[1.0], [1e-6], [1.0]])  # Two times that fill a block, and its price.
    matrix = jnp.array([[0, 0, 1.0], [0, 0, 1], [1, 1, 0]])[..., None] * sizes[:, None] * sizes
    change = linear.pseudo_inverse(matrix, sizes, 1e-10, 2)(jnp.array([[0.0], [0], [1]]))
    assert change[:2].sum() == pytest.approx(1)
    assert 0 <= change[1, 0] < 1e-5


def test_the_implicit_derivative_has_every_order_in_both_modes():
    @jax.custom_jvp
    def lambert(y):
        return jnp.asarray(scipy.special.lambertw(2.0).real)[None, None] + 0 * y

    @lambert.defjvp
    def _(primals, tangents):
        w = lambert(*primals)
        slope = jax.lax.stop_gradient(jnp.exp(w) * (1 + w))
        return w, implicit.tangent(lambda x: x * jnp.exp(x), w, -tangents[0], lambda r: r / slope)

    def of(y):
        return lambert(y[None, None])[0, 0]

    w = float(of(jnp.array(2.0)))
    assert_allclose(jax.grad(of)(2.0), w / (2 * (1 + w)), 1e-12)
    for outer in (jax.jacfwd, jax.jacrev):
        assert_allclose(outer(jax.grad(of))(2.0), -(w**2) * (w + 2) / (4 * (1 + w) ** 3), 1e-12)
