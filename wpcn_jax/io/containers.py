"""Files of named arrays, told apart by their content."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from .._released import former_names
from . import hdf5
from .channels import InputError
from .isolation import isolated
from .mat5 import mat5_variables
from .numpy_files import npz_variables
from .octave import is_octave_text, octave_variables
from .streams import first_bytes
from .variables import Variables

T = TypeVar("T")
Use = Callable[[Variables, bool, list[str]], T]
"""Takes the variables, whether they are MATLAB's or Octave's, and the notices to add to."""

_SUFFIXES = (".mat", ".npz", ".h5", ".hdf5")


def is_container(path: Path) -> bool:
    """Whether a file is one, or is named as one."""
    start = first_bytes(path)
    known = is_octave_text(start) or start.startswith((b"Octave-1-", b"MATLAB 5.0 MAT-file"))
    return path.suffix.lower() in _SUFFIXES or known or hdf5.is_hdf5(path)


def _use_hdf5(path: Path, use: Use[T]) -> tuple[T, list[str]]:
    notices: list[str] = []
    with hdf5.hdf5_variables(path, notices) as (variables, matlab):
        return use(variables, matlab, notices), notices


def with_variables(path: Path, use: Use[T], notices: list[str]) -> T:
    """What ``use`` makes of a file's variables. It and its result must be picklable."""
    start, suffix = first_bytes(path), path.suffix.lower()
    if hdf5.is_hdf5(path) or (suffix in (".h5", ".hdf5") and not start.startswith(b"MATLAB 5")):
        result, more = isolated(functools.partial(_use_hdf5, path, use), path, hdf5.KIND)
        notices += more
        return result
    if start.startswith(b"Octave-1-"):
        raise InputError(f"{path}: this is Octave's binary format; save it with save -v7")
    if start.strip() and not start.strip(b"0123456789.eE+- \t\r\n"):
        raise InputError(
            f"{path}: this is bare text, as save -ascii writes; save it with save -v7, or if it "
            "holds one matrix, end its name in .txt"
        )
    named = npz_variables if suffix == ".npz" else mat5_variables
    with (octave_variables if is_octave_text(start) else named)(path) as variables:
        return use(variables, suffix != ".npz", notices)


__getattr__ = former_names(__name__, "Variable", "mat_variables", "npy_array")
