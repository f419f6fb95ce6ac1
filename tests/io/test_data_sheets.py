"""Data sheets as they are measured: doubtful units, other quantities, and several curves."""

import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from commands import call
from numpy.testing import assert_allclose

import wpcn_jax as wpcn
from wpcn_jax.io import InputError, InputNotice, data_sheet
from wpcn_jax.sweeps.settings import make_settings

HEAD, BODY, RIGHT = "Pin (dBm),Efficiency (%)\n", "-10,20\n0,40\n10,50\n", [2e-5, 4e-4, 5e-3]
CURVES = "freq_mhz,load,level_dbm,eff_percent\n" + "".join(
    f"{f},{load},{x},{y + f // 900 + 2 * (load == 'b')}\n"
    for f in (868, 915)
    for load in "ab"
    for x, y in ((-10, 19), (0, 39), (10, 49))
)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, **options):
    """The outputs, and the notices as one text."""
    Path("s.csv").write_text(text, "utf-8")
    with warnings.catch_warnings(record=True, action="always") as caught:
        rectified = wpcn.load_harvester("s.csv", **options).rectified
    return rectified, " ".join(str(x.message) for x in caught)


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        (HEAD + BODY, ""),
        ("level_dbm,efficiency_percent\n" + BODY, "'level_dbm' is read as the input"),
        ("Power (dBm),Efficiency (%)\n" + BODY, "is read as the input"),
        ("# RF harvester, efficiency at 900 MHz\n" + HEAD + BODY, ""),
        ("RF input; DC output\n" + HEAD + "# input, efficiency\n" + BODY, ""),
        ('A 5" RF board, efficiency\n' + HEAD + BODY, ""),
        ('"Pin\n(dBm)","Efficiency\n(%)"\n' + BODY, ""),
        ('Pin (dBm),Efficiency (%),Note\n-10,20,"a\nb"\n0,40,\n10,50,\n', ""),
        (HEAD + "-14,-0.03\n" + BODY, "just below 0 in row 2"),
        ("Pin (dBm),Pout (nW)\n-10,2e4\n0,4e5\n10,5e6\n", ""),
        ("Pin (dBm),Efficiency (%),Output std (mW)\n-10,20,1\n0,40,1\n10,50,1\n", ""),
        ("RF (uW/cm2),Pin (dBm),Eff (%)\n1,-10,20\n2,0,40\n3,10,50\n", ""),
        ("Source (dBm),Pin (dBm),Eff (%)\n1,-10,20\n2,0,40\n3,10,50\n", ""),
        ("Pin (dBm),Eff (%),Pout (mW)\n-10,20,0.02\n0,40,0.4\n10,50,5\n", ""),
        ("Pin (dBm),Eff (%),Pout (mW)\n-10,10,0.02\n0,20,0.4\n10,25,5\n", "disagree"),
        ("Pin (dBm),Eff\n-10,0.2\n0,0.4\n10,0.5\n", "read as fractions: 0.5 is 50%"),
    ],
)
def test_ordinary_forms_are_read_and_each_guess_is_named(text, notice):
    rectified, said = read(text)
    assert_allclose(rectified[-3:], RIGHT)
    assert (rectified >= 0).all()
    assert notice in said if notice else not said


@pytest.mark.parametrize("unit", [1, 0.01])
@pytest.mark.parametrize("evidence", ["pwr_pw", "v_mv,load_kohm", "vout (V),I (uA)"])
def test_other_columns_settle_whether_small_values_are_percentages(evidence, unit):
    watts = unit * np.array(RIGHT)
    cells = {
        "pwr_pw": [1e12 * watts],
        "v_mv,load_kohm": [1e3 * np.sqrt(2e3 * watts), [2] * 3],
        "vout (V),I (uA)": [[2] * 3, 5e5 * watts],
    }[evidence]
    rows = zip([-10, 0, 10], [0.2, 0.4, 0.5], *cells, strict=True)
    body = "".join(",".join(map(str, row)) + "\n" for row in rows)
    rectified, said = read(f"level_dbm,efficiency,{evidence}\n{body}")
    assert_allclose(rectified, watts)
    assert "agrees with" in said


def test_the_unit_and_the_columns_can_be_chosen():
    text = "x (dBm),y,z\n-10,0.2,20\n0,0.4,40\n10,0.5,50\n"
    for column, unit, scale in (("y", "fraction", 1), ("y", "percent", 0.01), ("z", "percent", 1)):
        rectified, _ = read(text, columns=("x_dbm", column), efficiency_in=unit)
        assert_allclose(rectified, scale * np.array(RIGHT))
    with pytest.raises(InputError, match="could be a power or an efficiency"):
        read(text, columns=("x_dbm", "y"))


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("Incident power density (uW/cm2),Efficiency (%)\n1,20\n", {}, "aperture"),
        ("Pin (µW/cm²),Efficiency (%)\n1,20\n", {}, "aperture"),
        ("Pin,Efficiency\nmW/m^2,%\n1,20\n", {}, "aperture"),
        ("RF (dBm/Hz),Eff\n1,20\n", {"columns": ["RF (dBm/Hz)", "Eff"]}, "density"),
        ("Pin (dBuV),Efficiency (%)\n0.1,20\n", {}, "no row names"),
        (HEAD + "-14,-3\n" + BODY, {}, "no power below 0"),
        (HEAD + ",3\n" + BODY, {}, "row 2, column .Pin .dBm..: the cell is empty"),
        (HEAD + BODY, {"efficiency_in": "fraction"}, "has a unit"),
        (CURVES, {}, "4 curves, told apart by 'freq_mhz' .'868', '915'. and 'load'"),
        (CURVES, {"where": {"load": "a"}}, "2 curves, told apart by 'freq_mhz'"),
        (CURVES, {"where": {"freq_mhz": 900}}, "it has '868', '915'"),
        (CURVES, {"where": {"f": 900}}, "no single column 'f'"),
        (CURVES, {"where": "freq_mhz=915"}, "where must be like"),
        (HEAD + "".join(f"{n / 100},1\n" for n in range(5000)), {}, "2,000 points; it has 5,000"),
    ],
)
def test_a_refusal_names_its_cause(text, options, words):
    with pytest.raises(ValueError, match=words):
        read(text, **options)


def test_one_curve_is_picked_in_python_in_flags_and_in_a_study(capsys):
    assert_allclose(read(CURVES, where={"Freq (MHz)": 915.0, "load": "A"})[0], RIGHT)
    assert "has 2 values" in read("mhz," + HEAD + "868,-10,20\n868,0,40\n915,10,50\n")[1]
    Path("s.csv").write_text(CURVES)
    Path("g.csv").write_text("downlink,uplink\n1e-3,1e-3\n")
    line = "solve g.csv --p-avg 1W --noise 1nW --protocol hd --harvester s.csv"
    assert "--harvester-where" in call(capsys, line)[2]
    picked = "--harvester-where freq_mhz=915 --harvester-where load=a --out r.npz"
    assert call(capsys, f"{line} {picked}")[0] == 0
    assert_allclose(wpcn.load_results("r.npz").settings["harvester"]["rectified"], RIGHT)
    Path("s.toml").write_text('harvester = {file = "s.csv", where = {freq_mhz = 915, load = "a"}}')
    with pytest.warns(InputNotice) as caught:
        assert_allclose(make_settings("s.toml", {}).harvester["rectified"], RIGHT)
    assert "default efficiency of 0.5 multiplies" in str(caught[-1].message)
    with warnings.catch_warnings(action="error"):
        make_settings(None, {"harvester": "rational:1mW,1mW", "efficiency": 0.5})


def test_a_sheet_past_the_limit_is_refused_and_not_cut(monkeypatch):
    monkeypatch.setattr(data_sheet, "MAX_ROWS", 3)
    book = openpyxl.Workbook()
    for line in (HEAD + BODY + "11,50\n").splitlines():
        book.active.append(line.split(","))
    book.save("s.xlsx")
    Path("s.csv").write_text(HEAD + BODY)
    for name in ("s.csv", "s.xlsx"):
        with pytest.raises(InputError, match=r"too long.*2,000 points"):
            wpcn.load_harvester(name)


@pytest.mark.parametrize(
    ("gain", "words"), [(1e-5, "below its first point"), (1e-3, ""), (0.1, "above its last")]
)
def test_users_outside_the_table_get_a_notice_of_its_range(capsys, gain, words):
    Path("s.csv").write_text(HEAD + BODY)
    Path("g.csv").write_text(f"downlink,uplink\n{gain},1e-3\n")
    line = "solve g.csv --p-avg 1W --p-peak 2W --noise 1nW --protocol hd --harvester s.csv"
    status, _, err = call(capsys, line)
    assert status == 0
    assert all(x in err for x in (words, "-10 to 10 dBm")) if words else not err


def test_a_changed_sheet_is_refused_by_its_first_changed_point():
    from wpcn_jax.sweeps.checkpoint import differences

    before, now = (
        {"harvester": {"kind": "table", "rectified": [0.125] * 40 + [x]}} for x in (1, 2)
    )
    assert differences(before, now) == "harvester.rectified[40] 1 against 2"
