"""The code in the docs runs, their names exist, and the examples do what they say."""

import functools
import inspect
import re
from pathlib import Path

import jax
import pytest
from commands import ROOT, run_script

import wpcn_jax as wpcn


def code_of(page):
    return "\n".join(re.findall(r"(?s)```python\n(.*?)```", page.read_text(encoding="utf-8")))


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if code_of(page)]


SLOW = {"antennas", "gradient-solvers", "model", "own-models", "paper", "pytorch"}


@pytest.mark.parametrize(
    "page",
    [pytest.param(x, id=x.stem, marks=[pytest.mark.exhaustive] * (x.stem in SLOW)) for x in PAGES],
)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    if "import torch" in code_of(page):
        pytest.importorskip("torch")
    monkeypatch.chdir(tmp_path)
    exec(compile(code_of(page), str(page), "exec"), {})


@pytest.mark.parametrize(
    "layer", [False, pytest.param(True, id="torch", marks=pytest.mark.exhaustive)]
)
def test_the_reference_has_every_public_name_with_its_arguments(layer):
    if layer:
        pytest.importorskip("torch")
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert not [name for name in wpcn.__all__ if not re.search(rf"`{name}[`(.]", text)]
    for name, arguments in re.findall(r"`(?!help)([\w.]+)\((.*?)\)`", text):
        if name.startswith("torch.") != layer:
            continue
        signature = inspect.signature(functools.reduce(getattr, name.split("."), wpcn))
        assert re.findall(r"\w+", arguments) == list(signature.parameters), name


def test_the_layout_names_every_part_of_the_package_and_no_other():
    text = (ROOT / "docs/development.md").read_text(encoding="utf-8")
    for folder in ("wpcn_jax", "_optim", "_runtime", "gradient"):
        table = re.search(rf"(?s)\| in `{folder}/` \|(.*?)\n\n", text)[1]
        named = set(re.findall(r"`([\w.]+)/?`", "".join(re.findall(r"(?m)^\|.*?\|", table))))
        path = ROOT / "wpcn_jax" / ("" if folder == "wpcn_jax" else folder)
        parts = [*path.glob("*.py"), *(x.parent for x in path.glob("*/__init__.py"))]
        assert named == {x.name for x in parts} - {"__init__.py", "_version.py"}


def figures(capsys, line):
    """Run a script as a user would, in float32, and return the first number on each line."""
    with jax.enable_x64(False):
        rows = re.findall(r"(?m)^(\w.*?) +(\d+\.\d+)", run_script(capsys, line))
    return {name: float(number) for name, number in rows}


@pytest.mark.exhaustive
def test_the_access_point_ends_no_worse_than_the_grid(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rate = figures(capsys, "examples/access_point.py --draws 32 --grid 13")
    assert rate["gradient ascent"] >= rate["grid search"]
    assert Path("access_point.png").exists()


@pytest.mark.exhaustive
def test_the_tuned_surface_beats_its_baselines(capsys):
    rate = figures(capsys, "examples/reflecting_surface.py --draws 8 --steps 20")
    assert rate["tuned phases"] > 1.5 * rate["equal phases"] > 1.5 * rate["no surface"]


@pytest.mark.exhaustive
def test_the_offloading_policy_beats_its_baselines(capsys):
    gap = figures(capsys, "examples/offloading_policy.py --steps 300 --draws 64")
    assert gap["trained, best of 11"] <= gap["trained"] < 0.2 * gap["all offload"]
