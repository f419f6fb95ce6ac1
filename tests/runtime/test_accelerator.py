"""What a GPU would run, run on the CPU: its optima, its blocks, and no work on padding."""

import dataclasses
import functools

import device_oracles
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import stress
import stress_devices
import toys
from antenna_oracles import arrays
from cases import DRAWS, USERS, exhaustive, moderate, on_host
from numpy.testing import assert_allclose, assert_array_equal
from offloading_oracles import varied
from toys import highest_on_grid

import wpcn_jax as wpcn
from wpcn_jax._core import configure, host
from wpcn_jax._optim.branch_and_bound import Search
from wpcn_jax._runtime import accelerator, layout, plain, primitive, programs
from wpcn_jax.gradient._search import make_plan

FREQUENCIES = np.random.default_rng(0).uniform(5, 40, (300, 3))


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Call it to give plain calls an accelerator's layout from then on, with some changes."""
    monkeypatch.setattr(configure, "_chosen", configure.Chosen(inline=True))

    def switch(**changes):
        monkeypatch.setattr(plain, "on_cpu", None)
        monkeypatch.setattr(
            plain, "layout_for", lambda _: dataclasses.replace(layout.layout_for("cuda"), **changes)
        )

    yield switch
    accelerator._program.cache_clear()


@pytest.fixture
def blocks(monkeypatch):
    """The size of each block that is solved, and how many real draws it has."""
    seen, cut = [], accelerator._cut

    def noted(given, start, counts, size, *more):
        seen.append((size, *counts.tolist()))
        return cut(given, start, counts, size, *more)

    monkeypatch.setattr(accelerator, "_cut", noted)
    return seen


def _two_axes():
    return jax.tree.map(lambda x: x.reshape(3, 100, *x.shape[1:]), on_host(moderate(draws=300)))


@pytest.mark.parametrize(
    ("draw", "solve", "options"),
    [
        (_two_axes, wpcn.solve, {"protocol": "hd"}),
        exhaustive(_two_axes, wpcn.solve, {}),
        exhaustive(_two_axes, wpcn.solve, {"protocol": "split"}),
        exhaustive(_two_axes, wpcn.solve, {"objective": "max-min"}),
        exhaustive(_two_axes, wpcn.solve, {"min_rates": 0.05}),
        exhaustive(lambda: device_oracles.devices(device_oracles.SHEET), wpcn.solve, {}),
        exhaustive(lambda: arrays(draws=DRAWS), wpcn.solve, {}),
        exhaustive(
            lambda: varied(0, DRAWS, USERS), lambda x: wpcn.offloading.solve(x[0], **x[1]), {}
        ),
    ],
    ids=["hd", "fd", "split", "max-min", "min-rates", "devices", "antennas", "offloading"],
)
def test_its_layout_gives_the_same_optima(draw, solve, options, as_on_a_gpu):
    network = draw()
    expected = on_host(solve(network, **options))
    as_on_a_gpu()
    found = on_host(solve(network, **options))
    assert "protocol" in options or found.nodes.max() > 1
    assert_array_equal(found.status, expected.status)
    assert_allclose(found.value, expected.value, 1e-6)
    assert not (found.upper_bound < expected.value).any()
    if draw is _two_axes and not options.keys() - {"protocol"}:
        assert_allclose(found.tau, expected.tau, atol=1e-7)


@pytest.mark.parametrize(
    ("level", "start", "flaky"), [(-5.0, 0.0, False), (-20.0, 0.75, False), (0.0, 0.0, "root")]
)
def test_a_search_of_both_children_certifies_the_optimum(level, start, flaky, as_on_a_gpu):
    as_on_a_gpu()
    found = on_host(toys.highest_wave(FREQUENCIES, flaky=flaky, level=level, start=start))
    optimum = level + highest_on_grid(FREQUENCIES, start)
    assert (found["status"] == wpcn.Status.OPTIMAL).all()
    assert (found["bound"] >= optimum - 1e-14).all()
    assert_allclose(found["value"], optimum, atol=1e-5)


@pytest.mark.parametrize(("max_nodes", "store_bytes"), [(6, 2**30), (7, 2**30), (1000, 100)])
def test_a_search_that_runs_out_of_nodes_or_slots_keeps_a_bound(
    max_nodes, store_bytes, as_on_a_gpu
):
    as_on_a_gpu(store_bytes=store_bytes)
    found = on_host(toys.highest_wave(FREQUENCIES, max_nodes))
    assert (found["status"] == wpcn.Status.GAP).any()
    assert max_nodes == 1000 or found["nodes"].max() == max_nodes
    assert (found["bound"] >= highest_on_grid(FREQUENCIES)).all()


@pytest.mark.optimised
def test_a_power_at_the_foot_of_a_step_harvests_what_the_curve_gives(as_on_a_gpu):
    """Without the CPU's hints, XLA fuses the received power into its distance from the corner."""
    case = stress_devices.Case(
        protocol="hd", harvester="steps", users=4, share=1, causal=True, objective="max-min"
    )
    network = stress.in_both_dtypes(case, DRAWS)[0][25:26]
    as_on_a_gpu(lane_entries=0)
    assert_allclose(case.solve(network, max_nodes=20).value, 0.030618, 1e-4)


def test_padding_is_not_searched_and_a_round_solves_two_nodes(as_on_a_gpu, monkeypatch):
    rounds, advance = [], Search._advance

    def counting(search, target, lanes, store, busy):
        jax.debug.callback(rounds.append, busy.sum())
        return advance(search, target, lanes, store, busy)

    monkeypatch.setattr(Search, "_advance", counting)
    as_on_a_gpu(lane_entries=0)
    found = on_host(toys.highest_wave(FREQUENCIES[7], max_nodes=999))
    jax.effects_barrier()
    assert_allclose(found["value"], highest_on_grid(FREQUENCIES[7:8])[0], 1e-6)
    assert np.array(rounds).tolist() == [1] * (found["nodes"] // 2)


def test_blocks_fit_the_budget_and_share_the_draws_evenly(as_on_a_gpu, blocks):
    expected = jax.grad(lambda x: toys.highest_wave(x)["value"].sum())(FREQUENCIES)
    as_on_a_gpu()
    wpcn.configure(memory=2**20)
    values, pull_back = jax.vjp(lambda x: toys.highest_wave(x)["value"], FREQUENCIES)
    (slopes,) = pull_back(np.ones(len(FREQUENCIES)))
    assert_allclose(values, highest_on_grid(FREQUENCIES), 1e-6)
    # Three quarters of the budget hold 98 draws of 1,000 numbers, and 49 of a derivative's 2,000.
    assert blocks[:4] == [(96, 75)] * 4
    assert {size for size, _ in blocks[4:]} == {48}
    assert sum(count for _, count in blocks[4:]) == 300
    assert_allclose(slopes, expected, atol=1e-3)


def test_under_jit_the_blocks_of_an_uneven_batch_keep_their_places(monkeypatch):
    monkeypatch.setattr(primitive, "layout_for", lambda _: layout.accelerator(2**20))
    found = jax.jit(lambda x: toys.highest_wave(x)["value"])(FREQUENCIES[:299])
    assert_allclose(found, highest_on_grid(FREQUENCIES[:299]), 1e-6)


def test_a_small_card_sets_the_budget(monkeypatch):
    class Card:
        def memory_stats(self):
            return {"bytes_limit": 6 * 2**30}

    assert layout._default_memory.__wrapped__() <= 4 * 2**30
    monkeypatch.setattr(jax, "local_devices", lambda: [Card()])
    assert layout._default_memory.__wrapped__() == 1.5 * 2**30


def test_a_draw_that_cannot_fit_is_refused_with_its_size(as_on_a_gpu):
    network = wpcn.scenarios.linear_array(2, 30, 30)
    as_on_a_gpu()
    wpcn.configure(memory=2**20)
    refusal = pytest.raises(MemoryError, match=r"needs about [\d.,]+ MiB .* budget is 1\.0 MiB")
    with refusal:
        wpcn.solve(network)
    with refusal:
        jax.export.export(jax.jit(lambda x: wpcn.solve(x).value), platforms=["cuda"])(network)


def test_the_constants_of_an_objective_are_not_charged_to_each_draw():
    table, network = np.ones((1000, 1000)), moderate()

    def scratch(objective):
        plan, _ = make_plan(network, False, "hd", "projected", None, None, 1, objective)
        return plan.task(print, network).scratch

    assert scratch(lambda n, tau, energy: tau[0] * (2 * jnp.asarray(table)).sum()) < 1000
    assert scratch(lambda n, tau, energy: (tau[0] * jnp.asarray(table)).sum()) > table.size


def test_values_that_choose_a_cheaper_solver_are_read_there_too(monkeypatch):
    def chosen(model, *_):
        raise LookupError(model.slots, model.max_nodes)

    network = wpcn.scenarios.linear_array(4, 3, 2)
    networks = {(1, None): network.replace(p_peak=np.inf, si=1e-12), (4, None): network}
    networks[4, 10_000] = network.replace(si=np.array([0, 0, 0, 1e-12]))
    monkeypatch.setattr(primitive, "solve", chosen)
    monkeypatch.setattr(host, "_is_local_cpu", lambda _: False)
    for expected, given in networks.items():
        with pytest.raises(LookupError) as raised, jax.transfer_guard_device_to_host("disallow"):
            wpcn.solve(given)
        assert raised.value.args == expected


@pytest.mark.exhaustive
def test_optimize_has_one_kept_program_for_many_sizes(as_on_a_gpu, monkeypatch, tmp_path):
    def goal(network, tau, energy):
        return wpcn.wsr(network, tau, energy, "hd")

    search = functools.partial(wpcn.optimize, protocol="hd", objective=goal, starts=2)
    network = on_host(moderate())
    optimum = np.asarray(wpcn.solve(network, "hd").value)
    as_on_a_gpu()
    monkeypatch.setattr(host, "_is_local_cpu", lambda _: False)
    monkeypatch.setenv("WPCN_CACHE_DIR", str(tmp_path))
    assert_allclose(search(network).value, optimum, 1e-6)
    accelerator._program.cache_clear()
    programs._loaded.clear()
    monkeypatch.setattr(programs, "_compile", None)
    assert_allclose(search(network[:9]).value, optimum[:9], 1e-6)
