"""Channel vectors in files, covariances in results, and the commands that take them."""

import dataclasses
import warnings

import numpy as np
import pytest
from commands import ROOT, call
from numpy.testing import assert_allclose, assert_array_equal
from samples import DOWN, cell, save_hdf5, save_npz, save_v5, save_v7, save_v73

import wpcn_jax as wpcn
from wpcn_jax.io import InputError, results
from wpcn_jax.sweeps import chunks

_RNG = np.random.default_rng(0)
H, G = _RNG.normal(size=(2, 5, 4, 3, 2)) @ [1, 1j]
LOSS, UP = _RNG.uniform(1e-4, 1e-3, (2, 5, 4))
COMBINED = (abs(G) ** 2).sum(-1)
NETWORK = "--p-avg 1W --p-peak 4W --noise -60dBm --protocol hd"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load(path, **options):
    """A file's channels, and its notices as one text."""
    with warnings.catch_warnings(record=True, action="always") as notices:
        return wpcn.load(path, **options), "\n".join(str(x.message) for x in notices)


def loaded(variables, save=save_v5, **options):
    path = {save_npz: "c.npz", save_hdf5: "c.h5"}.get(save, "c.mat")
    save(path, variables)
    return load(path, **options)


def assert_fields(found, antennas=H, uplink=UP, downlink=1.0):
    assert_array_equal(found.fields["antennas"], antennas.astype(complex), strict=True)
    for link, gains in (("uplink", uplink), ("downlink", downlink)):
        assert_allclose(found.fields[link], np.broadcast_to(gains, antennas.shape[:2]), strict=True)


@pytest.mark.parametrize("save", [save_npz, save_v5, save_v7, save_v73, save_hdf5])
def test_every_format_holds_vectors_for_both_links(save):
    found, notices = loaded({"antennas": H, "uplink": G, "weights": [1, 2, 3, 4]}, save)
    assert_fields(found, uplink=COMBINED)
    assert "maximum-ratio" in notices
    assert "5 draws × 4 users × 3 antennas" in notices
    network = found.network(p_avg=1, noise=1)
    assert_array_equal(network.antennas, H)
    assert_array_equal(network.weights[0], [1, 2, 3, 4])


@pytest.mark.parametrize("name", ["text", "v7", "hdf5"])
def test_octave_writes_complex_arrays_of_three_axes(name):
    options = {"antennas": "h", "uplink": "h", "antenna_axes": "draws,antennas,users"}
    found, _ = load(ROOT / f"tests/octave/{name}.mat", **options)
    assert_allclose(found.fields["antennas"], np.sqrt(DOWN)[..., None] * np.exp(1j), strict=True)
    assert_allclose(found.fields["uplink"], DOWN)


def test_a_plain_file_gets_no_notice():
    found, notices = loaded({"antennas": H, "uplink_db": 10 * np.log10(UP), "downlink": LOSS})
    assert_fields(found, downlink=LOSS)
    assert not notices


REVERSED = {"antennas": H.T, "uplink": UP.T}
PAGES = {"antennas": H.transpose(1, 2, 0), "uplink": UP.T}
ONE = H[..., :1]


@pytest.mark.parametrize(
    ("variables", "options", "expected", "notice"),
    [
        (
            {"H": H, "G": G},
            {"antennas": "H", "uplink": "G", "users_in": "columns"},
            (H, COMBINED),
            "||g||^2",
        ),
        ({"antennas": G}, {"uplink": "antennas"}, (G, COMBINED), "||g||^2"),
        (
            {"downlink": H, "uplink": G},
            {"antennas": "downlink", "users_in": "columns"},
            (H, COMBINED),
            "",
        ),
        ({"antennas": H, "uplink": UP[0], "downlink": 0.5}, {}, (H, UP[0], 0.5), "5 draws"),
        ({"antennas": H, "uplink": np.sqrt(UP) * 1j}, {}, (H, UP), "|h|^2"),
        ({"antennas": H.real, "uplink": UP}, {}, (H.real, UP), "is real"),
        ({"antennas": H[:, :, None], "uplink": G[:, :, None]}, {}, (H, COMBINED), "length 1"),
        ({"antennas": H / 1e3, "uplink": UP, "downlink": LOSS}, {}, (H / 1e3, UP, LOSS), "both"),
        ({"antennas": H[:3], "uplink": UP[:3]}, {}, (H[:3], UP[:3]), "draws,users,antennas"),
        # One antenna, with and without the axis that MATLAB drops.
        ({"antennas": H[..., 0], "uplink": UP}, {}, (ONE, UP), "4 users × 1 antenna;"),
        ({"antennas": ONE, "uplink": UP[..., None]}, {}, (ONE, UP), ""),
        (
            {"antennas": H[:4, :, 0].T, "uplink": UP[:4].T},
            {"users_in": "rows"},
            (ONE[:4], UP[:4]),
            "",
        ),
        (
            {"antennas": H[..., 0], "uplink": G[..., 0]},
            {"antenna_axes": "draws,users,antennas"},
            (ONE, abs(G[..., 0]) ** 2),
            "",
        ),
        ({"antennas": H[..., 0].real, "uplink": UP}, {"antennas": "antennas"}, (ONE.real, UP), ""),
        # One draw, and one user.
        ({"antennas": H[0], "uplink": UP[0]}, {}, (H[:1], UP[0]), "1 draw × 4 users × 3"),
        ({"antennas": H[0].T, "uplink": UP[0, :, None]}, {}, (H[:1], UP[0]), "antennas,users"),
        ({"antennas": H[0, :3], "uplink": UP[0, :3]}, {}, (H[:1, :3], UP[0, :3]), "users,antennas"),
        (
            {"antennas": H[0], "uplink": G[0], "downlink": LOSS[0]},
            {},
            (H[:1], COMBINED[0], LOSS[0]),
            "",
        ),
        ({"antennas": H[:, :1], "uplink": UP[:, :1]}, {}, (H[:, :1], UP[:, :1]), ""),
        ({"antennas": H[0, 0], "uplink": 0.5}, {}, (H[:1, :1], 0.5), "1 user × 3"),
        # Other orders.
        (REVERSED, {"users_in": "rows"}, (H, UP), "antennas,users,draws"),
        (PAGES, {"users_in": "rows"}, (H, UP), "users,antennas,draws"),
        (PAGES, {"antenna_axes": "Users, antennas, draws"}, (H, UP), ""),
        (
            {"antennas": H.T, "uplink": G.T},
            {"antenna_axes": ["antennas", "users", "draws"]},
            (H, COMBINED),
            "",
        ),
        # Structs: another run's downlink is not this one's.
        (
            {
                "a.antennas": G,
                "a.uplink": LOSS,
                "a.downlink": LOSS,
                "b.antennas": H,
                "b.uplink": UP,
            },
            {"uplink": "b.uplink"},
            (H, UP),
            "'a.downlink'",
        ),
        ({"set.antennas": 3, "antennas": H, "uplink": UP}, {}, (H, UP), "'set.antennas'"),
    ],
)
def test_ordinary_layouts_are_read(variables, options, expected, notice):
    found, notices = loaded(variables, **options)
    assert_fields(found, *expected)
    assert notice in notices


@pytest.mark.parametrize(
    ("value", "notice"),
    [
        (8, "arrays not used: 'antennas'"),
        ("ULA", "arrays not used: 'antennas'"),
        (cell(2, 4), "arrays not used: 'antennas'"),
        (np.ones((4, 2)), "pass --antennas antennas"),
    ],
)
def test_a_count_or_a_description_of_the_antennas_is_left_out(value, notice):
    found, notices = loaded({"downlink": LOSS, "uplink": UP, "antennas": value})
    assert list(found.fields) == ["downlink", "uplink"]
    assert notice in notices


@pytest.mark.parametrize(
    ("variables", "options", "words"),
    [
        ({"antennas": H[0], "uplink": G[0]}, {}, "draws,users for 4 draws.*users,antennas for 1 d"),
        ({"antennas": H[0, 0], "uplink": G[0, 0], "downlink": 1}, {}, "in doubt"),
        ({"antennas": H[0, :3], "uplink": UP[0, :3]}, {"users_in": "columns"}, "in doubt"),
        (PAGES, {}, "users,antennas,draws for 5 draws × 4 users × 3 antennas"),
        ({"antennas": H.T, "uplink": G.T}, {"users_in": "rows"}, "in doubt"),
        ({"antennas": H[:3].T, "uplink": UP[:3].T}, {"users_in": "rows"}, "in doubt"),
        ({"antennas": np.ones((4, 3, 200), complex)}, {"uplink": "antennas"}, "in doubt"),
        (
            {"antennas": H[:4].T, "uplink": UP[:4].T},
            {"antenna_axes": "antennas,users,draws"},
            "--users-in",
        ),
        ({"antennas": H, "uplink": UP[:2, :2]}, {}, r"the uplink has shape \(2, 2\)"),
        ({"antennas": H, "uplink": G[..., :2]}, {}, r"the uplink has shape \(5, 4, 2\)"),
        ({"antennas": H, "uplink": abs(G)}, {}, "a coefficient or a power gain"),
        ({"antennas": H, "uplink_db": G}, {}, "decibels must be real"),
        ({"antennas_db": H.real, "uplink": UP}, {}, "not decibels"),
        ({"antennas": H, "uplink": UP, "downlink": G}, {}, "'downlink'.*must be draws × users"),
        ({"H": H, "uplink": UP}, {"antennas": "H", "downlink": "H"}, "cannot be the downlink"),
        ({"antennas": H, "uplink": UP}, {"downlink": "loss"}, "no array 'loss'"),
        ({"antennas": H}, {}, "no array 'uplink'"),
        ({"H": H, "uplink": UP}, {}, "--downlink, or channel vectors with --antennas"),
        ({"downlink": H, "uplink": G}, {}, "with --antennas"),
        ({"downlink": LOSS, "uplink": UP}, {"antennas": "H"}, "no array 'H'"),
        ({"antennas": 3, "uplink": UP}, {"antennas": "antennas"}, "the one number 3"),
        ({"antennas": cell(*H), "uplink": UP}, {}, "permute"),
        ({"antennas": H[:2], "uplink": cell(UP[0], UP[1, :3])}, {}, "differ in length"),
        ({"antennas": np.stack([H, G]), "uplink": UP}, {}, "must be draws × users × antennas"),
        ({"antennas": H, "uplink": UP}, {"antenna_axes": "users,antennas"}, "names users,antennas"),
        ({"antennas": np.ones((2, 2, 1025), complex), "uplink": UP[:2, :2]}, {}, "limit is 1,024"),
    ],
)
def test_wrong_or_ambiguous_vectors_are_refused(variables, options, words):
    with pytest.raises(InputError, match=words):
        loaded(variables, **options)


def test_vectors_may_be_left_out_or_given_by_the_caller():
    variables = {"antennas": H, "downlink": LOSS, "uplink": UP}
    found, notices = loaded(variables, ignore=["antennas"])
    assert "not used: 'antennas'" in notices
    assert found.network(p_avg=1, noise=1).antennas is None
    assert_array_equal(found.network(p_avg=1, noise=1, antennas=G[0]).antennas, [G[0]] * 5)
    with pytest.raises(ValueError, match="give users × antennas"):
        found.network(p_avg=1, noise=1, antennas=G[0].T)


def made_up_solution(batch, antennas, dtype=np.float64):
    shapes = dict.fromkeys(("tau", "energy", "power"), (5,)) | {"rates": (4,), "rate_price": (4,)}
    fields = {
        x.name: np.ones(batch + shapes.get(x.name, ()), dtype)
        for x in dataclasses.fields(wpcn.Solution)
    }
    parts = np.random.default_rng(1).normal(size=(*batch, 5, antennas, 2 * antennas)).astype(dtype)
    parts[..., 0, 0, 0] = np.nan
    covariance = parts.view(np.result_type(dtype, np.complex64))
    return wpcn.Solution(**fields | {"status": np.zeros(batch, np.int32), "covariance": covariance})


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("form", [((), 1), ((1,), 3), ((2, 3), 5, np.float32)])
def test_covariances_load_back_exactly(suffix, form):
    solution = made_up_solution(*form)
    wpcn.save_results(f"r{suffix}", solution)
    back = wpcn.load_results(f"r{suffix}").solution
    for name, x in vars(solution).items():
        assert_array_equal(getattr(back, name), x, name, strict=True)


def test_the_covariance_of_a_slot_that_pads_a_draw_is_zero():
    gains = cell(UP[0], UP[1, :3])
    found, _ = loaded({"downlink": gains, "uplink": gains})
    wpcn.save_results("r.npz", solution := made_up_solution((2,), 3), channels=found)
    back = wpcn.load_results("r.npz").solution.covariance
    assert_array_equal(back[:, :4], solution.covariance[:, :4])
    assert not back[1, 4].any()


def test_a_table_says_that_it_leaves_the_covariances_out():
    with pytest.warns(UserWarning, match="cannot hold the covariances"):
        wpcn.save_results("r.csv", made_up_solution((2,), 3))
    assert wpcn.load_results("r.csv").solution.covariance is None


@pytest.mark.parametrize(("name", "antennas"), [("c.npz", 3), ("c.mat", 1)])
def test_generated_files_hold_the_seeded_draws(capsys, name, antennas):
    flags = f"--antennas {antennas} --angles -30,0,10,45deg --spacing 0.4 --rician-k 2 --seed 7"
    status, out, _ = call(capsys, f"generate --draws 3 {flags} --out {name}")
    assert (status, f"4 users and {antennas} antenna" in out) == (0, True)
    geometry = {"angles": np.radians([-30, 0, 10, 45]), "spacing": 0.4, "rician_k": 2}
    network = wpcn.scenarios.linear_array(3, 4, antennas, seed=7, **geometry)
    found, notices = load(name)
    assert_fields(found, np.asarray(network.antennas), network.uplink, network.downlink)
    assert not notices


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"solve c.npz {NETWORK} --harvester rational:4mW,1mW", "--harvester is not supported"),
        (f"solve c.npz {NETWORK} --antennas 4", "is no count"),
        (f"solve c.npz {NETWORK} --antenna-axes draws,rx,tx", "must name each axis once"),
        (f"solve c.npz {NETWORK} --antennas antennas --no-antennas", "both asked for and ignored"),
        (f"solve c.npz {NETWORK} --out r.mat", "pass --no-covariance"),
        (f"solve c.csv {NETWORK} --antennas H", "there is no column 'H'"),
        ("offload c.npz --p-avg 1W --noise 1uW", "offload does not support antennas, and c.npz"),
        ("offload c.npz --droo --antennas H", "offload does not support antennas"),
        ("landscape c.npz --p-avg 1W --p-peak 2W --noise 1uW", "landscape does not support ante"),
        ("landscape --antennas 4 --method softmax", "landscape does not support antennas"),
        ("generate --antennas 3 --out g.csv", "cannot hold channel vectors"),
        ("generate --antennas 2,3 --out g.npz", "takes one value"),
        ("compare --antennas 3 --harvester rational:4mW,1mW", "harvester are not supported"),
    ],
)
def test_bad_usage_is_explained(capsys, monkeypatch, tmp_path, line, words):
    monkeypatch.setattr(results, "MAX_BYTES", 1000)
    save_npz("c.npz", {"antennas": H, "uplink": UP})
    (tmp_path / "c.csv").write_text("downlink,uplink\n1,1\n")
    status, _, err = call(capsys, line)
    assert status == 2
    assert words in err


def test_chunks_shrink_with_the_covariances():
    for users, antennas in [(4, 1), (10, 8), (4, 256), (200, 64)]:
        draws = chunks.draws_per_chunk(users, "cpu", 1, antennas)
        assert 2**16 <= draws * (users + 1) * antennas**2 * 16 <= 2**24 * 1.01


@pytest.mark.exhaustive
def test_the_command_writes_the_covariances_and_names_a_bad_entry(capsys, monkeypatch):
    monkeypatch.setattr(chunks, "local_chunk_size", lambda users, antennas: 3)
    vectors = H.copy()
    vectors[3, 1, 2] = np.nan
    save_v5("c.mat", {"H": vectors, "uplink": UP, "downlink": LOSS})
    status, out, err = call(capsys, f"solve c.mat --antennas H {NETWORK} --out r.mat")
    assert status == 1
    assert "5 draws of 4 users and 3 antennas" in out
    assert "array 'H', draw 4, user 2 (counted from 1): antennas is nan+0j" in err
    fields = {"downlink": LOSS, "uplink": UP, "p_avg": 1, "p_peak": 4, "noise": 1e-9}
    best = wpcn.solve(wpcn.Network(antennas=vectors, **fields), "hd")
    saved = wpcn.load_results("r.mat")
    assert saved.settings["antennas"] == "H"
    assert saved.solution.ok.tolist() == [True, True, True, False, True]
    assert_allclose(saved.solution.covariance, best.covariance, atol=1e-6, strict=True)

    for flags, said in (("--out r.csv", True), ("--out r.npz --no-covariance", False)):
        err = call(capsys, f"solve c.mat --antennas H {NETWORK} {flags}")[2]
        assert err.count("cannot hold the covariances") == said
        saved = wpcn.load_results(flags.split()[1]).solution
        assert saved.covariance is None
        assert_allclose(saved.value, best.value)
