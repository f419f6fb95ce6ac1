"""``project``, ``project_time``, ``project_energy`` and ``allocate``."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import wpcn_jax as wpcn

DRAWS, SLOTS = 600, 5
RATIOS = np.array([0.0, 0.3, 1.0, 1.05, 2.0, 7.0, 1e3, np.inf])
DTYPES = [np.float32, np.float64]


def networks(dtype=np.float64):
    """Every kind of peak limit, at powers from a milliwatt to ten watts."""
    p_avg = 10 ** np.random.default_rng(0).uniform(-3, 1, DRAWS)
    gains = np.full((DRAWS, SLOTS - 1), 1e-5)
    p_peak = p_avg * np.resize(RATIOS, DRAWS)
    network = wpcn.Network(downlink=gains, uplink=gains, p_avg=p_avg, p_peak=p_peak, noise=1e-13)
    return network.astype(dtype)


def targets(network, decades=(-1.5, 1.5)):
    rng = np.random.default_rng(1)
    size = 10 ** rng.uniform(*decades, (2, DRAWS, 1))
    tau, energy = size * rng.normal(0.5, 1, (2, DRAWS, SLOTS))
    return tau, energy * np.asarray(network.p_avg)[:, None]


def assert_feasible(network, tau, energy, protocol="fd"):
    assert tau.dtype == energy.dtype == network.dtype
    slack = 1 + 8 * np.finfo(network.dtype).eps
    tau, energy = np.asarray(tau, float), np.asarray(energy, float)
    p_peak = np.asarray(network.p_peak, float)[:, None]
    assert (tau >= 0).all()
    assert (energy >= 0).all()
    assert (tau.sum(-1) <= slack).all()
    assert (energy.sum(-1) <= np.asarray(network.p_avg) * slack).all()
    assert (energy <= np.where(np.isinf(p_peak), 1, tau) * p_peak * slack).all()
    assert protocol != "hd" or (energy[:, 1:] == 0).all()


def quadratic_program(ratio, tau, energy, protocol, fixed_time=False):
    t, e = cp.Variable(SLOTS), cp.Variable(SLOTS)
    limits = [t == tau] if fixed_time else [t >= 0, cp.sum(t) <= 1]
    # Up to a ratio of 1 the budget is redundant, which would stall an interior-point method.
    limits += [e >= 0, cp.sum(e) <= 1] if ratio > 1 else [e >= 0]
    limits += [e / max(ratio, 1) <= min(ratio, 1) * t] if np.isfinite(ratio) else []
    limits += [e[1:] == 0] if protocol == "hd" else []
    problem = cp.Problem(cp.Minimize(cp.sum_squares(t - tau) + cp.sum_squares(e - energy)), limits)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    assert problem.status == cp.OPTIMAL
    return t.value, e.value


@pytest.mark.parametrize("protocol", ["fd", "hd"])
def test_projections_match_a_qp_solver(protocol):
    network = networks()
    unit = np.asarray(network.p_avg)[:, None]
    tau, energy = targets(network)
    shares, spent = map(np.asarray, wpcn.project(network, tau, energy, protocol))
    fixed = np.random.default_rng(2).dirichlet(np.ones(SLOTS), DRAWS)
    spent_at_fixed = np.asarray(wpcn.project_energy(network, fixed, energy, protocol))
    for row in range(64):
        ratio, target = RATIOS[row % len(RATIOS)], energy[row] / unit[row]
        expected = quadratic_program(ratio, tau[row], target, protocol)
        np.testing.assert_allclose((shares[row], spent[row] / unit[row]), expected, atol=1e-6)
        expected = quadratic_program(ratio, fixed[row], target, protocol, fixed_time=True)[1]
        np.testing.assert_allclose(spent_at_fixed[row] / unit[row], expected, atol=1e-6)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("ties", [False, True])
def test_no_vertex_of_the_set_is_nearer(dtype, ties):
    """The variational inequality, at every vertex, proves that a point is the projection."""
    network = networks(dtype)
    unit = np.asarray(network.p_avg, float)[:, None]
    tau, energy = targets(network, (-2, 3))
    if ties:
        tau, energy = np.round(2 * tau) / 2, np.round(2 * energy / unit) / 2 * unit
    shares, spent = wpcn.project(network, tau, energy)
    assert_feasible(network, shares, spent)
    shares, spent = np.asarray(shares, float), np.asarray(spent, float) / unit
    pull_time, pull_energy = tau - shares, energy / unit - spent
    ratio = np.resize(RATIOS, DRAWS)
    # The best vertex radiates in one slot for as long as it may, and idles in another.
    on = 1 / np.maximum(ratio, 1)
    idle = np.maximum(pull_time.max(-1), 0)
    radiating = (on[:, None] * pull_time + np.minimum(ratio, 1)[:, None] * pull_energy).max(-1)
    best = np.maximum(idle, radiating + (1 - on) * idle)
    reached = (pull_time * shares + pull_energy * spent).sum(-1)
    size = 1 + np.abs(tau).max(-1) + np.abs(energy / unit).max(-1)
    assert (best - reached <= 50 * np.finfo(dtype).eps * size**2).all()


@pytest.mark.parametrize("dtype", DTYPES)
def test_huge_targets_land_in_the_set_and_stay(dtype):
    network = networks(dtype)
    shares, spent = wpcn.project(network, *targets(network, (-30, 30)))
    assert_feasible(network, shares, spent)
    again = wpcn.project(network, shares, spent)
    unit = network.p_avg[:, None]
    tolerance = 50 * np.finfo(dtype).eps
    np.testing.assert_allclose(again[0], shares, atol=tolerance)
    np.testing.assert_allclose(again[1] / unit, spent / unit, atol=tolerance)
    energy = wpcn.project_energy(network, shares, targets(network, (-30, 30))[1])
    assert_feasible(network, shares, energy)


def test_a_large_entry_takes_the_whole_block_in_float32():
    tau = np.tile(np.float32([3, 1e8, -1e8, 0, 1e8]), (DRAWS, 1))
    expected = np.tile([0, 0.5, 0, 0, 0.5], (DRAWS, 1))
    np.testing.assert_allclose(wpcn.project(networks(np.float32), tau, 0 * tau)[0], expected)
    np.testing.assert_allclose(wpcn.project_time(tau), expected)


@pytest.mark.parametrize(
    ("tau", "fill", "expected"),
    [
        ([0.2, -1, 0.3], False, [0.2, 0, 0.3]),
        ([0.2, -1, 0.3], True, [0.45, 0, 0.55]),
        ([1, 0.6, 0.1], False, [0.7, 0.3, 0]),
        ([2, 2, 2], False, [1 / 3] * 3),
        ([0, 0, 0], False, [0, 0, 0]),
        ([-5, -5, -9], True, [0.5, 0.5, 0]),
        ([1, np.nan, 0], False, [np.nan] * 3),
    ],
)
def test_time_projection_by_hand(tau, fill, expected):
    np.testing.assert_allclose(wpcn.project_time(tau, fill=fill), expected, atol=1e-15)


MAPS = {
    "project": lambda network, rows: wpcn.project(network, rows[:, 0], rows[:, 1] / 4),
    "energy": lambda network, rows: wpcn.project_energy(network, rows[:, 0] / 3, rows[:, 1] / 4),
    "time": lambda network, rows: wpcn.project_time(rows[:, 0]),
    "allocate": lambda network, rows: wpcn.allocate(network, 3 * rows),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", MAPS)
def test_derivatives_match_finite_differences(name):
    rng = np.random.default_rng(3)
    rows = rng.normal(0.3, 0.5, (40, 2, SLOTS)) * rng.uniform(0.2, 2, (40, 1, 1))
    ratios = np.resize([0.6, 1.5, 4.0, np.inf], 40)
    base = networks()[:40]

    def function(rows, p_avg, boost):
        p_peak = jnp.where(np.isinf(ratios), np.inf, 0.2 * np.nan_to_num(ratios, posinf=1) * boost)
        return MAPS[name](base.replace(p_avg=p_avg, p_peak=p_peak), rows)

    point = (jnp.asarray(rows), jnp.full(40, 0.2), jnp.ones(40))
    direction = tuple(jnp.asarray(rng.normal(size=x.shape)) for x in point)
    probe = rng.normal(size=SLOTS)

    def total(point):
        return sum(jnp.sin(x * probe[None]).sum() for x in jax.tree.leaves(function(*point)))

    @jax.jit
    def along(step):
        moved = jax.tree.map(lambda x, d: x + step * d, point, direction)
        return jax.jvp(jax.value_and_grad(total), (moved,), (direction,))

    (_, gradient), (slope, curvature) = along(0.0)
    ahead, behind = along(1e-7)[0], along(-1e-7)[0]
    expected = jax.tree.map(lambda a, b: (a - b) / 2e-7, ahead, behind)
    np.testing.assert_allclose(slope, expected[0], rtol=1e-6)
    reverse = sum(np.vdot(g, d) for g, d in zip(gradient, direction, strict=True))
    np.testing.assert_allclose(reverse, expected[0], rtol=1e-6)
    for found, wanted in zip(curvature, expected[1], strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["project", "energy", "allocate"])
def test_bad_rows_are_nan_and_touch_no_other(name):
    good = networks()[:8].replace(p_avg=np.array([0.1, 0.1, 0.1, 0.1, 0, 0.1, 0.1, 0.1]))
    bad = good.replace(p_avg=good.p_avg.at[1].set(-1))
    rows = jnp.asarray(np.random.default_rng(4).normal(0.3, 1, (8, 2, SLOTS)))

    @jax.jit
    def run(network, rows):
        def total(network, rows):
            energy = jax.tree.leaves(MAPS[name](network, rows))[-1]
            return jnp.nansum(energy * np.arange(SLOTS, dtype=float)[None]), energy

        return jax.grad(total, (0, 1), has_aux=True)(network, rows)

    clean, spoilt = run(good, rows), run(bad, rows.at[2, 0, 0].set(np.nan))
    others = np.array([0, 3, 4, 5, 6, 7])
    assert np.isnan(spoilt[1][1:3]).all()
    assert (clean[1][4] == 0).all()
    for expected, found in zip(*map(jax.tree.leaves, (clean, spoilt)), strict=True):
        assert np.isfinite(expected).all()
        np.testing.assert_array_equal(found[others], expected[others])


@pytest.mark.exhaustive
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("protocol", ["fd", "hd"])
def test_allocate_is_feasible_with_finite_slopes_for_extreme_parameters(dtype, protocol):
    network = networks(dtype)
    rng = np.random.default_rng(5)
    params = rng.uniform(-1, 1, (DRAWS, 2, SLOTS)) * 10 ** rng.uniform(-1, 4, (DRAWS, 2, 1))
    params[:200] = rng.choice([-1e4, 0, 1e4], (200, 2, SLOTS))
    params[200:240] *= 1e30

    def total(params):
        allocation = wpcn.allocate(network, params, protocol)
        return wpcn.wsr(network, *allocation, protocol).sum(), allocation

    slopes, (tau, energy) = jax.jit(jax.grad(total, has_aux=True))(params.astype(dtype))
    assert_feasible(network, tau, energy, protocol)
    np.testing.assert_allclose(tau.sum(-1), 1, rtol=1e-6)
    assert np.isfinite(slopes).all()


def test_allocate_reaches_the_boundary_and_unspent_power():
    """The documented formula, inverted just inside a feasible point, leads back to it."""
    network = networks()
    unit, ratio = np.asarray(network.p_avg)[:, None], np.resize(RATIOS, DRAWS)[:, None]
    tau, energy = map(np.array, wpcn.project(network, *targets(network)))
    tau[:, 0] += np.maximum(1 - tau.sum(-1), 0)
    power = (1 - 1e-8) * energy / unit / (tau + 1e-9) + 1e-30
    unspent = 1 - ((tau + 1e-9) * power).sum(-1, keepdims=True)
    logits = np.log(power / unspent / (1 - power / np.where(ratio > 0, ratio, 1)))
    found = wpcn.allocate(network, np.stack([np.log(tau + 1e-9), logits], axis=1))
    assert (unspent > 0.5).sum() > 50
    assert (unspent < 1e-6).sum() > 50
    np.testing.assert_allclose(found[0], tau, atol=1e-6)
    np.testing.assert_allclose(found[1] / unit, energy / unit, atol=1e-6)


def test_batch_axes_broadcast_and_map():
    network = networks()[3:6]
    params = np.random.default_rng(6).normal(size=(4, 1, 2, SLOTS))
    tau, energy = wpcn.allocate(network, params)
    assert tau.shape == energy.shape == (4, 3, SLOTS)
    mapped = jax.vmap(wpcn.allocate, (0, None))(network, params[2, 0])
    np.testing.assert_allclose(mapped, (tau[2], energy[2]), rtol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda n: wpcn.allocate(n, np.zeros((2, 4))), r"\(\.\.\., 2, 5\)"),
        (lambda n: wpcn.allocate(n, np.zeros((7, 2, 5))), "params has draw axes"),
        (lambda n: wpcn.allocate(n, np.zeros((2, 5)), "duplex"), "protocol must be"),
        (lambda n: wpcn.project(n, np.zeros(4), np.zeros(5)), "tau has shape"),
        (lambda n: wpcn.project(n, np.zeros((2, 5)), np.zeros((3, 5))), "do not broadcast"),
        (lambda n: wpcn.project_time(0.5), "last axis"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(networks())
