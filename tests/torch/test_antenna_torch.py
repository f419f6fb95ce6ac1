"""Complex channel vectors through the PyTorch layer."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import wpcn_jax as wpcn

pytestmark = pytest.mark.exhaustive
torch = pytest.importorskip("torch")

VECTORS = np.random.default_rng(0).normal(size=(4, 3, 2)) @ [1, 1j]
FIELDS = {"downlink": [2.0, 5, 1, 3], "uplink": 1, "p_avg": 1, "p_peak": 2.5, "noise": 1}


def solve(antennas):
    return wpcn.torch.solve(**FIELDS, antennas=antennas, protocol="hd", tol=1e-10)


def tensor(vectors=VECTORS):
    return torch.tensor(vectors, requires_grad=True)


def test_results_are_the_solvers_and_gradients_the_conjugates_of_jax():
    def plain(antennas):
        best = wpcn.solve(wpcn.Network(**FIELDS, antennas=antennas), "hd", tol=1e-10)
        return best.value, best

    slope, expected = jax.grad(plain, has_aux=True)(VECTORS)
    given, mirrored = tensor(), tensor(VECTORS.conj())
    best = solve(given).check()
    assert_allclose(best.numpy().covariance, expected.covariance, atol=1e-9, strict=True)
    (best.value + solve(mirrored.conj()).value).backward()
    assert_allclose(given.grad, np.conj(slope), atol=1e-9)
    assert_allclose(mirrored.grad.resolve_conj(), slope, atol=1e-9)
    for other in (VECTORS, [VECTORS[0].tolist(), *given[1:]]):
        assert_allclose(solve(other).numpy().value, expected.value)
    assert solve(None).covariance is None


def test_gradcheck_through_the_covariances():
    """Forward mode and second derivatives of complex tensors are the bridge's, in test_torch.py."""
    assert torch.autograd.gradcheck(lambda x: solve(x).covariance.conj(), tensor(), fast_mode=True)
