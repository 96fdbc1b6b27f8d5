"""How an instrument turns `A x` into `y`."""

from .base import Gaussian, Likelihood

__all__ = ["Gaussian", "Likelihood"]
