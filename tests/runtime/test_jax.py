"""The library as a JAX citizen: transformations, settings, devices and CUDA."""

import functools

import jax
import numpy as np
import pytest
from cases import assert_fit_for_cuda, moderate, on_host, solved, unit
from commands import ROOT, run_python
from numpy.testing import assert_allclose, assert_array_equal

import wpcn_jax as wpcn

half_duplex = functools.partial(wpcn.solve, protocol="hd")


def test_importing_changes_no_setting_and_loads_no_file_or_plot_library():
    run_python(
        "-c",
        "import sys, jax\n"
        "before = dict(jax.config.values)\n"
        "import wpcn_jax\n"
        "wpcn_jax.solve, wpcn_jax.optimize, wpcn_jax.scenarios, wpcn_jax.baselines\n"
        "assert not {'matplotlib', 'scipy.io', 'h5py'} & set(sys.modules)\n"
        "from wpcn_jax import *\n"
        "assert before.items() <= jax.config.values.items()",
    )


def test_vmap_needs_no_axes_and_equals_a_sweep_by_broadcasting():
    network = on_host(moderate()).replace(p_avg=0.1)
    expected = solved(network, "hd").value
    assert_allclose(jax.vmap(half_duplex)(network).value, expected, 1e-12)
    swept = half_duplex(network[:8].replace(p_avg=[[0.1], [0]]))
    assert_allclose(swept.value, [expected[:8], np.zeros(8)], 1e-12)
    assert half_duplex(network[:0]).tau.shape == (0, 5)


def test_several_solves_share_a_program_with_a_scan():
    network = on_host(moderate())

    @jax.jit
    def run(network):
        def step(power, _):
            return 2 * power, half_duplex(network.replace(p_avg=power)).value

        return jax.lax.scan(step, 0.01, length=2)[1], half_duplex(network).value

    scanned, beside = run(network)
    assert_allclose(scanned, half_duplex(network.replace(p_avg=[[0.01], [0.02]])).value, 1e-12)
    assert_allclose(beside, half_duplex(network).value, 1e-12)


def test_new_values_do_not_compile_again():
    first, second = moderate(0), moderate(1)
    half_duplex(first, tol=1e-5)
    with jax.no_tracing(True):
        best = half_duplex(second, tol=1e-7)
    assert best.gap.max() <= 1e-7


def test_a_plain_call_trips_no_guard_on_transfers_or_nans():
    network = moderate()[:5]
    with jax.transfer_guard("disallow"), jax.debug_nans(True):
        best = half_duplex(network)
    assert best.ok.all()


def test_a_constant_network_is_solved_in_the_program_and_not_while_tracing():
    network = moderate()
    assert "wpcn[" in str(jax.make_jaxpr(lambda: half_duplex(network))())


def test_float32_is_the_same_with_x64_off():
    network = on_host(moderate().astype(np.float32))
    expected = solved(network, "hd")
    with jax.enable_x64(False):
        assert unit([1.0]).dtype == np.float32
        assert_array_equal(solved(network, "hd").tau, expected.tau)


@pytest.mark.parametrize("protocol", ["hd", pytest.param("fd", marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize(
    "options", [{"objective": "proportional-fair"}, {"min_rates": np.float64(0.1)}], ids=str
)
def test_fair_goals_and_their_tangents_stay_in_float32(protocol, options):
    def both(network):
        return jax.jvp(lambda n: wpcn.solve(n, protocol, **options).tau, (network,), (network,))

    assert [x.dtype for x in jax.eval_shape(both, moderate().astype(np.float32))] == ["float32"] * 2


@pytest.mark.exhaustive
@pytest.mark.parametrize("solver", ["solve", "optimize"])
def test_shards_are_solved_with_no_collectives(solver):
    run_python(str(ROOT / "tests/support/sharded.py"), solver, JAX_NUM_CPU_DEVICES="2")


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "function",
    [
        pytest.param(wpcn.solve, id="solve"),
        pytest.param(jax.grad(lambda n: (wpcn.solve(n).tau ** 2).sum()), id="gradient"),
        pytest.param(
            functools.partial(wpcn.solve, min_rates=0.1), id="demands", marks=pytest.mark.exhaustive
        ),
    ],
)
def test_it_lowers_for_cuda(function, dtype):
    network = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((10**6, *x.shape[1:]), dtype), on_host(moderate())
    )
    flat = jax.jit(lambda *x: jax.tree.leaves(function(wpcn.Network.tree_unflatten(None, x))))
    text = jax.export.export(flat, platforms=["cuda"])(*jax.tree.leaves(network)).mlir_module()
    assert_fit_for_cuda(text)
    if function is wpcn.solve:
        width = 500_000 if dtype is np.float64 else 10**6
        assert f"tensor<4x{width}x" in text, "a GPU gets as many draws as fit its memory"


def _box(m, network):
    """It has no limit and no atom."""
    return m.variable("x", 4, upper=network.p_avg).sum()


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
@pytest.mark.parametrize(
    "solve",
    [
        pytest.param(functools.partial(wpcn.maximize, _box), id="own"),
        pytest.param(
            lambda n: wpcn.solve(n.replace(circuit_power=1e-6)),
            id="devices",
            marks=pytest.mark.exhaustive,
        ),
    ],
)
def test_a_library_call_before_the_solver_reaches_the_compiler_whole(solve, platform):
    def total(network):
        best = jax.tree.leaves(solve(network))
        return sum(x.sum() for x in best if x.dtype.kind == "f")

    def step(matrix, network):
        return jax.lax.linalg.cholesky(matrix), jax.value_and_grad(total)(network)

    traced = jax.jit(step).trace(np.eye(3), moderate()[:16])
    text = traced.lower(lowering_platforms=(platform,)).as_text("hlo")
    calls = [line for line in text.splitlines() if "potrf_ffi" in line]
    assert calls
    assert all("API_VERSION_TYPED_FFI" in line for line in calls)
