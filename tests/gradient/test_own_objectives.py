"""``optimize`` on functions that users write."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import utilities
from cases import assert_feasible, counting_compiles
from commands import run_python
from numpy.testing import assert_allclose
from oracles import LN2, snr_per_watt

import wpcn_jax as wpcn
from wpcn_jax import Status
from wpcn_jax._runtime.traced import trace

METHODS = ["projected", pytest.param("softmax", marks=pytest.mark.exhaustive)]
BOTH = pytest.mark.parametrize("method", ["projected", "softmax"])
NETWORK = wpcn.scenarios.paper(4, 3)
TARGET = np.array([0.4, 0.3, 0.2, 0.1])


def priced_optimum(draw, price):
    return utilities.conic(f"priced {price}", jax.device_get(draw), "fd", None)


@pytest.mark.parametrize("method", METHODS)
def test_each_price_gets_its_own_answer_from_one_program(method):
    market = types.SimpleNamespace(price=1.0)

    def profit(network, tau, energy):
        return wpcn.wsr(network, tau, energy) - market.price * energy.sum()

    wpcn.optimize(NETWORK, objective=profit, method=method)
    for market.price in (5.0, 20, np.float64(40)):
        with counting_compiles() as compiled:
            found = wpcn.optimize(NETWORK, objective=profit, method=method)
        assert not compiled
        assert_allclose(found.value[0], priced_optimum(NETWORK[0], market.price), rtol=1e-6)


@pytest.mark.exhaustive
def test_new_lambdas_optimisers_and_arrays_compile_nothing():
    wanted = TARGET.copy()

    def run(rate, steps=300):
        return wpcn.optimize(
            NETWORK,
            objective=lambda n, tau, energy: -((tau - wanted) ** 2).sum(),
            method="softmax",
            optimizer=optax.adam(rate),
            steps=steps,
        )

    with counting_compiles() as compiled:
        assert_allclose(run(0.05).tau[0], TARGET, atol=1e-4)
    assert compiled
    wanted[:] = TARGET[::-1]
    with counting_compiles() as compiled:
        moved, frozen = run(0.05), run(1e-9)
    assert not compiled
    assert_allclose(moved.tau[0], TARGET[::-1], atol=1e-4)
    assert np.abs(frozen.tau[0] - TARGET[::-1]).max() > 0.1


def _with_rule(slope):
    function = jax.custom_jvp(lambda x: x)
    function.defjvps(lambda tangent, *_: slope * tangent)
    return function


@pytest.mark.parametrize(
    "make",
    [
        lambda k: lambda x: x[k],
        lambda k: lambda x: (x**k).sum(),
        lambda k: lambda x: jax.jit(lambda y: y * (k + 0.5))(x).sum(),
        lambda k: lambda x: jax.jit(lambda y: y * np.append(np.ones(3), k))(x).sum(),
        lambda k: lambda x: jax.lax.fori_loop(0, 3, lambda _, y: y * (1 + k * 1e-15), x).sum(),
        lambda k: lambda x: (jnp.sin, jnp.cos)[k % 2](x).sum(),
        lambda k: lambda x: _with_rule(float(k))(x).sum(),
    ],
)
def test_functions_are_equal_only_if_they_compute_the_same(make):
    def traced(k):
        argument = jax.ShapeDtypeStruct((4,), float)
        function, constants = trace(make(k), argument)
        return function.with_rules_of(jax.grad(function, 1), constants, argument)

    assert traced(2) == traced(2) != traced(3)


def test_a_callback_is_known_by_its_object_and_only_to_this_process():
    def traced(callback):
        shape = jax.ShapeDtypeStruct((4,), float)
        return trace(lambda x: jax.pure_callback(callback, shape, x), shape)[0]

    assert traced(np.sin) == traced(np.sin) != traced(np.cos)
    assert traced(lambda x: x) != traced(lambda x: -x)
    assert not traced(np.sin).portable
    slots = jax.ShapeDtypeStruct((4,), float)
    assert trace(lambda *x: wpcn.wsr(NETWORK[0], *x), slots, slots)[0].portable


@pytest.mark.exhaustive
def test_a_later_process_loads_the_program_and_reads_its_own_numbers():
    script = (
        "import logging, wpcn_jax as wpcn; logging.basicConfig(level='INFO')\n"
        "goal = lambda n, tau, energy: -((tau[0] - {}) ** 2)\n"
        "print(wpcn.optimize(wpcn.scenarios.paper(1, 2), objective=goal).tau[0, 0])"
    )
    first, second = (run_python("-c", script.format(share)) for share in (0.25, 0.75))
    assert [float(x[0]) for x in (first, second)] == pytest.approx([0.25, 0.75], abs=1e-3)
    assert "compiling" in first[1]
    assert "compiling" not in second[1]


def root_utility(network, tau, energy):
    return (network.weights * jnp.sqrt(wpcn.rates(network, tau, energy))).sum()


@pytest.mark.exhaustive
@BOTH
def test_a_padded_user_changes_nothing(method):
    gains = [2e-5, 1e-5, 4e-5, 0]
    weights = [[1, 1, 1, 0], [1, 1, 1, 1]]
    network = wpcn.Network(
        downlink=gains, uplink=gains, weights=weights, p_avg=0.1, p_peak=0.2, noise=1e-13
    )
    found = wpcn.optimize(network, objective=root_utility, method=method)
    assert (found.status == Status.GAP).all()
    assert_allclose(found.value, 5.38536, atol=1e-5)


def barrier(floor):
    return lambda n, tau, energy: jnp.log(wpcn.rates(n, tau, energy) - floor).sum()


@pytest.mark.exhaustive
@BOTH
def test_a_barrier_that_no_start_is_inside(method):
    network = wpcn.scenarios.paper(32, 4, dtype=np.float32)
    found = wpcn.optimize(network, objective=barrier(0.3), method=method)
    assert_allclose(found.value[11], -5.727, atol=1e-3)
    assert_feasible(network, found.tau, found.energy)

    reach = np.asarray(wpcn.solve(network, objective="max-min").value)
    assert (found.status[reach > 0.31] == Status.GAP).all()
    assert np.isfinite(found.value[reach > 0.31]).all()
    assert (found.status[reach < 0.3] == Status.STALLED).all()
    assert "finite at no point" in found.explain(np.argmin(reach))


@pytest.mark.exhaustive
def test_a_barrier_on_energy_under_jit_and_vmap():
    def best(cap):
        def goal(network, tau, energy):
            return jnp.log(cap - energy.sum()) + jnp.log(energy[0]) + jnp.log(tau).sum()

        return wpcn.optimize(NETWORK[0], objective=goal)

    caps = np.array([1e-4, 1e-2, -1])
    found = jax.jit(jax.vmap(best))(caps)
    assert_allclose(found.energy[:2, 0], caps[:2] / 2, rtol=1e-3)
    assert found.status.tolist() == [Status.GAP, Status.GAP, Status.STALLED]


@pytest.mark.exhaustive
@BOTH
def test_a_rate_that_underflows_is_flagged_or_right(method):
    def by_hand(n, tau, energy):
        received = n.efficiency * n.downlink * n.uplink * (energy.sum() - energy[1:])
        return (tau[1:] * jnp.log2(1 + received / (n.snr_gap * n.noise * tau[1:]))).sum()

    network = NETWORK.replace(noise=[1e-22, 1e-20, 1e-13, 1e-12]).astype(np.float32)
    found, exact = wpcn.optimize(network, objective=by_hand, method=method), wpcn.solve(network)
    stalled = np.asarray(
        found.status == Status.STALLED
    )  # Which do depends on JAX's rule for x / y.
    assert not stalled[2:].any()
    assert_feasible(network, found.tau, found.energy)
    assert_allclose(found.value[~stalled], exact.value[~stalled], rtol=1e-4)


@pytest.mark.exhaustive
def test_a_gradient_that_is_never_finite_stalls_that_draw_alone():
    def cusp(n, tau, energy):
        return tau[1] + jnp.sqrt(tau[0] - jax.lax.stop_gradient(tau[0]) + n.si)

    found = wpcn.optimize(NETWORK.replace(si=[0, 1, 1, 1]), objective=cusp)
    assert found.status.tolist() == [Status.STALLED] + [Status.GAP] * 3
    assert_allclose(found.value[1:], 2, rtol=1e-6)
    assert_feasible(NETWORK, found.tau, found.energy)
    with pytest.raises(ValueError, match="row 0 is STALLED: the gradient"):
        found.check()


@pytest.mark.exhaustive
def test_an_optimiser_that_gives_nan_stalls():
    found = wpcn.optimize(NETWORK, "hd", optimizer=optax.sgd(np.nan), steps=20)
    assert (found.status == Status.STALLED).all()
    assert_feasible(NETWORK, found.tau, found.energy)


@pytest.mark.exhaustive
@BOTH
def test_utilities_reach_their_conic_optima(method):
    network = utilities.draws(15, 4)
    for name, case in utilities.cases(network, "fd").items():
        found = wpcn.optimize(case.network, objective=case.objective, method=method)
        draws = jax.device_get(network)
        optima = [utilities.conic(name, draws[i], "fd", case.level[i]) for i in range(15)]
        assert (found.status == Status.GAP).all(), name
        assert_allclose(found.value, optima, rtol=1e-3, atol=1e-7, err_msg=name)


@pytest.mark.exhaustive
def test_a_softmax_impulse_carries_all_the_energy_that_pays():
    network = wpcn.scenarios.paper(15, 4, p_avg=0.4, peak_ratio=np.inf)
    case = utilities.cases(network, "fd")["priced 4"]
    found = wpcn.optimize(network, objective=case.objective, method="softmax")
    # All energy E is then sent at once, and the sum rate is log2(1 + E Σ α).
    gain = snr_per_watt(network).sum(-1)
    spent = np.maximum(1 / (4 * LN2) - 1 / gain, 0)
    assert_allclose(found.value, np.log2(1 + gain * spent) - 4 * spent, rtol=1e-6)


@pytest.mark.exhaustive
def test_a_function_mostly_escapes_the_local_optima_of_interference():
    network = wpcn.scenarios.paper(64, si=wpcn.scenarios.paper_si(-60))
    found = wpcn.optimize(network, objective=wpcn.wsr)
    gaps = 1 - found.value / wpcn.solve(network).value
    assert (gaps < 1e-6).mean() > 0.8
    assert 0 < gaps.mean() < 5e-4


@pytest.mark.exhaustive
@BOTH
def test_rate_per_watt_and_a_kink(method):
    def rate_per_watt(network, tau, energy):
        return wpcn.wsr(network, tau, energy) / (energy.sum() + 0.05)

    network = wpcn.scenarios.paper(32, users=4, p_avg=1.0)
    found = wpcn.optimize(network[0], objective=rate_per_watt, method=method)
    assert_allclose(found.value, 46.385, atol=1e-3)
    least = wpcn.optimize(network, objective=lambda *x: wpcn.rates(*x).min(), method=method)
    gaps = 1 - least.value / wpcn.solve(network, objective="max-min").value
    assert np.median(gaps) < 2e-3
    assert gaps.max() < 3e-2


def priced(network, tau, energy):
    return wpcn.wsr(network, tau, energy) - 5.0 * energy.sum()


def test_each_draw_says_whether_it_converged(tmp_path):
    best = wpcn.optimize(NETWORK, objective=priced)
    assert best.converged.all()
    # One draw starts at its optimum, and the others far from theirs.
    near = (np.arange(4) == 1)[:, None]
    init = np.where(near, best.tau, 0.25), np.where(near, best.energy, 1e-4)
    network = NETWORK.replace(p_avg=[0.1, 0.1, 0.1, -1])
    found = wpcn.optimize(network, objective=priced, init=init, steps=1)
    optima = np.array([priced_optimum(NETWORK[n], 5.0) for n in range(3)])
    assert (found.value[:3] > optima * (1 - 1e-6)).tolist() == [False, True, False]
    assert found.converged.tolist() == [False, True, False, False]
    assert found.status.tolist() == [Status.GAP] * 3 + [Status.INVALID_INPUT]
    assert not found.fault[:3].any()
    assert "the search did not converge" in found.explain(0)
    assert "the search converged" in found.explain(1)
    assert all("rates are those of time division" in found.explain(n) for n in range(3))
    assert "search" not in found.explain(3)
    assert_allclose(found.rates[:3], wpcn.rates(NETWORK, found.tau, found.energy)[:3])
    wpcn.save_results(tmp_path / "found.csv", found)
    assert wpcn.load_results(tmp_path / "found.csv").solution.explain(1) == found.explain(1)
    assert jax.tree.structure(found) == jax.tree.structure(wpcn.solve(NETWORK))


@pytest.mark.exhaustive
def test_an_optimum_with_no_gradient_has_converged_and_a_kink_short_of_it_has_not():
    flat = wpcn.optimize(NETWORK, objective=lambda n, tau, energy: -((tau - TARGET) ** 2).sum())
    assert_allclose(flat.tau[0], TARGET, atol=1e-4)
    assert flat.converged.all()
    kinked = wpcn.optimize(NETWORK, objective=lambda *x: wpcn.rates(*x).min(), steps=20)
    short = kinked.value < 0.999 * wpcn.solve(NETWORK, objective="max-min").value
    assert short.any()
    assert not kinked.converged[short].any()
