"""Users' own models as PyTorch layers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from zoo import GAINS, water_level, water_pouring

import wpcn_jax as wpcn

pytestmark = pytest.mark.exhaustive


def test_a_model_takes_tensors_and_has_two_orders_of_derivatives(tmp_path):
    torch = pytest.importorskip("torch")
    power = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    result = wpcn.torch.maximize(
        water_pouring, {"gain": torch.tensor(GAINS), "power": power}
    ).check()
    level = water_level(GAINS, 2.0)
    assert_allclose(result[1:].prices["budget"].detach(), 1 / level[1:], 1e-7)
    (slope,) = torch.autograd.grad(result["rates"][0].sum(), power, create_graph=True)
    assert_allclose(slope.detach(), 1 / level[0], 1e-7)
    assert_allclose(torch.autograd.grad(slope, power)[0], -1 / (3 * level[0] ** 2), 1e-6)
    assert result.explain(0).startswith("OPTIMAL")
    wpcn.save_results(tmp_path / "best.npz", result.numpy())
    loaded = wpcn.load_results(tmp_path / "best.npz").solution
    assert np.array_equal(loaded["power"], result["power"].detach())

    data = {"gain": torch.tensor(GAINS), "power": -1.0}
    with pytest.raises(ValueError, match="INFEASIBLE"):
        wpcn.torch.minimize(lambda m, x: -water_pouring(m, x), data, init=result).check()


def test_a_covariance_is_a_complex_tensor_with_derivatives():
    torch = pytest.importorskip("torch")

    def model(m, vector):
        return (vector.conj() @ m.covariance("beam", 2, trace=1) @ vector).real

    vector = torch.tensor([[1 + 2j, 0.5 - 1j]], dtype=torch.complex128, requires_grad=True)
    beam = wpcn.torch.maximize(model, vector).check()["beam"][0]
    exact = torch.outer(vector[0], vector[0].conj()) / vector.abs().square().sum()
    slopes = (torch.autograd.grad(x[0, 1].imag + x[0, 0].real, vector)[0] for x in (beam, exact))
    assert_allclose(*(x.resolve_conj() for x in slopes), atol=1e-6)
