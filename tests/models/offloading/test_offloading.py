"""The offloading solver against enumeration, a conic solver and published labels."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
from cases import (
    DRAWS,
    SHARED,
    USERS,
    assert_fit_for_cuda,
    counting_compiles,
    exhaustive,
    needs_shared,
    on_host,
)
from numpy.testing import assert_allclose, assert_array_equal
from offloading_oracles import (
    KINDS,
    Draws,
    all_choices,
    audit,
    conic_value,
    droo_network,
    enumerated,
    fixed_value,
    varied,
)

import wpcn_jax as wpcn
from wpcn_jax._models.offloading import pieces

every_kind = pytest.mark.parametrize("kind", KINDS)


def solve(network, workload=(), **options):
    return on_host(wpcn.offloading.solve(network, **dict(workload), **options))


def rows(workload, index):
    return {name: x[index] for name, x in workload.items()}


def assert_reaches(best, optimum, tol=1e-6, rounding=1e-9):
    assert best.ok.all()
    assert (best.upper_bound >= optimum).all()
    assert (best.value >= optimum * (1 - tol)).all()
    assert (best.value <= optimum * (1 + rounding)).all()


@needs_shared
def test_the_labels_of_droo_are_reproduced():
    file = scipy.io.loadmat(SHARED / "droo/data_5.mat")
    network, slots = (
        droo_network(file["input_h"]),
        np.hstack([file["output_a"], file["output_tau"]]),
    )
    for offload in (None, file["output_mode"]):
        best = solve(network, overhead=1.1, offload=offload).check()
        assert_allclose(best.value, file["output_obj"][:, 0], 1e-12)
        assert_array_equal(best.offload, file["output_mode"])
        assert_allclose(best.tau, slots, atol=1e-8)


def test_the_scenario_has_the_constants_of_droo_and_spans_its_mean_gains():
    network = on_host(wpcn.scenarios.droo(500, 3, rician_k=np.inf, dtype="float32"))
    assert 1e-6 < network.downlink.min() < 2.87e-6 < 8.38e-6 < network.downlink.max() < 1.2e-5
    expected = on_host(droo_network(network.downlink))
    jax.tree.map(functools.partial(assert_array_equal, strict=True), network, expected)


@pytest.mark.exhaustive
def test_a_published_label_is_beaten():
    gains = [
        3.55e-6,
        8.31e-6,
        5.85e-6,
        1.33e-6,
        7.62e-8,
        2.88e-6,
        2.94e-7,
        1.6e-7,
        2.28e-7,
        3.11e-7,
    ]
    assert_allclose(solve(droo_network(gains), overhead=1.1).check().value, 2_493_902.29, 3e-9)


@pytest.mark.parametrize("decades", [0.5, 1, 2.5, 5])
def test_the_binary_optimum_is_that_of_enumeration(decades):
    network, workload = varied(1, 500, USERS, decades, zeros=decades > 1)
    best = solve(network, workload)
    audit(network, workload, best)
    assert_reaches(best, enumerated(network, workload))
    assert len(np.unique(best.offload, axis=0)) == 2**USERS


@pytest.mark.parametrize(
    ("users", "draws"), [exhaustive(1, 500), exhaustive(7, 100), exhaustive(12, 4)]
)
def test_so_it_is_for_other_numbers_of_users(users, draws):
    network, workload = varied(2, draws, users)
    best = solve(network, workload)
    audit(network, workload, best)
    assert_reaches(best, enumerated(network, workload))


@pytest.mark.exhaustive
def test_no_choice_of_twelve_users_beats_it_over_wide_ranges():
    for decades in (0.3, 1, 2.5):
        network, workload = varied(3, 24, 12, decades, zeros=decades > 1)
        choices = solve(network, workload, offload=all_choices(12)).check()
        assert_reaches(solve(network, workload), choices.value.max(0))


@pytest.mark.parametrize("decades", [1, 5])
def test_every_fixed_choice_has_its_own_optimum(decades):
    network, workload = varied(4, 100, USERS, decades, zeros=True)
    choices = np.broadcast_to(all_choices(USERS), (2**USERS, 100, USERS))
    best = solve(network, workload, offload=all_choices(USERS))
    audit(network, workload, best)
    assert_array_equal(best.offload, choices)
    assert_reaches(best, fixed_value(network, workload, choices), 1e-13)
    assert best.gap.max() < 1e-12


@pytest.mark.parametrize("kind", ["fixed", "partial"])
def test_the_convex_problems_agree_with_a_conic_solver(kind):
    network, workload = varied(5, 40, USERS, 0.7)
    choice = np.array(KINDS[kind]["offload"]) if kind == "fixed" else None
    expected = [conic_value(network[i], rows(workload, i), choice) for i in range(40)]
    assert_allclose(solve(network, workload, **KINDS[kind]).check().value, expected, 1e-6)


def test_partial_offloading_is_certified_and_never_worse():
    network, workload = varied(1, 20_000, USERS, 4, zeros=True)
    best = solve(network, workload, partial=True).check()
    audit(network, workload, best, partial=True)
    assert best.gap.max() < 1e-12
    binary = solve(network[:500], rows(workload, slice(500))).value
    assert (best.value[:500] >= binary * (1 - 1e-12)).all()
    assert (best.offload & (best.frequency > 0)).any()


def test_without_a_processor_it_is_half_duplex():
    network, workload = varied(6, DRAWS, USERS)
    best = solve(network, workload | {"max_frequency": 0, "overhead": 1, "bandwidth": 1e6})
    expected = wpcn.solve(network, "hd")
    assert_allclose(best.check().value, 1e6 * expected.value, 1e-9)
    assert_allclose(best.tau, expected.tau, atol=1e-7)
    assert_allclose(best.power[:, 0], expected.power[:, 0])


@pytest.mark.exhaustive
def test_thirty_equal_or_nearly_equal_users_are_certified():
    gains = np.geomspace(1e-6, 1e-5, 12)[:, None] * np.ones(30)
    equal = droo_network(gains).replace(weights=1)
    best = solve(equal)
    counts = np.tri(31, 30, -1, bool)[:, None] & np.ones((12, 1), bool)
    assert_reaches(best, fixed_value(equal, {}, counts).max(0))
    assert ((best.offload.sum(-1) > 1) & (best.offload.sum(-1) < 29)).sum() > 6
    assert best.nodes.max() < 30
    rng = np.random.default_rng(0)
    near, other = (1 + 1e-4 * rng.random((12, 30))), 1 + 0.1 * rng.random((2, 12, 30))
    for network in (
        droo_network(gains * near),
        equal.replace(weights=near),
        equal.replace(uplink=gains * other[0], weights=other[1]),
    ):
        assert solve(network).check().nodes.max() < 1000


@pytest.mark.exhaustive
def test_a_crowd_that_outlasts_the_search_gets_a_good_choice():
    rng = np.random.default_rng(0)
    gains = 7e-6 * (1 + 1e-4 * rng.random((2, 30)))
    network = droo_network(gains).replace(uplink=gains[::-1], weights=1)
    counts = np.tri(31, 30, -1, bool)[:, None] & np.ones((2, 1), bool)
    assert (solve(network).value >= fixed_value(network, {}, counts).max(0) * (1 - 1e-4)).all()


def test_ranking_users_loses_no_optimum():
    """Close users, whose order as senders is not their order as computers."""
    rng = np.random.default_rng(0)
    network, workload = varied(7, 1500, USERS, 0.02)
    loud = 10 ** rng.uniform(0, 3, (1500, 1))
    wobble = 10 ** rng.uniform(-0.15, 0.15, (4, 1500, USERS))
    uplink = network.uplink * loud * wobble[0] ** 3
    network = network.replace(uplink=uplink, p_peak=network.p_avg, weights=wobble[3])
    workload["cycles_per_bit"] *= wobble[1] / rng.uniform(1, 15, (1500, 1))
    workload["max_frequency"] *= wobble[2]
    best = solve(network, workload)
    assert (best.nodes > 1).mean() > 0.5
    assert_reaches(best, enumerated(network, workload))


def test_a_search_that_runs_out_keeps_a_true_bound():
    network, workload = varied(1, 500, USERS, 0.5)
    best, optimum = solve(network, workload, max_nodes=2), enumerated(network, workload)
    audit(network, workload, best)
    assert best.nodes.max() == 2
    assert (best.upper_bound >= optimum).all()
    assert (short := best.value < optimum * (1 - 2e-6)).any()
    assert (best.status[short] == wpcn.Status.GAP).all()
    assert "GAP: value" in best.explain(int(short.argmax()))


def test_the_tolerance_is_met():
    network, workload = varied(1, 500, USERS)
    tight, loose = (solve(network, workload, tol=tol).check() for tol in (1e-12, 1e-2))
    assert tight.gap.max() <= 1e-12 < 1e-3 < loose.gap.max() <= 1e-2
    assert (loose.upper_bound >= tight.value).all()


@pytest.mark.exhaustive
@every_kind
def test_float32_is_accurate_or_flagged_over_its_whole_range(kind):
    for decades, least_share in ((1, 1), (4, 1), (12, 0.3), (30, 0.01)):
        network, workload = varied(8, 2000, USERS, decades, zeros=True)
        single = solve(network.astype("float32"), workload, **KINDS[kind])
        double, solved = solve(network, workload, **KINDS[kind]), single.status <= wpcn.Status.GAP
        assert single.value.dtype == single.tau.dtype == np.float32
        assert single.ok.mean() >= least_share
        assert (single.upper_bound[solved] >= double.value[solved] * (1 - 1e-6)).all()
        assert_allclose(single.value[single.ok], double.value[single.ok], 1e-4)
        assert np.isnan(single.value[~solved]).all()


BAD = [
    ("bandwidth", -1),
    ("bandwidth", np.inf),
    ("cycles_per_bit", 0),
    ("capacitance", np.nan),
    ("overhead", np.inf),
    ("max_frequency", -1),
    ("max_frequency", np.nan),
    ("downlink", np.nan),
    ("noise", 0),
    ("weights", -1),
    ("offload", 0.5),
]


@every_kind
def test_a_bad_value_flags_its_own_draw_only(kind):
    network, workload = varied(1, DRAWS, USERS)
    options = dict(KINDS[kind])
    clean = solve(network, workload, **options)
    if kind == "fixed":
        workload["offload"] = np.tile(np.array(options.pop("offload"), float), (DRAWS, 1))
    fields = {name: np.array(x) for name, x in vars(network).items()}
    spoilt = [(name, value) for name, value in BAD if name in fields | workload]
    for row, (name, value) in enumerate(spoilt):
        (fields | workload)[name].reshape(DRAWS, -1)[row, -1] = value
    best, count = solve(wpcn.Network(**fields), workload, **options), len(spoilt)
    for row, (name, _) in enumerate(spoilt):
        assert best.explain(row).startswith(f"INVALID_INPUT: {name} must be")
    assert np.isnan(best.value[:count]).all()
    assert np.isnan(best.frequency[:count]).all()
    assert not best.offload[:count].any()
    assert best.nodes[:count].max() == 1
    jax.tree.map(functools.partial(assert_allclose, atol=1e-9), best[count:], clean[count:])


@every_kind
@pytest.mark.parametrize("name", ["p_avg", "p_peak", "downlink", "efficiency", "weights"])
def test_nothing_to_gain_is_an_optimum_of_zero(kind, name):
    network, workload = varied(1, DRAWS, USERS)
    network = network.replace(**{name: np.zeros_like(getattr(network, name))})
    best = solve(network, workload, **KINDS[kind]).check()
    audit(network, workload, best, partial=True)
    assert_array_equal(best.upper_bound, 0)


def test_a_subnormal_divisor_is_flagged_though_its_user_does_not_count():
    network, workload = varied(1, DRAWS, USERS)
    for row, name in enumerate(("cycles_per_bit", "capacitance", "overhead")):
        workload[name][row, 0] = 1e-310
    best = solve(network.replace(weights=[0, 1, 1, 1]), workload)
    assert best.status[:4].tolist() == [wpcn.Status.INVALID_INPUT] * 3 + [wpcn.Status.OPTIMAL]


def test_an_impulse_takes_no_time_and_a_huge_peak_is_like_it():
    network, workload = varied(1, DRAWS, USERS)
    impulse, huge = (solve(network.replace(p_peak=x), workload).check() for x in (np.inf, 1e305))
    assert_array_equal(impulse.tau[:, 0], 0)
    assert_array_equal(impulse.power[:, 0], np.inf)
    assert_allclose(impulse.energy[:, 0], network.p_avg)
    assert_allclose(huge.value, impulse.value, 1e-6)
    audit(network.replace(p_peak=1e305), workload, huge)


def test_users_that_only_compute_have_a_closed_form():
    network, workload = varied(1, DRAWS, USERS)
    d, best = Draws(network, workload), solve(network, workload | {"bandwidth": 0}).check()
    frequency = d.computed(d.harvest * np.minimum(d.p_avg, d.p_peak))
    assert_allclose(best.value, (d.weights * frequency / d.cycles_per_bit).sum(-1), 1e-12)
    assert not best.offload.any()


def test_the_order_of_the_users_and_the_units_do_not_matter():
    network, workload = varied(9, DRAWS, USERS)
    best = solve(network, workload)
    turned = jax.tree.map(lambda x: x[:, ::-1] if x.ndim == 2 else x, on_host((network, workload)))
    assert_allclose(solve(*turned).value, best.value, 1e-6)
    scaled = network.replace(downlink=network.downlink * 1e30, noise=network.noise * 1e30)
    workload["capacitance"] *= 1e30
    assert_allclose(
        solve(scaled.replace(weights=1e-9 * network.weights), workload).value * 1e9,
        best.value,
        1e-6,
    )


def test_sorting_gives_the_pieces_that_pairs_do():
    rng = np.random.default_rng(0)
    at, one, other = map(jnp.asarray, rng.random((3, 9, 5)))
    with jax.numpy_rank_promotion("allow"):
        pairs, by_sort = (f(at, [one], [other]) for f in (pieces._by_pairs, pieces._by_sorting))
    order = np.argsort(pairs.end, axis=0)
    jax.tree.map(lambda x, y: assert_allclose(np.take_along_axis(x, order, 0), y), pairs, by_sort)


@pytest.mark.exhaustive
def test_many_users_are_sorted_and_no_single_change_helps():
    users = pieces.SORTED_FROM
    network, workload = varied(10, 4, users, 0.7)
    workload["cycles_per_bit"] *= 10
    best = solve(network, workload).check()
    audit(network, workload, best)
    neighbours = best.offload ^ np.eye(users + 1, users, dtype=bool)[:, None]
    assert_reaches(best, fixed_value(network, workload, neighbours).max(0), rounding=1e-6)


def test_it_works_under_jit_and_vmap_and_new_values_compile_nothing():
    network, workload = varied(1, DRAWS, USERS)
    expected = solve(network, workload)
    traced = jax.jit(jax.vmap(lambda n, w: wpcn.offloading.solve(n, **w)))
    found = traced(network, workload)
    assert_allclose(found.value, expected.value, 1e-9)
    assert_array_equal(found.offload, expected.offload)
    network, workload = varied(2, DRAWS, USERS)
    with counting_compiles() as compiled:
        assert_allclose(traced(network, workload).value, solve(network, workload).value, 1e-6)
        solve(network[:7], rows(workload, slice(7)))
    assert not compiled


def test_arguments_broadcast_over_draws_and_no_draws_give_no_results():
    network, workload = varied(1, 5, USERS)
    best = solve(network, workload | {"bandwidth": [[1e6], [3e6]]})
    assert best.tau.shape == (2, 5, USERS + 1)
    assert_allclose(best.value[1], solve(network, workload | {"bandwidth": 3e6}).value, 1e-9)
    assert solve(network[:0]).offload.shape == (0, USERS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"partial": True, "offload": True}, "does not go with partial"),
        ({"partial": "no"}, "partial must be True or False"),
        ({"offload": [True, False]}, "offload has shape"),
        ({"capacitance": np.ones(5)}, r"capacitance\[:, None\]"),
        ({"bandwidth": np.ones(USERS)}, "one value per draw"),
        ({"max_nodes": 0}, "max_nodes must be"),
        ({"tol": 2}, "tol must be"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        solve(varied(1, 5, USERS)[0], **options)


@pytest.mark.parametrize("kind", ["binary", exhaustive("fixed"), exhaustive("partial")])
def test_it_lowers_for_cuda_with_its_gradient(kind):
    given, structure = jax.tree.flatten(varied(1, 1, USERS))

    def loss(leaves):
        network, workload = structure.unflatten(leaves)
        best = wpcn.offloading.solve(network, **workload, **KINDS[kind])
        return best.value.sum() + (best.tau**2).sum()

    shapes = [jax.ShapeDtypeStruct((10**6, *x.shape[1:]), np.float32) for x in given]
    exported = jax.export.export(jax.jit(jax.grad(loss)), platforms=["cuda"])(shapes)
    assert_fit_for_cuda(exported.mlir_module())
