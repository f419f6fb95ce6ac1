"""The cache of compiled programs never gives a wrong answer, and never stops a solve."""

import concurrent.futures
import errno
import os
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from cases import unit
from commands import ROOT, run_python

import wpcn_jax as wpcn
from wpcn_jax._core import configure
from wpcn_jax._runtime import cache, fingerprint, primitive, programs, rowwise

posix = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX file modes")
SOLVE = """
import contextlib, sys, jax, wpcn_jax as wpcn
before = dict(jax.config.values)
with jax.no_tracing(True) if sys.argv[2:] else contextlib.nullcontext():
    print(wpcn.solve(wpcn.scenarios.paper(int(sys.argv[1])), "hd").check()[0].value)
assert before.items() <= jax.config.values.items()
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("WPCN_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.setattr(configure, "_chosen", configure.Chosen())
    cache._give_up.cache_clear()
    return tmp_path / "cache"


def traces(factor=2.0):
    """Get a program as a new process would, and check it. Returns whether that took a trace."""
    traced = []
    recipe = programs.Recipe(
        f"times {factor}",
        lambda x: (traced.append(True), factor * x)[1],
        (jax.ShapeDtypeStruct((3,), np.float64),),
        jax.devices()[:1],
    )
    assert programs.Program(recipe).ready()(np.arange(3.0)).tolist() == [0, factor, 2 * factor]
    return bool(traced)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_processes_share_it_at_once_and_a_later_one_traces_nothing(folder):
    with concurrent.futures.ThreadPoolExecutor() as pool:
        first, *others = pool.map(lambda draws: run_python("-c", SOLVE, draws), ["5", "6", "7"])
    entries = contents(folder)
    assert others == [first] * 2
    assert run_python("-c", SOLVE, "999", "untraced") == first
    assert contents(folder) == entries


def test_a_stored_program_that_calls_lapack_runs_in_a_new_process(folder):
    settings = {"PYTHONPATH": str(ROOT / "tests/support"), "JAX_ENABLE_X64": "true"}
    run_python("-c", "import toys; toys.check_eigenpairs()", **settings)
    assert b"lapack_" in b"".join(contents(folder).values())
    run_python("-c", "import toys; toys.jnp = None; toys.check_eigenpairs()", **settings)


def test_any_flipped_bit_or_lost_end_is_noticed(folder):
    traces()
    (path,) = folder.iterdir()
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    assert cache.read(folder, path.stem)
    for place in [0, len(whole) - 1, *rng.integers(len(whole), size=200)]:
        flipped = bytearray(whole)
        flipped[place] ^= 1 << rng.integers(8)
        for damaged in (flipped, whole[:place]):
            path.write_bytes(damaged)
            assert cache.read(folder, path.stem) is None


@pytest.mark.parametrize("damage", ["cut", "swapped", "no pickle", "refused by XLA"])
def test_a_bad_entry_is_replaced_and_the_others_stay(folder, damage):
    traces(3.0)
    (other,) = folder.iterdir()
    sound = other.read_bytes()
    traces()
    (path,) = set(folder.iterdir()) - {other}
    results, (_, *trees) = pickle.loads(cache.read(folder, path.stem))
    if damage in ("cut", "swapped"):
        path.write_bytes(sound if damage == "swapped" else path.read_bytes()[:-1])
    else:
        payload = b"?" if damage == "no pickle" else pickle.dumps((results, (b"?", *trees)))
        cache.write(folder, path.stem, payload)
    assert [traces(), traces(), traces(3.0)] == [True, False, False]
    assert other.read_bytes() == sound


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(fingerprint, "SOURCE", "edited"),
        lambda patch: patch.setattr(fingerprint, "processor", lambda: "another machine's"),
        lambda patch: patch.setattr(fingerprint.jaxlib, "__version__", "99"),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false"),
    ],
    ids=["source", "processor", "version", "flags"],
)
def test_an_entry_serves_only_what_it_was_made_for(change, monkeypatch):
    assert [traces(), traces()] == [True, False]
    with monkeypatch.context() as patch:
        change(patch)
        assert traces()
    assert not traces()


def test_the_switch_of_jax_turns_it_off(folder):
    run_python("-c", SOLVE, "5", JAX_ENABLE_COMPILATION_CACHE="false")
    assert not folder.exists()


def test_configure_moves_it_or_turns_it_off(folder, tmp_path):
    wpcn.configure(cache="elsewhere")
    wpcn.configure()
    assert [traces(), traces()] == [True, False]
    wpcn.configure(cache=False)
    assert [traces(), traces(3.0)] == [True, True]
    assert len(contents(tmp_path / "elsewhere")) == 1
    assert not folder.exists()


@posix
@pytest.mark.parametrize("mode", [0o777, 0o770, 0o1777])
def test_a_folder_that_others_can_write_to_is_not_used(folder, caplog, mode):
    traces()
    entries = contents(folder)
    folder.chmod(mode)
    assert [traces(), traces(3.0)] == [True, True]
    assert contents(folder) == entries
    assert caplog.text.count("other users can write to it") == 1


@posix
def test_what_another_user_owns_or_can_write_to_is_not_used(folder, monkeypatch):
    traces()
    next(folder.iterdir()).chmod(0o666)
    assert [traces(), traces()] == [True, False]
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert traces()


def test_a_url_makes_no_folder(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("WPCN_CACHE_DIR", "gs://bucket/cache")
    assert traces()
    assert "it is a URL" in caplog.text
    assert not list(tmp_path.iterdir())

    monkeypatch.delenv("WPCN_CACHE_DIR")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "gs://bucket/cache")
    monkeypatch.setattr("platformdirs.user_cache_dir", lambda *_, **__: str(tmp_path / "own"))
    assert [traces(), traces()] == [True, False]
    assert [path.name for path in tmp_path.iterdir()] == ["own"]


def test_a_folder_that_cannot_be_made_or_filled_stops_nothing(folder, monkeypatch, caplog):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    folder.write_text("a file")
    assert [traces(), traces()] == [True, True]
    folder.unlink()
    monkeypatch.setattr(os, "replace", full)
    assert [traces(), traces()] == [True, True]
    assert not contents(folder)
    assert caplog.text.count("WPCN_CACHE_DIR") == 2
    assert "No space left" in caplog.text


def test_the_entries_used_longest_ago_make_room_and_other_files_stay(monkeypatch):
    monkeypatch.setenv("WPCN_CACHE_MIB", "1")
    place, keys = cache.folder(), [digit * 64 for digit in "0123"]
    Path(place, "notes.wpcn").write_bytes(bytes(9999))
    for age, key in enumerate(keys[:3]):
        cache.write(place, key, bytes(300_000))
        os.utime(place / f"{key}.wpcn", (age, age))
    assert cache.read(place, keys[0])
    cache.write(place, keys[3], bytes(300_000))
    assert sorted(name[0] for name in contents(place)) == ["0", "2", "3", "n"]


ALIKE = [
    ({"circuit_power": 0.5}, 0.5),
    ({"stored_energy": 0.5}, -0.5),
    ({"stored_energy": 0.5, "causal": True}, 0.5),
]
"""Networks whose leaves have the same shapes and values, and the ``drain`` of each."""


def drain(_, layout, network, constants):
    if network.circuit_power is not None:
        return network.circuit_power
    return network.stored_energy * (1 if network.causal else -1)


def test_networks_with_other_fields_do_not_share_a_program():
    for fields, expected in ALIKE:
        network = wpcn.scenarios.paper(2, 3).replace(**fields)
        task = rowwise.Task(drain, None, entries=3, scratch=30)
        assert (primitive.map_rows(task, network, (), 1) == expected).all()


@pytest.mark.exhaustive
def test_optimize_climbs_the_network_that_it_is_given():
    for fields, _ in ALIKE:
        network = unit([2.0, 1, 3, 0.5], p_peak=2, **fields)
        found = wpcn.optimize(network)
        assert found.value == pytest.approx(float(wpcn.wsr(network, found.tau, found.energy)))
        assert found.value == pytest.approx(float(wpcn.solve(network).value), 1e-3)
