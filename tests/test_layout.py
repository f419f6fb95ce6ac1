"""Imports point one way, and JAX's unstable interfaces are used in one file."""

import ast
import graphlib
import re
import subprocess
import sys

from commands import ROOT

PACKAGE = ROOT / "wpcn_jax"
LAYERS = ["_core", "_runtime", "_optim", "_physics", "_models"]


def imports():
    """For each file of the layers, the package's files that it imports anywhere."""
    found = {}
    for path in (x for layer in LAYERS for x in (PACKAGE / layer).rglob("*.py")):
        nodes = [x for x in ast.walk(ast.parse(path.read_bytes())) if getattr(x, "level", 0)]
        named = [
            path.parents[x.level - 1].joinpath(*(x.module or "").split("."), *name)
            for x in nodes
            for name in [[], *([y.name] for y in x.names)]
        ]
        found[path] = {x.with_suffix(".py") for x in named if x.with_suffix(".py").is_file()}
    return found


def test_no_layer_imports_a_later_one_and_no_files_form_a_circle():
    def layer(path):
        return LAYERS.index(path.relative_to(PACKAGE).parts[0].replace("harvesters.py", "_physics"))

    graph = imports()
    assert len(graph) > 80
    assert not [(x, y) for x, used in graph.items() for y in used if layer(y) > layer(x)]
    graphlib.TopologicalSorter(graph).prepare()


def test_one_file_uses_what_jax_does_not_promise_to_keep():
    unstable = re.compile(r"jax(\.| import )(_src|experimental|extend|interpreters)")
    users = [x.name for x in PACKAGE.rglob("*.py") if unstable.search(x.read_text("utf-8"))]
    assert users == ["jax_internals.py"]


def test_a_jax_that_lacks_what_is_needed_is_named():
    code = "import jax, jax.interpreters.mlir as m, wpcn_jax; del m.lower_fun; wpcn_jax.solve"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "does not yet work with JAX" in done.stderr
