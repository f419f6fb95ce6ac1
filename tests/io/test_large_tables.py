"""Reading in bulk gives what reading cell by cell gives: numbers, labels, notices and refusals."""

import random
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from samples import CLEAN, written

from wpcn_jax.io import InputError, columns, load, text


def outcome(path):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            found = load(path)
        except InputError as error:
            return str(error)
    fields = {name: repr(values.tolist()) for name, values in found.fields.items()}
    last = found.locate("uplink", len(found.user_index) - 1, 0)
    notices = [str(notice.message) for notice in caught]
    return fields, found.draws, found.users, found.user_index.tolist(), last, notices


@pytest.fixture
def blocks(monkeypatch):
    """Batches of a few rows, and a list that tells which were read in bulk."""
    read, taken = columns.read_bulk, []

    def watched(*arguments):
        taken.append((block := read(*arguments)) is not None)
        return block

    monkeypatch.setattr(columns, "read_bulk", watched)
    for name, size in (("_FIRST_BATCH", 100), ("_BATCH_PER_COLUMN", 1), ("_BATCH", 500)):
        monkeypatch.setattr(text, name, size)
    return taken


def frames():
    rng = np.random.default_rng(0)
    draw, user = np.indices((20, 3)).reshape(2, -1)
    long = pd.DataFrame({"draw": draw, "user": user, "downlink": rng.random(60)})
    long["uplink"] = rng.exponential(1e-5, 60)
    wide = pd.DataFrame(
        rng.random((40, 4)), columns=["downlink_1", "uplink_1", "downlink_2", "uplink_2"]
    )
    wide.iloc[::3, 2:] = np.nan
    return {
        "long": long.to_csv(index=False),
        "indexed": long.assign(note="a").to_csv(),
        "quoted": long.assign(user=[f"U, {n}" for n in user]).to_csv(index=False, quoting=2),
        "decimal commas": long.to_csv(index=False, sep=";", decimal=","),
        "spaces": long.astype(float).to_csv(index=False, sep=" "),
        "aligned": long.to_string(index=False) + "\n",
        "three decimals": long.assign(uplink=long.uplink + 5).to_csv(sep="\t", float_format="%.3f"),
        "number signs": long.assign(draw=[f"#{n}" for n in draw]).to_csv(index=False),
        "blank lines": long.to_csv(index=False, lineterminator="\n")
        .replace("\n", ",\n\n")
        .replace(",,", ","),
        "wide": wide.rename_axis("draw").to_csv(),
        "no header": long[["downlink", "uplink"]].to_csv(index=False, header=False),
    }


TABLES = frames()
CELLS = [
    "",
    " ",
    "nan",
    "NaN",
    "NA",
    "inf",
    "True",
    "1_0",
    "07",
    "+7",
    "7 ",
    "1.234",
    "1,234",
    "-0",
]
CELLS += ["Total", "# 3", "#3", '"', '"a\nb"', "1e", "2+1j", "é", "\n", "\t", ",", ";", "9" * 25]


@pytest.mark.parametrize("name", TABLES)
def test_bulk_reading_changes_no_outcome(tmp_path, monkeypatch, blocks, name):
    def both_ways(content):
        path, found = written(tmp_path, content), []
        for in_bulk in (True, False):
            monkeypatch.setattr(columns, "is_worthwhile", lambda _, x=in_bulk: x)
            found.append(outcome(path))
        assert found[0] == found[1]
        return found[0]

    whole = TABLES[name]
    assert not isinstance(both_ways(whole), str)
    assert len(blocks) > 1
    assert all(blocks)
    rng = random.Random(name)
    edges = [n for n, mark in enumerate(whole) if mark in ",; \t\n"]
    for cell in CELLS:
        n = rng.randrange(len(edges) // 4, len(edges) - 1)
        both_ways(whole[: edges[n] + rng.choice([0, 1, 1, 1])] + cell + whole[edges[n + 1] :])


def test_floats_read_in_bulk_are_exact(tmp_path, blocks):
    bits = np.random.default_rng(0).integers(1, 0x7FF << 52, (2, 2000))
    down, up = bits.view(float)
    rows = "".join(f"{d!r},{u:.25e}\n" for d, u in zip(down.tolist(), up, strict=True))
    found = load(written(tmp_path, "downlink,uplink\n" + rows))
    assert all(blocks)
    assert (found.fields["downlink"] == down).all()
    assert (found.fields["uplink"] == up).all()


def test_a_small_table_does_not_wait_for_pandas(tmp_path):
    code = "import sys, wpcn_jax; wpcn_jax.load(sys.argv[1]); assert 'pandas' not in sys.modules"
    subprocess.run([sys.executable, "-c", code, written(tmp_path, CLEAN)], check=True)
