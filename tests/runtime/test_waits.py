"""Nobody waits without need: better code comes in the background, and code is shared."""

import gc
import io
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import toys
from cases import moderate, on_host
from commands import ROOT, finish
from numpy.testing import assert_allclose, assert_array_equal
from toys import highest_on_grid

import wpcn_jax as wpcn
from wpcn_jax._runtime import choice, compiler, notice, plain, programs, rowwise, threads
from wpcn_jax._runtime.kernels import Effort
from wpcn_jax._runtime.primitive import map_rows
from wpcn_jax._runtime.traced import trace

FREQUENCIES = np.random.default_rng(0).uniform(5, 40, (900, 3))
GRID = highest_on_grid(FREQUENCIES[:40])


def settle():
    for thread in list(threads._running):
        thread.join()


@pytest.fixture
def compiled_here(monkeypatch):
    """The keys of the programs that this process compiles by itself."""
    keys, compile_ = [], programs._compile
    monkeypatch.setattr(programs, "_compile", lambda *x: keys.append(x[-1]) or compile_(*x))
    return keys


@pytest.fixture
def _impatient(monkeypatch, efforts):
    """Any call is long enough to bring on better code, and none of that is on disk."""
    monkeypatch.setattr(choice, "RECOMPILE_SECONDS", 1e-9)
    monkeypatch.setattr(plain, "GRACE", np.inf)
    wpcn.configure(cache=False)


@pytest.mark.usefixtures("_impatient")
def test_quick_code_serves_while_a_helper_compiles_the_same_optimised_code(
    efforts, compiled_here, monkeypatch
):
    gate, compile_ = threading.Event(), compiler.Helper.compile
    monkeypatch.setattr(compiler.Helper, "compile", lambda *x: gate.wait() and compile_(*x))
    try:
        for _ in range(3):
            toys.highest_wave(FREQUENCIES, 901)
            compiled_here.clear()
    finally:
        gate.set()
    assert set(efforts) == {Effort.QUICK}
    settle()
    found = on_host(toys.highest_wave(FREQUENCIES, 901))
    assert (efforts[-1], compiled_here, compiler._live) == (Effort.BULK, [], set())
    assert_allclose(found["value"][:40], GRID, 1e-6)

    choice._account.cache_clear()
    gc.collect()
    with choice.pinned(optimised=True):
        jax.tree.map(assert_array_equal, on_host(toys.highest_wave(FREQUENCIES, 901)), found)
    assert compiled_here


@pytest.mark.usefixtures("_impatient")
def test_shapes_that_take_turns_get_their_own_programs_even_without_a_helper(efforts, monkeypatch):
    monkeypatch.setattr(sys, "executable", "")
    for _ in range(3):
        efforts.clear()
        for rows in (0, slice(2)):
            assert_allclose(toys.highest_wave(FREQUENCIES[rows])["value"], GRID[rows], 1e-6)
        settle()
    assert efforts == []


@pytest.mark.exhaustive
def test_a_loop_over_single_draws_soon_gets_its_own_program(efforts, monkeypatch):
    monkeypatch.setattr(choice, "RECOMPILE_SECONDS", np.inf)
    monkeypatch.setattr(choice, "LOOP_SECONDS", 0)
    monkeypatch.setattr(plain, "GRACE", np.inf)
    for row in FREQUENCIES[: choice.LOOP_CALLS + 1]:
        toys.highest_wave(row)
    settle()
    efforts.clear()
    assert_allclose([toys.highest_wave(row)["value"] for row in FREQUENCIES[:40]], GRID, 1e-6)
    assert efforts == []


@pytest.mark.usefixtures("_impatient")
def test_a_failure_in_the_background_is_logged_and_costs_no_answer(efforts, monkeypatch, caplog):
    toys.highest_wave(FREQUENCIES, 902)
    monkeypatch.setattr(programs.Program, "_lower", lambda _: 1 / 0)
    for _ in range(3):
        assert_allclose(toys.highest_wave(FREQUENCIES, 902)["value"][:40], GRID, 1e-6)
        settle()
    assert set(efforts) == {Effort.QUICK}
    assert caplog.text.count("stays on slower code") == 1


def doubled(_, layout, rows, constants):
    return 2 * rows


def doubled_in_python(_, layout, rows, constants):
    return jax.pure_callback(lambda x: 2 * np.asarray(x), rows, rows)


@pytest.mark.parametrize("function", [doubled, doubled_in_python])
@pytest.mark.usefixtures("_impatient")
def test_a_function_of_rows_moves_to_optimised_code_too(function, monkeypatch):
    used, code = [], rowwise.Rowwise.code
    monkeypatch.setattr(rowwise.Rowwise, "code", lambda *x: used.append(code(*x)) or used[-1])
    for _ in range(3):
        assert_array_equal(map_rows(rowwise.Task(function, None, 3, 9), GRID, (), 1), 2 * GRID)
        settle()
    assert (used[0].effort, used[-1].effort) == (Effort.QUICK, Effort.BULK)


@pytest.mark.usefixtures("_impatient")
def test_repeatable_calls_use_one_kind_of_code(efforts):
    wpcn.configure(repeatable=True, inline=False, cache=False)
    first = np.asarray(toys.highest_wave(FREQUENCIES)["value"])
    for way in (toys.highest_wave, jax.jit(toys.highest_wave)):
        for draws in (5, 5, 5, 900):
            assert_array_equal(way(FREQUENCIES[:draws])["value"], first[:draws])
            settle()
    assert efforts == [Effort.BULK] * 9


def total(frequencies):
    return toys.highest_wave(frequencies)["value"].sum()


def test_a_new_shape_under_jit_compiles_no_solver(compiled_here):
    wpcn.configure(inline=False)
    slope, expected = jax.jit(jax.grad(total)), np.asarray(jax.grad(total)(FREQUENCIES))
    slope(FREQUENCIES)
    settle()
    compiled_here.clear()
    for draws in (1, 7, 333):
        assert_allclose(slope(FREQUENCIES[:draws]), expected[:draws], atol=1e-6)
    assert "while" not in slope.lower(FREQUENCIES).as_text()
    assert compiled_here == []


@pytest.mark.parametrize("way", ["configure", "export"])
def test_a_program_that_must_stand_alone_holds_the_solver(way, monkeypatch):
    wpcn.configure(inline=way == "configure")
    function, given = jax.jit(lambda x: total(x)), FREQUENCIES[:40]
    if way == "export":
        function = jax.jit(jax.export.export(function)(given).call)
    assert "callback" not in function.lower(given).as_text()
    assert_allclose(function(given), GRID.sum(), 1e-6)


def test_a_callback_keeps_the_precision_that_it_was_traced_with():
    def several(frequencies):
        return sum(total(frequencies[i::4]) for i in range(4))

    def on_a_thread(_):
        with jax.enable_x64(True):
            return float(jax.jit(several)(FREQUENCIES[:40]))

    jax.config.update("jax_enable_x64", False)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert_allclose(list(pool.map(on_a_thread, range(8))), GRID.sum(), 1e-6)
    finally:
        jax.config.update("jax_enable_x64", True)


def start_script(script):
    header = f"""
import os, signal, sys, threading, time
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.path.append({str(ROOT / "tests" / "support")!r})
import jax, jax.numpy as jnp, numpy as np, toys, wpcn_jax as wpcn
from wpcn_jax._runtime import callback, choice, compiler, primitive, programs, threads
wpcn.configure(float64=True)
rows = np.random.default_rng(0).uniform(5, 40, (900, 3))
"""
    pipes = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen([sys.executable, "-c", header + script], text=True, **pipes)


CROWDED = """
choice.RECOMPILE_SECONDS = 1e-9
def step(total, _):
    values = [toys.highest_wave(jnp.eye(900) @ rows + 0 * total + i)["value"] for i in range(5)]
    return total + sum(values).sum(), None
run = jax.jit(lambda: jax.lax.scan(step, 0.0, length=3)[0])
expected = 3 * sum(toys.highest_wave(rows + i)["value"].sum() for i in range(5))
for _ in range(3):
    np.testing.assert_allclose(run(), expected, 1e-8)
    for thread in list(threads._running):
        thread.join()
"""


@pytest.mark.exhaustive
@pytest.mark.skipif(sys.platform != "linux", reason="sets the affinity")
@pytest.mark.parametrize("devices", [1, 3])
def test_many_callbacks_in_a_scan_do_not_hang_on_one_core(devices):
    one_core = "os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])"
    status, _, errors = finish(
        start_script(f"{one_core}\nwpcn.configure(cores={devices}){CROWDED}")
    )
    assert (status, errors) == (0, "")


ENDLESS = {
    "tracing": """
def endless(self):
    begun.set()
    while True:
        jax.jit(lambda x: jnp.sin(x) + x).lower(1.0)
programs.Program._lower = endless
""",
    "compiling": """
compiler._MAIN, send = "import time; time.sleep(9999)", compiler._send
compiler._send = lambda *x: begun.set() or send(*x)
""",
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("work", ENDLESS)
def test_exit_does_not_wait_for_better_code(work):
    script = f"""
choice.RECOMPILE_SECONDS, begun = 1e-9, threading.Event()
wpcn.configure(cache=False)
toys.highest_wave(rows)
{ENDLESS[work]}
toys.highest_wave(rows)
begun.wait()
sys.exit(7)
"""
    assert finish(start_script(script)) == (7, "", "")


@pytest.mark.exhaustive
@pytest.mark.skipif(sys.platform == "win32", reason="sends a signal")
@pytest.mark.parametrize("way", ["", "jax.jit"], ids=["plain", "jit"])
def test_ctrl_c_ends_a_solve_that_never_would(way):
    script = f"""
from wpcn_jax._runtime.stages import Lockstep, Step
def costly(x):  # XLA runs what it takes to be cheap on the caller's thread.
    return jnp.cos(jnp.polyval(jnp.arange(30.0), x) + x[::-1])
def endless(_, inputs):
    value = jax.lax.while_loop(lambda x: x[0] < 2, costly, inputs[0])
    return {{"solution": {{"value": value, "vector": inputs[1][0]}}}}
class Endless(toys.TopEigenpair):
    def stages(self, bulk):
        return [Lockstep((Step(endless, None),))]
solve = {way}(lambda x: primitive.solve(Endless(), (x, np.ones((900, 3, 3))), 1, 3))
callback.BRIEF_SECONDS = 0
solve(np.full(900, 3.0))
threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT]).start()
try:
    solve(np.zeros(900))
except KeyboardInterrupt:
    print("interrupted")
    raise
"""
    assert finish(start_script(script))[:2] == (-signal.SIGINT, "interrupted\n")


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "quiet", "slow", "times"),
    [
        (Terminal, False, True, 1),
        (type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"}), False, True, 1),
        (Terminal, True, True, 0),
        (Terminal, False, False, 0),
        (io.StringIO, False, True, 0),
    ],
    ids=["terminal", "notebook", "quiet", "brief", "file"],
)
def test_a_long_compile_says_so_once(stream, quiet, slow, times, monkeypatch):
    settle()
    for name, value in {"PATIENCE": 0 if slow else 999, "_said": False, "_timer": None}.items():
        monkeypatch.setattr(notice, name, value)
    monkeypatch.setattr(sys, "stderr", stream())
    wpcn.configure(quiet=quiet)

    def function(x):
        if slow:
            notice._timer.join()
        return x

    for _ in range(2):
        recipe = programs.Recipe("", function, (jax.ShapeDtypeStruct((), float),), jax.devices())
        programs.Program(recipe._replace(portable=False)).ready()
    settle()
    if not slow:  # As its timer would, later.
        notice._timer.cancel()
        notice._say(kept=False)
    assert sys.stderr.getvalue().count("compiling the solver") == times


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"protocol": "hd", "min_rates": 0.3}, marks=pytest.mark.exhaustive),
        pytest.param({"objective": "max-min"}, marks=pytest.mark.exhaustive),
    ],
    ids=["weighted sum", "min_rates", "max-min"],
)
@pytest.mark.usefixtures("efforts")
def test_numbers_of_users_share_code_and_silent_users_change_nothing(options, compiled_here):
    network = moderate(users=4)
    shared = on_host(wpcn.solve(network, **options))
    settle()
    compiled_here.clear()
    for users in (1, 2, 7, 10):
        assert wpcn.solve(moderate(users=users), **options).tau.shape[-1] == users + 1
    assert compiled_here == []
    with choice.pinned(optimised=False):
        own = on_host(wpcn.solve(network, **options))
    assert_array_equal(shared.status, own.status)
    for name in ("value", "upper_bound", "tau", "energy", "rates", "rate_price", "p_avg_price"):
        expected = getattr(own, name)
        assert_allclose(getattr(shared, name), expected, 1e-5, 1e-7 * np.nanmax(expected))


def quasi_newton(x):
    def loss(x):
        return (x**4).sum()

    optimiser = optax.lbfgs()
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return optimiser.update(x, optimiser.init(x), x, value=loss(x), grad=x, value_fn=loss)[0]


LOOPS = {
    "lbfgs": quasi_newton,
    "scan": lambda x: jax.lax.scan(lambda c, y: ({"a": c["a"] + y}, y), {"a": x}, x)[0]["a"],
    "fori_loop": lambda x: jax.lax.fori_loop(0, 3, lambda _, y: y * x, x),
    "while_loop": lambda x: jax.lax.while_loop(lambda y: y.sum() < 1, lambda y: y + x, x),
    "map": lambda x: jax.lax.map(jnp.sin, x),
    "slope of a scan": jax.grad(lambda x: jax.lax.scan(lambda c, y: (c * y, c), x[0], x)[0]),
}


def test_functions_with_loops_can_be_kept_on_disk_and_are_told_apart():
    slots = jax.ShapeDtypeStruct((3,), float)
    first, second = ({name: trace(x, slots)[0] for name, x in LOOPS.items()} for _ in range(2))
    assert [name for name, x in first.items() if not x.portable] == []
    assert first == second
    assert len(set(first.values())) == len(LOOPS)
