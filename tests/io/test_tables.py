"""Tables as pandas, R and spreadsheets shape them: the clean result, or a message with the cure."""

import bz2
import gzip
import lzma
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from samples import CLEAN, DOWN, NAMES, UP, assert_gains, written

from wpcn_jax.io import InputError, InputNotice, load

pytestmark = pytest.mark.filterwarnings("ignore::wpcn_jax.io.InputNotice")
any_table = pytest.mark.parametrize("suffix", [".csv", ".xlsx"])

LONG = pd.DataFrame(
    {"downlink": DOWN.ravel(), "uplink": UP.ravel()},
    pd.MultiIndex.from_product([["x", "y"], NAMES], names=["draw", "user"]),
)
LINKS = ["downlink", "uplink"]
PIVOT = pd.DataFrame(
    np.hstack([DOWN, UP]),
    pd.Index(["x", "y"], name="draw"),
    pd.MultiIndex.from_product([LINKS, NAMES], names=[None, "user"]),
)
NUMBERED = pd.DataFrame(PIVOT.to_numpy(), columns=pd.MultiIndex.from_product([LINKS, [1, 2, 3]]))
WIDE = pd.DataFrame(PIVOT.to_numpy(), columns=[f"{x}_{n}" for x in LINKS for n in (1, 2, 3)])
COUNTED = ["1", "2", "3"]


def saved(tmp_path, frame, suffix, **options):
    (frame.to_csv if suffix == ".csv" else frame.to_excel)(
        path := tmp_path / f"a{suffix}", **options
    )
    return path


def workbook(tmp_path, rows, change=lambda sheet: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    change(book.active)
    book.save(path := tmp_path / "a.xlsx")
    return path


FRAMES = {
    "two header rows": (NUMBERED, None, COUNTED),
    "users above links": (NUMBERED.swaplevel(axis=1).sort_index(axis=1), None, COUNTED),
    "users in another order": (NUMBERED.iloc[:, [2, 0, 1, 4, 3, 5]], None, COUNTED),
    "named levels": (NUMBERED.rename_axis(columns=["link", "ue"]), None, COUNTED),
    "pivot": (PIVOT, ["x", "y"], NAMES),
    "pivot, users above": (PIVOT.swaplevel(axis=1).iloc[:, [0, 3, 1, 4, 2, 5]], ["x", "y"], NAMES),
    "pivot with its index reset": (PIVOT.reset_index(), ["x", "y"], NAMES),
    "two-level index": (LONG, ["x", "y"], NAMES),
    "users outermost": (LONG.swaplevel().iloc[[0, 3, 1, 4, 2, 5]], ["x", "y"], NAMES),
    "draws unnamed": (LONG.rename_axis([None, "user"]), ["x", "y"], NAMES),
    "users unnamed": (LONG.rename_axis(["draw", None]), ["x", "y"], NAMES),
    "row numbers with gaps": (LONG.reset_index().set_axis([0, 1, 5, 0, 1, 9]), ["x", "y"], NAMES),
    "row names": (WIDE.set_axis(["x", "y"]), ["x", "y"], COUNTED),
    "saved twice": (WIDE.rename_axis("Unnamed: 0").reset_index(), None, COUNTED),
}


@any_table
@pytest.mark.parametrize("case", FRAMES)
def test_frames_as_pandas_saves_them(tmp_path, suffix, case):
    frame, draws, users = FRAMES[case]
    assert_gains(found := load(saved(tmp_path, frame, suffix)))
    assert (found.draws, found.users) == (draws, users)


@any_table
def test_two_header_rows_with_one_user_or_with_settings(tmp_path, suffix):
    assert_gains(load(saved(tmp_path, NUMBERED.iloc[:, [0, 3]], suffix)), DOWN[:, :1], UP[:, :1])
    frame = pd.concat([NUMBERED, pd.DataFrame({("p_avg_dbm", ""): [0, 30]})], axis=1)
    found = load(saved(tmp_path, frame, suffix))
    assert found.fields["p_avg"].tolist() == [1e-3, 1]


TEXTS = {
    "printed": WIDE.to_string(float_format=str),
    "printed with a named index": WIDE.rename_axis("draw").to_string(float_format=str),
    "row names, commas": WIDE.to_csv(index_label=False),
    "row names, as R quotes them": LONG.reset_index().to_csv(sep=" ", index_label=False, quoting=2),
    "exported merged cells": re.sub(r"\n\d,(?!Z)", "\n,", CLEAN),
    "two header rows, saved again": NUMBERED.to_csv().replace(
        ",downlink,downlink,downlink,uplink,uplink,uplink",
        "Unnamed: 0,downlink,downlink.1,downlink.2,uplink,uplink.1,uplink.2",
    ),
    "two header rows, no index": NUMBERED.to_csv(index=False),
    "a row switched off": CLEAN.replace("\n2,", "\n#3,a,9,9\n% 4,b,9,9\n// 5,c,x\n2,", 1),
    "a gain switched off": WIDE.to_csv(index=False) + " # 1,2,3,4,5,6\n",
    "a header behind a percent sign": "% " + CLEAN,
    **{packer.__name__: packer.compress(CLEAN.encode("utf-16")) for packer in (gzip, bz2, lzma)},
}


@pytest.mark.parametrize("case", TEXTS)
def test_other_shapes_of_text(tmp_path, case):
    assert_gains(load(written(tmp_path, TEXTS[case])))


@pytest.mark.parametrize(
    "header",
    [
        "downlink_1,downlink_2,uplink_1,uplink_2,p_avg\ndB,dB,-,,dBm",
        "[dB],[dB],,,[dBm]\ndownlink_1,downlink_2,uplink_1,uplink_2,p_avg",
        "downlink,,uplink,,p_avg\ndB,,,,dBm\n1,2,1,2,",
    ],
)
def test_a_row_of_units(tmp_path, header):
    found = load(written(tmp_path, f"{header}\n10,20,3,4,30\n"))
    assert_gains(found, np.array([[10.0, 100]]), np.array([[3.0, 4]]))
    assert found.fields["p_avg"].tolist() == [1]


@any_table
@pytest.mark.parametrize(
    ("labels", "kept"),
    [
        (["near", "# off", "far"], ["near", "far"]),
        (["near", "#off", "far"], ["near", "far"]),
        (["1", "#2", "3"], ["1", "3"]),
        (["#1", "#2", "#3"], ["#1", "#2", "#3"]),
        (["#1", "# #2", "#3"], ["#1", "#3"]),
        (["#1", "#2", "relay"], ["#1", "#2", "relay"]),
        (["Max", "Min", "Ada"], ["Max", "Min", "Ada"]),
    ],
)
def test_comments_are_told_from_labels(tmp_path, suffix, labels, kept):
    frame = LONG.loc["x"].set_axis(pd.Index(labels, name="user"))
    found = load(saved(tmp_path, frame, suffix))
    assert found.users == kept
    assert found.fields["downlink"].tolist() == [[DOWN[0, labels.index(x)] for x in kept]]


MEASURED = pd.DataFrame(np.random.default_rng(0).random((4, 6)), columns=WIDE.columns)


def with_row(label, reduce, name=None):
    frame = pd.concat([MEASURED, MEASURED.agg([reduce]).set_axis([label])])
    return frame.rename_axis(name)


REFUSED_FRAMES = {
    "unnamed index": (LONG.rename_axis([None, None]), "unnamed column 1 and unnamed column 2"),
    "index under other names": (LONG.rename_axis(["trial", "ue"]), "column 'trial' repeat"),
    "users in rows": (LONG.unstack("draw"), "users are in rows and draws in columns"),
    "transposed": (WIDE.T, "transpose the table"),
    "parts of numbers": (
        NUMBERED.iloc[:, [0, 1, 3, 4]].rename(columns={1: "re", 2: "im"}),
        "'re' does not name a user",
    ),
    "total column": (NUMBERED.rename(columns={3: "Total"}), "'Total' does not name a user"),
    "total": (with_row("Grand Total", "sum"), "row 6, unnamed column 1.*summary row"),
    "total under another name": (with_row("Summe:", "max", "nr"), "row 6, column 'nr'.*summary"),
    "largest": (with_row("max", "max", "draw"), "row 6, column 'draw'.*summary row"),
    "unlabelled sum": (with_row("", "sum"), "row 6.* summary row"),
    "third header row": (
        pd.concat({7: NUMBERED}, axis=1).reorder_levels([1, 2, 0], axis=1),
        "row 3.*header",
    ),
    "mean in an unknown word": (with_row("keskiarvo", "mean"), "row 6: its gains are the mean"),
}


@any_table
@pytest.mark.parametrize("case", REFUSED_FRAMES)
def test_ambiguous_frames_are_refused(tmp_path, suffix, case):
    frame, message = REFUSED_FRAMES[case]
    with pytest.raises(InputError, match=message):
        load(saved(tmp_path, frame, suffix))


REFUSED_TEXTS = {
    "merged names alone": ("downlink,,uplink,\n.1,.2,.3,.4\n", "column 2 holds numbers"),
    "a user missing from a link": ("downlink,downlink,uplink,uplink\n1,2,1,\n", "a second row"),
    "sum without labels": (with_row("", "sum").to_csv(index=False), "row 6: its gains are the sum"),
    "a failed cell": ("downlink,uplink\n1,2\n#N/A,3\n", "'#N/A' is not a number"),
    "a label left out": (CLEAN.replace("\n1,R", "\n,R"), "row 4, column 'draw': the cell is empty"),
    "an extra last column": ("user,downlink,uplink\na,.1,.2,3\nb,.3,.4,5\n", "this row has 4"),
    "one decimal comma": ("downlink,uplink\n4,5e-5,3e-5\n1,5e-5,2e-6\n", "decimal comma"),
    "two units": ("downlink,uplink,p_avg_w\n,,dBm\n1,2,3\n", "second unit"),
    "labels without a header": ("1,1,.1,.2\n1,2,.3,.4\n2,1,.5,.6\n", "column '1' holds whole"),
    "square without a header": (".1,.2,.3\n.4,.5,.6\n.7,.8,.8\n", "--users-in columns"),
    "other names in a comment": ("# h g\n.1 .2\n.3 .4\n.5 .7\n", "no column 'downlink'"),
    "ragged without a header": (".1,.2\n.3,.4\n.5\n", "row 3: the first row has 2 cells"),
    "packed and cut short": (gzip.compress(CLEAN.encode())[:-9], "truncated"),
}


@pytest.mark.parametrize("case", REFUSED_TEXTS)
def test_ambiguous_texts_are_refused(tmp_path, case):
    content, message = REFUSED_TEXTS[case]
    with pytest.raises(InputError, match=message):
        load(written(tmp_path, content))


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        ("downlink,uplink\n1,2\n# 3,4\n", "comments: row 3"),
        ("5,6\ndownlink,uplink\n1,2\n", "above the header: row 1"),
        ("downlink,uplink,\n1,2,3\n", "unnamed column 3 is not used"),
        ("downlink,uplink\n1,2\n2,3\n3,5\n", "row 4: its gains are the sum.*read as data"),
        ("downlink,uplink\n1,1\n4e-5,3e-5\n", "row 2 holds only whole numbers"),
        (CLEAN.replace("2,far node", "2,Far node."), "'far node' and 'Far node.' in column 'user'"),
        (CLEAN.replace("2,Zoë", "2,Zoe\u0308"), "read as different labels"),
        ("draw,downlink,uplink\na,1,2\na,3,7\nA,5,4\n", "'a' and 'A' in column 'draw'"),
        ("downlink,downlink,uplink,uplink\n1E+00,2,1,2\n.1,.2,.3,.4\n", "each column's user"),
        ("downlink,uplink,efficiency (%)\n1,2,0.5\n", "at most 1%"),
    ],
)
def test_nothing_is_left_out_or_doubted_silently(tmp_path, content, notice):
    with pytest.warns(InputNotice, match=notice):
        load(written(tmp_path, content))


@any_table
@pytest.mark.parametrize("numbered", [False, True])
def test_a_table_without_a_header_follows_the_rules_of_an_array(tmp_path, suffix, numbered):
    gains = MEASURED.to_numpy()
    path = saved(tmp_path, pd.DataFrame(gains), suffix, header=numbered, index=numbered)
    assert_gains(load(path), gains, gains, rtol=1e-15)
    assert_gains(load(path, users_in="rows"), gains.T, gains.T, rtol=1e-15)
    np.savetxt(other := tmp_path / "up_db.txt.gz", 20 * np.log10(gains))
    assert_gains(load(path, uplink=str(other)), gains, gains**2, rtol=1e-14)


def test_percent_formats_read_as_they_are_shown(tmp_path):
    def formatted(sheet):
        sheet["C2"].number_format, sheet["C4"].number_format = "0.0%", '0"%"'

    for name, others in (("Efficiency (%)", 50), ("efficiency", 0.5)):
        rows = [[*LINKS, name], [1, 2, 0.5], [2, 5, others], [4, 1, others]]
        assert load(workbook(tmp_path, rows, formatted)).fields["efficiency"].tolist() == [
            [0.5] * 3
        ]


def with_results(path, results, *, stale):
    """Stores results for the formulas, as a spreadsheet or another writer would."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    given = iter(results)
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            text = re.sub(r"</f><v ?/>|</f><v></v>", lambda _: f"</f><v>{next(given)}</v>", text)
            archive.writestr(name, text if stale else text.replace('fullCalcOnLoad="1"', ""))
    return path


def test_formulas_need_their_results(tmp_path):
    rows = [[*LINKS, "note"], [4, 3], ["=A2/2", "=B2-3"], [1, 7]]
    for results, stale in ((None, True), ([0, 0], True), ([0, 0], False)):
        path = workbook(tmp_path, rows)
        with pytest.raises(InputError, match=r"row 3, column 'downlink'.*open.*save"):
            load(with_results(path, results, stale=stale) if results else path)
    found = load(with_results(workbook(tmp_path, rows), [2, 0], stale=False))
    assert_gains(found, np.array([[4.0, 2, 1]]), np.array([[3.0, 0, 7]]))
    assert load(workbook(tmp_path, [rows[0], [4, 3, "=A2"]])).users == ["1"]
    path = workbook(tmp_path, [LINKS, [1, 2], [2, 3], ["=SUM(A2:A3)", "=SUM(B2:B3)"]])
    with pytest.raises(InputError, match=r"row 4.*summary row"):
        load(with_results(path, [3, 5], stale=False))


def test_merged_settings_hidden_rows_and_stray_cells(tmp_path):
    def change(sheet):
        sheet.merge_cells("C2:C3")
        sheet.row_dimensions[3].hidden = True
        sheet["H150"] = 5

    with pytest.warns(InputNotice) as caught:
        found = load(workbook(tmp_path, [[*LINKS, "p_avg"], [1, 2, 7], [3, 4]], change))
    assert found.fields["p_avg"].tolist() == [7]
    notices = " ".join(str(notice.message) for notice in caught)
    assert "hidden rows are read too: row 3" in notices
    assert "right of the table are not used: row 150" in notices
