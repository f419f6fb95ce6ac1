"""Tests run with float64 available, and reach float32 by passing float32 inputs."""

import gc
import os
import signal
import tempfile

import jax
import pytest

from wpcn_jax._core import configure
from wpcn_jax._runtime import choice

UNOPTIMISED = "--xla_backend_optimization_level=0"
UNOPTIMISED_SECONDS = 15.0
"""Seconds that a solver runs before it is compiled again. With that flag, this gains less."""

jax.config.update("jax_enable_x64", True)
# The strictest modes that a user's program may choose. Commands that tests start inherit them.
_STRICT = {"jax_numpy_rank_promotion": "raise", "jax_numpy_dtype_promotion": "strict"}
for _name, _mode in _STRICT.items():
    jax.config.update(_name, _mode)
    os.environ[_name.upper()] = _mode
os.environ.setdefault("MPLBACKEND", "Agg")
# A shell's background job ignores Ctrl-C, and so would the commands that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

# One compile cache per run, inherited by its workers and by the commands that tests start.
if "WPCN_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="wpcn-tests-")
    os.environ["WPCN_CACHE_DIR"] = _cache.name
jax.config.update("jax_compilation_cache_dir", os.environ["WPCN_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
os.environ["WPCN_CACHE_MIB"] = "4096"  # A full run fills the usual size several times over.


@pytest.fixture(scope="module", autouse=True)
def _bounded_memory():
    """Thousands of live executables exhaust the process's memory maps."""
    yield
    jax.clear_caches()


def pytest_addoption(parser):
    parser.addoption(
        "--exhaustive", action="store_true", help="run the slow variants too, fully optimised"
    )


def pytest_configure(config):
    gc.set_threshold(100_000)  # Tracing makes millions of objects that stay.
    if not config.getoption("--exhaustive"):
        # Unoptimised machine code compiles three times as fast. Commands inherit this too.
        os.environ.setdefault("XLA_FLAGS", UNOPTIMISED)
    if UNOPTIMISED in os.environ.get("XLA_FLAGS", ""):
        choice.RECOMPILE_SECONDS = choice.LOOP_SECONDS = UNOPTIMISED_SECONDS
        choice.WAIT_SECONDS = 2 * UNOPTIMISED_SECONDS


@pytest.fixture(autouse=True)
def _optimised(request):
    """A small call would otherwise be given code that is quick to compile."""
    if not request.node.get_closest_marker("optimised"):
        yield
        return
    with choice.pinned(optimised=True):
        yield


@pytest.fixture(autouse=True)
def _inlined_if_patched(request):
    """``jit`` then traces the patched solver. A cached one would hide the patch, or keep it."""
    if "monkeypatch" in request.fixturenames:
        inlined = configure.chosen()._replace(inline=True)
        request.getfixturevalue("monkeypatch").setattr(configure, "_chosen", inlined)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.get_closest_marker("optimised"):
            item.add_marker("exhaustive")
    if not config.getoption("--exhaustive"):
        config.hook.pytest_deselected(items=[x for x in items if "exhaustive" in x.keywords])
        items[:] = [x for x in items if "exhaustive" not in x.keywords]
