"""Argument types and flags that the commands share. Every type returns linear SI units."""

import argparse
import re
from collections.abc import Callable
from typing import Any, TypeVar

from .._core.status import OBJECTIVES, PROTOCOLS
from ..io import quantities

T = TypeVar("T")


class Parser(argparse.ArgumentParser):
    """Takes ``--noise -100dBm`` as typed, and keeps the line breaks of examples."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        kwargs.setdefault("formatter_class", argparse.RawDescriptionHelpFormatter)
        kwargs.setdefault("allow_abbrev", False)
        super().__init__(*args, **kwargs)
        # argparse takes any other word that starts with a dash for a flag.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)", re.IGNORECASE)

    def error(self, message: str) -> Any:
        self.exit(2, f"{self.prog}: error: {message}\nTry '{self.prog} --help'.\n")


def flag_of(name: str) -> str:
    """The flag that sets a field or a setting."""
    return "--" + name.replace("_", "-")


def argument_type(parse: Callable[[str], T]) -> Callable[[str], T]:
    """``parse`` as a ``type=``, with its message kept; argparse would replace it."""

    def convert(text: str) -> T:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def list_of(parse: Callable[[str], T]) -> Callable[[str], list[T]]:
    """A ``type=`` for ``1,1.5,1`` or ``0:10:30dBm``."""
    return argument_type(lambda text: [parse(item) for item in quantities.expand(text)])


def list_with_unit(parse: Callable[[str], T]) -> Callable[[str], list[T]]:
    """Likewise, where bare numbers share the last unit, as in ``1,2,5mW``."""
    return argument_type(
        lambda text: [parse(item) for item in quantities.share_unit(quantities.expand(text))]
    )


def _positive_count(text: str) -> int:
    number = quantities.parse_count(text)
    if number < 1:
        raise ValueError("must be at least 1")
    return number


power = argument_type(quantities.parse_power)
frequency = argument_type(quantities.parse_frequency)
ratio = argument_type(quantities.parse_ratio)
number = argument_type(quantities.parse_number)
whole_number = argument_type(quantities.parse_count)
count = argument_type(_positive_count)


def add_protocol(parser: Any) -> None:
    """``--protocol``."""
    parser.add_argument(
        "--protocol",
        type=str.lower,
        choices=PROTOCOLS,
        default="fd",
        help="full duplex, half duplex, or full duplex with split slots (default: fd)",
    )


def add_objective(parser: Any) -> None:
    """``--objective``."""
    parser.add_argument(
        "--objective",
        type=str.lower,
        choices=OBJECTIVES,
        default="wsr",
        help="what to maximise (default: wsr, the weighted sum rate)",
    )


def add_tol(parser: Any) -> None:
    """``--tol``."""
    parser.add_argument(
        "--tol", type=number, help="relative gap to certify (default: 1e-6; float32 1e-4)"
    )


def add_dtype(parser: Any, default: str | None = "float64") -> None:
    """``--dtype``."""
    parser.add_argument(
        "--dtype",
        choices=("float64", "float32"),
        default=default,
        help="precision of the computation (default: float64)",
    )


def add_quiet(parser: Any) -> None:
    """``--quiet``."""
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress or summary")
