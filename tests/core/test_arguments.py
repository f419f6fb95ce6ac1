"""What callers really pass, and that a result is that of the arguments at the call."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from calls import CALLS, arrays, finished
from cases import moderate, on_host, solved, unit
from numpy.testing import assert_allclose, assert_array_equal

import wpcn_jax as wpcn
from wpcn_jax._core.host import aligned

GAINS = [[2.0, 5, 1, 3], [4, 1, 6, 2]]
every_call = pytest.mark.parametrize("name", CALLS)


@functools.cache
def expected(name):
    return finished(CALLS[name](arrays()))


def assert_as_expected(name, result):
    # The solver may have moved to other code meanwhile, which rounds differently.
    jax.tree.map(functools.partial(assert_allclose, rtol=1e-6), finished(result), expected(name))


@jax.jit
def slow(x):
    return jax.lax.fori_loop(0, 400, lambda _, x: jnp.sin(x), x)


@every_call
def test_changing_an_array_after_the_call_changes_no_result(name):
    expected(name)
    given = {key: aligned(x.shape, x.dtype) for key, x in arrays().items()}  # JAX shares these.
    for key, x in arrays().items():
        given[key][...] = x
    slow(jnp.ones(20_000))  # What the call leaves to JAX must queue behind this.
    result = CALLS[name](given)
    for x in given.values():
        x *= 0.5
    assert_as_expected(name, result)


@every_call
def test_byte_order_does_not_matter(name):
    assert_as_expected(name, CALLS[name]({key: x.astype(">f8") for key, x in arrays().items()}))


@every_call
def test_lists_work_wherever_arrays_do(name):
    assert_as_expected(name, CALLS[name]({key: x.tolist() for key, x in arrays().items()}))


class Wrapped:
    """A parameter as Flax makes one: no array, but JAX takes it for one."""

    def __init__(self, value):
        self.value = value

    def __jax_array__(self):
        return self.value


def test_big_endian_float32_stays_float32_beside_a_tracer():
    gains = np.array(GAINS, ">f4")
    found = jax.jit(lambda p: unit(gains, p_avg=p))(np.float32(1))
    assert found.dtype == np.float32 == moderate().astype(gains.dtype).dtype
    assert_array_equal(found.downlink, GAINS)


@pytest.mark.parametrize("column", ["Float64", "Float32", "Int64", "object"])
def test_a_missing_value_in_a_frame_flags_its_draw(column):
    frame = pd.DataFrame(GAINS).astype(column)
    assert unit(frame).dtype == (np.float32 if column == "Float32" else np.float64)
    frame.iloc[0, 1] = pd.NA
    best = solved(unit(frame, p_avg=pd.Series([1, 1], dtype="Int64")), "hd")
    assert list(best.status) == [wpcn.Status.INVALID_INPUT, wpcn.Status.OPTIMAL]
    assert_allclose(best.value[1], np.log2(1 + 13), 1e-6)


@pytest.mark.parametrize(
    "gains",
    [
        [[2, None], [3, 4]],
        [np.ma.array([2, 7], mask=[0, 1]), np.array([3, 4])],
        [[2, np.ma.masked], [3, 4]],
        pd.Series([np.array([2, np.nan]), [3, 4]]),
        [pd.Series([2, pd.NA], dtype="Int64"), Wrapped(jnp.array([3.0, 4]))],
    ],
)
def test_a_missing_value_in_a_list_is_nan(gains):
    assert_array_equal(unit(gains).downlink, [[2, np.nan], [3, 4]])


def total_rate(gains, power):
    return wpcn.solve(unit(gains, p_avg=power), "hd").value.sum()


def test_derivatives_reach_wrapped_and_listed_parameters():
    slope = jax.grad(lambda p: total_rate(Wrapped(np.array(GAINS)), [Wrapped(p), 1]))(1.0)
    assert_allclose(slope, 11 / 12 / np.log(2), 1e-9)


@pytest.mark.exhaustive
def test_parameters_of_flax():
    nnx = pytest.importorskip("flax.nnx")
    power = nnx.Param(jnp.ones(2))
    slope = jax.grad(total_rate, 1)(nnx.Param(np.array(GAINS)), power)
    assert_allclose(slope[...], np.array([11 / 12, 13 / 14]) / np.log(2), 1e-9)
    assert_allclose(wpcn.dbm_to_watts(nnx.Param(jnp.array(20.0))), 0.1)


@pytest.mark.exhaustive
def test_tensors_of_pytorch():
    torch = pytest.importorskip("torch")
    gains = torch.tensor(GAINS)
    network = unit(gains, p_avg=torch.tensor(1), weights=list(torch.ones(4)))
    gains *= 2
    assert network.dtype == np.float32
    assert_array_equal(network.downlink, GAINS)
    with pytest.raises(TypeError, match=r"downlink cannot be read.*wpcn_jax\.torch\.solve.*detach"):
        unit(gains.requires_grad_())


def test_lists_numbers_and_integers_give_the_right_values():
    assert wpcn.objective_value([1, 2], [3, 4]) == 11
    assert wpcn.objective_value(2, jnp.array([3, 4]), "max-min") == 6
    assert_allclose(wpcn.self_interference([1, 2], 1e-6, (1e-6, 2e-6)), [2e-6, 6e-6])
    assert_allclose(wpcn.db_to_linear(jnp.arange(0, 30, 10)), [1, 10, 100])
    assert_array_equal(wpcn.project_time([3, 0]), [1, 0])
    gains = wpcn.scenarios.channels(
        np.int64(1), jnp.array(2), distances=2, path_loss_exponent=[2, 3], rician_k=[np.inf] * 2
    )
    assert_allclose(gains[0], [[1e-3 / 4, 1e-3 / 8]])


@pytest.mark.parametrize("dtype", [np.float32, jnp.float32, np.dtype(">f4")])
def test_a_sweep_takes_numpys_types(dtype):
    settings = {"protocol": "hd", "draws": np.int64(8), "users": jnp.array([4])}
    found = wpcn.sweep(**settings, dtype=dtype, chunk_size=np.int64(8), p_avg=Wrapped(np.ones(1)))
    assert found["mean"] == wpcn.sweep(**settings, dtype="float32", p_avg=1)["mean"]


@pytest.mark.parametrize("draws", [3, 5])
def test_an_access_point_for_each_draw_is_not_taken_for_each_user(draws):
    rng = np.random.default_rng(0)
    users, places = rng.uniform(3, 7, (3, 2)), rng.uniform(0, 2, (draws, 2))
    gains = 1e-3 / ((users - places[:, None]) ** 2).sum(-1)
    for positions in (users, np.tile(users, (draws, 1, 1))):
        options = {"positions": positions, "access_point": places, "rician_k": np.inf}
        assert_allclose(wpcn.scenarios.channels(draws, **options)[0], gains, 1e-12)


def test_an_access_point_for_each_user_still_works_and_says_so():
    options = {"positions": [[3, 4], [7, 1]], "access_point": [[0, 0], [5, 1]], "rician_k": np.inf}
    with pytest.warns(UserWarning, match=r"Give it the shape \(1, 2, 2\)"):
        assert_allclose(wpcn.scenarios.channels(3, **options)[0], [[1e-3 / 25, 1e-3 / 4]] * 3)


def test_weights_follow_the_axis_of_users():
    rates = np.array([[1.0, 2], [30, 40]])
    assert_array_equal(wpcn.objective_value([1, 0], rates, axis=0), [1, 2])
    assert_array_equal(wpcn.objective_value([100, 1], rates, "max-min", axis=0), [30, 40])


def test_a_square_file_says_how_it_takes_a_vector(tmp_path):
    np.savez(tmp_path / "h.npz", downlink=np.eye(2), uplink=np.eye(2), weights=[[1], [2]])
    with pytest.warns(wpcn.io.InputNotice, match="'weights' is read as one value per user"):
        channels = wpcn.load(tmp_path / "h.npz")
    network = channels.network(p_avg=[1, 2], noise=1, efficiency=[[0.5], [1]])
    assert_array_equal(network.weights, [[1, 2], [1, 2]])
    assert_array_equal(network.efficiency, [[0.5, 0.5], [1, 1]])
    with pytest.raises(ValueError, match=r"p_avg has shape \(3,\), but .* has 2 draws"):
        channels.network(p_avg=[1, 2, 3], noise=1)


channels = functools.partial(wpcn.scenarios.channels, 5, 3)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda n: channels(rician_k=np.ones(5)), ValueError, r"one per draw as \(5, 1\)"),
        (lambda n: channels(distances=np.ones((4, 3))), ValueError, "distances has shape"),
        (lambda n: channels(positions=np.ones((4, 3, 2))), ValueError, "positions must have"),
        (lambda n: channels(positions=np.ones((3, 2)), access_point=[0] * 3), ValueError, "access"),
        (lambda n: channels(distance_range=5), ValueError, "distance_range must be"),
        (lambda n: channels(dtype=int), ValueError, "dtype must be float32 or float64"),
        (lambda n: wpcn.scenarios.paper(2, p_avg=[1] * 2, peak_ratio=[2] * 3), ValueError, "p_avg"),
        (lambda n: n.replace(si=None), TypeError, "si must hold real numbers; got None"),
        (lambda n: n.replace(si=pd.Series(["1"] * 64)), TypeError, "si must hold real numbers"),
        (lambda n: n.astype(int), ValueError, "dtype must be"),
        (lambda n: n[64], IndexError, r"the draws have shape \(64,\)"),
        (lambda n: n[jnp.array([0, 64])], IndexError, "out of bounds"),
        (lambda n: wpcn.solve(n, min_rates=np.ones(64)), ValueError, r"min_rates\[:, None\]"),
        (lambda n: wpcn.solve(n, tol="1e-3"), TypeError, "tol must hold real numbers"),
        (lambda n: wpcn.wsr(vars(n), [1] * 5, [1] * 5), TypeError, "must be a wpcn_jax.Network"),
        (lambda n: wpcn.optimize(None), TypeError, "must be a wpcn_jax.Network"),
        (lambda n: wpcn.rates(n, np.ones((3, 5)), [1] * 5), ValueError, r"draw axes \(3,\)"),
        (lambda n: wpcn.objective_value([1, 2], [1, 2, 3]), ValueError, "weights has shape"),
        (lambda n: wpcn.db_to_linear("20"), TypeError, "db must hold real numbers"),
        (lambda n: wpcn.landscape.power_map(n[0], 1), ValueError, "users must be two"),
        (lambda n: wpcn.save_results("r.npz", n), TypeError, "must be a wpcn_jax.Solution"),
        (lambda n: wpcn.solve(n, "hd").explain(64), IndexError, "out of bounds"),
        (lambda n: on_host(wpcn.solve(n, "hd")).explain(-65), IndexError, "out of bounds"),
        (lambda n: wpcn.solve(n, "hd").explain(), TypeError, "the index of one draw"),
        (jax.jit(lambda n: wpcn.solve(n, "hd").check()), TypeError, "use solution.ok"),
        (jax.vmap(lambda n: wpcn.solve(n, "hd").explain()), TypeError, "use solution.ok"),
    ],
)
def test_a_bad_argument_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call(moderate())


def test_check_works_under_grad_alone():
    def value(power):
        return wpcn.solve(unit(GAINS, p_avg=power), "hd").check().value[0]

    assert_allclose(jax.grad(value)(1.0), 11 / 12 / np.log(2), 1e-9)
    with pytest.raises(ValueError, match="row 0 is INVALID_INPUT: p_avg"):
        jax.grad(value)(-1.0)
