"""A guess, before any data is seen, of whether a model's proof will fail. It proves nothing."""

from collections.abc import Sequence
from typing import Any

from .reading import Reading


def is_doubtful(reading: Reading, constants: Sequence[Any]) -> bool:
    return False
