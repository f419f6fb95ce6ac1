"""The runtime: other models on it, and its choice of programs."""

import dataclasses

import jax
import numpy as np
import pytest
import toys
from cases import moderate, on_host
from commands import run_python
from numpy.testing import assert_allclose, assert_array_equal
from toys import highest_on_grid

import wpcn_jax as wpcn
from wpcn_jax._runtime import blocks, choice, layout, plain, primitive, programs
from wpcn_jax._runtime.kernels import Effort

FREQUENCIES = np.random.default_rng(0).uniform(5, 40, (300, 3))


@pytest.mark.parametrize("way", [lambda f: f, jax.jit, jax.vmap], ids=["plain", "jit", "vmap"])
def test_another_model_gets_certified_optima(way):
    found, grid = on_host(way(toys.highest_wave)(FREQUENCIES)), highest_on_grid(FREQUENCIES)
    assert (found["status"] == wpcn.Status.OPTIMAL).all()
    assert (found["bound"] >= grid).all()
    assert_allclose(found["value"], grid, 1e-6)


def test_another_model_gets_derivatives():
    step = 1e-5 * np.eye(3)[:, None]
    up, down = (toys.highest_wave(FREQUENCIES + x)["value"] for x in (step, -step))
    slope = jax.grad(lambda f: toys.highest_wave(f)["value"].sum())(FREQUENCIES)
    assert_allclose(slope, (up - down).T / 2e-5, atol=2e-3)


def test_a_shared_constant_has_derivatives_and_can_be_mapped():
    def total(level):
        return (toys.highest_wave(FREQUENCIES, level=level)["value"] ** 2).sum()

    levels = np.array([1.0, 4.0])
    values = highest_on_grid(FREQUENCIES) + levels[:, None]
    assert_allclose(jax.vmap(total)(levels), (values**2).sum(1), 1e-6)
    assert_allclose(jax.grad(total)(1.0), 2 * values[0].sum(), 1e-6)
    assert_allclose(jax.jit(jax.vmap(jax.grad(total)))(levels), 2 * values.sum(1), 1e-6)
    assert_allclose(jax.hessian(total)(1.0), 2 * len(FREQUENCIES))


@pytest.mark.parametrize("way", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_model_that_breaks_its_contract_is_told_so(way):
    @dataclasses.dataclass(frozen=True)
    class Misshapen(toys.TopEigenpair):
        def shapes(self, inputs):
            return {"solution": dict.fromkeys(("value", "vector"), inputs[0])}

    for _ in range(2):  # The second call finds the first one's programs.
        with pytest.raises(AssertionError, match="does not match its shapes"):
            way(lambda x: primitive.solve(Misshapen(), x, 1, 3))((np.zeros(5), np.ones((5, 3, 3))))


@pytest.mark.parametrize("limit", ["nodes", "store"])
def test_a_search_that_runs_out_still_bounds_the_optimum(limit, monkeypatch):
    if limit == "store":
        monkeypatch.setattr(layout.Layout, "slots", lambda *_: 1)
    budget = 6 if limit == "nodes" else 999
    found = on_host(jax.jit(lambda f: toys.highest_wave(f, budget))(FREQUENCIES))
    grid, optimal = highest_on_grid(FREQUENCIES), found["status"] == wpcn.Status.OPTIMAL
    assert (found["value"] < 0.99 * grid).any()
    assert (found["bound"] >= grid).all()
    assert found["nodes"].max() <= budget
    assert_allclose(found["value"][optimal], grid[optimal], 1e-6)


def test_new_batch_sizes_compile_nothing_and_change_no_draw():
    def solve(draws):
        best = wpcn.solve(wpcn.scenarios.paper(draws, 4, si=2e-12)[: draws - 1]).check()
        return np.asarray(best.tau)

    with choice.pinned(optimised=False):
        largest = solve(6000)  # More than a block.
        with jax.no_tracing(True):
            for draws in (2, 4, 161, 162, 1000):
                assert_array_equal(solve(draws), largest[: draws - 1])


def test_a_call_with_much_left_to_do_waits_for_optimised_code(efforts, monkeypatch):
    monkeypatch.setattr(choice, "WAIT_SECONDS", 1e-9)
    found = toys.highest_wave(np.tile(FREQUENCIES, (30, 1)))
    assert efforts == [Effort.QUICK, Effort.QUICK, Effort.BULK]  # Quick code runs in two halves.
    assert_allclose(found["value"], np.tile(highest_on_grid(FREQUENCIES), 30), 1e-6)


@pytest.mark.usefixtures("efforts")
def test_the_second_thread_changes_no_draw_and_follows_the_callers_precision():
    frequencies = np.tile(FREQUENCIES, (4, 1))[1:]
    with choice.pinned(optimised=False):
        expected = np.asarray(toys.highest_wave(frequencies)["value"])
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            assert_array_equal(toys.highest_wave(frequencies)["value"], expected)
    finally:
        jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("optimised", [False, pytest.param(True, marks=pytest.mark.optimised)])
@pytest.mark.exhaustive
def test_draws_that_hold_up_their_blocks_are_solved_again_together(optimised, monkeypatch):
    frequencies, passes, run = np.tile(FREQUENCIES, (50, 1)), [], blocks.Pipeline.run

    def counted(self, tables, *given):
        passes.append(len(tables.postponed))
        return run(self, tables, *given)

    with choice.pinned(optimised):
        expected = on_host(toys.highest_wave(frequencies))
        monkeypatch.setattr(plain, "GRACE", 3)
        monkeypatch.setattr(blocks.Pipeline, "run", counted)
        found = on_host(toys.highest_wave(frequencies))
    assert len(passes) == 2
    assert 0 < passes[1] < passes[0] / 10
    jax.tree.map(assert_array_equal, found, expected)


def test_a_hard_draw_does_not_stay_on_quick_code(efforts, monkeypatch):
    monkeypatch.setattr(plain, "GRACE", 1)
    monkeypatch.setattr(choice, "WAIT_SECONDS", 1e-9)
    found = on_host(toys.highest_wave(FREQUENCIES))
    assert efforts == [Effort.QUICK, Effort.QUICK, Effort.BULK]
    assert_allclose(found["value"], highest_on_grid(FREQUENCIES), 1e-6)


@pytest.mark.parametrize(
    "options",
    [{}, pytest.param({"min_rates": 0.3}, marks=pytest.mark.exhaustive)],
    ids=["plain", "two searches"],
)
@pytest.mark.usefixtures("efforts")
def test_postponing_changes_no_result(options, monkeypatch):
    monkeypatch.setattr(choice, "RECOMPILE_SECONDS", np.inf)
    monkeypatch.setattr(choice, "LOOP_SECONDS", np.inf)
    expected = on_host(wpcn.solve(moderate(), **options))
    monkeypatch.setattr(plain, "GRACE", 0.5)
    assert expected.nodes.max() > 2
    jax.tree.map(assert_array_equal, on_host(wpcn.solve(moderate(), **options)), expected)


def test_a_million_draws_never_run_on_quick_code(efforts):
    toys.highest_wave(np.ones((10**6, 1)), max_nodes=1)
    assert efforts == [Effort.BULK]


def test_a_failure_to_compile_reaches_the_caller_and_is_not_remembered(monkeypatch):
    def fail(*_):
        raise MemoryError("no room")

    with monkeypatch.context() as patch:
        patch.setattr(programs, "_compile", fail)
        with pytest.raises(MemoryError, match="no room"):
            toys.highest_wave(FREQUENCIES, max_nodes=998)
    found = toys.highest_wave(FREQUENCIES, max_nodes=998)
    assert_allclose(found["value"], highest_on_grid(FREQUENCIES), 1e-6)


ON_EACH = """
import jax, numpy as np
from wpcn_jax._runtime.sharding import AXIS, Placement
shuffled = lambda x: x[np.array([2, 0, 1])] * np.array([1.0, 2.0, 3.0])
function = Placement(tuple(jax.devices()), False).on_each(shuffled, jax.P(AXIS), jax.P(AXIS))
text = jax.jit(function).lower(np.arange(6.0)).as_text()
assert "manual_computation(%arg0)" in text, text
assert function(np.arange(6.0)).tolist() == [2, 0, 3, 5, 6, 12]
"""


def test_constants_are_no_operands_of_a_program_for_several_devices():
    run_python("-c", ON_EACH, JAX_NUM_CPU_DEVICES="2")
