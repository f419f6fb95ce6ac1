"""Channel files as people save them: the same numbers, or one message that says what is wrong."""

import pickle
import random
import warnings

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
from samples import (
    CLEAN,
    DOWN,
    HEADER,
    NAMES,
    ROWS,
    UP,
    assert_gains,
    save_hdf5,
    save_npz,
    save_v5,
    save_v73,
    written,
)

from wpcn_jax.io import InputError, InputNotice, channels, load, quantities, reading
from wpcn_jax.sweeps.settings import read_value

pytestmark = pytest.mark.filterwarnings("ignore::wpcn_jax.io.InputNotice")

SAVERS = [("v5.mat", save_v5), ("v73.mat", save_v73), ("a.npz", save_npz), ("a.h5", save_hdf5)]
any_arrays = pytest.mark.parametrize(("name", "save"), SAVERS)
any_matlab = pytest.mark.parametrize(("name", "save"), SAVERS[:2])

SPELLINGS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.encode("cp1252"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "case and spaces": CLEAN.replace(HEADER, " Draw , USER,DownLink\u00a0, Uplink"),
    "title": 'Gains, downlink and uplink (5" mast)\n\n' + CLEAN,
    "title with an open quote": '"Site A\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "extra columns": CLEAN.replace("\n", ",note,\n"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "comments": "# " + CLEAN + "# end of the run\n",
    "true minus": CLEAN.replace("-", "−"),
    "draws as floats": CLEAN.replace("\n1,", "\n1.0,", 1).replace("\n2,", "\n2.000e+00,"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_of_a_table_reads_the_same(tmp_path, spelling):
    found = load(written(tmp_path, SPELLINGS[spelling]))
    assert_gains(found)
    assert (found.draws, found.users) == (["1", "2"], NAMES)


def test_another_code_page_is_noticed_and_can_be_named(tmp_path):
    path = written(tmp_path, "user,downlink,uplink\nузел,1,2\n".encode("cp1251"))
    with pytest.warns(InputNotice, match="--encoding"):
        load(path)
    assert load(path, encoding="cp1251").users == ["узел"]


@pytest.mark.parametrize("seed", range(5))
def test_shuffled_ragged_rows_land_in_their_own_draw_and_slot(tmp_path, seed):
    rng = random.Random(seed)
    truth = {
        (draw, user): (rng.random(), rng.random())
        for draw in range(12)
        for user in rng.sample(range(1, 13), rng.randint(1, 12))
    }
    lines = [f"{up!r},UE{user},{down!r},{draw}\n" for (draw, user), (down, up) in truth.items()]
    rng.shuffle(lines)
    found = load(written(tmp_path, "uplink,user,downlink,draw\n" + "".join(lines)))
    numbers = [int(name[2:]) for name in found.users]
    assert numbers == sorted(numbers)
    inputs = found.inputs(p_avg=1, noise=1, weights=numbers, min_rates=0.5)
    back = {}
    for (draw, slot), index in np.ndenumerate(found.user_index):
        cell = [inputs[name][draw, slot] for name in ("downlink", "uplink", "weights", "min_rates")]
        if index < 0:
            assert cell == [0, 0, 0, 0]
        else:
            assert cell[2:] == [numbers[index], 0.5]
            back[int(found.draws[draw]), numbers[index]] = tuple(cell[:2])
    assert back == truth


def test_a_table_longer_than_one_block(tmp_path):
    gains = np.random.default_rng(0).random((2, 7000, 3))
    draw, user = np.indices((7000, 3))
    columns = np.stack([draw, user, *gains], -1).reshape(-1, 4)
    np.savetxt(tmp_path / "a.txt", columns, header="draw user downlink uplink")
    assert_gains(load(tmp_path / "a.txt"), *gains)


def test_wide_table_in_any_column_order_with_a_smaller_draw(tmp_path):
    text = "uplink_10,downlink_2_db,Downlink 10 (dB),uplink2,noise_dbm\n4,10,20,3,0\n,30,,5,30\n"
    with pytest.warns(InputNotice, match="smaller draws"):
        found = load(written(tmp_path, text))
    assert_gains(found, np.array([[10.0, 100], [1000, 0]]), np.array([[3.0, 4], [5, 0]]))
    assert found.users == ["2", "10"]
    assert found.user_index.tolist() == [[0, 1], [0, -1]]
    assert found.fields["noise"].tolist() == [1e-3, 1]


def test_units_in_headers_and_cells(tmp_path):
    text = (
        "h_db,P_avg (dBm),p_peak [mW],noise,si_db,efficiency,weight,min_rate (bit/s/Hz)\n"
        "-30,20,200,-100 dBm,-120,50%,2,0.25\n"
    )
    found = load(written(tmp_path, text), downlink="h_db", uplink="h_db")
    assert {name: x.item() for name, x in found.fields.items()} == pytest.approx(
        {"downlink": 1e-3, "uplink": 1e-3, "p_avg": 0.1, "p_peak": 0.2, "noise": 1e-13}
        | {"si": 1e-12, "efficiency": 0.5, "weights": 2, "min_rates": 0.25},
        rel=1e-14,
        abs=0,
    )


def test_complex_cells_become_power_gains_with_a_notice(tmp_path):
    with pytest.warns(InputNotice, match="complex"):
        found = load(written(tmp_path, "downlink,uplink\n3+4i,(1-2j)\n-2,0 + 1e-1i\n"))
    assert_gains(found, np.array([[25.0, 4]]), np.array([[5, 0.01]]), rtol=1e-15)


def test_a_setting_replaces_the_files_value_with_a_notice(tmp_path):
    found = load(written(tmp_path, "downlink,uplink,p_avg,noise\n1,2,3,4\n"))
    assert found.network().p_avg.tolist() == [3]
    with pytest.warns(InputNotice, match="p_avg given replaces"):
        network = found.network(p_avg=5)
    assert (network.p_avg.tolist(), network.noise.tolist()) == ([5], [4])
    with pytest.raises(ValueError, match="weights has 2 values"):
        found.network(weights=[1, 2])


REFUSALS = {
    "missing column": (CLEAN.replace("uplink", "ul"), "no column 'uplink'.*'downlink', 'ul'"),
    "no header": ("1,2\n3,4\n", "no column 'downlink'"),
    "empty cell": (CLEAN.replace("3.1e-06", ""), "row 3, column 'downlink': the cell is empty"),
    "text": (CLEAN.replace("3e-06", "n/a"), "row 7, column 'uplink': 'n/a' is not a number"),
    "underscore": ("downlink,uplink\n1_0,2\n", "'1_0' is not a number"),
    "user twice": (CLEAN.replace("2,René", "2,Zoë"), "row 7: user 'Zoë' appears twice in draw '2'"),
    "no draw column": (CLEAN.replace("draw", "trial"), "twice and there is no 'draw' column"),
    "column twice": ("downlink,uplink,uplink\n1,2,3\n", "both give uplink"),
    "truncated": (CLEAN[:-14], "row 7.*truncated"),
    "truncated utf-16": (CLEAN.encode("utf-16")[:-3], "truncated"),
    "bare decimal commas": ("downlink,uplink\n0,5,0,25\n", "row 2.*decimal comma"),
    "thousands": ('downlink,uplink\n0.5,"1,234"\n', "row 2, column 'uplink'.*ambiguous"),
    "thousands point": ("downlink;uplink\n0,5;1.234\n", "'1.234' is ambiguous"),
    "open quote": ('downlink,uplink,user\n1,2,"a\n3,4,b\n5,6,c\n', "row 2.*never closed"),
    "summary row": ("user,downlink,uplink\na,1,2\nTotal,1,2\n", "row 3.*summary row"),
    "second table": ("downlink,uplink\n1,2\n\ndownlink,uplink,weight\n3,4,5\n", "row 4"),
    "two powers in a draw": ("downlink,uplink,p_avg\n1,2,3\n1,2,4\n", "row 3.*differs from row 2"),
    "decibels": ("downlink,uplink\n-50,-40\n-45,-60\n", "negative.*decibels"),
    "power in plain dB": ("downlink,uplink,noise_db\n1,2,-100\n", "'noise_db'.*_dbm"),
    "unpaired": ("downlink_1,downlink_2,uplink_1\n1,2,3\n", "'downlink_2' has no uplink"),
    "hole": ("downlink_1,downlink_2,uplink_1,uplink_2\n1,2,3,\n", "'uplink_2': the cell is empty"),
    "draw twice": ("draw,downlink_1,uplink_1\n7,1,2\n7,3,4\n", "draw '7' appears twice"),
    "header only": (HEADER, "no rows"),
    "empty": ("", "empty"),
    "binary": (b"PK\x03\x04" + bytes(40), "not a text table"),
    "too many users": ("downlink,uplink\n" + "1,1\n" * 10_001, "limit is 10,000"),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_a_wrong_table_is_refused_with_file_place_and_cause(tmp_path, case):
    content, message = REFUSALS[case]
    with pytest.raises(InputError, match=rf"channels\.csv.*{message}"):
        load(written(tmp_path, content))


def test_workbook_with_a_title_and_other_sheets(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["notes"])
    sheet = book.create_sheet("run 1")
    for row in (["Measured gains"], [], [None, *HEADER.split(",")], *([None, *r] for r in ROWS)):
        sheet.append(row)
    book.save(path := tmp_path / "a.xlsx")
    assert_gains(load(path))
    book.copy_worksheet(sheet)["D5"] = None
    book.save(path)
    with pytest.raises(InputError, match="--sheet"):
        load(path)
    assert load(path, sheet="run 1").users == NAMES
    with pytest.raises(
        InputError, match="'run 1 Copy', row 5, column 'downlink': the cell is empty"
    ):
        load(path, sheet="run 1 Copy")
    with pytest.raises(InputError, match="truncated"):
        load(written(tmp_path, path.read_bytes()[:-200], "cut.xlsx"))


@any_arrays
def test_arrays_with_settings_per_draw_and_per_user(tmp_path, name, save):
    coefficients = np.sqrt(DOWN) * np.exp(1j * np.arange(3))
    more = {"p_avg_dbm": np.array([0, 30]), "noise": 1e-13, "weights": np.array([1, 2, 3])}
    save(tmp_path / name, {"downlink": coefficients, "uplink_db": 10 * np.log10(UP), **more})
    with pytest.warns(InputNotice, match="complex"):
        found = load(tmp_path / name)
    assert_gains(found, rtol=1e-14)
    assert found.fields["p_avg"].tolist() == [1e-3, 1]
    assert found.fields["weights"].tolist() == [[1, 2, 3]] * 2


@any_matlab
def test_structs_and_vectors(tmp_path, name, save):
    path = tmp_path / name
    save(path, {"a.downlink": DOWN[:1].T, "a.uplink": UP[:1], "a.si": 1.0, "b.noise": 2.0})
    found = load(path)
    assert_gains(found, DOWN[:1], UP[:1])
    assert set(found.fields) == {"downlink", "uplink", "si"}
    save(path, {"a.downlink": UP, "b.downlink": DOWN, "uplink": UP})
    with pytest.raises(InputError, match=r"'a\.downlink', 'b\.downlink' could each be"):
        load(path)
    assert_gains(load(path, downlink="b.downlink"))
    save(path, {"downlink": np.ones((500, 1)), "uplink": np.ones((500, 1))})
    with pytest.raises(InputError, match="one draw of 500 users or 500 draws of one user"):
        load(path)


@any_arrays
def test_arrays_that_look_transposed(tmp_path, name, save):
    path, gains = tmp_path / name, np.random.default_rng(0).random((3, 400))
    save(path, {"h": gains})
    with pytest.raises(InputError, match="looks transposed"):
        load(path, downlink="h", uplink="h")
    found = load(path, downlink="h", uplink="h", users_in="rows")
    assert_gains(found, gains.T, gains.T)
    first = int(name.endswith(".mat"))
    assert f"row {2 + first}, column {399 + first}" in found.locate("uplink", 399, 2)
    assert_gains(load(path, downlink="h", uplink="h", users_in="columns"), gains, gains)
    for odd in ({"uplink": UP.T}, {"uplink": UP, "p_avg": np.ones(3)}):
        save(path, {"downlink": DOWN, **odd})
        with pytest.raises(InputError, match="transposed"):
            load(path)


@any_arrays
def test_arrays_that_are_missing_or_cut_short(tmp_path, name, save):
    save(path := tmp_path / name, {"downlink": DOWN, "uplink": UP, "si": np.zeros(2)})
    with pytest.raises(InputError, match=r"no array 'h'.*'downlink'.*'uplink'"):
        load(path, uplink="h")
    whole = path.read_bytes()
    for length in (3, 100, len(whole) // 2 + 1, len(whole) - 5):
        with pytest.raises(InputError, match="truncated"):
            load(written(tmp_path, whole[:length], name))


def test_names_in_array_files(tmp_path):
    gains = {"downlink": DOWN, "uplink": UP}
    np.savez(tmp_path / "a.npz", user=NAMES, **gains)
    scipy.io.savemat(tmp_path / "a.mat", {"user": np.array(NAMES, object), **gains})
    save_v73(tmp_path / "b.mat", {"user": np.array(NAMES, object), **gains})
    save_hdf5(tmp_path / "a.h5", {"user": NAMES, **gains})
    for name in ("a.npz", "a.mat", "b.mat", "a.h5"):
        assert load(tmp_path / name).users == NAMES


def test_npy_files(tmp_path):
    path, other = tmp_path / "a.npy", tmp_path / "up_db.npy"
    np.save(path, np.stack([DOWN, UP]))
    assert_gains(load(path))
    np.save(path, np.rec.fromarrays([DOWN, UP], names="downlink,uplink"))
    assert_gains(load(path))
    np.save(path, DOWN)
    np.save(other, 10 * np.log10(UP))
    assert_gains(load(path, uplink=str(other)), rtol=1e-14)
    with pytest.raises(InputError, match="two links or two draws"):
        load(path)
    with pytest.warns(InputNotice, match="both links"):
        assert_gains(load(path, users_in="columns"), DOWN, DOWN)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_pickles_are_refused_and_never_run(tmp_path):
    trap = np.array([Trap(tmp_path / "sprung")], object)
    np.save(tmp_path / "a.npy", trap)
    np.savez(tmp_path / "a.npz", downlink=trap, uplink=trap)
    written(tmp_path, pickle.dumps(trap), "b.npz")
    for name in ("a.npy", "a.npz", "b.npz"):
        with pytest.raises(InputError, match="pickled"):
            load(tmp_path / name)
    np.savez(tmp_path / "c.npz", downlink=DOWN, uplink=UP, config=trap)
    assert_gains(load(tmp_path / "c.npz"))
    assert not (tmp_path / "sprung").exists()


def test_limits_are_checked_before_reading(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "huge.mat", "w") as file:
        for link in ("downlink", "uplink"):
            file.create_dataset(link, (100, 10**9), float, chunks=(100, 100))
    with pytest.raises(InputError, match=f"limit of {channels.MAX_GAINS:,}"):
        load(tmp_path / "huge.mat")
    monkeypatch.setattr(reading, "MAX_BYTES", 100)
    with pytest.raises(InputError, match="passes the limit"):
        load(written(tmp_path, CLEAN))


def test_a_clean_file_gives_no_notice(tmp_path):
    with warnings.catch_warnings(action="error"):
        assert_gains(load(written(tmp_path, CLEAN)))


def test_quantities():
    for text in ("20dBm", "-10 dBW", "0.1W", "100mW", "1e5uW", "−10dbw"):
        assert quantities.parse_power(text) == pytest.approx(0.1, rel=1e-15)
    for text in ("20", "20dB", "-3W", "1MW", "nanW", ""):
        with pytest.raises(ValueError, match="dBm"):
            quantities.parse_power(text)
    assert [quantities.parse_ratio(x) for x in ("-20dB", "0.01", "1%")] == [0.01] * 3
    assert quantities.expand("0,-0.3:0.1:0dB") == ["0", "-0.3dB", "-0.2dB", "-0.1dB", "0.0dB"]
    for text in ("1:0:2", "2:1:1", "0:1e-9:1", "0W:1:5dBm"):
        with pytest.raises(ValueError, match="0:5:30dBm"):
            quantities.expand(text)


@pytest.mark.parametrize(
    ("given", "watts"),
    [
        ("10,20dBm", (0.01, 0.1)),
        ("0,10,20dBm", (0.001, 0.01, 0.1)),
        ("-10,0,1W,20dBm", (1e-4, 1e-3, 1, 0.1)),
        ("0:10:20,30dBm", (0.001, 0.01, 0.1, 1)),
        ("0,50,100mW", (0, 0.05, 0.1)),
        ("0,20dBm", (0, 0.1)),
        ([10, "20dBm"], (10, 0.1)),
        (["10", "20dBm", 2], (0.01, 0.1, 2)),
    ],
)
def test_the_last_unit_covers_a_list_that_would_be_refused(given, watts):
    assert read_value("p_avg", given) == pytest.approx(watts, rel=1e-14, abs=0)


def test_other_lists_keep_their_meaning():
    assert read_value("si", "0,-110dB") == pytest.approx((0, 1e-11), abs=0)
    assert read_value("peak_ratio", "2,10dB") == (2, 10)
    with pytest.raises(ValueError, match="needs a unit"):
        read_value("p_avg", "10,20")
