"""Real devices in data sheets, channel files, flags, results and sweeps."""

import json
import warnings

import numpy as np
import openpyxl
import pytest
from commands import call
from device_oracles import EXTRAS, LOGISTIC, SHEET, devices
from numpy.testing import assert_allclose

import wpcn_jax as wpcn
from wpcn_jax.io import InputError, InputNotice
from wpcn_jax.sweeps.settings import make_settings

RECEIVED, RECTIFIED = [1e-5, 1e-4, 1e-3], [0, 2.5e-5, 5.5e-4]
NETWORK = "--p-avg 1W --p-peak 4W --noise -60dBm --snr-gap 10 --protocol hd"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(text, name="sheet.csv"):
    with open(name, "w", encoding="utf-8") as file:
        file.write(text)
    return name


@pytest.mark.parametrize(
    "text",
    [
        "Pin (dBm),Efficiency (%)\n-20,0\n-10,25\n0,55\n",
        "input_mw,output_uw\n0.01,0\n0.1,25\n1,550\n",
        "# A\nRF input power in dBm\tDC output power in mW\n0\t0.55\n-10\t0.025\n-20\t0\n",
        "P_in [µW];η;V_out (V)\n10;0;0\n100;0,25;0,4\n1000;0,55;1,2\n",
        "input,output\ndBm,dBm\n-20,-inf\n−10,-16.0206\n0,-2.596373\n",
        "input,efficiency\n-20 dBm,0%\n100uW,25%\n1mW,55%\n",
        "received,rectified\n1e-5,0\n1e-4,2.5e-5\n1e-3,5.5e-4\n",
        "P in mW,PCE\n0.01,0\n0.1,25\n1,55\n",
        "input_dbm efficiency output_mw\n-20 0 0\n-10 0.25 0.025\n0 0.55 0.55\n",
    ],
)
def test_a_data_sheet_is_read_in_any_of_its_units(text):
    with warnings.catch_warnings(action="ignore", category=InputNotice):
        table = wpcn.load_harvester(written(text))
    assert_allclose([table.received, table.rectified], [RECEIVED, RECTIFIED], rtol=1e-6)


def test_a_workbook_keeps_its_percentages():
    book = openpyxl.Workbook()
    for row in [["Rectifier"], ["Input (dBm)", "Efficiency (%)"], [-20, 0], [-10, 0.25], [0, 0.55]]:
        book.active.append(row)
    for cell in book.active["B"][2:]:
        cell.number_format = "0%"
    book.save("sheet.xlsx")
    assert_allclose(wpcn.load_harvester("sheet.xlsx").rectified, RECTIFIED)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a,b\n1,2\n", "no row names"),
        ("input,efficiency\n-20,0\n-10,0.2\n", "row 2: 'input' does not look like watts"),
        ("input,efficiency\n0,0.1\n5,0.2\n", "row 3: 'input' does not look like watts"),
        ("input_dbm,output_w\n-20,0\n-10,0.2\n", "row 3: the output is above the input"),
        ("input_dbm,eff\n-20,0\n10,0.2\n0,0.5\n", "row 4: the inputs are out of order"),
        ("input_dbm,eff\n-20,0\n-10,\n", "row 3, column 'eff': the cell is empty"),
        ("input_dbm,eff\n-20,0\n-10,nan\n", "row 3: 'eff' must be finite"),
        ("input_dbm,eff\n-20,0\n-10,0,25\n", "row 3: there are more cells"),
        ("input_dbm,eff_868,eff_915\n0,0.5,0.6\n", "keep one"),
        ("input,eff\n-20dBm,0\n10,0.5\n", "row 3: 'input' has no unit here"),
        ("input_db,eff\n0,0.5\n", "does not suit"),
        ("input_dbm,eff\n", "it has 0"),
    ],
)
def test_a_wrong_data_sheet_is_refused_with_its_place(text, words):
    with pytest.raises(InputError, match=words):
        wpcn.load_harvester(written(text))


def test_columns_become_fields_and_padding_is_harmless():
    text = (
        "draw,user,downlink,uplink,circuit_power_uw,Stored energy (mJ),max_transmit_power\n"
        "a,1,1e-3,1e-3,50,0.1,10dBm\na,2,1e-4,1e-3,20,0,inf\nb,1,1e-3,1e-4,0,0.2,1mW\n"
    )
    network = wpcn.load(written(text)).network(p_avg=1, noise=1e-9, harvester=SHEET, causal=True)
    assert_allclose(network.circuit_power, [[5e-5, 2e-5], [0, 0]])
    assert_allclose(network.stored_energy, [[1e-4, 0], [2e-4, 0]])
    assert_allclose(network.max_transmit_power, [[1e-2, np.inf], [1e-3, 0]])
    assert network.device_fields == ("harvester", *EXTRAS, "causal")


def channel_file():
    network = devices(draws=5)
    np.savez("c.npz", **{x: getattr(network, x) for x in ("downlink", "uplink", "circuit_power")})
    return network.replace(p_peak=4, si=0, weights=1, efficiency=1)


@pytest.mark.parametrize(
    ("curve", "harvester"), [("logistic:4mW,1500,2.2mW", LOGISTIC), ("sheet.csv", SHEET)]
)
def test_the_command_solves_and_records_every_setting(capsys, curve, harvester):
    rows = "".join(f"{x},{y}\n" for x, y in zip(SHEET.received, SHEET.rectified, strict=True))
    written(f"input_w,output_w\n{rows}")
    network = channel_file().replace(
        harvester=harvester, stored_energy=[0, 1e-5, 2e-5, 0], max_transmit_power=1e-2
    )
    flags = f"--harvester {curve} --stored-energy 0,10,20,0uJ --max-transmit-power 10dBm --causal"
    status, out, err = call(capsys, f"solve c.npz {NETWORK} {flags} --out r.csv")
    assert (status, err) == (0, "")
    assert "causal" in out
    assert "max_transmit_power 10 dBm" in out
    results = wpcn.load_results("r.csv")
    assert_allclose(results.solution.value, wpcn.solve(network, "hd").value, rtol=1e-9)
    assert results.settings["harvester"] == {
        n: pytest.approx(x) for n, x in harvester.record().items()
    }
    assert results.settings["stored_energy"] == pytest.approx([0, 1e-5, 2e-5, 0])
    assert (results.settings["causal"], results.settings["circuit_power"]) == (
        True,
        "from the file",
    )


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"solve c.npz {NETWORK} --circuit-power 5", "needs a unit"),
        (f"solve c.npz {NETWORK} --stored-energy 5", "needs a unit of energy"),
        (f"solve c.npz {NETWORK} --harvester logistic:4mW", "saturation, steepness, midpoint"),
        (f"solve c.npz {NETWORK} --harvester rational:4mW,0", "half_point must be"),
        (f"solve c.npz {NETWORK} --harvester sigmoid", "no file 'sigmoid'"),
        (f"solve c.npz {NETWORK} --harvester sheet.csv --out sheet.csv", "sheet.csv"),
        ("solve c.npz --p-avg 1W --noise 1uW --protocol split --harvester sheet.csv", "impulse"),
        ("sweep --protocol split --peak-ratio inf --harvester sheet.csv", "impulse"),
        ("offload c.npz --p-avg 1W --noise 1uW", "circuit_power"),
    ],
)
def test_bad_usage_is_explained(capsys, line, words):
    channel_file()
    written("input_mw,output_mw\n1,0.5\n")
    status, _, err = call(capsys, line)
    assert status == 2
    assert words in err


def test_a_sweep_takes_the_fields_and_resumes_only_with_them():
    given = {
        "circuit_power": 1e-7,
        "stored_energy": 1e-8,
        "max_transmit_power": 1e-4,
        "causal": True,
    }
    study = {"users": 4, "draws": 64, "protocol": "hd", "out": "t.npz", **given}
    table = wpcn.sweep(harvester="logistic:4uW,1.5e6,2.2uW", **study)
    network = wpcn.scenarios.paper(64, 4).replace(**given)
    harvester = wpcn.harvesters.Logistic(4e-6, 1.5e6, 2.2e-6)
    best = wpcn.solve(network.replace(harvester=harvester), "hd").check()
    assert_allclose(table["mean"], np.mean(best.value), rtol=1e-6)
    assert json.loads(np.load("t.npz")["metadata"].item())["settings"]["causal"]
    with pytest.raises(ValueError, match="harvester"):
        wpcn.sweep(**study)


def test_a_study_finds_its_data_sheet_beside_it(tmp_path):
    (tmp_path / "study").mkdir()
    written("input_mw,output_mw\n1,0.5\n", "study/sheet.csv")
    written('harvester = "sheet.csv"\ncircuit-power = "1,2uW"\nusers = 2\n', "study/s.toml")
    settings = make_settings("study/s.toml", {})
    assert settings.harvester == {"kind": "table", "received": [1e-3], "rectified": [5e-4]}
    assert settings.circuit_power == (1e-6, 2e-6)
    assert not {"harvester", "causal", *EXTRAS} & set(make_settings(None, {}).recorded())
