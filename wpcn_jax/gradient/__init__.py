"""Gradient solvers on optax, and the maps that keep their iterates feasible."""

from ._allocate import allocate
from ._optimize import Trajectory, optimize, trajectory
from ._project import project, project_energy, project_time

__all__ = [
    "Trajectory",
    "allocate",
    "optimize",
    "project",
    "project_energy",
    "project_time",
    "trajectory",
]
