"""A released name for ``solve``, which keeps its compiled programs itself."""

from .._models.solve import solve as stored_solve

__all__ = ["stored_solve"]
