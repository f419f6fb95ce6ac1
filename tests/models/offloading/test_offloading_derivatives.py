"""Derivatives of the offloading optimum, against finite differences and each other."""

import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import DRAWS, USERS, exhaustive, on_host
from numpy.testing import assert_allclose, assert_array_equal
from offloading_oracles import KINDS, varied

import wpcn_jax as wpcn
from wpcn_jax._physics.network import FIELDS as NETWORK_FIELDS

FIELDS = ("value", "tau", "energy", "frequency", "rates")


def problem(seed=0, draws=DRAWS, **more):
    """Every argument, away from the kink at which the two limits on power are equal."""
    network, workload = varied(seed, draws, USERS, **more)
    given = on_host(vars(network)) | workload
    given["p_peak"] = given["p_peak"] * 1.01
    given["efficiency"] = given["efficiency"] * 0.99
    return given


def solve(kind, given):
    network = wpcn.Network(**{name: given[name] for name in NETWORK_FIELDS})
    workload = {name: x for name, x in given.items() if name not in vars(network)}
    return wpcn.offloading.solve(network, **workload, **KINDS[kind])


def results(kind, given):
    best = solve(kind, given)
    return {name: getattr(best, name) for name in FIELDS}


def loss(kind, given):
    found = results(kind, given)
    scales = {"value": 1e6, "tau": 1, "energy": 3, "frequency": 1e7, "rates": 1e6}
    return sum(jnp.sin(found[name] / scale).sum() for name, scale in scales.items())


def relative_direction(given, names, seed=0):
    rng = np.random.default_rng(seed)
    return {
        name: np.where(x < np.inf, x, 0) * rng.uniform(0.5, 1, x.shape) * (name in names)
        for name, x in given.items()
    }


def moved(given, direction, step):
    return {name: x + step * direction[name] for name, x in given.items()}


@pytest.mark.parametrize("kind", ["binary", exhaustive("fixed"), exhaustive("partial")])
def test_every_argument_has_the_slope_of_finite_differences(kind):
    given, step = problem(draws=300), 1e-6
    at = on_host(solve(kind, given).check())
    held = np.isclose(at.frequency, given["max_frequency"], rtol=1e-12).any(-1)
    assert 0.1 < held.mean() < 0.9
    for name in given:
        direction = relative_direction(given, [name])
        found = jax.jvp(functools.partial(results, kind), (given,), (direction,))[1]
        up, down = (on_host(results(kind, moved(given, direction, x))) for x in (step, -step))
        for field in FIELDS:
            scale = np.abs(getattr(at, field)).reshape(300, -1).max(-1)
            error = np.abs((up[field] - down[field]) / (2 * step) - np.asarray(found[field]))
            assert (error.reshape(300, -1).max(-1) <= 1e-5 * scale).all(), (name, field)
        assert np.any(found["value"]) == (name != "si")


@pytest.mark.parametrize("kind", ["binary", exhaustive("partial")])
def test_reverse_mode_is_the_transpose_and_finite_at_every_zero(kind):
    given = problem(decades=2.5, zeros=True)
    for row, name in enumerate(["p_avg", "p_peak", "bandwidth", "weights", "downlink", "uplink"]):
        given[name] = np.array(given[name])
        given[name][row] = 0
    direction = relative_direction(given, given)
    with jax.debug_nans(True):
        slope = on_host(jax.grad(functools.partial(loss, kind))(given))
        ahead = jax.jvp(functools.partial(loss, kind), (given,), (direction,))[1]
    assert all(np.isfinite(x).all() for x in slope.values())
    assert_allclose(sum(np.vdot(slope[name], direction[name]) for name in given), ahead, 1e-8)


def test_a_bad_draw_reaches_no_gradient():
    def slope(given):
        def masked(given):
            best = solve("binary", given)
            return jnp.where(best.ok, best.value + 1e6 * best.tau[:, 0], 0).sum()

        return on_host(jax.grad(masked)(given))

    given = problem()
    clean = slope(given)
    given["capacitance"][0, 1] = np.nan
    for name, found in slope(given).items():
        assert_array_equal(found[0], 0)
        assert_allclose(found[1:], clean[name][1:], 1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["binary", "partial"])
def test_second_derivatives_agree_in_every_order(kind):
    given = problem(1)
    direction = relative_direction(given, given)

    def along(step):
        return loss(kind, moved(given, direction, step))

    expected = (jax.grad(along)(1e-6) - jax.grad(along)(-1e-6)) / 2e-6
    for outer in (jax.jacfwd, jax.grad):
        for inner in (jax.jacfwd, jax.grad)[: 2 if kind == "binary" else 1]:
            assert_allclose(outer(inner(along))(0.0), expected, 1e-5)


@pytest.mark.exhaustive
def test_jit_vmap_and_scan_commute_with_grad():
    given = problem()

    def value(given):
        return solve("binary", given).value.sum()

    def scanned(given):
        halves = jax.tree.map(lambda x: x.reshape(2, -1, *x.shape[1:]), given)
        return jax.lax.scan(lambda total, x: (total + value(x), None), 0.0, halves)[0]

    expected = jax.grad(value)(given)
    for slope in (
        jax.vmap(jax.grad(value)),
        jax.grad(lambda x: jax.vmap(value)(x).sum()),
        jax.jit(jax.grad(scanned)),
    ):
        jax.tree.map(functools.partial(assert_allclose, rtol=1e-7), slope(given), expected)


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["binary", "partial"])
def test_float32_gradients_are_finite_and_close(kind):
    given = problem(2, 500, decades=1.5, zeros=True)
    single = {name: x.astype(np.float32) for name, x in given.items()}
    found, expected = (on_host(jax.grad(functools.partial(loss, kind))(x)) for x in (single, given))
    sizes = relative_direction(given, given)
    assert all(np.isfinite(x).all() for x in found.values())
    error, size = (
        sum(np.abs(x[name] * sizes[name]).reshape(500, -1).sum(-1) for name in given)
        for x in (jax.tree.map(np.subtract, found, expected), expected)
    )
    assert (error <= 1e-3 * size).all()


@pytest.mark.exhaustive
def test_the_pytorch_layer_passes_gradcheck():
    torch = pytest.importorskip("torch")
    ours, theirs = (
        inspect.signature(f).parameters for f in (wpcn.torch.offload, wpcn.offloading.solve)
    )
    assert all(ours[name].default == theirs[name].default for name in list(theirs)[1:])
    given = problem(3, 3)
    names = [name for name in given if name != "si"]

    def layer(*factors, **options):
        tensors = {name: torch.tensor(x) for name, x in given.items()}
        for name, factor in zip(names, factors, strict=True):
            tensors[name] = torch.where(
                tensors[name].isinf(), np.inf, tensors[name].nan_to_num(posinf=0) * factor
            )
        return wpcn.torch.offload(**tensors, **options)

    def outputs(*factors):
        best = layer(*factors)
        return best.value / 1e6, best.tau

    ones = [torch.ones((), dtype=torch.float64, requires_grad=True) for _ in names]
    with jax.enable_x64(False):
        assert torch.autograd.gradcheck(outputs, ones)
        best = layer(*ones).check()
        fixed = layer(*ones, offload=best.offload)
    assert best.offload.dtype == torch.bool
    assert_allclose(fixed.numpy().value, solve("binary", given).value, 1e-12)
    assert best[1].explain().startswith("OPTIMAL")
    assert isinstance(best.numpy(), wpcn.offloading.Solution)
