"""The stress audit passes true results, and each of its checks catches a corrupted one."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
import slopes
import stress
import stress_antennas
import stress_devices
import stress_offloading
import stress_paper
import stress_rivals
from antenna_oracles import arrays, gaussian, plain_rates
from cases import DRAWS, USERS
from device_oracles import LOGISTIC, RATIONAL, SHEET, Draw, devices
from numpy.testing import assert_allclose
from stress_checks import cast, in_float64
from stress_rates import device_rates

import wpcn_jax as wpcn
from wpcn_jax import Status

# In float64 these are programs that other tests compile too.
CASES = {
    "paper": stress_paper.Case("hd", 1, USERS, 1),
    "devices": stress_devices.Case(protocol="hd", users=USERS, causal=True, share=1),
    "antennas": stress_antennas.Case(protocol="hd", users=USERS, antennas=3, share=1),
    "offloading": stress_offloading.Case("binary", USERS, 1),
}
NEW_MODELS = ["devices", "antennas", "offloading"]
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def rows(tree, index):
    return jax.tree.map(lambda x: x[index], tree)


@functools.cache
def solved(model):
    """The hard draws that pass the audit, and have a rate to get wrong."""
    inputs = in_float64(CASES[model].draw(DRAWS))
    best = jax.device_get(CASES[model].solve(inputs))
    faulty = np.any(list(CASES[model].audit(inputs, best).values()), 0)
    assert faulty.mean() < 0.1
    return rows((inputs, best), ~faulty & best.ok & (best.value > 0))


def flagged(model, fault, **changed):
    inputs, best = solved(model)
    return CASES[model].audit(inputs, dataclasses.replace(best, **changed))[fault]


@pytest.mark.parametrize("model", CASES)
def test_false_numbers_are_caught(model):
    best = solved(model)[1]
    assert len(best.value) > DRAWS / 2
    assert flagged(model, "nan", gap=best.gap * np.nan).all()
    assert flagged(model, "wrong value", value=best.value * (1 + 1e-6)).all()
    assert flagged(model, "wrong value", value=best.value * (1 - 1e-6)).all()
    assert flagged(model, "above bound", upper_bound=best.value * (1 - 1e-6)).all()
    loose = best.value * (1 + 2e-6)
    assert flagged(model, "open gap", upper_bound=loose).all()
    assert not flagged(model, "open gap", upper_bound=loose, status=best.status + Status.GAP).any()


@pytest.mark.parametrize("model", NEW_MODELS)
def test_false_rates_and_statuses_are_caught(model):
    best = solved(model)[1]
    assert flagged(model, "wrong rates", rates=best.rates * (1 + 1e-6)).all()
    for status in (Status.INVALID_INPUT, Status.INFEASIBLE):
        assert flagged(model, "wrong status", status=best.status + status).all()


@pytest.mark.parametrize("model", CASES)
def test_broken_limits_are_caught(model):
    inputs, best = solved(model)
    n, first = inputs[0] if model == "offloading" else inputs, np.arange(USERS + 1) == 0
    assert flagged(model, "infeasible", tau=best.tau + first * 1.001).all()
    assert flagged(model, "infeasible", tau=np.where(first, -1e-30, best.tau)).all()
    radiates = best.energy[:, 0] > 0
    for name, limit in (("p_avg", best.energy[:, 0]), ("p_peak", best.power[:, 0])):
        tight = in_float64(n.replace(**{name: limit * (1 - 1e-12)}))
        faults = CASES[model].audit((tight, inputs[1]) if model == "offloading" else tight, best)
        assert (faults["infeasible"] == (radiates & np.isfinite(limit))).all()


def test_half_duplex_may_not_radiate_in_a_slot_of_a_user():
    best = solved("devices")[1]
    moved = {"tau": np.roll(best.tau, 1, -1), "energy": np.roll(best.energy, 1, -1)}
    assert (flagged("devices", "infeasible", **moved) == (best.energy[:, 0] > 0)).all()


@pytest.mark.parametrize(
    "error",
    [np.eye(3) * 1e-12, np.eye(3, k=1) * 1e-12, np.diag([2, -2, 0])],
    ids=["trace", "not Hermitian", "not semidefinite"],
)
def test_a_false_covariance_is_caught(error):
    best = solved("antennas")[1]
    covariance = best.covariance + best.energy[..., None, None] * error
    assert flagged("antennas", "infeasible", covariance=covariance).all()


def test_a_beam_that_points_elsewhere_is_caught():
    covariance = solved("antennas")[1].covariance.conj()
    assert flagged("antennas", "wrong value", covariance=covariance).mean() > 0.5


def test_false_choices_and_frequencies_are_caught():
    (network, workload), best = solved("offloading")
    computes, sends = (best.frequency > 0).any(-1), (best.tau[:, 1:] > 0).any(-1)
    assert computes.any()
    assert sends.any()
    for changed, expected in (
        ({"frequency": best.frequency * (1 + 1e-12)}, computes),
        ({"frequency": -best.frequency}, computes),
        ({"offload": best.offload | True}, computes),
        ({"offload": best.offload & False}, sends),
    ):
        assert (flagged("offloading", "infeasible", **changed) == expected).all()
    other = workload | {"offload": ~best.offload}
    assert stress_offloading.audit(network, other, best)["infeasible"].all()


@pytest.mark.parametrize("model", CASES)
def test_a_result_short_of_the_optimum_is_beaten_and_contradicted(model):
    case, (inputs, best) = CASES[model], rows(solved(model), slice(6))
    rivals = case.rivals(inputs, best)
    assert not any(x.any() for x in case.compare(inputs, best, best, rivals).values())
    short = dataclasses.replace(best, value=best.value * 0.999, upper_bound=best.value * 0.999)
    faults = case.compare(inputs, best, short, rivals)
    assert faults["contradiction"].all()
    assert faults["beaten"].mean() > 0.5


@pytest.mark.parametrize("model", ["devices", "antennas"])
def test_each_kind_of_rival_nears_the_optimum_unaided(model):
    network, best = rows(solved(model), slice(6))
    unknown = jax.tree.map(lambda x: x * np.nan, best)
    found = stress_rivals.searched(network, unknown, "hd", "wsr")
    assert np.median(found / best.value) > 0.6
    draws = (rows(network, [i]) for i in range(6))
    found = [stress_rivals.conic(draw, unknown.power[0], "hd", "wsr") for draw in draws]
    assert np.median(found / best.value) > 0.999


def test_rivals_at_corners_keep_the_limits_beside_a_user_without_gain():
    network = devices(SHEET, p_peak=np.inf, p_avg=1e-3, stored_energy=0)
    network = in_float64(network.replace(downlink=np.asarray(network.downlink) * [1, 1, 1, 0]))
    best = jax.device_get(wpcn.solve(network, "hd").check())
    with np.errstate(all="ignore"):
        found = stress_rivals.at_corners(network, best, "fd", "wsr")
    # No rectifier gives more than it receives.
    lossless = wpcn.solve(network.replace(harvester=None), "hd").upper_bound
    assert (best.value * 0.99 <= found).all()
    assert (found <= lossless).all()


def test_the_search_improves_a_poor_partial_offloading():
    inputs, best = rows(solved("offloading"), slice(12))
    poor = dataclasses.replace(best, tau=best.tau + 0.2, frequency=best.frequency / 2)
    assert np.median(stress_offloading.searched(*inputs, poor) / best.value) > 0.98


@pytest.mark.parametrize("harvester", [None, LOGISTIC, RATIONAL, SHEET])
def test_the_batched_rates_are_those_of_the_oracle(harvester):
    network, rng = in_float64(devices(harvester, draws=3)), np.random.default_rng(0)
    tau, power = rng.dirichlet(np.ones(USERS + 1), 3), rng.uniform(0, 1, (3, USERS + 1))
    expected = [Draw(network[n]).rates(tau[n], power[n]) for n in range(3)]
    assert_allclose(device_rates(network, tau, tau * power, None, "fd"), expected, rtol=1e-9)


def test_so_they_are_with_antennas():
    network, factors = in_float64(arrays()), gaussian(1, 8, 5, 3, 2)
    tau, covariance = np.full((8, 5), 0.2), factors @ factors.conj().swapaxes(-1, -2) / 30
    found = device_rates(network, tau, np.einsum("djmm->dj", covariance).real, covariance, "fd")
    assert_allclose(found, plain_rates(network, tau, covariance), rtol=1e-12)


@pytest.mark.parametrize(("factor", "code"), [(1, 0), (1.01, 1)])
def test_the_command_prints_a_table_and_fails_on_a_fault(factor, code, monkeypatch, capsys):
    class Scaled(stress_offloading.Case):
        def solve(self, inputs):
            best = cast(super().solve(in_float64(inputs)), inputs[0].dtype)
            return dataclasses.replace(best, value=best.value * factor)

    monkeypatch.setitem(stress.MODELS, "offloading", [Scaled("binary", USERS, 0.5)])
    monkeypatch.setattr(jax, "clear_caches", lambda: None)
    assert stress.main(["128", "--models", "offloading", "--rivals", "4"]) == code
    row = capsys.readouterr().out.splitlines()[-1]
    assert row.startswith("| offloading | binary, K 1-4 | float64 | 64 | 4 | 0 | 0 | ")
    assert ("wrong value" if code else "none") in row


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("case", "objective", "draws"),
    [
        pytest.param(stress_devices.CASES[5], "max-min", [280, 986], id="a rate without a price"),
        pytest.param(stress_antennas.CASES[3], "max-min", [283], id="a trace of a beam"),
        pytest.param(stress_antennas.CASES[3], "proportional-fair", [387, 744], id="of a slot"),
        pytest.param(stress_devices.CASES[8], "wsr", [465, 767], id="a power beside a corner"),
    ],
)
def test_what_a_search_leaves_within_its_tolerance_does_not_reach_a_slope(case, objective, draws):
    case = stress.with_objective(case, objective)
    network = stress.in_both_dtypes(case, 1000)[1][np.array(draws)]
    slopes.assert_right(0.5, case.solve, network, case.protocol, objective)
