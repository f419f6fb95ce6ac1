"""Small networks. Compiling dominates the tests' time, so most share one shape."""

import contextlib
import functools
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import wpcn_jax as wpcn

DRAWS, USERS = 64, 4
SHARED = Path(__file__).parents[3] / "shared"
exhaustive = functools.partial(pytest.param, marks=pytest.mark.exhaustive)
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the reference data is not here")


def unit(downlink, **fields):
    """A network whose gains are its SNRs."""
    return wpcn.Network(downlink=downlink, **{"uplink": 1, "p_avg": 1, "noise": 1, **fields})


def moderate(seed=0, users=USERS, draws=DRAWS):
    """Varied draws in physical units, all well conditioned enough for a conic solver."""
    rng = np.random.default_rng(seed)
    p_avg = 10 ** rng.uniform(-2, 0, draws)
    return wpcn.scenarios.paper(
        draws,
        users,
        seed=seed,
        rician_k=3.0,
        p_avg=p_avg,
        peak_ratio=rng.choice([0.5, 1.3, 2, 5], draws),
        efficiency=rng.uniform(0.3, 0.7, (draws, users)),
        si=10 ** rng.uniform(-1.5, 1, draws) * 1e-13 / p_avg,
        weights=rng.uniform(0.5, 2, (draws, users)),
    )


def assert_feasible(network, tau, energy):
    """For any number of axes between the draws' and the slots'."""
    slack = 1 + 16 * np.finfo(network.dtype).eps
    tau, energy = np.asarray(tau, float).T, np.asarray(energy, float).T
    p_peak = np.asarray(network.p_peak)
    assert (tau >= 0).all()
    assert (energy >= 0).all()
    assert (tau.sum(0) <= slack).all()
    assert (energy.sum(0) <= np.asarray(network.p_avg) * slack).all()
    assert (energy <= np.where(np.isinf(p_peak), 1, tau) * p_peak * slack + 1e-37).all()


def assert_fit_for_cuda(module):
    """Lowered code has no call to the host, no hint for the CPU and no rounded matrix product."""
    for word in ("callback", "xla_cpu", "inlineable"):
        assert word not in module
    for line in module.splitlines():
        assert "stablehlo.dot" not in line or "precision = [HIGHEST, HIGHEST]" in line, line


@contextlib.contextmanager
def counting_compiles():
    """A list of the programs that are lowered in the block, on their way to the compiler."""
    names = []

    def listen(event, seconds, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def on_host(tree):
    return jax.tree.map(np.asarray, tree)


def padded(network):
    """Up to ``DRAWS`` draws repeated to that many, with silent users added up to ``USERS``."""

    def grown(x):
        x = np.asarray(x).reshape((-1, *x.shape[len(network.batch_shape) :]))
        x = x[np.arange(DRAWS) % len(x)]
        return x if x.ndim == 1 else np.pad(x, [(0, 0), (0, USERS - x.shape[1])])

    return jax.tree.map(grown, network)


def solved(network, protocol="fd", *, min_rates=None, **options):
    """``solve`` at the shared shape, cut back to the given draws. The silent users stay."""
    if min_rates is not None:
        given = network.replace(weights=np.broadcast_to(min_rates, network.weights.shape))
        min_rates = padded(given).weights
    solution = on_host(wpcn.solve(padded(network), protocol, min_rates=min_rates, **options))
    return solution[: network.batch_shape[0]] if network.batch_shape else solution[0]


def assert_float32_is_accurate_or_flagged(network):
    single, double = (on_host(wpcn.solve(x, "hd")) for x in (network, network.astype(float)))
    assert double.ok.all()
    assert (single.upper_bound >= double.value).all()
    assert_allclose(single.value[single.ok], double.value[single.ok], rtol=1e-4)
