"""Where in the user's files something happened."""

import os
import sysconfig
import traceback
from collections.abc import Iterable, Sequence
from typing import Any

import jax

from ..._core.jax_internals import frames_of, opened, source_of

_PACKAGE = os.path.dirname(os.path.dirname(os.path.dirname(__file__))) + os.sep
_RECIPES = _PACKAGE + "recipes"
_LIBRARIES = (
    _PACKAGE,
    *(os.path.join(os.path.dirname(jax.__path__[0]), x, "") for x in ("jax", "numpy")),
)
_CONTEXTLIB = os.path.join(sysconfig.get_path("stdlib"), "contextlib.py")
_WORDS = {
    "mul": "the product",
    "dot_general": "the matrix product",
    "div": "the quotient",
    "integer_pow": "the power",
    "pow": "the power",
    "select_n": "the where",
    "table": "the Table",
    "rectified": "the harvester",
    "reduce_min": "the min",
    "reduce_max": "the max",
    "scan": "the loop",
    "while": "the loop",
    "custom_jvp_call": "the custom_jvp",
    "custom_vjp_call": "the custom_vjp",
}


def is_users(file: str) -> bool:
    return file.startswith(_RECIPES) or not file.startswith((*_LIBRARIES, _CONTEXTLIB, "<frozen"))


def place(frames: Iterable[tuple[str, int | None]]) -> str:
    """The first frame that is the user's."""
    return next((f"{x}, line {y}" for x, y in frames if is_users(x)), "an unknown line")


def caller() -> str:
    """The user's line that is running."""
    return place((x.f_code.co_filename, y) for x, y in traceback.walk_stack(None))


def place_of_error(error: BaseException) -> str:
    frames = list(traceback.walk_tb(error.__traceback__))
    return place((x.f_code.co_filename, y) for x, y in reversed(frames))


def located(program: Any, name: str, path: Sequence[int]) -> tuple[str, Any]:
    """An operation's name and equation. Inside a library's function, those of that one's call."""
    for index in path:
        equation = opened(program)[0].eqns[index]
        program = equation.params.get("jaxpr")
        if program is None or equation.primitive.name == "scan":
            break
        function, file = source_of(program)
        if not is_users(file):
            name = function.removeprefix("wpcn").strip("_")
            break
    return name, equation


def operation(program: Any, name: str, path: Sequence[int]) -> str:
    """In words, with its line."""
    name, equation = located(program, name, path)
    return f"{_WORDS.get(name, f'the {name}')} at {place(frames_of(equation))}"
