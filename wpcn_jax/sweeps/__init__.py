"""Monte Carlo studies that stream in chunks, resume after interruption and span hosts."""

from .run import sweep

__all__ = ["sweep"]
