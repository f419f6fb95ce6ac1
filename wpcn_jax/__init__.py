"""Certified, differentiable resource allocation for wireless-powered networks.

Names load on first use, so that ``wpcn --help`` answers without importing JAX.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from ._core import fork as _fork  # noqa: F401
from ._version import __version__ as __version__

if TYPE_CHECKING:
    from . import baselines as baselines
    from . import harvesters as harvesters
    from . import landscape as landscape
    from . import offloading as offloading
    from . import recipes as recipes
    from . import scenarios as scenarios
    from . import torch as torch
    from ._core.configure import configure as configure
    from ._core.status import Status as Status
    from ._core.units import db_to_linear as db_to_linear
    from ._core.units import dbm_to_watts as dbm_to_watts
    from ._core.units import linear_to_db as linear_to_db
    from ._core.units import watts_to_dbm as watts_to_dbm
    from ._models.custom.result import Result as Result
    from ._models.custom.solve import maximize as maximize
    from ._models.custom.solve import minimize as minimize
    from ._models.solve import solve as solve
    from ._physics.beams import Beams as Beams
    from ._physics.beams import beams as beams
    from ._physics.links import link_energy as link_energy
    from ._physics.links import link_rate as link_rate
    from ._physics.links import perspective as perspective
    from ._physics.network import Network as Network
    from ._physics.rates import harvested_energy as harvested_energy
    from ._physics.rates import objective_value as objective_value
    from ._physics.rates import rates as rates
    from ._physics.rates import self_interference as self_interference
    from ._physics.rates import transmit_power as transmit_power
    from ._physics.rates import wsr as wsr
    from ._physics.solution import Solution as Solution
    from .gradient import allocate as allocate
    from .gradient import optimize as optimize
    from .gradient import project as project
    from .gradient import project_energy as project_energy
    from .gradient import project_time as project_time
    from .gradient import trajectory as trajectory
    from .io import load as load
    from .io import load_harvester as load_harvester
    from .io import load_results as load_results
    from .io import save_droo as save_droo
    from .io import save_results as save_results
    from .regions import rate_region as rate_region
    from .sweeps import sweep as sweep

_SUBMODULES = ("baselines", "harvesters", "landscape", "offloading", "recipes", "scenarios")
_NAMES = {
    "_physics.beams": ("Beams", "beams"),
    "_core.configure": ("configure",),
    "_physics.rates": (
        "harvested_energy",
        "objective_value",
        "rates",
        "self_interference",
        "transmit_power",
        "wsr",
    ),
    "_physics.network": ("Network",),
    "_physics.solution": ("Solution",),
    "_physics.links": ("link_energy", "link_rate", "perspective"),
    "_models.custom.result": ("Result",),
    "_models.custom.solve": ("maximize", "minimize"),
    "_models.solve": ("solve",),
    "_core.status": ("Status",),
    "_core.units": ("db_to_linear", "dbm_to_watts", "linear_to_db", "watts_to_dbm"),
    "gradient": ("allocate", "optimize", "project", "project_energy", "project_time", "trajectory"),
    "io": ("load", "load_harvester", "load_results", "save_droo", "save_results"),
    "regions": ("rate_region",),
    "sweeps": ("sweep",),
}
_HOME = {name: module for module, names in _NAMES.items() for name in names}
__all__ = sorted([*_HOME, *_SUBMODULES])
# A pickle names the module that defined a class or function. Those of the releases now lead here.
_FORMER = "_beams _configure _model _network _rates _solution _solve _status _units"
sys.modules.update({f"{__name__}.{x}": sys.modules[__name__] for x in _FORMER.split()})


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f".{name}", __name__)
    if name == "torch":  # Not in __all__ or dir(), so that listing the names never imports it.
        try:
            return importlib.import_module(".torch", __name__)
        except ImportError as error:
            raise AttributeError(str(error)) from error  # The only error that hasattr expects.
    if name not in _HOME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f".{_HOME[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
