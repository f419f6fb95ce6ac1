"""Channel files in, result files out. Reading channels does not import JAX."""

from .channels import Channels, InputError, InputNotice
from .data_sheet import load_harvester
from .droo import save_droo
from .reading import load
from .results import Results, load_results, save_results

__all__ = [
    "Channels",
    "InputError",
    "InputNotice",
    "Results",
    "load",
    "load_harvester",
    "load_results",
    "save_droo",
    "save_results",
]
