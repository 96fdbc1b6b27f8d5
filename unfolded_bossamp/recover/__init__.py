"""`recover`: a matrix and measurements in, a signal out, and nothing to tune."""

from .api import recover

__all__ = ["recover"]
