"""Tests run with float64 available, and reach float32 by passing float32 inputs."""

import os
import tempfile

import jax
import pytest

jax.config.update("jax_enable_x64", True)
os.environ.setdefault("MPLBACKEND", "Agg")

# One compile cache per run, inherited by its workers and by the commands that tests start.
if "WPCN_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="wpcn-tests-")
    os.environ["WPCN_CACHE_DIR"] = _cache.name
jax.config.update("jax_compilation_cache_dir", os.environ["WPCN_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.5)


@pytest.fixture(scope="module", autouse=True)
def _bounded_memory():
    """Thousands of live executables exhaust the process's memory maps."""
    yield
    jax.clear_caches()
