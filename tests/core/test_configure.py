"""The one line at the top of a script."""

import jax
import pytest
from commands import run_python

import wpcn_jax as wpcn
from wpcn_jax._core.configure import available_cores, chosen


def test_it_sets_the_cores_and_the_precision():
    out, _ = run_python(
        "-c",
        "import sys, wpcn_jax as wpcn\n"
        "wpcn.configure(cache=False)\n"
        "assert not {'jax', 'numpy'} & set(sys.modules)\n"
        "wpcn.configure(cores='all', float64=True)\n"
        "print(wpcn.scenarios.paper(1).dtype, len(sys.modules['jax'].devices('cpu')))\n"
        "wpcn.configure(cores='all', float64=False)\n"
        "print(wpcn.scenarios.paper(1).dtype)",
    )
    assert out.split() == ["float64", str(available_cores()), "float32"]


def test_too_late_it_says_where_to_move_the_call_and_changes_nothing():
    with pytest.raises(RuntimeError, match="top of the script"):
        wpcn.configure(cores=len(jax.devices("cpu")) + 1, float64=False, cache=False)
    assert (jax.config.jax_enable_x64, chosen().cache) == (True, None)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("cores", x) for x in (0, -1, 1.5, True, "2")],
        *[("float64", x) for x in ("yes", 64)],
        *[("cache", x) for x in (True, "", 3, "gs://bucket")],
        *[("memory", x) for x in (4, True, "4GB", float("nan"), float("inf"))],
    ],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(ValueError, match=f"^{name} must be"):
        wpcn.configure(**{name: value})
