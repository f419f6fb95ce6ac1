"""The PyTorch layer, and the bridge below it."""

import concurrent.futures
import contextlib
import dataclasses
import functools
import gc
import pickle
import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from commands import ROOT, run_python
from numpy.testing import assert_allclose, assert_array_equal

import wpcn_jax as wpcn
from wpcn_jax._runtime import choice, plain

WITHOUT_TORCH = """
import inspect, sys
import wpcn_jax as wpcn
from wpcn_jax import *

inspect.getmembers(wpcn)
assert "torch" not in sys.modules
sys.modules["torch"] = None
assert not hasattr(wpcn, "torch")
for line in ["import wpcn_jax.torch", "from wpcn_jax import torch", "wpcn.torch.solve"]:
    try:
        exec(line)
    except (ImportError, AttributeError) as error:
        print(isinstance(error, ImportError), error)
"""


def test_pytorch_is_optional_and_its_absence_is_explained():
    lines = run_python("-c", WITHOUT_TORCH)[0].splitlines()
    assert [line.split()[0] for line in lines] == ["True", "True", "False"]
    assert all("needs PyTorch" in line and "pip install torch" in line for line in lines)


@pytest.fixture
def torch():
    """With JAX in float32, as a user of PyTorch leaves it."""
    module = pytest.importorskip("torch")
    jax.config.update("jax_enable_x64", False)
    yield module
    changed = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    assert not changed


FIELDS = {
    "downlink": [[2.0, 5, 1, 3], [4, 1, 6, 2]],
    "uplink": [[1.0, 0.7, 1.9, 1.2], [0.8, 1.1, 1.3, 0.6]],
    "p_avg": [1.0, 1.2],
    "p_peak": 2.5,
    "noise": 0.9,
    "efficiency": [0.5, 0.6, 0.7, 0.8],
    "snr_gap": 1.1,
    "si": 0.05,
    "weights": [1.0, 1.3, 0.9, 1.1],
}
SMOOTH = ("value", "tau", "energy", "rates", "p_avg_price")


@pytest.fixture
def fields(torch):
    return {k: torch.tensor(x, dtype=torch.float64, requires_grad=True) for k, x in FIELDS.items()}


def solve(**given):
    return wpcn.torch.solve(**{"protocol": "hd", **given})


def loss(best):
    return best.value.sum() + (best.tau**2).sum()


@functools.cache
def expected():
    """The plain solver's solution, and the gradients of ``loss``."""

    def solved(given):
        return wpcn.solve(wpcn.Network(**given), "hd")

    with jax.enable_x64(True):
        given = {name: np.array(x) for name, x in FIELDS.items()}
        return jax.device_get((solved(given), jax.grad(lambda x: loss(solved(x)))(given)))


def assert_gradients(fields, times=1, rtol=1e-8):
    for name, x in fields.items():
        assert_allclose(x.grad, times * expected()[1][name], rtol, rtol / 10, err_msg=name)


@pytest.fixture
def jobs(monkeypatch):
    """What the engine is asked to run."""
    seen, run = [], plain.run
    monkeypatch.setattr(plain, "run", lambda job, *rest: seen.append(job) or run(job, *rest))
    return seen


@pytest.mark.exhaustive
class TestLayer:
    def test_results_are_those_of_the_plain_solver(self, torch, fields):
        best = solve(**fields, tol=torch.tensor(1e-6), max_nodes=5)
        for name, x in vars(expected()[0]).items():
            assert_allclose(getattr(best, name).detach().numpy(), x, 1e-9, 1e-12, strict=True)
        assert best.ok.dtype == torch.bool
        assert best.check() is best

    @pytest.mark.parametrize("protocol", ["hd", "fd"])
    def test_gradcheck_in_every_field(self, torch, fields, protocol):
        def layer(*values):
            best = solve(**dict(zip(fields, values, strict=True)), protocol=protocol, tol=1e-10)
            return torch.cat([getattr(best, name).flatten() for name in SMOOTH])

        assert torch.autograd.gradcheck(layer, tuple(fields.values()), atol=1e-6, rtol=1e-4)

    def test_gradcheck_in_binding_min_rates(self, torch, fields):
        def value(demands):
            return solve(**fields, min_rates=demands).check().value

        fields = {name: x.detach() for name, x in fields.items()}
        demands = torch.tensor([0.3, 0.2, 0.25, 0.15], dtype=torch.float64, requires_grad=True)
        assert torch.autograd.gradcheck(value, demands)
        assert torch.autograd.grad(value(demands).sum(), demands)[0].min() < -0.01

    def test_second_and_forward_derivatives(self, torch, fields):
        def value(downlink):
            return solve(**{**FIELDS, "downlink": downlink}).value

        assert torch.autograd.gradcheck(value, fields["downlink"], check_forward_ad=True)
        assert torch.autograd.gradgradcheck(value, fields["downlink"], fast_mode=True)

    def test_float32_stays_float32_whatever_jax_allows(self, torch):
        for allowed in (False, True):
            gains = torch.nn.Parameter(torch.tensor(FIELDS["downlink"]))
            with jax.enable_x64(allowed):
                best = solve(**{k: np.array(x) for k, x in FIELDS.items()} | {"downlink": gains})
                best.value.sum().backward()
            assert best.tau.dtype == torch.float32
            assert_allclose(best.value.detach(), expected()[0].value, 1e-4)
            assert (gains.grad > 0).all()

    @pytest.mark.parametrize("kind", ["int64", "float16", "bfloat16"])
    def test_integers_and_half_precision_are_solved_in_float32(self, torch, kind):
        gains = torch.tensor(FIELDS["downlink"]).to(getattr(torch, kind))
        best = solve(**{**FIELDS, "downlink": gains.requires_grad_(kind != "int64")})
        assert best.value.dtype == torch.float32
        assert_allclose(best.value.detach(), expected()[0].value, 1e-4)
        if kind != "int64":
            assert (torch.autograd.grad(best.value.sum(), gains)[0] > 0).all()

    def test_arrays_frames_and_lists_of_tensors(self, torch, fields):
        others = {"uplink": pd.DataFrame(FIELDS["uplink"]), "noise": jnp.asarray(0.9)}
        assert solve(**FIELDS | others).value.dtype == torch.float64
        assert solve(**FIELDS | {"noise": others["noise"]}).value.dtype == torch.float32
        uplink = np.array(FIELDS["uplink"], ">f8")
        loss(solve(**fields | {"weights": list(fields["weights"]), "uplink": uplink})).backward()
        assert_gradients({"weights": fields["weights"]})

    @pytest.mark.parametrize("view", ["expanded", "strided", "transposed", "offset", "negative"])
    def test_views(self, torch, fields, view):
        x = fields["downlink"]
        given = {
            "expanded": {"weights": fields["weights"].expand(2, 4)},
            "strided": {"downlink": x.repeat_interleave(2, -1)[:, ::2]},
            "transposed": {"downlink": x.T.contiguous().T},
            "offset": {"downlink": torch.cat([x.new_zeros(1), x.flatten()])[1:].view(2, 4)},
            "negative": {"downlink": torch.complex(x, -x).conj().imag},
        }[view]
        loss(solve(**fields | given)).backward()
        assert_gradients(fields)

    def test_later_writes_change_no_result_and_no_gradient(self, torch, fields):
        best = solve(**fields)
        total = best.value.sum() + (best.tau.clone() ** 2).sum()
        for x in fields.values():
            x.data.mul_(3)
        assert_allclose(best.value.detach(), expected()[0].value, 1e-9)
        for x in vars(best).values():
            x.fill_(7)
        total.backward(retain_graph=True)
        assert_gradients(fields)
        again = torch.autograd.grad(total, fields["downlink"], create_graph=True)[0]
        assert_allclose(again.detach(), expected()[1]["downlink"], 1e-8)

    def test_backward_runs_twice_and_on_another_thread(self, fields):
        total = loss(solve(**fields))
        total.backward(retain_graph=True)
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            pool.submit(total.backward).result()
        assert_gradients(fields, times=2)

    def test_an_invalid_draw_is_flagged_and_adds_no_gradient(self, torch, fields):
        draws = {name: fields[name] for name in ("downlink", "uplink", "p_avg")}
        draws = {
            name: torch.cat([x, torch.full_like(x[:1], torch.nan)]) for name, x in draws.items()
        }
        best = solve(**fields | draws)
        assert best.ok.tolist() == [True, True, False]
        assert best.value[2].isnan()
        assert best.explain(2).startswith("INVALID_INPUT: downlink")
        with pytest.raises(ValueError, match="row 2 is INVALID_INPUT"):
            best.check()
        loss(best[best.ok]).backward()
        assert_gradients(fields)

    def test_a_solution_is_indexed_copied_and_saved(self, torch, fields, tmp_path):
        best = solve(**fields)
        assert torch.equal(best[..., 1].tau, best.tau[1])
        assert torch.equal(pickle.loads(pickle.dumps(best[[1, 0]])).rates, best.rates.flip(0))
        assert dataclasses.replace(best, status=best.status + 1).ok.tolist() == [False, False]
        assert best[1].explain() == best.explain(torch.tensor(1))
        with pytest.raises(IndexError, match=r"the draws have shape \(2,\)"):
            best[0, 1]
        wpcn.save_results(tmp_path / "r.npz", best.numpy())
        assert_array_equal(wpcn.load_results(tmp_path / "r.npz").solution.tau, best.tau.detach())

    def test_only_the_work_that_is_needed_is_done(self, torch, fields, jobs):
        with torch.no_grad():
            assert not solve(**fields).value.requires_grad
        assert [job.with_point for job in jobs] == [False]
        jobs.clear()
        best = solve(**fields)
        assert len(jobs) == 1
        best.value.sum().backward()
        assert [job.job.rule for job in jobs[1:]] == [0]  # The envelope theorem alone.

    def test_new_values_are_not_traced_or_compiled(self, fields):
        events = []

        def listen(event, duration, **_):
            events.extend([event] * ("/compile/" in event))

        with choice.pinned(optimised=False):
            loss(solve(**fields)).backward()
            jax.monitoring.register_event_duration_secs_listener(listen)
            try:
                loss(solve(**{name: 1.1 * x for name, x in fields.items()})).backward()
                assert not events
                jax.jit(lambda x: x + 1)(0)
                assert events
            finally:
                jax.monitoring.unregister_event_duration_listener(listen)

    def test_bad_arguments_are_named(self, torch, fields):
        with pytest.raises(TypeError, match=r"downlink is complex.*abs\(h\) \*\* 2"):
            solve(**fields | {"downlink": (fields["downlink"] * 1j).conj()})
        with pytest.raises(TypeError, match="noise must hold real numbers"):
            solve(**fields | {"noise": "1"})
        with pytest.raises(TypeError, match="'gains'"):
            solve(**fields, gains=torch.ones(4))
        with pytest.raises(ValueError, match=r"weights has shape \(3,\)"):
            solve(**fields | {"weights": torch.ones(3)})
        with pytest.raises(ValueError, match="max_nodes must be"):
            solve(**fields, max_nodes=0)

    def test_the_example_learns_over_several_epochs(self, torch):
        script = str(ROOT / "examples/torch_beam.py")
        out, err = run_python(script, "--epochs", "3", "--workers", "1")
        untrained, *epochs, optimum = map(float, re.findall(r"(\d+\.\d+) bit", out))
        assert len(epochs) == 3
        assert optimum > epochs[-1] > 1.02 * untrained
        assert "fork" not in err


def bridged(function, inputs):
    from wpcn_jax.torch._bridge import call

    return call(function, inputs)


def wave(x, y):
    return bridged(lambda a: (jnp.sin(a[0]) * a[1] ** 2, jnp.argmax(a[0])), (x, y))[0]


@pytest.mark.exhaustive
class TestBridge:
    @pytest.fixture
    def xy(self, torch):
        return torch.tensor([[0.3, 1.1, -0.7], [0.9, -0.4, 1.6]], dtype=torch.float64).unbind()

    def test_complex_gradients_follow_pytorch(self, torch, xy):
        def function(given):
            z = given["z"][0] ** 2 * given["scale"].astype(complex) + 1j * given["z"][0].conj()
            return {"complex": z, "real": abs(z) ** 2, "absent": given["absent"]}

        def layer(z, scale):
            found = bridged(function, {"z": [z.conj()], "scale": scale, "absent": None})
            return found["complex"].conj(), found["real"]

        given = torch.complex(*xy).requires_grad_(), xy[0].clone().requires_grad_()
        assert torch.autograd.gradcheck(layer, given, check_forward_ad=True)
        assert torch.autograd.gradgradcheck(layer, given, check_fwd_over_rev=True)

    @pytest.mark.parametrize("recording", [True, False])
    @pytest.mark.parametrize("inner", ["jacfwd", "jacrev"])
    @pytest.mark.parametrize("outer", ["jacfwd", "jacrev"])
    def test_torch_func_nests(self, torch, xy, outer, inner, recording):
        def second(function):
            mixed = getattr(torch.func, outer)(getattr(torch.func, inner)(function), 1)
            return torch.func.vmap(mixed, (1, None))(torch.stack(xy, 1), xy[1])

        with torch.set_grad_enabled(recording):
            torch.testing.assert_close(second(wave), second(lambda x, y: x.sin() * y**2))

    def test_checkpoints_and_compile(self, torch, xy):
        from torch.utils.checkpoint import checkpoint

        x, y = xy[0].clone().requires_grad_(), xy[1]
        compiled = torch.compile(lambda x, y: wave(x + 0, y) + 0, backend="aot_eager")
        for found in (checkpoint(wave, x, y, use_reentrant=False), compiled(x, y)):
            torch.testing.assert_close(torch.autograd.grad(found.sum(), x)[0], x.cos() * y**2)

    def test_what_cannot_work_says_so(self, torch, xy):
        of_x = functools.partial(wave, y=xy[1])
        with pytest.raises(RuntimeError, match="cannot be traced"):
            torch.func.linearize(of_x, xy[0])
        with pytest.raises(RuntimeError, match=r"use torch\.func\.jacrev"):
            torch.autograd.functional.jacobian(of_x, xy[0], vectorize=True)

    def test_a_numpy_array_is_taken_as_it_is_at_the_call(self, torch, xy):
        x, scale = xy[0].clone().requires_grad_(), np.full(3, 2.0)
        total = wave(x, scale).sum()
        scale[:] = 5
        slope = torch.autograd.grad(total, x, create_graph=True)[0]
        torch.testing.assert_close(torch.autograd.grad(slope.sum(), x)[0], -4 * x.sin())

    def test_results_go_to_the_one_device_that_is_not_the_cpu(self, torch):
        from wpcn_jax.torch._exchange import common_device

        def on(*names):
            return common_device([types.SimpleNamespace(device=torch.device(x)) for x in names])

        assert on("cpu", "cuda:1", "cuda:1") == torch.device("cuda:1")
        with pytest.raises(ValueError, match="on cuda:0 and cuda:1; move them"):
            on("cuda:1", "cpu", "cuda:0")

    def test_a_tensor_is_exported_with_its_own_gpu_current(self, torch, monkeypatch):
        from wpcn_jax.torch import _exchange

        events, export = [], jax.dlpack.from_dlpack

        @contextlib.contextmanager
        def current(device):
            events.append(device)
            yield
            events.append("restored")

        monkeypatch.setattr(_exchange, "_is_shared_gpu", lambda _: True)
        monkeypatch.setattr(torch.cuda, "device", current)
        monkeypatch.setattr(jax.dlpack, "from_dlpack", lambda x: events.append("sent") or export(x))
        tensor = torch.arange(3.0)
        assert _exchange.to_jax(tensor).tolist() == [0, 1, 2]
        assert events == [tensor.device, "sent", "restored"]

    def test_backward_frees_the_arrays_of_jax(self, torch):
        def held():
            gc.collect()
            return sum(x.shape == (1234,) for x in jax.live_arrays())

        x = torch.ones(1234, requires_grad=True)
        total = wave(x, x).sum()
        assert held()
        total.backward()
        assert not held()


@pytest.mark.exhaustive
def test_wrap_scores_a_torch_allocation_with_the_slopes_of_its_differences(torch):
    with jax.enable_x64(True):
        network = wpcn.scenarios.paper(3, 2, si=2e-12)

    @wpcn.torch.wrap
    def score(logits, rows, *, protocol):
        tau = jax.nn.softmax(logits[rows])
        return {"rates": wpcn.rates(network, tau, 0.1 * tau, protocol), "rows": rows + 1}

    logits, rows = torch.randn(4, 3, dtype=torch.float64, requires_grad=True), torch.arange(3)
    found = score(logits, rows, protocol="fd")
    tau = logits[:3].softmax(-1).detach().numpy()
    with jax.enable_x64(True):
        assert_allclose(found["rates"].detach(), wpcn.rates(network, tau, 0.1 * tau, "fd"))
    assert found["rows"].tolist() == [1, 2, 3]
    assert torch.autograd.gradcheck(lambda x: score(x, rows, protocol="fd")["rates"], logits)


@pytest.mark.exhaustive
def test_wrap_gives_a_torch_result_and_keeps_dtypes(torch):
    solved = wpcn.torch.wrap(lambda x, n: (2 * x, wpcn.solve(n.replace(p_avg=x), "hd")))
    p_avg = torch.tensor(0.1, requires_grad=True)
    with jax.enable_x64(True):
        network = wpcn.scenarios.paper(3, 2)
    doubled, best = solved(p_avg, network)
    best.check().value.sum().backward()
    assert (doubled.dtype, best.value.dtype) == (torch.float32, torch.float64)
    assert_allclose(p_avg.grad, best.p_avg_price.detach().sum(), 1e-5)
    assert_allclose(best.to_frame()["value"], best.value.detach())
    assert "3 OPTIMAL" in repr(best)


@pytest.mark.exhaustive
def test_a_conjugated_torch_tensor_is_a_field(torch):
    h = torch.tensor([[1 + 1j, 2j], [0.5, 1 - 1j]])
    network = wpcn.Network(
        antennas=h.conj(), downlink=-h.conj().imag[:, 0], uplink=1, p_avg=1, noise=1
    )
    assert_allclose(network.antennas, h.numpy().conj())
    assert_allclose(network.downlink, [1, 0])
