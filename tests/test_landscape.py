"""The landscape tools, their plots and ``wpcn landscape``, which share one draw's compiles."""

import json

import cvxpy as cp
import numpy as np
import pytest
from commands import call
from oracles import LN2, model_rates, snr_per_watt

import wpcn_jax as wpcn
from wpcn_jax import landscape
from wpcn_jax.plots import landscape as plots

NETWORK = wpcn.scenarios.paper(1, 3, si=2e-12)[0]
FLAGS = "--p-avg 20dBm --noise -100dBm --efficiency 0.5 --snr-gap 9.8dB --si 2e-12"


def best_at_powers(n, powers):
    """The optimum with each user's slot held at a power, as an exponential-cone program."""
    tau, first = cp.Variable(3, nonneg=True), cp.Variable(nonneg=True)
    p_avg = float(n.p_avg)
    own = cp.multiply(powers / p_avg, tau)
    spent = first + cp.sum(own)
    gain = snr_per_watt(n) * p_avg / (1 + float(n.si / n.noise) * powers)
    rate = -cp.sum(cp.rel_entr(tau, tau + cp.multiply(gain, spent - own))) / LN2
    limits = [spent <= 1, cp.sum(tau) + first * p_avg / float(n.p_peak) <= 1]
    return cp.Problem(cp.Maximize(rate), limits).solve(cp.CLARABEL)


@pytest.mark.exhaustive
def test_map_matches_a_conic_solver_and_peaks_at_the_optimum():
    best = wpcn.solve(NETWORK)
    surface = landscape.power_map(NETWORK, (2, 0))
    assert surface.value.shape == (41, 41)
    np.testing.assert_allclose(surface.value.max(), best.value, rtol=1e-6)
    np.testing.assert_allclose(surface.reference, best.power[np.array([3, 1])])
    for i, j in [(0, 0), (40, 40), (0, 40), (3, 29), (33, 7), (20, 20)]:
        powers = np.array([surface.powers[j], best.power[2], surface.powers[i]])
        np.testing.assert_allclose(surface.value[i, j], best_at_powers(NETWORK, powers), rtol=1e-5)
        np.testing.assert_allclose(surface.energy[i, j, 1:], powers * surface.tau[i, j, 1:])


@pytest.mark.exhaustive
def test_census_finds_true_local_optima_with_a_valley_between():
    found = landscape.census(NETWORK)
    assert len(found) == 4
    assert found.share.sum() == pytest.approx(1)
    assert (np.diff(found.value) < 0).all()
    assert found.gap[0] < 1e-6 < found.gap[1]
    np.testing.assert_allclose(found.gap, found.upper_bound / found.value - 1, atol=1e-12)
    for powers, value in zip(found.power[:, 1:], found.value, strict=True):
        assert best_at_powers(NETWORK, powers) == pytest.approx(value, rel=1e-6)
        for nudge in np.eye(3) * np.where(powers > 0.1, -2e-3, 2e-3):
            assert best_at_powers(NETWORK, powers + nudge) < value

    profile = landscape.line(NETWORK, found.allocation(0), found.allocation(1))
    np.testing.assert_allclose(profile.value[[0, -1]], found.value[:2])
    middle = model_rates(NETWORK, found.tau[:2].mean(0), found.energy[:2].mean(0), "fd").sum()
    assert profile.value[50] == pytest.approx(middle)
    assert middle < found.value[1]


@pytest.mark.exhaustive
def test_a_concave_problem_has_one_optimum_even_when_it_is_flat():
    twins = NETWORK.replace(downlink=np.full(3, 2e-5), uplink=np.full(3, 2e-5))
    for network in (NETWORK, twins, NETWORK.replace(p_peak=np.inf)):
        found = landscape.census(network.replace(si=1e-30))
        assert list(found.share) == [1]
        assert found.mean_gap < 1e-4


@pytest.mark.exhaustive
def test_paths_climb_from_the_map_to_the_optima():
    surface = landscape.power_map(NETWORK, (0, 2))
    paths = landscape.paths(NETWORK, surface)
    assert paths.powers.shape == (9, 1501, 2)
    np.testing.assert_allclose(paths.powers[1, 0], [0.1, 0.03])
    np.testing.assert_allclose(paths.value[1, 0], surface.value[20, 6], rtol=1e-9)
    optima = landscape.census(NETWORK).value
    assert (np.abs(paths.value[:, -1:] - optima).min(-1) < 1e-4).all()
    assert np.ptp(paths.value[:, -1]) > 0.01
    ax = plots.plot_map(surface, paths, names=["$a", "b"]).axes[0]
    assert ax.get_xlabel() == r"power in user \$a's slot (mW)"
    np.testing.assert_allclose(ax.lines[1].get_xydata(), 1e3 * paths.powers[1])


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: landscape.census(wpcn.scenarios.paper(2, 3)), "one draw"),
        (lambda: landscape.census(NETWORK.replace(noise=0)), "noise must be"),
        (lambda: landscape.power_map(NETWORK, (1, 1)), "two different"),
        (lambda: landscape.power_map(NETWORK, (0, 3)), "from 0 to 2"),
        (lambda: landscape.power_map(NETWORK.replace(p_peak=np.inf)), "finite p_peak"),
        (lambda: landscape.power_map(NETWORK, max_power=1), "within it"),
        (lambda: landscape.line(NETWORK, ([np.nan] * 4, [0] * 4), ([0] * 4, [0] * 4)), "first"),
    ],
)
def test_misuse_is_named(misuse, message):
    with pytest.raises(ValueError, match=message):
        misuse()


@pytest.fixture
def table(tmp_path, monkeypatch):
    """A file whose second draw is ``NETWORK``; its first is larger, so the second is padded."""
    monkeypatch.chdir(tmp_path)
    rows = [f"big,{name},1e-5,1e-5" for name in ("a", "b", "c", "d")]
    rows += [
        f"site,{name},{float(down)!r},{float(up)!r}"
        for name, down, up in zip("abc", NETWORK.downlink, NETWORK.uplink, strict=True)
    ]
    (tmp_path / "gains.csv").write_text("\n".join(["draw,user,downlink,uplink", *rows]))
    return tmp_path


@pytest.mark.exhaustive
def test_command_gives_the_same_for_a_scenario_and_a_file(table, capsys):
    status, out, _ = call(capsys, "landscape --arrays built_in.npz")
    assert status == 0
    assert "4 local optima from 128 starts" in out
    assert (table / "landscape.png").read_bytes().startswith(b"\x89PNG")
    line = f"landscape gains.csv --draw site --pair a,c {FLAGS} --p-peak 200mW"
    assert call(capsys, f"{line} -q --out file.pdf --arrays file.npz")[:2] == (0, "")
    assert (table / "file.pdf").read_bytes().startswith(b"%PDF")
    with np.load("built_in.npz") as first, np.load("file.npz") as second:
        np.testing.assert_allclose(first["map_value"], second["map_value"], rtol=1e-6)
        np.testing.assert_allclose(second["network_uplink"], NETWORK.uplink)
        assert json.loads(str(second["metadata"]))["users"] == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--users 1", "at least two users"),
        ("--pair 1,4", "two different users"),
        ("--weights 1,2", "has 2 values"),
        ("--efficiency 2", "between 0 and 1"),
        ("--p-avg 0W", "above 0"),
        ("--draw x", "--draw must be"),
        ("--resolution 1", "at least 2"),
        ("--sheet one", "needs a FILE"),
        ("--out figure.txt", "must end in"),
        (f"gains.csv {FLAGS}", "--p-peak is required"),
        (f"gains.csv {FLAGS} --p-peak 1W --draw 7", "has no draw '7'"),
        (f"gains.csv {FLAGS} --p-peak 1W --seed 1", "built-in set-up"),
    ],
)
def test_command_names_bad_usage_and_writes_nothing(table, capsys, arguments, message):
    status, _, errors = call(capsys, f"landscape {arguments}")
    assert status == 2
    assert message in errors
    assert [path.name for path in table.iterdir()] == ["gains.csv"]
