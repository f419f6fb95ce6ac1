"""Certified computation offloading on harvested energy."""

from ._solution import Solution
from ._solve import solve

__all__ = ["Solution", "solve"]
