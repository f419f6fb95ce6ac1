"""Max-min, proportional fairness and minimum rates."""

import functools

import numpy as np
import pytest
from cases import DRAWS, exhaustive, moderate, on_host, solved, unit
from numpy.testing import assert_allclose, assert_array_equal
from oracles import conic_optimum, grid_optimum, model_rates
from stress_paper import audit, hard_network

import wpcn_jax as wpcn

GOALS = ["max-min", "proportional-fair", "min-rates"]
PROTOCOLS = ["hd", exhaustive("fd"), exhaustive("split")]


def options_for(goal, network, protocol):
    """Demands are most of the max-min rate, so some bind."""
    if goal != "min-rates":
        return {"objective": goal}
    equal = solved(network.replace(weights=1), protocol, objective="max-min").value
    return {"min_rates": 0.7 * equal[:, None] * np.ones(network.num_users)}


def of_draw(options, i):
    return {name: x[i] if name == "min_rates" else x for name, x in options.items()}


def as_rate(value, network, goal):
    return np.exp(value / network.weights.sum(-1)) if goal == "proportional-fair" else value


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("goal", GOALS)
def test_convex_problems_match_a_conic_solver(goal, protocol):
    network = on_host(moderate().replace(si=0) if protocol == "fd" else moderate())[:10]
    options = options_for(goal, network, protocol)
    best = solved(network, protocol, **options).check()
    conic = protocol.replace("fd", "split")
    expected = np.array(
        [conic_optimum(network[i], conic, **of_draw(options, i)) for i in range(10)]
    )
    assert_allclose(as_rate(best.value, network, goal), as_rate(expected, network, goal), 1e-6)
    if goal == "min-rates":
        spare = best.rates / options["min_rates"] - 1
        assert -1e-11 < spare.min() < 1e-9


@pytest.mark.exhaustive
@pytest.mark.parametrize(("users", "levels"), [(2, 13), (3, 5)])
@pytest.mark.parametrize("goal", GOALS)
def test_no_grid_of_powers_beats_branch_and_bound(goal, users, levels):
    network = on_host(moderate(2, users))
    options = options_for(goal, network, "fd")
    best = solved(network, **options).check()
    i = np.argmax(best.nodes)
    assert best.nodes[i] > 1
    expected = as_rate(grid_optimum(network[i], levels, **of_draw(options, i)), network[i], goal)
    assert expected * (1 - 1e-6) <= as_rate(best.value, network, goal)[i] <= expected * 1.02


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("objective", GOALS[:2])
def test_hard_inputs_pass_the_audit(objective, protocol):
    for seed in range(3):
        network = hard_network(seed, DRAWS, 4)
        best = solved(network, protocol, objective=objective)
        assert not [
            name for name, x in audit(network, best, protocol, objective).items() if x.any()
        ]
        assert best.ok.sum() >= DRAWS - 1


@pytest.mark.parametrize(("objective", "worst"), [("max-min", 0), ("proportional-fair", -np.inf)])
@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_user_without_gain_fixes_the_value_and_one_without_weight_is_ignored(
    objective, worst, protocol
):
    def solve(gains, weights):
        return solved(
            unit(gains, p_peak=2, si=0.5, weights=weights), protocol, objective=objective
        ).check()

    pair = solve([20, 5], 1)
    starved, ignored = solve([20, 5, 0], 1), solve([20, 5, 50], [1, 1, 0])
    assert starved.value == starved.upper_bound == worst
    assert_allclose(ignored.value, pair.value, 1e-9)
    for three in (starved, ignored):
        assert_allclose(three.rates, pair.rates, 1e-6)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_demands_inside_on_and_beyond_the_boundary(protocol):
    network = on_host(moderate())[:8]
    edge = solved(network.replace(weights=1), protocol, objective="max-min").value[:, None]
    free = solved(network, protocol, min_rates=0).check()
    assert_allclose(free.value, solved(network, protocol).value, 1e-6)
    assert_array_equal(solved(network, protocol, min_rates=0.9 * edge).check().demand_scale, 1)

    exact = solved(network, protocol, min_rates=edge)
    assert (exact.status <= wpcn.Status.GAP).all()
    assert (exact.rates >= edge * (1 - 1e-6)).all()
    assert_allclose(exact.demand_scale, 1, 1e-6)

    beyond = solved(network, protocol, min_rates=1.25 * edge)
    assert (beyond.status == wpcn.Status.INFEASIBLE).all()
    assert np.isnan(beyond.value).all()
    assert_allclose(beyond.demand_scale, 0.8, 2e-6)
    assert "multiply them by 0." in beyond.explain(0)


@functools.cache
def boundary(protocol, dtype=np.float64):
    """The paper's draws, and the most that all their users can have at once, in float64."""
    network = on_host(wpcn.scenarios.paper(500, users=4, si=2e-12).astype(dtype))
    edge = wpcn.solve(network.astype(np.float64), protocol, objective="max-min", tol=1e-10).value
    return network, np.asarray(edge)[:, None] * np.ones(4)


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("tol", [0.5, 1e-2, 1e-6])
def test_demands_near_the_boundary_are_met_at_every_tolerance(protocol, tol):
    network, edge = boundary(protocol)
    demands = 0.999 * edge
    best = on_host(wpcn.solve(network, protocol, min_rates=demands, tol=tol))
    assert best.ok.mean() >= 0.99
    assert (model_rates(network, best.tau, best.energy, protocol) >= demands * (1 - 1e-9)).all()
    assert_array_equal(best.demand_scale, 1)
    if protocol != "fd":
        some = slice(85, 100)
        optimum = [
            conic_optimum(network[i], protocol, min_rates=demands[i]) for i in range(85, 100)
        ]
        assert_allclose(best.value[some], optimum, tol + 1e-5)
        assert (best.upper_bound[some] >= np.multiply(optimum, 1 - 1e-5)).all()
        assert protocol != "hd" or optimum[91 - 85] == pytest.approx(0.471, abs=5e-4)


@pytest.mark.parametrize("protocol", ["hd", exhaustive("split")])
def test_only_demands_within_rounding_of_the_boundary_give_way(protocol):
    network, edge = boundary(protocol)
    inside, on, beyond = (
        on_host(wpcn.solve(network, protocol, min_rates=factor * edge, tol=1e-2))
        for factor in (1 - 1e-8, 1, 1 + 1e-8)
    )
    assert_array_equal(inside.demand_scale, 1)
    assert (on.rates >= edge * (1 - 1e-11)).all()
    assert (beyond.status == wpcn.Status.INFEASIBLE).all()


def test_float32_certifies_no_value_that_rounding_has_bought():
    network, edge = boundary("hd", np.float32)
    for margin, tol in ((1e-3, 1e-4), (1e-4, 1e-2), (3e-5, 1e-2), (1e-4, 1e-3)):
        demands = ((1 - margin) * edge).astype(np.float32)
        rough = on_host(wpcn.solve(network, "hd", min_rates=demands, tol=tol))
        exact = on_host(wpcn.solve(network.astype(np.float64), "hd", min_rates=demands).check())
        assert rough.ok.mean() > 0.5
        assert_allclose(rough.value[rough.ok], exact.value[rough.ok], tol)
        assert (rough.upper_bound >= np.maximum(exact.value * (1 - 1e-6), rough.value)).all()


@pytest.mark.exhaustive
def test_a_search_cut_short_neither_eases_demands_nor_refuses_them():
    network, edge = boundary("fd")
    found = on_host(wpcn.solve(network, min_rates=0.9999 * edge, max_nodes=1))
    met = found.status <= wpcn.Status.GAP
    assert set(found.status[~met]) == {wpcn.Status.UNDECIDED}
    assert (found.rates >= 0.9999 * edge * (1 - 1e-11))[met].all()


@pytest.mark.exhaustive
def test_an_infeasible_draw_says_when_its_factor_is_not_proven():
    network, edge = boundary("fd")
    whole = on_host(wpcn.solve(network, min_rates=2 * edge))
    cut = on_host(wpcn.solve(network, min_rates=2 * edge, max_nodes=1))
    assert np.isnan(whole.gap).all()
    assert "gap" not in whole.explain(0)
    refused, unsettled = cut.status == wpcn.Status.INFEASIBLE, cut.gap > 0
    assert (cut.demand_scale * (1 + np.fmax(cut.gap, 1e-6)) >= whole.demand_scale)[refused].all()
    assert "that factor has a relative gap" in cut.explain(np.flatnonzero(unsettled)[0])


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_demands_on_users_without_gain_or_weight(protocol):
    network = unit([[20, 0], [20, 5], [20, 5]], p_peak=2, si=0.5, weights=[1, 0])
    best = solved(network, protocol, min_rates=[[0, 0.1], [0, 0.5], [0, np.nan]])
    status = wpcn.Status
    assert list(best.status) == [status.INFEASIBLE, status.OPTIMAL, status.INVALID_INPUT]
    assert best.demand_scale[0] == 0
    assert_allclose(best.rates[1, 1], 0.5, 1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("objective", GOALS[:2])
def test_the_set_up_of_the_paper_is_certified(objective):
    si = wpcn.scenarios.paper_si(np.array([-np.inf, -80, -60, -40]))[:, None]
    best = wpcn.solve(wpcn.scenarios.paper(500, si=si), objective=objective)
    assert best.ok[0].all()
    assert ((best.gap <= 1e-4).mean(-1) >= 0.99).all()
