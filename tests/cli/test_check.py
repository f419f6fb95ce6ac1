"""``wpcn check`` passes on a sound installation, and names what is wrong with another."""

import dataclasses
import json

import jax
import numpy as np
import pytest
from commands import call

from wpcn_jax._check import run, trials
from wpcn_jax._models.paper import model
from wpcn_jax._models.paper.report import report
from wpcn_jax._runtime import choice

IDEAL = "ideal users, with SI"


@pytest.fixture(autouse=True)
def _in_a_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("wpcn_jax.cli.check.configure", lambda cache: None)  # To share programs.


def checked(capsys):
    status, out, _ = call(capsys, "check --out report.json")
    with open("report.json", encoding="utf-8") as file:
        return status, out, json.load(file, parse_constant=pytest.fail)


def faults_of(name, wrong, dtype="float64"):
    trial, outcome = trials.TRIALS[name], run.Outcome(name, dtype, run.CPU_DRAWS)
    spoilt = trial._replace(solve=lambda network: wrong(trial.solve, network))
    run.carry_out(outcome, lambda x: run._solve_and_audit(spoilt, x))
    return "; ".join(outcome.faults)


def changed(**changes):
    def wrong(solve, network):
        found = jax.device_get(solve(network))
        return dataclasses.replace(found, **{k: f(getattr(found, k)) for k, f in changes.items()})

    return wrong


def with_less_power(solve, network):
    """All is consistent and feasible, but not optimal."""
    less = {name: np.asarray(getattr(network, name)) * 0.9 for name in ("p_avg", "p_peak")}
    return solve(network.replace(**less))


@pytest.mark.exhaustive
def test_it_passes_here(capsys):
    status, out, saved = checked(capsys)
    assert (status, saved["passed"], saved["unfinished"]) == (0, True, None), out
    assert (saved["format"], saved["version"]) == ("wpcn-check", 1)
    assert saved["versions"]["jax"] == jax.__version__
    assert [x["optimal"] for x in saved["trials"]] == [256] * 10 + [None] * 2
    assert all(x["microseconds_per_draw"] > 0 for x in saved["trials"])
    assert saved["peak_bytes"] > 1e8
    assert out.count(" ok\n") == 12


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", trials.TRIALS)
def test_the_audit_of_every_model_sees_a_point_that_is_not_optimal(name):
    assert "another allocation beats the bound" in faults_of(name, with_less_power)


@pytest.mark.parametrize(
    ("wrong", "fault"),
    [
        (changed(tau=lambda x: x * (1 + 1e-9)), "breaks a limit"),
        (changed(value=lambda x: x * (1 - 1e-9)), "not that of the allocation"),
        (changed(upper_bound=lambda x: x * (1 + 1e-5)), "called optimal with a gap"),
        (changed(upper_bound=lambda x: x * np.nan), "beats the bound"),
        (
            changed(status=lambda x: x + (np.arange(len(x)) == 5)),
            "1 of 256 draws, the first being 5",
        ),
        (with_less_power, "beats the bound"),
    ],
)
def test_a_wrong_result_is_named(wrong, fault):
    assert fault in faults_of(IDEAL, wrong)


@pytest.mark.exhaustive
def test_a_device_that_disagrees_with_the_cpu_is_named():
    def only_in_float32(solve, network):
        return with_less_power(solve, network) if network.dtype == "float32" else solve(network)

    assert "the CPU finds another optimum" in faults_of(IDEAL, only_in_float32, "float32")


def _overstated(task, problem, units, result):
    parts = report(task, problem, units, result)
    parts["solution"] |= {x: parts["solution"][x] * 1.001 for x in ("value", "upper_bound")}
    return parts


@pytest.mark.exhaustive
def test_it_fails_when_a_solver_is_made_wrong(capsys, monkeypatch, request):
    choice._account.cache_clear()
    request.addfinalizer(choice._account.cache_clear)
    monkeypatch.setattr(model, "report", _overstated)
    monkeypatch.setattr(run, "TRIALS", {IDEAL: trials.TRIALS[IDEAL]})
    status, out, saved = checked(capsys)
    assert (status, saved["passed"]) == (1, False)
    assert "the value is not that of the allocation: 256 of 256" in out
    assert "the gradient is not that of differences" in out


def test_the_report_is_written_after_an_error_and_an_interrupt(capsys, monkeypatch):
    def broken(outcome):
        outcome.cpu_difference = np.nan
        raise RuntimeError("no kernel image") if outcome.dtype == "float64" else KeyboardInterrupt

    monkeypatch.setattr(run, "TRIALS", {})
    monkeypatch.setattr(run, "_differentiate", broken)
    status, out, saved = checked(capsys)
    assert (status, saved["passed"], saved["unfinished"]) == (130, False, "a gradient, float32")
    assert "FAILED\n       RuntimeError: no kernel image" in out
    assert "in broken" in saved["trials"][0]["error"]
